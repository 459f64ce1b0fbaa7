"""The orbits of many stars, as a block of a NumPyro model."""

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv import algebra, runtime
from jaxrv.api.result import Result
from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Array
from jaxrv.model.parameters import concatenate
from jaxrv.model.priors import Prior
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.orbits.conventions import wrap
from jaxrv.population.census import ELEMENTS
from jaxrv.posterior.density import Density
from jaxrv.posterior.prior import time_of_phase
from jaxrv.posterior.space import Space

_NAMES = (*ELEMENTS, "omega", "t_periastron", "t_conjunction")
_DRAWS = 2000
_LEAST_E = 1e-16  # below this the coordinate rounds to 0, where a population's density may be infinite


class Block(NamedTuple):
    """One star's posterior, in coordinates that its own fit has centred, scaled and made nearly independent."""

    size: int
    evaluate: Callable[[jax.Array], jax.Array]  # gives the log-density, and then each of `_NAMES` for each companion
    priors: list[Orbit]


def _in_float64(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """Work out a function and its slopes in float64, whatever the caller's precision. Periods need all of that."""

    @jax.custom_vjp
    def rounded(position: jax.Array) -> jax.Array:
        return forward(position)[0]

    def forward(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        with jax.enable_x64(True):
            return function(position.astype(jnp.float64)).astype(position.dtype), position

    def backward(position: jax.Array, weights: jax.Array) -> tuple[jax.Array]:
        with jax.enable_x64(True):
            (slope,) = jax.vjp(function, position.astype(jnp.float64))[1](weights.astype(jnp.float64))
            return (slope.astype(position.dtype),)

    rounded.defvjp(forward, backward)
    return lambda position: function(position) if position.dtype == jnp.float64 else rounded(position)


_BLOCKS = weakref.WeakKeyDictionary[Result, Block]()  # NumPyro runs a model several times


def _whitening(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the draws' centre, and axes along which they are nearly independent, with a width near 1."""
    low, centre, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
    scores = np.clip(points - centre, 3 * (low - centre), 3 * (high - centre))  # or one outlier would set a scale
    return centre, algebra.cholesky(scores.T @ scores / len(scores))


def _block(result: Result) -> Block:
    """The sampler's own coordinates come first. Then come the deviates of the linear parameters, given those.

    So K, omega and the offsets follow the rest by themselves, even along the thin ridge of an open orbit.
    """
    record, problem = result.fitted.record, result.fitted.problem
    draws = result.fitted.some(_DRAWS, main_mode=True)
    near = concatenate([result.fitted.best.take(np.newaxis), draws])
    # A population can crowd towards e = 0, which on a disc is a spike that no step size suits.
    space = Space(problem, near, direct=bool(problem.observations), discs=False)
    density, (centre, axes) = Density(space, plain=True), _whitening(space.encode(draws, np.random.default_rng(0)))
    places = [place for place, planet in enumerate(record.summary["planets"]) if planet["verdict"] == "companion"]
    slots, height = np.array(record.slots, int)[places], record.sample_stats["lp"].max()

    def evaluate(position: jax.Array) -> jax.Array:
        own, normal = jnp.split(position, [space.size])
        log_density, table = density.evaluate((centre + (axes * own).sum(1))[None], normal[None])
        theta = density.parameters(cast(np.ndarray, table)).take(0)
        theta = theta.updated(**{name: values[slots] for name, values in theta.orbits.items()})
        entries: list[Array] = [
            theta.period,
            theta.k,
            jnp.maximum(theta.e, _LEAST_E),
            wrap(theta.omega, record.best["omega"][places]),
        ]
        for name in _NAMES[4:]:
            near = record.best[name][places] - problem.epoch
            entries.append(problem.epoch + time_of_phase(theta, name == "t_conjunction", near))
        # The height is taken off so that float32 resolves what is left.
        return jnp.hstack([log_density - normal @ normal / 2 - height, *entries])

    size = space.size + density.kernel.columns
    return Block(size, _in_float64(jax.jit(evaluate)), list(map(problem.orbit, slots.tolist())))


class Orbits(Mapping[str, jax.Array]):
    """Each of period, k, e, omega, t_periastron and t_conjunction, with an entry for each companion.

    `stars` gives the name of each one's star, and `hosts` the place of its result in the list.
    """

    def __init__(self, values: jax.Array, priors: list[Orbit], hosts: list[int], stars: list[str]) -> None:
        self._values, self._priors = dict(zip(_NAMES, values, strict=True)), priors
        self.hosts, self.stars = np.array(hosts, int), stars

    def __getitem__(self, name: str) -> jax.Array:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def log_prior(self, name: str) -> jax.Array:
        """Give the fits' own prior on "period", "k" or "e", summed over the companions. Subtract it to replace it."""
        if name not in ELEMENTS:
            raise unknown_name("prior of an orbit", name, ELEMENTS)
        total = jnp.zeros(())
        for star, orbit, value in zip(self.stars, self._priors, self[name], strict=True):
            if not isinstance(prior := getattr(orbit, name), Prior):
                raise InputError(
                    f"{name} was fixed for a companion of {star!r}. Fit it again with that free, or omit it."
                )
            total += prior.log_density(value)
        return total


def orbits(results: Sequence[Result]) -> Orbits:
    """Inside a NumPyro model, sample every star's parameters, and add the likelihood of its data and the fit's priors.

    Each star keeps its own rows, terms and noise, and stays in its main mode. Doubtful signals are sampled too, but
    have no entries. The draws of the entries are recorded as "orbits_period", "orbits_k" and so on.

    Example:

        def model():
            a, b = (numpyro.sample(name, LogUniform(0.1, 50)) for name in "ab")
            orbits = jaxrv.population.orbits(results)
            numpyro.factor("e", Beta(a, b).log_prob(orbits["e"]).sum() - orbits.log_prior("e"))
    """
    import numpyro
    from numpyro.distributions import Normal

    if not (isinstance(results, Sequence) and results and all(isinstance(each, Result) for each in results)):
        raise InputError('NumPyro runs a model many times, so give a list: list(population.load_survey("results")).')
    values, priors, hosts = [], [], list[int]()
    for host, result in enumerate(results):
        if result not in _BLOCKS:
            with jax.ensure_compile_time_eval(), runtime.numerics():
                _BLOCKS[result] = _block(result)
        block = _BLOCKS[result]
        # The normal is masked: it only says where to start.
        position = numpyro.sample(f"orbits_position_{host}", Normal().expand([block.size]).to_event(1).mask(False))
        found = block.evaluate(jnp.asarray(position))
        numpyro.factor(f"orbits_density_{host}", found[0])
        values.append(found[1:].reshape(len(_NAMES), len(block.priors)))
        priors += block.priors
        hosts += [host] * len(block.priors)
    found_orbits = Orbits(jnp.hstack(values), priors, hosts, [results[host].data.name for host in hosts])
    for name, entries in found_orbits.items():
        numpyro.deterministic(f"orbits_{name}", entries)
    return found_orbits
