"""The wells that one more planet opens, found from periodograms and refined by least squares."""

import numpy as np

from jaxrv.data.indicators import robust_scale
from jaxrv.model.defaults import likely_range
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN, wrap
from jaxrv.posterior import labels, predict
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.search.least_squares import Fits, LeastSquares
from jaxrv.search.periodogram import eccentric_peaks, peaks, periodogram
from jaxrv.search.residuals import Residuals, residuals_of

MOST_WELLS = 7
_REVISITED = 3  # the latest planets, whose periods are sought again once the next one is in
_SLIGHT = 0.2  # of an earlier planet's size: a new one that is smaller cannot change which alias that one is
_APART = 0.3  # in cycles over the baseline, or in e (cos, sin) of the phase: solutions nearer than this are one
_SPIKE = 8.0  # times the residuals' robust scatter
_ROUGH_STEPS, _FINALISTS, _FINE_STEPS = 8, 12, 80


def _through_spikes(problem: Problem, left: Residuals) -> np.ndarray:
    """Give (period, e, phase) of very eccentric orbits, whose periastra are the two highest spikes in the residuals.

    Such an orbit spreads its power over hundreds of harmonics, and no periodogram shows it.
    """
    residual = left.pull / np.maximum(left.weight, 1e-300)
    height = np.abs(residual - np.median(residual))
    first = np.argmax(height)
    second = np.argmax(height * (np.abs(problem.time - problem.time[first]) > 2))
    if height[second] <= _SPIKE * robust_scale(residual) or first == second:
        return np.empty((3, 0))
    period, e = np.meshgrid(abs(problem.time[first] - problem.time[second]) / np.arange(1, 9), [0.9, 0.98, 0.995])
    return np.array([period, e, wrap(-TURN * problem.time[first] / period)]).reshape(3, -1)


def _trials(problem: Problem, parent: Parameters, slot: int, thorough: bool, random: np.random.Generator) -> Parameters:
    """One draw, with a planet put into `slot` in each of the places worth a try."""
    left = residuals_of(problem, parent, slot)
    scan = periodogram(problem, left, problem.orbit(slot).period)
    density = scan.log_odds - np.log(np.maximum(scan.frequency * problem.baseline, 1))
    tops = 1 / scan.frequency[peaks(scan.frequency, density, 12 if thorough else 6, 0.5 / problem.baseline)]
    guesses = [(period, 0.05) for period in tops]
    if thorough:
        guesses += [(period, 0.4) for period in tops[:3] for _ in range(3)]
        # A trend is a short arc of an orbit far longer than the data.
        guesses += [(factor * problem.baseline, 0.5) for factor in (1, 2, 4, 12) for _ in range(3)]
        guesses += [(factor * period, 0.05) for factor in (0.5, 2) for period in parent.period]
    period, e = np.transpose(guesses)
    found = np.hstack([[period, e, TURN * random.random(len(e))], eccentric_peaks(problem, left, scan, thorough)])
    found = np.hstack([found, _through_spikes(problem, left)]) if thorough else found
    trials = parent.adding(slot, found[0], e=found[1], phase=found[2])
    if not (thorough and parent.planets):
        return trials
    # One eccentric orbit mimics two circular ones at 2:1, so try each planet as such a pair.
    pairs = parent.adding(slot, parent.period / 2, e=0.02)
    pairs.e[np.arange(parent.planets), np.delete(np.arange(parent.planets + 1), slot)] = 0.02
    return concatenate([trials, pairs])


def distinct(problem: Problem, theta: Parameters, merit: np.ndarray, most: int) -> np.ndarray:
    """The indices of the best solutions that differ in some period or shape."""
    theta = labelled_like(problem, theta, theta.take(np.argmax(merit)))
    cycles, shape = problem.baseline / theta.period, theta.e * np.exp(1j * theta.phase)
    kept: list[int] = []
    for i in np.argsort(-merit, kind="stable"):
        apart = (np.abs(cycles[kept] - cycles[i]) > _APART) | (np.abs(shape[kept] - shape[i]) > _APART)
        if len(kept) < most and apart.any(1).all():
            kept.append(i)
    return np.array(kept)


def alike(problem: Problem, one: Parameters, other: Parameters) -> bool:
    """Say whether two solutions have the same orbits."""
    bare = [each._replace(linear=np.zeros(0), noise={}, geometry={}).take(np.newaxis) for each in (one, other)]
    return len(distinct(problem, concatenate(bare), np.zeros(2), 2)) == 1


def labelled_like(problem: Problem, theta: Parameters, best: Parameters) -> Parameters:
    return labels.relabel(labels.anchors_at(problem, best, best.planets), theta)


def _best_of(solver: LeastSquares, trials: Parameters) -> Parameters:
    rough = solver.refine(trials, _ROUGH_STEPS)
    chosen = distinct(solver.problem, rough.theta, solver.log_evidence(rough), _FINALISTS)
    return solver.refine(rough.theta.take(np.union1d(chosen, np.argsort(solver.cost(rough))[:3])), _FINE_STEPS).theta


def _exchanges(problem: Problem, theta: Parameters) -> list[Parameters]:
    """The solutions with two planets swapped, where one has priors of its own and both periods still fit."""
    ranges = [likely_range(problem.orbit(slot).period) for slot in range(theta.planets)]
    swapped = []
    for first in np.flatnonzero(~problem.interchangeable(theta.planets)).tolist():
        for second in range(first + 1, theta.planets):
            order = np.arange(theta.planets)
            order[[first, second]] = second, first
            other = theta.pick(order)
            low, high = np.transpose(ranges)
            swapped.append(other.take(((other.period >= low) & (other.period <= high)).all(1)))
    return swapped


def add_planet(
    problem: Problem, parents: Parameters, floor: float, random: np.random.Generator
) -> tuple[LeastSquares, Fits]:
    """Add a planet to each parent and refit all. If the best beats `floor`, question the earlier planets too."""
    slot = parents.planets
    solver = LeastSquares(problem, range(slot + 1), parents.take(0).noise)
    trials = [_trials(problem, parents.take(i), slot, i == 0, random) for i in range(len(parents.period))]
    found = _best_of(solver, concatenate(trials))
    for earlier in range(max(slot - _REVISITED, 0), slot):
        merit = solver.log_evidence(solver.solve(found))
        if not merit.max() > floor:
            break
        best = found.take(np.argmax(merit))
        size = predict.planet_curves(best, problem.time).std(1)
        if size[slot] > _SLIGHT * size[earlier]:
            again = _trials(problem, best.without(earlier), earlier, False, random)
            found = concatenate([found, _best_of(solver, again)])
    fits = solver.refine(concatenate([found, *_exchanges(problem, found)]), 4)
    return solver, fits.take(distinct(problem, fits.theta, solver.log_evidence(fits), MOST_WELLS))
