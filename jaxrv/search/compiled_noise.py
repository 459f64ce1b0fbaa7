"""The search's integral over the linear terms, by the sampler's own kernel, for a batch of draws of the noise.

Red and nightly noise are always in its program, and silent where a star lacks them, so a few programs serve all stars.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxrv import runtime
from jaxrv.model.problem import Problem
from jaxrv.model.terms import NOISES
from jaxrv.model.terms.jitter import Jitter
from jaxrv.model.terms.noise import Noise, Own
from jaxrv.posterior import likelihood, marginal
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.series import Series, capacity, pack, with_columns

_WALKERS, _COLUMNS = 32, 16  # at a time; and the columns, with the residuals, are padded to a multiple of this
_USUAL = (Jitter(), *NOISES["red"], *NOISES["nightly"])
_FAMILIES = [
    Noise((*_USUAL, *NOISES[name])) for name in ("gaussian", "sharp-spots", "cycle", "rough-activity", "activity")
]
_SILENT = {"red_amplitude": 0.0, "red_time": 1.0, "nightly_share": 0.0}


def _program(family: Noise, own: Own, series: Series) -> likelihood.Pair:
    none = jax.numpy.zeros((0, _WALKERS))
    theta = Parameters._make([*[none] * 6, own, {}])
    return likelihood.normal_equations(theta, series, np.int32(0), family, None)


_compiled_program = runtime.compiled(_program, keep=lambda *_: True)


def _family(problem: Problem) -> Noise | None:
    terms = {*problem.noise.terms, *_USUAL}
    return next((each for each in _FAMILIES if terms == set(each.terms)), None)


def suits(problem: Problem) -> bool:
    """White noise needs no recursion, and a rare kind would not repay its compilation."""
    return problem.noise.correlated and problem.noise.jitter_of is None and _family(problem) is not None


def marginal_likelihood(problem: Problem, columns: np.ndarray, place: np.ndarray) -> Callable[[Own], np.ndarray]:
    """The last of `columns` holds the residuals of a model that lies at `place` along the others."""
    table, family, room = problem.table, _family(problem), _COLUMNS * -(-len(columns) // _COLUMNS) - 1
    assert family is not None
    series = pack(problem, broadcast=not runtime.on_cpu())._replace(datasets=(), itinerary=None, interacting=None)
    series = with_columns(series, table.spread(columns[:-1]), table.values + table.spread(columns[-1]), room)
    entries, used = capacity(max(map(len, problem.noise_entries.values())), 8), [*range(len(place)), room]
    with jax.enable_x64(True):
        series = jax.device_put(series._replace(sky=None))

    def log_likelihood(noise: Own) -> np.ndarray:
        count = len(noise["jitter"])
        whole = {name: np.full((count, 1), value) for name, value in _SILENT.items()} | noise
        rows = np.resize(np.arange(count), (-(-count // _WALKERS), 1, _WALKERS))
        batches = {
            each.name: whole[each.name][rows, np.arange(entries if each.dimension else 1)[:, None] % size]
            for each in family.variables
            for size in whole[each.name].shape[1:]
        }
        with jax.enable_x64(True):
            found = [_compiled_program(family, {x: batches[x][i] for x in batches}, series) for i in range(len(rows))]
        products, constant = (np.concatenate(each, -1)[..., :count] for each in zip(*found, strict=True))
        return np.asarray(marginal.log_integral(np.moveaxis(products[used][:, used], -1, 0), place) + constant)

    return log_likelihood
