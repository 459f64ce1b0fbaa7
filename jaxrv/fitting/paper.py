"""The warm-up of Hou et al. (2012): small balls at periodogram peaks, annealing, then clustering."""

import jax
import numpy as np

from jaxrv import runtime
from jaxrv.fitting import tuning
from jaxrv.fitting.context import Context
from jaxrv.fitting.levels import Level
from jaxrv.fitting.walkers import Walkers, advance, anneal, cluster, start
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.posterior.parameters import Parameters
from jaxrv.search.starts import admit


def _ball(problem: Problem, centre: Parameters, count: int, random: np.random.Generator) -> Parameters:
    def around(values: np.ndarray, size: np.ndarray | float) -> np.ndarray:
        return values + tuning.PAPER_BALL * size * random.normal(size=(count, len(values)))

    period = centre.period * np.minimum(centre.period / problem.baseline, 1)
    sizes = centre.updated(period=period, e=1 - centre.e, omega=1.0, phase=1.0, linear=problem.reach / 10)
    return admit(problem, jax.tree.map(around, centre, sizes), random)


def annealed(key: Key, context: Context, level: Level) -> Walkers:
    """One ensemble, ready to cluster. The highest peak's well gets half of the walkers, and the others the rest."""
    space, random = context.space(level.wells, level.wells.take(0), collapsed=False), key.generator()
    count, wells = context.walkers(space, context.settings.walkers), len(level.wells.period)
    balls = [_ball(context.problem, level.wells.take(well), 2 * count, random) for well in range(wells)]
    walkers = start(key, space, balls, count, np.append(max(wells - 1, 1), np.ones(wells - 1)))
    walkers = anneal(key, walkers, hottest=len(context.problem.rv), calls=tuning.PAPER_TEMPERATURES, thin=1)
    walkers = advance(key, walkers, thin=16)  # to settle in the wells at beta = 1
    return advance(key, walkers, thin=4)


def warm_up(key: Key, context: Context, level: Level) -> tuple[list[Walkers], int]:
    """Ensembles ready to sample, and the thinning to try."""

    def prepare(key: Key) -> Walkers:
        walkers = cluster(key, annealed(key, context, level), closely=True)
        for _ in range(3):
            walkers = cluster(key, advance(key, walkers, thin=8), closely=True)
        return walkers

    return runtime.side_by_side(prepare, map(key.fold, range(tuning.ENSEMBLES))), tuning.PAPER_THINNING
