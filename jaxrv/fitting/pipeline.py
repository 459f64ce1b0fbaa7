"""From data to posterior draws. Read `run` first."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.fitting import n_body, paper, production, tuning
from jaxrv.fitting.checkpoint import Checkpoint
from jaxrv.fitting.choice import choose
from jaxrv.fitting.context import Context
from jaxrv.fitting.levels import Level, best_in_main_well
from jaxrv.fitting.polish import polish
from jaxrv.fitting.production import Chains, flattened, sample_until_converged
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import METHODS, Settings
from jaxrv.keys import Key
from jaxrv.model.closing import closed
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.posterior import predict
from jaxrv.posterior.density import Draw
from jaxrv.posterior.parameters import Parameters
from jaxrv.sampling.diagnostics import Diagnosis
from jaxrv.sampling.evidence import Evidence
from jaxrv.search.account import NOTHING, Account
from jaxrv.search.candidates import Candidate
from jaxrv.search.wells import find_wells


class Outcome(NamedTuple):
    context: Context
    chains: Chains
    diagnoses: dict[str, Diagnosis]
    best: Parameters  # the maximum of the posterior in the main well
    levels: tuple[Level, ...] = ()  # none, when a stored result was only sampled further
    account: Account = NOTHING
    candidates: tuple[Candidate, ...] = ()
    comparison: n_body.Comparison | None = None
    alone: Parameters | None = None  # under astrometry, the best fit to the velocities alone
    joint_evidence: Evidence | None = None  # and the evidence of the two together


def run(
    key: Key, data: RVData, model: Model, settings: Settings, checkpoint: Checkpoint, progress: Progress
) -> Outcome:
    """Settle the model, weigh each number of planets, sample the chosen one, and polish its best draw."""
    context, level, levels, account, named, comparison, alone = choose(key, data, model, settings, checkpoint, progress)
    # From here on no default enters: what is sampled is what is stored.
    fitted = dataclasses.replace(closed(context.problem, level.best.planets), star_mass=settings.star_mass)
    context = context._replace(problem=context.problem.under(fitted))
    progress.sampling(0)
    if METHODS[settings.method].collapsed:
        ensembles, thin = production.warm_up(key.fold("warm-up"), context, level.draws, level.best)
    else:
        ensembles, thin = paper.warm_up(key.fold("warm-up"), context, level)

    def report(chains: Chains, done: float) -> None:
        progress.sampling(done)
        checkpoint.save_now_and_then("chains", chains, last=done >= 1)

    earlier = checkpoint.load("chains", Chains(Draw(level.best, np.empty(0), np.empty(0)), np.empty(0), 0, 0))
    fresh = key.fold("sample", earlier.steps if earlier else 0)  # or a resumed run would repeat its draws
    drawn = sample_until_converged(fresh, ensembles, context, thin, earlier, report)
    settings = dataclasses.replace(settings, ess=production.wanted_ess(context, ensembles[0]))
    outcome = finish(context._replace(settings=settings), *drawn)
    account = account.adding(notes=checkpoint.notes())
    outcome = outcome._replace(alone=alone, joint_evidence=level.evidence if data.astrometry else None)
    return outcome._replace(levels=tuple(levels), account=account, candidates=named, comparison=comparison)


def main_well(problem: Problem, draws: Parameters) -> Parameters:
    return draws.take(find_wells(draws.period, problem.baseline).main)


def finish(context: Context, chains: Chains, diagnoses: dict[str, Diagnosis]) -> Outcome:
    """Polish the best draw of the main well."""
    problem, draws = context.problem, flattened(chains.draws)
    some = np.unique(np.linspace(0, len(draws.log_prior) - 1, tuning.TYPICAL_DRAWS).astype(int))
    typical = draws.parameters.take(some)
    best = best_in_main_well(problem, typical, (draws.log_likelihood + draws.log_prior)[some])
    best = polish(problem, main_well(problem, typical), best)
    return Outcome(context._replace(problem=predict.holding(problem, best)), chains, diagnoses, best)
