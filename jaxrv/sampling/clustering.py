"""Drop the walkers that annealing left in poor modes, and refill their places."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Hou et al. (2012) do not give their constant. Within one mode, gaps beyond 30 mean gaps occur only in the
# sparse tail, where a cut costs nothing.
_GAP_FACTOR = 30.0


@jax.jit
def cluster(mean_cost: ArrayLike, least_gap: ArrayLike, reach: ArrayLike) -> Array:
    """For each walker, the walker whose place it takes: itself if it is kept.

    `mean_cost` is each walker's negative log-likelihood averaged over recent steps. The sorted costs are cut
    at the first gap that far exceeds the mean gap before it. That mean rests on little among the first few
    walkers, so a gap must also exceed `least_gap`. Stragglers can bridge every gap, so the cut comes at the
    latest `reach` above the best walker.
    """
    mean_cost = jnp.asarray(mean_cost)
    order = jnp.argsort(mean_cost)
    excess = mean_cost[order] - mean_cost[order[0]]
    rank = jnp.arange(len(order))
    gap = jnp.diff(excess, append=jnp.inf)
    mean_gap = excess / jnp.maximum(rank, 1)
    cut = (gap > jnp.maximum(_GAP_FACTOR * mean_gap, least_gap)) | ~(excess + gap <= reach)
    kept = jnp.argmax(cut) + 1
    return jnp.zeros_like(order).at[order].set(order[rank % kept])
