"""The evidence for many injected planets at once, each as if a blind fit had weighed it.

Each injection's evidence is an importance sum over periods near its own and over the prior's shapes. The amplitudes
and the scale of the noise are integrated by Laplace's method, and the planets already fitted may move linearly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxrv import runtime
from jaxrv.model.defaults import draw
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.specification import noise_names
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import basis
from jaxrv.posterior import covariance, predict
from jaxrv.posterior.covariance import Independent
from jaxrv.posterior.prior import prior_sample
from jaxrv.search.residuals import Linearised

_TRIALS, _BATCH, _RED_DRAWS = 96, 50, 128
_PEAK_WIDTH = 0.15  # cycles per baseline: a little wider than the posterior of a planet at the threshold


class Trials(NamedTuple):
    """(injection, trial)."""

    period: np.ndarray
    e: np.ndarray
    phase: np.ndarray


class Noise(NamedTuple):
    """The arrays of `Residuals`, for a compiled program."""

    time: np.ndarray
    root: np.ndarray  # the matrix that whitens; or only its diagonal, if the rows are independent
    absorbed: np.ndarray


def fits(left: Noise, pull: jax.Array, trials: Trials) -> jax.Array:
    """For `pull` as (injection, row): each trial's fall in chi-squared, its K, and the root of its determinant."""

    def one(arguments: tuple[jax.Array, Trials]) -> jax.Array:
        own_pull, (period, e, phase) = arguments
        curves = jnp.stack(basis(left.time / period[:, None] + phase[:, None] / TURN, e[:, None]))
        white = curves * left.root if left.root.ndim == 1 else curves @ left.root
        lost = white @ left.absorbed
        aa, bb, ab = ((white[i] * white[j]).sum(1) - (lost[i] * lost[j]).sum(1) for i, j in ((0, 0), (1, 1), (0, 1)))
        a, b = curves @ own_pull
        determinant = jnp.maximum(aa * bb - ab**2, 1e-12 * (aa + bb) ** 2 + 1e-300)
        along, across = (bb * a - ab * b) / determinant, (aa * b - ab * a) / determinant
        return jnp.stack([along * a + across * b, jnp.hypot(along, across), jnp.sqrt(determinant)])

    return jax.lax.map(one, (pull, trials))


_fits = runtime.Compiled(fits)


def gain_of_red_noise(
    problem: Problem, best: Parameters, injected: Parameters, random: np.random.Generator
) -> np.ndarray:
    """Give the log-evidence that a fit without each injected planet gains, if it may explain it by red noise instead.

    The red noise is summed over draws from its prior, and the scale of the whole noise is fitted for each.
    """
    red = problem.varied(noise=[*noise_names(problem.model), "red"])
    linear = Linearised(problem, best)
    free, draws = (
        np.vstack([linear.orbital[linear.orbital.any(1)], linear.linear]),
        prior_sample(red, 0, _RED_DRAWS, random).noise,
    )
    draws |= {name: np.tile(values, (_RED_DRAWS, 1)) for name, values in best.noise.items()}
    draws["red_amplitude"][0] = 0
    own = predict.unexpected(problem, best) + predict.planet_curves(injected, problem.time)[:, 0]
    nights = max(problem.share.sum() - len(free), 3)
    found = np.zeros((_RED_DRAWS, len(own)))
    for index, values in enumerate(found):
        whiten = covariance.Correlated(red, {name: each[index] for name, each in draws.items()})
        _, sizes, directions = np.linalg.svd(whiten(np.nan_to_num(free)), full_matrices=False)
        white = whiten(own)
        left = white - white @ directions.T * (sizes**2 / (1 + sizes**2)) @ directions
        values += whiten.log_height - np.log(np.hypot(1, sizes)).sum() - nights / 2 * np.log((left**2).sum(1))
    return np.logaddexp(0, logsumexp(found[1:] - found[0], axis=0, b=1 / (_RED_DRAWS - 1)))


def log_bayes_factors(
    problem: Problem, best: Parameters, injected: Parameters, random: np.random.Generator
) -> np.ndarray:
    """For one more planet, in the data with each of the `injected` (injection, 1) orbits added."""
    left, orbit, shape = Linearised(problem, best).seeking(best.planets), problem.blind, (len(injected.period), _TRIALS)
    assert isinstance(orbit.period, Prior)
    width, step = np.minimum(_PEAK_WIDTH * injected.period / problem.baseline, 1), random.normal(size=shape)
    trials = Trials(
        injected.period * np.exp(width * step),
        draw(orbit.e, math.prod(shape), random).reshape(shape),
        TURN * random.random(shape),
    )
    # The true orbit is always tried, since a strong signal's peak is too narrow to be met by chance.
    step[:, 0] = 0
    for field, true in zip(trials, (injected.period, injected.e, injected.phase), strict=True):
        field[:, :1] = true
    log_weight = orbit.period.log_density(trials.period) + np.log(trials.period * width * math.sqrt(TURN)) + step**2 / 2
    nights = max(problem.share.sum() - len(problem.design) - 5 * best.planets, 3)
    padding = -len(left.time) % 64  # so that stars share compiled programs
    absorbed = np.pad(left.absorbed, [(0, padding), (0, -left.absorbed.shape[1] % 16)])
    root = left.whiten.root if isinstance(left.whiten, Independent) else left.whiten(np.eye(len(left.time)))
    padded = Noise(np.pad(left.time, (0, padding)), np.pad(root, (0, padding)), absorbed)
    residual = predict.unexpected(problem, best)
    found = []
    for rows in np.resize(np.arange(shape[0]), (-(-shape[0] // _BATCH), _BATCH)):
        own = residual + predict.planet_curves(injected.take(rows), problem.time)[:, 0]
        pull = left.refitted(own).pull
        pull, before = np.pad(pull, [(0, 0), (0, padding)]), (own * pull).sum(1, keepdims=True)
        fall, k, root = np.swapaxes(_fits(padded, pull, Trials(*(field[rows] for field in trials))), 0, 1)
        scale = np.maximum((before - fall) / nights, 1e-3)
        k = np.maximum(k, np.sqrt(scale / root))
        log_k_prior = orbit.k.log_density(k) if isinstance(orbit.k, Prior) else -np.log(k)
        log_odds = nights / 2 * np.log(before / (nights * scale)) + np.log(scale / (root * k)) + log_k_prior
        found.append(np.logaddexp.reduce(log_odds + log_weight[rows], axis=1) - math.log(_TRIALS))
    # The new planet could take any of the labels.
    return np.concatenate(found)[: shape[0]] + math.log(1 + problem.interchangeable(best.planets).sum())
