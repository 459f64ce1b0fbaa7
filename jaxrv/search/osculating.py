"""From Keplerian orbits to an N-body fit, and the step that it needs."""

import dataclasses

import numpy as np

from jaxrv.keys import Key
from jaxrv.model.defaults import draw
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.terms.n_body import Dynamics
from jaxrv.posterior import dynamics
from jaxrv.search import interactions
from jaxrv.search.fits import carried, checked, climbed, explore
from jaxrv.search.hypotheses import Hypothesis
from jaxrv.search.terms import problem_with

TOLERABLE = 0.05  # the step's error, as a share of the measurements', both as root mean squares
_STEPS_PER_ORBIT, _SHRINKING, _MOST_SHRINKINGS = 8, 0.8, 12
_TRIALS, _TURNS_PER_WINDOW = 12, 4
_FIRST_WINDOW, _WIDENING = 3.0, 2.0  # orbits of the outer planet


def step_error(problem: Problem, draws: Parameters) -> float:
    """Give the root mean square change on halving the step, in m/s, which nine in ten of these draws stay below."""
    assert problem.dynamics is not None
    (rough, intact), (fine, _) = (
        dynamics.velocities(problem, draws, problem.time, problem.dynamics.step / n) for n in (1, 2)
    )
    change = np.sqrt(((rough - fine).sum(1) ** 2).mean(1))[intact]
    return float(np.quantile(change, 0.9)) if len(change) else 0.0


def measurement_error(problem: Problem) -> float:
    return float(np.average(1 / problem.variance, weights=problem.share) ** -0.5)


def _with_fine_step(problem: Problem, draws: Parameters) -> Problem:
    """Aim at half the tolerable error, since the posterior will reach further than these draws."""
    for _ in range(_MOST_SHRINKINGS):
        assert problem.dynamics is not None
        if step_error(problem, draws) < TOLERABLE / 2 * measurement_error(problem):
            break
        problem = problem.varied(n_body=dataclasses.replace(problem.dynamics, step=_SHRINKING * problem.dynamics.step))
    return problem


def integrated(now: Hypothesis, star_mass: tuple[float, float], key: Key) -> Hypothesis:
    """Let the planets that perturb each other do so, if they do not yet.

    Osculating elements hold only near their epoch. So distant rows are at first given large errors, which then shrink.
    """
    theta, random = now.theta, key.fold("n-body").generator()
    slots = interactions.interacting(now.problem, theta, range(theta.planets), star_mass[0])
    if set(slots) <= set(now.problem.dynamics.slots if now.problem.dynamics else ()):
        return now
    step = float((theta.period * (1 - theta.e) ** 1.5)[list(slots)].min()) / _STEPS_PER_ORBIT
    problem = problem_with(
        now.problem, dataclasses.replace(now.asked, n_body=Dynamics(slots, step, star_mass)), now.terms
    )
    starts = carried(now.fit.around(0, _TRIALS, random), now.problem, problem)
    starts.geometry["inclination"][1:, 0] = draw(problem.geometry["inclination"].prior, len(starts.period) - 1, random)
    window = _FIRST_WINDOW * theta.period[slots[-1]]
    while window < problem.baseline:
        blur = theta.k.max() * (problem.table.rows.time / window) ** 2 / 4
        starts = climbed(
            problem.reweighted(variance=problem.table.variance + blur**2), starts, _TURNS_PER_WINDOW
        ).at_modes
        window *= _WIDENING
    fit = checked(explore(problem, starts, key))
    problem = _with_fine_step(problem, fit.around(0, 2 * _TRIALS, random))
    return Hypothesis(
        dataclasses.replace(now.asked, n_body=problem.dynamics), now.terms, explore(problem, fit.at_modes, key)
    )
