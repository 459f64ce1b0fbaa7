"""What a noise term gives, and the sum of such terms.

A term's methods take `own`, which maps each noise variable's name to its values, as (entry,) for one draw or
(entry, walker) for many. They answer in kind: NumPy on the host, JAX in a compiled program.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np

from jaxrv import logarithm
from jaxrv.kinds import Array, Numbers, Same
from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.terms.base import Rows
from jaxrv.orbits.conventions import TURN, namespace

Own = dict[str, np.ndarray]


class Mode(NamedTuple):
    """A covariance that can be solved in time linear in the rows (Foreman-Mackey et al. 2017). For a gap dt:

    loading_i loading_j exp(-rate dt) [cos(2 pi frequency dt) + skew sin(2 pi frequency dt)]

    With a `slope`, each row also sees that multiple of the process's derivative. The sum of the modes must have one.
    """

    loading: Array  # in m/s: one number, or one for each row
    rate: Numbers
    frequency: Array | None = None  # None for a plain decay
    skew: Numbers = 0.0
    clock: str = "time"  # the field of `Rows` that the gap is measured in
    slope: Array | None = None  # in the loading's unit times days

    @property
    def exponent(self) -> Numbers:
        return -self.rate if self.frequency is None else 1j * TURN * self.frequency - self.rate

    def as_later(self, sign: int = 1) -> Numbers:
        """Give the complex loading of the later row of a pair, or with a sign of -1 that of the earlier one.

        Their covariance is the real part of (1 - i skew) later earlier exp(exponent dt).
        """
        return self.loading if self.slope is None else self.loading + sign * self.slope * self.exponent


def by_row(mask: np.ndarray, own: Own) -> np.ndarray:
    """Shape a mask of the rows so that it broadcasts against the walkers, if there are any."""
    return mask.reshape(-1, *(1,) * (own["jitter"].ndim - 1))


@dataclass(frozen=True)
class NoiseTerm:
    """A term overrides whichever of `variance`, `modes` and `matrix` it has. They all add."""

    variables: ClassVar[tuple[Variable, ...]] = ()
    strength: ClassVar[str | None] = None  # the variable that removes the term when it is zero
    period: ClassVar[str | None] = None  # the variable, if any, that could lock on to a planet's period
    correlated: ClassVar[bool] = False
    dense: ClassVar[bool] = False  # whether it has only a `matrix`, at a cost cubic in the rows
    heavy_tailed: ClassVar[bool] = False  # whether it replaces `log_density` and the three methods after it
    shared: ClassVar[bool] = False  # whether it reaches the indicators' rows too
    first_entries: ClassVar[dict[str, Settled]] = {}  # defaults of their own, for some variables' first entries
    cost: ClassVar[float] = 0.0  # for each row, in solves of Kepler's equation

    @property
    def strengths(self) -> tuple[str, ...]:
        """The variables which, all at zero, remove the term from the velocities."""
        return (self.strength,) if self.strength else ()

    def priors(self, scales: Scales) -> dict[str, Prior]:
        """The default for each variable."""
        return {}

    def mean(self, own: Own, rows: Rows) -> Numbers:
        """What it adds to the indicators' rows on average."""
        return 0.0

    def variance(self, own: Own, rows: Rows) -> Numbers:
        """What it adds to each row alone."""
        return 0.0

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        return []

    def matrix(self, own: Own, left: Rows, right: Rows) -> Numbers:
        """Its covariance between two sets of rows, for one draw."""
        total = 0.0
        for mode, other in zip(self.modes(own, left), self.modes(own, right), strict=True):
            gap = getattr(left, mode.clock)[:, None] - getattr(right, mode.clock)
            xp = namespace(gap, mode.loading)
            after, before = (xp.reshape(mode.as_later(sign), (-1, 1)) * other.as_later(-sign) for sign in (1, -1))
            shape = xp.where(gap >= 0, after, before) * xp.exp(mode.exponent * abs(gap))
            total = total + shape.real + mode.skew * shape.imag
        return total

    def log_density(self, own: Own, residual: Array, variance: Array) -> Array:
        """Of each independent residual."""
        log = np.log if namespace(variance) is np else logarithm.log
        return -(residual**2 / variance + log(2 * math.pi * variance)) / 2

    def deviates(self, own: Own, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Draws from `log_density`, at unit variance."""
        return random.normal(size=shape)

    def reweight(self, own: Own, residual: Array, variance: Array) -> Numbers:
        """The factor on each row's weight that makes least squares find the mode of `log_density`."""
        return 1.0

    def widening(self, own: Own) -> Numbers:
        """By how much the errors of that least squares are too small."""
        return 1.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Noise:
    """The sum of some noise terms. It is hashable, so that it can be compiled in."""

    terms: tuple[NoiseTerm, ...]

    @property
    def variables(self) -> list[Variable]:
        return [variable for term in self.terms for variable in term.variables]

    @property
    def correlated(self) -> bool:
        return any(term.correlated for term in self.terms)

    @property
    def dense(self) -> bool:
        return any(term.dense for term in self.terms)

    @property
    def tails(self) -> NoiseTerm:
        """The term that says how a residual is distributed."""
        return max(self.terms, key=lambda term: term.heavy_tailed)

    @property
    def strengths(self) -> list[str]:
        """The variables which, at zero, leave only what the user gave and the jitter."""
        return [name for term in self.terms for name in term.strengths]

    @property
    def cost(self) -> float:
        return sum(term.cost for term in self.terms)

    @property
    def of_indicators(self) -> "Noise":
        """The terms that reach the indicators."""
        return Noise(tuple(term for term in self.terms if term.shared))

    def mean(self, own: Own, rows: Rows) -> Numbers:
        return sum(term.mean(own, rows) for term in self.terms)

    def variance(self, own: Own, rows: Rows) -> Numbers:
        return sum(_confined(term.variance(own, rows), term, own, rows) for term in self.terms)

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        found = [(term, mode) for term in self.terms for mode in term.modes(own, rows)]
        return [mode._replace(loading=_confined(mode.loading, term, own, rows)) for term, mode in found]

    def matrix(self, own: Own, left: Rows, right: Rows) -> Numbers:
        total: Numbers = 0.0
        for term in self.terms:
            part = _confined(term.matrix(own, left, right), term, own, right)
            total = total + part * (1 if term.shared or left.traces is None else (left.traces.indicator < 0)[:, None])
        return total


def _confined(values: Same, term: NoiseTerm, own: Own, rows: Rows) -> Same:
    """Keep a term of the velocities out of the indicators' rows."""
    if term.shared or rows.traces is None:
        return values
    return cast(Same, values * by_row(rows.traces.indicator < 0, own))
