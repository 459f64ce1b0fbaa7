"""What a final run does when it mixes badly: it moves planets one at a time, and learns where walkers stick."""

import numpy as np

from jaxrv import runtime
from jaxrv.fitting import tuning
from jaxrv.fitting.walkers import Walkers, cluster, learn, sample
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.posterior.coordinates import encode
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import blocks, unpadded
from jaxrv.sampling.cloud import Cloud
from jaxrv.sampling.diagnostics import diagnose
from jaxrv.sampling.mixture import FREEDOM
from jaxrv.search.least_squares import LeastSquares
from jaxrv.search.starts import admit

_NEIGHBOURS = 128
_LEAST_NEED = 0.003
_STUCK = 100.0  # steps


def move_by_blocks(
    walkers: Walkers, need: np.ndarray | float = 1.0, share: float = tuning.FIRST_BLOCK_SHARE
) -> Walkers:
    """Give a share of the steps to single planets and to the noise, by their need."""
    if not (walkers.approximation and walkers.approximation.parts):
        return walkers._replace(freedom=FREEDOM)
    weight = need * blocks(walkers.space).any(1)
    return walkers._replace(block_shares=share * weight / weight.sum(), freedom=FREEDOM)


def unstuck(walkers: Walkers) -> Walkers:
    """With a new component wherever a walker is stuck. One of hundreds hardly shows in R-hat, but it caps the ESS.

    None is moved or dropped, so the proposal changes only a few times, and the run keeps its limit.
    """
    learnt, visited = walkers.approximation, walkers.trace.walkers
    if learnt is None:
        return walkers

    def neglect(records: int) -> tuple[Cloud, np.ndarray]:
        cloud = Cloud(np.vstack([*visited.position[-records:]])[:, walkers.space.active])
        log_target = np.ravel((visited.log_prior + visited.log_likelihood)[-records:])
        return cloud, learnt.neglect(cloud, log_target)

    if neglect(1)[1].max() < _STUCK:
        return walkers
    return walkers._replace(approximation=learnt.with_rescuers(*neglect(walkers.records)))


def _need(ensembles: list[Walkers]) -> np.ndarray:
    """How far each block's worst coordinate is from mixing, in R-hat."""
    position = np.concatenate([walkers.trace.walkers.position for walkers in ensembles], axis=1)
    excess = [
        max([_LEAST_NEED, *(diagnose(position[..., index]).r_hat - 1 for index in np.flatnonzero(block))])
        for block in blocks(ensembles[0].space)
    ]
    return np.array(excess)


def _learn_together(key: Key, ensembles: list[Walkers], problem: Problem) -> list[Walkers]:
    """Fit one mixture to all of their draws, so that each can reach a well that only another has found."""
    space, random = ensembles[0].space, key.fold("neighbours", ensembles[0].calls).generator()

    def around(draws: Parameters, index: int) -> np.ndarray:
        # A walker that is stuck says nothing of its well's shape, so Laplace's approximation does.
        draws = unpadded(problem, space.planets, draws)
        solver = LeastSquares(problem, range(space.planets), draws.take(index).noise)
        near = solver.scatter(solver.solve(draws.take([index])), _NEIGHBOURS, random).theta
        near = near.with_noise(draws.take(random.integers(len(draws.period), size=_NEIGHBOURS)).noise)
        return encode(space, admit(problem, near, random), random)[:, space.active]

    traces = [trace for walkers in ensembles for trace in walkers.history]
    distinct = len(np.unique([trace.walkers.log_likelihood for trace in traces]))
    learnt = learn(
        key, ensembles[0], traces, distinct / 3, split=True, around=None if problem.dynamics or problem.sky else around
    ).approximation
    return [walkers._replace(approximation=learnt) for walkers in ensembles]


def improve(key: Key, ensembles: list[Walkers], problem: Problem) -> list[Walkers]:
    """Learn from a run that mixes slowly, before it goes on. That happens a few times, so the run keeps its limit."""
    if not (ensembles[0].dim and ensembles[0].relayed):
        return ensembles
    need = _need(ensembles)
    return _learn_together(key, [move_by_blocks(each, need, tuning.LATER_BLOCK_SHARE) for each in ensembles], problem)


def mend(key: Key, ensembles: list[Walkers], problem: Problem, thin: int) -> tuple[list[Walkers], int]:
    """Act on a run with this thinning that did not mix. Also gives the steps that each walker took meanwhile."""
    if ensembles[0].dim == 0:  # every parameter is linear and is drawn directly, so only chance can fail a check
        return ensembles, 0
    if ensembles[0].approximation is None:
        return [cluster(key.fold(index), walkers, closely=True) for index, walkers in enumerate(ensembles)], 0
    need, brief = _need(ensembles), max(2, thin // tuning.LESSONS)
    ensembles = [move_by_blocks(walkers, need, tuning.LATER_BLOCK_SHARE) for walkers in ensembles]
    # Each new component lets walkers reach further along a ridge, so short lessons beat one long one.
    for _ in range(tuning.LESSONS):
        taught = enumerate(_learn_together(key, ensembles, problem))
        ensembles = runtime.side_by_side(lambda each: sample(key.fold(each[0]), each[1], brief), taught)
    return _learn_together(key, ensembles, problem), tuning.LESSONS * brief * ensembles[0].records
