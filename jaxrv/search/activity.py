"""Choose the indicators that share a process with the velocities, and decide whether to fit them together."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrv.data.indicators import robust_scale
from jaxrv.model.priors import Choice, Normal
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, may_add
from jaxrv.model.terms.activity import OF_VELOCITIES
from jaxrv.model.terms.quasi_periodic import QuasiPeriodic
from jaxrv.model.terms.regressors import usable
from jaxrv.model.terms.steps import Step
from jaxrv.posterior import predict
from jaxrv.posterior.parameters import Parameters
from jaxrv.search.drafts import Draft
from jaxrv.search.indicator_fit import peak
from jaxrv.search.ladder import Rung, climb
from jaxrv.search.menu import model_with
from jaxrv.search.rotation import ANY_PERIOD, BEYOND_SPOTS, VELOCITIES, Rotation, find_rotation, rotation_of
from jaxrv.search.solutions import carried, weigh, without_planets

SPOTTED = "rough-activity"  # what the fit tries unasked. The smooth kind predicts as well, and is far slower.
_MOST_INDICATORS = 3  # each adds as many rows as the velocities have
_SAME_MEASURE = 0.95  # the correlation of two columns, such as S and log R'HK, that share their errors too
_WORTH_A_SEARCH, _PRICE_OF_A_PLANET = 1.5, 15.0  # in log-evidence. The latter is the most that one could waste.
_SPOTS_PER_VISIT = 0.04  # shared spots are slow, so they must shrink the error of each visit's prediction by 4%
_ALIKE = 0.4  # the correlation of a signal with an indicator. A trial costs only time, so this is low.
_LEAST_WIDTH = 3.0  # m/s, of the prior on what the activity adds to the velocities
_SPOTS = {each.name for each in QuasiPeriodic.variables}


def _distinct(problem: Problem, names: Sequence[str]) -> list[str]:
    """Keep the first few that measure different things. A line's asymmetry follows dG/dt, so it cannot define G."""
    scores, chosen = usable(problem.star, problem.model.steps), list[str]()
    for name in dict.fromkeys(names):
        alike = (np.corrcoef(np.nan_to_num([scores[name], scores[other]]))[0, 1] for other in chosen)
        if len(chosen) < _MOST_INDICATORS and all(abs(each) < _SAME_MEASURE for each in alike):
            chosen.append(name)
    return sorted(chosen, key=lambda name: "bis" in name.lower())


def _most_persistent(problem: Problem) -> list[str]:
    """List the indicators whose values carry over from visit to visit, the most first; or else the best of them."""
    scores = {name: each[np.isfinite(each)] for name, each in usable(problem.star, problem.model.steps).items()}
    carried_over = {name: np.corrcoef(x[1:], x[:-1])[0, 1] * len(x) ** 0.5 for name, x in scores.items()}
    names = sorted(scores, key=lambda name: -abs(carried_over[name]))
    return [name for name in names if abs(carried_over[name]) > 3] or names[:1]


def _with_indicators(problem: Problem, model: Model, names: Sequence[str]) -> Model:
    """The indicators may jump wherever the velocities were known to before the search."""
    known = [Step(step.instrument, step.time) for step in model.steps]
    return dataclasses.replace(
        model,
        activity=model.activity or _distinct(problem, names),
        activity_steps=known if model.activity_steps is None else model.activity_steps,
    )


def prepared(problem: Problem) -> Problem:
    """Fill in what the user left open in a shared noise that they named: its indicators, and the rotation."""
    model, rotation = problem.model, None
    if not problem.indicators:
        return problem
    if "rotation" in problem.noise_entries and "rotation" not in model.noise_priors:
        rotation = rotation_of(problem) or _in_velocities(problem)
    shown = [name for name in rotation.indicators if name != VELOCITIES] if rotation else []
    model = _with_indicators(problem, model, shown or _most_persistent(problem))
    period = rotation.period if rotation else model.rotation_period
    problem = problem.under(dataclasses.replace(model, rotation_period=period))
    return problem.varied(noise_priors=_held(problem) | dict(model.noise_priors))


def _held(problem: Problem) -> dict[str, Choice | Mapping[str, Choice]]:
    """Fix the indicators' own coefficients where a fit of the indicators alone puts them.

    The velocities say little of these, and they trade along funnels that take minutes to sample. The rotation, the
    spots' life and shape, and the velocities' coefficients stay free. So does whatever the user gives a prior.
    """
    held: dict[str, Choice | Mapping[str, Choice]] = {}
    for name, values in peak(problem).centre.items():
        own = {e.label or "": float(f"{x:.4g}") for e, x in zip(problem.noise_entries[name], values, strict=True)}
        if name not in _SPOTS:
            held[name] = own.get("", own)
    return held


def _in_velocities(problem: Problem) -> Rotation | None:
    residual = problem.rv - problem.centre @ problem.design
    return find_rotation(problem, {VELOCITIES: np.clip(residual / (robust_scale(residual) + 1e-300), -4, 4)})


def _shared_model(
    draft: Draft, noise: str, names: Sequence[str], doubted: list[int], random: np.random.Generator
) -> Model:
    """The velocities' coefficients get priors as wide as what they might explain, with the `doubted` slots' signals."""
    asked = _with_indicators(draft.problem, draft.asked, names)
    held = _held(draft.problem.under(model_with(asked, (), (noise,))))
    scatter = robust_scale(
        draft.as_white(random).fit.residual[0] + predict.planet_curves(draft.theta, draft.problem.time)[doubted].sum(0)
    )
    held |= {each.name: Normal(0.0, float(f"{max(scatter, _LEAST_WIDTH):.2g}")) for each in OF_VELOCITIES.values()}
    return dataclasses.replace(asked, noise_priors={**held, **asked.noise_priors})


def _echoed(draft: Draft, least: int) -> tuple[int, str] | None:
    """Give the slot of the signal that an indicator follows best, and that indicator; if any is worth a trial."""
    problem, theta = draft.problem, draft.theta
    curves, likeness = predict.planet_curves(theta, problem.time), {}
    for name, score in usable(problem.star, problem.model.steps).items():
        known = np.isfinite(score)
        for slot in range(least, theta.planets):
            likeness[slot, name] = abs(np.corrcoef(curves[slot, known], score[known])[0, 1])
    return max((each for each in likeness if likeness[each] > _ALIKE), key=likeness.__getitem__, default=None)


def _offer(drafts: Sequence[Draft], rotation: Rotation | None, echoing: list[str]) -> tuple[str, list[str]] | None:
    """Spots are offered where indicators show the rotation, and a cycle alone where the velocities follow one."""
    asked, problem = drafts[0].asked, drafts[0].problem
    named = any(term.shared or term.period or term.heavy_tailed for term in problem.under(asked).noise.terms)
    if named or not may_add(asked, "activity") or asked.covariance is not None:
        return None
    followed = echoing + [term.subject for draft in drafts[::-1] for term in draft.terms if term.name == "indicator"]
    shown = [name for name in rotation.indicators if name != VELOCITIES] if rotation else []
    if rotation and not rotation.indicators:  # the user gave it
        shown = _most_persistent(problem)
    if rotation and rotation.period and (shown or asked.activity) and may_add(asked, "rotation"):
        names = [*shown[:2], *followed[:1]]
        both = [problem.under(model_with(_with_indicators(problem, asked, names), (), [x])) for x in (SPOTTED, "cycle")]
        # A smooth cycle can pass for a rotation, against the rough wandering that the search for one allows.
        if not rotation.indicators or peak(both[0]).log_evidence > peak(both[1]).log_evidence + ANY_PERIOD:
            return SPOTTED, names
    return ("cycle", followed[:1]) if followed or asked.activity else None


def with_indicators(
    rungs: list[Rung], rotation: Rotation | None, least: int, most: int, random: np.random.Generator
) -> list[Rung]:
    """Search again under the joint model, if it predicts the velocities better than what the search has found.

    It is also tried without the planet that is likeliest to be the activity itself.
    """
    drafts = [rung.draft for count, rung in enumerate(rungs) if rung.draft and (rung.secure or count <= least)]
    last, echoed = drafts[-1], _echoed(drafts[-1], least)
    if (offer := _offer(drafts, rotation, [echoed[1]] if echoed else [])) is None:
        return rungs
    doubted = echoed[0] if echoed else last.theta.planets - 1
    is_weak = doubted >= least and last.score < drafts[-2].score + BEYOND_SPOTS
    asked = _shared_model(last, *offer, [doubted] * bool(echoed), random)
    noises = (*(name for name in last.noises if "spots" not in name), offer[0])
    terms = tuple(term for term in last.terms if term.name != "indicator" or term.subject not in asked.activity)
    problem = last.problem.under(model_with(asked, terms, noises))

    def joint_score(theta: Parameters) -> float:
        return Draft(asked, terms, noises, weigh(problem, carried(theta, last.problem, problem), None, random)).score

    price = _WORTH_A_SEARCH + _SPOTS_PER_VISIT * len(problem.rv) * (offer[0] == SPOTTED)
    score, to_beat = joint_score(last.theta), max(draft.score for draft in drafts) + price
    if score < to_beat and (echoed or (is_weak and score > to_beat - _PRICE_OF_A_PLANET)):
        score = joint_score(last.theta.without(doubted))
    if score < to_beat:
        return rungs
    problem = drafts[0].problem.under(model_with(asked, (), noises), np.zeros(len(drafts[0].problem.rv)))
    return climb(Draft(asked, (), noises, weigh(problem, without_planets(problem), None, random)), least, most, random)
