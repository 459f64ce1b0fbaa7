"""Where to try a planet. A scan of the residuals lists orbits, and a short climb in that planet alone ranks them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from jaxrv.data.indicators import robust_scale
from jaxrv.keys import Key
from jaxrv.model.defaults import likely_range
from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN, wrap
from jaxrv.peaks import peaks
from jaxrv.posterior import predict
from jaxrv.sampling.climb import DEPTH
from jaxrv.search.fits import Fit, climbed, completed, explore, pooled, without_planets
from jaxrv.search.periodogram import quick_periodogram
from jaxrv.search.residuals import Linearised, Residuals

_PEAKS, _SHAPED, _KEPT = 48, 10, 8  # the periods that are tried as circles; with every shape; and climbed
_CLIMBED, _SHORT_CLIMB = 5, 3  # the starts that are then climbed in everything; and the turns before that
_BASELINES = np.array([0.7, 1.0, 1.5, 2.5, 5.0, 12.0])  # a drift is a short arc of an orbit longer than the data
# Eccentricities, and the number of phases at which each is tried.
_SHAPES = np.array(
    [(e, TURN * turn / count) for e, count in {0.02: 1, 0.3: 6, 0.6: 10, 0.85: 20}.items() for turn in range(count)]
)
_BESIDE = np.array([-0.3, -0.15, 0.15, 0.3])  # cycles over the baseline
WIDTHS = np.array([0.03, 0.15, 0.7, 4.0])  # of the priors on the amplitudes, over the velocities' spread
_SHARP = 0.5  # above this eccentricity, periastron is brief enough to catch on single rows
_RATIOS = np.union1d(np.geomspace(1 / 6, 4, 1200), np.arange(1, 5)[:, None] / np.arange(1, 7))  # of two periods
_SPIKE = 8.0  # times the residuals' robust scatter
_CELLS = 2_000_000  # of the curves that are held at once
_QUIET = 0.2  # the share of the correlated noise with which a planet that it hid is started


def _basis(problem: Problem, theta: Parameters, slot: int, orbits: np.ndarray) -> np.ndarray:
    """Give the two columns of each orbit, as (orbit, 2, row), from rows of its period, e and phase."""
    period, e, phase = orbits[..., None]
    pair = predict.observed_basis(
        problem, theta._replace(period=period, e=e, phase=phase), problem.time, problem.rows.instrument, [slot]
    )
    return np.concatenate(pair, 1)


def log_odds_of_peak(problem: Problem, period: np.ndarray) -> np.ndarray:
    """A periodogram's peak holds less of the prior, the more cycles it makes."""
    return np.log(np.minimum(period / problem.baseline, 1))


def _log_odds(linear: Linearised, left: Residuals, slot: int, orbits: np.ndarray) -> np.ndarray:
    """Give each orbit's log Bayes factor, with the prior odds of a peak at its period and of its shape."""
    problem, parts = linear.problem, np.array_split(orbits, 1 + orbits.shape[1] * len(left.time) // _CELLS, 1)
    gains = [
        left.log_bayes_factors(_basis(problem, linear.theta, slot, x), WIDTHS * problem.scales.spread) for x in parts
    ]
    return np.vstack(gains).max(1) + log_odds_of_peak(problem, orbits[0]) - 3 * orbits[1]


def _through_spikes(problem: Problem, left: Residuals) -> np.ndarray:
    """List very eccentric orbits whose periastra are the two highest spikes. No periodogram shows such an orbit."""
    residual = left.pull / np.maximum(left.weight, 1e-300)
    height = np.abs(residual - np.median(residual))
    first = np.argmax(height)
    others = height * (np.abs(problem.time - problem.time[first]) > 2)
    if others.max() <= _SPIKE * robust_scale(residual):
        return np.empty((3, 0))
    period, e = np.meshgrid(
        abs(problem.time[first] - problem.time[np.argmax(others)]) / np.arange(1, 9), [0.9, 0.98, 0.995]
    )
    return np.array([period, e, wrap(-TURN * problem.time[first] / period)]).reshape(3, -1)


def _detuned(problem: Problem, period: ArrayLike, cycles: np.ndarray) -> np.ndarray:
    """Give the periods that gain so many cycles on this one over the baseline."""
    return np.abs(1 / (1 / np.asarray(period) + cycles / problem.baseline))


def scan(linear: Linearised, slot: int) -> tuple[Parameters, np.ndarray]:
    """List starts with the likeliest orbits in this slot, which may be a further one; and the log odds of each."""
    problem, theta, orbit, seeking = linear.problem, linear.theta, linear.problem.orbit(slot), linear.seeking(slot)
    left, (frequency, power) = seeking._replace(gain=1.0), quick_periodogram(problem, seeking, orbit.period)
    period = 1 / frequency[peaks(frequency, power - np.log(frequency), _PEAKS, 0.5 / problem.baseline)]
    period = period[np.argsort(-_log_odds(linear, left, slot, np.array([period, 0 * period, 0 * period])))[:_SHAPED]]
    # An eccentric orbit can show best at a harmonic, or at a peak that lies a little to one side of its period.
    highest = period[:2]
    beside = _detuned(problem, highest[:, None], _BESIDE).ravel()
    period = np.concatenate([period, np.outer([2, 3], highest).ravel(), _BASELINES * problem.baseline])
    peak, period = np.append(period, np.repeat(highest, len(_BESIDE))), np.append(period, beside)
    spikes = _through_spikes(problem, left)
    orbits = np.hstack([np.vstack([np.repeat(period, len(_SHAPES)), np.tile(_SHAPES.T, len(period))]), spikes])
    peak = np.clip(np.append(np.repeat(peak, len(_SHAPES)), spikes[0]), *likely_range(orbit.period))
    orbits[:2] = np.clip(orbits[0], *likely_range(orbit.period)), np.clip(orbits[1], *likely_range(orbit.e))
    odds = _log_odds(linear, left, slot, orbits)
    order = np.argsort(-odds)
    best = order[np.sort(np.unique(peak[order], return_index=True)[1])][:_KEPT]
    along, across = left.coefficients(_basis(problem, theta, slot, orbits[:, best]), problem.scales.spread).T
    others = theta.without(slot) if slot < theta.planets else theta
    found = dict(zip(("period", "e", "phase"), orbits[:, best], strict=True))
    starts = others.repeated(len(best)).adding(
        slot, k=np.hypot(along, across), omega=np.arctan2(across, along), **found
    )
    return starts, odds[best]


def _shifted(linear: Linearised, slot: int) -> Parameters:
    """A sharp periastron catches on single rows, which makes false maxima. So start again a little way off.

    Few of its passages may have been seen. So also keep the best one, and its length, and scan the period.
    """
    problem, theta, curve = linear.problem, linear.theta, linear.curves[slot]
    own = {name: values[slot] for name, values in (theta.orbits | theta.extras).items()}
    cycles, turns = np.reshape(np.meshgrid(_BESIDE / 2, [-0.03, 0, 0.03]), (2, -1))
    near = [_detuned(problem, own["period"], cycles), 0.8 * own["e"] + 0 * turns, own["phase"] + TURN * turns]
    seen, start = problem.time[np.argmax(np.abs(curve - np.median(curve)))], own["phase"] / TURN
    passage = np.round(seen / own["period"] + start) - start  # in periods
    e = np.maximum(1 - (1 - own["e"]) / _RATIOS ** (2 / 3), _SHARP / 2)
    far = np.array([own["period"] * _RATIOS, e, wrap(-TURN * passage / _RATIOS)])
    odds = _log_odds(linear, linear.as_white().without([slot]), slot, far)
    period, e, phase = np.hstack([near, far[:, peaks(_RATIOS, odds, _KEPT, 0.0)]])
    return theta.repeated(len(period)).replacing(slot, **own | {"period": period, "e": e, "phase": phase})


def _ranked(problem: Problem, starts: Parameters, slot: int, count: int, key: Key) -> Parameters:
    """Keep the starts that come highest, after a short climb in the planet of this slot."""
    starts = completed(problem, starts, key.fold("trials").generator())
    if len(starts.period) > 4 * _KEPT:
        starts = climbed(problem, starts, 0).at_modes.take(slice(4 * _KEPT))
    return climbed(problem, starts, _SHORT_CLIMB, slot).at_modes.take(slice(count))


def quietened(starts: Parameters, linear: Linearised) -> Parameters:
    """These starts were found under white noise. Give them back a little of the fit's correlated noise."""
    return starts.with_noise(starts.noise | {x: _QUIET * linear.theta.noise[x] for x in linear.problem.noise.strengths})


def _scans(problem: Problem, theta: Parameters) -> list[Parameters]:
    """Correlated noise may have absorbed the planet, so it is also sought as if the noise were white."""
    slot, linear = theta.planets, Linearised(problem, theta)
    groups = [scan(linear, slot)[0]]
    if problem.noise.strengths:
        groups.append(quietened(scan(linear.as_white(), slot)[0], linear))
    return groups


def _best_of_scans(problem: Problem, theta: Parameters, scans: list[Parameters], key: Key) -> Parameters:
    """A planet with an ephemeris is also started from its priors."""
    slot = theta.planets
    groups = [*scans, theta.take(np.newaxis).adding(slot)] if problem.orbit(slot).timed else scans
    ranked = [_ranked(problem, starts, slot, _CLIMBED // len(groups) + 1, key) for starts in groups]
    if problem.witnesses:  # while the jitter still holds the signal, they would outvote the velocities' best orbit
        ranked.append(completed(problem, scans[-1].take([0]), key.fold("best").generator()))
    return concatenate(ranked)


def with_another_planet(problem: Problem, theta: Parameters, key: Key) -> Fit:
    """Fit one more planet, from the orbits that the velocities and each other observation propose."""
    slot, scans, groups = theta.planets, _scans(problem, theta) if len(problem.rv) else [], []
    if scans and not any(each.leads(slot) for each in problem.observations):
        groups.append(_best_of_scans(problem, theta, scans, key))
    for observation in problem.observations:
        rivals, random = concatenate(scans) if scans else None, key.fold("propose", slot).generator()
        proposed = observation.propose(theta, slot, problem.orbit(slot), rivals, random)
        groups += [_ranked(problem, starts, slot, 2 * _CLIMBED, key) for starts in proposed]
    return pooled([explore(problem, starts, key) for starts in groups or [theta.take(np.newaxis).adding(slot)]], key)


def sought_afresh(problem: Problem, planets: int, key: Key) -> list[Fit]:
    """Fit no planet, and then one more at a time, with no change to the model."""
    fits = [explore(problem, without_planets(problem), key)]
    for _ in range(planets):
        fits.append(with_another_planet(problem, fits[-1].theta, key))
    return fits


def _at_other_periods(fit: Fit) -> Iterator[Parameters]:
    """A periodic noise with a broad prior may have locked on to a planet, so try it at the star's other periods."""
    problem = fit.problem
    for term in (term for term in problem.noise.terms if term.period):
        prior = problem.noise_entries[str(term.period)][0].prior
        if isinstance(prior, Prior) and prior.quantile(0.99) > 1.5 * prior.quantile(0.01):
            frequency, power = quick_periodogram(problem, fit.linear.as_white().left, prior)
            periods = np.outer([1, 2], 1 / frequency[peaks(np.log(frequency), power, 3, 0.2)]).reshape(-1, 1)
            blank = {each.name: np.nan * fit.theta.noise[each.name] for each in term.variables}
            yield fit.theta.repeated(len(periods)).with_noise(fit.theta.noise | blank | {str(term.period): periods})


def from_each_rotation(fit: Fit, key: Key) -> Fit:
    """Fit one more planet, and do so again from the residuals' highest peak if a periodic noise may be hiding it."""
    others = [completed(fit.problem, x.take([0]), key.fold("rotation").generator()) for x in _at_other_periods(fit)]
    return pooled([with_another_planet(fit.problem, each.take(0), key) for each in (fit.at_modes, *others)], key)


def reconsidered(fit: Fit, key: Key) -> Fit:
    """Seek each planet again, given the others. That finds its aliases, and mends a wrong choice of one."""
    problem, theta = fit.problem, fit.theta
    if problem.model.corrections and theta.planets:  # the latest orbit may have been bent to fit what they mend
        fit = pooled([fit, with_another_planet(problem, theta.without(theta.planets - 1), key)], key)
        theta = fit.theta
    if not len(problem.rv):
        return fit
    linear, groups = fit.linear, list(_at_other_periods(fit))
    for slot in range(problem.first_movable, theta.planets):
        if problem.witnesses:  # its node was chosen without the later planets, and may be half a turn out
            own = {name: values[slot] for name, values in theta.orbits.items()}
            groups.append(theta.repeated(2).replacing(slot, **own | {"omega": own["omega"] + np.array([0, np.pi])}))
        if theta.e[slot] > _SHARP and not problem.orbit(slot).timed:
            groups.append(_ranked(problem, _shifted(linear, slot), slot, 2, key))
        starts, odds = scan(linear, slot)
        (own,) = _log_odds(
            linear, linear.without([slot]), slot, np.array([theta.period, theta.e, theta.phase])[:, [slot]]
        )
        rivals = (odds > own - 2 * DEPTH) & (
            np.abs(1 / starts.period[:, slot] - 1 / theta.period[slot]) > 0.5 / problem.baseline
        )
        if rivals.any() and not problem.orbit(slot).timed:
            groups.append(_ranked(problem, starts.take(rivals), slot, _CLIMBED // 2, key))
    groups = [completed(problem, starts, key.fold("again").generator()) for starts in groups]
    return explore(problem, concatenate([fit.at_modes, *groups]), key) if groups else fit
