"""The method of Hou et al. (2012): small balls at the modes, annealing, clustering, and the stretch move."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv import runtime
from jaxrv.errors import InputError
from jaxrv.fitting.production import Run, check_memory
from jaxrv.keys import Key
from jaxrv.kinds import Array
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.posterior.density import LIKELIHOOD, Density
from jaxrv.posterior.space import Space
from jaxrv.sampling import clustering, ensemble
from jaxrv.sampling.annealing import cooling
from jaxrv.sampling.ensemble import Ensemble, Trace
from jaxrv.sampling.moves import stretch
from jaxrv.sampling.points import Points
from jaxrv.search.fits import climbed

WALKERS, GPU_WALKERS = 1000, 4096  # in the two ensembles together
_RECORDS = 32  # that each call of the compiled loop makes
_TEMPERATURES, _BALL, _THINNING, _BUDGET = 10, 0.3, 24, 40_000  # the ball is in standard deviations of its mode
_GAP, _REACH = 2.0, 5.0  # in ln L, for stragglers. The reach is beyond the dimension.
_cluster = runtime.Compiled(clustering.cluster, keep=lambda *_: True)


def _walkers(position: Array, log_density: Array, record: Array) -> Ensemble:
    return Ensemble(position, log_density - record[..., LIKELIHOOD], record[..., LIKELIHOOD], record)


def ensemble_at(density: Density, position: np.ndarray) -> Ensemble:
    return _walkers(*density(position))


@functools.lru_cache(1)
def loop_for(density: Density) -> Callable[..., Trace]:
    """Compile the ensemble's loop round the whole density."""

    def evaluated(position: jax.Array) -> Ensemble:
        return _walkers(position, *density.evaluate(position, jnp.zeros((len(position), density.kernel.columns))))

    def loop(seed: jax.Array, walkers: Ensemble, beta: jax.Array, thin: jax.Array) -> Trace:
        return ensemble.run(jax.random.wrap_key_data(seed), evaluated, stretch, walkers, beta, thin)

    return runtime.Compiled(loop)


def advance(density: Density, walkers: Ensemble, thin: int, key: Key, beta: np.ndarray | float = 1.0) -> Trace:
    seed = key.generator().integers(2**32, size=2, dtype=np.uint32)
    return jax.device_get(
        loop_for(density)(seed, runtime.shard_walkers(walkers), beta + np.zeros(_RECORDS), np.int32(thin))
    )


def last(trace: Trace) -> Ensemble:
    return Ensemble(*(field[-1] for field in trace.walkers))


def cluster(walkers: Ensemble, key: Key) -> Ensemble:
    """Move the walkers whose mean likelihood was poor to good modes. The arrays are (record, walker)."""
    (records, count, dim), random = walkers.position.shape, key.generator()
    cost = np.where(
        np.isfinite(np.asarray(walkers.log_prior[-1])), -walkers.log_likelihood[records // 4 :].mean(0), 1e300
    )
    source = np.asarray(_cluster(cost, _GAP, dim + _REACH))
    # An earlier place of the leader, rather than its present one, keeps the ensemble spread out.
    when = np.where(source == np.arange(count), -1, random.integers(records // 2, records, count))
    return Ensemble(*(field[when, source] for field in walkers))


def annealed(density: Density, modes: Parameters, count: int, key: Key) -> Trace:
    """Cool one ensemble. The highest mode gets half of the walkers, and the others the rest."""
    found, random = climbed(density.problem, modes, 3, direct=True).modes, key.generator()
    own = np.where(np.arange(count) % 2, random.integers(len(found.height), size=count), 0)
    position = (
        found.position[own] + _BALL * (random.normal(size=(count, 1, found.axes.shape[1])) @ found.axes[own])[:, 0]
    )
    walkers = ensemble_at(density, position)
    for level, beta in enumerate(cooling(len(density.problem.rv), _TEMPERATURES * _RECORDS).reshape(_TEMPERATURES, -1)):
        walkers = last(advance(density, walkers, 1, key.fold(level), beta))
    return advance(density, last(advance(density, walkers, 16, key.fold("settle"))), 4, key.fold("judge"))


class Ensembles(NamedTuple):
    """Two independent ensembles, as a sampler for the final run."""

    both: list[Ensemble]

    @property
    def size(self) -> int:
        return 2 * len(self.both[0].position)

    def advanced(self, density: Density, draws: int, thin: int, key: Key) -> tuple["Ensembles", Points, np.ndarray]:
        def run(index: int) -> Trace:
            traces = [advance(density, self.both[index], thin, key.fold(index))]
            while len(traces) * _RECORDS < draws:
                traces.append(advance(density, last(traces[-1]), thin, key.fold(index, len(traces))))
            return jax.tree.map(lambda *each: np.concatenate(each), *traces)

        traces = runtime.side_by_side(run, range(2))
        walkers, accepted = jax.tree.map(lambda *each: np.concatenate(each, 1), *traces)
        points = Points(walkers.position, walkers.log_prior + walkers.log_likelihood, walkers.record)
        return Ensembles(list(map(last, traces))), points, accepted

    def repaired(self, draws: Points, key: Key) -> "Ensembles":
        halves = zip(*(np.split(field, 2, 1) for field in draws), strict=True)
        return Ensembles([cluster(_walkers(*half), key.fold(index)) for index, half in enumerate(halves)])


def begun(problem: Problem, modes: Parameters, ess: int, walkers: int | None, key: Key) -> tuple[Density, Run]:
    """Anneal and cluster two ensembles, in coordinates for every parameter."""
    density = Density(Space(problem, modes, direct=True))
    count, least = 2 * -(-(walkers or (WALKERS if runtime.on_cpu() else GPU_WALKERS)) // 4), 2 * density.space.size + 2
    if count < least:
        raise InputError(f"too few walkers: this model needs at least {2 * least}, not {walkers}.")

    check_memory(max(2 * count * _RECORDS, 2.5 * ess), 2 * density.space.size)

    def prepare(key: Key) -> Ensemble:
        own = cluster(annealed(density, modes, count, key).walkers, key)
        for again in range(3):
            own = cluster(advance(density, own, 8, key.fold("again", again)).walkers, key.fold(again))
        return own

    both = runtime.side_by_side(prepare, map(key.fold, range(2)))
    record, accepted = np.empty((0, 2 * count, both[0].record.shape[1])), np.empty((0, 2 * count), bool)
    return density, Run(Ensembles(both), record, accepted, _THINNING, _RECORDS, int(_BUDGET * max(ess / 4000, 1)))
