"""Periodograms for one more planet, with the offsets, trends and the planets so far refitted at every frequency."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.defaults import likely_range
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import host_basis
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import KNOTS
from jaxrv.search.least_squares import LeastSquares

_FELT = 1e-2  # of the white variance: correlated noise below this is left out
_MANY_DIRECTIONS = 40  # beyond which sums over pairs of rows are faster than a sum for each direction
_OVERSAMPLING = 5
_SLOW = 4  # cycles per baseline, below which the grid is logarithmic
_STRIDE = 512
_PHASES = 64
_ECCENTRICITIES = (0.55, 0.85)
_ECCENTRIC_OVERSAMPLING, _ECCENTRIC_CYCLES = 24, 500


class Residuals(NamedTuple):
    """What a fit leaves. Its inverse covariance, with the fit's parameters free, is R (1 - Q Q') R."""

    time: np.ndarray
    root_weight: np.ndarray  # the diagonal of R
    absorbed: np.ndarray  # Q, as (row, direction)
    pull: np.ndarray  # the inverse covariance times the residuals

    def products(self, columns: np.ndarray) -> np.ndarray:
        """Under that inverse covariance, for columns as (..., column, row)."""
        white = columns * self.root_weight
        lost = white @ self.absorbed
        return white @ white.swapaxes(-1, -2) - lost @ lost.swapaxes(-1, -2)


class Periodogram(NamedTuple):
    frequency: np.ndarray  # per day, rising
    gain: np.ndarray  # in log-likelihood, from the best circular orbit
    log_odds: np.ndarray  # the same, integrated over amplitudes


def residuals_of(problem: Problem, theta: Parameters, missing: int | None = None) -> Residuals:
    """For one draw, from which the planet in slot `missing` has been taken out, if any."""
    slots = [slot for slot in range(theta.planets + 1) if slot != missing][: theta.planets]
    solver = LeastSquares(problem, slots, theta.noise)
    fit = solver.refine(theta.take(np.newaxis), 2)
    left = linearised(solver, fit.weight[0], fit.residual[0], solver.jacobian(fit)[0])
    if 0 in slots or not problem.double_lined:
        return left
    # The orbit sought is the binary's own, which the secondary follows in mirror image.
    gain = np.where(problem.secondary[problem.rows.instrument], -1 / problem.centre[problem.places["q"]], 1)
    return left._replace(root_weight=left.root_weight * gain, pull=left.pull * gain)


def linearised(solver: LeastSquares, weight: np.ndarray, residual: np.ndarray, free: np.ndarray) -> Residuals:
    """`free` holds, as rows, the directions in which the model may move under unit Gaussian priors."""
    root = np.sqrt(weight)
    directions, sizes, _ = np.linalg.svd(np.nan_to_num(free * root).T, full_matrices=False)
    absorbed = directions * sizes / np.hypot(1, sizes)
    if solver.covariance is not None:
        # The free directions are capped, so that they do not drown the noise's in rounding.
        capped = directions * np.minimum(sizes, 1e5)
        values, vectors = algebra.eigh(solver.covariance * np.outer(root, root) + capped @ capped.T)
        felt = values > _FELT
        absorbed = vectors[:, felt] * np.sqrt(values[felt] / (1 + values[felt]))
    white = root * residual
    return Residuals(solver.problem.time, root, absorbed, root * (white - absorbed @ (white @ absorbed)))


def _even_sums(time: np.ndarray, values: np.ndarray, first: float, step: float, count: int) -> np.ndarray:
    """Sum of values exp(2 pi i f time) on an even grid. Split as coarse times fine, it is a matrix product."""
    coarse, fine = (
        np.exp(1j * (TURN * (np.outer(grid, time) % 1)).astype(np.float32))
        for grid in (first + step * np.arange(0, count, _STRIDE), step * np.arange(_STRIDE))
    )
    return np.array([((coarse * row) @ fine.T).ravel()[:count] for row in values.astype(np.float32)])


def _grid(baseline: float, period: Settled) -> tuple[np.ndarray, np.ndarray]:
    """Slow frequencies spaced by ratio, and the rest spaced evenly."""
    highest, lowest = 1 / np.array(likely_range(period))
    turn = np.clip(_SLOW / baseline, lowest, highest)
    slow = np.geomspace(lowest, turn, 200, endpoint=False) if turn > lowest else np.empty(0)
    return slow, np.linspace(
        turn, highest, max(64 * (highest > turn), 2, int((highest - turn) * baseline * _OVERSAMPLING))
    )


def periodogram(problem: Problem, left: Residuals, period: Settled) -> Periodogram:
    """Over the range of the prior `period`."""
    slow, even = _grid(problem.baseline, period)
    weight, lost = left.root_weight**2, left.root_weight * left.absorbed.T
    values, total = np.vstack([left.pull, lost]), float(weight.sum())
    waves = np.exp(1j * TURN * np.outer(left.time, slow))
    grid = (even[0], even[1] - even[0], len(even))
    # The slow waves nearly equal the offsets, so they need float64; float32 serves for the rest.
    moments = [_moments(values @ waves, weight @ waves**2, total)]
    if len(lost) > _MANY_DIRECTIONS:
        moments.append(_pair_moments(left, np.diag(weight) - lost.T @ lost, *grid))
    else:
        doubled = _even_sums(2 * left.time, weight[None], *grid)[0]
        moments.append(_moments(_even_sums(left.time, values, *grid), doubled, total))
    parts = [_gains(*each, total, problem) for each in moments]
    return Periodogram(np.append(slow, even), *np.hstack(parts, dtype=float))


def _moments(sums: np.ndarray, doubled: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For waves w and the inverse covariance A: the pull on w, w* A w / 2, and w A w / 2."""
    mean = (total - (sums[1:].real ** 2 + sums[1:].imag ** 2).sum(0)) / 2
    return sums[0], mean, (doubled - (sums[1:] ** 2).sum(0)) / 2


def _pair_moments(
    left: Residuals, inverse: np.ndarray, first: float, step: float, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same from A itself, as Fourier sums over the differences and the sums of pairs of times."""
    import finufft

    def transform(time: np.ndarray, values: np.ndarray) -> np.ndarray:
        centred = values * np.exp(1j * TURN * (first + count // 2 * step) * time)
        return finufft.nufft1d1(TURN * (step * time % 1), centred, count, eps=1e-7, nthreads=1)

    one, other = np.triu_indices(len(inverse))
    pairs = inverse[one, other] * np.where(one == other, 0.5, 1)
    mean, skew = (transform(left.time[one] + sign * left.time[other], pairs) for sign in (-1, 1))
    pull = transform(left.time, left.pull)
    return pull.astype(np.complex64), mean.real.astype(np.float32), skew.astype(np.complex64)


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
    sums = _even_sums(time, np.ones((1, len(time))), frequency[0], frequency[1] - frequency[0], len(frequency))
    return np.abs(sums[0] / len(time)) ** 2


def peaks(frequency: np.ndarray, height: np.ndarray, count: int, spacing: float) -> np.ndarray:
    """The indices of the highest local maxima, no two of them within `spacing` in frequency."""
    padded = np.pad(height, 1, constant_values=-np.inf)
    maxima = np.flatnonzero((height >= padded[:-2]) & (height >= padded[2:]))
    chosen: list[int] = []
    for index in maxima[np.argsort(-height[maxima])[: 50 * count]]:
        if len(chosen) < count and np.all(np.abs(frequency[chosen] - frequency[index]) > spacing):
            chosen.append(index)
    return np.array(chosen, int)


def _highest_between(values: np.ndarray) -> np.ndarray:
    """The top of each cell of a grid, and of one beyond each end, by interpolation through eight points.

    Strong peaks are narrower than a cell, so its ends alone would favour those that happen to lie on the grid.
    """
    at = np.vander(np.linspace(0, 1, 9), 8) @ np.linalg.inv(np.vander(np.arange(-3.0, 5)))
    return (at @ np.lib.stride_tricks.sliding_window_view(np.pad(values, 4, mode="edge"), len(values) + 1)).max(0)


def warp_from(scan: Periodogram, period: Prior) -> np.ndarray:
    """Log periods at even quantiles of a density shaped by the periodogram, with the prior as a floor."""
    log_period = np.concatenate([[math.log(period.low)], -np.log(scan.frequency[::-1]), [math.log(period.high)]])
    log_period = np.clip(log_period, log_period[0], log_period[-1])
    odds, prior_mass = _highest_between(scan.log_odds[::-1]), np.maximum(np.diff(period.cdf(np.exp(log_period))), 0)
    parts = [prior_mass * np.exp(power * (odds - odds.max())) for power in (1, 0.5)] + [prior_mass, np.diff(log_period)]
    mass = np.array([0.6, 0.2, 0.19, 0.01]) @ np.array([part / (part.sum() + 1e-300) for part in parts])
    cumulative = np.append(0, np.cumsum(mass))
    return np.interp(np.linspace(0, cumulative[-1], KNOTS), cumulative, log_period)


@functools.cache
def _templates() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both basis curves averaged in bins of phase, as (curve, bin, template), with each template's e and phase."""
    e, shift = (grid.ravel() for grid in np.meshgrid(_ECCENTRICITIES, np.arange(_PHASES) / _PHASES))
    cycles = (np.arange(8 * _PHASES)[:, None] + 0.5) / (8 * _PHASES) + shift
    curves = np.reshape(host_basis(cycles, e), (2, _PHASES, 8, -1)).mean(2)
    return curves.astype(np.float32), e, TURN * shift


def eccentric_peaks(problem: Problem, left: Residuals, scan: Periodogram, count: int) -> np.ndarray:
    """(period, e, phase) of the best eccentric orbits, whose power a sinusoid would spread over harmonics.

    The residuals are folded at each frequency and matched to templates. The grid is fine, so it covers only
    the slower frequencies, and those around the circular peaks and their subharmonics.
    """
    step = 1 / (_ECCENTRIC_OVERSAMPLING * problem.baseline)
    tops = scan.frequency[peaks(scan.frequency, scan.gain, 20, 1 / problem.baseline)]
    around = np.round(np.outer(tops / step, [1, 1 / 2, 1 / 3])).reshape(-1, 1) + np.arange(-12, 13)
    frequency = step * np.union1d(np.arange(8, _ECCENTRIC_OVERSAMPLING * _ECCENTRIC_CYCLES), around)
    frequency = frequency[(frequency >= scan.frequency[0]) & (frequency <= scan.frequency[-1])]
    if len(frequency) == 0:
        return np.empty((3, 0))
    chunks = np.array_split(frequency, 1 + len(frequency) * (len(left.time) + 200) // 200_000)
    gain, best = np.hstack([_match(left, chunk) for chunk in chunks if len(chunk)])
    top = peaks(frequency, gain, count, 0.5 / problem.baseline)
    _, e, phase = _templates()
    return np.array([1 / frequency[top], e[best[top].astype(int)], phase[best[top].astype(int)]])


def _match(left: Residuals, frequency: np.ndarray) -> np.ndarray:
    (along, across), _, _ = _templates()
    bins = np.floor(np.outer(frequency * _PHASES, left.time)).astype(np.int64) & (_PHASES - 1)
    bins += _PHASES * np.arange(len(frequency))[:, None]
    total = (left.root_weight**2).sum()
    weight, pull = (
        np.bincount(bins.ravel(), np.tile(values, len(frequency)), _PHASES * len(frequency))
        .reshape(-1, _PHASES)
        .astype(np.float32)
        for values in (left.root_weight**2 / total, left.pull / math.sqrt(total))
    )
    mean_a, mean_b, pull_a, pull_b = weight @ along, weight @ across, pull @ along, pull @ across
    aa, bb = weight @ along**2 - mean_a**2 + 1e-4, weight @ across**2 - mean_b**2 + 1e-4
    ab = weight @ (along * across) - mean_a * mean_b
    gain = (bb * pull_a**2 - 2 * ab * pull_a * pull_b + aa * pull_b**2) / (aa * bb - ab**2)
    return np.array([gain.max(1), gain.argmax(1)])
