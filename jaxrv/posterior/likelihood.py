"""The likelihood of the rows: a plain form for one set of parameters, and its normal equations for many."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv import logarithm
from jaxrv.kinds import Array
from jaxrv.model.parameters import Parameters
from jaxrv.model.terms.noise import Noise
from jaxrv.orbits.conventions import TURN, namespace
from jaxrv.posterior import whitening
from jaxrv.posterior.curves import Curves
from jaxrv.posterior.series import BLOCK, Series

_DENSE_BYTES = 2**29  # of the covariances that a GPU holds at once. Their factors take as much again.
Pair = tuple[Array, Array]


def interleaved(along: Array, across: Array) -> Array:
    """Put each planet's two values side by side, along the first axis."""
    return namespace(along).stack([along, across], 1).reshape(2 * len(along), *along.shape[1:])


def coefficients(theta: Parameters, centre: Array) -> Array:
    """Give what multiplies each column, for parameters with any walkers on the last axis."""
    xp = namespace(theta.k)
    return xp.concatenate(
        [interleaved(theta.k * xp.cos(theta.omega), theta.k * xp.sin(theta.omega)), theta.linear - centre]
    )


def _whitened(theta: Parameters, series: Series, noise: Noise, dtype: DTypeLike | None) -> tuple[Array, Array, Array]:
    """Give one walker's independent combinations of the rows, their variances, and -inf if its planets meet."""
    block, curves = series.block(0), Curves.of(theta, series, dtype)
    orbits = jnp.asarray(block.columns).at[:, : 2 * theta.planets].add(interleaved(*curves.whole()).T)
    columns: Array = orbits.at[:, -1].add(-noise.mean(theta.noise, block.rows))
    variance = block.variance + noise.variance(theta.noise, block.rows)
    if noise.correlated:
        columns, variance = whitening.whiten(noise, theta.noise, block, variance, columns)
    return columns, variance, jnp.asarray(curves.log_allowed)


def log_likelihood(theta: Parameters, series: Series, noise: Noise, centre: np.ndarray) -> Array:
    """For one set of parameters, and a series of one block with no idle columns. It works under vmap and grad."""
    columns, variance, log_allowed = _whitened(theta, series, noise, None)
    residual = columns[:, -1] - columns[:, :-1] @ coefficients(theta, centre)
    return series.share[0] @ noise.tails.log_density(theta.noise, residual, variance) + log_allowed


def normal_equations(
    theta: Parameters, series: Series, planets: Array, noise: Noise, dtype: DTypeLike | None, guess: Array | None = None
) -> Pair:
    """Give the weighted products of the columns, as (column, column, walker), and the Gaussian likelihood's constant.

    Only the first so many `planets` are in use. That and the number of blocks bound loops, so their padding is free.
    Heavy-tailed rows are weighted by their residuals under the coefficients `guess`, or alike where that is NaN.
    The log-likelihood at that guess then takes the constant's place.
    """
    if noise.dense:
        return _dense_equations(theta, series, noise, dtype)
    curves, walkers, (width, size) = Curves.of(theta, series, dtype), theta.period.shape[1], series.columns.shape[1:]
    Carry = tuple[Array, Array, whitening.Memory]

    def add(index: Array, carry: Carry) -> Carry:
        (sums, constant, memory), block = carry, series.block(index)
        given = jnp.broadcast_to(block.columns[..., None], (width, size, walkers))
        table: Array = curves.written(index, planets, given.at[:, -1].add(-noise.mean(theta.noise, block.rows)))
        variance, share = block.variance[:, None] + noise.variance(theta.noise, block.rows), block.share[:, None]
        weight: Array = share / variance
        if noise.correlated:
            memory, table, variance = whitening.recur(noise, theta.noise, block, variance, table, memory)
            weight = share + jnp.zeros_like(variance)
        terms: Array = -logarithm.log(TURN * variance) / 2
        if guess is not None:
            residual = table[:, -1] - (table[:, :-1] * guess).sum(1)
            weight *= jnp.where(jnp.isnan(residual), 1, noise.tails.reweight(theta.noise, residual, variance))
            terms = noise.tails.log_density(theta.noise, residual, variance)
        return (
            _add_products(sums, lax.optimization_barrier(table * weight[:, None] ** 0.5)),
            constant + share * terms,
            memory,
        )

    memory = whitening.blank_memory(noise, theta.noise, series.block(0), size)
    start = jnp.zeros((size, size, walkers)), jnp.zeros((width, walkers)), memory
    sums, constant, _ = lax.fori_loop(0, series.blocks, add, start)
    return sums, constant.sum(0) + curves.log_allowed


def _add_products(total: Array, table: Array) -> Array:
    """Sum over rows, for a table that is (row, column, walker)."""
    if len(table) != BLOCK:
        return total + jnp.einsum("riw,rjw->ijw", table, table)
    # Written out, the sum vectorises over walkers: twice as fast as a reduction or a batched product.
    return sum((row[:, None] * row for row in table), total)


def _dense_equations(theta: Parameters, series: Series, noise: Noise, dtype: DTypeLike | None) -> Pair:
    def equations(one: Parameters) -> Pair:
        columns, variance, log_allowed = _whitened(one, series, noise, dtype)
        return columns.T / variance @ columns, log_allowed - jnp.log(TURN * variance).sum() / 2

    def in_chunks(theta: Parameters, size: int | None = None) -> Pair:
        products, constant = lax.map(equations, theta.map(jnp.transpose), batch_size=size)
        return jnp.moveaxis(products, 0, -1), constant

    if series.eigen is not None:
        return jax.vmap(equations, -1, -1)(theta)
    # One matrix at a time stays in a CPU's cache, and costs two thirds as much.
    chunks = functools.partial(in_chunks, size=max(_DENSE_BYTES // (8 * series.share.size**2), 1))
    return lax.platform_dependent(theta, cpu=in_chunks, default=chunks)
