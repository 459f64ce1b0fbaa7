"""Make correlated noise white: in time linear in the rows for a sum of modes, and by a dense factor otherwise.

With a covariance L D L', each function gives L^-1 times the columns, and the diagonal D.
"""

import functools
import operator
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv import runtime
from jaxrv.kinds import Array, Numbers, Same
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Mode, Noise, Own
from jaxrv.orbits.conventions import TURN, namespace
from jaxrv.orbits.kepler import cosine_and_sine
from jaxrv.posterior.series import BLOCK, Series

_LEAP = 16  # rows at a time on a GPU. Every turn of a loop is a launch, but the work for a row grows as this squared.
_FORGOTTEN, _EFOLDINGS = 1e-20, 100.0  # a decay in one step, and in many: subnormal numbers are slow


class Memory(NamedTuple):
    """What the rows so far tell of the process, in the recursion of Foreman-Mackey et al. (2017), section 5."""

    explained: Array  # (rank, rank, walker)
    forecast: Array  # (rank, column, walker)


def blank_memory(noise: Noise, own: Own, block: Series, columns: int) -> Memory:
    rank = sum(1 if mode.frequency is None else 2 for mode in noise.modes(own, block.rows))
    shapes = (rank, rank), (rank, columns)
    return Memory(*(jnp.zeros((*shape, own["jitter"].shape[1]), block.variance.dtype) for shape in shapes))


def _factors(modes: list[Mode], time: Array, gaps: Mapping[str, Array], present: Numbers, like: Same) -> list[Same]:
    """u, v and the decay since the row before, as (row, rank, walker). Rows i > j have covariance u_i decay v_j."""
    parts, xp = [], namespace(like)
    for mode in modes:
        loading, decay = present * mode.loading, xp.exp(-gaps[mode.clock][:, None] * mode.rate)
        if mode.frequency is None:
            parts.append((loading, loading, decay))
            continue
        waves = _waves(time[:, None] * mode.frequency)
        later = earlier = [loading * wave for wave in waves]
        if mode.slope is not None:  # `Mode.as_later`, in real numbers
            damped, turned = (present * mode.slope * each for each in (mode.rate, TURN * mode.frequency))
            later, earlier = (
                [real * waves[0] - turned * waves[1], real * waves[1] + turned * waves[0]]
                for real in (loading - damped, loading + damped)
            )
        cosine, sine = later
        parts += [(cosine + mode.skew * sine, earlier[0], decay), (sine - mode.skew * cosine, earlier[1], decay)]
    return [xp.stack([xp.broadcast_to(x, np.shape(like)) for x in each], axis=1) for each in zip(*parts, strict=True)]


def _waves(turns: Array) -> tuple[Array, Array]:
    if namespace(turns) is not np:
        return cosine_and_sine(jnp.asarray(turns))
    half = np.tan(TURN / 2 * turns)  # NumPy's tangent is vectorised, and its float64 sine is not
    return (1 - half**2) / (1 + half**2), 2 * half / (1 + half**2)


def _dot(left: Array, right: Array) -> Array:
    """Over the first axis, written out so that it vectorises over walkers."""
    return functools.reduce(operator.add, (left[i] * right[i] for i in range(len(left))))


def _news(explained: Array, u: Array, v: Array, decay: Array) -> Array:
    """Give a row's covariance with the process, given the rows before it."""
    return v - decay * _dot(u * decay, explained)


def _carried(past: Array, decays: Array, gain: Array, row: Array) -> Array:
    """Bring either part of the memory up to a row, and fold that row in."""
    return decays * past + gain[:, None] * row


def _step(last: Memory, row: tuple[Array, ...]) -> tuple[Memory, tuple[Array, Array]]:
    """Give one row's white values, and one over its innovation's standard deviation."""
    u, v, decay, variance, values = row
    news = _news(last.explained, u, v, decay)
    scale = (variance + _dot(u, news)) ** -0.5
    gain, white = news * scale, (values - _dot(u * decay, last.forecast)) * scale
    explained = _carried(last.explained, decay * decay[:, None], gain, gain)
    return Memory(explained, _carried(last.forecast, decay[:, None], gain, white)), (white, scale)


def _steps_in_place(last: Memory, rows: tuple[Array, ...]) -> tuple[Memory, tuple[Array, Array]]:
    """`_step` over a block, half again as fast on a CPU.

    Each result is read back from where it was stored. XLA would otherwise work it out again for each of its uses.
    """
    (u, v, decay, variance, values), put = rows, functools.partial(lax.dynamic_update_index_in_dim, axis=0)

    def explain(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        explained, news, scale = state
        news = put(news, _news(explained, u[row], v[row], decay[row]), row)
        scale = put(scale, lax.rsqrt(variance[row] + _dot(u[row], news[row])), row)
        gain = news[row] * scale[row]
        return _carried(explained, decay[row] * decay[row][:, None], gain, gain), news, scale

    def foresee(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        forecast, white = state
        white = put(white, (values[row] - _dot(u[row] * decay[row], forecast)) * scale[row], row)
        return _carried(forecast, decay[row][:, None], news[row] * scale[row], white[row]), white

    explained, news, scale = lax.fori_loop(0, BLOCK, explain, (last.explained, *map(jnp.zeros_like, (u, variance))))
    forecast, white = lax.fori_loop(0, BLOCK, foresee, (last.forecast, jnp.zeros_like(values)))
    return Memory(explained, forecast), (white, scale)


def given_the_past(u: Same, v: Array, decay: Array, explained: Array) -> tuple[Same, Same, Same, Same]:
    """For a stretch of rows, with walkers on the last axis: the lower triangle of the process's covariance given the
    earlier rows, their forecast's map to these rows, these rows' covariance with the next forecast, and the decay."""
    xp = namespace(u)
    lost = xp.cumsum(xp.log(xp.maximum(decay, _FORGOTTEN)), 0)
    carried, whole = u * xp.exp(lost), xp.exp(lost[-1])
    known = xp.einsum("irw,rsw->isw", carried, explained)
    covariance = xp.einsum("irw,jrw,ijrw->ijw", u, v, xp.exp(xp.clip(lost[:, None] - lost, -_EFOLDINGS, 0)))
    covariance -= xp.einsum("isw,jsw->ijw", known, carried)
    return covariance, carried, v * xp.exp(lost[-1] - lost) - known * whole, whole


def _leap(last: Memory, rows: tuple[Array, ...]) -> tuple[Memory, tuple[Array, Array]]:
    """`_step` over many rows at once, by a dense factor of their covariance given all the earlier ones."""
    u, v, decay, white, values = rows
    covariance, carried, left, whole = given_the_past(u, v, decay, last.explained)
    covariance = covariance.transpose(2, 0, 1) + jax.vmap(jnp.diag)(white.T)
    factor = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    both = left, values - jnp.einsum("irw,rcw->icw", carried, last.forecast)
    solved = jax.scipy.linalg.solve_triangular(factor, jnp.concatenate(both, 1).transpose(2, 0, 1), lower=True)
    (gain, scaled), root = jnp.split(solved, [len(whole)], 2), jnp.diagonal(factor, axis1=1, axis2=2)
    memory = Memory(
        explained=whole * whole[:, None] * last.explained + jnp.einsum("wir,wis->rsw", gain, gain),
        forecast=whole[:, None] * last.forecast + jnp.einsum("wir,wic->rcw", gain, scaled),
    )
    return memory, (scaled.transpose(1, 2, 0), 1 / root.T)


def recur(
    noise: Noise, own: Own, block: Series, variance: Array, columns: Array, memory: Memory
) -> tuple[Memory, Array, Array]:
    """Go on through one block. `variance` is (row, walker), and `columns` (row, column, walker).

    It gives the innovations over their standard deviations, and their variances.
    """
    factors = _factors(noise.modes(own, block.rows), block.rows.time, block.gaps, block.share[:, None] > 0, variance)
    rows = tuple(map(jnp.asarray, (*factors, variance, columns)))
    if len(variance) == BLOCK:
        memory, (white, scale) = _steps_in_place(memory, rows)
    elif runtime.on_cpu() or len(variance) % _LEAP:
        memory, (white, scale) = lax.scan(_step, memory, rows)
    else:
        leaps = jax.tree.map(lambda x: x.reshape(-1, _LEAP, *x.shape[1:]), rows)
        memory, (white, scale) = lax.scan(_leap, memory, leaps)
    return memory, white.reshape(columns.shape), scale.reshape(variance.shape) ** -2


def factors_on_host(modes: list[Mode], clocks: dict[str, np.ndarray], like: np.ndarray) -> list[np.ndarray]:
    gaps = {name: np.diff(clock, prepend=clock[0]) for name, clock in clocks.items()}
    return _factors(modes, clocks["time"], gaps, 1.0, like)


def recur_on_host(
    modes: list[Mode], clocks: dict[str, np.ndarray], variance: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Do the same in NumPy, for any shapes and with no compilation. `columns` is (row, column, draw or 1)."""
    factors = factors_on_host(modes, clocks, variance)
    rank, draws = factors[0].shape[1:]
    innovation, diagonal = np.empty((*columns.shape[:2], draws)), np.empty_like(variance)
    # Here a call costs more than its arithmetic, so `explained` and `forecast` lie side by side, and change in place.
    memory = np.zeros((rank, rank + columns.shape[1], draws))
    scaled, change = np.empty_like(memory[0]), np.empty_like(memory)
    for index, (u, v, decay) in enumerate(zip(*factors, strict=True)):
        memory *= decay[:, None]
        memory[:, :rank] *= decay
        known = np.einsum("iw,ijw->jw", u, memory)
        scaled[:rank], scaled[rank:] = v - known[:rank], columns[index] - known[rank:]
        diagonal[index], innovation[index] = variance[index] + (u * scaled[:rank]).sum(0), scaled[rank:]
        memory += np.multiply((scaled[:rank] / diagonal[index])[:, None], scaled, out=change)
    return innovation, diagonal


def whiten_rows(
    noise: Noise, own: Own, rows: Rows, present: Array, variance: Array, columns: Array
) -> tuple[Array, Array]:
    """Call `whiten` for rows that were not packed into a series. Padding is not `present`, and comes last."""
    gaps: dict[str, Array] = {name: jnp.diff(clock, prepend=clock[:1]) for name, clock in rows.clocks.items()}
    block = Series(rows, gaps, variance, present, columns, np.int32(1))
    return whiten(noise, own, block, variance, columns)


def whiten(noise: Noise, own: Own, block: Series, variance: Array, columns: Array) -> tuple[Array, Array]:
    """For one draw and a block that holds every row, with `columns` as (row, column)."""
    if block.eigen is not None:
        # A fixed covariance and one jitter: a rotation, found once, replaces a factor for each walker. It
        # diagonalises that covariance with the errors in it, less the first row's error.
        values, vectors = block.eigen
        return vectors.T @ columns, values + variance[0]
    if noise.dense:
        covariance = noise.matrix(own, block.rows, block.rows) + jnp.diag(variance)
        factor = jnp.linalg.cholesky(covariance, symmetrize_input=False)  # which would work out each entry twice
        root = jnp.diag(factor)
        return root[:, None] * jax.scipy.linalg.solve_triangular(factor, columns, lower=True), root**2
    own = {name: values[:, None] for name, values in own.items()}
    memory = blank_memory(noise, own, block, columns.shape[1])
    _, white, variance = recur(noise, own, block, variance[:, None], columns[..., None], memory)
    return white[..., 0] * variance**0.5, variance[..., 0]
