"""Exposures in one night share the star's and the instrument's noise, so they are not independent evidence."""

from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import RVData

VISIT = 1 / 24  # days: it averages a star's oscillations. A fit shortens it for an orbit that it would smear.
NIGHT = 0.5


class Visits(NamedTuple):
    """The rows that the likelihood sees, in order of time."""

    data: RVData
    share: np.ndarray  # the exponent of each visit's likelihood
    night: np.ndarray  # a label shared by an instrument's visits in one night
    of_row: np.ndarray  # the visit that each original row went into


def _groups(time: np.ndarray, instrument: np.ndarray, span: float) -> np.ndarray:
    """Label rows of one instrument that fall within `span` of the first of them, in order of time."""
    labels = np.empty(len(time), int)
    latest: dict[int, tuple[float, int]] = {}
    count = 0
    for row in np.lexsort((instrument, time)):
        opened, label = latest.get(instrument[row], (-np.inf, 0))
        if time[row] - opened >= span:
            label, count = count, count + 1
            latest[instrument[row]] = time[row], label
        labels[row] = label
    return labels


def group_visits(data: RVData, average: bool, share_nights: bool, span: float = VISIT) -> Visits:
    """Average the exposures of each visit, and let the visits of a night share the weight of one."""
    of_row = _groups(data.time, data.instrument_index, span if average else 0.0)
    _, first = np.unique(of_row, return_index=True)
    precision = data.error**-2

    def mean(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        base = np.where(known, values, 0)[first]  # so that a lone exposure keeps its exact value
        total, weight = (
            np.bincount(of_row, np.where(known, x, 0)) for x in (precision * (values - base[of_row]), precision)
        )
        return base + np.divide(total, weight, out=np.full(len(first), np.nan), where=weight > 0)

    visits = RVData(
        mean(data.time),
        mean(data.rv),
        np.bincount(of_row, precision) ** -0.5,
        data.instrument[first],
        indicators={name: mean(values) for name, values in data.indicators.items()},
        name=data.name,
        astrometry=data.astrometry,
        light_curves=data.light_curves,
    )
    order = np.argsort(visits.time, kind="stable")
    visits = visits[order]
    night = _groups(visits.time, visits.instrument_index, NIGHT)
    share = 1 / np.bincount(night)[night] if share_nights else np.ones(len(night))
    return Visits(visits, share, night, np.argsort(order)[of_row])


def describe(visits: Visits, span: float) -> list[str]:
    """What was done with the exposures, if anything."""
    rows, count, nights = len(visits.of_row), len(visits.data), visits.night.max(initial=-1) + 1
    notes = []
    if count < rows:
        within = "an hour" if span == VISIT else f"{1440 * span:.2g} minutes"
        notes.append(f"Exposures within {within} of each other were averaged: {rows} rows became {count} visits.")
    if (visits.share < 1).any():
        notes.append(f"Visits in one night share the weight of one observation: {count} visits count as {nights}.")
    return notes


def count_nights(time: np.ndarray) -> np.ndarray:
    """For times in order, a count that rises by one with each night, whatever the instrument."""
    return _groups(time, np.zeros(len(time), int), NIGHT)
