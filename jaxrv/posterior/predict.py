"""What a set of parameters predicts, in NumPy. Times count from the problem's epoch."""

import copy

import numpy as np

from jaxrv import algebra
from jaxrv.kinds import Values
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Own
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import host_basis
from jaxrv.posterior import dynamics
from jaxrv.posterior.parameters import Parameters


def basis_curves(theta: Parameters, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return host_basis(time / theta.period[..., None] + theta.phase[..., None] / TURN, theta.e[..., None])


def planet_curves(theta: Parameters, time: np.ndarray) -> np.ndarray:
    """(..., planet, time)."""
    along, across = basis_curves(theta, time)
    return (theta.k * np.cos(theta.omega))[..., None] * along + (theta.k * np.sin(theta.omega))[..., None] * across


def gains(problem: Problem, theta: Parameters, secondary: Values, slots: Values = None) -> Values:
    """What multiplies each slot's curve, as (..., planet, row): -1 / q for the binary's in the secondary's rows.

    `slots` are those of the planets of `theta`, if they are not the first ones.
    """
    if not problem.double_lined:
        return 1.0
    mirrored = (np.arange(theta.planets) == 0 if slots is None else np.equal(slots, 0))[:, None] & secondary
    return np.where(mirrored, -1 / theta.linear[..., problem.places["q"], None, None], 1)


def curves(problem: Problem, theta: Parameters, time: np.ndarray, secondary: Values = False) -> np.ndarray:
    """What each planet adds to the velocity of the primary, or of the `secondary`, as (..., planet, time).

    Nothing can be foreseen of a draw whose planets meet by then, so it keeps its Keplerian curves.
    """
    found = planet_curves(theta, time) * gains(problem, theta, secondary)
    if problem.dynamics:
        each, slots = found.reshape(-1, *found.shape[-2:]), list(problem.dynamics.slots)
        integrated, intact = dynamics.velocities(problem, theta.map(np.atleast_2d), time)
        each[:, slots] = np.where(intact[:, None, None], integrated, each[:, slots])
        return each.reshape(found.shape)
    return found


def perturbation(problem: Problem, theta: Parameters, time: np.ndarray) -> np.ndarray:
    """What interacting planets add to the Keplerian curves of their osculating elements."""
    return (curves(problem, theta, time) - planet_curves(theta, time)).sum(-2)


def holding(problem: Problem, best: Parameters) -> Problem:
    """For least squares, which knows only Keplerian curves: with the perturbation of this draw held fixed."""
    if problem.dynamics:
        problem = copy.copy(problem)
        problem.perturbation = perturbation(problem, best, problem.time)
    return problem


def star_velocity(
    problem: Problem, theta: Parameters, time: np.ndarray, secondary: Values = False, slots: Values = slice(None)
) -> np.ndarray:
    """The planets in `slots` and the trend: all that does not depend on the instrument."""
    rows = Rows(time, None, None)
    design = [column.at(rows) if column.stellar else 0 * time for column in problem.columns]
    return curves(problem, theta, time, secondary)[..., slots, :].sum(-2) + theta.linear @ design


def mean(problem: Problem, theta: Parameters, rows: Rows) -> np.ndarray:
    """The curves and the linear terms, at any rows."""
    moving = curves(problem, theta, rows.time, problem.secondary[rows.instrument]).sum(-2)
    return moving + theta.linear @ [column.at(rows) for column in problem.columns]


def residuals(problem: Problem, theta: Parameters) -> np.ndarray:
    moving = curves(problem, theta, problem.time, problem.secondary[problem.rows.instrument]).sum(-2)
    return problem.rv - theta.linear @ problem.design - moving


def variances(problem: Problem, noise: Own) -> np.ndarray:
    """The part of each visit's variance that it shares with no other."""
    return problem.variance + problem.noise.variance({name: x.T for name, x in noise.items()}, problem.rows).T


def scatter(problem: Problem, noise: Own) -> np.ndarray:
    """Each visit's error and jitter, in quadrature."""
    return np.sqrt(problem.variance + noise["jitter"][..., problem.rows.instrument] ** 2)


def for_rows(noise: Own) -> Own:
    """Draws of the noise, shaped for a term to apply to (draw, row) arrays."""
    return {name: values.T[..., None] for name, values in noise.items()}


def is_white(problem: Problem, noise: Own) -> bool:
    """Whether one draw has no correlated noise."""
    return problem.rows.given is None and not any(noise[name].any() for name in problem.noise.strengths)


def covariance(problem: Problem, noise: Own, rows: Rows | None = None) -> np.ndarray | None:
    """The correlated noise between `rows` (by default the visits) and the visits, for one draw. None if it is nil."""
    found = 0.0 if is_white(problem, noise) else problem.noise.matrix(noise, rows or problem.rows, problem.rows)
    return np.asarray(found) if np.ndim(found) else None


def precision(problem: Problem, noise: Own) -> np.ndarray:
    """The inverse of the visits' whole covariance."""
    correlated, white = covariance(problem, noise), variances(problem, noise)
    return np.diag(1 / white) if correlated is None else algebra.precision(correlated + np.diag(white))


def activity(problem: Problem, theta: Parameters, rows: Rows) -> np.ndarray:
    """The mean of the correlated noise at these rows, given the residuals of one draw."""
    cross = covariance(problem, theta.noise, rows._replace(given=None))
    return 0 * rows.time if cross is None else cross @ (precision(problem, theta.noise) @ residuals(problem, theta))


def pointwise(problem: Problem, draws: Parameters, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each visit's log-density, and a replica of its velocity, as (draw, visit).

    With correlated noise both are given all the other visits, which is what leave-one-out checks need.
    """
    residual, variance = residuals(problem, draws), variances(problem, draws.noise)
    for index in range(len(residual) * problem.noise.correlated):
        inverse = precision(problem, draws.take(index).noise)
        variance[index] = 1 / np.diag(inverse)
        residual[index] = variance[index] * (inverse @ residual[index])
    tails, own = problem.noise.tails, for_rows(draws.noise)
    replicas = problem.rv - residual + np.sqrt(variance) * tails.deviates(own, residual.shape, random)
    return problem.share * tails.log_density(own, residual, variance), replicas


def pointwise_log_likelihood(problem: Problem, draws: Parameters) -> np.ndarray:
    return pointwise(problem, draws, np.random.default_rng(0))[0]
