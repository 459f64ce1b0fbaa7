"""What a set of parameters predicts, in NumPy. Times count from the problem's epoch."""

import jax
import numpy as np

from jaxrv.model.noise import Correlated, Process
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import host_basis


def basis_curves(theta: Parameters, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return host_basis(time / theta.period[..., None] + theta.phase[..., None] / TURN, theta.e[..., None])


def planet_curves(theta: Parameters, time: np.ndarray) -> np.ndarray:
    """(..., planet, time)."""
    along, across = basis_curves(theta, time)
    return (theta.k * np.cos(theta.omega))[..., None] * along + (theta.k * np.sin(theta.omega))[..., None] * across


def star_velocity(problem: Problem, theta: Parameters, time: np.ndarray) -> np.ndarray:
    """The planets and the trend: all that does not depend on the instrument."""
    trend = theta.linear[..., len(problem.members) :][..., : problem.model.trend]
    return planet_curves(theta, time).sum(-2) + trend @ problem.trend_columns(time)


def residuals(problem: Problem, theta: Parameters) -> np.ndarray:
    return problem.rows.rv - theta.linear @ problem.design - planet_curves(theta, problem.time).sum(-2)


def variances(problem: Problem, noise: np.ndarray) -> np.ndarray:
    """error^2 + jitter^2 for each row."""
    return problem.rows.error**2 + noise[..., len(problem.noise.names) + problem.instrument] ** 2


_kernel_matrix = jax.jit(lambda process, own, left, right: process.kernel(own)(left, right), static_argnums=0)


def covariance(problem: Problem, noise: np.ndarray, time: np.ndarray | None = None) -> np.ndarray | None:
    """The correlated noise between `time` (by default the rows) and the rows, for one draw."""
    if not isinstance(problem.noise, Process):
        return problem.covariance if time is None else None
    with jax.enable_x64(True):
        own = noise[: len(problem.noise.names)]
        return np.asarray(_kernel_matrix(problem.noise, own, problem.time if time is None else time, problem.time))


def _precision(problem: Problem, noise: np.ndarray) -> np.ndarray:
    return np.linalg.inv(covariance(problem, noise) + np.diag(variances(problem, noise)))


def activity(problem: Problem, theta: Parameters, time: np.ndarray) -> np.ndarray:
    """The Gaussian process's mean given the residuals of one draw; zero for other noise."""
    cross = covariance(problem, theta.noise, time)
    return (
        np.zeros(len(time)) if cross is None else cross @ (_precision(problem, theta.noise) @ residuals(problem, theta))
    )


def pointwise_log_likelihood(problem: Problem, draws: Parameters) -> np.ndarray:
    """(draw, row). With correlated noise, each row's density given all the others, which is what LOO needs."""
    residual, variance = residuals(problem, draws), variances(problem, draws.noise)
    if isinstance(problem.noise, Correlated):
        for row, noise in enumerate(draws.noise):
            precision = _precision(problem, noise)
            variance[row] = 1 / np.diag(precision)
            residual[row] = variance[row] * (precision @ residual[row])
    return problem.share * problem.noise.log_density(draws.noise.T[:, :, None], residual, variance)
