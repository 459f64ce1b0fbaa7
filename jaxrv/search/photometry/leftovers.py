"""A light curve's noise and bad rows. Its flux is fitted as velocities are, in ppm, by the same density and climb."""

import dataclasses
import functools
import math

import numpy as np

from jaxrv.data.indicators import robust_scale
from jaxrv.data.light_curves import MINUTE, PPM, LightCurve
from jaxrv.data.observations import RVData
from jaxrv.keys import Key
from jaxrv.model.photometry.boxes import ONCE, Boxes, Flat
from jaxrv.model.photometry.noise import GAP, NOISES, Photometry
from jaxrv.model.priors import Choice, LogUniform, ModifiedJeffreys
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.orbits.conventions import TURN
from jaxrv.search.fits import climbed, completed, without_planets
from jaxrv.search.outliers import OUTLYING
from jaxrv.search.residuals import Linearised, Residuals

_PIECES, _PIECE = 4, 512  # of the rows from which the noise is measured
_FEW_ROWS, _FLARE, _FADED = 7, 45 * MINUTE, 240 * MINUTE  # the spans of running medians. The first is the least.
_POINTED = 0.1  # the share of a light curve's rows in a transit, from which its observers aimed at that
_LEAST_ERROR = 1e-3  # ppm, in the place of none
_DIP, _LONGER_THAN_A_TRANSIT = 3.0, 1.0  # standard deviations, and days
_TIMES = {"rotation": LogUniform(0.1, 100.0), "decay": LogUniform(0.05, 100.0), "red_time": LogUniform(0.003, 0.25)}
# Extinction bends a night's baseline by some 3000 ppm. A night cannot measure that apart from its transit.
_EXTINCTION = {"amplitude": 1e4, "rotation": 1.0, "decay": 10.0}


@dataclasses.dataclass(frozen=True, eq=False)
class Leftover:
    """A light curve less the transits that are known, in ppm. `asked` is what the user says of it."""

    curve: LightCurve
    asked: Photometry
    values: np.ndarray
    settled: Photometry
    spares_dips: bool = True  # or else they have proved to be the star's own

    @classmethod
    def of(cls, curve: LightCurve, asked: Photometry) -> "Leftover":
        usual = {"band": curve.band, "exposure": curve.exposure, "regressors": list(curve.regressors)}
        filled = {name: value for name, value in usual.items() if getattr(asked, name) is None}
        asked = dataclasses.replace(asked, **filled)  # type: ignore[arg-type]
        return cls(curve, asked, PPM * np.log(curve.flux), asked)

    @functools.cached_property
    def scatter(self) -> float:
        """From row to row, so that neither transits nor the star's variations swell it."""
        return robust_scale(np.diff(self.values, 2)) / 6**0.5 + _LEAST_ERROR

    def _excess(self, span: float) -> np.ndarray:
        """Give each row less the median of those within this span, in days."""
        from scipy.ndimage import median_filter

        rows = int(min(span / np.median(np.diff(self.curve.time)), len(self.values) - 1))
        return self.values - median_filter(self.values, max(_FEW_ROWS, rows | 1), mode="mirror")

    def _bad_rows(self, both_ways: bool) -> list[int]:
        """A flare takes its tail with it. A row below its neighbours may be a transit, until those are all found."""
        from scipy.ndimage import binary_propagation

        excess, error = self._excess(_FLARE), np.maximum(PPM * self.curve.error, self.scatter)
        over_hours = self._excess(_FADED)
        is_high = np.maximum(excess, np.minimum(over_hours, np.roll(over_hours, -1))) > OUTLYING * error
        flares = binary_propagation(is_high, mask=is_high | (over_hours - excess > error / 2))
        return np.flatnonzero(flares | (both_ways & (excess < -OUTLYING * error))).tolist()

    @functools.cached_property
    def _dips(self) -> np.ndarray:
        """The rows that may lie in a deep transit, which the noise would otherwise take for its own."""
        excess = self._excess(_LONGER_THAN_A_TRANSIT)
        return self.spares_dips & (excess < -_DIP * max(robust_scale(excess), self.scatter))

    def beside_a_false(self, box: Boxes) -> "Leftover":
        """A box in the dips that is no transit lies in the troughs of a fast rotation, which the noise must take."""
        inside = box.holds(self.curve.time)
        return dataclasses.replace(self, spares_dips=False) if 2 * self._dips[inside].sum() > inside.sum() else self

    @functools.cached_property
    def _nights(self) -> list[np.ndarray]:
        """The runs of rows that are too short to tell the star's variations from a transit."""
        runs = np.split(np.arange(len(self.values)), 1 + np.flatnonzero(np.diff(self.curve.time) > GAP))
        return [run for run in runs if np.ptp(self.curve.time[run]) < _LONGER_THAN_A_TRANSIT]

    @property
    def is_of_nights(self) -> bool:
        return sum(map(len, self._nights)) == len(self.values)

    def _problem(self, rows: np.ndarray, noise: dict[str, Choice], added: np.ndarray | float = 0.0) -> Problem:
        """Each night has a baseline of its own. The rows' errors are raised by what is `added`."""
        values = self.values.copy()
        for run in self._nights:
            values[run] -= values[run].mean()
        curve, names = self.curve, self.asked.regressors or ()
        error = np.maximum(PPM * curve.error / curve.flux, _LEAST_ERROR + added)[rows]
        data = RVData(curve.time[rows], values[rows], error, indicators={x: curve.regressors[x][rows] for x in names})
        priors = {name: prior for name, prior in noise.items() if name != "jitter"} | {"harmonic_share": 0.0}
        model = Model(
            noise=["red", "rotation"],
            noise_priors=priors,
            jitter=noise["jitter"],
            indicators=names,
            nights="independent",
        )
        return Problem(data, model)

    def with_noise(self, key: Key, first: bool = False, last: bool = False) -> "Leftover":
        """Measure whatever the user left open. Only the `last` time are rows that lie low set aside.

        At `first` the transit is not known, and any noise would take it from single nights. So those are taken as they
        are, and as white.
        """
        own, is_plain = self.asked, first and self.is_of_nights
        if own.set_aside is None:
            own = dataclasses.replace(own, set_aside=[] if is_plain else self._bad_rows(last))
        fixed = {name: value for name in NOISES if (value := getattr(own, name)) is not None}
        if is_plain:
            jitter = max(self.scatter**2 - np.median(PPM * self.curve.error) ** 2, 0) ** 0.5
            fixed = dict.fromkeys(_TIMES, 1.0) | {"jitter": jitter, "red_amplitude": 0.0, "amplitude": 0.0} | fixed
        if self.is_of_nights and not own.regressors:
            fixed = _EXTINCTION | fixed
        if len(fixed) == len(NOISES):
            return dataclasses.replace(self, settled=dataclasses.replace(own, **fixed))
        rows, size = own.kept(self.curve), ModifiedJeffreys(self.scatter / 2, 2 * np.ptp(self.values) + self.scatter)
        rows = rows if last else rows[~self._dips[rows]]
        starts = np.linspace(0, max(len(rows) - _PIECE, 0), _PIECES).astype(int)
        rows = np.unique(np.concatenate([rows[start : start + _PIECE] for start in starts]))
        sizes: dict[str, Choice] = dict.fromkeys(("jitter", "red_amplitude", "amplitude"), size)
        problem = self._problem(rows, sizes | _TIMES | fixed)
        start = without_planets(problem)
        start.noise["jitter"][:], start.noise["amplitude"][:] = self.scatter / 2, np.std(self.values) + self.scatter
        best = climbed(problem, completed(problem, start, key.generator()).take(slice(2))).theta.noise
        found = {name: float(f"{best[name][0]:.4g}") for name in NOISES}
        return dataclasses.replace(self, settled=dataclasses.replace(own, **found | fixed))  # type: ignore[arg-type]

    def doubting_a_box(self, before: "Leftover", key: Key) -> "Leftover":
        """A box misses an ingress, whose rows then look bad. By a wrong count of orbits it may miss a whole night."""
        if self.is_of_nights:
            return self.with_noise(key, first=True)
        return dataclasses.replace(self, settled=dataclasses.replace(self.settled, set_aside=before.settled.set_aside))

    def less(self, transits: np.ndarray) -> "Leftover":
        return dataclasses.replace(self, values=self.values - transits)

    @functools.cached_property
    def kept(self) -> np.ndarray:
        return self.settled.kept(self.curve)

    def _residuals(self, noise: Photometry, added: np.ndarray | float) -> Residuals:
        problem = self._problem(self.kept, {name: getattr(noise, name) for name in NOISES}, added)
        return Linearised(problem, without_planets(problem).with_noise(noise.noise).take(0)).left

    @functools.cached_property
    def left(self) -> Residuals:
        """The kept rows under the noise that was settled, for trying a transit against."""
        return self._residuals(self.settled, 0.0)

    @functools.cached_property
    def flat(self) -> Flat:
        """Each row less the star's smooth variations, which the dips do not bend. Red noise would take the transits."""
        jitter = math.hypot(self.settled.jitter or 0.0, self.settled.red_amplitude or 0.0)
        added, stated = 10 * np.ptp(self.values) * self._dips, PPM * self.curve.error / self.curve.flux
        pull = self._residuals(dataclasses.replace(self.settled, jitter=jitter, red_amplitude=0.0), added).pull
        values = (np.maximum(stated, _LEAST_ERROR + added) ** 2 + jitter**2)[self.kept] * pull
        return Flat(self.curve.time[self.kept], values, np.hypot(stated[self.kept], jitter + _LEAST_ERROR) ** -2)


def given(leftovers: list[Leftover], dips: list[np.ndarray], key: Key) -> list[Leftover]:
    """The noise has swollen to hide a transit, so measure it again without these dips."""
    pairs = zip(leftovers, dips, strict=True)
    return [dataclasses.replace(each, settled=each.less(own).with_noise(key).settled) for each, own in pairs]


def stands_out(leftovers: list[Leftover], box: Boxes, needed: float) -> bool:
    """Say whether a box has this signal-to-noise ratio under the whole noise, and is more than one glitch.

    A wave of the same period is fitted beside it, where a light curve has enough transits to tell the two apart.
    """
    pull, information, events, is_pointed = 0.0, 1e-300, [np.empty((2, 0))], False
    for each in (each for each in leftovers if box.holds(each.curve.time[each.kept]).any()):
        time = each.curve.time[each.kept]
        inside, angle = box.holds(time), TURN * np.outer([1, 2], (time - box.time) / box.period)
        events.append(np.array([box.turns(time), -each.left.pull])[:, inside])
        waves = [*np.cos(angle), *np.sin(angle)] if len(set(events[-1][0])) > 3 else []
        columns = np.array([-1.0 * inside, *waves])
        variance = np.linalg.pinv(each.left.products(columns), hermitian=True)[0]
        pull += variance @ (columns @ each.left.pull) / (variance[0] + 1e-300)
        information += 1 / variance[0] if variance[0] else 0
        is_pointed |= inside.mean() > _POINTED
    turns, pulls = np.hstack(events)
    ratio, pulls = pull / information**0.5, np.bincount(np.unique(turns, return_inverse=True)[1], pulls)
    # Without its best event it must still show, and the more clearly the fewer are left.
    count = len(pulls)
    repeats = (
        count > 1 and ratio * (1 - pulls.max() / pulls.sum()) > needed * (0.5 + 1 / count) * (1 - 1 / count) ** 0.5
    )
    return bool(ratio > (needed if repeats or is_pointed else needed / ONCE**0.5))
