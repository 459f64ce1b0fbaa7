"""A pure log-likelihood over many stars at once, to embed in other models."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrv.data.nights import group_visits
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Values
from jaxrv.orbits.curve import radial_velocity


class Batch(NamedTuple):
    """Arrays over (star, row), padded to the longest star."""

    time: Values  # days from the star's epoch, which float32 can hold
    rv: Values
    error: Values
    instrument: Values  # the place in the star's own `instruments`
    weight: Values  # each row's share of an observation; 0 for padding
    epoch: Values  # (star,), in each star's own time system


def stack(stars: Sequence[RVData], nights: str = "combine") -> Batch:
    """Pad the stars into one batch. `nights` is as in `Model`: "independent" keeps every row as it is."""
    if nights not in ("combine", "independent"):
        raise unknown_name("nights", nights, ("combine", "independent"))
    if not stars:
        raise InputError("stack needs at least one star.")
    if double := [star.name for star in stars if len(set(star.component)) > 1]:
        raise InputError(f"{double[0]} is double-lined, and a batch is not. Give data[data.component == 1].")
    visits = [group_visits(star, nights == "combine", nights == "combine") for star in stars]
    epoch = np.array([each.data.time.mean() for each in visits])
    longest = max(len(each.data) for each in visits)

    def padded(columns: list[np.ndarray], mode: Values = "edge") -> np.ndarray:
        return np.array([np.pad(column, (0, longest - len(column)), mode) for column in columns])

    columns = (
        padded([getattr(each.data, name) for each in visits]) for name in ("time", "rv", "error", "instrument_index")
    )
    time, rv, error, instrument = columns
    return Batch(
        time - epoch[:, None], rv, error, instrument, padded([each.share for each in visits], "constant"), epoch
    )


def log_likelihood(
    batch: Batch,
    *,
    period: ArrayLike,
    k: ArrayLike,
    e: ArrayLike,
    omega: ArrayLike,
    t_periastron: ArrayLike,
    offset: ArrayLike,
    jitter: ArrayLike,
) -> Array:
    """Each star's Gaussian log-likelihood. It works under jit, vmap and grad, in its inputs' precision.

    Orbital parameters are (star, planet), with `t_periastron` counted from the star's epoch, and k = 0 for a
    planet that a star lacks. `offset` and `jitter` are (star, instrument).
    """
    orbit = [jnp.asarray(each) for each in (period, k, e, omega, t_periastron)]
    if any(each.ndim != batch.time.ndim for each in map(jnp.asarray, (*orbit, offset, jitter))):
        raise InputError("give orbital parameters as (star, planet), and offset and jitter as (star, instrument).")
    curves = radial_velocity(jnp.asarray(batch.time)[..., None, :], *(each[..., None] for each in orbit))
    # An instrument with no column of its own gives NaN, not its neighbour's value.
    own_offset, own_jitter = (
        jnp.take_along_axis(jnp.asarray(each), batch.instrument, -1, mode="fill") for each in (offset, jitter)
    )
    variance = batch.error**2 + own_jitter**2
    terms = (batch.rv - own_offset - curves.sum(-2)) ** 2 / variance + jnp.log(2 * math.pi * variance)
    return -(batch.weight * terms).sum(-1) / 2
