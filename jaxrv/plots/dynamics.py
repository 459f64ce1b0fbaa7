"""The resonant angles of an N-body fit."""

import numpy as np
from matplotlib.figure import Figure

from jaxrv.errors import InputError
from jaxrv.model.parameters import concatenate
from jaxrv.orbits.conventions import YEAR, circular_mean, wrap
from jaxrv.plots import style
from jaxrv.posterior import dynamics
from jaxrv.results import fate
from jaxrv.results.fitted import HasFit

_DRAWS, _SHOWN = 8, 0.25  # the share of the span that the angles were judged over


def resonant_angles(result: HasFit, figure: Figure | None = None) -> Figure:
    """Each angle onward from the epoch: the best fit in blue, and a few draws in grey."""
    problem, best = result.fitted.problem, result.fitted.best
    if problem.dynamics is None:
        raise InputError('only an N-body fit has resonant angles. Fit with dynamics="n-body".')
    draws = concatenate([result.fitted.some(_DRAWS, main_mode=True), best.take(np.newaxis)])
    time, angles = _SHOWN * fate.leg(problem, best), fate.angles(problem, best)
    state, intact = dynamics.evolve(dynamics.at_epoch(problem, draws), time, problem.dynamics.step)
    figure, panels = style.grid(figure, len(angles), 1, 1.7, hspace=0.3, top=1 - 0.18 / len(angles))
    for axes, angle in zip(panels, angles, strict=True):
        values = angle.of(state)
        centre = np.pi * (abs(circular_mean(values[:, -1])) > np.pi / 2)
        degrees = np.degrees(wrap(values, centre))
        axes.plot(time / YEAR, degrees[:, :-1][:, intact[:-1]], ".", color="0.78", ms=1, rasterized=True)
        axes.plot(time / YEAR, degrees[:, -1], ".", color=style.BLUE, ms=1.5, rasterized=True)
        ticks = np.degrees(centre) + np.arange(-180, 181, 90)
        axes.set(xlim=(0, time[-1] / YEAR), ylim=ticks[[0, -1]], yticks=ticks, ylabel="Degrees")
        axes.set_title(angle.name, fontsize=9, loc="left")
        axes.tick_params(labelbottom=axes is panels[-1])
    panels[-1].set_xlabel("Years from the epoch")
    return figure
