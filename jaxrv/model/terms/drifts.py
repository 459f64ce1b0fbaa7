"""A steady drift in one instrument alone, as when its pipeline leaves the star's secular acceleration in."""

from collections.abc import Mapping

from jaxrv.errors import unknown_name
from jaxrv.model.defaults import ANY_NUMBER, Variable, broad_prior, settle
from jaxrv.model.priors import Choice
from jaxrv.model.terms.base import Column, Entry, Star
from jaxrv.orbits.conventions import YEAR

DRIFT = Variable("drift", "m/s/yr", "drifting", ANY_NUMBER)
VARIABLES = (DRIFT,)


def column(star: Star, instrument: str, choice: Choice) -> Column:
    """Give the drift's column. It is zero at the instrument's mean time, so that its offset keeps its meaning."""
    if instrument not in star.instruments:
        raise unknown_name("instrument under drifts", instrument, star.instruments)
    index = star.instruments.index(instrument)
    middle = star.rows.time[star.rows.instrument == index].mean()
    prior = settle(DRIFT, choice, broad_prior(0.0, star.scales.spread * YEAR / star.scales.baseline))
    return Column(
        Entry(DRIFT, instrument, prior), lambda rows: (rows.instrument == index) * (rows.time - middle) / YEAR
    )


def columns(star: Star, choices: Mapping[str, Choice]) -> list[Column]:
    return [column(star, *each) for each in choices.items()]
