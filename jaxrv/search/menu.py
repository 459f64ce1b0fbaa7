"""The linear terms that inference may add to a model, each with its prior odds and its prior.

A term's prior says how large such effects are in stars and instruments, whatever planets this star has. It is a
Gaussian of the usual width; or of 4, 16, ... times that width, each half as likely as the one before.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrv.model.datasets import precession
from jaxrv.model.defaults import likely_range, settle
from jaxrv.model.priors import Choice, Normal, Settled
from jaxrv.model.problem import Problem
from jaxrv.model.specification import ADDITIONS, Model, may_add, noise_names, noise_variables
from jaxrv.model.terms import NOISES, drifts, regressors, seasonal, steps, trend
from jaxrv.model.terms.steps import Step
from jaxrv.posterior import predict
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import gaussian_stand_in
from jaxrv.search import screening
from jaxrv.search.residuals import Residuals

# Log prior odds. Together they give under one star in twenty with white noise a term that it does not need.
_TREND, _REGRESSOR, _SEASONAL, _DATED_STEP, _ANY_STEP = -2.0, -2.5, -2.5, -2.0, -3.5
_INSTRUMENT_DRIFT, _APSIDAL, LARGE_ERRORS = -4.0, -5.0, -4.0
_CLAIMED_TREND = -12.0  # where a listed planet could cause the drift: a trend must then fit what no orbit can
# The usual widths, in m/s: of a step, of a trend at the data's end, and for one standard deviation of an indicator.
_STEP_SIZE, _DRIFT, _SENSITIVITY = 10.0, 20.0, 4.0
_WIDER = 4.0 ** np.arange(8)
LEAST_SIDE, _MOST_GAPS = 3, 400  # nights on each side of a step, and places that are tried for it


class Term(NamedTuple):
    name: str  # one of `specification.ADDITIONS`
    subject: Any  # a trend's degree, an indicator's name, a step's instrument and time, an instrument, a parameter
    prior: Settled
    log_odds: float

    @property
    def labels(self) -> list[str]:
        """What the problem's columns for this term are called."""
        if self.name == "trend":
            return [trend.VARIABLES[self.subject - 1].name]
        if self.name == "step":
            return [Step(*self.subject).label]
        return list(seasonal.WAVES) if self.name == "seasonal" else [f"{self.name} {self.subject}"]


class Offer(NamedTuple):
    term: Term  # with a prior of the usual width
    columns: np.ndarray  # (column, row)
    widens: bool = True  # whether its prior may be wider than that


def model_with(asked: Model, terms: Sequence[Term], noises: Sequence[str], white: bool = False) -> Model:
    """Add terms and noises to the user's model, in place of "auto". If `white`, leave out all correlated noise."""
    names = [
        name for name in (*noise_names(asked), *noises) if NOISES[name] and not (white and NOISES[name][0].correlated)
    ]
    priors = {"rotation_amplitude": asked.noise_priors.get("amplitude"), **asked.noise_priors}
    own = {name: [term for term in terms if term.name == name] for name in ADDITIONS}
    powers: dict[int, Choice] = dict(enumerate([asked.slope, asked.curvature][: asked.trend], 1))
    powers |= {term.subject: term.prior for term in own["trend"]}
    return dataclasses.replace(
        asked,
        trend=len(powers),
        slope=powers.get(1),
        curvature=powers.get(2),
        steps=[*asked.steps, *(Step(term.subject[0], term.subject[1], term.prior) for term in own["step"])],
        sensitivities={**asked.sensitivities, **{term.subject: term.prior for term in own["indicator"]}},
        seasonal=own["seasonal"][0].prior if own["seasonal"] else asked.seasonal,
        drifts={**asked.drifts, **{term.subject: term.prior for term in own["drift"]}},
        geometry={**asked.geometry, **{term.subject: term.prior for term in own["apsidal"]}},
        error_scale={
            **asked.error_scale,
            **{term.subject: gaussian_stand_in(term.prior)[0] for term in own["error_scale"]},
        },
        noise=names or "gaussian",
        noise_priors={name: priors[name] for name in noise_variables(names) if priors.get(name) is not None},
    )


def _trends(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """A listed planet has the first claim on a drift, if its period is or could be over half the baseline."""
    waiting = [likely_range(orbit.period)[1] for orbit in problem.known[theta.planets :]]
    if max(waiting, default=0) > problem.baseline / 2:
        return
    odds = _CLAIMED_TREND if (theta.period[: len(problem.known)] > problem.baseline / 2).any() else _TREND
    for power in range(problem.model.trend + 1, 3):
        column, choice = problem.time**power, (asked.slope, asked.curvature)[power - 1]
        prior = settle(trend.VARIABLES[power - 1], choice, Normal(0.0, _DRIFT / float(np.abs(column).max() + 1e-9)))
        yield Offer(Term("trend", power, prior, odds), column[None], widens=choice is None)


def _regressors(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    for name, scores in () if asked.indicators else regressors.usable(problem.star, problem.model.steps).items():
        if name not in problem.model.sensitivities:
            yield Offer(Term("indicator", name, Normal(0.0, _SENSITIVITY), _REGRESSOR), np.nan_to_num(scores)[None])


def _seasons(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """Over less than two years the waves cannot be seen to repeat, and would only stand in for other slow terms."""
    if problem.model.seasonal is None and problem.baseline > 2 * seasonal.YEAR:
        waves = np.array([column.at(problem.rows) for column in seasonal.columns(problem.star, seasonal.USUAL)])
        yield Offer(Term("seasonal", None, seasonal.USUAL, _SEASONAL), waves, widens=False)


def _steps(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """Half of the odds are shared among the gaps by their lengths, and half alike. Dates of known changes get more."""
    dated = [(step, _DATED_STEP) for step, _, named in screening.changes(problem.data) if not named]
    for name, rows in zip(problem.data.instruments, problem.members, strict=True):
        time = problem.visits.data.time[rows]
        ends = np.flatnonzero(np.diff(problem.rows.night[rows]))[LEAST_SIDE - 1 : 1 - LEAST_SIDE]
        ends = ends[np.argsort(-np.diff(time)[ends], kind="stable")[:_MOST_GAPS]]
        for before, after in zip(time[ends].tolist(), time[ends + 1].tolist(), strict=True):
            share = ((after - before) / np.ptp(time) + 1 / len(ends)) / 2
            dated.append((Step(name, (before + after) / 2), _ANY_STEP + math.log(share)))
    usual, taken = (
        Normal(0.0, _STEP_SIZE),
        [steps.after(problem.star, s, problem.rows).tobytes() for s in problem.model.steps],
    )
    for step, odds in dated:
        if (later := steps.after(problem.star, step, problem.rows)).tobytes() not in taken:
            yield Offer(Term("step", (step.instrument, step.time), usual, odds), 1.0 * later[None])


def _drifts(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """With one instrument, or where the others do not run beside it, a drift cannot be told from the star's trend."""
    for name, rows in zip(problem.data.instruments, problem.members, strict=True):
        own = problem.time[rows]
        beside = np.sum((problem.time > own.min()) & (problem.time < own.max()) & ~rows)
        if name not in problem.model.drifts and min(beside, len(own)) >= 2 * LEAST_SIDE:
            column = drifts.column(problem.star, name, None).at(problem.rows)
            prior = Normal(0.0, _STEP_SIZE / float(np.abs(column).max()))
            yield Offer(Term("drift", name, prior, _INSTRUMENT_DRIFT), column[None])


def _apsidal(problem: Problem, asked: Model, theta: Parameters) -> Iterator[Offer]:
    """The column is t dv/d(omega). It takes several orbits to tell that from the orbit's own shape."""
    if theta.planets and precession.RATE.name not in problem.geometry and 3 * theta.period[0] < problem.baseline:
        turned = predict.curves(
            problem, theta._replace(omega=theta.omega + np.pi / 2), problem.time, problem.rows.instrument
        )
        yield Offer(
            Term("apsidal", precession.RATE.name, precession.USUAL, _APSIDAL),
            precession.RADIANS_A_DAY * problem.time * turned[:1],
        )


_KINDS: dict[str, Callable[[Problem, Model, Parameters], Iterator[Offer]]] = {
    "trend": _trends,
    "indicator": _regressors,
    "seasonal": _seasons,
    "step": _steps,
    "drift": _drifts,
    "apsidal": _apsidal,
}
_ONE_AT_A_TIME = ("step", "drift")  # their offers are rival places for one term


def offers(
    problem: Problem, asked: Model, theta: Parameters, kinds: Sequence[str] = tuple(_KINDS)
) -> list[list[Offer]]:
    """List what could be added to a fit, in groups of rivals."""
    groups = []
    for name in (name for name in kinds if may_add(asked, name)):
        own = list(_KINDS[name](problem, asked, theta))
        groups += [own] * bool(own) if name in _ONE_AT_A_TIME else [[each] for each in own]
    return groups


def best_of(rivals: Sequence[Offer], left: Residuals) -> tuple[Term, float]:
    """Choose the offer and the width that gain the most, in log posterior odds with the noise held fixed."""
    widths = np.outer([gaussian_stand_in(each.term.prior)[1] for each in rivals], _WIDER)
    rarer = np.where(
        [[each.widens] for each in rivals], -np.log2(_WIDER) / 2 * math.log(2), np.where(_WIDER > 1, -np.inf, 0)
    )
    odds = rarer + [[each.term.log_odds] for each in rivals]
    gain = np.subtract(*left.trial(np.array([each.columns for each in rivals]), widths)) / 2 + odds
    rival, rung = divmod(int(np.argmax(np.nan_to_num(gain, nan=-np.inf))), len(_WIDER))
    term = rivals[rival].term._replace(log_odds=float(odds[rival, rung]))
    return term._replace(prior=Normal(0.0, float(widths[rival, rung]))) if rung else term, float(gain[rival, rung])
