"""A mixture of Student-t densities: draws from it, steps that leave it unchanged, and its fit to weighted points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv import algebra

FREEDOM = 4
_LEAST_WEIGHT = 0.004  # keeps a minor mode within reach
_MOST_COMPONENTS, _MOST_SPLIT = 24, 8


class Mixture(NamedTuple):
    weight: np.ndarray
    mean: np.ndarray  # (component, coordinate)
    factor: np.ndarray  # factor @ factor.T is the scale matrix
    whitener: np.ndarray  # its inverse

    @classmethod
    def of(cls, weight: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> "Mixture":
        factor, weight = algebra.cholesky(scale), np.maximum(weight / weight.sum(), _LEAST_WEIGHT)
        return cls(weight / weight.sum(), mean, factor, algebra.whitener(factor))

    @classmethod
    def of_groups(cls, groups: Sequence[np.ndarray], weight: np.ndarray) -> "Mixture":
        """Make one component of each group of points."""
        offsets = [points - points.mean(0) for points in groups]
        scale = np.array([offset.T @ offset / len(offset) for offset in offsets])
        return cls.of(weight, np.array([points.mean(0) for points in groups]), scale)

    @property
    def scale(self) -> np.ndarray:
        return self.factor @ self.factor.swapaxes(1, 2)

    def marginal(self, kept: np.ndarray) -> "Mixture":
        return Mixture.of(self.weight, self.mean[:, kept], self.scale[:, kept][:, :, kept])

    def _measured(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the log-density; then each component's share and squared distance, as (component, point)."""
        dim = points.shape[1]
        white = self.whitener @ (points - self.mean[0]).T - self.whitener @ (self.mean - self.mean[0])[..., None]
        distance = np.einsum("kip,kip->kp", white, white)
        constant = math.lgamma((FREEDOM + dim) / 2) - math.lgamma(FREEDOM / 2) - dim / 2 * math.log(FREEDOM * math.pi)
        height = np.log(self.weight) + constant - np.log(np.diagonal(self.factor, axis1=1, axis2=2)).sum(1)
        log_parts = height[:, None] - (FREEDOM + dim) / 2 * np.log(1 + distance / FREEDOM)
        parts = np.exp(np.maximum(log_parts - log_parts.max(0), -60))
        return log_parts.max(0) + np.log(parts.sum(0)), parts / parts.sum(0), distance

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self._measured(points)[0]

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Give independent draws, grouped by their component."""
        normal = random.normal(size=(count, self.mean.shape[1])) * np.sqrt(
            FREEDOM / random.chisquare(FREEDOM, (count, 1))
        )
        parts = np.split(normal, np.cumsum(random.multinomial(count, self.weight))[:-1])
        return np.vstack(
            [mean + part @ factor.T for mean, factor, part in zip(self.mean, self.factor, parts, strict=True)]
        )

    def around(self, points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Give `count` local steps from each point, as (step, point, coordinate).

        Each point picks its own component, and makes an autoregression within it to a hidden centre. The steps are
        independent draws back from there. So Metropolis's rule treats them just as it does draws from the mixture.
        """
        (size, dim), (_, shares, distance) = points.shape, self._measured(points)
        chosen = np.minimum((shares.cumsum(0) < random.random(size)).sum(0), len(shares) - 1)
        width = np.sqrt((FREEDOM + distance[chosen, np.arange(size)]) / random.chisquare(FREEDOM + dim, size))
        step = np.exp(-2.5 * random.random((size, 1)))
        noise = step * width[:, None] * (self.factor[chosen] @ random.normal(size=(1 + count, size, dim, 1)))[..., 0]
        centre = np.sqrt(1 - step**2) * (points - self.mean[chosen]) + noise[0]
        return self.mean[chosen] + np.sqrt(1 - step**2) * centre + noise[1:]

    def refitted(self, points: np.ndarray, mass: np.ndarray, worth: float) -> "Mixture":
        """Take a step of expectation-maximisation, for points whose masses add up to 1.

        They are `worth` so many independent draws. A component's old shape counts as a draw for each of its numbers.
        With less, the noise of a few draws would spoil a good shape in many dimensions.
        """
        dim, (_, shares, distance) = points.shape[1], self._measured(points)
        pull, inertia = mass * shares * (FREEDOM + dim) / (FREEDOM + distance), (dim + 2 + dim**2 / 2) / worth
        total = pull.sum(1)[:, None] + inertia
        mean = (pull @ points + inertia * self.mean) / total
        offsets = points.T - mean[..., None]
        scale = (offsets * pull[:, None]) @ offsets.swapaxes(1, 2) + inertia * self.scale
        return Mixture.of(shares @ mass, mean, scale / total[..., None])

    def grown(self, points: np.ndarray, mass: np.ndarray, worth: float, neglected: np.ndarray) -> "Mixture":
        """Add a component at each of the `neglected` points, and halve the heaviest if there are draws for two.

        A new one has the shape of the nearest. The halves lie along the direction in which the points are most skewed.
        """
        (weight, mean, factor, whitener), scale, dim = self, self.scale, points.shape[1]
        (_, shares, distance), heaviest = self._measured(points), np.argmax(weight)
        kept = np.argsort(-shares @ mass)[: _MOST_COMPONENTS - len(neglected) - 1]
        parts = [(weight[each], mean[each], scale[each]) for each in kept]
        parts += [(2 * _LEAST_WEIGHT, points[each], scale[np.argmin(distance[:, each])] / 2) for each in neglected]
        if weight[heaviest] * worth > 2 * max(dim**2, 50) and (weight > 10 * _LEAST_WEIGHT).sum() < _MOST_SPLIT:
            white = np.clip((points - mean[heaviest]) @ whitener[heaviest].T, -5, 5)
            skew = (mass * shares[heaviest] * ((white**2).sum(1) - dim)) @ white
            shift = 0.7 * factor[heaviest] @ skew / (np.linalg.norm(skew) + 1e-300)
            parts = [part for part, each in zip(parts, [*kept, *-1 - neglected], strict=True) if each != heaviest]
            half = weight[heaviest] / 2, scale[heaviest] - np.outer(shift, shift)
            parts += [(half[0], mean[heaviest] + side * shift, half[1]) for side in (1, -1)]
        return Mixture.of(*map(np.array, zip(*parts, strict=True)))
