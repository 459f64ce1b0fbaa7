"""Refine trial solutions against the astrometry and the velocities together, and draw about each mode that they reach.

This only finds places to start from. The velocities' noise is held as the search left it.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.datasets.gaia_epochs import JITTER
from jaxrv.model.priors import Prior, Uniform
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import of_slot
from jaxrv.model.terms.noise import Own
from jaxrv.orbits import sky
from jaxrv.orbits.conventions import TURN, YEAR, wrap
from jaxrv.posterior import astrometry, covariance, predict
from jaxrv.posterior.bounds import from_range, to_range
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.sky_coordinates import ANGLES, range_of, state_of, states, with_orbit, wrap_degrees
from jaxrv.posterior.space import gaussian_stand_in, needs_coordinates
from jaxrv.search.least_squares import LeastSquares

# The widths of the Gaussians that stand in for the priors' curvature: of ln P, e (cos, sin) omega, ln K and the mean
# longitude; and of a bounded value's coordinate, or of an angle in radians.
_ELEMENT_WIDTHS, _BROAD = (2.0, 0.5, 0.5, 3.0, 1.8), 1.5
_ROUND = 0.1  # A flat prior on e has a spike at the centre of its disc. Below this e, it is levelled.
_NUDGE = 1e-7  # of a width
_DAMPINGS = np.array([0.03, 1.0, 30.0])  # times the last one that served. All are tried at once.
_MOST_STEPS, _STALLED, _OUT_OF_REACH = 120, 0.003, 30.0
_APART = 9.0  # the squared distance, in standard deviations, beyond which two solutions are two modes


def is_any_direction(problem: Problem, key: str) -> bool:
    """Say whether a parameter is a direction that its prior leaves free. Without velocities, half a turn is all."""
    own, whole = problem.geometry[key], 360 if len(problem.rv) or key == "trend_angle" else 180
    is_direction = own.variable.name in ("node", "trend_angle") and isinstance(own.prior, Uniform)
    return is_direction and np.ptp(range_of(own.prior)) > whole - 1e-6


class Chart:
    """Coordinates of roughly unit prior width. A companion that the velocities pin keeps its elements."""

    def __init__(self, problem: Problem, planets: int) -> None:
        assert problem.sky is not None
        self.problem, self.sky, self.states = problem, problem.sky, states(problem, planets)
        orbits = {slot: problem.orbit(slot) for slot in range(planets) if slot not in self.states}
        unpinned = {s: o for s, o in orbits.items() if needs_coordinates(problem, o) or o.planet.imaged is not None}
        self.moving = {slot: orbit for slot, orbit in unpinned.items() if not orbit.timed}
        self.free = {
            key: own.prior
            for key, own in problem.geometry.items()
            if isinstance(own.prior, Prior) and not (own.slot in self.states and own.variable.name in ANGLES)
        }
        self.directions = [key for key in problem.geometry if is_any_direction(problem, key)]
        widths = [*_ELEMENT_WIDTHS * len(self.moving), *map(self._width, self.free)]
        self.widths = np.array([*widths, *(width for slot in self.states for width in self._state_widths(slot))])

    def _width(self, key: str) -> float:
        if key in self.directions:
            return math.degrees(_BROAD)
        if key == JITTER.name:  # least squares sees only half of a variance's curvature
            return self.sky.measurements**-0.5
        return _BROAD if np.ptp(range_of(self.free[key])) else gaussian_stand_in(self.free[key])[1]

    def _state_widths(self, slot: int) -> list[float]:
        found = self.problem.data.astrometry
        assert found and found.images
        own = found.images.offsets[found.images.companion == self.problem.orbit(slot).planet.imaged]
        reach = np.hypot(*own.T).max() / self.problem.geometry["parallax"].guess
        return (
            [2 * reach] * 3 + [YEAR * (sky.GRAVITY * self.problem.geometry["star_mass"].guess / reach) ** 0.5] * 3 + [3]
        )

    def time_of(self, slot: int) -> float:
        assert self.sky.images is not None
        return float(self.sky.images.middle[slot])

    def _range(self, key: str) -> tuple[float, float]:
        return (0.0, 0.0) if key in self.directions else range_of(self.free[key])

    def encode(self, draws: Parameters) -> np.ndarray:
        parts = []
        for period, k, e, omega, phase in ((x[:, slot] for x in draws.orbits.values()) for slot in self.moving):
            disc = np.arctanh(e) * np.array([np.cos(omega), np.sin(omega)])
            parts += [np.log(period), *disc, np.log(k), phase + omega]
        parts += [from_range(draws.geometry[key][:, 0], *self._range(key)) for key in self.free]
        parts += [each for slot in self.states for each in state_of(draws, slot, self.time_of(slot))]
        return np.reshape(parts, (len(self.widths), len(draws.period))).T / self.widths

    def decode(self, place: np.ndarray, held: Parameters) -> tuple[Parameters, np.ndarray]:
        """Give the parameters, with the rest as in the draws `held`; and ln of the prior over the coordinates."""
        columns, theta = iter((place * self.widths).T), held.map(np.array)
        log_prior = np.full(len(place), np.log(self.widths).sum())
        for slot, orbit in self.moving.items():
            log_period, x, y, log_k, longitude = (next(columns) for _ in _ELEMENT_WIDTHS)
            found = np.exp(log_period), np.exp(log_k), np.tanh(np.hypot(x, y)) * (1 - 1e-6), np.arctan2(y, x)
            for values, prior, own in zip(theta.orbits.values(), orbit, found, strict=False):
                values[:, slot] = own if isinstance(prior, Prior) else prior
            theta.phase[:, slot] = wrap(longitude - theta.omega[:, slot])
            log_prior += log_period + log_k + np.log((1 - found[2] ** 2) / np.maximum(np.hypot(x, y), _ROUND))
        for key, prior in self.free.items():
            theta.geometry[key][:, 0], log_slope = to_range(next(columns), *self._range(key))
            density = -math.log(360) if key in self.directions else prior.log_density(theta.geometry[key][:, 0])
            log_prior += log_slope + density
        for slot in self.states:
            state = np.array([next(columns) for _ in range(7)])
            elements, log_volume = sky.from_state(state, theta.geometry["star_mass"][:, 0], self.time_of(slot))
            theta, tilt = with_orbit(theta, slot, elements), self.problem.geometry[of_slot("inclination", slot)].prior
            assert isinstance(tilt, Prior)
            log_prior += log_volume + np.log(np.minimum(elements.e / _ROUND, 1) * math.degrees(1) / TURN)
            log_prior += tilt.log_density(np.degrees(elements.inclination))
        for slot in (*self.moving, *self.states):
            for values, prior in zip(theta.orbits.values(), self.problem.orbit(slot)[:3], strict=False):
                log_prior += prior.log_density(values[:, slot]) if isinstance(prior, Prior) else 0
            log_prior -= 2 * math.log(TURN)
        return theta, log_prior


class Modes(NamedTuple):
    """The distinct solutions, from the likeliest."""

    theta: Parameters
    place: np.ndarray
    precision: np.ndarray
    log_evidence: np.ndarray  # by Laplace's approximation, with the velocities' noise held


class Descent:
    def __init__(self, problem: Problem, planets: int, noise: Own) -> None:
        self.problem, self.chart, self.noise = problem, Chart(problem, planets), noise
        self.solver, self.constant = None, 0.0
        if len(problem.rv) and (self.chart.moving or self.chart.states or self.chart.sky.epochs is not None):
            self.solver = LeastSquares(problem, [], noise)
            self.weight = problem.share / covariance.variances(problem, noise)
            design = self.solver.whiten(self.solver.scale[:, None] * problem.design, self.weight)
            _, sizes, directions = np.linalg.svd(design, full_matrices=False)
            self.absorbed = directions.T * np.sqrt(1 - 1 / np.hypot(1, sizes))
            draws = {name: values[None] for name, values in noise.items()}
            variance = covariance.innovations(problem, draws, problem.rv[None, None])[1]
            self.constant = -(np.log(TURN * variance[0]) @ problem.table.share) / 2 - np.log(np.hypot(1, sizes)).sum()

    def velocities(self, theta: Parameters) -> np.ndarray:
        """Give their whitened residuals, with the linear terms integrated out."""
        if self.solver is None:
            return np.empty((len(theta.period), 0))
        curves = predict.curves(self.problem, theta, self.problem.time, self.problem.rows.instrument).sum(-2)
        white = self.solver.whiten(self.solver.target - curves, self.weight)
        return white - white @ self.absorbed @ self.absorbed.T

    def evaluate(self, place: np.ndarray, held: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Give ln of the posterior over the chart, and all residuals in units of their errors."""
        with np.errstate(all="ignore"):
            theta, value = self.chart.decode(place, held)
            misfits, white = astrometry.misfits(self.chart.sky, theta).values(), self.velocities(theta)
            value = value + sum(map(astrometry.of_misfit, misfits)) + self.constant - (white**2).sum(1) / 2
            residual = np.hstack([white, *map(astrometry.standardised, misfits)])
        return np.nan_to_num(value, nan=-np.inf, neginf=-np.inf), np.nan_to_num(residual, posinf=0, neginf=0)

    def heights(self, trials: Parameters) -> np.ndarray:
        return self.evaluate(self.chart.encode(trials), trials)[0]

    def _around(self, place: np.ndarray, held: Parameters, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate each trial after each of its `steps`, which are (trial, step, coordinate)."""
        count, rows = steps.shape[1], np.arange(len(place))
        moved = (place[:, None] + steps).reshape(len(place) * count, place.shape[1])
        value, residual = self.evaluate(moved, held.take(np.repeat(rows, count)))
        return value.reshape(len(place), count), residual.reshape(len(place), count, -1)

    def _shape(self, place: np.ndarray, held: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Give the slope of ln of the posterior, and its curvature as Gauss and Newton have it."""
        unit = np.eye(place.shape[1])
        value, residual = self._around(place, held, _NUDGE * np.vstack([np.zeros(len(unit)), unit])[None])
        jacobian = (residual[:, 1:] - residual[:, :1]) / _NUDGE
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num((value[:, 1:] - value[:, :1]) / _NUDGE, posinf=0, neginf=0)
        return slope, jacobian @ jacobian.swapaxes(1, 2) + unit

    def modes(self, trials: Parameters) -> Modes:
        """Climb from each trial by Levenberg-Marquardt, and keep those that end apart."""
        place = self.chart.encode(trials)
        height, damping = self.evaluate(place, trials)[0], np.full(len(place), 1e-2)
        active, unit = np.flatnonzero(np.isfinite(height)), np.eye(place.shape[1])
        for count in range(_MOST_STEPS * bool(place.size)):
            if not len(active):
                break
            slope, curvature = self._shape(place[active], held := trials.take(active))
            tried = damping[active, None] * _DAMPINGS
            damped = curvature[:, None] * (1 + tried[..., None, None] * unit)
            steps = np.nan_to_num(algebra.solve(damped, np.repeat(slope[:, None, :, None], len(_DAMPINGS), 1))[..., 0])
            values = self._around(place[active], held, steps)[0]
            rows, best = np.arange(len(active)), values.argmax(1)
            gain = np.maximum(values[rows, best] - height[active], 0)
            place[active] += (gain > 0)[:, None] * steps[rows, best]
            height[active] += gain
            damping[active] = np.where(gain > 0, np.maximum(tried[rows, best], 1e-12), 1000 * damping[active])
            hopeful = height[active] + gain * (_MOST_STEPS - count) > height.max() - _OUT_OF_REACH
            active = active[np.where(gain > 0, (gain > _STALLED) & (hopeful | (count < 5)), damping[active] < 1e5)]
        return self._distinct(place, trials, height)

    def _distinct(self, place: np.ndarray, held: Parameters, height: np.ndarray) -> Modes:
        rows = np.argsort(-height, kind="stable")[: max(np.sum(height > height.max() - _OUT_OF_REACH), 1)]
        theta = folded(self.problem, self.chart.decode(place[rows], held.take(rows))[0], None)
        place, height = self.chart.encode(theta), height[rows]
        precision, kept = self._shape(place, theta)[1], list[int]()
        turns = np.zeros(place.shape[1])
        turns[4 : 5 * len(self.chart.moving) : 5] = TURN
        turns[5 * len(self.chart.moving) :][: len(self.chart.free)] = [
            360 * (k in self.chart.directions) for k in self.chart.free
        ]
        turns /= self.chart.widths
        for row in range(len(place)):
            apart = place[row] - place[kept]
            apart -= turns * np.round(apart / np.where(turns > 0, turns, np.inf))
            if (np.einsum("ki,kij,kj->k", apart, precision[kept], apart) > _APART).all():
                kept.append(row)
        evidence = height[kept] + (place.shape[1] * math.log(TURN) - np.linalg.slogdet(precision[kept])[1]) / 2
        chosen = np.array(kept)[np.argsort(-evidence, kind="stable")]
        return Modes(theta.take(chosen), place[chosen], precision[chosen], -np.sort(-evidence))

    def scatter(self, modes: Modes, index: int, held: Parameters, random: np.random.Generator) -> Parameters:
        """Draw about one mode. Where it is too curved for Laplace's approximation, the draws are brought in."""
        root = algebra.whitener(algebra.cholesky(modes.precision[index]))
        steps, top = random.normal(size=(len(held.period), len(root))) @ root, modes.theta.take([index])
        floor = self.heights(top) - 3 * len(root) - 10
        for _ in range(8):
            steps[~(self.evaluate(modes.place[index] + steps, top.take(0 * np.arange(len(steps))))[0] > floor)] /= 2
        return self.chart.decode(modes.place[index] + steps, held)[0]


def flipped(theta: Parameters, slot: int, which: np.ndarray) -> Parameters:
    """Turn omega and the node by half a turn in some draws. The sky then looks the same, and the velocities reverse."""
    key, own = of_slot("node", slot), which[:, None] & (np.arange(theta.planets) == slot)
    geometry = theta.geometry | {key: theta.geometry[key] + 180 * which[:, None]}
    return theta._replace(omega=wrap(theta.omega + math.pi * own), geometry=geometry)


def folded(problem: Problem, theta: Parameters, centres: dict[str, float] | None) -> Parameters:
    """Bring each free direction near its centre, or else near the first draw's. Without velocities, within 90."""
    for key in (key for key in problem.geometry if is_any_direction(problem, key)):
        centre, slot = theta.geometry[key][0, 0] if centres is None else centres[key], problem.geometry[key].slot
        if slot is not None and not len(problem.rv):
            theta = flipped(theta, slot, np.cos(np.radians(theta.geometry[key][:, 0] - centre)) < 0)
        theta = theta._replace(geometry=theta.geometry | {key: wrap_degrees(theta.geometry[key], centre)})
    return theta
