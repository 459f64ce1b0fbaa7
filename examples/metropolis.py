"""The baseline of Hou et al. (2012): Metropolis, one component at a time, with tuned uniform proposals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

TARGET_ACCEPTANCE = 0.4


class Sweeps(NamedTuple):
    positions: Array  # (sweeps, chains, dim)
    acceptance: Array  # (dim,)
    half_width: Array  # (dim,), as tuned


def metropolis(
    key: Array, log_density: Callable[[Array], Array], start: Array, sweeps: int, tuning: int = 300
) -> Sweeps:
    """Run independent chains from `start`, (chains, dim). `log_density` takes all the chains at once.

    A sweep costs one call per component. The widths adapt for `tuning` sweeps, which are then discarded.
    """
    chains, dim = start.shape

    def update(state: tuple[Array, Array], plan: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (position, current), (component, half_width, uniform) = state, plan
        trial = position.at[:, component].add(half_width * (2 * uniform[0] - 1))
        proposed = log_density(trial)
        accept = jnp.log(uniform[1]) < proposed - current
        state = jnp.where(accept[:, None], trial, position), jnp.where(accept, proposed, current)
        return state, accept.mean(dtype=start.dtype)

    def sweep(carry: tuple, plan: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        (state, half_width), (key, gain) = carry, plan
        uniform = jax.random.uniform(key, (dim, 2, chains), start.dtype)
        state, acceptance = lax.scan(update, state, (jnp.arange(dim), half_width, uniform))
        return (state, half_width * jnp.exp(gain * (acceptance - TARGET_ACCEPTANCE))), (state[0], acceptance)

    count = jnp.arange(tuning + sweeps, dtype=start.dtype)
    gains = jnp.where(count < tuning, 2 / jnp.sqrt(1 + count), 0)
    carry = (start, log_density(start)), start.std(0)
    (_, half_width), (positions, acceptance) = lax.scan(sweep, carry, (jax.random.split(key, len(count)), gains))
    return Sweeps(positions[tuning:], acceptance[tuning:].mean(0), half_width)
