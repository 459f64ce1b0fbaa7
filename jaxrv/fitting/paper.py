"""The warm-up of Hou et al. (2012): small balls at periodogram peaks, annealing, then clustering."""

from typing import NamedTuple

import numpy as np

from jaxrv import runtime
from jaxrv.fitting.levels import ENSEMBLES, Context, Level
from jaxrv.fitting.runner import Runner
from jaxrv.model.parameters import Parameters
from jaxrv.sampling.ensemble import Trace
from jaxrv.search.starts import admit

_LEVELS = 10
_BALL = 1e-3  # relative
FIRST_THINNING = 24


class Annealed(NamedTuple):
    runner: Runner
    trace: Trace  # the steps whose mean likelihood the clustering sorted
    kept: np.ndarray


def _ball(context: Context, centre: Parameters, count: int, random: np.random.Generator) -> Parameters:
    problem = context.problem

    def around(values: np.ndarray, size: np.ndarray | float) -> np.ndarray:
        return values + _BALL * size * random.normal(size=(count, len(values)))

    period, k, e, omega, phase, linear, noise = centre
    sizes = (period * np.minimum(period / problem.baseline, 1), k, 1 - e, 1.0, 1.0, problem.reach / 10, noise)
    return admit(problem, Parameters(*map(around, (period, k, e, omega, phase, linear, noise), sizes)), random)


def anneal_and_cluster(context: Context, level: Level, index: int) -> Annealed:
    """One ensemble. The highest peak's well gets half of the walkers, and the others share the rest."""
    random = context.random(98, index)
    space = context.space(level.wells, level.wells.take(0), collapsed=False)
    walkers, wells = context.walkers(space, context.settings.walkers), len(level.wells.period)
    balls = [_ball(context, level.wells.take(well), 2 * walkers, random) for well in range(wells)]
    runner = Runner(space, balls, walkers, random, np.append(max(wells - 1, 1), np.ones(wells - 1)))
    runner.anneal(hottest=len(context.problem.rows), calls=_LEVELS, thin=1)
    runner.advance(thin=16)  # to settle in the wells at beta = 1
    trace = runner.advance(thin=4)
    return Annealed(runner, trace, runner.drop_stragglers(trace))


def warm_up(context: Context, level: Level) -> tuple[list[Runner], int]:
    def prepare(index: int) -> Runner:
        runner = anneal_and_cluster(context, level, index).runner
        for _ in range(3):
            runner.drop_stragglers(runner.advance(thin=8))
        return runner

    return runtime.side_by_side(prepare, range(ENSEMBLES)), FIRST_THINNING
