"""What a kind of observation must give, if its rows are not a series beside the velocities'.

With these few methods it joins the density, the search, the final run and `target`. It has no optimiser of its own.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxrv import algebra, marginal
from jaxrv.kinds import Array
from jaxrv.model.defaults import Variable
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Settled
from jaxrv.model.terms.base import Geometric
from jaxrv.model.terms.keplerian import Orbit, Planet
from jaxrv.orbits.conventions import TURN, namespace


class Misfit(NamedTuple):
    """Independent rows, with the linear terms that are to be integrated out."""

    linear: Array  # (linear parameter, row), each under a unit Gaussian prior
    residual: Array  # (draw, row)
    variance: Array  # (row,) or (draw, row)
    share: Array  # 1 for a row, and 0 for one that does not count

    @property
    def log_likelihood(self) -> Array:
        xp = namespace(self.residual)
        if not len(self.linear):
            return -((self.residual**2 / self.variance + xp.log(TURN * self.variance)) * self.share).sum(-1) / 2
        linear = xp.broadcast_to(self.linear, (len(self.residual), *self.linear.shape))
        return marginal.log_likelihood(xp.concatenate([linear, self.residual[:, None]], 1), self.variance, self.share)

    @property
    def left_over(self) -> np.ndarray:
        """The residuals less the best linear terms, on the host."""
        weighted = np.asarray(self.linear * (self.share / self.variance)[..., None, :])
        precision = np.asarray(marginal.precision(weighted @ self.linear.T))
        return self.residual - algebra.solve(precision, weighted @ self.residual[..., None])[..., 0] @ self.linear

    @property
    def standardised(self) -> np.ndarray:
        """What is `left_over`, in units of its errors."""
        return self.left_over * np.sqrt(self.share / self.variance)


class Correction(NamedTuple):
    """A term that the search may give an observation."""

    name: str  # of its kind, as the summary's `terms` give it
    log_odds: float
    reason: str
    row: tuple[str, int] | None = None  # the kind of data and the row, if it concerns only one
    warns: bool = False  # whether the user has something to mend


class Chart(Protocol):
    """Coordinates that stand for some parameters, where their posterior is nearer to a normal one."""

    @property
    def places(self) -> list[tuple[str, int]]:
        """The name and the entry of each of those. A planet's phase stands for its mean longitude."""

    def encode(self, draws: Parameters) -> Array:
        """Give the coordinates, as (coordinate, draw)."""

    def decode(self, position: Array, theta: Parameters) -> tuple[Array, Array]:
        """Give its parameters as rows, given the others; and the log of the Jacobian."""


class Observation:
    """Its likelihood takes NumPy or JAX arrays, with draws on the first axis, and answers in kind."""

    sees_every_companion = True  # or else only some that the model lists, so that it says nothing of the others
    geometry: Sequence[Geometric] = ()  # the parameters that it adds to the system
    corrections: Mapping[str, Correction] = {}  # those that the model gives it, by name

    @property
    def measurements(self) -> int:
        """The number that bear on any companion, less the linear parameters that are integrated out."""
        return 0

    @property
    def cost(self) -> int:
        """Of one draw's likelihood, in solves of Kepler's equation."""
        return self.measurements

    def determined(self, planets: int) -> int:
        """Count the parameters that it settles by itself, without any of those measurements."""
        return 0

    def extras(self, planet: Planet) -> dict[Variable, Settled]:
        """Give the priors of the elements that it adds to each companion."""
        return {}

    def log_likelihood(self, theta: Parameters) -> Array:
        raise NotImplementedError

    def signal_to_noise(self, theta: Parameters) -> np.ndarray:
        """Say how clearly it shows each companion's pull on the star, in one draw."""
        return np.zeros(theta.planets)

    def charts(self, orbits: Sequence[Orbit], near: Parameters, free: Sequence[str]) -> list[Chart]:
        """Give any coordinates that suit draws `near` the first. `free` names the geometry that is not fixed."""
        return []

    def propose(
        self, theta: Parameters, slot: int, orbit: Orbit, rivals: Parameters | None, random: np.random.Generator
    ) -> list[Parameters]:
        """Give trials for a companion in this slot, beside the others in one draw. The density ranks them.

        The `rivals` are those that any velocities offer.
        """
        return []

    def leads(self, slot: int) -> bool:
        """Say whether only its own trials can fit the companion in this slot, since all others would miss its rows."""
        return False

    def lenient(self, slot: int) -> "Observation":
        """Give a form of it that no wrong row can mislead, for seeking the companion in this slot; or else itself."""
        return self

    def contradicted(self, theta: Parameters) -> dict[str, float]:
        """Name the corrections of the rows that one draw misses by far, with their log prior odds."""
        return {}

    def worth_trying(self, theta: Parameters) -> dict[str, float]:
        """Name, in the same way, the corrections that one draw could use or lose."""
        return {}

    def doubts(self, theta: Parameters, slot: int) -> list[str]:
        """Give reasons to doubt one draw's companion."""
        return []
