"""From a problem to posterior draws. Read `run` first."""

from typing import NamedTuple

import numpy as np

from jaxrv.errors import InputError
from jaxrv.fitting import paper, production
from jaxrv.fitting.checkpoint import Checkpoint
from jaxrv.fitting.levels import Context, Level, best_in_main_well, explore
from jaxrv.fitting.polish import polish
from jaxrv.fitting.production import Chains, flattened, sample_until_converged
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import METHODS
from jaxrv.model.parameters import Parameters
from jaxrv.model.posterior import Draw
from jaxrv.sampling.diagnostics import Diagnosis
from jaxrv.sampling.evidence import Evidence
from jaxrv.search.counting import too_few_nights, worth_fitting, worth_going_on
from jaxrv.search.wells import find_wells

_ANY = Parameters(*range(7))
_LEVEL, _CHAINS = Level(_ANY, _ANY, _ANY, Evidence(0, 0, 0)), Chains(Draw(_ANY, 0, 0), np.empty(0), 0, 0)


class Outcome(NamedTuple):
    chains: Chains
    diagnoses: dict[str, Diagnosis]
    best: Parameters  # the maximum of the posterior in the main well


def run(context: Context, checkpoint: Checkpoint, progress: Progress) -> tuple[list[Level], Outcome]:
    levels = search(context, checkpoint, progress)
    level = levels[_chosen(context, levels)]
    progress.sampling(0)
    if METHODS[context.settings.method].collapsed:
        runners, thin = production.warm_up(context, level.draws, level.best)
    else:
        runners, thin = paper.warm_up(context, level)

    def report(chains: Chains, done: float) -> None:
        progress.sampling(done)
        checkpoint.save_now_and_then("chains", chains)

    earlier = checkpoint.load("chains", _CHAINS)
    for index, runner in enumerate(runners if earlier else ()):
        runner.random = context.random(96, index, earlier.steps)  # or it would repeat the draws that it has
    return levels, finish(context, *sample_until_converged(context, runners, thin, earlier, report))


def search(context: Context, checkpoint: Checkpoint, progress: Progress) -> list[Level]:
    """Add planets one at a time: up to the number asked for, or until one more is not supported."""
    _check_size(context)
    problem, settings = context.problem, context.settings
    asked = settings.planets if isinstance(settings.planets, int) else None
    levels: list[Level] = []
    for planets in range(1 + (max(settings.max_planets, len(problem.known)) if asked is None else asked)):
        if asked is None and planets > max(len(problem.known), 1):
            promising = worth_going_on([level.evidence.value for level in levels], len(problem.known))
            if not promising or problem.share.sum() <= problem.free_parameters(planets):
                break
        progress.searching(planets, asked)
        level = checkpoint.load(f"level{planets}", _LEVEL)
        if level is None:
            level = explore(context, levels[-1] if levels else None)
            checkpoint.save(f"level{planets}", level)
        levels.append(level)
    return levels


def finish(context: Context, chains: Chains, diagnoses: dict[str, Diagnosis]) -> Outcome:
    """Polish the best draw of the main well."""
    problem, draws = context.problem, flattened(chains.draws)
    some = np.unique(np.linspace(0, len(draws.log_prior) - 1, 20_000).astype(int))
    typical = draws.parameters.take(some)
    best = best_in_main_well(problem, typical, (draws.log_likelihood + draws.log_prior)[some])
    well = typical.take(find_wells(typical.period, problem.baseline).main)
    return Outcome(chains, diagnoses, polish(context, well, best))


def _chosen(context: Context, levels: list[Level]) -> int:
    if context.settings.planets != "auto":
        return len(levels) - 1
    supported = worth_fitting([level.evidence.value for level in levels], len(context.problem.known))
    # With too few points to say that there is none, the answer is what one planet could be.
    return max(supported, int(too_few_nights(context.problem, 1) and len(levels) > 1))


def _check_size(context: Context) -> None:
    problem, asked = context.problem, context.settings.planets
    planets = asked if isinstance(asked, int) else len(problem.known)
    if planets < len(problem.known):
        raise InputError(
            f"the model lists {len(problem.known)} planets, so planets must be at least that, not {planets}."
        )
    needed, rows = problem.free_parameters(planets), len(problem.rows)
    if rows <= needed:
        averaged = f" ({len(problem.data)} before exposures within an hour were averaged)" * (rows < len(problem.data))
        raise InputError(
            f"too few rows: a model with {planets} planet{'s' * (planets != 1)} has {needed} free parameters, and "
            f"the data have {rows} rows{averaged}. Fit fewer planets, fix some parameters, or add data."
        )
