"""What is measured of companions themselves: their places in images, and their radial velocities."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data.astrometry import Images, Speeds
from jaxrv.kinds import Array
from jaxrv.model.astrometry.corrections import BAD_ROW
from jaxrv.model.datasets.base import Geometry
from jaxrv.model.defaults import Variable, draw
from jaxrv.model.observation import Misfit
from jaxrv.model.parameters import ORBITAL, Parameters
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.orbits import masses, sky
from jaxrv.orbits.conventions import TURN, namespace, wrap
from jaxrv.orbits.sky import System

ERROR_SCALE = Variable("image_error_scale")
_NORTH, _SCALE = math.radians(0.5), 0.01  # the widths of the priors on how far a camera may be out
_TRIED, _KEPT = 4000, 64
_MASSES = np.geomspace(1e-3, 1.0, 7)  # over the star's
_USUAL_PULL = 1e-5  # suns over au squared, which is nearly 2 m/s a year
_LIGHT = 0.03  # a companion's share of the mass, until the density has weighed it
_FAR = 25.0  # in chi-squared: an orbit contradicts a row that it misses by more
_ANY_VELOCITY = 5e4  # m/s: the width of the prior on a zero point


def _apart(images: Images, first: Array, second: Array) -> Array:
    """Join the images' two values, with the second less what the first predicts of it."""
    slope = images.correlation * images.errors[:, 1] / images.errors[:, 0]
    return namespace(first).concatenate([first, second - slope * first], -1)


def orbits_of(theta: Parameters) -> sky.Orbits:
    """Give the elements with the two angles on the sky, in radians."""
    angles = [theta.extras[name] * (math.pi / 180) for name in ("inclination", "node")]
    return sky.Orbits(theta.period, theta.k, theta.e, theta.omega, theta.phase, angles[0], angles[1])


class State(NamedTuple):
    """A companion's place, velocity and mass at one time, as coordinates. A short arc's posterior is normal in them."""

    time: float
    slot: int = 0

    @property
    def places(self) -> list[tuple[str, int]]:
        return [(name, self.slot) for name in (*ORBITAL, "inclination", "node")]

    def encode(self, draws: Parameters) -> Array:
        orbit = sky.Orbits(*(values[:, self.slot] for values in orbits_of(draws)))
        return sky.to_state(orbit, draws.geometry["star_mass"][:, 0], self.time)

    def decode(self, position: Array, theta: Parameters) -> tuple[Array, Array]:
        orbit, log_volume = sky.from_state(position, theta.geometry["star_mass"][:, 0], self.time)
        xp = namespace(position)
        angles = xp.degrees(orbit.inclination), xp.degrees(orbit.node)
        return xp.stack([*orbit[:4], orbit.phase + orbit.omega, *angles]), log_volume + 2 * math.log(180 / math.pi)


class Pull(State):
    """The same for a wide companion that is not seen, but with the star's acceleration, which the data then fix.

    The others are the velocity over that of a circular orbit, and ln of the separation.
    """

    def encode(self, draws: Parameters) -> Array:
        place, velocity, log_mass = np.split(np.asarray(super().encode(draws)), [3, 6])
        distance = np.linalg.norm(place, axis=0)
        pull = place * np.exp(log_mass) / distance**3 / _USUAL_PULL
        return np.vstack([pull, velocity * distance**0.5 / TURN, np.log(distance)])

    def decode(self, position: Array, theta: Parameters) -> tuple[Array, Array]:
        xp = namespace(position)
        pull, distance = xp.sqrt((position[:3] ** 2).sum(0)), xp.exp(position[6])
        stretch, speed, mass = distance / pull, TURN / distance**0.5, _USUAL_PULL * pull * distance**2
        state = xp.concatenate([position[:3] * stretch, position[3:6] * speed, xp.log(mass)[None]])
        elements, log_volume = super().decode(state, theta)
        return elements, log_volume + 3 * xp.log(stretch * speed)


class Imaging(NamedTuple):
    """Arrays over the rows. The second of a pair is taken less what the first's residual predicts of it."""

    images: Images
    time: np.ndarray
    owner: np.ndarray  # (slot, row): whether the row is of that companion
    linear: np.ndarray  # the columns of the north and the scale of some cameras

    @classmethod
    def of(cls, images: Images, imaged: Sequence[int], epoch: float, cameras: Sequence[str] = ()) -> "Imaging":
        """`imaged` says which of the images' companions each of the first slots holds, or -1 for none."""
        first, second = images.values.T
        turned = _NORTH * np.where(images.polar, [0 * first, first**0], [second, -first])
        stretched = _SCALE * np.array([first, second * ~images.polar])
        columns = [
            _apart(images, *change * (images.camera == name)) for name in cameras for change in (turned, stretched)
        ]
        owner = images.companion == np.array(imaged, int)[:, None]
        return cls(images, images.time - epoch, owner, np.reshape(columns, (-1, 2 * len(first))))

    @property
    def measurements(self) -> int:
        return 2 * len(self.time) - len(self.linear)

    def _places(self, system: System) -> tuple[Array, np.ndarray]:
        """Give them as (draw, east or north, row); and a share of 0 for each image of a companion that it lacks."""
        owner = self.owner[: system.orbits.period.shape[1]]
        return (system.places(self.time)[:, : len(owner)] * owner[:, None]).sum(1), np.where(owner.any(0), 1.0, 0.0)

    def misfit(self, system: System, geometry: Geometry) -> Misfit:
        images, (places, share) = self.images, self._places(system)
        xp, east, north = namespace(places), places[:, 0], places[:, 1]
        values, errors = images.values.T, images.errors.T
        first = values[0] - xp.where(images.polar, xp.hypot(east, north), east)
        second = xp.where(images.polar, wrap(values[1] - xp.arctan2(east, north)), values[1] - north)
        variance = np.append(errors[0] ** 2, errors[1] ** 2 * (1 - images.correlation**2))
        scale = geometry.get(ERROR_SCALE.name, 1.0)
        return Misfit(self.linear, _apart(images, first, second), variance * scale**2, np.tile(share, 2))

    def least_mass(self, slot: int, parallax: float) -> float:
        """Give the mass, in suns, below which a companion would surely move faster than escape.

        The slope of a line through its places is an average of its velocity, so it is no faster than its fastest.
        """
        own, images = self.owner[slot], self.images
        time, errors = self.time[own], self._blur[own]
        if not np.ptp(time):
            return 0.0
        since = time - np.average(time, weights=errors**-2)
        information = since**2 @ errors**-2
        speed = np.hypot(*(since / errors**2 @ images.offsets[own])) / information - 3 / information**0.5
        return float(max(speed, 0) ** 2 * np.hypot(*images.offsets[own].T).min() / parallax**3 / (2 * sky.GRAVITY))

    @property
    def _blur(self) -> np.ndarray:
        """Each image's larger error, in mas."""
        images = self.images
        return np.maximum(images.errors[:, 0], images.errors[:, 1] * np.where(images.polar, images.values[:, 0], 1))

    @property
    def angle_precision(self) -> np.ndarray:
        """For each slot, one over the variance of its position angle, from all of its images together."""
        images = self.images
        across = np.where(images.polar, images.errors[:, 1], images.errors.mean(1) / np.hypot(*images.offsets.T))
        return self.owner @ across**-2

    def state(self, companion: int) -> State:
        own = self.images.companion == companion
        return State(float(np.average(self.time[own], weights=self.images.errors[own, 0] ** -2)))

    def trials(self, theta: Parameters, slot: int, orbit: Orbit, random: np.random.Generator) -> Parameters:
        """Give the best orbits through the images each of several masses, in front of the sky's plane and behind it."""
        star, time = theta.geometry["star_mass"][0], self.state(orbit.planet.imaged or 0).time
        state = sky.to_state(self._through_one_image(theta, slot, orbit, random), np.array(star), time)
        state = np.tile(np.hstack([state, state * np.array([1, 1, -1, 1, 1, -1, 1])[:, None]]), len(_MASSES))
        state[6] = np.log(star * np.repeat(_MASSES, 2 * _KEPT))
        found = sky.from_state(state, np.array(star), time)[0]
        angles = {"inclination": np.degrees(found.inclination), "node": np.degrees(found.node)}
        return theta.repeated(state.shape[1]).adding(slot, **dict(zip(ORBITAL, found, strict=False)), **angles)

    def _through_one_image(self, theta: Parameters, slot: int, orbit: Orbit, random: np.random.Generator) -> sky.Orbits:
        """Pass orbits of any shape through one image each, and keep those that fit the rest (Blunt et al. 2017)."""
        row = random.choice(np.flatnonzero(self.owner[slot]), _TRIED)
        (star,), (parallax,) = theta.geometry["star_mass"], theta.geometry["parallax"]
        e, (omega, anomaly) = draw(orbit.e, _TRIED, random), TURN * random.random((2, _TRIED))
        inclination, (east, north) = np.radians(draw(orbit.extras[0][1], _TRIED, random)), self.images.offsets[row].T
        x, y, _ = sky.turned(*sky.in_plane(anomaly / TURN, e), omega, inclination, 0 * e)
        size = np.hypot(east, north) / parallax / np.hypot(x, y)
        period = masses.period_at(size, star / (1 - _LIGHT))
        k = size * _LIGHT / sky.reflex_size(period, 1.0, e, np.sin(inclination))
        node, phase = np.arctan2(-east, -north) - np.arctan2(y, x), anomaly - TURN * self.time[row] / period
        tried = np.array([period, k, e, omega, phase, inclination, node])
        alone = sky.System(sky.Orbits(*tried[..., None]), np.full((_TRIED, 1), star), np.full((_TRIED, 1), parallax))
        height = self._replace(owner=self.owner[[slot]], linear=self.linear[:0]).misfit(alone, {}).log_likelihood
        return sky.Orbits(*tried[:, np.argsort(-height)[:_KEPT]])


class Lenient(Imaging):
    """The same images, with no trust in any one. An orbit would otherwise bend to a wrong one, and miss the others.

    The errors have room for a camera's own north and scale, and have Student's tails. Any image may be half a turn out.
    """

    def _squares(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """Give each image's chi-squared, as (as it is or turned, draw, row); and its share."""
        (places, share), seen = self._places(system), self.images.offsets.T
        variance = self._blur**2 + _SCALE**2 * (seen**2).sum(0)
        return np.array([((places - side * seen) ** 2).sum(1) / variance for side in (1, -1)]), share

    def misfit(self, system: System, geometry: Geometry) -> Misfit:
        """Its residuals are the roots of -2 ln L."""
        squares, share = self._squares(system)
        as_it_is, turned = 4 * np.log1p(squares / 2)
        return Misfit(self.linear[:0], np.sqrt(np.minimum(as_it_is, turned - 2 * BAD_ROW)), share**0, share)

    def contradicted(self, system: System) -> list[tuple[str, tuple[str, int]]]:
        """Give the kind of correction, and the row, for each image that one draw misses."""
        squares, share = self._squares(system)
        as_it_is, turned = share * squares[:, 0] > _FAR
        rows = np.flatnonzero(as_it_is).tolist()
        return [("bad_image" if turned[row] else "turned_image", ("images", row)) for row in rows]


class CompanionVelocities(NamedTuple):
    """They give the size of the orbit in au, and tell which node is which."""

    speeds: Speeds
    time: np.ndarray
    owner: np.ndarray  # (slot, row): whether the row is of that companion
    linear: np.ndarray

    @classmethod
    def of(cls, speeds: Speeds, imaged: Sequence[int], epoch: float, has_zero_point: bool) -> "CompanionVelocities":
        linear = np.full((int(has_zero_point), len(speeds.time)), _ANY_VELOCITY)
        return cls(speeds, speeds.time - epoch, speeds.companion == np.array(imaged, int)[:, None], linear)

    @property
    def measurements(self) -> int:
        return len(self.time) - len(self.linear)

    def misfit(self, system: System, geometry: Geometry) -> Misfit:
        """The velocities of a companion that the system lacks do not count."""
        owner = self.owner[: system.orbits.period.shape[1]]
        found = (system.velocities(self.time)[:, : len(owner)] * owner).sum(1)
        return Misfit(self.linear, self.speeds.values - found, self.speeds.errors**2, np.where(owner.any(0), 1.0, 0.0))
