"""What a density is to the optimiser and the samplers."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxrv.kinds import Index


class Points(NamedTuple):
    """Evaluated positions, with points on the leading axes."""

    position: np.ndarray
    log_density: np.ndarray
    record: np.ndarray  # whatever numbers the density wants kept with each

    def take(self, index: Index) -> "Points":
        return Points(*(field[index] for field in self))


class Density(Protocol):
    def __call__(self, position: np.ndarray, random: np.random.Generator | None = None) -> Points:
        """Evaluate positions, as (point, coordinate). It is fastest on many at once.

        With `random`, the density may be an unbiased estimate. Without, it must be smooth.
        """
