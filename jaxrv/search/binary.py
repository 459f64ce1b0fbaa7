"""A first look at a double-lined binary: which spectra have its stars swapped, and where a planet could orbit it."""

import numpy as np

from jaxrv.data.observations import SECONDARY, RVData
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior import predict
from jaxrv.search.candidates import add_planet
from jaxrv.search.counting import too_few_nights
from jaxrv.search.periodogram import peaks, periodogram, residuals_of
from jaxrv.search.solutions import Solution, refit, weigh, without_planets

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


def _gains(data: RVData, pairs: np.ndarray, solution: Solution) -> np.ndarray:
    """In ln L, from exchanging each pair of the data as they were given."""
    problem, theta = solution.problem, solution.theta
    rows = problem.rows_at(data.time - problem.epoch, data.instrument_index)
    model, jitter = predict.mean(problem, theta, rows)[pairs], theta.noise["jitter"][rows.instrument][pairs]
    given, other = (
        ((data.rv[each] - model) ** 2 / (data.error[each] ** 2 + jitter**2)).sum(0) for each in (pairs, pairs[::-1])
    )
    return (given - other) / 2


def _settled(plain: Problem, pairs: np.ndarray, swapped: np.ndarray) -> tuple[float, np.ndarray, Solution]:
    """Find an orbit with these pairs exchanged; then exchange those that it contradicts, and refit, by turns."""
    random, problem = np.random.default_rng(0), _white(_exchanged(plain.data, pairs[:, swapped]), plain.model)
    start = without_planets(problem)
    theta = add_planet(problem, refit(problem, start.take(np.newaxis), start.noise)[1].theta, np.inf, random)[1].theta
    solution = weigh(problem, theta.take(0), None, random)
    for _ in range(_MOST_TURNS):
        if ((better := _gains(plain.data, pairs, solution) > 0) == swapped).all():
            break
        swapped, problem = better, _white(_exchanged(plain.data, pairs[:, better]), plain.model)
        shift = TURN * (problem.epoch - solution.problem.epoch) / solution.theta.period
        solution = weigh(problem, solution.theta._replace(phase=solution.theta.phase + shift), None, random)
    return solution.log_evidence + _LOG_ODDS * min(swapped.sum(), (~swapped).sum()), swapped, solution


def _guesses(data: RVData, pairs: np.ndarray) -> list[np.ndarray]:
    """For when too many are swapped for an orbit to show. The stars' distance apart in velocity is proof against
    swaps. It peaks twice in a round orbit, and once in an eccentric one."""
    time, difference = data.time[pairs[0]], data.rv[pairs[0]] - data.rv[pairs[1]]
    problem = _white(RVData(time, np.abs(difference), data.error[pairs[0]]))
    left = residuals_of(problem, without_planets(problem))
    scan, found = periodogram(problem, left, problem.blind.period), []
    for frequency in scan.frequency[peaks(scan.frequency, scan.log_odds, _PEAKS, 1 / problem.baseline)]:
        lead = np.angle(left.pull @ np.exp(-1j * TURN * frequency * problem.time))
        angle = TURN * frequency * (time - problem.epoch) + lead
        found += [np.cos(angle / peaks_per_orbit) * difference < 0 for peaks_per_orbit in (2, 1)]
    return found


def _first_look(plain: Problem) -> tuple[float, np.ndarray]:
    """The binary's period, and the rows that were swapped. The labels of most spectra are taken to be right."""
    data, pairs = plain.data, _pairs(plain.data)
    found = [_settled(plain, pairs, np.zeros(pairs.shape[1], bool))]
    fit = found[0][2].fit
    if pairs.size and fit.residual.std() > _WELL_FITTED * abs(fit.theta.k[0, 0]):
        found += [_settled(plain, pairs, guess) for guess in _guesses(data, pairs)]
    _, swapped, solution = max(found, key=lambda each: each[0])
    gain = _gains(data, pairs, solution) * (1 if swapped.sum() <= len(swapped) / 2 else -1)
    return float(solution.theta.period[0]), np.sort(pairs[:, gain > _CLEAR].ravel())


def checked(plain: Problem) -> Problem:
    """With swapped spectra named, and set aside if the noise is inferred; and with the further search confined."""
    if too_few_nights(_white(plain.data, plain.model), 1):
        return plain
    (period, rows), added = _first_look(plain), plain.additions
    if plain.model.search.period is None:
        nearest = _NEAREST_STABLE * min(period, 10 * plain.baseline)
        note = (
            f"Further companions were sought beyond {nearest:.3g} d, where they could orbit both stars. For a planet "
            "of one star, fit that star's velocities alone."
        )
        added = added._replace(circumbinary=nearest, notes=(*added.notes, note))
    if len(rows):
        times, inferred = ", ".join(f"{t:.3f}" for t in np.unique(plain.data.time[rows])), plain.model.noise == "auto"
        fate = "They were set aside" if inferred else "They were fitted as they are, so this result is wrong"
        warning = f"The two stars are swapped in the spectra at {times}. {fate}: exchange their velocities in the file."
        reason = "The two stars were swapped in this spectrum: each one's velocity fits the other's orbit."
        aside = tuple((row, reason) for row in rows.tolist() if inferred)
        added = added._replace(warnings=(*added.warnings, warning), set_aside=aside)
    return Problem(plain.data, plain.model, added)
