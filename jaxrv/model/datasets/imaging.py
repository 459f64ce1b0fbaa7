"""Images of companions: each gives a separation and a position angle, or offsets to the east and the north."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data.astrometry import Images
from jaxrv.model.datasets.base import Geometry, Misfit, padded
from jaxrv.orbits.conventions import namespace, wrap
from jaxrv.orbits.sky import System

_ROOM = 16  # rows are padded to a multiple of this


class Imaging(NamedTuple):
    """Arrays over the rows. The second of a pair is taken less what the first's residual predicts of it."""

    time: np.ndarray
    owner: np.ndarray  # (slot, row): whether the row is of that companion
    polar: np.ndarray
    values: np.ndarray  # (2, row)
    leaning: np.ndarray  # of the second residual on the first
    variance: np.ndarray  # the first of each pair, and then the second
    share: np.ndarray
    middle: np.ndarray  # (slot,): the time of each companion's images, on average

    @classmethod
    def of(cls, images: Images, imaged: Sequence[int | None], epoch: float) -> "Imaging":
        """`imaged` says which of the images' companions each slot holds, if any."""
        owner = 1.0 * (images.companion == np.array([-1 if each is None else each for each in imaged])[:, None])
        (first, second), correlation = images.errors.T, images.correlation
        weight = owner / first**2
        columns = images.time - epoch, owner, images.polar, images.values.T, correlation * second / first
        variance = padded(np.array([first**2, second**2 * (1 - correlation**2)]), "edge", _ROOM).ravel()
        share = np.tile(padded(np.ones(len(first)), room=_ROOM), 2)
        middle = weight @ columns[0] / np.maximum(weight.sum(1), 1e-300)
        return cls._make([*(padded(each, "edge", _ROOM) for each in columns), variance, share, middle])

    def misfit(self, system: System, geometry: Geometry) -> Misfit:
        places = (system.places(self.time) * self.owner[:, None]).sum(1)
        xp, east, north = namespace(places), places[:, 0], places[:, 1]
        first = self.values[0] - xp.where(self.polar, xp.hypot(east, north), east)
        second = xp.where(self.polar, wrap(self.values[1] - xp.arctan2(east, north)), self.values[1] - north)
        residual = xp.concatenate([first, second - self.leaning * first], -1)
        return Misfit(np.empty((0, len(self.share))), residual, self.variance, self.share)
