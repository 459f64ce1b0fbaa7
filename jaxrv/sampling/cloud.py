"""Draws laid out so that a whole mixture is measured against them by one product of matrices."""

import numpy as np

from jaxrv import algebra

_ROUNDING = 1e-14  # of a sum of products. A well that is narrower, beside the whole cloud, is given this much.


class Cloud:
    """`points` is (draw, coordinate). `products` holds every pair of 1 and the coordinates in the cloud's own frame."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, (self.count, self.dim), self.centre = points, points.shape, points.mean(0)
        offset = points - self.centre
        self.frame, self.pairs = algebra.cholesky(offset.T @ offset / self.count), np.triu_indices(self.dim + 1)
        terms = np.vstack([np.ones(self.count), algebra.whitener(self.frame) @ offset.T])
        self.products = np.empty((len(self.pairs[0]), self.count))
        for index, term in enumerate(terms):
            first = np.searchsorted(self.pairs[0], index)
            np.multiply(term, terms[index:], out=self.products[first : first + len(terms) - index])

    def _offsets(self, means: np.ndarray) -> np.ndarray:
        """For each mean, the map from a draw's terms to its offset from that mean."""
        frames = np.broadcast_to(self.frame, (len(means), *self.frame.shape))
        return np.concatenate([(self.centre - means)[..., None], frames], axis=2)

    def distances(self, means: np.ndarray, whiteners: np.ndarray) -> np.ndarray:
        """Squared, as (mean, draw)."""
        maps, (one, other) = whiteners @ self._offsets(means), self.pairs
        coefficients = (maps.swapaxes(1, 2) @ maps)[:, one, other] * np.where(one == other, 1, 2)
        return np.clip(coefficients @ self.products, 0, 1e37).astype(np.float32)

    def scatters(self, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """About each mean, the sum of the offsets' outer products under its row of `weights`."""
        sums, maps, (one, other) = np.empty((len(means), self.dim + 1, self.dim + 1)), self._offsets(means), self.pairs
        sums[:, one, other] = sums[:, other, one] = weights @ self.products.T
        return maps @ (sums * (1 + _ROUNDING * np.eye(self.dim + 1))) @ maps.swapaxes(1, 2)
