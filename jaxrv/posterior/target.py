"""The posterior as a smooth density with no bounds, for other samplers and for models that embed this one.

Each free parameter has a coordinate that reaches its prior's ends only at infinity. An angle that may point anywhere
shares a plane with a size, as sqrt(e) (cos, sin) of omega and sqrt(K) (cos, sin) of the mean longitude, so that a
circular orbit is a point like any other.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from jaxrv.kinds import Array, Numbers
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, wrap
from jaxrv.posterior import astrometry, labels, likelihood
from jaxrv.posterior.constraints import log_factor
from jaxrv.posterior.coordinates import polar
from jaxrv.posterior.parameters import ORBITAL, Parameters, concatenate
from jaxrv.posterior.series import pack
from jaxrv.posterior.space import any_direction
from jaxrv.posterior.variables import other_variables, to_variables

_RING = 0.1  # the width of the ring that an angle moves on when its size is fixed
_EDGE = 1e-9  # how near an end of its range a value may be put


class _Released(NamedTuple):
    """Programs may unpack a target into these three, so it has no further fields."""

    position: np.ndarray
    log_density: Callable[[jax.Array], jax.Array]
    parameters: Callable[[jax.Array], dict[str, jax.Array]]


class Target(_Released):
    """A posterior for `jit`, `vmap` and `grad`. Get one from `jaxrv.target` or `Result.target`.

    - `position`: a flat array at the best fit. Each coordinate is unbounded, and the posterior's width in it is near 1.
    - `log_density(position)`: ln(prior x likelihood x Jacobian). Turn on float64 in JAX to resolve it.
    - `parameters(position)`: "period", "k", "e", "omega" and the rest, as in `Result.posterior`, for one draw.
    - `log_likelihood(position)`, `log_prior(position)`: the two parts that add up to `log_density`, for tempering or
      for another prior. The second holds the Jacobian, so it is the prior's density over the positions.

    Example:

        gradient = jax.grad(target.log_density)(target.position)
    """

    log_likelihood: Callable[[jax.Array], Array]
    log_prior: Callable[[jax.Array], jax.Array]


class Chart(NamedTuple):
    """Coordinates for the parameters that have these keys."""

    keys: tuple[tuple[str, int], ...]
    decode: Callable[
        [jax.Array], tuple[list[Numbers], Numbers]
    ]  # to their values, and their log prior with the Jacobian
    encode: Callable[..., list[np.ndarray]]


def _line(key: tuple[str, int], prior: Settled) -> Chart:
    if not isinstance(prior, Prior):
        return Chart((key,), lambda x: ([prior], 0.0), lambda values: [])
    low, high = prior.low, prior.high
    end, side = (low, 1) if math.isfinite(low) else (high, -1)

    def decode(x: jax.Array) -> tuple[list[Numbers], Numbers]:
        value, log_jacobian = x[0], jnp.zeros(())
        if math.isfinite(high - low):
            value = jnp.clip(low + (high - low) * jax.nn.sigmoid(x[0]), low, high)
            log_jacobian = math.log(high - low) + jax.nn.log_sigmoid(x[0]) + jax.nn.log_sigmoid(-x[0])
        elif math.isfinite(end):
            value, log_jacobian = end + side * jnp.exp(x[0]), x[0]
        return [value], prior.log_density(value) + log_jacobian

    def encode(values: np.ndarray) -> list[np.ndarray]:
        if math.isfinite(high - low):
            return [logit(np.clip((values - low) / (high - low), _EDGE**2, 1 - _EDGE))]
        return [np.log(np.maximum(side * (values - end), _EDGE)) if math.isfinite(end) else values]

    return Chart((key,), decode, encode)


def _plane(keys: tuple[tuple[str, int], ...], size: Settled) -> Chart:
    """For a size, and an angle with a uniform prior."""
    low, span = (size.low, size.high - size.low) if isinstance(size, Prior) else (size, 0.0)

    def decode(x: jax.Array) -> tuple[list[Numbers], Numbers]:
        square, angle = polar(x[0], x[1])
        if not isinstance(size, Prior):
            return [size, angle], jax.scipy.stats.norm.logpdf(square, 1, _RING) - math.log(math.pi)
        value, log_slope = (-span * jnp.expm1(-square / span), -square / span) if span < math.inf else (square, 0.0)
        return [low + value, angle], size.log_density(low + value) + log_slope - math.log(math.pi)

    def encode(values: np.ndarray, angle: np.ndarray) -> list[np.ndarray]:
        square = np.maximum(values - low, 0) if span else 1 + _RING * np.sin(np.arange(len(values)))
        radius = np.sqrt(-span * np.log1p(-np.minimum(square / span, 1 - _EDGE)) if 0 < span < math.inf else square)
        return [radius * np.cos(angle), radius * np.sin(angle)]

    return Chart(keys, decode, encode)


def _orbit_charts(slot: int, orbit: Orbit) -> list[Chart]:
    period, k, e, omega, timing = ((name, slot) for name in ("period", "k", "e", "omega", "timing"))
    shape = (
        [_plane((e, omega), orbit.e)] if any_direction(orbit.omega) else [_line(e, orbit.e), _line(omega, orbit.omega)]
    )
    if orbit.e == 0 and any_direction(orbit.omega):  # a circular orbit has its periastron at conjunction
        shape = [_line(e, 0.0), _line(omega, math.pi / 2)]
    place = [_line(k, orbit.k), _line(timing, orbit.timing)] if orbit.timed else [_plane((k, timing), orbit.k)]
    return [_line(period, orbit.period), *shape, *place]


def make_target(problem: Problem, best: Parameters, near: Parameters) -> Target:
    """About the single draw `best`, and scaled to the draws `near` it."""
    orbits, order = [problem.orbit(slot) for slot in range(best.planets)], np.argsort(best.period)
    charts = [chart for slot, orbit in enumerate(orbits) for chart in _orbit_charts(slot, orbit)]
    charts += [_line(("linear", index), prior) for index, prior in enumerate(problem.linear_priors)]
    charts += [_line((name, 0), each.prior) for name, each in problem.geometry.items()]
    charts += [_line((name, i), e.prior) for name, own in problem.noise_entries.items() for i, e in enumerate(own)]
    draws = concatenate([best.take(np.newaxis), near])
    named = to_variables(problem, draws, draws)
    timing = [named[o.timed][:, s] if o.timed else draws.phase[:, s] + draws.omega[:, s] for s, o in enumerate(orbits)]
    tables = draws.orbits | draws.noise | draws.geometry | {"linear": draws.linear, "timing": np.transpose(timing)}
    parts = [chart.encode(*(tables[name][:, index] for name, index in chart.keys)) for chart in charts]
    points, ends = np.array([each for part in parts for each in part]), np.cumsum([len(part) for part in parts])
    # A best fit on an end of its prior lies at infinity, so it is brought in to where there are draws.
    lowest, low, high, highest = np.quantile(points[:, 1:], [0, 0.16, 0.84, 1], axis=1)
    origin, scale = np.clip(points[:, 0], lowest, highest), np.where(high > low, (high - low) / 2, 1)
    series = pack(problem, broadcast=True, shared=False)
    log_constant = np.log(scale).sum() - (labels.log_share_uncrossed(orbits) if problem.model.no_crossing else 0)

    def decode(position: jax.Array) -> tuple[Parameters, jax.Array]:
        values, log_prior = dict[tuple[str, int], Numbers](), jnp.zeros(())
        for chart, x in zip(charts, jnp.split(origin + scale * jnp.asarray(position), ends[:-1]), strict=True):
            found, log_density = chart.decode(x)
            values, log_prior = values | dict(zip(chart.keys, found, strict=True)), log_prior + log_density
        for slot, orbit in enumerate(orbits):
            period, e, omega, time = (values[name, slot] for name in ("period", "e", "omega", "timing"))
            anomaly = conjunction_anomaly(e, omega) if orbit.timed == "t_conjunction" else 0
            values["phase", slot] = anomaly - TURN * (time - problem.epoch) / period if orbit.timed else time - omega

        def gathered(name: str) -> jax.Array:
            return jnp.array([values[name, index] for index in range(tables[name].shape[1])], float)

        groups = ({name: gathered(name) for name in group} for group in (problem.noise_entries, problem.geometry))
        return Parameters._make([*map(gathered, (*ORBITAL, "linear")), *groups]), log_prior

    def log_prior(position: jax.Array) -> jax.Array:
        theta, total = decode(position)
        for slot, orbit in enumerate(orbits):
            total += jnp.sum(log_factor(orbit.constraints, theta.take(slice(slot, slot + 1)), problem.epoch))
        if problem.model.no_crossing:
            total = jnp.where(
                labels.uncrossed(theta.period[:, None], theta.e[:, None], len(orbits))[0], total, -jnp.inf
            )
        return log_constant + total

    def log_likelihood(position: jax.Array) -> Array:
        with jax.default_matmul_precision("highest"):  # in float32, a GPU would take TF32
            theta, rows = decode(position)[0], jax.tree.map(jnp.asarray, series)
            own = likelihood.log_likelihood(theta, rows, problem.noise) if len(problem.rv) else jnp.zeros(())
            return own + astrometry.log_likelihood(rows.sky, theta.take(np.newaxis))[0] if rows.sky else own

    def log_density(position: jax.Array) -> jax.Array:
        return log_prior(position) + log_likelihood(position)

    def parameters(position: jax.Array) -> dict[str, jax.Array]:
        theta, _ = decode(position)
        found = {"period": theta.period, "k": theta.k, "e": theta.e, "omega": wrap(theta.omega, named["omega"][0])}
        for name, anomaly in (("t_periastron", 0), ("t_conjunction", conjunction_anomaly(theta.e, theta.omega))):
            turns = wrap(anomaly - theta.phase, TURN * (named[name][0] - problem.epoch) / theta.period) / TURN
            found[name] = problem.epoch + theta.period * turns
        found |= other_variables(problem, theta)
        return {
            name: jnp.asarray(x[order] if problem.dimensions.get(name) == "planet" else x) for name, x in found.items()
        }

    target = Target(np.zeros(len(origin)), log_density, parameters)
    target.log_likelihood, target.log_prior = log_likelihood, log_prior
    return target
