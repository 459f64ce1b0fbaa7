"""The velocities beside the model."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrv.model.parameters import Parameters
from jaxrv.orbits.conventions import TURN, circular_mean, conjunction_anomaly, wrap
from jaxrv.plots import style
from jaxrv.plots.seasons import Seasons
from jaxrv.posterior import covariance, predict, process
from jaxrv.results import latex
from jaxrv.results.fitted import HasFit
from jaxrv.results.residuals import row_fit
from jaxrv.results.rows import planet_name
from jaxrv.search.residuals import Residuals

_BAND_DRAWS, _BAND = 200, (0.025, 0.975)
_MOST_CYCLES = 80  # across a panel; a faster orbit is drawn as the range that it sweeps
_BINS = 12
_CORRELATED_E = 0.6
_MOST_VISITS_FOR_A_BAND = 3000  # it costs a covariance for each visit and each time that is drawn


def _orbit_phases(e: float, count: int) -> np.ndarray:
    """Cycles since periastron, even in true anomaly and in time, so that no periastron becomes a straight line."""
    half = np.linspace(-np.pi / 2, np.pi / 2, count, endpoint=False)
    anomaly = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(half))
    return np.union1d((anomaly - e * np.sin(anomaly)) / TURN, half / np.pi)


def _residuals(result: HasFit) -> tuple[np.ndarray, np.ndarray]:
    """Give the residuals and their errors. Correlated noise is taken out only as far as the other nights foresee it.

    Its fit to all the nights would follow every point, and leave less scatter than the data have.
    """
    problem, best = result.fitted.problem, result.fitted.best
    if not process.has_process(problem) or covariance.is_white(problem, best.noise):
        return predict.residuals(problem, best), predict.scatter(problem, best.noise)
    whiten = covariance.Correlated(problem, best.noise)
    white = whiten(predict.unexpected(problem, best))
    miss, variance = Residuals(problem.time, whiten, np.empty((len(white), 0)), white).left_out(problem.rows.night)
    return miss, np.sqrt(variance)


def _points(axes: Axes, result: HasFit, x: np.ndarray, y: np.ndarray, error: np.ndarray, alpha: float = 1.0) -> None:
    problem, crowded = result.fitted.problem, len(x) > 400
    for index, (name, rows) in enumerate(zip(problem.data.instruments, problem.members, strict=True)):
        look = style.instrument_style(index)
        axes.vlines(
            x[rows],
            (y - error)[rows],
            (y + error)[rows],
            color=look["color"],
            lw=0.6,
            alpha=alpha * (0.3 if crowded else 0.7),
        )
        axes.plot(x[rows], y[rows], ms=2 if crowded else 3.5, alpha=alpha, label=style.as_text(name), **look)
    # One wild error bar must not set the scale.
    margin = 0.08 * np.ptp(y) + 1.5 * np.median(error)
    axes.set_ylim(y.min() - margin, y.max() + margin)


def _include(axes: Axes, curve: np.ndarray) -> None:
    low, high = axes.get_ylim()
    margin = 0.05 * np.ptp(curve)
    axes.set_ylim(min(low, curve.min() - margin), max(high, curve.max() + margin))


def _mark_steps_and_rows(result: HasFit, panels: tuple[Axes, Axes], origin: float) -> None:
    problem = result.fitted.problem
    for index, step in enumerate(problem.model.steps):
        for axes in panels:
            axes.axvline(step.time - origin, color=style.GREY, ls=":", lw=1, label=None if index else "step")
    aside = list(problem.model.set_aside)
    if not aside:
        return
    time, found = problem.data.time[aside], row_fit(result.fitted)
    instrument = problem.data.instrument_index[aside]
    star = predict.star_velocity(problem, result.fitted.best, time - problem.epoch, instrument) + found.activity[aside]
    for axes, height in zip(panels, (star + found.residual[aside], found.residual[aside]), strict=True):
        # One that is off the scale sits on the edge.
        place = (
            np.clip(time - origin, *(problem.epoch - origin + problem.time[[0, -1]])),
            np.clip(height, *axes.get_ylim()),
        )
        axes.plot(*place, "x", color=style.RED, ms=5, clip_on=False, label="set aside", scaley=False)


def _band(result: HasFit, slots: np.ndarray, time: np.ndarray, instrument: int) -> np.ndarray:
    """Offsets and steps trade against a long orbit, so the band is drawn for their sum."""
    problem, draws = result.fitted.problem, result.fitted.some(_BAND_DRAWS, main_mode=True)
    rows, mean = problem.rows_at(time), problem.design.mean(1)
    design = [
        column.at(rows)
        if column.entry.variable.dimension == "step"
        else np.full(len(time), 0 if column.stellar else own)
        for column, own in zip(problem.columns, mean, strict=True)
    ]
    level = (draws.linear - result.fitted.best.linear) @ design
    return np.quantile(predict.star_velocity(problem, draws, time, instrument, slots) + level, _BAND, axis=0)


def velocities(result: HasFit, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """On two axes: the data less their offsets, with the best fit and its 95% band; and the residuals.

    Error bars include the jitter. Steps and regressors are taken out, and rows set aside are crosses.
    Under red noise or spots the band is that of the process, and a residual is a visit less what the other nights
    foresee of it. Long gaps between short seasons are cut out of the axis.
    """
    result.fitted.problem.data.need_velocities("this figure")
    upper, lower = axes if axes is not None else style.sized(None, 4.5).subplots(2, sharex=True, height_ratios=(3, 1))
    problem, best = result.fitted.problem, result.fitted.best
    seasons = Seasons.of(problem.time, may_break=not (best.period > problem.baseline / 4).any())
    slow, time = np.flatnonzero(seasons.length / best.period <= _MOST_CYCLES), seasons.grid(1500)
    orbits = zip(best.period[slow], best.e[slow], best.phase[slow], strict=True)
    for (period, e, anomaly), (start, end) in itertools.product(orbits, seasons.stretches):
        cycles = np.arange(start // period - 1, end // period + 3)[:, None] + _orbit_phases(e, 24) - anomaly / TURN
        time = np.union1d(time, np.clip(period * cycles, start, end))
    activity = predict.activity(problem, best, problem.rows_at(time))
    origin, label = style.time_axis(problem.epoch + problem.time[0])
    shift, scatter = problem.epoch - origin, predict.scatter(problem, best.noise)
    seen = predict.star_velocity(problem, best, problem.time, problem.rows.instrument)
    _points(upper, result, problem.time + shift, seen + predict.residuals(problem, best), scatter)
    fast = np.setdiff1d(np.arange(best.planets), slow)
    for other_kind, instrument in enumerate(problem.one_of_each):
        curve = predict.star_velocity(problem, best, time, instrument, slow) + activity
        if len(fast):
            k = best.k[fast] * [predict.gains(problem, best, slot, instrument) for slot in fast.tolist()]
            centre, swing = k @ (best.e * np.cos(best.omega))[fast], np.abs(k).sum()
            swept, name = (curve + centre - swing, curve + centre + swing), "range of short orbits" * (not other_kind)
            upper.fill_between(time + shift, *swept, color="0.88", lw=0, zorder=0, label=name)
        if not process.has_process(problem):
            band = _band(result, slow, time, instrument)
            upper.fill_between(time + shift, *band, color="0.55", alpha=0.5, lw=0, zorder=0.5)
        upper.plot(time + shift, curve, color="black", lw=0.7, ls="--" if other_kind else "-", zorder=1)
        _include(upper, curve)
    _points(lower, result, problem.time + shift, *_residuals(result))
    lower.axhline(0, color="black", lw=0.7, zorder=1)
    if activity.any():
        upper.plot(time + shift, activity, color=style.RED, lw=0.6, zorder=0.8, label="fitted noise")
        if len(problem.rv) <= _MOST_VISITS_FOR_A_BAND:
            width = 1.96 * process.band(problem, best, time)[1]
            upper.fill_between(time + shift, activity - width, activity + width, color=style.RED, alpha=0.15, lw=0)
        _include(upper, activity)
    _mark_steps_and_rows(result, (upper, lower), origin)
    upper.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=8, frameon=False, fontsize=8, borderaxespad=0.1)
    for each in (upper, lower):
        seasons.apply(each, shift)
    upper.set(ylabel="Velocity (m/s)")
    upper.tick_params(labelbottom=False)
    lower.set(xlabel=label, ylabel="Residual (m/s)")
    return upper, lower


def _median_orbit(result: HasFit, planet: int, draws: Parameters) -> Parameters:
    """Give the best orbit, moved to the medians of K and e that its title quotes, with its mean longitude kept.

    The elements of an open or very eccentric orbit are too correlated for that, so it stays the best one.
    """
    entry = result.fitted.record.summary["planets"][planet]
    best = result.fitted.best.pick([result.fitted.record.slots[planet]])
    if entry["open"] or max(entry["e"]["median"], *best.e) > _CORRELATED_E:
        return best
    omega = circular_mean(draws.omega)
    k, e = (np.array([entry[name]["median"]]) for name in ("k", "e"))
    return best._replace(k=k, e=e, omega=omega, phase=best.phase + best.omega - omega)


def phase(result: HasFit, planet: int = 0, axes: Axes | None = None) -> Axes:
    """One planet, counted from 0 in order of period, with all else subtracted. Black points are binned."""
    result.fitted.problem.data.need_velocities("this figure")
    axes = style.given_or_new(axes)
    problem, slot = result.fitted.problem, result.fitted.record.slots[planet]
    draws = result.fitted.some(_BAND_DRAWS, main_mode=True).pick([slot])
    own = _median_orbit(result, planet, draws)
    period, e, anomaly = own.period[0], own.e[0], own.phase[0]
    entry = result.fitted.record.summary["planets"][planet]
    # An open orbit is known only near the data, so they go in the middle.
    zero, origin = (anomaly, "mid-data") if entry["open"] else (conjunction_anomaly(e, own.omega[0]), "conjunction")
    x = wrap(TURN * problem.time / period + anomaly - zero) / TURN

    def observed(time: np.ndarray, instrument: np.ndarray | int) -> np.ndarray:
        return predict.combined(own, predict.observed_basis(problem, own, time, instrument, [slot]))[0]

    fitted = result.fitted.best.pick([slot])
    y = predict.combined(
        fitted, predict.observed_basis(problem, fitted, problem.time, problem.rows.instrument, [slot])
    )[0]
    kinds = problem.one_of_each if slot < problem.singled_out else problem.one_of_each[:1]
    residual, error = _residuals(result)
    y += residual
    binned = len(x) > 3 * _BINS and np.std(y) < 4 * np.std(residual) and len(kinds) == 1
    _points(axes, result, x, y, error, alpha=0.45 if binned else 1.0)
    along = np.union1d(wrap(TURN * _orbit_phases(e, 150) - zero) / TURN, [-0.5, 0.5])
    time = period * wrap(TURN * along + zero - anomaly) / TURN  # in the cycle that the data fix best
    level = (predict.planet_curves(draws, problem.time) - predict.planet_curves(own, problem.time)).mean(-1)
    band = np.quantile(predict.planet_curves(draws, time)[:, 0] - level, _BAND, axis=0)
    axes.fill_between(along, *band, color="0.55", alpha=0.5, lw=0, zorder=0.5)
    for other_kind, instrument in enumerate(kinds):
        axes.plot(
            along, curve := observed(time, instrument), color="black", lw=1, ls="--" if other_kind else "-", zorder=3
        )
        _include(axes, curve)
    if binned:
        weight = problem.share / error**2
        place = np.unique(((x + 0.5) * _BINS).astype(int), return_inverse=True)[1]
        total, mean_x, mean_y = (np.bincount(place, weight * each) for each in (1, x, y))
        axes.errorbar(
            mean_x / total, mean_y / total, total**-0.5, fmt="o", color="black", mfc="white", ms=5, lw=1, zorder=4
        )
    remarks = f", {entry['verdict']}" * (entry["verdict"] != "companion") + ", open" * entry["open"]
    values = {
        name: latex.measured(entry[name]).removesuffix(" (fixed)")
        for name in ("period", "k", "k2", "e")
        if name in entry
    }
    k = " and ".join(values[name] for name in ("k", "k2") if name in values)
    name = (
        f"Planet {style.as_text(entry['name'])}"
        if "name" in entry and "k2" not in entry
        else planet_name(planet, entry)
    )
    axes.set_title(f"{name}{remarks}: P = {values['period']} d\nK = {k} m/s, e = {values['e']}", fontsize=8.5)
    axes.set(xlim=(-0.5, 0.5), xlabel=f"Phase from {origin} (cycles)", ylabel="Velocity (m/s)")
    return axes


def overview(result: HasFit, figure: Figure | None = None) -> Figure:
    """The velocities, the residuals, and each planet's phase curve."""
    count = len(result.fitted.record.slots)
    columns = max(1, 2 if count == 4 else min(count, 3))
    rows = -(-count // columns)
    figure = style.sized(figure, 4.3 + 2.9 * rows)
    cells = figure.add_gridspec(2 + rows, columns, height_ratios=[2.6, 1.1, *[2.1] * rows])
    velocities(result, [figure.add_subplot(cells[row, :]) for row in (0, 1)])
    for planet in range(count):
        phase(result, planet, figure.add_subplot(cells[2 * columns + planet]))
    return figure
