"""The cooling schedule. The ensemble loop takes it as an array, so annealing is the compiled sampler itself."""

import numpy as np


def cooling(hottest: float, records: int, levels: int = 10) -> np.ndarray:
    """Give beta for each record. As in Hou et al. (2012), 1 / beta falls linearly to 1, in `levels` equal stages."""
    temperature = np.linspace(hottest, 1.0, levels)
    return 1 / temperature[np.arange(records) * levels // records]
