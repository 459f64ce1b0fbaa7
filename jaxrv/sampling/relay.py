"""A relay: several walkers take successive steps of one chain, and their proposals are still evaluated together.

R-hat asks for long chains, however many there are, while a processor asks for many walkers at once. A jump's proposal
does not depend on where the chain is, so the next few can be evaluated ahead, and then accepted or refused in order.
That is exactly the Metropolis chain that would have made them one at a time.

The walkers are cut into `LEGS` equal parts. Each part follows the one before it, and the last holds the chains.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

LEGS = 4


def follows(walkers: int, relay: ArrayLike) -> Array:
    """Say which walkers follow another, and so must jump."""
    return jnp.logical_and(relay, jnp.arange(walkers) >= walkers // LEGS)


def starts(walkers: int, relay: ArrayLike) -> Array:
    """Give the walker from whose place each one proposes."""
    index, chains = jnp.arange(walkers), walkers // LEGS
    return jnp.where(relay, walkers - chains + index % chains, index)


def in_order(log_ratio: Array, log_uniform: Array, relay: ArrayLike) -> tuple[Array, Array]:
    """Give whether each proposal is accepted, and whose proposal each walker then holds, or -1 if it holds none.

    The Metropolis ratios are measured from the chain's start. Between two jumps, the ratio is their difference.
    """
    ratios, uniforms, own = (x.reshape(LEGS, -1) for x in (log_ratio, log_uniform, jnp.arange(len(log_ratio))))
    level, held, legs = jnp.zeros_like(ratios[0]), -jnp.ones_like(own[0]), []
    for ratio, uniform, index in zip(ratios, uniforms, own, strict=True):
        accepted = uniform < ratio - jnp.where(relay, level, 0)
        level, held = jnp.where(accepted, ratio, level), jnp.where(accepted, index, jnp.where(relay, held, -1))
        legs.append((accepted, held))
    return jnp.concatenate([accepted for accepted, _ in legs]), jnp.concatenate([held for _, held in legs])
