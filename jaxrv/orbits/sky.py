"""Orbits on the sky. The axes are north, east, and away from us.

Omega is the star's. The node is the position angle, from north through east, at which the star crosses the sky's plane
going away. With an inclination below 90 degrees the motion is from north towards east. This is Gaia's convention.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrv.kinds import Array, Numbers
from jaxrv.orbits import masses
from jaxrv.orbits.conventions import TURN, YEAR, namespace
from jaxrv.orbits.curve import basis, host_basis

AU_A_DAY = masses.AU / masses.DAY  # in m/s
GRAVITY = masses.SUN / AU_A_DAY**3  # the Sun's GM, in au^3 / d^2


def _basis(cycles: Array, e: Array) -> tuple[Array, Array]:
    return host_basis(np.asarray(cycles), np.asarray(e)) if namespace(cycles, e) is np else basis(cycles, e)


def in_plane(cycles: Array, e: Array) -> tuple[Array, Array]:
    """Give cos E - e and sqrt(1 - e^2) sin E: the place in an orbit of unit size, so many cycles from periastron."""
    along, across = _basis(cycles, e)
    distance = (1 - e**2) / (1 + e * (along - e))
    return distance * (along - e), -distance * across


def turned(x: Array, y: Array, omega: Array, inclination: Array, node: Array) -> tuple[Array, Array, Array]:
    """Turn a vector in the orbit's plane, with x towards periastron, to north, east and away. Angles are in radians."""
    xp = namespace(x, omega, inclination, node)
    u, v = x * xp.cos(omega) - y * xp.sin(omega), x * xp.sin(omega) + y * xp.cos(omega)
    seen = v * xp.cos(inclination)
    return u * xp.cos(node) - seen * xp.sin(node), u * xp.sin(node) + seen * xp.cos(node), v * xp.sin(inclination)


def reflex_size(period: Numbers, k: Numbers, e: Numbers, sine: Numbers) -> Numbers:
    """Give the semi-major axis of the star's own orbit, in au. `sine` is that of the inclination."""
    return k / AU_A_DAY * period * (1 - e**2) ** 0.5 / (TURN * sine)


class Orbits(NamedTuple):
    """The elements of some companions, in arrays that broadcast. Angles are in radians."""

    period: Array
    k: Array
    e: Array
    omega: Array
    phase: Array  # the mean anomaly at the epoch
    inclination: Array
    node: Array


class System(NamedTuple):
    """Draws of a star and its companions. The orbits are (draw, companion), and times count days from the epoch."""

    orbits: Orbits
    star_mass: Array  # (draw, 1), in suns
    parallax: Array  # (draw, 1), in mas
    flux_ratio: Array | None = None  # each companion's light over the star's
    acceleration: Array | None = None  # (draw, east or north) in au / d^2, from a body too far out to show its orbit

    def reflex(self, time: Array) -> Array:
        """Give the star's motion due to each companion, in mas, as (draw, companion, east or north, time)."""
        xp = namespace(time, *self.orbits)
        period, k, e, omega, phase, inclination, node = (each[..., None] for each in self.orbits)
        size = self.parallax[..., None] * reflex_size(period, k, e, xp.sin(inclination))
        # The constants of Thiele and Innes: turning the two axes once is cheaper than turning every place.
        (a, b, _), (f, g, _) = (turned(size * x, size * y, omega, inclination, node) for x, y in ((1, 0), (0, 1)))
        x, y = in_plane(time / period + phase / TURN, e)
        return xp.stack([b * x + g * y, a * x + f * y], -2)

    @property
    def shares(self) -> Array:
        """Each companion's mass, over its own and the star's and that of all that lies inside its orbit."""
        xp, (period, k, e, _, _, inclination, _) = namespace(*self.orbits), self.orbits
        order = xp.argsort(period, -1)
        inside_out = [xp.take_along_axis(each, order, -1).T for each in (period, k / xp.sin(inclination), e)]
        mass = masses.jacobi_masses(inside_out[0], inside_out[1], inside_out[2], self.star_mass[:, 0]).T
        return xp.take_along_axis(mass / (self.star_mass + mass.cumsum(-1)), xp.argsort(order, -1), -1)

    def light(self, time: Array) -> Array:
        """Give the track of the centre of light about the centre of mass, as (draw, east or north, time)."""
        reflex = self.reflex(time)
        if self.flux_ratio is not None:
            reflex = reflex * (1 - self.flux_ratio / (1 + self.flux_ratio) / self.shares)[..., None, None]
        pulled = 0.0 if self.acceleration is None else (self.parallax * self.acceleration)[..., None] * time**2 / 2
        return reflex.sum(-3) + pulled

    def velocities(self, time: Array) -> Array:
        """Give each companion's radial velocity about its centre of mass, in m/s, as (draw, companion, time)."""
        xp, (period, k, e, omega, phase, *_) = namespace(time, *self.orbits), (each[..., None] for each in self.orbits)
        along, across = _basis(time / period + phase / TURN, e)
        return k * (xp.cos(omega) * along + xp.sin(omega) * across) * (1 - 1 / self.shares)[..., None]

    def places(self, time: Array) -> Array:
        """Give each companion's place from the star, as (draw, companion, east or north, time).

        It orbits the centre of all that lies inside, from which the inner companions move the star.
        """
        reflex, period = self.reflex(time), self.orbits.period
        is_inner = period[:, None, :] < period[:, :, None]
        return -reflex / self.shares[..., None, None] - (is_inner[..., None, None] * reflex[:, None]).sum(2)


def from_thiele_innes(a: np.ndarray, b: np.ndarray, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give the size, omega, the inclination and the node. Omega and the node may both be half a turn out."""
    forward, backward = (a + g) + 1j * (b - f), (a - g) - 1j * (b + f)
    size, total, difference = (abs(forward) + abs(backward)) / 2, np.angle(forward), np.angle(backward)
    inclination = 2 * np.arctan(np.sqrt(abs(backward) / abs(forward)))
    return size, (total + difference) / 2, inclination, (total - difference) / 2


def to_state(orbit: Orbits, star_mass: np.ndarray, time: Numbers) -> np.ndarray:
    """Give the star's place from its companion (au), its velocity (au a year) and ln of the companion's mass.

    The seven run along a new first axis. For a short arc their posterior is nearly normal, and the elements' is not.
    """
    period, k, e, omega, phase, inclination, node = map(np.asarray, orbit)
    mass = masses.minimum_mass(period, k / np.sin(inclination), e, star_mass)
    size, (x, y) = masses.semi_major_axis(period, star_mass + mass), in_plane(time / period + phase / TURN, e)
    rate, flatness = size * TURN * YEAR / (period * np.hypot(x, y)), np.sqrt(1 - e**2)
    place = turned(size * x, size * y, omega, inclination, node)
    velocity = turned(-rate * y / flatness, rate * flatness * (x + e), omega, inclination, node)
    return np.array([*place, *velocity, np.log(mass)])


def from_state(state: Array, star_mass: Array, time: Numbers) -> tuple[Orbits, Array]:
    """Undo `to_state`. It also gives ln of the elements' volume over the state's, which is -inf if it is unbound."""
    xp, place, velocity, mass = namespace(state), state[:3], state[3:6] / YEAR, namespace(state).exp(state[6])
    gravity, share = GRAVITY * (star_mass + mass), mass / (star_mass + mass)
    distance, spin = xp.sqrt((place**2).sum(0)), xp.cross(place, velocity, axis=0)
    binding = 2 / distance - (velocity**2).sum(0) / gravity
    size = 1 / xp.where(binding > 0, binding, 1 / distance)
    e_cos, e_sin = 1 - distance / size, (place * velocity).sum(0) / xp.sqrt(gravity * size)
    e, eccentric = xp.clip(xp.hypot(e_cos, e_sin), 1e-12, 1 - 1e-9), xp.arctan2(e_sin, e_cos)
    inclination, node = xp.arctan2(xp.hypot(spin[0], spin[1]), spin[2]), xp.arctan2(spin[0], -spin[1])
    sine, flatness = xp.sin(inclination), xp.sqrt(1 - e**2)
    latitude = xp.arctan2(place[2] / sine, place[0] * xp.cos(node) + place[1] * xp.sin(node))
    omega = latitude - xp.arctan2(flatness * xp.sin(eccentric), xp.cos(eccentric) - e)
    period = TURN * xp.sqrt(size**3 / gravity)
    k = size * share / reflex_size(period, 1.0, e, sine)
    # Delaunay's elements keep the state's volume, which is (GM^3 a)^(1/2) e sin i / 2 in a, e and the four angles.
    volume = period * k * (1.5 - share) / size / (xp.sqrt(gravity**3 * size) * e * sine / 2 * YEAR**3)
    found = Orbits(period, k, e, omega, eccentric - e_sin - TURN * time / period, inclination, node)
    return found, xp.where(binding > 0, xp.log(volume), -math.inf)
