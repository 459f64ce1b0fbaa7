"""What a kind of observation must give, if its rows are not a series beside the velocities'.

With these few methods it joins the density, the search, the final run and `target`. It has no optimiser of its own.
"""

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
    """Coordinates that stand for all of one companion's elements, where their posterior is nearer to a normal one."""

    def encode(self, draws: Parameters, slot: int) -> Array:
        """Give them as (coordinate, draw)."""

    def decode(self, position: Array, geometry: dict[str, np.ndarray]) -> tuple[Array, Array]:
        """Give the period, K, e, omega, the mean longitude and the extras, as rows; and the log of the Jacobian."""


class Observation(Protocol):
    """Its likelihood takes NumPy or JAX arrays, with draws on the first axis, and answers in kind."""

    @property
    def measurements(self) -> int:
        """Their number, less the linear parameters that are integrated out."""

    @property
    def geometry(self) -> list[Geometric]:
        """The parameters that it adds to the system."""

    @property
    def corrections(self) -> dict[str, Correction]:
        """Those that the model gives it, by name."""

    def extras(self, planet: Planet) -> dict[Variable, Settled]:
        """Give the priors of the elements that it adds to each companion."""

    def log_likelihood(self, theta: Parameters) -> Array: ...

    def signal_to_noise(self, theta: Parameters) -> np.ndarray:
        """Say how clearly it shows each companion of one draw."""

    def chart(self, orbit: Orbit, period: float) -> Chart | None:
        """Give coordinates for a companion near this period, if it has any that suit it better than its elements."""

    def propose(self, theta: Parameters, slot: int, orbit: Orbit, random: np.random.Generator) -> list[Parameters]:
        """Give trials for a companion in this slot, beside the others in one draw. The density ranks them."""

    def worth_trying(self, theta: Parameters) -> dict[str, float]:
        """Name the corrections that one draw could use or lose, each with its log prior odds."""

    def doubts(self, theta: Parameters, slot: int) -> list[str]:
        """Give reasons to doubt one draw's companion."""
