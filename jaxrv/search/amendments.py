"""Add and remove the terms of the menu, one at a time.

Each change is proposed with the noise held fixed, which is cheap, and kept only if the score rises with the noise free.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrv.model.specification import infers, may_add
from jaxrv.search import menu, outliers
from jaxrv.search.drafts import Draft
from jaxrv.search.menu import Term
from jaxrv.search.residuals import Residuals
from jaxrv.search.solutions import carried, refit, white_noise

_MOST_TRIALS = 8
# A change is weighed if it nearly pays under the fitted noise, or if that hides it and it pays well under white.
_NEARLY, _ABSORBED, _WELL = -1.0, -6.0, 3.0


class Proposal(NamedTuple):
    name: str  # each is tried once
    terms: tuple[Term, ...]
    gain: float  # in score, with the noise held fixed
    outlying: np.ndarray | None = None  # if the outliers change too


def _additions(draft: Draft, offers: list[list[menu.Offer]], left: Residuals) -> list[Proposal]:
    found = [menu.best_of(rivals, left) for rivals in offers]
    proposals = []
    for term, gain in found:
        # A curvature comes with a slope.
        needed = [each for each, _ in found if each.name == term.name == "trend" and each.subject < term.subject]
        name = f"step {len(draft.terms)}" if term.name == "step" else f"{term.name} {term.subject}"
        proposals.append(Proposal(name, (*draft.terms, *needed, term), gain + sum(each.log_odds for each in needed)))
    return proposals


def _removals(draft: Draft, left: Residuals) -> Iterator[Proposal]:
    """What a term is worth is the Savage-Dickey ratio: its prior's density at zero over its posterior's."""
    problem, (solver, fit, *_) = draft.problem, draft.solution
    kinds = {"sensitivity": "indicator ", "drift": "drift ", "offset": "offset "}  # their labels may be alike
    labels = [kinds.get(variable.name, "") + (label or variable.name) for variable, label, _ in problem.entries]
    labels = labels[: len(problem.columns)]
    place, variance = solver.coefficients(fit.theta)[0, -len(labels) :], left.variances[-len(labels) :] + 1e-300
    worth = dict(zip(labels, (place**2 / variance + np.log(variance)) / 2, strict=True))
    for term in draft.terms:
        if term.name == "error_scale" or (term.name == "trend" and term.subject < problem.model.trend):
            continue
        rest, gain = tuple(each for each in draft.terms if each != term), -sum(worth.get(x, 0) for x in term.labels)
        yield Proposal(f"{term.name} {term.subject}", rest, gain - term.log_odds)
        if term.name == "step":
            yield from _moved(draft, term, rest, draft.theta.linear[labels.index(term.labels[0])])


def _moved(draft: Draft, step: Term, rest: tuple[Term, ...], size: float) -> Iterator[Proposal]:
    """A step was placed before the latest planet was known. If it is a few rows out, those now pass for outliers."""
    residual = draft.solution.fit.residual[0]
    outlying = residual * draft.problem.ignored * (np.abs(residual) > 2 * abs(size))
    problem = draft.problem.under(menu.model_with(draft.asked, rest, draft.noises), outlying)
    left = Residuals.of(*refit(problem, carried(draft.solution.fit.theta, draft.problem, problem), draft.theta.noise))
    for rivals in menu.offers(problem, draft.asked, draft.theta, ["step"]):
        if (other := menu.best_of(rivals, left)[0]).subject != step.subject:
            yield Proposal(f"move {step.subject}", (*rest, other), 0.0, outlying)


def _smaller_errors(draft: Draft, left: Residuals) -> Iterator[Proposal]:
    """Jitter can only add to an error. So errors that are too large are scaled to well below the scatter, and the
    jitter makes up the rest. That leaves it room to shrink as further planets are found."""
    problem, own = draft.problem, 1 - draft.problem.table.by_visit((left.absorbed**2).sum(1))
    for name, rows in zip(problem.data.instruments, problem.members, strict=True):
        rows = rows & ~problem.ignored
        ratio = np.sum(draft.solution.fit.residual[0, rows] ** 2 / problem.variance[rows]) / max(own[rows].sum(), 1e-9)
        if name not in draft.asked.error_scale and own[rows].sum() > 2 * menu.LEAST_SIDE and 1e-6 < ratio < 1:
            scale = problem.model.error_scale.get(name, 1.0) * ratio**0.5 / 2
            term = Term("error_scale", name, float(scale), menu.LARGE_ERRORS)
            rest = tuple(each for each in draft.terms if each[:2] != term[:2])
            gain = own[rows].sum() * (ratio - 1 - np.log(ratio)) / 2 + term.log_odds * (rest == draft.terms)
            yield Proposal(f"error_scale {name}", (*rest, term), gain - 1)


def _proposals(draft: Draft) -> list[Proposal]:
    problem, (solver, fit, *_) = draft.problem, draft.solution
    offers, left = menu.offers(problem, draft.asked, draft.theta), Residuals.of(solver, fit)
    fitted = _additions(draft, offers, left)
    white = Residuals.of(*refit(problem, fit.theta, white_noise(problem, draft.theta.noise["jitter"])))
    both = zip(fitted, _additions(draft, offers, white), strict=True)
    absorbed = [as_white for own, as_white in both if own.gain > _ABSORBED and as_white.gain > _WELL]
    others = [*_removals(draft, left), *(_smaller_errors(draft, left) if may_add(draft.asked, "error_scale") else ())]
    if may_add(draft.asked, "set_aside") and (run := outliers.bad_run(draft, white)):
        others.append(Proposal("bad run", draft.terms, *run))
    promising = [each for each in (*fitted, *others) if each.gain > _NEARLY]
    return sorted(promising, key=lambda each: -each.gain) + absorbed


def amend(draft: Draft, random: np.random.Generator) -> Draft:
    """Make one change after another, for as long as the score rises."""
    if not infers(draft.asked):
        return draft
    draft, tried = outliers.screened(draft, random), set[str]()
    proposals = _proposals(draft)
    for _ in range(_MOST_TRIALS):
        proposal = next((each for each in proposals if each.name not in tried), None)
        if proposal is None:
            break
        tried.add(proposal.name)
        trial = draft.with_terms(proposal.terms, proposal.outlying, random)
        if trial.score > draft.score:
            draft = outliers.screened(trial, random)
            proposals = _proposals(draft)
    return draft
