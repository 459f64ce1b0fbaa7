"""A logarithm that vectorises. XLA's float64 one calls the C library for each value, a sixth of a likelihood."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1 / 2)


@jax.custom_jvp
def log(x: Array) -> Array:
    """For finite x above 1e-300. It splits x into 2^n m, with m near 1, and sums the series of artanh."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _ROOT_HALF) >> 52
    near_one = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    series = jnp.full_like(x, 2 / 19)
    for odd in range(17, 0, -2):
        series = 2 / odd + ratio**2 * series
    return power.astype(jnp.int32) * math.log(2) + ratio * series


log.defjvps(lambda tangent, _, x: tangent / x)
