"""Coordinates that astrometry adds: ranges for its bounded parameters, and states for imaged companions."""

import math

import numpy as np

from jaxrv.kinds import Numbers, Same
from jaxrv.model.priors import Prior, Settled, Uniform
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import of_slot
from jaxrv.orbits import sky
from jaxrv.orbits.conventions import namespace, wrap
from jaxrv.posterior import predict
from jaxrv.posterior.parameters import Parameters

ANGLES = ("inclination", "node")


def range_of(prior: Settled) -> tuple[float, float]:
    """Give the ends of a bounded prior, and otherwise an empty range."""
    return (prior.low, prior.high) if isinstance(prior, Prior) and prior.high - prior.low < math.inf else (0.0, 0.0)


def wrap_degrees(angle: Same, centre: Numbers) -> Same:
    """Give the same direction, within 180 degrees of `centre`."""
    return angle - 360 * namespace(angle, centre).round((angle - centre) / 360)


def led_by_images(problem: Problem, best: Parameters) -> list[int]:
    """List the slots whose orbits the images turn more precisely than the velocities do.

    For the others, K and omega are better drawn given the velocities: HD 4747 then mixes ten times as fast.
    """
    if not (images := problem.data.astrometry and problem.data.astrometry.images):
        return []
    across = np.where(images.polar, images.errors[:, 1], images.errors.mean(1) / np.hypot(*images.offsets.T))
    weight, found = problem.share / predict.scatter(problem, best.noise) ** 2, []
    for slot, curve in enumerate(predict.planet_curves(best, problem.time)):
        by_velocities = weight @ (curve - curve.sum() / max(len(curve), 1)) ** 2
        found += [slot] * bool(
            (across[images.companion == problem.orbit(slot).planet.imaged] ** -2).sum() > 4 * by_velocities
        )
    return found


def states(problem: Problem, planets: int) -> tuple[int, ...]:
    """List the slots whose coordinates can be a place, a velocity and a mass: imaged ones with every element free."""

    def suits(slot: int) -> bool:
        orbit = problem.orbit(slot)
        if orbit.planet.imaged is None or orbit.timed or not isinstance(orbit.omega, Uniform):
            return False
        angles = [problem.geometry[of_slot(name, slot)].prior for name in ANGLES]
        return all(isinstance(prior, Prior) for prior in (orbit.period, orbit.k, orbit.e, *angles))

    return tuple(filter(suits, range(planets))) if problem.sky else ()


def state_of(draws: Parameters, slot: int, time: float) -> np.ndarray:
    """Give one companion's state at this time, as (7, draw)."""
    angles = [np.radians(draws.geometry[of_slot(name, slot)][:, 0]) for name in ANGLES]
    orbit = sky.Orbits._make([*(values[:, slot] for values in draws.orbits.values()), *angles])
    return sky.to_state(orbit, draws.geometry["star_mass"][:, 0], time)


def with_orbit(draws: Parameters, slot: int, orbit: sky.Orbits) -> Parameters:
    """Put other elements and angles, each with one value for each draw, in a slot."""
    own, orbits = orbit._asdict(), {name: np.array(values) for name, values in draws.orbits.items()}
    for name, values in orbits.items():
        values[:, slot] = wrap(own[name]) if name in ("omega", "phase") else own[name]
    angles = {of_slot(name, slot): np.degrees(own[name])[:, None] for name in ANGLES}
    return draws.updated(**orbits)._replace(geometry=draws.geometry | angles)
