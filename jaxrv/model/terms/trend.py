"""A polynomial in time, about the epoch: the pull of a companion too far out to show its orbit."""

from collections.abc import Sequence

from jaxrv.model.defaults import ANY_NUMBER, Variable, broad_prior, settle
from jaxrv.model.priors import Choice
from jaxrv.model.terms.base import Column, Entry, Star, reach

VARIABLES = (Variable("slope", "m/s/d", domain=ANY_NUMBER), Variable("curvature", "m/s/d^2", domain=ANY_NUMBER))


def _column(star: Star, power: int, choice: Choice) -> Column:
    variable = VARIABLES[power - 1]
    prior = settle(variable, choice, broad_prior(0.0, reach(star, star.rows.time**power)))
    return Column(Entry(variable, None, prior), lambda rows: rows.time**power, stellar=True)


def columns(star: Star, choices: Sequence[Choice]) -> list[Column]:
    """Give one column for each of `choices`: the slope, and then the curvature."""
    return [_column(star, power, choice) for power, choice in enumerate(choices, 1)]
