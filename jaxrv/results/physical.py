"""What the orbits say of the companions themselves: masses, densities, and limits on those that were not seen."""

from typing import Any

import numpy as np

from jaxrv.fitting.context import Context
from jaxrv.keys import Key
from jaxrv.model.defaults import Variable, draw, settle
from jaxrv.model.priors import Choice, Lomax, ModifiedJeffreys, Normal
from jaxrv.model.variables import DIMENSIONS
from jaxrv.orbits import masses
from jaxrv.results.summary import quantity

_DETECTED = 3.0  # K over its error
_MOST_DRAWS = 100_000


def _star_mass(context: Context, count: int) -> np.ndarray:
    assert context.settings.star_mass is not None
    (mass, error), random = context.settings.star_mass, Key(context.settings.seed).fold("mass").generator()
    return draw(Normal(mass, error, low=0) if error else mass, count, random)


def _true_masses(
    context: Context, variables: dict[str, np.ndarray], slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mass that each companion orbits, and its own, in suns, as (draw, planet).

    Each orbits the star and all that lies inside its own orbit. A planet with a radius transits, so it is edge-on
    unless the user says more. Where the inclination is unknown, the minimum mass stands in.
    """
    problem, (count, planets) = context.problem, variables["k"].shape
    inside, random = _star_mass(context, count), Key(context.settings.seed).fold("inclination").generator()
    central, own = np.empty((2, count, planets))
    ratios = [ratio for dataset in problem.datasets if (ratio := dataset.mass_ratio(variables)) is not None]
    for place, slot in enumerate(slots.tolist()):  # in order of period
        period, k, e = (variables[name][:, place] for name in ("period", "k", "e"))
        choice = problem.orbit(slot).planet.inclination
        tilt = 90.0 if choice is None else _measured(choice, 180, count, random)
        central[:, place], own[:, place] = inside, masses.minimum_mass(period, k / np.sin(np.radians(tilt)), e, inside)
        inside = inside * (1 + ratios[0]) if ratios and slot == 0 else inside + np.maximum(own[:, place], 0)
    return central, own


def derived(context: Context, variables: dict[str, np.ndarray], slots: np.ndarray) -> dict[str, np.ndarray]:
    """Give draws of what the datasets derive, and of each minimum mass and semi-major axis."""
    period, k, e = (variables[name] for name in ("period", "k", "e"))
    found: dict[str, np.ndarray] = {}
    for dataset in context.problem.datasets if len(slots) else ():
        first = {
            name: x[:, np.argmin(slots)] if DIMENSIONS.get(name) == "planet" else x for name, x in variables.items()
        }
        found |= dataset.derived(first)
    if context.settings.star_mass is None or not len(slots):
        return found
    if context.problem.dynamics:
        sine, star = np.sin(np.radians(variables["inclination"]))[:, None], variables["star_mass"]
        mass = masses.jacobi_masses(period.T, (k / sine).T, e.T, star).T
        size, mass = masses.semi_major_axis(period, star[:, None] + mass.cumsum(1)), mass * masses.JUPITERS_PER_SUN
        return {"m_sin_i": mass * sine, "a": size, "mass": mass}
    central, mass = _true_masses(context, variables, slots)
    least = masses.minimum_mass(period, k, e, central)
    return found | {"m_sin_i": least * masses.JUPITERS_PER_SUN, "a": masses.semi_major_axis(period, central + mass)}


def _measured(choice: Choice, high: float, count: int, random: np.random.Generator) -> np.ndarray:
    return draw(settle(Variable("", domain=(0.0, high)), choice, None), count, random)


def _bulk(context: Context, slot: int, mass: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Give draws of a planet's mass in the units that suit it, and of its density, from those in suns."""
    planet, count = context.problem.orbit(slot).planet, len(mass)
    found = {"mass_earth": mass * masses.EARTHS_PER_SUN}
    if planet.inclination is not None or planet.radius is not None or context.problem.dynamics:
        found["mass"] = mass * masses.JUPITERS_PER_SUN
    if planet.radius is not None:
        found["density"] = (
            masses.EARTH_DENSITY * found["mass_earth"] / _measured(planet.radius, np.inf, count, random) ** 3
        )
    return found


def describe(
    context: Context, planets: list[dict[str, Any]], slots: np.ndarray, variables: dict[str, np.ndarray]
) -> None:
    """Add these to each planet's summary, from the main well's draws."""
    problem, random = context.problem, Key(context.settings.seed).fold("bulk").generator()
    rows = random.permutation(len(variables["k"]))[:_MOST_DRAWS]
    variables, mass = {name: values[rows] for name, values in variables.items()}, None
    if context.settings.star_mass and len(slots):
        mass = (
            variables["mass"] / masses.JUPITERS_PER_SUN
            if problem.dynamics
            else _true_masses(context, variables, slots)[1]
        )
    for place, (planet, slot) in enumerate(zip(planets, slots.tolist(), strict=True)):
        orbit = problem.orbit(slot)
        own = {"k": variables["k"][:, place]}
        sizes = {} if mass is None else _bulk(context, slot, mass[:, place], random)
        planet |= {name: quantity(values) for name, values in sizes.items()}
        # The default priors lean towards zero, which would make a limit too tight. So limits take a flat one.
        weights = np.ones(len(rows))
        if isinstance(orbit.k, ModifiedJeffreys | Lomax) and not planet["open"]:
            weights = np.exp(-orbit.k.log_density(own["k"]))
        for name, values in ({"k": own["k"]} | sizes).items():
            planet[f"{name}_upper"] = float(np.quantile(values, 0.95, weights=weights, method="inverted_cdf"))
        k = planet["k"]
        found_blind = slot < problem.singled_out or problem.interchangeable(slot + 1)[slot]
        planet["detected"] = bool(found_blind) or k["median"] > _DETECTED * (k["upper"] - k["lower"]) / 2
        if planet["detected"] and planet["verdict"] == "not detected":  # it was on the edge, and has more draws now
            planet |= {"verdict": "companion", "reasons": []}
        elif not planet["detected"] and orbit.timed:
            limit = f"The velocities do not show it: K is below {planet['k_upper']:.3g} m/s, with 95% probability."
            planet |= {"verdict": "not detected", "reasons": [limit]}
        elif not planet["detected"] and planet["verdict"] == "companion":
            planet["detected"] = True  # its evidence says so, though K has a long tail


def drift(context: Context, table: dict[str, Any]) -> list[str]:
    """What an inferred trend says of its cause."""
    if not any(term["name"] == "trend" for term in table["terms"]):
        return []
    star = (context.settings.star_mass or (1.0,))[0]
    mass = masses.least_mass_of_drift(table["trend"]["slope"]["median"], context.problem.baseline, star)
    return [
        f"If a companion causes the trend, it has at least {mass * masses.JUPITERS_PER_SUN:.2g} Jupiter masses, "
        f"for a star of {star:g} suns."
    ]
