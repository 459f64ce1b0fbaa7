"""One set of orbits with the noise fitted round it, and a quick evidence for the two together."""

import math
from typing import NamedTuple

import numpy as np

from jaxrv.model.problem import Problem
from jaxrv.model.terms.noise import Own
from jaxrv.orbits.conventions import TURN, wrap
from jaxrv.posterior.parameters import Parameters
from jaxrv.search.indicator_fit import log_evidence_of_indicators, starting_draws
from jaxrv.search.least_squares import Fits, LeastSquares
from jaxrv.search.noise_fit import fit_noise, marginal_likelihood, prior_draws, silenced

_STEPS, _MOST_TURNS = 12, 3
_SETTLED = 1.0  # in ln L: if the orbits gain less under the new noise, the noise need not be fitted again
_FAMILIAR = (0.6, 1.4)  # the mean square of the whitened residuals
_COLD_JITTER = (0.3, 1.2)  # of what it would be if all the noise were white


class Solution(NamedTuple):
    solver: LeastSquares  # under the noise of `theta`
    fit: Fits  # with a leading axis of one
    noises: Own  # draws
    log_evidence: float  # of this well alone, with Laplace's approximation for the orbits

    @property
    def problem(self) -> Problem:
        return self.solver.problem

    @property
    def theta(self) -> Parameters:
        return self.fit.theta.take(0)


def refit(problem: Problem, theta: Parameters, noise: Own, steps: int = _STEPS) -> tuple[LeastSquares, Fits]:
    """The draws `theta`, refined under one draw of the noise."""
    solver = LeastSquares(problem, range(theta.planets), noise)
    return solver, solver.refine(theta.with_noise(noise), steps)


def white_noise(problem: Problem, jitter: np.ndarray) -> Own:
    """One draw with no correlated noise."""
    some = prior_draws(problem, 1, np.random.default_rng(0))
    return silenced(problem, {name: values[0] for name, values in some.items()}) | {"jitter": jitter}


def weigh(problem: Problem, theta: Parameters, near: Own | None, random: np.random.Generator) -> Solution:
    """Refine the orbits of one draw and fit the noise, by turns.

    The noise starts from the draws `near`, unless there are none or the residuals have changed too much for them.
    """
    white = white_noise(problem, theta.noise["jitter"])
    own = {name: theta.noise[name] for name in white.keys() & theta.noise.keys()}
    solver, fit = refit(problem, theta.take(np.newaxis), white if near is None else white | own)
    misfit = problem.table.by_visit(solver.whiten(fit.residual, fit.weight)[0] ** 2)[~problem.ignored].mean()
    if near is None or solver.whitener is None or not _FAMILIAR[0] < misfit < _FAMILIAR[1]:
        solver, fit = refit(problem, fit.theta, white)
        jitter = fit.theta.noise["jitter"]
        near = {
            "jitter": jitter
            * random.uniform(*(_COLD_JITTER if problem.noise.strengths else _FAMILIAR), (100, jitter.shape[1]))
        }
    if problem.indicators and "indicator_jitter" not in near:
        near = starting_draws(problem, fit.residual[0] + solver.expected, len(near["jitter"]), random) | near
    for _ in range(_MOST_TURNS):
        free, place = solver.jacobian(fit)[0], solver.coefficients(fit.theta)[0]
        likelihood = marginal_likelihood(problem, fit.residual[0] + solver.expected, free, place)
        found = fit_noise(problem.noise_entries, likelihood, near, random)
        log_evidence = found.log_evidence + solver.log_prior_share(fit.theta, solver.precision(fit))[0] - fit.penalty[0]
        solver, near = LeastSquares(problem, range(theta.planets), found.centre), found.draws
        before = solver.solve(fit.theta.with_noise(found.centre))
        fit = solver.refine(before.theta, _STEPS * bool(theta.planets))
        if not solver.cost(before)[0] - solver.cost(fit)[0] > _SETTLED:
            break
    log_evidence -= log_evidence_of_indicators(problem)
    log_labellings = math.lgamma(1 + problem.interchangeable(theta.planets).sum())
    return Solution(solver, fit, near, float(np.nan_to_num(log_evidence, nan=-np.inf)) + log_labellings)


def without_planets(problem: Problem) -> Parameters:
    """Give one draw to start from, under white noise."""
    noise = white_noise(problem, np.full(len(problem.members), problem.scales.error))
    geometry = {name: np.array([each.guess]) for name, each in problem.geometry.items()}
    return Parameters.without_planets(problem.centre, noise, **geometry)


def carried(theta: Parameters, source: Problem, problem: Problem) -> Parameters:
    """Bring draws over to another model of the same data, which may have another epoch and other terms.

    A noise term that they lack is silent. Their linear parameters are placeholders, which least squares solves for.
    """
    blank, shape = without_planets(problem), theta.period.shape[:-1]
    blank = blank.map(lambda values: np.broadcast_to(values, (*shape, len(values))))
    return theta._replace(
        phase=wrap(theta.phase + TURN * (problem.epoch - source.epoch) / theta.period),
        linear=blank.linear,
        noise={name: theta.noise.get(name, values) for name, values in blank.noise.items()},
        geometry={name: theta.geometry.get(name, values) for name, values in blank.geometry.items()},
    )


def reweigh(solution: Solution, problem: Problem, random: np.random.Generator) -> Solution:
    """Weigh the same orbits under another model."""
    near = solution.noises if problem.noise.strengths else None
    return weigh(problem, carried(solution.theta, solution.problem, problem), near, random)
