"""Conversions among periastron time, conjunction time, mean anomaly and the paper's angles.

Each function takes NumPy or JAX arrays and answers in kind.
"""

import math
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.kinds import Array, Index, Numbers, Same

TURN = 2 * math.pi
YEAR = 365.25  # days


def namespace(*values: object) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def replaced(table: Same, rows: Index, values: Array) -> Same:
    """Give the table with other values in some rows. NumPy's is changed in place."""
    if isinstance(table, jax.Array):
        return cast(Same, table.at[rows].set(values))
    np.asarray(table)[rows] = values
    return table


def wrap(angle: Same, centre: Numbers = 0.0) -> Same:
    """The same direction, within pi of `centre`."""
    return angle - TURN * namespace(angle, centre).round((angle - centre) / TURN)


def circular_mean(angle: np.ndarray, axis: int = 0) -> np.ndarray:
    return np.arctan2(np.sin(angle).mean(axis), np.cos(angle).mean(axis))


def conjunction_anomaly(e: Numbers, omega: Same) -> Same:
    """The mean anomaly at which the companion passes in front of the star: f = pi / 2 - omega."""
    xp = namespace(e, omega)
    eccentric = xp.arctan2(xp.sqrt(1 - e * e) * xp.cos(omega), e + xp.sin(omega))
    return eccentric - e * xp.sin(eccentric)


def conjunction_time(t_periastron: Numbers, period: Numbers, e: Numbers, omega: Numbers) -> Numbers:
    """The conjunction nearest to the given periastron."""
    return t_periastron + period * conjunction_anomaly(e, omega) / TURN


def periastron_time(t_conjunction: Numbers, period: Numbers, e: Numbers, omega: Numbers) -> Numbers:
    """The periastron nearest to the given conjunction."""
    return t_conjunction - period * conjunction_anomaly(e, omega) / TURN


def mean_anomaly(time: Numbers, period: Numbers, t_periastron: Numbers) -> Numbers:
    """The mean anomaly at `time`, in [-pi, pi]."""
    return wrap(TURN * (time - t_periastron) / period)


def to_paper_angles(period: Numbers, omega: Numbers, t_periastron: Numbers) -> tuple[Numbers, Numbers]:
    """Hou et al.'s (phi, varpi): the mean anomaly at time zero, and omega + pi / 2."""
    return mean_anomaly(0.0, period, t_periastron) % TURN, (omega + math.pi / 2) % TURN


def from_paper_angles(period: Numbers, phi: Numbers, varpi: Numbers) -> tuple[Numbers, Numbers]:
    """(omega, t_periastron) from Hou et al.'s angles."""
    return (varpi - math.pi / 2) % TURN, -period * phi / TURN
