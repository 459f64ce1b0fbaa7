"""What a kind of observation must say about itself to join the likelihood.

All rows form one series in time, and each row belongs to an instrument. An instrument has its own zero point and
jitter, and the noise terms and the linear terms apply to it as to any other. A dataset claims some instruments, and
says what a companion's orbit looks like in their rows. Rows that no dataset claims are the star's velocity.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jaxrv.kinds import Array, Numbers
from jaxrv.model.defaults import Variable
from jaxrv.model.terms.base import Geometric, Star
from jaxrv.orbits.conventions import namespace

Geometry = Mapping[str, Array]
Pair = tuple[Array, Array]


class Motion(NamedTuple):
    """One or more companions at some rows. All of these arrays broadcast against each other."""

    along: Array  # cos f + e, which K cos(omega) multiplies in the star's velocity. f is the true anomaly.
    across: Array  # -sin f, which K sin(omega) multiplies
    period: Array
    e: Array
    slot: Array  # the companion's place in the model's list
    time: Array  # days from the epoch


@dataclass(frozen=True)
class Dataset:
    """A kind of observation. Its methods take NumPy arrays on the host, and JAX arrays in the kernel."""

    variables: ClassVar[tuple[Variable, ...]] = ()  # those of `geometry` and `derived`, which go with the first slot
    singled_out: ClassVar[int] = 0  # the first so many companions differ from the rest, and cannot swap places

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def claims(self, instruments: np.ndarray) -> np.ndarray:
        """Say which of the instruments with these names make this kind of observation."""
        raise NotImplementedError

    def geometry(self, star: Star, rows: np.ndarray) -> list[Geometric]:
        """Give the parameters that it adds to the orbits. `rows` is a mask of its own visits."""
        return []

    def gain(self, geometry: Geometry, slot: Array) -> Numbers:
        """Give the multiple of the star's velocity that its rows show. Periodograms leave out rows where it is 0."""
        return 0.0

    def curves(self, motion: Motion, geometry: Geometry) -> Pair:
        """Give the two columns of the design matrix that K cos(omega) and K sin(omega) multiply in its rows."""
        gain = self.gain(geometry, motion.slot)
        return gain * motion.along, gain * motion.across

    def derived(self, first: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Work out further quantities from draws of the first companion's elements and of the geometry."""
        return {}

    def mass_ratio(self, first: dict[str, np.ndarray]) -> np.ndarray | None:
        """Give the first companion's true mass over the star's, if these observations measure it."""
        return None


def observed(datasets: Iterable[tuple[Dataset, Array]], motion: Motion, geometry: Geometry) -> Pair:
    """Give the two columns at every row. Each dataset comes with a mask of its rows."""
    for dataset, own in datasets:
        along, across = dataset.curves(motion, geometry)
        where = namespace(own, along).where
        motion = motion._replace(along=where(own, along, motion.along), across=where(own, across, motion.across))
    return motion.along, motion.across
