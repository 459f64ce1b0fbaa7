"""Errors that follow the seasons, as telluric lines and seams in the detector make: waves of a year and half a year."""

import numpy as np

from jaxrv.model.defaults import ANY_NUMBER, Variable, settle
from jaxrv.model.priors import Choice, Normal
from jaxrv.model.terms.base import Column, Entry, Star
from jaxrv.orbits.conventions import TURN, YEAR

AMPLITUDE = Variable("seasonal", "m/s", "wave", ANY_NUMBER)
VARIABLES = (AMPLITUDE,)
# HARPS's yearly signal reaches a few m/s (Dumusque et al. 2015, ApJ 808, 171), and tellurics give about as much.
USUAL = Normal(0.0, 3.0)
WAVES = {"year cos": (1, np.cos), "year sin": (1, np.sin), "half-year cos": (2, np.cos), "half-year sin": (2, np.sin)}


def columns(star: Star, choice: Choice) -> list[Column]:
    """Give the four waves, with their phases counted from the epoch. Each amplitude has the prior `choice`."""

    def column(label: str) -> Column:
        order, wave = WAVES[label]
        entry = Entry(AMPLITUDE, label, settle(AMPLITUDE, choice, USUAL))
        return Column(entry, lambda rows: wave(TURN * order * rows.time / YEAR))

    return [] if choice is None else list(map(column, WAVES))
