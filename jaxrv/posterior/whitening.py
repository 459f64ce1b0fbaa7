"""Make correlated noise white: in time linear in the rows for a sum of modes, and by a dense factor otherwise.

With a covariance L D L', each function gives L^-1 times the columns, and the diagonal D.
"""

import functools
import operator
from collections.abc import Mapping, Sequence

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
from jaxrv.posterior.series import Series

_LEAP = 32  # rows at a time on a GPU. Every turn of a loop is a launch, but the work for a row grows as this squared.
_FORGOTTEN, _EFOLDINGS = 1e-20, 100.0  # a decay in one step, and in many: subnormal numbers are slow
Pair = tuple[Array, Array]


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


def dot(left: Array, right: Array) -> Array:
    """Sum products over the first axis. Written out, that vectorises over the walkers."""
    return functools.reduce(operator.add, (left[i] * right[i] for i in range(len(left))))


def factors(noise: Noise, own: Own, block: Series, variance: Array) -> list[Array]:
    """Give u, v and the decay for one block, whose own `variance` is (row, walker)."""
    return _factors(noise.modes(own, block.rows), block.rows.time, block.gaps, block.share[:, None] > 0, variance)


def step(memory: Pair, rows: Sequence[Array]) -> tuple[Pair, Pair]:
    """Take one row, by the recursion of Foreman-Mackey et al. (2017, section 5).

    The memory holds the part of the process's covariance that earlier rows explain, and its forecast in each column.
    The arrays are NumPy's or JAX's, and may have draws on a last axis.
    """
    (u, v, decay, variance, values), (explained, forecast) = rows, memory
    carried = u * decay
    shared = v - decay * dot(carried, explained)
    root = (variance + dot(u, shared)) ** 0.5
    gain, white = shared / root, (values - dot(carried, forecast)) / root
    explained = decay * decay[:, None] * explained + gain * gain[:, None]
    return (explained, decay[:, None] * forecast + gain[:, None] * white), (white, root)


def given_the_past(u: Same, v: Array, decay: Array, explained: Array) -> tuple[Same, Same, Same, Same]:
    """For a stretch of rows and one draw, give the lower triangle of the process's covariance given the earlier rows,
    their forecast's map to these rows, these rows' covariance with the next forecast, and the decay."""
    xp = namespace(u)
    lost = xp.cumsum(xp.log(xp.maximum(decay, _FORGOTTEN)), 0)
    carried, whole = u * xp.exp(lost), xp.exp(lost[-1])
    known = carried @ explained
    covariance = xp.einsum("ir,jr,ijr->ij", u, v, xp.exp(xp.clip(lost[:, None] - lost, -_EFOLDINGS, 0)))
    return covariance - known @ carried.T, carried, v * xp.exp(lost[-1] - lost) - known * whole, whole


def _leap(memory: Pair, rows: Sequence[Array]) -> tuple[Pair, Pair]:
    """Take many rows at once, by a dense factor of their covariance given all the earlier ones."""
    (u, v, decay, variance, values), (explained, forecast) = rows, memory
    covariance, carried, left, whole = given_the_past(u, v, decay, explained)
    factor = jnp.linalg.cholesky(covariance + jnp.diag(variance), symmetrize_input=False)
    solved = jax.scipy.linalg.solve_triangular(factor, jnp.hstack([left, values - carried @ forecast]), lower=True)
    gain, white = jnp.split(solved, [len(whole)], 1)
    memory = whole * whole[:, None] * explained + gain.T @ gain, whole[:, None] * forecast + gain.T @ white
    return memory, (white, jnp.diag(factor))


def factors_on_host(modes: list[Mode], clocks: dict[str, np.ndarray], like: np.ndarray) -> list[np.ndarray]:
    gaps = {name: np.diff(clock, prepend=clock[0]) for name, clock in clocks.items()}
    return _factors(modes, clocks["time"], gaps, 1, like)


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
    parts = factors(noise, {name: x[:, None] for name, x in own.items()}, block, variance[:, None])
    rows = [jnp.asarray(each) for each in (*(part[..., 0] for part in parts), variance, columns)]
    rank, advance = rows[0].shape[1], step
    if not runtime.on_cpu() and len(variance) % _LEAP == 0:
        advance, rows = _leap, [each.reshape(-1, _LEAP, *each.shape[1:]) for each in rows]
    memory: Pair = jnp.zeros((rank, rank), variance.dtype), jnp.zeros((rank, columns.shape[1]), variance.dtype)
    white, deviation = lax.scan(advance, memory, rows)[1]
    return (white * deviation[..., None]).reshape(columns.shape), deviation.ravel() ** 2
