"""The star's rotation period, from its activity indicators. Velocities cannot tell a steady spot from a planet."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrv.data.indicators import robust_scale
from jaxrv.kinds import Array, Numbers
from jaxrv.model.defaults import settle
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.terms.noise import Mode
from jaxrv.model.terms.regressors import usable
from jaxrv.model.terms.rotation import LATITUDE, PERIOD, oscillators, usual_priors
from jaxrv.posterior.whitening import factors_on_host, step
from jaxrv.search.residuals import Linearised

_OCTAVE, _MODELS_EACH, _PLAIN_MODELS, _AT_A_TIME = 18, 32, 448, 1344
_PERIODS = 200 * 2 ** np.linspace(-7, 0, 7 * _OCTAVE + 1)  # the edges of bins, in days
# An indicator is white noise, spots and a slow wandering. These are the ranges of their log-uniform priors.
_WHITE_SHARE, _SPOT_SHARE, _HARMONIC_SHARE = (0.03, 0.9), (0.1, 0.98), (0.05, 0.6)
_TURNS, _WANDERING = (1.5, 30.0), (3.0, 3000.0)  # the spots' life in turns of the star, and the wandering's in days
_NO_PERIOD = (1.0, 300.0)  # days: the rival model has a plain decay in the spots' place
_LEAST_NIGHTS = 25
_WILDEST = 6.0  # median absolute deviations, at which values are clipped
_EXCESS = 1.5  # times the errors: below this scatter there is too little left to show spots
VELOCITIES = "velocities"
CLEAR = 4.0  # ln of a Bayes factor. Below this a period is only a guess, which the velocities must bear out.


class Rotation(NamedTuple):
    """What is known of the star's rotation. By default, nothing."""

    period: float | None = None  # None too if the user's prior on it is broad
    indicators: tuple[str, ...] = ()  # that show it, the clearest first
    log_odds: float = -np.inf  # infinite if the user gave it

    @property
    def of_activity(self) -> list[str]:
        """The indicators that show it, other than the velocities."""
        return [name for name in self.indicators if name != VELOCITIES]


def _spread(count: int, *ranges: tuple[float, float]) -> np.ndarray:
    """Log-uniform and evenly spread, as (range, point): multiples of irrational numbers, wrapped."""
    place = np.outer(np.sqrt([2, 3, 5, 7, 11]), np.arange(1, count + 1)) % 1
    return np.array([low * (high / low) ** each for each, (low, high) in zip(place, ranges, strict=True)])


def in_velocities(linear: Linearised) -> Rotation:
    """Propose a rotation from what a fit leaves. A planet that it lacks would show here too."""
    problem = linear.problem
    if robust_scale(linear.residual) < _EXCESS * np.median(problem.error):
        return Rotation()
    return find_rotation(problem, {VELOCITIES: np.where(problem.ignored, np.nan, linear.residual)})


def _log_likelihoods(time: np.ndarray, scores: np.ndarray, models: np.ndarray) -> np.ndarray:
    """Give them as (indicator, model), with each indicator's scale integrated out. Single precision suffices."""
    time, scores, models = (each.astype(np.float32) for each in (time, scores, models))
    period, life, white, share, harmonic, wandering = models
    spots = np.sqrt((1 - white) * share)
    modes = oscillators(spots, period, life, harmonic) if period.any() else [Mode(spots, 1 / life)]
    modes.append(Mode(np.sqrt((1 - white) * (1 - share)), 1 / wandering))
    factors = factors_on_host(modes, {"time": time}, np.tile(white, (len(time), 1)))
    memory: tuple[Array, Array] = (np.zeros((factors[0].shape[1], 1, 1), np.float32),) * 2
    chi_squared: Numbers = 0.0
    log_root: Numbers = 0.0
    for *row, values in zip(*factors, scores[..., None], strict=True):
        memory, (innovation, root) = step(memory, [*row, white, values])
        chi_squared, log_root = chi_squared + innovation**2, log_root + np.log(root)
    return -len(time) / 2 * np.log(chi_squared) - log_root


def rotation_of(problem: Problem) -> Rotation:
    """Take the period that the user gives, or their prior on it; and otherwise seek it in the indicators."""
    model, choice = problem.model, problem.model.noise_priors.get("rotation")
    if model.rotation_period is not None:
        return Rotation(model.rotation_period, (), np.inf)
    if choice is None or isinstance(choice, Mapping):
        scores = usable(problem.star, model.steps)
        return find_rotation(problem, {name: x for name, x in scores.items() if name in (model.activity or scores)})
    prior = settle(PERIOD, choice, usual_priors(problem.scales)["rotation"])
    low, middle, high = prior.quantile([0.16, 0.5, 0.84]).tolist() if isinstance(prior, Prior) else [prior] * 3
    return Rotation(middle if high < LATITUDE**2 * low else None, (), np.inf)


def find_rotation(problem: Problem, named: dict[str, np.ndarray]) -> Rotation:
    """Weigh spots at each period in these scores against a wandering with no period."""
    night = problem.rows.night
    values = np.reshape(list(named.values()), (len(named), len(night)))
    values = values - np.nanmedian(values, 1, keepdims=True)
    values = np.clip(values / (np.nanmedian(np.abs(values), 1, keepdims=True) + 1e-300), -_WILDEST, _WILDEST)
    counts = np.array([np.bincount(night, known) for known in np.isfinite(values)])
    if not named or (seen := counts.any(0)).sum() < _LEAST_NIGHTS:
        return Rotation()
    scores = (np.array([np.bincount(night, each) for each in np.nan_to_num(values)]) / np.maximum(counts, 1)).T[seen]
    time, count = (np.bincount(night, problem.time) / np.bincount(night))[seen], (len(_PERIODS) - 1) * _MODELS_EACH
    shares = _WHITE_SHARE, _SPOT_SHARE, _HARMONIC_SHARE, _WANDERING
    period, (turns, *others) = np.geomspace(_PERIODS[0], _PERIODS[-1], count), _spread(count, _TURNS, *shares)
    parts = np.array_split(np.array([period, turns * period, *others]), count // _AT_A_TIME, axis=1)
    spotted = np.hstack([_log_likelihoods(time, scores, part) for part in parts]).reshape(len(named), -1, _MODELS_EACH)
    plain = _log_likelihoods(
        time, scores, np.vstack([np.zeros(_PLAIN_MODELS), _spread(_PLAIN_MODELS, _NO_PERIOD, *shares)])
    )
    gain = logsumexp(spotted, 2, b=1 / _MODELS_EACH) - logsumexp(plain, 1, b=1 / _PLAIN_MODELS)[:, None]
    # Each indicator is as likely as not to show the spots, and may show them only at half the period.
    halved = np.hstack([gain[:, :_OCTAVE], gain[:, :-_OCTAVE]])
    gain = logsumexp([gain, halved], 0, b=np.array([0.8, 0.2])[:, None, None])
    together = np.logaddexp(gain, 0).sum(0) - len(named) * np.log(2)
    log_odds, top = float(logsumexp(together, b=1 / len(together))), np.argmax(together)
    shown = tuple(name for own, name in sorted(zip(gain[:, top], named, strict=True), reverse=True) if own > 0)
    return Rotation(float(np.sqrt(_PERIODS[top] * _PERIODS[top + 1])), shown, log_odds) if log_odds > 0 else Rotation()
