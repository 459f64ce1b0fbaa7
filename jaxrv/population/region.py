"""A range of orbits, in the period or the semi-major axis, and in K or the minimum mass."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxrv.errors import InputError
from jaxrv.orbits import masses

Ends = tuple[float, float]
Orbits = dict[str, np.ndarray]  # by name: period (d), k (m/s), e, a (au) and m_sin_i (Earths)
UNITS = {"period": "d", "a": "au", "k": "m/s", "m_sin_i": "Earth masses"}
BROWN_DWARF = 13 * masses.EARTHS_PER_SUN / masses.JUPITERS_PER_SUN  # the mass that burns deuterium, in Earths
OPEN = (0.0, math.inf)
_WIDEST = {"period": (0.5, 3e4), "a": (0.01, 20.0), "k": (0.3, 1e5), "m_sin_i": (0.3, 3e5)}  # for an open range


def orbits_of(period: np.ndarray, k: np.ndarray, e: np.ndarray, star_mass: np.ndarray) -> Orbits:
    mass = masses.minimum_mass(period, k, e, star_mass)
    a = masses.semi_major_axis(period, star_mass + mass)
    return {"period": period, "k": k, "e": e, "a": a, "m_sin_i": mass * masses.EARTHS_PER_SUN}


def _checked(name: str, ends: Ends | None) -> Ends:
    try:
        low, high = map(float, ends or OPEN)
    except (TypeError, ValueError):
        low = high = math.nan
    if ends and not 0 < low < high < math.inf:
        raise InputError(f"give {name} as LOW,HIGH in {UNITS[name]}, with 0 < LOW < HIGH; not {ends!r}.")
    return low, high


@dataclass(frozen=True)
class Region:
    """`ends` has two variables: the orbit's size, and then the companion's. Either may be `OPEN`."""

    ends: Mapping[str, Ends]

    @classmethod
    def of(cls, period: Ends | None, k: Ends | None, a: Ends | None, m_sin_i: Ends | None) -> "Region":
        if (period and a) or (k and (m_sin_i or a)):
            raise InputError("give the range as a and m sin i, as the period and K, or as the period and m sin i.")
        size = ("a", a) if a else ("period", period)
        weight = ("m_sin_i", m_sin_i) if a or m_sin_i else ("k", k)
        return cls({name: _checked(name, ends) for name, ends in (size, weight)})

    @property
    def is_closed(self) -> bool:
        return OPEN not in self.ends.values()

    def check_closed(self) -> None:
        if not self.is_closed:
            raise InputError("a rate needs a whole range: give --a and --m-sin-i, or --period and --k.")

    @property
    def needs_masses(self) -> bool:
        return "m_sin_i" in self.ends

    @property
    def log_ends(self) -> np.ndarray:
        """(variable, low or high)."""
        return np.log([_WIDEST[name] if ends == OPEN else ends for name, ends in self.ends.items()])

    @property
    def area(self) -> float:
        """In the natural logarithms of the two variables."""
        return float(np.ptp(self.log_ends, axis=1).prod())

    def holds(self, orbits: Orbits) -> np.ndarray:
        return np.all([(low <= orbits[name]) & (orbits[name] < high) for name, (low, high) in self.ends.items()], 0)

    def at(self, shares: np.ndarray) -> Orbits:
        """Give the two variables at these shares of their logarithms' ranges, which are (variable, point)."""
        low, high = self.log_ends.T[..., None]
        return dict(zip(self.ends, np.exp(low + shares * (high - low)), strict=True))

    def log_jacobian(self, orbits: Orbits, star_mass: np.ndarray) -> np.ndarray:
        """Give ln of the area in the logarithms of its variables, for a unit area in those of the period and K."""
        share = 1 / (1 + star_mass * masses.EARTHS_PER_SUN / orbits["m_sin_i"])  # of the total mass
        if not self.needs_masses:
            return 0 * share
        return np.log((2 if "a" in self.ends else 3) / (3 - 2 * share))

    def __str__(self) -> str:
        names = {"k": "K", "m_sin_i": "m sin i"}
        closed = {name: ends for name, ends in self.ends.items() if ends != OPEN}
        return " and ".join(f"{names.get(x, x)} of {low:g} to {high:g} {UNITS[x]}" for x, (low, high) in closed.items())


def completed(known: Orbits, e: np.ndarray, star_mass: np.ndarray) -> Orbits:
    """Give whole orbits, from the two variables of a region."""
    if "k" in known:
        return orbits_of(known["period"], known["k"], e, star_mass)
    mass = known["m_sin_i"] / masses.EARTHS_PER_SUN
    period = known["period"] if "period" in known else masses.period_at(known["a"], star_mass + mass)
    return orbits_of(period, masses.semi_amplitude(period, mass, e, star_mass), e, star_mass) | known
