"""A frozen mixture of Student-t densities, and the move that proposes from it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrv import logarithm
from jaxrv.kinds import Values
from jaxrv.sampling.moves import SPARE_UNIFORMS, Dice, Move, Proposal

FREEDOM, MOST_FREEDOM = 12, 36  # as fitted, and for a target that has proved to be nearly normal
CAPACITY, _CHUNK = 32, 8  # components as a rule, and how many are evaluated at a time
_CHOICES = SPARE_UNIFORMS - MOST_FREEDOM // 2  # uniforms left over once a chi-squared has been drawn


class Mixture(NamedTuple):
    """Arrays over components. Unused components have weight zero, and coordinates left alone have zero rows."""

    weight: Values
    log_height: Values  # weight times density, at the mean
    mean: Values
    factor: Values  # factor @ factor.T is the scale matrix
    whitener: Values  # its inverse
    freedom: Values
    dim: Values  # the number of coordinates in use


def _components(mixture: Mixture, position: Array) -> tuple[Array, Array]:
    """Each component's weighted log-density and squared distance, as (component, walker)."""

    def fill(index: Array, distance: Array) -> Array:
        mean, whitener = (
            lax.dynamic_slice_in_dim(each, index * _CHUNK, _CHUNK) for each in (mixture.mean, mixture.whitener)
        )
        white = jnp.matmul(whitener, position.T[None] - mean[:, :, None], precision="highest")  # never TF32
        # Sums written out along a short axis vectorise over walkers; XLA's reductions do not.
        own = sum((white[:, i] ** 2 for i in range(1, position.shape[1])), white[:, 0] ** 2)
        return lax.dynamic_update_slice_in_dim(distance, own, index * _CHUNK, 0)

    chunks = (jnp.sum(mixture.weight > 0) + _CHUNK - 1) // _CHUNK
    distance = lax.fori_loop(0, chunks, fill, jnp.zeros((len(mixture.weight), len(position)), position.dtype))
    falloff = (mixture.freedom + mixture.dim) / 2 * logarithm.log(1 + distance * (1 / mixture.freedom))
    return mixture.log_height[:, None] - falloff, distance


def _chi_squared(dice: Dice, freedom: Array) -> Array:
    """Exact draws for whole degrees of freedom, without the rejection loop of a gamma sampler."""
    pairs = jnp.arange(len(dice.uniform) - _CHOICES)[:, None] < freedom // 2
    factors = jnp.where(pairs, dice.uniform[_CHOICES:], 1)
    return -2 * sum(jnp.log(math.prod(factors[i : i + 4])) for i in range(0, len(factors), 4)) + jnp.where(
        freedom % 2 == 1, dice.normal[:, -1] ** 2, 0
    )


def mixture_move(mixture: Mixture, jump_share: ArrayLike) -> Move:
    """Jump to an independent draw from the mixture, or take a step within the walker's own component.

    The step is an autoregression that leaves that component invariant, so both kinds are reversible with
    respect to the mixture and share one correction. It frees walkers from tails that the mixture underweights.
    """

    def propose(dice: Dice, walkers: Array, others: Array) -> Proposal:
        log_parts, distances = _components(mixture, walkers)
        log_here = jax.nn.logsumexp(log_parts, axis=0)
        jump = dice.uniform[0] < jump_share
        odds = jnp.where(jump, mixture.weight[:, None], jnp.exp(log_parts - log_here))
        cumulative = jnp.matmul(jnp.tri(len(odds), dtype=odds.dtype), odds, precision="highest")
        chosen = jnp.sum(cumulative[:-1] <= dice.uniform[1] * cumulative[-1], axis=0)
        distance = jnp.where(jump, 0, distances[chosen, jnp.arange(len(walkers))])
        scale = (mixture.freedom + distance) / _chi_squared(dice, mixture.freedom + jnp.where(jump, 0, mixture.dim))
        step = jnp.where(jump, 1, jnp.exp(-2.5 * dice.uniform[2] ** 2))
        noise = (mixture.factor[chosen] * dice.normal[:, None, :-1]).sum(-1)
        mean = mixture.mean[chosen]
        memory = jnp.sqrt(1 - step**2)[:, None] * (walkers - mean)
        position = mean + memory + (step * jnp.sqrt(scale))[:, None] * noise
        log_there = jax.nn.logsumexp(_components(mixture, position)[0], axis=0)
        return Proposal(position, log_here - log_there, jnp.where(jump, log_there, jnp.nan))

    return propose


def block_move(mixtures: Mixture, shares: Array, jump_share: ArrayLike) -> Move:
    """`mixture_move` on one block of the coordinates, by one of a stack of mixtures. The first block is all of them.

    A well that is rare in a few coordinates is far easier to reach, and to leave, while the others stand still.
    """

    def propose(dice: Dice, walkers: Array, others: Array) -> Proposal:
        block = jnp.sum(dice.move[1] >= jnp.cumsum(shares)[:-1])
        mixture = jax.tree.map(lambda stack: stack[block], mixtures)
        position, log_factor, log_density = mixture_move(mixture, jump_share)(dice, walkers, others)
        moved = mixture.factor[0].any(1)
        return Proposal(jnp.where(moved, position, walkers), log_factor, jnp.where(block == 0, log_density, jnp.nan))

    return propose
