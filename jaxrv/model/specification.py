"""What the user says about the model. Whatever is left out takes a default that scales with the data."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxrv.errors import InputError, unknown_name
from jaxrv.model.noise import NOISES
from jaxrv.model.priors import Bounds, Prior, is_number

# A number fixes the parameter, and None leaves the default.
Choice = Prior | Bounds | float | None


def _check_choice(name: str, choice: Any) -> None:
    if not (choice is None or is_number(choice) or isinstance(choice, Prior | Bounds)):
        raise InputError(f"{name} must be a number, Bounds or a prior from jaxrv.priors, not {choice!r}.")


@dataclass(frozen=True, kw_only=True)
class Planet:
    """One companion's priors. A number fixes a parameter: `e=0` is a circular orbit.

    Give at most one of the two times, in the data's own time system.
    """

    period: Choice = None
    k: Choice = None
    e: Choice = None
    omega: Choice = None
    t_conjunction: Choice = None
    t_periastron: Choice = None

    def __post_init__(self) -> None:
        for each in dataclasses.fields(self):
            _check_choice(each.name, getattr(self, each.name))
        if self.t_conjunction is not None and self.t_periastron is not None:
            raise InputError("give t_conjunction or t_periastron, not both: each follows from the other.")

    @property
    def timing(self) -> Choice:
        return self.t_periastron if self.t_conjunction is None else self.t_conjunction


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """Everything about a fit but the data and the sampler's settings. See docs/models.md.

    planets: the companions already known. `search` holds the priors of any further ones.
    offset, jitter: one choice for all instruments, or a mapping from instrument to choice.
    trend: 0, 1 or 2, the degree of a polynomial in time; `slope` and `curvature` are its coefficients.
    indicators: names of columns to regress on, or a mapping from name to the coefficient's choice.
    noise: "gaussian", "student-t", "quasi-periodic" or "rotation", with its parameters in `noise_priors`.
    covariance: a fixed matrix in (m/s)^2, added to the errors and jitter.
    no_crossing: rule out orbits that cross.
    nights: "combine" counts each night once; "independent" takes every row as it is.
    preset: "default" or "hou2012", the source of the priors left open. None follows the method.
    """

    planets: Sequence[Planet] = ()
    search: Planet = field(default_factory=Planet)
    offset: Choice | Mapping[str, Choice] = None
    jitter: Choice | Mapping[str, Choice] = None
    trend: int = 0
    slope: Choice = None
    curvature: Choice = None
    indicators: Sequence[str] | Mapping[str, Choice] = ()
    noise: str = "gaussian"
    noise_priors: Mapping[str, Choice] = field(default_factory=dict)
    covariance: Any = None
    no_crossing: bool = False
    nights: str | None = None
    preset: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (
            ("noise", tuple(NOISES)),
            ("nights", (None, "combine", "independent")),
            ("preset", (None, "default", "hou2012")),
        ):
            if getattr(self, name) not in allowed:
                raise unknown_name(name, getattr(self, name), filter(None, allowed))
        if not isinstance(self.planets, Sequence) or not all(
            isinstance(planet, Planet) for planet in (*self.planets, self.search)
        ):
            raise InputError("planets must be a list of Planet, and search one Planet.")
        if self.search.timing is not None or is_number(self.search.period):
            raise InputError("a fixed period or a time belongs to one planet: list it under planets, not search.")
        if self.trend not in (0, 1, 2):
            raise InputError(f"trend must be 0, 1 or 2, not {self.trend!r}.")
        for degree, name in enumerate(("slope", "curvature"), 1):
            _check_choice(name, getattr(self, name))
            if getattr(self, name) is not None and self.trend < degree:
                raise InputError(f"{name} has a prior, but the trend has no such term. Set trend to {degree}.")
        if isinstance(self.indicators, str) or not isinstance(self.indicators, Sequence | Mapping):
            raise InputError(f"indicators must be a list of column names, not {self.indicators!r}.")
        if not isinstance(self.noise_priors, Mapping) or not isinstance(self.no_crossing, bool):
            raise InputError("noise_priors must map names to priors, and no_crossing must be true or false.")
        for name in self.noise_priors:
            if name not in NOISES[self.noise].names:
                raise unknown_name(f"parameter of {self.noise} noise", name, NOISES[self.noise].names)
        for name, group in (("offset", self.offset), ("jitter", self.jitter), ("a noise prior", self.noise_priors)):
            for choice in group.values() if isinstance(group, Mapping) else [group]:
                _check_choice(name, choice)
        if self.covariance is not None and (self.noise != "gaussian" or self.nights == "combine"):
            raise InputError("a given covariance needs Gaussian noise and the rows as they are: drop noise and nights.")
