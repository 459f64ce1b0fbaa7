"""A new kind of observation, in one file: the delays of a star's clock, such as its pulsations or eclipses.

The star is simulated. Its four velocities could not fix an orbit, and with the delays they do.
"""

from dataclasses import dataclass

import numpy as np

import jaxrv
from jaxrv.model.datasets import DATASETS, Dataset

LIGHT = 299_792_458.0 / 86_400  # in m/s times days, for each second of delay


@dataclass(frozen=True)
class Delays(Dataset):
    """The light-travel time across the star's orbit, in seconds: r sin(f + omega) sin i / c."""

    def claims(self, instruments):
        return np.char.endswith(instruments, "delay")

    def curves(self, motion, geometry):
        e, cos_f, sin_f = motion.e, motion.along - motion.e, -motion.across
        reach = motion.period * (1 - e**2) ** 1.5 / (2 * np.pi * LIGHT * (1 + e * cos_f))
        return reach * sin_f, reach * cos_f


def simulate(period=400.0, k=900.0, e=0.3, omega=1.0):
    """The delay is the integral of the velocity, which owes nothing to the formula above."""
    random, grid = np.random.default_rng(0), np.linspace(0, 1500, 30_001)
    velocity = np.asarray(jaxrv.radial_velocity(grid, period, k, e, omega, 50.0))
    delay = np.cumsum(velocity) * (grid[1] - grid[0]) / LIGHT
    rows, timed = random.choice(len(grid), 64, replace=False), np.arange(64) >= 4
    error = np.where(timed, 1.0, 20.0)
    values = np.where(timed, delay[rows], velocity[rows]) + error * random.normal(size=64)
    return jaxrv.RVData(grid[rows], values, error, np.where(timed, "pulsation delay", "spectrograph"), name="simulated")


if __name__ == "__main__":
    DATASETS.append(Delays())
    planet = jaxrv.Planet(period=jaxrv.priors.Bounds(250, 700))
    print(jaxrv.fit(simulate(), 1, model=jaxrv.Model(planets=[planet], noise="gaussian")))
