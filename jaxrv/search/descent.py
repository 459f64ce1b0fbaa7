"""From Keplerian orbits down to the wells of an N-body fit, by Levenberg-Marquardt on many trials at once.

Osculating elements hold only near their epoch, so distant rows are at first given large errors, which then shrink.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.defaults import draw, likely_range
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import wrap
from jaxrv.posterior import dynamics, marginal, predict
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import gaussian_stand_in

# How far an element may stray from its start: a share of the frequency and of K, e (cos, sin) omega, and the longitude.
_FREEDOM = (0.03, 0.3, 0.2, 0.2, 1.0)
_NUDGE = 1e-6  # of that, for the derivatives
_HIGHEST_E = 0.9
_FIRST_WINDOW, _WIDENING = 3.0, 1.8  # orbits of the outer planet
_STEPS_PER_WINDOW, _LAST_STEPS = 5, 30
_DAMPING, _EASED, _STIFFENED = 1e-3, 0.1, 10.0
_SETTLED = 0.02  # in ln L


class Descent(NamedTuple):
    """Trials at `place` on axes that have unit Gaussian priors about `origin`."""

    problem: Problem
    starts: Parameters
    origin: np.ndarray  # (trial, axis): five blocks over the planets, the inclination, and the linear parameters
    scale: np.ndarray
    place: np.ndarray

    def take(self, trials: np.ndarray) -> "Descent":
        return Descent(self.problem, self.starts.take(trials), *(field[trials] for field in self[2:]))

    @property
    def theta(self) -> Parameters:
        planets = self.starts.planets
        ends = np.append(planets * np.arange(1, 6), 5 * planets + 1)
        frequency, k, x, y, longitude, tilt, linear = np.split(self.origin + self.scale * self.place, ends, axis=1)
        omega, tilt = np.arctan2(y, x), np.clip(tilt, *likely_range(self.problem.geometry["inclination"].prior))
        e, phase = np.minimum(np.hypot(x, y), _HIGHEST_E), wrap(longitude - omega)
        geometry = self.starts.geometry | {"inclination": tilt}
        return Parameters(1 / np.abs(frequency), np.abs(k), e, omega, phase, linear, self.starts.noise, geometry)

    def residuals(self) -> np.ndarray:
        """A trial that ends in a close encounter fits nothing."""
        problem, theta = self.problem, self.theta
        assert problem.dynamics is not None
        curves = predict.planet_curves(theta, problem.time)
        curves[:, problem.dynamics.slots], intact = dynamics.velocities(problem, theta, problem.time)
        return np.where(
            intact[:, None], problem.rv - theta.linear @ problem.design - curves.sum(1), problem.scales.spread
        )

    def jacobian(self, residual: np.ndarray) -> np.ndarray:
        """(trial, axis, row). Only the orbits and the inclination need an integration."""
        (count, size), orbital = self.place.shape, 5 * self.starts.planets + 1
        axes = np.arange(orbital)
        nudged = self.take(np.repeat(np.arange(count), len(axes)))
        nudged = nudged._replace(place=nudged.place + _NUDGE * np.tile(np.eye(size)[axes], (count, 1)))
        found = np.zeros((count, size, len(self.problem.time)))
        found[:, orbital:] = self.scale[:, orbital:, None] * self.problem.design
        found[:, axes] = (residual[:, None] - nudged.residuals().reshape(count, len(axes), -1)) / _NUDGE
        return found

    def weights(self, residual: np.ndarray, window: float = math.inf) -> np.ndarray:
        """The scale of the noise is fitted too."""
        problem = self.problem
        blur = self.starts.k.max(1, keepdims=True) * (problem.time / window) ** 2 / 4
        variance = predict.scatter(problem, self.starts.noise) ** 2
        trust = problem.share * variance / (variance + blur**2)
        excess = (trust * residual**2 / (variance + blur**2)).sum(1, keepdims=True) / trust.sum(1, keepdims=True)
        return problem.share / (np.maximum(excess * variance, problem.variance) + blur**2)

    def cost(self, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return ((weight * residual**2).sum(1) + (self.place**2).sum(1)) / 2

    def improved(self, window: float, steps: int) -> "Descent":
        now, residual, damping = self, self.residuals(), np.full(len(self.place), _DAMPING)
        active = np.arange(len(damping))
        for _ in range(steps):
            some, own = now.take(active), residual[active]
            weight, jacobian = some.weights(own, window), some.jacobian(own)
            pull = jacobian @ (weight * own)[..., None] - some.place[..., None]
            damped = _precision(jacobian, weight) * (1 + damping[active, None, None] * np.eye(pull.shape[1]))
            trial = some._replace(place=some.place + algebra.solve(damped, pull)[..., 0])
            gain = some.cost(own, weight) - trial.cost(left := trial.residuals(), weight)
            better, place = gain > 0, now.place.copy()
            place[active[better]], residual[active[better]] = trial.place[better], left[better]
            now, damping[active] = now._replace(place=place), damping[active] * np.where(better, _EASED, _STIFFENED)
            if not len(active := active[(np.abs(gain) > _SETTLED) | (damping[active] > _DAMPING)]):
                break
        return now

    def log_likelihood(self) -> np.ndarray:
        weight = self.weights(residual := self.residuals())
        return (np.log(weight / self.problem.share) @ self.problem.share - (weight * residual**2).sum(1)) / 2

    def precision(self) -> np.ndarray:
        return _precision(self.jacobian(residual := self.residuals()), self.weights(residual))

    def scatter(self, trial: int, count: int, random: np.random.Generator) -> Parameters:
        """Draws about one trial, by Laplace's approximation."""
        problem, many = self.problem, self.take(np.full(count, trial))
        whitener = algebra.whitener(algebra.cholesky(self.take(np.array([trial])).precision()[0]))
        many = many._replace(place=many.place + random.normal(size=many.place.shape) @ whitener)
        # The curves depend only on sin i times the cube root of the star's mass.
        theta, star = many.theta, problem.geometry["star_mass"]
        mass = draw(star.prior, count, random)[:, None]
        sine = dynamics.sine_of_inclination(theta)[:, None] * np.cbrt(star.guess / mass)
        tilt = np.where(sine < 1, np.degrees(np.arcsin(np.minimum(sine, 1))), theta.geometry["inclination"])
        return theta._replace(geometry={"inclination": tilt, "star_mass": mass})


def _precision(jacobian: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.asarray(marginal.precision(jacobian * weight[:, None] @ jacobian.swapaxes(1, 2)))


def descend(problem: Problem, starts: Parameters, widening: bool = True) -> Descent:
    """The trials `starts`, refined, and in order from the best. Without `widening` they must fit roughly already."""
    assert problem.dynamics is not None
    period, k, e, omega, phase = starts.orbits.values()
    origin = [
        1 / period,
        k,
        e * np.cos(omega),
        e * np.sin(omega),
        phase + omega,
        starts.geometry["inclination"],
        starts.linear,
    ]
    priors = problem.geometry["inclination"].prior, *problem.linear_priors
    widths = np.tile([gaussian_stand_in(prior)[1] for prior in priors], (len(k), 1))
    units = [1 / period, k + problem.scales.error, *[np.ones_like(k)] * 3]
    scale = np.hstack([*(share * unit for share, unit in zip(_FREEDOM, units, strict=True)), widths])
    now = Descent(problem, starts, np.hstack(origin), scale, np.zeros_like(scale))
    window = _FIRST_WINDOW * float(np.median(period[:, problem.dynamics.slots[-1]]))
    while widening and window < _WIDENING * problem.baseline:
        now, window = now.improved(window, _STEPS_PER_WINDOW), window * _WIDENING
    now = now.improved(math.inf, _LAST_STEPS)
    return now.take(np.argsort(-now.log_likelihood()))
