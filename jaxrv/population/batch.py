"""A pure log-likelihood over many stars at once, to embed in other models."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrv import marginal
from jaxrv.api.result import Result
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Array
from jaxrv.model.defaults import gaussian_stand_in
from jaxrv.model.priors import Normal, Settled, Uniform
from jaxrv.model.problem import Problem
from jaxrv.model.specification import NIGHTS, Model
from jaxrv.model.terms import NOISES
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Noise, NoiseTerm, Own
from jaxrv.model.variables import DIMENSIONS
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import radial_velocity
from jaxrv.posterior import whitening


class Linear(NamedTuple):
    """One variable's columns of the design, with a Gaussian prior on each coefficient."""

    design: Array  # (star, entry, row)
    mean: Array  # (star, entry)
    sd: Array


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """Words that pass through `jit` and `vmap` unchanged."""


class Batch(NamedTuple):
    """Arrays over (star, row), padded to the longest star."""

    time: Array  # days from the star's epoch, which float32 can hold
    rv: Array
    error: Array
    instrument: Array  # the place in the star's own `instruments`
    weight: Array  # each row's share of an observation; 0 for padding
    epoch: Array  # (star,), in each star's own time system
    night: Array  # a count that rises with time
    linear: dict[str, Linear]  # by the variable's name: "offset", and any others that the stars' fitted models have
    names: Names
    noises: tuple[Noise, ...]  # the different ones that the stars' fitted models have
    kind: Array  # (star,): the place of each one's noise among those
    noise: dict[str, Array]  # by the variable's name, as (star, entry): each result's best fit


def _gaussian(prior: Settled) -> tuple[float, float]:
    """A uniform prior becomes the Gaussian with the same density at its middle, so that evidences keep their scale."""
    if isinstance(prior, Uniform):
        return (prior.low + prior.high) / 2, (prior.high - prior.low) / math.sqrt(TURN)
    return (prior.mean, prior.sd) if isinstance(prior, Normal) else gaussian_stand_in(prior)


def _linear(problems: list[Problem], name: str, rows: int) -> Linear:
    own = [[i for i, column in enumerate(each.columns) if column.entry.variable.name == name] for each in problems]
    design, priors = np.zeros((len(own), max(map(len, own)), rows)), np.zeros((2, len(own), max(map(len, own))))
    for star, (problem, places) in enumerate(zip(problems, own, strict=True)):
        for entry, place in enumerate(places):
            design[star, entry, : len(problem.rv)] = problem.design[place]
            priors[:, star, entry] = _gaussian(problem.linear_priors[place])
    return Linear(design, *priors)


def _best_noise(stars: Sequence[RVData | Result], instruments: int) -> dict[str, Array]:
    """A star that lacks a variable gets another's values, which its own noise does not use."""
    if not any(isinstance(star, Result) for star in stars):
        return {}
    own = [star.fitted.best.noise if isinstance(star, Result) else {"jitter": np.full(1, np.nan)} for star in stars]
    spare, found = {name: values for each in own for name, values in each.items()}, dict[str, Array]()
    for name in spare:
        values = [each.get(name, spare[name]) for each in own]
        width = instruments if DIMENSIONS.get(name) == "instrument" else max(map(len, values))
        found[name] = np.array([np.resize(each, width) for each in values])
    return found


def stack(stars: Sequence[RVData | Result], nights: str = "combine") -> Batch:
    """Pad the stars into one batch for `log_likelihood`.

    A `Result` brings the rows that its fit kept, and its fitted model's steps, trend and regressors with their priors.
    It also brings its noise, at the best fit. The batch has the stars' `names`, and each one's `epoch`.
    For an `RVData`, `nights` is as in `Model`: "independent" keeps every row as it is.
    """
    if nights not in NIGHTS:
        raise unknown_name("nights", nights, NIGHTS)
    if isinstance(stars, RVData | Result) or not all(isinstance(star, RVData | Result) for star in stars):
        raise InputError("stack takes a list of results, from jaxrv.fit or jaxrv.load, or a list of data.")
    if not stars:
        raise InputError("stack needs at least one star.")
    plain = Model(noise="gaussian", nights=nights)
    problems = [
        star.fitted.problem if isinstance(star, Result) else Problem(star.without_astrometry(), plain) for star in stars
    ]
    for each in problems:
        each.data.need_velocities("a batch")
        if each.kinds:
            raise InputError(f"{each.data.name} is double-lined, and a batch is not. Give data[data.component == 1].")
        if each.rows.given is not None or each.datasets:
            raise InputError(f"a batch cannot hold the covariance or precession of {each.data.name}. Use its target.")
    # A fitted trend counts from its fit's epoch.
    dates = [each.visits.data.time for each in problems]
    epoch = [p.epoch if isinstance(s, Result) else t.mean() for s, p, t in zip(stars, problems, dates, strict=True)]
    longest = max(map(len, dates))

    def padded(columns: list[np.ndarray]) -> np.ndarray:
        return np.array([np.pad(column, (0, longest - len(column)), "edge") for column in columns])

    names = dict.fromkeys(column.entry.variable.name for each in problems for column in each.columns)
    noises = tuple(dict.fromkeys(each.noise for each in problems))
    return Batch(
        time=padded(dates) - np.array(epoch)[:, None],
        rv=padded([each.rv for each in problems]),
        error=padded([each.error for each in problems]),
        instrument=padded([each.rows.instrument for each in problems]),
        weight=np.array([np.pad(each.share, (0, longest - len(each.share))) for each in problems]),
        epoch=np.array(epoch),
        night=padded([each.rows.night for each in problems]),
        linear={name: _linear(problems, name, longest) for name in names},
        names=Names(each.data.name for each in problems),
        noises=noises,
        kind=np.array([noises.index(each.noise) for each in problems]),
        noise=_best_noise(stars, max(len(each.members) for each in problems)),
    )


def _noise_with(names: set[str], harmonics: int) -> list[NoiseTerm]:
    """Find the terms whose parameters these are."""
    if harmonics not in (2, 4):
        raise InputError(f"harmonics must be 2 or 4, not {harmonics!r}.")
    unwanted = "spots" if harmonics == 4 else "sharp-spots", "separate", "scaled", "activity", "rough", "cycle"
    offered = [term for key in NOISES if not key.startswith(unwanted) for term in NOISES[key]]
    known = {term: {each.name for each in term.variables} for term in offered}
    terms = [term for term, own in known.items() if own <= names]
    for name in sorted(names.difference(*(known[term] for term in terms))):
        if not (needed := [own - names for own in known.values() if name in own]):
            raise unknown_name("parameter", name, set().union(*known.values()))
        raise InputError(f"{name} needs {' and '.join(min((len(own), sorted(own)) for own in needed)[1])} too.")
    return terms


def log_likelihood(
    batch: Batch,
    *,
    period: ArrayLike,
    k: ArrayLike,
    e: ArrayLike,
    omega: ArrayLike,
    t_periastron: ArrayLike,
    offset: ArrayLike | None = None,
    jitter: ArrayLike | None = None,
    harmonics: int = 2,
    **others: ArrayLike,
) -> jax.Array:
    """Give each star's log-likelihood. It works under jit, vmap and grad, in its inputs' precision.

    Orbital parameters are (star, planet), with `t_periastron` counted from the star's epoch, and k = 0 for a
    planet that a star lacks. `offset` and `jitter` are (star, instrument).

    A star that was stacked as a result has its own noise, with the jitter and any other parameters at its best fit.
    Activity that was fitted with the indicators counts as the velocities alone see it.

    Any other parameter goes by its name in a result, with the stars first. Giving a noise's parameters gives that noise
    to every star, in the place of its own of that kind: `red_amplitude` and `red_time`, for example, each as (star,).
    `harmonics` is 4 for "sharp-spots". Under correlated noise every visit has its full weight, as in a fit.

    Linear terms that are not given, `offset` too, are integrated out over their priors.

    Example:

        jaxrv.log_likelihood(batch, **orbits, jitter=jitter, red_amplitude=size, red_time=days).sum()
    """
    orbit = [jnp.asarray(each) for each in (period, k, e, omega, t_periastron)]
    if jitter is None and not batch.noise:
        raise InputError("give jitter, as (star, instrument), or stack results, which bring their own.")
    jitter = batch.noise["jitter"] if jitter is None else jitter
    if any(
        jnp.ndim(jnp.asarray(x)) != batch.time.ndim for x in (*orbit, jitter, *([] if offset is None else [offset]))
    ):
        raise InputError("give orbital parameters as (star, planet), and offset and jitter as (star, instrument).")
    added = _noise_with(others.keys() - batch.linear.keys(), harmonics)
    noises = [
        Noise((*(term for term in own.terms if not any(x.name in others for x in term.variables)), *added))
        for own in batch.noises
    ]
    given = {"jitter": jnp.asarray(jitter)} | ({} if offset is None else {"offset": jnp.asarray(offset)})
    for name, values in others.items():
        given[name] = jnp.asarray(values) if name in DIMENSIONS else jnp.asarray(values)[..., None]
        if given[name].shape[:-1] != batch.time.shape[:-1]:
            raise InputError(f"give {name} as (star, {DIMENSIONS.get(name, '')}), not with shape {jnp.shape(values)}.")
    if any(x.tails.heavy_tailed and (x.correlated or batch.linear.keys() - given.keys()) for x in noises):
        raise InputError(f"heavy tails need independent rows, and every linear term given: {', '.join(batch.linear)}.")
    curves = radial_velocity(jnp.asarray(batch.time)[..., None, :], *(each[..., None] for each in orbit)).sum(-2)

    def one(star: Batch, curve: jax.Array, own: Own) -> jax.Array:
        values = {
            noise: _of_one_star(star, star.rv - curve, cast(Own, star.noise | own), noise)
            for noise in dict.fromkeys(noises)
        }
        return jnp.stack([values[noise] for noise in noises])[star.kind]

    with jax.default_matmul_precision("highest"):  # in float32, a GPU would take TF32
        return (jax.vmap(one) if batch.time.ndim == 2 else one)(*jax.tree.map(jnp.asarray, (batch, curves, given)))


def _of_one_star(star: Batch, residual: Array, own: Own, noise: Noise) -> jax.Array:
    free = [term for name, term in star.linear.items() if name not in own]
    residual = residual - sum(term.mean @ term.design for term in free)
    for name in star.linear.keys() & own.keys() - {"offset"}:
        residual -= own[name] @ star.linear[name].design
    if "offset" in own:
        residual -= own["offset"][star.instrument]
    rows, share = Rows._make([star.time, star.instrument, star.night, *Rows._field_defaults.values()]), star.weight
    variance = star.error**2 + noise.variance(own, rows)
    columns: Array = jnp.vstack([*(term.sd[:, None] * term.design for term in free), residual])
    if noise.correlated:
        share = 1.0 * (share > 0)
        innovations, variance = whitening.whiten_rows(noise, own, rows, share > 0, variance, columns.T)
        columns = innovations.T
    value = (
        marginal.log_likelihood(columns, variance, share)
        if free
        else share @ noise.tails.log_density(own, columns[0], variance)
    )
    # An instrument with no column of its own gives NaN, not its neighbour's value.
    fewest = min(len(values) for name, values in own.items() if DIMENSIONS.get(name) == "instrument")
    return jnp.where(star.instrument.max() < fewest, value, jnp.nan)
