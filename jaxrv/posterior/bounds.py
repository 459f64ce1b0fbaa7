"""Map a bounded value to an unbounded coordinate, in which a flat density is very nearly normal.

The map is Page's (1977) approximation to the normal distribution, a logistic of a cubic. A plain logit would give a
value that reaches its bound exponential tails, and walkers stick where the tails are heavier than their proposal's.
"""

import numpy as np

from jaxrv.kinds import Array, Numbers
from jaxrv.orbits.conventions import namespace

_CUBIC = 0.0173


def to_range(x: Array, low: Numbers, high: Numbers) -> tuple[Array, Array]:
    """Give the value at this coordinate, and ln of its slope. Where the range is empty, the value is x itself."""
    xp = namespace(x, low)
    place = 1 / (1 + xp.exp(xp.minimum(-x - _CUBIC * x**3, 600)))
    slope = (high - low) * place * (1 - place) * (1 + 3 * _CUBIC * x**2)
    return xp.where(high > low, low + (high - low) * place, x), xp.log(xp.where(high > low, slope + 1e-300, 1))


def from_range(value: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Give the coordinate of this value. It inverts `to_range`, by the one real root of the cubic."""
    place, root = np.clip((value - low) / np.where(high > low, high - low, 1), 1e-12, 1 - 1e-12), (3 * _CUBIC) ** 0.5
    return np.where(high > low, 2 / root * np.sinh(np.arcsinh(1.5 * root * np.log(place / (1 - place))) / 3), value)
