"""Seek several planets at once, as circular orbits and in closed form.

Planets of like size are each other's noise. The first few gain nothing, and their highest peak may be a false one. So
a search that adds the best planet at a time would stop early, or go astray. This one keeps several sets of periods.
"""

import numpy as np

from jaxrv.model.defaults import likely_range
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Settled
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN
from jaxrv.peaks import peaks
from jaxrv.search.periodogram import quick_periodogram
from jaxrv.search.residuals import Linearised, Residuals
from jaxrv.search.trials import WIDTHS, log_odds_of_peak, quietened

_SETS, _TRIED, _STARTS = 8, 96, 4  # the sets that are kept; that are made from those; and that are fitted
_SLOW = np.array([0.3, 0.7])  # cycles over the baseline, which no periodogram lists
_STEP = 0.2  # the most cycles by which a period is moved at a time
_MOST = 5  # planets in a set
_USUAL, _WORTH_A_FIT = 2.5, 4.0  # in log odds for each planet: more than noise gives as a rule, and seldom gives


def _waves(left: Residuals, sets: np.ndarray) -> np.ndarray:
    """Give the columns that K cos omega and K sin omega multiply, as (set, column, row), for sets of frequencies."""
    angle = TURN * sets[..., None] * left.time
    return np.concatenate([np.cos(angle), -np.sin(angle)], 1)


def _tuned(problem: Problem, left: Residuals, sets: np.ndarray) -> np.ndarray:
    """Take a Gauss-Newton step in all the frequencies of each set, since each pulls the others' peaks aside."""
    count, waves, width = sets.shape[1], _waves(left, sets), problem.scales.spread
    along, across = np.split(left.coefficients(waves, width)[..., None] / width, 2, 1)
    slopes = (along * waves[:, count:] - across * waves[:, :count]) * TURN * left.time / problem.baseline
    cycles = left.coefficients(np.concatenate([waves, slopes], 1), width)[:, 2 * count :] / width
    return sets + np.clip(cycles, -_STEP, _STEP) / problem.baseline


def _with_one_more(problem: Problem, left: Residuals, sets: np.ndarray, period: Settled) -> tuple[np.ndarray, float]:
    """Add to each set the peaks of what it leaves. Give the best new sets, and the log odds of the first."""
    waves, grown, spacing = _waves(left, sets), list[list[float]](), 0.5 / problem.baseline
    curves = left.gain * (left.coefficients(waves, problem.scales.spread)[:, None] @ waves)[:, 0]
    for own, white in zip(sets, left.white - left.refitted(curves).white, strict=True):
        frequency, power = quick_periodogram(problem, left._replace(white=white), period)
        highest = frequency[peaks(frequency, power - np.log(frequency), _TRIED // len(sets), spacing)]
        grown += [[*own, each] for each in (*highest, *_SLOW / problem.baseline)]
    fastest, slowest = 1 / np.array(likely_range(period))
    sets = np.sort(np.clip(_tuned(problem, left, np.array(grown)), slowest, fastest))
    odds = left.log_bayes_factors(_waves(left, sets), WIDTHS * problem.scales.spread).max(1)
    odds += log_odds_of_peak(problem, 1 / sets).sum(1)
    sets = sets[np.argsort(-odds)]
    repeats = np.tril((np.abs(sets[:, None] - sets) < spacing).all(-1), -1).any(1)
    return sets[~repeats][:_SETS], odds.max()


def _as_starts(linear: Linearised, left: Residuals, sets: np.ndarray) -> Parameters:
    starts = linear.theta.repeated(len(sets))
    along, across = np.split(left.coefficients(_waves(left, sets), linear.problem.scales.spread).T, 2)
    for period, k, omega in zip(1 / sets.T, np.hypot(along, across), np.arctan2(across, along), strict=True):
        starts = starts.adding(starts.planets, period=period, k=k, e=0.05, omega=omega, phase=0.0)
    return starts


def several_more(linear: Linearised, room: int) -> list[Parameters]:
    """List starts with one more planet, with two, and so on, up to the number that is most worth a fit."""
    problem, white, slot = linear.problem, linear.as_white(), linear.theta.planets
    left, levels, odds = white.seeking(slot), [np.empty((1, 0))], [0.0]
    while len(levels) <= min(room, _MOST) and odds[-1] >= (_USUAL * (len(levels) - 2) if len(levels) > 2 else -np.inf):
        sets, highest = _with_one_more(problem, left, levels[-1], problem.orbit(slot).period)
        levels, odds = [*levels, sets], [*odds, highest]
    count = int(np.argmax(odds - _WORTH_A_FIT * np.arange(len(odds))))
    return [quietened(_as_starts(white, left, sets[:_STARTS]), linear) for sets in levels[1 : count + 1]]
