"""Planets that perturb each other. Their elements are osculating Jacobi ones at the epoch, and their orbits coplanar.

The curves then depend on the true masses, and so on the inclination and on the star's mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from jaxrv.errors import InputError
from jaxrv.model.defaults import Variable, positive_measurement, settle
from jaxrv.model.fields import Checked, Finite, Listed, Positive, Whole
from jaxrv.model.priors import Isotropic, Prior
from jaxrv.model.terms.base import Geometric
from jaxrv.model.terms.keplerian import Planet

INCLINATION, STAR_MASS = Variable("inclination", "deg", domain=(0.0, 180.0)), Variable("star_mass", "M_Sun")
VARIABLES = (INCLINATION, STAR_MASS)


# The fit cannot tell i from 180 - i, and stops short of infinite masses.
ANY_INCLINATION = Isotropic(1.0, 90.0)


@dataclass(frozen=True)
class Dynamics(Checked):
    """How the planets are integrated."""

    slots: Listed[Whole]  # the places in the model's list of those that are, from the inside out
    step: Positive  # days
    star_mass: Annotated[tuple[Positive, Finite], "a mass in suns and its error"]


def geometry(dynamics: Dynamics, planets: Sequence[Planet]) -> list[Geometric]:
    """A planet with a radius transits, so its system is edge-on unless the user says more."""
    given = {each.inclination for each in planets if each.inclination is not None}
    if len(given) > 1:
        raise InputError("an n-body fit is coplanar, so it takes one inclination. Give it for one planet only.")
    choice = given.pop() if given else 90.0 if any(each.radius is not None for each in planets) else None
    priors = settle(INCLINATION, choice, ANY_INCLINATION), positive_measurement(*dynamics.star_mass)
    return [
        Geometric(variable, prior, float(prior.quantile(0.5) if isinstance(prior, Prior) else prior))
        for variable, prior in zip(VARIABLES, priors, strict=True)
    ]
