"""Activity indicators as observations: rows of their own, between the velocities, that show no planet."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxrv.data.indicators import robust_scale, standards
from jaxrv.data.nights import Visits
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError, unknown_name
from jaxrv.model.terms.base import Rows, Traces
from jaxrv.model.terms.steps import Step

# In standard deviations: from the median and from the neighbouring rows, since spots last; and whatever those show.
_FLARE, _BROKEN = 4.5, 15.0
_OTHER_UNIT = 5.0  # the ratio of two instruments' scatters, beyond which they cannot be on one scale
_LEAST_ERROR = 0.02  # in the indicator's scatter. It keeps the covariance well conditioned.


class Indicator(NamedTuple):
    """One indicator at each visit, about its era's median and in units of its scatter. It is NaN in a gap."""

    name: str
    values: np.ndarray
    errors: np.ndarray
    era: np.ndarray  # the place in `eras`
    eras: list[str]  # each is one instrument, between two of its steps
    wild: int  # the number of rows that were left out, as flares or failed measurements


def _eras(data: RVData, steps: Sequence[Step]) -> np.ndarray:
    names = data.instrument.astype(object)
    for step in sorted(steps, key=lambda step: step.time):
        names[(data.instrument == step.instrument) & (data.time > step.time)] = (
            f"{step.instrument} after {step.time:.2f}"
        )
    return names.astype(str)


def _stated_errors(data: RVData, name: str) -> np.ndarray:
    pattern = rf"(e|s|sig|sigma|err)_{re.escape(name)}|{re.escape(name)}[\W_]*(e|err|error|sig|sigma|unc)"
    found = [values for other, values in data.indicators.items() if re.fullmatch(pattern, other, re.IGNORECASE)]
    return np.abs(found[0]) if found else np.zeros(len(data))


def _from_neighbours(time: np.ndarray, values: np.ndarray, era: np.ndarray) -> np.ndarray:
    """Give each value less the median of five rows about it, within its era."""
    found = values.copy()
    for rows in (np.flatnonzero((era == label) & np.isfinite(values)) for label in np.unique(era)):
        if len(rows := rows[np.argsort(time[rows])]):
            found[rows] -= np.median(sliding_window_view(np.pad(values[rows], 2, "reflect"), 5), 1)
    return found


def read_indicator(data: RVData, kept: np.ndarray, visits: Visits, name: str, steps: Sequence[Step]) -> Indicator:
    """Its scale and its eras come from all rows, so that setting some aside changes no parameter's meaning."""
    if name not in data.indicators:
        raise unknown_name("indicator under activity", name, data.indicators)
    names, era = np.unique(_eras(data, steps), return_inverse=True)
    if not (found := standards(data.indicators[name], era)):
        raise InputError(f"the indicator {name!r} does not vary, or has too few values. Leave it out of activity.")
    centre, own = np.transpose([found.get(label, (np.nan, np.nan)) for label in range(len(names))])[:, era]
    common = robust_scale((data.indicators[name] - centre)[np.isfinite(data.indicators[name] - centre)])
    scale = np.where((own < _OTHER_UNIT * common) & (common < _OTHER_UNIT * own), common, own)
    values, errors = (data.indicators[name] - centre) / scale, np.nan_to_num(_stated_errors(data, name) / scale)
    for rows in (era == label for label in found):
        if np.median(errors[rows]) > 1.5 * np.median((own / scale)[rows]):  # they must be in another unit
            errors[rows] = 0
    unit, sudden = np.maximum(own / scale, 1) + errors, _from_neighbours(data.time, values, era)
    wild = (np.minimum(np.abs(values), np.abs(sudden)) > _FLARE * unit) | (np.abs(values) > _BROKEN * unit)
    weight = (np.isfinite(values) & ~wild)[kept] / np.maximum(errors[kept], _LEAST_ERROR) ** 2
    total = np.bincount(visits.of_row, weight)
    total[total == 0] = np.nan
    mean = np.bincount(visits.of_row, weight * np.nan_to_num(values[kept], posinf=0, neginf=0)) / total
    place = np.searchsorted(list(found), era[kept][np.unique(visits.of_row, return_index=True)[1]])
    return Indicator(name, mean, total**-0.5, place, names[list(found)].tolist(), int(wild[kept].sum()))


class Table(NamedTuple):
    """Every row that the noise ties together, in order of time: each visit's indicators, and then its velocity."""

    rows: Rows
    values: np.ndarray  # of the indicators, and zero in the velocities' rows
    variance: np.ndarray  # of the stated errors
    share: np.ndarray
    visits: np.ndarray  # the places of the velocities

    @classmethod
    def of(cls, rows: Rows, variance: np.ndarray, share: np.ndarray, indicators: Sequence[Indicator]) -> "Table":
        if not indicators:
            return cls(rows, 0 * variance, variance, share, np.arange(len(variance)))
        values = np.array([*(each.values for each in indicators), 0 * variance]).T
        variances = np.array([*(each.errors**2 for each in indicators), variance]).T
        first = np.cumsum([0, *(len(each.eras) for each in indicators)])
        series = np.array([*(each.era + start for each, start in zip(indicators, first, strict=False)), 0 * share - 1])
        visit, column = np.nonzero(np.isfinite(values))
        traces = Traces(np.where(column < len(indicators), column, -1), series.T[visit, column].astype(int))
        own = Rows(rows.time[visit], rows.instrument[visit], rows.night[visit], traces=traces)
        places = np.flatnonzero(traces.indicator < 0)
        return cls(own, values[visit, column], variances[visit, column], share[visit], places)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put values, with the visits on the last axis, in their places. The indicators' rows get zeros."""
        if self.rows.traces is None:
            return values
        whole = np.zeros((*values.shape[:-1], len(self.values)))
        whole[..., self.visits] = values
        return whole

    def by_visit(self, squares: np.ndarray) -> np.ndarray:
        """Add up whitened squares over each visit's rows, unless they are given by visit already."""
        starts = np.append(0, self.visits[:-1] + 1)
        return squares if len(squares) == len(self.visits) else np.add.reduceat(squares, starts)

    @property
    def only_indicators(self) -> "Table":
        assert self.rows.traces is not None
        own, (time, instrument, night, *_) = self.rows.traces.indicator >= 0, self.rows
        rows = Rows(time[own], instrument[own], night[own], traces=Traces(*(each[own] for each in self.rows.traces)))
        return Table(rows, self.values[own], self.variance[own], self.share[own], self.visits[:0])


def labels(indicators: Sequence[Indicator]) -> dict[str, list[str]]:
    """Name the entries of the variables that run over the indicators, and over their eras."""
    series = [f"{each.name} in {era}" for each in indicators for era in each.eras]
    return {"activity": [each.name for each in indicators], "series": series}


def notes(indicators: Sequence[Indicator]) -> list[str]:
    return [
        f"{each.wild} of the values of {each.name} jump by over {_FLARE} standard deviations, as flares and failed "
        "measurements do, and were left out. Their velocities were kept."
        for each in indicators
        if each.wild
    ]
