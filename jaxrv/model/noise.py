"""Noise models. `own` holds a model's parameters, in the order of its `names`."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrv import logarithm
from jaxrv.orbits.conventions import namespace


@dataclass(frozen=True)
class Gaussian:
    """Independent, with variance error^2 + jitter^2."""

    names: ClassVar[tuple[str, ...]] = ()

    def log_density(self, own: Any, residual: Any, variance: Any) -> Any:
        log = logarithm.log if namespace(variance) is jnp else np.log
        return -(residual**2 / variance + log(2 * math.pi * variance)) / 2


@dataclass(frozen=True)
class StudentT(Gaussian):
    """Independent and heavy-tailed, with squared scale error^2 + jitter^2."""

    names = ("degrees_of_freedom",)

    def log_density(self, own: Any, residual: Any, variance: Any) -> Any:
        xp, freedom = namespace(residual), own[0]
        log_gamma = jax.lax.lgamma if xp is jnp else special.gammaln
        height = log_gamma((freedom + 1) / 2) - log_gamma(freedom / 2) - xp.log(math.pi * freedom * variance) / 2
        return height - (freedom + 1) / 2 * xp.log(1 + residual**2 / (freedom * variance))

    def reweight(self, own: Any, residual: Any, variance: Any) -> Any:
        """The factor on each row's weight that makes least squares find the Student-t mode."""
        return (own[0] + 1) / (own[0] + residual**2 / variance)


@dataclass(frozen=True)
class Correlated(Gaussian):
    """A covariance beside the independent variance. `given` is what the model precomputed from a fixed one."""

    dense: ClassVar[bool] = True  # whether each walker factors a whole matrix

    def whiten(self, own: Array, time: Array, given: Any, variance: Array, columns: Array) -> tuple[Array, Array]:
        """The columns with their noise made white, and the log-determinant of the covariance."""
        factor = jnp.linalg.cholesky(given + jnp.diag(variance))
        return jax.scipy.linalg.solve_triangular(factor, columns, lower=True), 2 * jnp.log(jnp.diag(factor)).sum()


@dataclass(frozen=True)
class Diagonalised(Correlated):
    """A fixed covariance and one jitter: a rotation, found once, replaces a Cholesky factor for each walker."""

    dense = False

    def whiten(self, own: Array, time: Array, given: Any, variance: Array, columns: Array) -> tuple[Array, Array]:
        # `given` diagonalises the covariance with the errors in it, less the first row's error.
        eigenvalues, eigenvectors = given
        total = eigenvalues + variance[0]
        return (eigenvectors.T @ columns) * jax.lax.rsqrt(total)[:, None], jnp.log(total).sum()


@dataclass(frozen=True)
class Process(Correlated):
    """A Gaussian process, solved by tinygp."""

    def kernel(self, own: Any) -> Any:
        raise NotImplementedError

    def whiten(self, own: Array, time: Array, given: Any, variance: Array, columns: Array) -> tuple[Array, Array]:
        from tinygp import GaussianProcess

        options: dict[str, Any] = {"assume_sorted": True} if isinstance(self, Rotation) else {}
        solver = GaussianProcess(self.kernel(own), time, diag=variance, **options).solver
        return solver.solve_triangular(columns), 2 * solver.normalization() - len(time) * math.log(2 * math.pi)


@dataclass(frozen=True)
class QuasiPeriodic(Process):
    """amplitude^2 exp(-(dt / decay)^2 - sin^2(pi dt / rotation) / (2 smoothness^2)), as in RadVel."""

    names = ("amplitude", "rotation", "decay", "smoothness")

    def kernel(self, own: Any) -> Any:
        from jaxrv.model.kernels import QuasiPeriodicKernel

        return QuasiPeriodicKernel(*own)


@dataclass(frozen=True)
class Rotation(Process):
    """Two damped oscillators, at the rotation period and at half of it. The cost is linear in the rows."""

    names = ("amplitude", "rotation", "decay", "harmonic_share")
    dense = False

    def kernel(self, own: Any) -> Any:
        from tinygp.kernels.quasisep import SHO

        amplitude, rotation, decay, share = own

        def oscillator(period: Any, part: Any) -> Any:
            frequency = jnp.hypot(2 * math.pi / period, 1 / decay)
            return SHO(omega=frequency, quality=frequency * decay / 2, sigma=amplitude * jnp.sqrt(part))

        return oscillator(rotation, 1 - share) + oscillator(rotation / 2, share)


NOISES: dict[str, Gaussian] = {
    "gaussian": Gaussian(),
    "student-t": StudentT(),
    "quasi-periodic": QuasiPeriodic(),
    "rotation": Rotation(),
}
