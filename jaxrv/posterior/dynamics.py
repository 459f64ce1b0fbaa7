"""The interacting planets of any draws, integrated to any times, for the host. One program serves many shapes."""

import jax.numpy as jnp
import numpy as np

from jaxrv import runtime
from jaxrv.kinds import Array
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.orbits import n_body
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import host_basis
from jaxrv.orbits.n_body import Itinerary, System
from jaxrv.posterior.series import padded_itinerary

_WALKERS = 32  # at a time


def _program(start: System, plan: Itinerary, turns: Array) -> tuple[Array, Array]:
    return n_body.integrate(start, plan, lambda state: jnp.stack([state.position, state.velocity]), turns)


_compiled_program = runtime.Compiled(_program)


def sine_of_inclination(theta: Parameters) -> np.ndarray:
    return np.sin(np.radians(theta.geometry["inclination"][..., 0]))


def at_epoch(problem: Problem, draws: Parameters) -> System:
    """With the draws on the last axis."""
    assert problem.dynamics is not None
    period, k, e, omega, phase = (values[:, problem.dynamics.slots].T for values in draws.orbits.values())
    star, pair = draws.geometry["star_mass"][:, 0], host_basis(phase / TURN, e)
    return n_body.system(period, k / sine_of_inclination(draws), e, omega, pair, star)


def evolve(start: System, time: np.ndarray, step: float) -> tuple[System, np.ndarray]:
    """With positions and velocities as (2, time, planet, draw); and whether each draw stayed intact."""
    plan, count = n_body.itinerary(time, step), start.mass.shape[-1]
    padded, turns = padded_itinerary(plan._replace(place=np.empty(0, int)))

    def some(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table, intact = _compiled_program(System(*(each[..., draws] for each in start)), padded, turns)
        return np.asarray(table)[plan.place], np.asarray(intact)

    blocks = np.resize(np.arange(count), (-(-count // _WALKERS), _WALKERS))
    table, intact = (
        np.concatenate(each, -1)[..., :count] for each in zip(*runtime.side_by_side(some, blocks), strict=True)
    )
    position, velocity = np.moveaxis(table, 0, 2)
    return start._replace(position=position, velocity=velocity), intact


def velocities(
    problem: Problem, draws: Parameters, time: np.ndarray, step: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each interacting planet's part of the star's velocity, as (draw, planet, time); and which draws stayed intact."""
    assert problem.dynamics is not None
    state, intact = evolve(at_epoch(problem, draws), time, step or problem.dynamics.step)
    return (np.asarray(state.reflex) * sine_of_inclination(draws)).T, intact
