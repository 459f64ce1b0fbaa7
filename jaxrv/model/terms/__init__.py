"""A model is a sum of terms. Each has a file here, with its variables and their default priors.

To add a noise term, write its file and name it in `NOISES`.
"""

from jaxrv.model.terms import double_lined, keplerian, n_body, offsets, regressors, steps, trend
from jaxrv.model.terms.jitter import Jitter
from jaxrv.model.terms.nightly import Nightly
from jaxrv.model.terms.noise import NoiseTerm
from jaxrv.model.terms.quasi_periodic import QuasiPeriodic
from jaxrv.model.terms.red import Red
from jaxrv.model.terms.rotation import Rotation, Spots
from jaxrv.model.terms.student_t import StudentT

# What each name for `Model.noise` adds to the jitter. With "auto" the fit chooses among those of `inferred`.
NOISES: dict[str, tuple[NoiseTerm, ...]] = {
    "auto": (),
    "gaussian": (),
    "student-t": (StudentT(),),
    "quasi-periodic": (QuasiPeriodic(),),
    "rotation": (Rotation(),),
    "red": (Red(),),
    "nightly": (Nightly(),),
}


def inferred(harmonics: int = 2) -> dict[str, NoiseTerm]:
    return {"nightly": Nightly(), "red": Red(), "rotation": Spots(harmonics)}


_NOISE_TERMS = (Jitter(), *inferred().values(), *(term for terms in NOISES.values() for term in terms))
_NOISE_VARIABLES = [variable for term in _NOISE_TERMS for variable in term.variables]
_OTHER_TERMS = (keplerian, double_lined, n_body, offsets, trend, regressors, steps)
_OTHER_VARIABLES = [variable for file in _OTHER_TERMS for variable in file.VARIABLES]
VARIABLES = {variable.name: variable for variable in (*_OTHER_VARIABLES, *_NOISE_VARIABLES)}
UNITS = {name: variable.unit for name, variable in VARIABLES.items() if variable.unit}
DIMENSIONS = {name: variable.dimension for name, variable in VARIABLES.items() if variable.dimension}
