"""The stages of an N-body fit between the search and the final run."""

from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.fitting.context import Context
from jaxrv.fitting.levels import Level, explore, weigh_wells
from jaxrv.keys import Key
from jaxrv.model.additions import Additions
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


def _warned(problem: Problem, warnings: list[str]) -> Problem:
    return problem.varied(problem.additions._replace(warnings=(*problem.additions.warnings, *warnings)))


def refine(
    key: Key, searched: Context, data: RVData, levels: list[Level], level: Level, added: Additions
) -> tuple[Context, Level, Comparison | None]:
    """From the Keplerian `level`. The search may have seen the `data` less a perturbation.

    The doubted signals in `added` are only named: with them, every step of a far longer run would need an integration.
    """
    settings, planets = searched.settings, level.best.planets
    assert settings.star_mass is not None
    left_out = [
        f"A doubtful signal near {2 / (1 / each.shortest + 1 / each.longest):.4g} d is left to the noise. To fit it "
        f"too, use --planets {each.slot + 1}."
        for each in added.doubted
    ]
    problem = _warned(Problem(data, searched.problem.model, added._replace(doubted=())), left_out)
    wells, plain = find_wells(level.draws.period, problem.baseline), Context.of(problem, settings)
    keplerian = level if searched.problem.data is data else explore(key.fold("keplerian"), plain, levels[planets - 1])
    # A signal with no settled period would roam into the other planets.
    secure = np.flatnonzero(wells.located).tolist()
    if not (slots := interactions.interacting(searched.problem, level.best, secure, settings.star_mass[0])):
        warning = "No two planets were found that could perturb each other, so this fit is Keplerian."
        return plain._replace(problem=_warned(problem, [warning])), keplerian, None
    problem = osculating.with_dynamics(problem, slots, level.best, settings.star_mass)
    problem, starts = osculating.n_body_starts(problem, level.draws.take(wells.main), key.generator())
    context = Context.of(problem, settings)
    found = weigh_wells(key, context, starts)
    return context, found, Comparison(found.evidence, keplerian.evidence, keplerian.best)
