"""Integrate over the noise's parameters with the orbits linearised, by adaptive importance sampling on the host.

Each parameter is measured by the normal deviate of its quantile in its prior, so that the prior is a unit Gaussian.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from jaxrv import algebra
from jaxrv.model.defaults import draw
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Entry
from jaxrv.model.terms.noise import Own
from jaxrv.posterior import covariance, marginal
from jaxrv.search import compiled_noise

# These give an error of about 0.2 in the log-evidence. The sampler makes the precise one.
_DRAWS, _DRAWS_PER_PARAMETER, _EFFECTIVE_SHARE, _MOST_ROUNDS = 64, 16, 0.2, 12
_WIDENING = 1.2  # of the proposal over the posterior, in standard deviations
_TEMPERATURES = np.geomspace(1, 1e-9, 120)
_KEPT = 128
_FARTHEST = 8.0  # standard deviations: beyond this a quantile rounds to 1, where an unbounded prior is infinite
Entries = Mapping[str, list[Entry]]


class NoiseFit(NamedTuple):
    centre: Own  # one draw
    draws: Own
    log_evidence: float


def prior_draws(problem: Problem, count: int, random: np.random.Generator) -> Own:
    return _draws(problem.noise_entries, count, random)


def _draws(entries: Entries, count: int, random: np.random.Generator) -> Own:
    return {
        name: np.reshape([draw(e.prior, count, random) for e in own], (-1, count)).T for name, own in entries.items()
    }


def silenced(problem: Problem, noise: Own) -> Own:
    """With no correlated noise but the user's own matrix."""
    return noise | {name: 0 * noise[name] for name in problem.noise.strengths}


def marginal_likelihood(
    problem: Problem, residual: np.ndarray, free: np.ndarray, place: np.ndarray
) -> Callable[[Own], np.ndarray]:
    """For draws of the noise. The model lies at `place` along the rows of `free`, which have unit Gaussian priors.

    It leaves out the priors' own term, place^2 / 2.
    """
    # Orthogonal directions keep the normal equations solvable, however broad the priors are.
    turn = np.linalg.svd(np.nan_to_num(free) / np.sqrt(problem.variance), full_matrices=False)[0].T
    columns, place = np.vstack([turn @ free, residual]), turn @ place

    def on_the_host(noise: Own) -> np.ndarray:
        found = covariance.innovations(problem, noise, columns[None])
        return np.asarray(marginal.log_likelihood(*found, problem.table.share, place))

    chosen = (
        compiled_noise.marginal_likelihood(problem, columns, place) if compiled_noise.suits(problem) else on_the_host
    )
    return lambda noise: np.nan_to_num(chosen(noise), nan=-1e300, neginf=-1e300)


class Deviates:
    """The free parameters among some entries, each as the normal deviate of its quantile in its prior."""

    def __init__(self, entries: Entries, random: np.random.Generator) -> None:
        priors = [(name, index, entry.prior) for name, own in entries.items() for index, entry in enumerate(own)]
        self.free = [(name, index, prior) for name, index, prior in priors if isinstance(prior, Prior)]
        self.fixed = _draws(entries, 1, random)

    def decoded(self, deviates: np.ndarray) -> Own:
        noise = {name: np.repeat(values, len(deviates), 0) for name, values in self.fixed.items()}
        for (name, index, prior), column in zip(self.free, deviates.T, strict=True):
            noise[name][:, index] = prior.quantile(ndtr(np.clip(column, -_FARTHEST, _FARTHEST)))
        return noise

    def encoded(self, near: Own, random: np.random.Generator) -> np.ndarray:
        """A variable that these draws lack is drawn from its prior."""
        found = random.normal(size=(len(next(iter(near.values()))), len(self.free)))
        for column, (name, index, prior) in zip(found.T, self.free, strict=True):
            if name in near:
                column[:] = ndtri(np.clip(prior.cdf(near[name][:, index]), 1e-6, 1 - 1e-6)) + 1e-3 * column
        return found


def fit_noise(
    entries: Entries, log_likelihood: Callable[[Own], np.ndarray], near: Own, random: np.random.Generator
) -> NoiseFit:
    """`near` holds draws to start from. A variable that it lacks starts from its prior."""
    axes = Deviates(entries, random)
    size, decoded, start = len(axes.free), axes.decoded, axes.encoded(near, random)
    mean, count = start.mean(0), _DRAWS + _DRAWS_PER_PARAMETER * size
    spread = (start - mean).T @ (start - mean) / len(start)
    for _ in range(_MOST_ROUNDS):
        factor, normal = _WIDENING * algebra.cholesky(spread), random.normal(size=(count // 2, size))
        normal = np.vstack([normal, -normal])
        deviates = mean + normal @ factor.T
        log_weight = log_likelihood(decoded(deviates)) + ((normal**2).sum(1) - (deviates**2).sum(1)) / 2
        # The weights are tempered until enough draws share them: a proposal that is far off moves in safe steps.
        tempered = softmax(np.outer(_TEMPERATURES, log_weight - log_weight.max()), axis=1)
        enough = np.append(1 / (tempered[:-1] ** 2).sum(1) >= _EFFECTIVE_SHARE * count, True)
        weight = tempered[np.argmax(enough)]
        mean, trust = weight @ deviates, 1 / (1 + size * (weight @ weight))
        spread = trust * (weight * (deviates - mean).T) @ (deviates - mean) + (1 - trust) * spread
        if enough[0]:
            break
    log_evidence = logsumexp(log_weight) - np.log(count) + np.log(np.diag(factor)).sum()
    draws = decoded(mean + random.normal(size=(_KEPT, size)) @ algebra.cholesky(spread).T)
    return NoiseFit({name: values[0] for name, values in decoded(mean[None]).items()}, draws, float(log_evidence))
