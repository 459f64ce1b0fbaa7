"""The autocorrelation function and the integrated time, for series along the first axis."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft


def mean_autocovariance(centred: np.ndarray) -> np.ndarray:
    """Give the biased estimate at every lag, averaged over (step, chain) series whose mean has been removed."""
    steps = len(centred)
    size = fft.next_fast_len(2 * steps - 1, real=True)
    spectrum = fft.rfft(centred.T, size)
    return fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(0), size)[:steps] / steps


def autocorrelation(positions: ArrayLike) -> np.ndarray:
    """The autocorrelation, as (lag, dim), of `positions`, (steps, walkers, dim), averaged over walkers.

    For the function of the ensemble mean, as in Hou et al. (2012), pass `positions.mean(1, keepdims=True)`.
    """
    series = np.asarray(positions, float)
    centred = series - series.mean((0, 1))
    covariance = np.stack([mean_autocovariance(centred[..., i]) for i in range(series.shape[-1])], -1)
    return np.divide(covariance, covariance[0], out=np.ones_like(covariance), where=covariance[0] > 0)


def integrated_time(correlation: np.ndarray) -> float:
    """1 + 2 sum(rho), cut off by Geyer's (1992) initial monotone sequence."""
    pairs = correlation[: len(correlation) // 2 * 2].reshape(-1, 2).sum(1)
    return float(2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1)


def autocorrelation_time(positions: ArrayLike) -> np.ndarray:
    """The integrated time of each coordinate, in steps. It is too short unless the run is 50 times longer."""
    return np.array([integrated_time(column) for column in autocorrelation(positions).T])
