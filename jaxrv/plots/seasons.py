"""A time axis that is broken between seasons, where the gaps would otherwise take up most of it."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

_GAP = 0.1  # of the whole span: a longer gap parts two seasons
_SPARSE = 0.35  # the share of the axis that the seasons would fill, below which it is broken
_BREAK, _MARGIN = 0.02, 0.02  # of the time that is shown


class Seasons(NamedTuple):
    edges: np.ndarray  # the start and the end of each stretch that is shown, in turn
    places: np.ndarray  # where those fall along the axis, in days

    @classmethod
    def of(cls, time: np.ndarray, may_break: bool) -> "Seasons":
        """`time` is sorted."""
        span = max(np.ptp(time), 1.0)
        last = np.flatnonzero(np.diff(time) > _GAP * span)
        if not (may_break and 0 < span - np.diff(time)[last].sum() < _SPARSE * span):
            last = last[:0]
        starts, ends = time[np.append(0, last + 1)], time[np.append(last, -1)]
        shown = (ends - starts).sum() if len(last) else span
        edges = np.column_stack([starts - _MARGIN * shown, ends + _MARGIN * shown]).ravel()
        widths = np.diff(edges)
        widths[1::2] = _BREAK * shown
        return cls(edges, edges[0] + np.append(0, np.cumsum(widths)))

    @property
    def stretches(self) -> np.ndarray:
        return self.edges.reshape(-1, 2)

    @property
    def length(self) -> float:
        return float(np.ptp(self.places))

    def grid(self, count: int) -> np.ndarray:
        """Give times that are evenly spaced along the axis."""
        along = np.linspace(self.places[0], self.places[-1], count)
        return np.union1d(np.interp(along, self.places, self.edges), self.edges)

    def apply(self, axes: Axes, shift: float) -> None:
        """Set up the x axis, on which times are drawn with `shift` added."""
        edges, places = self.edges + shift, self.places + shift
        if len(edges) > 2:
            # Beyond its ends the axis goes on at its own scale.
            far, along = (np.concatenate([x[:1] - 1e6, x, x[-1:] + 1e6]) for x in (edges, places))
            axes.set_xscale(
                "function", functions=(lambda x: np.interp(x, far, along), lambda x: np.interp(x, along, far))
            )
            ticks: list[float] = []
            for start, end in edges.reshape(-1, 2):
                room = int(9 * (end - start) / self.length)
                own = np.asarray(MaxNLocator(room + 1, steps=[1, 2, 5, 10]).tick_values(start, end))
                clear = np.minimum(own - start, end - own) > 0.015 * self.length
                ticks += own[clear].tolist() if room and clear.any() else [round((start + end) / 2)]
            axes.set_xticks(ticks, [f"{tick:.10g}" for tick in ticks])
            for start, end in edges[1:-1].reshape(-1, 2):
                axes.axvspan(start, end, facecolor="white", edgecolor="0.4", lw=0.6, ls=":", zorder=3)
        axes.set_xlim(edges[0], edges[-1])
