"""The one estimator of evidence: importance sampling from a proposal that adapts, with a check of the weights' tail."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxrv.sampling.chains import joined, repaired
from jaxrv.sampling.points import Density, Points
from jaxrv.sampling.proposal import Proposal

HEAVY_TAIL = 0.7  # the Pareto k above which an importance sum is unreliable (Vehtari et al. 2024)
_ROUND = 2048  # draws, or fewer if a rough answer will do
_GOOD, _STILL_IMPROVING = 0.3, 1.25  # the share of effective draws, and its growth over two rounds
_TOO_FEW, _SWEEPS = 100, 3  # the effective draws below which chains explore too, and for how long


class Evidence(NamedTuple):
    value: float  # natural logarithm
    error: float
    pareto_k: float  # above 0.7, a few weights dominate and the error is itself uncertain


def pareto_k(weights: np.ndarray) -> float:
    """The shape of a generalised Pareto fit to the largest weights (Zhang & Stephens 2009)."""
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    top = np.sort(weights)[-count - 1 :]
    tail = top[1:] - top[0]
    if count >= 5 and tail[-1] <= 1e-6 * top[-1]:  # the proposal is exact, so the weights have no tail
        return 0.0
    if count < 5 or tail[count // 4] <= 1e-100 * tail[-1]:
        return 1.0
    grid = np.arange(0.5, 30 + int(np.sqrt(count)))
    rate = 1 / tail[-1] + (1 - np.sqrt((grid[-1] + 0.5) / grid)) / (3 * tail[count // 4])
    shape = np.log1p(-rate[:, None] * tail).mean(1)
    best = softmax(count * (np.log(-rate / shape) - shape - 1)) @ rate
    return float(np.log1p(-best * tail).mean())


def importance_evidence(log_weights: np.ndarray) -> Evidence:
    """The mean weight. A heavy tail hides variance that the sample has not met, so it widens the error."""
    value = logsumexp(log_weights) - np.log(len(log_weights))
    weights = np.exp(log_weights - value)
    k = pareto_k(weights)
    return Evidence(float(value), float(weights.std() / np.sqrt(len(weights)) * np.clip(2 * k, 1, 2)), k)


class Weighed(NamedTuple):
    """An evidence, with the proposal and the weighted draws that gave it."""

    evidence: Evidence
    proposal: Proposal
    points: Points
    mass: np.ndarray  # of each draw in the posterior

    @property
    def efficiency(self) -> float:
        """The effective number of draws, over their number."""
        return float(1 / (self.mass @ self.mass) / len(self.mass))

    def some(self, count: int, random: np.random.Generator) -> Points:
        """Draw from the posterior, as far as these draws show it."""
        return self.points.take(random.choice(len(self.mass), count, p=self.mass))


def _pooled(proposal: Proposal, rounds: list[tuple[Points, np.ndarray]]) -> Weighed:
    """Pool the later half of the rounds. The error is their own, or their scatter's if that is larger."""
    points, log_weights = zip(*rounds[len(rounds) // 2 :], strict=True)
    value, error, shape = importance_evidence(np.concatenate(log_weights))
    each = np.exp([logsumexp(own) - np.log(len(own)) - value for own in log_weights])
    evidence = Evidence(value, max(error, float(each.std()) / max(len(each) - 1, 1) ** 0.5), shape)
    return Weighed(evidence, proposal, joined(points), softmax(np.concatenate(log_weights)))


def weigh(density: Density, proposal: Proposal, error: float, budget: int, random: np.random.Generator) -> Weighed:
    """Draw and repair the proposal by turns, until ln Z is good to `error`, or `budget` draws are spent.

    For a precise answer the proposal must also have stopped improving, and the weights must have no heavy tail.
    """
    count = int(np.clip(25 / error**2, _ROUND / 8, _ROUND))
    precise, rounds, efficiency = count == _ROUND, [], [0.0, 0.0]
    while True:
        points = density(proposal.draw(count, random), random)
        rounds.append((points, np.maximum(points.log_density - proposal.log_density(points.position), -1e300)))
        found, budget = _pooled(proposal, rounds), budget - count
        efficiency.append(found._replace(mass=softmax(rounds[-1][1])).efficiency)
        settled = len(rounds) > 2 and (efficiency[-1] > _GOOD or efficiency[-1] < _STILL_IMPROVING * efficiency[-3])
        trusted = settled and (found.evidence.pareto_k < HEAVY_TAIL or found.evidence.error < error / 3)
        if budget <= 0 or (found.evidence.error < error and (trusted or not precise)):
            return found
        mass = np.minimum(found.mass, np.sort(found.mass)[-8] + 1e-100)  # so that one draw cannot collapse a component
        explores = precise and mass.sum() ** 2 < _TOO_FEW * (mass @ mass)
        proposal = repaired(density, proposal, found.points, mass, _SWEEPS if explores else 0, random)
        count += count // 4 if settled else 0
