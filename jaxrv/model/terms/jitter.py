"""White noise beyond the stated errors, of one size for each instrument."""

from dataclasses import dataclass

from jaxrv.kinds import Array
from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import Prior
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import NoiseTerm, Own


@dataclass(frozen=True)
class Jitter(NoiseTerm):
    variables = (Variable("jitter", "m/s", "instrument", vanishes=True),)

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return {"jitter": scales.amplitude}

    def variance(self, own: Own, rows: Rows) -> Array:
        return own["jitter"][rows.instrument] ** 2
