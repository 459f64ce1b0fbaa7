"""A census on a grid over its region. The likelihood of many surfaces is then a few products of matrices."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from jaxrv.errors import InputError
from jaxrv.population.census import Census
from jaxrv.population.region import Orbits, Region

SHAPE = 33, 17  # nodes. The first and the last lie on the region's edges, and have half a cell each.
_LEAST_COMPLETENESS = 0.01


def nodes(region: Region) -> Orbits:
    """Give the two variables at every node."""
    return region.at(np.indices(SHAPE).reshape(2, -1) / (np.array(SHAPE)[:, None] - 1))


def areas(region: Region) -> np.ndarray:
    first, second = (np.convolve(np.ones(count - 1), [0.5, 0.5]) / (count - 1) for count in SHAPE)
    return region.area * np.outer(first, second).ravel()


def binned(region: Region, orbits: Orbits, weights: np.ndarray) -> np.ndarray:
    """Add up each row's weights at the nearest nodes, from (row, orbit) to (row, node)."""
    places = [
        np.rint(np.interp(np.log(orbits[name]), ends, [0, count - 1])).astype(int)
        for name, ends, count in zip(region.ends, region.log_ends, SHAPE, strict=True)
    ]
    total = np.zeros((len(weights), *SHAPE))
    np.add.at(total, (np.arange(len(weights))[:, None], *places), weights)
    return total.reshape(len(weights), np.prod(SHAPE))


def smoothed(values: np.ndarray, cells: float | np.ndarray) -> np.ndarray:
    return gaussian_filter(values.reshape(SHAPE), np.minimum(cells, SHAPE)).ravel()


def stacked(census: Census, names: list[str]) -> Orbits:
    """Give the signals' draws of these variables, as (signal, draw)."""
    if not census.signals:
        return dict.fromkeys(names, np.empty((0, 1)))
    return {name: np.array([signal.draws[name] for signal in census.signals]) for name in names}


class Cells(NamedTuple):
    """For a density n at the nodes, a signal's likelihood is weights @ n + elsewhere. A star expects exposure @ n."""

    weights: np.ndarray  # (signal, node)
    elsewhere: np.ndarray  # (signal,): the likelihood that it is absent, or lies outside the region
    exposure: np.ndarray  # (star, node), or one row for each of the stars alike

    @classmethod
    def of(cls, census: Census) -> "Cells":
        region, draws = census.region, stacked(census, list(census.region.ends))
        if not census.found.size:
            raise InputError("a rate needs to know what could have been seen. Give --completeness.")
        inside, exposure = region.holds(draws), binned(region, census.injected, census.found)
        exposure *= region.area / census.found.shape[1]
        if census.found.mean() < (1e-9 if inside.mean(1).sum() > 1 else _LEAST_COMPLETENESS):
            raise InputError(f"the stars' data could hardly have shown any planet with {region}. Choose larger ones.")
        weight = np.reshape([np.exp(-signal.log_prior_in_region) for signal in census.signals], inside.shape)
        weight /= inside.shape[1]
        probability = np.array([signal.probability for signal in census.signals])
        counts = probability @ binned(region, draws, inside / inside.shape[1])
        beyond = binned(region, draws, weight * ~inside) @ _rough(region, counts, exposure.mean(0) * len(census.names))
        absence = np.array([signal.absence for signal in census.signals])
        return cls(binned(region, draws, weight * inside), beyond + absence, exposure)


def _rough(region: Region, counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Estimate the density from the counts within an e-fold. Beyond the region it is taken to stay as on the edge."""
    width = (np.array(SHAPE) - 1) / np.ptp(region.log_ends, axis=1)
    mean, spare = (counts.sum() + 0.5) / exposure.sum(), 0.5 / len(counts)  # half a planet, at the mean density
    return (smoothed(counts, width) + spare) / (smoothed(exposure, width) + spare / mean)
