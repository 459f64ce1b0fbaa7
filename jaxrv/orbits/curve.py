"""The star's velocity, K [cos(f + omega) + e cos omega]."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrv import kinds
from jaxrv.errors import InputError
from jaxrv.orbits.kepler import as_floats, solve_reduced
from jaxrv.runtime import Compiled, on_host

# From here up, float32 spaces times by more than five minutes.
_LATEST_FLOAT32_TIME = 2.0**15
_HOST_BLOCK = 4096


def basis(cycles: kinds.Array, e: kinds.Array, dtype: DTypeLike | None = None) -> tuple[Array, Array]:
    """The two curves that K cos(omega) and K sin(omega) multiply: cos f + e, and -sin f.

    `cycles` counts orbits since periastron. It is reduced in its own precision, and the rest runs in `dtype`.
    """
    dtype = dtype or cycles.dtype
    mean = (2 * math.pi * (cycles - jnp.round(cycles))).astype(dtype)
    gap, e = (1 - e).astype(dtype), e.astype(dtype)
    _, sine, versine = solve_reduced(mean, e)
    inverse_distance = 1 / (gap + e * versine)
    flatness = gap * (1 + e)
    return flatness * (1 - versine) * inverse_distance, -jnp.sqrt(flatness) * sine * inverse_distance


def radial_velocity(
    time: ArrayLike, period: ArrayLike, k: ArrayLike, e: ArrayLike, omega: ArrayLike, t_periastron: ArrayLike
) -> Array:
    """The star's velocity due to one companion, in the unit of `k`. `omega` is the star's, in radians.

    Broadcasts, follows its inputs' precision, and works under jit, vmap and grad.
    The result is NaN unless 0 <= e < 1. Julian dates in float32 raise an error, or give NaN when traced.
    """
    resolved = _resolved(time) & _resolved(t_periastron)
    return jnp.where(resolved, _velocity(*as_floats(time, period, k, e, omega, t_periastron)), jnp.nan)


@jax.jit
def _velocity(time: Array, period: Array, k: Array, e: Array, omega: Array, t_periastron: Array) -> Array:
    along, across = basis((time - t_periastron) / period, e)
    return jnp.where((e >= 0) & (e < 1), k * (jnp.cos(omega) * along + jnp.sin(omega) * across), jnp.nan)


def _resolved(time: ArrayLike) -> Array | bool:
    """Whether the times survive their floating type. Concrete ones that do not are an error."""
    array = jnp.asarray(time)
    if jnp.result_type(array, float) == jnp.float64:
        return True
    if isinstance(time, jax.core.Tracer):
        return jnp.abs(array) < _LATEST_FLOAT32_TIME
    if np.any(np.abs(np.asarray(time)) >= _LATEST_FLOAT32_TIME):
        raise InputError(
            "float32 cannot resolve Julian dates. Subtract a reference epoch from the times, "
            "or turn on float64 with jax.config.update('jax_enable_x64', True)."
        )
    return True


def _stacked_basis(block: Array) -> Array:
    """One array goes in and one comes out: a call costs more than its arithmetic."""
    return jnp.stack(basis(*block))


_compiled_basis = Compiled(_stacked_basis, keep=lambda *_: True)


def host_basis(cycles: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`basis` for NumPy arrays of any shape, in blocks, so that one compiled program serves them all."""
    shape = np.broadcast_shapes(np.shape(cycles), np.shape(e))
    size = math.prod(shape)
    flat = np.zeros((2, -(-size // _HOST_BLOCK) * _HOST_BLOCK))
    flat[0, :size].reshape(shape)[...], flat[1, :size].reshape(shape)[...] = cycles, e
    with jax.enable_x64(True):
        for start in range(0, size, _HOST_BLOCK):
            block = flat[:, start : start + _HOST_BLOCK]
            block[:] = _compiled_basis(on_host(block))
    return flat[0, :size].reshape(shape), flat[1, :size].reshape(shape)
