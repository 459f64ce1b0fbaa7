"""Changes to the model that must earn their place: outliers, steps, a trend and regressors.

Each is proposed with the noise held fixed, which is cheap, and kept only if the evidence rises with the noise free.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxrv.data.indicators import robust_scale
from jaxrv.model.additions import Additions
from jaxrv.model.problem import DEAF, Problem
from jaxrv.model.terms import regressors, steps, trend
from jaxrv.model.terms.base import Column
from jaxrv.model.terms.steps import Step
from jaxrv.posterior.space import gaussian_stand_in
from jaxrv.search import screening
from jaxrv.search.leftover import Leftover
from jaxrv.search.solutions import Solution, refit, weigh, white_noise

# The log prior odds of each. Together they give under one star in twenty with white noise a term that it does not need.
_TREND, _REGRESSOR, _DATED_STEP, _ANY_STEP, _OUTLIER = -2.0, -2.5, -2.0, -3.5, -5.0
_OUTLYING = 4.5  # standard deviations: one normal value in 150,000
_MOST_OUTLIERS = 0.4  # of the visits
_LEAST_SIDE, _MOST_GAPS, _MOST_TRIALS = 3, 400, 8  # nights on each side of a step; places tried for it; changes weighed
# A change is weighed if it nearly pays under the fitted noise, or if that hides it and it pays well under white.
_NEARLY, _ABSORBED, _WELL = -1.0, -6.0, 3.0


class Proposal(NamedTuple):
    name: str
    additions: Additions
    hope: float  # the gain in score, with the noise held fixed
    outlying: np.ndarray | None = None  # if the outliers change too


def _gaps(problem: Problem) -> dict[Step, float]:
    """Where a step might lie, with its log prior odds: half by the gap's length, and half alike for all gaps."""
    found = {}
    for name, rows in zip(problem.data.instruments, problem.members, strict=True):
        time = problem.visits.data.time[rows]
        ends = np.flatnonzero(np.diff(problem.rows.night[rows]))[_LEAST_SIDE - 1 : 1 - _LEAST_SIDE]
        ends = ends[np.argsort(-np.diff(time)[ends], kind="stable")[:_MOST_GAPS]]
        for before, after in zip(time[ends].tolist(), time[ends + 1].tolist(), strict=True):
            share = ((after - before) / np.ptp(time) + 1 / len(ends)) / 2
            found[Step(name, (before + after) / 2, problem.scales.spread / 2)] = _ANY_STEP + math.log(share)
    return found | {step: _DATED_STEP for step, _, named in screening.changes(problem.data) if not named}


def _step_odds(problem: Problem) -> dict[Step, float]:
    """Of the steps that the problem has, but for those that are known."""
    known = screening.known_steps(problem.data)
    found = [step for step in problem.additions.steps if step not in known]
    odds = {(step.instrument, step.time): value for step, value in _gaps(problem).items()} if found else {}
    return {step: odds.get(step[:2], _ANY_STEP) for step in found}


def _degrees(problem: Problem) -> int:
    return max(problem.additions.trend - problem.model.trend, 0)


def score(solution: Solution) -> float:
    """The log-evidence, with the prior odds of what was added. An outlier is as likely as its own size makes it."""
    problem = solution.problem
    odds = (
        _TREND * _degrees(problem) + _REGRESSOR * len(problem.additions.indicators) + sum(_step_odds(problem).values())
    )
    return solution.log_evidence + odds + problem.ignored.sum() * (math.log(DEAF) - 0.5 + _OUTLIER)


def _scaled(problem: Problem, column: Column) -> np.ndarray:
    return gaussian_stand_in(column.entry.prior)[1] * column.at(problem.rows)


def _best_step(left: Leftover) -> list[tuple[float, Step]]:
    """With its hope; or none, if there is no room for one."""
    problem = left.solver.problem
    taken = {steps.after(problem.star, step, problem.rows).tobytes() for step in problem.additions.steps}
    later = {step: (steps.after(problem.star, step, problem.rows), odds) for step, odds in _gaps(problem).items()}
    free = {step: (step.scale * rows, odds) for step, (rows, odds) in later.items() if rows.tobytes() not in taken}
    if not free:
        return []
    columns, odds = map(np.array, zip(*free.values(), strict=True))
    return [max(zip(left.gain_from(columns) + odds, free, strict=True))]


def _more(left: Leftover) -> Iterator[Proposal]:
    problem = left.solver.problem
    star, added = problem.star, problem.additions
    degree = max(added.trend, problem.model.trend)
    for higher, column in enumerate(trend.columns(star, [], 2)[degree:], degree + 1):
        hope = float(left.gain_from(_scaled(problem, column))) + _TREND * (higher - degree)
        yield Proposal(f"trend {higher}", added._replace(trend=higher), hope)
    for name in () if problem.model.indicators else regressors.usable(star, added.steps):
        if name not in added.indicators:
            hope = (
                float(left.gain_from(_scaled(problem, regressors.standardised(star, name, added.steps)))) + _REGRESSOR
            )
            yield Proposal(name, added._replace(indicators=(*added.indicators, name)), hope)
    for hope, step in _best_step(left):
        yield Proposal(f"step {len(added.steps)}", added._replace(steps=(*added.steps, step)), hope)


def _fewer(left: Leftover) -> Iterator[Proposal]:
    problem = left.solver.problem
    added, entries = problem.additions, [column.entry for column in problem.columns]
    worth = dict(zip((each.label or each.variable.name for each in entries), left.worth_of_columns(), strict=True))
    if _degrees(problem):
        hope = -worth[trend.VARIABLES[added.trend - 1].name] - _TREND
        yield Proposal(f"trend {added.trend}", added._replace(trend=added.trend - 1), hope)
    for name in added.indicators:
        others = tuple(each for each in added.indicators if each != name)
        yield Proposal(name, added._replace(indicators=others), -worth[name] - _REGRESSOR)
    for step, odds in _step_odds(problem).items():
        rest = tuple(each for each in added.steps if each != step)
        yield Proposal(step.label, added._replace(steps=rest), -worth[step.label] - odds)
        # It was placed before the latest planet was known. If it is a few rows out, those now pass for outliers.
        theta, residual = left.fit.theta, left.fit.residual[0]
        size = theta.linear[0, [each.label for each in entries].index(step.label)]
        outlying = residual * problem.ignored * (np.abs(residual) > 2 * abs(size))
        without = refit(problem.varied(added._replace(steps=rest), outlying), theta, theta.take(0).noise)
        for _, other in _best_step(Leftover.of(*without)):
            if (other.instrument, other.time) != (step.instrument, step.time):
                yield Proposal(f"move {step.label}", added._replace(steps=(*rest, other)), 0.0, outlying)


def _proposals(solution: Solution) -> list[Proposal]:
    left, theta = Leftover.of(solution.solver, solution.fit), solution.theta
    fitted = list(_more(left))
    white = _more(
        Leftover.of(*refit(solution.problem, solution.fit.theta, white_noise(solution.problem, theta.noise["jitter"])))
    )
    absorbed = [
        as_white for own, as_white in zip(fitted, white, strict=True) if own.hope > _ABSORBED and as_white.hope > _WELL
    ]
    return (
        sorted((each for each in (*fitted, *_fewer(left)) if each.hope > _NEARLY), key=lambda each: -each.hope)
        + absorbed
    )


def _limit(solution: Solution) -> float:
    """With few nights the jitter is uncertain, and the tails are Student's."""
    freedom = max(solution.problem.nights - solution.problem.free_parameters(solution.theta.planets), 2)
    return float(-special.stdtrit(freedom, special.ndtr(-_OUTLYING)))


def outliers(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Each visit's surprise if it is an outlier, or else zero; and its distance in standard deviations."""
    # A row that is years from the others may be all that shows a drift, so a slope is always left free.
    slope = _scaled(solution.problem, trend.columns(solution.problem.star, [], 1)[0])
    surprise, error = Leftover.of(solution.solver, solution.fit).freeing(slope).surprises()
    distance, instrument = np.abs(surprise / error), solution.problem.rows.instrument
    far = distance > _limit(solution)
    few = np.bincount(instrument, far) < _MOST_OUTLIERS * np.bincount(instrument)  # an instrument is never given up
    return np.where(far & few[instrument], surprise, 0), distance


def _hidden_outliers(solution: Solution, found: np.ndarray) -> np.ndarray:
    """Outliers hide each other by moving the offsets and swelling the noise. Medians are blind to that."""
    problem, outlying = solution.problem, found.copy()
    residual, era = solution.fit.residual[0].copy(), steps.eras(problem.star, problem.additions.steps, problem.rows)
    for rows in (era == each for each in np.unique(era)):
        residual[rows] -= np.median(residual[rows])
    for rows in problem.members:
        scale = np.maximum(robust_scale(residual[rows]), problem.visits.data.error[rows])
        far = (np.abs(residual[rows]) > _limit(solution) * scale) & (outlying[rows] == 0)
        if rows.sum() > _LEAST_SIDE / _MOST_OUTLIERS and far.mean() < _MOST_OUTLIERS:
            outlying[rows] += far * residual[rows]
    return outlying


def _screened(solution: Solution, random: np.random.Generator) -> Solution:
    """Ignore the visits that the others contradict, and take back those that they no longer do."""
    best, found, seen = solution, outliers(solution)[0], [solution.problem.ignored]
    outlying = _hidden_outliers(solution, found)
    stale = not found[best.problem.ignored].all()  # it ignores a visit that the others no longer contradict
    while len(seen) <= _MOST_TRIALS and not any(((outlying != 0) == each).all() for each in seen):
        seen.append(outlying != 0)
        solution = weigh(
            solution.problem.varied(solution.problem.additions, outlying), solution.theta, solution.noises, random
        )
        outlying = outliers(solution)[0]
        if outlying[seen[-1]].all():  # each is confirmed
            if stale or score(solution) > score(best):
                best, stale = solution, False
            outlying = _hidden_outliers(solution, outlying)
    return best


def amend(solution: Solution, random: np.random.Generator) -> Solution:
    """Make one change after another, for as long as the score rises."""
    solution, tried = _screened(solution, random), set[str]()
    for _ in range(_MOST_TRIALS):
        proposal = next((each for each in _proposals(solution) if each.name not in tried), None)
        if proposal is None:
            break
        tried.add(proposal.name)
        trial = weigh(
            solution.problem.varied(proposal.additions, proposal.outlying), solution.theta, solution.noises, random
        )
        if score(trial) > score(solution):
            solution = _screened(trial, random)
    return solution
