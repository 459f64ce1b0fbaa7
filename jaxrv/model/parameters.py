"""The physical parameters, as every stage passes them to the next."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Parameters(NamedTuple):
    """On the host, each field is (draw, entry), or (entry,) for one draw. In the kernels it is (entry, walker)."""

    period: Any
    k: Any
    e: Any
    omega: Any
    phase: Any  # the mean anomaly at the problem's epoch
    linear: Any
    noise: Any

    @property
    def planets(self) -> int:
        return self.period.shape[-1]

    def take(self, draws: Any) -> "Parameters":
        return Parameters(*(field[draws] for field in self))

    def trimmed(self, planets: int, linear: int, noise: int) -> "Parameters":
        """Without the padding beyond these sizes."""
        sizes = [planets] * 5 + [linear, noise]
        return Parameters(*(field[..., :size] for field, size in zip(self, sizes, strict=True)))

    def pick(self, slots: Any) -> "Parameters":
        """Keep and reorder planets: one list of slots for all draws, or one for each."""
        slots = np.broadcast_to(np.asarray(slots, int), (*self.period.shape[:-1], np.shape(slots)[-1]))
        period, k, e, omega, phase = (np.take_along_axis(field, slots, -1) for field in self[:5])
        return Parameters(period, k, e, omega, phase, self.linear, self.noise)

    def without(self, slot: int) -> "Parameters":
        return self.pick(np.delete(np.arange(self.planets), slot))

    def adding(self, slot: int, period: Any, k: Any, e: Any, omega: Any, phase: Any) -> "Parameters":
        """One more planet, with as many draws as `period` has. A single draw of the others is repeated."""
        count = len(period)
        old = [np.broadcast_to(field, (count, field.shape[-1])) for field in self]
        new = [
            np.insert(field, slot, np.broadcast_to(value, count), axis=1)
            for field, value in zip(old, (period, k, e, omega, phase), strict=False)
        ]
        return Parameters._make([*new, *old[5:]])


def concatenate(parts: Sequence[Parameters]) -> Parameters:
    return Parameters(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))
