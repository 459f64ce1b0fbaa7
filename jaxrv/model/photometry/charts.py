"""Coordinates for a transit's shape. In the parameters themselves its posterior is a thin and curved sheet."""

from typing import NamedTuple

import numpy as np

from jaxrv.kinds import Array, Numbers
from jaxrv.model.parameters import Parameters
from jaxrv.orbits.conventions import namespace

_SOFTNESS = 0.04  # of the ends of a range, beyond which a coordinate's values crowd together
_EDGE = 1e-9


def chord(impact: Array, ratio: Array) -> Array:
    """Give half of the chord over which a transit has half its depth, roughly. It is smooth, also where it grazes."""
    whole = abs((1 + ratio) ** 2 - impact**2)
    return (whole * (whole + ratio) / (whole + 3 * ratio)) ** 0.5


def _above_zero(x: Array) -> tuple[Array, Array]:
    """Give x where that is well above zero, and otherwise a small positive number; and the log of the slope."""
    soft = namespace(x).logaddexp(0, x / _SOFTNESS)
    return _SOFTNESS * soft, x / _SOFTNESS - soft


def _undone(value: Array) -> np.ndarray:
    value = np.maximum(value, _EDGE)
    return value + _SOFTNESS * np.log(-np.expm1(-value / _SOFTNESS))


def log_slowness(theta: Parameters, slot: int) -> Array:
    """Give the logarithm of a central transit's duration, up to a constant, round a star of unit density."""
    xp, (period, _, e, omega, _) = namespace(theta.e), (values[:, slot] for values in theta.orbits.values())
    return xp.log(period) / 3 + xp.log(xp.sqrt(1 - e**2) / (1 + e * xp.sin(omega)))


class Shape(NamedTuple):
    """A planet's depth in the place of its radius, and its impact parameter as a share of the largest.

    With a `duration`, that share is counted from the one which gives this duration. It then follows the star's density.
    """

    slot: int
    duration: tuple[float, float] | None = None  # its logarithm, as `log_duration` gives it, and the error of that

    @property
    def places(self) -> list[tuple[str, int]]:
        return [("radius_ratio", self.slot), ("impact", self.slot)]

    def _central(self, theta: Parameters) -> Array:
        return log_slowness(theta, self.slot) - namespace(theta.e).log(theta.geometry["star_density"][:, 0]) / 3

    def _steepness(self, draws: Parameters) -> np.ndarray:
        share = draws.extras["impact"][:, self.slot] / (1 + draws.extras["radius_ratio"][:, self.slot])
        return np.arctanh(np.minimum(share, 1 - _EDGE))

    def log_duration(self, draws: Parameters) -> np.ndarray:
        return self._central(draws) - np.log(np.cosh(self._steepness(draws)))

    def _middle_and_width(self, theta: Parameters) -> tuple[Numbers, Numbers]:
        if self.duration is None:
            return 0.0, 1.0
        xp, (wanted, error) = namespace(theta.e), self.duration
        middle = xp.arccosh(xp.exp(error * xp.logaddexp(0.5, (self._central(theta) - wanted) / error)))
        return middle, error / xp.sqrt(xp.tanh(middle) ** 2 + error)

    def encode(self, draws: Parameters) -> Array:
        (middle, width), steepness = self._middle_and_width(draws), self._steepness(draws)
        depth = np.log(draws.extras["radius_ratio"][:, self.slot] * _brightness(steepness) ** 0.5)
        return np.array([depth, (_undone(steepness) - middle) / width])

    def decode(self, position: Array, theta: Parameters) -> tuple[Array, Array]:
        xp, (middle, width) = namespace(position), self._middle_and_width(theta)
        steepness, log_slope = _above_zero(middle + width * position[1])
        ratio = xp.exp(position[0]) / _brightness(steepness) ** 0.5
        log_slope += xp.log(ratio * (1 + ratio) * width / xp.cosh(steepness) ** 2)
        return xp.stack([ratio, (1 + ratio) * xp.tanh(steepness)]), log_slope


def _brightness(steepness: Array) -> Array:
    """Give the mean along a chord of a star like the Sun, over that of its whole disc."""
    return 0.5 + 0.6 / namespace(steepness).cosh(steepness)


def _share(x: Array) -> tuple[Array, Array]:
    """Give x where that is well between 0 and 1, and otherwise a value just inside; and the log of the slope."""
    (low, from_low), (high, _) = _above_zero(x), _above_zero(x - 1)
    return low - high, from_low + _above_zero(1 - x)[1]


def _from_share(share: Array) -> np.ndarray:
    return _undone(share) + 1 - share - _undone(1 - share)


class Limb(NamedTuple):
    """One band's limb darkening, by u1 + u2 and by u2, in which the flux is linear."""

    q1: str
    q2: str

    @property
    def places(self) -> list[tuple[str, int]]:
        return [(self.q1, 0), (self.q2, 0)]

    def encode(self, draws: Parameters) -> Array:
        total, q2 = draws.geometry[self.q1][:, 0] ** 0.5, draws.geometry[self.q2][:, 0]
        return np.array([_from_share(total), total * (1 - 2 * _from_share(q2))])

    def decode(self, position: Array, theta: Parameters) -> tuple[Array, Array]:
        total, first = _share(position[0])
        q2, second = _share((1 - position[1] / total) / 2)
        return namespace(position).stack([total**2, q2]), first + second


class Duration(NamedTuple):
    """In the place of the star's density, the logarithm of a power of one transit's duration, which the data fix."""

    slot: int

    @property
    def places(self) -> list[tuple[str, int]]:
        return [("star_density", 0)]

    def _factor(self, theta: Parameters) -> Array:
        impact, ratio = (theta.extras[name][:, self.slot] for name in ("impact", "radius_ratio"))
        return (chord(impact, ratio) * namespace(impact).exp(log_slowness(theta, self.slot))) ** 3

    def encode(self, draws: Parameters) -> Array:
        return np.log(draws.geometry["star_density"].T / self._factor(draws))

    def decode(self, position: Array, theta: Parameters) -> tuple[Array, Array]:
        density = namespace(position).exp(position) * self._factor(theta)
        return density, namespace(position).log(density[0])
