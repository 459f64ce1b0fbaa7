"""Propose the visits that the others contradict, alone or in a run of bad nights."""

import numpy as np

from jaxrv.data.indicators import robust_scale
from jaxrv.model.problem import Problem
from jaxrv.model.terms import steps
from jaxrv.search.account import Reason
from jaxrv.search.residuals import Linearised, Residuals
from jaxrv.search.terms import LEAST_SIDE, LOG_ODDS, Term

OUTLYING = 4.5  # standard deviations: one normal value in 150,000
_MOST_OUTLIERS = 0.4  # of an instrument's visits
_LONGEST_RUN, _RUN_GAP, _RUNS_TRIED = 10, 5.0, 6  # nights; days between two of them; and runs that get the full test


def _open_to_doubt(problem: Problem) -> np.ndarray:
    """A visit stays if the user keeps any of its rows. One that is in a bad run is already accounted for."""
    kept = np.bincount(problem.visits.of_row, np.isin(problem.kept, problem.model.keep)) > 0
    return ~kept & ~(problem.ignored & (problem.variance == problem.error**2))


def _misses(problem: Problem, left: Residuals) -> tuple[np.ndarray, np.ndarray]:
    """Give each visit less what the other nights predict, in m/s and in standard deviations."""
    (miss, variance), stated = left.left_out(problem.visits.night), problem.error**2
    return miss, np.abs(miss) / np.sqrt(np.maximum(variance - (problem.variance - stated), stated))


def _as_terms(problem: Problem, far: np.ndarray, miss: np.ndarray) -> tuple[Term, ...]:
    """An instrument is never given up. The visits of one night are as likely to be bad together as one is alone."""
    instrument, night = problem.rows.instrument, problem.visits.night
    few = np.bincount(instrument, far) < _MOST_OUTLIERS * np.bincount(instrument)
    visits = np.flatnonzero(far & few[instrument] & _open_to_doubt(problem))
    odds = LOG_ODDS["bad night"] / np.bincount(night[visits], minlength=len(night))[night[visits]]
    return tuple(
        Term("set_aside", (visit,), own, (abs(miss[visit]),)) for visit, own in zip(visits.tolist(), odds, strict=True)
    )


def single_visits(linear: Linearised) -> list[tuple[Term, ...]]:
    """List rival sets of outliers: those that a median shows too; those that the other nights contradict; the worst.

    Outliers hide each other by moving the offsets and swelling the noise, and medians are blind to that.
    """
    problem, (miss, distance) = linear.problem, _misses(linear.problem, linear.left)
    residual, era = linear.residual.copy(), steps.eras(problem.star, problem.model.steps, problem.rows)
    for rows in (era == each for each in np.unique(era)):
        residual[rows] -= np.median(residual[rows])
    hidden, far = np.zeros(len(miss), bool), distance > OUTLYING
    for rows in (rows for rows in problem.members if rows.sum() > LEAST_SIDE / _MOST_OUTLIERS):
        hidden[rows] = np.abs(residual[rows]) > OUTLYING * np.maximum(robust_scale(residual[rows]), problem.error[rows])
    worst = np.arange(len(miss)) == np.argmax(distance * ~problem.ignored)
    sets = [far & (problem.ignored | worst), far, far | (hidden & ~problem.ignored)]
    return [_as_terms(problem, each, np.where(far, miss, residual)) for each in sets[::-1]]


def _runs(
    problem: Problem, rows: np.ndarray, pull: np.ndarray, weight: np.ndarray
) -> list[tuple[float, int, np.ndarray]]:
    """List one instrument's runs with the largest mean residuals, as their chi-squared, nights and visits."""
    ends = np.append(np.flatnonzero(np.diff(problem.rows.night[rows], prepend=-1)), len(rows))
    first, count = np.reshape(
        np.meshgrid(np.arange(len(ends)), np.arange(2, min(_LONGEST_RUN, len(ends) // 4) + 1)), (2, -1)
    )
    start, stop = ends[first], ends[np.minimum(first + count, len(ends) - 1)]
    season = np.cumsum(np.diff(problem.time[rows], prepend=0) > _RUN_GAP)
    sums = np.cumsum(
        np.pad([pull[rows], weight[rows], problem.ignored[rows] | ~_open_to_doubt(problem)[rows]], [(0, 0), (1, 0)]), 1
    )
    total, information, closed = sums[:, stop] - sums[:, start]
    whole = (first + count < len(ends)) & (closed == 0) & (season[np.minimum(start, stop - 1)] == season[stop - 1])
    chi_squared = whole * total**2 / (information + 1e-300)
    return [
        (chi_squared[i], count[i], rows[start[i] : stop[i]]) for i in np.argsort(-chi_squared)[:_RUNS_TRIED] if whole[i]
    ]


def bad_run(problem: Problem, white: Residuals) -> list[tuple[Term, float]]:
    """Find the run of nights whose common offset explains the most, with its gain in log odds.

    Together such nights hide from the test of each against the others, and an orbit or red noise can be fitted to them.
    """
    pull, weight, found = white.pull, white.weight, []
    runs = [run for rows in problem.members for run in _runs(problem, np.flatnonzero(rows), pull, weight)]
    for _, nights, visits in sorted(runs, key=lambda run: -run[0])[:_RUNS_TRIED]:
        column = 1.0 * np.isin(np.arange(len(pull)), visits)[None]
        offset = abs(white.coefficients(column)[0]) + 1e-9
        gain = white.log_bayes_factors(column[None], offset).item()
        # Each of its visits must then be an outlier by itself, or the run is only a wandering of the star.
        scatter = np.sqrt(white.white @ white.white / white.freedom / np.median(weight[visits])) * np.exp(
            -gain / white.freedom
        )
        if offset > OUTLYING * scatter:
            odds = LOG_ODDS["bad night"] + (nights - 1) * LOG_ODDS["each further night of a bad run"]
            found.append(
                (Term("set_aside", tuple(visits.tolist()), odds, (offset,), (("fault", str(visits[0])),)), gain + odds)
            )
    return sorted(found, key=lambda each: -each[1])[:1]


def rows_of(linear: Linearised) -> dict[int, Reason]:
    """List the data's rows in the visits that the problem takes as bad."""
    problem, reasons = linear.problem, {}
    distance, scatter = _misses(problem, linear.left)[1], linear.whiten.diagonal() ** -0.5
    for visits, size in problem.faults:
        for visit in visits:
            kind, own = ("bad run", size / scatter[visit]) if len(visits) > 1 else ("outlier", distance[visit])
            reasons[visit] = Reason(kind, {"distance": own})
    return {
        row: reasons[visit]
        for row, visit in zip(problem.kept.tolist(), problem.visits.of_row, strict=True)
        if visit in reasons
    }
