"""Velocities that follow another column of the file, such as an activity index."""

from collections.abc import Sequence

import numpy as np

from jaxrv.data import indicators
from jaxrv.errors import InputError, unknown_name
from jaxrv.model.defaults import ANY_NUMBER, Variable, broad_prior, settle
from jaxrv.model.priors import Choice
from jaxrv.model.terms import steps
from jaxrv.model.terms.base import Column, Entry, Rows, Star, reach

COEFFICIENT = Variable("coefficient", "m/s per unit", "indicator", ANY_NUMBER)
SENSITIVITY = Variable("sensitivity", "m/s per sd", "indicator", ANY_NUMBER)
VARIABLES = (COEFFICIENT, SENSITIVITY)
_CLIP, _BROKEN = 3.0, 10.0  # standard deviations: a flare must not set the slope, and a failed measurement says nothing
_LEAST_VISITS = 12


def _values(rows: Rows, name: str) -> np.ndarray:
    if name not in (rows.indicators or {}):
        raise unknown_name("indicator", name, rows.indicators or {})
    return (rows.indicators or {})[name]


def named(star: Star, name: str, choice: Choice) -> Column:
    """The user's own choice: the column less each instrument's mean, which the offsets absorb."""
    values, count = _values(star.rows, name), len(star.instruments)
    known = np.isfinite(values)
    total, number = (np.bincount(star.rows.instrument[known], each, count) for each in (values[known], None))
    mean = total / np.maximum(number, 1)

    def at(rows: Rows) -> np.ndarray:
        return np.nan_to_num(_values(rows, name) - mean[rows.instrument], posinf=0, neginf=0)

    if np.abs(at(star.rows)).max() <= 1e-12 * np.abs(values[known]).max(initial=0):
        raise InputError(f"the indicator {name!r} does not vary, so it cannot be regressed on. Leave it out.")
    prior = settle(COEFFICIENT, choice, broad_prior(0.0, reach(star, at(star.rows))))
    note = f"{name} is missing for {np.sum(~known)} visits, which take their instrument's mean."
    return Column(Entry(COEFFICIENT, name, prior), at, note=None if known.all() else note)


def usable(star: Star, jumps: Sequence[steps.Step]) -> dict[str, np.ndarray]:
    """The indicators of activity that vary, as scores within each era, with NaN where they are missing."""
    era, given = steps.eras(star, jumps, star.rows), (star.rows.indicators or {}).items()
    found = {name: indicators.scores(values, era) for name, values in given if indicators.ACTIVITY.match(name.lower())}
    return {name: _tamed(score) for name, score in found.items() if np.isfinite(score).sum() >= _LEAST_VISITS}


def _tamed(score: np.ndarray) -> np.ndarray:
    return np.where(np.abs(score) < _BROKEN, np.clip(score, -_CLIP, _CLIP), np.nan)


def standardised(star: Star, name: str, jumps: Sequence[steps.Step], choice: Choice = None) -> Column:
    """Give the column centred and scaled within each era, and clipped. This is the form that a fit adds itself."""
    standards = indicators.standards(_values(star.rows, name), steps.eras(star, jumps, star.rows))

    def at(rows: Rows) -> np.ndarray:
        score = indicators.scores(_values(rows, name), steps.eras(star, jumps, rows), standards)
        return np.nan_to_num(_tamed(score))

    return Column(Entry(SENSITIVITY, name, settle(SENSITIVITY, choice, broad_prior(0.0, star.scales.spread))), at)
