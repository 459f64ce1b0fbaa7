"""Every variable that a result can hold, with its unit and its dimension."""

from jaxrv.data.observations import RVData
from jaxrv.model import observed
from jaxrv.model.datasets import DATASETS, precession
from jaxrv.model.terms import NOISES, drifts, keplerian, n_body, offsets, regressors, seasonal, steps, trend
from jaxrv.model.terms.jitter import Jitter

_ALL = (
    *keplerian.VARIABLES,
    *(variable for dataset in DATASETS for variable in dataset.variables),
    *(
        variable
        for file in (n_body, offsets, trend, regressors, steps, seasonal, drifts)
        for variable in file.VARIABLES
    ),
    precession.RATE,
    *observed.VARIABLES,
    *Jitter.variables,
    *(variable for terms in NOISES.values() for term in terms for variable in term.variables),
)
VARIABLES = {variable.name: variable for variable in _ALL}
UNITS = {name: variable.unit for name, variable in VARIABLES.items() if variable.unit}
DIMENSIONS = {name: variable.dimension for name, variable in VARIABLES.items() if variable.dimension}


def dimensions(data: RVData) -> dict[str, str]:
    """With other kinds of data each planet has an inclination, where an N-body fit has one for all."""
    return DIMENSIONS | ({n_body.INCLINATION.name: "planet"} if observed.shows_inclinations(data) else {})
