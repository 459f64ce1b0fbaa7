"""A frozen mixture of Student-t densities, and the move that proposes from it.

The density is (1 - share) q_0 + share q_1 q_2 ..., where each q is a mixture. The first covers all the coordinates, and
each of the others one block of them, such as a planet's. Blocks are often nearly independent. Their product then has
every combination of their wells and tails, for which the first would need a component each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrv.sampling.moves import Dice, Move, Proposal

FREEDOM, MOST_FREEDOM = 12, 36  # as fitted, and for a target that has proved to be nearly normal
CHUNK = 8  # components that are evaluated at a time
_FARTHEST = 1e36  # a squared distance that float32 holds
_CHOICES = 3  # uniforms, before each density's own


class Mixture(NamedTuple):
    """The blocks' components share matrices, along whose diagonals they lie. One that is not used has weight zero."""

    covers: np.ndarray  # (density, coordinate), as 0 or 1
    freedom: np.ndarray  # of each density
    weight: np.ndarray  # (density, component)
    log_height: np.ndarray  # weight times density, at the mean
    mean: np.ndarray  # (component, coordinate)
    factor: np.ndarray  # factor @ factor.T is the scale matrix
    whitener: np.ndarray  # its inverse, as (chunk, each row of each of its components, coordinate)
    offset: np.ndarray  # of the mean from the first one, whitened, and laid out likewise
    share: np.ndarray


def _product(left: ArrayLike, right: Array) -> Array:
    return jnp.matmul(jnp.asarray(left, right.dtype), right, precision="highest")  # never TF32


def _total(terms: Array) -> Array:
    """Sums written out along a short axis vectorise over walkers; XLA's reductions do not."""
    return sum(terms[1:], terms[0])


def _measure(mixture: Mixture, position: Array) -> tuple[Array, Array, Array]:
    """Each log-density; and its components' cumulative odds and squared distances, as (component, density, walker)."""
    (walkers, size), (densities, capacity) = position.shape, mixture.weight.shape
    centred = (position - mixture.mean[0]).T

    def fill(chunk: Array, distance: Array) -> Array:
        white = _product(mixture.whitener[chunk], centred) - mixture.offset[chunk][:, None]
        squares = jnp.minimum(white**2, _FARTHEST).astype(jnp.float32).reshape(size, -1)
        found = _product(mixture.covers, squares).reshape(densities, CHUNK, walkers).swapaxes(0, 1)
        return lax.dynamic_update_slice_in_dim(distance, found, chunk * CHUNK, 0)

    chunks = (jnp.sum(mixture.weight.any(0)) + CHUNK - 1) // CHUNK
    distance = lax.fori_loop(0, chunks, fill, jnp.zeros((capacity, densities, walkers), jnp.float32))
    # Logarithms are far cheaper in float32, and no run is long enough to show their rounding.
    base = mixture.log_height.max(1, keepdims=True)
    height, freedom, dim = (
        x.astype(jnp.float32)[..., None]
        for x in ((mixture.log_height - base).T, mixture.freedom, mixture.covers.sum(1))
    )
    log_parts = height - (freedom + dim) / 2 * jnp.log(1 + distance * (1 / freedom))
    top = log_parts.max(0)
    odds = _product(jnp.tri(capacity), jnp.exp(log_parts - top).reshape(capacity, -1)).reshape(distance.shape)
    return base + top + jnp.log(odds[-1]), odds, distance


def _chi_squared(mixture: Mixture, dice: Dice, jump: Array) -> Array:
    """Give each density an exact draw, with no rejection loop. A local step has a degree more for each coordinate.

    A walker uses either the first density or the others, so those two can share their random numbers.
    """
    densities, size = mixture.covers.shape
    uniform, normal = dice.uniform[_CHOICES + densities :], dice.normal[size:]
    place = np.arange(len(uniform)) - FREEDOM // 2 * np.maximum(np.arange(densities) - 1, 0)[:, None]
    used = (place >= 0) & (place < mixture.freedom[:, None] // 2)
    terms = jnp.concatenate([-2 * jnp.log(uniform.astype(jnp.float32)), jnp.where(jump, 0, normal**2)])
    return _product(jnp.concatenate([used, mixture.covers], 1), terms.astype(jnp.float32))


def mixture_move(mixture: Mixture, jump_share: ArrayLike, block_shares: ArrayLike = 1.0) -> Move:
    """Jump to an independent draw from the mixture, or take a step within the walker's own component.

    The step is an autoregression that leaves that component invariant, so both kinds are reversible with
    respect to the mixture and share one correction. It frees walkers from tails that the mixture underweights.

    `block_shares` says how often all the coordinates move, and how often each block moves alone. A well that is rare
    in a few coordinates is far easier to reach, and to leave, while the others stand still.
    """
    mixture = jax.tree.map(jnp.asarray, mixture)
    densities, size = mixture.covers.shape

    def propose(dice: Dice, walkers: Array, others: Array) -> Proposal:
        block = jnp.sum(dice.move[1] >= jnp.cumsum(jnp.atleast_1d(block_shares))[:-1])

        def log_density(each: Array) -> tuple[Array, Array]:
            """With the chance that the walker is in the product."""
            if densities == 1:
                return each[0], jnp.zeros_like(each[0])
            odds = _total(each[1:]) - each[0] + jnp.log(mixture.share / (1 - mixture.share))
            both = each[0] + jnp.log(1 - mixture.share) + jax.nn.softplus(odds)
            return jnp.where(block > 0, each[block], both), jax.nn.sigmoid(odds)

        each, odds, distances = _measure(mixture, walkers)
        (log_here, in_product), jump = log_density(each), dice.uniform[0] < jump_share
        odds = jnp.where(jump, jnp.cumsum(mixture.weight, 1).T[..., None].astype(odds.dtype), odds)
        # Strictly below, so that rounding never picks an unused component from the end.
        chosen = jnp.sum(odds < dice.uniform[_CHOICES : _CHOICES + densities].astype(odds.dtype) * odds[-1], axis=0)
        distance = jnp.where(jump, 0, jnp.take_along_axis(distances, chosen[None], 0)[0])
        scale = ((mixture.freedom[:, None] + distance) / _chi_squared(mixture, dice, jump)) ** 0.5
        if densities > 1:  # each coordinate follows the density that draws it
            by_blocks = (block > 0) | (dice.uniform[1] < jnp.where(jump, mixture.share, in_product))
            owner = 1 + mixture.covers[1:].argmax(0)
            chosen, scale = (jnp.where(by_blocks, x[owner], x[0]) for x in (chosen, scale))
        step = jnp.where(jump, 1, jnp.exp(-2.5 * dice.uniform[2] ** 2))
        rows = chosen, np.arange(size)[:, None]
        factor, mean = mixture.factor[rows], mixture.mean[rows]
        noise = sum(factor[..., i] * normal for i, normal in enumerate(dice.normal[:size]))
        position = (mean + jnp.sqrt(1 - step**2) * (walkers.T - mean) + step * scale.astype(step.dtype) * noise).T
        position = jnp.where(mixture.covers[block] > 0, position, walkers)
        log_there = log_density(_measure(mixture, position)[0])[0]
        return Proposal(position, log_here - log_there, jnp.where(jump & (block == 0), log_there, jnp.nan), jump)

    return propose
