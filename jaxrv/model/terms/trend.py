"""A polynomial in time, about the epoch: the pull of a companion too far out to show its orbit."""

from collections.abc import Sequence

from jaxrv.model.defaults import ANY_NUMBER, Variable, broad_prior, settle
from jaxrv.model.priors import Choice, Normal
from jaxrv.model.terms.base import Column, Entry, Star, reach

VARIABLES = (Variable("slope", "m/s/d", domain=ANY_NUMBER), Variable("curvature", "m/s/d^2", domain=ANY_NUMBER))


def _column(star: Star, power: int, choice: Choice, inferred: bool) -> Column:
    variable, size = VARIABLES[power - 1], reach(star, star.rows.time**power)
    # A term that has to earn its place needs a prior of the size that it could have.
    prior = settle(variable, choice, Normal(0.0, size) if inferred else broad_prior(0.0, size))
    return Column(Entry(variable, None, prior), lambda rows: rows.time**power, stellar=True)


def columns(star: Star, choices: Sequence[Choice], inferred: int) -> list[Column]:
    """One for each of the user's `choices`, and further ones up to the `inferred` degree."""
    asked = [_column(star, power, choice, False) for power, choice in enumerate(choices, 1)]
    return asked + [_column(star, power, None, True) for power in range(len(choices) + 1, inferred + 1)]
