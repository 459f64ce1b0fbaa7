"""Rules among planets: which is which, and that orbits do not cross.

n interchangeable planets can be labelled in n! ways, of which the prior keeps one: each slot in turn, from the
best measured planet on, holds the planet nearest its anchor, in log period and log K. Unlike an order in
period, this keeps a planet's label while a weak neighbour's period roams past it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrv.errors import InputError
from jaxrv.kinds import Array
from jaxrv.model.defaults import draw
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.orbits.conventions import namespace


class Anchors(NamedTuple):
    log_period: np.ndarray
    log_k: np.ndarray
    knee: float  # amplitudes below this are all alike
    rivals: np.ndarray  # [i, j]: whether slot i has first choice over slot j


def anchors_at(problem: Problem, sample: Parameters) -> Anchors:
    """Anchor the labels at the first draw. The others show which planets stray the least, and those choose first."""
    blind, knee = problem.interchangeable(sample.planets), problem.scales.error
    anchors = Anchors(np.log(sample.period[0]), np.log(np.abs(sample.k[0]) + knee), knee, blind)
    turn = _steadiest_first(_distances(anchors, sample.period.T, sample.k.T))
    return anchors._replace(rivals=np.outer(blind, blind) & (turn[:, None] < turn))


def _steadiest_first(distance: Array) -> np.ndarray:
    """Give each anchor's turn. The next is the one whose nearest planet, of those still free, is nearest on average."""
    turn, distance = np.full(len(distance), -1), np.array(distance)
    for place in range(len(turn)):
        slot = np.argmin(np.where(turn < 0, distance.min(1).mean(1), np.inf))
        turn[slot], distance[:, distance[slot].argmin(0), np.arange(distance.shape[2])] = place, np.inf
    return turn


def _distances(anchors: Anchors, period: Array, k: Array) -> Array:
    """[anchor, planet, draw], from (planet, draw) arrays."""
    xp = namespace(period)
    in_period = xp.log(period) - anchors.log_period[:, None, None]
    return in_period**2 + (xp.log(xp.abs(k) + anchors.knee) - anchors.log_k[:, None, None]) ** 2 / 2


def well_labelled(anchors: Anchors, period: Array, k: Array) -> Array:
    distance, index = _distances(anchors, period, k), np.arange(len(period))
    return ~(anchors.rivals[:, :, None] & (distance < distance[index, index][:, None])).any((0, 1))


def relabel(anchors: Anchors, draws: Parameters) -> Parameters:
    """The same draws, with the planets in the slots that the rule gives them."""
    distance = _distances(anchors, draws.period.T, draws.k.T)
    every = np.arange(len(draws.period))
    order = np.tile(np.arange(draws.planets), (len(every), 1))
    for slot in np.argsort(-anchors.rivals.sum(1))[: anchors.rivals.any(1).sum()]:
        rivals = np.append(slot, np.flatnonzero(anchors.rivals[slot]))
        nearest = rivals[np.take_along_axis(distance[slot].T, order[:, rivals], 1).argmin(1)]
        order[every, slot], order[every, nearest] = order[every, nearest], order[every, slot]
    return draws.pick(order)


def uncrossed(period: Array, e: Array) -> Array:
    """Say whether every inner apastron is inside every outer periastron, for (planet, draw) arrays."""
    size, pairs = period ** (2 / 3), np.tri(len(period), k=-1, dtype=bool)
    reaches = (size * (1 + e))[:, None] >= size * (1 - e)
    return ~namespace(reaches).any(pairs[:, :, None] & reaches & reaches.swapaxes(0, 1), axis=(0, 1))


@functools.lru_cache(64)
def log_share_uncrossed(orbits: tuple[Orbit, ...]) -> float:
    """Find the share of the prior without crossings, by Monte Carlo: evidences need the prior normalised."""
    count, random = 400_000, np.random.default_rng(0)
    drawn = np.reshape([draw(prior, count, random) for x in orbits for prior in (x.period, x.e)], (-1, 2, count))
    share = uncrossed(drawn[:, 0], drawn[:, 1]).mean()
    if share == 0:
        raise InputError(f"the priors leave no room for {len(orbits)} orbits that do not cross. Drop no_crossing.")
    return math.log(share)
