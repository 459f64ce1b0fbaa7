"""The physical parameters, as every stage passes them to the next."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrv.kinds import Array, Index, Numbers

ORBITAL = ("period", "k", "e", "omega", "phase")


class Parameters(NamedTuple):
    """On the host, each array is (draw, entry), or (entry,) for one draw. In the kernels it is (entry, walker)."""

    period: np.ndarray
    k: np.ndarray
    e: np.ndarray
    omega: np.ndarray
    phase: np.ndarray  # the mean anomaly at the problem's epoch
    linear: np.ndarray  # one entry for each of the problem's columns
    noise: dict[str, np.ndarray]  # by the variable's name
    geometry: dict[str, np.ndarray] = {}  # noqa: RUF012 - the curves' further parameters by name, each with one entry

    @classmethod
    def without_planets(cls, linear: np.ndarray, noise: dict[str, np.ndarray], **geometry: np.ndarray) -> "Parameters":
        none = np.empty((*linear.shape[:-1], 0))
        return cls(none, none, none, none, none, linear, noise, geometry)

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
        orbits, noise, geometry = (
            {name: function(values) for name, values in group.items()}
            for group in (self.orbits, self.noise, self.geometry)
        )
        return Parameters._make([*orbits.values(), function(self.linear), noise, geometry])

    def take(self, draws: Index) -> "Parameters":
        return self.map(lambda values: values[draws])

    def with_noise(self, noise: dict[str, np.ndarray]) -> "Parameters":
        """These draws, under one draw of the noise or under one each."""
        shape = self.period.shape[:-1]
        return self._replace(noise={name: np.broadcast_to(x, (*shape, x.shape[-1])) for name, x in noise.items()})

    def pick(self, slots: ArrayLike) -> "Parameters":
        """Keep and reorder planets: one list of slots for all draws, or one for each."""
        slots = np.broadcast_to(np.asarray(slots, int), (*self.period.shape[:-1], np.shape(slots)[-1]))
        orbits: dict[str, np.ndarray] = {
            name: np.take_along_axis(values, slots, -1) for name, values in self.orbits.items()
        }
        return self.updated(**orbits)

    def without(self, slot: int) -> "Parameters":
        return self.pick(np.delete(np.arange(self.planets), slot))

    def adding(self, slot: int, period: np.ndarray, **others: np.ndarray | float) -> "Parameters":
        """One more planet, with as many draws as `period` has, and zero for what is left out.

        A single draw of the other planets is repeated.
        """
        count, new = len(period), {"period": period, **others}
        old = self.map(lambda values: np.broadcast_to(values, (count, values.shape[-1])))
        return old.updated(
            **{
                name: np.insert(x, slot, np.broadcast_to(new.get(name, 0.0), count), 1)
                for name, x in old.orbits.items()
            }
        )


def concatenate(parts: Sequence[Parameters]) -> Parameters:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)
