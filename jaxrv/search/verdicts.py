"""Reasons to doubt a signal. The evidence says that something is there; these tests ask whether it is an orbit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.terms import seasonal
from jaxrv.model.terms.noise import Own
from jaxrv.orbits.conventions import YEAR
from jaxrv.posterior import predict
from jaxrv.search.residuals import Linearised, Residuals

MONTH = 29.53
SETTLED = 0.9  # the least share of a planet's posterior at one period for that period to count as known
AMBIGUOUS = 0.8  # and the share below which the planet itself is doubted
_SKIMMING = 0.116  # days: the period of an orbit at the Sun's surface
_EARTHS_SPEED, _GIANT = 29_780.0, 3.4e-4  # m/s; and a little over Saturn's mass, in suns
_LARGEST_CYCLE = 25.0  # m/s, that a magnetic cycle is known to give (Lovis et al. 2011)
_HARMONICS = (1, 0.05), (2, 0.05), (3, 0.05), (4, 0.03)  # of the rotation, and how near a period must be to each
_SIGNIFICANT = 1e-3  # the chance below which a test's failure is not luck


class Outline(NamedTuple):
    """A signal's period and size beside the star's other signals: enough for the tests that need no residuals."""

    period: float
    k: float
    e: float
    size: float  # half the range that the data sample; for an open orbit, K is an extrapolation
    scatter: float  # of one night about the whole fit, in m/s
    unrest: float  # the same, with any red noise and spots that were inferred
    within_orbit: float  # the same again, but only what can change within half of the signal's period
    baseline: float
    fitted: Parameters

    def near(self, frequency: float, slack: float = 0.0) -> bool:
        return abs(1 / self.period - frequency) < max(0.3 / self.baseline, slack)


def nightly_scatter(problem: Problem, noise: Own) -> float:
    return float(np.average(predict.scatter(problem, noise) ** -2, weights=problem.share) ** -0.5)


def outline(problem: Problem, fitted: Parameters, period: float, k: float, e: float, curve: np.ndarray) -> Outline:
    scatter, modes = nightly_scatter(problem, fitted.noise), problem.noise.modes(fitted.noise, problem.rows)
    lasting = [(float(np.mean(mode.loading**2)), float(np.mean(mode.rate))) for mode in modes if mode.clock == "time"]
    unrest = (scatter**2 + sum(variance for variance, _ in lasting)) ** 0.5
    within_orbit = (scatter**2 - sum(variance * math.expm1(-rate * period / 2) for variance, rate in lasting)) ** 0.5
    return Outline(period, k, e, float(np.ptp(curve)) / 2, scatter, unrest, within_orbit, problem.baseline, fitted)


class Signal(NamedTuple):
    """One planet of the best fit, against everything else in it."""

    problem: Problem
    theta: Parameters
    slot: int
    curve: np.ndarray
    turned: np.ndarray  # the curve with omega a quarter of a turn on
    weight: np.ndarray
    rest: Residuals  # the residuals with this planet put back, and all else free
    outline: Outline

    @property
    def period(self) -> float:
        return self.outline.period

    def fit(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """Coefficients of these columns in the planet's place, and the fall in chi-squared."""
        coefficients = self.rest.coefficients(columns)
        return coefficients, float(coefficients @ columns @ self.rest.pull)


def signal_in(linear: Linearised, slot: int) -> Signal:
    problem, theta, curve = linear.problem, linear.theta, linear.curves[slot]
    pair = predict.observed_basis(problem, theta, problem.time, problem.rows.instrument)
    turned = predict.combined(theta._replace(omega=theta.omega + np.pi / 2), pair)[slot]
    shape = outline(problem, theta, theta.period[slot], theta.k[slot], theta.e[slot], curve)
    weight = problem.share / predict.scatter(problem, theta.noise) ** 2
    return Signal(problem, theta, slot, curve, turned, weight, linear.without([slot]), shape)


def _calendar(signal: Outline) -> Iterator[str]:
    """Tellurics, moonlight and the nightly routine give signals about as large as the scatter. A wrong barycentric
    correction gives one of any size, at just a year or a day."""
    # They reach a few m/s, however noisy the star is.
    size = signal.size / signal.scatter if signal.size < 3 * seasonal.USUAL.sd else np.inf
    # Errors tied to the season change from year to year, which widens their peak. Their harmonics are weaker.
    if signal.near(1 / YEAR, 0.09 / YEAR) if size < 4 else abs(signal.period / YEAR - 1) < 0.01 and signal.e < 0.1:
        yield "Its period is near a year, where errors that follow the seasons appear."
    if size < 2.5 and signal.near(2 / YEAR, 0.09 / YEAR):
        yield "Its period is near half a year, where errors that follow the seasons appear."
    for parts in range(3, 7):
        if size < 1.5 and signal.near(parts / YEAR, 0.03 / YEAR):
            yield f"Its period is near 1/{parts} of a year, where errors that follow the seasons appear."
    if size < 4 and any(
        signal.near(1 / MONTH + sign / YEAR, 0.09 / YEAR) for sign in ((-1, 0, 1) if size < 2 else (0,))
    ):
        yield "Its period is near a lunar month or its yearly alias, where moonlight and the schedule leave signals."
    for parts, name in ((1, "a day"), (2, "half a day")):
        if signal.near(parts, parts * 1.5 / YEAR + (size < 4) / MONTH):
            yield f"Its period is near {name}: a slow drift or a nightly error would appear there."


def _echoes(signal: Outline) -> Iterator[str]:
    """What a Keplerian leaves of a much stronger signal lies at that signal's harmonics and aliases."""
    for period in signal.fitted.period[signal.fitted.k > 4 * signal.k]:
        if period > signal.baseline:
            continue
        if any(signal.near(order / period, 0.01 * order / period) for order in (1, 2, 3, 4)):
            yield f"It is a harmonic of the stronger signal at {period:.5g} d, and may be what that orbit fails to fit."
        elif any(
            signal.near(abs(1 / period + gap)) for gap in (1 / YEAR, -1 / YEAR, 1, -1, 1 + 1 / YEAR, -1 - 1 / YEAR)
        ):
            yield f"It is an alias of the stronger signal at {period:.5g} d."


def beside_a_giant(theta: Parameters, period: float, k: float) -> np.ndarray:
    """List the periods of the stronger giants whose Hill limit this orbit is inside (Gladman 1993), round a sun."""
    mass = np.abs(theta.k) * (theta.period / YEAR) ** (1 / 3) / _EARTHS_SPEED
    limit = 1.5 * np.log1p(2.4 * np.cbrt(mass / (1 + mass)))
    return theta.period[(mass > _GIANT) & (theta.k > k) & (np.abs(np.log(theta.period / period)) < limit)]


def _crowded(signal: Outline) -> Iterator[str]:
    for period in beside_a_giant(signal.fitted, signal.period, signal.k):
        yield f"Its orbit is too close to that of the giant at {period:.5g} d to be stable, outside a resonance."


def _cluster(signal: Outline) -> Iterator[str]:
    """No two orbits within a tenth in period are stable, and one signal that changes needs several such to fit it."""
    ratio = signal.fitted.period / signal.period
    for period in signal.fitted.period[(ratio != 1) & (np.abs(np.log(ratio)) < 0.1) & (signal.fitted.k > signal.k / 3)]:
        yield (
            f"It is too close to the signal at {period:.5g} d for both to be planets. Together they describe one "
            "signal whose amplitude or phase changes."
        )
        return


def _one_instrument(signal: Signal) -> Iterator[str]:
    members = signal.problem.members
    for name, rows in zip(signal.problem.data.instruments, members, strict=True):
        (inside, outside), gain = signal.fit(signal.curve * np.array([rows, ~rows]))
        excess = gain - signal.fit(signal.curve[None])[1]
        differs = len(members) > 1 and outside < 0.3 * inside and chdtrc(1, max(excess, 0)) < 10 * _SIGNIFICANT
        if differs and signal.fit((signal.curve * ~rows)[None])[1] < 9:
            yield f"Only {name} sees it, though the other instruments should."


def _few_points(signal: Signal) -> Iterator[str]:
    """Leave out, one by one, the nights that support it most."""
    night, columns = signal.problem.visits.night, np.empty((0, len(signal.curve)))
    whole = signal.fit(signal.curve[None])[1]
    alone = np.where(signal.rest.pull * signal.curve > 0, signal.rest.pull**2 / signal.weight, 0)
    for count, label in enumerate(np.argsort(-np.bincount(night, alone))[:3], 1):
        columns = np.vstack([columns, np.flatnonzero(night == label)[:, None] == np.arange(len(night))])
        left = signal.fit(np.vstack([columns, signal.curve]))[1] - signal.fit(columns)[1]
        if left < min(0.4 * whole, 30):
            yield f"It rests on a few points: without its best {count} night{'s' * (count > 1)}, most of it is gone."
            return


def _activity(signal: Signal) -> Iterator[str]:
    """An indicator that was fitted with the velocities has already competed with the signal, so it is not tested.

    A shared process lets a magnetic cycle show in both only in step, and real ones lag. So a slow signal is tested.
    """
    problem, is_slow = signal.problem, signal.period > 2 * YEAR
    if signal.outline.size > min(10 * signal.outline.unrest, _LARGEST_CYCLE if is_slow else np.inf):
        return
    fitted = {*problem.model.indicators, *(() if is_slow else problem.noise_labels["activity"])}
    for name, values in problem.visits.data.activity_indicators().items():
        known = np.isfinite(values)
        if name in fitted or known.sum() < 20:
            continue
        # Ranks, within each instrument, are blind to outliers and to each one's own scale.
        score, curve = np.zeros((2, len(values)))
        for rows in (rows & known for rows in problem.members if (rows & known).sum() > 4):
            ranks = np.searchsorted(np.sort(values[rows]), values[rows]) / rows.sum()
            score[rows] = ranks - ranks.mean()
            curve[rows] = signal.curve[rows] - signal.curve[rows].mean()
        if not (score.any() and curve.any()):
            continue
        root = np.sqrt(problem.share) * (score != 0)
        columns = (np.vstack([*problem.members, curve, signal.turned]) * root).T
        left = score * root - columns @ np.linalg.lstsq(columns, score * root)[0]
        explained = 1 - (left @ left) / ((score * root) @ (score * root))
        # Indicators wander, so nights of one month count once when the period is longer than that.
        independent = len(np.unique(problem.time[known] // np.clip(signal.period / 8, 1, MONTH)))
        if explained > 0.15 and (1 - explained) ** ((independent - 3) / 2) < _SIGNIFICANT:
            yield f"The indicator {name} varies with the same period, so the star's activity may cause it."


def _rotation(signal: Signal) -> Iterator[str]:
    """A spot that lives as long as the data is a steady signal, which no noise model can tell from an orbit."""
    fitted = signal.theta.noise.get("rotation", ())
    for rotation in filter(None, (signal.problem.model.rotation_period, *fitted)):
        # The higher harmonics are weak, and count only where the velocities show spots.
        near = any(
            abs(order * signal.period / rotation - 1) < slack for order, slack in _HARMONICS[: 2 + 2 * len(fitted)]
        )
        if near and signal.outline.size < 10 * signal.outline.unrest:
            yield f"Its period is near the star's rotation, {rotation:.3g} d, or a harmonic of it."
            return


def _grazing(signal: Signal) -> Iterator[str]:
    """A fast orbit with a high e is a row of spikes, which fits whatever the nights happen to catch."""
    e = signal.theta.e[signal.slot]
    if e > 0.5 and signal.period * (1 - e) ** 1.5 < _SKIMMING:
        yield "At periastron it would touch a star like the Sun."


def slow_and_small(signal: Outline) -> Iterator[str]:
    """Magnetic cycles and zero-point drifts take years, and are about as large as the star's other noise."""
    if signal.period > 2 * YEAR and signal.size < 2 * signal.within_orbit:
        yield (
            f"It is slow, and small beside the star's scatter of {signal.within_orbit:.1f} m/s: "
            "a magnetic cycle or a drifting zero point looks the same."
        )


def ambiguous(periods: np.ndarray, shares: np.ndarray) -> bool:
    """Whether a planet's modes, the main one first, leave open which planet it is.

    Aliases within 1% of one another differ by a cycle across a gap in the data, and describe the same planet.
    """
    return bool(shares[0] < 0.5 or shares[np.abs(periods / periods[0] - 1) < 0.01].sum() < AMBIGUOUS)


def doubts_of_outline(signal: Outline) -> list[str]:
    return [reason for test in (_calendar, _echoes, _crowded, _cluster, slow_and_small) for reason in test(signal)]


def doubts(signal: Signal) -> list[str]:
    tests = [_one_instrument, _few_points, _activity, _rotation, _grazing]
    return doubts_of_outline(signal.outline) + [reason for test in tests for reason in test(signal)]
