"""Gaia's epoch astrometry. Each transit measures one coordinate, along a scan at the position angle psi:

    w = (east + motion t) sin psi + (north + motion t) cos psi + parallax factor

The star's position and proper motion are integrated out. So is the change of that motion with perspective.

Given a period, an eccentricity and a phase, the star's track is linear in the four constants of Thiele and Innes. So
`scan` fits those on a grid, as a periodogram. It only proposes, and need not be exact.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxrv.data.astrometry import Scans
from jaxrv.kinds import Array
from jaxrv.model.datasets.base import Geometry
from jaxrv.model.defaults import Variable, likely_range
from jaxrv.model.observation import Misfit
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import ModifiedJeffreys, Settled
from jaxrv.orbits import sky
from jaxrv.orbits.conventions import TURN, YEAR
from jaxrv.orbits.sky import System
from jaxrv.peaks import peaks

JITTER = Variable("astrometric_jitter", "mas", vanishes=True)
JITTER_PRIOR = ModifiedJeffreys(0.05, 100.0)  # the knee is about the error of a bright star's transit
# A neighbour shifts the image by an odd function of the scan's direction (Holl et al. 2023, A&A 674, A25). These are
# the widths of its harmonics' priors, in mas. The first harmonic is a change of position.
_SCAN_ANGLE = {3: 1.5, 5: 1.5, 7: 0.3, 9: 0.1}
_ANY_PLACE = 1000.0  # mas, and mas a year
# The share by which 50 km/s along the line of sight changes a star's distance in a year, for each mas of parallax.
_APPROACH = 5.1e-8
SHORTEST_PERIOD = 5.0  # days. Gaia sees faster orbits only of companions that velocities would show at once.
_SHAPES = {0.05: 1, 0.35: 6, 0.6: 10, 0.8: 16}  # eccentricities, and the phases at which each is tried
_PLACES, _OVERSAMPLING, _AT_A_TIME = 4096, 4, 64
_LARGEST = 30.0  # times the residuals' scatter: the width of the prior on each constant
_PEAKS = 6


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
        *single, parallax = np.linalg.lstsq(np.vstack([design, scans.parallax_factor]).T, scans.along)[0]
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
        return float(np.std(self.values - self.parallax * self.parallax_factor))

    def along_scans(self, track: Array) -> Array:
        return (track * self.direction).sum(-2)

    def misfit(self, system: System, geometry: Geometry) -> Misfit:
        found = self.along_scans(system.light(self.time)) + system.parallax * self.parallax_factor
        variance = self.variance + geometry[JITTER.name] ** 2
        return Misfit(self.steady, self.values - found, variance, np.ones(len(self.time)))


class Scan(NamedTuple):
    """Arrays over the frequencies, with the best shape at each."""

    frequency: np.ndarray
    gain: np.ndarray  # in log-likelihood
    e: np.ndarray
    phase: np.ndarray
    constants: np.ndarray  # B, A, G and F, in mas
    parallax: np.ndarray  # its change
    scatter: np.ndarray  # of what is then left, in mas

    def trials(self, theta: Parameters, slot: int, span: float) -> Parameters:
        """Add a companion to one draw, at each of the highest peaks, and at long periods where peaks are too broad.

        Astrometry cannot tell which node is the ascending one, so each is tried both ways.
        """
        slow = np.minimum(np.searchsorted(self.frequency, 1 / (span * np.array([1, 2, 4]))), len(self.frequency) - 1)
        tops = np.union1d(peaks(self.frequency, self.gain, _PEAKS, 0.5 / span), slow)
        best, turn = Scan(*(field[np.tile(tops, 2)] for field in self)), np.repeat([0, np.pi], len(tops))
        b, a, g, f = best.constants.T
        size, omega, inclination, node = sky.from_thiele_innes(a, b, f, g)
        parallax = np.maximum(theta.geometry["parallax"] + best.parallax, theta.geometry["parallax"] / 10)
        k = size / (parallax * sky.reflex_size(1 / best.frequency, 1.0, best.e, np.sin(inclination)))
        angles = {"omega": omega + turn, "inclination": np.degrees(inclination), "node": np.degrees(node + turn)}
        found = theta.repeated(len(k)).adding(
            slot, period=1 / best.frequency, k=k, e=best.e, phase=best.phase, **angles
        )
        geometry = {"parallax": parallax[:, None], JITTER.name: best.scatter[:, None]}
        return found._replace(geometry=found.geometry | geometry)


@functools.cache
def _templates() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give x and y round the orbit, as (shape, axis, place); and each shape's e and phase."""
    e, turns = np.transpose([(e, turn / count) for e, count in _SHAPES.items() for turn in range(count)])
    return np.stack(sky.in_plane(np.arange(_PLACES) / _PLACES + turns[:, None], e[:, None]), 1), e, TURN * turns


def _frequencies(span: float, period: Settled) -> np.ndarray:
    shortest, longest = likely_range(period)
    lowest, highest = 1 / longest, 1 / max(shortest, min(SHORTEST_PERIOD, longest / 2))
    turn = float(np.clip(2 / span, lowest, highest))
    even = np.linspace(turn, highest, max(int((highest - turn) * span * _OVERSAMPLING), 2))
    return np.unique(np.append(np.geomspace(lowest, turn, 40), even))


def scan(epochs: GaiaEpochs, misfit: Misfit, period: Settled) -> Scan:
    """Scan what one draw leaves. The scale of the noise is fitted at each point, since the jitter holds the signal."""
    root, (planes, e, phase) = np.asarray(misfit.variance[0]) ** -0.5, _templates()
    linear = np.vstack([epochs.steady[:4], epochs.steady[5:], epochs.parallax_factor]) * root
    absorbed, triangle = np.linalg.qr(linear.T)
    residual = misfit.left_over[0] * root
    ridge = np.eye(4) / (_LARGEST * np.std(residual / root)) ** 2

    def best_shapes(frequency: np.ndarray) -> tuple[np.ndarray, ...]:
        place = np.rint(np.outer(frequency, epochs.time) * _PLACES).astype(int) % _PLACES
        plane = np.moveaxis(planes[..., place], 2, 0)
        columns = (plane[..., None, :] * epochs.direction * root).reshape(*plane.shape[:2], 4, -1)
        lost = columns @ absorbed
        pull = columns @ residual - lost @ (residual @ absorbed)
        precision = columns @ columns.swapaxes(-1, -2) - lost @ lost.swapaxes(-1, -2) + ridge
        constants = np.linalg.solve(precision, pull[..., None])[..., 0]
        fall = (constants * pull).sum(-1)
        best = np.arange(len(frequency)), fall.argmax(1)
        left = residual @ absorbed - (constants[best][..., None] * lost[best]).sum(1)
        return fall[best], e[best[1]], phase[best[1]], constants[best], left[:, -1] / triangle[-1, -1]

    frequency = _frequencies(float(np.ptp(epochs.time)), period)
    parts = map(best_shapes, np.array_split(frequency, 1 + len(frequency) // _AT_A_TIME))
    fall, *shapes = map(np.concatenate, zip(*parts, strict=True))
    share = np.maximum(1 - fall / (residual @ residual - np.sum((residual @ absorbed) ** 2)), 1e-9)
    gain = -(len(residual) - len(linear)) / 2 * np.log(share)
    return Scan._make([frequency, gain, *shapes, np.std(residual / root) * np.sqrt(share)])
