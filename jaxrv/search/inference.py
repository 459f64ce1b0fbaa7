"""Turn the user's model into one whose rows and terms are settled. It runs on the host, and no seed changes it."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxrv.data.observations import RVData
from jaxrv.model import knowledge
from jaxrv.model.datasets import Dataset, SecondStar
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, infers, may_add, noise_names
from jaxrv.model.terms import keplerian
from jaxrv.model.terms.regressors import usable
from jaxrv.search import activity, binary, ephemerides, outliers, screening
from jaxrv.search.account import NOTHING, Account, Reason
from jaxrv.search.checks import Check
from jaxrv.search.counting import SECURE_GAIN, too_few_nights
from jaxrv.search.drafts import Draft
from jaxrv.search.duplicates import twins
from jaxrv.search.ladder import Rung, climb
from jaxrv.search.menu import model_with
from jaxrv.search.resolution import Resolution
from jaxrv.search.rotation import ANY_PERIOD, BEYOND_SPOTS, CLEAR, VELOCITIES, Rotation, in_velocities, rotation_of
from jaxrv.search.solutions import weigh, without_planets
from jaxrv.search.views import roaming_periods

# The log-evidence that a noise must bring to be sampled. Each makes a fit slower, and spots can imitate red noise.
_PRICES = {"red": 1.5, "nightly": 1.5, "spots": 3.0, "sharp-spots": 6.0, "cycle": 1.5, activity.SPOTTED: 3.0}
_SPOTS_ALONE = ANY_PERIOD + SECURE_GAIN  # spots that only the velocities show must be as secure as a companion
_WORTH_NAMING = math.log(10)  # the odds for a rotation that is not fitted
_LEAST_REVISITS = 3  # beyond each night's first visit, for the nights' shared noise to matter
# Checks that a kind of observation makes of the raw data, before anything else.
_FIRST_LOOKS: dict[Dataset, Callable[[Problem, Account, float], tuple[Problem, Account, float]]] = {
    SecondStar(): binary.checked
}


class Inference(NamedTuple):
    problem: Problem
    account: Account
    rungs: tuple[Rung, ...] = ()  # none, where only the sampler can be trusted to find the noise and the planets
    settled: Draft | None = None  # the draft that became the problem

    def own_terms(self, planets: int) -> float:
        """Give the log-evidence that this number of planets gains if it has the terms that suit it, and not these.

        That is its evidence with its own linear terms and outliers, summed over having red noise and spots or not.
        """
        random, final, draft = np.random.default_rng(0), self.settled, self.rungs[planets].draft
        assert final is not None and draft is not None
        shared = final if planets == final.theta.planets else final.with_orbits(draft.solution, random)
        spots = "sharp-spots" if "sharp-spots" in final.noises else "spots"
        options = [
            [(name,) * (name in final.noises)] if name == "nightly" else [(), (spots if "spots" in name else name,)]
            for name in draft.noises
        ]
        same = draft.terms == final.terms and (draft.problem.ignored == final.problem.ignored).all()
        scores = [
            (shared if same and noises == final.noises else draft.with_noises(noises, random)).score
            for noises in (sum(each, ()) for each in itertools.product(*options))
        ]
        return float(max(logsumexp(scores), shared.score) - shared.score)


def infer(data: RVData, model: Model, resolution: Resolution, least: int, most: int) -> Inference:
    """Settle the model for a star with `least` to `most` planets. What the user has fixed is left alone."""
    problem = Problem(data, dataclasses.replace(model, visit=resolution.visit))
    notes = [*resolution.notes, *knowledge.cut_priors(model), *knowledge.transit_priors(model)]
    account, shortest = NOTHING.adding(notes=notes), resolution.shortest
    for dataset in problem.datasets.keys() & _FIRST_LOOKS.keys() if most else ():
        problem, account, shortest = _FIRST_LOOKS[dataset](problem, account, shortest)
    problem, account = screening.screened(problem, account)
    if infers(model) and not usable(problem.star, problem.model.steps):
        note = "There are no activity indicators, and velocities alone cannot tell a steady spot from a planet."
        account = account.adding(notes=[note])
    if problem.seen.binning.average and not (problem.seen.binning.share_nights or problem.noise.tails.heavy_tailed):
        problem = problem.varied(nights="visits")  # so that every draft sees the same visits, whatever its noise

    problem, least = activity.prepared(problem), max(least, len(problem.known))
    sparse = too_few_nights(problem, max(least, 1))
    search = keplerian.orbit(problem.star, model.search, shortest, leaning=infers(model) and not sparse)
    problem = problem.varied(search=search.as_planet())
    if sparse:
        # Too few to tell what the noise is, so the visits of a night must not count as independent.
        noises = tuple(name for name in _noises_on_offer(problem, None) if name == "nightly")
        found = Inference(
            problem.under(model_with(problem.model, (), noises)), account.adding(_reasons(noises, None, model))
        )
    elif infers(model) or _suits_least_squares(problem):
        found = _searched(problem, account, least, most)
    else:
        found = Inference(problem, account)

    problem, warnings = ephemerides.checked(found.problem, wary=infers(model))
    usable_rungs = found.rungs if _suits_least_squares(problem) and not warnings else ()
    return Inference(problem, found.account.adding(warnings=warnings), usable_rungs, found.settled)


def _suits_least_squares(problem: Problem) -> bool:
    return not (problem.noise.tails.heavy_tailed or problem.noise.dense or roaming_periods(problem))


def _noises_on_offer(problem: Problem, rotation: Rotation | None) -> tuple[str, ...]:
    model, revisits = problem.model, len(problem.rv) - len(np.unique(problem.visits.night))
    revisits += sum(len(each.rows) for each in twins(problem.data[problem.kept]))  # two arms see the same star at once
    has_spots = any(term.period for term in problem.noise.terms)
    offered = {
        "red": may_add(model, "red"),
        "nightly": may_add(model, "nightly") and revisits >= _LEAST_REVISITS,
        "sharp-spots": may_add(model, "rotation") and rotation is not None and not has_spots,
    }
    possible = not problem.noise.tails.heavy_tailed
    return tuple(name for name in offered if offered[name] and possible and name not in noise_names(model))


def _searched(problem: Problem, account: Account, least: int, most: int) -> Inference:
    """Climb the ladder with every noise on offer, each free to vanish; and then drop those that are not needed."""
    given, random = problem.model, np.random.default_rng(0)
    passing = ephemerides.rows_in_transit(problem) if may_add(given, "set_aside") else {}
    problem = problem.varied(set_aside=[*given.set_aside, *passing])
    rotation = rotation_of(problem) if infers(given) else None
    asked = dataclasses.replace(problem.model, rotation_period=rotation.period if rotation else given.rotation_period)
    noises = _noises_on_offer(problem, rotation)
    problem = problem.under(model_with(asked, (), noises))
    rungs = climb(Draft(asked, (), noises, weigh(problem, without_planets(problem), None, random)), least, most, random)
    if may_add(given, "rotation") and not rotation and not any(t.period or t.heavy_tailed for t in problem.noise.terms):
        rungs, rotation = _with_spots(rungs, least, most, random)
    rungs = activity.with_indicators(rungs, rotation, least, most, random)

    # A planet that is not secure must go on competing with whatever noise could stand in for it.
    secure = [rung.draft for rung in rungs if rung.secure and rung.draft][-1]
    last = [rung.draft for count, rung in enumerate(rungs) if rung.draft and (rung.secure or count <= least)][-1]
    simplest = _with_simplest_noise(secure, random)
    settled = simplest if last is secure else last.with_noises(simplest.noises, random)

    spotted = any(term.period for term in settled.problem.noise.terms)
    clear = rotation is not None and rotation.log_odds > CLEAR
    if rotation and rotation.indicators and rotation.log_odds > _WORTH_NAMING and not spotted:
        account = account.checked(
            Check("rotation", {"rotation": rotation, "needed": VELOCITIES in rotation.indicators})
        )
    known = spotted or (rotation and clear and VELOCITIES not in rotation.indicators)
    period = rotation.period if rotation and known else given.rotation_period
    problem = settled.problem.varied(rotation_period=period, error_scale=_error_scales(settled))
    problem = Problem(problem.data, dataclasses.replace(problem.model, set_aside=given.set_aside))
    rows = ephemerides.disagreeing(last.problem, last.theta, passing) | outliers.rows_of(last)
    reasons = [*_term_reasons(settled, problem.model), *_reasons(settled.noises, rotation, problem.model)]
    return Inference(*screening.without_rows(problem, account.adding(reasons), rows), tuple(rungs), settled)


def _with_spots(
    rungs: list[Rung], least: int, most: int, random: np.random.Generator
) -> tuple[list[Rung], Rotation | None]:
    """With no indicator to show a rotation, spots are fitted only if they beat all the planets that they would replace.

    Otherwise they would take real planets, which are steady spots as far as velocities can tell. A rotation that the
    last residuals show is given back even so, to be named.
    """
    drafts = [rung.draft for rung in rungs if rung.draft]
    secure = sum(rung.secure for rung in rungs) - 1
    strong = [
        n <= len(drafts[0].problem.known) or drafts[n].score > drafts[n - 1].score + BEYOND_SPOTS
        for n in range(1, secure + 1)
    ]
    shown = None
    for count in dict.fromkeys([(*strong, False).index(False), secure]):
        if (proposed := in_velocities((draft := drafts[count]).as_white(random))) is None:
            continue
        # Spots often show best at half the period.
        trials = [_spotted(draft, turns * float(proposed.period or 0), random) for turns in (1, 2)]
        spotted = max(trials, key=lambda each: each.score)
        rotation = proposed._replace(
            period=float(spotted.theta.noise["rotation"][0]), log_odds=spotted.score - draft.score - ANY_PERIOD
        )
        if spotted.score > max(each.score for each in drafts) + _SPOTS_ALONE:
            start = spotted._replace(solution=weigh(spotted.problem, without_planets(spotted.problem), None, random))
            return climb(start, least, most, random), rotation._replace(period=spotted.asked.rotation_period)
        shown = rotation if count == secure else None
    return rungs, shown


def _spotted(draft: Draft, period: float, random: np.random.Generator) -> Draft:
    """Add spots near this period. The noise starts afresh, since they will take some of it."""
    asked, noises = dataclasses.replace(draft.asked, rotation_period=period), (*draft.noises, "sharp-spots")
    problem = draft.problem.under(model_with(asked, draft.terms, noises))
    return Draft(asked, draft.terms, noises, weigh(problem, draft.theta, None, random))


def _error_scales(draft: Draft) -> dict[str, float]:
    """Settle each inferred scale two standard deviations below the scatter, so that the jitter carries its error."""
    problem, scales = draft.problem, dict(draft.problem.model.error_scale)
    for name in (term.subject for term in draft.terms if term.name == "error_scale"):
        rows = problem.members[problem.data.instruments.index(name)] & ~problem.ignored
        ratio = np.sqrt(np.mean(draft.solution.fit.residual[0, rows] ** 2 / problem.variance[rows]))
        scales[name] = float(f"{min(scales[name] * ratio * np.exp(-((2 / rows.sum()) ** 0.5)), 1):.2g}")
    return scales


def _with_simplest_noise(draft: Draft, random: np.random.Generator) -> Draft:
    def worth(each: Draft) -> float:
        return each.solution.log_evidence - sum(_PRICES[name] for name in each.noises)

    smoother = tuple("spots" if name == "sharp-spots" else name for name in draft.noises)
    draft = max(draft.with_noises(smoother, random), draft, key=worth)
    while names := draft.noises:
        simpler = [draft.with_noises(tuple(each for each in names if each != name), random) for name in names]
        if worth(best := max(simpler, key=worth)) < worth(draft):
            break
        draft = best
    return draft


def _term_reasons(draft: Draft, model: Model) -> Iterator[Reason]:
    dates = {(step.instrument, step.time): change.what for step, change, _ in screening.changes(draft.problem.data)}
    for term in sorted(draft.terms, key=lambda term: (term.name != "step", term.name != "trend")):
        if term.name != "trend" or term.subject == draft.problem.model.trend:
            facts = {"change": dates.get(term.subject), "scale": model.error_scale.get(term.subject)}
            yield Reason(term.name, {"subject": term.subject, **facts})


def _reasons(noises: tuple[str, ...], rotation: Rotation | None, model: Model) -> list[Reason]:
    facts = {"rotation": rotation, "indicators": " and ".join(model.activity)}
    return [Reason("rotation" if "spots" in name else name.removeprefix("rough-"), facts) for name in noises]
