"""Where an N-body fit starts, and the step that it needs."""

import dataclasses

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.model.defaults import draw
from jaxrv.model.problem import Problem
from jaxrv.model.terms.n_body import Dynamics
from jaxrv.posterior import dynamics, predict
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.search import interactions, screening
from jaxrv.search.descent import Descent, descend
from jaxrv.search.solutions import weigh, without_planets
from jaxrv.search.starts import Starts, admit
from jaxrv.search.trials import MOST_WELLS, add_planet

TOLERABLE = 0.05  # the step's error, as a share of the measurements', both as root mean squares
_STEPS_PER_ORBIT, _SHRINKING, _MOST_SHRINKINGS = 8, 0.8, 12
_TRIALS, _DRAWS_PER_WELL = 24, 256
_CLEAR = 10.0  # in ln L
_WELL_DEPTH, _APART = 8.0, 4.0  # in ln L; and in standard deviations


def with_dynamics(
    problem: Problem, slots: tuple[int, ...], best: Parameters, star_mass: tuple[float, float]
) -> Problem:
    """With a first step, which follows the fastest passage of periastron."""
    step = float((best.period * (1 - best.e) ** 1.5)[list(slots)].min()) / _STEPS_PER_ORBIT
    return problem.varied(n_body=Dynamics(slots, step, star_mass))


def step_error(problem: Problem, draws: Parameters) -> float:
    """In m/s: the root mean square change on halving the step, which nine in ten of these draws stay below."""
    assert problem.dynamics is not None
    (rough, intact), (fine, _) = (
        dynamics.velocities(problem, draws, problem.time, problem.dynamics.step / parts) for parts in (1, 2)
    )
    change = np.sqrt(((rough - fine).sum(1) ** 2).mean(1))[intact]
    return float(np.quantile(change, 0.9)) if len(change) else 0.0


def measurement_error(problem: Problem) -> float:
    return float(np.average(1 / problem.variance, weights=problem.share) ** -0.5)


def with_fine_step(problem: Problem, draws: Parameters) -> Problem:
    """With half the tolerable error, since the posterior will reach further than these draws."""
    for _ in range(_MOST_SHRINKINGS):
        own = problem.dynamics
        assert own is not None
        if step_error(problem, draws) < TOLERABLE / 2 * measurement_error(problem):
            break
        problem = problem.varied(n_body=dataclasses.replace(own, step=_SHRINKING * own.step))
    return problem


def _tilted(problem: Problem, draws: Parameters, random: np.random.Generator) -> Parameters:
    """Give Keplerian draws inclinations from their prior, and the star its likeliest mass."""
    count, geometry = len(draws.period), problem.geometry
    tilt, mass = draw(geometry["inclination"].prior, count, random), np.full(count, geometry["star_mass"].guess)
    return draws._replace(geometry={"inclination": tilt[:, None], "star_mass": mass[:, None]})


def _descended(problem: Problem, draws: Parameters, random: np.random.Generator, *known: Parameters) -> Descent:
    """From Keplerian draws, and from any `known` N-body ones. Then again, with a step that suits what was found."""
    trials = _tilted(problem, draws.take(np.resize(random.permutation(len(draws.period)), _TRIALS)), random)
    rough = concatenate([descend(problem, trials).theta, *known])
    return descend(with_fine_step(problem, rough.take(slice(MOST_WELLS))), rough, widening=False)


def without_perturbation(plain: Problem, most: int, star_mass: tuple[float, float]) -> RVData:
    """The data less what the strongest planets do to each other, if that is clear: a search makes planets of it."""
    random, problem = np.random.default_rng(0), screening.screened(plain)[0]
    solution = weigh(problem, without_planets(problem), None, random)
    for planets in range(1, most + 1):
        solver, fits = add_planet(problem, solution.fit.theta, np.inf, random)
        before, solution = solution, weigh(problem, fits.theta.take(0), None, random)
        if solution.log_evidence < before.log_evidence + _CLEAR:
            break
        pairs = interactions.perturbations(problem, solution.theta, range(planets), star_mass[0])
        if not any(interactions.beyond_the_errors(problem, curve) for curve in pairs.values()):
            continue
        slots = interactions.interacting(problem, solution.theta, range(planets), star_mass[0])
        near = solver.scatter(solution.fit, _TRIALS, random).theta
        found = _descended(with_dynamics(problem, slots, solution.theta, star_mass), near, random).take(np.arange(1))
        residual = solution.fit.residual
        keplerian = np.log((found.weights(residual) / problem.share)[0]) @ problem.share / 2
        keplerian -= (found.weights(residual) * residual**2).sum() / 2
        if found.log_likelihood()[0] > keplerian + _CLEAR:
            data = plain.data
            return data.with_rv(
                data.rv - predict.perturbation(found.problem, found.theta.take(0), data.time - problem.epoch)
            )
    return plain.data


def n_body_starts(problem: Problem, draws: Parameters, random: np.random.Generator) -> tuple[Problem, Starts]:
    """From the main well of a Keplerian posterior: the problem with its step settled, and draws about each well."""
    found = _descended(problem, draws, random)
    merit, values = found.log_likelihood(), found.origin + found.scale * found.place
    groups: list[Parameters] = []
    left = merit > merit[0] - _WELL_DEPTH
    while left.any() and len(groups) < MOST_WELLS:
        trial = int(np.argmax(left))
        apart = (values - values[trial]) / (found.scale[trial] + 1e-300)
        left &= np.sum(apart @ found.take(np.array([trial])).precision()[0] * apart, 1) > _APART**2
        group = found.scatter(trial, _DRAWS_PER_WELL, random)
        noise = draws.take(random.integers(len(draws.period), size=_DRAWS_PER_WELL)).noise
        groups.append(admit(found.problem, group.with_noise(noise), random))
    problem = with_fine_step(found.problem, groups[0].take(slice(_TRIALS)))
    return predict.holding(problem, found.theta.take(0)), Starts(found.theta, groups)
