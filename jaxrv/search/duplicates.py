"""Notice two reductions of the same spectra, listed as two instruments. Counting both would halve every variance."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from jaxrv.data.observations import RVData

_SAME_TIME = 60 / 86400  # days: pipelines differ by seconds in an exposure's midpoint
_LEAST_PAIRS = 5
_PIPELINE = re.compile(r"(?i)terra|serval|drs|lbl|ccf|naira|wobble|s-?bart|yarara|raccoon")


class Twins(NamedTuple):
    kept: str
    repeated: str  # the instrument with the larger errors
    rows: np.ndarray  # those of its rows that the other has too
    same_light: bool  # or else they may be two arms of one spectrograph, with photons of their own


def twins(data: RVData) -> Iterator[Twins]:
    """Find each two instruments that share the times of most of the smaller one's rows."""
    own = {name: np.flatnonzero(data.instrument == name) for name in data.instruments}
    for kept, repeated in itertools.combinations(sorted(own, key=lambda name: np.median(data.error[own[name]])), 2):
        first, second = own[kept][np.argsort(data.time[own[kept]])], own[repeated]
        nearest = first[np.rint(np.interp(data.time[second], data.time[first], np.arange(len(first)))).astype(int)]
        paired = np.abs(data.time[nearest] - data.time[second]) < _SAME_TIME
        one_star = data.component[first[0]] == data.component[second[0]]
        if not one_star or paired.sum() < max(_LEAST_PAIRS, min(len(first), len(second)) / 2):
            continue
        one, other = nearest[paired], second[paired]
        difference, error = data.rv[one] - data.rv[other], np.hypot(data.error[one], data.error[other])
        misfit = np.sum(((difference - np.median(difference)) / error) ** 2)
        too_alike = misfit < len(one) / 2 and chdtr(len(one) - 1, misfit) < 0.01
        yield Twins(kept, repeated, other, bool(too_alike or _PIPELINE.search(kept + " " + repeated)))
