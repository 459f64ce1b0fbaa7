"""The compiled part of the density. For a batch of walkers, it draws the linear parameters given all the others.

A model is an argument of this program. A column that is absent has a scale of zero, a noise that is absent has no
amplitude, and a bad visit has a large variance. So only a `Layout` is compiled in, and a few of those serve all stars.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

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
from jaxrv.orbits.conventions import TURN, namespace, replaced
from jaxrv.posterior import blocks
from jaxrv.posterior.likelihood import normal_equations
from jaxrv.posterior.series import Series, Used, capacity, pack, padded_itinerary
from jaxrv.posterior.whitening import dot

# The walkers in a call. A CPU takes a quarter of those at a time, and so spends less on the calls themselves.
WALKERS, DENSE_WALKERS, _BATCHES = 256, 32, 4
GPU_WALKERS = 1024, 32_768  # for a climb, and for a sample
_GPU_CELLS = 2**27  # in one array of walkers, rows and columns: a gigabyte
_ROOM = 13  # columns, which is doubled until a model fits
_REWEIGHTINGS = 3
_WORTH_A_THREAD = 2  # calls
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
    by_blocks: bool  # whether the likelihood takes the form that is tuned for a CPU
    batch: int | None  # the walkers that are taken at a time, if not all

    @property
    def inputs(self) -> dict[str, slice]:
        """Where each of a walker's inputs lies in its column."""
        sizes = dict.fromkeys(ORBITAL, self.slots) | dict.fromkeys(_GAUSSIAN, self.columns - 1)
        sizes |= {variable.name: self.entries if variable.dimension else 1 for variable in self.noise.variables}
        sizes |= dict.fromkeys(self.geometry, 1)
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


def program(layout: Layout, series: Series, sizes: Array, walkers: Array) -> Array:
    """Give each walker's log-likelihood at its draw, the log-density of that draw, and its coefficients.

    `sizes` begins with the fields of `Used`.
    """
    used = Used(*sizes[:-1])
    given, noise = {name: walkers[place] for name, place in layout.inputs.items()}, layout.noise
    mean, scale = given["mean"], given["scale"]
    normal = jnp.where(scale > 0, given["normal"], 0)
    own = {variable.name: given[variable.name] for variable in noise.variables}
    theta = Parameters._make([*map(given.get, ORBITAL), mean, own, {name: given[name] for name in layout.geometry}, {}])

    def solve(guess: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        if layout.by_blocks:
            products, constant = blocks.normal_equations(theta, series, used, noise, layout.dtype)
        else:
            products, constant = normal_equations(theta, series, used.planets, noise, layout.dtype, guess)
        pull = products[:-1, -1] - dot(products[:-1, :-1], mean)
        precision = products[:-1, :-1] * scale * scale[:, None] + jnp.eye(len(scale))[:, :, None]
        return *_gaussian(precision, scale * pull, normal, used.columns), products, constant

    if noise.tails.heavy_tailed:
        start = jnp.full_like(mean, jnp.nan), mean, mean[0]
        mode, deviation, log_root = lax.fori_loop(0, _REWEIGHTINGS, lambda _, x: solve(mean + scale * x[0])[:3], start)
        widen = noise.tails.widening(theta.noise)
        drawn, log_root = mean + scale * (mode + widen * deviation), log_root - (scale > 0).sum(0) * jnp.log(widen)
        log_like = normal_equations(theta, series, used.planets, noise, layout.dtype, drawn)[1]
    else:
        mode, deviation, log_root, products, constant = solve(None)
        drawn = mean + scale * (mode + deviation)
        weights = jnp.concatenate([drawn, -jnp.ones_like(drawn[:1])])
        log_like = constant - dot(dot(products, weights), weights) / 2
    log_draw = log_root - (normal**2 / 2 + logarithm.log(jnp.where(scale > 0, math.sqrt(TURN) * scale, 1))).sum(0)
    return jnp.vstack([log_like, log_draw, drawn])


def _in_batches(layout: Layout, series: Series, sizes: Array, walkers: Array) -> Array:
    """Run `program` on as many batches as the last of `sizes` says."""
    if (size := layout.batch) is None:
        return program(layout, series, sizes, walkers)

    def add(index: Array, found: Array) -> Array:
        batch = lax.dynamic_slice_in_dim(walkers, index * size, size, 1)
        return lax.dynamic_update_slice_in_dim(found, program(layout, series, sizes, batch), index * size, 1)

    return lax.fori_loop(0, sizes[-1], add, jnp.zeros((layout.columns + 1, walkers.shape[1])))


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
    # A GPU would wait for the host at each turn of a loop whose length it does not know.
    count, unroll = (used, None) if runtime.on_cpu() else (len(pull), True)
    matrix, deviation, log_root = lax.fori_loop(0, count, eliminate, start, unroll=unroll)
    return matrix[:, -1], deviation, log_root


def _is_ours(layout: Layout, series: Series, *_: Array) -> bool:
    kinds = [*layout.noise.terms, *(dataset for dataset, _ in series.datasets)]
    return all(type(each).__module__.startswith("jaxrv.") for each in kinds)


_compiled_program = runtime.Compiled(_in_batches, keep=_is_ours)


def _family(noise: Noise, by_blocks: bool) -> Noise:
    """Red and nightly noise are in every recursion, and in every program for a CPU. That saves compilations."""
    if by_blocks or (noise.correlated and not noise.dense):
        return Noise(tuple(sorted({*noise.terms, *_USUAL_NOISES}, key=repr)))
    return noise


class Kernel:
    """The program, bound to a problem's rows. `dtype` is that in which Kepler's equation is solved.

    The `plain` form has no idle room and no loop of unknown length, so JAX can differentiate it.
    """

    def __init__(self, problem: Problem, planets: int, dtype: str = "float64", plain: bool = False) -> None:
        self.problem, self.columns = problem, 2 * planets + len(problem.columns)
        noise, room, on_cpu = (
            problem.noise,
            self.columns + 1 if plain else capacity(self.columns + 1, _ROOM),
            runtime.on_cpu(),
        )
        by_blocks = on_cpu and not (plain or noise.dense or noise.tails.heavy_tailed)
        series = pack(problem, planets, room, broadcast=not by_blocks)
        if series.itinerary is not None and not plain:
            plan, turns = padded_itinerary(series.itinerary)
            series = series._replace(itinerary=plan, turns=turns)
        walkers = DENSE_WALKERS if noise.dense and series.eigen is None else WALKERS
        self.layout = Layout(
            noise=noise if plain else _family(noise, by_blocks),
            slots=planets if on_cpu and not by_blocks else (room - 1) // 2,
            columns=room,
            entries=capacity(max(map(len, problem.noise_entries.values())), 8),
            geometry=tuple(problem.geometry if problem.dynamics or problem.datasets else ()),
            dtype=dtype,
            by_blocks=by_blocks,
            batch=walkers // _BATCHES if on_cpu else None,
        )
        self._series = jax.device_put(series) if len(runtime.devices()) == 1 or plain else series
        self._planets, self._inputs = planets, self.layout.inputs
        self._blank = np.zeros((max(place.stop for place in self._inputs.values()), 1))
        for name in {"period", "red_time"} & self._inputs.keys():
            self._blank[self._inputs[name]] = 1.0
        most = 2 ** int(math.log2(max(_GPU_CELLS / series.columns.size, 2)))
        self._widths = [walkers] * 2 if on_cpu else [min(each, most) for each in GPU_WALKERS]
        self._programs: dict[int, Callable[..., Array]] = {}

    def _sizes(self, walkers: int) -> np.ndarray:
        batches = -(-walkers // (self.layout.batch or 1))
        return np.array([self._planets, self.columns, self.problem.noise.correlated, batches], np.int32)

    def _table(self, given: dict[str, Array], some: slice, width: int) -> Array:
        """Lay out some of the walkers' inputs, with room for so many."""
        table = namespace(given["mean"]).tile(self._blank, width)
        for name, values in given.items():
            rows, count = values[:, some].shape
            start = self._inputs[name].start
            table = replaced(table, np.s_[start : start + rows, :count], values[:, some])
        return table

    def __call__(self, theta: Parameters, mean: Array, scale: Array, normal: Array) -> tuple[Array, Array, Array]:
        """Give what `program` does, for any number of draws on the first axis."""
        given: dict[str, Array] = {**theta.orbits, **theta.noise}
        given |= {name: theta.geometry[name] for name in self.layout.geometry}
        given |= {"mean": mean, "scale": scale, "normal": normal}
        given, count = {name: values.T for name, values in given.items()}, len(mean)
        if namespace(mean) is np:
            found: Array = self._on_host(given, count)
        else:
            found = program(self.layout, self._series, self._sizes(count), self._table(given, slice(None), count))
        return found[0], found[1], found[2 : 2 + self.columns].T

    def _compiled(self, width: int) -> Callable[..., Array]:
        if width not in self._programs:
            table = runtime.shard_walkers(np.tile(self._blank, width), 1)
            self._programs[width] = _compiled_program.for_arguments(self.layout, self._series, self._sizes(0), table)
        return self._programs[width]

    def _on_host(self, given: dict[str, Array], count: int) -> np.ndarray:
        width = self._widths[count > 4 * self._widths[0]]
        compiled, found = self._compiled(width), np.empty((2 + self.columns, count))

        def evaluate(starts: np.ndarray) -> None:
            for start in starts.tolist():
                runtime.stop_if_asked()
                some, size = slice(start, start + width), min(width, count - start)
                table = runtime.shard_walkers(self._table(given, some, width), 1)
                answer = compiled(self.layout, self._series, self._sizes(size), table)
                found[:, some] = np.asarray(answer)[: len(found), :size]

        starts = np.arange(0, count, width)
        if (threads := min(runtime.cores(), len(starts) // _WORTH_A_THREAD)) > 1:
            runtime.side_by_side(evaluate, np.array_split(starts, threads))
        else:
            evaluate(starts)
        return found
