"""The kinds of `Observation`. A new kind is listed here, and the rest of the engine need not learn of it."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.model.astrometry import sky
from jaxrv.model.defaults import with_error
from jaxrv.model.observation import Observation
from jaxrv.model.photometry import transits
from jaxrv.model.terms.keplerian import Planet

if TYPE_CHECKING:  # a model checks its names against these variables
    from jaxrv.model.specification import Model

VARIABLES = (*sky.VARIABLES, *transits.VARIABLES)


def observations(
    data: RVData, model: "Model", planets: Sequence[Planet], epoch: float, linear: list[str]
) -> Iterator[Observation]:
    """`planets` are the model's, in their slots, and `linear` names the velocities' linear parameters."""
    if data.astrometry:
        yield sky.Sky(data, with_error(model.star_mass), planets, epoch, linear, model.corrections)
    if data.light_curves and any(each.longest_transit for each in planets):
        star = model.star_mass, model.star_radius
        yield transits.Transits(data, model.light_curves, planets, epoch, star, model.geometry)


def times_of_orbits(data: RVData) -> np.ndarray:
    """Give the times of all that follows an orbit as it goes, which proper motions do not, in the data's system."""
    others = data.astrometry.times if data.astrometry else [each.time for each in data.light_curves if not len(data)]
    return np.concatenate([data.time, *(times - (data.time_offset or 0.0) for times in others)])


def shows_inclinations(data: RVData) -> bool:
    return bool(data.astrometry or data.light_curves)
