"""The evidence for many injected planets at once, each as if a blind fit had weighed it.

Each injection's evidence is an importance sum over periods near its own and over the prior's shapes. The amplitudes
and the scale of the noise are integrated by Laplace's method, and the planets already fitted may move linearly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logsumexp, softmax

from jaxrv import runtime
from jaxrv.model.defaults import draw
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, noise_names
from jaxrv.model.terms.noise import Own
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import basis
from jaxrv.posterior import covariance, predict
from jaxrv.posterior.covariance import Independent
from jaxrv.posterior.prior import prior_sample
from jaxrv.search.counting import SECURE
from jaxrv.search.periodogram import periodogram
from jaxrv.search.residuals import Linearised
from jaxrv.search.terms import best_of, offers
from jaxrv.search.verdicts import AMBIGUOUS, doubts, nightly_scatter, signal_in

_TRIALS, _BATCH, _RED_DRAWS = 96, 50, 96
_PRICE_OF_A_SHAPE = 2.0  # in log-evidence
_RED_RATIOS = 0.03, 10.0  # the range of the red noise's amplitude, over the white scatter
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


_fits = runtime.Compiled(fits, keep=lambda *_: True)


def _with_red(problem: Problem) -> Problem:
    names = noise_names(problem.model)
    return problem if "red" in names else problem.varied(noise=[*names, "red"])


def gain_of_red_noise(
    problem: Problem, best: Parameters, injected: Parameters, random: np.random.Generator
) -> tuple[np.ndarray, list[Own]]:
    """Give the log-evidence that a fit without each injected planet gains, if red noise may take its place.
    Also give the likeliest such noise.

    The red noise is summed over its prior, and the scale of the whole noise is fitted for each shape of it. A fit with
    the planet has that freedom too, and gains as much as the star does with no injection.
    """
    has_red = "red_time" in best.noise
    red = _with_red(problem)
    linear, prior = Linearised(problem, best), red.noise_entries["red_amplitude"][0].prior
    assert isinstance(prior, Prior)
    free = np.nan_to_num(np.vstack([linear.orbital[linear.orbital.any(1)], linear.linear]))
    ratios = np.geomspace(*_RED_RATIOS, _RED_DRAWS) * nightly_scatter(problem, best.noise)
    times = prior_sample(red, 0, _RED_DRAWS, random).noise["red_time"]
    curves = np.vstack([0 * problem.time, predict.planet_curves(injected, problem.time)[:, 0]])
    own, nights = predict.unexpected(problem, best) + curves, max(problem.share.sum() - len(free), 3)

    def fitted(noise: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Give the log-likelihood at the best scale, and that scale."""
        whiten = covariance.Correlated(red, best.noise | noise)
        _, sizes, directions = np.linalg.svd(whiten(free), full_matrices=False)
        white = whiten(own)
        variance = ((white**2).sum(1) - (white @ directions.T) ** 2 @ (sizes**2 / (1 + sizes**2))) / nights
        return whiten.log_height - np.log(np.hypot(1, sizes)).sum() - nights / 2 * np.log(variance), variance**0.5

    found, amplitudes = [], []
    for amplitude, time in zip(ratios, times, strict=True):
        height, scale = fitted({"red_amplitude": amplitude[None], "red_time": time})
        found.append(height + prior.log_density(amplitude * scale) + np.log(amplitude * scale))
        amplitudes.append(amplitude * scale)
    as_fitted = fitted({} if has_red else {"red_amplitude": np.zeros(1), "red_time": times[0]})[0]
    gain = np.maximum(logsumexp(found, axis=0) - as_fitted, -1e9)
    likeliest = enumerate(np.argmax(found, 0))
    noises = [best.noise | {"red_amplitude": amplitudes[at][[index]], "red_time": times[at]} for index, at in likeliest]
    return gain[1:] - gain[0], noises[1:]


def share_left_standing(
    problem: Problem, asked: Model, best: Parameters, one: Parameters, log_odds: float, red: Own | None
) -> float:
    """Give one injection's probability, once the search's linear terms may take its place. It is 0 if it is suspect.

    Those terms gain only what the `red` noise, which would also stand in for the planet, leaves to them.
    """
    data, slot = problem.data, best.planets
    problem = Problem(data.with_rv(data.rv + predict.planet_curves(one, data.time - problem.epoch)[0]), problem.model)
    both = best.take(np.newaxis).adding(slot, **{name: values[0] for name, values in one.orbits.items()}).take(0)
    linear = Linearised(problem, both)
    if doubts(signal_in(linear, slot)):
        return 0.0
    left, offered = linear.seeking(slot), offers(problem, asked, best).values()
    rival = Linearised(_with_red(problem), both._replace(noise=red)).seeking(slot) if red else left
    gains = [best_of(own, rival)[1] for own in offered if own]
    scan = periodogram(problem, left, problem.blind.period)
    is_near = np.abs(scan.frequency - 1 / one.period[0]) < 1 / problem.baseline
    # The periodogram is of circles. An eccentric orbit gains more at its own period, for two more parameters.
    shaped = left.trial(linear.curves[None, slot:], problem.scales.spread)[0].item() / 2 - _PRICE_OF_A_SHAPE
    beyond = max(shaped - scan.gain[is_near].max(initial=0), 0)
    mass = softmax(scan.log_odds + beyond * is_near + np.log(np.gradient(scan.frequency) / scan.frequency))
    probability = float(expit(log_odds - logsumexp([0, *gains])))
    return min(probability, SECURE) if mass @ is_near < AMBIGUOUS else probability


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
        # A fit's prior on K widens with the velocities' spread, so no signal is too large for it.
        log_k_prior = orbit.k.log_density(np.minimum(k, orbit.k.high)) if isinstance(orbit.k, Prior) else -np.log(k)
        log_odds = nights / 2 * np.log(before / (nights * scale)) + np.log(scale / (root * k)) + log_k_prior
        found.append(np.logaddexp.reduce(log_odds + log_weight[rows], axis=1) - math.log(_TRIALS))
    # The new planet could take any of the labels.
    return np.concatenate(found)[: shape[0]] + math.log(1 + problem.interchangeable(best.planets).sum())
