"""Priors on what follows from an orbit's shape: the time of its eclipse, and sqrt(e) (cos, sin) of omega."""

import math

import numpy as np
from scipy.special import softmax

from jaxrv.kinds import Array
from jaxrv.model.defaults import draw
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, namespace, wrap
from jaxrv.posterior.parameters import Parameters

Constraints = tuple[tuple[str, Settled], ...]
_TRIALS = 200_000  # an eclipse fixes e cos omega to a part in a thousand


def log_factor(constraints: Constraints, orbit: Parameters, epoch: float) -> Array:
    """Each prior over the flat one that it replaces. `orbit` holds one planet, in arrays of any shape."""
    xp, total, names = namespace(orbit.e), 0 * orbit.e, dict(constraints)
    for name, prior in constraints:
        assert isinstance(prior, Prior)
        if name == "t_eclipse":
            near = TURN * (float(prior.quantile(0.5)) - epoch) / orbit.period
            turns = wrap(conjunction_anomaly(orbit.e, orbit.omega + math.pi) - orbit.phase, near) / TURN
            total += prior.log_density(epoch + orbit.period * turns) + xp.log(orbit.period)
        else:
            value = xp.sqrt(orbit.e + 1e-30) * (xp.cos if "cos" in name else xp.sin)(orbit.omega)
            # The flat prior has density 1 / pi over the disc, and 2 sqrt(1 - x^2) / pi along one axis.
            both = {"sqrt_e_cos_omega", "sqrt_e_sin_omega"} <= names.keys()
            total += prior.log_density(value) + (
                math.log(math.pi) / 2 if both else xp.log(math.pi / 2 / xp.sqrt(1 - value**2))
            )
    return total


def constrained(problem: Problem, draws: Parameters, random: np.random.Generator) -> Parameters:
    """With shapes drawn afresh for each planet that has such priors. Its times of conjunction stay."""
    draws = draws.map(np.array)
    for slot, orbit in enumerate(map(problem.orbit, range(draws.planets))):
        if not orbit.constraints:
            continue
        own, rows = draws.pick([slot]), random.integers(len(draws.period), size=_TRIALS)
        e, omega = (draw(prior, _TRIALS, random)[:, None] for prior in (orbit.e, orbit.omega))
        shift = conjunction_anomaly(e, omega) - conjunction_anomaly(own.e, own.omega)[rows]
        trials = own.take(rows)._replace(
            e=e, omega=omega, phase=own.phase[rows] + shift * (orbit.timed != "t_periastron")
        )
        weight = softmax(np.maximum(log_factor(orbit.constraints, trials, problem.epoch)[:, 0], -1e30))
        for name, values in trials.take(random.choice(_TRIALS, len(draws.period), p=weight)).orbits.items():
            getattr(draws, name)[:, [slot]] = values
    return draws
