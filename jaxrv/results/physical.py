"""What the orbits say of the companions themselves: masses, densities, and limits on those that were not seen."""

from typing import Any

import numpy as np
from scipy.special import expit

from jaxrv.fitting.pipeline import Outcome
from jaxrv.keys import Key
from jaxrv.model.defaults import Variable, draw, positive_measurement, settle
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Choice, Lomax, ModifiedJeffreys
from jaxrv.orbits import masses
from jaxrv.posterior import predict
from jaxrv.results.fitted import sky_of, transits_of
from jaxrv.results.summary import quantity
from jaxrv.results.transits import shapes
from jaxrv.search import verdicts
from jaxrv.search.counting import SECURE

_DETECTED = 3.0  # K over its error
_MOST_DRAWS = 100_000


def _star_mass(outcome: Outcome, count: int) -> np.ndarray:
    assert outcome.settings.star_mass is not None
    random = Key(outcome.settings.seed).fold("mass").generator()
    return draw(positive_measurement(*outcome.settings.star_mass), count, random)


def _inclinations(outcome: Outcome, slots: np.ndarray, count: int) -> np.ndarray:
    """Draw each orbit's inclination, in degrees. It is 90 for a planet with a radius, and NaN where it is unknown."""
    random = Key(outcome.settings.seed).fold("inclination").generator()
    planets = [outcome.problem.orbit(slot).planet for slot in slots.tolist()]
    given = [90.0 if each.inclination is None and each.radius is not None else each.inclination for each in planets]
    return np.column_stack([_measured(choice, 180, count, random) for choice in given])


def _measured(choice: Choice, high: float, count: int, random: np.random.Generator) -> np.ndarray:
    if choice is None:
        return np.full(count, np.nan)
    return draw(settle(Variable("", domain=(0.0, high)), choice, None), count, random)


def _or_else(values: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), others, values)


def _sines(inclination: np.ndarray) -> np.ndarray:
    """Where the inclination is unknown, the minimum mass stands in for the true one."""
    return np.sin(np.radians(np.nan_to_num(inclination, nan=90.0)))


def _keplerian_masses(outcome: Outcome, variables: dict[str, np.ndarray], slots: np.ndarray) -> dict[str, np.ndarray]:
    """Give masses in suns, and semi-major axes. Each companion orbits the star and all that lies inside its orbit."""
    (count, planets), orbit = variables["k"].shape, [variables[name] for name in ("period", "k", "e")]
    if "node" in variables:
        inside, inclination = variables["star_mass"], variables["inclination"]
    else:
        inside, inclination = _star_mass(outcome, count), _inclinations(outcome, slots, count)
        inclination = _or_else(inclination, variables.get("inclination", np.nan))
    central, own = np.empty((2, count, planets))
    ratios = [ratio for dataset in outcome.problem.datasets if (ratio := dataset.mass_ratio(variables)) is not None]
    for place, slot in enumerate(slots.tolist()):  # in order of period
        period, k, e = (values[:, place] for values in orbit)
        central[:, place] = inside
        own[:, place] = masses.minimum_mass(period, k / _sines(inclination[:, place]), e, inside)
        inside = inside * (1 + ratios[0]) if ratios and slot == 0 else inside + np.maximum(own[:, place], 0)
    return {
        "m_sin_i": masses.minimum_mass(orbit[0], orbit[1], orbit[2], central),
        "a": masses.semi_major_axis(orbit[0], central + own),
        "mass": np.where(np.isnan(inclination), np.nan, own),
    }


def _n_body_masses(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    period, k, e = (variables[name] for name in ("period", "k", "e"))
    sine, star = _sines(variables["inclination"])[:, None], variables["star_mass"]
    mass = masses.jacobi_masses(period.T, (k / sine).T, e.T, star).T
    return {"m_sin_i": mass * sine, "a": masses.semi_major_axis(period, star[:, None] + mass.cumsum(1)), "mass": mass}


def derived(outcome: Outcome, variables: dict[str, np.ndarray], slots: np.ndarray) -> dict[str, np.ndarray]:
    """Give draws of what the datasets derive, and of the masses, axes and densities. What a planet lacks is NaN."""
    problem, count, found = outcome.problem, len(variables["k"]), dict[str, np.ndarray]()
    if not len(slots):
        return found
    first = {
        name: x[:, np.argmin(slots)] if problem.dimensions.get(name) == "planet" else x for name, x in variables.items()
    }
    for dataset in problem.datasets:
        found |= dataset.derived(first)
    random = Key(outcome.settings.seed).fold("bulk").generator()
    radius = np.column_stack([_measured(problem.orbit(s).planet.radius, np.inf, count, random) for s in slots.tolist()])
    if transits := transits_of(problem):
        found |= shapes(transits, outcome, slots)
        found["inclination"] = _or_else(found["inclination"], variables.get("inclination", np.nan))
        variables = variables | found
        if outcome.settings.star_radius:
            found["star_radius"] = draw(positive_measurement(*outcome.settings.star_radius), count, random)
            own = masses.EARTH_RADII_PER_SUN * found["star_radius"][:, None] * found["radius_ratio"]
            found["radius"] = radius = _or_else(own, radius)
    if (sky := sky_of(problem)) and "star_mass" not in variables:
        found["star_mass"] = np.asarray(sky.star_mass(outcome.chains.draws))[:, 0]
        variables = variables | found
    elif outcome.settings.star_mass is None:
        return found
    sizes = _n_body_masses(variables) if problem.dynamics else _keplerian_masses(outcome, variables, slots)
    earths = masses.EARTHS_PER_SUN * _or_else(sizes["mass"], sizes["m_sin_i"])
    sizes |= {name: sizes[name] * masses.JUPITERS_PER_SUN for name in ("m_sin_i", "mass")}
    sizes |= {"mass_earth": earths, "radius": radius, "density": masses.EARTH_DENSITY * earths / radius**3}
    return found | {name: values for name, values in sizes.items() if not np.isnan(values[0]).all()}


def add_ratios(outcome: Outcome, planets: list[dict[str, Any]], slots: np.ndarray, typical: Parameters) -> None:
    """Add each given inclination to its planet's summary, and each mass over the innermost planet's."""
    if not len(slots):
        return
    inclination = _inclinations(outcome, slots, len(typical.k)) * (np.nan if outcome.problem.dynamics else 1)
    if "inclination" in typical.extras:
        inclination = typical.extras["inclination"][:, slots]
    for planet, slot, values in zip(planets, slots.tolist(), inclination.T, strict=True):
        if outcome.problem.orbit(slot).planet.inclination is not None and not np.isnan(values[0]):
            planet["inclination"] = quantity(values)
    if len(slots) > 1 and (typical.k > 0).all() and not outcome.problem.singled_out:
        k = typical.k[:, slots] / _sines(inclination)
        ratios = masses.mass_ratios(typical.period[:, slots], k, typical.e[:, slots])
        for planet, ratio in zip(planets, ratios.T, strict=True):
            planet["mass_ratio"] = quantity(ratio)


def describe(
    outcome: Outcome, planets: list[dict[str, Any]], slots: np.ndarray, variables: dict[str, np.ndarray]
) -> None:
    """Add the upper limits to each planet's summary, and whether it was detected, from the main mode's draws."""
    problem, rows = outcome.problem, np.arange(0, len(variables["k"]), 1 + len(variables["k"]) // _MOST_DRAWS)
    for place, (planet, slot) in enumerate(zip(planets, slots.tolist(), strict=True)):
        orbit = problem.orbit(slot)
        own = {name: variables[name][rows, place] for name in ("k", "mass_earth", "mass", "density") if name in planet}
        # The default priors lean towards zero, which would make a limit too tight. So limits take a flat one.
        weights = np.ones(len(rows))
        if isinstance(orbit.k, ModifiedJeffreys | Lomax) and not planet["open"]:
            weights = np.exp(-orbit.k.log_density(own["k"]))
        for name, values in own.items():
            planet[f"{name}_upper"] = float(np.quantile(values, 0.95, weights=weights, method="inverted_cdf"))
        k = planet["k"]
        found_blind = slot < problem.singled_out or problem.interchangeable(slot + 1)[slot]
        planet["detected"] = (
            bool(found_blind or orbit.planet.imaged is not None)
            or k["median"] > _DETECTED * (k["upper"] - k["lower"]) / 2
        )
        if planet["detected"] and planet["verdict"] == "not detected":  # it was on the edge, and has more draws now
            planet |= {"verdict": "companion", "reasons": []}
        elif not planet["detected"] and orbit.timed:
            limit = f"The velocities do not show it: K is below {planet['k_upper']:.3g} m/s, with 95% probability."
            planet |= {"verdict": "not detected", "reasons": [limit]}
        elif not planet["detected"] and planet["verdict"] == "companion":
            planet["detected"] = True  # its evidence says so, though K has a long tail


def acceleration(outcome: Outcome, trend: dict[str, Any], typical: Parameters) -> dict[str, Any] | None:
    """Describe the companion that a trend stands for, which is too distant to give an orbit."""
    if outcome.choice is None or outcome.choice.drift is None:
        return None
    problem, star = outcome.problem, (outcome.settings.star_mass or (1.0,))[0]
    best = outcome.best._replace(noise={name: np.median(values, 0) for name, values in typical.noise.items()})
    probability, reasons = float(expit(outcome.choice.drift)), []
    if probability < SECURE:
        reasons.append(f"Its probability is {min(probability, 0.989):.3f}, and a companion needs {SECURE}.")
    drift = predict.star_velocity(problem, best, problem.time, slots=slice(0))
    reasons += verdicts.slow_and_small(verdicts.outline(problem, best, 4 * problem.baseline, 0.0, 0.0, drift))
    mass = masses.least_mass_of_drift(trend["slope"]["median"], problem.baseline, star) * masses.JUPITERS_PER_SUN
    standing = {"probability": probability, "verdict": "doubtful" if reasons else "companion", "reasons": reasons}
    return standing | {"slope": trend["slope"], "least_mass": mass, "star_mass": star}
