"""How many planets there are, and how probable each one is."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.search.aliases import Aliases, find_aliases

SECURE = 0.99  # the probability that a companion must have
SURE_OF_FEW = 0.999  # and where the nights are few
LOG_ODDS_PER_PLANET = math.log(0.5)  # before any data, each further planet is half as likely
SECURE_GAIN = math.log(SECURE / (1 - SECURE)) - LOG_ODDS_PER_PLANET  # in log-evidence
_NIGHTLY = 1.0027379  # cycles a day, at which a star returns to the meridian
_LEAST_ALIAS, _MOST_ALIASES = 0.005, 10


def log_odds_per_planet(model: Model) -> float:
    """A model's own odds enter its scores, by as much as they differ from `LOG_ODDS_PER_PLANET`."""
    return math.log(model.planet_odds) if model.planet_odds else LOG_ODDS_PER_PLANET


def assumed_planets(problem: Problem) -> int:
    """Those with an ephemeris or an image, which exist whatever the velocities say."""
    return sum(orbit.planet.is_certain for orbit in problem.known)


def count_probabilities(log_evidence: Sequence[float], least: int = 0) -> np.ndarray:
    """For 0, 1, ... planets, given that there are at least `least`."""
    counts = np.arange(len(log_evidence))
    return softmax(np.where(counts >= least, log_evidence + LOG_ODDS_PER_PLANET * counts, -np.inf))


def supported(log_evidence: Sequence[float], least: int) -> int:
    """Count the planets that the evidence supports, wherever their periods lie.

    Each of the first three must have odds of 20 to 1, and any further one of 100 to 1.
    """
    counts = np.arange(len(log_evidence))
    price = np.cumsum(np.where(counts <= 3, math.log(20), math.log(100)) - LOG_ODDS_PER_PLANET)
    return least + int(np.argmax((log_evidence - price)[least:]))


def worth_fitting(log_evidence: Sequence[float], draws: Sequence[Parameters], least: int, baseline: float) -> int:
    """Count the planets to fit: those that are supported, and any further signal that is likelier than not.

    A further one is also fitted, whatever its period, if the others' orbits would be wrong without it. `draws` holds
    the posterior for each number of planets.
    """
    count, by_count = supported(log_evidence, least), count_probabilities(log_evidence, least)
    for period, k, *_ in draws[count + 1 :]:
        modes = find_aliases(period, baseline)
        # An open orbit that is not supported is only a drift, which the trend and the noise describe already.
        closed = modes.located & (np.median(period[modes.main], 0) < baseline)
        main = [own[:1] for own in periods_by_alias(period, modes)]
        likely = closed & (signal_probabilities(main, np.median(k[modes.main], 0), draws, by_count, baseline) > 0.5)
        is_likely = likely.sum() > count - np.sum(np.median(draws[count].period, 0) > baseline)
        if not is_likely and (_still_held(draws[count:], by_count[count:]) > 0.5).all():
            break
        count += 1
    return count


def _still_held(draws: Sequence[Parameters], probabilities: np.ndarray) -> np.ndarray:
    """Give the chance that each planet of the first fit lies within its 95% ranges of P and K, over all these fits."""
    low, high = np.quantile(draws[0][:2], [0.025, 0.975], axis=1)[:, :, None, None]
    orbits = (np.array(each[:2])[..., None] for each in draws)
    return np.average([((x >= low) & (x <= high)).all(0).any(1).mean(0) for x in orbits], 0, probabilities)


def periods_by_alias(period: np.ndarray, modes: Aliases) -> list[list[np.ndarray]]:
    """List each planet's draws of the period in its main mode, and then in each of its aliases."""
    found = []
    for own, label in zip(period.T, modes.label.T, strict=True):
        listed = np.sum(np.bincount(label)[: 1 + _MOST_ALIASES] >= _LEAST_ALIAS * len(label))
        found.append([own[label == mode] for mode in range(max(1, int(listed)))])
    return found


def frequency_ranges(modes: Sequence[np.ndarray], baseline: float, margin: float = 1.0) -> np.ndarray:
    """Give the frequencies that each mode's periods span, with a margin in cycles over the baseline."""
    return np.array([(1 / each.max(), 1 / each.min()) for each in modes]) + np.array([-margin, margin]) / baseline


def worth_going_on(log_evidence: Sequence[float], least: int) -> bool:
    """Whether to try one more planet. Two of like size hide each other, so one weak step is allowed."""
    top, fitted = len(log_evidence) - 1, supported(log_evidence, least)
    return fitted == top or (fitted == top - 1 and count_probabilities(log_evidence, least)[-1] > 0.5)


def too_few_nights(problem: Problem, planets: int) -> bool:
    """Whether the data could not tell this many planets from an overfit."""
    return bool(problem.nights < 2 * problem.free_parameters(planets))


def inside(period: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Say whether each period's frequency lies in one of these ranges."""
    frequency = 1 / period[..., None]
    return ((frequency >= ranges[:, 0]) & (frequency <= ranges[:, 1])).any(-1)


def probability_within(
    ranges: np.ndarray, others: np.ndarray, periods: Sequence[np.ndarray], probabilities: np.ndarray
) -> float:
    """Give the probability of a planet in these ranges of frequency, beyond any that lie there among `others`.

    It is averaged over the numbers of planets, and `periods` holds the (draw, planet) posterior for each number.
    """
    shares = [(inside(period, ranges).sum(1) > inside(others, ranges).sum()).mean() for period in periods]
    return min(float(probabilities @ shares), 1.0)


def _with_daily_aliases(ranges: np.ndarray) -> np.ndarray:
    """Another number of planets may have the same one at an alias that this number's draws do not show."""
    return np.vstack([ranges, np.sort(np.abs(ranges[0] + [[_NIGHTLY], [-_NIGHTLY]]))])


def signal_probabilities(
    signals: list[list[np.ndarray]], k: np.ndarray, draws: Sequence[Parameters], by_count: np.ndarray, baseline: float
) -> np.ndarray:
    """Give the probability of each of a fit's `signals`, as `periods_by_alias` lists them, at any of its aliases.

    Of two that the data barely resolve, the one with the larger `k` needs only one planet there, and the other two.
    """
    medians, periods = np.array([np.median(own[0]) for own in signals]), [each.period for each in draws]
    return np.array(
        [
            probability_within(
                _with_daily_aliases(frequency_ranges(own, baseline)), medians[k > size], periods, by_count
            )
            for own, size in zip(signals, k, strict=True)
        ]
    )
