"""A population's posterior: its draws by the sampler that fits orbits, their diagnostics, and ArviZ's groups."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrv import __version__, runtime
from jaxrv.fitting.production import shortfall
from jaxrv.keys import Key
from jaxrv.results import export, storage
from jaxrv.results.record import FORMAT
from jaxrv.results.storage import Group
from jaxrv.sampling.climb import approximation, climb
from jaxrv.sampling.diagnostics import Diagnosis, diagnose
from jaxrv.sampling.evidence import weigh
from jaxrv.sampling.jumps import EASY_THIN, Jumps
from jaxrv.sampling.points import Points
from jaxrv.sampling.proposal import Proposal

CHAINS, DRAWS, ESS = 8, 500, 1000
_POINTS_AT_A_TIME, _TURNS, _MOST_LEGS = 256, 30, 6
_ERROR, _LEARNING = 0.02, 20_000  # in ln Z, at which the proposal is good enough; and the most draws for that


def sampled(log_density: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> Points:
    """Sample a density with one mode, which takes positions as (point, coordinate). The answer is (chain, draw)."""

    def density(position: np.ndarray, random: np.random.Generator | None = None) -> Points:
        with np.errstate(all="ignore"):  # the proposal's tails reach where the density underflows
            values = np.concatenate([log_density(part) for part in in_parts(position)])
        return Points(position, np.where(np.isfinite(values), values, -np.inf), position[:, :0])

    key = Key(0)
    with runtime.numerics():
        mode = climb(density, start[None], np.eye(len(start))[None] / 3, _TURNS)
        found = weigh(density, Proposal(approximation(density, mode)), _ERROR, _LEARNING, key.generator())
        sampler, thin = Jumps(found.proposal, found.some(CHAINS, key.generator())), round(0.5 / found.efficiency + 0.5)
        for leg in range(_MOST_LEGS):
            sampler, draws, _ = sampler.advanced(density, DRAWS, min(thin, EASY_THIN) * 2**leg, key.fold("leg", leg))
            series = [draws.log_density, *np.moveaxis(draws.position, -1, 0)]
            if max(shortfall(diagnose(each), ESS) for each in series) < 0.9:
                break
            sampler = sampler.repaired(draws, key.fold("repair", leg))
    return Points(*(field.swapaxes(0, 1) for field in draws.take(slice(DRAWS))))


def in_parts(position: np.ndarray) -> Iterator[np.ndarray]:
    """Split points, so that the memory grows only as the survey does."""
    return iter(np.array_split(position, 1 + len(position) // _POINTS_AT_A_TIME))


@dataclass(frozen=True, repr=False, eq=False)
class Answer:
    """`posterior` is laid out as ArviZ's group is: each name has its dimensions and its values."""

    posterior: Group
    log_density: np.ndarray  # (chain, draw)
    caveats: list[str]

    def _flat(self, name: str) -> np.ndarray:
        values = self.posterior[name][1]
        return values.reshape(self.log_density.size, *values.shape[2:])

    def _diagnoses(self) -> list[Diagnosis]:
        varying = [x.reshape(*x.shape[:2], -1).T for dims, x in self.posterior.values() if dims[0] == "chain"]
        return [diagnose(series) for each in varying for series in each if np.ptp(series)]

    @functools.cached_property
    def diagnostics(self) -> dict[str, Any]:
        found = self._diagnoses()
        return {
            "converged": max(shortfall(each, ESS) for each in found) <= 1,
            "min_ess": int(min(min(each.ess_bulk, each.ess_tail) for each in found)),
            "max_r_hat": max(each.r_hat for each in found),
        }

    @property
    def warnings(self) -> list[str]:
        if self.diagnostics["converged"]:
            return self.caveats
        return ["The population's chains did not converge, so its intervals are rough.", *self.caveats]

    def _groups(self) -> dict[str, Group]:
        index: Group = {x: ((x,), np.arange(n)) for x, n in zip(("chain", "draw"), self.log_density.shape, strict=True)}
        return {
            "posterior": index | self.posterior,
            "sample_stats": index | {"lp": (("chain", "draw"), self.log_density)},
        }

    def to_arviz(self) -> Any:
        """Give the draws as an `xarray.DataTree` with ArviZ 1, and as an `InferenceData` with ArviZ 0."""
        return export.as_arviz(self._groups())

    def netcdf(self) -> bytes:
        """Give the same as the content of a file, which `arviz.from_netcdf` opens."""
        library = {"inference_library": "jaxrv", "inference_library_version": __version__}
        return storage.netcdf(self._groups(), {"format": FORMAT, **library})
