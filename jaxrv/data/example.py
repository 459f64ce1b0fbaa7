"""A simulated star, for trying things out."""

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.orbits.curve import host_basis

# Period, K, e, omega and time of periastron.
ORBITS = ((18.3, 9.0, 0.1, 1.0, 2460010.0), (412.0, 24.0, 0.35, 4.0, 2460200.0))
JITTER = 2.0


def example() -> RVData:
    """A simulated star with planets at 18.3 and 412 days, seen 90 times by two imaginary instruments."""
    random = np.random.default_rng(2012)
    nights = np.flatnonzero(np.arange(1800) % 365 < 250)
    time = 2459500.7 + np.sort(random.choice(nights, 90, replace=False)) + random.normal(0, 0.06, 90)
    late = np.arange(90) >= 40
    error = np.where(late, 1.0, 2.0) * random.uniform(0.8, 1.4, 90)
    rv = np.where(late, -12.0, 5.0) + random.normal(0, np.hypot(error, JITTER))
    for period, k, e, omega, t_periastron in ORBITS:
        along, across = host_basis((time - t_periastron) / period, np.array(e))
        rv += k * (np.cos(omega) * along + np.sin(omega) * across)
    return RVData(
        time, rv, error, np.where(late, "new", "old"), name="Simulated star", notes=["These data are simulated."]
    )
