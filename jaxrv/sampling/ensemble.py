"""The ensemble loop: a `lax.scan` in which the red and the black half take turns to move."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrv import kinds
from jaxrv.sampling.moves import Move


class Ensemble(NamedTuple):
    """Walkers along the first axis. `record` is whatever the density wants kept with each position."""

    position: kinds.Array
    log_prior: kinds.Array
    log_likelihood: kinds.Array
    record: kinds.Array


class Trace(NamedTuple):
    """The walkers at each record, and whether each moved in its last step."""

    walkers: Ensemble
    accepted: Array


def run(
    key: Array, density: Callable[[Array], Ensemble], move: Move, ensemble: Ensemble, beta: ArrayLike, thin: ArrayLike
) -> Trace:
    """Advance an even number of walkers by `thin` steps for each entry of `beta`, the likelihood's exponent.

    Red and black walkers alternate, so that a device with any stretch of the ensemble has work in both turns.
    """
    half = len(ensemble.position) // 2

    def record(ensemble: Ensemble, plan: tuple[Array, Array]) -> tuple[Ensemble, Trace]:
        key, beta = plan

        def turn(count: Array, halves: tuple[Trace, Trace]) -> tuple[Trace, Trace]:
            moving, (move_key, accept_key) = halves[0].walkers, jax.random.split(jax.random.fold_in(key, count))
            position, log_factor = move(move_key, jnp.asarray(moving.position), jnp.asarray(halves[1].walkers.position))
            proposed = density(position)
            new, old = (each.log_prior + beta * each.log_likelihood for each in (proposed, moving))
            accepted = jnp.isfinite(new) & (new - old + log_factor > -jax.random.exponential(accept_key, (half,)))
            moved = jax.tree.map(lambda ahead, behind: jnp.where(accepted, ahead.T, behind.T).T, proposed, moving)
            # Swapping the halves, rather than writing out both turns, compiles the density once.
            return halves[1], Trace(moved, accepted)

        pairs = jax.tree.map(lambda x: x.reshape(half, 2, *x.shape[1:]), Trace(ensemble, jnp.zeros(2 * half, bool)))
        halves = jax.tree.map(lambda x: x[:, 0], pairs), jax.tree.map(lambda x: x[:, 1], pairs)
        red, black = lax.fori_loop(0, 2 * thin, turn, halves)
        row = jax.tree.map(lambda *both: jnp.stack(both, 1).reshape(2 * half, *both[0].shape[1:]), red, black)
        return row.walkers, row

    return lax.scan(record, ensemble, (jax.random.split(key, jnp.size(beta)), jnp.asarray(beta)))[1]
