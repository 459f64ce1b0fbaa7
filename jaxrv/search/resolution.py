"""How finely to look in time: visits too short to smear any orbit, and periods of hours where the data show one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrv.data.nights import VISIT, group_visits
from jaxrv.model.defaults import likely_range, takes_usual_range
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import LogUniform
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.model.terms.keplerian import SHORTEST_PERIOD, ULTRA_SHORT
from jaxrv.posterior import predict
from jaxrv.search.counting import too_few_nights
from jaxrv.search.hypotheses import Hypothesis
from jaxrv.search.periodogram import periodogram, quick_periodogram

_VISITS_PER_ORBIT = 40  # for a known period. It costs K a part in a thousand.
_HARMLESS = 0.1  # of the error of K
_CLEAR = 5.0  # ln of the odds for a signal
_WORTH_A_LOOK = 12.0  # a rough gain in log-likelihood that any signal with those odds exceeds


class Resolution(NamedTuple):
    visit: float  # days: the longest span over which rows are averaged
    shortest: float = SHORTEST_PERIOD  # of the blind search

    @property
    def notes(self) -> list[str]:
        note = f"A signal fits best below {SHORTEST_PERIOD} d, so the search went down to {self.shortest} d."
        return [note] * (self.shortest < SHORTEST_PERIOD)


def first(problem: Problem) -> Resolution:
    periods = [likely_range(orbit.period)[1] for orbit in problem.known]
    return Resolution(problem.model.visit or min([VISIT, *(period / _VISITS_PER_ORBIT for period in periods)]))


def _longest_visit(problem: Problem, best: Parameters) -> float:
    """A mean over a span s misses the curve by its curvature times s^2 / 24."""
    time, half = problem.time[np.bincount(problem.visits.of_row) > 1], problem.seen.binning.visit / 2
    before, now, after = (predict.planet_curves(best, time + shift) for shift in (-half, 0, half))
    curvature = np.abs(before - 2 * now + after).max(1, initial=0) / half**2
    error = (problem.share @ predict.scatter(problem, best.noise) ** -2) ** -0.5
    return math.sqrt(24 * _HARMLESS * error / (curvature.sum() + 1e-300))


def _has_ultra_short(problem: Problem, stages: Sequence[Hypothesis]) -> bool:
    """Whether what any stage left is likelier to lie below the usual search than within it, aliases and all.

    Several planets at its aliases can fit such a signal between them, so the last stage alone would not tell.
    """
    prior = LogUniform(ULTRA_SHORT, max(problem.baseline, 2 * SHORTEST_PERIOD))
    for stage in stages[max(len(problem.known), problem.singled_out) :]:
        left = stage.fit.linear.seeking(stage.theta.planets)
        if quick_periodogram(problem, left, LogUniform(ULTRA_SHORT, SHORTEST_PERIOD))[1].max() < _WORTH_A_LOOK:
            continue
        scan = periodogram(problem, left, prior)
        mass = scan.log_odds + np.log(np.gradient(np.log(scan.frequency)) / math.log(prior.high / prior.low) + 1e-300)
        short = scan.frequency > 1 / SHORTEST_PERIOD
        if logsumexp(mass[short]) > max(logsumexp(mass[~short]), _CLEAR):
            return True
    return False


def finer(stages: Sequence[Hypothesis], asked: Model, now: Resolution) -> Resolution:
    """Give the resolution that the best fits with 0, 1, ... planets call for. It may be the present one."""
    problem, best, wanted = stages[-1].problem, stages[-1].theta, now
    kept = problem.data[problem.kept]
    if asked.visit is None and len(problem.rv) < len(kept) and (span := _longest_visit(problem, best)) < now.visit:
        changes = len(group_visits(kept, True, False, span).data) > len(problem.rv)
        wanted = wanted._replace(visit=span / 2) if changes else wanted
    open_search = takes_usual_range(asked.search.period) and not problem.scales.paper and now.shortest > ULTRA_SHORT
    if open_search and not too_few_nights(problem, max(best.planets, 1)) and _has_ultra_short(problem, stages):
        wanted = wanted._replace(shortest=ULTRA_SHORT)
    return wanted
