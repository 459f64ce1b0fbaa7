"""Infer the noise: find the planets that no noise explains, and then keep the terms that the data still ask for.

It only settles the model. The sampler then weighs every number of planets under that one model, with the noise free.
"""

import numpy as np

from jaxrv.data.limits import MOST_DENSE_ROWS
from jaxrv.model.additions import Additions
from jaxrv.model.problem import Problem
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.search import ephemerides, screening
from jaxrv.search.amendments import amend, outliers, score
from jaxrv.search.candidates import add_planet, distinct
from jaxrv.search.counting import SECURE_GAIN, too_few_nights
from jaxrv.search.explanations import explained
from jaxrv.search.rotation import CLEAR, find_rotation
from jaxrv.search.solutions import Solution, weigh, without_planets

# The log-evidence that each noise term must bring. Spots can imitate red noise, so they must bring more.
_PRICES = {"red": 1.5, "nightly": 1.5, "rotation": 3.0}
_HARMONIC_PRICE = 1.5  # for each beyond the second: they make a fit slower
_LEAST_REVISITS = 3  # beyond each night's first visit, for the nights' shared noise to matter
_DECISIVE = 25.0  # in log-evidence: such a planet is taken, and any rival can wait for the next turn
_FAR_BEHIND = 15.0  # in log-evidence under white noise: more than amendments would win back


def _under(solution: Solution, noise: tuple[str, ...], random: np.random.Generator, **more: int) -> Solution:
    problem = solution.problem.varied(solution.problem.additions._replace(noise=noise, **more))  # type: ignore[arg-type]
    return weigh(problem, solution.theta, solution.noises if problem.noise.strengths else None, random)


def _next_planet(view: Solution, revisit: bool, random: np.random.Generator) -> tuple[Parameters, float]:
    """The best solution with one more planet, and its gain in log-evidence with the noise held fixed."""
    floor = view.solver.log_evidence(view.fit)[0]
    solver, fits = add_planet(view.problem, view.fit.theta, floor if revisit else np.inf, random)
    return fits.theta.take(0), solver.log_evidence(fits.take([0]))[0] - floor


def _like(solution: Solution, white: Solution, random: np.random.Generator) -> Solution:
    """The orbits of `white`, under the terms of `solution`."""
    return weigh(solution.problem, white.theta._replace(noise=solution.theta.noise), solution.noises, random)


def _with_one_more(solution: Solution, bare: Additions, forced: bool, random: np.random.Generator) -> list[Solution]:
    """The noise or an amendment may have absorbed a planet, so it is sought with them and without them.

    The last solution is the one found with no amendment.
    """
    problem, white = solution.problem, _under(solution, (), random)
    found = weigh(white.problem, _next_planet(white, True, random)[0], None, random)
    rivals = [_like(solution, found, random)] if forced or score(found) > score(white) else []
    decisive = bool(rivals) and score(rivals[0]) > score(solution) + _DECISIVE
    if solution.log_evidence > white.log_evidence + _PRICES["red"] and not decisive:
        other, gain = _next_planet(solution, True, random)
        if gain > -SECURE_GAIN and not (rivals and _alike(problem, found.theta, other)):
            rivals.append(weigh(problem, other, solution.noises, random))
    rivals = sorted(rivals, key=score)[-1:]
    if problem.additions != bare or problem.ignored.any():
        plain = weigh(problem.varied(bare._replace(noise=()), np.zeros(len(problem.rv))), solution.theta, None, random)
        rival = weigh(plain.problem, _next_planet(plain, True, random)[0], None, random)
        if (forced or score(rival) > score(found) - _FAR_BEHIND) and not _alike(problem, found.theta, rival.theta):
            rivals.append(weigh(plain.problem.varied(bare), rival.theta, None, random))
    return rivals


def _alike(problem: Problem, one: Parameters, other: Parameters) -> bool:
    both = concatenate([each._replace(linear=np.zeros(0), noise={}).take(np.newaxis) for each in (one, other)])
    return len(distinct(problem, both, np.zeros(2), 2)) == 1


def _simplest_noise(solution: Solution, random: np.random.Generator) -> Solution:
    def worth(each: Solution) -> float:
        added = each.problem.additions
        return each.log_evidence - sum(map(_PRICES.__getitem__, added.noise)) - _HARMONIC_PRICE * added.harmonics

    if solution.problem.additions.harmonics > 2:
        solution = max(_under(solution, solution.problem.additions.noise, random, harmonics=2), solution, key=worth)
    while names := solution.problem.additions.noise:
        simpler = [_under(solution, tuple(each for each in names if each != name), random) for name in names]
        best = max(simpler, key=worth)
        if worth(best) < worth(solution):
            break
        solution = best
    return solution


def _grown(problem: Problem, least: int, most: int, random: np.random.Generator) -> tuple[Solution, Solution]:
    """The solution with all the planets that are secure or were asked for; and that with only the secure ones."""
    solution = secure = amend(weigh(problem, without_planets(problem), None, random), random)
    for planets in range(1, most + 1):
        if planets > least and problem.nights <= solution.problem.free_parameters(planets):
            break
        rivals = _with_one_more(solution, problem.additions, planets <= least, random)
        hopeful = [each for each in rivals if planets <= least or score(each) > score(solution) - SECURE_GAIN]
        best = max((amend(each, random) for each in hopeful), key=score, default=solution)
        if score(best) > score(solution) + SECURE_GAIN or planets <= len(problem.known):
            solution = secure = best
        elif planets <= least:
            # A planet that was asked for has the first claim on a drift.
            solution = rivals[-1] if solution.problem.additions.trend else best
        else:
            break
    return solution, secure


def _outlying_rows(solution: Solution) -> dict[int, str]:
    problem, distance = solution.problem, outliers(solution)[1]
    return {
        row: f"It lies {distance[visit]:.1f} standard deviations from what the other nights predict."
        for row, visit in zip(problem.kept.tolist(), problem.visits.of_row, strict=True)
        if problem.ignored[visit]
    }


def _without(problem: Problem, added: Additions, rows: dict[int, str]) -> Problem:
    return Problem(problem.data, problem.model, added._replace(set_aside=tuple(sorted(rows.items()))))


def scout(plain: Problem, least: int, most: int) -> Problem:
    """With what its data call for, for a star with `least` to `most` planets. No seed changes it."""
    aside, random = screening.suspect_rows(plain.data) | dict(plain.additions.set_aside), np.random.default_rng(0)
    steps = screening.known_steps(plain.data[np.delete(np.arange(len(plain.data)), list(aside))])
    problem = _without(plain, plain.additions._replace(steps=steps), aside)
    small, revisits = len(problem.rv) <= MOST_DENSE_ROWS, len(problem.rv) - len(np.unique(problem.visits.night))
    nightly = ("nightly",) * (small and revisits >= _LEAST_REVISITS)
    if too_few_nights(problem, max(least, 1)):
        # Too few to tell what the noise is, so the visits of a night must not count as independent.
        return explained(problem.varied(problem.additions._replace(noise=nightly)), None)
    passing = ephemerides.rows_in_transit(plain, aside)
    problem = _without(problem, problem.additions, aside | dict.fromkeys(passing, ""))
    rotation = find_rotation(problem) if small else None
    noise = ("red",) * small + nightly + ("rotation",) * bool(rotation)
    every = problem.additions._replace(leaning=True, noise=noise)
    every = every._replace(rotation=rotation.period, harmonics=4) if rotation else every
    solution, secure = _grown(problem.varied(every), least, most, random)
    # A planet that is not secure must go on competing with whatever noise could stand in for it.
    simplest = _simplest_noise(secure, random).problem.additions
    added = solution.problem.additions._replace(noise=simplest.noise, harmonics=simplest.harmonics)
    if rotation and rotation.log_odds < CLEAR and "rotation" not in added.noise:
        added = added._replace(rotation=None)
    aside |= ephemerides.disagreeing(solution.problem, solution.theta, passing) | _outlying_rows(solution)
    return explained(_without(problem, added, aside), rotation)
