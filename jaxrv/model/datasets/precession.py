"""Apsidal motion: the first companion's periastron turns steadily, as tides and relativity make it in a close binary.

Its period is then the anomalistic one, from periastron to periastron, and its omega is that at the epoch.
"""

import math
from dataclasses import dataclass

import numpy as np

from jaxrv.kinds import Array, Numbers
from jaxrv.model.datasets.base import Dataset, Geometry, Motion, Pair
from jaxrv.model.defaults import ANY_NUMBER, Variable
from jaxrv.model.priors import Normal
from jaxrv.model.terms.base import Geometric, Star
from jaxrv.orbits.conventions import YEAR, namespace

RATE = Variable("omega_rate", "deg/yr", domain=ANY_NUMBER)
USUAL = Normal(0.0, 0.1)  # eclipsing binaries show from a hundredth of a degree a year to a few degrees
RADIANS_A_DAY = math.radians(1) / YEAR


@dataclass(frozen=True)
class Precession(Dataset):
    """It is no kind of observation, but it changes the curves of all kinds, and so takes the same way in."""

    variables = (RATE,)
    singled_out = 1

    def claims(self, instruments: np.ndarray) -> np.ndarray:
        return np.ones(len(instruments), bool)

    def geometry(self, star: Star, rows: np.ndarray) -> list[Geometric]:
        return [Geometric(RATE, USUAL, 0.0)]

    def gain(self, geometry: Geometry, slot: Array) -> Numbers:
        return 1.0

    def curves(self, motion: Motion, geometry: Geometry) -> Pair:
        angle = (motion.slot == 0) * geometry[RATE.name] * RADIANS_A_DAY * motion.time
        cosine, sine = namespace(angle).cos(angle), namespace(angle).sin(angle)
        return cosine * motion.along + sine * motion.across, cosine * motion.across - sine * motion.along
