"""Periodograms for one more planet, with the offsets, trends and the planets so far refitted at every frequency."""

import functools
import math
import threading
from typing import NamedTuple

import finufft
import numpy as np

from jaxrv.model.defaults import likely_range
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior.covariance import Independent
from jaxrv.search.residuals import Residuals, with_free_noise

_OVERSAMPLING = 5
_SLOW = 4  # cycles per baseline, below which the grid is logarithmic
_MOST_PAIRED = 1000  # rows, up to which every pair of them enters the periodogram under correlated noise
_KNOTS = 8192
_LOWEST_CAP, _HIGHEST_CAP, _BELOW_THE_TOP = 3.0, 10.0, 3.0  # in log odds. A stronger signal raises the highest.


class Periodogram(NamedTuple):
    frequency: np.ndarray  # per day, rising
    gain: np.ndarray  # in log-likelihood, from the best circular orbit
    log_odds: np.ndarray  # the same, integrated over amplitudes and with the noise's scale fitted again


@functools.lru_cache(4)
def _plan(frequencies: int, transforms: int, thread: int) -> finufft.Plan:
    """Making a plan takes twice as long as a transform. No two threads may share one."""
    return finufft.Plan(1, (frequencies,), transforms, eps=1e-7, nthreads=1, upsampfac=1.25)


def _sums(time: np.ndarray, values: np.ndarray, even: np.ndarray) -> np.ndarray:
    """Of values exp(2 pi i f time) over the last axis, at evenly spaced frequencies f."""
    step, count = (even[-1] - even[0]) / (len(even) - 1), len(even)
    angle = (TURN * ((even[0] + count // 2 * step) * time % 1)).astype(np.float32)
    centred = np.multiply(values, np.cos(angle) + 1j * np.sin(angle), order="C", dtype=complex)
    plan = _plan(count, math.prod(centred.shape[:-1]), threading.get_ident())
    plan.setpts(TURN * (step * time % 1))
    return plan.execute(centred).astype(np.complex64).reshape(*centred.shape[:-1], count)


def _grid(baseline: float, period: Settled, cycles: float = _SLOW) -> tuple[np.ndarray, np.ndarray]:
    """Give frequencies that are spaced by ratio up to so many cycles over the baseline, and the rest spaced evenly."""
    highest, lowest = 1 / np.array(likely_range(period))
    turn = np.clip(cycles / baseline, lowest, highest)
    slow = np.geomspace(lowest, turn, 200, endpoint=False) if turn > lowest else np.empty(0)
    return slow, np.linspace(
        turn, highest, max(64 * (highest > turn), 2, int((highest - turn) * baseline * _OVERSAMPLING))
    )


def periodogram(problem: Problem, left: Residuals, period: Settled) -> Periodogram:
    """Over the range of the prior `period`."""
    slow, even = _grid(problem.baseline, period)
    waves, total = np.exp(1j * TURN * np.outer(slow, left.time)), float(left.weight.sum())
    # The slow waves nearly equal the offsets, so they need float64; float32 serves for the rest.
    (cc, cs), (_, ss) = left.products(np.stack([waves.real, waves.imag], 1)).transpose(1, 2, 0)
    moments = (waves @ left.pull, (cc + ss) / 2, (cc - ss) / 2 + 1j * cs), _moments(left, even)
    parts = [_gains(sums, mean, skew, total, problem) for sums, mean, skew in moments]
    gain, odds = np.hstack(parts, dtype=float)
    odds = with_free_noise(2 * gain, 2 * (gain - odds), left.chi_squared, left.freedom)
    return Periodogram(np.append(slow, even), gain, odds)


def _moments(left: Residuals, even: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For waves w and the inverse covariance A: the pull on w, w* A w / 2, and w A w / 2."""
    time, gain, independent = (
        left.time,
        np.broadcast_to(left.gain, left.time.shape),
        isinstance(left.whiten, Independent),
    )
    pull, lost = _sums(time, left.pull, even), gain * left.whiten.transposed(left.absorbed.T)
    if len(time) <= _MOST_PAIRED and not (independent and 4 * len(time) ** 2 > len(lost) * len(even)):
        root = left.whiten(np.diag(gain))
        return pull, *_paired(time, [(slice(len(time)), root @ root.T - lost.T @ lost)], even)
    mean: np.ndarray | np.float32
    if independent:
        mean, skew = np.float32(left.weight.sum() / 2), _sums(2 * time, left.weight, even) / 2
    else:
        # Pairs from different blocks are left out. That understates slow peaks a little, which costs only efficiency.
        blocks = [(rows, gain[rows] * gain[rows, None] * block) for rows, block in left.whiten.blocks()]
        mean, skew = _paired(time, blocks, even)
    lost = _sums(time, lost, even)
    return pull, mean - (lost.real**2 + lost.imag**2).sum(0) / 2, skew - (lost**2).sum(0) / 2


def _paired(
    time: np.ndarray, blocks: list[tuple[slice, np.ndarray]], even: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The last two moments from blocks of A itself, as sums over the differences and the sums of pairs of times."""
    parts = []
    for rows, block in blocks:
        one, other = np.triu_indices(len(block))
        parts.append([time[rows][one], time[rows][other], block[one, other] * np.where(one == other, 0.5, 1)])
    first, second, pairs = np.hstack(parts)
    return _sums(first - second, pairs, even).real, _sums(first + second, pairs, even)


def _gains(sums: np.ndarray, mean: np.ndarray, skew: np.ndarray, total: float, problem: Problem) -> np.ndarray:
    """The gain and the log-odds, from the two principal axes of the (cos, sin) normal equations."""
    floor = 30 * np.finfo(mean.dtype).eps * total
    information = np.maximum([mean + np.abs(skew), mean - np.abs(skew)], floor)
    power, aligned = np.abs(sums) ** 2, (sums**2 * skew.conj()).real / (np.abs(skew) + floor * 1e-6)
    pull = np.array([power + aligned, power - aligned]) / 2
    gain = (pull / (information + problem.scales.spread**-2)).sum(0) / 2
    scales = np.geomspace(total**-0.5, max(problem.scales.spread / 2, 2 * total**-0.5), 6).tolist()
    odds = (
        np.array([(pull / (information + s**-2)).sum(0) - np.log((1 + information * s**2).prod(0)) for s in scales]) / 2
    )
    return np.array([gain, odds.max(0) + np.log(np.exp(odds - odds.max(0)).mean(0))])


def window(time: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """The spectral window's power, 1 at zero frequency, on an evenly spaced grid."""
    return np.abs(_sums(time, np.ones(len(time)), frequency) / len(time)) ** 2


def quick_periodogram(problem: Problem, left: Residuals, period: Settled) -> tuple[np.ndarray, np.ndarray]:
    """Give frequencies and a rough gain in log-likelihood, from one Fourier transform. It serves to list peaks."""
    even, pull = _grid(problem.baseline, period, 1.0)[1], left.pull
    return even, np.abs(_sums(left.time, pull, even)) ** 2 / (pull @ pull + 1e-300)


def warp_from(scan: Periodogram, period: Prior) -> np.ndarray:
    """Give the periods at even quantiles of a density shaped by the periodogram, with the prior as a floor.

    Its peaks are cut flat. The highest are modes that are already known, and they would take all the room.
    """
    log_period = np.concatenate([[math.log(period.low)], -np.log(scan.frequency[::-1]), [math.log(period.high)]])
    log_period = np.clip(log_period, log_period[0], log_period[-1])
    ends = np.pad(scan.log_odds[::-1], 1, "edge")
    odds, prior_mass = np.maximum(ends[:-1], ends[1:]), np.maximum(np.diff(period.cdf(np.exp(log_period))), 0)
    caps = np.linspace(_LOWEST_CAP, max(_HIGHEST_CAP, odds.max() - _BELOW_THE_TOP), 3)
    parts = [prior_mass, *(prior_mass * np.exp(np.clip(odds - cap, -60, 0)) for cap in caps)]
    mass = sum(part / part.sum() for part in parts) + 0.02 * np.diff(log_period) / np.ptp(log_period)
    cumulative = np.append(0, np.cumsum(mass))
    return np.exp(np.interp(np.linspace(0, cumulative[-1], _KNOTS), cumulative, log_period))
