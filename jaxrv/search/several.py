"""Seek several planets at once, in closed form. Each is a wave and its harmonic, which is an orbit to first order in e.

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

_MOST, _FEW_ROWS = 4, 200  # planets in a set; and the visits beyond which one of so many would stand out alone
_SETS, _TRIED, _STARTS = 12, 120, 4  # the sets that are kept; that are made from those; and that are fitted
_SLOW = np.array([0.3, 0.7])  # cycles over the baseline, which no periodogram lists
_STEP = 0.2  # the most cycles by which a period is moved at a time
_USUAL_E, _USUAL_K = 0.2, 0.4  # the widths of the priors; that of K is over the velocities' spread
_OF_NOISE = 3.0  # the log odds that two more peaks usually gain in pure noise
_PRICE = 4.0  # and those that each planet of a set must gain


def _waves(left: Residuals, sets: np.ndarray) -> np.ndarray:
    """Give the complex waves of sets of frequencies, and then their harmonics, as (set, wave, row)."""
    wave = np.exp(1j * TURN * sets[..., None] * left.time)
    return np.concatenate([wave, _USUAL_E * wave**2], 1)


def _columns(waves: np.ndarray) -> np.ndarray:
    return np.concatenate([waves.real, -waves.imag], 1)


def _amplitudes(problem: Problem, left: Residuals, waves: np.ndarray) -> np.ndarray:
    along, across = np.split(left.coefficients(_columns(waves), _USUAL_K * problem.scales.spread), 2, 1)
    return along + 1j * across


def _tuned(problem: Problem, left: Residuals, sets: np.ndarray) -> np.ndarray:
    """Take a Gauss-Newton step in all the frequencies of each set, since each pulls the others' peaks aside."""
    count, waves, width = sets.shape[1], _waves(left, sets), _USUAL_K * problem.scales.spread
    fitted = (_amplitudes(problem, left, waves)[..., None] * waves)[:, :count] / width
    slopes = -fitted.imag * TURN * left.time / problem.baseline
    cycles = left.coefficients(np.concatenate([_columns(waves), slopes], 1), width)[:, -count:] / width
    return sets + np.clip(cycles, -_STEP, _STEP) / problem.baseline


def _with_one_more(problem: Problem, left: Residuals, sets: np.ndarray, period: Settled) -> tuple[np.ndarray, float]:
    """Add to each set the peaks of what it leaves. Give the best new sets, and the log odds of the first."""
    waves, grown, spacing = _waves(left, sets), list[list[float]](), 0.5 / problem.baseline
    curves = left.gain * (_amplitudes(problem, left, waves)[..., None] * waves).real.sum(1)
    for own, white in zip(sets, left.white - left.refitted(curves).white, strict=True):
        frequency, power = quick_periodogram(problem, left._replace(white=white), period)
        highest = frequency[peaks(frequency, power - np.log(frequency), _TRIED // len(sets), spacing)]
        grown += [[*own, each] for each in (*highest, *_SLOW / problem.baseline)]
    fastest, slowest = 1 / np.array(likely_range(period))
    sets = np.sort(np.clip(_tuned(problem, left, np.array(grown)), slowest, fastest))
    odds = left.log_bayes_factors(_columns(_waves(left, sets)), WIDTHS * problem.scales.spread).max(1)
    odds += log_odds_of_peak(problem, 1 / sets).sum(1)
    sets = sets[np.argsort(-odds)]
    repeats = np.tril((np.abs(sets[:, None] - sets) < spacing).all(-1), -1).any(1)
    return sets[~repeats][:_SETS], odds.max()


def _as_starts(linear: Linearised, left: Residuals, sets: np.ndarray) -> Parameters:
    """An orbit is K cos(M + omega) + K e cos(2 M + omega), so the ratio of its two waves gives e and the phase."""
    starts = linear.theta.repeated(len(sets))
    first, second = np.split(_amplitudes(linear.problem, left, _waves(left, sets)).T, 2)
    for period, own, ratio in zip(1 / sets.T, first, _USUAL_E * second / first, strict=True):
        shape = {"e": np.clip(abs(ratio), 0.02, 0.6), "phase": np.angle(ratio), "omega": np.angle(own / ratio)}
        starts = starts.adding(starts.planets, period=period, k=abs(own), **shape)
    return starts


def several_more(linear: Linearised, room: int, to_beat: float) -> list[Parameters]:
    """List starts with two more planets, with three, and so on; or none, if they could not gain `to_beat`.

    Correlated noise may have absorbed some of them, so they are sought as if the noise were white.
    """
    if room < 2 or len(linear.problem.rv) > _FEW_ROWS:
        return []
    problem, white, slot = linear.problem, linear.as_white(), linear.theta.planets
    left, levels, odds = white.seeking(slot), [np.empty((1, 0))], [0.0]
    while len(levels) <= min(room, _MOST) and (len(odds) < 3 or odds[-1] > odds[-3] + _OF_NOISE):
        sets, highest = _with_one_more(problem, left, levels[-1], problem.orbit(slot).period)
        levels, odds = [*levels, sets], [*odds, highest]
    count = np.argmax(odds - _PRICE * np.arange(len(odds))) if max(odds) > to_beat else 0
    return [quietened(_as_starts(white, left, sets[:_STARTS]), linear) for sets in levels[2 : count + 1]]
