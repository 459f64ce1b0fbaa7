"""How many planets there are, and how probable each one is."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from jaxrv.model.problem import Problem

LOG_ODDS_PER_PLANET = math.log(0.5)  # before any data, each further planet is half as likely
WORTH_FITTING = 0.9  # a less probable planet roams over all periods, and would only blur the others


def assumed_planets(problem: Problem) -> int:
    """Those with an ephemeris, which exist whatever the velocities say."""
    return sum(orbit.timed is not None for orbit in problem.known)


def count_probabilities(log_evidence: Sequence[float], least: int = 0) -> np.ndarray:
    """For 0, 1, ... planets, given that there are at least `least`."""
    counts = np.arange(len(log_evidence))
    return softmax(np.where(counts >= least, log_evidence + LOG_ODDS_PER_PLANET * counts, -np.inf))


def too_few_nights(problem: Problem, planets: int) -> bool:
    """Whether the data could not tell this many planets from an overfit."""
    return bool(problem.share.sum() < 2 * problem.free_parameters(planets))


def probability_within(ranges: np.ndarray, periods: Sequence[np.ndarray], probabilities: np.ndarray) -> float:
    """That some planet's frequency lies in one of `ranges`, averaged over the numbers of planets.

    `periods` holds the (draw, planet) posterior for each number.
    """
    total = 0.0
    for period, probability in zip(periods, probabilities, strict=True):
        frequency = 1 / period[..., None]
        total += probability * ((frequency >= ranges[:, 0]) & (frequency <= ranges[:, 1])).any((1, 2)).mean()
    return min(float(total), 1.0)
