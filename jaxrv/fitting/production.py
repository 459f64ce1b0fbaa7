"""The final run: two independent ensembles sample until their draws can be trusted."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxrv import runtime
from jaxrv.fitting import tuning
from jaxrv.fitting.context import Context
from jaxrv.fitting.mending import improve, mend, move_by_blocks, unstuck
from jaxrv.fitting.settings import Settings
from jaxrv.fitting.tuning import ENSEMBLES
from jaxrv.fitting.walkers import Walkers, adapt, jump_acceptance, sample, start
from jaxrv.keys import Key
from jaxrv.kinds import Index
from jaxrv.model.problem import Problem
from jaxrv.posterior import astrometry, labels
from jaxrv.posterior.density import Draw
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.series import pack
from jaxrv.posterior.space import unpadded
from jaxrv.posterior.variables import entry_names, to_variables
from jaxrv.sampling.diagnostics import Diagnosis, diagnose, examined
from jaxrv.sampling.mixture import MOST_FREEDOM
from jaxrv.search.wells import find_wells

Tree = TypeVar("Tree")


class Chains(NamedTuple):
    draws: Draw  # (draw, chain, ...). The first half of the chains are one ensemble's.
    accepted: np.ndarray
    thin: int
    steps: int  # taken by each walker so far, discarded runs included


def flattened(tree: Tree) -> Tree:
    return jax.tree.map(lambda array: array.reshape(math.prod(array.shape[:2]), *array.shape[2:]), tree)


def spaced(draws: Parameters, most: int = tuning.TYPICAL_DRAWS) -> Parameters:
    """At most so many, spread over draws and chains alike."""
    count = len(draws.period)
    return draws if count <= most else draws.take(np.random.default_rng(0).integers(count, size=most))


def _adapted(key: Key, walkers: Walkers, ess: int) -> Walkers:
    """Before a long run, a mixture that fits badly goes on learning for as long as that run will repay."""
    usual, most = tuning.WARM_UP_ROUNDS
    walkers = adapt(key, walkers, np.inf, 1 + int(math.log2(1 + ess / 20_000)), usual)
    rounds = min(int(tuning.LEARNING_PER_ESS * ess / (walkers.trace.accepted.size * walkers.stride)), most)
    if jump_acceptance(walkers.trace) <= tuning.NEARLY_NORMAL and rounds > usual:
        walkers = adapt(key, walkers, np.inf, rounds, rounds)
    return walkers._replace(freedom=MOST_FREEDOM) if jump_acceptance(walkers.trace) > tuning.NEARLY_NORMAL else walkers


def warm_up(key: Key, context: Context, draws: Parameters, best: Parameters) -> tuple[list[Walkers], int]:
    """Ensembles ready to sample, each from its own half of the posterior `draws`, and the thinning to try."""
    problem, long_run = context.problem, context.settings.ess >= tuning.LONG_RUN and runtime.on_cpu()
    if long_run:
        context = context._replace(series=pack(problem, broadcast=False, shared=False))
    space = context.space(draws, best, is_sample=True, shared=not long_run)
    draws = labels.relabel(space.anchors, draws)

    def prepare(index: int) -> Walkers:
        own = draws.take(np.array_split(np.arange(len(draws.period)), ENSEMBLES)[index])
        well = np.minimum(find_wells(own.period, problem.baseline).joint, 6)
        for inclination in np.asarray(astrometry.of_planets(own, "inclination")).T[:3]:  # mirror modes lie far apart
            well = 2 * well + (inclination > 90) * (np.mean(np.abs(inclination - 90) < 10) < 0.05)
        well[np.bincount(well)[well] < 20] = well.max()
        groups = [own.take(well == each) for each in np.unique(well)]
        count = context.walkers(space, context.settings.walkers or (tuning.LONG_RUN_WALKERS if long_run else None))
        sizes = np.array([len(group.period) for group in groups])
        walkers = start(key.fold(index), space, groups, count, sizes, is_sample=True, by_blocks=not long_run)
        if long_run:
            walkers = walkers._replace(records=max(walkers.records, tuning.LONG_RUN_CALL // count))
        return _adapted(key.fold(index), walkers, context.settings.ess)

    ensembles = runtime.side_by_side(prepare, range(ENSEMBLES))
    rate = min(jump_acceptance(walkers.trace) for walkers in ensembles)
    usual = not context.settings.walkers and context.settings.ess <= 2 * Settings.ess and ensembles[0].relayed is False
    # Among many rival periods, a short relay has too few chains to notice a minor well that it seldom reaches.
    usual &= bool(rate < tuning.LONG_ANYWAY or find_wells(draws.period, problem.baseline).main.mean() > 0.5)
    ensembles = [walkers._replace(history=(), relayed=usual or walkers.relayed) for walkers in ensembles]
    if rate >= tuning.SLOW_TO_MIX:
        return ensembles, 1
    thin = np.clip(1.3 / (rate + 0.01), 1, 8)
    return ([move_by_blocks(walkers) for walkers in ensembles], round(thin / 2)) if usual else (ensembles, int(thin))


def diagnoses(problem: Problem, chains: Chains) -> dict[str, Diagnosis]:
    """For each parameter that varies, named as in the stored result."""
    length, width = chains.accepted.shape
    draws = flattened(chains.draws.parameters.take(np.s_[:, examined(length, width)]))
    typical = spaced(draws)
    typical = typical.take(find_wells(typical.period, problem.baseline).main)
    order = np.argsort(np.median(typical.period, 0), kind="stable")
    names, columns = entry_names(problem, draws.planets), {}
    for name, values in to_variables(problem, draws, typical).items():
        if (dimension := problem.dimensions.get(name)) is None:
            columns[name] = values
            continue
        for place, label in enumerate(names[dimension]):
            columns[f"{name}[{label}]"] = values[:, order[place] if dimension == "planet" else place]
    # A parameter that is fixed, or follows from fixed ones, varies by rounding at most.
    varying = {name: x for name, x in columns.items() if np.ptp(x) > 1e-14 * np.abs(x[0])}
    found = runtime.side_by_side(lambda x: diagnose(x.reshape(length, -1), width), varying.values())
    return dict(zip(varying, found, strict=True))


def shortfall(diagnosis: Diagnosis, ess: int) -> float:
    """How many times longer the run must be for this parameter. At most 1 if it has converged."""
    size = min(diagnosis.ess_bulk, diagnosis.ess_tail)
    return max(ess / size, (diagnosis.r_hat - 1) / (tuning.R_HAT - 1), diagnosis.disagreement / tuning.DISAGREEMENT)


def _most_chains(context: Context) -> int:
    """Stored, for each ensemble."""
    return max(tuning.LEAST_CHAINS, context.settings.ess // tuning.LEAST_DRAWS)


def _walkers_per_chain(context: Context, one: Walkers, chains: Chains | None = None) -> int:
    """Many walkers' short runs are stored end to end, as fewer and longer chains, on which R-hat has a meaning."""
    if one.approximation is None:
        return 1
    if chains is not None:
        return ENSEMBLES * one.chains // chains.accepted.shape[1]
    return -(-one.chains // _most_chains(context))


def wanted_ess(context: Context, one: Walkers) -> int:
    """Walkers that never moved would look like so many independent draws, if they shared chains."""
    walkers = ENSEMBLES * one.chains * (_walkers_per_chain(context, one) > 1)
    return max(context.settings.ess, tuning.ESS_PER_WALKER * walkers)


def _extended(
    key: Key, ensembles: list[Walkers], context: Context, chains: Chains | None, thin: int, count: int
) -> tuple[list[Walkers], Chains]:
    """`count` more draws of each walker. They are written in place: copies would slow a long run by a tenth."""
    first, sharing = ensembles[0], _walkers_per_chain(context, ensembles[0], chains)
    wanted = min(_most_chains(context), first.chains // sharing)
    before, width = (0, ENSEMBLES * wanted) if chains is None else chains.accepted.shape
    stored, own = width // ENSEMBLES, -(-count // first.records) * first.records
    length = before + sharing * own

    def trimmed(draw: Draw) -> Draw:
        return draw._replace(parameters=unpadded(context.problem, first.space.planets, draw.parameters))

    example = trimmed(first.ensemble.blob)
    draws = jax.tree.map(lambda array: np.empty((length, width, *array.shape[1:])), example)
    accepted = np.empty((length, width), bool)

    def write(place: Index, *values: Any) -> None:
        for whole, part in zip(jax.tree.leaves((draws, accepted)), jax.tree.leaves(values), strict=True):
            whole[place] = part

    def collect(index: int) -> Walkers:
        walkers = ensembles[index]
        for row in range(before, before + own, first.records):
            walkers = sample(key.fold(index), walkers, thin)
            kept = trimmed(walkers.trace.walkers.blob), walkers.trace.accepted
            kept = jax.tree.map(operator.itemgetter(np.s_[:, -first.chains :]), kept)
            for turn in range(sharing):
                place = np.s_[
                    row + turn * own : row + turn * own + first.records, index * stored : (index + 1) * stored
                ]
                write(place, jax.tree.map(operator.itemgetter(np.s_[:, turn * stored : (turn + 1) * stored]), kept))
            walkers = unstuck(walkers) if context.settings.ess > 2 * Settings.ess else walkers
        return walkers

    if chains is not None:
        write(np.s_[:before], chains.draws, chains.accepted)
    steps = thin * own + (chains.steps if chains else 0)
    return runtime.side_by_side(collect, range(ENSEMBLES)), Chains(draws, accepted, thin, steps)


def _budget(context: Context, one: Walkers) -> int:
    """Steps. It grows with the ESS asked for, so asking for more also buys a hard posterior more time."""
    walkers, ess = ENSEMBLES * len(one.ensemble.position), context.settings.ess
    if one.approximation is None:
        return int(40_000 * max(ess / 4000, 1))
    # A longer run rescues small problems. The large ones that fail have rare wells that no run is long enough for.
    usual = np.clip(6e10 / context.cost_per_draw(int(one.space.planets)) ** 2, 6000, 80_000)
    return int(usual * max(max(ess / 4000, 1) * 2 * tuning.LEAST_CHAINS / walkers, 1))


def _every_other(chains: Chains) -> Chains:
    draws, accepted = jax.tree.map(lambda array: array[::-2][::-1], (chains.draws, chains.accepted))
    return Chains(draws, accepted, 2 * chains.thin, chains.steps)


def sample_until_converged(
    key: Key,
    ensembles: list[Walkers],
    context: Context,
    thin: int,
    chains: Chains | None,
    report: Callable[[Chains, float], None],
) -> tuple[Chains, dict[str, Diagnosis]]:
    """Go on from `chains`, if any, until every parameter passes or the budget is spent."""
    ess, budget = wanted_ess(context, ensembles[0]), _budget(context, ensembles[0])
    sharing, thin = _walkers_per_chain(context, ensembles[0], chains), chains.thin if chains else thin
    count = least = max(tuning.LEAST_DRAWS // sharing, tuning.LEAST_OWN_DRAWS)
    while True:
        ensembles, chains = _extended(key, ensembles, context, chains, thin, count)
        found = diagnoses(context.problem, chains)
        factor = max((shortfall(each, ess) for each in found.values()), default=0)
        report(chains, 1 / max(factor, 1))
        left = budget * (tuning.OVERTIME if factor < tuning.OVERTIME else 1) - chains.steps
        length, width = len(chains.accepted) // sharing, chains.accepted.shape[1] * sharing
        if factor <= 1 or left <= 0:
            return chains, found
        # Each fresh start is longer than the last. Many short ones would in the end pass by luck.
        longer = max(2 * thin, thin * length // least) if ensembles[0].approximation else 3 * thin
        limit = tuning.STILL_UNMIXED if length > least or not ensembles[0].approximation else tuning.FAR_FROM_MIXED
        unmixed = any(each.r_hat > limit or each.disagreement > tuning.DISAGREEMENT for each in found.values())
        if unmixed and budget - chains.steps > longer * least:
            # These draws become warm-up: the mixtures learn from them, and the run starts again.
            draws, accepted = jax.tree.map(lambda array: array[:0], (chains.draws, chains.accepted))
            ensembles, steps = mend(key, ensembles, context.problem, thin)
            chains = Chains(draws, accepted, thin, chains.steps + steps)
            thin, count = longer, least
            continue
        if (factor - 1) * length * thin > tuning.HOPELESS * left:
            return chains, found
        if factor > tuning.WORTH_LEARNING:
            ensembles = improve(key, ensembles, context.problem)
        # Long runs go in legs, so that there is progress to show and to save. Once a run is seen to mix, its
        # length can be foreseen, and the first leg need not be short.
        growth = factor if all(each.r_hat < tuning.R_HAT for each in found.values()) and factor > 4 else 4
        growth = 1 if ensembles[0].relayed else growth
        count = int(
            min(
                length * (1.1 * factor - 1) + least / 4,
                max(4_000_000 // width, length),
                growth * length,
                left / thin + 1,
            )
        )
        while (length + count) * width > max(50_000, 2.5 * ess) and length > 1:
            chains = _every_other(chains)
            length, count, thin = len(chains.accepted) // sharing, count // 2 + 1, chains.thin
