"""Moves of an ensemble: a proposal for one half, given the other, with the log of its correction."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Move = Callable[[Array, Array, Array], tuple[Array, Array]]
_STRETCH = 2.0


def stretch(key: Array, walkers: Array, others: Array) -> tuple[Array, Array]:
    """Goodman & Weare's (2010) move, x_j + z (x_k - x_j), with g(z) ~ 1 / sqrt(z) on [1/a, a] and a = 2."""
    (count, dim), (one, other) = walkers.shape, jax.random.split(key)
    partner = others[jax.random.randint(one, (count,), 0, len(others))]
    z = (1 + (_STRETCH - 1) * jax.random.uniform(other, (count,), walkers.dtype)) ** 2 / _STRETCH
    return partner + z[:, None] * (walkers - partner), (dim - 1) * jnp.log(z)


def differential_evolution(key: Array, walkers: Array, others: Array) -> tuple[Array, Array]:
    """Ter Braak's (2006) move, along the difference of two other walkers."""
    (count, dim), keys = walkers.shape, jax.random.split(key, 3)
    first, gap = jax.random.randint(keys[0], (2, count), jnp.array([[0], [1]]), len(others))
    # A random length stands in for the usual added noise, which is not affine invariant.
    length = 2.38 * (2.0 * dim) ** -0.5 * jnp.exp(0.5 * jax.random.normal(keys[1], (count,), walkers.dtype) - 0.2)
    length = jnp.where(
        jax.random.bernoulli(keys[2], 0.1, (count,)), 1.0, length
    )  # a whole difference hops between modes
    return walkers + length[:, None] * (others[first] - others[(first + gap) % len(others)]), jnp.zeros_like(length)
