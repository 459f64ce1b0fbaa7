"""Conversions among periastron time, conjunction time, mean anomaly and the paper's angles.

Each function takes NumPy or JAX arrays and answers in kind.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.kinds import Values

TURN = 2 * math.pi
YEAR = 365.25  # days


def namespace(*values: Values) -> Values:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def wrap(angle: Values, centre: Values = 0.0) -> Values:
    """The same direction, within pi of `centre`."""
    return angle - TURN * namespace(angle, centre).round((angle - centre) / TURN)


def circular_mean(angle: np.ndarray, axis: int = 0) -> np.ndarray:
    return np.arctan2(np.sin(angle).mean(axis), np.cos(angle).mean(axis))


def conjunction_anomaly(e: Values, omega: Values) -> Values:
    """The mean anomaly at which the companion passes in front of the star: f = pi / 2 - omega."""
    xp = namespace(e, omega)
    eccentric = xp.arctan2(xp.sqrt(1 - e * e) * xp.cos(omega), e + xp.sin(omega))
    return eccentric - e * xp.sin(eccentric)


def conjunction_time(t_periastron: Values, period: Values, e: Values, omega: Values) -> Values:
    """The conjunction nearest to the given periastron."""
    return t_periastron + period * conjunction_anomaly(e, omega) / TURN


def periastron_time(t_conjunction: Values, period: Values, e: Values, omega: Values) -> Values:
    """The periastron nearest to the given conjunction."""
    return t_conjunction - period * conjunction_anomaly(e, omega) / TURN


def mean_anomaly(time: Values, period: Values, t_periastron: Values) -> Values:
    """The mean anomaly at `time`, in [-pi, pi]."""
    return wrap(TURN * (time - t_periastron) / period)


def to_paper_angles(period: Values, omega: Values, t_periastron: Values) -> tuple[Values, Values]:
    """Hou et al.'s (phi, varpi): the mean anomaly at time zero, and omega + pi / 2."""
    return mean_anomaly(0.0, period, t_periastron) % TURN, (omega + math.pi / 2) % TURN


def from_paper_angles(period: Values, phi: Values, varpi: Values) -> tuple[Values, Values]:
    """(omega, t_periastron) from Hou et al.'s angles."""
    return (varpi - math.pi / 2) % TURN, -period * phi / TURN
