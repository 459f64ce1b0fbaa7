"""How often noise alone gives a peak as high as one that is seen, anywhere in a periodogram.

The approximation is that of Baluev (2008, MNRAS 385, 1279), which errs on the side of caution. Delisle, Hara &
Segransan (2020, A&A 635, A83) showed that correlated noise changes only the effective span of the times in it.
"""

import math
import numbers
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jaxrv.errors import InputError
from jaxrv.model.defaults import likely_range
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import LogUniform
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN
from jaxrv.search.periodogram import periodogram
from jaxrv.search.residuals import Linearised, Residuals

_MARGIN = 1.2  # the factor by which a periodogram reaches beyond the shortest and the longest fitted period
_LEAST_FREEDOM = 3.0  # a sinusoid takes two degrees of freedom, and one must be left to measure the noise
_HIGHEST_POWER = 1 - 1e-12


@dataclass(frozen=True)
class Chance:
    """The distribution of a periodogram's highest power, when there is only noise."""

    freedom: float  # the number of visits, less the number of parameters that were fitted
    bandwidth: float  # the highest frequency, times the effective span of the times

    @classmethod
    def of(cls, problem: Problem, left: Residuals, shortest: float) -> "Chance":
        # Delisle et al. weight each pair of times by a sinc, which leaves the diagonal when the search reaches a day.
        spread = np.cov(left.time, aweights=left.weight + 1e-300, bias=True)
        return cls(float(problem.share.sum() - (left.absorbed**2).sum()), math.sqrt(2 * TURN * spread) / shortest)

    def __call__(self, power: ArrayLike) -> np.ndarray:
        power, before, after = np.clip(power, 0, _HIGHEST_POWER), self.freedom, self.freedom - 2
        if before < _LEAST_FREEDOM:
            return np.ones_like(power)
        # The expected number of upcrossings vanishes at zero power too, where the false alarm is certain.
        rising = np.maximum(power, 1 / (before - 2))
        factor = math.exp(math.lgamma(before / 2) - math.lgamma((before - 1) / 2))
        crossings = factor * self.bandwidth * (1 - rising) ** ((after - 1) / 2) * np.sqrt(rising)
        single = (1 - power) ** (after / 2)
        return single * np.exp(-crossings) - np.expm1(-crossings)


@dataclass(frozen=True, eq=False)
class Periodogram:
    """The power of a circular orbit at each period. Get one from `jaxrv.periodogram`.

    - `period`: in days, rising.
    - `power`: the share of chi-squared that a sinusoid of that period removes, from 0 to 1.
    """

    period: np.ndarray
    power: np.ndarray
    _chance: Chance = field(repr=False)

    def false_alarm(self, power: ArrayLike) -> np.ndarray:
        """Give the probability that noise alone reaches this power, at any of the periods."""
        return self._chance(power)

    def level(self, probability: float) -> float:
        """Give the power whose false-alarm probability is this one. It is 1 if there are too few rows to reach that."""
        if not (isinstance(probability, numbers.Real) and 0 < float(probability) < 1):
            raise InputError(f"a false-alarm probability lies between 0 and 1, such as 0.01, and not {probability!r}.")
        low, high = 0.0, 1.0
        for _ in range(8):  # each gains two digits. Importing SciPy's solvers would take a tenth of a report's time.
            powers = np.linspace(low, high, 101)
            last = min(int(np.flatnonzero(np.append(True, self._chance(powers[1:]) >= probability))[-1]), 99)
            low, high = powers[last : last + 2]
        return float(high)


def _range(problem: Problem, fitted: np.ndarray) -> tuple[float, float]:
    """Give the range of the search, widened to hold every fitted period."""
    shortest, longest = likely_range(problem.blind.period)
    return min(shortest, fitted.min(initial=np.inf) / _MARGIN), max(longest, fitted.max(initial=0) * _MARGIN)


def _power(left: Residuals, gain: np.ndarray) -> np.ndarray:
    return np.clip(2 * gain / (left.chi_squared + 1e-300), 0, 1)


def scan(problem: Problem, theta: Parameters, fitted: np.ndarray) -> Periodogram:
    """Give the periodogram of what `theta` leaves, under its noise, over a range that holds the `fitted` periods."""
    left, (shortest, longest) = Linearised(problem, theta).seeking(theta.planets), _range(problem, fitted)
    found = periodogram(problem, left, LogUniform(shortest, longest))
    return Periodogram(1 / found.frequency[::-1], _power(left, found.gain[::-1]), Chance.of(problem, left, shortest))


def of_signal(linear: Linearised, slot: int) -> float:
    """Give the false-alarm probability of one signal's peak, with all the other signals fitted."""
    problem, best, left = linear.problem, linear.theta, linear.seeking(slot)
    frequency = 1 / best.period[slot] + np.linspace(-0.5, 0.5, 11) * min(1 / problem.baseline, 1 / best.period[slot])
    angle = TURN * np.outer(frequency, left.time)
    waves = np.stack([np.cos(angle), np.sin(angle)], 1)
    fall, _ = left.trial(waves, problem.scales.spread)
    return float(Chance.of(problem, left, _range(problem, best.period)[0])(_power(left, fall.max() / 2)))
