"""From data to posterior draws. Read `run` first."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrv.data.limits import LEAST_ROWS
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.fitting import n_body, paper, production, tuning
from jaxrv.fitting.checkpoint import Checkpoint
from jaxrv.fitting.context import Context
from jaxrv.fitting.levels import Level, best_in_main_well, explore
from jaxrv.fitting.polish import polish
from jaxrv.fitting.production import Chains, flattened, sample_until_converged
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import METHODS, Settings
from jaxrv.keys import Key
from jaxrv.model.additions import Additions
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.posterior import predict
from jaxrv.posterior.density import Draw
from jaxrv.posterior.parameters import Parameters
from jaxrv.sampling.diagnostics import Diagnosis
from jaxrv.sampling.evidence import Evidence
from jaxrv.search import binary, doubted, ephemerides, osculating, resolution
from jaxrv.search.counting import assumed_planets, count_probabilities, too_few_nights, worth_fitting, worth_going_on
from jaxrv.search.scout import scout
from jaxrv.search.solutions import without_planets
from jaxrv.search.wells import find_wells


class Outcome(NamedTuple):
    context: Context
    chains: Chains
    diagnoses: dict[str, Diagnosis]
    best: Parameters  # the maximum of the posterior in the main well
    levels: tuple[Level, ...] = ()  # none, when a stored result was only sampled further
    notes: tuple[str, ...] = ()
    comparison: n_body.Comparison | None = None


def run(
    key: Key, data: RVData, model: Model, settings: Settings, checkpoint: Checkpoint, progress: Progress
) -> Outcome:
    """Settle the model, weigh each number of planets, sample the chosen one, and polish its best draw."""
    searched = _searched(data, model, settings, progress)
    context, levels = explore_all(key, searched, model, settings, checkpoint, progress)
    if settings.dynamics == "n-body":
        progress.integrating(searched=True)
        level = chosen(context, levels)
        added = _further_signals(context, levels, level)
        context, level, comparison = n_body.refine(key.fold("n-body"), context, data, levels, level, added)
    else:
        (context, level), comparison = with_doubted(key.fold("doubted"), context, levels), None
    progress.sampling(0)
    if METHODS[settings.method].collapsed:
        ensembles, thin = production.warm_up(key.fold("warm-up"), context, level.draws, level.best)
    else:
        ensembles, thin = paper.warm_up(key.fold("warm-up"), context, level)

    def report(chains: Chains, done: float) -> None:
        progress.sampling(done)
        checkpoint.save_now_and_then("chains", chains)

    earlier = checkpoint.load("chains", Chains(Draw(level.best, 0, 0), np.empty(0), 0, 0))
    fresh = key.fold("sample", earlier.steps if earlier else 0)  # or a resumed run would repeat its draws
    found = sample_until_converged(fresh, ensembles, context, thin, earlier, report)
    settings = dataclasses.replace(settings, ess=production.wanted_ess(context, ensembles[0]))
    outcome = finish(key, context._replace(settings=settings), *found)
    return outcome._replace(levels=tuple(levels), notes=tuple(checkpoint.notes()), comparison=comparison)


def _searched(data: RVData, model: Model, settings: Settings, progress: Progress) -> RVData:
    """What the search for planets sees."""
    if settings.dynamics == "keplerian" or settings.star_mass is None:
        return data
    if (problem := Problem(data, model)).double_lined:
        raise InputError(
            "an n-body fit is of planets round one star, and this is a double-lined binary. Drop --dynamics."
        )
    progress.integrating(searched=False)
    most = settings.planets if isinstance(settings.planets, int) else settings.max_planets
    _check_size(problem, settings.planets)
    return osculating.without_perturbation(problem, most, settings.star_mass)


def explore_all(
    key: Key, data: RVData, model: Model, settings: Settings, checkpoint: Checkpoint, progress: Progress
) -> tuple[Context, list[Level]]:
    """Search; and search again, with shorter visits or shorter periods, if what was found calls for that."""
    start = resolution.first(Problem(data, model))
    for attempt in range(tuning.MOST_SEARCHES):
        progress.scouting()
        context = Context.of(_prepared(Problem(data, model, start), settings), settings)
        levels = search(key, context, checkpoint.within(f"search{attempt}"), progress)
        finer = resolution.finer(
            context.problem, [each.best for each in levels[: chosen(context, levels).best.planets + 1]]
        )
        if finer is None:
            break
        start = finer
    return context, levels


def _prepared(problem: Problem, settings: Settings) -> Problem:
    """With the noise that the data call for, unless the user named one, and with the user's knowledge checked."""
    asked, known = settings.planets, len(problem.known)
    _check_size(problem, asked)
    problem = binary.checked(problem) if problem.double_lined else problem
    if problem.model.noise == "auto":
        counts = (asked, asked) if isinstance(asked, int) else (known, max(known, settings.max_planets))
        problem = scout(problem, *counts)
    return ephemerides.checked(problem)


def search(key: Key, context: Context, checkpoint: Checkpoint, progress: Progress) -> list[Level]:
    """Add planets one at a time: up to the number asked for, or until one more is not supported."""
    problem, settings, theta = context.problem, context.settings, without_planets(context.problem)
    asked = settings.planets if isinstance(settings.planets, int) else None
    levels: list[Level] = []
    for planets in range(1 + (max(settings.max_planets, len(problem.known)) if asked is None else asked)):
        if asked is None and planets > max(len(problem.known), 1):
            promising = worth_going_on([level.evidence.value for level in levels], len(problem.known))
            if not promising or problem.nights <= problem.free_parameters(planets):
                break
        progress.searching(planets, asked)
        level = checkpoint.load(f"level{planets}", Level(theta, theta, theta, Evidence(0, 0, 0)))
        if level is None:
            level = explore(key.fold("level", planets), context, levels[-1] if levels else None)
            checkpoint.save(f"level{planets}", level)
        levels.append(level)
    return levels


def chosen(context: Context, levels: list[Level]) -> Level:
    """The level to report."""
    if context.settings.planets != "auto":
        return levels[-1]
    supported = worth_fitting([level.evidence.value for level in levels], len(context.problem.known))
    # With too few points to say that there is none, the answer is what one planet could be.
    return levels[max(supported, int(too_few_nights(context.problem, 1) and len(levels) > 1))]


def _further_signals(context: Context, levels: list[Level], level: Level) -> Additions:
    """The additions, with any signals beyond `level` that the inferred noise may have taken."""
    problem, settings = context.problem, context.settings
    if settings.planets != "auto" or problem.model.noise != "auto":
        return problem.additions
    by_count = count_probabilities([each.evidence.value for each in levels], assumed_planets(problem))
    periods = [each.draws.period for each in levels]
    return doubted.with_signals(problem, level.best, settings.max_planets, periods, by_count)


def with_doubted(key: Key, context: Context, levels: list[Level]) -> tuple[Context, Level]:
    """The chosen level, and then the doubted signals: they are listed, and not lost."""
    level = chosen(context, levels)
    context = context._replace(problem=context.problem.varied(_further_signals(context, levels, level)))
    rough = context._replace(settings=dataclasses.replace(context.settings, evidence_error=1.0))  # it is not used
    for each in context.problem.additions.doubted:
        level = explore(key.fold(each.slot), rough, level)
    return context, level


def main_well(problem: Problem, draws: Parameters) -> Parameters:
    return draws.take(find_wells(draws.period, problem.baseline).main)


def finish(key: Key, context: Context, chains: Chains, diagnoses: dict[str, Diagnosis]) -> Outcome:
    """Polish the best draw of the main well."""
    problem, draws = context.problem, flattened(chains.draws)
    some = np.unique(np.linspace(0, len(draws.log_prior) - 1, tuning.TYPICAL_DRAWS).astype(int))
    typical = draws.parameters.take(some)
    best = best_in_main_well(problem, typical, (draws.log_likelihood + draws.log_prior)[some])
    best = polish(key.fold("polish"), context, main_well(problem, typical), best)
    return Outcome(context._replace(problem=predict.holding(problem, best)), chains, diagnoses, best)


def _check_size(problem: Problem, asked: int | str) -> None:
    planets = asked if isinstance(asked, int) else len(problem.known)
    if planets < len(problem.known):
        raise InputError(
            f"the model lists {len(problem.known)} planets, so planets must be at least that, not {planets}."
        )
    needed, rows = problem.free_parameters(planets), len(problem.rv)
    # With one planet or none, the answer is what it could be, however broad.
    if rows < LEAST_ROWS or (rows <= needed and planets > 1):
        averaged = f" ({len(problem.data)} before exposures within an hour were averaged)" * (rows < len(problem.data))
        raise InputError(
            f"too few rows: a model with {planets} planet{'s' * (planets != 1)} has {needed} free parameters, and "
            f"the data have {rows} rows{averaged}. "
            f"Fit fewer planets, fix some parameters, or add data. The least is {LEAST_ROWS} rows."
        )
