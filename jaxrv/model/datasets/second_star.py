"""The second star of a double-lined binary. It moves on the first companion's curve, times -1 / q.

Every further companion moves the two stars together.
"""

from dataclasses import dataclass

import numpy as np

from jaxrv.data.observations import SECONDARY
from jaxrv.kinds import Array
from jaxrv.model.datasets.base import Dataset, Geometry
from jaxrv.model.defaults import Variable
from jaxrv.model.priors import LogUniform
from jaxrv.model.terms.base import Geometric, Star
from jaxrv.orbits import masses

Q = Variable("q")  # K1 / K2, which is the secondary's mass over the primary's
PRIOR = LogUniform(0.01, 100.0)
_DERIVED = {"k2": "m/s", "m1_sin3_i": "M_Sun", "m2_sin3_i": "M_Sun", "a_sin_i": "au"}


@dataclass(frozen=True)
class SecondStar(Dataset):
    variables = (Q, *(Variable(*each) for each in _DERIVED.items()))
    singled_out = 1

    def claims(self, instruments: np.ndarray) -> np.ndarray:
        """A file with only the second star's velocities is an ordinary single-lined one."""
        own = np.char.endswith(instruments, SECONDARY)
        return own & ~own.all()

    def geometry(self, star: Star, rows: np.ndarray) -> list[Geometric]:
        """Whatever the orbit is, the two stars' scatters are roughly in the ratio q."""
        first, second = (np.hypot(star.rv[own].std(), star.scales.error) for own in (~rows, rows))
        return [Geometric(Q, PRIOR, float(np.clip(first / second, 2 * PRIOR.low, PRIOR.high / 2)))]

    def gain(self, geometry: Geometry, slot: Array) -> Array:
        return (slot != 0) - (slot == 0) / geometry["q"]

    def derived(self, first: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        k2 = first["k"] / first["q"]
        sizes = k2, *masses.double_lined(first["period"], first["k"], k2, first["e"])
        return dict(zip(_DERIVED, map(np.asarray, sizes), strict=True))

    def mass_ratio(self, first: dict[str, np.ndarray]) -> np.ndarray:
        return first["q"]
