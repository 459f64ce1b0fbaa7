"""Gaia's epoch astrometry. Each transit measures one coordinate, along a scan at the position angle psi:

    w = (east + motion t) sin psi + (north + motion t) cos psi + parallax factor

The star's position and proper motion are integrated out. So is the change of that motion with perspective.
"""

from typing import NamedTuple

import numpy as np

from jaxrv.data.astrometry import Scans
from jaxrv.kinds import Array
from jaxrv.model.datasets.base import Geometry
from jaxrv.model.defaults import Variable
from jaxrv.model.observation import Misfit
from jaxrv.model.priors import ModifiedJeffreys
from jaxrv.orbits.conventions import YEAR
from jaxrv.orbits.sky import System

JITTER = Variable("astrometric_jitter", "mas", vanishes=True)
JITTER_PRIOR = ModifiedJeffreys(0.05, 100.0)  # the knee is about the error of a bright star's transit
# A neighbour shifts the image by an odd function of the scan's direction (Holl et al. 2023, A&A 674, A25). These are
# the widths of its harmonics' priors, in mas. The first harmonic is a change of position.
_SCAN_ANGLE = {3: 1.5, 5: 1.5, 7: 0.3, 9: 0.1}
_ANY_PLACE = 1000.0  # mas, and mas a year
# The share by which 50 km/s along the line of sight changes a star's distance in a year, for each mas of parallax.
_APPROACH = 5.1e-8


class GaiaEpochs(NamedTuple):
    time: np.ndarray
    direction: np.ndarray  # (east or north, transit)
    parallax_factor: np.ndarray
    values: np.ndarray  # less the position and the proper motion that fit best with no companion
    variance: np.ndarray
    steady: np.ndarray  # (linear parameter, transit), each under a unit prior
    parallax: float  # that of a single star

    @classmethod
    def of(cls, scans: Scans, epoch: float, with_scan_angle: bool = False) -> "GaiaEpochs":
        assert scans.along is not None
        years, direction = (scans.time - scans.time.mean()) / YEAR, np.array([np.sin(scans.angle), np.cos(scans.angle)])
        design = np.vstack([direction, direction * years])
        weighted = np.vstack([design, scans.parallax_factor]) / scans.error
        *single, parallax = np.linalg.lstsq(weighted.T, scans.along / scans.error)[0]
        perspective = _APPROACH * parallax * years**2 * (single[2:] @ direction)
        values, steady = scans.along - single @ design, np.vstack([_ANY_PLACE * design, perspective])
        for order, width in _SCAN_ANGLE.items() if with_scan_angle else ():
            steady = np.vstack([steady, width * np.cos(order * scans.angle), width * np.sin(order * scans.angle)])
        return cls(scans.time - epoch, direction, scans.parallax_factor, values, scans.error**2, steady, abs(parallax))

    @property
    def measurements(self) -> int:
        """The star's place and steady motion take four."""
        return len(self.time) - 4

    @property
    def excess(self) -> float:
        """The scatter about a single star's motion, in mas. No jitter is larger."""
        return float(np.average((self.values - self.parallax * self.parallax_factor) ** 2, 0, 1 / self.variance) ** 0.5)

    def along_scans(self, track: Array) -> Array:
        return (track * self.direction).sum(-2)

    def misfit(self, system: System, geometry: Geometry) -> Misfit:
        found = self.along_scans(system.light(self.time)) + system.parallax * self.parallax_factor
        variance = self.variance + geometry[JITTER.name] ** 2
        return Misfit(self.steady, self.values - found, variance, np.ones(len(self.time)))
