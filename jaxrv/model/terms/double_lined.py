"""A binary whose two stars are both measured. The secondary moves on the first slot's curve, times -1 / q.

Its rows count as instruments of their own, so each star has its own zero points and jitters. Every further curve moves
the two together.
"""

import numpy as np

from jaxrv.model.defaults import Variable
from jaxrv.model.priors import LogUniform
from jaxrv.model.terms.base import Column, Entry, Star, curve_parameter

Q = Variable("q")  # K1 / K2, which is the secondary's mass over the primary's
PRIOR = LogUniform(0.01, 100.0)
DERIVED = {"k2": "m/s", "m1_sin3_i": "M_Sun", "m2_sin3_i": "M_Sun", "a_sin_i": "au"}
VARIABLES = (Q, *(Variable(*each) for each in DERIVED.items()))


def column(star: Star, secondary: np.ndarray) -> Column:
    """Whatever the orbit is, the two stars' scatters are roughly in the ratio q."""
    first, second = (np.hypot(star.rv[rows].std(), star.scales.error) for rows in (~secondary, secondary))
    return curve_parameter(Entry(Q, None, PRIOR), float(np.clip(first / second, 2 * PRIOR.low, PRIOR.high / 2)))
