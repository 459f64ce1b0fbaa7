"""The likelihood: a plain form for one set of parameters, and the tuned forms for an ensemble."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrv import logarithm
from jaxrv.model.noise import Correlated, Gaussian, StudentT
from jaxrv.model.parameters import Parameters
from jaxrv.model.series import BLOCK, Series
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import basis

Pair = tuple[Array, Array]


def _curves(theta: Parameters, time: Array, dtype: DTypeLike | None) -> Array:
    """(2 planets, row): every planet's first basis curve, then every planet's second."""
    cycles = time / theta.period[:, None] + theta.phase[:, None] / TURN
    return jnp.concatenate(basis(cycles, theta.e[:, None], dtype)).astype(time.dtype)


def coefficients(theta: Parameters, series: Series) -> Array:
    """What multiplies the basis curves and the design's columns."""
    centre = series.centre.reshape(-1, *(1,) * (theta.linear.ndim - 1))
    return jnp.concatenate([theta.k * jnp.cos(theta.omega), theta.k * jnp.sin(theta.omega), theta.linear - centre])


def log_likelihood(theta: Parameters, series: Series, noise: Gaussian, dtype: DTypeLike | None = None) -> Array:
    """For one set of parameters, broadcast over all rows. It works under vmap and grad."""
    time, own = series.time.ravel(), theta.noise[: len(noise.names)]
    columns = jnp.concatenate([_curves(theta, time, dtype), series.design.swapaxes(0, 1).reshape(-1, len(time))])
    residual = series.rv.ravel() - coefficients(theta, series) @ columns
    variance = (series.variance + theta.noise[series.jitter_index] ** 2).ravel()
    if isinstance(noise, Correlated):
        white, log_determinant = noise.whiten(own, time, series.given, variance, residual[:, None])
        return -(jnp.sum(white**2) + log_determinant + len(time) * math.log(TURN)) / 2
    return series.share.ravel() @ noise.log_density(own, residual, variance)


def _each_planet(
    theta: Parameters, time: Array, planets: Array, dtype: DTypeLike | None, use: Callable[..., Any], start: Any
) -> Any:
    """Fold `use` over the planets in use, giving it each one's basis curves as (row, walker)."""
    frequency, turns = 1 / theta.period, theta.phase / TURN

    def add(slot: Array, total: Any) -> Any:
        curves = basis(time[:, None] * frequency[slot] + turns[slot], theta.e[slot], dtype)
        return use(total, slot, *(curve.astype(time.dtype) for curve in curves))

    return lax.fori_loop(0, planets, add, start)


def ensemble_log_likelihood(
    theta: Parameters, series: Series, planets: Array, noise: Gaussian, dtype: DTypeLike | None = None
) -> Array:
    """`log_likelihood` vmapped over walkers on the last axis, of which the first `planets` slots are in use.

    For a CPU the map is written out as loops over blocks of rows. Their bounds are traced, so padding is free.
    """
    if isinstance(noise, Correlated) or len(series.time) == 1:
        return jax.vmap(lambda one: log_likelihood(one, series, noise, dtype), in_axes=-1)(theta)
    slots, weights = len(theta.period), coefficients(theta, series)

    def subtract(residual: Array, slot: Array, along: Array, across: Array) -> Array:
        return residual - weights[slot] * along - weights[slots + slot] * across

    def add(block: Array, total: Array) -> Array:
        trend = sum(column[:, None] * w for column, w in zip(series.design[block], weights[2 * slots :], strict=True))
        residual = _each_planet(theta, series.time[block], planets, dtype, subtract, series.rv[block][:, None] - trend)
        variance = series.variance[block][:, None] + theta.noise[series.jitter_index[block]] ** 2
        return total + series.share[block][:, None] * noise.log_density(theta.noise, residual, variance)

    return lax.fori_loop(0, series.blocks, add, jnp.zeros((BLOCK, theta.period.shape[-1]))).sum(0)


def normal_equations(
    theta: Parameters, series: Series, planets: Array, noise: Gaussian, dtype: DTypeLike | None, guess: Any = None
) -> tuple[Array, Array]:
    """The weighted products of [basis curves, design, velocities], as (column, column, walker), and the
    Gaussian likelihood's constant. Student-t rows are weighted by their residuals under `guess`."""
    if isinstance(noise, Correlated):
        return _over_walkers(lambda one: _correlated_equations(one, series, noise, dtype), theta, noise)
    slots, walkers = theta.period.shape
    width, size = series.time.shape[1], len(series.centre) + 1
    upper = np.triu_indices(size)

    def store(curves: Pair, slot: Array, along: Array, across: Array) -> Pair:
        # Apart: stacked, they cost half as much again.
        put = lax.dynamic_update_index_in_dim
        return put(curves[0], along, slot, 0), put(curves[1], across, slot, 0)

    def add(block: Array, carry: tuple[list[Array], Array, Pair]) -> tuple[list[Array], Array, Pair]:
        sums, log_variance, curves = carry
        along, across = _each_planet(theta, series.time[block], planets, dtype, store, curves)
        shared = jnp.concatenate([series.design[block], series.rv[block][None]])[:, :, None]
        share = series.share[block][:, None]
        variance = series.variance[block][:, None] + theta.noise[series.jitter_index[block]] ** 2
        weight = share / variance
        if isinstance(noise, StudentT):
            residual = shared[-1] - sum(c * g for c, g in zip([*along, *across, *shared[:-1]], guess, strict=True))
            weight *= jnp.where(jnp.isnan(residual), 1, noise.reweight(theta.noise, residual, variance))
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
    start = [jnp.zeros((*shape, walkers)) for shape in shapes], blank[0], (blank, blank)
    (aa, ab, bb, a_shared, b_shared, triangle), log_variance, _ = lax.fori_loop(0, series.blocks, add, start)
    place = np.zeros((size, size), int)
    place[upper] = place[upper[::-1]] = np.arange(len(upper[0]))
    blocks = [
        [aa, ab, a_shared],
        [ab.swapaxes(0, 1), bb, b_shared],
        [a_shared.swapaxes(0, 1), b_shared.swapaxes(0, 1), triangle[0, place]],
    ]
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in blocks]), -log_variance.sum(0) / 2


def _add_products(total: Array, left: Array, right: Array) -> Array:
    """Sum over rows, for (column, row, walker) arrays."""
    if left.shape[1] != BLOCK:
        return total + jnp.einsum("irw,jrw->ijw", left, right)
    # Written out, the sum vectorises over walkers: twice as fast as a reduction or a batched product.
    return sum((left[:, None, row] * right[None, :, row] for row in range(BLOCK)), total)


def _over_walkers(function: Callable[[Parameters], Pair], theta: Parameters, noise: Correlated) -> Pair:
    together = jax.vmap(function, -1, -1)
    if not noise.dense:
        return together(theta)

    def in_turn(theta: Parameters) -> Pair:
        products, constant = lax.map(function, jax.tree.map(jnp.transpose, theta))
        return jnp.moveaxis(products, 0, -1), constant

    # One matrix at a time stays in a CPU's cache, and costs two thirds as much.
    return lax.platform_dependent(theta, cpu=in_turn, default=together)


def _correlated_equations(
    theta: Parameters, series: Series, noise: Correlated, dtype: DTypeLike | None
) -> tuple[Array, Array]:
    time = series.time[0]
    columns = jnp.concatenate([_curves(theta, time, dtype), series.design[0], series.rv])
    variance = series.variance[0] + theta.noise[series.jitter_index[0]] ** 2
    white, log_determinant = noise.whiten(theta.noise[: len(noise.names)], time, series.given, variance, columns.T)
    return white.T @ white, -(log_determinant + len(time) * math.log(TURN)) / 2
