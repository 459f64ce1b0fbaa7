"""What a fit says of the astrometry: the angles in each mirror mode, what it shows, and whether it agrees."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc

from jaxrv.fitting.pipeline import Outcome
from jaxrv.keys import Key
from jaxrv.model.astrometry.sky import Sky
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.orbits import masses
from jaxrv.orbits.conventions import circular_mean, wrap
from jaxrv.orbits.sky import AU_A_DAY, GRAVITY
from jaxrv.results.goodness import log_likelihood
from jaxrv.results.summary import quantity
from jaxrv.search.fits import carried, explore

_NEAR_EDGE_ON, _VALLEY = (
    10.0,
    0.03,
)  # with a smaller share of the draws within so many degrees of 90, there are two modes
_MOVES = 4.5  # the gain in log-likelihood from which astrometry shows a star move: three sigma
_LEAST_MIRROR = 0.005
_UNLIKELY = 1e-3  # the chance of a chi-squared that is put down to a disagreement
_FACE_ON = 0.005  # the chance of an inclination that asks for another explanation
_COSTLY = 10.0  # in the velocities' log-likelihood
_RESTLESS = 0.5  # mas. The jitters of single stars are a few tenths at most.


def _direction(degrees: np.ndarray) -> dict[str, float]:
    """Give the interval of an angle about its own middle, with the median between 0 and 360."""
    found = quantity(np.degrees(wrap(np.radians(degrees), circular_mean(np.radians(degrees).ravel()))))
    return {end: value - 360 * (found["median"] // 360) for end, value in found.items()}


def _angles(inclination: np.ndarray, node: np.ndarray) -> dict[str, Any]:
    """A median between two modes would be a value that the data rule out, so each mode gets its own."""
    main = (inclination > 90) == (np.median(inclination) > 90)
    if np.mean(np.abs(inclination - 90) < _NEAR_EDGE_ON) > _VALLEY or 1 - main.mean() < _LEAST_MIRROR:
        return {"inclination": quantity(inclination), "node": _direction(node)}
    return {
        "inclination": quantity(inclination[main]),
        "node": _direction(node[main]),
        "mirror_inclination": quantity(inclination[~main]),
        "mirror_node": _direction(node[~main]),
        "mirror_probability": float(1 - main.mean()),
    }


def describe_planets(
    problem: Problem,
    sky: Sky,
    planets: list[dict[str, Any]],
    slots: np.ndarray,
    draws: dict[str, np.ndarray],
    typical: Parameters,
) -> None:
    """Add the angles to each planet's summary, and say what the astrometry shows of it."""
    gains = sky.gains(typical.take(slice(None, None, 1 + len(typical.k) // 200)))
    heaviest = np.argmax([0, *np.median(sky.system(typical).shares, 0)]) - 1
    for place, (planet, slot) in enumerate(zip(planets, slots.tolist(), strict=True)):
        planet |= _angles(draws["inclination"][:, place], draws["node"][:, place])
        planet["moves_the_star"] = bool(gains[slot] > _MOVES)
        planet["imaged"] = problem.orbit(slot).planet.imaged is not None
        planet["astrometry_notes"] = notes = []
        if not (planet["moves_the_star"] or planet["imaged"]):
            notes.append(
                "The astrometry does not show the star move with it, so its mass is a limit: below "
                f"{planet['mass_upper']:.3g} Jupiters, with 95% probability. Its angles follow mostly from the priors."
            )
        elif not planet["moves_the_star"] and not len(problem.rv) and "companion_velocities" in sky.kinds:
            notes.append("Its mass is only what the orbit leaves of the total, beside the star's mass that was given.")
        elif not planet["moves_the_star"] and not len(problem.rv):
            notes.append("Images hardly weigh a companion, so its mass and K follow mostly from the priors.")
        if "mirror_probability" in planet:
            notes.append(
                f"The orbit may also turn the other way on the sky, with a probability of "
                f"{planet['mirror_probability']:.2f}. The mass allows for both."
            )
        if slot == heaviest and "companion_light" in typical.geometry:
            planet["flux_ratio"] = quantity(typical.geometry["companion_light"])
        if not (len(problem.rv) or planet["imaged"]) and "flux_ratio" not in typical.extras:
            notes.append(
                "Its mass is that of a dark companion. Twin stars fit as well, since their centre of light hardly "
                "moves. Velocities, or the star's brightness for its colour, would tell them apart."
            )
        if not len(problem.rv) and "companion_velocities" not in sky.kinds:
            notes.append("Without velocities, the node and omega may both be 180 degrees out.")


def _of_trend(typical: Parameters, slope: int) -> dict[str, Any]:
    """The acceleration is G m / r^2, and the separation on the sky is r sin(tilt)."""
    tilt, apart = np.radians(typical.geometry["trend_tilt"]), 1000 / typical.geometry["parallax"]
    pull = np.abs(typical.linear[:, [slope]]) / AU_A_DAY / np.cos(tilt)
    mass = pull * (apart / np.sin(tilt)) ** 2 / GRAVITY * masses.JUPITERS_PER_SUN
    return {"trend_angle": _direction(typical.geometry["trend_angle"]), "mass_at_one_arcsec": quantity(mass)}


def fits(sky: Sky, best: Parameters) -> dict[str, dict[str, float]]:
    """Give each kind's chi-squared at the best fit, and its number of measurements less its linear parameters."""
    return {
        name: {"chi_squared": float((misfit.standardised**2).sum()), "measurements": sky.kinds[name].measurements}
        for name, misfit in sky.misfits(best.take(np.newaxis)).items()
    }


def describe(sky: Sky, best: Parameters, typical: Parameters) -> dict[str, Any]:
    trend = {} if sky.slope is None else _of_trend(typical, sky.slope)
    return trend | {"fits": fits(sky, best)}


def trend_note(described: dict[str, Any]) -> list[str]:
    if "mass_at_one_arcsec" not in described:
        return []
    return [
        "The trend and the acceleration on the sky weigh their cause for each separation: it has about "
        f"{described['mass_at_one_arcsec']['median']:.3g} Jupiter masses, times the square of its separation in arcsec."
    ]


def warnings(outcome: Outcome, sky: Sky, typical: Parameters) -> Iterator[str]:
    problem, best = outcome.problem, outcome.best
    advice = "Check that both are of one star, and the star's mass and parallax. A companion may be missing: "
    advice += "trend = 1 in a model allows for a distant one."
    start = "The astrometry and the velocities disagree" if len(problem.rv) else "The astrometry is not fitted"
    for name, own in fits(sky, best).items():
        if chdtrc(own["measurements"], own["chi_squared"]) < _UNLIKELY:
            found = f"the {name.replace('_', ' ')} have a chi-squared of {own['chi_squared']:.4g}"
            yield f"{start}: {found}, for {own['measurements']} measurements. {advice}"
    if len(problem.rv):
        plain = Problem(problem.data.without_astrometry(), problem.model)
        both = carried(best.take(np.newaxis), problem, plain)
        lost = (
            log_likelihood(plain, explore(plain, both, Key(0)).at_modes.take([0]))[0] - log_likelihood(plain, both)[0]
        )
        if lost > _COSTLY:
            yield f"{start}: fitting both costs the velocities {lost:.0f} in ln L. {advice}"
    mass, (given, error) = np.asarray(sky.star_mass(typical)), outcome.settings.star_mass or (np.nan, 0.0)
    if typical.planets and abs(mass.mean() - given) > 3 * np.hypot(mass.std(), error) + 1e-9:
        yield f"The orbit gives the star {mass.mean():.3g} suns, and not {given:g}. Check its mass and its parallax."
    if (jitter := float(np.median(typical.geometry.get("astrometric_jitter", 0.0)))) > _RESTLESS:
        yield f"{start}: Gaia's transits scatter by {jitter:.2g} mas more than their errors. {advice}"
    if sky.kinds.keys() == {"proper_motions"}:
        for slot, own in enumerate(typical.extras["inclination"].T):
            tilt = float(np.median(90 - np.abs(90 - own)))
            if (chance := 1 - math.cos(math.radians(tilt))) < _FACE_ON:
                yield (
                    f"{start}, unless the orbit at {best.period[slot]:.4g} d is within {tilt:.2g} degrees of face-on. "
                    f"That has a chance of {chance:.1g}, so doubt its mass. {advice}"
                )
