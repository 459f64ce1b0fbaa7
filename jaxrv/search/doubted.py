"""Signals that stand out under white noise, but that the fitted noise could explain. None goes unmentioned."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.model.additions import Additions, Doubted
from jaxrv.model.defaults import likely_range
from jaxrv.model.problem import Problem
from jaxrv.posterior.parameters import Parameters
from jaxrv.search.candidates import add_planet
from jaxrv.search.counting import SECURE, SECURE_GAIN, probability_within, too_few_nights
from jaxrv.search.solutions import Solution, weigh

_NOTABLE = 3.0  # in log-evidence: odds of ten to one, after the prior's
_NEAR_A_DAY = 0.05  # cycles a day


class WhiteSignal(NamedTuple):
    shortest: float
    longest: float
    clear: bool  # whether a fit under white noise would claim it


def _white_peak(solution: Solution, random: np.random.Generator) -> Parameters:
    """The next planet. A slow signal has an alias near a day, which is taken only if it is much the better."""
    solver, fits = add_planet(solution.problem, solution.fit.theta, np.inf, random)
    frequency = 1 / fits.theta.period[:, -1]
    daily = (frequency > 0.5) & (np.abs(frequency - np.rint(frequency)) < _NEAR_A_DAY)
    return fits.theta.take(np.argmax(solver.log_evidence(fits) - SECURE_GAIN * daily))


def _white_signals(problem: Problem, best: Parameters, most: int, likely: bool) -> list[WhiteSignal]:
    """Further signals, if the noise were white: two at most. If one is `likely`, the first need not be clear."""
    random, found = np.random.default_rng(0), list[WhiteSignal]()
    nightly = tuple(name for name in problem.additions.noise if name == "nightly")  # or a night would count many times
    solution = weigh(problem.varied(problem.additions._replace(noise=nightly)), best, None, random)
    for slot, needed in zip(
        range(best.planets, most), (-SECURE_GAIN if likely else _NOTABLE, SECURE_GAIN), strict=False
    ):
        if too_few_nights(problem, slot + 1):
            break
        more = weigh(solution.problem, _white_peak(solution, random), None, random)
        *others, cycles = problem.baseline / more.theta.period
        kept = np.abs(np.array(others) - problem.baseline / solution.theta.period) < 1
        apart = np.abs(np.array(others) - cycles) > 1.5
        # Less than half an orbit is a drift, which the noise and the trend describe better.
        if more.log_evidence < solution.log_evidence + needed or cycles < 0.5 or not (kept & apart).all():
            break
        ends = problem.baseline / np.array([cycles + 0.5, max(cycles - 0.5, cycles / 2)])
        shortest, longest = np.clip(ends, *likely_range(problem.blind.period)).tolist()
        found.append(WhiteSignal(shortest, longest, more.log_evidence > solution.log_evidence + SECURE_GAIN))
        solution = more
    return found


def with_signals(
    problem: Problem, best: Parameters, most: int, periods: Sequence[np.ndarray], by_count: np.ndarray
) -> Additions:
    """The problem's additions, with the signals beyond `best`. The last two arguments are for each number of planets.

    One that the noise all but rules out would only slow the fit and skew that noise, so it is named in a note. The
    strongest is fitted even so, if white noise would claim it: that is the one that people publish.
    """
    likely, doubted, notes = by_count[best.planets + 1 :].sum() > 0.5, list[Doubted](), []
    if not likely and set(problem.additions.noise) <= {"nightly"}:
        return problem.additions
    for place, signal in enumerate(_white_signals(problem, best, most, likely)):
        frequency = (1 / signal.shortest + 1 / signal.longest) / 2
        peak = frequency + np.array([[-1.5, 1.5]]) / problem.baseline
        if probability_within(peak, periods, by_count) > 1 - SECURE or (signal.clear and place == 0):
            doubted.append(Doubted(best.planets + len(doubted), signal.shortest, signal.longest))
        else:
            notes.append(
                f"Under white noise there is a signal near {1 / frequency:.4g} d. The fitted noise explains it, and "
                f"its probability is under {1 - SECURE:.2f}. To fit it, list a planet there in a model."
            )
    return problem.additions._replace(doubted=tuple(doubted), notes=(*problem.additions.notes, *notes))
