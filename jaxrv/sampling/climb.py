"""The one optimiser: Newton's method from many starts at once, with derivatives by differences.

A gradient and a Hessian are then one batch of the density. So it serves every kind of data, every noise and every
prior, and nothing is compiled for it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxrv.kinds import Index
from jaxrv.sampling.mixture import Mixture
from jaxrv.sampling.points import Density

_STEP = 0.1  # of the differences, in standard deviations of the mode
_LENGTHS = np.array([0.003, 0.02, 0.1, 0.3, 0.6, 1, 2, 4])  # of Newton's step, which are all tried in one call
_FEW_AXES = 6  # so few are cheap enough to turn every time
_LEAST_CURVATURE = 0.25  # so an axis at most doubles in a turn
_FLAT = 0.02  # the curvature below which an axis is still too short after that
_SETTLED = 0.05  # in log-density
DEPTH = 9.0  # and how far below the best a mode may lie, and still be kept
_PATIENCE = 10  # turns: a start that would not come within that depth in so many is given up
_APART = 2.5  # standard deviations, beyond which two modes are distinct


_SLICE = np.array([-7, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 7])  # in standard deviations


class Modes(NamedTuple):
    position: np.ndarray  # (mode, coordinate)
    axes: np.ndarray  # (mode, direction, coordinate), each one standard deviation long
    height: np.ndarray  # the log-density

    def take(self, index: Index) -> "Modes":
        return Modes(*(field[index] for field in self))

    @property
    def log_mass(self) -> np.ndarray:
        """By Laplace's approximation, up to a constant."""
        return self.height + np.linalg.slogdet(self.axes)[1]

    def distinct(self) -> "Modes":
        """Keep, from the highest, those that are near it in height, and apart from any higher one."""
        position, axes, height = modes = self.take(np.argsort(-self.height, kind="stable"))
        gaps = np.linalg.norm((position - position[:, None]) @ np.linalg.pinv(axes), axis=-1)
        return modes.take(~np.triu(gaps < _APART, 1).any(0) & (height >= height[0] - DEPTH))


def _heights(density: Density, points: np.ndarray) -> np.ndarray:
    flat = points.reshape(len(points) * points.shape[1], points.shape[2])
    return density(flat).log_density.reshape(points.shape[:2])


def _measured(density: Density, modes: Modes, crosswise: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the axes of the local curvature, the slope along each, and whether any is still far too short.

    Only `crosswise` turns the axes.
    """
    size = modes.axes.shape[1]
    unit, (first, second) = np.eye(size), np.triu_indices(size, 1 if crosswise else size)
    stencil = _STEP * np.vstack([unit, -unit, unit[first] + unit[second]])
    change = _heights(density, modes.position[:, None] + stencil @ modes.axes) - modes.height[:, None]
    up, down, pairs = np.split(np.nan_to_num(change, neginf=-1.0), [size, 2 * size], axis=1)
    curvature = -(up + down)[:, None] * unit
    curvature[:, first, second] = curvature[:, second, first] = up[:, first] + up[:, second] - pairs
    # Absolute eigenvalues lead away from a saddle.
    eigenvalues, eigenvectors = np.linalg.eigh(curvature / _STEP**2)
    turn = (eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE))[:, None]).swapaxes(1, 2)
    slope = (turn @ (up - down)[..., None])[..., 0] / (2 * _STEP)
    return turn @ modes.axes, slope, (np.abs(eigenvalues) < _FLAT).any(1)


def climb(density: Density, starts: np.ndarray, axes: np.ndarray, turns: int) -> Modes:
    """Climb from each start along its `axes`, which may be fewer than the coordinates, and need only be rough.

    Each turn makes the axes those of the local curvature. So the differences always suit the mode's scale, and the
    last axes are Laplace's approximation.
    """
    modes = Modes(starts.copy(), axes.copy(), density(starts).log_density)
    moving = np.flatnonzero(np.isfinite(modes.height) & (axes.size > 0))
    last_gain = np.full(len(starts), np.inf)
    for turn in range(turns):
        if not len(moving):
            break
        # In many dimensions turning the axes takes most of the points, so every other turn only stretches them.
        crosswise = turn > 0 and (turn % 2 == 1 or axes.shape[1] <= _FEW_AXES)
        modes.axes[moving], slope, too_short = _measured(density, modes.take(moving), crosswise)
        position, own_axes, height = modes.take(moving)
        trials = position[:, None] + _LENGTHS[:, None] * (slope[:, None] @ own_axes)
        heights = _heights(density, trials)
        gain = np.maximum(heights.max(1) - height, 0)
        modes.position[moving] = np.where(gain[:, None] > 0, trials[np.arange(len(gain)), heights.argmax(1)], position)
        modes.height[moving] += gain
        # A turn that only stretches the axes can stall in a valley, so it is judged with the turn before.
        before, last_gain[moving] = 0 if crosswise else last_gain[moving], gain
        hopeful = height + _PATIENCE * (gain + before) > modes.height.max() - DEPTH
        # A start at the top of a narrow ridge gains nothing, but its axes have yet to grow to the ridge's length.
        moving = moving[((gain + _SETTLED * before > _SETTLED) | too_short) & hopeful]
    return modes


def approximation(density: Density, modes: Modes) -> Mixture:
    """Give a component for each mode. Its mean and its spread are those of a slice of the density along each axis.

    The curvature at the peak would miss a skew or a shoulder, which the parameters of the noise nearly always have.
    """
    axes = np.linalg.qr(modes.axes).R  # the same ellipsoid, with each axis as near a coordinate as can be
    count, size = axes.shape[:2]
    points = modes.position[:, None, None] + _SLICE[:, None] * axes[:, :, None]
    heights = _heights(density, points.reshape(count, size * len(_SLICE), size)).reshape(count, size, len(_SLICE))
    mass = softmax(heights + np.log(np.gradient(_SLICE)), -1)
    mean = mass @ _SLICE
    scaled = axes * np.sqrt(np.maximum(mass @ _SLICE**2 - mean**2, 0.3))[..., None]
    weight = softmax(modes._replace(axes=scaled).log_mass)
    return Mixture.of(weight, modes.position + (mean[:, None] @ axes)[:, 0], scaled.swapaxes(1, 2) @ scaled)
