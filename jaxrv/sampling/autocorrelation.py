"""The autocorrelation function and the integrated time, for series along the first axis."""

import numpy as np
from numpy.typing import ArrayLike


def autocovariance(centred: np.ndarray) -> np.ndarray:
    """The biased estimate at every lag, of series whose mean has been removed."""
    steps = len(centred)
    size = 1 << (2 * steps - 1).bit_length()
    spectrum = np.fft.rfft(centred, size, axis=0)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, size, axis=0)[:steps] / steps


def autocorrelation(positions: ArrayLike) -> np.ndarray:
    """The autocorrelation, as (lag, dim), of `positions`, (steps, walkers, dim), averaged over walkers.

    For the function of the ensemble mean, as in Hou et al. (2012), pass `positions.mean(1, keepdims=True)`.
    """
    series = np.asarray(positions, float)
    centred = series - series.mean((0, 1))
    covariance = np.stack([autocovariance(centred[..., i]).mean(1) for i in range(series.shape[-1])], -1)
    return np.divide(covariance, covariance[0], out=np.ones_like(covariance), where=covariance[0] > 0)


def integrated_time(correlation: np.ndarray) -> float:
    """1 + 2 sum(rho), cut off by Geyer's (1992) initial monotone sequence."""
    pairs = correlation[: len(correlation) // 2 * 2].reshape(-1, 2).sum(1)
    return float(2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1)


def autocorrelation_time(positions: ArrayLike) -> np.ndarray:
    """The integrated time of each coordinate, in steps. It is too short unless the run is 50 times longer."""
    return np.array([integrated_time(column) for column in autocorrelation(positions).T])
