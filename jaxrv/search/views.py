"""Look for one more planet under several draws of the noise, since one such view can hide what another shows."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.model.defaults import likely_range
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.terms.noise import Own
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.search.least_squares import Fits, LeastSquares
from jaxrv.search.periodogram import peaks, periodogram
from jaxrv.search.residuals import residuals_of
from jaxrv.search.solutions import Solution, carried, refit, weigh, white_noise
from jaxrv.search.trials import MOST_WELLS, add_planet, alike, distinct

_RIVAL_DEPTH = 25.0  # in log-evidence: a well this far behind may still win once the next planet is in
_OTHER_PERIOD = 0.2  # in its logarithm
_PARENTS, _NOISE_DRAWS = 3, 128


class View(NamedTuple):
    """Wells with one more planet, the best first, under one draw of the noise."""

    solver: LeastSquares
    fits: Fits
    gain: np.ndarray  # in log-evidence, over the best solution without that planet
    noises: Own  # draws that suit them, or none

    @classmethod
    def of(cls, solution: Solution) -> "View":
        return cls(solution.solver, solution.fit, np.zeros(1), solution.noises)

    def wells_in(self, problem: Problem) -> Parameters:
        return carried(self.fits.theta, self.solver.problem, problem)


def look(problem: Problem, parents: Parameters, noise: Own, noises: Own, random: np.random.Generator) -> View:
    """Add a planet to the first parent, and to the best few of the others."""
    before, fits = refit(problem, parents.take(slice(1 + _PARENTS * MOST_WELLS)), noise, 8)
    merit = before.log_evidence(fits)
    floor, alive = merit.max(), merit > merit.max() - _RIVAL_DEPTH
    merit[0] = np.inf
    chosen = distinct(problem, fits.theta, merit, _PARENTS)
    solver, fits = add_planet(problem, fits.theta.take(chosen[alive[chosen] | (chosen == 0)]), floor, random)
    return View(solver, fits, solver.log_evidence(fits) - floor, noises)


def under_own_noise(
    problem: Problem, wells: Parameters, noises: Own, floor: float, random: np.random.Generator
) -> View:
    """Fit the noise round the first of these wells, from the draws `noises` if any, and refit the others under it.

    `floor` is the log-evidence without the last planet.
    """
    best = weigh(problem, wells.take(0), noises or None, random)
    fits = best.solver.refine(concatenate([best.fit.theta, wells]).with_noise(best.theta.noise), 8)
    merit = best.solver.log_evidence(fits)
    return View(best.solver, fits, merit - merit[0] + best.log_evidence - floor, best.noises)


def roaming_periods(problem: Problem) -> list[tuple[str, Prior]]:
    """List the noise's periods whose priors are wide enough to hold several of the star's."""
    priors = [(term.period, problem.noise_entries[term.period][0].prior) for term in problem.noise.terms if term.period]
    wide = math.exp(2 * _OTHER_PERIOD)
    return [(name, p) for name, p in priors if isinstance(p, Prior) and p.quantile(0.99) > wide * p.quantile(0.01)]


def _at_other_periods(problem: Problem, best: Parameters, random: np.random.Generator) -> Iterator[View]:
    """A periodic noise may have locked on to the planet, so look again with it at the star's other periods."""
    for name, prior in roaming_periods(problem):
        term = next(term for term in problem.noise.terms if term.period == name)
        left = residuals_of(problem, best._replace(noise=white_noise(problem, best.noise["jitter"])))
        scan = periodogram(problem, left, prior)
        for period in 1 / scan.frequency[peaks(np.log(scan.frequency), scan.gain, 3, _OTHER_PERIOD)]:
            if abs(math.log(period / best.noise[name][0])) > _OTHER_PERIOD:
                start = best.noise | {name: np.array([value]) for name, value in term.at_period(period).items()}
                near = {name: _near(problem, name, values, random) for name, values in start.items()}
                centre = {name: np.median(values, 0) for name, values in near.items()}
                yield look(problem, best.take(np.newaxis), centre, near, random)


def _near(problem: Problem, name: str, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    ends = np.transpose([likely_range(entry.prior) for entry in problem.noise_entries[name]])
    return np.clip(values * np.exp(random.normal(0, 0.15, (_NOISE_DRAWS, len(values)))), *ends)


def beyond(
    problem: Problem, draws: Parameters, best: Parameters, rivals: Parameters, random: np.random.Generator
) -> list[View]:
    """Look for one more planet than the posterior `draws` has, whose best single draw is `best`."""
    parents = concatenate([best.take(np.newaxis), rivals])
    views = [look(problem, parents, best.noise, draws.noise, random)]
    if not problem.noise.strengths:
        return views
    # The noise may have absorbed the planet, so look as if it were white too, and refit it for what is found.
    views += [look(problem, parents.take([0]), white_noise(problem, best.noise["jitter"]), {}, random)]
    floor = weigh(problem, best, draws.noise, random).log_evidence
    views += _at_other_periods(problem, best, random)
    return [under_own_noise(problem, view.fits.theta, view.noises, floor, random) for view in views]


def brought_over(problem: Problem, views: Sequence[View], gain: float, random: np.random.Generator) -> list[View]:
    """Refit the wells that were found under drafts of this problem. The best of them gains `gain` in log-evidence."""
    groups: list[tuple[list[Parameters], Own]] = []
    for view in views:
        wells = view.wells_in(problem)
        same = [
            own for own, _ in groups if not problem.noise.strengths or alike(problem, own[0].take(0), wells.take(0))
        ]
        if same:
            same[0].append(wells)
        else:
            groups.append(([wells], view.noises if problem.noise.strengths else {}))
    found = [under_own_noise(problem, concatenate(wells), noises, 0.0, random) for wells, noises in groups]
    best = max(view.gain.max() for view in found)
    return [view._replace(gain=view.gain - best + gain) for view in found]
