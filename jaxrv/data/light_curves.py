"""The star's brightness through time, as one instrument measured it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

MINUTE, PPM = 1 / 1440, 1e6


@dataclass(frozen=True, eq=False)
class LightCurve:
    """`jaxrv.read` makes these, and puts them in the data's `light_curves`. The rows are in order of time."""

    name: str
    band: str  # light curves in one band share the star's limb darkening
    time: np.ndarray  # Julian dates
    flux: np.ndarray  # over its median
    error: np.ndarray  # in the same unit, or 0 if none was given
    exposure: float  # minutes
    regressors: dict[str, np.ndarray]  # such as the airmass, each about its mean and in units of its scatter

    def described(self) -> dict[str, Any]:
        """Say what there is, in plain data."""
        rows = {"n_rows": len(self.time), "first": float(self.time[0]), "last": float(self.time[-1])}
        return rows | {"band": self.band, "exposure": self.exposure, "regressors": list(self.regressors)}
