"""The physical parameters, as every stage passes them to the next."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrv.kinds import Array, Index, Numbers

ORBITAL = ("period", "k", "e", "omega", "phase")


class Parameters(NamedTuple):
    """On the host, each array is (draw, entry), or (entry,) for one draw. In the kernels it is (entry, walker).

    In a starting point, NaN marks a value that is still to be drawn from its prior.
    """

    period: np.ndarray
    k: np.ndarray
    e: np.ndarray
    omega: np.ndarray
    phase: np.ndarray  # the mean anomaly at the problem's epoch
    linear: np.ndarray  # one entry for each of the problem's columns
    noise: dict[str, np.ndarray]  # by the variable's name
    geometry: dict[str, np.ndarray] = {}  # noqa: RUF012 - the system's further parameters, each with one entry
    extras: dict[str, np.ndarray] = {}  # noqa: RUF012 - the further elements that observations give each planet

    @classmethod
    def without_planets(cls, linear: np.ndarray, noise: dict[str, np.ndarray]) -> "Parameters":
        none = np.empty((*linear.shape[:-1], 0))
        return cls(none, none, none, none, none, linear, noise)

    @property
    def planets(self) -> int:
        return self.period.shape[-1]

    @property
    def orbits(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ORBITAL}

    def updated(self, **fields: Numbers) -> "Parameters":
        """Replace some of the arrays, with NumPy's or with JAX's."""
        return Parameters._make((self._asdict() | fields).values())

    def map(self, function: Callable[[np.ndarray], Array]) -> "Parameters":
        return jax.tree.map(function, self)

    def _map_planets(self, function: Callable[[str, np.ndarray], np.ndarray]) -> "Parameters":
        extras = {name: function(name, values) for name, values in self.extras.items()}
        return self.updated(**{name: function(name, x) for name, x in self.orbits.items()})._replace(extras=extras)

    def take(self, draws: Index) -> "Parameters":
        return self.map(lambda values: values[draws])

    def repeated(self, count: int) -> "Parameters":
        """Give so many copies of a single draw."""
        return self.map(lambda values: np.tile(values, (count, 1)))

    def with_noise(self, noise: dict[str, np.ndarray]) -> "Parameters":
        """Put these draws under one draw of the noise, or under one each."""
        shape = self.period.shape[:-1]
        return self._replace(noise={name: np.broadcast_to(x, (*shape, x.shape[-1])) for name, x in noise.items()})

    def pick(self, slots: ArrayLike) -> "Parameters":
        """Keep and reorder planets: one list of slots for all draws, or one for each."""
        chosen = np.broadcast_to(np.asarray(slots, int), (*self.period.shape[:-1], np.shape(slots)[-1]))
        return self._map_planets(lambda _, values: np.take_along_axis(values, chosen, -1))

    def without(self, slot: int) -> "Parameters":
        return self.pick(np.delete(np.arange(self.planets), slot))

    def adding(self, slot: int, **elements: Numbers) -> "Parameters":
        """Put one more planet into a slot of these draws. The elements that are left out are NaN."""
        return self._map_planets(lambda name, values: np.insert(values, slot, elements.get(name, np.nan), 1))

    def replacing(self, slot: int, **elements: Numbers) -> "Parameters":
        """Put another planet into a slot of these draws. The elements that are left out are NaN."""
        return self.without(slot).adding(slot, **elements)


def concatenate(parts: Sequence[Parameters]) -> Parameters:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)
