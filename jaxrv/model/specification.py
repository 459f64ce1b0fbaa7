"""The model, in the words that a user writes. Whatever is left out takes a default, or is left to inference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jaxrv.errors import InputError, unknown_name
from jaxrv.model.priors import Choice, check_choice, is_number
from jaxrv.model.terms import INFERRED, NOISES
from jaxrv.model.terms.given import Given
from jaxrv.model.terms.keplerian import CONSTRAINTS, Planet
from jaxrv.model.terms.n_body import Dynamics
from jaxrv.model.terms.noise import NoiseTerm
from jaxrv.model.terms.steps import Step
from jaxrv.model.variables import VARIABLES

# What a fit may add by itself, under the names that `forbid` takes and that the summary's `terms` give.
ADDITIONS = (
    "planets",
    "set_aside",
    "step",
    "trend",
    "indicator",
    "seasonal",
    "drift",
    "apsidal",
    "error_scale",
    "shared_jitter",
    "red",
    "rotation",
    "nightly",
    "activity",
)
_OTHER_SPELLINGS = {
    "steps": "step",
    "indicators": "indicator",
    "spots": "rotation",
    "drifts": "drift",
    "cycle": "activity",
    "rough-activity": "activity",
}
NIGHTS = ("combine", "visits", "independent")


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """Everything about a fit but the data and the sampler's settings. See docs/models.md.

    A fit turns it into `Result.fitted_model`, which is a `Model` with nothing left open.

    - `planets`: the companions already known. `search` holds the priors of any further ones.
    - `offset`, `jitter`: one choice for all instruments, or a mapping from instrument to choice.
    - `shared_jitter`: instruments that have one jitter between them, under the prior of the first.
    - `relative_to`: maps an instrument to another. Its offset, and its prior, are then the difference from that one's.
    - `drifts`: maps an instrument to the choice for a drift of its own, in m/s a year.
    - `error_scale`: maps an instrument to a factor on its stated errors.
    - `trend`: 0, 1 or 2, the degree of a polynomial in time; `slope` and `curvature` are its coefficients.
    - `time_base`: the time about which that polynomial is taken. By default it is the summary's `epoch`.
    - `steps`: jumps in a zero point, each a mapping with "instrument", "time" and perhaps a choice for "size".
    - `indicators`: names of columns to regress on, or a mapping from name to the coefficient's choice.
    - `sensitivities`: the same, for columns that are first scaled to unit scatter between steps, and clipped.
    - `seasonal`: the prior of each amplitude of waves of a year and half a year. None leaves them out.
    - `geometry`: choices for the curves' further parameters: "q" of a double-lined binary, "inclination" (degrees) and
      "star_mass" of an N-body fit. A prior for "omega_rate" (degrees a year) lets the first companion precess. Under
      astrometry there are "parallax", "astrometric_jitter", "trend_tilt" and "trend_angle".
    - `noise`: a name, or a list of names to add up: "gaussian", "student-t", "quasi-periodic", "rotation", "spots",
      "sharp-spots", "red", "nightly", "activity", "rough-activity", "cycle", or one of the "separate-" kernels of
      docs/radvel.md. With "auto" among them, the fit also sets bad rows aside, and infers steps, a trend, regressors,
      seasonal waves and correlated noise.
    - `activity`: the indicators that are fitted together with the velocities, under the noise "activity" or "cycle". By
      default the fit picks them. The first should follow the spots' cover, as the FWHM or an S index does.
    - `activity_steps`: where those indicators' zero points jump. By default, at the steps known before the search.
    - `noise_priors`: choices for the parameters of the noise, including any that "auto" may add.
    - `rotation_period`: the star's, in days, if it is known. Spots are sought near it, and signals near it are doubted.
    - `forbid`: what the fit may not add: "set_aside", "step", "trend", "indicator", "seasonal", "drift", "apsidal",
      "error_scale", "shared_jitter", "red", "rotation", "nightly", "activity", or "planets" beyond those listed.
    - `keep`, `set_aside`: rows that are never set aside, and rows that always are. They count from 0.
    - `covariance`: a fixed matrix in (m/s)^2, added to the errors and jitter.
    - `no_crossing`: rule out orbits that cross.
    - `nights`: "combine" counts each night once; "visits" counts each visit; "independent" takes every row as it is.
    - `visit`: the longest span over which exposures are averaged, in days. By default an hour, or less for a fast
      orbit.
    - `preset`: "default" or "hou2012", the source of the priors left open. None follows the method.
    - `star_mass`: in suns, or (mass, error). The argument of `fit` with that name overrules it.
    - `n_body`, `fitted_to`: a fit writes these. They hold its N-body integration, and a digest of the rows that it saw.

    Example:

        Model(planets=[Planet(period=3.5247, e=0)], noise=["auto", "rotation"], forbid=["trend"], keep=[140])
    """

    planets: Sequence[Planet] = ()
    search: Planet = field(default_factory=Planet)
    offset: Choice | Mapping[str, Choice] = None
    jitter: Choice | Mapping[str, Choice] = None
    shared_jitter: Sequence[str] = ()
    relative_to: Mapping[str, str] = field(default_factory=dict)
    drifts: Mapping[str, Choice] = field(default_factory=dict)
    error_scale: Mapping[str, float] = field(default_factory=dict)
    trend: int = 0
    slope: Choice = None
    curvature: Choice = None
    time_base: float | None = None
    steps: Sequence[Step] = ()
    indicators: Sequence[str] | Mapping[str, Choice] = ()
    sensitivities: Mapping[str, Choice] = field(default_factory=dict)
    seasonal: Choice = None
    geometry: Mapping[str, Choice] = field(default_factory=dict)
    noise: str | Sequence[str] = "auto"
    noise_priors: Mapping[str, Choice | Mapping[str, Choice]] = field(default_factory=dict)
    activity: Sequence[str] = ()
    activity_steps: Sequence[Step] | None = None
    rotation_period: float | None = None
    forbid: Sequence[str] = ()
    keep: Sequence[int] = ()
    set_aside: Sequence[int] = ()
    covariance: ArrayLike | None = None
    no_crossing: bool = False
    nights: str | None = None
    visit: float | None = None
    preset: str | None = None
    star_mass: float | tuple[float, float] | None = None
    n_body: Dynamics | None = None
    fitted_to: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("nights", NIGHTS), ("preset", ("default", "hou2012"))):
            if getattr(self, name) not in (None, *allowed):
                raise unknown_name(name, getattr(self, name), allowed)
        for name in ("visit", "rotation_period"):
            if (days := getattr(self, name)) is not None and not (is_number(days) and 0 < days < np.inf):
                raise InputError(f"{name} must be a number of days above 0, not {days!r}.")
        if self.time_base is not None and not (is_number(self.time_base) and np.isfinite(self.time_base)):
            raise InputError(f"time_base must be a time in the data's own system, not {self.time_base!r}.")
        if not isinstance(self.no_crossing, bool):
            raise InputError("no_crossing must be true or false.")
        self._check_planets()
        self._check_noise()
        self._check_activity()
        self._check_linear_terms()
        self._check_steering()

    def _check_planets(self) -> None:
        if not isinstance(self.planets, Sequence) or not all(
            isinstance(planet, Planet) for planet in (*self.planets, self.search)
        ):
            raise InputError("planets must be a list of Planet, and search one Planet.")
        if self.search.timing is not None or is_number(self.search.period):
            raise InputError("a fixed period or a time belongs to one planet: list it under planets, not search.")
        if any(getattr(self.search, name) is not None for name in (*CONSTRAINTS, "radius", "name", "imaged")):
            raise InputError(f"{', '.join(CONSTRAINTS)}, radius, name and imaged belong to one planet: list it.")
        names = [planet.name for planet in self.planets if planet.name]
        if len(set(names)) < len(names):
            raise InputError(f"two planets have the same name, among {names}. Give each its own.")

    def _check_linear_terms(self) -> None:
        if self.trend not in (0, 1, 2):
            raise InputError(f"trend must be 0, 1 or 2, not {self.trend!r}.")
        for degree, name in enumerate(("slope", "curvature"), 1):
            if getattr(self, name) is not None and self.trend < degree and not infers(self):
                raise InputError(f"{name} has a prior, but the trend has no such term. Set trend to {degree}.")
        if isinstance(self.indicators, str) or not isinstance(self.indicators, Sequence | Mapping):
            raise InputError(f"indicators must be a list of column names, not {self.indicators!r}.")
        for name in ("sensitivities", "geometry", "relative_to", "drifts", "error_scale"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a table by name, not {getattr(self, name)!r}.")
        if not all(is_number(scale) and 0 < scale < np.inf for scale in self.error_scale.values()):
            raise InputError(f"each error_scale must be a number above 0, not {self.error_scale!r}.")
        for name in self.geometry:
            if name not in VARIABLES or VARIABLES[name].dimension:
                raise unknown_name("parameter under geometry", name, ("q", "omega_rate", "inclination", "parallax"))
        if self.sensitivities and self.indicators:
            raise InputError("give indicators or sensitivities, not both: they are two ways to regress on columns.")
        for name in ("slope", "curvature", "seasonal"):
            check_choice(name, getattr(self, name))
        for name in ("offset", "jitter", "sensitivities", "geometry", "drifts"):
            _check_choices(name, getattr(self, name))
        object.__setattr__(self, "shared_jitter", tuple(_listed("shared_jitter", self.shared_jitter)))
        object.__setattr__(self, "steps", tuple(map(Step.of, _listed("steps", self.steps))))

    def _check_noise(self) -> None:
        if not self.noise or not isinstance(self.noise, Sequence):
            raise InputError(f"noise must be a name or a list of names, not {self.noise!r}.")
        for name in noise_names(self):
            if not isinstance(name, str) or name not in NOISES:
                raise unknown_name("noise", name, NOISES)
        terms = noise_terms(self)
        names = [variable.name for term in terms for variable in term.variables]
        if len(set(names)) < len(names):
            raise InputError(f"the noises {list(self.noise)} do not add up: give each once, and one kind of rotation.")
        if any(term.heavy_tailed for term in terms) and any(term.correlated for term in terms):
            raise InputError("heavy tails are for independent rows: drop student-t, or the correlated noise.")
        if not isinstance(self.noise_priors, Mapping):
            raise InputError(f"noise_priors must map names to priors, not {self.noise_priors!r}.")
        names += [*noise_variables(INFERRED), "amplitude"] * infers(self)
        for name, choice in self.noise_priors.items():
            if name not in names:
                raise unknown_name(f"parameter of {' and '.join(noise_names(self))} noise", name, names)
            _check_choices("a noise prior", choice)
        if self.covariance is not None and self.nights in ("combine", "visits"):
            raise InputError("a given covariance needs the rows as they are: drop nights.")

    def _check_activity(self) -> None:
        names = tuple(_listed("activity", self.activity))
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(f"activity must name each indicator once, not {self.activity!r}.")
        object.__setattr__(self, "activity", names)
        if self.activity_steps is not None:
            jumps = tuple(map(Step.of, _listed("activity_steps", self.activity_steps)))
            object.__setattr__(self, "activity_steps", jumps)
        if self.covariance is not None and any(term.shared for term in noise_terms(self)):
            raise InputError("a given covariance cannot be added to noise that the indicators share. Drop one.")

    def _check_steering(self) -> None:
        forbid = tuple(_OTHER_SPELLINGS.get(str(name), name) for name in _listed("forbid", self.forbid))
        for name in forbid:
            if name not in ADDITIONS:
                raise unknown_name("term to forbid", name, ADDITIONS)
        object.__setattr__(self, "forbid", forbid)
        for name in ("keep", "set_aside"):
            rows = _listed(name, getattr(self, name))
            if not all(isinstance(row, int) and not isinstance(row, bool) and row >= 0 for row in rows):
                raise InputError(f"{name} must list rows as whole numbers, counted from 0, not {rows!r}.")
            object.__setattr__(self, name, tuple(sorted(set(rows))))
        if both := set(self.keep) & set(self.set_aside):
            raise InputError(f"row {min(both)} is under both keep and set_aside. Take it out of one.")


def _listed(name: str, values: object) -> list:
    if isinstance(values, str) or not isinstance(values, Sequence | np.ndarray):
        raise InputError(f"{name} must be a list, not {values!r}.")
    return [each.item() if isinstance(each, np.generic) else each for each in values]


def _check_choices(name: str, group: Choice | Mapping[str, Choice]) -> None:
    for choice in group.values() if isinstance(group, Mapping) else [group]:
        check_choice(name, choice)


def noise_names(model: Model) -> Sequence[str]:
    return [model.noise] if isinstance(model.noise, str) else model.noise


def infers(model: Model) -> bool:
    """Say whether the model leaves its noise and its linear terms open."""
    return "auto" in noise_names(model)


def may_add(model: Model, name: str) -> bool:
    """Say whether a fit may add this one of `ADDITIONS` to the model's noise and linear terms."""
    return infers(model) and name not in model.forbid


def noise_terms(model: Model) -> list[NoiseTerm]:
    """List the noise terms that the model names, beside the jitter."""
    return [term for name in noise_names(model) for term in NOISES[name]] + [Given()] * (model.covariance is not None)


def noise_variables(names: Sequence[str]) -> list[str]:
    """List the parameters of the noises with these names."""
    return [variable.name for name in names for term in NOISES[name] for variable in term.variables]
