"""What a fit leaves, with its noise held fixed and its other parameters free to move linearly.

One closed form then says what any further column would gain. It ranks periods, terms, outliers and probes. It only
proposes: what the search keeps is decided by the density.
"""

import copy
import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.defaults import gaussian_stand_in
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.posterior import covariance, predict
from jaxrv.posterior.covariance import Whitener
from jaxrv.posterior.space import Space

_NUDGE = 1e-7  # of a coordinate


class Residuals(NamedTuple):
    """With the fit's parameters free, the inverse covariance is A = R (1 - Q Q') R', where R whitens the noise."""

    time: np.ndarray
    whiten: Whitener
    absorbed: np.ndarray  # Q, as (row, direction)
    white: np.ndarray  # the whitened residuals
    gain: np.ndarray | float = 1.0  # the multiple of a trial velocity curve that each row would show
    of_priors: float = 0.0  # the chi-squared that the free parameters' priors add

    def refitted(self, residuals: np.ndarray) -> "Residuals":
        """Put in other residuals, as (..., row), less what the free parameters would take of them."""
        white = self.whiten(residuals)
        taken = white @ self.absorbed @ self.absorbed.T
        return self._replace(white=white - taken, of_priors=float(np.vdot(white - taken, taken)))

    @property
    def chi_squared(self) -> float:
        return float(self.white @ self.white) + self.of_priors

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
        lost = (white.reshape(-1, white.shape[-1]) @ self.absorbed).reshape(*white.shape[:-1], self.absorbed.shape[1])
        return white @ white.mT - lost @ lost.mT

    def coefficients(self, columns: np.ndarray, width: float = 1e9) -> np.ndarray:
        """Fit columns, as (..., column, row), to the residuals under Gaussian priors of this width."""
        precision = self.products(columns) + np.eye(columns.shape[-2]) / width**2
        precision *= 1 + 1e-12 * np.eye(columns.shape[-2])  # for columns that are alike
        return algebra.solve(precision, (columns @ self.pull)[..., None])[..., 0]

    def trial(self, columns: np.ndarray, widths: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Try each group of columns, as (group, column, row), under Gaussian priors of each of its `widths`.

        It gives the fall in chi-squared and Occam's penalty, as (group, width). This is the Schur complement.
        """
        information, axes = algebra.eigh(self.products(columns))
        pull, widths = np.einsum("gc,gca->ga", columns @ self.pull, axes), np.atleast_1d(widths)[..., None]
        precision = 1 + np.maximum(information[:, None], 0) * widths**2
        return ((widths * pull[:, None]) ** 2 / precision).sum(-1), np.log(precision).sum(-1)

    def log_bayes_factors(self, columns: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
        """Make a `trial`, with the scale of the noise fitted again: the jitter has swollen to hide what is missing."""
        return with_free_noise(*self.trial(columns, widths), self.chi_squared, self.freedom)

    @property
    def freedom(self) -> float:
        return max(len(self.time) - float((self.absorbed**2).sum()), 1.0)

    def left_out(self, night: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each visit less its prediction from the other nights, and the variance of that."""
        pull, lost = self.pull, self.whiten.transposed(self.absorbed.T)
        miss, variance = np.empty((2, len(pull)))
        for rows, block in self.whiten.blocks():
            within_nights = (block - lost[:, rows].T @ lost[:, rows]) * (night[rows] == night[rows, None])
            covariance = algebra.precision(within_nights + 1e-12 * np.diag(np.diag(block)))
            miss[rows], variance[rows] = covariance @ pull[rows], np.diag(covariance)
        return miss, variance


def with_free_noise(fall: np.ndarray, occam: np.ndarray, chi_squared: float, freedom: float) -> np.ndarray:
    """Give the log Bayes factor of a trial, if the scale of the noise is fitted both with it and without."""
    return -(freedom * np.log(np.maximum(1 - fall / (chi_squared + 1e-300), 1e-6)) + occam) / 2


class Linearised:
    """One draw of a problem, and the directions in which its curve may move, each under a unit Gaussian prior."""

    def __init__(self, problem: Problem, theta: Parameters) -> None:
        self.problem, self.theta = problem, theta
        space = Space(problem, theta.take(np.newaxis), direct=True)
        position = space.encode(theta.take(np.newaxis))
        self._owners = np.concatenate([np.full(len(block), slot) for slot, block in enumerate(space.blocks)])
        nudges = _NUDGE * np.eye(position.shape[1])[np.concatenate(space.blocks)]
        nudged = space.decode(np.vstack([position, position + nudges]))[1]
        moved = predict.curves(problem, nudged, problem.time, problem.rows.instrument).sum(1)
        self.curves = predict.curves(problem, theta, problem.time, problem.rows.instrument)
        self.residual = problem.rv - theta.linear @ problem.design - self.curves.sum(0)
        self.whiten = covariance.whitener(problem, theta.noise, self.residual)
        mean, widths = np.reshape(list(map(gaussian_stand_in, problem.linear_priors)), (-1, 2)).T
        self.orbital, self.linear = np.nan_to_num(moved[1:] - moved[0]) / _NUDGE, widths[:, None] * problem.design
        self._values = (
            self.residual + (theta.linear - mean) @ problem.design - covariance.expected(problem, theta.noise)
        )

    def without(self, slots: Collection[int] = (), columns: Collection[int] = ()) -> Residuals:
        """Give the residuals if these planets and these linear terms were not in the model."""
        orbital = self.orbital[~np.isin(self._owners, list(slots)) & self.orbital.any(1)]
        linear = np.delete(self.linear, list(columns), 0)
        _, sizes, directions = np.linalg.svd(self.whiten(np.vstack([orbital, linear])), full_matrices=False)
        left = Residuals(self.problem.time, self.whiten, directions.T * sizes / np.hypot(1, sizes), np.empty(0))
        return left.refitted(self._values + self.curves[list(slots)].sum(0))

    @functools.cached_property
    def left(self) -> Residuals:
        return self.without()

    def seeking(self, slot: int) -> Residuals:
        """Give the residuals for a periodogram of the planet in this slot, which may be a further one."""
        left = self.without([slot]) if slot < self.theta.planets else self.left
        return left._replace(gain=predict.gains(self.problem, self.theta, slot, self.problem.rows.instrument))

    def as_white(self) -> "Linearised":
        """Let the jitter take the place of the correlated noise, which may have absorbed a signal."""
        if not self.problem.noise.strengths:
            return self
        used = ~self.problem.ignored
        jitter = [np.sqrt(np.mean(self.residual[rows & used] ** 2)) for rows in self.problem.members]
        noise = self.theta.noise | {name: 0 * self.theta.noise[name] for name in self.problem.noise.strengths}
        other = copy.copy(self)
        other.theta = self.theta._replace(noise=noise | {"jitter": np.maximum(jitter, noise["jitter"])})
        other.whiten = covariance.whitener(self.problem, other.theta.noise, self.residual)
        other._values = self._values + covariance.expected(self.problem, self.theta.noise)
        vars(other).pop("left", None)
        return other
