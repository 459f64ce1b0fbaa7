"""List the planets that transit, before the velocities are searched.

A box proposes each, and the light curves' own density fits it. What that leaves gives the noise, and the next box.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrv.data.light_curves import PPM
from jaxrv.data.observations import RVData
from jaxrv.keys import Key
from jaxrv.model import knowledge
from jaxrv.model.defaults import likely_range, with_error
from jaxrv.model.photometry import boxes
from jaxrv.model.photometry.boxes import Boxes, Flat
from jaxrv.model.photometry.noise import Photometry
from jaxrv.model.photometry.transits import ANY_DENSITY, ANY_RATIO, DENSITY, OF_EACH, RATIO, Transits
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
from jaxrv.search.photometry.leftovers import Leftover, given, stands_out
from jaxrv.search.trials import sought_afresh, with_another_planet

_EXPECTED, _BLIND = 6.0, 8.0  # signal-to-noise ratios: at the period of a listed planet, and at any other
_ROUNDING = 2e-3  # by which a listed period may be out
_SIGMAS, _SPARE = 10.0, 1.2  # the half-width of the priors on an ephemeris; and the longest transit over the fitted one
_CROWDED = 1.02  # the ratio of periods below which two orbits would cross
_LONGEST_PERIOD, _MOST_ECHOES = 1e4, 3
_NONE_FOUND = (
    "No transit was found in the light curves, so the velocities were fitted alone. Check that the times and the "
    "fluxes were read as they are meant, or give an ephemeris with --transit."
)


def _range(period: Choice) -> tuple[float, float]:
    """Give the periods at which a planet's transits are sought."""
    if period is None:
        return boxes.SHORTEST_PERIOD, _LONGEST_PERIOD
    low, high = (period.low, period.high) if isinstance(period, Bounds) else likely_range(period)
    high = min(high * (1 + _ROUNDING), max(_LONGEST_PERIOD, 2 * low))
    return max(low * (1 - _ROUNDING), min(boxes.SHORTEST_PERIOD, high / 2)), high


def _timed(planet: Planet, found: Boxes, rows: Flat, offset: float) -> Planet:
    """Give it priors that hold all the plausible boxes. Its time is that of a transit in the middle of the data."""
    best, plausible, inside = found.best, found.plausible.period, found.best.holds(rows.time)
    turns, weight = best.turns(rows.time[inside]), np.maximum(-rows.weight * rows.values, 1e-300)[inside]
    time = float(best.time + np.quantile(turns, 0.5, weights=weight, method="inverted_cdf") * best.period - offset)
    slack, (shortest, longest) = best.duration / 4 / max(np.ptp(turns), 1), _range(planet.period)
    room = (plausible.max() / plausible.min()) ** 0.05  # for the velocities' peak, if it is at the longest alias
    period: Choice = LogUniform(float((plausible.min() - slack) / room), float((plausible.max() + slack) * room))
    if not np.ptp(turns):  # one transit says only which periods would have given another
        period = planet.period or LogUniform(max(float(plausible.min()), shortest), longest)
    conjunction = Uniform(time - float(best.duration) / 2, time + float(best.duration) / 2)
    return dataclasses.replace(planet, period=period, t_conjunction=conjunction, t_periastron=None)


def _narrowed(prior: Prior, modes: list[np.ndarray], margin: float = 0.0) -> Prior:
    """Cut a prior to where the draws round these modes lie. The first of each is its peak."""
    ends = np.array([(own.flat[0], _SIGMAS * np.std(own) + margin) for own in modes]) @ [[1, 1], [-1, 1]]
    return prior.within(float(ends.min()), float(ends.max()))


def _dips(fit: Fit, transits: Transits) -> list[np.ndarray]:
    """Give what a fit's transits take from each light curve, in ppm."""
    return [PPM * np.log(transits.flux(fit.at_modes.take([0]), each, each.given.time)[0]) for each in transits.curves]


def _from_velocities(data: RVData, key: Key) -> Iterator[Bounds]:
    """Give the periods of the velocities' two clearest signals."""
    problem = Problem(RVData(data.time, data.rv, data.error, data.instrument), Model(noise="gaussian", nights="visits"))
    planets = sum(problem.nights > problem.free_parameters(count) for count in (1, 2))
    for before, fit in itertools.pairwise(sought_afresh(problem, planets, key)):
        period, share = fit.theta.period[-1], 0.3 * fit.theta.period[-1] / problem.baseline
        if fit.log_evidence > before.log_evidence + counting.SECURE_GAIN and period < problem.baseline:
            yield Bounds(period / (1 + share), period / (1 - share))


class _Listing:
    """The model's planets as they gain their transits, and what those leave of the light curves."""

    def __init__(self, data: RVData, model: Model, key: Key) -> None:
        self.data, self.model, self.key = data, model, key
        own = [Leftover.of(each, model.light_curves.get(each.name, Photometry())) for each in data.light_curves]
        self.leftovers = [each.with_noise(key, first=True) for each in own]
        self.planets, self.boxes = list(model.planets), list[Boxes]()

    @property
    def _rows(self) -> Flat:
        return Flat.joined([each.flat.tamed for each in self.leftovers])

    def detected(self, period: Choice, needed: float) -> tuple[Boxes, list[Leftover]] | None:
        """Give the boxes round the best one at such a period, if it is a new transit; and the noise beside that."""
        shortest, longest = _range(period)
        for _ in range(_MOST_ECHOES):
            found = boxes.anywhere(self._rows, needed**2, shortest, None if period is None else longest)
            if found is None:
                return None
            dips = [-found.best.depth * found.best.holds(each.curve.time) for each in self.leftovers]
            leftovers = given(self.leftovers, dips, self.key)
            if needed and not stands_out(leftovers, found.best, needed):
                before, self.leftovers = self.leftovers, [each.beside_a_false(found.best) for each in self.leftovers]
                if self.leftovers == before:
                    return None
            elif needed and self._is_echo(found.best):
                self.leftovers = list(map(Leftover.less, leftovers, dips))
            else:
                return found, leftovers
        return None

    def _is_echo(self, box: Boxes) -> bool:
        """An eclipse, or what a fit leaves of an earlier transit, is no further planet. The probes name those."""
        time = self._rows.time
        time = time[box.holds(time)]
        for earlier in self.boxes:
            ratio = max(box.period / earlier.period, earlier.period / box.period)
            beside = earlier._replace(duration=2 * earlier.duration + box.duration).holds(time)
            is_multiple = ratio < 3.5 and abs(ratio / round(ratio) - 1) < _ROUNDING / 4
            if is_multiple or ratio < _CROWDED or beside.mean() > 0.7:
                return True
        return False

    def _alone(self, planet: Planet, leftovers: list[Leftover], rough: Fit | None = None) -> tuple[Fit, Transits]:
        """Fit one planet's transits with no velocities, as those of a round orbit about a star of any density.

        A `rough` fit, under an earlier measure of the noise, says where to start.
        """
        kept = ("period", "t_conjunction", "radius_ratio", "impact", "longest_transit")
        geometry = {name: choice for name, choice in self.model.geometry.items() if name.startswith(OF_EACH)}
        model = Model(
            planets=[Planet(k=1e-3, e=0.0, **{name: getattr(planet, name) for name in kept})],
            light_curves={each.curve.name: each.settled for each in leftovers},
            geometry=geometry | {DENSITY.name: ANY_DENSITY},
            noise="gaussian",
        )
        curves = [dataclasses.replace(each.curve, flux=np.exp(each.values / PPM)) for each in leftovers]
        problem = Problem(RVData([], [], [], time_offset=self.data.time_offset, light_curves=curves), model)
        (transits,) = problem.observations
        assert isinstance(transits, Transits)
        if rough:
            return checked(rough.under(problem, self.key)), transits
        return checked(with_another_planet(problem, without_planets(problem).take(0), self.key)), transits

    def add(self, place: int, found: Boxes, leftovers: list[Leftover], needed: float) -> bool:
        """Give the planet in this place, which may be a further one, these transits; if their fit bears them out."""
        asked, box = [*self.planets, self.model.search][place], found.best
        planet = asked if asked.is_seen else _timed(asked, found, self._rows, self.data.time_offset or 0.0)
        hours = asked.longest_transit or 24 * float(min(2.2 * box.duration + 0.02, box.period / 2))
        planet = dataclasses.replace(planet, radius_ratio=asked.radius_ratio or ANY_RATIO, longest_transit=hours)
        # What a box leaves swells the noise, and what a fit under that noise leaves can pass for bad rows.
        leftovers = [x.doubting_a_box(before, self.key) for x, before in zip(leftovers, self.leftovers, strict=True)]
        rough, transits = self._alone(planet, leftovers)
        leftovers = given(leftovers, _dips(rough, transits), self.key)
        fit, transits = self._alone(planet, leftovers, rough)
        best = fit.at_modes.take([0])
        gain = 2 * (transits.log_likelihood(best) - transits.log_likelihood(best.pick([]))).item()
        if needed and gain < needed**2:
            return False
        self.planets[place : place + 1] = [self._settled(asked, planet, fit, transits, gain)]
        self.leftovers = [x.with_noise(self.key) for x in map(Leftover.less, leftovers, _dips(fit, transits))]
        self.boxes.append(box)
        return True

    def _settled(self, asked: Planet, planet: Planet, fit: Fit, transits: Transits, gain: float) -> Planet:
        """Narrow what came from the box, so that few rows need a model. The planet's size picks its prior on e."""
        modes = [fit.around(mode, 100, self.key.generator()) for mode in range(len(fit.modes.height))]
        shapes = [transits.planet(each, 0) for each in modes]
        hours = [24 * np.asarray(each.duration) for each in shapes]
        longest = max(each[0] for each in hours) * (_SPARE + 2 * _SIGMAS / max(gain, 1) ** 0.5) + 3 * np.std(hours[0])
        changes: dict[str, Any] = {"radius": None, "inclination": None}
        changes["longest_transit"] = asked.longest_transit or float(f"{longest:.3g}")
        if isinstance(time := planet.t_conjunction, Prior) and time != asked.t_conjunction:
            since = time.quantile(0.5) - fit.problem.epoch
            # The middle of an eccentric orbit's transit lies up to this far from its conjunction.
            lag = max(np.max(each.period / TURN * (each.impact / each.axis) ** 2) for each in shapes)
            times = [fit.problem.epoch + time_of_phase(each, True, since) for each in modes]
            changes["t_conjunction"] = _narrowed(time, times, float(lag))
        if isinstance(period := planet.period, Prior) and period != asked.period and period.high < 1.1 * period.low:
            changes["period"] = _narrowed(period, [each.period for each in modes])
        if planet.e in (None, knowledge.TRANSITING_E) and not planet.constraints:
            radius = (
                masses.EARTH_RADII_PER_SUN * with_error(self.model.star_radius)[0] * fit.theta.extras[RATIO.name][0]
            )
            changes["e"] = knowledge.usual_eccentricity(_range(planet.period)[1], radius)
        return dataclasses.replace(planet, **changes)

    def seek(self, place: int, period: Choice, needed: float) -> bool:
        found = self.detected(period, needed)
        return found is not None and self.add(place, *found, needed)

    def owner(self, found: Boxes) -> int:
        """Give the place of the listed planet whose period these boxes could have, or else that of a further one."""
        periods, ranges = found.plausible.period, [_range(each.period) for each in self.planets]
        could_be = [
            (each.timing is None, low, place)
            for place, (each, (low, high)) in enumerate(zip(self.planets, ranges, strict=True))
            if not each.is_seen and low < periods.max() and periods.min() < high
        ]
        return min(could_be)[2] if could_be else len(self.planets)


def _blind(listing: _Listing, most: int) -> Iterator[str]:
    """Take the clearest transit again and again. Give word of one that the model has no room for."""
    while found := listing.detected(listing.model.search.period, _BLIND):
        place = listing.owner(found[0])
        if place >= most:
            yield f"The light curves show a transit at {found[0].best.period:.6g} d too. Allow more planets."
            return
        is_listed = place < len(listing.planets) and listing.planets[place].period is not None
        if not (
            listing.seek(place, listing.planets[place].period, _EXPECTED)
            if is_listed
            else listing.add(place, *found, _BLIND)
        ):
            return


def listed(data: RVData, model: Model, most: int, key: Key) -> tuple[Model, Account]:
    """Give the model with its transits and its light curves' noise, and at most so many planets.

    The blind search comes before the listed periods, at which another planet's transit could pass for a single one.
    """
    if model.fitted_to and {each.name for each in data.light_curves} == model.light_curves.keys():
        return model, Account()
    listing, notes = _Listing(data, model, key), []
    for place, planet in enumerate(model.planets):
        if planet.radius_ratio is not None:
            listing.seek(place, planet.period, 0.0)
    warnings = list(_blind(listing, most))
    for place, planet in enumerate(model.planets):
        if planet.period is not None and not listing.planets[place].is_seen:
            listing.seek(place, planet.period, _EXPECTED)
        if planet.t_conjunction is not None and not planet.is_seen:
            at = f"{math.sqrt(math.prod(_range(planet.period))):.4g} d"
            if listing.planets[place].is_seen:
                notes.append(f"The light curves time the transits at {at}, in the place of the time that was given.")
            else:
                warnings.append(f"The light curves show no transit at {at}, so they give that planet no radius.")
    for period in _from_velocities(data, key) if len(listing.planets) < most else ():
        if len(listing.planets) < most and not any(period.low < each.period < period.high for each in listing.boxes):
            listing.seek(len(listing.planets), period, _BLIND)
    settled = {each.curve.name: each.with_noise(key, last=True).settled for each in listing.leftovers}
    model = dataclasses.replace(model, planets=listing.planets, light_curves=settled)
    return model, Account().adding(notes=notes, warnings=warnings if listing.boxes or warnings else [_NONE_FOUND])
