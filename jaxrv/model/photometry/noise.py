"""A light curve's noise, and what that makes of the rows near its transits.

The logarithm of the flux is a baseline, regressors, the star's variations, white noise, and the logarithm of the
transits. With the noise fixed, the likelihood of transits m is a quadratic, c + m'b - m'Am / 2. Only the rows that a
transit could reach enter it. The rows round those tell it the baseline, and all the others only measured the noise.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from jaxrv import algebra
from jaxrv.data.light_curves import MINUTE, PPM, LightCurve
from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Array
from jaxrv.model.fields import Checked, Finite, Listed, Positive, Whole
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Noise, Own
from jaxrv.model.terms.red import Red
from jaxrv.model.terms.rotation import Rotation
from jaxrv.orbits.conventions import TURN, namespace

NOISES = ("jitter", "red_amplitude", "red_time", "amplitude", "rotation", "decay")
_PROCESS = Noise((Red(), Rotation(harmonics=1)))
_ANY_LEVEL = 3e4  # ppm: the width of the priors on a stretch's baseline, and on each regressor's coefficient
GAP = 0.25  # days, after which the baseline starts afresh
_FEWEST, _MOST, _LONGEST = 10, 192, 512  # rows: on each side of a transit, and in a stretch

Size = Annotated[Annotated[Finite, Field(ge=0)] | None, "a number, at least 0"]


@dataclass(frozen=True, kw_only=True)
class Photometry(Checked):
    """How one light curve is modelled. What is left out is inferred. See docs/light-curves.md."""

    band: str | None = None
    exposure: Size = None  # minutes
    regressors: Annotated[Listed[str] | None, "a list of column names"] = None
    set_aside: Annotated[Listed[Whole] | None, "a list of rows, counted from 0"] = None
    jitter: Size = None  # this and the amplitudes are in ppm, and the times in days
    red_amplitude: Size = None
    red_time: Positive | None = None
    amplitude: Size = None  # of the star's smooth variations, which are one damped oscillator
    rotation: Positive | None = None
    decay: Positive | None = None

    @property
    def noise(self) -> Own:
        return {name: np.array([getattr(self, name)]) for name in NOISES} | {"harmonic_share": np.zeros(1)}

    def kept(self, curve: LightCurve) -> np.ndarray:
        """List the rows that are not set aside."""
        for name in {*(self.regressors or ())} - curve.regressors.keys():
            raise unknown_name(f"regressor of {curve.name}", name, curve.regressors)
        if max(self.set_aside or [0]) >= len(curve.time):
            raise InputError(f"the model sets aside rows that {curve.name} lacks. Delete its set_aside.")
        return np.delete(np.arange(len(curve.time)), list(self.set_aside or ()))


class Window(NamedTuple):
    """When a planet could be in transit, for any ephemeris that its priors allow."""

    periods: tuple[float, float]
    conjunctions: tuple[float, float]  # Julian dates
    duration: float  # the longest, in days

    def holds(self, time: np.ndarray, exposure: float) -> np.ndarray:
        since = np.abs(time - np.mean(self.conjunctions))
        reach = (np.ptp(self.conjunctions) + 1.05 * self.duration + exposure) / 2
        return np.ceil((since - reach) / self.periods[1]) <= (since + reach) / self.periods[0]


class Quadratic(NamedTuple):
    """The rows near transits lie in padded stretches, which are independent. Values are in ppm."""

    rows: np.ndarray  # (place,): each one's row in the light curve, or -1 for padding
    places: list[np.ndarray]  # of each planet's rows
    constant: float
    pull: np.ndarray  # b, as (place,)
    precision: np.ndarray  # A, as (stretch, place, place)
    around: np.ndarray  # the row, the pull and the diagonal of A for all rows of the stretches, as (3, row)

    def times(self, transits: Array) -> Array:
        """Multiply A by columns, as (place, column)."""
        return (self.precision @ transits.reshape(*self.precision.shape[:2], transits.shape[1])).reshape(transits.shape)

    def log_likelihood(self, transits: Array) -> Array:
        square = namespace(transits).einsum("pd,pd->d", transits, self.times(transits))
        return self.constant + self.pull @ transits - square / 2


def _stretches(time: np.ndarray, near: np.ndarray, reach: float) -> Iterator[np.ndarray]:
    """List runs of rows round those that are `near`. A long one is cut where the transits are farthest."""
    index, marked = np.arange(len(time)), np.flatnonzero(near)
    nearest = marked[np.rint(np.interp(index, marked, np.arange(len(marked)))).astype(int)]
    apart = np.abs(index - nearest)
    rows = index[(apart <= _FEWEST) | ((apart <= _MOST) & (np.abs(time - time[nearest]) < reach))]
    for run in np.split(rows, 1 + np.flatnonzero((np.diff(rows) > 1) | (np.diff(time[rows]) > GAP))):
        while len(run) > 1.25 * _LONGEST:
            cut = _LONGEST - int(np.argmax(apart[run[_LONGEST : _LONGEST // 2 : -1]]))
            yield run[:cut]
            run = run[cut:]
        yield run


def _inverse_covariance(curve: LightCurve, own: Photometry, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Also give the log-likelihood of residuals that are all zero."""
    when = Rows(curve.time[rows] - curve.time[rows[0]], 0 * rows, 0 * rows)
    columns = _ANY_LEVEL * np.array([rows**0, *(curve.regressors[name][rows] for name in own.regressors or ())])
    white = (PPM * curve.error[rows] / curve.flux[rows]) ** 2 + own.noise["jitter"] ** 2
    covariance = np.diag(white) + columns.T @ columns + np.asarray(_PROCESS.matrix(own.noise, when, when))
    root = algebra.whitener(algebra.cholesky(covariance))
    return root.T @ root, float(np.log(np.diag(root) / TURN**0.5).sum())


@functools.lru_cache(64)
def quadratic(curve: LightCurve, own: Photometry, windows: tuple[Window, ...]) -> Quadratic | None:
    """Give None if no transit could fall in this light curve."""
    kept = own.kept(curve)
    held = np.array([each.holds(curve.time[kept], MINUTE * (own.exposure or 0.0)) for each in windows])
    if not (near := np.asarray(held.any(0))).any():
        return None
    reach = 2 * max(each.duration for each in windows)
    runs = [run for run in _stretches(curve.time[kept], near, reach) if near[run].any()]
    width, constant, around = max(near[run].sum() for run in runs), 0.0, []
    places, pulls, precision = (
        np.full((len(runs), width), -1),
        np.zeros((len(runs), width)),
        np.zeros((len(runs), width, width)),
    )
    for index, run in enumerate(runs):
        (inverse, height), values = _inverse_covariance(curve, own, kept[run]), PPM * np.log(curve.flux[kept[run]])
        pull, inside = inverse @ values, np.flatnonzero(near[run])
        constant += height - pull @ values / 2
        places[index, : len(inside)], pulls[index, : len(inside)] = run[inside], pull[inside]
        precision[index, : len(inside), : len(inside)] = inverse[np.ix_(inside, inside)]
        around.append([kept[run], pull, np.diag(inverse)])
    flat = places.ravel()
    of_planets = [np.flatnonzero(each[flat] & (flat >= 0)) for each in held]
    return Quadratic(
        np.where(flat < 0, -1, kept[flat]), of_planets, constant, pulls.ravel(), precision, np.hstack(around)
    )
