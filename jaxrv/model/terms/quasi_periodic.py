"""RadVel's kernel: amplitude^2 exp(-(dt / decay)^2 - sin^2(pi dt / rotation) / (2 smoothness^2))."""

from dataclasses import dataclass

from jaxrv.kinds import Array
from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import LogUniform, Prior
from jaxrv.model.terms import rotation
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import NoiseTerm, Own
from jaxrv.orbits.conventions import TURN, namespace


@dataclass(frozen=True)
class QuasiPeriodic(NoiseTerm):
    variables = (rotation.AMPLITUDE, rotation.PERIOD, rotation.DECAY, Variable("smoothness"))
    strength, period, correlated, dense, cost = "amplitude", "rotation", True, True, 20.0

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return rotation.usual_priors(scales) | {"smoothness": LogUniform(0.2, 1.5)}

    def matrix(self, own: Own, left: Rows, right: Rows) -> Array:
        (amplitude,), (period,), (decay,), (smoothness,) = (own[variable.name] for variable in self.variables)
        gap = left.time[:, None] - right.time
        xp = namespace(gap, period)
        # As a product of matrices, so that XLA works out an angle for each row, and not for each pair.
        one, other = (xp.stack([xp.cos(x), xp.sin(x)]) for x in (TURN / period * rows.time for rows in (left, right)))
        cosine = one.T @ other
        return amplitude**2 * xp.exp(-((gap * (1 / decay)) ** 2) - (1 - cosine) * (0.25 / smoothness**2))
