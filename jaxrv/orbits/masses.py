"""Minimum masses and sizes of orbits. Periods are in days, K in m/s, and masses in suns."""

import numpy as np

from jaxrv.kinds import Array, Numbers, Same
from jaxrv.orbits.conventions import TURN, namespace

# IAU 2015 Resolution B3 (nominal GM, in m^3/s^2) and 2012 Resolution B2 (the astronomical unit, in m).
_GM_SUN, _GM_JUPITER = 1.3271244e20, 1.2668653e17
AU = 1.495978707e11
_GM_EARTH, _EARTH_RADIUS, _G = 3.986004e14, 6.3781e6, 6.6743e-11  # B3 again, and CODATA 2018
SUN_RADIUS, DAY = 6.957e8, 86400.0
_NEWTON_STEPS = 4

SUN = _GM_SUN / DAY  # GM, in (m/s)^3 d
JUPITERS_PER_SUN = _GM_SUN / _GM_JUPITER
EARTHS_PER_SUN = _GM_SUN / _GM_EARTH
EARTH_DENSITY = _GM_EARTH / _G / (4 / 3 * np.pi * _EARTH_RADIUS**3) / 1000  # g/cm^3
EARTH_RADII_PER_SUN = SUN_RADIUS / _EARTH_RADIUS
SUN_DENSITY = EARTH_DENSITY * EARTHS_PER_SUN / EARTH_RADII_PER_SUN**3


def minimum_mass(period: np.ndarray, k: np.ndarray, e: np.ndarray, star_mass: np.ndarray | float) -> np.ndarray:
    """m sin i: the root of the mass function m^3 / (M + m)^2 for an edge-on orbit. It has the sign of K."""
    period, size, e = np.broadcast_arrays(period, np.abs(k), e, star_mass)[:3]
    return np.sign(k) * jacobi_masses(period[None], size[None], e[None], star_mass)[0]


def jacobi_masses(period: Same, k: Array, e: Array, star_mass: Numbers) -> Same:
    """Of planets along the first axis, from the inside out. Each orbits the star and all the planets inside it."""
    xp, inside, found = namespace(period, k, e, star_mass), star_mass, []
    for root in xp.cbrt(period / (TURN * SUN)) * k * xp.sqrt(1 - e**2):
        # The planet's share of the mass so far solves x = c (1 - x)^(1/3). Newton's method, from just above the root.
        c = root / xp.cbrt(inside)
        share = c / xp.cbrt(1 + xp.abs(c) ** 3)
        for _ in range(_NEWTON_STEPS):
            share = share - (share**3 - c**3 * (1 - share)) / (3 * share**2 + c**3 + 1e-300)
        found.append(inside * share / (1 - share))
        inside = inside + found[-1]
    return xp.stack(found) if found else period


def semi_major_axis(period: np.ndarray, total_mass: np.ndarray) -> np.ndarray:
    """The relative orbit's semi-major axis, in au."""
    return np.cbrt(_GM_SUN * total_mass * (period * DAY / (2 * np.pi)) ** 2) / AU


def period_at(axis: np.ndarray, total_mass: np.ndarray) -> np.ndarray:
    """The inverse of `semi_major_axis`."""
    return (axis / semi_major_axis(np.ones(1), total_mass)) ** 1.5


def semi_amplitude(period: np.ndarray, mass: np.ndarray, e: np.ndarray, star_mass: np.ndarray) -> np.ndarray:
    """The inverse of `minimum_mass`."""
    return mass * np.cbrt(TURN * SUN / (period * (star_mass + mass) ** 2)) / np.sqrt(1 - e**2)


def double_lined(period: Array, k1: Array, k2: Array, e: Array) -> tuple[Array, Array, Array]:
    """Each star's m sin^3 i, and a sin i of the relative orbit in au."""
    speed, rate = (k1 + k2) * (1 - e**2) ** 0.5, 2 * np.pi / (period * DAY)
    total = speed**3 / (rate * _GM_SUN)
    return total * k2 / (k1 + k2), total * k1 / (k1 + k2), speed / (rate * AU)


def least_mass_of_drift(slope: float, baseline: float, star_mass: float) -> float:
    """Of a companion that gives this slope, in m/s/d, with no turn in the data (Feng et al. 2015, arXiv:1501.00633)."""
    return 0.0164 * (baseline / 365.25) ** (4 / 3) * abs(slope) * 365.25 * star_mass ** (2 / 3) / JUPITERS_PER_SUN


def mass_ratios(period: np.ndarray, k: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Each companion's mass over the first's (last axis), if all are light and coplanar (Hou et al. 2012)."""
    mass = k * np.sqrt(1 - e**2) * np.cbrt(period)
    return mass / mass[..., :1]
