"""RadVel's kernel: amplitude^2 exp(-(dt / decay)^2 - sin^2(pi dt / rotation) / (2 smoothness^2))."""

from dataclasses import dataclass

import numpy as np

from jaxrv.kinds import Values
from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import LogUniform, Prior
from jaxrv.model.terms import rotation
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import NoiseTerm, Own
from jaxrv.orbits.conventions import TURN, namespace
from jaxrv.orbits.kepler import cosine_and_sine


@dataclass(frozen=True)
class QuasiPeriodic(NoiseTerm):
    variables = (rotation.AMPLITUDE, rotation.PERIOD, rotation.DECAY, Variable("smoothness"))
    strength, period, correlated, dense, cost = "amplitude", "rotation", True, True, 20.0

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return rotation.usual_priors(scales) | {"smoothness": LogUniform(0.2, 1.5)}

    def at_period(self, period: float) -> dict[str, float]:
        return {"rotation": period, "decay": 2 * period, "smoothness": 0.5}

    def matrix(self, own: Own, left: Rows, right: Rows) -> Values:
        (amplitude,), (period,), (decay,), (smoothness,) = (own[variable.name] for variable in self.variables)
        gap = left.time[:, None] - right.time
        xp, turns = namespace(gap, period), gap * (1 / period)
        cosine = np.cos(TURN * turns) if xp is np else cosine_and_sine(turns)[0]
        return amplitude**2 * xp.exp(-((gap * (1 / decay)) ** 2) - (1 - cosine) * (0.25 / smoothness**2))
