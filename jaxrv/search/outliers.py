"""Find the visits that the others contradict."""

import itertools

import numpy as np
from scipy import special

from jaxrv.data.indicators import robust_scale
from jaxrv.model.problem import Problem
from jaxrv.model.specification import may_add
from jaxrv.model.terms import steps
from jaxrv.model.terms.base import reach
from jaxrv.search.account import Reason
from jaxrv.search.drafts import OUTLIER, Draft, follows, in_runs
from jaxrv.search.menu import LEAST_SIDE
from jaxrv.search.residuals import Residuals
from jaxrv.search.solutions import Solution

_OUTLYING = 4.5  # standard deviations: one normal value in 150,000
_MOST_OUTLIERS = 0.4  # of an instrument's visits
_MOST_TRIALS, _LONGEST_RUN = 8, 10  # the latter in nights


def _limit(solution: Solution) -> float:
    """With few nights the jitter is uncertain, and the tails are Student's."""
    freedom = max(solution.problem.nights - solution.problem.free_parameters(solution.theta.planets), 2)
    return float(-special.stdtrit(freedom, special.ndtr(-_OUTLYING)))


def _unprotected(problem: Problem) -> np.ndarray:
    """A visit stays if the user keeps any of its rows."""
    return np.bincount(problem.visits.of_row, np.isin(problem.kept, problem.model.keep)) == 0


def _outlying(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Give each visit's miss if it is an outlier, or else zero; and its distance in standard deviations."""
    problem, left = solution.problem, Residuals.of(solution.solver, solution.fit)
    # A row that is years from the others may be all that shows a drift, so a slope is always left free.
    miss, variance = left.freeing(reach(problem.star, problem.time) * problem.time).left_out(problem.visits.night)
    stated, instrument = problem.error**2, problem.rows.instrument
    distance = np.abs(miss) / np.sqrt(np.maximum(variance - (problem.variance - stated), stated))
    far = (distance > _limit(solution)) & _unprotected(problem)
    few = np.bincount(instrument, far) < _MOST_OUTLIERS * np.bincount(instrument)  # an instrument is never given up
    return np.where(far & few[instrument], miss, 0), distance


def _with_hidden(solution: Solution, found: np.ndarray) -> np.ndarray:
    """Outliers hide each other by moving the offsets and swelling the noise. Medians are blind to that."""
    problem, outlying = solution.problem, found.copy()
    residual, era = solution.fit.residual[0].copy(), steps.eras(problem.star, problem.model.steps, problem.rows)
    for rows in (era == each for each in np.unique(era)):
        residual[rows] -= np.median(residual[rows])
    for rows in problem.members:
        scale = np.maximum(robust_scale(residual[rows]), problem.error[rows])
        far = (np.abs(residual[rows]) > _limit(solution) * scale) & (outlying[rows] == 0)
        if rows.sum() > LEAST_SIDE / _MOST_OUTLIERS and far.mean() < _MOST_OUTLIERS:
            outlying[rows] += far * residual[rows]
    return outlying * _unprotected(problem)


def screened(draft: Draft, random: np.random.Generator) -> Draft:
    """Ignore the visits that the others contradict, and take back those that they no longer do."""
    if not may_add(draft.asked, "set_aside"):
        return draft
    best, found, seen = draft, _outlying(draft.solution)[0], [draft.problem.ignored]
    outlying = _with_hidden(draft.solution, found)
    stale = not found[best.problem.ignored].all()  # it ignores a visit that the others no longer contradict
    while len(seen) <= _MOST_TRIALS and not any(((outlying != 0) == each).all() for each in seen):
        seen.append(outlying != 0)
        draft = draft.with_terms(draft.terms, outlying, random)
        outlying = _outlying(draft.solution)[0]
        if outlying[seen[-1]].all():  # each is confirmed
            if stale or draft.score > best.score:
                best, stale = draft, False
            outlying = _with_hidden(draft.solution, outlying)
    return best


def bad_run(draft: Draft, white: Residuals) -> tuple[float, np.ndarray] | None:
    """Find the run of nights whose common offset explains the most, with its gain and the outliers if it is ignored.

    Together such nights hide from the test of each against the others, and an eccentric orbit can be fitted to them.
    """
    problem, runs = draft.problem, []
    for rows in map(np.flatnonzero, problem.members):
        nights = np.split(rows, 1 + np.flatnonzero(np.diff(problem.rows.night[rows])))
        linked = follows(problem, np.array([own[0] for own in nights]))
        for first, count in itertools.product(range(len(nights)), range(2, min(_LONGEST_RUN, len(nights) // 4) + 1)):
            if first + count <= len(nights) and linked[first + 1 : first + count].all():
                runs.append(np.concatenate(nights[first : first + count]))
    # Only the runs with the largest mean residuals need the full test.
    pull, weight, open_to_doubt = white.pull, white.weight, _unprotected(problem) & ~problem.ignored
    runs = sorted(
        (own for own in runs if open_to_doubt[own].all()), key=lambda own: -(pull[own].sum() ** 2) / weight[own].sum()
    )
    if not runs:
        return None
    columns = np.array([np.isin(np.arange(len(pull)), own) for own in runs[:_MOST_TRIALS]], float)[:, None]
    falls, _ = white.trial(columns, np.full((len(columns), 1), problem.scales.spread))
    column, fall = columns[np.argmax(falls)], falls.max()
    offset, rest = white.coefficients(column)[0], max(1 - fall / (white.white @ white.white), 1e-6)
    # Each of its visits must then be an outlier by itself, or the run is only a wandering of the star.
    if abs(offset) * np.sqrt(np.median(weight[column[0] > 0]) / rest) < _OUTLYING:
        return None
    return -len(pull) / 2 * np.log(rest) + OUTLIER, problem.outlying + offset * column[0]


def rows_of(draft: Draft) -> dict[int, Reason]:
    """List the data's rows in the visits that the draft ignores."""
    problem = draft.problem
    distance = _outlying(draft.solution)[1] if problem.ignored.any() else np.empty(0)
    later = in_runs(problem) & (np.diff(problem.rows.night, prepend=-1) > 0)
    runs = problem.ignored & (np.abs(problem.time[:, None] - problem.time[later]) < _LONGEST_RUN).any(1)
    return {
        row: Reason("bad run" if runs[visit] else "outlier", {"distance": distance[visit]})
        for row, visit in zip(problem.kept.tolist(), problem.visits.of_row, strict=True)
        if problem.ignored[visit]
    }
