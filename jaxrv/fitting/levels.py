"""A level: the posterior and the evidence for one number of planets, built on the level below."""

from typing import NamedTuple

import jax
import numpy as np

from jaxrv import runtime
from jaxrv.errors import InputError
from jaxrv.fitting.runner import Runner
from jaxrv.fitting.settings import METHODS, Settings
from jaxrv.model.noise import Correlated
from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.posterior import Draw
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.series import Series, pack
from jaxrv.model.space import Space, make_space
from jaxrv.sampling.ensemble import Trace
from jaxrv.sampling.evidence import Evidence, combine
from jaxrv.search.periodogram import periodogram, residuals_of, warp_from
from jaxrv.search.starts import first_starts, next_starts
from jaxrv.search.wells import find_wells

ENSEMBLES = 2
_KEPT_DRAWS = 3000  # from each ensemble
_GPU_WALKERS = 4096


class Context(NamedTuple):
    """What every stage of one fit needs."""

    problem: Problem
    series: Series
    settings: Settings

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "Context":
        return cls(problem, pack(problem, broadcast=not runtime.on_cpu()), settings)

    def random(self, *stage: int) -> np.random.Generator:
        """Each stage has a stream of its own, so a resumed fit goes on as an unbroken one would."""
        return np.random.default_rng([self.settings.seed, *stage])

    def walkers(self, space: Space, asked: int | None = None) -> int:
        """In each ensemble: enough for the dimension."""
        usual = METHODS["auto" if space.layout.collapsed else "hou2012"].walkers if runtime.on_cpu() else _GPU_WALKERS
        least = 16 if space.layout.collapsed else 2 * int(space.active.sum()) + 2
        if asked and asked < ENSEMBLES * least:
            raise InputError(f"too few walkers: this model needs at least {ENSEMBLES * least}, not {asked}.")
        return 2 * -(-(asked or max(usual, 2 * ENSEMBLES * (len(space.active) // 32) * 64)) // (2 * ENSEMBLES))

    def space(self, draws: Parameters, best: Parameters, collapsed: bool = True, is_sample: bool = False) -> Space:
        """Coordinates for these draws. A period that roams is measured along its periodogram's mass."""
        problem, warps = self.problem, {}
        for slot in range(best.planets * collapsed):
            period = problem.orbit(slot).period
            if isinstance(period, Prior) and len(np.unique(np.round(problem.baseline / draws.period[:, slot]))) > 25:
                warps[slot] = warp_from(
                    periodogram(problem, residuals_of(problem, best.without(slot), slot), period), period
                )
        dtype = "float32" if self.settings.precision == "mixed" else "float64"
        return make_space(
            problem, self.series, draws, best, collapsed=collapsed, warps=warps, is_sample=is_sample, dtype=dtype
        )


class Level(NamedTuple):
    draws: Parameters  # the first half from one ensemble, the second from the other
    best: Parameters  # the likeliest draw in the main well
    wells: Parameters  # the least-squares solutions that the walkers started from
    evidence: Evidence


def unpadded(problem: Problem, planets: int, draw: Draw) -> Draw:
    sizes = planets, len(problem.linear_priors), len(problem.noise_priors)
    return draw._replace(parameters=draw.parameters.trimmed(*sizes))


def best_in_main_well(problem: Problem, draws: Parameters, log_likelihood: np.ndarray) -> Parameters:
    return draws.take(np.argmax(np.where(find_wells(draws.period, problem.baseline).main, log_likelihood, -np.inf)))


def explore(context: Context, below: Level | None) -> Level:
    """Start, anneal, cluster, and adapt a mixture that gives the evidence, in two independent ensembles."""
    problem, planets = context.problem, 0 if below is None else below.best.planets + 1
    random = context.random(planets)
    starts = (
        first_starts(problem, random)
        if below is None
        else next_starts(problem, below.draws, below.best, below.wells, random)
    )
    space = context.space(concatenate(starts.groups), starts.wells.take(0))
    # Least squares knows nothing of the noise model's own parameters, or of priors that overrule the data.
    from_afar = bool(space.layout.direct_planets or space.layout.direct_linear or (problem.noise.names and not planets))
    rounds = _most_rounds(context, planets)

    def run(index: int) -> tuple[Evidence, Draw]:
        runner = Runner(
            space,
            starts.groups,
            context.walkers(space),
            context.random(planets, 1 + index),
            np.ones(len(starts.groups)),
        )
        if from_afar:
            runner.anneal(hottest=problem.share.sum() ** 0.5, calls=4, thin=2, differential=0.5)
        elif planets:
            runner.anneal(hottest=1.5, calls=1, thin=1)
        runner.cluster(trace := runner.advance(jumps=0.0), least_gap=30.0, reach=200.0)
        runner.learn([trace], trace.accepted.size / 10, split=False)
        evidence, traces = runner.adapt(context.settings.evidence_error * ENSEMBLES**0.5, 2, rounds)
        return evidence, _thinned(traces, runner.random)

    evidences, parts = zip(*runtime.side_by_side(run, range(ENSEMBLES)), strict=True)
    draw = unpadded(problem, planets, jax.tree.map(lambda *both: np.concatenate(both), *parts))
    best = best_in_main_well(problem, draw.parameters, draw.log_likelihood)
    return Level(draw.parameters, best, starts.wells, combine(evidences))


def cost_per_draw(problem: Problem, planets: int) -> float:
    """In Kepler solves, roughly. Budgets count this and not seconds, so that a seed repeats its result."""
    rows = len(problem.rows)
    return 200 + rows * (planets + 1) + (rows * 20 if isinstance(problem.noise, Correlated) else 0)


def _most_rounds(context: Context, planets: int) -> int:
    usual = np.clip(60_000 / cost_per_draw(context.problem, planets), 10, 24)
    return int(usual * max(1.0, Settings.evidence_error / context.settings.evidence_error) ** 2)


def _thinned(traces: list[Trace], random: np.random.Generator) -> Draw:
    inside = np.flatnonzero(np.concatenate([np.isfinite(trace.walkers.log_prior).ravel() for trace in traces]))
    if len(inside) == 0:
        raise InputError("no walker found a point that the priors allow. Check them against each other.")
    chosen = inside[np.resize(random.permutation(len(inside)), _KEPT_DRAWS)]
    return jax.tree.map(
        lambda *rounds: np.concatenate([each.reshape(-1, *each.shape[2:]) for each in rounds])[chosen],
        *(trace.walkers.blob for trace in traces),
    )
