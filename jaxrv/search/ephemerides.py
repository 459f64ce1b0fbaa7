"""Transits against the velocities: whether the phase agrees, and which rows were taken while the planet passed."""

import dataclasses
import itertools
import math
from collections.abc import Collection

import numpy as np
from scipy.special import chdtrc

from jaxrv.data.limits import MOST_DENSE_ROWS
from jaxrv.data.reading.units import USUAL_OFFSETS
from jaxrv.model import knowledge
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.orbits.conventions import TURN, wrap
from jaxrv.posterior import predict
from jaxrv.posterior.coordinates import time_of_phase
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import gaussian_stand_in
from jaxrv.search.candidates import add_planet
from jaxrv.search.solutions import Solution, weigh, without_planets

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


def rows_in_transit(problem: Problem, aside: Collection[int]) -> dict[int, tuple[int, int]]:
    """Each with its planet's slot and the count of its transit. None if too few rows would be left to judge them."""
    found, data = dict[int, tuple[int, int]](), problem.data
    for slot, orbit in enumerate(problem.known):
        period, origin, error = _ephemeris(orbit, problem.epoch)
        if orbit.timed == "t_conjunction" and error < (half := _LONGEST_TRANSIT * period ** (1 / 3) / 2):
            turns = (data.time - origin) / period
            rows = np.flatnonzero(np.abs(turns - np.rint(turns)) * period < half)
            found |= {row: (slot, round(turns[row])) for row in rows.tolist() if row not in aside}
    left = np.delete(np.arange(len(data)), [*found, *aside])
    enough = len(left) > 2 * problem.free_parameters(len(problem.known)) and data[left].instruments == data.instruments
    return found if enough else {}


def disagreeing(problem: Problem, theta: Parameters, passing: dict[int, tuple[int, int]]) -> dict[int, str]:
    """The rows of each transit that a fit without them cannot explain: the Rossiter-McLaughlin effect."""
    data, found = problem.data, dict[int, str]()
    inverse = predict.precision(problem, theta.noise) if passing and problem.noise.correlated else None
    for (slot, _), group in itertools.groupby(sorted(passing, key=passing.__getitem__), passing.__getitem__):
        own = np.array(list(group))
        named = {name: values[own] for name, values in data.indicators.items()}
        rows = problem.rows_at(data.time[own] - problem.epoch, data.instrument_index[own], indicators=named)
        residual = data.rv[own] - predict.mean(problem, theta, rows)
        covariance = np.diag(data.error[own] ** 2 + problem.noise.variance(theta.noise, rows))
        if inverse is not None and (cross := predict.covariance(problem, theta.noise, rows)) is not None:
            residual -= cross @ inverse @ predict.residuals(problem, theta)
            covariance += problem.noise.matrix(theta.noise, rows, rows) - cross @ inverse @ cross.T
        if chdtrc(len(own), residual @ np.linalg.lstsq(covariance, residual)[0]) < _LUCK:
            reason = f"It was taken during a transit of the planet at {theta.period[slot]:.5g} d, and is off the orbit."
            found |= dict.fromkeys(own.tolist(), reason)
    return found


def _mismatch(solution: Solution, slot: int, gain: float) -> str | None:
    problem, orbit = solution.problem, solution.problem.known[slot]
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
    return (
        f"The velocities at {period:.6g} d are {off(0):.2f} of an orbit away from the conjunction at {origin:.10g}, "
        f"so that time was not used. {' '.join(causes) or 'Check the period, the time and its system.'}"
    )


def checked(problem: Problem) -> Problem:
    """Without any time of conjunction that the velocities clearly contradict, and with a warning for each."""
    model, added = problem.model, problem.additions
    added, planets = added._replace(notes=(*added.notes, *knowledge.cut_priors(model))), list(model.planets)
    timed = sum(orbit.timed is not None for orbit in problem.known)
    if timed and problem.nights > 2 * problem.free_parameters(timed) and len(problem.rv) <= MOST_DENSE_ROWS:
        # Spots can have any phase, so the noise is given every chance to explain the signal.
        wary = ("red", *["rotation"] * bool(added.rotation), *{"nightly"}.intersection(added.noise))
        trial, random = (
            problem.varied(added._replace(noise=wary)) if model.noise == "auto" else problem,
            np.random.default_rng(0),
        )
        solution = weigh(trial, without_planets(trial), None, random)
        for slot, orbit in enumerate(problem.known[:timed]):
            theta = add_planet(trial, solution.fit.theta, np.inf, random)[1].theta.take(0)
            before, solution = solution, weigh(trial, theta, solution.noises, random)
            gain = solution.log_evidence - before.log_evidence
            if orbit.timed == "t_conjunction" and gain > _CLEAR and (warning := _mismatch(solution, slot, gain)):
                added = added._replace(warnings=(*added.warnings, warning))
                k = None if getattr(orbit.k, "low", 0) < 0 else orbit.planet.k
                planets[planets.index(orbit.planet)] = dataclasses.replace(orbit.planet, t_conjunction=None, k=k)
    return Problem(problem.data, dataclasses.replace(model, planets=planets), added)
