"""A fixed covariance that the user supplies, in (m/s)^2."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxrv.errors import InputError
from jaxrv.kinds import Numbers
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import NoiseTerm, Own


@dataclass(frozen=True)
class Given(NoiseTerm):
    correlated, dense, cost = True, True, 20.0

    def matrix(self, own: Own, left: Rows, right: Rows) -> Numbers:
        """It says nothing of any rows but the data's own."""
        return 0.0 if left.given is None else left.given


def checked(covariance: ArrayLike, count: int) -> np.ndarray:
    """Give the user's matrix as an array, if it can be the covariance of this many rows."""
    matrix = np.asarray(covariance, float)
    if matrix.shape != (count, count):
        raise InputError(f"the covariance must have shape {(count, count)}, one row per row, not {matrix.shape}.")
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)) or (
        np.linalg.eigvalsh(matrix)[0] < -1e-8 * np.trace(matrix)
    ):
        raise InputError("the covariance must be finite, symmetric and positive semi-definite.")
    return matrix
