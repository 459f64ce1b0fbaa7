"""What the user says about the model. Whatever is left out takes a default that scales with the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Values
from jaxrv.model.priors import Choice, check_choice, is_number
from jaxrv.model.terms import NOISES
from jaxrv.model.terms.given import Given
from jaxrv.model.terms.keplerian import CONSTRAINTS, Planet
from jaxrv.model.terms.noise import NoiseTerm


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """Everything about a fit but the data and the sampler's settings. See docs/models.md.

    planets: the companions already known. `search` holds the priors of any further ones.
    offset, jitter: one choice for all instruments, or a mapping from instrument to choice.
    trend: 0, 1 or 2, the degree of a polynomial in time; `slope` and `curvature` are its coefficients.
    indicators: names of columns to regress on, or a mapping from name to the coefficient's choice.
    noise: "auto" infers it, with bad rows, steps, a trend and regressors. Any other is taken as it is: "gaussian",
        "student-t", "quasi-periodic", "rotation", "red" or "nightly", or a list of them to add up.
    noise_priors: choices for the parameters of a named noise.
    covariance: a fixed matrix in (m/s)^2, added to the errors and jitter.
    no_crossing: rule out orbits that cross.
    nights: "combine" counts each night once; "independent" takes every row as it is.
    preset: "default" or "hou2012", the source of the priors left open. None follows the method.

    >>> Model(planets=[Planet(period=3.5247, e=0)], noise=["red", "rotation"], indicators=["fwhm"])
    """

    planets: Sequence[Planet] = ()
    search: Planet = field(default_factory=Planet)
    offset: Choice | Mapping[str, Choice] = None
    jitter: Choice | Mapping[str, Choice] = None
    trend: int = 0
    slope: Choice = None
    curvature: Choice = None
    indicators: Sequence[str] | Mapping[str, Choice] = ()
    noise: str | Sequence[str] = "auto"
    noise_priors: Mapping[str, Choice] = field(default_factory=dict)
    covariance: Values = None
    no_crossing: bool = False
    nights: str | None = None
    preset: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("nights", (None, "combine", "independent")), ("preset", (None, "default", "hou2012"))):
            if getattr(self, name) not in allowed:
                raise unknown_name(name, getattr(self, name), filter(None, allowed))
        if not isinstance(self.planets, Sequence) or not all(
            isinstance(planet, Planet) for planet in (*self.planets, self.search)
        ):
            raise InputError("planets must be a list of Planet, and search one Planet.")
        if self.search.timing is not None or is_number(self.search.period):
            raise InputError("a fixed period or a time belongs to one planet: list it under planets, not search.")
        if any(getattr(self.search, name) is not None for name in (*CONSTRAINTS, "radius")):
            raise InputError(f"{', '.join(CONSTRAINTS)} and radius belong to one planet: list it under planets.")
        if self.trend not in (0, 1, 2):
            raise InputError(f"trend must be 0, 1 or 2, not {self.trend!r}.")
        for degree, name in enumerate(("slope", "curvature"), 1):
            check_choice(name, getattr(self, name))
            if getattr(self, name) is not None and self.trend < degree:
                raise InputError(f"{name} has a prior, but the trend has no such term. Set trend to {degree}.")
        if isinstance(self.indicators, str) or not isinstance(self.indicators, Sequence | Mapping):
            raise InputError(f"indicators must be a list of column names, not {self.indicators!r}.")
        if not isinstance(self.noise_priors, Mapping) or not isinstance(self.no_crossing, bool):
            raise InputError("noise_priors must map names to priors, and no_crossing must be true or false.")
        for name, group in (("offset", self.offset), ("jitter", self.jitter), ("a noise prior", self.noise_priors)):
            for choice in group.values() if isinstance(group, Mapping) else [group]:
                check_choice(name, choice)
        self._check_noise()

    def _check_noise(self) -> None:
        if not self.noise or not isinstance(self.noise, Sequence):
            raise InputError(f"noise must be a name or a list of names, not {self.noise!r}.")
        for name in noise_names(self):
            if not isinstance(name, str) or name not in NOISES:
                raise unknown_name("noise", name, NOISES)
        terms = noise_terms(self)
        names = [variable.name for term in terms for variable in term.variables]
        if len(set(names)) < len(names) or ("auto" in noise_names(self) and self.noise != "auto"):
            raise InputError(f"the noises {list(self.noise)} do not add up: give auto alone, and one kind of rotation.")
        if any(term.heavy_tailed for term in terms) and any(term.correlated for term in terms):
            raise InputError("heavy tails are for independent rows: drop student-t, or the correlated noise.")
        for name in self.noise_priors:
            if name not in names:
                raise unknown_name(f"parameter of {' and '.join(noise_names(self))} noise", name, names)
        if self.covariance is not None and self.nights == "combine":
            raise InputError("a given covariance needs the rows as they are: drop nights.")


def noise_names(model: Model) -> Sequence[str]:
    return [model.noise] if isinstance(model.noise, str) else model.noise


def noise_terms(model: Model) -> list[NoiseTerm]:
    """Those that the user asked for, beside the jitter."""
    return [term for name in noise_names(model) for term in NOISES[name]] + [Given()] * (model.covariance is not None)
