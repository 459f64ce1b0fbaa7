"""Signals that are worth naming, though they are less likely than not. They come from draws that we already have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.search.aliases import find_aliases, label_periods
from jaxrv.search.counting import frequency_ranges, inside, periods_by_alias, probability_within

_LEAST_PROBABILITY, _LEAST_DRAWS, _MOST = 0.02, 5, 5
_ABOVE_THE_PRIOR = 5.0  # a range of periods that the data favour by less is only where an unseen planet could hide


class Candidate(NamedTuple):
    period: np.ndarray  # draws
    k: np.ndarray
    probability: float
    under_white: bool = False  # whether these are its draws under white noise, which would claim it


def candidates(
    problem: Problem, levels: Sequence[Parameters], by_count: np.ndarray, fitted: int, white: Parameters | None
) -> list[Candidate]:
    """Name the signals beyond the `fitted` number. `levels` holds the posterior for each number of planets.

    `white` holds draws with one more planet, if white noise would claim it. It is named whatever its probability, since
    it is the one that people publish.
    """
    periods, baseline = [each.period for each in levels], problem.baseline
    own = periods_by_alias(periods[fitted], find_aliases(periods[fitted], baseline))
    medians = np.array([np.median(modes[0]) for modes in own])
    taken = np.vstack([np.empty((0, 2)), *(frequency_ranges(modes, baseline) for modes in own)])

    def is_new(period: np.ndarray) -> np.ndarray:
        return ~inside(period, taken)

    def candidate(period: np.ndarray, k: np.ndarray, under_white: bool = False) -> Candidate:
        ranges = frequency_ranges([period], baseline, margin=0.5)
        return Candidate(period, k, probability_within(ranges, medians, periods, by_count), under_white)

    found = []
    if fitted + 1 < len(levels) and isinstance(prior := problem.blind.period, Prior):
        above = levels[fitted + 1 + int(np.argmax(by_count[fitted + 1 :]))]
        period, k = (values[is_new(above.period)] for values in (above.period, above.k))
        label = label_periods(period, baseline) if len(period) else np.empty(0, int)
        for rows in (label == mode for mode in np.unique(label)[: 2 * _MOST]):
            expected = np.ptp(prior.cdf(np.quantile(period[rows], [0.05, 0.95])))
            copies = np.unique(period[rows], return_counts=True)[1]  # resampling repeats a draw of large weight
            if (
                rows.sum() / len(above.period) > _ABOVE_THE_PRIOR * expected
                and rows.sum() > _LEAST_DRAWS * copies.max()
            ):
                found.append(candidate(period[rows], k[rows]))
    found = sorted((each for each in found if each.probability > _LEAST_PROBABILITY), key=lambda c: -c.probability)
    if white is not None and is_new(white.period[0]).sum() == 1:
        slot = int(np.argmax(is_new(white.period[0])))
        cycles = baseline / np.array([white.period[0, slot], *(np.median(each.period) for each in found[:_MOST])])
        # Less than half an orbit is a drift, which the noise and the trend describe better.
        if cycles[0] > 0.5 and (np.abs(cycles[1:] - cycles[0]) > 1).all():
            return [*found[:_MOST], candidate(white.period[:, slot], white.k[:, slot], under_white=True)]
    return found[:_MOST]
