"""Where walkers start: draws about each promising well, and over the prior if those may not be all."""

import math
from typing import NamedTuple

import numpy as np

from jaxrv.model.defaults import draw, likely_range
from jaxrv.model.priors import Prior, Settled
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, wrap
from jaxrv.posterior.constraints import constrained
from jaxrv.posterior.coordinates import time_of_phase
from jaxrv.posterior.parameters import ORBITAL, Parameters, concatenate
from jaxrv.posterior.space import KNOTS
from jaxrv.search.indicator_fit import starting_draws
from jaxrv.search.noise_fit import prior_draws
from jaxrv.search.periodogram import periodogram, warp_from
from jaxrv.search.residuals import residuals_of
from jaxrv.search.solutions import Solution, refit, without_planets
from jaxrv.search.trials import MOST_WELLS, distinct, labelled_like
from jaxrv.search.views import View

_WELL_DEPTH = 9.0  # in log-evidence: a well this far below the best is not sampled
_CERTAIN = 10.0  # a gain in log-evidence beyond which the chance of no planet needs no walkers
_DRAWS_PER_WELL = 128


class Starts(NamedTuple):
    wells: Parameters  # one solution for each, best first
    groups: list[Parameters]


def about(solution: Solution, random: np.random.Generator) -> Starts:
    """Draw about one solution, by Laplace's approximation."""
    return Starts(solution.fit.theta, [admit(solution.problem, _about(View.of(solution), 0, random), random)])


def from_the_prior(problem: Problem, random: np.random.Generator) -> Starts:
    """Draw a model with no planet, with any correlated noise from its prior."""
    theta, count = without_planets(problem), 4 * _DRAWS_PER_WELL
    solver, fit = refit(problem, theta.take(np.newaxis), theta.noise, 20)
    group = solver.scatter(fit, count, random).theta
    if problem.noise.strengths:
        jitter = group.noise["jitter"] * random.uniform(0.3, 1.1, (count, 1))  # the other terms will take some
        group = group.with_noise(group.noise | {"jitter": jitter})
    noise = prior_draws(problem, count, random)
    noise |= starting_draws(problem, fit.residual[0], count, random) if problem.indicators else {}
    group = group.with_noise(noise | {"jitter": group.noise["jitter"]})
    return Starts(fit.theta, [admit(problem, group, random)])


def from_views(
    problem: Problem, views: list[View], draws: Parameters, best: Parameters, random: np.random.Generator
) -> Starts:
    """Draw about the wells in `views`. They have one more planet than the posterior `draws`, whose best is `best`."""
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


def _about(found: View, well: int, random: np.random.Generator) -> Parameters:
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
    linear = np.reshape([draw(prior, count, random) for prior in problem.linear_priors], (-1, count)).T
    geometry = {name: draw(each.prior, count, random)[:, None] for name, each in problem.geometry.items()}
    theta = Parameters.without_planets(linear, prior_draws(problem, count, random), **geometry)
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
    geometry = {name: admitted(group.geometry[name], [each.prior]) for name, each in problem.geometry.items()}
    linear = admitted(group.linear, problem.linear_priors)
    theta = Parameters(**own, phase=phase, linear=linear, noise=noise, geometry=geometry)
    for slot, orbit in enumerate(orbits):
        if orbit.timed:
            one, conjunction = theta.pick([slot]), orbit.timed == "t_conjunction"
            time = time_of_phase(one, conjunction, np.mean(likely_range(orbit.timing)) - problem.epoch)
            time = admitted(time + problem.epoch, [orbit.timing]) - problem.epoch
            anomaly = conjunction_anomaly(one.e, one.omega) if conjunction else 0
            theta.phase[:, [slot]] = wrap(anomaly - TURN * time / one.period)
    return constrained(problem, theta, random)
