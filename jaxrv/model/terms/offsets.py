"""Each instrument's zero point."""

from collections.abc import Mapping

import numpy as np

from jaxrv.errors import InputError, unknown_name
from jaxrv.model.defaults import ANY_NUMBER, Variable, broad_prior, each_instrument, settle
from jaxrv.model.priors import Choice, Uniform
from jaxrv.model.terms.base import Column, Entry, Star

OFFSET = Variable("offset", "m/s", "instrument", ANY_NUMBER)
VARIABLES = (OFFSET,)
_PAPER_PRIOR = Uniform(-10_000.0, 10_000.0)


def _lineage(name: str, relative_to: Mapping[str, str], instruments: list[str]) -> list[str]:
    """List the instrument, the one that its offset is relative to, and so on."""
    found = [name]
    while found[-1] in relative_to:
        if relative_to[found[-1]] in found:
            raise InputError(f"relative_to goes round in a circle, through {name}. Leave one instrument out of it.")
        found.append(relative_to[found[-1]])
    for each in (*relative_to, *found):
        if each not in instruments:
            raise unknown_name("instrument under relative_to", each, instruments)
    return found


def _column(star: Star, index: int, choice: Choice, lineages: list[list[str]]) -> Column:
    own, *above = (np.median(star.rv[star.rows.instrument == star.instruments.index(name)]) for name in lineages[index])
    centre, moved = float(own - sum(above[:1])), np.array([star.instruments[index] in each for each in lineages], float)
    note = f"The offset of {lineages[index][0]} is its difference from that of {lineages[index][1]}." if above else None
    if star.scales.paper and choice is None and abs(centre) > _PAPER_PRIOR.high:
        raise InputError(
            "the paper's priors keep offsets within 10 km/s of zero, and these velocities lie outside. "
            'Use --method auto, or preset = "default" in the model.'
        )
    prior = settle(OFFSET, choice, _PAPER_PRIOR if star.scales.paper else broad_prior(centre, star.scales.spread))
    return Column(Entry(OFFSET, star.instruments[index], prior), lambda rows: moved[rows.instrument], centre, note=note)


def columns(star: Star, choice: Choice | Mapping[str, Choice], relative_to: Mapping[str, str]) -> list[Column]:
    lineages = [_lineage(name, relative_to, star.instruments) for name in star.instruments]
    choices = each_instrument("offset", choice, star.instruments)
    return [_column(star, index, own, lineages) for index, own in enumerate(choices)]
