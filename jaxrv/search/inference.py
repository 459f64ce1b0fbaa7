"""From the user's model to a hypothesis for each number of planets, with the reasons for what was added."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.model import knowledge
from jaxrv.model.datasets import SecondStar
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model, infers, may_add
from jaxrv.model.terms import NOISES, keplerian
from jaxrv.model.terms.regressors import usable
from jaxrv.posterior import predict
from jaxrv.prose import series
from jaxrv.search import activity, binary, ephemerides, noises, outliers, resolution, screening
from jaxrv.search.account import Account, Reason
from jaxrv.search.checks import Check
from jaxrv.search.counting import too_few_nights
from jaxrv.search.fits import carried, checked, explore, without_planets
from jaxrv.search.hypotheses import Hypothesis, amended, likeliest
from jaxrv.search.planets import Earlier, Search
from jaxrv.search.resolution import Resolution
from jaxrv.search.rotation import CLEAR, VELOCITIES, Rotation, rotation_of
from jaxrv.search.terms import problem_with
from jaxrv.search.trials import reconsidered

_MOST_SEARCHES = 3  # a first, one that reaches ultra-short periods, and one with the visits that those need
_WORTH_NAMING = math.log(10)  # the odds for a rotation that is not fitted
_KINDS = {"spots": "rotation", "sharp-spots": "rotation", "rough-activity": "activity"}  # as the summary names them


class Inference(NamedTuple):
    hypotheses: list[Hypothesis]  # with 0, 1, ... planets
    secure: int  # the number of planets that are beyond doubt
    account: Account  # of what was done before the search
    rotation: Rotation
    in_transit: dict[int, tuple[int, int]]  # rows that the search left out
    search: Search

    def resumed(self, source: Problem, draws: Parameters) -> "Inference":
        """Go on from draws in a mode that the search missed."""
        now, key = self.hypotheses[draws.planets], self.search.key
        better = amended(now.with_terms(now.terms, key, carried(draws, source, now.problem)), key)
        found = self.search.run([*self.hypotheses[: draws.planets], likeliest(now, better)])
        return self._replace(hypotheses=found, secure=self.search.secure(found))

    def rows_aside(self, now: Hypothesis) -> tuple[tuple[int, ...], Account]:
        """List the rows that a hypothesis sets aside, and give the account with their reasons."""
        rows = ephemerides.disagreeing(now.problem, now.theta, self.in_transit)
        if now.problem.faults:
            rows |= outliers.rows_of(now.fit.linear)
        restored = dataclasses.replace(now.asked, set_aside=sorted({*now.asked.set_aside} - {*self.in_transit}))
        model, account = screening.without_rows(now.problem.data, restored, self.account, rows)
        return tuple(model.set_aside), account

    def model_of(self, now: Hypothesis, set_aside: tuple[int, ...]) -> Model:
        """Give a hypothesis's model with these rows set aside, and with any rotation that the indicators make clear."""
        model, rotation = now.problem.model, self.rotation
        is_clear = rotation.log_odds > CLEAR and rotation.of_activity
        period = model.rotation_period or (rotation.period if is_clear else None)
        return dataclasses.replace(model, set_aside=set_aside, rotation_period=period, error_scale=_error_scales(now))

    def explained(self, now: Hypothesis, model: Model, account: Account) -> Account:
        """Add the reasons for a hypothesis's terms."""
        dates = {step.time: change.what for step, change, _ in screening.changes(now.problem.data)}
        rotation = self.rotation._replace(period=model.rotation_period or self.rotation.period)
        reasons, sizes = [], {**model.error_scale, **model.flagged}
        for name, subject, *_ in sorted(
            now.without("set_aside", "correction"), key=lambda x: (x.name in NOISES, x.name != "step")
        ):
            facts = {"subject": subject, "rotation": rotation, "indicators": series(model.activity)}
            facts |= {"change": dates.get(getattr(subject, "time", 0)), "scale": sizes.get(str(subject))}
            reasons.append(Reason(_KINDS.get(name, name), facts))
        for each in (each for observation in now.problem.observations for each in observation.corrections.values()):
            reasons.append(Reason("correction", each._asdict()))
            account = account.adding(warnings=[each.reason] if each.warns else [])
        is_spotted = any(term.period for term in now.problem.noise.terms)
        if rotation.indicators and rotation.log_odds > _WORTH_NAMING and not is_spotted:
            facts = {"rotation": rotation, "needed": VELOCITIES in rotation.indicators}
            account = account.adding(checks=[Check("rotation", facts)])
        return account.adding(terms=reasons)


def infer(data: RVData, model: Model, search: Search, earlier: Earlier | None = None) -> Inference:
    """Search the star. What the user has fixed is left alone. The planets of an `earlier` answer need no search.

    It starts again if what it finds calls for shorter visits or shorter periods, or another prior for a transit.
    """
    wanted, warnings = resolution.first(Problem(data, model)), list[str]()
    if earlier and earlier.best.period.min(initial=np.inf) < wanted.shortest:
        wanted = wanted._replace(shortest=keplerian.ULTRA_SHORT)
    for _ in range(_MOST_SEARCHES):
        now, found = wanted, _searched(data, model, wanted, search, earlier)
        stages = found.hypotheses[: found.secure + 1]
        wanted = resolution.finer(stages, model, now) if len(data) else now
        best, before = stages[-1].theta, model
        model, contradictions = ephemerides.checked(model, found.hypotheses, search.key)
        listed = zip((orbit.planet for orbit in stages[-1].problem.known), best.period, best.k, strict=False)
        model, warnings = knowledge.with_giants(model, list(listed)), warnings + contradictions
        is_same = list(model.planets) == list(before.planets)
        if wanted == now and is_same:
            break
        # Only shorter visits leave the planets as they were. A shorter period may explain several of them.
        still_hold = is_same and wanted.shortest == now.shortest
        earlier = Earlier(stages[-1].problem, stages[-1].theta) if still_hold else None
    return found._replace(account=found.account.adding(warnings=warnings))


def _prepared(data: RVData, model: Model, fineness: Resolution, search: Search) -> tuple[Problem, Account]:
    """Do what needs no search: screen the rows, and settle the priors of the blind planets."""
    problem, shortest = Problem(data, dataclasses.replace(model, visit=fineness.visit)), fineness.shortest
    account = Account(notes=(*fineness.notes, *knowledge.cut_priors(model), *knowledge.transit_priors(model)))
    if SecondStar() in problem.datasets and search.most:
        problem, account, shortest = binary.checked(problem, account, shortest, search.key)
    problem, account = screening.screened(problem, account)
    if infers(model) and not usable(problem.star, problem.model.steps):
        note = "There are no activity indicators, and velocities alone cannot tell a steady spot from a planet."
        account = account.adding(notes=[note])
    if problem.seen.binning.average and not (problem.seen.binning.share_nights or problem.noise.tails.heavy_tailed):
        problem = problem.varied(nights="visits")  # so that every hypothesis sees the same visits, whatever its noise
    problem = activity.prepared(problem, search.key)
    leaning = infers(model) and not too_few_nights(problem, max(search.least, len(problem.known), 1))
    return problem.varied(search=keplerian.orbit(problem.star, model.search, shortest, leaning).as_planet()), account


def _searched(data: RVData, model: Model, fineness: Resolution, search: Search, earlier: Earlier | None) -> Inference:
    problem, account = _prepared(data, model, fineness, search)
    search = search._replace(least=max(search.least, len(problem.known)))
    sparse = too_few_nights(problem, max(search.least, 1))
    terms, asked = noises.usual(problem, sparse), problem.model
    if sparse:  # the noise cannot be inferred, but the visits of a night must not count as independent
        asked = problem_with(problem, asked, ()).model
    in_transit = ephemerides.rows_in_transit(problem) if may_add(asked, "set_aside") else {}
    asked = dataclasses.replace(asked, set_aside=[*asked.set_aside, *in_transit])
    problem = problem_with(problem, asked, terms)
    first = reconsidered(checked(explore(problem, without_planets(problem), search.key)), search.key)
    start, rotation = Hypothesis(asked, terms, first), Rotation()
    if earlier and not search.integrate_round:  # planets are integrated as they are found
        found = search._replace(thorough=not earlier.is_recent).run(search.from_earlier(start, earlier))
    else:
        found = search.run([amended(start, search.key)])
    if infers(asked):
        found, rotation = search.with_orbit_for_trend(found), rotation_of(problem)
        if not (earlier and earlier.is_recent) or any(x.period or x.shared for x in earlier.problem.noise.terms):
            found, rotation = noises.with_spots(found, rotation, search)
            found = noises.with_indicators(found, rotation, search)
        found = noises.simplified(found, search)
    return Inference(found, search.secure(found), account, rotation, in_transit, search)


def _error_scales(now: Hypothesis) -> dict[str, float]:
    """Settle each inferred scale two standard deviations below the scatter, so that the jitter carries its error."""
    problem, scales = now.problem, dict(now.problem.model.error_scale)
    for name in (str(term.subject) for term in now.terms if term.name == "error_scale"):
        rows = problem.members[problem.data.instruments.index(name)] & ~problem.ignored
        ratio = np.sqrt(np.mean(predict.residuals(problem, now.theta)[rows] ** 2 / problem.variance[rows]))
        scales[name] = float(f"{min(scales[name] * ratio * np.exp(-((2 / rows.sum()) ** 0.5)), 1):.2g}")
    return scales
