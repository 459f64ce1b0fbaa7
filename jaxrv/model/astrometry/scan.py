"""A periodogram of Gaia's epoch astrometry, for one more companion. It only proposes, so it need not be exact.

Given a period, an eccentricity and a phase, the star's track is linear in the four constants of Thiele and Innes.
They are fitted at each point of a grid, with the position, the proper motion and the parallax.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxrv.model.astrometry.gaia_epochs import JITTER, GaiaEpochs
from jaxrv.model.defaults import likely_range
from jaxrv.model.observation import Misfit
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Settled
from jaxrv.orbits import sky
from jaxrv.orbits.conventions import TURN
from jaxrv.peaks import peaks

SHORTEST_PERIOD = 5.0  # days. Gaia sees faster orbits only of companions that velocities would show at once.
_SHAPES = {0.05: 1, 0.35: 6, 0.6: 10, 0.8: 16}  # eccentricities, and the phases at which each is tried
_PLACES, _OVERSAMPLING, _AT_A_TIME = 4096, 4, 64
_LARGEST = 30.0  # times the residuals' scatter: the width of the prior on each constant
_PEAKS = 6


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
    scatter = np.linalg.norm(residual) / np.linalg.norm(root)  # to which a transit that is set aside adds nothing
    ridge = np.eye(4) / (_LARGEST * scatter) ** 2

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
    return Scan._make([frequency, gain, *shapes, scatter * np.sqrt(share)])
