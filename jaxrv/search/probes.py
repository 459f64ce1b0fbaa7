"""Faults of the file or of the ephemeris that the residuals can show. Each probe is a line in `PROBES`.

To first order each fault is one more column of the design, so one test serves them all. Probes that are plain physical
terms are in `terms.py`, since they join the model. These cannot: only the user can mend them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from jaxrv.model.defaults import draw, gaussian_stand_in
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN, YEAR, conjunction_anomaly
from jaxrv.posterior import predict
from jaxrv.posterior.prior import time_of_phase
from jaxrv.prose import series
from jaxrv.search.periodogram import periodogram
from jaxrv.search.residuals import Linearised, with_free_noise

_MINUTE = 1 / 1440
_DAILY = np.array([-1.0027, 1.0027])  # cycles a day, by which a planet that takes up the signal may be off
_SHAPES, _PERIODS = 48, 241  # of a transiting planet that are tried
_LOOSE = 0.15  # cycles: priors that let the phase wander further are no ephemeris, and leave the fit free to find it
_TELLING = 0.2  # of the visits: an instrument with fewer cannot hide what the others see
_LEAST_PART = 6  # visits on each side of a change


class Finding(NamedTuple):
    log_bayes_factor: float
    facts: dict[str, object]  # for its sentence
    size: float = 0.0  # in m/s: a signal that is not well above this may rest on the fault
    periods: tuple[float, ...] = ()  # and so may a signal near any of these


def _weighed(
    fit: Linearised, columns: np.ndarray, width: float, rows: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """Give the log Bayes factor of some columns, and their coefficients. Those have priors of 1, 4, 16 or 64 widths."""
    rows = np.ones(len(fit.problem.rv), bool) if rows is None else rows
    fall, occam = fit.left.trial(columns[None], width * 4.0 ** np.arange(4)[None])
    odds = with_free_noise(
        fall, occam, fit.problem.table.by_visit(fit.left.white**2) @ rows, rows.mean() * fit.left.freedom
    )
    return float(logsumexp(odds, b=0.25)), fit.left.coefficients(columns)


def _instruments(problem: Problem) -> Iterator[tuple[str, np.ndarray]]:
    """An instrument can only be at odds with another."""
    several = len(problem.members) > len(problem.one_of_each)
    return zip(problem.data.instruments, problem.members, strict=True) if several else iter(())


def _factor(fit: Linearised, wanted: Callable[[float], bool]) -> Iterator[Finding]:
    """The column is the curve, in one instrument."""
    curve = fit.curves.sum(0)
    for name, rows in _instruments(fit.problem):
        parts, others = curve * np.array([rows, ~rows]), [each for each in fit.problem.data.instruments if each != name]
        inside, outside = 1 + fit.left.coefficients(parts)
        if abs(outside - 1) < abs(inside - 1) and wanted(factor := float(inside / outside)):
            facts = {"instrument": name, "others": series(others), "factor": factor}
            yield Finding(_weighed(fit, parts[:1], max(abs(factor), 2) / 4, rows)[0], facts, float(np.ptp(curve)) / 2)


def _sign(fit: Linearised) -> Iterator[Finding]:
    return _factor(fit, lambda factor: -2 < factor < -0.5) if fit.theta.planets else _cancelled(fit)


def _cancelled(fit: Linearised) -> Iterator[Finding]:
    """Instruments of equal weight and opposite sign hide every planet. The columns are waves, turned over in one."""

    def log_odds(signs: np.ndarray | float) -> float:
        scan = periodogram(problem, left._replace(gain=signs), problem.blind.period)
        prior = np.gradient(scan.frequency) / scan.frequency
        return float(logsumexp(scan.log_odds, b=prior / prior.sum()))

    problem, left = fit.problem, fit.left
    named = [(name, rows) for name, rows in _instruments(problem) if _TELLING < rows.mean() <= 0.5]
    for name, rows in named if isinstance(problem.blind.period, Prior) else ():
        others = series(each for each in problem.data.instruments if each != name)
        odds = log_odds(np.where(rows, -1.0, 1.0)) - np.logaddexp(0, log_odds(1.0))
        yield Finding(odds, {"instrument": name, "others": others, "factor": -1.0}, problem.scales.spread / 2)


def _unit(fit: Linearised) -> Iterator[Finding]:
    return _factor(fit, lambda factor: abs(factor) > 30)


def _acceleration(fit: Linearised) -> np.ndarray:
    """Give the slope of the curve at each visit, in m/s for each minute."""
    problem, times = fit.problem, fit.problem.time + _MINUTE * np.array([[-0.5], [0.5]])
    before, after = (predict.curves(problem, fit.theta, time, problem.rows.instrument).sum(0) for time in times)
    return after - before


def _lag(fit: Linearised) -> Iterator[Finding]:
    """The column is dv/dt, in one instrument. Of two instruments, the early one is named."""
    slope = _acceleration(fit)
    for name, rows in _instruments(fit.problem):
        odds, (minutes,) = _weighed(fit, (column := slope * rows)[None], 10.0, rows)
        if minutes > 0 or len(fit.problem.members) > 2:
            # The lag has swollen a jitter, so its error comes from the residuals that are left once it is out.
            white = fit.left.refitted(column).white
            error = np.linalg.norm(white * (fit.left.white - minutes * white)) / (white @ white)
            facts = {"instrument": name, "minutes": minutes, "error": error}
            yield Finding(odds, facts, abs(minutes) * float(np.abs(column).max()))


def _not_barycentric(fit: Linearised) -> Iterator[Finding]:
    """The columns are dv/dt times the cosine and sine of the year. Light crosses the Earth's orbit in 16.6 minutes."""
    slope, angle = _acceleration(fit), TURN * fit.problem.time / YEAR
    columns = slope * np.array([np.cos(angle), np.sin(angle)])
    for name, rows in [(None, np.ones(len(slope), bool)), *_instruments(fit.problem)]:
        odds, waves = _weighed(fit, columns * rows, 1.0, rows)
        if (minutes := float(np.hypot(*waves))) < 2 * 8.3:
            yield Finding(odds, {"instrument": name, "minutes": minutes}, minutes * float(np.abs(slope).max()))


def _ephemeris(fit: Linearised) -> Iterator[Finding]:
    """The column is the curve of a listed planet at another period: a little off, or a simple multiple."""
    problem, random = fit.problem, np.random.default_rng(0)
    for slot, orbit in enumerate(problem.known[: fit.theta.planets]):
        if orbit.timed != "t_conjunction":
            continue
        (period, period_error), (origin, origin_error) = map(gaussian_stand_in, (orbit.period, orbit.timing))
        reach = period / max(np.abs(problem.time + problem.epoch - origin).max(), period)
        if max(period_error / reach, origin_error) > _LOOSE * period:
            continue
        factors = np.array([1, 1 / 2, 1 / 3, 2, 3, *(1 + 0.6 * reach * np.linspace(-1, 1, _PERIODS))])
        periods, time, e, omega = (draw(p, _SHAPES, random) for p in (orbit.period, orbit.timing, orbit.e, orbit.omega))
        # No draw from the priors may suit a strong signal, and another period would then make up for that.
        periods[0], e[0], omega[0] = fit.theta.period[slot], fit.theta.e[slot], fit.theta.omega[slot]
        time[0] = problem.epoch + time_of_phase(fit.theta, True, origin - problem.epoch)[slot]
        left, odds = fit.without([slot]), np.empty(len(factors))
        for index, factor in enumerate(factors):
            phase = conjunction_anomaly(e, omega) - TURN * (time - problem.epoch) / (factor * periods)
            shapes = fit.theta.updated(period=factor * periods, k=np.ones(_SHAPES), e=e, omega=omega, phase=phase)
            columns = predict.planet_curves(shapes, problem.time)[:, None]
            fall, occam = left.trial(columns, problem.scales.spread / 4)
            positive = log_ndtr(np.sign(columns @ left.pull) * np.sqrt(fall))  # K is never negative
            odds[index] = logsumexp(with_free_noise(fall, occam, left.chi_squared, fit.left.freedom) + positive)
        for rivals in (slice(1, 5), slice(5, None)):
            near = np.abs(factors[rivals] - factors[rivals][np.argmax(odds[rivals])]) < min(0.1 * reach, 0.1)
            wanted = period * factors[rivals][near] @ softmax(odds[rivals][near])
            facts: dict[str, object] = {"period": period, "wanted": wanted, "multiple": rivals.stop is not None}
            gain, aliases = logsumexp(odds[rivals], b=1 / len(odds[rivals])) - odds[0], 1 / wanted + _DAILY
            yield Finding(gain, facts, periods=(period, wanted, *np.abs(1 / aliases)))


def _comes_and_goes(fit: Linearised) -> Iterator[Finding]:
    """The columns are a signal and its quadrature, before and after some date. They are tried at nearby periods too."""
    problem, theta = fit.problem, fit.theta
    dates = np.unique(
        problem.time[np.linspace(_LEAST_PART, len(problem.time) - _LEAST_PART, 10).astype(int) % len(problem.time)]
    )
    for slot, period in enumerate(theta.period.tolist()):
        cuts = [date for date in dates if min(date - problem.time[0], problem.time[-1] - date) > 2 * period]
        if problem.orbit(slot).timed or slot < problem.singled_out or not cuts or len(problem.time) < 4 * _LEAST_PART:
            continue
        left, periods = fit.without([slot]), 1 / (1 / period + np.linspace(-1.5, 1.5, 19) / problem.baseline)
        angle = TURN * problem.time / periods[:, None]
        steady = np.stack([np.cos(angle), np.sin(angle)], 1)
        parts = np.array([np.hstack([steady * (problem.time < cut), steady * (problem.time >= cut)]) for cut in cuts])
        own = np.array(predict.observed_basis(problem, theta, problem.time, problem.rows.instrument))[:, slot]
        odds = left.log_bayes_factors(parts.reshape(-1, *parts.shape[2:]), theta.k[slot])[:, 0]
        cut, _ = best = np.unravel_index(np.argmax(odds), parts.shape[:2])
        before, after = left.coefficients(parts[best]).reshape(2, 2) @ [1, 1j]
        # Real orbits perturb each other a little, so a change must also be large.
        if abs(before - after) > 0.7 * max(abs(before), abs(after)):
            facts = {"period": period, "time": problem.epoch + cuts[cut], "before": abs(before), "after": abs(after)}
            gain = logsumexp(odds, b=1 / len(odds)) - left.log_bayes_factors(own[None], theta.k[slot]).item()
            yield Finding(gain, facts | {"turn": np.degrees(np.angle(after / before))}, periods=(period,))


class Probe(NamedTuple):
    name: str
    findings: Callable[[Linearised], Iterator[Finding]]
    log_prior_odds: float
    needs_a_planet: bool = True


# Each fault is taken to affect about one file in twenty. `results/reasons.py` has their sentences.
PROBES = (
    Probe("sign", _sign, -3.0, needs_a_planet=False),
    Probe("unit", _unit, -3.0),
    Probe("lag", _lag, -3.0),
    Probe("barycentric", _not_barycentric, -3.0),
    Probe("ephemeris", _ephemeris, -3.0),
    Probe("coherence", _comes_and_goes, -3.0),
)
