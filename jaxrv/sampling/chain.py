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
from jaxrv.sampling import mixture_fit
from jaxrv.sampling.approximation import Approximation
from jaxrv.sampling.ensemble import Ensemble, Schedule, run
from jaxrv.sampling.mixture import Mixture, mixture_move
from jaxrv.sampling.moves import differential_evolution, stretch

_LOCAL_MOVES = {"stretch": stretch, "differential": differential_evolution}
_WARM_UP_STEPS = 100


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
    if move not in (*_LOCAL_MOVES, "mixture"):
        raise unknown_name("move", move, (*_LOCAL_MOVES, "mixture"))
    if not callable(log_density) or not isinstance(key, jax.Array | np.ndarray):
        raise InputError("sample takes a key from jax.random.key, then a function, then the walkers and the steps.")
    if not all(isinstance(count, int | np.integer) and count >= 1 for count in (steps, thin)):
        raise InputError(f"steps and thin must be whole numbers of at least 1, not {steps!r} and {thin!r}.")
    start = jnp.asarray(walkers)
    start = start.astype(jnp.result_type(start, float))
    _check_start(log_density, start)
    mixture = None
    if move == "mixture":
        key, warm_up_key = jax.random.split(key)
        start, mixture = _warm_up(warm_up_key, log_density, start)
    return _sample(key, start, mixture, thin, log_density=log_density, steps=steps, move=move)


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
def _sample(
    key: Array,
    start: Array,
    mixture: Mixture | None,
    thin: int,
    log_density: Callable[[Array], ArrayLike],
    steps: int,
    move: str,
) -> Chain:
    def density(key: Array, position: Array) -> Ensemble:
        values = jnp.asarray(jax.vmap(log_density)(position), start.dtype)
        return Ensemble(position, jnp.zeros_like(values), values)

    dim = start.shape[1]
    if mixture is None:
        moves, shares = [_LOCAL_MOVES[move](dim)], [1.0]
    else:
        moves, shares = [mixture_move(mixture, 0.8), differential_evolution(dim)], [0.9, 0.1]
    schedule = Schedule(jnp.ones(steps, start.dtype), jnp.array(shares, start.dtype), thin)
    _, trace = run(key, density, moves, density(key, start), schedule)
    return Chain(trace.walkers.position, trace.walkers.log_likelihood, trace.accepted)


def _warm_up(key: Array, log_density: Callable[[Array], ArrayLike], start: Array) -> tuple[Array, Mixture | None]:
    mixture = None
    for stage, stage_key in enumerate(jax.random.split(key, 6)):
        move = "differential" if mixture is None else "mixture"
        chain = _sample(stage_key, start, mixture, 5, log_density=log_density, steps=_WARM_UP_STEPS // 5, move=move)
        start = chain.positions[-1]
        if stage >= 2:
            fitted = _fit(np.asarray(chain.positions[5:], float).reshape(-1, start.shape[1])[::-1][:20_000])
            mixture = Mixture._make(jnp.asarray(field, start.dtype) for field in fitted)
    return start, mixture


def _fit(points: np.ndarray) -> Mixture:
    """Fit in a frame that the points themselves define, so that the whole chain is affine invariant."""
    origin, dim = points.mean(0), points.shape[1]
    white, shape = np.linalg.qr((points - origin) / np.sqrt(len(points)))
    rotation, triangle = np.linalg.qr(white[:dim].T)
    rotation *= np.where(np.diag(triangle) < 0, -1, 1)
    canonical = white @ rotation * np.sqrt(len(points))
    single = mixture_fit.from_groups([canonical], np.ones(1))
    found = Approximation.of(mixture_fit.grow(single, canonical, len(points) / 4)).frozen(np.ones(len(origin), bool))
    frame = shape.T @ rotation
    return found._replace(
        mean=origin + found.mean @ frame.T, factor=frame @ found.factor, whitener=found.whitener @ np.linalg.inv(frame)
    )
