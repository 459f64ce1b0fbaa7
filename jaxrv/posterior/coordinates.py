"""The one map from unbounded coordinates to bounded values. It takes NumPy or JAX arrays, and answers in kind.

Each value has a *place* between 0 and 1 in its range. That is linear in the value below a knee, and logarithmic above
it. The place comes from one coordinate or from two:

- On a line, it is Page's (1977) approximation to the normal distribution, a logistic of a cubic. A plain logistic would
  give exponential tails to a jitter that nears zero, and chains stick where tails are heavier than their proposal's.
- On a disc, it is 1 - exp(-r^2 / 2), and a second value is the angle. So a circular orbit is a point like any other.

Either way, a density that is flat in the place is very nearly a unit normal in the coordinates.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrv.kinds import Array
from jaxrv.model.defaults import gaussian_stand_in
from jaxrv.model.priors import Beta, Prior
from jaxrv.orbits.conventions import namespace

_CUBIC = 0.0173
_FARTHEST = 100.0  # standard deviations: where a prior with no end is cut, which still lets data overrule it
_KNOTS, _FLOOR = 2048, 0.05  # of a warp; and the share of it that is spread over the whole range
_EDGE = 1e-9  # how near an end of its range a value is put


@functools.lru_cache(1024)
def range_of(prior: Prior) -> tuple[float, float, float]:
    """Give the lower end, the knee and the upper end. The knee is the median, less the lower end."""
    median, reach = float(prior.quantile(0.5)), _FARTHEST * gaussian_stand_in(prior)[1]
    low = prior.low if math.isfinite(prior.low) else median - reach
    return low, median - low, prior.high if math.isfinite(prior.high) else median + reach


def power_for(prior: Prior) -> float:
    """A Beta's density can be infinite at zero, which would trap a climb. This power of the place flattens that."""
    return 1 / min(prior.a, 1) if isinstance(prior, Beta) and prior.low == 0 else 1.0


def polar(x: Array, y: Array) -> tuple[Array, Array]:
    """Give the squared radius and the angle, with a finite gradient at the centre."""
    xp, square = namespace(x), x * x + y * y
    off_centre = square > 1e-20  # nearer, the angle's gradient would only magnify rounding
    return square, xp.arctan2(xp.where(off_centre, y, 0), xp.where(off_centre, x, 1))


class Coordinates(NamedTuple):
    """Positions are (coordinate, point): the lines, the discs' x, and their y. So are values, with sizes and angles."""

    low: np.ndarray  # these three are (value, 1), for the lines and then the discs' sizes
    knee: np.ndarray
    high: np.ndarray
    lines: int
    warps: dict[int, np.ndarray]  # for some lines, the place at each of many even steps. Only the host takes these.
    powers: np.ndarray | None = None  # (value, 1), to which the places are raised

    def place(self, values: np.ndarray, rows: int | slice = slice(None)) -> np.ndarray:
        low, knee, high = self.low[rows], self.knee[rows], self.high[rows]
        return np.log1p(np.maximum(values - low, 0) / knee) / np.log1p((high - low) / knee)

    def exponential(self, line: int, values: np.ndarray) -> np.ndarray:
        """Give a warp for the size of a noise. Its posterior is often flat from zero to an edge near twice its mean.

        That is very skewed on a line that spans the whole prior, and nearly normal under an exponential distribution.
        """
        place, low, knee = np.linspace(0, 1, _KNOTS) ** 2, self.low[line], self.knee[line]
        excess = knee * np.expm1(np.log1p((self.high[line] - low) / knee) * place)
        mean = np.maximum(np.maximum(values - low, 0).mean(), 1e-6 * knee)  # a first guess may lie outside the prior
        mass = _FLOOR * place - np.expm1(-excess / mean)
        return np.interp(np.linspace(0, mass[-1], _KNOTS), mass, place)

    def decode(self, position: Array) -> tuple[Array, Array]:
        """Give the values, and the log of the Jacobian."""
        xp, x = namespace(position), position[: self.lines]
        square, angle = polar(position[self.lines : len(self.low)], position[len(self.low) :])
        logit = x + _CUBIC * x * x * x
        place = xp.concatenate([(1 + xp.tanh(logit / 2)) / 2, -xp.expm1(-square / 2)])
        log_slope = xp.log((1 + 3 * _CUBIC * x * x) / (1 + xp.exp(-xp.abs(logit))) ** 2) - xp.abs(logit)
        for line, knots in self.warps.items():
            cells = len(knots) - 1
            cell = np.minimum(np.nan_to_num(place[line] * cells).astype(int), cells - 1)
            slope = (knots[cell + 1] - knots[cell]) * cells
            place[line] = knots[cell] + slope * (place[line] - cell / cells)
            log_slope[line] += np.log(slope)
        if self.powers is not None:
            stretch = (np.log(self.powers) + (self.powers - 1) * xp.log(place + 1e-300)).sum(0)
            place, log_slope = (place + 1e-300) ** self.powers, xp.vstack([log_slope, stretch])
        span = np.log1p((self.high - self.low) / self.knee)
        values = xp.minimum(self.low + self.knee * xp.expm1(span * place), self.high)
        log_volume = np.log(self.knee * span).sum() + (span * place).sum(0) + log_slope.sum(0) - square.sum(0) / 2
        return xp.concatenate([values, angle]), log_volume

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Undo `decode`. A value outside its range is brought just inside."""
        place, angle = self.place(values[: len(self.low)]), values[len(self.low) :]
        place = place if self.powers is None else place ** (1 / self.powers)
        for line, knots in self.warps.items():
            place[line] = np.interp(place[line], knots, np.linspace(0, 1, len(knots)))
        along, size = np.split(np.clip(place, _EDGE, 1 - _EDGE), [self.lines])
        root, radius = (3 * _CUBIC) ** 0.5, np.sqrt(-2 * np.log1p(-size))
        x = 2 / root * np.sinh(np.arcsinh(1.5 * root * np.log(along / (1 - along))) / 3)  # the cubic's one real root
        return np.vstack([x, radius * np.cos(angle), radius * np.sin(angle)])
