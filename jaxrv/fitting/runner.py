"""One ensemble on one posterior, and the stages that it goes through. All of them run one compiled program."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrv import runtime
from jaxrv.model.coordinates import encode
from jaxrv.model.parameters import Parameters
from jaxrv.model.posterior import Draw, evaluate
from jaxrv.model.space import Space, blocks
from jaxrv.sampling import mixture_fit
from jaxrv.sampling.annealing import cooling
from jaxrv.sampling.clustering import cluster
from jaxrv.sampling.ensemble import Ensemble, Schedule, Trace, run
from jaxrv.sampling.evidence import Evidence, importance_evidence
from jaxrv.sampling.mixture import CAPACITY, FREEDOM, MOST_FREEDOM, Mixture, block_move, mixture_move
from jaxrv.sampling.moves import differential_evolution, stretch

_DRAWS_PER_CALL = 4096
_MOST_FITTED = 12_000  # draws that a mixture is fitted to

# From draws and the index of one, positions that show the posterior's shape about it.
Around = Callable[[Parameters, int], np.ndarray]


def program(
    seed: Array, space: Space, ensemble: Ensemble, schedule: Schedule, mixture: Mixture | None, jumps: Any, blocks: Any
) -> tuple[Ensemble, Trace]:
    dim = space.active.sum()
    if mixture is None:
        moves = [stretch(dim)]
    else:
        fitted = mixture_move(mixture, jumps) if blocks is None else block_move(mixture, blocks, jumps)
        moves = [fitted, differential_evolution(dim)]
    # Philox costs a third as much on a CPU, but JAX 0.10 cannot shard it.
    alone = runtime.on_cpu() and jax.local_device_count() == 1
    key = jax.random.wrap_key_data(seed, impl="philox4x32" if alone else "threefry2x32")
    return run(key, lambda key, position: evaluate(space, key, position), moves, ensemble, schedule)


_compiled_program = runtime.compiled(program)


def unevaluated(space: Space, position: np.ndarray) -> Ensemble:
    count = len(position)
    sizes = [space.layout.slots] * 5 + [len(space.linear_mean), len(space.noise_knee)]
    blank = Draw(Parameters(*(np.zeros((count, size)) for size in sizes)), np.zeros(count), np.zeros(count))
    return Ensemble(position, np.full(count, -np.inf), np.zeros(count), blank)


class Runner:
    """Walkers start from `groups`, in shares given by `weights`, and never from a group's last quarter.

    With `is_sample`, the groups together are already a sample of the posterior, and `weights` are their sizes.
    """

    def __init__(
        self,
        space: Space,
        groups: list[Parameters],
        walkers: int,
        random: np.random.Generator,
        weights: np.ndarray,
        is_sample: bool = False,
    ) -> None:
        self.space, self.random = space, random
        self._on_device = jax.device_put(space) if jax.local_device_count() == 1 else space
        self.freedom, self.capacity = FREEDOM, CAPACITY
        self.block_shares: np.ndarray | None = None  # of the steps that move only one planet, or only the rest
        self.dim = int(space.active.sum())
        self.records = max(4, _DRAWS_PER_CALL // walkers) if space.layout.collapsed else 32
        # Long enough to remember a minor well that the walkers have left.
        self.history: collections.deque[Trace] = collections.deque(maxlen=8 if space.layout.collapsed else 1)
        points = [encode(space, group, random) for group in groups]
        self.components: mixture_fit.Components | None = None
        if space.layout.collapsed:
            used = [each[:, space.active] for each in points]
            self.components = mixture_fit.from_groups(used, weights)
            if is_sample:
                self.components = mixture_fit.grow(self.components, np.vstack(used), weights.sum() / 3, splits=2)
        counts = np.diff(np.round(walkers * np.append(0, np.cumsum(weights)) / weights.sum())).astype(int)
        position = np.vstack(
            [each[self._pick(len(each) * 3 // 4 + 1, count)] for each, count in zip(points, counts, strict=True)]
        )
        self.ensemble, self._evaluated = unevaluated(space, random.permutation(position)), False

    def _pick(self, among: int, count: int) -> np.ndarray:
        return np.resize(self.random.permutation(among), count)

    def _mixture(self, block: np.ndarray) -> Mixture:
        assert self.components is not None
        marginal, embedding = self.components.marginal(block[self.space.active]), np.eye(len(block))[:, block]
        return mixture_fit.freeze(marginal, embedding, freedom=self.freedom, capacity=self.capacity)

    def arguments(self, beta: Any = 1.0, thin: int = 1, jumps: float = 0.9, differential: float = 0.0) -> tuple:
        mixture, shares, by_block = None, [1.0], None
        if self.components is not None:
            mixture, shares = self._mixture(self.space.active), [1 - differential, differential]
        if self.block_shares is not None:
            parts = [self._mixture(block) if block.any() else mixture for block in blocks(self.space)]
            mixture = jax.tree.map(lambda *each: np.stack(each), mixture, *parts)
            by_block = np.append(1 - self.block_shares.sum(), self.block_shares)
        schedule = Schedule(
            np.full(self.records, beta, float), np.array(shares), np.int32(thin), np.bool_(not self._evaluated)
        )
        seed, ensemble = self.random.integers(2**32, size=2, dtype=np.uint32), runtime.shard_walkers(self.ensemble)
        return seed, self._on_device, ensemble, schedule, mixture, np.float64(jumps), by_block

    def advance(self, **options: Any) -> Trace:
        """Run for `records` records, with the options of `arguments`."""
        self.ensemble, trace = jax.device_get(_compiled_program(*self.arguments(**options)))
        self._evaluated = True
        return trace

    def sample(self, thin: int) -> Trace:
        """Advance as a final run does. The slower it mixes, the more of its steps are local."""
        local = 0.25 if thin > 1 else 0.02 if self.freedom == MOST_FREEDOM else 0.08
        self.history.append(self.advance(thin=thin, jumps=1 - local, differential=min(local / 4, 0.03)))
        return self.history[-1]

    def anneal(self, hottest: float, calls: int, thin: int, differential: float = 0.0) -> None:
        """Cool from 1 / beta = hottest. Walkers stay in their wells, so that each well learns its own shape."""
        betas = cooling(hottest, calls * self.records, geometric=self.components is not None)
        for beta in betas.reshape(calls, -1):
            trace = self.advance(beta=beta, thin=thin, jumps=0.0, differential=differential)
            if self.components is not None:
                self.learn([trace], _DRAWS_PER_CALL / 10, split=False)

    def cluster(self, trace: Trace, least_gap: float, reach: float) -> np.ndarray:
        """Drop the walkers whose mean likelihood over `trace` is poor. Returns which were kept."""
        inside = np.isfinite(trace.walkers.log_prior[-1])
        cost = np.where(inside, -trace.walkers.blob.log_likelihood[self.records // 4 :].mean(0), 1e300)
        source = np.asarray(cluster(cost, least_gap, reach))
        kept = source == np.arange(len(source))
        if not kept.all():
            # An earlier place of the same walker, rather than its present one, keeps the ensemble spread out.
            when = np.where(kept, -1, self.random.integers(self.records // 2, self.records, len(source)))
            self.ensemble = jax.tree.map(lambda history: history[when, source], trace.walkers)
        return kept

    def drop_stragglers(self, trace: Trace) -> np.ndarray:
        """Cluster closely. Within one well, the mean negative log-likelihood is some dim / 2 above the best."""
        return self.cluster(trace, least_gap=2.0, reach=self.dim + 5.0)

    def halve(self) -> None:
        """Keep half of the walkers."""
        self.ensemble = jax.tree.map(lambda each: each[::2], self.ensemble)
        self.records *= 2

    def learn(self, traces: list[Trace], independent: float, split: bool, around: Around | None = None) -> None:
        """Refit the mixture to traces that are worth `independent` draws."""
        assert self.components is not None
        walkers = jax.tree.map(
            lambda *each: np.concatenate([one.reshape(-1, *one.shape[2:]) for one in each]),
            *(trace.walkers for trace in traces),
        )
        log_target = walkers.log_prior + walkers.log_likelihood
        chosen = self.random.permutation(np.flatnonzero(np.isfinite(log_target)))[:_MOST_FITTED]
        if len(chosen) == 0:
            return
        points, log_target = walkers.position[chosen][:, self.space.active], log_target[chosen]
        independent, emphasis = min(max(independent, 20), len(points)), None
        if split:
            stuck = mixture_fit.neglect(self.components, points, log_target)
            emphasis = np.clip(stuck, 1, 100) ** 0.5  # covering too little costs more than covering too much
            halved = mixture_fit.split(self.components, points, independent)
            draws = walkers.blob.parameters.take(chosen)
            self.components = mixture_fit.rescue(
                halved, points, stuck, self.capacity, functools.partial(around, draws) if around else None
            )
        self.components = mixture_fit.refit(self.components, points, independent, emphasis=emphasis)
        if split:
            self.components = mixture_fit.denoised(self.components, independent)

    def adapt(self, error: float, least_rounds: int, most_rounds: int) -> tuple[Evidence, list[Trace]]:
        """Sample and refit by turns, until the mixture stops improving and the evidence is good to `error`.

        Each round's jumps are an importance sample. Returns the later half of the rounds, and their evidence.
        """
        traces, rates = [], []
        for count in range(1, most_rounds + 1):
            traces.append(self.advance(jumps=0.75))
            rates.append(jump_acceptance(traces[-1]))
            recent = traces[count // 2 :]
            evidence = importance_evidence(np.concatenate([t.log_weight[~np.isnan(t.log_weight)] for t in recent]))
            settled = rates[-1] > 0.6 or (count > 2 and rates[-1] < 1.1 * rates[-3])
            if count == most_rounds or (count >= least_rounds and settled and evidence.error < error):
                break
            worth = sum(0.5 * rate + 0.3 / max(self.dim, 1) for rate in rates[count // 2 :]) * traces[-1].accepted.size
            if count < 12 or count % 4 == 0:
                self.learn(recent, worth, split=rates[-1] < 0.65)
        return evidence, recent


def jump_acceptance(trace: Trace) -> float:
    return float(trace.accepted[~np.isnan(trace.log_weight)].mean())
