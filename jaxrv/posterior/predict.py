"""What a set of parameters predicts, in NumPy. Times count from the problem's epoch."""

from collections.abc import Sequence

import numpy as np

from jaxrv.model.datasets.base import Motion, observed
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Own
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import host_basis
from jaxrv.posterior import covariance, dynamics

Pair = tuple[np.ndarray, np.ndarray]


def basis_curves(theta: Parameters, time: np.ndarray) -> Pair:
    return host_basis(time / theta.period[..., None] + theta.phase[..., None] / TURN, theta.e[..., None])


def combined(theta: Parameters, pair: Pair) -> np.ndarray:
    """Add up each planet's two basis curves, at its K and omega."""
    return (theta.k * np.cos(theta.omega))[..., None] * pair[0] + (theta.k * np.sin(theta.omega))[..., None] * pair[1]


def planet_curves(theta: Parameters, time: np.ndarray) -> np.ndarray:
    """Give the star's Keplerian velocity due to each planet, as (..., planet, time)."""
    return combined(theta, basis_curves(theta, time))


def observed_basis(
    problem: Problem,
    theta: Parameters,
    time: np.ndarray,
    instrument: np.ndarray | int,
    slots: Sequence[int] | None = None,
) -> Pair:
    """Give the basis curves as each row's instrument observes them.

    `slots` are those of the planets of `theta`, if they are not the first ones.
    """
    slot = np.array(range(theta.planets) if slots is None else slots, int)[:, None]
    motion = Motion(*basis_curves(theta, time), theta.period[..., None], theta.e[..., None], slot, time)
    geometry = {name: values[..., None] for name, values in theta.geometry.items()}
    along, across = observed([(kind, own[instrument]) for kind, own in problem.datasets.items()], motion, geometry)
    return np.asarray(along), np.asarray(across)


def gains(problem: Problem, theta: Parameters, slot: int, instrument: np.ndarray | int) -> np.ndarray:
    """Give the multiple of the star's velocity that each row shows, for the companion in one slot and one draw."""
    gain = np.ones(np.shape(instrument))
    for dataset, own in problem.datasets.items():
        gain = gain * np.where(own[instrument], np.squeeze(dataset.gain(theta.geometry, np.array(slot))), 1)
    return gain


def curves(
    problem: Problem, theta: Parameters, time: np.ndarray, instrument: np.ndarray | int | None = None
) -> np.ndarray:
    """Give what each planet adds to these instruments' rows, or else to the star's velocity, as (..., planet, time).

    Nothing can be foreseen of a draw whose planets meet by then, so it keeps its Keplerian curves.
    """
    instrument = problem.one_of_each[0] if instrument is None else instrument
    found = combined(theta, observed_basis(problem, theta, time, instrument))
    if problem.dynamics and theta.planets >= problem.first_movable:
        each, slots = found.reshape(-1, *found.shape[-2:]), list(problem.dynamics.slots)
        integrated, intact = dynamics.velocities(problem, theta.map(np.atleast_2d), time)
        each[:, slots] = np.where(intact[:, None, None], integrated, each[:, slots])
        return each.reshape(found.shape)
    return found


def star_velocity(
    problem: Problem,
    theta: Parameters,
    time: np.ndarray,
    instrument: np.ndarray | int | None = None,
    slots: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """Add up the planets in `slots` and the trend. No offset, step or regressor is included."""
    moving = curves(problem, theta, time, instrument)[..., slots, :].sum(-2)
    if not problem.columns:  # there are no velocities
        return moving
    rows = problem.rows_at(time)
    return moving + theta.linear @ [column.at(rows) if column.stellar else 0 * time for column in problem.columns]


def mean(problem: Problem, theta: Parameters, rows: Rows) -> np.ndarray:
    """Add up the curves and the linear terms, at any rows."""
    moving = curves(problem, theta, rows.time, rows.instrument).sum(-2)
    return moving + theta.linear @ [column.at(rows) for column in problem.columns]


def residuals(problem: Problem, theta: Parameters) -> np.ndarray:
    moving = curves(problem, theta, problem.time, problem.rows.instrument).sum(-2)
    return problem.rv - theta.linear @ problem.design - moving


def unexpected(problem: Problem, theta: Parameters) -> np.ndarray:
    """Give one draw's residuals, less what any indicators that share the noise predict of them."""
    return residuals(problem, theta) - covariance.expected(problem, theta.noise)


def scatter(problem: Problem, noise: Own) -> np.ndarray:
    """Give each visit's error and jitter, in quadrature."""
    return np.sqrt(problem.variance + noise["jitter"][..., problem.rows.instrument] ** 2)


def for_rows(noise: Own) -> Own:
    """Shape draws of the noise for a term to apply to (draw, row) arrays."""
    return {name: values.T[..., None] for name, values in noise.items()}


def activity(problem: Problem, theta: Parameters, rows: Rows) -> np.ndarray:
    """Give the mean of the correlated noise at these rows, given the residuals of one draw."""
    if covariance.is_white(problem, theta.noise):
        return 0 * rows.time
    return covariance.Correlated(problem, theta.noise).conditional_mean(residuals(problem, theta), rows)


def pointwise(problem: Problem, draws: Parameters, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Give each visit's log-density, and a replica of its velocity, as (draw, visit).

    With correlated noise both are given all the other visits, which is what leave-one-out checks need.
    """
    residual, variance = residuals(problem, draws), covariance.variances(problem, draws.noise)
    for index in range(len(residual) * problem.noise.correlated):
        whiten = covariance.Correlated(problem, draws.take(index).noise)
        variance[index] = 1 / whiten.diagonal()
        residual[index] = variance[index] * whiten.transposed(whiten.with_indicators(residual[index]))
    tails, own = problem.noise.tails, for_rows(draws.noise)
    replicas = problem.rv - residual + np.sqrt(variance) * tails.deviates(own, residual.shape, random)
    return problem.share * tails.log_density(own, residual, variance), replicas


def pointwise_log_likelihood(problem: Problem, draws: Parameters) -> np.ndarray:
    return pointwise(problem, draws, np.random.default_rng(0))[0]
