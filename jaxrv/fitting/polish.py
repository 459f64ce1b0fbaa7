"""Climb from the best draw to the maximum of the posterior. It runs on the host, so it needs no compilation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN, circular_mean, conjunction_anomaly, wrap
from jaxrv.posterior import astrometry, labels, predict
from jaxrv.posterior.constraints import log_factor
from jaxrv.posterior.coordinates import time_of_phase
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.posterior.space import any_direction, gaussian_stand_in

_MOST_STEPS, _SETTLED = 30, 1e-3  # the latter in ln(prior x likelihood)
_NUDGE = 1e-4  # of a parameter's standard deviation, for its derivative
_LENGTHS = 2.0 ** np.array([1, 0, -1, -2, -3, -5, -7, -10, -13])  # that are tried for each step, all at once


class _Table(NamedTuple):
    """Draws as rows of numbers, each with its prior. A planet's place is its known time, or else its mean longitude."""

    problem: Problem
    like: Parameters

    @property
    def priors(self) -> list[Settled]:
        orbits = [self.problem.orbit(slot) for slot in range(self.like.planets)]
        own = [getattr(orbit, name) for name in ("period", "k", "e", "omega", "timing") for orbit in orbits]
        return own + [entry.prior for entry in self.problem.entries]

    def _timed(self, name: str) -> np.ndarray:
        return np.array([self.problem.orbit(slot).timed == name for slot in range(self.like.planets)], bool)

    def rows(self, draws: Parameters) -> np.ndarray:
        problem, conjunction = self.problem, self._timed("t_conjunction")
        middles = [gaussian_stand_in(prior)[0] for prior in self.priors[3 * draws.planets : 5 * draws.planets]]
        omega, origin = np.reshape(middles, (2, -1))
        time = problem.epoch + time_of_phase(draws, conjunction, origin - problem.epoch)
        place = np.where(conjunction | self._timed("t_periastron"), time, draws.phase + draws.omega)
        others = [draws.linear, *(draws.geometry[name] for name in problem.geometry)]
        others += [draws.noise[name] for name in problem.noise_entries]
        return np.hstack([draws.period, draws.k, draws.e, wrap(draws.omega, omega), place, *others])

    def parameters(self, rows: np.ndarray) -> Parameters:
        problem, conjunction = self.problem, self._timed("t_conjunction")
        sizes = [self.like.planets] * 5 + [len(problem.columns)] + [1] * len(problem.geometry)
        sizes += map(len, problem.noise_entries.values())
        period, k, e, omega, place, linear, *rest = np.split(rows, np.cumsum(sizes)[:-1], axis=1)
        at_time = np.where(conjunction, conjunction_anomaly(e, omega), 0) - TURN * (place - problem.epoch) / period
        phase = wrap(np.where(conjunction | self._timed("t_periastron"), at_time, place - omega))
        geometry = {name: rest.pop(0) for name in problem.geometry}
        return Parameters(
            period, k, e, omega, phase, linear, dict(zip(problem.noise_entries, rest, strict=True)), geometry
        )


def _log_posterior(table: _Table, rows: np.ndarray, free: dict[int, Prior]) -> np.ndarray:
    problem, theta = table.problem, table.parameters(rows)
    value = predict.log_likelihood(problem, theta) + sum(prior.log_density(rows[:, i]) for i, prior in free.items())
    value += astrometry.log_likelihood(problem.sky, theta) if problem.sky else 0
    for slot in range(theta.planets):
        value += log_factor(problem.orbit(slot).constraints, theta.pick([slot]), problem.epoch)[:, 0]
    if problem.model.no_crossing:
        value = np.where(labels.uncrossed(theta.period.T, theta.e.T, theta.planets), value, -np.inf)
    return np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)


def _climb(
    height: Callable[[np.ndarray], np.ndarray], x: np.ndarray, inverse: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Take quasi-Newton (BFGS) steps within `ends`, from a guess at the `inverse` of the curvature.

    SciPy's would ask for one height at a time, and here many cost little more than one.
    """
    unit, step, before = np.eye(len(x)), np.zeros(len(x)), np.zeros(len(x))
    for count in range(_MOST_STEPS):
        up, down = (np.clip(x + sign * _NUDGE * unit, *ends) for sign in (1, -1))
        here, *sides = height(np.vstack([x, up, down]))
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num(np.subtract(*np.reshape(sides, (2, -1))) / np.diag(up - down), posinf=0, neginf=0)
            curvature = np.nan_to_num(2 * here - np.add(*np.reshape(sides, (2, -1))), posinf=0) / _NUDGE**2
        if not count:  # the draws may span several modes of a noise's period, each far narrower than they suggest
            matrix, inside = algebra.precision(inverse), np.diag(up - down) > 1.99 * _NUDGE
            inverse = algebra.precision(matrix + np.diag(inside * np.maximum(curvature - np.diag(matrix), 0)))
        if (bend := step @ (before - slope)) > 1e-12:
            turn = unit - np.outer(step, before - slope) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        # A parameter that presses on an end of its range stays there, and the others move as if it were fixed.
        free = ~np.where(slope > 0, x >= ends[1], x <= ends[0])
        direction = np.zeros(len(x))
        direction[free] = algebra.solve(algebra.precision(inverse)[np.ix_(free, free)], slope[free])
        trials = np.clip(x + _LENGTHS[:, None] * np.nan_to_num(direction), *ends)
        heights = height(trials)
        if not heights.max() > here:
            break
        step, x, before = trials[np.argmax(heights)] - x, trials[np.argmax(heights)], slope
        if heights.max() < here + _SETTLED * _LENGTHS[np.argmax(heights)]:
            break
    return x


def polish(problem: Problem, well: Parameters, best: Parameters) -> Parameters:
    """Give the maximum of prior times likelihood near the draw `best`. `well` holds draws from its well."""
    table, count = _Table(problem, best), best.planets
    rows, priors = table.rows(concatenate([best.take(np.newaxis), well])), table.priors
    # An angle that may point anywhere has no ends, and no density worth counting.
    angles = [i for i in range(3 * count, 5 * count) if any_direction(priors[i])]
    rows[:, angles] = wrap(rows[:, angles], circular_mean(rows[:, angles]))
    start = np.where([isinstance(prior, Prior) for prior in priors], rows[0], [gaussian_stand_in(p)[0] for p in priors])
    free = {i: prior for i, prior in enumerate(priors) if isinstance(prior, Prior) and np.ptp(rows[:, i]) > 0}
    moving, bounded = list(free), {i: prior for i, prior in free.items() if i not in angles}
    if not moving:
        return best
    size = rows[:, moving].std(0)
    ends = np.transpose([(bounded[i].low, bounded[i].high) if i in bounded else (-np.inf, np.inf) for i in moving])
    # A timescale's draws can span decades, and say nothing then of the width at its best value.
    size = np.where(ends[0] > 0, np.minimum(size, start[moving]), size)
    ends = (ends - start[moving]) / size + [[_NUDGE**2], [-(_NUDGE**2)]]  # inside, where every density is finite

    def placed(x: np.ndarray) -> np.ndarray:
        whole = np.tile(start, (len(x), 1))
        whole[:, moving] += size * x
        return whole

    guess = np.atleast_2d(np.corrcoef(rows[:, moving], rowvar=False)) + 1e-9 * np.eye(len(moving))
    top = _climb(lambda x: _log_posterior(table, placed(x), bounded), np.clip(0 * size, *ends), guess, ends)
    return table.parameters(placed(top[None])).take(0)
