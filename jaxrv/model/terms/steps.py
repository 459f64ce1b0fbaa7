"""A jump in an instrument's zero point, as when its fibres or its detector were changed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxrv.errors import unknown_name
from jaxrv.model.defaults import ANY_NUMBER, Variable, broad_prior, settle
from jaxrv.model.fields import Checked, Finite
from jaxrv.model.priors import Choice
from jaxrv.model.terms.base import Column, Entry, Rows, Star

SIZE = Variable("step_size", "m/s", "step", ANY_NUMBER)
VARIABLES = (SIZE,)


@dataclass(frozen=True)
class Step(Checked):
    """From this time on, the instrument's velocities are higher by `size`, in m/s."""

    instrument: str
    time: Finite  # in the data's system
    size: Choice = None

    @property
    def label(self) -> str:
        return f"{self.instrument} at {self.time:.2f}"


def after(star: Star, step: Step, rows: Rows) -> np.ndarray:
    return (rows.instrument == star.instruments.index(step.instrument)) & (rows.time > step.time - star.epoch)


def eras(star: Star, steps: Sequence[Step], rows: Rows) -> np.ndarray:
    """A label for each stretch of one instrument's rows between steps."""
    return rows.instrument + len(star.instruments) * sum(after(star, step, rows) for step in steps)


def column(star: Star, step: Step) -> Column:
    if step.instrument not in star.instruments:
        raise unknown_name("instrument under steps", step.instrument, star.instruments)
    prior = settle(SIZE, step.size, broad_prior(0.0, star.scales.spread))
    return Column(Entry(SIZE, step.label, prior), lambda rows: 1.0 * after(star, step, rows))
