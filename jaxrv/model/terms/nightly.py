"""The share of the jitter's variance that all the visits of one night have in common."""

from dataclasses import dataclass

from jaxrv.kinds import Array
from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import Prior, Uniform
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Mode, NoiseTerm, Own

_FORGOTTEN = 50.0  # e-foldings from one night to the next


@dataclass(frozen=True)
class Nightly(NoiseTerm):
    """A share, and not an amplitude: the jitter keeps its meaning, and the two do not trade along an arc."""

    variables = (Variable("nightly_share", domain=(0.0, 1.0), vanishes=True),)
    strength, correlated, cost = "nightly_share", True, 3.0

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return {"nightly_share": Uniform(0.0, 1.0)}

    def variance(self, own: Own, rows: Rows) -> Array:
        (share,) = own["nightly_share"]
        return -share * own["jitter"][rows.instrument] ** 2

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        (share,) = own["nightly_share"]
        return [Mode(share**0.5 * own["jitter"][rows.instrument], _FORGOTTEN, clock="night")]
