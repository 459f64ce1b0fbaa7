"""Find the planets, one after another, and amend the model round each number of them. This is the one search."""

from typing import NamedTuple

import numpy as np

from jaxrv.model.problem import Problem
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.search.amendments import amend
from jaxrv.search.counting import LOG_ODDS_PER_PLANET, SECURE_GAIN
from jaxrv.search.drafts import Draft
from jaxrv.search.menu import model_with
from jaxrv.search.solutions import Solution, carried, reweigh, weigh
from jaxrv.search.trials import alike
from jaxrv.search.views import View, look

# These three only save time. All are in log-evidence.
_NOISE_MATTERS = 1.5  # if correlated noise gains less, a search under it would repeat the one under white noise
_DECISIVE = 25.0  # such a planet is taken, and any rival can wait for the next turn
_FAR_BEHIND = 15.0  # under white noise: more than amendments would win back

_EARLY = 4  # planets: as in `counting.worth_going_on`, only the first three may hide behind another
_SPIKE = 0.8  # the eccentricity above which an orbit can fit single nights


class Rung(NamedTuple):
    """What the search found with one number of planets."""

    draft: Draft | None  # the best, under the terms that suit it. None if the last planet had no chance.
    views: tuple[View, ...] = ()
    white: Solution | None = None  # the best under white noise, if that would claim its last planet
    secure: bool = True


def _look(solution: Solution, rivals: list[Parameters], random: np.random.Generator) -> View:
    noises = solution.noises if solution.problem.noise.strengths else {}
    return look(solution.problem, concatenate([solution.fit.theta, *rivals]), solution.theta.noise, noises, random)


def _with_one_more(rung: Rung, forced: bool, random: np.random.Generator) -> tuple[list[Draft], Rung]:
    """The noise or an amendment may have absorbed a planet, so it is sought with them and without them.

    The last of the drafts is the one found with no amendment.
    """
    assert rung.draft is not None
    draft, problem, white = rung.draft, rung.draft.problem, rung.draft.as_white(random)
    views = [_look(white, [view.wells_in(white.problem) for view in rung.views[:1]], random)]
    found = weigh(white.problem, views[0].fits.theta.take(0), None, random)
    gain, rivals = found.log_evidence - white.log_evidence, []
    if forced or gain > 0:
        rivals.append(draft.with_orbits(found, random) if problem.noise.strengths else draft._replace(solution=found))
    decisive = bool(rivals) and rivals[0].score > draft.score + _DECISIVE
    if draft.solution.log_evidence > white.log_evidence + _NOISE_MATTERS and not decisive:
        views.append(_look(draft.solution, [], random))
        other = views[-1].fits.theta.take(0)
        if views[-1].gain[0] > -SECURE_GAIN and not (rivals and alike(problem, found.theta, other)):
            rivals.append(draft._replace(solution=weigh(problem, other, draft.solution.noises, random)))
    rivals = sorted(rivals, key=lambda each: each.score)[-1:]
    if draft.terms or problem.ignored.any():
        plain = _unamended(draft, white=True)
        view = _look(reweigh(draft.solution, plain, random), [], random)
        rival = Draft(draft.asked, (), (), weigh(plain, view.fits.theta.take(0), None, random))
        close = rival.score > draft._replace(solution=found).score - _FAR_BEHIND
        if (forced or close) and not alike(problem, found.theta, rival.theta):
            bare = _unamended(draft, white=False)
            rivals.append(
                Draft(draft.asked, (), draft.noises, weigh(bare, carried(rival.theta, plain, bare), None, random))
            )
            views.append(view)
    return rivals, Rung(None, tuple(views), found if gain > SECURE_GAIN else None, secure=False)


def _unamended(draft: Draft, white: bool) -> Problem:
    return draft.problem.under(model_with(draft.asked, (), draft.noises, white), np.zeros(len(draft.problem.rv)))


def climb(start: Draft, least: int, most: int, random: np.random.Generator) -> list[Rung]:
    """Give a rung for 0, 1, ... planets, up to `most` or to the first planet beyond `least` that is not secure.

    Two planets of like size hide each other. So after an early one that is only likely, the next is tried too, and
    both are kept if they are secure together.
    """
    rungs = [Rung(amend(start, random))]
    while len(rungs) <= most and (higher := _next_rung(rungs, least, random)):
        rungs = higher
        (*_, below, last), planets = (rung.draft for rung in rungs), len(rungs) - 1
        if last and (rungs[-1].secure or planets <= least):
            continue
        if not (below and last and planets < min(most, _EARLY) and last.score > below.score - LOG_ODDS_PER_PLANET):
            break
        further = _next_rung(rungs, least, random)
        if not (further and (both := further[-1].draft) and both.score > below.score + 2 * SECURE_GAIN):
            break
        rungs = [*further[:-2], *(rung._replace(secure=True) for rung in further[-2:])]
    return rungs


def _next_rung(rungs: list[Rung], least: int, random: np.random.Generator) -> list[Rung] | None:
    """Give the ladder with one more rung, or None if the nights run out. The rung below may be amended too."""
    (*lower, last), planets = rungs, len(rungs)
    draft, forced = last.draft, planets <= least
    assert draft is not None
    if not forced and draft.problem.nights <= draft.problem.free_parameters(planets):
        return None
    rivals, rung = _with_one_more(last, forced, random)
    amended = [amend(each, random) for each in rivals if forced or each.score > draft.score - SECURE_GAIN]
    best = max(amended, key=lambda each: each.score, default=None)
    if best is not None and best.terms != draft.terms and best.theta.e[-1] > _SPIKE:
        # The spike may stand on outliers that were hidden for want of the terms that came with it.
        again = amend(best.with_orbits(draft.solution, random), random)
        draft = again if again.score > draft.score else draft
    secure = best is not None and (best.score > draft.score + SECURE_GAIN or planets <= len(draft.problem.known))
    if forced and not secure and any(term.name == "trend" for term in draft.terms):
        best = rivals[-1]  # a planet that was asked for has the first claim on a drift
    return [*lower, last._replace(draft=draft), rung._replace(draft=best, secure=secure)]
