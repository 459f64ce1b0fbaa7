"""A frozen mixture of Student-t densities, and the move that proposes from it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrv import logarithm
from jaxrv.sampling.moves import SPARE_UNIFORMS, Dice, Move, Proposal

FREEDOM, MOST_FREEDOM = 12, 36  # as fitted, and for a target that has proved to be nearly normal
CAPACITY, _CHUNK = 32, 8  # components as a rule, and how many are evaluated at a time
_FARTHEST = 1e36  # a squared distance that float32 holds
_CHOICES = SPARE_UNIFORMS - MOST_FREEDOM // 2  # uniforms left over once a chi-squared has been drawn


class Mixture(NamedTuple):
    """Arrays over components. Unused components have weight zero, and coordinates left alone have zero rows."""

    weight: np.ndarray
    log_height: np.ndarray  # weight times density, at the mean
    mean: np.ndarray
    factor: np.ndarray  # factor @ factor.T is the scale matrix
    whitener: np.ndarray  # its inverse
    offset: np.ndarray  # of the mean from the first one, whitened
    freedom: np.int32
    dim: np.int32  # the number of coordinates in use


class _Block(NamedTuple):
    """One of a stack of mixtures. Its matrices are left in the stack: a copy would cost more than their use."""

    stack: Mixture
    place: Array | int

    @property
    def own(self) -> Mixture:
        return jax.tree.map(lambda each: each[self.place], self.stack)

    def components(self, position: Array) -> tuple[Array, Array, Array]:
        """The log-density; and each component's odds and squared distance, as (component, walker)."""
        own, (walkers, size) = self.own, position.shape
        centred = (position - own.mean[0]).T

        def fill(chunk: Array, distance: Array) -> Array:
            whitener = self.stack.whitener.reshape(len(self.stack.weight), -1, _CHUNK * size, size)[self.place, chunk]
            white = jnp.matmul(whitener, centred, precision="highest").reshape(_CHUNK, size, walkers)  # never TF32
            white -= own.offset.reshape(-1, _CHUNK, size, 1)[chunk]
            squares = _total(white.swapaxes(0, 1) ** 2).astype(jnp.float32)
            return lax.dynamic_update_slice_in_dim(distance, jnp.minimum(squares, _FARTHEST), chunk * _CHUNK, 0)

        chunks = (jnp.sum(own.weight > 0) + _CHUNK - 1) // _CHUNK
        distance = lax.fori_loop(0, chunks, fill, jnp.zeros((len(own.weight), walkers), jnp.float32))
        # Logarithms are far cheaper in float32, and no run is long enough to show their rounding.
        height, freedom, dim = map(jnp.float32, (own.log_height - own.log_height[0], own.freedom, own.dim))
        log_parts = height[:, None] - (freedom + dim) / 2 * jnp.log(1 + distance * (1 / freedom))
        top = log_parts.max(0)
        odds = jnp.exp(log_parts - top)
        return own.log_height[0] + top + jnp.log(_total(odds)), odds, distance


def _total(terms: Array) -> Array:
    """Sums written out along a short axis vectorise over walkers; XLA's reductions do not."""
    return sum(terms[1:], terms[0])


def _chi_squared(dice: Dice, freedom: Array) -> Array:
    """Exact draws for whole degrees of freedom, without the rejection loop of a gamma sampler."""
    pairs = jnp.arange(len(dice.uniform) - _CHOICES)[:, None] < freedom // 2
    factors = jnp.where(pairs, dice.uniform[_CHOICES:], 1)
    products = jnp.stack([math.prod(factors[i : i + 4]) for i in range(0, len(factors), 4)])  # none can underflow
    return -2 * _total(logarithm.log(products)) + jnp.where(freedom % 2 == 1, dice.normal[-1] ** 2, 0)


def _propose(block: _Block, jump_share: ArrayLike, dice: Dice, walkers: Array) -> Proposal:
    own, (log_here, odds, distances) = block.own, block.components(walkers)
    jump = dice.uniform[0] < jump_share
    odds = jnp.where(jump, own.weight[:, None].astype(odds.dtype), odds)
    cumulative = jnp.matmul(jnp.tri(len(odds), dtype=odds.dtype), odds, precision="highest")
    chosen = jnp.sum(cumulative[:-1] <= dice.uniform[1] * cumulative[-1], axis=0)
    distance = jnp.where(jump, 0, distances[chosen, jnp.arange(len(walkers))]).astype(walkers.dtype)
    scale = (own.freedom + distance) / _chi_squared(dice, own.freedom + jnp.where(jump, 0, own.dim))
    step = jnp.where(jump, 1, jnp.exp(-2.5 * dice.uniform[2] ** 2))
    factor = block.stack.factor[block.place, chosen]
    noise = sum(factor[:, :, i] * normal[:, None] for i, normal in enumerate(dice.normal[:-1]))
    mean = own.mean[chosen]
    memory = jnp.sqrt(1 - step**2)[:, None] * (walkers - mean)
    position = mean + memory + (step * jnp.sqrt(scale))[:, None] * noise
    log_there = block.components(position)[0]
    return Proposal(position, log_here - log_there, jnp.where(jump, log_there, jnp.nan))


def mixture_move(mixture: Mixture, jump_share: ArrayLike) -> Move:
    """Jump to an independent draw from the mixture, or take a step within the walker's own component.

    The step is an autoregression that leaves that component invariant, so both kinds are reversible with
    respect to the mixture and share one correction. It frees walkers from tails that the mixture underweights.
    """
    whole = _Block(jax.tree.map(lambda each: jnp.asarray(each)[None], mixture), 0)
    return lambda dice, walkers, others: _propose(whole, jump_share, dice, walkers)


def block_move(mixtures: Mixture, shares: Array, jump_share: ArrayLike) -> Move:
    """`mixture_move` on one block of the coordinates, by one of a stack of mixtures. The first block is all of them.

    A well that is rare in a few coordinates is far easier to reach, and to leave, while the others stand still.
    """

    def propose(dice: Dice, walkers: Array, others: Array) -> Proposal:
        index = jnp.sum(dice.move[1] >= jnp.cumsum(shares)[:-1])
        position, log_factor, log_density = _propose(_Block(mixtures, index), jump_share, dice, walkers)
        moved = mixtures.factor[index, 0].any(1)
        return Proposal(jnp.where(moved, position, walkers), log_factor, jnp.where(index == 0, log_density, jnp.nan))

    return propose
