"""List the planets that transit, before the velocities are searched.

A box proposes each, and the light curves' own density fits it. What that leaves gives the noise, and the next box.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrv.data.light_curves import PPM
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError, unknown_name
from jaxrv.keys import Key
from jaxrv.model import knowledge
from jaxrv.model.defaults import ANY_NUMBER, Variable, likely_range, settle
from jaxrv.model.photometry import boxes
from jaxrv.model.photometry.boxes import Boxes, Flat
from jaxrv.model.photometry.noise import Photometry
from jaxrv.model.photometry.transits import ANY_DENSITY, ANY_RATIO, DENSITY, OF_EACH, Transits, name_for
from jaxrv.model.priors import Bounds, Choice, LogUniform, Prior, Uniform
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.model.terms.keplerian import Planet
from jaxrv.orbits import masses
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior.prior import time_of_phase
from jaxrv.search import counting
from jaxrv.search.account import Account
from jaxrv.search.fits import Fit, checked, without_planets
from jaxrv.search.photometry import Leftover
from jaxrv.search.trials import sought_afresh, with_another_planet

# Signal-to-noise ratios: at a period that other data give; at any period; and of one event in a long light curve,
# whose glitches are far from normal.
_EXPECTED, _BLIND, _SINGLE = 6.0, 8.0, 20.0
_POINTED = 0.1  # the share of a light curve's rows, from which its observers aimed at the transit
_ROUNDING = 2e-3  # of a period that is given with no error
_SIGMAS, _SPARE = (
    10.0,
    1.35,
)  # the half-width of the priors on the ephemeris; and the longest transit over the fitted one
_GIANT_RATIO, _LONGEST_PERIOD, _MOST_ECHOES = 0.055, 1e4, 3


class Found(NamedTuple):
    planet: Planet
    box: Boxes
    leftovers: list[Leftover]


def check_light_curves(data: RVData, model: Model, by_default_method: bool) -> None:
    """Raise if the model and the light curves do not go together."""
    curves = {
        each.name: model.light_curves.get(each.name, Photometry()).band or each.band for each in data.light_curves
    }
    named = [name for name in model.geometry if name.startswith((*OF_EACH, DENSITY.name))]
    asked = [*named, *model.light_curves, *("radius_ratio" for each in model.planets if each.radius_ratio is not None)]
    if asked and not curves:
        raise InputError(
            f"the model has {asked[0]}, which needs a light curve. Give one with --light-curve, or drop it."
        )
    if curves and not by_default_method:
        raise InputError(
            "transits are fitted with Keplerian orbits, by the default method. Drop --dynamics and --method."
        )
    for name in model.light_curves.keys() - curves:
        raise unknown_name("light curve", name, curves)
    known = [
        DENSITY.name,
        *(
            name_for(x, own)
            for name, band in curves.items()
            for x, own in zip(OF_EACH, (band, band, name), strict=True)
        ),
    ]
    for name in {*named} - {*known}:
        raise unknown_name("parameter under geometry", name, known)
    for planet in model.planets:
        if planet.radius_ratio is not None and None in (planet.period, planet.t_conjunction):
            raise InputError("a planet with a radius_ratio needs a period and a t_conjunction. Give both, or none.")


def bare(model: Model) -> Model:
    """Give the model without its transits."""
    return dataclasses.replace(model, planets=[dataclasses.replace(x, longest_transit=None) for x in model.planets])


def _signal_to_noise(leftovers: list[Leftover], box: Boxes) -> tuple[float, np.ndarray]:
    """Give a box's own under the whole noise, and the share of its square that each transit brings.

    A wave of the same period is fitted beside it, if the light curve has enough of them to tell.
    """
    pull = information = 0.0
    events: dict[float, float] = {}
    for each in leftovers:
        time = each.curve.time[each.kept]
        inside, angle = box.holds(time), TURN * np.outer([1, 2], (time - box.time) / box.period)
        if not inside.any():
            continue
        waves = [*np.cos(angle), *np.sin(angle)] if len(np.unique(box.turns(time[inside]))) > 3 else []
        columns = np.array([-1.0 * inside, *waves])
        variance = np.linalg.pinv(each.left.products(columns), hermitian=True)
        if variance[0, 0] > 0:
            pull += variance[0] @ (columns @ each.left.pull) / variance[0, 0]
            information += 1 / variance[0, 0]
        for turn, own in zip(box.turns(time[inside]).tolist(), -each.left.pull[inside], strict=True):
            events[turn] = events.get(turn, 0.0) + own
    shares = np.array(list(events.values()))
    return pull / (information**0.5 + 1e-300), shares / (shares.sum() + 1e-300)


def _given(leftovers: list[Leftover], box: Boxes, key: Key) -> list[Leftover]:
    """The noise has swollen to hide the transit, so measure it again without that."""
    without = [each.less(-box.depth * box.holds(each.curve.time)).with_noise(key) for each in leftovers]
    return [dataclasses.replace(each, settled=own.settled) for each, own in zip(leftovers, without, strict=True)]


def _is_real(leftovers: list[Leftover], box: Boxes, needed: float) -> bool:
    ratio, shares = _signal_to_noise(leftovers, box)
    is_pointed = any(box.holds(each.curve.time).mean() > _POINTED for each in leftovers)
    # Without its best event it must still show, and the more clearly the fewer are left.
    count = len(shares)
    repeats = count > 1 and ratio * (1 - shares.max()) / (1 - 1 / count) ** 0.5 > needed * (0.5 + 1 / count)
    return ratio > (needed if repeats or is_pointed else _SINGLE)


def _ephemeris(found: Boxes, rows: Flat, offset: float, reach: tuple[float, float]) -> tuple[Prior, Prior]:
    """Give priors that hold all the plausible boxes. The time is that of the transit in the middle of the data."""
    best, plausible = found.best, found.plausible
    inside = best.holds(rows.time)
    turns, weight = best.turns(rows.time[inside]), -(rows.weight * rows.values)[inside]
    middle = np.quantile(turns, 0.5, weights=np.maximum(weight, 0) + 1e-300, method="inverted_cdf")
    time, slack = best.time + middle * best.period - offset, best.duration / 4 / max(np.ptp(turns), 1)
    low, high = plausible.period.min() - slack, plausible.period.max() + slack
    if not np.ptp(turns):  # a single transit says only which periods would have given another
        low, high = (low if low > found.period[0] else reach[0]), reach[1]
    return LogUniform(float(low), float(high)), Uniform(
        float(time - best.duration / 2), float(time + best.duration / 2)
    )


def _alone(data: RVData, model: Model, leftovers: list[Leftover], planet: Planet, key: Key) -> tuple[Fit, Transits]:
    """Fit one planet's transits with no velocities, as those of a round orbit about a star of any density."""
    curves = [dataclasses.replace(each.curve, flux=np.exp(each.values / PPM)) for each in leftovers]
    own = Model(
        planets=[
            dataclasses.replace(
                planet,
                k=1e-3,
                e=0.0,
                omega=None,
                omega_degrees=None,
                t_eclipse=None,
                sqrt_e_cos_omega=None,
                sqrt_e_sin_omega=None,
            )
        ],
        light_curves={each.curve.name: each.settled for each in leftovers},
        geometry={name: x for name, x in model.geometry.items() if name.startswith(OF_EACH)}
        | {DENSITY.name: ANY_DENSITY},
        noise="gaussian",
    )
    problem = Problem(RVData([], [], [], time_offset=data.time_offset, light_curves=curves), own)
    (transits,) = problem.observations
    assert isinstance(transits, Transits)
    return checked(with_another_planet(problem, without_planets(problem).take(0), key)), transits


def _fitted(data: RVData, model: Model, leftovers: list[Leftover], planet: Planet, box: Boxes, key: Key) -> Found:
    """Take a planet's transits out of the light curves. Its priors that came from the box are then narrowed."""
    given = planet.radius_ratio is not None
    longest = planet.longest_transit or 24 * min(2.5 * box.duration + 0.02, box.period / 2)
    planet = dataclasses.replace(
        planet, radius_ratio=planet.radius_ratio if given else ANY_RATIO, longest_transit=longest
    )
    fit, transits = _alone(data, model, leftovers, planet, key)
    draws = [fit.around(mode, 100, key.generator()) for mode in range(len(fit.modes.height))]
    best, hours = fit.at_modes.take([0]), [24 * np.asarray(transits.planet(each, 0).duration) for each in draws]
    longest = max(_SPARE * each[0] + _SIGMAS / 2 * np.std(each) for each in hours)
    planet = dataclasses.replace(planet, longest_transit=float(f"{min(longest, 12 * box.period):.3g}"))
    if not given and isinstance(planet.t_conjunction, Uniform):
        since = planet.t_conjunction.quantile(0.5) - fit.problem.epoch
        times = [fit.problem.epoch + time_of_phase(each, True, since)[:, 0] for each in draws]
        narrowed: dict[str, Choice] = {"t_conjunction": _narrowed(planet.t_conjunction, times)}
        if isinstance(planet.period, LogUniform) and planet.period.high < 1.1 * planet.period.low:
            narrowed["period"] = _narrowed(planet.period, [each.period[:, 0] for each in draws])
        planet = dataclasses.replace(planet, **narrowed)  # type: ignore[arg-type]
    fluxes = [transits.flux(best, curve, curve.given.time)[0] for curve in transits.curves]
    leftovers = [each.less(PPM * np.log(flux)) for each, flux in zip(leftovers, fluxes, strict=True)]
    depth = PPM * fit.theta.extras["radius_ratio"][0] ** 2
    return Found(planet, box._replace(depth=depth), leftovers)


def _narrowed(prior: Prior, modes: list[np.ndarray]) -> Prior:
    """Each mode's first draw is its peak."""
    ends = np.array([(own[0], _SIGMAS * np.std(own)) for own in modes]) @ [[1, 1], [-1, 1]]
    return prior.within(float(ends.min()), float(ends.max()))


def _range(choice: Choice) -> tuple[float, float]:
    """Give the periods at which a listed planet's transits are sought."""
    if isinstance(choice, Bounds):
        return max(choice.low, boxes.SHORTEST_PERIOD), min(choice.high, _LONGEST_PERIOD)
    low, high = likely_range(settle(Variable("period", domain=ANY_NUMBER), choice, None))
    return max(low * (1 - _ROUNDING), 1e-2), high * (1 + _ROUNDING)


def _from_velocities(data: RVData, model: Model, key: Key) -> Iterator[Planet]:
    """Give the periods of the velocities' two clearest signals."""
    problem = Problem(RVData(data.time, data.rv, data.error, data.instrument), Model(noise="gaussian", nights="visits"))
    planets = sum(problem.nights > problem.free_parameters(count) for count in (1, 2))
    for before, fit in itertools.pairwise(sought_afresh(problem, planets, key)):
        if (
            fit.log_evidence > before.log_evidence + counting.SECURE_GAIN
            and (period := fit.theta.period[-1]) < problem.baseline
        ):
            cycles = problem.baseline / period
            yield Planet(period=Bounds(period / (1 + 0.3 / cycles), period / (1 - 0.3 / cycles)))


class _Listing:
    """The transits so far, and what they leave of the light curves."""

    def __init__(self, data: RVData, model: Model, key: Key) -> None:
        self.data, self.model, self.key, self.found = data, model, key, list[Found]()
        own = [Leftover.of(each, model.light_curves.get(each.name, Photometry())) for each in data.light_curves]
        self.leftovers, self.echoes = [each.with_noise(key, first=True) for each in own], 0

    def seek(self, planet: Planet, needed: float) -> Planet | None:
        """Seek transits in the range of this planet's period. If they are there, give the planet that makes them."""
        rows, reach = Flat.joined([each.flat.tamed for each in self.leftovers]), (boxes.SHORTEST_PERIOD, _LONGEST_PERIOD)
        if planet.period is not None:
            reach = _range(planet.period)
        found = boxes.anywhere(rows, reach[0], None if planet.period is None else reach[1])
        box = found.best
        if planet.radius_ratio is None and box.gain < needed**2:
            return None
        leftovers = _given(self.leftovers, box, self.key)
        if planet.radius_ratio is None:
            if not _is_real(leftovers, box, needed):
                return None
            if self._is_echo(box):
                self.echoes += 1
                self.leftovers = [
                    x.less(-box.depth * box.holds(x.curve.time)).with_noise(self.key) for x in self.leftovers
                ]
                return self.seek(planet, needed) if self.echoes <= _MOST_ECHOES else None
            period, time = _ephemeris(found, rows, self.data.time_offset or 0.0, reach)
            is_known = planet.period is not None and period.low <= reach[0] and period.high >= reach[1]
            planet = dataclasses.replace(
                planet, period=planet.period if is_known else period, t_conjunction=time, t_periastron=None
            )
        self.found.append(_fitted(self.data, self.model, leftovers, planet, box, self.key))
        self.leftovers = [each.with_noise(self.key) for each in self.found[-1].leftovers]
        return self._described(self.found[-1])

    def _is_echo(self, box: Boxes) -> bool:
        """An eclipse, or what a fit leaves of an earlier transit, is no further planet. The probes name those."""
        for earlier in (each.box for each in self.found):
            ratio = max(box.period / earlier.period, earlier.period / box.period)
            time = np.concatenate([each.curve.time[box.holds(each.curve.time)] for each in self.leftovers])
            beside = earlier._replace(duration=2 * earlier.duration + box.duration).holds(time)
            if (ratio < 3.5 and abs(ratio - round(ratio)) < 2e-3 * ratio) or beside.mean() > 0.7:
                return True
        return False

    def _described(self, found: Found) -> Planet:
        """The transit gives the radius and the inclination, and says which prior on e suits the planet."""
        planet, ratio, star = found.planet, math.sqrt(found.box.depth / PPM), self.model.star_radius
        if (planet.e is None and not planet.constraints) or planet.e == knowledge.usual_eccentricity(9e9, 0):
            radius = masses.EARTH_RADII_PER_SUN * ratio * np.ravel(star or 1.0)[0]
            planet = dataclasses.replace(planet, e=knowledge.usual_eccentricity(_range(planet.period)[1], radius))
        return dataclasses.replace(planet, radius=None, inclination=None)


def listed(data: RVData, model: Model, most: int, key: Key) -> tuple[Model, Account]:
    """Give the model with up to so many planets, those that transit among them, and the light curves' noise settled."""
    if (
        all(each.longest_transit for each in model.planets if each.is_seen)
        and model.fitted_to
        and data_is_closed(data, model)
    ):
        return model, Account()
    listing, planets, account = _Listing(data, model, key), list(model.planets), Account()
    for place, planet in enumerate(planets):
        seen = None if planet.period is None or planet.imaged is not None else listing.seek(planet, _EXPECTED)
        planets[place] = seen or planet
        if planet.t_conjunction is not None and planet.radius_ratio is None:
            period = math.sqrt(math.prod(_range(planet.period))) if planet.period is not None else math.nan
            if seen:
                account = account.adding(
                    notes=[
                        f"The light curves time the transits at {period:.6g} d. The given ephemeris said where to look."
                    ]
                )
            else:
                account = account.adding(
                    warnings=[
                        f"The light curves show no transit at {period:.6g} d, so that planet has no radius from them."
                    ]
                )
    blind = dataclasses.replace(model.search, period=model.search.period)
    while len(planets) < most and (seen := listing.seek(blind, _BLIND)):
        planets.append(seen)
    for hint in _from_velocities(data, model, key) if len(planets) < most else ():
        low, high = _range(hint.period)
        if len(planets) < most and not any(low < each.box.period < high for each in listing.found):
            planets += filter(None, [listing.seek(dataclasses.replace(blind, period=hint.period), _EXPECTED + 1)])
    if not listing.found:
        warning = (
            "No transit was found in the light curves, so the velocities were fitted alone. Check that the times and "
            "the fluxes were read as they are meant, or give an ephemeris with --transit."
        )
        account = account.adding(warnings=[warning])
    settled = {each.curve.name: each.with_noise(key, last=True).settled for each in listing.leftovers}
    return dataclasses.replace(model, planets=planets, light_curves=settled), account


def data_is_closed(data: RVData, model: Model) -> bool:
    return all(
        each.name in model.light_curves and None not in vars(model.light_curves[each.name]).values()
        for each in data.light_curves
    )
