"""A first look at a double-lined binary: which spectra have its stars swapped, and where a planet could orbit it."""

import numpy as np

from jaxrv.data.observations import SECONDARY, RVData
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, may_add
from jaxrv.model.terms import keplerian
from jaxrv.orbits.conventions import TURN
from jaxrv.peaks import peaks
from jaxrv.posterior import predict
from jaxrv.search.account import Account, Reason
from jaxrv.search.counting import too_few_nights
from jaxrv.search.fits import Fit, without_planets
from jaxrv.search.periodogram import periodogram
from jaxrv.search.residuals import Linearised
from jaxrv.search.screening import without_rows
from jaxrv.search.trials import with_another_planet

_LOG_ODDS = -4.0  # of a swap in any one spectrum
_CLEAR = 10.0  # in ln L: nearer conjunction than this allows, a swap would make no difference
_WELL_FITTED = 0.05  # the residuals' scatter over K, below which the orbit is no accident
_PEAKS, _MOST_TURNS = 3, 5
_NEAREST_STABLE = 2.5  # periods of the binary: for any mass ratio above 0.1, after Holman & Wiegert (1999)


def _pairs(data: RVData) -> np.ndarray:
    """The primary's and the secondary's row, as (2, spectrum), wherever both were measured."""
    rows = {key: row for row, key in enumerate(zip(data.instrument.tolist(), data.time.tolist(), strict=True))}
    both = [
        (row, rows[name + SECONDARY, time]) for (name, time), row in rows.items() if (name + SECONDARY, time) in rows
    ]
    return np.array(both, int).reshape(-1, 2).T


def _exchanged(data: RVData, pairs: np.ndarray) -> RVData:
    order = np.arange(len(data))
    order[pairs] = pairs[::-1]
    return RVData(data.time, data.rv[order], data.error[order], data.instrument)


def _white(data: RVData, model: Model | None = None) -> Problem:
    known, search = (model.planets[:1], model.search) if model else ((), Model().search)
    return Problem(data, Model(planets=known, search=search, noise="gaussian", nights="independent"))


def _gains(data: RVData, pairs: np.ndarray, solution: Fit) -> np.ndarray:
    """In ln L, from exchanging each pair of the data as they were given."""
    problem, theta = solution.problem, solution.theta
    rows = problem.rows_at(data.time - problem.epoch, data.instrument_index)
    model, jitter = predict.mean(problem, theta, rows)[pairs], theta.noise["jitter"][rows.instrument][pairs]
    given, other = (
        ((data.rv[each] - model) ** 2 / (data.error[each] ** 2 + jitter**2)).sum(0) for each in (pairs, pairs[::-1])
    )
    return (given - other) / 2


def _settled(plain: Problem, pairs: np.ndarray, swapped: np.ndarray, key: Key) -> tuple[float, np.ndarray, Fit]:
    """Find an orbit with these pairs exchanged; then exchange those that it contradicts, and refit, by turns."""
    problem = _white(_exchanged(plain.data, pairs[:, swapped]), plain.model)
    solution = with_another_planet(problem, without_planets(problem).take(0), key)
    for _ in range(_MOST_TURNS):
        if ((better := _gains(plain.data, pairs, solution) > 0) == swapped).all():
            break
        swapped, problem = better, _white(_exchanged(plain.data, pairs[:, better]), plain.model)
        solution = solution.under(problem, key, solution.at_modes.take([0]))
    return solution.log_evidence + _LOG_ODDS * min(swapped.sum(), (~swapped).sum()), swapped, solution


def _guesses(data: RVData, pairs: np.ndarray) -> list[np.ndarray]:
    """For when too many are swapped for an orbit to show. The stars' distance apart in velocity is proof against
    swaps. It peaks twice in a round orbit, and once in an eccentric one."""
    time, difference = data.time[pairs[0]], data.rv[pairs[0]] - data.rv[pairs[1]]
    problem = _white(RVData(time, np.abs(difference), data.error[pairs[0]]))
    left = Linearised(problem, without_planets(problem).take(0)).left
    scan, found = periodogram(problem, left, problem.blind.period), []
    for frequency in scan.frequency[peaks(scan.frequency, scan.log_odds, _PEAKS, 1 / problem.baseline)]:
        lead = np.angle(left.pull @ np.exp(-1j * TURN * frequency * problem.time))
        angle = TURN * frequency * (time - problem.epoch) + lead
        found += [np.cos(angle / peaks_per_orbit) * difference < 0 for peaks_per_orbit in (2, 1)]
    return found


def _first_look(plain: Problem, key: Key) -> tuple[float, np.ndarray]:
    """The binary's period, and the rows that were swapped. The labels of most spectra are taken to be right."""
    data, pairs = plain.data, _pairs(plain.data)
    found = [_settled(plain, pairs, np.zeros(pairs.shape[1], bool), key)]
    fit = found[0][2]
    if pairs.size and predict.residuals(fit.problem, fit.theta).std() > _WELL_FITTED * abs(fit.theta.k[0]):
        found += [_settled(plain, pairs, guess, key) for guess in _guesses(data, pairs)]
    _, swapped, solution = max(found, key=lambda each: each[0])
    gain = _gains(data, pairs, solution) * (1 if swapped.sum() <= len(swapped) / 2 else -1)
    return float(solution.theta.period[0]), np.sort(pairs[:, gain > _CLEAR].ravel())


def checked(plain: Problem, account: Account, shortest: float, key: Key) -> tuple[Problem, Account, float]:
    """List the binary in the model, and name any swapped spectra. They are set aside, if the model allows that.

    The last value is the shortest period at which a further companion is sought.
    """
    model = plain.model
    problem = plain.varied(planets=model.planets or [keplerian.orbit(plain.star, model.search, shortest).as_planet()])
    if too_few_nights(_white(plain.data, model), 1):
        return problem, account, shortest
    period, rows = _first_look(plain, key)
    if model.search.period is None:
        shortest = max(shortest, _NEAREST_STABLE * min(period, 10 * plain.baseline))
        note = (
            f"Further companions were sought beyond {shortest:.3g} d, where they could orbit both stars. For a planet "
            "of one star, fit that star's velocities alone."
        )
        account = account.adding(notes=[note])
    if swapped := [row for row in rows.tolist() if row not in model.set_aside]:
        if may_add(model, "set_aside"):
            model, account = without_rows(
                plain.data, problem.model, account, dict.fromkeys(swapped, Reason("swapped", {}))
            )
            problem = problem.under(model)
        gone = set(swapped) <= set(problem.model.set_aside)
        fate = "They were set aside" if gone else "They were fitted as they are, so this result is wrong"
        times = ", ".join(f"{t:.3f}" for t in np.unique(plain.data.time[swapped]))
        warning = f"The two stars are swapped in the spectra at {times}. {fate}: exchange their velocities in the file."
        account = account.adding(warnings=[warning])
    return problem, account, shortest
