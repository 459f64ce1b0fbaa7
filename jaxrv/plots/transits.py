"""Each planet's transits, folded."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrv import runtime
from jaxrv.data.light_curves import PPM
from jaxrv.errors import InputError
from jaxrv.model.parameters import Parameters
from jaxrv.model.photometry.boxes import Flat
from jaxrv.model.photometry.transits import Curve, Transits
from jaxrv.plots.style import BLUE, GREY, as_text, sized
from jaxrv.posterior.prior import time_of_phase
from jaxrv.results.fitted import HasFit
from jaxrv.search.photometry.leftovers import Leftover

_REACH, _BINS, _CURVE, _DRAWS = 1.6, 36, 200, 100  # the first is in durations, on each side
_MOST_DRAWN = 4000  # rows in a panel


class _Panel(NamedTuple):
    """The rows of one band and exposure round one planet's transits. Times are from the nearest conjunction."""

    slot: int
    curve: Curve
    rows: Flat  # less the fit and the star's variations
    transit: np.ndarray  # this planet's, in ppm
    names: list[str]


def _panels(transits: Transits, best: Parameters, slots: list[int]) -> list[_Panel]:
    found: dict[tuple, list[_Panel]] = {}
    for curve in transits.curves:
        given, kept = curve.given, curve.own.kept(curve.given)
        left = PPM * np.log(given.flux / transits.flux(best, curve, given.time)[0])
        rows = Leftover(given, curve.own, left, curve.own, spares_dips=False).flat
        for slot in slots:
            since, period = rows.time - transits.epoch - time_of_phase(best, True, 0.0)[0, slot], best.period[0, slot]
            since -= period * np.rint(since / period)
            if (near := np.abs(since) < _REACH * transits.planet(best, slot).duration[0]).sum() > 5:
                transit = PPM * (transits.flux(best, curve, given.time[kept][near], [slot])[0] - 1)
                own = _Panel(
                    slot, curve, Flat(since[near], rows.values[near], rows.weight[near]), transit, [given.name]
                )
                found.setdefault((slots.index(slot), curve.own.band, round(curve.own.exposure or 0)), []).append(own)
    return [
        own[0]._replace(
            rows=Flat(*np.hstack([each.rows for each in own])),
            transit=np.hstack([each.transit for each in own]),
            names=[each.names[0] for each in own],
        )
        for _, own in sorted(found.items())
    ]


def _points(axes: Axes, rows: Flat) -> None:
    some = slice(None, None, 1 + len(rows.time) // _MOST_DRAWN)
    axes.plot(24 * rows.time[some], rows.values[some], ".", color=GREY, markersize=2.5, alpha=0.5, rasterized=True)
    if len(rows.time) > 3 * _BINS:
        time, values, weight = rows.binned(2.001 * np.abs(rows.time).max() / _BINS)
        axes.errorbar(24 * time, values, weight**-0.5, fmt="o", color="black", markerfacecolor="white", markersize=3.5)


def folded_transits(result: HasFit, figure: Figure | None = None) -> Figure:
    """Each planet's transits in each band, with the best fit, its 95% band and the residuals.

    The other planets and the star's variations are taken out, and open circles are binned.
    """
    fitted, transits = result.fitted, result.fitted.transits
    if transits is None:
        raise InputError("this figure needs a fit with a transit in a light curve. Give one with --light-curve.")
    best, draws = fitted.best.take(np.newaxis), fitted.some(_DRAWS, main_mode=True)
    names = {
        slot: planet["name"] for slot, planet in zip(fitted.record.slots, fitted.record.summary["planets"], strict=True)
    }
    with runtime.numerics():
        panels = _panels(transits, best, [slot for slot in names if slot in transits.windows])
    columns = min(max(len(panels), 1), 2)
    figure = sized(figure, 3.4 * (lines := max(-(-len(panels) // columns), 1)), 4.5 * columns + (columns == 1))
    cells = figure.add_gridspec(lines, columns)
    for place, (slot, curve, rows, transit, own) in enumerate(panels):
        upper, lower = np.array(cells[place].subgridspec(2, 1, height_ratios=(3, 1)).subplots(sharex=True))
        since = np.linspace(rows.time.min(), rows.time.max(), _CURVE)
        _points(upper, rows._replace(values=rows.values + transit))
        _points(lower, rows)
        # At a conjunction among its own rows, where the ephemeris is the best known.
        origin = (
            time_of_phase(best, True, float(np.median(curve.given.time)) - transits.epoch)[0, slot] + transits.epoch
        )
        line, band = (PPM * (transits.flux(each, curve, origin + since, [slot]) - 1) for each in (best, draws))
        upper.fill_between(24 * since, *np.quantile(band, [0.025, 0.975], 0), color=BLUE, alpha=0.3, linewidth=0)
        upper.plot(24 * since, line[0], color=BLUE, zorder=3)
        lower.axhline(0, color=BLUE)
        seen_by = as_text(own[0] if len(own) == 1 else str(curve.own.band))
        upper.set_title(f"{as_text(names[slot])}, at {best.period[0, slot]:.6g} d, in {seen_by}", fontsize="medium")
        upper.set_ylabel("Flux (ppm)")
        lower.set(xlabel="Time from conjunction (h)", ylabel="Residual")
    return figure
