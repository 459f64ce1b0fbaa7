"""Random keys for the host. Like JAX's they hold no state, but they cost no call to a device."""

import zlib
from typing import NamedTuple

import numpy as np


class Key(NamedTuple):
    """A seed and a path of names. Each stage folds in its own, so a resumed fit goes on as an unbroken one would."""

    seed: int
    path: tuple[int, ...] = ()

    def fold(self, *names: str | int) -> "Key":
        return Key(self.seed, (*self.path, *(zlib.crc32(str(name).encode()) for name in names)))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, *self.path])
