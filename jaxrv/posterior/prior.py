"""A problem's priors, laid out as its parameters are, and draws from them."""

import math

import numpy as np
from scipy.special import softmax

from jaxrv.kinds import Array
from jaxrv.model.defaults import draw, gaussian_stand_in
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, namespace, wrap

_TRIALS = 200_000  # an eclipse fixes e cos omega to a part in a thousand


def priors_of(problem: Problem, planets: int) -> Parameters:
    """Give arrays of priors and fixed values. `phase` holds that of each planet's known time, if it has one."""

    def array(priors: list[Settled]) -> np.ndarray:
        return np.array(priors, object)

    orbits = [problem.orbit(slot).priors for slot in range(planets)]
    elements = [array([orbit[place] for orbit in orbits]) for place in range(len(problem.blind.priors))]
    noise = {name: array([entry.prior for entry in own]) for name, own in problem.noise_entries.items()}
    geometry = {name: array([each.prior]) for name, each in problem.geometry.items()}
    extras = {variable.name: own for (variable, _), own in zip(problem.blind.extras, elements[5:], strict=True)}
    return Parameters._make([*elements[:5], array(problem.linear_priors), noise, geometry, extras])


def phase_at(orbit: Orbit, time: Array, period: Array, e: Array, omega: Array) -> Array:
    """Give the mean anomaly at the epoch, from the planet's known time. That counts from the epoch too."""
    anomaly = conjunction_anomaly(e, omega) if orbit.timed == "t_conjunction" else 0
    return wrap(anomaly - TURN * time / period)


def time_of_phase(draws: Parameters, conjunction: bool, near: np.ndarray | float) -> np.ndarray:
    """Give the conjunction, or else the periastron, that is nearest to `near`. Times count from the epoch."""
    anomaly = conjunction_anomaly(draws.e, draws.omega) if conjunction else 0
    return draws.period * wrap(anomaly - draws.phase, TURN * near / draws.period) / TURN


def log_constraints(orbit: Orbit, period: Array, e: Array, omega: Array, phase: Array, epoch: float) -> Array:
    """Give the priors on the eclipse's time and on sqrt(e) (cos, sin) of omega, over the flat ones they replace."""
    xp, total, names = namespace(e), 0 * e, dict(orbit.constraints)
    for name, prior in orbit.constraints:
        assert isinstance(prior, Prior)
        if name == "t_eclipse":
            near = TURN * (gaussian_stand_in(prior)[0] - epoch) / period
            turns = wrap(conjunction_anomaly(e, omega + math.pi) - phase, near) / TURN
            total += prior.log_density(epoch + period * turns) + xp.log(period)
        else:
            value = xp.sqrt(e + 1e-30) * (xp.cos(omega) if "cos" in name else xp.sin(omega))
            # The flat prior has density 1 / pi over the disc, and 2 sqrt(1 - x^2) / pi along one axis.
            both = {"sqrt_e_cos_omega", "sqrt_e_sin_omega"} <= names.keys()
            flat = -math.log(math.pi) / 2 if both else xp.log(2 / math.pi * xp.sqrt(1 - value**2))
            total += prior.log_density(value) - flat
    return total


def _elements(problem: Problem, orbit: Orbit, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw one planet's five elements, as rows."""
    tried = _TRIALS if orbit.constraints else count
    period, k, e, omega, timing = (draw(prior, tried, random) for prior in orbit.priors[:5])
    phase = phase_at(orbit, timing - problem.epoch, period, e, omega) if orbit.timed else timing
    elements = np.array([period, k, e, omega, phase])
    if not orbit.constraints:
        return elements
    weight = softmax(np.maximum(log_constraints(orbit, period, e, omega, phase, problem.epoch), -1e30))
    return elements[:, random.choice(tried, count, p=weight)]


def prior_sample(problem: Problem, planets: int, count: int, random: np.random.Generator) -> Parameters:
    """Draw each planet from its own prior, with no order of periods imposed."""

    def drawn(priors: np.ndarray) -> np.ndarray:
        return np.reshape([draw(prior, count, random) for prior in priors], (len(priors), count)).T

    orbits = [_elements(problem, problem.orbit(slot), count, random) for slot in range(planets)]
    period, k, e, omega, phase = np.reshape(orbits, (planets, 5, count)).transpose(1, 2, 0)
    others = priors_of(problem, planets)
    others = others.pick([])._replace(extras=others.extras).map(drawn)
    others.noise["jitter"] = others.noise["jitter"][:, problem.jitter_of]
    return others._replace(period=period, k=k, e=e, omega=omega, phase=phase)
