"""Minimum masses and sizes of orbits. Periods are in days, K in m/s, and masses in suns."""

import numpy as np

# IAU 2015 Resolution B3 (nominal GM, in m^3/s^2) and 2012 Resolution B2 (the astronomical unit, in m).
_GM_SUN, _GM_JUPITER = 1.3271244e20, 1.2668653e17
_AU = 1.495978707e11
_DAY = 86400.0

JUPITERS_PER_SUN = _GM_SUN / _GM_JUPITER


def minimum_mass(period: np.ndarray, k: np.ndarray, e: np.ndarray, star_mass: np.ndarray | float) -> np.ndarray:
    """m sin i: the root of the mass function m^3 / (M + m)^2 for an edge-on orbit."""
    scaled = period * _DAY * k**3 * (1 - e**2) ** 1.5 / (2 * np.pi * _GM_SUN * star_mass)
    ratio = np.cbrt(scaled) + scaled
    # Each pass shrinks the error of log(m / M) by a third or more, and by far more for a planet.
    for _ in range(90):
        previous, ratio = ratio, np.cbrt(scaled * (1 + ratio) ** 2)
        if np.all(np.abs(ratio - previous) <= 1e-14 * ratio):
            break
    return ratio * star_mass


def semi_major_axis(period: np.ndarray, total_mass: np.ndarray) -> np.ndarray:
    """The relative orbit's semi-major axis, in au."""
    return np.cbrt(_GM_SUN * total_mass * (period * _DAY / (2 * np.pi)) ** 2) / _AU


def mass_ratios(period: np.ndarray, k: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Each companion's mass over the first's (last axis), if all are light and coplanar (Hou et al. 2012)."""
    mass = k * np.sqrt(1 - e**2) * np.cbrt(period)
    return mass / mass[..., :1]
