"""A tinygp kernel of our own, apart so that tinygp is imported only when used."""

import math

import jax.numpy as jnp
from jax import Array
from tinygp.kernels import Kernel

from jaxrv.orbits.kepler import versine


class QuasiPeriodicKernel(Kernel):
    """tinygp's ExpSquared times ExpSineSquared, with one exponential and a sine that vectorises."""

    amplitude: Array
    rotation: Array
    decay: Array
    smoothness: Array

    def evaluate(self, X1: Array, X2: Array) -> Array:
        turns = (X1 - X2) * (1 / self.rotation)
        sine_squared = versine(2 * math.pi * (turns - jnp.round(turns))) / 2
        exponent = ((X1 - X2) * (1 / self.decay)) ** 2 + sine_squared * (0.5 / self.smoothness**2)
        return self.amplitude**2 * jnp.exp(-exponent)
