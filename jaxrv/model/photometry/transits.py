"""All of a star's light curves as one `Observation`. Planets with a `radius_ratio` transit, and no others."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data.light_curves import MINUTE, PPM, LightCurve
from jaxrv.data.observations import RVData
from jaxrv.kinds import Array
from jaxrv.model.defaults import Variable, gaussian_stand_in, likely_range, settle, with_error
from jaxrv.model.observation import Chart, Observation
from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.photometry import boxes
from jaxrv.model.photometry.boxes import Flat
from jaxrv.model.photometry.charts import Duration, Limb, Shape, chord
from jaxrv.model.photometry.noise import Photometry, Quadratic, Window, quadratic
from jaxrv.model.priors import LogStudent, LogUniform, Prior, Settled, Uniform
from jaxrv.model.terms.base import Geometric
from jaxrv.model.terms.keplerian import Orbit, Planet
from jaxrv.orbits import masses, transit
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, namespace, replaced, wrap
from jaxrv.orbits.transit import Transit
from jaxrv.peaks import peaks

RATIO, IMPACT = Variable("radius_ratio", "", "planet", (0.0, 1.0)), Variable("impact", "", "planet", vanishes=True)
DENSITY = Variable("star_density", "g/cm^3")
VARIABLES = (RATIO, IMPACT, DENSITY, Variable("duration", "h", "planet"), Variable("star_radius", "R_Sun"))
OF_EACH = ("q1_", "q2_", "dilution_")  # the beginnings of the names that go on with a band, or with a light curve
ANY_RATIO, ANY_DENSITY, _ANY_SHARE = LogUniform(0.002, 0.8), LogUniform(1e-3, 300.0), Uniform(0.0, 1.0)
_USUAL_ERRORS = 0.05, 0.04  # of a mass and a radius that are given with none (Tayar et al. 2022, ApJ 927, 31)
_INGRESS = 7.0  # 3 sqrt(6) / 2, and twice that since the limb darkening is fitted too
_DRAWS = 256  # at a time, so that their rows stay in the cache
_PEAKS, _SHAPES, _IMPACTS = 24, 3, np.array([0.2, 0.65, 0.92])  # for trials. The impacts are shares of the largest.

Measured = float | tuple[float, float] | None


def names_of(name: str, band: str | None) -> list[str]:
    """Name a band's two parameters and a light curve's dilution, in letters that any file takes."""
    return [start + re.sub(r"[^A-Za-z0-9]+", "_", str(x)) for start, x in zip(OF_EACH, (band, band, name), strict=True)]


def density_prior(star_mass: Measured, star_radius: Measured) -> Prior:
    """Its heavy tails let a transit overrule a wrong mass or radius. With one of those it is broad."""
    if star_mass is None or star_radius is None:
        return ANY_DENSITY
    (mass, mass_error), (radius, radius_error) = with_error(star_mass), with_error(star_radius)
    width = math.hypot(mass_error / mass or _USUAL_ERRORS[0], 3 * (radius_error / radius or _USUAL_ERRORS[1]))
    return LogStudent(float(masses.SUN_DENSITY * mass / radius**3), width, ANY_DENSITY.low, ANY_DENSITY.high)


class Curve(NamedTuple):
    given: LightCurve
    own: Photometry
    near: Quadratic | None

    @property
    def names(self) -> list[str]:
        return names_of(self.given.name, self.own.band)


class Transits(Observation):
    """`planets` are the model's, in their slots, and `photometry` has nothing left open."""

    sees_every_companion = False

    def __init__(
        self,
        data: RVData,
        photometry: Mapping[str, Photometry],
        planets: Sequence[Planet],
        epoch: float,
        star: tuple[Measured, Measured],
        chosen: Mapping[str, object],
    ) -> None:
        offset = data.time_offset or 0.0
        self.epoch, self._star_mass = epoch + offset, with_error(star[0])[0]
        self.windows = {
            slot: _window(each, offset) for slot, each in enumerate(planets) if each.radius_ratio is not None
        }
        own = [(each, photometry[each.name]) for each in data.light_curves]
        self.curves = [Curve(*each, quadratic(*each, tuple(self.windows.values()))) for each in own]
        self.geometry = list(self._parameters(density_prior(*star), chosen))

    def _parameters(self, density: Prior, chosen: Mapping[str, object]) -> Iterator[Geometric]:
        yield Geometric(DENSITY, density, gaussian_stand_in(density)[0])
        names = [name for each in self.curves if each.near for name in each.names[: 2 + (each.names[2] in chosen)]]
        yield from (
            Geometric(Variable(x, domain=(0.0, 1.0 + 1e-9), vanishes=True), _ANY_SHARE, 0.4)
            for x in dict.fromkeys(names)
        )

    @property
    def cost(self) -> int:
        own = [
            (each.near.places, transit.instants(MINUTE * (each.own.exposure or 0))[1])
            for each in self.curves
            if each.near
        ]
        return sum(2 * sum(map(len, places)) * len(weights) for places, weights in own)

    def determined(self, planets: int) -> int:
        """They give each transit's ephemeris, size and impact parameter, and all of their own parameters."""
        return 4 * sum(slot < planets for slot in self.windows) + len(self.geometry)

    def extras(self, planet: Planet) -> dict[Variable, Settled]:
        if planet.radius_ratio is None:
            return {RATIO: 0.0, IMPACT: 0.0}
        return {
            RATIO: settle(RATIO, planet.radius_ratio, ANY_RATIO),
            IMPACT: settle(IMPACT, planet.impact, Uniform(0.0, 2.0)),
        }

    def planet(self, theta: Parameters, slot: int) -> Transit:
        """The companion's own mass adds to the star's in Kepler's law."""
        period, k, e, omega, phase = (values[:, slot] for values in theta.orbits.values())
        mass_ratio = masses.jacobi_masses(period[None], k[None], e[None], self._star_mass)[0] / self._star_mass
        axis = transit.scaled_axis(period, theta.geometry[DENSITY.name][:, 0] * (1 + mass_ratio))
        return Transit(period, phase, e, omega, axis, *(theta.extras[x.name][:, slot] for x in (IMPACT, RATIO)))

    def loss(self, theta: Parameters, planet: Transit, curve: Curve, time: np.ndarray) -> Array:
        """Give the share of the flux that one planet takes at these Julian dates, as (time, draw)."""
        one = np.ones((len(planet.period), 1))  # a band that saw no transit has the usual limb darkening
        q1, q2, dilution = (
            theta.geometry.get(name, x * one)[:, 0] for name, x in zip(curve.names, (0.4, 0.4, 1), strict=True)
        )
        lost = transit.loss(time - self.epoch, MINUTE * (curve.own.exposure or 0.0), planet, q1, q2)
        return lost * dilution if curve.names[2] in theta.geometry else lost

    def flux(self, theta: Parameters, curve: Curve, time: np.ndarray, slots: Sequence[int] | None = None) -> np.ndarray:
        """Give the flux over its baseline, as (draw, time), with all the transits or those in some slots."""
        own = [slot for slot in (self.windows if slots is None else slots) if slot < theta.planets]
        lost = [self.loss(theta, self.planet(theta, slot), curve, time) for slot in own]
        return 1 - np.sum([np.zeros((len(time), len(theta.period))), *lost], 0).T

    def near_rows(self, theta: Parameters, planets: Mapping[int, Transit], curve: Curve) -> Array:
        """Give the logarithm of that flux in ppm, at the rows near transits, as (place, draw)."""
        assert curve.near is not None
        xp = namespace(theta.period)
        total = xp.zeros((len(curve.near.rows), len(theta.period)))
        for slot, places in zip(self.windows, curve.near.places, strict=True):
            if slot in planets and len(places):
                lost = self.loss(theta, planets[slot], curve, curve.given.time[curve.near.rows[places]])
                total = replaced(total, places, total[places] - lost)
        return PPM * xp.log1p(total)

    def log_likelihood(self, theta: Parameters) -> Array:
        xp, count = namespace(theta.period), len(theta.period)
        if xp is np and count > _DRAWS:
            parts = (theta.take(slice(start, start + _DRAWS)) for start in range(0, count, _DRAWS))
            return np.concatenate(list(map(self.log_likelihood, parts)))
        total, planets = (
            xp.zeros(count),
            {slot: self.planet(theta, slot) for slot in self.windows if slot < theta.planets},
        )
        for curve in self.curves:
            total += curve.near.log_likelihood(self.near_rows(theta, planets, curve)) if curve.near else 0
        for slot, planet in planets.items():
            total = xp.where(planet.is_possible & (planet.duration <= self.windows[slot].duration), total, -np.inf)
        return total

    def _error_of_duration(self, slot: int, depth: float) -> float:
        """Give it as a share of the duration, roughly. Half of a planet's rows lie in its transits."""
        places = [(x.near, x.near.places[list(self.windows).index(slot)]) for x in self.curves if x.near]
        weight = sum(np.diagonal(near.precision, axis1=1, axis2=2).ravel()[own].sum() for near, own in places)
        return 1 / (3 + PPM * depth * math.sqrt(weight / 2))

    def charts(self, orbits: Sequence[Orbit], near: Parameters, free: Sequence[str]) -> list[Chart]:
        """The sharpest transit sets the star's density, if it knows that better than the prior. The others follow."""
        pairs = {tuple(each.names[:2]) for each in self.curves}
        found: list[Chart] = [Limb(*pair) for pair in sorted(pairs) if {*pair} <= {*free}]
        ratio, impact = (near.extras[each.name][0] for each in (RATIO, IMPACT))
        depths = np.minimum(ratio**2, ratio**0.5 * (abs(1 + ratio - impact) / 2) ** 1.5)  # less where it grazes
        errors = {
            slot: self._error_of_duration(slot, depths[slot])
            for slot, orbit in enumerate(orbits)
            if slot in self.windows and all(isinstance(dict(orbit.extras)[x], Prior) for x in (RATIO, IMPACT))
        }
        middle, width = gaussian_stand_in(self.geometry[0].prior)
        for place, slot in enumerate(sorted(errors, key=errors.__getitem__)):
            # The density comes from the ingress, which is far less well known than the duration (Carter et al. 2008).
            error_of_density = _INGRESS * errors[slot] / depths[slot] ** 0.25
            if not place and DENSITY.name in free and error_of_density < width / middle:
                found += [Shape(slot), Duration(slot)]
            else:
                found.append(Shape(slot, (Shape(slot).log_duration(near)[0], errors[slot])))
        return found

    def leads(self, slot: int) -> bool:
        return slot in self.windows and any(each.near for each in self.curves)

    def propose(
        self, theta: Parameters, slot: int, orbit: Orbit, rivals: Parameters | None, random: np.random.Generator
    ) -> list[Parameters]:
        """Offer the best boxes that the priors allow; and the same transit at periods that the velocities prefer."""
        if not self.leads(slot):
            return []
        window, rows = self.windows[slot], self._flat(theta.take(np.newaxis))
        found = boxes.through(rows, np.mean(window.conjunctions).item(), *window.periods, window.duration / 2)
        tops = peaks(
            np.log(found.period), found.gain, _PEAKS, window.duration / 2 / max(np.ptp(rows.time), window.periods[0])
        )
        time = float(np.mean(window.conjunctions)) - self.epoch
        groups = [np.intersect1d(found.period[tops], found.plausible.period)]
        if rivals is not None:
            own = rivals.pick([slot]).map(np.ravel)
            apart = own.period * wrap(conjunction_anomaly(own.e, own.omega) - own.phase) / TURN - time
            turns = np.rint(apart / own.period)
            nearest = [found.nearest(each) for each in own.period]
            preferred = np.array([np.where(turns, apart / np.where(turns, turns, 1), own.period), nearest])
            # While the jitter still holds their signal, the velocities' best period cannot compete with the others.
            alone = [preferred[:, 0]] if len(groups[0]) > 1 else []
            groups = [np.append(groups[0], preferred), *alone]
        periods = (np.unique(np.clip(group, *window.periods)) for group in groups)
        return [concatenate([self._trials(theta, slot, orbit, x, time, found.best) for x in own]) for own in periods]

    def _flat(self, theta: Parameters) -> Flat:
        """Give the rows of all the stretches, less the transits of one draw."""
        parts = []
        for curve in self.curves:
            if curve.near:
                rows, pull, weight = curve.near.around
                time = curve.given.time[rows.astype(int)]
                parts.append(Flat(time, pull / weight + PPM * (1 - self.flux(theta, curve, time)[0]), weight))
        return Flat.joined(parts)

    def _trials(
        self, theta: Parameters, slot: int, orbit: Orbit, period: float, time: float, box: boxes.Boxes
    ) -> Parameters:
        """Give round orbits with this box's depth, from central to grazing, for the draw's density and for the box's.

        The best few are kept.
        """
        ratio = np.clip(
            math.sqrt(max(float(box.depth), 1) / PPM) * (1 + _IMPACTS**8), *likely_range(dict(orbit.extras)[RATIO])
        )
        e, omega = np.clip(0.02, *likely_range(orbit.e)), math.pi / 2
        elements = {"e": e, "omega": omega, "phase": conjunction_anomaly(e, omega) - TURN * time / period}
        extras = {RATIO.name: ratio, IMPACT.name: _IMPACTS * (1 + ratio)}
        found = theta.repeated(len(ratio)).adding(slot, period=period, **elements, **extras)
        axis = chord(extras[IMPACT.name], ratio) / np.sin(np.pi * np.minimum(box.duration / period, 0.3))
        asked = found._replace(
            geometry=found.geometry | {DENSITY.name: (axis / transit.scaled_axis(period, 1.0))[:, None] ** 3}
        )
        both = concatenate([asked, found])._replace(k=np.nan_to_num(np.tile(found.k, (2, 1))))
        with np.errstate(all="ignore"):
            return concatenate([asked, found]).take(np.argsort(-self.log_likelihood(both))[:_SHAPES])


def _window(planet: Planet, offset: float) -> Window:
    period, time = (
        likely_range(settle(Variable("", domain=(-math.inf, math.inf)), x, None))
        for x in (planet.period, planet.t_conjunction)
    )
    return Window(period, (time[0] + offset, time[1] + offset), (planet.longest_transit or 0.0) / 24)
