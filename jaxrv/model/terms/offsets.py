"""Each instrument's zero point."""

from collections.abc import Mapping

import numpy as np

from jaxrv.errors import InputError
from jaxrv.model.defaults import ANY_NUMBER, Variable, broad_prior, each_instrument, settle
from jaxrv.model.priors import Choice, Uniform
from jaxrv.model.terms.base import Column, Entry, Star

OFFSET = Variable("offset", "m/s", "instrument", ANY_NUMBER)
VARIABLES = (OFFSET,)
_PAPER_PRIOR = Uniform(-10_000.0, 10_000.0)


def _column(star: Star, index: int, choice: Choice) -> Column:
    centre = float(np.median(star.rv[star.rows.instrument == index]))
    if star.scales.paper and choice is None and abs(centre) > _PAPER_PRIOR.high:
        raise InputError(
            "the paper's priors keep offsets within 10 km/s of zero, and these velocities lie outside. "
            'Use --method auto, or preset = "default" in the model.'
        )
    prior = settle(OFFSET, choice, _PAPER_PRIOR if star.scales.paper else broad_prior(centre, star.scales.spread))
    return Column(Entry(OFFSET, star.instruments[index], prior), lambda rows: 1.0 * (rows.instrument == index), centre)


def columns(star: Star, choice: Choice | Mapping[str, Choice]) -> list[Column]:
    return [_column(star, *each) for each in enumerate(each_instrument("offset", choice, star.instruments))]
