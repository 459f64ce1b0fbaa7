"""The posterior density over a space's coordinates, for a whole ensemble at once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.kinds import Array
from jaxrv.orbits.conventions import TURN, wrap
from jaxrv.posterior import astrometry, labels
from jaxrv.posterior.constraints import log_factor
from jaxrv.posterior.coordinates import decode, split, to_parameters
from jaxrv.posterior.likelihood import coefficients, ensemble_log_likelihood, normal_equations
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import Space
from jaxrv.sampling.ensemble import Ensemble

_REWEIGHTINGS = 3


class Draw(NamedTuple):
    """What each walker carries beside its position."""

    parameters: Parameters
    log_likelihood: np.ndarray
    log_prior: np.ndarray  # over the physical parameters


def _log_priors(space: Space, raw: Array) -> Array:
    values = space.prior.log_density(jnp.asarray(raw))
    for row, function in space.layout.customs:
        values = values.at[row].add(jax.vmap(function)(raw[row]))
    return jnp.where(space.counted[:, None], values, 0)


def _log_rules(space: Space, theta: Parameters) -> Array:
    allowed = labels.well_labelled(space.anchors, theta.period, theta.k)
    if space.layout.no_crossing:
        allowed &= labels.uncrossed(theta.period, theta.e, space.planets)
    # The slot comes first in these arrays.
    factors = (
        log_factor(own, theta.take(slice(slot, slot + 1)), space.epoch)[0] for slot, own in space.layout.constraints
    )
    return jnp.where(allowed, space.log_constant + sum(factors), -jnp.inf)


def evaluate(space: Space, key: Array, position: Array) -> Ensemble:
    """The sampler's density, for positions as (walker, coordinate)."""
    layout = space.layout
    raw, log_jacobian = decode(space, position.T)
    theta = to_parameters(space, raw)
    log_volume = jnp.where(space.counted[:, None], log_jacobian, 0).sum(0)
    if layout.collapsed:
        theta, log_like, log_correction = _collapse(space, key, theta, split(space, position.T).size)
        proposed, direct = layout.unpack(raw), space.direct[:, None]
        k, omega = jnp.where(direct, proposed.k, theta.k), jnp.where(direct, proposed.omega, theta.omega)
        raw = layout.pack(proposed.updated(k=k, omega=omega, linear=theta.linear))
    else:
        log_like = ensemble_log_likelihood(theta, space.series, space.planets, layout.noise, layout.dtype)
        log_correction = jnp.zeros_like(log_like)
    if space.series.sky:  # where K and omega were drawn given the velocities alone, this reweights them exactly
        log_like += astrometry.log_likelihood(space.series.sky, theta.map(jnp.transpose))
    log_prior = _log_priors(space, raw).sum(0) + _log_rules(space, theta)
    draw = Draw._make([theta.map(jnp.transpose), log_like, log_prior])
    return Ensemble._make([position, log_prior + log_volume, log_like + log_correction, draw])


def _collapse(space: Space, key: Array, theta: Parameters, log_scale: Array) -> tuple[Parameters, Array, Array]:
    """Draw the linear parameters from their conditional Gaussian under a stand-in prior.

    Returns them in `theta`, the likelihood there, and the term that turns prior times likelihood into an
    unbiased estimate of their integral over the linear parameters. So the true prior holds exactly.
    """
    layout, series = space.layout, space.series
    slots, walkers = theta.period.shape
    k_scale = jnp.where(space.loose[:, None], jnp.exp(log_scale), space.k_scale[:, None])
    scale = jnp.concatenate([k_scale, k_scale, jnp.broadcast_to(space.linear_scale[:, None], theta.linear.shape)])
    if layout.direct_planets:
        mean = coefficients(theta.updated(k=jnp.where(space.direct[:, None], theta.k, 0)), series)
    else:
        mean = jnp.concatenate([jnp.zeros((2 * slots, walkers)), theta.linear - series.centre[:, None]])
    normal = jnp.where(scale > 0, jax.random.normal(key, scale.shape), 0)

    def solve(guess: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        products, constant = normal_equations(theta, series, space.planets, layout.noise, layout.dtype, guess)
        pull = products[:-1, -1] - contract(products[:-1, :-1], mean)
        precision = products[:-1, :-1] * scale * scale[:, None] + jnp.eye(len(scale))[:, :, None]
        return *gaussian(precision, scale * pull, normal), products, constant

    if layout.noise.tails.heavy_tailed:
        # A first guess of NaN asks for equal weights. The loop compiles the equations once.
        def reweight(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return solve(mean + scale * state[0])[:3]

        start = jnp.full_like(mean, jnp.nan), mean, mean[0]
        mode, deviation, log_root = lax.fori_loop(0, _REWEIGHTINGS, reweight, start)
        widen = layout.noise.tails.widening(theta.noise)
        deviation, log_root = widen * deviation, log_root - (scale > 0).sum(0) * jnp.log(widen)
    else:
        mode, deviation, log_root, products, constant = solve(None)
    drawn = mean + scale * (mode + deviation)
    along, across = drawn[:slots], drawn[slots : 2 * slots]
    k, is_drawn = jnp.sqrt(along**2 + across**2), k_scale > 0
    theta = theta.updated(
        k=jnp.where(is_drawn, k, theta.k),
        omega=jnp.where(is_drawn, wrap(jnp.arctan2(across, along), space.omega_centre[:, None]), theta.omega),
        linear=drawn[2 * slots :] + series.centre[:, None],
    )
    if layout.noise.tails.heavy_tailed:
        log_like = ensemble_log_likelihood(theta, series, space.planets, layout.noise, layout.dtype)
    else:
        weights = jnp.concatenate([drawn, -jnp.ones((1, walkers))])
        log_like = constant - (weights * contract(products, weights)).sum(0) / 2
    log_proposal = log_root - jnp.where(scale > 0, normal**2 / 2 + jnp.log(math.sqrt(TURN) * scale), 0).sum(0)
    # The scale is an auxiliary variable, with K^2 / (2 scale^2) exponential. That cancels the 1 / K of polar
    # coordinates and keeps the estimate bounded for a signal that may be absent.
    ratio = k**2 / (2 * k_scale**2)
    log_polar = jnp.where(space.loose[:, None], jnp.log(2 * ratio / k) - ratio, -jnp.log(k))
    return theta, log_like, jnp.where(is_drawn, log_polar, 0).sum(0) - log_proposal


def contract(matrix: Array, vector: Array) -> Array:
    """matrix @ vector for each walker on the last axis, written out so that it vectorises."""
    return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])


def gaussian(precision: Array, pull: Array, normal: Array) -> tuple[Array, Array, Array]:
    """The mode of exp(pull x - x precision x / 2), a draw about it, and the log of the root determinant.

    Gauss-Jordan elimination with walkers on the last axis; LAPACK takes such small matrices one at a time.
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
    matrix, deviation, log_root = lax.fori_loop(0, len(pull), eliminate, start)
    return matrix[:, -1], deviation, log_root
