"""The search's integral over the linear terms, by the sampler's own kernel.

NumPy needs no compilation, and is quick enough for the velocities alone. Spots that the indicators share have thrice
the rows and a higher rank, and there this is some five times as fast. A few programs serve all stars.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxrv import runtime
from jaxrv.model.problem import Problem
from jaxrv.model.terms import NOISES
from jaxrv.model.terms.activity import SharedSpots
from jaxrv.model.terms.jitter import Jitter
from jaxrv.model.terms.noise import Noise, Own
from jaxrv.posterior import likelihood, marginal
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.series import Series, capacity, pack, with_columns

_WALKERS, _COLUMNS = 32, 10  # at a time; and the columns are padded to a multiple of this
_EVERY_TERM = Noise((Jitter(), *NOISES["red"], *NOISES["nightly"], *NOISES["activity"]))
_SILENT = {"red_amplitude": 0.0, "red_time": 1.0, "nightly_share": 0.0}


def _program(own: Own, series: Series) -> likelihood.Pair:
    none = jax.numpy.zeros((0, _WALKERS))
    theta = Parameters._make([*[none] * 6, own, {}])
    return likelihood.normal_equations(theta, series, np.int32(0), _EVERY_TERM, None)


_compiled_program = runtime.compiled(_program, keep=lambda *_: True)


def suits(problem: Problem) -> bool:
    terms = set(problem.noise.terms)
    return SharedSpots() in terms and terms <= set(_EVERY_TERM.terms) and problem.noise.jitter_of is None


def marginal_likelihood(problem: Problem, columns: np.ndarray, place: np.ndarray) -> Callable[[Own], np.ndarray]:
    """The last of `columns` holds the residuals of a model that lies at `place` along the others."""
    table, room = problem.table, _COLUMNS * -(-len(place) // _COLUMNS)
    series = pack(problem, broadcast=not runtime.on_cpu())._replace(datasets=(), itinerary=None, interacting=None)
    series = with_columns(series, table.spread(columns[:-1]), table.values + table.spread(columns[-1]), room)
    series, place = series._replace(sky=None), np.pad(place, (0, room - len(place)))
    entries = capacity(max(map(len, problem.noise_entries.values())), 8)

    def log_likelihood(noise: Own) -> np.ndarray:
        count = len(noise["jitter"])
        whole = {name: np.full((count, 1), value) for name, value in _SILENT.items()} | noise
        parts = []
        for rows in np.resize(np.arange(count), (-(-count // _WALKERS), _WALKERS)):
            own = {
                each.name: np.resize(whole[each.name][rows].T, (entries if each.dimension else 1, _WALKERS))
                for each in _EVERY_TERM.variables
            }
            with jax.enable_x64(True):
                products, constant = jax.device_get(_compiled_program(own, series))
            parts.append(marginal.log_integral(np.moveaxis(products, -1, 0), place) + constant)
        return np.concatenate(parts)[:count]

    return log_likelihood
