"""The final run: two independent ensembles sample until their draws can be trusted."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrv import runtime
from jaxrv.fitting.levels import ENSEMBLES, Context, cost_per_draw, unpadded
from jaxrv.fitting.mending import mend, move_by_blocks
from jaxrv.fitting.runner import Runner, jump_acceptance
from jaxrv.fitting.settings import Settings
from jaxrv.model import labels
from jaxrv.model.parameters import Parameters
from jaxrv.model.posterior import Draw
from jaxrv.model.problem import Problem
from jaxrv.model.series import pack
from jaxrv.model.variables import DIMENSIONS, entry_names, to_variables
from jaxrv.sampling.diagnostics import Diagnosis, diagnose, examined
from jaxrv.sampling.mixture import MOST_FREEDOM
from jaxrv.search.wells import find_wells

R_HAT, DISAGREEMENT = 1.0095, 5.0  # the most that a converged fit may show
_LEAST_DRAWS, _LEAST_CHAINS = 128, 64  # stored, for each chain and each ensemble
_FAR_FROM_MIXED = 1.02  # in R-hat
_SLOW_TO_MIX, _NEARLY_NORMAL = 0.55, 0.75  # in the share of jumps accepted
_HOPELESS = 10.0  # times the steps that are left: a run that needs more stops now
_LONG_RUN, _LONG_RUN_WALKERS = 100_000, 512  # from this ESS, a program cut to the star repays its compilation
_LONG_RUN_CALL = 16_384  # draws. With fewer, the host's work between calls takes a sixth of the time.
_TYPICAL_DRAWS = 20_000


class Chains(NamedTuple):
    draws: Draw  # (draw, chain, ...). The first half of the chains are one ensemble's.
    accepted: np.ndarray
    thin: int
    steps: int  # taken by each walker so far, discarded runs included


def flattened(tree: Any) -> Any:
    return jax.tree.map(lambda array: array.reshape(math.prod(array.shape[:2]), *array.shape[2:]), tree)


def spaced(draws: Parameters, most: int = _TYPICAL_DRAWS) -> Parameters:
    """At most so many, spread over draws and chains alike."""
    count = len(draws.period)
    return draws if count <= most else draws.take(np.random.default_rng(0).integers(count, size=most))


def warm_up(context: Context, draws: Parameters, best: Parameters) -> tuple[list[Runner], int]:
    """Ensembles ready to sample, each from its own half of the posterior `draws`, and the thinning to try."""
    problem, long_run = context.problem, context.settings.ess >= _LONG_RUN and runtime.on_cpu()
    if long_run:
        context = context._replace(series=pack(problem, broadcast=False, shared=False))
    space = context.space(draws, best, is_sample=True)
    draws = labels.relabel(space.anchors, draws)

    def prepare(index: int) -> tuple[Runner, float]:
        own = draws.take(np.array_split(np.arange(len(draws.period)), ENSEMBLES)[index])
        well = np.minimum(find_wells(own.period, problem.baseline).joint, 6)
        well[np.bincount(well)[well] < 20] = well.max()
        groups = [own.take(well == each) for each in np.unique(well)]
        walkers = context.walkers(space, context.settings.walkers or (_LONG_RUN_WALKERS if long_run else None))
        runner = Runner(
            space, groups, walkers, context.random(99, index), np.array([len(g.period) for g in groups]), is_sample=True
        )
        if long_run:
            runner.records = max(runner.records, _LONG_RUN_CALL // walkers)
        _, traces = runner.adapt(np.inf, 1 + int(math.log2(1 + context.settings.ess / 20_000)), 8)
        if (rate := jump_acceptance(traces[-1])) > _NEARLY_NORMAL:
            runner.freedom = MOST_FREEDOM
        return runner, rate

    runners, rates = zip(*runtime.side_by_side(prepare, range(ENSEMBLES)), strict=True)
    usual = not context.settings.walkers and context.settings.ess <= 2 * Settings.ess and runtime.on_cpu()
    for runner in runners if usual and min(rates) < _SLOW_TO_MIX else ():
        runner.halve()  # R-hat asks for long chains, however many there are
        move_by_blocks(runner)
    return list(runners), int(np.clip(1.3 / (min(rates) + 0.01), 1, 8)) if min(rates) < _SLOW_TO_MIX else 1


def diagnoses(problem: Problem, chains: Chains) -> dict[str, Diagnosis]:
    """For each parameter that varies, named as in the stored result."""
    length, width = chains.accepted.shape
    draws = flattened(chains.draws.parameters.take(np.s_[:, examined(length, width)]))
    typical = spaced(draws)
    typical = typical.take(find_wells(typical.period, problem.baseline).main)
    order = np.argsort(np.median(typical.period, 0), kind="stable")
    names, columns = entry_names(problem, draws.planets), {}
    for name, values in to_variables(problem, draws, typical).items():
        if name not in DIMENSIONS:
            columns[name] = values
            continue
        for place, label in enumerate(names[DIMENSIONS[name]]):
            columns[f"{name}[{label}]"] = values[:, order[place] if DIMENSIONS[name] == "planet" else place]
    # A parameter that is fixed, or follows from fixed ones, varies by rounding at most.
    varying = {name: x for name, x in columns.items() if np.ptp(x) > 1e-14 * np.abs(x[0])}
    found = runtime.side_by_side(lambda x: diagnose(x.reshape(length, -1), width), varying.values())
    return dict(zip(varying, found, strict=True))


def shortfall(diagnosis: Diagnosis, ess: int) -> float:
    """How many times longer the run must be for this parameter. At most 1 if it has converged."""
    size = min(diagnosis.ess_bulk, diagnosis.ess_tail)
    return max(ess / size, (diagnosis.r_hat - 1) / (R_HAT - 1), diagnosis.disagreement / DISAGREEMENT)


def _extended(context: Context, runners: list[Runner], chains: Chains | None, thin: int, count: int) -> Chains:
    """`count` more draws of each stored chain. They are written in place: copies would slow a long run by a tenth."""
    first = runners[0]
    wanted = min(max(_LEAST_CHAINS, context.settings.ess // _LEAST_DRAWS), len(first.ensemble.position))
    before, width = (0, ENSEMBLES * wanted) if chains is None else chains.accepted.shape
    stored, starts = width // ENSEMBLES, range(before, before + count, first.records)
    length = starts[-1] + first.records
    example = unpadded(context.problem, first.space.planets, first.ensemble.blob)
    draws = jax.tree.map(lambda array: np.empty((length, width, *array.shape[1:])), example)
    accepted = np.empty((length, width), bool)

    def write(place: Any, *values: Any) -> None:
        for whole, part in zip(jax.tree.leaves((draws, accepted)), jax.tree.leaves(values), strict=True):
            whole[place] = part

    def collect(index: int) -> None:
        for start in starts:
            trace = runners[index].sample(thin)
            kept = unpadded(context.problem, first.space.planets, trace.walkers.blob), trace.accepted
            place = np.s_[start : start + first.records, index * stored : (index + 1) * stored]
            write(place, jax.tree.map(lambda array: array[:, :stored], kept))

    if chains is not None:
        write(np.s_[:before], chains.draws, chains.accepted)
    runtime.side_by_side(collect, range(ENSEMBLES))
    return Chains(draws, accepted, thin, thin * (length - before) + (chains.steps if chains else 0))


def _budget(context: Context, runner: Runner) -> int:
    """Steps. It grows with the ESS asked for, so asking for more also buys a hard posterior more time."""
    walkers, ess = ENSEMBLES * len(runner.ensemble.position), context.settings.ess
    if runner.components is None:
        return int(40_000 * max(ess / 4000, 1))
    # A longer run rescues small problems. The large ones that fail have rare wells that no run is long enough for.
    usual = np.clip(6e10 / cost_per_draw(context.problem, runner.space.planets) ** 2, 6000, 80_000)
    return int(usual * max(max(ess / 4000, 1) * 2 * _LEAST_CHAINS / walkers, 1))


def _every_other(chains: Chains) -> Chains:
    draws, accepted = jax.tree.map(lambda array: array[::-2][::-1], chains[:2])
    return Chains(draws, accepted, 2 * chains.thin, chains.steps)


def sample_until_converged(
    context: Context, runners: list[Runner], thin: int, chains: Chains | None, report: Callable[[Chains, float], None]
) -> tuple[Chains, dict[str, Diagnosis]]:
    """Go on from `chains`, if any, until every parameter passes or the budget is spent."""
    ess, budget = context.settings.ess, _budget(context, runners[0])
    count, thin = _LEAST_DRAWS, chains.thin if chains else thin
    while True:
        chains = _extended(context, runners, chains, thin, count)
        found = diagnoses(context.problem, chains)
        factor = max((shortfall(each, ess) for each in found.values()), default=0)
        report(chains, 1 / max(factor, 1))
        left, (length, width) = budget - chains.steps, chains.accepted.shape
        if factor <= 1 or left <= 0:
            return chains, found
        # Each fresh start is longer than the last. Many short ones would in the end pass by luck.
        longer = max(2 * thin, thin * length // _LEAST_DRAWS) if runners[0].components else 3 * thin
        unmixed = any(each.r_hat > _FAR_FROM_MIXED or each.disagreement > DISAGREEMENT for each in found.values())
        if unmixed and left > longer * _LEAST_DRAWS:
            # These draws become warm-up: the mixtures learn from them, and the run starts again.
            draws, accepted = jax.tree.map(lambda array: array[:0], chains[:2])
            chains = Chains(draws, accepted, thin, chains.steps + mend(context.problem, runners, thin))
            thin, count = longer, _LEAST_DRAWS
            continue
        if (factor - 1) * length * thin > _HOPELESS * left:
            return chains, found
        # Long runs go in legs, so that there is progress to show and to save.
        count = int(min(length * (1.1 * factor - 1) + 32, max(4_000_000 // width, length), left / thin + 1))
        while (length + count) * width > max(50_000, 2.5 * ess) and length > 1:
            chains = _every_other(chains)
            length, count, thin = len(chains.accepted), count // 2 + 1, chains.thin
