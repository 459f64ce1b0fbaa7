"""Rules among planets: which is which, and that orbits do not cross.

n interchangeable planets can be labelled in n! ways, of which the prior keeps one: each slot in turn, from the
best measured planet on, holds the planet nearest its anchor, in log period and log K. Unlike an order in
period, this keeps a planet's label while a weak neighbour's period roams past it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.errors import InputError
from jaxrv.kinds import Array
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.orbits.conventions import namespace
from jaxrv.posterior.parameters import Parameters


class Anchors(NamedTuple):
    log_period: np.ndarray
    log_k: np.ndarray
    knee: float  # amplitudes below this are all alike
    rivals: np.ndarray  # [i, j]: whether slot i has first choice over slot j


def anchors_at(problem: Problem, best: Parameters, slots: int, sample: Parameters | None = None) -> Anchors:
    """A `sample` of the posterior shows which planets stray the least. Without one, that is guessed from `best`."""
    blind, knee = np.pad(problem.interchangeable(best.planets), (0, slots - best.planets)), problem.scales.error
    log_period, log_k = (
        np.pad(np.log(values), (0, slots - best.planets)) for values in (best.period, np.abs(best.k) + knee)
    )
    # An open orbit or a weak signal can stray so far from its anchor that it would choose another's planet.
    firmness = np.pad(np.abs(best.k) * np.minimum(problem.baseline / best.period, 1) ** 2, (0, slots - best.planets))
    turn = np.argsort(np.argsort(-firmness, kind="stable"))
    anchors = Anchors(log_period, log_k, np.float64(knee), blind)
    if sample is not None:
        turn[: best.planets] = _steadiest_first(_distances(anchors, sample.period.T, sample.k.T))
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
    xp, count = namespace(period), len(period)
    in_period = xp.log(period) - anchors.log_period[:count, None, None]
    return in_period**2 + (xp.log(xp.abs(k) + anchors.knee) - anchors.log_k[:count, None, None]) ** 2 / 2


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


def uncrossed(period: Array, e: Array, planets: int | np.int32) -> Array:
    """Whether every inner apastron is inside every outer periastron, for (planet, draw) arrays."""
    size, index = period ** (2 / 3), np.arange(len(period))
    pairs = (index[:, None] < index) & (index < planets)
    reaches = (size * (1 + e))[:, None] >= size * (1 - e)
    return ~namespace(reaches).any(pairs[:, :, None] & reaches & reaches.swapaxes(0, 1), axis=(0, 1))


def log_share_uncrossed(orbits: Sequence[Orbit]) -> float:
    """The share of the prior without crossings, by Monte Carlo: evidences need the prior normalised."""
    count = 400_000
    random = np.random.default_rng(0)

    def draw(priors: list[Settled]) -> np.ndarray:
        rows = [p.quantile(random.random(count)) if isinstance(p, Prior) else np.full(count, p) for p in priors]
        return np.reshape(rows, (len(priors), count))

    share = uncrossed(draw([orbit.period for orbit in orbits]), draw([orbit.e for orbit in orbits]), len(orbits)).mean()
    if share == 0:
        raise InputError(f"the priors leave no room for {len(orbits)} orbits that do not cross. Drop no_crossing.")
    return math.log(share)
