"""Transits against the velocities: whether the phase agrees, and which rows were taken while the planet passed."""

import dataclasses
import itertools
import math

import numpy as np
from scipy.special import chdtrc

from jaxrv.data.reading.units import USUAL_OFFSETS
from jaxrv.keys import Key
from jaxrv.model.defaults import gaussian_stand_in
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, infers, noise_names
from jaxrv.model.terms.keplerian import Orbit, Planet
from jaxrv.orbits.conventions import TURN, wrap
from jaxrv.posterior import predict, process
from jaxrv.posterior.prior import time_of_phase
from jaxrv.search.account import Reason
from jaxrv.search.fits import Fit
from jaxrv.search.hypotheses import Hypothesis
from jaxrv.search.trials import sought_afresh

# Days, for a period of one day: the central transit of a star with a third of the Sun's density. It grows as P^(1/3).
_LONGEST_TRANSIT = 0.11
_LUCK = 1e-3  # the chance below which a transit's rows disagree with the orbit
_CLEAR = 8.0  # in log-evidence, for the velocities to have a phase of their own
_ROUND_SLACK, _ECCENTRIC_SLACK = 0.125, 0.25  # turns by which that phase may differ, beyond its errors
_SYSTEMS = (2457000.0, 2454833.0, 2450000.0, 2440000.0, 2400000.5)


def _ephemeris(orbit: Orbit, time: float) -> tuple[float, float, float]:
    """The period, the time of conjunction, and the error in days of the conjunctions near `time`."""
    (period, period_error), (origin, error) = map(gaussian_stand_in, (orbit.period, orbit.timing))
    return period, origin, math.hypot(error, period_error * (time - origin) / period)


def rows_in_transit(problem: Problem) -> dict[int, tuple[int, int]]:
    """Each with its planet's slot and the count of its transit. None if too few rows would be left to judge them."""
    found, data, aside = dict[int, tuple[int, int]](), problem.data, problem.model.set_aside
    for slot, orbit in enumerate(problem.known):
        period, origin, error = _ephemeris(orbit, problem.epoch)
        if orbit.timed == "t_conjunction" and error < (half := _LONGEST_TRANSIT * period ** (1 / 3) / 2):
            turns = (data.time - origin) / period
            rows = np.flatnonzero(np.abs(turns - np.rint(turns)) * period < half)
            found |= {
                row: (slot, round(turns[row])) for row in rows.tolist() if row not in (*aside, *problem.model.keep)
            }
    left = np.delete(np.arange(len(data)), np.array([*found, *aside], int))
    enough = len(left) > 2 * problem.free_parameters(len(problem.known)) and data[left].instruments == data.instruments
    return found if enough else {}


def disagreeing(problem: Problem, theta: Parameters, passing: dict[int, tuple[int, int]]) -> dict[int, Reason]:
    """The rows of each transit that a fit without them cannot explain: the Rossiter-McLaughlin effect."""
    data, found = problem.data, dict[int, Reason]()
    correlated_at = process.given_the_data(problem, theta) if passing and problem.noise.correlated else None
    for (slot, _), group in itertools.groupby(sorted(passing, key=passing.__getitem__), passing.__getitem__):
        own = np.array(list(group))
        named = {name: values[own] for name, values in data.indicators.items()}
        rows = problem.rows_at(data.time[own] - problem.epoch, data.instrument_index[own], indicators=named)
        residual = data.rv[own] - predict.mean(problem, theta, rows)
        covariance = np.diag(data.error[own] ** 2 + problem.noise.variance(theta.noise, rows))
        if correlated_at:
            mean, explained = correlated_at(rows)
            residual -= mean
            covariance += problem.noise.matrix(theta.noise, rows, rows) - explained
        if chdtrc(len(own), residual @ np.linalg.lstsq(covariance, residual)[0]) < _LUCK:
            found |= dict.fromkeys(own.tolist(), Reason("in transit", {"period": theta.period[slot]}))
    return found


def _mismatch(solution: Fit, orbit: Orbit, gain: float) -> str | None:
    """Set the phase of a fit's last planet, which is free, beside this orbit's ephemeris."""
    problem, slot = solution.problem, solution.theta.planets - 1
    period, origin, error = _ephemeris(orbit, problem.epoch)
    seen = problem.epoch + time_of_phase(solution.theta.pick([slot]), True, 0.0)[0]
    blur = math.hypot(error / period, 1 / (TURN * math.sqrt(2 * gain)))

    def off(shift: float) -> float:
        return abs(float(wrap(TURN * (origin + shift - seen) / period))) / TURN

    if off(0) < 3 * blur + (
        _ECCENTRIC_SLACK if isinstance(orbit.e, Prior) and orbit.e.cdf(0.3) < 0.9 else _ROUND_SLACK
    ):
        return None
    own = problem.data.time_offset
    shifts = {
        abs(theirs - ours): theirs - ours
        for ours in (USUAL_OFFSETS[:1] if own is None else [own])
        for theirs in _SYSTEMS
    }
    # An epoch lies within some years of its data.
    near = [shift for shift in (*shifts.values(), 0.5, -0.5) if shift and abs(origin + shift - problem.epoch) < 6000]
    fitting = sorted(
        (shift for shift in near if off(shift) < 3 * blur + 0.02), key=lambda s: abs(origin + s - problem.epoch)
    )
    causes = [f"If it is in another time system, adding {shift:.10g} to it would fit." for shift in fitting[:1]]
    if off(period / 2) < 3 * blur + 0.05:
        causes.append(f"They are in antiphase: if it is the eclipse's time, give {origin + period / 2:.10g} instead.")
    fate = "which the light curve shows" if orbit.planet.is_seen else "so that time was not used"
    return (
        f"The velocities at {period:.6g} d are {off(0):.2f} of an orbit away from the conjunction at {origin:.10g}, "
        f"{fate}. {' '.join(causes) or 'Check the period, the time and its system.'}"
    )


def checked(model: Model, found: list[Hypothesis], key: Key) -> tuple[Model, list[str]]:
    """Drop any time of conjunction that the velocities clearly contradict, with a warning for each.

    Spots can have any phase, so where the noise is inferred, red noise has every chance to explain the signal.
    """
    timed = [orbit for orbit in found[0].problem.known if orbit.timed]
    problem, planets, warnings = found[len(timed)].problem, list(model.planets), []
    if not timed or problem.nights <= 2 * problem.free_parameters(len(timed)):
        return model, []
    noise = problem.model.noise
    if infers(model) and not problem.noise.tails.heavy_tailed:
        noise = list(dict.fromkeys(["red", *noise_names(problem.model)]))
    freed = [Planet(period=orbit.period, e=orbit.e) for orbit in timed]
    trial = problem.varied(planets=freed, noise=noise, n_body=None)
    for orbit, (before, solution) in zip(timed, itertools.pairwise(sought_afresh(trial, len(timed), key)), strict=True):
        gain = solution.log_evidence - before.log_evidence
        if orbit.timed == "t_conjunction" and gain > _CLEAR and (warning := _mismatch(solution, orbit, gain)):
            warnings.append(warning)
            if orbit.planet.is_seen:
                continue
            k = None if getattr(orbit.k, "low", 0) < 0 else orbit.planet.k
            planets[planets.index(orbit.planet)] = dataclasses.replace(orbit.planet, t_conjunction=None, k=k)
    return dataclasses.replace(model, planets=planets), warnings
