"""What the indicators say of the shared activity by themselves.

The joint likelihood's evidence is that of the velocities and the indicators together. Less the indicators' own, it is
the evidence of the velocities given the indicators, which can be set beside that of any other noise.
"""

import numpy as np

from jaxrv.model.problem import Problem
from jaxrv.model.terms.activity import OF_VELOCITIES
from jaxrv.model.terms.base import Entry
from jaxrv.model.terms.noise import Own
from jaxrv.posterior import covariance
from jaxrv.search.noise_fit import NoiseFit, fit_noise, prior_draws

_MOST_PASSES, _SETTLED = 5, 0.7  # the latter in log-evidence
_NONE = NoiseFit({}, {}, 0.0)


def own_entries(problem: Problem) -> dict[str, list[Entry]]:
    """List the noise's parameters on which the indicators depend."""
    shared = [each for term in problem.noise.terms if term.shared for each in term.variables]
    return {each.name: problem.noise_entries[each.name] for each in shared if each not in OF_VELOCITIES.values()}


def of_indicators(problem: Problem) -> NoiseFit:
    """Fit the indicators alone. All the drafts that share these visits and priors share the answer."""
    if not (entries := own_entries(problem)):
        return _NONE
    key = tuple(entry for own in entries.values() for entry in own)
    if key not in problem.seen.worked_out:
        problem.seen.worked_out[key] = _fitted(problem, entries)
    found = problem.seen.worked_out[key]
    assert isinstance(found, NoiseFit)
    return found


def _fitted(problem: Problem, entries: dict[str, list[Entry]]) -> NoiseFit:
    random = np.random.default_rng(0)
    others = prior_draws(problem, 1, random)

    def log_likelihood(noise: Own) -> np.ndarray:
        count = len(noise["indicator_jitter"])
        whole = {name: np.repeat(values, count, 0) for name, values in others.items()} | noise
        return np.nan_to_num(covariance.of_indicators(problem, whole)[0], nan=-1e300, neginf=-1e300)

    # An indicator has unit scatter about zero, which says more of where to start than the priors do.
    near = {name: values for name, values in prior_draws(problem, 128, random).items() if name in entries}
    near["indicator_offset"] /= 6
    near["indicator_jitter"] = random.uniform(0.3, 0.9, near["indicator_jitter"].shape)
    found = fit_noise(entries, log_likelihood, near, random)
    for _ in range(_MOST_PASSES):
        before, found = found, fit_noise(entries, log_likelihood, found.draws, random)
        if abs(found.log_evidence - before.log_evidence) < _SETTLED:
            break
    return found


def starting_draws(problem: Problem, count: int, random: np.random.Generator) -> Own:
    """Draw the parameters on which the indicators depend, from the indicators' own posterior."""
    if not (draws := of_indicators(problem).draws):
        return {}
    rows = random.integers(len(draws["indicator_jitter"]), size=count)
    return {name: values[rows] for name, values in draws.items()}
