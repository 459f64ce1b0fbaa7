"""Markov chains that move by a frozen proposal.

A jump does not depend on where its chain is. So many are evaluated in one call of the density, and are then accepted or
refused in order. That is exactly the Metropolis chain that would have made them one at a time.
"""

import numpy as np

from jaxrv.sampling.mixture import Mixture
from jaxrv.sampling.points import Density, Points
from jaxrv.sampling.proposal import Proposal


def joined(parts: list[Points]) -> Points:
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


def _metropolis(
    density: Density,
    chains: Points,
    source: Proposal | Mixture,
    block: np.ndarray | slice,
    proposed: np.ndarray,
    random: np.random.Generator,
) -> tuple[Points, np.ndarray]:
    """Offer each chain other values of a block of its coordinates, as (step, chain, coordinate), one after another.

    Give the chains after each step, and whether they moved.
    """
    (steps, count), position = proposed.shape[:2], np.tile(chains.position, (len(proposed), 1))
    position[:, block] = proposed.reshape(steps * count, proposed.shape[2])
    points = joined([chains, density(position, random)])
    log_weight = (points.log_density - source.log_density(points.position[:, block])).reshape(1 + steps, count)
    level, hurdle = log_weight[0], log_weight[1:] + random.exponential(size=(steps, count))
    accepted = np.empty((steps, count), bool)
    for step in range(steps):
        accepted[step] = hurdle[step] > level
        level = np.where(accepted[step], log_weight[1 + step], level)
    held = np.maximum.accumulate(accepted * np.arange(1, 1 + steps)[:, None])
    return points.take(held * count + np.arange(count)), accepted


def jump(
    density: Density, proposal: Proposal, chains: Points, steps: int, random: np.random.Generator
) -> tuple[Points, np.ndarray]:
    """Make so many jumps in all the coordinates. Give the chains after each, and whether they moved."""
    count, dim = chains.position.shape
    proposed = proposal.draw(steps * count, random).reshape(steps, count, dim)
    return _metropolis(density, chains, proposal, slice(None), proposed, random)


def sweep(density: Density, proposal: Proposal, chains: Points, tries: int, random: np.random.Generator) -> Points:
    """Let each block jump alone, and then take local steps in all the coordinates, with so many `tries` at each.

    A mode that is rare in a few coordinates is far easier to reach, and to leave, while the others stand still. The
    local steps free a chain from tails that the proposal underweights.
    """
    count = len(chains.position)
    for block, part in zip(proposal.blocks, proposal.parts, strict=True):
        proposed = random.permutation(part.draw(tries * count, random)).reshape(tries, count, len(block))
        chains = _metropolis(density, chains, part, block, proposed, random)[0].take(-1)
    proposed = proposal.whole.around(chains.position, tries, random)
    return _metropolis(density, chains, proposal.whole, slice(None), proposed, random)[0].take(-1)
