"""From data to posterior draws. Read `run` first."""

from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.fitting import counts, paper, production
from jaxrv.fitting.choice import Choice, choose
from jaxrv.fitting.job import Job
from jaxrv.fitting.polish import polish
from jaxrv.fitting.production import Run
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import Settings
from jaxrv.keys import Key
from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.posterior.density import LIKELIHOOD, PRIOR, Density
from jaxrv.sampling.diagnostics import Diagnosis
from jaxrv.sampling.evidence import weigh
from jaxrv.search.aliases import find_aliases
from jaxrv.search.planets import Earlier

_RELEARNING = 20_000  # draws, from which a stored result's proposal is fitted again


class Chains(NamedTuple):
    """The arrays are (chain, draw), and the parameters are given chain after chain."""

    draws: Parameters
    log_likelihood: np.ndarray
    log_prior: np.ndarray  # over the physical parameters
    accepted: np.ndarray
    thin: int


class Outcome(NamedTuple):
    problem: Problem
    settings: Settings
    chains: Chains
    diagnoses: dict[str, Diagnosis]
    best: Parameters  # the maximum of the posterior in the main mode
    choice: Choice | None = None  # there is none, when a stored result was only sampled further


def run(data: RVData, model: Model, job: Job, earlier: Earlier | None = None) -> Outcome:
    """Search, weigh each number of planets, sample the chosen one, and polish its best draw."""
    choice = choose(data, model, job, earlier)
    density, settings, key = choice.chosen.density, job.settings, job.key.fold("final run")
    job.progress.sampling(0)
    if settings.method == "hou2012":
        density, begun = paper.begun(density.problem, choice.modes, settings.ess, settings.walkers, key)
    else:
        begun = production.begun(density, choice.chosen.weighed, settings.ess, settings.walkers, key)
    ended = production.until_converged(density, begun, job, key)
    choice = choice._replace(account=choice.account.adding(notes=job.checkpoint.notes()))
    return _finished(density, settings, *ended)._replace(choice=choice)


def extended(key: Key, problem: Problem, chains: Chains, best: Parameters, settings: Settings) -> Outcome:
    """Add draws to stored chains, until they reach the effective sample size of these settings."""
    random, some = key.generator(), production.spaced(chains.draws)
    label = find_aliases(some.period, problem.baseline).joint
    label[np.bincount(label)[label] < 50] = label.max()
    groups = [some.take(label == each) for each in np.unique(label)]
    groups[0] = concatenate([best.take(np.newaxis), groups[0]])
    weights = np.array([len(group.period) for group in groups], float)
    density, proposal = counts.first_proposal(problem, groups, weights, settings, random)
    weighed = weigh(density, proposal, settings.evidence_error, _RELEARNING, random)
    begun = production.begun(density, weighed, settings.ess, len(chains.accepted), key)
    record = np.vstack([chains.log_likelihood.ravel(), chains.log_prior.ravel(), density.space.pack(chains.draws)])
    begun = begun._replace(record=record.reshape(-1, *chains.accepted.shape).T, accepted=chains.accepted.T)
    ended = production.until_converged(density, begun, Job(settings, Progress(False)), key)
    return _finished(density, settings, *ended)


def main_mode(problem: Problem, draws: Parameters) -> Parameters:
    return draws.take(find_aliases(draws.period, problem.baseline).main)


def _finished(density: Density, settings: Settings, ended: Run, diagnoses: dict[str, Diagnosis]) -> Outcome:
    """Polish the best draw of the main mode."""
    problem, record = density.problem, ended.record.swapaxes(0, 1)
    flat = record.reshape(-1, record.shape[-1])
    some = flat[:: 1 + len(flat) // production.TYPICAL_DRAWS]
    main = some[find_aliases(density.parameters(some).period, problem.baseline).main]
    mode = density.parameters(main[np.argsort(-main[:, LIKELIHOOD] - main[:, PRIOR])][:: 1 + len(main) // 2000])
    chains = Chains(density.parameters(flat), record[..., LIKELIHOOD], record[..., PRIOR], ended.accepted.T, ended.thin)
    return Outcome(problem, settings, chains, diagnoses, polish(problem, mode, mode.take(0)))
