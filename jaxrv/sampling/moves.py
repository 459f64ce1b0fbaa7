"""Moves: a proposal for one half of the ensemble, given the other, with its log correction."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

_SPARE_UNIFORMS = 24


def _uniform(bits: Array, dtype: DTypeLike) -> Array:
    """32 bits each are plenty, at half the cost. Centred in their cells, they never reach 0 or 1."""
    spare = 9 if dtype == jnp.float32 else 0
    return ((bits >> spare).astype(dtype) + 0.5) * 2.0 ** (spare - 32)


class Dice(NamedTuple):
    """A half-step's random numbers. Rolled once for all moves: each call to the generator is slow to compile."""

    accept: Array
    move: Array
    uniform: Array  # (row, walker), with enough rows for a mixture over blocks of four coordinates
    normal: Array  # (2 dim, walker)

    @classmethod
    def roll(cls, key: Array, position: Array) -> "Dice":
        walkers, dim = position.shape
        rows = 2 + _SPARE_UNIFORMS + 3 * dim // 2
        bits = jax.random.bits(key, (rows + 2 * dim, walkers), jnp.uint32)
        uniform = _uniform(bits[:rows], position.dtype)
        normal = 2**0.5 * jax.lax.erf_inv(2 * _uniform(bits[rows:], jnp.float32) - 1)  # float64's does not vectorise
        return cls(uniform[0], uniform[1], uniform[2:], normal.astype(position.dtype))


class Proposal(NamedTuple):
    position: Array
    log_factor: Array  # added to the log of the Metropolis ratio
    log_density: Array  # of an independent proposal, which makes it an importance sample; else NaN
    jump: Array  # whether it ignores where the walker is, in the coordinates that it moves


Move = Callable[[Dice, Array, Array], Proposal]


def _local(position: Array, log_factor: ArrayLike) -> Proposal:
    blank = jnp.zeros(len(position), position.dtype)
    return Proposal(position, blank + log_factor, blank + jnp.nan, blank > 0)


def _pick(uniform: Array, count: int) -> Array:
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def stay(dice: Dice, walkers: Array, others: Array) -> Proposal:
    """Propose each walker's own position, and take it: this evaluates the ensemble."""
    return _local(walkers, jnp.inf)


def stretch(dim: ArrayLike, a: float = 2.0) -> Move:
    """Goodman & Weare's (2010) move, x_j + z (x_k - x_j), with g(z) ~ 1 / sqrt(z) on [1/a, a]."""

    def propose(dice: Dice, walkers: Array, others: Array) -> Proposal:
        partner = others[_pick(dice.uniform[0], len(others))]
        z = (1 + (a - 1) * dice.uniform[1]) ** 2 / a
        return _local(partner + z[:, None] * (walkers - partner), (dim - 1) * jnp.log(z))

    return propose


def differential_evolution(dim: ArrayLike) -> Move:
    """Ter Braak's (2006) move, along the difference of two other walkers."""

    def propose(dice: Dice, walkers: Array, others: Array) -> Proposal:
        first = _pick(dice.uniform[0], len(others))
        second = (first + 1 + _pick(dice.uniform[1], len(others) - 1)) % len(others)
        # A random length stands in for the usual added noise, which is not affine invariant.
        length = 2.38 * (2.0 * dim) ** -0.5 * jnp.exp(0.5 * dice.normal[0] - 0.2)
        length = jnp.where(dice.uniform[2] < 0.1, 1.0, length)  # a whole difference hops between modes
        return _local(walkers + length[:, None] * (others[first] - others[second]), 0.0)

    return propose
