"""All that comes before the final run: settle the model, weigh each number of planets, and choose one."""

import dataclasses
from typing import NamedTuple

from jaxrv.data.limits import LEAST_ROWS
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.fitting import astrometry, counts, n_body, tuning
from jaxrv.fitting.checkpoint import Checkpoint
from jaxrv.fitting.context import Context
from jaxrv.fitting.levels import Level
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import METHODS, Settings
from jaxrv.keys import Key
from jaxrv.model.closing import on_other_rows
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.posterior.parameters import Parameters
from jaxrv.search import osculating, resolution, sky_search
from jaxrv.search.account import NOTHING, Account
from jaxrv.search.candidates import Candidate, candidates
from jaxrv.search.checks import checks
from jaxrv.search.counting import assumed_planets, count_probabilities
from jaxrv.search.inference import Inference, infer


class Chosen(NamedTuple):
    """The model that is to be sampled, and how the search came to it."""

    context: Context
    level: Level
    levels: list[Level]
    account: Account = NOTHING
    candidates: tuple[Candidate, ...] = ()
    comparison: n_body.Comparison | None = None
    alone: Parameters | None = None


def choose(
    key: Key, data: RVData, model: Model, settings: Settings, checkpoint: Checkpoint, progress: Progress
) -> Chosen:
    return (_with_astrometry if data.astrometry else _of_velocities)(key, data, model, settings, checkpoint, progress)


def _of_velocities(
    key: Key, data: RVData, model: Model, settings: Settings, checkpoint: Checkpoint, progress: Progress
) -> Chosen:
    if settings.dynamics == "n-body":  # the integration makes the planets precess
        model = dataclasses.replace(model, forbid=[*model.forbid, "apsidal"])
    searched = _searched(data, model, settings, progress)
    context, found, levels = search(key, searched, model, settings, checkpoint, progress)
    level, comparison = counts.chosen(context, found, levels), None
    account = found.account.adding(warnings=filter(None, [on_other_rows(model, data)]))
    stages = [each.best for each in levels[: level.best.planets + 1]]
    account = account.checked(*checks(context.problem, stages, [each.evidence.value for each in levels]))
    named = _candidates(found, levels, level.best.planets)
    if settings.dynamics == "n-body":
        progress.integrating(searched=True)
        context, level, comparison = n_body.refine(key.fold("n-body"), context, data, levels, level)
        warning = "No two planets were found that could perturb each other, so this fit is Keplerian."
        account = account.adding(warnings=[warning] * (comparison is None))
    return Chosen(context, level, levels, account, named, comparison)


def _with_astrometry(
    key: Key, data: RVData, model: Model, settings: Settings, checkpoint: Checkpoint, progress: Progress
) -> Chosen:
    """The velocities, if there are any, settle the noise and propose companions. Then both kinds are fitted."""
    if settings.dynamics == "n-body" or not METHODS[settings.method].collapsed:
        raise InputError(
            "astrometry is fitted with Keplerian orbits, by the default method. Drop --dynamics and --method."
        )
    model, stages = sky_search.prepared(data, model, settings.star_mass), (checkpoint, progress)
    if not len(data):
        settled = Context.of(Problem(data, model), settings)
        _check_count(settled.problem, settings.planets)
        least, _ = settings.counts(settled.problem)
        joint = astrometry.joined(key.fold("sky"), data, settled, [], least, *stages)
        first = Chosen(*joint)
    else:
        first = _of_velocities(key, data.without_astrometry(), model, settings, *stages)
        joint = astrometry.joined(key.fold("sky"), data, first.context, first.levels, first.level.best.planets, *stages)
        first = first._replace(alone=first.level.best)
    named, problem = first.candidates, joint.context.problem
    if problem.sky and problem.sky.epochs is not None:
        by_count = count_probabilities([each.evidence.value for each in joint.levels], assumed_planets(problem))
        named = tuple(candidates(problem, [x.draws for x in joint.levels], by_count, joint.level.best.planets, None))
    return first._replace(context=joint.context, level=joint.level, levels=joint.levels, candidates=named)


def _searched(data: RVData, model: Model, settings: Settings, progress: Progress) -> RVData:
    """What the search for planets sees."""
    if settings.dynamics == "keplerian" or settings.star_mass is None:
        return data
    if (problem := Problem(data, model)).datasets:
        raise InputError(
            "an n-body fit is of planets round one star, with no second star and no omega_rate. Drop --dynamics."
        )
    progress.integrating(searched=False)
    _check_size(problem, settings.planets)
    return osculating.without_perturbation(problem, settings.counts(problem)[1], settings.star_mass)


def search(
    key: Key,
    data: RVData,
    model: Model,
    settings: Settings,
    checkpoint: Checkpoint,
    progress: Progress,
    every: bool = False,
) -> tuple[Context, Inference, list[Level]]:
    """Settle the model, and weigh each number of planets. With `every`, no evidence is approximated.

    It starts again, with shorter visits or shorter periods, if what was found calls for that.
    """
    plain = Problem(data, model)
    _check_size(plain, settings.planets)
    every, wanted = every or settings.evidence_error < Settings.evidence_error, resolution.first(plain)
    for attempt in range(tuning.MOST_SEARCHES):
        progress.scouting()
        found = infer(data, model, now := wanted, *settings.counts(plain))
        context, last = Context.of(found.problem, settings), attempt == tuning.MOST_SEARCHES - 1
        if (
            found.rungs
            and not last
            and (wanted := resolution.finer(found.problem, model, now, counts.stages(found))) != now
        ):
            continue
        levels = counts.weigh_counts(key, context, found, every, checkpoint.within(f"search{attempt}"), progress)
        stages = [each.best for each in levels[: counts.chosen(context, found, levels).best.planets + 1]]
        if found.rungs or (wanted := resolution.finer(found.problem, model, now, stages)) == now:
            break
    return context, found, levels


def _candidates(found: Inference, levels: list[Level], fitted: int) -> tuple[Candidate, ...]:
    by_count = count_probabilities([each.evidence.value for each in levels], assumed_planets(found.problem))
    hidden = found.problem.noise.strengths and fitted + 1 < len(found.rungs)
    white = found.rungs[fitted + 1].white if hidden else None
    return tuple(candidates(found.problem, [each.draws for each in levels], by_count, fitted, white))


def _check_count(problem: Problem, asked: int | str) -> int:
    planets = asked if isinstance(asked, int) else len(problem.known)
    if planets < len(problem.known):
        raise InputError(
            f"the model lists {len(problem.known)} planets, so planets must be at least that, not {planets}."
        )
    return planets


def _check_size(problem: Problem, asked: int | str) -> None:
    planets = _check_count(problem, asked)
    needed, rows = problem.free_parameters(planets), len(problem.rv)
    # With one planet or none, the answer is what it could be, however broad.
    if rows < LEAST_ROWS or (rows <= needed and planets > 1):
        averaged = f" ({len(problem.data)} before exposures within an hour were averaged)" * (rows < len(problem.data))
        raise InputError(
            f"too few rows: a model with {planets} planet{'s' * (planets != 1)} has {needed} free parameters, and "
            f"the data have {rows} rows{averaged}. "
            f"Fit fewer planets, fix some parameters, or add data. The least is {LEAST_ROWS} rows."
        )
