"""The likelihood of the rows in its plain form: for one set of parameters, and vmapped to normal equations for many."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv import runtime
from jaxrv.kinds import Array
from jaxrv.model.parameters import Parameters
from jaxrv.model.terms.noise import Noise
from jaxrv.orbits.conventions import namespace
from jaxrv.posterior import whitening
from jaxrv.posterior.curves import Curves
from jaxrv.posterior.series import Series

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


def _whitened(
    theta: Parameters, series: Series, planets: Array | int, noise: Noise, dtype: DTypeLike | None
) -> tuple[Array, Array, Array]:
    """Give one walker's independent combinations of the rows, their variances, and -inf if its planets meet."""
    block, curves = series.block(0), Curves.of(theta, series, dtype)
    orbits, index = interleaved(*curves.whole()).T, np.arange(block.columns.shape[1])
    orbits = jnp.pad(orbits, [(0, 0), (0, len(index) - orbits.shape[1])])
    mean = jnp.asarray(noise.mean(theta.noise, block.rows))[..., None] * (index == index[-1])
    columns: Array = jnp.where(index < 2 * planets, orbits, block.columns - mean)
    variance = block.variance + noise.variance(theta.noise, block.rows)
    if noise.correlated:
        columns, variance = whitening.whiten(noise, theta.noise, block, variance, columns)
    return columns, variance, jnp.asarray(curves.log_allowed)


def log_likelihood(theta: Parameters, series: Series, noise: Noise, centre: np.ndarray) -> Array:
    """For one set of parameters, and a series of one block with no idle columns. It works under vmap and grad."""
    columns, variance, log_allowed = _whitened(theta, series, theta.planets, noise, None)
    residual = columns[:, -1] - columns[:, :-1] @ coefficients(theta, centre)
    return series.share[0] @ noise.tails.log_density(theta.noise, residual, variance) + log_allowed


def normal_equations(
    theta: Parameters, series: Series, planets: Array, noise: Noise, dtype: DTypeLike | None, guess: Array | None = None
) -> Pair:
    """Give the weighted products of the columns, as (column, column, walker), and the Gaussian likelihood's constant.

    Heavy-tailed rows are weighted by their residuals under the coefficients `guess`, or alike where that is NaN.
    The log-likelihood at that guess then takes the constant's place.
    """

    def equations(walker: tuple[Parameters, Array | None]) -> Pair:
        (one, guess), share = walker, series.share[0]
        columns, variance, log_allowed = _whitened(one, series, planets, noise, dtype)
        residual = 0 * variance if guess is None else columns[:, -1] - columns[:, :-1] @ guess
        factor = jnp.where(jnp.isnan(residual), 1, noise.tails.reweight(one.noise, residual, variance))
        constant = share @ noise.tails.log_density(one.noise, residual, variance) + log_allowed
        return columns.T * (share * factor / variance) @ columns, constant

    if not noise.dense or series.eigen is not None:
        return jax.vmap(equations, -1, -1)((theta, guess))
    # One matrix at a time stays in a CPU's cache, and costs two thirds as much.
    size = None if runtime.on_cpu() else max(_DENSE_BYTES // (8 * series.share.size**2), 1)
    products, constant = lax.map(equations, (theta.map(jnp.transpose), None), batch_size=size)
    return jnp.moveaxis(products, 0, -1), constant
