"""The model, in the words that a user writes. Whatever is left out takes a default, or is left to inference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated

from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, PlainValidator

from jaxrv.errors import InputError, unknown_name
from jaxrv.model.fields import Checked, Finite, Listed, Positive, Whole, one_of
from jaxrv.model.photometry.noise import Photometry
from jaxrv.model.photometry.transits import OF_EACH
from jaxrv.model.priors import Choice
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
    "corrections",
    "flagged",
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
_GEOMETRY = [name for name, variable in VARIABLES.items() if not variable.dimension]

ByName = Annotated[Mapping[str, Choice], "a table of numbers or priors, by name"]
ByInstrument = Annotated[Choice | ByName, "a number or a prior, or a table of those by instrument"]
Rows = Annotated[Listed[Whole], AfterValidator(lambda x: tuple(sorted({*x}))), "a list of rows, counted from 0"]
Days = Annotated[Positive | None, "a number of days above 0"]
Addition = Annotated[str, AfterValidator(lambda x: _OTHER_SPELLINGS.get(x, x)), one_of("term to forbid", ADDITIONS)]
NoiseName = Annotated[str, one_of("noise", NOISES)]


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(Checked):
    """Everything about a fit but the data and the sampler's settings. See docs/models.md.

    A fit turns it into `Result.fitted_model`, which is a `Model` with nothing left open.

    - `planets`: the companions already known. `search` holds the priors of any further ones.
    - `planet_odds`: how likely each number of planets is beforehand, over the number below it. By default 0.5.
    - `offset`, `jitter`: one choice for all instruments, or a mapping from instrument to choice.
    - `shared_jitter`: instruments that have one jitter between them, under the prior of the first.
    - `relative_to`: maps an instrument to another. Its offset, and its prior, are then the difference from that one's.
    - `drifts`: maps an instrument to the choice for a drift of its own, in m/s a year.
    - `error_scale`: maps an instrument to a factor on its stated errors.
    - `flagged`: maps a column to an error, in m/s, that is added in the rows where it is blank, or is a flag and not 0.
    - `trend`: 0, 1 or 2, the degree of a polynomial in time; `slope` and `curvature` are its coefficients.
    - `time_base`: the time about which that polynomial is taken. By default it is the summary's `epoch`.
    - `steps`: jumps in a zero point, each a mapping with "instrument", "time" and perhaps a choice for "size".
    - `indicators`: names of columns to regress on, or a mapping from name to the coefficient's choice.
    - `sensitivities`: the same, for columns that are first scaled to unit scatter between steps, and clipped.
    - `seasonal`: the prior of each amplitude of waves of a year and half a year. None leaves them out.
    - `geometry`: choices for the curves' further parameters: "q" of a double-lined binary, "inclination" (degrees) and
      "star_mass" of an N-body fit. A prior for "omega_rate" (degrees a year) lets the first companion precess. Under
      astrometry there are "parallax", "astrometric_jitter", "trend_tilt" and "trend_angle".
      With light curves there are "star_density", "q1_BAND" and "q2_BAND"; and a prior for "dilution_NAME" adds that.
    - `light_curves`: maps a light curve's name to its band, exposure, regressors, noise and bad rows.
    - `corrections`: those of the astrometry, such as a turned image or a camera's north: see docs/astrometry.md.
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
      "error_scale", "flagged", "shared_jitter", "red", "rotation", "nightly", "activity", "corrections", or "planets"
      beyond those listed.
    - `keep`, `set_aside`: rows that are never set aside, and rows that always are. They count from 0.
    - `covariance`: a fixed matrix in (m/s)^2, added to the errors and jitter.
    - `no_crossing`: rule out orbits that cross.
    - `nights`: "combine" counts each night once; "visits" counts each visit; "independent" takes every row as it is.
    - `visit`: the longest span over which exposures are averaged, in days. By default an hour, or less for a fast
      orbit.
    - `preset`: "default" or "hou2012", the source of the priors left open. None follows the method.
    - `star_mass`, `star_radius`: in suns, or (value, error). The arguments of `fit` with those names overrule them.
    - `n_body`, `fitted_to`: a fit writes these. They hold its N-body integration, and a digest of the rows that it saw.

    Example:

        Model(planets=[Planet(period=3.5247, e=0)], noise=["auto", "rotation"], forbid=["trend"], keep=[140])
    """

    planets: Annotated[Sequence[Planet], "a list of Planet; in a file, each goes under [[planets]]"] = ()
    search: Planet = field(default_factory=Planet)
    planet_odds: Annotated[Positive | None, "a number above 0"] = None
    offset: ByInstrument = None
    jitter: ByInstrument = None
    shared_jitter: Listed[str] = ()
    relative_to: Annotated[Mapping[str, str], "a table of instruments, by name"] = field(default_factory=dict)
    drifts: ByName = field(default_factory=dict)
    error_scale: Annotated[Mapping[str, Positive], "a table of numbers above 0"] = field(default_factory=dict)
    flagged: Annotated[Mapping[str, Positive], "a table of numbers above 0"] = field(default_factory=dict)
    trend: Annotated[Whole, Field(le=2), "0, 1 or 2"] = 0
    slope: Choice = None
    curvature: Choice = None
    time_base: Annotated[Finite | None, "a time in the data's own system"] = None
    steps: Listed[Step] = ()
    indicators: Annotated[Sequence[str] | ByName, "a list of column names"] = ()
    sensitivities: ByName = field(default_factory=dict)
    seasonal: Choice = None
    geometry: ByName = field(default_factory=dict)
    corrections: Listed[str] = ()
    noise: Annotated[NoiseName | Sequence[NoiseName], Field(min_length=1), "a name or a list of names"] = "auto"
    noise_priors: Annotated[Mapping[str, ByInstrument], "a table of priors, by name"] = field(default_factory=dict)
    activity: Listed[str] = ()
    activity_steps: Annotated[Listed[Step] | None, "a list"] = None
    rotation_period: Days = None
    forbid: Listed[Addition] = ()
    keep: Rows = ()
    set_aside: Rows = ()
    covariance: Annotated[ArrayLike | None, PlainValidator(lambda matrix: matrix)] = None  # see `given.checked`
    no_crossing: Annotated[bool, "true or false"] = False
    nights: Annotated[str, one_of("nights", NIGHTS)] | None = None
    visit: Days = None
    preset: Annotated[str, one_of("preset", ("default", "hou2012"))] | None = None
    star_mass: Annotated[Positive | tuple[Positive, Finite] | None, "a mass in suns, or (mass, error)"] = None
    star_radius: Annotated[Positive | tuple[Positive, Finite] | None, "a radius in suns, or (radius, error)"] = None
    light_curves: Annotated[Mapping[str, Photometry], "a table for each light curve"] = field(default_factory=dict)
    n_body: Dynamics | None = None
    fitted_to: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_planets()
        self._check_terms()
        self._check_noise()

    def _check_planets(self) -> None:
        search = self.search
        if any(
            [
                search.is_certain,
                search.is_seen,
                isinstance(search.period, float),
                search.constraints,
                search.radius,
                search.name,
            ]
        ):
            raise InputError(
                f"a fixed period, a time, {', '.join(CONSTRAINTS)}, radius, radius_ratio, name and imaged belong "
                "to one planet: list it under planets, not search."
            )
        _check_distinct("a planet's name", [planet.name for planet in self.planets if planet.name])

    def _check_terms(self) -> None:
        for degree, name in enumerate(("slope", "curvature"), 1):
            if getattr(self, name) is not None and self.trend < degree and not infers(self):
                raise InputError(f"{name} has a prior, but the trend has no such term. Set trend to {degree}.")
        for name in (name for name in self.geometry.keys() - _GEOMETRY if not name.startswith(OF_EACH)):
            raise unknown_name("parameter under geometry", name, ("q", "omega_rate", "inclination", "parallax"))
        if self.sensitivities and self.indicators:
            raise InputError("give indicators or sensitivities, not both: they are two ways to regress on columns.")
        _check_distinct("an indicator under activity", self.activity)
        for row in set(self.keep) & set(self.set_aside):
            raise InputError(f"row {row} is under both keep and set_aside. Take it out of one.")

    def _check_noise(self) -> None:
        terms, names = noise_terms(self), noise_variables(noise_names(self))
        if len(set(names)) < len(names):
            raise InputError(f"the noises {list(self.noise)} do not add up: give each once, and one kind of rotation.")
        if any(term.heavy_tailed for term in terms) and any(term.correlated for term in terms):
            raise InputError("heavy tails are for independent rows: drop student-t, or the correlated noise.")
        if infers(self):
            names += [*noise_variables(INFERRED), "amplitude"]
        for name in self.noise_priors.keys() - names:
            raise unknown_name(f"parameter of {' and '.join(noise_names(self))} noise", name, names)
        if self.covariance is not None and (self.nights in ("combine", "visits") or any(x.shared for x in terms)):
            raise InputError("a given covariance takes the rows as they are. Drop nights, and any shared activity.")


def _check_distinct(what: str, names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        raise InputError(f"{what} stands twice, among {list(names)}. Give each once.")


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
