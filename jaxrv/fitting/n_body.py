"""The stages of an N-body fit between the search and the final run."""

from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.fitting.context import Context
from jaxrv.fitting.levels import Level, explore, weigh_wells
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.posterior.parameters import Parameters
from jaxrv.sampling.evidence import Evidence
from jaxrv.search import interactions, osculating
from jaxrv.search.wells import find_wells


class Comparison(NamedTuple):
    """Of as many planets, on the same rows and under the same noise terms."""

    evidence: Evidence
    keplerian_evidence: Evidence
    keplerian_best: Parameters


def refine(
    key: Key, searched: Context, data: RVData, levels: list[Level], level: Level
) -> tuple[Context, Level, Comparison | None]:
    """Go on from the Keplerian `level`. The search may have seen the `data` less a perturbation.

    There is no comparison if no planets perturb each other, and the fit then stays Keplerian.
    """
    settings, planets, problem = searched.settings, level.best.planets, Problem(data, searched.problem.model)
    assert settings.star_mass is not None
    wells, plain = find_wells(level.draws.period, problem.baseline), Context.of(problem, settings)
    keplerian = level if searched.problem.data is data else explore(key.fold("keplerian"), plain, levels[planets - 1])
    # A signal with no settled period would roam into the other planets.
    secure = np.flatnonzero(wells.located).tolist()
    if not (slots := interactions.interacting(searched.problem, level.best, secure, settings.star_mass[0])):
        return plain, keplerian, None
    problem = osculating.with_dynamics(problem, slots, level.best, settings.star_mass)
    problem, starts = osculating.n_body_starts(problem, level.draws.take(wells.main), key.generator())
    context = Context.of(problem, settings)
    found = weigh_wells(key, context, starts)
    return context, found, Comparison(found.evidence, keplerian.evidence, keplerian.best)
