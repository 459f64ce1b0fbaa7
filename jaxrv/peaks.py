"""The peaks of a periodogram."""

import numpy as np


def peaks(frequency: np.ndarray, height: np.ndarray, count: int, spacing: float) -> np.ndarray:
    """Give the indices of the highest local maxima, no two of them within `spacing` in frequency."""
    padded = np.pad(height, 1, constant_values=-np.inf)
    maxima = np.flatnonzero((height >= padded[:-2]) & (height >= padded[2:]))
    tops = maxima[np.argsort(-height[maxima])[: 4 * count]]
    beside_a_higher = np.tril(np.abs(frequency[tops, None] - frequency[tops]) <= spacing, -1).any(1)
    return tops[~beside_a_higher][:count]
