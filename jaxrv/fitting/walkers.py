"""One ensemble on one posterior, and the stages that it goes through: each is `stage(key, walkers, ...) -> walkers`.

All of them run one compiled program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv import runtime
from jaxrv.fitting import tuning
from jaxrv.keys import Key
from jaxrv.kinds import Numbers
from jaxrv.posterior.coordinates import encode
from jaxrv.posterior.density import Draw, evaluate
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import Space, blocks
from jaxrv.sampling import clustering, mixture_fit, relay
from jaxrv.sampling.annealing import cooling
from jaxrv.sampling.approximation import Approximation
from jaxrv.sampling.cloud import Cloud
from jaxrv.sampling.ensemble import Ensemble, Schedule, Trace, run
from jaxrv.sampling.evidence import HEAVY_TAIL, Evidence, importance_evidence
from jaxrv.sampling.mixture import FREEDOM, MOST_FREEDOM, Mixture, mixture_move
from jaxrv.sampling.moves import differential_evolution, stretch

# From draws and the index of one, positions that show the posterior's shape about it.
Around = Callable[[Parameters, int], np.ndarray]


class Walkers(NamedTuple):
    space: Space
    on_device: Space
    ensemble: Ensemble
    records: int  # that each call makes
    approximation: Approximation | None  # from which moves are proposed. The paper's stretch move has none.
    freedom: int = FREEDOM
    block_shares: np.ndarray | float = 0.0  # of the steps that move only one planet, or only the rest
    relayed: bool | None = None  # whether they run as a relay. With None, their program has none.
    calls: int = 0  # so far. It is folded into every key, so that no stage repeats another's numbers.
    history: tuple[Trace, ...] = ()  # the latest calls, the last one last

    @property
    def dim(self) -> int:
        return int(self.space.active.sum())

    @property
    def chains(self) -> int:
        """The number of walkers, counted from the last, whose draws are Markov chains of their own."""
        return len(self.ensemble.position) // (relay.LEGS if self.relayed else 1)

    @property
    def stride(self) -> int:
        """Steps for each record, while exploring."""
        return 1 if self.approximation is None else -(-tuning.LEAST_STEPS_PER_CALL // self.records)

    @property
    def trace(self) -> Trace:
        return self.history[-1]


def program(
    seed: jax.Array,
    space: Space,
    ensemble: Ensemble,
    schedule: Schedule,
    mixture: Mixture | None,
    jumps: jax.Array,
    blocks: jax.Array,
) -> tuple[Ensemble, Trace]:
    dim = space.active.sum()
    if mixture is None:
        moves = [stretch(dim)]
    else:
        if schedule.relay is not None:
            jumps = jnp.where(relay.follows(len(ensemble.position) // 2, schedule.relay), 1, jumps)
        moves = [mixture_move(mixture, jumps, blocks), differential_evolution(dim)]
    # Philox costs a third as much on a CPU, but it came with JAX 0.10.2, and cannot be sharded.
    alone = runtime.on_cpu() and jax.local_device_count() == 1 and jax.__version_info__ >= (0, 10, 2)
    key = jax.random.wrap_key_data(seed, impl="philox4x32" if alone else "threefry2x32")
    return run(key, lambda key, position: evaluate(space, key, position), moves, ensemble, schedule)


_compiled_program = runtime.compiled(program, keep=lambda _seed, space, *_: space.is_ours)
_cluster = runtime.compiled(clustering.cluster, keep=lambda *_: True)


def unevaluated(space: Space, position: np.ndarray) -> Ensemble:
    count = len(position)
    theta = space.layout.unpack(np.zeros((len(space.fixed), count))).map(np.transpose)
    zero = np.zeros(count)
    return Ensemble._make([position, zero - np.inf, zero, Draw(theta, zero, zero)])


def start(
    key: Key,
    space: Space,
    groups: list[Parameters],
    count: int,
    weights: np.ndarray,
    is_sample: bool = False,
    by_blocks: bool = True,
) -> Walkers:
    """`count` walkers from `groups`, in shares given by `weights`, and never from a group's last quarter.

    With `is_sample`, the groups together are already a sample of the posterior, and `weights` are their sizes.
    """
    random, approximation = key.fold("start").generator(), None
    points = [encode(space, group, random) for group in groups]
    if space.layout.collapsed:
        used = [each[:, space.active] for each in points]
        own = blocks(space)[:, space.active] if by_blocks else None
        approximation = Approximation.of(mixture_fit.from_groups(used, weights), own)
        if is_sample:
            approximation = approximation.fitted(random.permutation(np.vstack(used)), weights.sum() / 3)
    counts = np.diff(np.round(count * np.append(0, np.cumsum(weights)) / weights.sum())).astype(int)
    picked = [
        each[np.resize(random.permutation(len(each) * 3 // 4 + 1), number)]
        for each, number in zip(points, counts, strict=True)
    ]
    records = max(4, tuning.DRAWS_PER_CALL // count) if space.layout.collapsed else tuning.PAPER_RECORDS
    on_device = jax.device_put(space) if jax.local_device_count() == 1 else space
    walkers = Walkers(
        space, on_device, unevaluated(space, random.permutation(np.vstack(picked))), records, approximation
    )
    # The relay stands idle in the program from the start, so that the final run compiles no other.
    suits = approximation and count <= tuning.MOST_RELAYED and not count % (2 * relay.LEGS)
    return walkers._replace(relayed=False) if suits and jax.local_device_count() == 1 else walkers


def arguments(
    key: Key, walkers: Walkers, beta: Numbers = 1.0, thin: int = 1, jumps: float = 0.9, differential: float = 0.0
) -> tuple:
    """For `program`. `jumps` is the share of the mixture's steps that ignore where the walker is."""
    mixture, shares, by_block = None, [1.0], np.ones(1)
    if (learnt := walkers.approximation) is not None:
        mixture, shares = learnt.frozen(walkers.space.active, walkers.freedom), [1 - differential, differential]
        by_block = np.append(1 - np.sum(walkers.block_shares), np.resize(walkers.block_shares, len(learnt.parts)))
    betas = np.full(walkers.records, beta, float)
    relayed = None if walkers.relayed is None else np.bool_(walkers.relayed)
    schedule = Schedule(betas, np.array(shares), np.int32(thin), np.bool_(walkers.calls == 0), relayed)
    seed = key.fold("advance", walkers.calls).generator().integers(2**32, size=2, dtype=np.uint32)
    ensemble = runtime.shard_walkers(walkers.ensemble)
    return seed, walkers.on_device, ensemble, schedule, mixture, np.float64(jumps), by_block


def advance(key: Key, walkers: Walkers, keep: int = 1, **options: Any) -> Walkers:
    """One call, with the options of `arguments`. The history keeps the last `keep` calls."""
    ensemble, trace = jax.device_get(_compiled_program(*arguments(key, walkers, **options)))
    return walkers._replace(ensemble=ensemble, calls=walkers.calls + 1, history=(*walkers.history, trace)[-keep:])


def sample(key: Key, walkers: Walkers, thin: int) -> Walkers:
    """Advance as a final run does. The slower it mixes, the more of its steps are local."""
    local = tuning.LOCAL_WHEN_NORMAL if walkers.freedom == MOST_FREEDOM else tuning.LOCAL_USUALLY
    local = tuning.LOCAL_WHEN_THINNED if thin > 1 else local
    keep = 1 if walkers.approximation is None else tuning.REMEMBERED_CALLS
    jumps = 1 - min(local * relay.LEGS, tuning.LOCAL_IN_RELAY) if walkers.relayed else 1 - local
    moves, history = {"jumps": jumps, "differential": min(local / 4, tuning.MOST_DIFFERENTIAL)}, walkers.history
    integrating = walkers.space.series.itinerary is not None  # then a step costs as much as a hundred others
    calls = thin if integrating else -(-thin * walkers.records // tuning.MOST_STEPS_PER_CALL)
    for count in range(1, calls + 1):
        walkers = advance(key, walkers, count, thin=-(-thin // calls), **moves)
    trace = walkers.trace
    if calls > 1:
        trace = jax.tree.map(lambda *each: np.concatenate(each)[calls - 1 :: calls], *walkers.history)
    return walkers._replace(history=(*history, trace)[-keep:])


def anneal(key: Key, walkers: Walkers, hottest: float, calls: int, thin: int, differential: float = 0.0) -> Walkers:
    """Cool from 1 / beta = hottest. Walkers stay in their wells, so that each well learns its own shape."""
    adaptive = walkers.approximation is not None
    for beta in cooling(hottest, calls * walkers.records, geometric=adaptive).reshape(calls, -1):
        walkers = advance(key, walkers, beta=beta, thin=thin * walkers.stride, jumps=0.0, differential=differential)
        walkers = learn(key, walkers, walkers.history, tuning.DRAWS_PER_CALL / 10) if adaptive else walkers
    return walkers


def leaders(walkers: Walkers, closely: bool) -> np.ndarray:
    """The walker that each is to follow: itself, unless its mean likelihood over the last call was poor."""
    visited = walkers.trace.walkers
    cost = -visited.blob.log_likelihood[walkers.records // 4 :].mean(0)
    # Within one well, the mean negative log-likelihood is some dim / 2 above the best.
    near, far = (tuning.STRAGGLER_GAP, walkers.dim + tuning.STRAGGLER_REACH), (tuning.LOST_GAP, tuning.LOST_REACH)
    inside = np.isfinite(visited.log_prior[-1])
    return np.asarray(_cluster(np.where(inside, cost, 1e300), *(near if closely else far)))


def cluster(key: Key, walkers: Walkers, closely: bool) -> Walkers:
    """Move the walkers in poor wells to good ones."""
    source, random = leaders(walkers, closely), key.fold("cluster", walkers.calls).generator()
    # An earlier place of the leader, rather than its present one, keeps the ensemble spread out.
    earlier = random.integers(walkers.records // 2, walkers.records, len(source))
    when = np.where(source == np.arange(len(source)), -1, earlier)
    return walkers._replace(ensemble=jax.tree.map(lambda history: history[when, source], walkers.trace.walkers))


def learn(
    key: Key, walkers: Walkers, traces: Sequence[Trace], worth: float, split: bool = False, around: Around | None = None
) -> Walkers:
    """Refit the mixture to traces that are `worth` so many independent draws."""
    learnt = walkers.approximation
    assert learnt is not None
    visited = jax.tree.map(
        lambda *each: np.concatenate([one.reshape(-1, *one.shape[2:]) for one in each]),
        *(trace.walkers for trace in traces),
    )
    log_target, random = visited.log_prior + visited.log_likelihood, key.fold("learn", walkers.calls).generator()
    chosen = random.permutation(np.flatnonzero(np.isfinite(log_target)))[: tuning.MOST_FITTED]
    if len(chosen) == 0 or walkers.dim == 0:
        return walkers
    cloud, worth = Cloud(visited.position[chosen][:, walkers.space.active]), min(max(worth, 20), len(chosen))
    if not split:
        return walkers._replace(approximation=learnt.refitted(cloud, worth))
    shape = functools.cache(functools.partial(around, visited.blob.parameters.take(chosen))) if around else None
    return walkers._replace(approximation=learnt.grown(cloud, log_target[chosen], worth, shape))


def adapt(key: Key, walkers: Walkers, error: float, least_rounds: int, most_rounds: int) -> Walkers:
    """Sample and refit by turns, until the mixture settles and the evidence is good to `error`, with no heavy tail.

    The history keeps the later half of the rounds.
    """
    rates = []
    for count in range(1, most_rounds + 1):
        walkers = advance(key, walkers, count - count // 2, thin=walkers.stride, jumps=tuning.ADAPTING_JUMPS)
        rates.append(jump_acceptance(walkers.trace))
        settled = rates[-1] > tuning.GOOD_FIT or (count > 2 and rates[-1] < tuning.STILL_IMPROVING * rates[-3])
        _, own_error, shape = evidence(walkers) if error < np.inf else (0, 0, 0)
        precise = own_error < (error if shape < HEAVY_TAIL else error / 10)
        if count == most_rounds or (count >= least_rounds and settled and precise):
            break
        independent = sum(0.5 * rate + 0.3 / max(walkers.dim, 1) for rate in rates[count // 2 :])
        if count < 12 or count % 4 == 0:  # later rounds mostly add draws
            worth = independent * walkers.trace.accepted.size
            split = rates[-1] < tuning.NO_MORE_SPLITS or shape > HEAVY_TAIL
            walkers = learn(key, walkers, walkers.history, worth, split=split)
    return walkers


def evidence(walkers: Walkers) -> Evidence:
    """The jumps in the history are an importance sample."""
    return importance_evidence(np.concatenate([t.log_weight[~np.isnan(t.log_weight)] for t in walkers.history]))


def jump_acceptance(trace: Trace) -> float:
    return float(trace.accepted[~np.isnan(trace.log_weight)].mean())
