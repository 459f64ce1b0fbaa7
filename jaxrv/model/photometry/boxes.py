"""Propose transits, by astropy's search for boxes (Kovacs, Zucker & Mazeh 2002)."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data.light_curves import MINUTE

SHORTEST_PERIOD = 0.2  # days
_CENTRAL = 0.075  # days: a central transit of the Sun at a period of one day. It grows as the cube root of the period.
_DURATIONS = np.geomspace(0.25, 1.7, 6)  # over that, from grazing orbits and red dwarfs to subgiants
_CAMPAIGN, _LONGEST_SOUGHT = 100.0, 30.0  # days: of the rows that are folded together; and of a period, at the least
_MOST_WORK = 6e7  # rows and phases, over all the periods of a fine grid
ONCE = 0.16  # the share of its gain that a single event is trusted with
_LONE = 5.0  # standard deviations
_PLAUSIBLE, _BOX_ERROR = 25.0, 0.9  # in chi-squared; and the share of that which the wrong shape may leave of the best


class Flat(NamedTuple):
    """Rows with the star's variations taken out, in ppm and in order of time."""

    time: np.ndarray
    values: np.ndarray
    weight: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Flat"]) -> "Flat":
        rows = np.hstack(parts)
        return cls(*rows[:, np.argsort(rows[0])])

    @property
    def tamed(self) -> "Flat":
        """The same, but a lone row that lies far below both its neighbours is brought up, so as to make no box."""
        beside = np.minimum(np.append(0, self.values[:-1]), np.append(self.values[1:], 0))
        return self._replace(values=np.maximum(self.values, 2 * np.minimum(beside, 0) - _LONE * self.weight**-0.5))

    def binned(self, width: float) -> "Flat":
        cell = np.unique(self.time // width, return_inverse=True)[1]
        weight = np.bincount(cell, self.weight)
        return Flat(
            np.bincount(cell, self.weight * self.time) / weight,
            np.bincount(cell, self.weight * self.values) / weight,
            weight,
        )


class Boxes(NamedTuple):
    """The best box at each period; or one box."""

    period: np.ndarray
    time: np.ndarray
    duration: np.ndarray
    depth: np.ndarray
    gain: np.ndarray  # in chi-squared

    def take(self, index: np.ndarray | np.integer | int) -> "Boxes":
        return Boxes(*(field[index] for field in self))

    @property
    def best(self) -> "Boxes":
        return self.take(np.argmax(self.gain))

    @property
    def plausible(self) -> "Boxes":
        return self.take(self.gain > _BOX_ERROR * self.gain.max() - _PLAUSIBLE)

    def turns(self, time: np.ndarray) -> np.ndarray:
        """Count one box's orbits to the transit that is nearest to each time."""
        return np.rint((time - self.time) / self.period)

    def holds(self, time: np.ndarray) -> np.ndarray:
        return np.abs(time - self.time - self.period * self.turns(time)) < self.duration / 2


def boxes(rows: Flat, periods: np.ndarray, durations: np.ndarray, fineness: int) -> Boxes:
    """Try each duration, at so many phases within the shortest."""
    from astropy.timeseries import BoxLeastSquares

    durations = np.unique(np.minimum(durations, periods.min() / 3))
    search = BoxLeastSquares(rows.time, rows.values, rows.weight**-0.5)
    found = search.power(periods, durations, objective="snr", oversample=fineness)
    gain = np.nan_to_num(np.maximum(found.depth_snr, 0), posinf=0) ** 2
    return Boxes(periods, found.transit_time, found.duration, found.depth, gain)


def _grid(low: float, high: float, span: float, drift: float, most: float = np.inf) -> np.ndarray:
    """Give periods so close that the transits of two neighbours drift apart by so many days over the span."""
    return np.geomspace(low, high, int(np.clip(math.log(high / low) * span / drift, 3, most)))


def _campaigns(rows: Flat) -> list[Flat]:
    """Cut the rows into parts short enough to fold at every period, and keep those that weigh the most."""
    starts = [0]
    while (start := int(np.searchsorted(rows.time, rows.time[starts[-1]] + _CAMPAIGN))) < len(rows.time):
        starts.append(start)
    parts = [Flat(*each) for each in np.split(np.array(rows), starts[1:], 1)]
    most = max(each.weight.sum() for each in parts)
    return [each for each in parts if each.weight.sum() > most / 20]


def _standing(box: Boxes, rows: Flat) -> float:
    """A glitch makes a deep box once. So count the gain without the best event, unless that alone is overwhelming."""
    inside = box.holds(rows.time)
    event = np.unique(box.turns(rows.time[inside]), return_inverse=True)[1]
    pull, weight = (np.bincount(event, each[inside]) for each in (-rows.values * rows.weight, rows.weight))
    others = np.append(np.maximum(pull.sum() - pull, 0) ** 2 / (weight.sum() - weight + 1e-300), box.gain).min()
    return float(max(others, ONCE * box.gain))


def anywhere(rows: Flat, least: float, low: float = SHORTEST_PERIOD, high: float | None = None) -> Boxes | None:
    """Find the best box in a range of periods, if it gains at `least` so much. Give those at the periods round it.

    Each campaign is first folded alone, so that the work grows only as the rows do.
    """
    parts = _campaigns(rows.binned(10 * MINUTE))
    span = max(np.ptp(each.time) for each in parts)
    longest = high or max(1.1 * span, _LONGEST_SOUGHT)
    edges, tops = np.geomspace(low, longest, 1 + math.ceil(math.log2(longest / low) + 1e-9)), []
    for first, last in itertools.pairwise(edges):
        central = _CENTRAL * (first * last) ** (1 / 6)
        each = [boxes(part, _grid(first, last, span, central / 2), central * _DURATIONS, 2) for part in parts]
        top = np.argmax(np.sum([own.gain for own in each], 0))
        tops.append([own.take(top) for own in each])
    best = max(tops, key=lambda own: sum(map(_standing, own, parts)))
    if sum(each.gain for each in best) < least:
        return None
    box, part = max(zip(best, parts, strict=True), key=lambda pair: float(pair[0].gain))
    seen = box.turns(part.time[box.holds(part.time)])
    if len(seen) and np.ptp(seen):
        low, longest = np.clip(box.period + np.array([-2, 2]) * box.duration / np.ptp(seen), low, longest)
    else:  # one transit leaves the period open
        longest = high or max(1.1 * np.ptp(rows.time), longest)
    return between(rows, low, longest, float(box.duration))


def between(rows: Flat, low: float, high: float, duration: float) -> Boxes:
    """Give the best box of about this duration, on a fine grid of periods."""
    rows = rows.binned(duration / 12)
    periods = _grid(low, high, np.ptp(rows.time), duration / 8, _MOST_WORK / (len(rows.time) + 20 * high / duration))
    return boxes(rows, periods, duration * np.geomspace(0.6, 1.6, 6), 6)
