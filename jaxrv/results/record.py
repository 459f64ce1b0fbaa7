"""Everything that a fit leaves, as plain arrays and plain data."""

from typing import Any, NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.model.specification import Model

FORMAT = 4


class Record(NamedTuple):
    data: RVData
    model: Model  # as it was given
    fitted_model: Model  # with nothing left open. The result is rebuilt from this and the data.
    settings: dict[str, Any]
    priors: dict[str, Any]
    summary: dict[str, Any]
    posterior: dict[str, np.ndarray]  # (chain, draw, ...), with planets in order of period
    sample_stats: dict[str, np.ndarray]
    best: dict[str, np.ndarray]  # the maximum of the posterior
    slots: list[int]  # each planet's place in the order of the search
    steps: list[dict[str, Any]]  # the best fit with 0, 1, ... planets
