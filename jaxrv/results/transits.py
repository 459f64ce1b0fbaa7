"""What light curves say of the planets that transit, and of the star."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrv.fitting.pipeline import Outcome
from jaxrv.model.parameters import Parameters
from jaxrv.model.photometry.transits import DENSITY, IMPACT, RATIO, Transits, names_of
from jaxrv.model.priors import LogStudent
from jaxrv.model.problem import Problem

_CONTRADICTED = 3.5  # widths of the prior on the star's density
_LARGEST_PLANET = 25.0  # Earth radii


def shapes(transits: Transits, outcome: Outcome, slots: np.ndarray) -> dict[str, np.ndarray]:
    """Give draws of each planet's transit, in the order of `slots`. One that has none gets NaN."""
    draws, names = outcome.chains.draws, (RATIO.name, IMPACT.name, "duration", "inclination")
    found = np.full((len(names), *draws.period.shape), np.nan)
    for slot in transits.windows:
        planet = transits.planet(draws, slot)
        inclination = np.degrees(np.arccos(planet.impact / planet.distance))
        found[..., slot] = planet.ratio, planet.impact, 24 * planet.duration, inclination
    return dict(zip(names, found[..., slots], strict=True))


def describe(problem: Problem, quantities: dict[str, dict]) -> dict[str, dict[str, Any]]:
    """Say how each light curve was modelled. The `quantities` are those of its band and its dilution, among others."""
    found = {}
    for curve in problem.data.light_curves:
        own = problem.model.light_curves[curve.name]
        names = zip(("q1", "q2", "dilution"), names_of(curve.name, own.band), strict=True)
        fitted = {title: quantities[name] for title, name in names if name in quantities}
        settled = vars(own) | {"regressors": list(own.regressors or ()), "set_aside": list(own.set_aside or ())}
        found[curve.name] = curve.described() | settled | fitted
    return found


def remark(planets: list[dict[str, Any]]) -> None:
    """Add to the summary of each planet what its transit's shape and size leave in doubt."""
    for planet in (each for each in planets if RATIO.name in each):
        if planet[IMPACT.name]["median"] > 1 - planet[RATIO.name]["median"]:
            planet["transit_notes"] = [
                "Its transit grazes the star. So the radius has no firm upper limit but its prior's, and an eclipsing "
                "binary would look much the same."
            ]
        if planet.get("radius", {}).get("lower", 0) > _LARGEST_PLANET:
            reason = "It is larger than any planet, so it may be a star that eclipses this one."
            planet["transit_notes"] = [*planet.get("transit_notes", ()), reason]


def warnings(outcome: Outcome, transits: Transits, typical: Parameters) -> Iterator[str]:
    for slot, window in transits.windows.items():
        if np.quantile(transits.planet(typical, slot).duration, 0.99) > 0.98 * window.duration:
            yield (
                f"The transits at {np.median(typical.period[:, slot]):.6g} d press against their longest_transit, so "
                "that shapes the answer. Raise it in fitted-model.toml, and fit again with that."
            )
    density = typical.geometry[DENSITY.name]
    settings, prior = outcome.settings, outcome.problem.geometry[DENSITY.name].prior
    if settings.star_radius is None:
        yield "The star's radius is missing, so the planets have no radius or density. Give --star-radius, in suns."
    if settings.star_mass is None:
        yield "The star's mass is missing, so the planets have no mass or density. Give --star-mass, in suns."
    if isinstance(prior, LogStudent) and abs(np.log(np.median(density) / prior.median)) > _CONTRADICTED * prior.width:
        yield (
            f"The transits give the star a density of {np.median(density):.2g} g/cm^3, which contradicts the "
            f"{prior.median:.2g} of its mass and radius. Check those, since the planets rest on them. "
            "Otherwise the transits may be of another star, or of an eclipsing binary."
        )
