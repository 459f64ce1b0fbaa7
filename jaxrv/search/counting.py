"""How many planets there are, and how probable each one is."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from jaxrv.model.problem import Problem

SECURE = 0.99  # the probability that a companion must have
LOG_ODDS_PER_PLANET = math.log(0.5)  # before any data, each further planet is half as likely
SECURE_GAIN = math.log(SECURE / (1 - SECURE)) - LOG_ODDS_PER_PLANET  # in log-evidence


def assumed_planets(problem: Problem) -> int:
    """Those with an ephemeris, which exist whatever the velocities say."""
    return sum(orbit.timed is not None for orbit in problem.known)


def count_probabilities(log_evidence: Sequence[float], least: int = 0) -> np.ndarray:
    """For 0, 1, ... planets, given that there are at least `least`."""
    counts = np.arange(len(log_evidence))
    return softmax(np.where(counts >= least, log_evidence + LOG_ODDS_PER_PLANET * counts, -np.inf))


def worth_fitting(log_evidence: Sequence[float], least: int) -> int:
    """How many planets to report. A weak one roams over all periods and blurs the others, the more so the more
    there are: so each of the first three must have odds of 20 to 1, and any further one of 100 to 1."""
    counts = np.arange(len(log_evidence))
    price = np.cumsum(np.where(counts <= 3, math.log(20), math.log(100)) - LOG_ODDS_PER_PLANET)
    return least + int(np.argmax((log_evidence - price)[least:]))


def worth_going_on(log_evidence: Sequence[float], least: int) -> bool:
    """Whether to try one more planet. Two of like size hide each other, so one weak step is allowed early on."""
    top, fitted = len(log_evidence) - 1, worth_fitting(log_evidence, least)
    return fitted == top or (fitted == top - 1 <= 2 and count_probabilities(log_evidence, least)[-1] > 0.5)


def too_few_nights(problem: Problem, planets: int) -> bool:
    """Whether the data could not tell this many planets from an overfit."""
    return bool(problem.nights < 2 * problem.free_parameters(planets))


def probability_within(ranges: np.ndarray, periods: Sequence[np.ndarray], probabilities: np.ndarray) -> float:
    """That some planet's frequency lies in one of `ranges`, averaged over the numbers of planets.

    `periods` holds the (draw, planet) posterior for each number.
    """
    total = 0.0
    for period, probability in zip(periods, probabilities, strict=True):
        frequency = 1 / period[..., None]
        total += probability * ((frequency >= ranges[:, 0]) & (frequency <= ranges[:, 1])).any((1, 2)).mean()
    return min(float(total), 1.0)
