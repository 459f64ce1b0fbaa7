"""The cooling schedule. The ensemble loop takes it as an array, so annealing is the compiled sampler itself."""

import numpy as np


def cooling(hottest: float, records: int, levels: int = 10, geometric: bool = False) -> np.ndarray:
    """beta for each record, in `levels` equal stages from 1 / hottest to 1.

    Hou et al. (2012) lower 1 / beta linearly, from the number of observations. Most of the cooling then
    falls in the last stage, which a geometric fall avoids.
    """
    temperature = (np.geomspace if geometric else np.linspace)(hottest, 1.0, levels)
    return 1 / temperature[np.arange(records) * levels // records]
