"""A level: the posterior and the evidence for one number of planets, built on the level below."""

from typing import NamedTuple

import jax
import numpy as np

from jaxrv import runtime
from jaxrv.errors import InputError
from jaxrv.fitting import tuning
from jaxrv.fitting.context import Context
from jaxrv.fitting.settings import Settings
from jaxrv.fitting.walkers import Walkers, adapt, advance, anneal, cluster, evidence, learn, start
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.posterior.density import Draw
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.posterior.space import unpadded
from jaxrv.sampling.evidence import Evidence, combine
from jaxrv.search.indicator_fit import log_evidence_of_indicators
from jaxrv.search.starts import Starts, from_the_prior, from_views
from jaxrv.search.views import beyond
from jaxrv.search.wells import find_wells


class Level(NamedTuple):
    draws: Parameters  # the first half from one ensemble, the second from the other
    best: Parameters  # the likeliest draw in the main well
    wells: Parameters  # the least-squares solutions that the walkers started from
    evidence: Evidence
    sampled: bool = True  # or else its draws and its evidence are Laplace's approximation


def best_in_main_well(problem: Problem, draws: Parameters, log_likelihood: np.ndarray) -> Parameters:
    return draws.take(np.argmax(np.where(find_wells(draws.period, problem.baseline).main, log_likelihood, -np.inf)))


def explore(key: Key, context: Context, below: Level | None) -> Level:
    """Seek one more planet than `below` has, under its sampled noise. With no level below, weigh the noise alone."""
    problem, random = context.problem, key.generator()
    if below is None:
        return weigh_wells(
            key, context, from_the_prior(problem, random), unknown_noise=len(problem.noise.variables) > 1
        )
    views = beyond(problem, below.draws, below.best, below.wells, random)
    return weigh_wells(key, context, from_views(problem, views, below.draws, below.best, random))


def weigh_wells(key: Key, context: Context, starts: Starts, unknown_noise: bool = False) -> Level:
    """The paper's annealing and clustering, in two independent ensembles.

    Then a mixture is adapted to the posterior, and gives the evidence.
    """
    problem, planets = context.problem, starts.wells.planets
    space = context.space(concatenate(starts.groups), starts.wells.take(0))
    # Least squares knows nothing of the noise's own parameters, or of priors that overrule the data.
    layout = space.layout
    from_afar = (layout.direct_planets or layout.direct_linear or layout.geometry or unknown_noise) and not (
        problem.dynamics or problem.sky
    )
    error = context.settings.evidence_error * tuning.ENSEMBLES**0.5

    def run(key: Key) -> tuple[Evidence, Draw]:
        walkers = start(key, space, starts.groups, context.walkers(space), np.ones(len(starts.groups)))
        if from_afar:
            walkers = anneal(key, walkers, hottest=problem.nights**0.5, calls=4, thin=2, differential=0.5)
        elif planets:
            walkers = anneal(key, walkers, hottest=tuning.GENTLE_HEAT, calls=1, thin=1)
        walkers = cluster(key, advance(key, walkers, thin=walkers.stride, jumps=0.0), closely=False)
        walkers = learn(key, walkers, walkers.history, walkers.trace.accepted.size / 10)
        walkers = adapt(key, walkers, error, tuning.LEAST_ROUNDS, _most_rounds(context, planets))
        return evidence(walkers), _thinned(key, walkers)

    evidences, parts = zip(*runtime.side_by_side(run, map(key.fold, range(tuning.ENSEMBLES))), strict=True)
    draw = jax.tree.map(lambda *both: np.concatenate(both), *parts)
    draws = unpadded(problem, planets, draw.parameters)
    found = combine(evidences)
    found = found._replace(value=found.value - log_evidence_of_indicators(problem))
    return Level(draws, best_in_main_well(problem, draws, draw.log_likelihood), starts.wells, found)


def _most_rounds(context: Context, planets: int) -> int:
    usual = np.clip(tuning.ROUND_BUDGET / context.cost_per_draw(planets), *tuning.USUAL_ROUNDS)
    return int(usual * max(1.0, Settings.evidence_error / context.settings.evidence_error) ** 2)


def _thinned(key: Key, walkers: Walkers) -> Draw:
    visited = [trace.walkers for trace in walkers.history]
    inside = np.flatnonzero(np.isfinite([each.log_prior for each in visited]))
    if len(inside) == 0:
        raise InputError("no walker found a point that the priors allow. Check them against each other.")
    chosen = np.resize(key.fold("thin").generator().permutation(inside), tuning.KEPT_DRAWS)
    return jax.tree.map(
        lambda *rounds: np.concatenate([each.reshape(-1, *each.shape[2:]) for each in rounds])[chosen],
        *(each.blob for each in visited),
    )
