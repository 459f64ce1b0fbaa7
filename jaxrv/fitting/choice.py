"""All that comes before the final run: search the star, weigh each number of planets, and choose one."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrv.data.limits import LEAST_ROWS
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.fitting import counts
from jaxrv.fitting.counts import FAR_BEHIND, Count
from jaxrv.fitting.job import Job
from jaxrv.fitting.settings import Settings
from jaxrv.keys import Key
from jaxrv.model.closing import on_other_rows
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.search import counting, observed
from jaxrv.search.account import Account
from jaxrv.search.candidates import Candidate, candidates
from jaxrv.search.checks import checks
from jaxrv.search.fits import ROUGH, Fit, pooled
from jaxrv.search.hypotheses import without_trend
from jaxrv.search.inference import Inference, infer
from jaxrv.search.planets import Earlier, Search
from jaxrv.search.trials import reconsidered, sought_afresh, with_another_planet

_PATIENCE = 8.0  # times the usual draws, for the number that is to be sampled: a better proposal shortens that run
_IN_THE_RUNNING = 1.0  # in log odds, behind the best of the smaller numbers


class Choice(NamedTuple):
    """The number of planets that is to be sampled, and how the search came to it."""

    counts: list[Count]
    planets: int
    modes: Parameters
    account: Account
    candidates: tuple[Candidate, ...]
    drift: float | None  # the log odds for its trend, if it has one
    keplerian: Count | None  # of an N-body fit: the same model, with planets that do not perturb each other

    @property
    def chosen(self) -> Count:
        return self.counts[self.planets]


def searched(data: RVData, model: Model, settings: Settings, earlier: Earlier | None = None) -> Inference:
    key = Key(settings.seed).fold("search")
    model, seen = observed.first_look(data, model, settings.counts(model)[1], key)
    problem = Problem(data, model)
    _check(problem, settings)
    if settings.dynamics == "n-body":  # the integration makes the planets precess
        model = dataclasses.replace(model, forbid=[*model.forbid, "apsidal"])
    mass = settings.star_mass if settings.dynamics == "n-body" else None
    found = infer(data, model, Search(*settings.counts(model), key, mass), earlier)
    return found._replace(account=found.account.adding(notes=seen.notes, warnings=seen.warnings))


def weigh_counts(found: Inference, reference: int, job: Job, every: bool = False) -> tuple[list[Count], list[Fit]]:
    """Weigh each hypothesis on the rows that the `reference` one keeps, so that the evidences compare.

    One that would take other visits as bad is credited with what that gains it.
    """
    hypotheses, (rows, _) = found.hypotheses, found.rows_aside(found.hypotheses[reference])
    faults = tuple(term for term in hypotheses[reference].terms if term.name == "set_aside")
    scores, certain = np.array([each.score for each in hypotheses]), counting.assumed_planets(hypotheses[0].problem)
    weighed, fits, error = list[Count](), list[Fit](), job.settings.evidence_error
    for planets, now in enumerate(hypotheses):
        job.progress.weighing(planets, len(hypotheses))
        alike = now.without("set_aside") + faults
        same_rows = {term.subject for term in alike} == {term.subject for term in now.terms}
        log_odds = now.score - (now if same_rows else now.with_terms(alike, found.search.key)).fit.log_evidence
        is_close = planets >= certain and scores[planets] > scores[certain:].max() - FAR_BEHIND
        precise = every or is_close or planets == reference or error < Settings.evidence_error
        weak = [slot for slot in range(certain, planets) if scores[slot + 1] < scores[slot] + FAR_BEHIND]
        fit = counts.settled(now, found.model_of(now, rows), job.key)
        fits.append(reconsidered(fit, job.key) if precise else fit)  # its aliases depend on its noise
        patience = _PATIENCE if planets == reference else 1
        own = counts.weighed(fits[-1], weak, error if precise else max(error, ROUGH / 2), job, patience)
        # One large weight can lift a number of planets into the lead, and a signal's probability with it.
        leads = own.evidence.value + log_odds > max((each.score for each in weighed), default=np.inf) - _IN_THE_RUNNING
        if precise and leads and own.evidence.error > 2 * ROUGH and planets > reference:
            own = counts.weighed(fits[-1], weak, error, job, _PATIENCE)
        if any(orbit.planet.is_seen for orbit in now.problem.known[planets:]):  # it lacks some of the data
            own = own._replace(evidence=own.evidence._replace(value=np.nan))
        weighed.append(own._replace(log_odds=log_odds, precise=bool(precise)))
    return weighed, fits


def _planets_to_fit(weighed: list[Count], least: int, most: int) -> int:
    if least == most:
        return most
    problem, draws = weighed[-1].problem, [each.draws for each in weighed]
    count = counting.worth_fitting([each.score for each in weighed], draws, least, problem.baseline)
    # With too few points to say that there is none, the answer is what one planet could be.
    return max(count, int(counting.too_few_nights(problem, 1) and len(weighed) > 1))


def choose(data: RVData, model: Model, job: Job, earlier: Earlier | None = None) -> Choice:
    job.progress.searching()
    settings, key = job.settings, job.key
    found = searched(data, model, settings, earlier)
    least, most = settings.counts(found.hypotheses[0].problem.model)
    for last in (False, True):
        reference = counting.supported([each.score for each in found.hypotheses], least)
        weighed, fits = weigh_counts(found, reference, job)
        # The draws that weigh a number of planets roam further than the search's climbs did.
        pairs = zip(weighed, fits, strict=True)
        missed = [x for x, fit in pairs if x.precise and x.evidence.value > fit.log_evidence + counting.SECURE_GAIN]
        if last or not missed:
            break
        before, found = found, found.resumed(missed[0].problem, missed[0].draws.take(slice(8)))
        if [each.score for each in found.hypotheses] == [each.score for each in before.hypotheses]:
            break  # it had that mode, and only its rough evidence fell short
    planets = _planets_to_fit(weighed, least, most)
    now = found.hypotheses[planets]
    rows, account = found.rows_aside(now)
    if rows != weighed[planets].problem.model.set_aside or not weighed[planets].precise:
        weighed, fits = weigh_counts(found, planets, job)

    problem, scores = weighed[planets].problem, [each.score for each in weighed]
    account = found.explained(now, problem.model, account).adding(warnings=filter(None, [on_other_rows(model, data)]))
    if len(data):
        account = account.adding(checks=checks([fit.linear for fit in fits[: planets + 1]], scores))
    account = account.adding(checks=observed.checks(fits[planets]))
    by_count = counting.count_probabilities(scores, counting.assumed_planets(problem))
    white = _under_white_noise(fits[planets], key) if planets + 1 < len(fits) else None
    named = candidates(problem, [each.draws for each in weighed], by_count, planets, white)
    keplerian = None
    if problem.dynamics:
        keplerian = counts.weighed(_as_keplerian(fits[planets], key), [], settings.evidence_error, job)
    elif settings.dynamics == "n-body":
        account = account.adding(
            warnings=["No two planets were found that could perturb each other, so this fit is Keplerian."]
        )
    drift = now.score - now.credit - without_trend(now, found.search.key).score if problem.model.trend else None
    return Choice(weighed, planets, fits[planets].at_modes, account, tuple(named), drift, keplerian)


def _as_keplerian(fit: Fit, key: Key) -> Fit:
    """Fit as many planets that do not perturb each other. Osculating periods can be cycles away from their mean ones,
    so the planets are also sought afresh."""
    plain = fit.problem.varied(n_body=None)
    afresh = sought_afresh(plain, fit.theta.planets, key)[-1]
    return reconsidered(pooled([afresh, fit.under(plain, key)], key), key)


def _under_white_noise(fit: Fit, key: Key) -> Parameters | None:
    """Give draws with one more planet, if white noise would claim it."""
    if not fit.problem.noise.strengths or fit.problem.dynamics:
        return None
    problem = fit.problem.varied(noise="gaussian", noise_priors={}, activity=())
    white = fit.under(problem, key, fit.at_modes.take([0]))
    more = with_another_planet(problem, white.theta, key)
    return (
        more.around(0, 400, key.generator()) if more.log_evidence > white.log_evidence + counting.SECURE_GAIN else None
    )


def _check(problem: Problem, settings: Settings) -> None:
    listed, rows = len(problem.known), len(problem.rv)
    planets = settings.planets if isinstance(settings.planets, int) else listed
    if planets < listed:
        raise InputError(f"the model lists {listed} planets, so planets must be at least that, not {planets}.")
    if problem.datasets and settings.dynamics == "n-body":
        raise InputError(
            "an n-body fit is of planets round one star, with no second star and no omega_rate. Drop --dynamics."
        )
    needed = problem.free_parameters(planets)
    # With one planet or none, the answer is what it could be, however broad.
    if not problem.witnesses and (rows < LEAST_ROWS or (rows <= needed and planets > 1)):
        averaged = (
            f" ({len(problem.data)} before exposures within an hour were averaged)" if rows < len(problem.data) else ""
        )
        raise InputError(
            f"too few rows: a model with {planets} planet{'s' * (planets != 1)} has {needed} free parameters, and "
            f"the data have {rows} rows{averaged}. "
            f"Fit fewer planets, fix some parameters, or add data. The least is {LEAST_ROWS} rows."
        )
