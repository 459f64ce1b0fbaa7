"""Turn what the pipeline found into a record."""

import dataclasses
import json
from typing import Any

import numpy as np

import jaxrv
from jaxrv.fitting.choice import Choice
from jaxrv.fitting.pipeline import Outcome
from jaxrv.fitting.production import spaced
from jaxrv.model.config import plain
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.posterior.variables import to_variables
from jaxrv.results import astrometry, fate, goodness, physical, reasons, spots, stability, summary, transits
from jaxrv.results.fitted import sky_of, transits_of
from jaxrv.results.record import FORMAT, Record
from jaxrv.sampling.diagnostics import Diagnosis
from jaxrv.search import counting, false_alarms
from jaxrv.search.aliases import find_aliases
from jaxrv.search.residuals import Linearised

_FINDINGS = (
    "log_evidence",
    "planet_count",
    "candidates",
    "warnings",
    "dynamics",
    "terms",
    "set_aside",
    "checks",
    "acceleration",
)
_STANDING = ("probability", "verdict", "reasons", "suspect", "open", "aliases")


def _priors(problem: Problem, slots: np.ndarray) -> dict[str, Any]:
    """List the fitted model's priors in the order of the result's own variables."""

    def orbit(own: Orbit) -> dict[str, Any]:
        entries = {name: getattr(own, name) for name in ("period", "k", "e", "omega")}
        return plain(entries | dict(own.constraints) | ({own.timed: own.timing} if own.timed else {}))

    entries = [entry for own in problem.noise_entries.values() for entry in own]
    return {
        "planets": [orbit(problem.orbit(slot)) for slot in slots],
        "search": orbit(problem.blind),
        "linear": plain([entry.prior for entry in problem.entries if entry.variable.name not in problem.noise_entries]),
        "noise": plain([entry.prior for entry in entries]),
    }


def assemble(outcome: Outcome, asked: Model, earlier: Record | None = None) -> Record:
    """From a whole fit; or from more draws for an `earlier` record, whose verdicts stand."""
    problem, settings, chains, choice = outcome.problem, outcome.settings, outcome.chains, outcome.choice
    draws, sky = chains.draws, sky_of(problem)
    modes = find_aliases(draws.period, problem.baseline)
    typical = spaced(draws.take(modes.main) if not modes.main.all() else draws)
    slots = np.argsort(np.median(typical.period, 0), kind="stable")

    def by_period(parameters: Parameters) -> dict[str, np.ndarray]:
        return to_variables(problem, parameters, typical, slots)

    variables = by_period(draws)
    variables |= physical.derived(outcome, variables, slots)
    table = summary.quantities(problem, variables, modes.main, slots)
    physical.add_ratios(outcome, table["planets"], slots, typical)
    if earlier is None:
        assert choice is not None
        found = _findings(outcome, choice, typical)
        found["acceleration"] = physical.acceleration(outcome, table["trend"], typical)
        standings = summary.standings(outcome, choice, draws.period, modes, typical)
        located = [
            slot
            for slot, own in enumerate(standings)
            if own["probability"] > counting.SECURE and modes.located[slot] and not own["suspect"]
        ]
        found["warnings"] += summary.interaction_warnings(outcome, located)
        found["warnings"] += astrometry.warnings(outcome, sky, typical) if sky else []
        if photometry := transits_of(problem):
            found["warnings"] += transits.warnings(outcome, photometry, typical)
        if problem.dynamics:
            found["dynamics"], warnings = fate.describe(outcome, typical)
            found["warnings"] += warnings
        steps = [each.best._asdict() for each in choice.counts]
    else:
        found = {key: earlier.summary[key] for key in _FINDINGS if key in earlier.summary}
        before = {name: Diagnosis(**each) for name, each in earlier.summary["diagnostics"].items()}
        if summary.convergence(before, earlier.settings["ess"])["advice"]:
            found["warnings"] = found["warnings"][1:]  # that advice, which this run gives afresh
        standings = [
            {key: value for key, value in earlier.summary["planets"][place].items() if key in _STANDING}
            for place in np.argsort(earlier.slots)
        ]
        steps = earlier.steps
    linear = Linearised(problem, outcome.best) if len(problem.rv) else None
    for planet, slot, name in zip(table["planets"], slots.tolist(), summary.names(problem, slots), strict=True):
        planet.update(standings[slot], name=name)
        planet |= {"false_alarm": false_alarms.of_signal(linear, slot)} if linear else {}
        if linear and planet["verdict"] == "companion" and not problem.orbit(slot).planet.is_certain:
            planet["spot_check"] = spots.check(problem, planet["period"]["median"], planet["k"]["median"])
    in_main_mode = variables if modes.main.all() else {name: x[modes.main] for name, x in variables.items()}
    physical.describe(outcome, table["planets"], slots, in_main_mode)
    transits.remark(table["planets"])
    if sky:
        astrometry.describe_planets(problem, sky, table["planets"], slots, in_main_mode, typical)
        evidence = earlier.summary["astrometry"]["log_evidence"] if earlier else found["log_evidence"][str(len(slots))]
        table["astrometry"] |= astrometry.describe(sky, outcome.best, typical) | {"log_evidence": evidence}
    chain_check = summary.convergence(outcome.diagnoses, settings.ess)
    advice, missed = chain_check.pop("advice"), found.pop("missed", False)
    notes = [*problem.notes, *(choice.account.notes if choice else ())]
    notes += astrometry.trend_note(table.get("astrometry", {}))
    report: dict[str, Any] = {"format": FORMAT, "star": problem.data.name, "seed": settings.seed} | chain_check
    report |= {"terms": [], "set_aside": [], "candidates": [], "checks": []}
    report |= found | table | _of_the_whole(outcome, typical, variables)
    report |= {
        "converged": chain_check["converged"] and not missed,
        "warnings": [advice, *found["warnings"]] if advice else found["warnings"],
        "notes": earlier.summary["notes"] if earlier else notes,
        "epoch": problem.epoch,
        "main_well": float(modes.main.mean()),
        "version": jaxrv.__version__,
    }
    report["diagnostics"] = report.pop("diagnostics")  # the long part last
    shape = chains.accepted.shape
    return Record(
        data=problem.data,
        model=asked,
        fitted_model=problem.model,
        settings=dataclasses.asdict(settings) | {"thin": chains.thin},
        priors=_priors(problem, slots),
        summary=json.loads(json.dumps(report, allow_nan=False)),
        posterior={name: values.reshape(*shape, *values.shape[1:]) for name, values in variables.items()},
        sample_stats={
            "lp": chains.log_likelihood + chains.log_prior,
            "log_prior": chains.log_prior,
            "accepted": chains.accepted.astype(np.int8),
            "well": modes.joint.reshape(shape).astype(np.int32),
        },
        best={name: values[0] for name, values in by_period(outcome.best.take(np.newaxis)).items()},
        slots=slots.tolist(),
        steps=plain(steps),
    )


def _of_the_whole(outcome: Outcome, typical: Parameters, variables: dict[str, np.ndarray]) -> dict[str, Any]:
    """Describe the star, the goodness of the fit, and the stability of the system."""
    problem, star = outcome.problem, outcome.settings.star_mass
    found: dict[str, Any] = {"assumed_planets": counting.assumed_planets(problem)}
    if len(problem.rv):
        found["statistics"] = goodness.statistics(problem, outcome.best, typical)
    if "star_mass" in variables:
        return found | {"star_mass": summary.quantity(variables["star_mass"])}
    if star:
        found["star_mass"] = {"median": star[0], "lower": star[0] - star[1], "upper": star[0] + star[1]}
    if typical.planets > 1 and not problem.singled_out:
        found["stability"] = {"amd_stable": stability.amd_stable_share(typical, star[0] if star else 1.0)}
    return found


def _findings(outcome: Outcome, choice: Choice, typical: Parameters) -> dict[str, Any]:
    problem, account = outcome.problem, choice.account
    warnings = [
        *account.warnings,
        *map(reasons.of_check, account.checks),
        *summary.search_warnings(outcome, choice, typical),
    ]
    missed = False
    if outcome.settings.method == "hou2012":
        # The paper's method drops modes without weighing them. The search weighed them, so it is a check.
        ours, theirs = (
            goodness.log_likelihood(problem, x.take(np.newaxis))[0] for x in (outcome.best, choice.chosen.best)
        )
        missed = bool(ours < theirs - 10)
        if missed:
            warnings.insert(0, "The paper's method settled in a worse mode than the best one known. Use --method auto.")
    by_count = counting.count_probabilities([each.score for each in choice.counts], counting.assumed_planets(problem))
    return {
        "warnings": warnings,
        "missed": missed,
        "log_evidence": {
            str(count): each.evidence._asdict()
            | {"log_odds": each.log_odds - choice.chosen.log_odds, "sampled": each.precise}
            for count, each in enumerate(choice.counts)
            if np.isfinite(each.evidence.value)  # images rule out smaller numbers, whose models lack those data
        },
        "candidates": summary.candidates(choice),
        **reasons.in_words(account, problem.data, tuple(problem.model.set_aside)),
        "planet_count": {str(count): float(probability) for count, probability in enumerate(by_count)},
    }
