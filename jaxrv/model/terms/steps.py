"""A jump in an instrument's zero point, as when its fibres or its detector were changed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.model.defaults import ANY_NUMBER, Variable
from jaxrv.model.priors import Normal
from jaxrv.model.terms.base import Column, Entry, Rows, Star

SIZE = Variable("step_size", "m/s", "step", ANY_NUMBER)
VARIABLES = (SIZE,)


class Step(NamedTuple):
    instrument: str
    time: float  # in the data's system
    scale: float  # of the size's normal prior, in m/s

    @property
    def label(self) -> str:
        return f"{self.instrument} at {self.time:.2f}"


def after(star: Star, step: Step, rows: Rows) -> np.ndarray:
    return (rows.instrument == star.instruments.index(step.instrument)) & (rows.time > step.time - star.epoch)


def eras(star: Star, steps: Sequence[Step], rows: Rows) -> np.ndarray:
    """A label for each stretch of one instrument's rows between steps."""
    return rows.instrument + len(star.instruments) * sum(after(star, step, rows) for step in steps)


def column(star: Star, step: Step) -> Column:
    return Column(Entry(SIZE, step.label, Normal(0.0, step.scale)), lambda rows: 1.0 * after(star, step, rows))
