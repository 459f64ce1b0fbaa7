"""Where walkers start: draws about each promising well, and over the prior if those may not be all."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrv.model.defaults import draw, likely_range
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.model.terms.noise import Own
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, wrap
from jaxrv.posterior.constraints import constrained
from jaxrv.posterior.coordinates import time_of_phase
from jaxrv.posterior.parameters import ORBITAL, Parameters, concatenate
from jaxrv.posterior.space import KNOTS
from jaxrv.search.candidates import MOST_WELLS, add_planet, distinct, labelled_like
from jaxrv.search.least_squares import Fits, LeastSquares
from jaxrv.search.noise_fit import prior_draws
from jaxrv.search.periodogram import peaks, periodogram, residuals_of, warp_from
from jaxrv.search.solutions import refit, weigh, white_noise, without_planets

_WELL_DEPTH = 9.0  # in log-evidence: a well this far below the best is not sampled
_RIVAL_DEPTH = 25.0  # but it may still win once the next planet is in
_CERTAIN = 10.0  # a gain in log-evidence beyond which the chance of no planet needs no walkers
_OTHER_PERIOD = 0.2  # in its logarithm
_PARENTS, _DRAWS_PER_WELL = 3, 128


class Starts(NamedTuple):
    wells: Parameters  # one solution for each, best first
    groups: list[Parameters]


class Found(NamedTuple):
    """Wells with one more planet, under one draw of the noise."""

    solver: LeastSquares
    fits: Fits
    gain: np.ndarray  # in log-evidence, over the best solution without that planet
    noises: Own  # draws that suit them


def first_starts(problem: Problem, random: np.random.Generator) -> Starts:
    """With no planet. An inferred noise starts from a quick fit, and a named one from its prior."""
    theta, count = without_planets(problem), 4 * _DRAWS_PER_WELL
    if problem.additions.noise:
        best = weigh(problem, theta, None, random)
        group = _about(Found(best.solver, best.fit, np.zeros(1), best.noises), 0, random)
        return Starts(best.fit.theta, [admit(problem, group, random)])
    solver, fit = refit(problem, theta.take(np.newaxis), theta.noise, 20)
    group = solver.scatter(fit, count, random).theta
    if problem.noise.strengths:
        jitter = group.noise["jitter"] * random.uniform(0.3, 1.1, (count, 1))  # the other terms will take some
        group = group.with_noise(group.noise | {"jitter": jitter})
    group = group.with_noise(prior_draws(problem, count, random) | {"jitter": group.noise["jitter"]})
    return Starts(fit.theta, [admit(problem, group, random)])


def _search(problem: Problem, parents: Parameters, noise: Own, noises: Own, random: np.random.Generator) -> Found:
    """From the first parent, and from the best few of the others."""
    before, fits = refit(problem, parents, noise, 8)
    merit = before.log_evidence(fits)
    floor, alive = merit.max(), merit > merit.max() - _RIVAL_DEPTH
    merit[0] = np.inf
    chosen = distinct(problem, fits.theta, merit, _PARENTS)
    solver, fits = add_planet(problem, fits.theta.take(chosen[alive[chosen] | (chosen == 0)]), floor, random)
    return Found(solver, fits, solver.log_evidence(fits) - floor, noises)


def _under_own_noise(problem: Problem, found: Found, floor: float, random: np.random.Generator) -> Found:
    best = weigh(problem, found.fits.theta.take(0), found.noises or None, random)
    fits = best.solver.refine(concatenate([best.fit.theta, found.fits.theta]).with_noise(best.theta.noise), 8)
    merit = best.solver.log_evidence(fits)
    return Found(best.solver, fits, merit - merit[0] + best.log_evidence - floor, best.noises)


def _at_other_periods(problem: Problem, best: Parameters, random: np.random.Generator) -> Iterator[Found]:
    """A periodic noise may have locked on to the planet, so look again with it at the star's other periods."""
    for term in (term for term in problem.noise.terms if term.period):
        prior, now = problem.noise_entries[str(term.period)][0].prior, best.noise[str(term.period)][0]
        if not isinstance(prior, Prior) or math.log(prior.high / max(prior.low, 1e-9)) < 2 * _OTHER_PERIOD:
            continue
        scan = periodogram(
            problem, residuals_of(problem, best._replace(noise=white_noise(problem, best.noise["jitter"]))), prior
        )
        for period in 1 / scan.frequency[peaks(np.log(scan.frequency), scan.gain, 3, _OTHER_PERIOD)]:
            if abs(math.log(period / now)) > _OTHER_PERIOD:
                noise = best.noise | {name: np.array([value]) for name, value in term.at_period(period).items()}
                near = {
                    name: x * np.exp(random.normal(0, 0.15, (_DRAWS_PER_WELL, len(x)))) for name, x in noise.items()
                }
                parents = admit(
                    problem, best.take(np.newaxis).take(np.zeros(_DRAWS_PER_WELL, int)).with_noise(near), random
                )
                centre = {name: np.median(values, 0) for name, values in parents.noise.items()}
                yield _search(problem, best.take(np.newaxis), centre, parents.noise, random)


def next_starts(
    problem: Problem, draws: Parameters, best: Parameters, rivals: Parameters, random: np.random.Generator
) -> Starts:
    """With one more planet than the posterior `draws`, whose best single draw is `best`."""
    parents = concatenate([best.take(np.newaxis), rivals.take(slice(_PARENTS * MOST_WELLS))])
    views = [_search(problem, parents, best.noise, draws.noise, random)]
    if problem.noise.strengths:
        # The noise may have absorbed the planet, so look as if it were white too, and refit it for what is found.
        white = _search(problem, parents.take([0]), white_noise(problem, best.noise["jitter"]), {}, random)
        floor = weigh(problem, best, draws.noise, random).log_evidence
        views += [white, *_at_other_periods(problem, best, random)]
        views = [_under_own_noise(problem, view, floor, random) for view in views]
    wells, gain = concatenate([view.fits.theta for view in views]), np.concatenate([view.gain for view in views])
    owners = [(view, index) for view in views for index in range(len(view.gain))]
    chosen = distinct(problem, wells, gain, MOST_WELLS)
    promising = chosen[~(gain[chosen] < gain[chosen[0]] - _WELL_DEPTH)]
    groups = [_about(view, index, random) for view, index in map(owners.__getitem__, promising)]
    if gain[chosen[0]] < _CERTAIN or _crowded(problem, wells.period[promising]):
        groups += [_roaming(problem, draws, best, random) for _ in range(2)]
    anchor = wells.take(chosen[0])
    groups = [labelled_like(problem, admit(problem, group, random), anchor) for group in groups]
    return Starts(labelled_like(problem, wells.take(chosen), anchor), groups)


def _about(found: Found, well: int, random: np.random.Generator) -> Parameters:
    """Draws about one well, the likeliest first."""
    group = found.solver.scatter(found.fits.take([well]), _DRAWS_PER_WELL, random)
    some = random.integers(len(found.noises["jitter"]), size=_DRAWS_PER_WELL)
    noise = {name: values[some] for name, values in found.noises.items()}
    if not found.solver.problem.noise.strengths:
        noise["jitter"] = group.theta.noise["jitter"]  # least squares has fitted it to this well
    return group.theta.with_noise(noise).take(np.argsort(found.solver.cost(group)))


def _crowded(problem: Problem, periods: np.ndarray) -> bool:
    """Whether rival periods fill the list, so that more may lie beyond it. A gap in the data makes a comb of them."""
    return len(np.unique(np.round(problem.baseline / np.sort(periods)), axis=0)) >= MOST_WELLS - 1


def _roaming(problem: Problem, draws: Parameters, best: Parameters, random: np.random.Generator) -> Parameters:
    """The draws, with one more planet anywhere along the periodogram: one too faint to see has evidence in no peak."""
    count, orbit = 3 * _DRAWS_PER_WELL, problem.orbit(best.planets)
    left = residuals_of(problem, best)
    period = draw(orbit.period, count, random)
    if isinstance(orbit.period, Prior):
        warp = warp_from(periodogram(problem, left, orbit.period), orbit.period)
        period = np.exp(np.interp((KNOTS - 1) * random.random(count), np.arange(KNOTS), warp))
    k = np.exp(random.normal(size=count)) / left.weight.sum() ** 0.5 * np.maximum(period / problem.baseline, 1)
    omega, phase = random.uniform(-math.pi, math.pi, (2, count))
    others = draws.take(random.integers(len(draws.period), size=count))
    return others.adding(best.planets, period, k=k, e=draw(orbit.e, count, random), omega=omega, phase=phase)


def prior_sample(problem: Problem, planets: int, count: int, random: np.random.Generator) -> Parameters:
    linear = np.column_stack([draw(prior, count, random) for prior in problem.linear_priors])
    theta = Parameters.without_planets(linear, prior_draws(problem, count, random))
    for slot, orbit in enumerate(map(problem.orbit, range(planets))):
        period, k, e, omega, phase = (draw(getattr(orbit, name), count, random) for name in (*ORBITAL[:-1], "timing"))
        if orbit.timed:
            anomaly = conjunction_anomaly(e, omega) if orbit.timed == "t_conjunction" else 0
            phase = wrap(anomaly - TURN * (phase - problem.epoch) / period)
        theta = theta.adding(slot, period, k=k, e=e, omega=omega, phase=phase)
    return constrained(problem, theta, random)


def admit(problem: Problem, group: Parameters, random: np.random.Generator) -> Parameters:
    """Replace each value that its prior rules out by a draw from that prior."""
    count = len(group.period)

    def admitted(values: np.ndarray, priors: list[Settled]) -> np.ndarray:
        values = values.copy()
        for column, prior in zip(values.T, priors, strict=True):
            low, high = likely_range(prior)
            outside = ~((column > low) & (column < high))
            # If most values are fine, one of them is a better guess than the prior.
            fine = column[~outside]
            spare = random.choice(fine, count) if len(fine) > count / 2 else draw(prior, count, random)
            column[outside] = spare[outside]
        return values

    orbits = [problem.orbit(slot) for slot in range(group.planets)]
    centres = np.array([np.mean(likely_range(orbit.omega)) for orbit in orbits])
    given = {"period": group.period, "k": group.k, "e": group.e, "omega": wrap(group.omega, centres)}
    own = {name: admitted(values, [getattr(orbit, name) for orbit in orbits]) for name, values in given.items()}
    noise = {name: admitted(group.noise[name], [e.prior for e in each]) for name, each in problem.noise_entries.items()}
    phase = group.phase + group.omega - own["omega"]
    theta = Parameters(**own, phase=phase, linear=admitted(group.linear, problem.linear_priors), noise=noise)
    for slot, orbit in enumerate(orbits):
        if orbit.timed:
            one, conjunction = theta.pick([slot]), orbit.timed == "t_conjunction"
            time = time_of_phase(one, conjunction, np.mean(likely_range(orbit.timing)) - problem.epoch)
            time = admitted(time + problem.epoch, [orbit.timing]) - problem.epoch
            anomaly = conjunction_anomaly(one.e, one.omega) if conjunction else 0
            theta.phase[:, [slot]] = wrap(anomaly - TURN * time / one.period)
    return constrained(problem, theta, random)
