"""Coplanar planets that pull on each other, by the map of Wisdom & Holman (1991) in Jacobi coordinates.

Each step is three Kepler drifts between kicks at Lobatto's nodes (SBAB3 of Laskar & Robutel 2001). Its error is so
small that steps may differ in length, so they end exactly on the times asked for.

Planets lie along the first axis, from the inside out, and any walkers along the next. Velocities are in m/s and times
in days, so a length is in m/s times days, and a mass is GM in those units.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrv.errors import InputError
from jaxrv.kinds import Array, Numbers
from jaxrv.orbits.conventions import TURN, namespace
from jaxrv.orbits.curve import basis
from jaxrv.orbits.masses import SUN, jacobi_masses

_NODES = np.array([0, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5, 1])
_WEIGHTS = np.array([1, 5, 5, 1]) / 12
_TERMS, _LONGEST_ARC = 7, 2.5  # of Stumpff's series, which is good to 1e-10 up to this square of the anomaly swept
_CORRECTIONS, _TOLERANCE = 2, 1e-5  # of a drift's length in time
MOST_DRIFTS = 3_000_000


class Turn(NamedTuple):
    """Of the loop: a drift, and then a kick, in the middle of which the state may be kept."""

    drift: Array
    kick_before: Array
    kick_after: Array
    restart: Array  # from time zero, to go the other way
    keep: Array  # the stop that it is, or else the number of stops


class Itinerary(NamedTuple):
    turns: Turn
    stops: Array  # the distinct times
    place: Array  # of each time among them


def itinerary(time: np.ndarray, step: float) -> Itinerary:
    """Out from time zero to each of these times, in steps no longer than `step`."""
    stops, place = np.unique(time, return_inverse=True)
    if len(_NODES) * (len(stops) + np.ptp([0, *stops]) / step) > MOST_DRIFTS:
        raise InputError(f"integrating {np.ptp([0, *stops]):.3g} d in steps of {step:.3g} d would take too long.")
    legs = []
    for order in (np.flatnonzero(stops >= 0), np.flatnonzero(stops < 0)[::-1]):
        gaps = np.diff(stops[order], prepend=0)
        counts = np.maximum(np.ceil(np.abs(gaps) / step), 1).astype(int)
        lengths = np.repeat(gaps / counts, counts)
        drift, before = (np.append(0, np.outer(lengths, shares)) for shares in (np.diff(_NODES), _WEIGHTS[1:]))
        after, keep = np.zeros(len(drift)), np.full(len(drift), len(stops))
        after[:-1:3], keep[3 * np.cumsum(counts)] = _WEIGHTS[0] * lengths, order
        legs.append((drift, before, after, np.arange(len(drift)) == 0, keep.astype(np.int32)))
    return Itinerary(Turn(*map(np.concatenate, zip(*legs, strict=True))), stops, place)


class System(NamedTuple):
    """Each planet relative to the centre of mass of the star and the planets inside it."""

    position: Array  # (2, planet, ...). The second axis of space points away from us, in an edge-on system.
    velocity: Array
    mass: Array
    total: Array  # of the star and the planets as far as this one
    size: Array  # the semi-major axis at time zero

    @property
    def reflex(self) -> Array:
        """Each planet's part of the star's velocity along the second axis."""
        return self.mass / self.total * self.velocity[1]


def system(period: Array, k: Array, e: Array, omega: Array, pair: tuple[Array, Array], star: Numbers) -> System:
    """From osculating elements, with `pair` the `basis` at their mean anomalies, and `k` as if seen edge-on.

    Were the planets not to perturb each other, the star would follow the Keplerian curves of just these elements.
    """
    xp = namespace(period, k, pair[0])
    mass = SUN * jacobi_masses(period, k, e, star)
    total = SUN * star + xp.cumsum(mass, axis=0)
    size = xp.cbrt(total * (period / TURN) ** 2)

    def turned(x: Array, y: Array) -> Array:
        return xp.stack([x * xp.cos(omega) - y * xp.sin(omega), x * xp.sin(omega) + y * xp.cos(omega)])

    (along, across), flatness = pair, 1 - e**2
    position = size * flatness / (flatness + e * along) * turned(along - e, -across)
    return System(position, TURN * size / period / xp.sqrt(flatness) * turned(across, along), mass, total, size)


def elements(state: System) -> tuple[np.ndarray, np.ndarray]:
    """The osculating mean longitude, and the longitude of periastron."""
    (x, y), (u, v) = state.position, state.velocity
    radius, spin = np.hypot(x, y), x * v - y * u
    periastron = np.arctan2(-u * spin / state.total - y / radius, v * spin / state.total - x / radius)
    inverse_size = np.abs(2 / radius - (u * u + v * v) / state.total)
    e_sine = (x * u + y * v) * np.sqrt(inverse_size / state.total)
    return periastron + np.arctan2(e_sine, 1 - radius * inverse_size) - e_sine, periastron


def _over_cube(vector: Array) -> tuple[Array, Array]:
    """The vector over the cube of its length, and the square of that length."""
    square = vector[0] ** 2 + vector[1] ** 2
    return vector * (1 / (square * namespace(square).sqrt(square) + 1e-300)), square


def pull(state: System) -> tuple[Array, Array]:
    """The accelerations beyond the Keplerian ones, and whether all planets are outside their mutual Hill radii."""
    xp, mass, count = namespace(state.position), state.mass, len(state.mass)
    star, jacobi = state.total[0] - mass[0], [state.position[:, index] for index in range(count)]
    shifts = itertools.accumulate(mass[index] / state.total[index] * jacobi[index] for index in range(count - 1))
    places = [jacobi[0], *(own + shift for own, shift in zip(jacobi[1:], shifts, strict=True))]  # from the star
    inward = [_over_cube(place)[0] for place in places]
    forces, apart = [-star * each for each in inward], xp.ones((), bool)
    for inner, outer in itertools.combinations(range(count), 2):
        toward, square = _over_cube(places[outer] - places[inner])
        forces[inner], forces[outer] = forces[inner] + mass[outer] * toward, forces[outer] - mass[inner] * toward
        hill = (mass[inner] + mass[outer]) / (3 * star) * ((state.size[inner] + state.size[outer]) / 2) ** 3
        apart = apart & (square**3 > hill**2)
    inside, found = star * sum(own * each for own, each in zip(mass, inward, strict=True)), []
    for index, force in enumerate(forces):
        keplerian = state.total[index] * _over_cube(jacobi[index])[0]
        found.append(force - inside * (1 / (state.total[index] - mass[index])) + keplerian)
        inside = inside + mass[index] * force
    return xp.stack(found, axis=1), apart


def _stumpff(arc: Array, order: int) -> Array:
    total: Array = jnp.zeros_like(arc)
    for term in reversed(range(_TERMS)):
        total = 1 / math.factorial(order + 2 * term) - arc * total
    return total


def _drift(state: System, time: Array) -> tuple[System, Array]:
    """Along the ellipses, by Gauss's f and g in universal variables; and whether each stayed bound and followed."""
    position, velocity, mu = state.position, state.velocity, state.total
    radius = jnp.sqrt(position[0] ** 2 + position[1] ** 2)
    inverse, outward = 1 / radius, position[0] * velocity[0] + position[1] * velocity[1]
    binding = 2 * mu * inverse - velocity[0] ** 2 - velocity[1] ** 2
    excess = mu - binding * radius

    def functions(s: Array) -> tuple[Array, Array, Array, Array]:
        """G1 and G2, the time still to go, and the radius."""
        arc = jnp.clip(binding * s**2, -_LONGEST_ARC, _LONGEST_ARC)
        second, third = s**2 * _stumpff(arc, 2), s**3 * _stumpff(arc, 3)
        first = s - binding * third
        late = time - radius * s - outward * second - excess * third
        return first, second, late, radius + outward * first + excess * second

    s = time * inverse / (1 + jnp.maximum(outward * time * inverse**2 / 2, -0.5))
    for _ in range(_CORRECTIONS):  # Halley's
        first, second, late, distance = functions(s)
        s += late * distance / (distance**2 + late * (outward * (1 - binding * second) + excess * first) / 2)
    first, second, late, distance = functions(s)
    followed = (binding > 0) & (binding * s**2 < _LONGEST_ARC) & (jnp.abs(late) <= _TOLERANCE * jnp.abs(time))
    f, g, rate = 1 - mu * second * inverse, radius * first + outward * second, mu / distance
    moved = f * position + g * velocity, (1 - rate * second) * velocity - rate * first * inverse * position
    return state._replace(position=moved[0], velocity=moved[1]), followed.all(0)


def integrate(
    start: System, plan: Itinerary, kept: Callable[[System], Array], turns: Array | None = None
) -> tuple[Array, Array]:
    """What is `kept` of the state at each stop, and whether the system stayed intact. A padded plan gives its `turns`.

    After a close encounter, an escape or a plunge too fast for the step, time stands still, so nothing becomes NaN.
    """
    Carry = tuple[Array, Array, Array, Array]

    def turn(index: Array, carry: Carry) -> Carry:
        (position, velocity, intact, table), now = carry, Turn(*(jnp.asarray(each)[index] for each in plan.turns))
        state = start._replace(position=position, velocity=velocity)
        state = lax.cond(now.restart, lambda: start, lambda: state)
        state, followed = _drift(state, now.drift * intact)
        acceleration, apart = pull(state)
        velocity = state.velocity + now.kick_before * intact * acceleration
        table = lax.dynamic_update_index_in_dim(table, kept(state._replace(velocity=velocity)), now.keep, 0)
        velocity += now.kick_after * intact * acceleration
        return state.position, velocity, intact & followed & apart, table

    table, intact = jnp.zeros((len(plan.stops) + 1, *kept(start).shape)), jnp.ones(start.mass.shape[1:], bool)
    # With a fixed count this is a `lax.scan`, which differentiates in reverse.
    count = len(plan.turns.drift) if turns is None else turns
    *_, intact, table = lax.fori_loop(0, count, turn, (start.position, start.velocity, intact, table))
    return table, intact


def n_body_velocity(
    time: ArrayLike,
    period: ArrayLike,
    k: ArrayLike,
    e: ArrayLike,
    omega: ArrayLike,
    mean_anomaly: ArrayLike,
    *,
    star_mass: ArrayLike,
    inclination: ArrayLike = 90.0,
    step: float,
) -> Array:
    """The star's velocity, in m/s, under coplanar planets that pull on each other. Turn on float64 in JAX.

    - `time`: a concrete array of days from the epoch.
    - `period`, `k`, `e`, `omega`, `mean_anomaly`: osculating Jacobi elements at the epoch, for each planet from the
      inside out.
    - `star_mass`: in suns.
    - `inclination`: in degrees.
    - `step`: the longest, in days. A twentieth of the shortest period suits moderate eccentricities.

    It works under jit, vmap and grad. After a close encounter the whole answer is NaN.
    """
    period, k, e, omega, anomaly = (jnp.asarray(each, float) for each in (period, k, e, omega, mean_anomaly))
    if period.ndim != 1 or period.dtype != jnp.float64 or not step > 0:
        raise InputError("give one element for each planet and a step above 0, with float64 turned on in JAX.")
    sine, plan = jnp.sin(jnp.radians(inclination)), itinerary(np.asarray(time, float), step)
    start = system(period, k / sine, e, omega, basis(anomaly / TURN, e), jnp.asarray(star_mass))
    velocity, intact = integrate(start, plan, lambda state: state.reflex.sum(0))
    return jnp.where(intact, sine * velocity[plan.place], jnp.nan)
