"""All of a star's astrometry as one `Observation`, and the parameters that it adds to the velocities' own."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrv.data.indicators import robust_scale
from jaxrv.data.observations import RVData
from jaxrv.errors import unknown_name
from jaxrv.kinds import Array
from jaxrv.model.astrometry import corrections
from jaxrv.model.astrometry.gaia_epochs import JITTER, JITTER_PRIOR, GaiaEpochs
from jaxrv.model.astrometry.imaging import ERROR_SCALE, CompanionVelocities, Imaging, Lenient, Pull, State, orbits_of
from jaxrv.model.astrometry.proper_motions import ProperMotions
from jaxrv.model.astrometry.scan import Scan, scan
from jaxrv.model.defaults import ANY_NUMBER, Variable, positive_measurement, settle
from jaxrv.model.observation import Chart, Misfit, Observation
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Isotropic, LogUniform, ModifiedJeffreys, Prior, Settled, Uniform
from jaxrv.model.terms.base import Geometric
from jaxrv.model.terms.keplerian import Orbit, Planet
from jaxrv.model.terms.n_body import INCLINATION, STAR_MASS
from jaxrv.orbits import masses
from jaxrv.orbits.conventions import YEAR, namespace
from jaxrv.orbits.sky import AU_A_DAY, System

PARALLAX, NODE = Variable("parallax", "mas"), Variable("node", "deg", "planet", ANY_NUMBER)
FLUX_RATIO = Variable("flux_ratio", "", "planet", vanishes=True)
# Where the cause of a trend lies: its angle from the line of sight, and its position angle.
TREND_TILT = Variable("trend_tilt", "deg", domain=(0.0, 90.0), vanishes=True)
TREND_ANGLE = Variable("trend_angle", "deg", domain=ANY_NUMBER)
LIGHT = Variable("companion_light", vanishes=True)  # the flux ratio of whichever companion is the heaviest
VARIABLES = (PARALLAX, NODE, FLUX_RATIO, TREND_TILT, TREND_ANGLE, JITTER, LIGHT, ERROR_SCALE)
_ANY_DIRECTION, _ANY_PARALLAX = Uniform(0.0, 360.0), LogUniform(0.01, 1000.0)
_ANY_LIGHT, _ANY_SCALE = ModifiedJeffreys(0.02, 1.0), LogUniform(1.0, 100.0)
_HEAVIEST_PAIR = 2.5  # times the star's mass, with room for the error of that
_STELLAR = 0.07  # the share of the mass, from which a companion may shine
_SUSPECT, _WORST = 12.0, 2  # the chi-squared of a row that may be bad, and how many of those are tried at a time
_WIDE = 50 * YEAR  # twice the time from Hipparcos to Gaia
Kind = ProperMotions | GaiaEpochs | Imaging | CompanionVelocities


class Sky(Observation):
    """`planets` are the model's, in their slots. `linear` names the linear parameters, and `named` the corrections."""

    def __init__(
        self,
        data: RVData,
        star_mass: tuple[float, float],
        planets: Sequence[Planet],
        epoch: float,
        linear: list[str],
        named: Sequence[str],
    ) -> None:
        assert data.astrometry is not None
        self._possible = corrections.possible(data.astrometry, len(data) > 0, len(set(data.component)) > 1)
        for name in set(named) - self._possible.keys():
            raise unknown_name("correction", name, self._possible)
        self.corrections = {name: self._possible[name] for name in named}
        found, epoch = corrections.applied(data.astrometry, self.corrections), epoch + (data.time_offset or 0.0)
        imaged = [-1 if each.imaged is None else each.imaged for each in planets]
        cameras = [
            name.removeprefix(corrections.camera("")) for name, x in self.corrections.items() if x.name == "camera"
        ]
        self.motions = ProperMotions.of(found, epoch) if found.motions else None
        self.epochs = GaiaEpochs.of(found.epochs, epoch, corrections.SCAN_ANGLE in named) if found.epochs else None
        self.images = Imaging.of(found.images, imaged, epoch, cameras) if found.images else None
        is_shifted = corrections.ZERO_POINT in named
        speeds = CompanionVelocities.of(found.speeds, imaged, epoch, is_shifted) if found.speeds else None
        kinds = {
            "proper_motions": self.motions,
            "epochs": self.epochs,
            "images": self.images,
            "companion_velocities": speeds,
        }
        self.kinds: dict[str, Kind] = {name: kind for name, kind in kinds.items() if kind}
        self._of_the_star = [name for name in ("proper_motions", "epochs") if name in self.kinds]
        self.slope = linear.index("slope") if "slope" in linear and self._of_the_star else None
        self._is_luminous = any(each.flux_ratio is not None for each in planets)
        # Without velocities, a node cannot be told from the opposite one.
        self._node = _ANY_DIRECTION if len(data) or speeds else Uniform(0.0, 180.0)
        self.geometry = list(self._parameters(star_mass, found.parallax))

    def _parameters(self, star_mass: tuple[float, float], parallax: tuple[float, float] | None) -> Iterator[Geometric]:
        if corrections.BOTH_STARS not in self.corrections:
            yield Geometric(STAR_MASS, positive_measurement(*star_mass), star_mass[0])
        is_afresh = corrections.PARALLAX in self.corrections
        prior = positive_measurement(*parallax) if parallax and not is_afresh else _ANY_PARALLAX
        yield Geometric(PARALLAX, prior, self.epochs.parallax if self.epochs else (parallax or [np.nan])[0])
        if self.epochs:
            yield Geometric(JITTER, JITTER_PRIOR, self.epochs.excess)
        if self.slope is not None:
            yield Geometric(TREND_TILT, Isotropic(high=90.0), np.nan)
            yield Geometric(TREND_ANGLE, _ANY_DIRECTION, np.nan)
        if corrections.LIGHT in self.corrections:
            yield Geometric(LIGHT, _ANY_LIGHT, np.nan)
        if corrections.IMAGE_ERRORS in self.corrections:
            yield Geometric(ERROR_SCALE, _ANY_SCALE, np.nan)

    @property
    def measurements(self) -> int:
        return sum(kind.measurements for kind in self.kinds.values())

    def extras(self, planet: Planet) -> dict[Variable, Settled]:
        transits = planet.inclination is None and (planet.radius, planet.radius_ratio) != (None, None)
        priors = {INCLINATION: settle(INCLINATION, 90.0 if transits else planet.inclination, Isotropic())}
        priors[NODE] = settle(NODE, planet.node, self._node)
        if self._is_luminous:
            priors[FLUX_RATIO] = settle(FLUX_RATIO, planet.flux_ratio or 0.0, None)
        return priors

    def system(self, theta: Parameters) -> System:
        xp, geometry, acceleration = namespace(theta.period), theta.geometry, None
        if self.slope is not None:
            tilt, angle = xp.radians(geometry["trend_tilt"]), xp.radians(geometry["trend_angle"])
            across = abs(theta.linear[:, self.slope, None]) / AU_A_DAY * xp.tan(tilt)
            acceleration = across * xp.concatenate([xp.sin(angle), xp.cos(angle)], -1)
        found = System(orbits_of(theta), self.star_mass(theta), geometry["parallax"], None, acceleration)
        if LIGHT.name in geometry and theta.planets:
            shares = found.shares
            return found._replace(flux_ratio=geometry[LIGHT.name] * (shares == shares.max(-1, keepdims=True)))
        return found._replace(flux_ratio=theta.extras.get(FLUX_RATIO.name))

    def star_mass(self, theta: Parameters) -> Array:
        """Give it as (draw, 1). That of a double-lined binary follows from the first companion's orbit."""
        if corrections.BOTH_STARS not in self.corrections or not theta.planets:
            return theta.geometry.get(STAR_MASS.name, 1 + 0 * theta.geometry["parallax"])
        period, k, e, *_, inclination, _ = (each[:, :1] for each in orbits_of(theta))
        projected = masses.double_lined(period, k, k / theta.geometry["q"], e)[0]
        return projected / namespace(inclination).sin(inclination) ** 3

    def misfits(self, theta: Parameters) -> dict[str, Misfit]:
        system = self.system(theta)
        return {name: kind.misfit(system, theta.geometry) for name, kind in self.kinds.items()}

    def log_likelihood(self, theta: Parameters) -> Array:
        return namespace(theta.period).stack([each.log_likelihood for each in self.misfits(theta).values()]).sum(0)

    def gains(self, draws: Parameters) -> np.ndarray:
        """Give the log-likelihood that each companion's motion gains on average, over a star that it does not move."""
        system = self.system(draws)

        def of_the_star(still: int) -> float:
            moving = np.arange(draws.planets) != still
            orbits = system.orbits._replace(k=draws.k * np.where(moving, 1, 1e-12))
            own = system._replace(
                orbits=orbits, flux_ratio=None if system.flux_ratio is None else system.flux_ratio * moving
            )
            return sum(
                float(np.mean(self.kinds[x].misfit(own, draws.geometry).log_likelihood)) for x in self._of_the_star
            )

        return of_the_star(-1) - np.array([of_the_star(slot) for slot in range(draws.planets)])

    def signal_to_noise(self, theta: Parameters) -> np.ndarray:
        square = 2 * np.maximum(self.gains(theta.take(np.newaxis)), 0)
        if self.images:
            square = square + np.append(self.images.angle_precision, 0 * square)[: len(square)]
        return np.sqrt(square)

    def charts(self, orbits: Sequence[Orbit], near: Parameters, free: Sequence[str]) -> list[Chart]:
        own = map(self._chart, orbits, near.period[0])
        return [chart._replace(slot=slot) for slot, chart in enumerate(own) if chart]

    def _chart(self, orbit: Orbit, period: float) -> State | None:
        """A companion that is imaged, or whose orbit is very wide, has one if all its elements are free."""
        if orbit.timed or not all(isinstance(prior, Prior) for prior in orbit.priors[:7]):
            return None
        if corrections.BOTH_STARS in self.corrections:
            return None
        if self.images and orbit.planet.imaged is not None:
            return self.images.state(orbit.planet.imaged)
        return Pull(0.0) if self.motions and period > _WIDE else None

    def propose(
        self, theta: Parameters, slot: int, orbit: Orbit, rivals: Parameters | None, random: np.random.Generator
    ) -> list[Parameters]:
        """Proper motions have no period to offer. They choose among the orbits that other data and the priors give."""
        if self.images and orbit.planet.imaged is not None and STAR_MASS.name in theta.geometry:
            return [self.images.trials(theta, slot, orbit, random)]
        if self.epochs:
            return [self.scan(theta, orbit.period).trials(theta, slot, float(np.ptp(self.epochs.time)))]
        return []

    def scan(self, theta: Parameters, period: Settled) -> Scan:
        """Give the periodogram of what one draw leaves of Gaia's epochs."""
        assert self.epochs is not None
        return scan(self.epochs, self.misfits(theta.take(np.newaxis))["epochs"], period)

    def lenient(self, slot: int) -> "Sky":
        """The companion's own velocities are left out, since a wrong zero point would turn them against every image."""
        if not (self.images and self.images.owner[slot : slot + 1].any()):
            return self
        other, images = copy.copy(self), Lenient(*self.images)
        other.images, other.kinds = images, {name: self.kinds[name] for name in self._of_the_star} | {"images": images}
        return other

    def contradicted(self, theta: Parameters) -> dict[str, float]:
        """Several bad transits hide each other by swelling the jitter, so they are judged by a robust scatter."""
        system = self.system(draw := theta.take(np.newaxis))
        found = Lenient(*self.images).contradicted(system) if self.images else []
        if self.epochs:
            (misses,) = self.epochs.misfit(system, draw.geometry).standardised
            far = (misses - np.median(misses)) ** 2 > _SUSPECT * robust_scale(misses) ** 2
            found += [("bad_transit", ("epochs", row)) for row in np.flatnonzero(far).tolist()]
        return {name: each.log_odds for name, each in self._possible.items() if (each.name, each.row) in found}

    def worth_trying(self, theta: Parameters) -> dict[str, float]:
        """Only the worst rows are doubted, and only a star's light is fitted. What costs data is tried last."""
        draw, suspects = theta.take(np.newaxis), list[tuple[str, int] | None]()
        for name, misfit in self.misfits(draw).items():
            squares = (misfit.standardised**2).reshape(1 + (name == "images"), -1).sum(0)
            suspects += [(name, row) for row in np.argsort(-squares)[:_WORST].tolist() if squares[row] > _SUSPECT]
        own = {name: each for name, each in self._possible.items() if each.log_odds < np.inf}
        names = [name for row in (*suspects, None) for name in own if own[name].row == row]
        if self._is_luminous or np.max(self.system(draw).shares, initial=0) < _STELLAR:
            names = [name for name in names if name != corrections.LIGHT]
        names.sort(key=lambda name: own[name].name in corrections.COSTLY)
        return {name: self._possible[name].log_odds for name in (*names, *self.corrections)}

    def doubts(self, theta: Parameters, slot: int) -> list[str]:
        """A companion that is fainter than its star is no heavier, so the two together have at most twice its mass."""
        if not self.images or not self.images.owner[slot : slot + 1].any():
            return []
        system = self.system(theta.take(np.newaxis))
        if (least := self.images.least_mass(slot, system.parallax.item())) < _HEAVIEST_PAIR * system.star_mass.item():
            return []
        return [
            f"It moves faster than escape, unless the two weigh {least:.2g} suns. It is probably a background star, "
            "so check its path against the star's own proper motion."
        ]
