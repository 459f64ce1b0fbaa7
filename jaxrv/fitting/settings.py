"""How a fit is run."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from jaxrv.data.limits import MOST_PLANETS
from jaxrv.errors import InputError
from jaxrv.model.fields import Checked, Finite, Positive, Whole, one_of
from jaxrv.model.specification import Model

Planets = Annotated[Whole, Field(le=MOST_PLANETS), f"a whole number from 0 to {MOST_PLANETS}"]
Measured = Annotated[tuple[Positive, Finite], BeforeValidator(lambda x: (x, 0.0) if np.isscalar(x) else x)]


class Method(NamedTuple):
    """What a method chooses for a model that leaves it open."""

    preset: str
    nights: str


METHODS = {
    "auto": Method(preset="default", nights="combine"),
    "hou2012": Method(preset="hou2012", nights="independent"),
}


@dataclass(frozen=True, kw_only=True)
class Settings(Checked):
    """See `jaxrv.fit`."""

    planets: Annotated[Planets | Literal["auto"], f"a whole number from 0 to {MOST_PLANETS}, or 'auto'"] = "auto"
    max_planets: Planets = 8
    method: Annotated[str, one_of("method", METHODS)] = "auto"
    ess: Annotated[Whole, Field(ge=1, le=10_000_000), "a whole number from 1 to 10000000"] = 4000
    seed: Annotated[Whole, Field(lt=2**63), "a whole number from 0 to 2^63"] = 0
    star_mass: Annotated[Measured | None, "a mass in suns above 0, or (mass, error)"] = None
    star_radius: Annotated[Measured | None, "a radius in suns above 0, or (radius, error)"] = None
    walkers: Annotated[Whole | None, Field(ge=8, le=100_000), "a whole number from 8 to 100000"] = None
    precision: Annotated[str, one_of("precision", ("float64", "mixed"))] = "float64"
    dynamics: Annotated[str, one_of("dynamics", ("keplerian", "n-body"))] = "keplerian"
    evidence_error: Positive = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, given in (("star_mass", self.star_mass), ("star_radius", self.star_radius)):
            if given and not 0 <= given[1] < given[0]:
                raise InputError(f"{name} must have an error smaller than itself, not {given}.")
        if self.dynamics == "n-body" and self.star_mass is None:
            raise InputError("an n-body fit needs the star's mass. Give --star-mass, or star_mass=, in suns.")
        if self.dynamics == "n-body" and self.method != "auto":
            raise InputError("the paper's method is Keplerian. Drop --method hou2012, or --dynamics n-body.")

    def counts(self, model: Model) -> tuple[int, int]:
        """Give the least and the most planets that the fit may have."""
        if isinstance(self.planets, int):
            return self.planets, self.planets
        listed = len(model.planets)
        return listed, listed if "planets" in model.forbid else max(listed, self.max_planets)
