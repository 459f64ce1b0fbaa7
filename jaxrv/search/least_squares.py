"""Refine many trial solutions at once by Levenberg-Marquardt, and describe each by Laplace's approximation.

This only finds places to start from. The samplers, which hold the exact priors, decide what they are worth.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrv import algebra
from jaxrv.kinds import Index
from jaxrv.model.defaults import likely_range
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.terms.noise import Own
from jaxrv.orbits.conventions import TURN, wrap
from jaxrv.posterior import covariance, marginal, predict
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import gaussian_stand_in

_E_SCALE = 0.3  # the width of a Gaussian that stands in for the prior on e (cos, sin) of the phase
_E_RANGE = (1e-3, 0.999)
# Marquardt's damping: where it starts, its factors after a good and a bad step, and its range.
_DAMPING, _EASED, _STIFFENED, _DAMPING_RANGE = 1e-2, 0.15, 8.0, (1e-9, 1e4)
# In ln L over four steps: a trial is done when it gains less than the first, or cannot come within the second.
_STALLED, _OUT_OF_REACH = 0.05, 30.0
_NUDGE = 1e-6  # for derivatives by differences: in radians of phase, in e, or as a share of a prior's width


class Fits(NamedTuple):
    """Trial solutions with their linear parameters solved. Those are scaled to have unit Gaussian priors."""

    theta: Parameters
    columns: np.ndarray  # (trial, linear parameter, row)
    residual: np.ndarray
    weight: np.ndarray
    penalty: np.ndarray  # from the priors

    def take(self, index: Index) -> "Fits":
        return Fits(self.theta.take(index), *(field[index] for field in self[1:]))


class LeastSquares:
    """For the planets in the given slots. Correlated noise is held at the parameters `noise`.

    A trial moves along the rows of `jacobian`: first the `nonlinear` parameters, which are the geometry and then each
    planet's frequency, e and e times its phase; and then the linear ones, which are solved for at every step.
    """

    def __init__(self, problem: Problem, slots: Iterable[int], noise: Own) -> None:
        self.problem, self.slots = problem, list(slots)
        self.nonlinear = len(problem.geometry) + 3 * len(self.slots)
        self.geometry_scale = [gaussian_stand_in(each.prior)[1] for each in problem.geometry.values()]
        self.orbits = [problem.orbit(slot) for slot in self.slots]
        self.periods, eccentricities, amplitudes = (
            np.reshape([likely_range(getattr(orbit, name)) for orbit in self.orbits], (-1, 2)).T
            for name in ("period", "e", "k")
        )
        self.eccentricities = np.clip(eccentricities, *_E_RANGE)
        self.k_scale = np.clip(amplitudes[1], problem.scales.error / 100, 5 * problem.scales.spread)
        self.jitters = np.transpose([likely_range(entry.prior) for entry in problem.noise_entries["jitter"]])
        source = np.array(problem.noise.jitter_of or range(len(problem.members)))
        self._sharing_jitter = source[:, None] == source[problem.rows.instrument]  # (instrument, row)
        self.mean, self.scale = np.transpose([gaussian_stand_in(prior) for prior in problem.linear_priors])
        self.expected = covariance.expected(problem, noise)
        self.target = problem.rv - problem.perturbation - self.expected - self.mean @ problem.design
        self.whitener = None if covariance.is_white(problem, noise) else covariance.Correlated(problem, noise)

    def whiten(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return values * np.sqrt(weight) if self.whitener is None else self.whitener(values)

    def _weights(self, noise: Own, residual: np.ndarray | None) -> np.ndarray:
        variance, tails = covariance.variances(self.problem, noise), self.problem.noise.tails
        factor = 1.0 if residual is None else tails.reweight(predict.for_rows(noise), residual, variance)
        return self.problem.share / variance * factor

    def basis(self, theta: Parameters) -> predict.Pair:
        problem = self.problem
        return predict.observed_basis(problem, theta, problem.time, problem.rows.instrument, self.slots)

    def solve(self, theta: Parameters, weight: np.ndarray | None = None) -> Fits:
        """The best linear parameters for each trial's periods, eccentricities and phases."""
        problem, count = self.problem, theta.planets
        theta = theta._replace(period=np.clip(theta.period, *self.periods), e=np.clip(theta.e, *self.eccentricities))
        weight = self._weights(theta.noise, None) if weight is None else weight
        design = np.broadcast_to(self.scale[:, None] * problem.design, (len(weight), *problem.design.shape))
        curves = [self.k_scale[:, None] * curve for curve in self.basis(theta)]
        columns, target = np.concatenate([*curves, design], axis=1), self.target
        white = self.whiten(columns, weight[:, None])
        solution = algebra.solve(_precision(white), white @ self.whiten(target, weight)[..., None])[..., 0]
        along, across = solution[:, :count], solution[:, count : 2 * count]
        theta = theta._replace(
            k=self.k_scale * np.hypot(along, across),
            omega=np.arctan2(across, along),
            linear=self.mean + self.scale * solution[:, 2 * count :],
        )
        penalty = (solution**2).sum(1) / 2 - np.log1p(-theta.e).sum(1)
        return Fits(theta, columns, target - (solution[:, None] @ columns)[:, 0], weight, penalty)

    def _misfit(self, fits: Fits) -> np.ndarray:
        return (self.whiten(fits.residual, fits.weight) ** 2).sum(1) / 2 + fits.penalty

    def cost(self, fits: Fits) -> np.ndarray:
        """The negative log-likelihood, up to a constant, plus the penalty."""
        if self.whitener is not None:
            return self._misfit(fits)
        noise = fits.theta.noise
        variance = covariance.variances(self.problem, noise)
        density = self.problem.noise.tails.log_density(predict.for_rows(noise), fits.residual, variance)
        return fits.penalty - density @ self.problem.share

    def _frequency_scale(self, theta: Parameters) -> np.ndarray:
        return np.minimum(1 / theta.period, (1 / self.periods[0] - 1 / self.periods[1]) / 8)

    def jacobian(self, fits: Fits) -> np.ndarray:
        """Give the curve's derivatives, as (trial, parameter, row), with each parameter scaled to a unit prior."""
        if self.problem.datasets:
            return np.concatenate([self._by_differences(fits.theta), fits.columns], axis=1)
        held = np.zeros((len(fits.columns), len(self.geometry_scale), len(self.target)))  # it shapes no Keplerian
        return np.concatenate([held, *self._of_velocities(fits), fits.columns], axis=1)

    def _by_differences(self, theta: Parameters) -> np.ndarray:
        """Differentiate any dataset's curves. Each planet's are its own, so all planets are nudged at once."""
        curves, reach = predict.combined(theta, self.basis(theta)), TURN * self.problem.baseline

        def change(**nudged: Any) -> np.ndarray:
            other = theta._replace(**nudged)
            return (predict.combined(other, self.basis(other)) - curves) / _NUDGE

        by_geometry = [
            change(geometry=theta.geometry | {name: theta.geometry[name] + _NUDGE * scale}).sum(1, keepdims=True)
            for name, scale in zip(self.problem.geometry, self.geometry_scale, strict=True)
        ]
        by_frequency = change(period=1 / (1 / theta.period + _NUDGE / reach))
        by_frequency *= reach * self._frequency_scale(theta)[..., None]
        by_turning = change(phase=theta.phase + _NUDGE, omega=theta.omega - _NUDGE) / theta.e[..., None]
        return np.concatenate(
            [*by_geometry, by_frequency, _E_SCALE * change(e=theta.e + _NUDGE), _E_SCALE * by_turning], 1
        )

    def _of_velocities(self, fits: Fits) -> list[np.ndarray]:
        """Give the same in closed form, for the star's own velocity. It saves three solves of Kepler's equation."""
        theta, count = fits.theta, fits.theta.planets
        e, a, b = theta.e[..., None], *((theta.k * turn(theta.omega))[..., None] for turn in (np.cos, np.sin))
        cosine = fits.columns[:, :count] / self.k_scale[:, None] - e
        sine = -fits.columns[:, count : 2 * count] / self.k_scale[:, None]
        by_anomaly, nearness = -a * sine - b * cosine, 1 + e * cosine
        by_phase = by_anomaly * nearness**2 * (1 - e**2) ** -1.5
        by_e = by_anomaly * sine * (1 + nearness) / (1 - e**2) + a
        by_frequency = by_phase * (TURN * self._frequency_scale(theta))[..., None] * self.problem.time
        # Turning the phase and omega in opposite senses leaves a circular orbit as it was.
        by_turning = by_phase + a * sine + b * (cosine + e)
        return [by_frequency, _E_SCALE * by_e, _E_SCALE / e * by_turning]

    def _moved(self, theta: Parameters, step: np.ndarray) -> Parameters:
        geometry = {}
        for place, (name, each) in enumerate(self.problem.geometry.items()):
            value = theta.geometry[name]
            moved = value + self.geometry_scale[place] * step[:, place, None]
            # As for e, a step goes at most two thirds of the way to an end of the range.
            geometry[name] = np.clip(moved, *((value + 2 * end) / 3 for end in likely_range(each.prior)))
        frequency, outward, sideways = np.split(step[:, len(geometry) :], 3, axis=1)
        period = 1 / np.maximum(1 / theta.period + self._frequency_scale(theta) * frequency, 0.3 / theta.period)
        disc = theta.e + _E_SCALE * (outward + 1j * sideways)
        e = np.minimum(np.abs(disc), (2 + theta.e) / 3)
        return theta._replace(period=period, e=e, phase=wrap(theta.phase + np.angle(disc)), geometry=geometry)

    def _with_new_jitters(self, fits: Fits) -> Fits:
        """One step of the fixed point that matches each instrument's variance to its residuals."""
        problem = self.problem
        if self.whitener is not None:
            return fits
        nights, members = problem.share.sum(), np.transpose(self._sharing_jitter)
        shrinkage = max(nights - 5 * fits.theta.planets - len(problem.design), nights / 4) / nights
        variance = covariance.variances(problem, fits.theta.noise)
        excess = fits.weight * fits.residual**2 / shrinkage - problem.share * problem.variance / variance
        square = ((excess / variance) @ members) / ((problem.share / variance**2) @ members)
        jitter = np.clip(np.sqrt(np.maximum(square, problem.scales.error**2 / 10)), *self.jitters)
        noise = fits.theta.noise | {"jitter": jitter}
        return fits._replace(theta=fits.theta._replace(noise=noise), weight=self._weights(noise, fits.residual))

    def refine(self, theta: Parameters, iterations: int) -> Fits:
        fits, orbital = self.solve(theta.take(np.arange(len(theta.period)))), self.nonlinear  # a copy
        damping, cost = np.full(len(fits.penalty), _DAMPING), np.array(np.inf)
        for iteration in range(iterations):
            fits = self._with_new_jitters(fits)
            white = self.whiten(self.jacobian(fits), fits.weight[:, None])
            pull = white[:, :orbital] @ self.whiten(fits.residual, fits.weight)[..., None]
            curvature = _marginal(_precision(white), orbital)
            damped = curvature * (1 + damping[:, None, None] * np.eye(orbital))
            trial = self.solve(self._moved(fits.theta, algebra.solve(damped, pull)[..., 0]), fits.weight)
            better = self._misfit(trial) <= self._misfit(fits)
            for old, new in zip(jax.tree.leaves(fits), jax.tree.leaves(trial), strict=True):
                if old is not new:
                    old[better] = new[better]
            damping = np.clip(damping * np.where(better, _EASED, _STIFFENED), *_DAMPING_RANGE)
            if iteration % 4 == 3:
                before, cost = cost, self.cost(fits)
                if np.all(
                    ~(before - cost >= _STALLED) | (cost - np.fmin.reduce(cost) > _OUT_OF_REACH + 5 * (before - cost))
                ):
                    break
        return fits

    def precision(self, fits: Fits) -> np.ndarray:
        """Of the parameters of `jacobian`, as (trial, parameter, parameter)."""
        return _precision(self.whiten(self.jacobian(fits), fits.weight[:, None]))

    def log_evidence(self, fits: Fits) -> np.ndarray:
        """Laplace's estimate, up to the noise parameters' share: enough to rank wells."""
        precision = self.precision(fits)
        value = self.log_prior_share(fits.theta, precision) - self.cost(fits) - np.linalg.slogdet(precision)[1] / 2
        return np.nan_to_num(value, nan=-np.inf)

    def coefficients(self, theta: Parameters) -> np.ndarray:
        """Where the trials lie along the rows of `jacobian`, from the centres of their unit priors."""
        along, across = (theta.k * turn(theta.omega) / self.k_scale for turn in (np.cos, np.sin))
        linear = (theta.linear - self.mean) / np.where(self.scale > 0, self.scale, 1)
        return np.hstack([np.zeros((len(linear), self.nonlinear)), along, across, linear])

    def log_prior_share(self, theta: Parameters, precision: np.ndarray) -> np.ndarray:
        """The true priors on the periods and amplitudes, over the Gaussians that stand in for them."""
        value, inverse = np.zeros(len(precision)), algebra.solve(precision, np.eye(precision.shape[1]) + 0 * precision)
        widths = self._frequency_scale(theta) * theta.period**2 * math.sqrt(TURN)
        for slot, orbit in enumerate(self.orbits):
            if isinstance(orbit.period, Prior):
                value += np.maximum(orbit.period.log_density(theta.period[:, slot]), -50) + np.log(widths[:, slot])
            if isinstance(orbit.k, Prior):
                # The prior peaks at K = 0. A well that is wider than its distance from there feels only a part of that.
                pair = self.nonlinear + slot + theta.planets * np.array([0, 1])
                blur = self.k_scale[slot] * np.abs(np.linalg.det(inverse[:, pair[:, None], pair])) ** 0.25
                k = np.clip(np.hypot(theta.k[:, slot], blur), *likely_range(orbit.k))
                value += orbit.k.log_density(k) + np.log(self.k_scale[slot] ** 2 / k)
        return value

    def scatter(self, fit: Fits, count: int, random: np.random.Generator) -> Fits:
        """Draws about one solution, which has a leading axis of one."""
        problem, orbital = self.problem, self.nonlinear
        # Exactly white numbers make a few draws carry the whole covariance.
        normal = random.normal(size=(count, orbital))
        normal = np.linalg.qr(normal - normal.mean(0))[0] * math.sqrt(count)
        values, vectors = algebra.eigh(_marginal(self.precision(fit), orbital)[0])
        step = normal / np.sqrt(np.maximum(values, 1)) @ vectors.T
        theta = self._moved(fit.theta.take(np.zeros(count, int)), step)
        drawn = self.solve(theta, np.repeat(fit.weight, count, 0))
        # The linear parameters have errors of their own, whatever the orbits are.
        error, information = fit.weight.sum() ** -0.5, fit.weight @ fit.columns[0, 2 * theta.planets :].T ** 2
        size = self.scale / np.sqrt(np.maximum(information, 1))
        wobble = error * random.normal(size=(2, *theta.k.shape))
        amplitude = (drawn.theta.k + wobble[0] + 1j * wobble[1]) * np.exp(1j * drawn.theta.omega)
        jitter, nights = theta.noise["jitter"], self._sharing_jitter @ problem.share
        width = np.hypot(jitter, problem.scales.error) / np.sqrt(1.5 * nights)
        noise = theta.noise | {"jitter": np.abs(jitter + width * random.normal(size=jitter.shape))}
        linear = drawn.theta.linear + size * random.normal(size=drawn.theta.linear.shape)
        return drawn._replace(
            theta=drawn.theta._replace(k=np.abs(amplitude), omega=np.angle(amplitude), noise=noise, linear=linear)
        )


def _precision(white: np.ndarray) -> np.ndarray:
    return np.asarray(marginal.precision(white @ white.swapaxes(1, 2)))


def _marginal(precision: np.ndarray, count: int) -> np.ndarray:
    """The precision of the first `count` parameters, with the others left free."""
    cross = precision[:, count:, :count]
    return precision[:, :count, :count] - cross.swapaxes(1, 2) @ algebra.solve(precision[:, count:, count:], cross)
