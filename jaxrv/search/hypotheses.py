"""A hypothesis is the user's model with some terms added, and a quick fit of it. Moves change those terms.

Each move is ranked with the noise held fixed, which is cheap, and is kept only if the score rises with everything free.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrv.keys import Key
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, infers, may_add
from jaxrv.model.terms import flags
from jaxrv.search import outliers
from jaxrv.search.counting import LOG_ODDS_PER_PLANET, log_odds_per_planet
from jaxrv.search.fits import Fit
from jaxrv.search.residuals import Linearised
from jaxrv.search.terms import LEAST_SIDE, LOG_ODDS, Offer, Term, best_of, offers, problem_with
from jaxrv.search.trials import with_another_planet
from jaxrv.search.verdicts import beside_a_giant

_MOST_TRIALS, _MODES_CARRIED = 14, 3
# A move is tried if it nearly pays under the fitted noise, or if that hides it and it pays well under white noise.
_NEARLY, _ABSORBED, _WELL = -1.0, -6.0, 3.0
_CERTAIN = 1e6  # the gain of a move that the velocities alone cannot rank


class Hypothesis(NamedTuple):
    asked: Model
    terms: tuple[Term, ...]
    fit: Fit
    credit: float = 0.0  # in log odds, from a rival with as many planets that it stands for

    @property
    def problem(self) -> Problem:
        return self.fit.problem

    @property
    def theta(self) -> Parameters:
        return self.fit.theta

    @property
    def log_odds(self) -> float:
        crowded = sum(len(beside_a_giant(self.theta, *each)) for each in zip(*self.theta[:2], strict=True))
        of_planets = self.theta.planets * (log_odds_per_planet(self.asked) - LOG_ODDS_PER_PLANET)
        of_terms = sum(term.log_odds for term in self.terms)
        return self.credit + of_terms + crowded * LOG_ODDS["a planet beside a giant"] + of_planets

    @property
    def score(self) -> float:
        """The log-evidence, with the prior odds of what was added."""
        return self.fit.log_evidence + self.log_odds

    def without(self, *names: str) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.name not in names)

    def has(self, *names: str) -> bool:
        return any(term.name in names for term in self.terms)

    def with_terms(self, terms: Iterable[Term], key: Key, starts: Parameters | None = None) -> "Hypothesis":
        """Fit again under other terms, from its highest modes or from other `starts`."""
        terms, starts = tuple(terms), starts or self.fit.at_modes.take(slice(_MODES_CARRIED))
        problem = problem_with(self.problem, self.asked, terms)
        return Hypothesis(self.asked, terms, self.fit.under(problem, key, starts))


def likeliest(*rivals: Hypothesis) -> Hypothesis:
    return max(rivals, key=lambda each: each.score)


class Move(NamedTuple):
    terms: tuple[Term, ...]  # that it leads to
    gain: float  # in score, with the noise held fixed


def _rivals_of(term: Term, offered: dict[str, list[Offer]]) -> list[Offer]:
    """A trend could have another degree, and a step another place. Any term could have another width."""
    return [x for x in offered.get(term.name, []) if term.name in ("trend", "step") or x.term.subject == term.subject]


def _additions(
    now: Hypothesis, linear: Linearised, white: Linearised, offered: dict[str, list[Offer]]
) -> Iterator[Move]:
    present = {term[:2] for term in now.terms}
    for name, own in offered.items():
        new = [offer for offer in own if offer.term[:2] not in present]
        if not new or (name == "trend" and now.has("trend")):
            continue
        (term, gain), (as_white, white_gain) = best_of(new, linear.left), best_of(new, white.left)
        yield Move((*now.terms, term), _CERTAIN if name == "trend" and now.problem.witnesses else gain)
        if white_gain > _WELL + max(_ABSORBED - gain, 0):
            yield Move((*now.terms, as_white), 0.0)


def _removals(now: Hypothesis, linear: Linearised, offered: dict[str, list[Offer]]) -> Iterator[Move]:
    """Drop each linear term, or swap it for a rival: it was chosen before the latest planet was known."""
    for term in (term for term in now.terms if term.labels):
        rest, places = tuple(each for each in now.terms if each != term), term.columns_in(now.problem)
        left = linear.without(columns=places)
        worth = left.log_bayes_factors(linear.linear[places][None], 1.0).item() + term.log_odds
        yield Move(rest, -worth)
        rivals = [offer for offer in _rivals_of(term, offered) if offer.term[:2] not in [each[:2] for each in rest]]
        if rivals:
            other, gain = best_of(rivals, left)
            yield Move((*rest, other), gain - worth - 1)


def _smaller_errors(now: Hypothesis, linear: Linearised) -> Iterator[Move]:
    """Jitter can only add to an error. So errors that are too large are scaled to well below the scatter, and the
    jitter makes up the rest. That leaves it room to shrink as further planets are found."""
    problem, own = now.problem, 1 - now.problem.table.by_visit((linear.left.absorbed**2).sum(1))
    for name, rows in zip(problem.data.instruments, np.array(problem.members) & ~problem.ignored, strict=True):
        ratio = np.sum(linear.residual[rows] ** 2 / problem.variance[rows]) / max(own[rows].sum(), 1e-9)
        if name not in now.asked.error_scale and own[rows].sum() > 2 * LEAST_SIDE and 1e-6 < ratio < 1:
            term = Term(
                "error_scale",
                name,
                LOG_ODDS["error_scale"],
                (problem.model.error_scale.get(name, 1.0) * ratio**0.5 / 2,),
            )
            rest = tuple(each for each in now.terms if each[:2] != term[:2])
            yield Move(
                (*rest, term),
                own[rows].sum() * (ratio - 1 - np.log(ratio)) / 2 + term.log_odds * (rest == now.terms) - 1,
            )


def _noisier_rows(now: Hypothesis, white: Linearised) -> Iterator[Move]:
    """Give the rows that some column flags an error of their own, as large as their scatter beyond the others'."""
    problem, used = now.problem, ~now.problem.ignored
    for name in sorted((problem.rows.indicators or {}).keys() - now.asked.flagged):
        marked = flags.of_column(problem.rows, name)
        own = np.isin(problem.rows.instrument, problem.rows.instrument[marked]) & used  # the rest have their jitters
        inside, outside = white.residual[own & marked] ** 2, white.residual[own & ~marked] ** 2
        if min(len(inside), len(outside)) >= 2 * LEAST_SIDE and (excess := inside.mean() - outside.mean()) > 0:
            term = Term("flagged", name, LOG_ODDS["flagged"], (float(f"{excess**0.5:.2g}"),))
            apart = sum(len(each) * np.log(each.mean()) for each in (inside, outside))
            gain = (own.sum() * np.log(np.mean(white.residual[own] ** 2)) - apart) / 2 + term.log_odds - 1
            yield Move((*now.without("flagged"), term), gain)


def _as_terms(now: Hypothesis, corrections: dict[str, float]) -> list[Term]:
    return [Term("correction", name, odds) for name, odds in corrections.items() if name not in now.asked.corrections]


def _with_contradicted(now: Hypothesis, theta: Parameters) -> tuple[Term, ...]:
    """Add to its terms the corrections of all the rows that one draw misses by far."""
    found = (term for each in now.problem.observations for term in _as_terms(now, each.contradicted(theta)))
    return tuple(dict.fromkeys([*now.terms, *found]))


def _corrections(now: Hypothesis) -> Iterator[Move]:
    """Add each correction that an observation offers, or drop it. They are few, so all are tried."""
    for term in (term for each in now.problem.observations for term in _as_terms(now, each.worth_trying(now.theta))):
        rest = tuple(each for each in now.terms if each != term)
        yield Move(rest, 0.0) if term in now.terms else Move((*rest, term), _CERTAIN)
    yield Move(_with_contradicted(now, now.theta), _CERTAIN)


def with_rows_mended(now: Hypothesis, key: Key) -> list[Hypothesis]:
    """Seek one more planet with no trust in any one row. If it contradicts some, give it with just those corrected."""
    lenient = [each.lenient(now.theta.planets) for each in now.problem.observations]
    if "corrections" in now.asked.forbid or lenient == now.problem.observations:
        return []
    guide = with_another_planet(now.problem.observing(lenient), now.theta, key)
    terms = _with_contradicted(now, guide.theta)
    return [] if terms == now.terms else [now.with_terms(terms, key, guide.at_modes)]


def _bad_visits(now: Hypothesis, linear: Linearised, white: Linearised) -> Iterator[Move]:
    others = tuple(term for term in now.terms if term.name != "set_aside" or term.labels)
    yield from (Move(others + each, _CERTAIN) for each in outliers.single_visits(linear))
    yield from (Move((*now.terms, run), gain) for run, gain in outliers.bad_run(now.problem, white.left))
    if len(now.terms) > len(others) + 1:  # one run may be a likelier account of them
        whole = Linearised(problem_with(now.problem, now.asked, others), now.theta).as_white()
        yield from (Move((*others, run), gain) for run, gain in outliers.bad_run(whole.problem, whole.left))


def _moves(now: Hypothesis) -> list[Move]:
    """List the moves that are worth a trial, from the most promising."""
    moves = [] if "corrections" in now.asked.forbid else list(_corrections(now))
    if infers(now.asked):
        moves += _of_velocities(now)
    return sorted((move for move in moves if move.gain > _NEARLY), key=lambda move: -move.gain)


def _of_velocities(now: Hypothesis) -> list[Move]:
    linear, offered = now.fit.linear, offers(now.problem, now.asked, now.theta)
    white = linear.as_white()
    moves = [*_additions(now, linear, white, offered), *_removals(now, linear, offered)]
    if may_add(now.asked, "flagged"):
        moves += _noisier_rows(now, white)
    if may_add(now.asked, "error_scale"):
        moves += _smaller_errors(now, linear)
    if may_add(now.asked, "set_aside"):
        moves += _bad_visits(now, linear, white)
    return moves


def amended(now: Hypothesis, key: Key) -> Hypothesis:
    """Make one move after another, for as long as the score rises."""

    def name(terms: tuple[Term, ...]) -> frozenset:
        return frozenset(
            (term.name, term.subject, round(term.log_odds), *term.priors[: term.name == "flagged"]) for term in terms
        )

    tried, moves = {name(now.terms)}, _moves(now)
    while moves and len(tried) <= _MOST_TRIALS:
        terms = moves.pop(0).terms
        if name(terms) not in tried:
            tried.add(name(terms))
            trial = now.with_terms(terms, key)
            if trial.score > now.score:
                now, moves = trial, _moves(trial)
    return now


def without_trend(now: Hypothesis, key: Key) -> Hypothesis:
    """Give its best rival with no trend, in which steps or the noise may take the drift."""
    forbid = [*now.asked.forbid, "trend"] if infers(now.asked) else now.asked.forbid
    asked = dataclasses.replace(now.asked, trend=0, slope=None, curvature=None, forbid=forbid)
    return amended(now._replace(asked=asked).with_terms(now.without("trend"), key), key)
