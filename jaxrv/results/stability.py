"""Whether the systems in a Keplerian posterior could last. They are taken to be coplanar and edge-on."""

import numpy as np

from jaxrv.errors import InputError
from jaxrv.model.parameters import Parameters
from jaxrv.orbits import masses, n_body
from jaxrv.orbits.conventions import TURN, YEAR
from jaxrv.orbits.curve import host_basis
from jaxrv.orbits.stability import is_amd_stable
from jaxrv.posterior import dynamics

_STEPS_PER_ORBIT = 20  # of the fastest periastron passage, as Wisdom (2015, AJ 150, 127) advises
_STEPS_AT_A_TIME, _MOST_STEPS = 60_000, 10**8


def amd_stable_share(draws: Parameters, star_mass: float) -> float:
    """Give the share of the draws whose angular momentum deficit allows no collision or close encounter."""
    mass = masses.minimum_mass(draws.period, np.abs(draws.k) + 1e-9, draws.e, star_mass)
    return float(
        is_amd_stable(masses.semi_major_axis(draws.period, star_mass + mass), mass / star_mass, draws.e).mean()
    )


def surviving_share(draws: Parameters, star_mass: float, years: float) -> float:
    """Integrate the draws, and give the share that have had no close encounter after so many years."""
    inside_out = draws.pick(np.argsort(np.median(draws.period, 0)).tolist())
    period, k, e, omega, phase = (values.T for values in inside_out.orbits.values())
    step = float(np.quantile((period * np.sqrt((1 - e) ** 3 / (1 + e))).min(0), 0.1)) / _STEPS_PER_ORBIT
    if (steps := years * YEAR / step) > _MOST_STEPS:
        raise InputError(f"that would take {steps:.2g} steps. Ask for under {years * _MOST_STEPS / steps:.2g} years.")
    state = n_body.system(period, k, e, omega, host_basis(phase / TURN, e), np.full(period.shape[1], star_mass))
    legs, intact = int(steps // _STEPS_AT_A_TIME) + 1, np.ones(period.shape[1], bool)
    for _ in range(legs):
        state, still = dynamics.evolve(state, np.array([years * YEAR / legs]), step)
        state, intact = state._replace(position=state.position[:, -1], velocity=state.velocity[:, -1]), intact & still
    return float(intact.mean())
