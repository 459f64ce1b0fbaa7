"""The velocities and the indicators beside the process that they share."""

import numpy as np
from matplotlib.figure import Figure

from jaxrv.errors import InputError
from jaxrv.plots import style
from jaxrv.plots.seasons import Seasons
from jaxrv.posterior import predict, process
from jaxrv.results.fitted import HasFit


def shared_activity(result: HasFit, figure: Figure | None = None) -> Figure:
    """The velocities less the planets, and each indicator, with the process and its 95% band.

    Zero points are taken out, error bars include the jitter, and an indicator is in units of its own scatter.
    """
    problem, best = result.fitted.problem, result.fitted.best
    if (traces := (table := problem.table).rows.traces) is None:
        raise InputError('this fit shares no process with the indicators. Fit with noise="activity" to draw one.')
    figure, seasons = style.sized(figure, 0.6 + 1.9 * (1 + len(problem.indicators))), Seasons.of(problem.time, True)
    panels, time = figure.subplots(1 + len(problem.indicators), sharex=True), seasons.grid(1200)
    origin, label = style.time_axis(problem.epoch + problem.time[0])
    shift = problem.epoch - origin
    values = table.spread(predict.residuals(problem, best)) + table.values - problem.noise.mean(best.noise, table.rows)
    error = np.sqrt(table.variance + problem.noise.variance(best.noise, table.rows))
    names = ["Velocity (m/s)", *(style.as_text(each.name) for each in problem.indicators)]
    for indicator, (axes, name) in enumerate(zip(panels, names, strict=True), -1):
        mean, spread = process.band(problem, best, time, indicator)
        axes.fill_between(time + shift, mean - 1.96 * spread, mean + 1.96 * spread, color="0.8", lw=0, zorder=0)
        axes.plot(time + shift, mean, color="black", lw=0.6, zorder=1)
        for index, instrument in enumerate(problem.data.instruments):
            own = (traces.indicator == indicator) & (table.rows.instrument == index)
            look = style.instrument_style(index) | {"ms": 2.5, "lw": 0.5, "label": style.as_text(instrument)}
            axes.errorbar(table.rows.time[own] + shift, values[own], error[own], **look)
        axes.set_ylabel(name)
    for axes in panels:
        seasons.apply(axes, shift)
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=8, frameon=False, fontsize=8, borderaxespad=0.1)
    panels[-1].set_xlabel(label)
    return figure
