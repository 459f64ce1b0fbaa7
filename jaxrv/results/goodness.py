"""How well a model fits, in the classical figures that papers quote."""

import math

import numpy as np

from jaxrv.model.problem import Problem
from jaxrv.posterior import covariance, predict
from jaxrv.posterior.parameters import Parameters

_DRAWS = 32  # in which a higher likelihood is sought than at the posterior's maximum


def statistics(problem: Problem, best: Parameters, draws: Parameters) -> dict[str, float | None]:
    """Give the rms, chi-squared, BIC and AICc of the best fit, over the visits that the likelihood sees.

    The rms is of what the correlated noise leaves too. The AICc is None where there are too few visits to define it.
    If indicators share the noise, all are of the velocities given those.
    """
    residual, one = predict.residuals(problem, best), best.take(np.newaxis)
    left = residual - predict.activity(problem, best, problem.rows_at(problem.time, problem.rows.instrument))
    innovation, variance = covariance.innovations(problem, one.noise, residual[None, None])
    some = draws.take(np.linspace(0, len(draws.period) - 1, _DRAWS).astype(int))
    given = [predict.log_likelihood(problem, x) - covariance.of_indicators(problem, x.noise)[0] for x in (one, some)]
    highest = float(np.concatenate(given).max())
    chi_squared = (innovation[0, 0] ** 2 / variance[0]) @ problem.table.share
    count, free = float(problem.share.sum()), _free_parameters(problem, best.planets)
    return {
        "rms": float(np.sqrt(np.mean(left**2))),
        "chi_squared": float(chi_squared - covariance.of_indicators(problem, one.noise)[1][0]),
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
