"""The likelihood: a plain form for one set of parameters, and the tuned forms for an ensemble."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv import logarithm
from jaxrv.kinds import Array
from jaxrv.model.terms.noise import Noise
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior import whitening
from jaxrv.posterior.curves import Curves
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.series import BLOCK, Series

_DENSE_BYTES = 2**29  # of the covariances that a GPU holds at once. Their factors take as much again.
Pair = tuple[Array, Array]


def coefficients(theta: Parameters, series: Series) -> Array:
    """What multiplies the basis curves and the design's columns."""
    centre = series.centre.reshape(-1, *(1,) * (theta.linear.ndim - 1))
    return jnp.concatenate([theta.k * jnp.cos(theta.omega), theta.k * jnp.sin(theta.omega), theta.linear - centre])


def log_likelihood(theta: Parameters, series: Series, noise: Noise, dtype: DTypeLike | None = None) -> Array:
    """For one set of parameters, and a series of one block. It works under vmap and grad."""
    block, curves = series.block(0), Curves.of(theta, series, dtype)
    columns = jnp.concatenate([curves.whole(), block.design])
    residual = block.rv - noise.mean(theta.noise, block.rows) - coefficients(theta, series) @ columns
    variance = block.variance + noise.variance(theta.noise, block.rows)
    if noise.correlated:
        white, variance = whitening.whiten(noise, theta.noise, block, variance, residual[:, None])
        residual = white[:, 0]
    return block.share @ noise.tails.log_density(theta.noise, residual, variance) + curves.log_allowed


def _store(curves: Pair, slot: Array, along: Array, across: Array) -> Pair:
    # Apart: stacked, they cost half as much again.
    put = lax.dynamic_update_index_in_dim
    return put(curves[0], along, slot, 0), put(curves[1], across, slot, 0)


def ensemble_log_likelihood(
    theta: Parameters, series: Series, planets: np.int32, noise: Noise, dtype: DTypeLike | None = None
) -> Array:
    """`log_likelihood` vmapped over walkers on the last axis, of which the first `planets` slots are in use.

    For a CPU the map is written out as loops over blocks of rows. Their bounds are traced, so padding is free.
    """
    if len(series.rv) == 1:
        return jax.vmap(lambda one: log_likelihood(one, series, noise, dtype), in_axes=-1)(theta)
    slots, weights, curves = len(theta.period), coefficients(theta, series), Curves.of(theta, series, dtype)

    def subtract(residual: Array, slot: Array, along: Array, across: Array) -> Array:
        return residual - weights[slot] * along - weights[slots + slot] * across

    def add(index: Array, carry: tuple[Array, whitening.Memory]) -> tuple[Array, whitening.Memory]:
        (total, memory), block = carry, series.block(index)
        trend = sum(column[:, None] * w for column, w in zip(block.design, weights[2 * slots :], strict=True))
        residual = curves.fold(
            index, planets, subtract, block.rv[:, None] - trend - noise.mean(theta.noise, block.rows)
        )
        variance = block.variance[:, None] + noise.variance(theta.noise, block.rows)
        if noise.correlated:
            memory, white, variance = whitening.recur(noise, theta.noise, block, variance, residual[:, None], memory)
            residual = white[:, 0] * variance**0.5
        return total + block.share[:, None] * noise.tails.log_density(theta.noise, residual, variance), memory

    start = jnp.zeros((BLOCK, theta.period.shape[-1])), whitening.blank_memory(noise, theta.noise, series.block(0), 1)
    return lax.fori_loop(0, series.blocks, add, start)[0].sum(0) + curves.log_allowed


def normal_equations(
    theta: Parameters,
    series: Series,
    planets: np.int32,
    noise: Noise,
    dtype: DTypeLike | None,
    guess: Array | None = None,
) -> Pair:
    """The weighted products of [basis curves, design, velocities], as (column, column, walker), and the
    Gaussian likelihood's constant. Heavy-tailed rows are weighted by their residuals under `guess`."""
    if noise.dense:
        return _dense_equations(theta, series, noise, dtype)
    curves = Curves.of(theta, series, dtype)
    if noise.correlated:
        products, constant = _recursive_equations(curves, planets, noise)
    else:
        products, constant = _independent_equations(curves, planets, noise, guess)
    return products, constant + curves.log_allowed


def _independent_equations(curves: Curves, planets: np.int32, noise: Noise, guess: Array | None) -> Pair:
    """The design is the same for all walkers, so its products are formed once."""
    theta, series = curves.theta, curves.series
    slots, walkers = theta.period.shape
    width, size = series.rv.shape[1], len(series.centre) + 1
    upper = np.triu_indices(size)

    def add(index: Array, carry: tuple[list[Array], Array, Pair]) -> tuple[list[Array], Array, Pair]:
        (sums, log_variance, pair), block = carry, series.block(index)
        along, across = curves.fold(index, planets, _store, pair)
        shared, share = jnp.concatenate([block.design, block.rv[None]])[:, :, None], block.share[:, None]
        variance = block.variance[:, None] + noise.variance(theta.noise, block.rows)
        weight = share / variance
        if guess is not None:
            residual = shared[-1] - sum(c * g for c, g in zip([*along, *across, *shared[:-1]], guess, strict=True))
            weight *= jnp.where(jnp.isnan(residual), 1, noise.tails.reweight(theta.noise, residual, variance))
        weight, among_shared = lax.optimization_barrier((weight, shared[upper[0]] * shared[upper[1]]))
        first, second = lax.optimization_barrier((along * weight, across * weight))
        pairs = [
            (first, along),
            (first, across),
            (second, across),
            (first, shared),
            (second, shared),
            (weight[None], among_shared),
        ]
        sums = [_add_products(total, *pair) for total, pair in zip(sums, pairs, strict=True)]
        return sums, log_variance + share * logarithm.log(TURN * variance), (along, across)

    shapes = [(slots, slots)] * 3 + [(slots, size)] * 2 + [(1, len(upper[0]))]
    blank = jnp.zeros((slots, width, walkers))
    start = [jnp.zeros((*shape, walkers)) for shape in shapes], jnp.zeros((width, walkers)), (blank, blank)
    (aa, ab, bb, a_shared, b_shared, triangle), log_variance, _ = lax.fori_loop(0, series.blocks, add, start)
    place = np.zeros((size, size), int)
    place[upper] = place[upper[::-1]] = np.arange(len(upper[0]))
    blocks = [
        [aa, ab, a_shared],
        [ab.swapaxes(0, 1), bb, b_shared],
        [a_shared.swapaxes(0, 1), b_shared.swapaxes(0, 1), triangle[0, place]],
    ]
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in blocks]), -log_variance.sum(0) / 2


def _recursive_equations(curves: Curves, planets: np.int32, noise: Noise) -> Pair:
    theta, series = curves.theta, curves.series
    slots, walkers = theta.period.shape
    width, size = series.rv.shape[1], 2 * slots + len(series.centre) + 1
    Carry = tuple[Array, Array, Array, whitening.Memory]

    def store(table: Array, slot: Array, along: Array, across: Array) -> Array:
        put = lax.dynamic_update_index_in_dim
        return put(put(table, along, slot, 1), across, slots + slot, 1)

    def add(index: Array, carry: Carry) -> Carry:
        (sums, log_variance, table, memory), block = carry, series.block(index)
        table = (
            jnp.asarray(curves.fold(index, planets, store, table)).at[:, 2 * slots : -1].set(block.design.T[..., None])
        )
        table = table.at[:, -1].set(block.rv[:, None] - noise.mean(theta.noise, block.rows))
        variance, share = block.variance[:, None] + noise.variance(theta.noise, block.rows), block.share[:, None]
        memory, white, variance = whitening.recur(noise, theta.noise, block, variance, table, memory)
        white = lax.optimization_barrier(white * share[..., None] ** 0.5).swapaxes(0, 1)
        return _add_products(sums, white, white), log_variance + share * logarithm.log(TURN * variance), table, memory

    memory = whitening.blank_memory(noise, theta.noise, series.block(0), size)
    start = *(jnp.zeros((*shape, walkers)) for shape in ((size, size), (width,), (width, size))), memory
    sums, log_variance, *_ = lax.fori_loop(0, series.blocks, add, start)
    return sums, -log_variance.sum(0) / 2


def _add_products(total: Array, left: Array, right: Array) -> Array:
    """Sum over rows, for (column, row, walker) arrays."""
    if left.shape[1] != BLOCK:
        return total + jnp.einsum("irw,jrw->ijw", left, right)
    # Written out, the sum vectorises over walkers: twice as fast as a reduction or a batched product.
    return sum((left[:, None, row] * right[None, :, row] for row in range(BLOCK)), total)


def _dense_equations(theta: Parameters, series: Series, noise: Noise, dtype: DTypeLike | None) -> Pair:
    block = series.block(0)

    def equations(one: Parameters) -> Pair:
        curves = Curves.of(one, series, dtype)
        columns = jnp.concatenate([curves.whole(), block.design, (block.rv - noise.mean(one.noise, block.rows))[None]])
        variance = block.variance + noise.variance(one.noise, block.rows)
        white, variance = whitening.whiten(noise, one.noise, block, variance, columns.T)
        return white.T / variance @ white, curves.log_allowed - jnp.log(TURN * variance).sum() / 2

    def in_chunks(theta: Parameters, size: int | None = None) -> Pair:
        products, constant = lax.map(equations, theta.map(jnp.transpose), batch_size=size)
        return jnp.moveaxis(products, 0, -1), constant

    if series.eigen is not None:
        return jax.vmap(equations, -1, -1)(theta)
    # One matrix at a time stays in a CPU's cache, and costs two thirds as much.
    chunks = functools.partial(in_chunks, size=max(_DENSE_BYTES // (8 * len(block.rv) ** 2), 1))
    return lax.platform_dependent(theta, cpu=in_chunks, default=chunks)
