"""What a solution leaves, with its noise held fixed and all else free: quick tests of a term or a row."""

from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.search.least_squares import Fits, LeastSquares


class Leftover(NamedTuple):
    """The inverse covariance is W' (1 - Q Q') W, where W is the solver's whitening."""

    solver: LeastSquares
    fit: Fits
    absorbed: np.ndarray  # Q, as (row, direction)
    variances: np.ndarray  # of each parameter, in units of its prior's
    white: np.ndarray  # W times the residuals

    @classmethod
    def of(cls, solver: LeastSquares, fit: Fits) -> "Leftover":
        free = np.nan_to_num(solver.whiten(solver.jacobian(fit)[0], fit.weight[0]))
        turn, sizes, directions = np.linalg.svd(free, full_matrices=False)
        white = solver.whiten(fit.residual[0], fit.weight[0])
        return cls(solver, fit, directions.T * sizes / np.hypot(1, sizes), turn**2 @ (1 / (1 + sizes**2)), white)

    def freeing(self, column: np.ndarray) -> "Leftover":
        """With one more column free, under a unit Gaussian prior."""
        column = self.solver.whiten(column, self.fit.weight[0])
        left = column - self.absorbed @ (column @ self.absorbed)
        precision = 1 + max(column @ left, 0)
        absorbed = np.column_stack([self.absorbed, left / precision**0.5])
        return self._replace(absorbed=absorbed, white=self.white - left * (column @ self.white) / precision)

    def gain_from(self, columns: np.ndarray) -> np.ndarray:
        """The log Bayes factor for each of these columns alone, with a unit Gaussian prior on its coefficient."""
        white = self.solver.whiten(columns, self.fit.weight[0])
        precision = 1 + np.maximum((white**2).sum(-1) - ((white @ self.absorbed) ** 2).sum(-1), 0)
        return ((white @ self.white) ** 2 / precision - np.log(precision)) / 2

    def worth_of_columns(self) -> np.ndarray:
        """The same for each column that the problem has already: the Savage-Dickey ratio."""
        count = len(self.solver.problem.columns)
        place, variance = self.solver.coefficients(self.fit.theta)[0, -count:], self.variances[-count:] + 1e-300
        return (place**2 / variance + np.log(variance)) / 2

    def surprises(self) -> tuple[np.ndarray, np.ndarray]:
        """Each visit less its prediction from the other nights, and the standard deviation of that."""
        problem, whitener, weight = self.solver.problem, self.solver.whitener, self.fit.weight[0]
        if whitener is None:
            pull, lost, own = self.white * weight**0.5, self.absorbed.T * weight**0.5, weight
        else:
            root = whitener.matrix
            pull, lost, own = root @ self.white, (root @ self.absorbed).T, (root**2).sum(1)
        variance = 1 / np.maximum(own - (lost**2).sum(0), 1e-12 * own)
        surprise, night = variance * pull, problem.visits.night
        for rows in (np.flatnonzero(night == each) for each in np.flatnonzero(np.bincount(night) > 1)):
            block = np.diag(weight[rows]) if whitener is None else root[rows] @ root[rows].T
            covariance = algebra.precision(block - lost[:, rows].T @ lost[:, rows])
            surprise[rows], variance[rows] = covariance @ pull[rows], np.diag(covariance)
        stated = problem.visits.data.error**2
        return surprise, np.sqrt(np.maximum(variance - (problem.variance - stated), stated))
