"""What a final run does when it mixes badly: it moves planets one at a time, and learns where walkers stick."""

import numpy as np

from jaxrv import runtime
from jaxrv.fitting.runner import Runner
from jaxrv.model.coordinates import encode
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.space import blocks
from jaxrv.sampling.diagnostics import diagnose
from jaxrv.sampling.mixture import CAPACITY, FREEDOM
from jaxrv.search.least_squares import LeastSquares
from jaxrv.search.starts import admit

_FIRST_SHARE, _LATER_SHARE = 0.25, 0.5  # of the steps that move one block
_LESSONS = 4
_NEIGHBOURS = 128


def move_by_blocks(runner: Runner, need: np.ndarray | float = 1.0, share: float = _FIRST_SHARE) -> None:
    """Give a share of the steps to single planets and to the noise, by their need, and the mixture more room."""
    weight = need * blocks(runner.space).any(1)
    runner.block_shares, runner.capacity, runner.freedom = share * weight / weight.sum(), 2 * CAPACITY, FREEDOM


def _need(runners: list[Runner]) -> np.ndarray:
    """How far each block's worst coordinate is from mixing, in R-hat."""
    position = np.concatenate([runner.history[-1].walkers.position for runner in runners], axis=1)
    excess = [
        max([0.003, *(diagnose(position[..., index]).r_hat - 1 for index in np.flatnonzero(block))])
        for block in blocks(runners[0].space)
    ]
    return np.array(excess)


def _learn_together(problem: Problem, runners: list[Runner]) -> None:
    """A well that any ensemble has met must be open to all."""
    first = runners[0]
    space, random = first.space, first.random

    def around(draws: Parameters, index: int) -> np.ndarray:
        # A walker that is stuck says nothing of its well's shape, so Laplace's approximation does.
        draws = draws.trimmed(space.planets, len(problem.linear_priors), len(problem.noise_priors))
        solver = LeastSquares(problem, range(space.planets), draws.noise[index])
        near = solver.scatter(solver.solve(draws.take([index])), _NEIGHBOURS, random).theta
        near = near._replace(noise=random.choice(draws.noise, _NEIGHBOURS))
        return encode(space, admit(problem, near, random), random)[:, space.active]

    traces = [trace for runner in runners for trace in runner.history]
    distinct = len(np.unique([trace.walkers.log_likelihood for trace in traces]))
    first.learn(traces, distinct / 3, split=True, around=around)
    for runner in runners:
        runner.components = first.components


def mend(problem: Problem, runners: list[Runner], thin: int) -> int:
    """Act on a run with this thinning that did not mix. Returns the steps that each walker took meanwhile."""
    if runners[0].components is None:
        for runner in runners:
            runner.drop_stragglers(runner.history[-1])
        return 0
    need, brief = _need(runners), max(2, thin // _LESSONS)
    for runner in runners:
        move_by_blocks(runner, need, _LATER_SHARE)
    # Each new component lets walkers reach further along a ridge, so short lessons beat one long one.
    for _ in range(_LESSONS):
        _learn_together(problem, runners)
        runtime.side_by_side(lambda runner: runner.sample(brief), runners)
    _learn_together(problem, runners)
    return _LESSONS * brief * runners[0].records
