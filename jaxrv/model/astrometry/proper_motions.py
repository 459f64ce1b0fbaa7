"""Hipparcos-Gaia proper motions: what each mission's own fit of a steady motion would have made of the star's track.

That fit is linear, so it is one fixed matrix for each star. The motion of the centre of mass is integrated out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxrv.data.astrometry import Astrometry, Scans
from jaxrv.kinds import Array
from jaxrv.model.datasets.base import Geometry
from jaxrv.model.observation import Misfit
from jaxrv.orbits.conventions import YEAR
from jaxrv.orbits.sky import System

_WINDOWS = {2: (3.36, 1.75), 3: (3.36, 2.76)}  # years, over which Hipparcos and each release of Gaia measured
_POINTS = 24  # at even times, in the place of scans whose dates are unknown
# Real scans bunch, and each sees one axis. They spread as even ones would over this share of the window, and err from
# those as so many independent ones would. Both match six sets of real scans, for periods of 2 to 10 years.
_SPREAD, _INDEPENDENT = 0.83, 8.0
_ANY_MOTION = 1000.0  # mas a year


class _Mission(NamedTuple):
    """Maps that act on the track at its times, as (..., east or north, time)."""

    time: np.ndarray
    position: np.ndarray  # (east or north, ...), at the catalogue's epochs
    slope: np.ndarray
    doubt: np.ndarray  # (term, time). The squares of these terms add up to the variance of each axis's slope.


def _mission(scans: Scans | None, epochs: np.ndarray, window: float) -> _Mission:
    if scans is not None:
        direction = np.array([np.sin(scans.angle), np.cos(scans.angle)])
        design = np.vstack([direction, direction * (scans.time - epochs[:, None]) / YEAR, scans.parallax_factor])
        maps = (np.linalg.pinv((design / scans.error).T) / scans.error)[:, None] * direction
        return _Mission(scans.time, maps[:2], maps[2:4], np.empty((0, len(scans.time))))
    years = _SPREAD * window * ((np.arange(_POINTS) + 0.5) / _POINTS - 0.5)
    mean, slope = np.linalg.pinv(line := np.column_stack([years**0, years]))
    position = mean + ((epochs - epochs.mean()) / YEAR)[:, None] * slope
    # Uneven weights pass on to the slope whatever a line fails to fit.
    doubt = slope[:, None] * (np.eye(_POINTS) - line @ [mean, slope]) * (_POINTS / _INDEPENDENT) ** 0.5
    own_axis = np.eye(2)[..., None]
    return _Mission(epochs.mean() + YEAR * years, own_axis * position, own_axis * slope, doubt)


class ProperMotions(NamedTuple):
    """The six numbers are turned to the axes of their errors, in which they are independent."""

    time: np.ndarray
    response: np.ndarray  # (number, east or north, time)
    doubt: np.ndarray  # (term, time)
    doubted: np.ndarray  # (term, number): the share of each term's square in each variance
    values: np.ndarray  # less the long motion, from Hipparcos to Gaia
    variance: np.ndarray
    steady: np.ndarray  # (east or north, number): the columns of the centre of mass's motion
    axes: np.ndarray  # which turns the numbers back to east and north

    @classmethod
    def of(cls, found: Astrometry, epoch: float) -> "ProperMotions":
        motions = found.motions
        assert motions is not None
        first, last = map(
            _mission, (found.hipparcos_scans, found.gaia_scans), motions.epochs, _WINDOWS[motions.release]
        )
        years = (motions.epochs[1] - motions.epochs[0])[:, None, None] / YEAR
        rows = [[first.slope, 0 * last.slope], [-first.position / years, last.position / years]]
        response = np.concatenate([np.concatenate(row, -1) for row in (*rows, [0 * first.slope, last.slope])])
        variance, vectors = np.linalg.eigh(motions.covariance)
        axes, owners = block_diag(*vectors), np.repeat([0, 2], [len(first.doubt), len(last.doubt)])
        return cls(
            time=np.append(first.time, last.time) - epoch,
            response=np.tensordot(axes.T, response, 1),
            doubt=block_diag(first.doubt, last.doubt),
            doubted=(owners[:, None] == np.arange(6) // 2) / 2,
            values=(motions.values - motions.values[1]).ravel() @ axes,
            variance=variance.ravel(),
            steady=np.tile(np.eye(2), 3) @ axes,
            axes=axes,
        )

    @property
    def measurements(self) -> int:
        """The motion of the centre of mass takes two of the six."""
        return 4

    def seen(self, system: System) -> tuple[Array, Array]:
        """Give the six numbers that each draw predicts, and their variances with the doubt of unknown scans."""
        track = system.light(self.time)
        found = track.reshape(len(track), -1) @ self.response.reshape(6, -1).T
        return found, self.variance + ((track @ self.doubt.T) ** 2).sum(1) @ self.doubted

    def misfit(self, system: System, geometry: Geometry) -> Misfit:
        found, variance = self.seen(system)
        return Misfit(_ANY_MOTION * self.steady, self.values - found, variance, np.ones(6))
