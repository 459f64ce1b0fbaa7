"""The compiled part of the density. For a batch of walkers, it draws the linear parameters given all the others.

A model is an argument of this program. A column that is absent has a scale of zero, a noise that is absent has no
amplitude, and a bad visit has a large variance. So only a `Layout` is compiled in, and a few of those serve all stars.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv import logarithm, runtime
from jaxrv.kinds import Array
from jaxrv.model.parameters import ORBITAL, Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.terms import NOISES
from jaxrv.model.terms.noise import Noise
from jaxrv.orbits.conventions import TURN, namespace
from jaxrv.posterior.likelihood import normal_equations
from jaxrv.posterior.series import Series, capacity, pack, padded_itinerary
from jaxrv.posterior.space import replaced

WALKERS, DENSE_WALKERS, GPU_WALKERS = 64, 8, 4096  # in a call
_COLUMNS = (11, 15, 21, 31, 45)  # the usual room. A power of two would clash in the cache, and cost twice as much.
_REWEIGHTINGS = 3
_WORTH_A_THREAD = 16  # calls
_USUAL_NOISES = (*NOISES["red"], *NOISES["nightly"])
_GAUSSIAN = ("mean", "scale", "normal")  # of each coefficient's stand-in prior; and the deviate for its draw


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    noise: Noise
    slots: int
    columns: int  # with that of the data
    entries: int  # the room for each noise variable that has a dimension
    geometry: tuple[str, ...]
    dtype: str

    @property
    def inputs(self) -> dict[str, slice]:
        """Where each of a walker's inputs lies in its row."""
        sizes = dict.fromkeys(ORBITAL, self.slots) | dict.fromkeys(_GAUSSIAN, self.columns - 1)
        sizes |= {variable.name: self.entries if variable.dimension else 1 for variable in self.noise.variables}
        sizes |= dict.fromkeys(self.geometry, 1)
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


def program(layout: Layout, series: Series, used: Array, walkers: Array) -> Array:
    """Give each walker's log-likelihood at its draw, the log-density of that draw, and its coefficients.

    `used` holds the numbers of planets and of columns that are in use.
    """
    given, noise = {name: walkers.T[place] for name, place in layout.inputs.items()}, layout.noise
    mean, scale = given["mean"], given["scale"]
    normal = jnp.where(scale > 0, given["normal"], 0)
    own = {variable.name: given[variable.name] for variable in noise.variables}
    theta = Parameters._make([*map(given.get, ORBITAL), mean, own, {name: given[name] for name in layout.geometry}, {}])

    def solve(guess: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        products, constant = normal_equations(theta, series, used[0], noise, layout.dtype, guess)
        pull = products[:-1, -1] - _contract(products[:-1, :-1], mean)
        precision = products[:-1, :-1] * scale * scale[:, None] + jnp.eye(len(scale))[:, :, None]
        return *_gaussian(precision, scale * pull, normal, used[1]), products, constant

    if noise.tails.heavy_tailed:
        start = jnp.full_like(mean, jnp.nan), mean, mean[0]
        mode, deviation, log_root = lax.fori_loop(0, _REWEIGHTINGS, lambda _, x: solve(mean + scale * x[0])[:3], start)
        widen = noise.tails.widening(theta.noise)
        drawn, log_root = mean + scale * (mode + widen * deviation), log_root - (scale > 0).sum(0) * jnp.log(widen)
        log_like = normal_equations(theta, series, used[0], noise, layout.dtype, drawn)[1]
    else:
        mode, deviation, log_root, products, constant = solve(None)
        drawn = mean + scale * (mode + deviation)
        weights = jnp.concatenate([drawn, -jnp.ones_like(drawn[:1])])
        log_like = constant - _contract(_contract(products, weights)[None], weights)[0] / 2
    log_draw = log_root - jnp.where(scale > 0, normal**2 / 2 + logarithm.log(math.sqrt(TURN) * scale), 0).sum(0)
    return jnp.vstack([log_like, log_draw, drawn]).T


def _contract(matrix: Array, vector: Array) -> Array:
    """Give matrix @ vector for each walker on the last axis, written out so that it vectorises."""
    return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])


def _gaussian(precision: Array, pull: Array, normal: Array, used: Array) -> tuple[Array, Array, Array]:
    """Give the mode of exp(pull x - x precision x / 2), a draw about it, and the log of the root determinant.

    It is Gauss-Jordan elimination with walkers on the last axis, since LAPACK takes such small matrices one at a time.
    """
    index = jnp.arange(len(pull))[:, None]

    def eliminate(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, deviation, log_root = state
        pivot, column = matrix[j, j], matrix[:, j]
        row, kick = matrix[j] / pivot, normal[j] * lax.rsqrt(pivot)
        matrix = jnp.where(index[:, :, None] == j, row, matrix - column[:, None] * row)
        deviation = jnp.where(index < j, deviation - column * kick, jnp.where(index == j, kick, 0))
        return matrix, deviation, log_root + jnp.log(pivot) / 2

    start = jnp.concatenate([precision, pull[:, None]], axis=1), jnp.zeros_like(pull), jnp.zeros_like(pull[0])
    matrix, deviation, log_root = lax.fori_loop(0, used, eliminate, start)
    return matrix[:, -1], deviation, log_root


def _is_ours(layout: Layout, series: Series, *_: Array) -> bool:
    kinds = [*layout.noise.terms, *(dataset for dataset, _ in series.datasets)]
    return all(type(each).__module__.startswith("jaxrv.") for each in kinds)


_compiled_program = runtime.Compiled(program, keep=_is_ours)


def _family(noise: Noise) -> Noise:
    """Wherever there is a recursion, red and nightly noise are in it. They cost little, and save compilations."""
    if noise.dense or not noise.correlated:
        return Noise(noise.terms)
    return Noise(tuple(sorted({*noise.terms, *_USUAL_NOISES}, key=repr)))


class Kernel:
    """The program, bound to a problem's rows. `dtype` is that in which Kepler's equation is solved."""

    def __init__(self, problem: Problem, planets: int, dtype: str = "float64") -> None:
        self.problem, self.columns = problem, 2 * planets + len(problem.columns)
        room = next((each for each in _COLUMNS if each > self.columns), self.columns + 1)
        entries = capacity(max(map(len, problem.noise_entries.values())), 8)
        shaping = problem.geometry if problem.dynamics or problem.datasets else {}
        slots = planets if problem.noise.dense else (room - 1) // 2
        self.layout = Layout(_family(problem.noise), slots, room, entries, tuple(shaping), dtype)
        series = pack(problem, planets, room, broadcast=not runtime.on_cpu())
        if series.itinerary is not None:
            plan, turns = padded_itinerary(series.itinerary)
            series = series._replace(itinerary=plan, turns=turns)
        arguments = series, np.array([planets, self.columns], np.int32)
        placed, used = jax.device_put(arguments) if jax.local_device_count() == 1 else arguments
        self._arguments = self.layout, placed, used
        self._inputs = self.layout.inputs
        self._blank = np.zeros(max(place.stop for place in self._inputs.values()))
        self._blank[self._inputs.get("red_time", slice(0))] = 1.0
        cpu_walkers = DENSE_WALKERS if problem.noise.dense and series.eigen is None else WALKERS
        self.walkers = cpu_walkers if runtime.on_cpu() else GPU_WALKERS

    def __call__(self, theta: Parameters, mean: Array, scale: Array, normal: Array) -> tuple[Array, Array, Array]:
        """Give what `program` does, for any number of draws on the first axis."""
        xp, count = namespace(theta.period), len(theta.period)
        given: dict[str, Array] = {**theta.orbits, **theta.noise}
        given |= {name: theta.geometry[name] for name in self.layout.geometry}
        given |= {"jitter": self.problem.noise.jitters(theta.noise), "mean": mean, "scale": scale, "normal": normal}
        table = self._blank + xp.zeros((count, 1))
        for name, values in given.items():
            start = self._inputs[name].start
            table = replaced(table, np.s_[:, start : start + values.shape[1]], values)
        found = self._in_batches(table) if xp is np else program(*self._arguments, table)
        return found[:, 0], found[:, 1], found[:, 2 : 2 + self.columns]

    @cached_property
    def _compiled(self) -> Callable[..., Array]:
        batch = runtime.shard_walkers(np.tile(self._blank, (self.walkers, 1)))
        return _compiled_program.for_arguments(*self._arguments, batch)

    def _in_batches(self, table: np.ndarray) -> np.ndarray:
        if not len(table):  # a model may have no free parameter to vary
            return np.empty((0, 2 + self.columns))
        filler = np.repeat(table[:1], -len(table) % self.walkers, 0)
        batches = np.vstack([table, filler]).reshape(-1, self.walkers, table.shape[1])
        compiled = self._compiled  # before any thread needs it

        def evaluate(some: np.ndarray) -> np.ndarray:
            return np.vstack([compiled(*self._arguments, runtime.shard_walkers(batch)) for batch in some])

        threads = min(runtime.cores(), len(batches) // _WORTH_A_THREAD)
        parts = runtime.side_by_side(evaluate, np.array_split(batches, threads)) if threads > 1 else [evaluate(batches)]
        return np.vstack(parts)[: len(table)]
