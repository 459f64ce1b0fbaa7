"""R-hat and effective sample sizes (Vehtari et al. 2021), as ArviZ defines them but without its import time."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxrv.sampling.autocorrelation import integrated_time, mean_autocovariance

_MOST_DRAWS = 150_000  # of a longer run, a share of the walkers is examined
_LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


class Diagnosis(NamedTuple):
    ess_bulk: float
    ess_tail: float
    r_hat: float
    disagreement: float  # between the two ensembles, in standard errors


def _variances(series: np.ndarray) -> tuple[float, float]:
    """Within chains, and in all."""
    within = series.var(0, ddof=1).mean()
    return within, within * (1 - 1 / len(series)) + series.mean(0).var(ddof=1)


def _r_hat(series: np.ndarray) -> float:
    within, total = _variances(series)
    return float(np.sqrt(total / max(within, 1e-12)))


def _ess(series: np.ndarray) -> float:
    within, total = _variances(series)
    if total == 0:
        return float(series.size)
    correlation = 1 - (within - mean_autocovariance(series - series.mean(0))) / total
    correlation[0] = 1
    return series.size / max(integrated_time(correlation), 1.0)


def _ranks(series: np.ndarray) -> np.ndarray:
    ranks = np.empty(series.size)
    ranks[np.argsort(series, axis=None)] = (np.arange(series.size) + 5 / 8) / (series.size + 1 / 4)
    return ranks.reshape(series.shape)


def examined(length: int, chains: int) -> np.ndarray:
    """The chains that are enough to judge a run by, as many from each ensemble."""
    count = min(chains // 2, max(8, _MOST_DRAWS // (2 * length)))
    return np.append(np.arange(count), chains // 2 + np.arange(count))


def diagnose(draws: np.ndarray, chains: int | None = None) -> Diagnosis:
    """Judge one parameter's (draw, chain) array. The first and second half of the chains are two ensembles.

    If these are only the `examined` chains of a run, give its number of `chains`.
    """
    some, half = draws[:, examined(*draws.shape)], len(draws) // 2
    scale = (chains or draws.shape[1]) / some.shape[1]
    series = np.hstack([part for own in np.hsplit(some, 2) for part in (own[:half], own[-half:])])
    ranks = _ranks(series)
    bulk, folded = ndtri(ranks), ndtri(_ranks(np.abs(series - np.median(series))))
    ess_bulk, ess_tail = _ess(bulk), min(_ess(1.0 * (ranks < level)) for level in (0.05, 0.95))
    first, second = ((part.reshape(-1, 1) < _LEVELS).mean(0) for part in np.split(ranks, 2, axis=1))
    error = 2 * np.sqrt(_LEVELS * (1 - _LEVELS) / min(ess_bulk, ess_tail))
    return Diagnosis(
        ess_bulk * scale,
        ess_tail * scale,
        max(_r_hat(bulk), _r_hat(folded)),
        float(np.max(np.abs(first - second) / error)),
    )
