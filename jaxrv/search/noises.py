"""Rival noises for a star that has been searched: spots, activity that the indicators share, and simpler ones."""

import dataclasses

import numpy as np

from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.model.specification import may_add, noise_names
from jaxrv.search import activity, counting
from jaxrv.search.checks import checks
from jaxrv.search.duplicates import twins
from jaxrv.search.hypotheses import Hypothesis, likeliest
from jaxrv.search.planets import Search
from jaxrv.search.rotation import Rotation, in_velocities
from jaxrv.search.terms import LOG_ODDS, Term

_LEAST_REVISITS = 3  # beyond each night's first visit, for the nights' shared noise to matter
# The log-evidence that a noise must bring to stay in the stored model, over having none or having two harmonics.
_WORTH_KEEPING = {"red": 1.5, "nightly": 1.5, "sharp-spots": 3.0}


def usual(problem: Problem, sparse: bool) -> tuple[Term, ...]:
    """List the noises that every star is taken to have, though perhaps too little of them to show.

    So a planet always competes with red noise. If it could drop that, a star's slow noise would become an open orbit.
    """
    model, revisits = problem.model, len(problem.rv) - len(np.unique(problem.visits.night))
    revisits += sum(len(each.rows) for each in twins(problem.data[problem.kept]))  # two arms see the same star at once
    wanted = {"red": not sparse, "nightly": revisits >= _LEAST_REVISITS}
    names = [name for name in wanted if wanted[name] and may_add(model, name) and name not in noise_names(model)]
    return () if problem.noise.tails.heavy_tailed else tuple(Term(name) for name in names)


def _spotted(now: Hypothesis, period: float | None, log_odds: float, key: Key) -> Hypothesis:
    spotted = now._replace(asked=dataclasses.replace(now.asked, rotation_period=period))
    return spotted.with_terms((*now.terms, Term("sharp-spots", log_odds=log_odds)), key, now.theta.take(np.newaxis))


def with_spots(found: list[Hypothesis], rotation: Rotation, search: Search) -> tuple[list[Hypothesis], Rotation]:
    """Try spots at the star's rotation. If none is known, the velocities propose one, at far longer odds.

    Otherwise spots would take real planets, which are steady spots as far as velocities can tell.
    """
    now, contested, rivals = found[0], search.contested(found, search.least), []
    if not may_add(now.asked, "rotation") or any(term.period or term.heavy_tailed for term in now.problem.noise.terms):
        return found, rotation
    if rotation.log_odds > 0:
        rivals = [_spotted(each, rotation.period, LOG_ODDS["spots"], search.key) for each in contested]
        return search.with_rivals(found, rivals), rotation
    for now in contested:
        proposed = in_velocities(now.fit.linear)
        if proposed.period:
            # Spots often show best at half the period.
            odds = LOG_ODDS["spots that no indicator shows"]
            rivals.append(likeliest(*(_spotted(now, turns * proposed.period, odds, search.key) for turns in (1, 2))))
            gain = rivals[-1].score - now.score + counting.SECURE_GAIN
            rotation = proposed._replace(
                period=rivals[-1].asked.rotation_period, log_odds=gain if now is contested[-1] else 0.0
            )
    # They must beat every number of planets. They would fit a fault of the file as well, and so hide it.
    rivals = [each for each in rivals if each.score > likeliest(*found).score]
    if rivals and _shows_a_fault(found, search):
        return found, Rotation()
    return search.with_rivals(found, rivals), rotation


def _shows_a_fault(found: list[Hypothesis], search: Search) -> bool:
    stages = [each.fit.linear for each in found[: search.secure(found) + 1]]
    return any(check.name != "coherence" for check in checks(stages, [each.score for each in found]))


def with_indicators(found: list[Hypothesis], rotation: Rotation, search: Search) -> list[Hypothesis]:
    """Try a process that the velocities share with the indicators, also without a signal that one of those follows."""
    *others, last = search.contested(found, search.least)
    echoed = activity.echoed(last, search.least)
    offer = activity.offer(last, rotation, echoed, search.key)
    if offer is None:
        return found
    asked, noise = offer
    terms = [x for x in last.without("sharp-spots") if x.name != "indicator" or x.subject not in asked.activity]
    starts = [last.theta, *(each.theta for each in others[:1])]
    starts += [last.theta.without(slot) for slot in echoed if slot != last.theta.planets - 1 or not others]
    sources = [last, *others[:1], last]
    rivals = [
        source._replace(asked=asked).with_terms([*terms, noise], search.key, theta.take(np.newaxis))
        for source, theta in zip(sources, starts, strict=False)
    ]
    return search.with_rivals(found, rivals)


def simplified(found: list[Hypothesis], search: Search) -> list[Hypothesis]:
    """Leave out of the secure planets' model each noise that the data do not ask for, and so for larger numbers."""
    count, found = search.secure(found), list(found)
    for term in (term for term in found[count].terms[::-1] if term.name in _WORTH_KEEPING):
        spare = (term._replace(name="spots"),) if term.name == "sharp-spots" else ()
        trial = found[count].with_terms(found[count].without(term.name) + spare, search.key)
        loss = found[count].score - found[count].credit - trial.score
        if loss < _WORTH_KEEPING[term.name]:
            larger = [
                x.with_terms(x.without(term.name) + spare, search.key, x.fit.at_modes) if term in x.terms else x
                for x in found[count + 1 :]
            ]
            credit = max(found[count].credit + loss, 0)
            found[count:] = [each._replace(credit=credit) for each in (trial, *larger)]
    return found
