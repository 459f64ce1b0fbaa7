"""A draft of the fitted model: the user's model with some terms added, and a quick fit of it."""

import math
from typing import NamedTuple

import numpy as np

from jaxrv.model.problem import OUTLIER_ERROR, Problem
from jaxrv.model.specification import Model
from jaxrv.posterior.parameters import Parameters
from jaxrv.search.menu import Term, model_with
from jaxrv.search.solutions import Solution, carried, reweigh, weigh

# The log prior odds that a visit is bad; and that it is if the one before it was, in the same run of nights.
OUTLIER, NEXT_IN_RUN = -5.0, -0.5
_RUN_GAP = 5.0  # days


def follows(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """Say which of an instrument's visits, given by their indices, come soon after the one before."""
    return np.diff(problem.time[rows], prepend=-np.inf) < _RUN_GAP


def in_runs(problem: Problem) -> np.ndarray:
    """Say which ignored visits follow another in a run."""
    found = np.zeros(len(problem.rv), bool)
    for rows in map(np.flatnonzero, problem.members):
        # The fault of a run is common to its visits, so they miss in one direction.
        sign = np.sign(problem.outlying[rows])
        found[rows] = (sign * np.roll(sign, 1) > 0) & follows(problem, rows)
    return found


def _agreement_in_runs(solution: Solution) -> float:
    """Give the log-evidence that runs gain because half of their visits miss by just as much as the one before."""
    problem, residual = solution.problem, solution.fit.residual[0]
    if not (later := in_runs(problem)).any():
        return 0.0
    change = np.zeros(len(residual))
    for rows in problem.members:
        change[rows] = np.diff(residual[rows], prepend=0)
    variance = 2 * (problem.error**2 + problem.noise.jitters(solution.theta.noise)[problem.rows.instrument] ** 2)[later]
    ratio = (np.log(problem.outlying[later] ** 2 / variance) + 1 - change[later] ** 2 / variance) / 2
    return float((np.logaddexp(0, ratio) - math.log(2)).sum())


class Draft(NamedTuple):
    asked: Model
    terms: tuple[Term, ...]
    noises: tuple[str, ...]  # beyond those that the user named
    solution: Solution

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def theta(self) -> Parameters:
        return self.solution.theta

    @property
    def score(self) -> float:
        """The log-evidence, with the prior odds of what was added. An outlier is as likely as its own size makes it."""
        outliers = self.problem.ignored.sum() * (math.log(OUTLIER_ERROR) - 0.5 + OUTLIER)
        outliers += in_runs(self.problem).sum() * (NEXT_IN_RUN - OUTLIER) + _agreement_in_runs(self.solution)
        return float(self.solution.log_evidence + sum(term.log_odds for term in self.terms) + outliers)

    def with_terms(self, terms: tuple[Term, ...], outlying: np.ndarray | None, random: np.random.Generator) -> "Draft":
        """Refit under other linear terms, and with other outliers if any are given."""
        problem = self.problem.under(model_with(self.asked, terms, self.noises), outlying)
        theta = carried(self.theta, self.problem, problem)
        return self._replace(terms=terms, solution=weigh(problem, theta, self.solution.noises, random))

    def with_noises(self, noises: tuple[str, ...], random: np.random.Generator) -> "Draft":
        if noises == self.noises:
            return self
        problem = self.problem.under(model_with(self.asked, self.terms, noises))
        return self._replace(noises=noises, solution=reweigh(self.solution, problem, random))

    def with_orbits(self, other: Solution, random: np.random.Generator) -> "Draft":
        """Refit with the planets of another solution in place of its own."""
        theta = carried(other.theta, other.problem, self.problem)._replace(noise=self.theta.noise)
        return self._replace(solution=weigh(self.problem, theta, self.solution.noises, random))

    def as_white(self, random: np.random.Generator) -> Solution:
        """Refit as if there were no correlated noise."""
        if not self.problem.noise.strengths:
            return self.solution
        return reweigh(self.solution, self.problem.under(model_with(self.asked, self.terms, (), white=True)), random)
