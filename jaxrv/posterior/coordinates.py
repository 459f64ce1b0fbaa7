"""From coordinates to parameters, with the exact Jacobians, and back.

A planet's coordinates are its period, a disc for e and an angle, and up to two more:

| | period | disc | then |
|---|---|---|---|
| collapsed | its place in the warp, unbounded | radius^2 = -log(1 - e), anomaly | log of the scale of K |
| direct | the same | the same radius, omega | sqrt(K) (cos, sin) of the mean longitude; or K and the time |
| the paper's | 2 pi / P | radius^2 = e, omega | as for direct |

An imaged companion's five, with those of its inclination and node, hold its place, its velocity and its mass instead.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.kinds import Array
from jaxrv.model.terms.base import of_slot
from jaxrv.orbits import sky
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, wrap
from jaxrv.orbits.curve import host_basis
from jaxrv.posterior.bounds import from_range, to_range
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.sky_coordinates import ANGLES, state_of, wrap_degrees
from jaxrv.posterior.space import KNOTS, Layout, Space

_HIGHEST_E = 1 - 1e-7


class Coordinates(NamedTuple):
    """A position's parts. The first five are (slot, walker): the table above says what each one is."""

    period: Array
    x: Array
    y: Array
    size: Array
    turn: Array | None
    noise: Array
    linear: Array
    geometry: Array


def split(space: Space, position: Array) -> Coordinates:
    layout = space.layout
    sizes = layout.width * layout.slots, len(space.noise_knee), len(layout.direct_linear)
    orbit, noise, linear, geometry = jnp.split(position, np.cumsum(sizes))
    period, x, y, size, *turn = orbit.reshape(layout.width, layout.slots, -1)
    return Coordinates(period, x, y, size, turn[0] if turn else None, noise, linear, geometry)


def _noise(space: Space, x: Array) -> tuple[Array, Array]:
    log_value, log_jacobian = to_range(x, *space.noise_range[:, :, None])
    return jnp.exp(log_value) - space.noise_knee[:, None], log_value + log_jacobian


def polar(x: Array, y: Array) -> tuple[Array, Array]:
    """Squared radius and angle, with a finite gradient at the centre. d(r^2) d(angle) = 2 dx dy."""
    square = x * x + y * y
    off_centre = square > 1e-20  # nearer, the angle's gradient would only magnify rounding
    return square, jnp.arctan2(jnp.where(off_centre, y, 0), jnp.where(off_centre, x, 1))


def _period(space: Space, x: Array) -> tuple[Array, Array]:
    if not space.layout.collapsed:
        frequency = jnp.where(x > 0, x, jnp.nan)
        frequency = jnp.where(space.counted[: len(x), None], frequency, 1)
        return TURN / frequency, jnp.log(TURN / frequency**2)
    place, log_slope = to_range(x, 0.0, 1.0)
    knot = jnp.minimum((place * (KNOTS - 1)).astype(jnp.int32), KNOTS - 2)
    left, right = (jnp.take_along_axis(space.warp, index, 1) for index in (knot, knot + 1))
    log_period = left + (right - left) * (place * (KNOTS - 1) - knot)
    return jnp.exp(log_period), log_period + jnp.log((right - left) * (KNOTS - 1)) + log_slope


def decode(space: Space, position: Array) -> tuple[Array, Array]:
    """The raw parameters and their log-Jacobians, as (parameter, walker), from (coordinate, walker).

    Those that are collapsed hold placeholders.
    """
    layout, at = space.layout, split(space, position)
    period, period_jacobian = _period(space, at.period)
    square, angle = polar(at.x, at.y)
    zero = jnp.zeros_like(square)
    e, e_jacobian = (-jnp.expm1(-square), math.log(2) - square) if layout.collapsed else (square, zero + math.log(2))
    # The mean anomaly of an open orbit narrows into a funnel as the period grows. The eccentric anomaly does not.
    bend = space.slow[:, None] * e * jax.lax.rsqrt(square + 1e-30)
    e_jacobian += jnp.log(1 - bend * at.x)
    k: Array = zero
    k_jacobian, timing = zero, angle - bend * at.y
    if at.turn is not None:
        timed = space.timed[:, None] > 0
        k, longitude = polar(at.size, at.turn)
        k, k_jacobian = jnp.where(timed, at.size, k), jnp.where(timed, 0, zero + math.log(2))
        timing = jnp.where(
            timed, space.time_origin[:, None] + at.turn, jnp.where(space.direct[:, None], longitude, timing)
        )
    omega = wrap(angle, space.omega_centre[:, None])
    linear = jnp.broadcast_to(space.linear_mean[:, None], (len(space.linear_mean), position.shape[1]))
    if layout.direct_linear:
        index = np.array(layout.direct_linear)
        linear = linear.at[index].set(space.series.centre[index, None] + at.linear)
    geometry, geometry_jacobian = jnp.asarray(at.geometry), jnp.zeros_like(at.geometry)
    if space.series.sky:
        geometry, geometry_jacobian = map(jnp.asarray, to_range(geometry, *space.geometry_range[:, :, None]))
    if "inclination" in layout.geometry:  # its coordinate is its cotangent, which the masses follow
        cotangent = geometry[row := layout.geometry.index("inclination")]
        geometry = geometry.at[row].set(90 - jnp.degrees(jnp.arctan(cotangent)))
        geometry_jacobian = geometry_jacobian.at[row].set(jnp.log(math.degrees(1) / (1 + cotangent**2)))
    noise, noise_jacobian = _noise(space, at.noise)
    raw = [period, k, e, omega, timing, linear, noise, geometry]
    jacobians = [period_jacobian, k_jacobian, e_jacobian, zero, zero, jnp.zeros_like(linear)]
    jacobians += [noise_jacobian, geometry_jacobian]
    found = jnp.concatenate(raw), jnp.concatenate(jacobians)
    for slot in layout.states:
        found = _from_state(space, slot, jnp.asarray(position), *found)
    return found


def _state_rows(layout: Layout, slot: int) -> np.ndarray:
    """Give the places of a companion's five elements and two angles. They are alike in coordinates and raw values."""
    angles = [layout.geometry.index(of_slot(name, slot)) - len(layout.geometry) for name in ANGLES]
    return np.array([*range(slot, 5 * layout.slots, layout.slots), *angles])


def _state_time(space: Space, slot: int) -> float:
    assert space.series.sky and space.series.sky.images is not None
    return space.series.sky.images.middle[slot]


def _from_state(
    space: Space, slot: int, position: jax.Array, raw: jax.Array, log_jacobian: jax.Array
) -> tuple[jax.Array, jax.Array]:
    layout, rows = space.layout, _state_rows(space.layout, slot)
    star = layout.geometry.index("star_mass") - len(layout.geometry)
    star_mass = jnp.where(jnp.isnan(space.fixed[star]), raw[star], space.fixed[star])
    orbit, log_volume = sky.from_state(position[rows], star_mass, _state_time(space, slot))
    node = wrap_degrees(jnp.degrees(orbit.node), space.geometry_range[:, rows[-1]].mean())
    omega, longitude = wrap(orbit.omega, space.omega_centre[slot]), wrap(orbit.phase + orbit.omega)
    values = jnp.stack([orbit.period, orbit.k, orbit.e, omega, longitude, jnp.degrees(orbit.inclination), node])
    log_volume += 2 * math.log(math.degrees(1))
    return raw.at[rows].set(values), log_jacobian.at[rows].set(0).at[slot].set(log_volume)


def to_parameters(space: Space, raw: Array) -> Parameters:
    """With the fixed values put in. Outside the prior, e is held where Kepler's equation still has a root."""
    fixed = space.fixed[:, None]
    theta = space.layout.unpack(jnp.where(jnp.isnan(fixed), raw, fixed))
    period, omega, timing = theta.period, theta.omega, jnp.asarray(theta.phase)
    e, phase = jnp.minimum(theta.e, _HIGHEST_E), timing
    if space.layout.direct_planets:
        timed = space.timed[:, None]
        at_time = jnp.where(timed == 1, conjunction_anomaly(e, omega), 0) - TURN * (timing - space.epoch) / period
        phase = wrap(jnp.where(timed > 0, at_time, jnp.where(space.direct[:, None], timing - omega, timing)))
    return theta.updated(e=e, phase=phase)


def time_of_phase(draws: Parameters, conjunction: np.ndarray | bool, near: np.ndarray | float) -> np.ndarray:
    """The conjunction, or else the periastron, that is nearest to `near`. Times count from the epoch."""
    anomaly = np.where(conjunction, conjunction_anomaly(draws.e, draws.omega), 0) if np.any(conjunction) else 0
    return draws.period * wrap(anomaly - draws.phase, TURN * near / draws.period) / TURN


def _eccentric_anomaly(mean: np.ndarray, e: np.ndarray) -> np.ndarray:
    along, across = host_basis(mean / TURN, e)
    return np.arctan2(-across * np.sqrt(1 - e * e), along)


def encode(space: Space, draws: Parameters, random: np.random.Generator) -> np.ndarray:
    """Positions, as (draw, coordinate), for physical draws. Dummies and scales of K are drawn afresh."""
    layout, count, size = space.layout, draws.planets, len(draws.period)
    is_fixed = layout.unpack(~np.isnan(space.fixed))
    timed, direct, loose = space.timed[:count], space.direct[:count], space.loose[:count]

    def or_dummy(name: str, width: float = 1.0) -> np.ndarray:
        return np.where(getattr(is_fixed, name)[:count], width * random.random((size, count)), getattr(draws, name))

    orbit = np.zeros((size, 5, layout.slots))
    used = orbit[:, :, :count]
    e = or_dummy("e")
    if layout.collapsed:
        for slot in range(count):
            place = np.interp(np.log(draws.period[:, slot]), space.warp[slot], np.linspace(0, 1, KNOTS))
            used[:, 0, slot] = from_range(place, 0.0, 1.0)
        radius = np.sqrt(-np.log1p(-e))
    else:
        used[:, 0], radius = TURN / draws.period, np.sqrt(e)
    anomaly = _eccentric_anomaly(draws.phase, e * space.slow[:count])
    angle = np.where(direct, or_dummy("omega", TURN), anomaly)
    used[:, 1], used[:, 2] = radius * np.cos(angle), radius * np.sin(angle)
    root_k, longitude = np.sqrt(np.abs(or_dummy("k"))), draws.phase + draws.omega
    origin = space.time_origin[:count] - space.epoch
    log_scale = np.log((np.abs(draws.k) + 1e-300) / np.sqrt(2 * random.exponential(size=draws.k.shape)))
    used[:, 3] = np.where(loose, log_scale, np.where(timed > 0, draws.k, root_k * np.cos(longitude)))
    used[:, 4] = np.where(timed > 0, time_of_phase(draws, timed == 1, origin) - origin, root_k * np.sin(longitude))

    def padded(values: np.ndarray, width: int) -> np.ndarray:
        return np.pad(values, ((0, 0), (0, width - values.shape[1])))

    noise = np.hstack([padded(draws.noise[name], width) for name, width in layout.noise_sizes.items()])
    # A fixed coefficient may be negative. It has no coordinate, so any logarithm will do for it.
    noise = from_range(np.log(np.maximum(noise + space.noise_knee, 1e-300)), *space.noise_range)
    linear = (padded(draws.linear, layout.columns) - space.series.centre)[:, list(layout.direct_linear)]
    geometry = [
        np.tan(np.radians(90 - draws.geometry[name]))
        if name == "inclination"
        else from_range(draws.geometry[name], *ends)
        for name, ends in zip(layout.geometry, space.geometry_range.T, strict=True)
    ]
    position = np.hstack([orbit[:, : layout.width].reshape(size, -1), noise, linear, *geometry])
    for slot in layout.states:
        position[:, _state_rows(layout, slot)] = state_of(draws, slot, _state_time(space, slot)).T
    return np.where(space.active, position, 0)
