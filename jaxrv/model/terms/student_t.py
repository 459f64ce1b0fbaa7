"""Independent and heavy-tailed residuals, with squared scale error^2 + jitter^2."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from scipy import special

from jaxrv.kinds import Array
from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import LogUniform, Prior
from jaxrv.model.terms.noise import NoiseTerm, Own
from jaxrv.orbits.conventions import namespace


@dataclass(frozen=True)
class StudentT(NoiseTerm):
    variables = (Variable("degrees_of_freedom"),)
    heavy_tailed = True

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return {"degrees_of_freedom": LogUniform(2.0, 100.0)}

    def log_density(self, own: Own, residual: Array, variance: Array) -> Array:
        xp, (freedom,) = namespace(residual), own["degrees_of_freedom"]
        log_gamma = special.gammaln if xp is np else jax.lax.lgamma
        height = log_gamma((freedom + 1) / 2) - log_gamma(freedom / 2) - xp.log(math.pi * freedom * variance) / 2
        return height - (freedom + 1) / 2 * xp.log(1 + residual**2 / (freedom * variance))

    def deviates(self, own: Own, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        return random.standard_t(own["degrees_of_freedom"][0], shape)

    def reweight(self, own: Own, residual: Array, variance: Array) -> Array:
        (freedom,) = own["degrees_of_freedom"]
        return (freedom + 1) / (freedom + residual**2 / variance)

    def widening(self, own: Own) -> Array:
        (freedom,) = own["degrees_of_freedom"]
        return ((freedom + 3) / (freedom + 1)) ** 0.5
