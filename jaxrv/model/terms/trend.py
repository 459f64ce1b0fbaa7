"""A polynomial in time: the pull of a companion too far out to show its orbit."""

from collections.abc import Sequence

import numpy as np

from jaxrv.model.defaults import ANY_NUMBER, Variable, broad_prior, settle
from jaxrv.model.priors import Choice
from jaxrv.model.terms.base import Column, Entry, Rows, Star, reach

VARIABLES = (Variable("slope", "m/s/d", domain=ANY_NUMBER), Variable("curvature", "m/s/d^2", domain=ANY_NUMBER))


def _column(star: Star, power: int, choice: Choice, shift: float) -> Column:
    def at(rows: Rows) -> np.ndarray:
        return (rows.time + shift) ** power

    variable = VARIABLES[power - 1]
    # However far away the time base lies, the data constrain the trend over their own span.
    prior = settle(variable, choice, broad_prior(0.0, reach(star, star.rows.time**power)))
    return Column(Entry(variable, None, prior), at, stellar=True)


def columns(star: Star, choices: Sequence[Choice], time_base: float | None = None) -> list[Column]:
    """Give one column for each of `choices`: the slope, and then the curvature."""
    shift = 0.0 if time_base is None else star.epoch - time_base
    return [_column(star, power, choice, shift) for power, choice in enumerate(choices, 1)]
