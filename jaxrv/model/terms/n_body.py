"""Planets that perturb each other. Their elements are osculating Jacobi ones at the epoch, and their orbits coplanar.

The curves then depend on the true masses, and so on the inclination and on the star's mass.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp

from jaxrv.errors import InputError
from jaxrv.kinds import Array
from jaxrv.model.defaults import Variable, settle
from jaxrv.model.priors import Custom, Normal, Prior
from jaxrv.model.terms.base import Geometric
from jaxrv.model.terms.keplerian import Planet

INCLINATION, STAR_MASS = Variable("inclination", "deg", domain=(0.0, 180.0)), Variable("star_mass", "M_Sun")
VARIABLES = (INCLINATION, STAR_MASS)


@dataclass(frozen=True)
class Dynamics:
    """How the planets are integrated."""

    slots: tuple[int, ...]  # the places in the model's list of those that are, from the inside out
    step: float  # days
    star_mass: tuple[float, float]  # in suns, with its error


def _log_sine(degrees: Array) -> Array:
    return jnp.log(jnp.sin(jnp.radians(degrees)))


@functools.cache
def isotropic(high: float | None = None) -> Custom:
    """Give the prior of a random direction, from 0 to `high` degrees.

    By default it is that of an N-body fit, which cannot tell i from 180 - i, and stops short of infinite masses.
    """
    return Custom(_log_sine, 1.0, 90.0) if high is None else Custom(_log_sine, 0.0, high)


def geometry(dynamics: Dynamics, planets: Sequence[Planet]) -> list[Geometric]:
    """A planet with a radius transits, so its system is edge-on unless the user says more."""
    given = {each.inclination for each in planets if each.inclination is not None}
    if len(given) > 1:
        raise InputError("an n-body fit is coplanar, so it takes one inclination. Give it for one planet only.")
    choice = given.pop() if given else 90.0 if any(each.radius is not None for each in planets) else None
    mass, error = dynamics.star_mass
    priors = settle(INCLINATION, choice, isotropic()), Normal(mass, error, low=0) if error else mass
    return [
        Geometric(variable, prior, float(prior.quantile(0.5) if isinstance(prior, Prior) else prior))
        for variable, prior in zip(VARIABLES, priors, strict=True)
    ]
