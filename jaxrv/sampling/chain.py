"""`sample`: the ensemble sampler for any log-density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrv.errors import InputError, unknown_name
from jaxrv.sampling import chains
from jaxrv.sampling.ensemble import Ensemble, run
from jaxrv.sampling.mixture import Mixture
from jaxrv.sampling.moves import Move, differential_evolution, stretch
from jaxrv.sampling.points import Points
from jaxrv.sampling.proposal import Proposal

_ENSEMBLE_MOVES = {"stretch": stretch, "differential": differential_evolution}
_WARM_UP, _REFITS = 600, 5


class Chain(NamedTuple):
    positions: Array  # (steps, n_walkers, dim)
    log_density: Array  # (steps, n_walkers)
    accepted: Array  # (steps, n_walkers)


def sample(
    key: Array,
    log_density: Callable[[Array], ArrayLike],
    walkers: ArrayLike,
    steps: int,
    *,
    move: str = "stretch",
    thin: int = 1,
) -> Chain:
    """Draw from `log_density`, a JAX function of one point, with an affine-invariant ensemble.

    `walkers` is (n_walkers, dim): an even number, at least 2 dim, spread in every direction. Every `thin`-th
    step is kept, until there are `steps` of them. `move` is one of:

    - "stretch" (Goodman & Weare 2010);
    - "differential": differential evolution (ter Braak 2006);
    - "mixture": proposals from a mixture of Student-t, fitted in 600 steps of warm-up that are not returned,
      and then frozen. It is the fastest by far, but the fit needs concrete values: it cannot run under jit.
    """
    if move not in (*_ENSEMBLE_MOVES, "mixture"):
        raise unknown_name("move", move, (*_ENSEMBLE_MOVES, "mixture"))
    if not callable(log_density) or not isinstance(key, jax.Array | np.ndarray):
        raise InputError("sample takes a key from jax.random.key, then a function, then the walkers and the steps.")
    if not all(isinstance(count, int | np.integer) and count >= 1 for count in (steps, thin)):
        raise InputError(f"steps and thin must be whole numbers of at least 1, not {steps!r} and {thin!r}.")
    start = jnp.asarray(walkers)
    start = start.astype(jnp.result_type(start, float))
    _check_start(log_density, start)
    if move == "mixture":
        return _by_mixture(key, log_density, start, steps, thin)
    return _by_ensemble(key, start, thin, log_density=log_density, steps=steps, move=_ENSEMBLE_MOVES[move])


def _check_start(log_density: Callable[[Array], ArrayLike], start: Array) -> None:
    if start.ndim != 2 or start.shape[1] == 0:
        raise InputError(f"walkers must have shape (n_walkers, dim), not {start.shape}.")
    count, dim = start.shape
    if count % 2 or count < max(4, 2 * dim):
        raise InputError(
            f"too few walkers, or an odd number: {dim} dimensions need an even number of at least "
            f"{max(4, 2 * dim)}, not {count}."
        )
    values = jax.vmap(log_density)(start)
    if jnp.shape(values) != (count,):
        raise InputError(f"log_density must return one number for one point, not shape {jnp.shape(values)[1:]}.")
    if any(isinstance(array, jax.core.Tracer) for array in (start, values)):
        return
    points, values = np.asarray(start, float), np.asarray(values)
    if not np.isfinite(points).all():
        raise InputError("some walkers are NaN or infinite. Start them at finite points.")
    if not np.isfinite(values).all():
        first = np.flatnonzero(~np.isfinite(values))[0]
        value = "NaN" if np.isnan(values[first]) else values[first]
        raise InputError(f"log_density is {value} at starting walker {first}. Start every walker where it is finite.")
    offset = points - points[0]
    if np.linalg.matrix_rank(offset / (np.abs(offset).max(0) + 1e-300), rtol=8 * jnp.finfo(start.dtype).eps) < dim:
        raise InputError(
            "the walkers are degenerate: they do not span every dimension, and could never leave their subspace. "
            "Add a little independent noise to each coordinate."
        )


@functools.partial(jax.jit, static_argnames=("log_density", "steps", "move"))
def _by_ensemble(
    key: Array, start: Array, thin: int, log_density: Callable[[Array], ArrayLike], steps: int, move: Move
) -> Chain:
    def density(position: Array) -> Ensemble:
        values = jnp.asarray(jax.vmap(log_density)(position), start.dtype)
        return Ensemble(position, jnp.zeros_like(values), values, position[:, :0])

    walkers, accepted = run(key, density, move, density(start), jnp.ones(steps, start.dtype), thin)
    return Chain(jnp.asarray(walkers.position), jnp.asarray(walkers.log_likelihood), accepted)


def _by_mixture(key: Array, log_density: Callable[[Array], ArrayLike], start: Array, steps: int, thin: int) -> Chain:
    """Each step is a jump to a draw from the mixture, and then a local step."""
    key, seed = jax.random.split(key)
    random, batched = np.random.default_rng(np.asarray(jax.random.bits(seed, (4,)))), jax.jit(jax.vmap(log_density))

    def density(position: np.ndarray, random: np.random.Generator | None = None) -> Points:
        values = np.asarray(batched(position.astype(start.dtype)), float)
        return Points(position, np.where(np.isfinite(values), values, -np.inf), position[:, :0])

    warm_up = _by_ensemble(key, start, 5, log_density=log_density, steps=_WARM_UP // 5, move=differential_evolution)
    seen = density(np.asarray(warm_up.positions[_WARM_UP // 10 :], float).reshape(-1, start.shape[1]))
    proposal, mass = Proposal(Mixture.of_groups([seen.position], np.ones(1))), np.ones(len(seen.position))
    for _ in range(_REFITS):
        proposal = proposal.repaired(seen, mass, random)
    walkers, kept, moved = seen.take(slice(-len(start), None)), [], []
    for _ in range(steps):
        jumped, _ = chains.jump(density, proposal, walkers, 3 * thin, 0, random)
        moved.append(jumped.log_density != walkers.log_density)
        (walkers,) = chains.sweep(density, proposal, jumped, 1, 1, random)
        kept.append(walkers)
    positions, values = (jnp.asarray(np.stack(each), start.dtype) for each in list(zip(*kept, strict=True))[:2])
    return Chain(positions, values, jnp.asarray(np.stack(moved)))
