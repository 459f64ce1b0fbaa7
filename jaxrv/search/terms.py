"""The terms that the search may add to a model, each with its prior odds and its prior.

A term's prior says how large such effects are in stars and instruments, whatever planets this star has. It is a
Gaussian of the usual width, or of 4, 16, ... times that width, each rarer than the one before.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy.special import logsumexp

from jaxrv.model.datasets import precession
from jaxrv.model.defaults import gaussian_stand_in, likely_range, settle
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Normal, Settled
from jaxrv.model.problem import Fault, Problem
from jaxrv.model.specification import Model, may_add, noise_names, noise_variables
from jaxrv.model.terms import NOISES, drifts, regressors, seasonal, steps, trend
from jaxrv.model.terms.steps import Step
from jaxrv.posterior import predict
from jaxrv.search import screening
from jaxrv.search.residuals import Residuals

# Log prior odds. Together they give under one star in twenty with white noise a term that it does not need.
LOG_ODDS = {
    "trend": -2.0,  # for each degree
    "trend beside a listed planet": -12.0,  # that could cause the drift: a trend must then fit what no orbit can
    "indicator": -2.5,
    "seasonal": -2.5,
    "step on a known date": -2.0,
    "step": -3.5,
    "drift": -4.0,
    "apsidal": -5.0,
    "error_scale": -4.0,
    "flagged": -4.0,
    "bad night": -6.0,
    "each further night of a bad run": -0.5,
    "a planet beside a giant": -7.0,  # no such pair is known to last, and two Keplerians so alike fit almost anything
    "spots": -2.0,
    "spots that no indicator shows": -8.3,  # one of some twenty periods, and as secure as a companion must be
    "shared activity": -1.5,
    "shared spots, for each visit": -0.04,  # they are slow, so they must shrink each prediction's error by 4%
}
# The usual widths, in m/s: of a step, of a trend at the data's end, and for one standard deviation of an indicator.
_STEP_SIZE, _DRIFT, _SENSITIVITY = 10.0, 20.0, 4.0
_WIDENINGS = np.arange(8)  # each by a factor of 4
# The log odds of each. Companions come in all sizes, but an instrument seldom jumps by ten times the usual.
_ANY_SIZE, _SELDOM_LARGE, _NEVER_LARGE = -math.log(2), -3.0, -1e9
LEAST_SIDE, _MOST_GAPS = 3, 400  # nights on each side of a step, and places that are tried for it


class Term(NamedTuple):
    name: str  # a noise's, or another of `specification.ADDITIONS`
    subject: Hashable = None  # such as a trend's degree, a `Step`, an instrument, or some visits
    log_odds: float = 0.0
    priors: tuple[Settled, ...] = ()
    labels: tuple[tuple[str, str | None], ...] = ()  # the variable and the label of each of its columns

    def columns_in(self, problem: Problem) -> list[int]:
        entries = [(column.entry.variable.name, column.entry.label) for column in problem.columns]
        return [entries.index(label) for label in self.labels]


class Offer(NamedTuple):
    term: Term  # with priors of the usual width
    columns: np.ndarray  # (column, row), in units of those widths
    widening: float = _ANY_SIZE
    is_undated: bool = False  # whether it is a step that could as well lie in another gap


def problem_with(problem: Problem, asked: Model, terms: Sequence[Term]) -> Problem:
    """Add terms to the user's model, in place of "auto", and bind it to the problem's data."""

    def chosen(name: str) -> dict:
        return {term.subject: term.priors[0] if term.priors else None for term in terms if term.name == name}

    names = [name for name in (*noise_names(asked), *(term.name for term in terms)) if NOISES.get(name)]
    priors = {"rotation_amplitude": asked.noise_priors.get("amplitude"), **asked.noise_priors}
    powers = [asked.slope, asked.curvature][: asked.trend] + [
        x for each in terms if each.name == "trend" for x in each.priors
    ]
    model = dataclasses.replace(
        asked,
        trend=len(powers),
        slope=[*powers, None][0],
        curvature=[*powers, None, None][1],
        steps=[*asked.steps, *(dataclasses.replace(step, size=size) for step, size in chosen("step").items())],
        sensitivities={**asked.sensitivities, **chosen("indicator")},
        seasonal=chosen("seasonal").get(None, asked.seasonal),
        drifts={**asked.drifts, **chosen("drift")},
        geometry={**asked.geometry, **chosen("apsidal")},
        error_scale={**asked.error_scale, **chosen("error_scale")},
        flagged={**asked.flagged, **chosen("flagged")},
        corrections=[*asked.corrections, *chosen("correction")],
        noise=names or "gaussian",
        noise_priors={name: priors[name] for name in noise_variables(names) if priors.get(name) is not None},
    )
    return problem.under(model, [Fault(*each) for each in chosen("set_aside").items()])


def _trends(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """A listed planet has the first claim on a drift, if its period is or could be over half the baseline."""
    waiting = [likely_range(orbit.period)[1] for orbit in problem.known[theta.planets :]]
    if max(waiting, default=0) > problem.baseline / 2:
        return
    is_claimed = (theta.period[: len(problem.known)] > problem.baseline / 2).any()
    offer = Offer(Term("trend", 0), np.empty((0, len(problem.rv))))
    for power in range(asked.trend + 1, 3):
        column, variable, choice = (
            problem.time**power,
            trend.VARIABLES[power - 1],
            (asked.slope, asked.curvature)[power - 1],
        )
        prior, (*_, odds, priors, labels) = (
            settle(variable, choice, Normal(0.0, _DRIFT / (np.abs(column).max() + 1e-9))),
            offer.term,
        )
        odds += LOG_ODDS["trend beside a listed planet" if is_claimed else "trend"]
        term = Term("trend", power, odds, (*priors, prior), (*labels, (variable.name, None)))
        widening = offer.widening if choice is None else _NEVER_LARGE
        yield (offer := Offer(term, np.vstack([offer.columns, gaussian_stand_in(prior)[1] * column]), widening))


def _regressors(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    for name, scores in () if asked.indicators else regressors.usable(problem.star, problem.model.steps).items():
        if name not in (*asked.sensitivities, *problem.noise_labels["activity"]):
            term = Term(
                "indicator", name, LOG_ODDS["indicator"], (Normal(0.0, _SENSITIVITY),), (("sensitivity", name),)
            )
            yield Offer(term, _SENSITIVITY * np.nan_to_num(scores)[None])


def _seasons(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """Over less than two years the waves cannot be seen to repeat, and would only stand in for other slow terms."""
    if asked.seasonal is None and problem.baseline > 2 * seasonal.YEAR:
        waves = np.array([column.at(problem.rows) for column in seasonal.columns(problem.star, seasonal.USUAL)])
        term = Term(
            "seasonal", None, LOG_ODDS["seasonal"], (seasonal.USUAL,), tuple(("seasonal", x) for x in seasonal.WAVES)
        )
        yield Offer(term, seasonal.USUAL.sd * waves, _NEVER_LARGE)


def _steps(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """Half of the odds are shared among the gaps by their lengths, and half alike. Dates of known changes get more."""
    known = [Step(step.instrument, step.time) for step, _, named in screening.changes(problem.data) if not named]
    dated = [(step, LOG_ODDS["step on a known date"]) for step in known]
    for name, rows in zip(problem.data.instruments, problem.members, strict=True):
        time = problem.visits.data.time[rows]
        ends = np.flatnonzero(np.diff(problem.rows.night[rows]))[LEAST_SIDE - 1 : 1 - LEAST_SIDE]
        ends = ends[np.argsort(-np.diff(time)[ends], kind="stable")[:_MOST_GAPS]]
        for before, after in zip(time[ends].tolist(), time[ends + 1].tolist(), strict=True):
            share = ((after - before) / (time[-1] - time[0]) + 1 / len(ends)) / 2
            dated.append((Step(name, (before + after) / 2), LOG_ODDS["step"] + math.log(share)))
    usual = (Normal(0.0, _STEP_SIZE),)
    # Two steps with no row between them would be one.
    taken = {steps.after(problem.star, each, problem.rows).tobytes(): each for each in problem.model.steps}
    for step, odds in dated:
        later = steps.after(problem.star, step, problem.rows)
        other = taken.get(later.tobytes())
        if other is None or (other.label == step.label and other not in asked.steps):
            term = Term("step", step, odds, usual, (("step_size", step.label),))
            yield Offer(term, _STEP_SIZE * later[None], _SELDOM_LARGE, step not in known)


def _drifts(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """With one instrument, or where the others do not run beside it, a drift cannot be told from the star's trend."""
    for name, rows in zip(problem.data.instruments, problem.members, strict=True):
        own = problem.time[rows]
        beside = np.sum((problem.time > own.min()) & (problem.time < own.max()) & ~rows)
        if name not in asked.drifts and min(beside, len(own)) >= 2 * LEAST_SIDE:
            column = drifts.column(problem.star, name, None).at(problem.rows)
            prior = Normal(0.0, _STEP_SIZE / float(np.abs(column).max()))
            yield Offer(
                Term("drift", name, LOG_ODDS["drift"], (prior,), (("drift", name),)),
                prior.sd * column[None],
                _SELDOM_LARGE,
            )


def _apsidal(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """The column is t dv/d(omega). It takes several orbits to tell that from the orbit's own shape."""
    if theta.planets and precession.RATE.name not in problem.geometry and 3 * theta.period[0] < problem.baseline:
        turned = predict.curves(
            problem, theta._replace(omega=theta.omega + np.pi / 2), problem.time, problem.rows.instrument
        )
        column = precession.USUAL.sd * precession.RADIANS_A_DAY * problem.time * turned[:1]
        yield Offer(Term("apsidal", precession.RATE.name, LOG_ODDS["apsidal"], (precession.USUAL,)), column)


_KINDS: dict[str, Callable[[Problem, Model, Parameters], Iterator[Offer]]] = {
    "trend": _trends,
    "indicator": _regressors,
    "seasonal": _seasons,
    "step": _steps,
    "drift": _drifts,
    "apsidal": _apsidal,
}


def offers(problem: Problem, asked: Model, theta: Parameters) -> dict[str, list[Offer]]:
    """List the linear terms that the user's model may be given, by their kind."""
    return {name: list(kind(problem, asked, theta)) for name, kind in _KINDS.items() if may_add(asked, name)}


def best_of(rivals: Sequence[Offer], left: Residuals) -> tuple[Term, float]:
    """Choose the offer and the width that gain the most, in log posterior odds."""
    columns = np.zeros((len(rivals), max(len(each.columns) for each in rivals), len(left.time)))
    for place, each in enumerate(rivals):
        columns[place, : len(each.columns)] = each.columns
    odds = np.array([(each.term.log_odds, each.widening) for each in rivals]) @ [_WIDENINGS**0, _WIDENINGS]
    gain = np.nan_to_num(left.log_bayes_factors(columns, 4.0**_WIDENINGS) + odds, nan=-np.inf)
    rival, widenings = divmod(int(np.argmax(gain)), len(_WIDENINGS))
    term, best = _widened(rivals[rival], widenings), float(gain[rival, widenings])
    undated, others = np.array([each.is_undated for each in rivals]), 0.0
    if undated[rival] and math.isfinite(best):  # the best gap stands for all of them
        others = float(logsumexp(gain[undated, widenings]) - best)
    return term._replace(log_odds=term.log_odds + others), best + others


def _widened(offer: Offer, times: int) -> Term:
    term = offer.term._replace(log_odds=offer.term.log_odds + times * offer.widening)
    if not times:
        return term
    return term._replace(priors=tuple(Normal(0.0, float(cast(Normal, x).sd * 4.0**times)) for x in term.priors))


def widest_trend(problem: Problem, asked: Model, theta: Parameters) -> tuple[Term, ...]:
    """Give a curved trend that could span the velocities, if the model may have one."""
    times = max(round(math.log(problem.scales.spread / 2 / _DRIFT, 4)), 0)
    offered = list(_trends(problem, asked, theta))[-1:] if may_add(asked, "trend") else []
    return tuple(_widened(each, times) for each in offered if each.widening == _ANY_SIZE)
