"""The correlated noise at any times, given one draw's residuals. What only one night's visits share is left out."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Rows, Traces
from jaxrv.model.terms.nightly import Nightly
from jaxrv.posterior import covariance, predict

_TIMES_AT_ONCE = 1000


def given_the_data(problem: Problem, theta: Parameters) -> Callable[[Rows], tuple[np.ndarray, np.ndarray]]:
    """Make the function that gives the process's mean at any rows, and the covariance that the data explain there."""
    whiten = covariance.Correlated(problem, theta.noise)
    white = whiten.with_indicators(predict.residuals(problem, theta))

    def at(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        shape = len(rows.time), len(white)
        cross = whiten.forward(np.broadcast_to(problem.noise.matrix(theta.noise, rows, problem.table.rows), shape))
        return cross @ white, cross @ cross.T

    return at


def _pieces(
    problem: Problem, theta: Parameters, time: np.ndarray, size: int, indicator: int = -1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give the mean and the covariance of each stretch of `size` times, in the velocities or in an indicator."""
    at = given_the_data(problem, theta)
    for start in range(0, len(time), size):
        rows = problem.rows_at(time[start : start + size])
        rows = rows if indicator < 0 else rows._replace(traces=Traces(*np.full((2, len(rows.time)), indicator)))
        mean, explained = at(rows)
        yield mean, np.asarray(problem.noise.matrix(theta.noise, rows, rows._replace(night=rows.night - 1))) - explained


def has_process(problem: Problem) -> bool:
    return any(name != Nightly.strength for name in problem.noise.strengths)


def band(problem: Problem, theta: Parameters, time: np.ndarray, indicator: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and the standard deviation of the process, in the velocities or in the indicator of this place."""
    pieces = [(mean, np.diag(matrix)) for mean, matrix in _pieces(problem, theta, time, 64, indicator)]
    mean, variance = np.hstack(pieces)
    return mean, np.sqrt(np.maximum(variance, 0))


def realisations(
    problem: Problem, theta: Parameters, time: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Draw the process, as (count, time). Each thousand times are drawn together, and apart from the others."""
    found = []
    for mean, matrix in _pieces(problem, theta, time, _TIMES_AT_ONCE):
        values, vectors = np.linalg.eigh(matrix)  # a smooth process is too nearly singular for Cholesky's factor
        found.append(mean + random.normal(size=(count, len(mean))) * np.sqrt(np.maximum(values, 0)) @ vectors.T)
    return np.hstack(found)
