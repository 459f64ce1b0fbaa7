"""One draw of correlated noise, as the linear map that makes it white."""

import functools
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.problem import Problem
from jaxrv.model.terms.noise import Own
from jaxrv.posterior import predict, whitening

_ROWS = 64  # at a time. A sum of modes passes only a few numbers from one stretch of rows to the next.


class _Stretch(NamedTuple):
    """Maps that act on the last axis."""

    rows: slice
    own: np.ndarray  # from its values to their white form
    foreseen: np.ndarray  # from the forecast that the earlier rows give, to the same
    gain: np.ndarray  # from that white form to the forecast
    decay: np.ndarray  # of the forecast, across it


class Whitener:
    """The inverse of the covariance's Cholesky factor. Unless the noise is dense, it costs time linear in the rows."""

    def __init__(self, problem: Problem, noise: Own) -> None:
        variance, self.stretches = predict.variances(problem, noise), list[_Stretch]()
        if problem.noise.dense:
            own = algebra.whitener(algebra.cholesky(predict.covariance(problem, noise) + np.diag(variance))).T
            self.stretches.append(_Stretch(slice(0, len(own)), own, own[:0], own[:, :0], np.empty(0)))
            return
        modes = problem.noise.modes({name: x[:, None] for name, x in noise.items()}, problem.rows)
        u, v, decays = whitening.factors_on_host(modes, problem.rows.clocks, variance[:, None])
        explained = np.zeros((u.shape[1],) * 2)
        for index in np.array_split(np.arange(len(variance)), -(-len(variance) // _ROWS)):
            rows = slice(index[0], index[-1] + 1)
            parts = whitening.given_the_past(u[rows], v[rows], decays[rows], explained[..., None])
            covariance, carried, left, decay = (each[..., 0] for each in parts)
            root = algebra.whitener(algebra.cholesky(covariance + np.diag(variance[rows])))
            gain = root @ left
            explained = decay * decay[:, None] * explained + gain.T @ gain
            self.stretches.append(_Stretch(rows, root.T, (root @ carried).T, gain, decay))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(-1, values.shape[-1])
        white, forecast = np.empty(flat.shape), np.zeros((len(flat), len(self.stretches[0].decay)))
        for each in self.stretches:
            white[:, each.rows] = news = flat[:, each.rows] @ each.own - forecast @ each.foreseen
            forecast = each.decay * forecast + news @ each.gain
        return white.reshape(values.shape)

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """`values @ matrix` is white."""
        return self(np.eye(self.stretches[-1].rows.stop))
