"""What every stage of one fit needs."""

from typing import NamedTuple

import numpy as np

from jaxrv import runtime
from jaxrv.errors import InputError
from jaxrv.fitting.settings import METHODS, Settings
from jaxrv.fitting.tuning import ENSEMBLES, GPU_WALKERS, LEAST_WALKERS, ROAMING_CYCLES
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.series import Series, pack
from jaxrv.posterior.space import Space, make_space
from jaxrv.search.periodogram import periodogram, warp_from
from jaxrv.search.residuals import residuals_of


def _roams(places: int, allowed: float) -> bool:
    """Say whether a period lies in many places, or in most of those that its prior allows. Each is one cycle wide."""
    return places > np.clip(allowed / 2, *ROAMING_CYCLES)


class Context(NamedTuple):
    problem: Problem
    series: Series
    settings: Settings

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "Context":
        return cls(problem, pack(problem, broadcast=not runtime.on_cpu()), settings)

    def walkers(self, space: Space, asked: int | None = None) -> int:
        """In each ensemble: enough for the dimension."""
        usual = METHODS["auto" if space.layout.collapsed else "hou2012"].walkers if runtime.on_cpu() else GPU_WALKERS
        least = LEAST_WALKERS if space.layout.collapsed else 2 * int(space.active.sum()) + 2
        if asked and asked < ENSEMBLES * least:
            raise InputError(f"too few walkers: this model needs at least {ENSEMBLES * least}, not {asked}.")
        return 2 * -(-(asked or max(usual, ENSEMBLES * least)) // (2 * ENSEMBLES))

    def space(self, draws: Parameters, best: Parameters, collapsed: bool = True, **options: bool) -> Space:
        """Coordinates for these draws. A period that roams is measured along its periodogram's mass."""
        problem, warps = self.problem, {}
        for slot in range(best.planets * collapsed):
            period, places = problem.orbit(slot).period, np.unique(np.round(problem.baseline / draws.period[:, slot]))
            if isinstance(period, Prior) and _roams(len(places), problem.baseline / period.low) and len(problem.rv):
                left = residuals_of(problem, best.without(slot), slot)
                warps[slot] = warp_from(periodogram(problem, left, period), period)
        dtype = "float32" if self.settings.precision == "mixed" else "float64"
        return make_space(problem, self.series, draws, best, collapsed=collapsed, warps=warps, dtype=dtype, **options)

    def cost_per_draw(self, planets: int) -> float:
        """In Kepler solves, roughly. Budgets count this and not seconds, so that a seed repeats its result."""
        on_the_sky = sum(len(kind.time) for kind in self.problem.sky.kinds.values()) if self.problem.sky else 0
        return 200 + len(self.problem.rv) * (planets + 1 + self.problem.noise.cost) + on_the_sky * (planets + 1)
