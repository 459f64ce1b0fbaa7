"""What the indicators say of the shared activity by themselves.

The joint likelihood's evidence is that of the velocities and the indicators together. Less the indicators' own, it is
the evidence of the velocities given the indicators, which can be set beside that of any other noise.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from jaxrv import algebra
from jaxrv.model.problem import Problem
from jaxrv.model.terms.activity import OF_VELOCITIES
from jaxrv.model.terms.base import Entry
from jaxrv.model.terms.noise import Own
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior import covariance
from jaxrv.search.noise_fit import Deviates, NoiseFit, fit_noise, prior_draws

_STARTS, _CLIMBED, _MOST_STEPS, _SETTLED = 48, 3, 25, 0.05  # the last in log-likelihood
_NUDGE, _LENGTHS = 1e-5, np.array([1.5, 1.0, 0.4, 0.1])
Answer = TypeVar("Answer")


def _own_entries(problem: Problem) -> dict[str, list[Entry]]:
    """List the noise's parameters on which the indicators depend."""
    shared = [each for term in problem.noise.terms if term.shared for each in term.variables]
    return {each.name: problem.noise_entries[each.name] for each in shared if each not in OF_VELOCITIES.values()}


def _kept(work: Callable[[Problem], Answer]) -> Callable[[Problem], Answer]:
    """All the drafts that share their visits and these priors share the answer."""

    def recalled(problem: Problem) -> Answer:
        key = (work, *(entry for own in _own_entries(problem).values() for entry in own))
        if key not in problem.seen.worked_out:
            problem.seen.worked_out[key] = work(problem)
        return cast(Answer, problem.seen.worked_out[key])

    return recalled


def _with_the_rest(problem: Problem, noise: Own) -> Own:
    """The indicators do not depend on the velocities' parameters, so any values will do."""
    others = prior_draws(problem, 1, np.random.default_rng(0)).items()
    return {name: np.repeat(values, len(noise["indicator_jitter"]), 0) for name, values in others} | noise


@_kept
def peak(problem: Problem) -> NoiseFit:
    """Fit the indicators alone, by Fisher's scoring from a few starts. The draws and the evidence are Laplace's."""
    random, entries = np.random.default_rng(0), _own_entries(problem)
    axes = Deviates(entries, random)

    def evaluated(place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        noise = _with_the_rest(problem, axes.decoded(np.vstack([*place])))
        error, variance = (x.reshape(*place.shape[:2], -1) for x in covariance.indicator_innovations(problem, noise))
        height = -((error**2 / variance + np.log(variance)).sum(-1) + (place**2).sum(-1)) / 2
        return np.nan_to_num(height, nan=-np.inf), error, variance

    # An indicator has unit scatter about zero, which says more of where to start than the priors do.
    near = prior_draws(problem, _STARTS, random)
    near |= {"indicator_offset": 0 * near["indicator_offset"], "indicator_jitter": 0 * near["indicator_jitter"] + 0.7}
    place, unit = axes.encoded(near, random), np.eye(len(axes.free))
    place *= [0.6 if name.startswith("indicator") and name != "indicator_jitter" else 1 for name, _, _ in axes.free]
    place = place[np.argsort(-evaluated(place[None])[0][0])[:_CLIMBED]]
    for _ in range(_MOST_STEPS):
        height, error, variance = evaluated(place[:, None] + _NUDGE * np.vstack([np.zeros(len(unit)), unit]))
        change = np.dstack(
            [(error[:, 1:] - error[:, :1]) / variance[:, :1] ** 0.5, np.log(variance[:, 1:] / variance[:, :1]) / 2**0.5]
        )
        curvature = change @ change.swapaxes(1, 2) / _NUDGE**2 + unit
        step = np.nan_to_num(algebra.solve(curvature, (height[:, 1:] - height[:, :1])[..., None] / _NUDGE))
        trials = place[:, None] + np.append(_LENGTHS, 0)[:, None] * np.clip(step.swapaxes(1, 2), -1, 1)
        reached = evaluated(trials)[0]
        place, gain = trials[np.arange(len(place)), reached.argmax(1)], reached.max(1) - height[:, 0]
        best = np.argmax(reached.max(1))
        if ((gain < _SETTLED) | (reached.max(1) + 5 * gain < reached.max())).all():
            break
    scatter = random.normal(size=(128, len(unit))) @ algebra.whitener(algebra.cholesky(curvature[best]))
    log_evidence = reached.max() - (np.linalg.slogdet(curvature[best])[1] + error.shape[-1] * np.log(TURN)) / 2
    centre = {name: values[0] for name, values in axes.decoded(place[[best]]).items()}
    return NoiseFit(centre, axes.decoded(place[best] + scatter), float(log_evidence))


@_kept
def _integrated(problem: Problem) -> NoiseFit:
    def log_likelihood(noise: Own) -> np.ndarray:
        return np.nan_to_num(covariance.of_indicators(problem, _with_the_rest(problem, noise))[0], nan=-1e300)

    return fit_noise(_own_entries(problem), log_likelihood, peak(problem).draws, np.random.default_rng(0))


def log_evidence_of_indicators(problem: Problem) -> float:
    return _integrated(problem).log_evidence if problem.indicators else 0.0


def _loadings(problem: Problem) -> list[str]:
    return [each.name for each in OF_VELOCITIES.values() if each.name in problem.noise_entries]


@_kept
def _predictions(problem: Problem) -> np.ndarray:
    """Give what the indicators predict of the velocities, for a unit of each of the velocities' coefficients."""
    others = {name: values[0] for name, values in prior_draws(problem, 1, np.random.default_rng(0)).items()}
    noise, names = others | peak(problem).centre, _loadings(problem)
    units = [{other: np.array([1.0 * (other == name)]) for other in names} for name in names]
    return np.array([covariance.expected(problem, noise | unit) for unit in units])


def starting_draws(problem: Problem, residual: np.ndarray, count: int, random: np.random.Generator) -> Own:
    """Draw the shared noise from the indicators' own posterior, and from a regression of these residuals on that."""
    draws, used = _integrated(problem).draws, ~problem.ignored
    columns = _predictions(problem)[:, used]
    columns, scatter = columns - columns.mean(1, keepdims=True), residual[used].std() + problem.scales.error / 10
    inverse = np.linalg.inv(columns @ columns.T + np.eye(len(columns)))  # under priors as wide as the scatter
    spread = np.sqrt(np.diag(inverse) + 0.01)
    loadings = inverse @ columns @ residual[used] + scatter * spread * random.normal(size=(count, len(columns)))
    rows = random.integers(len(draws["indicator_jitter"]), size=count)
    own = dict(zip(_loadings(problem), loadings.T[..., None], strict=True))
    return {name: values[rows] for name, values in draws.items()} | own
