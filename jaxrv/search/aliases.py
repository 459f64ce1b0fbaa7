"""Split posterior draws into modes by period, since aliases have much the same likelihood."""

from typing import NamedTuple

import numpy as np

_CELLS = 8  # per cycle over the baseline
_VALLEY = 0.15  # two peaks are separate modes if the density between falls below this share of the lower
_LEAST_SHARE = 0.005
_LOCATED = 0.1  # a planet whose best mode holds less than this has no period to speak of


class Aliases(NamedTuple):
    label: np.ndarray  # (draw, planet): each planet's modes: the one in `main` first, then from the most probable
    located: np.ndarray  # (planet,)
    joint: np.ndarray  # (draw,): combinations of the located planets' modes, numbered likewise

    @property
    def main(self) -> np.ndarray:
        return self.joint == 0


def _by_rank(label: np.ndarray) -> np.ndarray:
    _, index, counts = np.unique(label, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-counts, kind="stable"))[index]


def _valleys(counts: np.ndarray, least: float) -> list[int]:
    """Where to cut a histogram: at its deepest valley, and then within each side."""
    smooth = np.convolve(np.pad(counts, 2), [1, 4, 6, 4, 1], "valid")
    rim = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
    before = np.cumsum(counts) - counts
    depth = np.where((before >= least) & (counts.sum() - before >= least), smooth / np.maximum(rim, 1), 1)
    cut = int(np.argmin(depth))
    if depth[cut] >= _VALLEY:
        return []
    return [*_valleys(counts[:cut], least), cut, *(cut + more for more in _valleys(counts[cut:], least))]


def label_periods(period: np.ndarray, baseline: float) -> np.ndarray:
    cells, index, counts = np.unique((_CELLS * baseline / period).astype(int), return_inverse=True, return_counts=True)
    starts = np.flatnonzero(np.diff(cells, prepend=-_CELLS) >= _CELLS * 3 // 4)
    opens, least = np.zeros(len(cells), int), _LEAST_SHARE * len(period)
    opens[starts] = 1
    ends = np.append(starts[1:], len(cells))
    for group in np.flatnonzero(np.add.reduceat(counts, starts) >= 2 * least):
        own = slice(starts[group], ends[group])
        cuts = np.array(_valleys(np.bincount(cells[own] - cells[own][0], counts[own]), least), int)
        opens[np.searchsorted(cells, cells[own][0] + cuts)] = 1
    return _by_rank(np.cumsum(opens)[index])


def find_aliases(period: np.ndarray, baseline: float) -> Aliases:
    """For periods as (draw, planet)."""
    label = np.array([label_periods(column, baseline) for column in period.T], int).reshape(period.T.shape).T
    located = (label == 0).mean(0) >= _LOCATED
    joint = np.zeros(len(period), int)
    for column in label.T[located]:
        if column.any():
            joint = _by_rank(joint * (column.max() + 1) + column)
    # The most probable combination need not hold each planet's most probable mode.
    first = np.where(located, label[np.argmin(joint)], 0)
    return Aliases(np.where(label == first, 0, label + (label < first)), located, joint)
