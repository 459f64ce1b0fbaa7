"""All of a star's astrometry as one `Observation`, and the parameters that it adds to the velocities' own."""

from collections.abc import Sequence

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.kinds import Array
from jaxrv.model.astrometry import scan
from jaxrv.model.astrometry.gaia_epochs import JITTER, JITTER_PRIOR, GaiaEpochs
from jaxrv.model.astrometry.imaging import Imaging, Pull, State, orbits_of
from jaxrv.model.astrometry.proper_motions import ProperMotions
from jaxrv.model.defaults import ANY_NUMBER, Variable, gaussian_stand_in, settle
from jaxrv.model.observation import Misfit
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Isotropic, LogUniform, Normal, Prior, Settled, Uniform
from jaxrv.model.terms.base import Geometric
from jaxrv.model.terms.keplerian import Orbit, Planet
from jaxrv.model.terms.n_body import INCLINATION, STAR_MASS
from jaxrv.orbits.conventions import YEAR, namespace
from jaxrv.orbits.sky import AU_A_DAY, System

PARALLAX, NODE = Variable("parallax", "mas"), Variable("node", "deg", "planet", ANY_NUMBER)
FLUX_RATIO = Variable("flux_ratio", "", "planet", vanishes=True)
# Where the cause of a trend lies: its angle from the line of sight, and its position angle.
TREND_TILT = Variable("trend_tilt", "deg", domain=(0.0, 90.0), vanishes=True)
TREND_ANGLE = Variable("trend_angle", "deg", domain=ANY_NUMBER)
VARIABLES = (PARALLAX, NODE, FLUX_RATIO, TREND_TILT, TREND_ANGLE, JITTER)
_ANY_DIRECTION, _ANY_PARALLAX = Uniform(0.0, 360.0), LogUniform(0.01, 1000.0)
# In days: the parallax's period and its half; and the same for the turning of Gaia's axis (Holl et al. 2023).
_GAIA_PERIODS = {"a year": YEAR, "half a year": YEAR / 2, "63 d": 63.12, "31.6 d": 31.56}
_WIDE = 50 * YEAR  # twice the time from Hipparcos to Gaia
Kind = ProperMotions | GaiaEpochs | Imaging


class Sky:
    """`planets` are the model's, in their slots. `linear` names the linear parameters."""

    def __init__(
        self, data: RVData, star_mass: object, planets: Sequence[Planet], epoch: float, linear: list[str]
    ) -> None:
        found, epoch = data.astrometry, epoch + (data.time_offset or 0.0)
        assert found is not None
        imaged = [-1 if each.imaged is None else each.imaged for each in planets]
        self.motions = ProperMotions.of(found, epoch) if found.motions else None
        self.epochs = GaiaEpochs.of(found.epochs, epoch) if found.epochs else None
        self.images = Imaging.of(found.images, imaged, epoch) if found.images else None
        named = {"proper_motions": self.motions, "epochs": self.epochs, "images": self.images}
        self.kinds: dict[str, Kind] = {name: kind for name, kind in named.items() if kind}
        self._of_the_star = [name for name in self.kinds if name != "images"]
        self.slope = linear.index("slope") if "slope" in linear and self._of_the_star else None
        self._is_luminous = any(each.flux_ratio is not None for each in planets)
        # Without velocities, a node cannot be told from the opposite one.
        self._node = _ANY_DIRECTION if len(data) else Uniform(0.0, 180.0)

        mass, parallax = _measured(star_mass), _measured(found.parallax) if found.parallax else _ANY_PARALLAX
        self.geometry = [Geometric(STAR_MASS, mass, gaussian_stand_in(mass)[0])]
        if self.epochs:
            self.geometry.append(Geometric(PARALLAX, parallax, self.epochs.parallax))
            self.geometry.append(Geometric(JITTER, JITTER_PRIOR, self.epochs.excess))
        else:
            self.geometry.append(Geometric(PARALLAX, parallax, gaussian_stand_in(parallax)[0]))
        if self.slope is not None:
            self.geometry.append(Geometric(TREND_TILT, Isotropic(high=90.0), np.nan))
            self.geometry.append(Geometric(TREND_ANGLE, _ANY_DIRECTION, np.nan))

    @property
    def measurements(self) -> int:
        return sum(kind.measurements for kind in self.kinds.values())

    def extras(self, planet: Planet) -> dict[Variable, Settled]:
        transits = planet.inclination is None and planet.radius is not None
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
        flux_ratio = theta.extras.get(FLUX_RATIO.name)
        return System(orbits_of(theta), geometry["star_mass"], geometry["parallax"], flux_ratio, acceleration)

    def misfits(self, theta: Parameters) -> dict[str, Misfit]:
        system = self.system(theta)
        return {name: kind.misfit(system, theta.geometry) for name, kind in self.kinds.items()}

    def log_likelihood(self, theta: Parameters) -> Array:
        return namespace(theta.period).stack([each.log_likelihood for each in self.misfits(theta).values()]).sum(0)

    def gains(self, draws: Parameters) -> np.ndarray:
        """Give the log-likelihood that each companion's motion gains on average, over a star that it does not move."""

        def of_the_star(still: int) -> float:
            misfits = self.misfits(draws._replace(k=draws.k * np.where(np.arange(draws.planets) == still, 1e-12, 1)))
            return sum(float(np.mean(misfits[name].log_likelihood)) for name in self._of_the_star)

        return of_the_star(-1) - np.array([of_the_star(slot) for slot in range(draws.planets)])

    def signal_to_noise(self, theta: Parameters) -> np.ndarray:
        square = 2 * np.maximum(self.gains(theta.take(np.newaxis)), 0)
        if self.images:
            square += np.append(self.images.angle_precision, 0 * square)[: len(square)]
        return np.sqrt(square)

    def chart(self, orbit: Orbit, period: float) -> State | None:
        """A companion that is imaged, or whose orbit is very wide, has one if all its elements are free."""
        if [isinstance(prior, Prior) for prior in orbit.priors] != [True] * 7 or orbit.timed:
            return None
        if self.images and orbit.planet.imaged is not None:
            return self.images.state(orbit.planet.imaged)
        return Pull(0.0) if self.motions and period > _WIDE else None

    def propose(self, theta: Parameters, slot: int, orbit: Orbit, random: np.random.Generator) -> list[Parameters]:
        """Proper motions have no period to offer. They choose among the orbits that other data and the priors give."""
        if self.images and orbit.planet.imaged is not None:
            return [self.images.trials(theta, slot, orbit, random)]
        if self.epochs:
            return [self.scan(theta, orbit.period).trials(theta, slot, float(np.ptp(self.epochs.time)))]
        return []

    def scan(self, theta: Parameters, period: Settled) -> scan.Scan:
        """Give the periodogram of what one draw leaves of Gaia's epochs."""
        assert self.epochs is not None
        return scan.scan(self.epochs, self.misfits(theta.take(np.newaxis))["epochs"], period)

    def doubts(self, period: float, baseline: float) -> list[str]:
        return [
            f"Its period is near {name}, where Gaia's way of scanning leaves false signals, as from a close neighbour."
            for name, own in _GAIA_PERIODS.items()
            if abs(1 / period - 1 / own) < 0.3 / baseline
        ]


def _measured(given: object) -> Settled:
    value, error = np.append(np.array(given, float), 0.0)[:2].tolist()
    return Normal(value, error, low=0.0) if error else value
