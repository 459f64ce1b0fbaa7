"""Turn what the pipeline found into a record."""

import dataclasses
import json
from typing import Any

import numpy as np

import jaxrv
from jaxrv.fitting.pipeline import Outcome
from jaxrv.fitting.production import flattened, spaced
from jaxrv.fitting.settings import METHODS
from jaxrv.model.config import plain
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.posterior import predict
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.variables import to_variables
from jaxrv.results import astrometry, fate, goodness, physical, reasons, stability, summary
from jaxrv.results.record import FORMAT, Record
from jaxrv.sampling.diagnostics import Diagnosis
from jaxrv.search import counting, false_alarms
from jaxrv.search.wells import find_wells

_FINDINGS = ("log_evidence", "planet_count", "candidates", "warnings", "dynamics", "terms", "set_aside", "checks")
_STANDING = ("probability", "verdict", "reasons", "suspect", "open", "aliases")


def _priors(problem: Problem, slots: np.ndarray) -> dict[str, Any]:
    """List the fitted model's priors in the order of the result's own variables."""

    def orbit(own: Orbit) -> dict[str, Any]:
        entries = {name: getattr(own, name) for name in ("period", "k", "e", "omega")}
        return plain(entries | dict(own.constraints) | ({own.timed: own.timing} if own.timed else {}))

    return {
        "planets": [orbit(problem.orbit(slot)) for slot in slots],
        "search": orbit(problem.blind),
        "linear": plain([*problem.linear_priors, *(each.prior for each in problem.geometry.values())]),
        "noise": plain([entry.prior for own in problem.noise_entries.values() for entry in own]),
    }


def assemble(outcome: Outcome, asked: Model, earlier: Record | None = None) -> Record:
    """From a whole fit; or from more draws for an `earlier` record, whose verdicts stand."""
    context, chains = outcome.context, outcome.chains
    problem, settings = context.problem, context.settings
    # Chains first, as ArviZ has them.
    draws = flattened(chains.draws.parameters.map(lambda values: values.swapaxes(0, 1)))
    wells = find_wells(draws.period, problem.baseline)
    typical = spaced(draws.take(wells.main) if not wells.main.all() else draws)
    slots = np.argsort(np.median(typical.period, 0), kind="stable")

    def by_period(parameters: Parameters) -> dict[str, np.ndarray]:
        return to_variables(problem, parameters, typical, slots)

    variables = by_period(draws)
    variables |= physical.derived(context, variables, slots)
    table = summary.quantities(problem, variables, wells.main, slots)
    physical.add_ratios(context, table["planets"], slots, typical)
    if earlier is None:
        found = _findings(outcome, typical)
        standings = summary.standings(outcome, draws.period, wells, typical)
        located = [
            slot
            for slot, own in enumerate(standings)
            if own["probability"] > counting.SECURE and wells.located[slot] and not own["suspect"]
        ]
        found["warnings"] += summary.interaction_warnings(outcome, located)
        found["warnings"] += astrometry.warnings(outcome, typical) if problem.sky else []
        if problem.dynamics:
            found["dynamics"], warnings = fate.describe(outcome, typical)
            found["warnings"] += warnings
        steps = [dict(level.best._asdict()) for level in outcome.levels]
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
    held = predict.holding(problem, outcome.best)
    for planet, slot, name in zip(table["planets"], slots.tolist(), summary.names(problem, slots), strict=True):
        planet.update(standings[slot], name=name)
        planet |= {"false_alarm": false_alarms.of_signal(held, outcome.best, slot)} if len(problem.rv) else {}
    in_main_well = {name: x[wells.main] for name, x in variables.items()}
    physical.describe(context, table["planets"], slots, in_main_well)
    if problem.sky:
        astrometry.describe_planets(problem, table["planets"], slots, in_main_well, typical)
        evidence = outcome.joint_evidence and outcome.joint_evidence._asdict()
        table["astrometry"] |= astrometry.describe(problem, outcome.best, typical)
        table["astrometry"]["log_evidence"] = earlier.summary["astrometry"]["log_evidence"] if earlier else evidence
    chain_check = summary.convergence(outcome.diagnoses, settings.ess)
    advice, missed = chain_check.pop("advice"), found.pop("missed", False)
    report = {
        "format": FORMAT,
        "star": problem.data.name,
        "seed": settings.seed,
        **chain_check,
        **{"terms": [], "set_aside": [], "candidates": [], "checks": []},
        **found,
        **table,
        **_of_the_whole(outcome, typical, variables),
        "converged": chain_check["converged"] and not missed,
        "warnings": [*filter(None, [advice]), *found["warnings"]],
        "notes": earlier.summary["notes"]
        if earlier
        else [
            *problem.notes,
            *outcome.account.notes,
            *physical.drift(context, table | found),
            *astrometry.trend_note(table.get("astrometry", {})),
        ],
        "epoch": problem.epoch,
        "main_well": float(wells.main.mean()),
        "version": jaxrv.__version__,
    }
    report["diagnostics"] = report.pop("diagnostics")  # the long part last
    shape = chains.accepted.T.shape
    return Record(
        data=problem.data,
        model=asked,
        fitted_model=problem.model,
        settings=dataclasses.asdict(settings) | {"thin": chains.thin},
        priors=_priors(problem, slots),
        summary=json.loads(json.dumps(report, allow_nan=False)),
        posterior={name: values.reshape(*shape, *values.shape[1:]) for name, values in variables.items()},
        sample_stats={
            "lp": (chains.draws.log_likelihood + chains.draws.log_prior).T,
            "log_prior": chains.draws.log_prior.T,
            "accepted": chains.accepted.T.astype(np.int8),
            "well": wells.joint.reshape(shape).astype(np.int32),
        },
        best={name: values[0] for name, values in by_period(outcome.best.take(np.newaxis)).items()},
        slots=slots.tolist(),
        steps=plain(steps),
    )


def _of_the_whole(outcome: Outcome, typical: Parameters, variables: dict[str, np.ndarray]) -> dict[str, Any]:
    """Describe the star, the goodness of the fit, and the stability of the system."""
    problem, star = outcome.context.problem, outcome.context.settings.star_mass
    found: dict[str, Any] = {"assumed_planets": counting.assumed_planets(problem)}
    if len(problem.rv):
        found["statistics"] = goodness.statistics(problem, outcome.best, typical)
    if problem.dynamics or problem.sky:
        return found | {"star_mass": summary.quantity(variables["star_mass"])}
    if star:
        found["star_mass"] = {"median": star[0], "lower": star[0] - star[1], "upper": star[0] + star[1]}
    if typical.planets > 1 and not problem.singled_out:
        found["stability"] = {"amd_stable": stability.amd_stable_share(typical, star[0] if star else 1.0)}
    return found


def _findings(outcome: Outcome, typical: Parameters) -> dict[str, Any]:
    context, levels, problem, best = outcome.context, outcome.levels, outcome.context.problem, outcome.best
    warnings = [
        *outcome.account.warnings,
        *map(reasons.of_check, outcome.account.checks),
        *summary.search_warnings(outcome, typical),
    ]
    missed = False
    if not METHODS[context.settings.method].collapsed:
        # The paper's method drops wells without weighing them. The search weighed them, so it is a check.
        ours, theirs = (
            predict.pointwise_log_likelihood(problem, each.take(np.newaxis)).sum()
            for each in (best, levels[best.planets].best)
        )
        missed = bool(ours < theirs - 10)
        if missed:
            warnings.insert(0, "The paper's method settled in a worse well than the best one known. Use --method auto.")
    by_count = counting.count_probabilities(
        [level.evidence.value for level in levels], counting.assumed_planets(problem)
    )
    return {
        "warnings": warnings,
        "missed": missed,
        "log_evidence": {
            str(count): level.evidence._asdict() | {"sampled": bool(level.sampled)}
            for count, level in enumerate(levels)
            if np.isfinite(level.evidence.value)  # images rule out smaller numbers, which are then not weighed
        },
        "candidates": summary.candidates(outcome),
        **reasons.in_words(outcome.account, problem.data, tuple(problem.model.set_aside)),
        "planet_count": {str(count): float(probability) for count, probability in enumerate(by_count)},
    }
