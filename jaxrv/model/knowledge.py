"""What the user knows beforehand: transits as planets, and checks that need no fit."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.data.times import in_own_system
from jaxrv.errors import InputError, unknown_name
from jaxrv.model.priors import KIPPING_2013, Bounds, Choice, Lomax, Normal, Prior
from jaxrv.model.specification import Model, may_add, noise_names, noise_terms
from jaxrv.model.terms.keplerian import ANY_ANGLE, Planet
from jaxrv.model.terms.steps import Step
from jaxrv.model.variables import VARIABLES
from jaxrv.orbits.conventions import YEAR

Measured = float | Sequence[float]  # a value, or a value and its error

_ROUNDED_BY_TIDES = 2.0  # days
# Its median of 0.03 suits small transiting planets. Its tail lets data overrule it.
TRANSITING_E = Lomax(0.15, 0.95)
_GIANT_RADIUS, _GIANT_K = 6.0, 2.7  # Earth radii; and m/s at a year, which is 30 Earth masses round a sun
_TURN_AND_ROUNDING = 6.3  # radians
_LOST = 0.01  # of a prior's mass: a cut that takes more is told


def transiting(data: RVData, ephemeris: Sequence[Measured]) -> Planet:
    """From (period, time of transit), and the radius if it is known."""

    def number(value: Any) -> Any:
        return in_own_system(data, value).item() if hasattr(value, "jd") else value

    try:
        parts = [list(map(number, each)) if isinstance(each, tuple | list) else number(each) for each in ephemeris]
        measured = [np.atleast_1d(np.array(each, float)) for each in parts]
    except (TypeError, ValueError):
        measured = []
    if len(measured) not in (2, 3) or any(
        each.shape not in ((1,), (2,)) or not np.isfinite(each).all() for each in measured
    ):
        raise InputError(f"a transit is a period and a time of transit, and perhaps a radius; not {ephemeris!r}.")
    measured[1][:1] = in_own_system(data, measured[1][0])
    period, time, *radius = (Normal(*each.tolist()) if each[1:].any() else float(each[0]) for each in measured)
    e = usual_eccentricity(measured[0][0], measured[2][0] if radius else 0.0)
    return Planet(period=period, t_conjunction=time, e=e, radius=radius[0] if radius else None)


def usual_eccentricity(period: float, radius: float) -> Choice:
    """Give the prior on e for a transiting planet with this period, and this radius in Earths."""
    if period < _ROUNDED_BY_TIDES:
        return 0.0
    return KIPPING_2013 if radius > _GIANT_RADIUS else TRANSITING_E


def with_giants(model: Model, fitted: Sequence[tuple[Planet, float, float]]) -> Model:
    """Give the giants' prior on e to each transiting planet whose fitted period and K show that it is one."""
    giants = [own for own, period, k in fitted if own.e == TRANSITING_E and k * (period / YEAR) ** (1 / 3) > _GIANT_K]
    if model.fitted_to or not giants:
        return model
    planets = [dataclasses.replace(each, e=KIPPING_2013) if each in giants else each for each in model.planets]
    return dataclasses.replace(model, planets=planets)


def dated(data: RVData, steps: Sequence[Step]) -> list[Step]:
    """Put each step's time in the data's own system, and check that its instrument has rows on both sides."""
    found: dict[tuple[str, int], Step] = {}
    for step in steps:
        if step.instrument not in data.instruments:
            raise unknown_name("instrument under steps", step.instrument, data.instruments)
        own = data.time[data.instrument == step.instrument]
        time = step.time if own.min() < step.time < own.max() else in_own_system(data, step.time).item()
        if not own.min() < time < own.max():
            raise InputError(
                f"the step at {step.time:.10g} is outside the rows of {step.instrument}, which run from "
                f"{own.min():.10g} to {own.max():.10g}. Give its time in that system, or drop it."
            )
        if (place := (step.instrument, int(np.sum(own < time)))) in found:
            raise InputError(f"{step.instrument} has no row between two of its steps, near {time:.10g}. Drop one.")
        found[place] = dataclasses.replace(step, time=float(time))
    return list(found.values())


def _extent(choice: Choice) -> list[float]:
    if isinstance(choice, Normal):
        return [choice.mean]
    ends = [choice.low, choice.high] if isinstance(choice, Prior | Bounds) else [choice or 0.0]
    return [end for end in ends if math.isfinite(end)]


def check_angles(model: Model) -> None:
    for angle in (angle for planet in (*model.planets, model.search) for angle in _extent(planet.omega)):
        # A range may run on past a full turn, so as not to be cut at zero.
        if abs(angle) > _TURN_AND_ROUNDING * (1 if any(planet.omega == angle for planet in model.planets) else 1.5):
            raise InputError(f"omega is in radians, and {angle:g} is beyond a turn. For degrees, write omega_degrees.")


def with_each_amplitude(model: Model) -> Model:
    """An amplitude that is given by instrument asks for the kernel that has one for each."""
    kernels, names = {"rotation": "spots", "quasi-periodic": "scaled-quasi-periodic"}, noise_names(model)
    if not (isinstance(model.noise_priors.get("amplitude"), Mapping) and kernels.keys() & set(names)):
        return model
    priors = {"rotation_amplitude" if name == "amplitude" else name: x for name, x in model.noise_priors.items()}
    return dataclasses.replace(model, noise=[kernels.get(name, name) for name in names], noise_priors=priors)


def check_activity(data: RVData, model: Model) -> None:
    for name in model.activity:
        if name not in data.indicators:
            raise unknown_name("indicator under activity", name, data.indicators)
    if model.activity and not (may_add(model, "activity") or any(term.shared for term in noise_terms(model))):
        raise InputError('activity names indicators, but the noise does not use them. Set noise = "activity".')


def transit_priors(model: Model) -> Iterator[str]:
    """Say which prior on e a planet with a time of transit has, since `--transit` and a model differ in that."""
    timed = [planet for planet in model.planets if planet.t_conjunction is not None]
    if any(planet.e is None and not (planet.sqrt_e_cos_omega or planet.sqrt_e_sin_omega) for planet in timed):
        yield (
            "A listed planet has a time of transit and no prior on e, so it takes the broad default. --transit would "
            f"make it circular below {_ROUNDED_BY_TIDES:g} d, and otherwise choose a prior by its size."
        )
    if any(planet.e == TRANSITING_E for planet in timed):
        yield (
            "A transiting planet's prior on e has a median of 0.03, as suits small planets. For a broad prior, list "
            "the planet in a model and leave e out."
        )


def cut_priors(model: Model) -> Iterator[str]:
    """Word of each prior that reaches where its parameter cannot."""
    given = [(name, getattr(each, name)) for each in (*model.planets, model.search) for name in ("period", "e")]
    given += [("k", each.k) for each in (*model.planets, model.search) if each.timing is None]
    jitters = model.jitter.values() if isinstance(model.jitter, dict) else [model.jitter]
    for name, choice in (*given, *model.noise_priors.items(), *(("jitter", each) for each in jitters)):
        low, high = VARIABLES[name].domain
        lost = 1 - np.ptp(choice.cdf([low, high])) if isinstance(choice, Prior) else 0
        if lost > _LOST or (isinstance(choice, Bounds) and any(not low <= end <= high for end in _extent(choice))):
            why = " K can be negative only for a planet with a known time." * (name == "k")
            yield f"The prior on {name} was cut to what it can be, from {low:g} to {high:g}.{why}"
    for planet in model.planets:
        angles = {planet.omega, planet.omega_degrees} - {ANY_ANGLE}
        if planet.e == 0 and any(isinstance(angle, Prior | Bounds) for angle in angles):
            yield "A circular orbit has no periastron, so the data say nothing of omega, whatever its prior."
