"""The default sampler: chains that jump to draws from a proposal, and between two jumps take the other moves."""

from typing import NamedTuple

import numpy as np

from jaxrv import runtime
from jaxrv.keys import Key
from jaxrv.sampling import chains
from jaxrv.sampling.points import Density, Points
from jaxrv.sampling.proposal import Proposal

# A group's turn, where draws come easily: the points in its jump, its local steps, and the points in each of those.
_EASY_TURN, EASY_THIN = (8192, 1, 128), 6  # that is, with at most so many steps for a draw
_LOCAL_STEPS, _POOL, _BATCHES = 2, 4, (64, 512)  # in any other turn. Its jump has so many batches of points.
_GROUP, _ON_A_GPU = 32, 16  # chains that share a core and its random numbers; and how much larger a GPU's calls are
_PASSES = 4  # of a repair, each of which covers the next worst place


class Jumps(NamedTuple):
    proposal: Proposal
    now: Points
    batch: int = _BATCHES[0]  # the points that repay a call of the density. Further rivals gain less than more moves.

    @property
    def size(self) -> int:
        return len(self.now.position)

    def advanced(self, density: Density, draws: int, thin: int, key: Key) -> tuple["Jumps", Points, np.ndarray]:
        """Take `thin` steps for each draw. Also give the draws, and whether each had just moved, as (draw, chain)."""
        groups = np.array_split(np.arange(self.size), max(self.size // _GROUP, 2) if runtime.on_cpu() else 2)
        batch, scale = int(np.clip(self.batch, *_BATCHES)), 1 if runtime.on_cpu() else _ON_A_GPU
        pool, steps, batch = _EASY_TURN if thin <= EASY_THIN else (_POOL * batch, _LOCAL_STEPS, batch)
        rivals, tries = (max(points * scale // len(groups[0]), 1) for points in (pool, batch))
        turns = -(-draws * thin // (rivals + steps * tries))
        each, tries, skip = -(-draws // turns), min(4 * thin, tries), max(turns // draws, 1)
        found = Points(*(np.empty((-(-turns // skip) * each, *field.shape)) for field in self.now))

        def run(group: np.ndarray) -> Points:
            random, now = key.fold(int(group[0])).generator(), self.now.take(group)
            for turn in range(turns):
                now, picked = chains.jump(density, self.proposal, now, min(each * thin, rivals), each, random)
                now = chains.sweep(density, self.proposal, now, tries, steps, random)[-1]
                for whole, own in zip(found, picked, strict=True):
                    whole[turn // skip * each :][:each, group] = own
            return now

        ends = chains.joined(runtime.side_by_side(run, groups))
        return self._replace(now=ends), found, np.diff(found.log_density, axis=0, prepend=np.inf) != 0

    def repaired(self, draws: Points, key: Key) -> "Jumps":
        """Refit the proposal to these draws."""
        proposal, random = self.proposal, key.generator()
        flat = Points(*(field.reshape(draws.log_density.size, *field.shape[2:]) for field in draws))
        for _ in range(_PASSES):
            proposal = proposal.repaired(flat, np.ones(len(flat.position)), random)
        return self._replace(proposal=proposal)
