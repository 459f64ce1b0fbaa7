"""A periodogram of Gaia's epoch astrometry, for one more companion.

Given a period, an eccentricity and a phase, the star's track is linear in the four constants of Thiele and Innes. They
are integrated out at each point of a grid, with the position, the proper motion and the parallax.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxrv.model.defaults import likely_range
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import of_slot
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.orbits import sky
from jaxrv.orbits.conventions import TURN, wrap
from jaxrv.posterior import astrometry
from jaxrv.posterior.parameters import Parameters
from jaxrv.search.periodogram import peaks

SHORTEST_PERIOD = 5.0  # days. Gaia sees faster orbits only of companions that velocities would show at once.
_SHAPES = {0.0: 1, 0.35: 6, 0.6: 10, 0.8: 16}  # eccentricities, and the phases at which each is tried
_EDGES = (0.0, 0.18, 0.48, 0.7, 1.0)  # of the ranges of e that they stand for
_PLACES, _OVERSAMPLING, _AT_A_TIME = 512, 4, 64
_SIZES = 0.003 * 3.0 ** np.arange(12)  # mas: the widths of the Gaussian priors on the constants
_USUAL_SINE = 0.87  # the median for a random inclination


class Scan(NamedTuple):
    """Arrays over the frequencies, with the best shape at each."""

    frequency: np.ndarray
    log_odds: np.ndarray  # each one's part of the Bayes factor for one more companion
    gain: np.ndarray  # in log-likelihood
    e: np.ndarray
    phase: np.ndarray
    k: np.ndarray

    @property
    def log_bayes_factor(self) -> float:
        return float(logsumexp(self.log_odds))

    def some(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw periods, each with a typical K."""
        place = random.choice(len(self.frequency), count, p=softmax(self.log_odds))
        blurred = np.interp(place + random.uniform(-0.5, 0.5, count), np.arange(len(self.frequency)), self.frequency)
        return 1 / blurred, self.k[place] * np.exp(random.normal(0, 0.3, count))


@functools.cache
def _templates() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give x and y round the orbit, as (shape, axis, place); and each shape's e and phase."""
    e, turns = np.transpose([(e, turn / count) for e, count in _SHAPES.items() for turn in range(count)])
    return np.stack(sky.in_plane(np.arange(_PLACES) / _PLACES + turns[:, None], e[:, None]), 1), e, TURN * turns


def _frequencies(span: float, orbit: Orbit) -> np.ndarray:
    shortest, longest = likely_range(orbit.period)
    lowest, highest = 1 / longest, 1 / max(shortest, min(SHORTEST_PERIOD, longest / 2))
    turn = float(np.clip(2 / span, lowest, highest))
    even = np.linspace(turn, highest, max(int((highest - turn) * span * _OVERSAMPLING), 2))
    return np.append(np.geomspace(lowest, turn, 40 * (turn > lowest), endpoint=False), even)


def _shares(prior: Prior | float, edges: np.ndarray) -> np.ndarray:
    """Give ln of the prior's mass between these edges, along the last axis."""
    below = prior.cdf(edges) if isinstance(prior, Prior) else 1.0 * (edges > prior)
    return np.log(np.abs(np.diff(below)) + 1e-300)


class _Transits(NamedTuple):
    """What one draw leaves of the transits, in units of their errors."""

    time: np.ndarray
    direction: np.ndarray
    linear: np.ndarray  # the last is the parallax
    residual: np.ndarray

    @classmethod
    def of(cls, problem: Problem, theta: Parameters) -> "_Transits":
        assert problem.sky and problem.sky.epochs is not None
        epochs, misfit = problem.sky.epochs, astrometry.misfits(problem.sky, theta.take(np.newaxis))["epochs"]
        used, root = epochs.share > 0, np.asarray(misfit.variance[0]) ** -0.5
        linear = np.vstack([epochs.steady[:4], epochs.parallax_factor])
        parts = epochs.direction, linear, astrometry.left_over(misfit)[0]
        return cls(epochs.time[used], *((each * root)[..., used] for each in parts))

    def columns(self, plane: np.ndarray) -> np.ndarray:
        """From x and y, as (..., 2, transit), to the columns of B, A, G and F."""
        return (plane[..., None, :] * self.direction).reshape(*plane.shape[:-2], 4, -1)


def scan(problem: Problem, theta: Parameters) -> Scan:
    """Scan what one draw leaves. The scale of the noise is fitted at each point, since the jitter holds the signal."""
    left, orbit, (planes, e, phase) = _Transits.of(problem, theta), problem.blind, _templates()
    frequency, absorbed = _frequencies(float(np.ptp(left.time)), orbit), np.linalg.qr(left.linear.T)[0]
    residual = left.residual - absorbed @ (left.residual @ absorbed)
    information, pull = np.empty((2, len(frequency), len(e), 4))
    for start in range(0, len(frequency), _AT_A_TIME):
        own = slice(start, start + _AT_A_TIME)
        if start:
            place = np.rint(np.outer(frequency[own], left.time) * _PLACES).astype(int) % _PLACES
            columns = left.columns(np.moveaxis(planes[..., place], 2, 0))
        else:  # the slowest orbits show only a short arc, for which the table is too coarse
            cycles = frequency[own, None, None] * left.time + phase[:, None] / TURN
            columns = left.columns(np.stack(sky.in_plane(cycles, e[:, None]), 2))
        lost = columns @ absorbed
        information[own], axes = np.linalg.eigh(columns @ columns.swapaxes(-1, -2) - lost @ lost.swapaxes(-1, -2))
        pull[own] = ((columns @ residual)[..., None] * axes).sum(-2)
    precision = 1 + np.maximum(information, 0)[..., None] * _SIZES**2
    fall = ((pull[..., None] * _SIZES) ** 2 / precision).sum(-2) / (residual @ residual)
    gain = -(len(residual) - len(left.linear)) / 2 * np.log1p(-np.minimum(fall, 1 - 1e-9))
    # Each constant has about half of the orbit's size.
    k = 2 * _SIZES / (theta.geometry["parallax"] * sky.reflex_size(1 / frequency[:, None], 1.0, 0.3, _USUAL_SINE))
    between = np.concatenate([frequency[:1], (frequency[1:] + frequency[:-1]) / 2, frequency[-1:]])
    by_size = _shares(orbit.k, np.column_stack([0 * frequency, k * 3**0.5]))
    by_shape = np.repeat(_shares(orbit.e, np.array(_EDGES)) - np.log([*_SHAPES.values()]), [*_SHAPES.values()])
    odds = gain - np.log(precision.prod(-2)) / 2 + by_size[:, None] + by_shape[:, None]
    shape, size = np.divmod(odds.reshape(len(frequency), -1).argmax(1), len(_SIZES))
    by_period = _shares(orbit.period, 1 / between) if isinstance(orbit.period, Prior) else -np.log(len(frequency))
    typical = k[np.arange(len(k)), size]
    return Scan(frequency, logsumexp(odds, (1, 2)) + by_period, gain.max((1, 2)), e[shape], phase[shape], typical)


def with_one_more(problem: Problem, theta: Parameters, found: Scan, count: int = 6) -> Parameters:
    """Add a companion to one draw, at each of the highest peaks, and at long periods where peaks are too broad."""
    left = _Transits.of(problem, theta)
    span = float(np.ptp(left.time))
    tops = peaks(found.frequency, found.log_odds - np.log(np.gradient(found.frequency) + 1e-300), count, 0.5 / span)
    slow = np.searchsorted(found.frequency, 1 / (span * np.array([1.0, 2.0, 4.0])))
    tops = np.unique(np.concatenate([tops, slow[slow < len(found.frequency)], [np.argmax(found.log_odds)]]))
    period, e, phase = 1 / found.frequency[tops], np.maximum(found.e[tops], 0.05), found.phase[tops]
    plane = np.stack(sky.in_plane(left.time / period[:, None] + phase[:, None] / TURN, e[:, None]), 1)
    solved = np.array(
        [np.linalg.lstsq(np.vstack([own, left.linear]).T, left.residual)[0] for own in left.columns(plane)]
    )
    b, a, g, f = solved.T[:4]
    size, omega, inclination, node = sky.from_thiele_innes(a, b, f, g)
    parallax = np.maximum(theta.geometry["parallax"] + solved[:, -1], theta.geometry["parallax"] / 10)
    k = size / (parallax * sky.reflex_size(period, 1.0, e, np.sin(inclination)))
    trials = theta.adding(theta.planets, period, k=k, e=e, omega=wrap(omega), phase=phase)
    angles = {"inclination": inclination, "node": node}
    own = {of_slot(name, theta.planets): np.degrees(values)[:, None] for name, values in angles.items()}
    return trials._replace(geometry=trials.geometry | own | {"parallax": parallax[:, None]})
