"""Whether planets can ever collide, from their angular momentum deficit (Laskar & Petit 2017, A&A 605, A72)."""

import numpy as np

_HALVINGS = 50


def critical_deficit(axes: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Give the least deficit that lets two orbits touch, in units of the outer one's circular angular momentum.

    `axes` and `masses` are the inner planet's over the outer one's: alpha and gamma in the paper.
    """
    low, high = np.zeros_like(axes), np.minimum(1.0, 1 / axes - 1)
    for _ in range(_HALVINGS):  # for the inner eccentricity at which the orbits touch most cheaply
        e = (low + high) / 2
        touching = axes * (1 + e) + masses * e / np.sqrt(axes * (1 - e**2) + (masses * e) ** 2) > 1
        low, high = np.where(touching, low, e), np.where(touching, e, high)
    return masses * np.sqrt(axes) * (1 - np.sqrt(1 - e**2)) + 1 - np.sqrt(1 - (1 - axes * (1 + e)) ** 2)


def hill_deficit(axes: np.ndarray, masses: np.ndarray, together: np.ndarray) -> np.ndarray:
    """Give the same for a close encounter, by Hill's criterion (Petit, Laskar & Boue 2018, A&A 617, A93).

    `together` is the two planets' mass over the star's. It is negative where even circular orbits are too close.
    """
    widening = 1 + 3 ** (4 / 3) * together ** (2 / 3) * masses / (1 + masses) ** 2
    return masses * np.sqrt(axes) + 1 - (1 + masses) ** 1.5 * np.sqrt(axes / (masses + axes) * widening)


def is_amd_stable(axis: np.ndarray, mass: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Say which coplanar systems have too small a deficit for any collision or close encounter.

    Planets run along the last axis, and their masses are in units of the star's.
    """
    order = np.argsort(axis, -1)
    axis, mass, e = (np.take_along_axis(each, order, -1) for each in (axis, mass, e))
    momentum = mass * np.sqrt(axis)
    deficit = (momentum * (1 - np.sqrt(1 - e**2))).sum(-1, keepdims=True) / momentum
    ratios = axis[..., :-1] / axis[..., 1:], mass[..., :-1] / mass[..., 1:]
    critical = np.minimum(critical_deficit(*ratios), hill_deficit(*ratios, mass[..., :-1] + mass[..., 1:]))
    # A deficit as large as the innermost planet's own angular momentum could drop it on the star.
    return (deficit[..., 0] < 1) & (deficit[..., 1:] < critical).all(-1)
