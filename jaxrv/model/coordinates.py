"""From coordinates to parameters, with the exact Jacobians, and back.

A planet's coordinates are its period, a disc for e and an angle, and up to two more:

| | period | disc | then |
|---|---|---|---|
| collapsed | logit of its place in the warp | radius^2 = -log(1 - e), anomaly | log of the scale of K |
| direct | the same | the same radius, omega | sqrt(K) (cos, sin) of the mean longitude; or K and the time |
| the paper's | 2 pi / P | radius^2 = e, omega | as for direct |
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrv.model.parameters import Parameters
from jaxrv.model.space import KNOTS, Space
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, namespace, wrap
from jaxrv.orbits.curve import host_basis

_HIGHEST_E = 1 - 1e-7


def _polar(x: Array, y: Array) -> tuple[Array, Array]:
    """Squared radius and angle, with a finite gradient at the centre. d(r^2) d(angle) = 2 dx dy."""
    square = x * x + y * y
    return square, jnp.arctan2(jnp.where(square > 0, y, 0), jnp.where(square > 0, x, 1))


def _period(space: Space, x: Array) -> tuple[Array, Array]:
    if not space.layout.collapsed:
        frequency = jnp.where(x > 0, x, jnp.nan)
        frequency = jnp.where(space.counted[: len(x), None], frequency, 1)
        return TURN / frequency, jnp.log(TURN / frequency**2)
    place = jax.nn.sigmoid(x)
    knot = jnp.minimum((place * (KNOTS - 1)).astype(jnp.int32), KNOTS - 2)
    left, right = (jnp.take_along_axis(space.warp, index, 1) for index in (knot, knot + 1))
    log_period = left + (right - left) * (place * (KNOTS - 1) - knot)
    return jnp.exp(log_period), log_period + jnp.log((right - left) * (KNOTS - 1) * place * (1 - place))


def decode(space: Space, position: Array) -> tuple[Array, Array]:
    """The raw parameters and their log-Jacobians, as (parameter, walker), from (coordinate, walker).

    Those that are collapsed hold placeholders.
    """
    layout = space.layout
    ends = np.cumsum([layout.width * layout.slots, len(space.noise_knee)])
    orbit, log_noise, own_linear = jnp.split(position, ends)
    orbit = orbit.reshape(layout.width, layout.slots, -1)
    period, period_jacobian = _period(space, orbit[0])
    square, angle = _polar(orbit[1], orbit[2])
    zero = jnp.zeros_like(square)
    e, e_jacobian = (-jnp.expm1(-square), math.log(2) - square) if layout.collapsed else (square, zero + math.log(2))
    # The mean anomaly of an open orbit narrows into a funnel as the period grows. The eccentric anomaly does not.
    bend = space.slow[:, None] * e * jax.lax.rsqrt(square + 1e-30)
    e_jacobian += jnp.log(1 - bend * orbit[1])
    k, k_jacobian, timing = zero, zero, angle - bend * orbit[2]
    if layout.direct_planets:
        timed = space.timed[:, None] > 0
        k, longitude = _polar(orbit[3], orbit[4])
        k, k_jacobian = jnp.where(timed, orbit[3], k), jnp.where(timed, 0, zero + math.log(2))
        timing = jnp.where(
            timed, space.time_origin[:, None] + orbit[4], jnp.where(space.direct[:, None], longitude, timing)
        )
    omega = wrap(angle, space.omega_centre[:, None])
    linear = jnp.broadcast_to(space.linear_mean[:, None], (len(space.linear_mean), position.shape[1]))
    if layout.direct_linear:
        index = np.array(layout.direct_linear)
        linear = linear.at[index].set(space.series.centre[index, None] + own_linear)
    raw = [period, k, e, omega, timing, linear, jnp.exp(log_noise) - space.noise_knee[:, None]]
    jacobians = [period_jacobian, k_jacobian, e_jacobian, zero, zero, jnp.zeros_like(linear), log_noise]
    return jnp.concatenate(raw), jnp.concatenate(jacobians)


def split_raw(space: Space, raw: Any) -> list[Any]:
    """[period, k, e, omega, timing, linear, noise]."""
    ends = np.cumsum([space.layout.slots] * 5 + [len(space.linear_mean)])
    return namespace(raw).split(raw, ends)


def to_parameters(space: Space, raw: Array) -> Parameters:
    """With the fixed values put in. Outside the prior, e is held where Kepler's equation still has a root."""
    fixed = space.fixed[:, None]
    period, k, e, omega, timing, linear, noise = split_raw(space, jnp.where(jnp.isnan(fixed), raw, fixed))
    e, phase = jnp.minimum(e, _HIGHEST_E), timing
    if space.layout.direct_planets:
        timed = space.timed[:, None]
        at_time = jnp.where(timed == 1, conjunction_anomaly(e, omega), 0) - TURN * (timing - space.epoch) / period
        phase = wrap(jnp.where(timed > 0, at_time, jnp.where(space.direct[:, None], timing - omega, timing)))
    return Parameters(period, k, e, omega, phase, linear, noise)


def time_of_phase(draws: Parameters, conjunction: Any, near: Any) -> np.ndarray:
    """The conjunction, or else the periastron, that is nearest to `near`. Times count from the epoch."""
    anomaly = np.where(conjunction, conjunction_anomaly(draws.e, draws.omega), 0) if np.any(conjunction) else 0
    return draws.period * wrap(anomaly - draws.phase, TURN * near / draws.period) / TURN


def _eccentric_anomaly(mean: np.ndarray, e: np.ndarray) -> np.ndarray:
    along, across = host_basis(mean / TURN, e)
    return np.arctan2(-across * np.sqrt(1 - e * e), along)


def encode(space: Space, draws: Parameters, random: np.random.Generator) -> np.ndarray:
    """Positions, as (draw, coordinate), for physical draws. Dummies and scales of K are drawn afresh."""
    layout, count, size = space.layout, draws.planets, len(draws.period)
    is_fixed = [~np.isnan(values[:count]) for values in split_raw(space, space.fixed)]
    timed, direct, loose = space.timed[:count], space.direct[:count], space.loose[:count]

    def or_dummy(field: int, values: np.ndarray, width: float = 1.0) -> np.ndarray:
        return np.where(is_fixed[field], width * random.random(values.shape), values)

    orbit = np.zeros((size, 5, layout.slots))
    used = orbit[:, :, :count]
    e = or_dummy(2, draws.e)
    if layout.collapsed:
        for slot in range(count):
            place = np.interp(np.log(draws.period[:, slot]), space.warp[slot], np.linspace(0, 1, KNOTS))
            place = np.clip(place, 1e-12, 1 - 1e-12)
            used[:, 0, slot] = np.log(place / (1 - place))
        radius = np.sqrt(-np.log1p(-e))
    else:
        used[:, 0], radius = TURN / draws.period, np.sqrt(e)
    anomaly = _eccentric_anomaly(draws.phase, e * space.slow[:count])
    angle = np.where(direct, or_dummy(3, draws.omega, TURN), anomaly)
    used[:, 1], used[:, 2] = radius * np.cos(angle), radius * np.sin(angle)
    root_k, longitude = np.sqrt(or_dummy(1, draws.k)), draws.phase + draws.omega
    origin = space.time_origin[:count] - space.epoch
    log_scale = np.log((draws.k + 1e-300) / np.sqrt(2 * random.exponential(size=draws.k.shape)))
    used[:, 3] = np.where(loose, log_scale, np.where(timed > 0, draws.k, root_k * np.cos(longitude)))
    used[:, 4] = np.where(timed > 0, time_of_phase(draws, timed == 1, origin) - origin, root_k * np.sin(longitude))

    def padded(values: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, 0), (0, len(like) - values.shape[1])))

    log_noise = np.log(padded(draws.noise, space.noise_knee) + space.noise_knee)
    linear = (padded(draws.linear, space.linear_mean) - space.series.centre)[:, list(layout.direct_linear)]
    return np.where(space.active, np.hstack([orbit[:, : layout.width].reshape(size, -1), log_noise, linear]), 0)
