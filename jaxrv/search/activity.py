"""Choose the indicators that share a process with the velocities, and the priors of that joint model."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrv.data.indicators import robust_scale
from jaxrv.keys import Key
from jaxrv.model.priors import Choice, Normal
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, may_add
from jaxrv.model.terms.activity import OF_VELOCITIES
from jaxrv.model.terms.quasi_periodic import QuasiPeriodic
from jaxrv.model.terms.regressors import usable
from jaxrv.model.terms.steps import Step
from jaxrv.posterior import predict
from jaxrv.search.fits import fit_of_indicators
from jaxrv.search.hypotheses import Hypothesis
from jaxrv.search.rotation import CLEAR, VELOCITIES, Rotation, find_rotation, rotation_of
from jaxrv.search.terms import LOG_ODDS, Term, problem_with

_MOST_INDICATORS = 3  # each adds as many rows as the velocities have
_SAME_MEASURE = 0.95  # the correlation of two columns, such as S and log R'HK, that share their errors too
_ALIKE = 0.4  # the correlation of a signal with an indicator. A trial costs only time, so this is low.
_LEAST_WIDTH = 3.0  # m/s, of the prior on what the activity adds to the velocities
_NOT_HELD = {each.name for each in (*QuasiPeriodic.variables, *OF_VELOCITIES.values())} | {"jitter"}


def _most_persistent(problem: Problem) -> list[str]:
    """List the indicators whose values carry over from visit to visit, the most first; or else the best of them."""
    scores = {name: each[np.isfinite(each)] for name, each in usable(problem.star, problem.model.steps).items()}
    carried_over = {name: np.corrcoef(x[1:], x[:-1])[0, 1] * len(x) ** 0.5 for name, x in scores.items()}
    names = sorted(scores, key=lambda name: -abs(carried_over[name]))
    return [name for name in names if abs(carried_over[name]) > 3] or names[:1]


def _with_indicators(problem: Problem, model: Model, names: Sequence[str]) -> Model:
    """Keep the first few that measure different things. A line's asymmetry follows dG/dt, so it cannot define G.

    They may jump wherever the velocities were known to before the search.
    """
    scores, chosen = usable(problem.star, problem.model.steps), list[str]()
    for name in names:
        if all(abs(np.corrcoef(np.nan_to_num([scores[name], scores[x]]))[0, 1]) < _SAME_MEASURE for x in chosen):
            chosen.append(name)
    known = [Step(step.instrument, step.time) for step in model.steps]
    return dataclasses.replace(
        model,
        activity=model.activity or sorted(chosen[:_MOST_INDICATORS], key=lambda name: "bis" in name.lower()),
        activity_steps=known if model.activity_steps is None else model.activity_steps,
    )


def _held(problem: Problem, key: Key) -> dict[str, Choice | Mapping[str, Choice]]:
    """Fix the indicators' own coefficients where a fit of the indicators alone puts them.

    The velocities say little of these, and they trade along funnels that take minutes to sample. The rotation, the
    spots' life and shape, and the velocities' coefficients stay free. So does whatever the user gives a prior.
    """
    held: dict[str, Choice | Mapping[str, Choice]] = {}
    best = fit_of_indicators(problem, key).theta.noise
    for name in sorted(best.keys() - _NOT_HELD):
        own = {e.label or "": float(f"{x:.4g}") for e, x in zip(problem.noise_entries[name], best[name], strict=True)}
        held[name] = own.get("", own)
    return held


def prepared(problem: Problem, key: Key) -> Problem:
    """Fill in what the user left open in a shared noise that they named: its indicators, and the rotation."""
    model, rotation = problem.model, Rotation()
    if not problem.indicators:
        return problem
    if "rotation" in problem.noise_entries.keys() - model.noise_priors:
        rotation = rotation_of(problem)
        if rotation.log_odds < 0:
            rotation = find_rotation(problem, {VELOCITIES: problem.rv - problem.centre @ problem.design})
    model = _with_indicators(problem, model, rotation.of_activity or _most_persistent(problem))
    problem = problem.under(dataclasses.replace(model, rotation_period=model.rotation_period or rotation.period))
    return problem.varied(noise_priors=_held(problem, key) | dict(model.noise_priors))


def echoed(now: Hypothesis, least: int) -> dict[int, str]:
    """Give the slot of the signal that an indicator follows best, with that indicator; if any is worth a trial."""
    curves, likeness = predict.planet_curves(now.theta, now.problem.time), {}
    for name, score in usable(now.problem.star, now.problem.model.steps).items():
        known = np.isfinite(score)
        for slot in range(least, now.theta.planets):
            likeness[slot, name] = abs(np.corrcoef(curves[slot, known], score[known])[0, 1])
    return dict(sorted((each for each in likeness if likeness[each] > _ALIKE), key=likeness.__getitem__)[-1:])


def offer(now: Hypothesis, rotation: Rotation, echoes: dict[int, str], key: Key) -> tuple[Model, Term] | None:
    """Spots are offered where both the indicators and the velocities show them. A cycle alone is offered where the
    velocities or a signal follow an indicator. Their coefficients get priors as wide as what they might explain.
    """
    asked, problem = now.asked, now.problem
    is_named = any(
        term.shared or term.period or term.heavy_tailed for term in problem_with(problem, asked, ()).noise.terms
    )
    if is_named or not may_add(asked, "activity") or asked.covariance is not None:
        return None
    followed = [*echoes.values(), *(str(term.subject) for term in now.terms if term.name == "indicator")][:1]
    shown = _most_persistent(problem) if rotation.log_odds == np.inf else rotation.of_activity
    if shown and (now.has("sharp-spots") or (now.has("indicator") and CLEAR < rotation.log_odds < np.inf)):
        asked = dataclasses.replace(asked, rotation_period=asked.rotation_period or rotation.period)
        odds = (
            LOG_ODDS["spots"] + LOG_ODDS["shared activity"] + LOG_ODDS["shared spots, for each visit"] * len(problem.rv)
        )
        term, names = Term("rough-activity", log_odds=odds), [*shown[:2], *followed]
    elif followed or asked.activity:
        term, names = Term("cycle", log_odds=LOG_ODDS["shared activity"]), followed
    else:
        return None
    asked = _with_indicators(problem, asked, names)
    unexplained = predict.residuals(problem, now.theta) + predict.planet_curves(now.theta, problem.time)[
        list(echoes)
    ].sum(0)
    usual = Normal(0.0, float(f"{max(robust_scale(unexplained), _LEAST_WIDTH):.2g}"))
    priors = _held(problem_with(problem, asked, [term]), key) | {each.name: usual for each in OF_VELOCITIES.values()}
    return dataclasses.replace(asked, noise_priors={**priors, **asked.noise_priors}), term
