"""How well a model fits, in the classical figures that papers quote."""

import math

import numpy as np

from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.problem import Problem
from jaxrv.posterior import covariance, predict
from jaxrv.posterior.density import LIKELIHOOD, Density
from jaxrv.posterior.space import Space

_DRAWS = 32  # in which a higher likelihood is sought than at the posterior's maximum


def log_likelihood(problem: Problem, draws: Parameters) -> np.ndarray:
    """Give each draw's log-likelihood for the velocities, given any indicators that share their noise."""

    def of_rows(own: Problem) -> np.ndarray:
        density = Density(Space(own, draws, direct=True))
        return density(density.space.encode(draws)).record[:, LIKELIHOOD]

    found = of_rows(problem)
    if problem.table.rows.traces is not None:
        found -= of_rows(problem.reweighted(share=problem.table.share * (problem.table.rows.traces.indicator >= 0)))
    return found - sum(np.asarray(each.log_likelihood(draws)) for each in problem.observations)


def _chi_squared(problem: Problem, best: Parameters, residual: np.ndarray) -> float:
    if covariance.is_white(problem, best.noise):
        return float(problem.share @ (residual**2 / covariance.variances(problem, best.noise)))
    return float(
        np.sum(covariance.Correlated(problem, best.noise)(residual - covariance.expected(problem, best.noise)) ** 2)
    )


def statistics(problem: Problem, best: Parameters, draws: Parameters) -> dict[str, float | None]:
    """Give the rms, chi-squared, BIC and AICc of the best fit, over the visits that the likelihood sees.

    The rms is of what the correlated noise leaves too. The AICc is None where there are too few visits to define it.
    If indicators share the noise, all are of the velocities given those.
    """
    residual = predict.residuals(problem, best)
    left = residual - predict.activity(problem, best, problem.rows_at(problem.time, problem.rows.instrument))
    some = concatenate([best.take(np.newaxis), draws.take(np.linspace(0, len(draws.period) - 1, _DRAWS).astype(int))])
    highest = float(log_likelihood(problem, some).max())
    count, free = float(problem.share.sum()), _free_parameters(problem, best.planets)
    return {
        "rms": float(np.sqrt(np.mean(left**2))),
        "chi_squared": _chi_squared(problem, best, residual),
        "max_log_likelihood": highest,
        "bic": free * math.log(count) - 2 * highest,
        "aicc": 2 * free * count / (count - free - 1) - 2 * highest if count > free + 1 else None,
        "visits": count,
        "parameters": free,
    }


def _free_parameters(problem: Problem, planets: int) -> int:
    """On a circular orbit, omega and the phase are one parameter."""
    orbits = map(problem.orbit, range(planets))
    twice = sum(
        each.e == 0 and not isinstance(each.omega, float) and not isinstance(each.timing, float) for each in orbits
    )
    return problem.free_parameters(planets) - twice
