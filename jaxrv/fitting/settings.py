"""How a fit is run."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxrv.data.limits import MOST_PLANETS
from jaxrv.errors import InputError, unknown_name
from jaxrv.model.priors import is_number
from jaxrv.model.problem import Problem

MOST_ESS = 10_000_000
MOST_WALKERS = 100_000


class Method(NamedTuple):
    """What a method chooses for a model that leaves it open."""

    preset: str
    nights: str


METHODS = {
    "auto": Method(preset="default", nights="combine"),
    "hou2012": Method(preset="hou2012", nights="independent"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `jaxrv.fit`."""

    planets: int | str = "auto"
    max_planets: int = 8
    method: str = "auto"
    ess: int = 4000
    seed: int = 0
    star_mass: tuple[float, float] | None = None
    walkers: int | None = None
    precision: str = "float64"
    dynamics: str = "keplerian"
    evidence_error: float = 0.05

    def __post_init__(self) -> None:
        choices = {"method": METHODS, "precision": ("float64", "mixed"), "dynamics": ("keplerian", "n-body")}
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise unknown_name(name, getattr(self, name), allowed)
        if self.planets != "auto":
            self._whole("planets", 0, MOST_PLANETS, ", or 'auto'")
        self._whole("max_planets", 0, MOST_PLANETS)
        self._whole("ess", 1, MOST_ESS)
        self._whole("seed", 0, 2**63 - 1)
        if self.walkers is not None:
            self._whole("walkers", 8, MOST_WALKERS)
        if not (is_number(self.evidence_error) and self.evidence_error > 0):
            raise InputError(f"evidence_error must be above 0, not {self.evidence_error!r}.")
        if self.star_mass is not None:
            given: Any = (self.star_mass, 0.0) if is_number(self.star_mass) else self.star_mass
            if not (isinstance(given, tuple | list) and len(given) == 2 and all(map(is_number, given))):
                raise InputError(f"star_mass must be a mass in suns, or (mass, error), not {self.star_mass!r}.")
            if not 0 <= given[1] < given[0] < math.inf:
                raise InputError(f"star_mass must be above 0, with an error smaller than itself, not {given}.")
            object.__setattr__(self, "star_mass", (float(given[0]), float(given[1])))
        if self.dynamics == "n-body" and self.star_mass is None:
            raise InputError("an n-body fit needs the star's mass. Give --star-mass, or star_mass=, in suns.")
        if self.dynamics == "n-body" and self.method != "auto":
            raise InputError("the paper's method is Keplerian. Drop --method hou2012, or --dynamics n-body.")

    def counts(self, problem: Problem) -> tuple[int, int]:
        """Give the least and the most planets that the fit may have."""
        if isinstance(self.planets, int):
            return self.planets, self.planets
        listed = len(problem.known)
        return listed, listed if "planets" in problem.model.forbid else max(listed, self.max_planets)

    def _whole(self, name: str, low: int, high: int, otherwise: str = "") -> None:
        value = getattr(self, name)
        if not (is_number(value) and low <= value <= high and value == int(value)):
            raise InputError(f"{name} must be a whole number from {low} to {high}{otherwise}, not {value!r}.")
        object.__setattr__(self, name, int(value))
