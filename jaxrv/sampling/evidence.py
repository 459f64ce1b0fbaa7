"""The evidence from importance weights, with its error and a check of the weights' tail."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

HEAVY_TAIL = 0.7  # the Pareto k above which an importance sum is unreliable (Vehtari et al. 2024)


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


def combine(estimates: Sequence[Evidence]) -> Evidence:
    """Average independent estimates. The error is their own or their scatter's, whichever is larger."""
    values, errors, shapes = np.transpose(estimates)
    stated = np.linalg.norm(softmax(values) * errors)
    seen = np.std(values, ddof=1) / np.sqrt(len(values))
    return Evidence(float(logsumexp(values) - np.log(len(values))), float(max(stated, seen)), float(np.mean(shapes)))
