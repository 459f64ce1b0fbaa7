"""Where walkers start: the wells that one more planet opens, found from periodograms and refined."""

import math
from typing import NamedTuple

import numpy as np

from jaxrv.model import labels
from jaxrv.model.coordinates import time_of_phase
from jaxrv.model.noise import Process
from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem, Settled
from jaxrv.model.space import KNOTS
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, wrap
from jaxrv.search.least_squares import Fits, LeastSquares, likely_range
from jaxrv.search.periodogram import eccentric_peaks, peaks, periodogram, residuals_of, warp_from

_MOST_WELLS = 7
_WELL_DEPTH = 9.0  # in log-evidence: a well this far below the best is not sampled
_RIVAL_DEPTH = 25.0  # but it may still win once the next planet is in
_CERTAIN = 10.0  # a gain in log-evidence beyond which the chance of no planet needs no walkers
_REVISITED = 3
_DRAWS_PER_WELL = 128


class Starts(NamedTuple):
    wells: Parameters  # one solution for each, best first
    log_evidence: np.ndarray  # Laplace's
    groups: list[Parameters]  # draws around each promising well, and over the prior if those may not be all


def draw(prior: Settled, count: int, random: np.random.Generator) -> np.ndarray:
    return prior.quantile(random.random(count)) if isinstance(prior, Prior) else np.full(count, prior)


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
    found = np.hstack(
        [[period, e, TURN * random.random(len(e))], eccentric_peaks(problem, left, scan, 8 if thorough else 3)]
    )
    trials = parent.adding(slot, found[0], 0.0, found[1], 0.0, found[2])
    if not (thorough and parent.planets):
        return trials
    # One eccentric orbit mimics two circular ones at 2:1, so try each planet as such a pair.
    pairs = parent.adding(slot, parent.period / 2, 0.0, 0.02, 0.0, 0.0)
    pairs.e[np.arange(parent.planets), np.delete(np.arange(parent.planets + 1), slot)] = 0.02
    return concatenate([trials, pairs])


def _distinct(problem: Problem, theta: Parameters, merit: np.ndarray, most: int) -> np.ndarray:
    """The indices of the best solutions that differ in some period or shape."""
    theta = _labelled_like(problem, theta, theta.take(np.argmax(merit)))
    cycles, shape = problem.baseline / theta.period, theta.e * np.exp(1j * theta.phase)
    kept: list[int] = []
    for i in np.argsort(-merit, kind="stable"):
        apart = (np.abs(cycles[kept] - cycles[i]) > 0.3) | (np.abs(shape[kept] - shape[i]) > 0.3)
        if len(kept) < most and apart.any(1).all():
            kept.append(i)
    return np.array(kept)


def _labelled_like(problem: Problem, theta: Parameters, best: Parameters) -> Parameters:
    return labels.relabel(labels.anchors_at(best, len(problem.known), best.planets, problem.scales.error), theta)


def _best_of(solver: LeastSquares, trials: Parameters) -> Parameters:
    rough = solver.refine(trials, 8)
    chosen = _distinct(solver.problem, rough.theta, solver.log_evidence(rough), 12)
    return solver.refine(rough.theta.take(np.union1d(chosen, np.argsort(solver.cost(rough))[:3])), 80).theta


def _exchanges(problem: Problem, theta: Parameters) -> list[Parameters]:
    """The solutions with two planets swapped, where one has priors of its own and both periods still fit."""
    ranges = [likely_range(problem.orbit(slot).period) for slot in range(theta.planets)]
    swapped = []
    for first in range(min(len(problem.known), theta.planets)):
        for second in range(first + 1, theta.planets):
            order = np.arange(theta.planets)
            order[[first, second]] = second, first
            other = theta.pick(order)
            low, high = np.transpose(ranges)
            swapped.append(other.take(((other.period >= low) & (other.period <= high)).all(1)))
    return swapped


def _add_planet(
    problem: Problem, parents: Parameters, floor: float, random: np.random.Generator
) -> tuple[LeastSquares, Fits]:
    """Add a planet to each parent and refit all. If the best beats `floor`, question the earlier planets too."""
    slot = parents.planets
    solver = LeastSquares(problem, range(slot + 1), parents.noise[0])
    trials = [_trials(problem, parents.take(i), slot, i == 0, random) for i in range(len(parents.period))]
    found = _best_of(solver, concatenate(trials))
    for earlier in range(max(slot - _REVISITED, 0), slot):
        merit = solver.log_evidence(solver.solve(found))
        if merit.max() > floor:
            others = found.take(np.argmax(merit)).without(earlier)
            found = concatenate([found, _best_of(solver, _trials(problem, others, earlier, False, random))])
    fits = solver.refine(concatenate([found, *_exchanges(problem, found)]), 4)
    return solver, fits.take(_distinct(problem, fits.theta, solver.log_evidence(fits), _MOST_WELLS))


def first_starts(problem: Problem, random: np.random.Generator) -> Starts:
    """With no planet."""
    none = np.empty((1, 0))
    noise = np.array([[np.median(draw(prior, 99, random)) for prior in problem.noise_priors]])
    solver = LeastSquares(problem, [], noise[0])
    fit = solver.refine(Parameters(none, none, none, none, none, problem.centre[None], noise), 20)
    group = solver.scatter(fit, 4 * _DRAWS_PER_WELL, random).theta
    for index, prior in enumerate(problem.noise_priors[: len(problem.noise.names)]):
        group.noise[:, index] = draw(prior, len(group.noise), random)
    return Starts(fit.theta, solver.log_evidence(fit), [admit(problem, group, random)])


def next_starts(
    problem: Problem, draws: Parameters, best: Parameters, rivals: Parameters, random: np.random.Generator
) -> Starts:
    """With one more planet than the posterior `draws`, whose best single draw is `best`."""
    before = LeastSquares(problem, range(best.planets), best.noise)
    parents = before.refine(
        concatenate([best.take(np.newaxis), rivals._replace(noise=np.tile(best.noise, (len(rivals.noise), 1)))]), 8
    )
    merit = before.log_evidence(parents)
    floor, alive = merit.max(), merit > merit.max() - _RIVAL_DEPTH
    merit[0] = np.inf  # the posterior's own choice comes first
    chosen = _distinct(problem, parents.theta, merit, 3)
    solver, fits = _add_planet(problem, parents.theta.take(chosen[alive[chosen] | (chosen == 0)]), floor, random)
    merit = solver.log_evidence(fits)
    groups = []
    for well in _promising(merit):
        group = solver.scatter(fits.take([well]), _DRAWS_PER_WELL, random)
        own = len(problem.noise.names)
        group.theta.noise[:, :own] = draws.noise[random.integers(len(draws.noise), size=_DRAWS_PER_WELL), :own]
        groups.append(group.theta.take(np.argsort(solver.cost(group))))
    if merit.max() < floor + _CERTAIN or _crowded(problem, fits.theta, merit):
        groups += [_roaming(problem, draws, best, random) for _ in range(2)]
    groups += _under_other_activity(problem, best, random)
    anchor = fits.theta.take(0)
    groups = [_labelled_like(problem, admit(problem, group, random), anchor) for group in groups]
    return Starts(_labelled_like(problem, fits.theta, anchor), merit, groups)


def _promising(merit: np.ndarray) -> np.ndarray:
    return np.flatnonzero(merit >= merit.max() - _WELL_DEPTH)


def _crowded(problem: Problem, wells: Parameters, merit: np.ndarray) -> bool:
    """Whether rival periods fill the list, so that more may lie beyond it. A gap in the data makes a comb of them."""
    cycles = np.round(problem.baseline / np.sort(wells.period[_promising(merit)]))
    return len(np.unique(cycles, axis=0)) >= _MOST_WELLS - 1


def _under_other_activity(problem: Problem, best: Parameters, random: np.random.Generator) -> list[Parameters]:
    """A Gaussian process may have locked on to the planet, so look again with it at the star's other periods."""
    if not isinstance(problem.noise, Process) or not isinstance(prior := problem.noise_priors[1], Prior):
        return []
    quiet = best.noise.copy()
    quiet[0], quiet[len(problem.noise.names) :] = 0, np.hypot(best.noise[0], best.noise[len(problem.noise.names) :])
    scan = periodogram(problem, residuals_of(problem, best._replace(noise=quiet)), prior)
    groups = []
    for rotation in 1 / scan.frequency[peaks(np.log(scan.frequency), scan.gain, 3, 0.2)]:
        if abs(math.log(rotation / best.noise[1])) > 0.2:
            parent = best._replace(noise=np.array([best.noise[0], rotation, 2 * rotation, 0.5, *best.noise[4:]]))
            solver, fits = _add_planet(problem, admit(problem, parent.take(np.newaxis), random), np.inf, random)
            for well in _promising(solver.log_evidence(fits)):
                groups.append(solver.scatter(fits.take([well]), _DRAWS_PER_WELL, random).theta)
                groups[-1].noise[:, :4] *= np.exp(random.normal(0, [0.15, 0.05, 0.3, 0.2], (_DRAWS_PER_WELL, 4)))
    return groups


def _roaming(problem: Problem, draws: Parameters, best: Parameters, random: np.random.Generator) -> Parameters:
    """The draws, with one more planet anywhere along the periodogram: one too faint to see has evidence in no peak."""
    count, orbit = 3 * _DRAWS_PER_WELL, problem.orbit(best.planets)
    left = residuals_of(problem, best)
    period = draw(orbit.period, count, random)
    if isinstance(orbit.period, Prior):
        warp = warp_from(periodogram(problem, left, orbit.period), orbit.period)
        period = np.exp(np.interp((KNOTS - 1) * random.random(count), np.arange(KNOTS), warp))
    k = np.exp(random.normal(size=count)) / np.linalg.norm(left.root_weight) * np.maximum(period / problem.baseline, 1)
    omega, phase = random.uniform(-math.pi, math.pi, (2, count))
    others = draws.take(random.integers(len(draws.period), size=count))
    return others.adding(best.planets, period, k, draw(orbit.e, count, random), omega, phase)


def admit(problem: Problem, group: Parameters, random: np.random.Generator) -> Parameters:
    """Replace each value that its prior rules out by a draw from that prior."""
    count = len(group.period)

    def admitted(values: np.ndarray, priors: list[Settled]) -> np.ndarray:
        values = values.copy()
        for column, prior in zip(values.T, priors, strict=True):
            low, high = likely_range(prior)
            outside = ~((column > low) & (column < high))
            # If most values are fine, one of them is a better guess than the prior.
            fine = column[~outside]
            spare = random.choice(fine, count) if len(fine) > count / 2 else draw(prior, count, random)
            column[outside] = spare[outside]
        return values

    orbits = [problem.orbit(slot) for slot in range(group.planets)]
    centres = np.array([np.mean(likely_range(orbit.omega)) for orbit in orbits])
    period, k, e, omega = (
        admitted(values, [orbit[:4][field] for orbit in orbits])
        for field, values in enumerate((*group[:3], wrap(group.omega, centres)))
    )
    theta = Parameters(
        period, k, e, omega, group.phase + group.omega - omega,
        admitted(group.linear, problem.linear_priors), admitted(group.noise, problem.noise_priors),
    )  # fmt: skip
    for slot, orbit in enumerate(orbits):
        if orbit.timed:
            one, conjunction = theta.pick([slot]), orbit.timed == "t_conjunction"
            time = time_of_phase(one, conjunction, np.mean(likely_range(orbit.timing)) - problem.epoch)
            time = admitted(time + problem.epoch, [orbit.timing]) - problem.epoch
            anomaly = conjunction_anomaly(one.e, one.omega) if conjunction else 0
            theta.phase[:, [slot]] = wrap(anomaly - TURN * time / one.period)
    return theta
