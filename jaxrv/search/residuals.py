"""What a fit leaves, with its noise held fixed and its other parameters free to move linearly.

Periodograms, the trial of a new term, the search for outliers and the tests of a signal all start from here.
"""

from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.problem import Problem
from jaxrv.posterior import predict
from jaxrv.posterior.covariance import Independent, Whitener
from jaxrv.posterior.parameters import Parameters
from jaxrv.search.least_squares import Fits, LeastSquares


class Residuals(NamedTuple):
    """With the fit's parameters free, the inverse covariance is A = R (1 - Q Q') R', where R whitens the noise."""

    time: np.ndarray
    whiten: Whitener
    absorbed: np.ndarray  # Q, as (row, direction)
    white: np.ndarray  # the whitened residuals
    variances: np.ndarray  # of each free parameter, in units of its prior's
    gain: np.ndarray | float = 1.0  # the multiple of a trial velocity curve that each row would show

    @classmethod
    def of(cls, solver: LeastSquares, fit: Fits, free: np.ndarray | None = None) -> "Residuals":
        """Take a converged fit. `free` holds, as rows, the directions in which it may move under unit priors."""
        whiten = solver.whitener or Independent(np.sqrt(fit.weight[0]), solver.problem.rows.night)
        free = solver.jacobian(fit)[0] if free is None else free
        turn, sizes, directions = np.linalg.svd(whiten(np.nan_to_num(free)), full_matrices=False)
        absorbed, variances = directions.T * sizes / np.hypot(1, sizes), turn**2 @ (1 / (1 + sizes**2))
        return cls(solver.problem.time, whiten, absorbed, whiten(fit.residual[0]), variances)

    def refitted(self, residuals: np.ndarray) -> "Residuals":
        """Put in other residuals, as (..., row), less what the free parameters would take of them."""
        white = self.whiten(residuals)
        return self._replace(white=white - white @ self.absorbed @ self.absorbed.T)

    @property
    def pull(self) -> np.ndarray:
        """A times the residuals."""
        return self.gain * self.whiten.transposed(self.white)

    @property
    def weight(self) -> np.ndarray:
        """The diagonal of R R'."""
        return self.gain**2 * self.whiten.diagonal()

    def products(self, columns: np.ndarray) -> np.ndarray:
        """Give the products of columns, as (..., column, row), with each other under A."""
        white = self.whiten(self.gain * columns)
        lost = white @ self.absorbed
        return white @ white.swapaxes(-1, -2) - lost @ lost.swapaxes(-1, -2)

    def coefficients(self, columns: np.ndarray) -> np.ndarray:
        """Fit these columns to the residuals, by least squares."""
        return np.linalg.lstsq(self.products(columns), columns @ self.pull, rcond=1e-10)[0]

    def trial(self, columns: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Try each group of columns, as (group, column, row), under Gaussian priors of each of its `widths`.

        It gives the fall in chi-squared and Occam's penalty. Half their difference is the log Bayes factor.
        """
        information, axes = algebra.eigh(self.products(columns))
        pull = np.einsum("gc,gca->ga", columns @ self.pull, axes)
        precision = 1 + np.maximum(information[:, None], 0) * widths[..., None] ** 2
        return ((widths[..., None] * pull[:, None]) ** 2 / precision).sum(-1), np.log(precision).sum(-1)

    def freeing(self, column: np.ndarray) -> "Residuals":
        """Set one more column free, under a unit Gaussian prior."""
        column = self.whiten(column)
        left = column - self.absorbed @ (column @ self.absorbed)
        precision = 1 + max(column @ left, 0)
        absorbed = np.column_stack([self.absorbed, left / precision**0.5])
        return self._replace(absorbed=absorbed, white=self.white - left * (column @ self.white) / precision)

    def left_out(self, night: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each visit less its prediction from the other nights, and the variance of that."""
        pull, lost = self.pull, self.whiten.transposed(self.absorbed.T)
        miss, variance = np.empty((2, len(pull)))
        for rows, block in self.whiten.blocks():
            inverse = block - lost[:, rows].T @ lost[:, rows]
            variance[rows] = 1 / np.maximum(np.diag(inverse), 1e-12 * np.diag(block))
            miss[rows] = variance[rows] * pull[rows]
            labels, counts = np.unique(night[rows], return_counts=True)
            for own in (np.flatnonzero(night[rows] == each) for each in labels[counts > 1]):
                covariance = algebra.precision(inverse[np.ix_(own, own)])
                miss[rows][own], variance[rows][own] = covariance @ pull[rows][own], np.diag(covariance)
        return miss, variance


def residuals_of(problem: Problem, theta: Parameters, missing: int | None = None) -> Residuals:
    """Give what one draw leaves for the planet in slot `missing`, which it lacks, or else for a further planet."""
    slots = [slot for slot in range(theta.planets + 1) if slot != missing][: theta.planets]
    solver = LeastSquares(problem, slots, theta.noise)
    fit = solver.refine(theta.take(np.newaxis), 2)
    left = Residuals.of(solver, fit).refitted(fit.residual[0])
    sought = theta.planets if missing is None else missing
    return left._replace(gain=predict.gains(problem, theta, sought, problem.rows.instrument))
