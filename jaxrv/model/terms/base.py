"""What terms are given, and what a linear term gives back."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxrv.model.defaults import Scales, Variable, likely_range, settle
from jaxrv.model.priors import Choice, Prior, Settled


class Traces(NamedTuple):
    """Which indicator each row holds, and which of all the indicators' eras it is in. Both are -1 for a velocity."""

    indicator: np.ndarray
    series: np.ndarray


class Rows(NamedTuple):
    """Where and when velocities were measured, or might be."""

    time: np.ndarray  # days from the epoch
    instrument: np.ndarray  # the place in the data's `instruments`
    night: np.ndarray  # a count that rises with time
    indicators: dict[str, np.ndarray] | None = None
    given: np.ndarray | None = None  # the user's covariance of these rows
    traces: Traces | None = None  # if indicators have rows among these

    @property
    def clocks(self) -> dict[str, np.ndarray]:
        """What a noise may measure its gaps in."""
        return {"time": self.time, "night": self.night}


class Star(NamedTuple):
    """The visits that the likelihood sees, for terms to scale their priors to."""

    rows: Rows
    rv: np.ndarray
    instruments: list[str]
    epoch: float
    scales: Scales


class Entry(NamedTuple):
    """One number of a variable: `label` says which, if the variable has a dimension."""

    variable: Variable
    label: str | None
    prior: Settled


class Column(NamedTuple):
    """A column of the design matrix, with its coefficient."""

    entry: Entry
    at: Callable[[Rows], np.ndarray]
    centre: float = 0.0  # near which the data put the coefficient
    stellar: bool = False  # whether it is the star's own motion, and so depends on time alone
    note: str | None = None


class Geometric(NamedTuple):
    """A parameter that shapes the curves, beside each companion's five elements."""

    variable: Variable
    prior: Settled
    guess: float  # where the search starts, or NaN for a draw from the prior

    @property
    def entry(self) -> Entry:
        return Entry(self.variable, None, self.prior)

    def under(self, choices: Mapping[str, Choice]) -> "Geometric":
        """Apply the user's choice for this parameter, if there is one."""
        if (choice := choices.get(self.variable.name)) is None:
            return self
        prior = settle(self.variable, choice, self.prior if isinstance(self.prior, Prior) else None)
        return Geometric(self.variable, prior, float(np.clip(self.guess, *likely_range(prior))))


def reach(star: Star, values: np.ndarray) -> float:
    """How large a column's coefficient could be before the column outgrew the velocities."""
    return star.scales.spread / max(float(np.abs(values).max()), 1e-300)
