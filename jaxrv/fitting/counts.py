"""Weigh each number of planets. Those that are close are sampled, and those far behind are approximated."""

import dataclasses

import numpy as np

from jaxrv.fitting.checkpoint import Checkpoint
from jaxrv.fitting.context import Context
from jaxrv.fitting.levels import Level, explore, weigh_wells
from jaxrv.fitting.progress import Progress
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import direct_linear, needs_coordinates
from jaxrv.sampling.evidence import Evidence
from jaxrv.search import counting, starts, views
from jaxrv.search.drafts import Draft
from jaxrv.search.inference import Inference
from jaxrv.search.solutions import Solution, carried, refit, reweigh, without_planets

# In log-evidence. A count that is further behind has under 1e-4 of the probability, even if Laplace's method is 2 out.
FAR_BEHIND = 12.0
# The errors of the search's log-evidences: of Laplace's method for each planet, and of the integral over the noise.
_LAPLACE_ERROR, _NOISE_ERROR = 1.0, 0.3


def in_problem(draft: Draft, problem: Problem) -> Solution:
    """Refit a draft's orbits to the settled problem, with its noise as it was."""
    theta = carried(draft.solution.fit.theta, draft.problem, problem)
    solver, fit = refit(problem, theta, theta.take(0).noise, 4)
    return Solution(solver, fit, fit.theta.noise, draft.score)


def _first_to_sample(found: Inference) -> int:
    """Least squares takes no account of tight priors, so under those every count is sampled."""
    problem = found.problem
    if not found.settled or not found.rungs or direct_linear(problem):
        return 0
    if any(needs_coordinates(problem, orbit) for orbit in (*problem.known, problem.blind)):
        return 0
    scores = [rung.draft.score for rung in found.rungs[: found.settled.theta.planets + 1] if rung.draft]
    return max(count for count, score in enumerate(scores) if score > max(scores[:count], default=-np.inf) + FAR_BEHIND)


def _gain(found: Inference, planets: int) -> float:
    below, own = found.rungs[planets - 1].draft, found.rungs[planets].draft
    return own.score - below.score if own and below else -FAR_BEHIND


def _approximated(found: Inference, draft: Draft, random: np.random.Generator) -> Level:
    wells, (draws,) = starts.about(in_problem(draft, found.problem), random)
    return Level(draws, wells.take(0), wells, Evidence(draft.score, np.nan, 0.0), sampled=False)


def _sampled(key: Key, context: Context, found: Inference, below: Level | None, planets: int) -> Level:
    """Start from the search's own wells. Only beyond its last rung must a planet be sought here."""
    if planets >= len(found.rungs):
        return explore(key, context, below)
    problem, rung, random = context.problem, found.rungs[planets], key.generator()
    if below is None:
        assert rung.draft is not None
        return weigh_wells(key, context, starts.about(reweigh(rung.draft.solution, problem, random), random))
    best = [views.View.of(rung.draft.solution)] if rung.draft else []
    seen = views.brought_over(problem, [*best, *rung.views], _gain(found, planets), random)
    return weigh_wells(key, context, starts.from_views(problem, seen, below.draws, below.best, random))


def _shifted(level: Level, by: float, error: float) -> Level:
    value, own_error, shape = level.evidence
    return level._replace(evidence=Evidence(value + by, float(np.hypot(np.nan_to_num(own_error), error)), shape))


def _under_own_terms(found: Inference, level: Level) -> Level:
    """Give a smaller number of planets the terms that suit it, such as a trend in the place of an orbit.

    Its evidence was sampled under the settled terms, and the search measures what its own would add. A larger number
    keeps the settled terms, all free to vanish: a planet that is not secure must compete with what could replace it.
    """
    settled, planets = found.settled, level.best.planets
    if not (settled and found.rungs) or planets >= settled.theta.planets:
        return level
    if (draft := found.rungs[planets].draft) is None or (not draft.noises and draft.terms == settled.terms):
        return level
    return _shifted(level, found.own_terms(planets) - found.own_terms(settled.theta.planets), _NOISE_ERROR)


def _roughly(context: Context) -> Context:
    """A number of planets that is ruled out beforehand decides nothing, so its evidence need not be precise."""
    return context._replace(settings=dataclasses.replace(context.settings, evidence_error=_NOISE_ERROR))


def weigh_counts(
    key: Key, context: Context, found: Inference, every: bool, checkpoint: Checkpoint, progress: Progress
) -> list[Level]:
    """Go up to the number of planets asked for, or until one more is not supported. `every` samples them all."""
    problem, theta = context.problem, without_planets(context.problem)
    (least, most), first = context.settings.counts(problem), 0 if every else _first_to_sample(found)
    levels = [_approximated(found, rung.draft, key.generator()) for rung in found.rungs[:first] if rung.draft]
    for planets in range(first, most + 1):
        if planets > max(least, first, 1):
            promising = counting.worth_going_on([level.evidence.value for level in levels], least)
            if not promising or problem.nights <= problem.free_parameters(planets):
                break
        progress.searching(planets, most if least == most else None)
        level = checkpoint.load(f"level{planets}", Level(theta, theta, theta, Evidence(0, 0, 0)))
        if level is None:
            own = _roughly(context) if planets < counting.assumed_planets(problem) and not every else context
            level = _sampled(key.fold("level", planets), own, found, levels[-1] if levels else None, planets)
            level = _under_own_terms(found, level)
            checkpoint.save(f"level{planets}", level)
        if planets == first and levels and (anchor := found.rungs[first].draft):
            # The search's scores are tied to the first evidence that was sampled.
            errors = _LAPLACE_ERROR * np.sqrt(np.arange(first, 0, -1))
            levels = [
                _shifted(*each)
                for each in zip(levels, [level.evidence.value - anchor.score] * first, errors, strict=True)
            ]
        levels.append(level)
    return levels


def chosen(context: Context, found: Inference, levels: list[Level]) -> Level:
    """Give the level to report."""
    problem, (least, most) = context.problem, context.settings.counts(context.problem)
    if least == most:
        return levels[-1]
    evidences, periods = [level.evidence.value for level in levels], [level.draws.period for level in levels]
    count = counting.worth_fitting(evidences, periods, least, problem.baseline)
    # The terms were chosen beside the search's own planets, so nothing is there to take an open orbit's place.
    by_count, settled = (
        counting.count_probabilities(evidences, least),
        found.settled.theta.planets if found.settled else 0,
    )
    while count < settled and by_count[count + 1 :].sum() > 0.5:
        count += 1
    # With too few points to say that there is none, the answer is what one planet could be.
    return levels[max(count, int(counting.too_few_nights(problem, 1) and len(levels) > 1))]


def stages(found: Inference) -> list[Parameters]:
    """Give the search's best fits with 0, 1, ... planets, as far as the settled number."""
    assert found.settled is not None
    rungs = found.rungs[: found.settled.theta.planets + 1]
    return [in_problem(rung.draft, found.problem).theta for rung in rungs if rung.draft]
