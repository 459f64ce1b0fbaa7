"""A population's likelihood, from each star's draws under its own prior (Hogg, Myers & Bovy 2010)."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.api.result import Result, load
from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Array
from jaxrv.model.config import choice_from
from jaxrv.model.priors import Prior
from jaxrv.survey.catalogue import fitted_folders

_FEW_DRAWS = 50
_REWEIGHTABLE = ("period", "k", "e")


class Samples(NamedTuple):
    """Draws of every companion, as (planet, draw). The planets of one star keep their draws in step."""

    values: dict[str, np.ndarray]
    log_prior: np.ndarray  # (star, draw), under the priors stored with each fit
    star: np.ndarray  # (planet,): its row in `log_prior`
    best: dict[str, np.ndarray]  # (planet,): the best fit
    weight: np.ndarray | None = None  # (star,): how much each counts, if not in full


def load_survey(folder: str | Path) -> Iterator[Result]:
    """The results that `jaxrv survey` wrote, one at a time, so that any number fit in memory."""
    folders = fitted_folders(Path(folder))
    if not folders:
        raise InputError(f"there are no results in {folder}. Give the folder that `jaxrv survey` wrote.")
    return map(load, folders)


def companions(result: Result) -> list[int]:
    return [
        index
        for index, planet in enumerate(result.fitted.record.summary["planets"])
        if planet["verdict"] == "companion"
    ]


def likely_planets(result: Result) -> dict[int, float]:
    """The probability of each companion, and of each signal whose only fault is that it is faint or has aliases."""
    planets = enumerate(result.fitted.record.summary["planets"])
    clean = {i: each for i, each in planets if not each.get("suspect", each["verdict"] != "companion")}
    return {
        i: each["probability"] for i, each in clean.items() if each.get("detected", True) and each["probability"] > 0.5
    }


def collect(results: Iterable[Result], of: Sequence[str] = ("e",), draws: int = 2000) -> Samples:
    """Draws of "period", "k" or "e" for each planet whose verdict is "companion", unless one of them was fixed."""
    return gather(((result, companions(result), 1.0) for result in results), of, draws)


def gather(groups: Iterable[tuple[Result, Sequence[int], float]], of: Sequence[str], draws: int) -> Samples:
    """From a result, those of its planets whose draws go in step, and their weight."""
    for name in of:
        if name not in _REWEIGHTABLE:
            raise unknown_name("parameter of a population", name, _REWEIGHTABLE)
    values, best, star, weights = [], [], [], []
    log_prior: list[np.ndarray] = []
    for result, planets, weight in groups:
        size = result.fitted.record.sample_stats["lp"].size
        rows, total = np.resize(np.random.default_rng(0).permutation(size), draws), []
        for planet in planets:
            priors = [choice_from(result.fitted.record.priors["planets"][planet][name]) for name in of]
            if all(isinstance(prior, Prior) for prior in priors):
                values.append([result.posterior[name][..., planet].ravel()[rows] for name in of])
                best.append([result.best[name][planet] for name in of])
                total += [prior.log_density(x) for prior, x in zip(priors, values[-1], strict=True)]  # type: ignore[union-attr]
                star.append(len(log_prior))
        if total:
            log_prior.append(np.sum(total, 0))
            weights.append(weight)
    if not star:
        raise InputError(f"no star has a companion with free {' and '.join(of)}, so there is no population to fit.")
    by_name = (dict(zip(of, np.swapaxes(each, 0, 1), strict=True)) for each in (values, best))
    return Samples(next(by_name), np.array(log_prior), np.array(star), next(by_name), np.array(weights))


def _log_weights(log_density: Callable[..., Array], samples: Samples) -> Array:
    each = log_density(**samples.values)
    return jax.ops.segment_sum(each, samples.star, len(samples.log_prior)) - samples.log_prior


def log_likelihood(log_density: Callable[..., Array], samples: Samples) -> Array:
    """Of a population, up to a constant. Pure, and differentiable in whatever `log_density` closes over.

    `log_density` is normalised, and takes the collected parameters by name: `lambda e: beta.logpdf(e, a, b)`.
    """
    log_weights = _log_weights(log_density, samples)
    return jnp.sum(jax.nn.logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1]))


def effective_draws(log_density: Callable[..., Array], samples: Samples) -> np.ndarray:
    """How many draws carry each star's weight under this population. Warns of any star with under 50."""
    weights = np.asarray(jax.nn.softmax(_log_weights(log_density, samples), axis=1))
    counts = np.nan_to_num(1 / (weights**2).sum(1))
    if (counts < _FEW_DRAWS).any():
        warnings.warn(
            f"The weights of {np.sum(counts < _FEW_DRAWS)} of {len(counts)} stars rest on few draws (the least on "
            f"{counts.min():.0f}). Collect more draws, or fit those stars again under a prior nearer the population.",
            stacklevel=2,
        )
    return counts
