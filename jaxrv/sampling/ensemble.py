"""The ensemble loop: a `lax.scan` in which the red and the black half take turns to move."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrv import kinds
from jaxrv.sampling import relay
from jaxrv.sampling.moves import Dice, Move, Proposal, stay


class Ensemble(NamedTuple):
    """Walkers along the first axis. `blob` is whatever the density wants kept with each position."""

    position: Array
    log_prior: Array
    log_likelihood: Array
    blob: Any = None


# Positions in, evaluated walkers out. With the key, a density may be an unbiased random estimate.
Density = Callable[[Array, Array], Ensemble]


class Schedule(NamedTuple):
    """What a run does. Only the length of `beta` is compiled in."""

    beta: kinds.Array  # the likelihood's exponent, for each record
    move_shares: kinds.Array  # how often each move is used
    thin: ArrayLike = 1  # steps per record
    evaluate: ArrayLike = False  # spend the first step on evaluating the walkers where they stand
    relay: ArrayLike | None = None  # whether the walkers run as one. With None, the program has no relay.


class Trace(NamedTuple):
    """One row per record."""

    walkers: Ensemble
    accepted: Array  # in the record's last step
    log_weight: Array  # target over proposal for that step's independent proposals; NaN for the others


def _half_step(
    key: Array,
    density: Density,
    propose: Callable[[Dice], Proposal],
    walkers: Ensemble,
    beta: Array,
    relayed: ArrayLike | None,
) -> Trace:
    dice_key, density_key = jax.random.split(key)
    dice = Dice.roll(dice_key, walkers.position)
    proposal = propose(dice)
    proposed = density(density_key, proposal.position)
    new, old = (each.log_prior + beta * each.log_likelihood for each in (proposed, walkers))
    new = jnp.where(jnp.isfinite(new), new, -jnp.inf)
    log_ratio = new - old + proposal.log_factor
    if relayed is None:
        accepted = moved = jnp.log(dice.accept) < log_ratio
    else:
        log_ratio = jnp.where(relay.follows(len(new), relayed) & ~proposal.jump, -jnp.inf, log_ratio)
        accepted, held = relay.in_order(log_ratio, jnp.log(dice.accept), relayed)
        proposed, moved = jax.tree.map(lambda each: each[jnp.maximum(held, 0)], proposed), held >= 0

    def choose(ahead: Array, behind: Array) -> Array:
        return jnp.where(moved.reshape(-1, *(1,) * (ahead.ndim - 1)), ahead, behind)

    return Trace(jax.tree.map(choose, proposed, walkers), accepted, new - proposal.log_density)


def run(
    key: Array, density: Density, moves: Sequence[Move], ensemble: Ensemble, schedule: Schedule
) -> tuple[Ensemble, Trace]:
    """Advance an even number of walkers, and record them once for each entry of `schedule.beta`.

    Red and black walkers alternate, so that a device with any stretch of the ensemble has work in both turns.
    """
    half = len(ensemble.position) // 2
    thresholds = jnp.cumsum(schedule.move_shares) / jnp.sum(schedule.move_shares)

    def record(ensemble: Ensemble, plan: tuple[Array, Array]) -> tuple[Ensemble, Trace]:
        index, beta = plan

        def turn(count: Array, halves: tuple[Trace, Trace]) -> tuple[Trace, Trace]:
            moving, resting = (each.walkers for each in halves)
            count += 2 * schedule.thin * index
            if (relayed := schedule.relay) is not None:
                moving = jax.tree.map(lambda each: each[relay.starts(half, relayed)], moving)

            def propose(dice: Dice) -> Proposal:
                choice = jnp.sum(dice.move[0] >= thresholds[:-1])
                choice = jnp.where(schedule.evaluate & (count < 2), len(moves), choice)
                return lax.switch(choice, [*moves, stay], dice, moving.position, resting.position)

            # Swapping the halves, rather than writing out both turns, compiles the density once.
            return halves[1], _half_step(jax.random.fold_in(key, count), density, propose, moving, beta, relayed)

        blank = Trace(ensemble, jnp.zeros(2 * half, bool), jnp.zeros_like(ensemble.log_prior))
        pairs = jax.tree.map(lambda x: x.reshape(half, 2, *x.shape[1:]), blank)
        halves = jax.tree.map(lambda x: x[:, 0], pairs), jax.tree.map(lambda x: x[:, 1], pairs)
        red, black = lax.fori_loop(0, 2 * schedule.thin, turn, halves)
        row = jax.tree.map(lambda *both: jnp.stack(both, 1).reshape(2 * half, *both[0].shape[1:]), red, black)
        return row.walkers, row

    return lax.scan(record, ensemble, (jnp.arange(len(schedule.beta)), jnp.asarray(schedule.beta)))
