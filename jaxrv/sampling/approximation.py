"""What an ensemble has learnt of its posterior: a mixture over all coordinates, and a product of one for each block."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxrv import algebra
from jaxrv.sampling import mixture_fit
from jaxrv.sampling.cloud import Cloud
from jaxrv.sampling.mixture import CHUNK, FREEDOM, Mixture
from jaxrv.sampling.mixture_fit import Components

# Components, guards included: the most that a program with blocks holds, and one with none.
_ROOM, _PLAIN_ROOM = 64, 32
_SPLIT_BLOCK = 12  # a block's components are split up to this number. The rest are for where walkers stick.
_SHARES = 0.05, 0.9  # the least and the most that the product has, so that either can show that it is the better
_BLOCK_DRAWS = 4000  # a block has few coordinates, and so needs fewer
Around = Callable[[int], np.ndarray] | None
_EMPTY = Components(np.ones(1), np.zeros((1, 0)), np.zeros((1, 0, 0)))


class Approximation(NamedTuple):
    whole: Components
    blocks: np.ndarray  # (block, coordinate). There may be none, and a block may be empty.
    parts: tuple[Components, ...] = ()
    share: float = 0.0  # of the product

    @classmethod
    def of(cls, whole: Components, blocks: np.ndarray | None = None) -> "Approximation":
        if blocks is None:
            return cls(whole, np.zeros((0, whole.mean.shape[1]), bool))
        parts = tuple(whole.marginal(each) if each.any() else _EMPTY for each in blocks)
        return cls(whole, blocks, parts)._with_share(0.5)

    def _with_share(self, share: float) -> "Approximation":
        """With a single block the product would only repeat the whole, and take the room of its minor wells."""
        least, most = _SHARES
        return self._replace(share=np.clip(share, least, most if self.blocks.any(1).sum() > 1 else least))

    @property
    def capacity(self) -> int:
        """Components for all the coordinates. Each costs time, and few are needed while the product serves."""
        return _PLAIN_ROOM // 2 if self.share > 0.5 else _PLAIN_ROOM

    def _measured(self, cloud: Cloud) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the log-density, each point's chance of being in the product, and the blocks' log-densities."""
        whole = mixture_fit.log_density(self.whole, cloud)
        if not self.parts:
            return whole, 0 * whole, np.empty((0, len(whole)))
        parts = np.zeros((len(self.parts), len(whole)))
        for place in np.flatnonzero(self.blocks.any(1)):
            parts[place] = mixture_fit.log_density(self.parts[place], Cloud(cloud.points[:, self.blocks[place]]))
        whole, product = whole + math.log(1 - self.share), parts.sum(0) + math.log(self.share)
        return np.logaddexp(whole, product), expit(product - whole), parts

    def neglect(self, cloud: Cloud, log_target: np.ndarray) -> np.ndarray:
        return _neglect(log_target - self._measured(cloud)[0])

    def refitted(self, cloud: Cloud, worth: float) -> "Approximation":
        """Move the components towards draws that are `worth` so many independent ones."""
        points = cloud.points[:_BLOCK_DRAWS]
        parts = [
            mixture_fit.refit(part, Cloud(points[:, block]), min(worth, len(points))) if block.any() else part
            for part, block in zip(self.parts, self.blocks, strict=True)
        ]
        return self._replace(whole=mixture_fit.refit(self.whole, cloud, worth), parts=tuple(parts))._reshared(cloud)

    def fitted(self, points: np.ndarray, worth: float) -> "Approximation":
        """Fit and split by turns, for draws that are already a fair sample."""
        parts = [
            mixture_fit.grow(part, points[:, block], worth, splits=3) if block.any() else part
            for part, block in zip(self.parts, self.blocks, strict=True)
        ]
        whole = mixture_fit.grow(self.whole, points, worth, splits=2)
        return self._replace(whole=whole, parts=tuple(parts))._reshared(Cloud(points))

    def _reshared(self, cloud: Cloud) -> "Approximation":
        return self._with_share(self._measured(cloud)[1].mean()) if self.parts else self

    def grown(self, cloud: Cloud, log_target: np.ndarray, worth: float, around: Around = None) -> "Approximation":
        """Split heavy components, add others where walkers stick, and refit. See `mixture_fit.rescue` for `around`."""
        log_density, in_product, log_parts = self._measured(cloud)
        stuck, parts, some = _neglect(log_target - log_density), list(self.parts), slice(_BLOCK_DRAWS)
        emphasis = _emphasis(stuck)
        for place in np.flatnonzero(self.blocks.any(1)).tolist():
            # A block is blamed for a stuck walker if that lies further out in it than in any other.
            blamed = (log_parts - np.median(log_parts, 1)[:, None]).argmin(0) == place
            parts[place] = self._grown_part(place, cloud.points[some], np.where(blamed, stuck, 1)[some], worth, around)
        whole = mixture_fit.split(self.whole, cloud, worth, self.capacity // 2)
        whole = mixture_fit.refit(
            mixture_fit.rescue(whole, cloud, stuck, self.capacity, around), cloud, worth, 3, emphasis
        )
        grown = self._replace(whole=mixture_fit.denoised(whole, worth), parts=tuple(parts))
        return grown._with_share(np.average(in_product, weights=emphasis)) if parts else grown

    def _grown_part(
        self, place: int, points: np.ndarray, stuck: np.ndarray, worth: float, around: Around
    ) -> Components:
        block, worth = self.blocks[place], min(worth, len(points))
        cloud, shape = Cloud(points[:, block]), around and (lambda index: around(index)[:, block])
        part = mixture_fit.split(self.parts[place], cloud, worth, _SPLIT_BLOCK)
        part = mixture_fit.rescue(part, cloud, stuck, _ROOM - self.capacity, shape)
        return mixture_fit.refit(part, cloud, worth, 2, _emphasis(stuck))

    def with_rescuers(self, cloud: Cloud, stuck: np.ndarray) -> "Approximation":
        """Add components where walkers stick, if there is room for them, and move or drop no other."""
        room = _ROOM - 1 - max(len(part.weight) for part in self.parts) if self.parts else _PLAIN_ROOM
        if len(self.whole.weight) + mixture_fit.MOST_RESCUED >= room:
            return self
        more = mixture_fit.rescue(self.whole, cloud, stuck, room)
        return self._replace(whole=more._replace(weight=more.weight / more.weight.sum()))

    def frozen(self, active: np.ndarray, freedom: int = FREEDOM) -> Mixture:
        """Lay it out for the compiled move, over coordinates of which only the `active` ones are its own."""
        room, size, places = _ROOM if self.parts else _PLAIN_ROOM, len(active), np.flatnonzero(active)
        freedoms = np.array([freedom] + [FREEDOM] * len(self.parts), np.int32)
        covers, weight = np.zeros((len(freedoms), size)), np.zeros((len(freedoms), room))
        log_height, mean = np.full_like(weight, -np.inf), np.zeros((room, size))
        factor, whitener = np.zeros((2, room, size, size))
        for index, components in enumerate((self.whole, *self.parts)):
            own, first = (places[self.blocks[index - 1]], len(self.whole.weight) + 1) if index else (places, 0)
            weights, means, scales = mixture_fit.guarded(components, freedoms[index])
            rows, factors = np.arange(first, first + len(weights)), algebra.cholesky(scales)
            covers[index, own], weight[index, rows], mean[np.ix_(rows, own)] = 1, weights, means
            log_height[index, rows] = mixture_fit.log_heights(weights, factors, freedoms[index])
            factor[np.ix_(rows, own, own)], whitener[np.ix_(rows, own, own)] = factors, algebra.whitener(factors)
        whitener, offset = (
            x.reshape(-1, CHUNK, *x.shape[1:]).swapaxes(1, 2).reshape(-1, size * CHUNK, *x.shape[2:])
            for x in (whitener, np.einsum("kij,kj->ki", whitener, mean - mean[0]))
        )
        return Mixture(covers, freedoms, weight, log_height, mean, factor, whitener, offset, np.array(self.share))


def _emphasis(stuck: np.ndarray) -> np.ndarray:
    """Covering too little costs more than covering too much."""
    return np.clip(stuck, 1, 100) ** 0.5


def _neglect(log_ratio: np.ndarray) -> np.ndarray:
    """The target over its approximation, with a median of 1: about how long a walker would be stuck at each point."""
    return np.exp(np.minimum(log_ratio - np.median(log_ratio), 50))
