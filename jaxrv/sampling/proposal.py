"""The proposal: a fitted approximation to the posterior, from which evidences and chains take their draws.

Its density is (1 - share) q_0 + share q_1 q_2 ..., where each q is a mixture. The first covers all the coordinates, and
each of the others one block of them, such as a planet's. Blocks are often nearly independent. Their product then has
every combination of their modes and tails, for which the first would need a component each.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxrv.sampling.mixture import Mixture
from jaxrv.sampling.points import Points

_SHARES = 0.1, 0.9  # the least and the most that the product has, so that either can show that it is the better
_MOST_FITTED = 3500  # points
_NEGLECTED = 50.0  # times the usual weight, from which the worst point gets a component of its own


def evenly_picked(mass: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Pick so many evenly spaced rows from each column of masses that sum to 1, as (pick, column)."""
    columns = np.arange(mass.shape[1])
    places = (np.arange(count)[:, None] + random.random(len(columns))) / count + columns
    return np.clip(np.searchsorted(np.cumsum(mass.T), places) - columns * len(mass), 0, len(mass) - 1)


class Proposal(NamedTuple):
    whole: Mixture
    blocks: tuple[np.ndarray, ...] = ()  # the coordinates of each
    parts: tuple[Mixture, ...] = ()
    share: float = 0.0

    @classmethod
    def of(cls, whole: Mixture, blocks: Sequence[np.ndarray] = ()) -> "Proposal":
        blocks = tuple(block for block in blocks if len(block))
        if len(blocks) < 2:
            return cls(whole)
        return cls(whole, blocks, tuple(map(whole.marginal, blocks)), 0.3)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        in_product = random.binomial(count, self.share)
        product = np.empty((in_product, self.whole.mean.shape[1]))
        for block, part in zip(self.blocks, self.parts, strict=True):
            product[:, block] = part.draw(in_product, random)[random.permutation(in_product)]
        return np.vstack([self.whole.draw(count - in_product, random), product])[random.permutation(count)]

    def _measured(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the log-density, each point's chance of being in the product, and the blocks' log-densities."""
        whole = self.whole.log_density(points) + math.log(1 - self.share)
        parts = np.array(
            [part.log_density(points[:, block]) for block, part in zip(self.blocks, self.parts, strict=True)]
        )
        product = parts.sum(0) + math.log(self.share) if self.parts else -np.inf
        return np.logaddexp(whole, product), expit(product - whole), parts

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self._measured(points)[0]

    def repaired(self, drawn: Points, mass: np.ndarray, random: np.random.Generator) -> "Proposal":
        """Grow and refit it, to points with these masses in the posterior.

        It gains a component where the target most exceeds it, which is where a chain would stick.
        """
        picks = evenly_picked(mass[:, None] / mass.sum(), _MOST_FITTED, random)[:, 0]
        _, first, mass = np.unique(drawn.position[picks].sum(1), return_index=True, return_counts=True)  # repeats
        points, log_target, _ = drawn.take(picks[first])
        log_density, in_product, log_parts = self._measured(points)
        log_ratio, dim = log_target - log_density, points.shape[1]
        neglect = np.exp(np.minimum(log_ratio - np.quantile(log_ratio, 0.5, weights=mass, method="inverted_cdf"), 50))
        worst = np.flatnonzero(neglect >= max(neglect.max(), _NEGLECTED))[:1]
        mass = mass * np.clip(neglect, 1, 25) ** 0.5  # covering too little costs more than covering too much
        # It is fitted to a power of the posterior a little under 1, which lifts the tails and the minor modes.
        mass *= np.exp(2 / max(dim, 8) * np.minimum(log_target.max() - log_target, 3 * dim))
        mass /= mass.sum()
        worth = 1 / (mass @ mass)

        def fitted(mixture: Mixture, own: np.ndarray, neglected: np.ndarray) -> Mixture:
            return mixture.grown(own, mass, worth, neglected).refitted(own, mass, worth).refitted(own, mass, worth)

        if not self.parts:
            return Proposal(fitted(self.whole, points, worst))
        # A block is blamed for a point that lies further out in it than in any other.
        blamed = (log_parts - np.median(log_parts, 1)[:, None]).argmin(0)[worst]
        parts = [fitted(self.parts[i], points[:, block], worst[blamed == i]) for i, block in enumerate(self.blocks)]
        return Proposal(
            fitted(self.whole, points, worst), self.blocks, tuple(parts), np.clip(mass @ in_product, *_SHARES)
        )
