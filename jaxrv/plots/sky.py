"""The astrometry beside the model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrv.data.astrometry import J2000, Astrometry
from jaxrv.errors import InputError
from jaxrv.model.astrometry.sky import Sky
from jaxrv.model.parameters import Parameters
from jaxrv.orbits.conventions import TURN, YEAR, wrap
from jaxrv.orbits.sky import Orbits
from jaxrv.plots import style
from jaxrv.results.fitted import HasFit

_DRAWS = 40
_MISSIONS = ("Hipparcos", "Hipparcos to Gaia", "Gaia")


def _astrometry(result: HasFit) -> tuple[Sky, Astrometry]:
    problem, sky = result.fitted.problem, result.fitted.sky
    if sky is None or problem.data.astrometry is None:
        raise InputError("this fit has no astrometry, so there is nothing to draw. Give it with --astrometry.")
    return sky, problem.data.astrometry


def _years(result: HasFit, time: np.ndarray) -> np.ndarray:
    problem = result.fitted.problem
    return 2000 + (time + problem.epoch + (problem.data.time_offset or 0.0) - J2000) / YEAR


def _best_and_some(result: HasFit) -> list[tuple[Parameters, dict]]:
    faint, bold = {"color": "0.6", "lw": 0.4, "alpha": 0.5, "zorder": 1}, {"color": "black", "lw": 1.0, "zorder": 2}
    return [(result.fitted.some(_DRAWS, main_mode=True), faint), (result.fitted.best.take(np.newaxis), bold)]


def proper_motions(result: HasFit, figure: Figure | None = None) -> Figure:
    """The three proper motions, with the star's instantaneous motion in the best fit and in some draws.

    A mission averages over its years, so open squares show what the best fit predicts for each.
    """
    rows, found = _astrometry(result)
    if rows.motions is None or found.motions is None:
        raise InputError("this fit has no Hipparcos-Gaia proper motions, so there is nothing to draw.")
    own, figure = rows.motions, style.sized(figure, 3.6)
    panels, time = figure.subplots(1, 2), np.linspace(own.time.min() - YEAR, own.time.max() + 2 * YEAR, 1500)
    for draws, look in _best_and_some(result):
        system = rows.system(draws)
        misfit = own.misfit(system, {})
        left = misfit.left_over
        steady = found.motions.values[1] + ((misfit.residual - left) @ own.axes.T)[:, :2]
        motion = steady[..., None] + np.gradient(system.light(time), time / YEAR, axis=-1)
        for axis, axes in enumerate(panels):
            axes.plot(_years(result, time), motion[:, axis].T, **look)
    predicted = found.motions.values - (left[0] @ own.axes.T).reshape(3, 2)
    first, last = 2000 + (found.motions.epochs - J2000) / YEAR
    for axis, (axes, name) in enumerate(zip(panels, ("east", "north"), strict=True)):
        for place, year in enumerate((first[axis], (first + last)[axis] / 2, last[axis])):
            error, span = found.motions.covariance[place, axis, axis] ** 0.5, (1.7, year - first[axis], 1.4)[place]
            look = style.instrument_style(place) | {"label": _MISSIONS[place], "marker": "o", "ms": 4, "zorder": 4}
            axes.errorbar(year, found.motions.values[place, axis], error, span, lw=1, **look)
            label = None if place else "predicted"
            axes.plot(year, predicted[place, axis], "s", color="black", mfc="none", ms=8, zorder=3, label=label)
        axes.set(xlabel="Year", ylabel=f"Proper motion, {name} (mas/yr)")
        axes.ticklabel_format(useOffset=False)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False, fontsize=8
    )
    return figure


def _ellipses(rows: Sky, draws: Parameters, slot: int, relative: bool) -> np.ndarray:
    """Give one companion's orbit, or the star's due to it, as (draw, east or north, point)."""
    system, anomaly = rows.system(draws), np.linspace(0, TURN, 200)
    orbits = Orbits._make(np.asarray(each)[:, [slot]] for each in system.orbits)
    cycles = (anomaly - orbits.e * np.sin(anomaly) - orbits.phase) / TURN
    track = system._replace(orbits=orbits).reflex((orbits.period * cycles)[:, None])[:, 0]
    return np.asarray(-track / system.shares[:, slot, None, None] if relative else track)


def _orbit(axes: Axes, result: HasFit, slot: int, relative: bool) -> None:
    for draws, look in _best_and_some(result):
        axes.plot(*_ellipses(_astrometry(result)[0], draws, slot, relative).transpose(1, 2, 0), **look)
    axes.plot(0, 0, "*" if relative else "+", color=style.ORANGE, ms=11, zorder=3)
    axes.set(xlabel="East (mas)", ylabel="North (mas)")
    axes.set_aspect("equal", adjustable="datalim")


def _images(orbit: Axes, beside: list[Axes], result: HasFit, slot: int) -> None:
    (rows, _), problem = _astrometry(result), result.fitted.problem
    assert rows.images is not None
    images = rows.images.images  # with any corrections
    own = np.flatnonzero(images.companion == problem.orbit(slot).planet.imaged)
    (east, north), time = images.offsets[own].T, rows.images.time[own]
    orbit.plot(east, north, "o", color=style.BLUE, ms=3.5, zorder=4)
    reach = 3 * np.hypot(east, north).max()  # a few draws of an open orbit are far larger than the rest
    orbit.dataLim.set_points(np.clip(orbit.dataLim.get_points(), -reach, reach))
    grid = np.linspace(time.min() - YEAR - np.ptp(time) / 10, time.max() + YEAR + np.ptp(time) / 10, 200)

    seen, first = np.arctan2(east, north), np.searchsorted(grid, time[0])
    for draws, look in _best_and_some(result):
        x, y = np.asarray(rows.system(draws).places(grid))[:, slot].T.swapaxes(0, 1)
        angle = np.unwrap(np.arctan2(x, y), axis=0)
        angle += wrap(angle[first], seen[0]) - angle[first]
        for axes, values in zip(beside, (np.hypot(x, y), np.degrees(angle)), strict=True):
            axes.plot(_years(result, grid), values, **look)
    measured = np.hypot(east, north), np.degrees(wrap(seen, np.interp(time, grid, angle[:, 0])))
    errors, is_polar = images.errors[own], images.polar[own]
    across = np.where(is_polar, errors[:, 1], errors.mean(1) / np.hypot(east, north))
    errors = np.array([np.where(is_polar, errors[:, 0], errors.mean(1)), np.degrees(across)])
    names = "Separation (mas)", "Position angle (deg)"
    for axes, values, error, name in zip(beside, measured, errors, names, strict=True):
        axes.errorbar(_years(result, time), values, error, fmt="o", color=style.BLUE, ms=3.5, lw=1, zorder=4)
        axes.set(xlabel="Year", ylabel=name)
    beside[1].locator_params(axis="y", nbins=5, steps=[1, 1.5, 3, 6, 9, 10])  # which divide a turn
    beside[1].yaxis.set_major_formatter(lambda angle, _: f"{angle % 360:.6g}")


def _transits(orbit: Axes, beside: list[Axes], result: HasFit, slot: int) -> None:
    """A transit measures one coordinate, so each is drawn off the orbit by its residual, along its scan."""
    rows, best = _astrometry(result)[0], result.fitted.best.take(np.newaxis)
    epochs = rows.epochs
    assert epochs is not None
    misfit, used = rows.misfits(best)["epochs"], slice(None)
    left, error = misfit.left_over[0, used], np.asarray(misfit.variance)[0, used] ** 0.5
    direction, years = epochs.direction[:, used], _years(result, epochs.time[used])
    own = np.asarray(rows.system(best).reflex(epochs.time[used]))[0, slot : slot + 1].sum(0)
    if best.planets:
        ends = [own + (left + sign * error) * direction for sign in (-1, 1)]
        orbit.plot(*np.transpose(ends, (1, 0, 2)), color=style.BLUE, lw=0.5, alpha=0.6, zorder=3)
        orbit.plot(*own + left * direction, "o", color=style.BLUE, ms=2, zorder=4)
    both = {"Along the scan (mas)": (own * direction).sum(0) + left, "Residual (mas)": left}
    for axes, (name, values) in zip(beside, both.items(), strict=True):
        axes.errorbar(years, values, error, fmt="o", color=style.BLUE, ms=2, lw=0.5)
        axes.set(xlabel="Year", ylabel=name)


def sky_orbits(result: HasFit, figure: Figure | None = None) -> Figure:
    """Each orbit on the sky, in the best fit and in some draws, with east to the left.

    It is the companion's about the star, unless Gaia's epochs measure the star's own. The data are drawn beside it.
    """
    (rows, _), problem, slots = _astrometry(result), result.fitted.problem, result.fitted.record.slots
    figure = style.sized(figure, 4.0 * max(len(slots), 1))
    cells, planets = figure.add_gridspec(2 * max(len(slots), 1), 2), result.fitted.record.summary["planets"]
    for place, slot in enumerate(slots or [0]):
        imaged = bool(slots) and problem.orbit(slot).planet.imaged is not None
        measured = _images if imaged else _transits if rows.epochs is not None else None
        orbit = figure.add_subplot(cells[2 * place : 2 * place + 2, 0 if measured else slice(None)])
        if slots:
            _orbit(orbit, result, slot, relative=measured is not _transits)
            name = style.as_text(planets[place]["name"])
            orbit.set_title(f"The star's motion due to {name}" if measured is _transits else name, fontsize=9)
        if measured:
            measured(orbit, [figure.add_subplot(cells[2 * place + row, 1]) for row in (0, 1)], result, slot)
        orbit.xaxis.set_inverted(True)
        orbit.set_visible(bool(slots))
    return figure


def sky_periodograms(result: HasFit, figure: Figure | None = None) -> Figure:
    """The periodogram of Gaia's epochs before each companion is fitted, and after the last."""
    rows, problem, best = _astrometry(result)[0], result.fitted.problem, result.fitted.best
    if rows.epochs is None:
        raise InputError("this fit has no epoch astrometry from Gaia, so there is nothing to draw.")
    figure, panels = style.grid(figure, best.planets + 1, 1, 1.75, hspace=0.08)
    for count, axes in enumerate(panels):
        scan = rows.scan(best.pick(np.arange(count)), problem.blind.period)
        axes.semilogx(1 / scan.frequency, scan.gain, color=style.BLUE, lw=0.7)
        for period in best.period[count : count + 1]:
            axes.axvline(period, color=style.RED, lw=0.8, zorder=0, label=f"found next: {period:.5g} d")
            axes.legend(loc="upper left", fontsize=7, frameon=False)
        axes.set(ylabel="Gain in ln L", xlim=1 / scan.frequency[[-1, 0]])
        axes.tick_params(labelbottom=count == best.planets)
    panels[-1].set_xlabel("Period (d)")
    return figure
