"""Occurrence rates, corrected for what each star's data could have shown."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from jaxrv.api.result import Result
from jaxrv.data.reading.star_table import mass_of
from jaxrv.errors import InputError
from jaxrv.population import cells
from jaxrv.population.answer import Answer, in_parts, sampled
from jaxrv.population.census import Census
from jaxrv.population.published import Catalogue, take_census
from jaxrv.population.region import BROWN_DWARF, UNITS, Ends, Region, orbits_of
from jaxrv.population.surface import Surface
from jaxrv.results.rows import with_errors
from jaxrv.results.storage import Group
from jaxrv.results.summary import quantity

_DRAWS = 1000  # of each signal
_BINS = 8  # along the curve
_UNSEEN, _LEANING = 0.1, 0.25  # a completeness; and the share of a rate that may lie below it without a warning
_LEVELS = np.array([0.158655, 0.5, 0.841345])


class Map(NamedTuple):
    """What a figure shows of the survey itself."""

    completeness: np.ndarray  # the mean over the stars, at the nodes
    signals: dict[str, np.ndarray]  # the lower end, the median and the upper end, as (level, signal)
    is_secure: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class Occurrence(Answer):
    """`rate` holds posterior draws of the mean number of planets for each star, in the range."""

    region: Region
    bins: list[dict[str, Any]]
    map: Map
    detected: float
    stars: int
    completeness: float  # the share of the range's companions that the survey would find

    @property
    def rate(self) -> np.ndarray:
        return self._flat("rate")

    @property
    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Give values of a or the period, and draws of the planets for each star and unit of its logarithm there."""
        return self.posterior[next(iter(self.region.ends))][1], self._flat("density")

    @property
    def slopes(self) -> dict[str, np.ndarray]:
        if "slope" not in self.posterior:
            return {}
        return dict(zip(self.posterior["property"][1].tolist(), self._flat("slope").T, strict=True))

    def summary(self) -> dict[str, Any]:
        along, (places, density) = next(iter(self.region.ends)), self.curve
        return {
            "rate": quantity(self.rate),
            "curve": [{along: x, "density": quantity(own)} for x, own in zip(places.tolist(), density.T, strict=True)],
            "slopes": {name: quantity(draws) for name, draws in self.slopes.items()},
            "brown_dwarfs": quantity(self._flat("brown_dwarfs")),
            "bins": self.bins,
            "range": {name: list(ends) for name, ends in self.region.ends.items()},
            "detected": self.detected,
            "n_stars": self.stars,
            "completeness": self.completeness,
            **self.diagnostics,
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        summary, along = self.summary(), next(iter(self.region.ends))
        lines = [f"{with_errors(summary['rate'])} planets per star, with {self.region}."]
        if summary["brown_dwarfs"]["median"]:
            heavy = f"{with_errors(summary['brown_dwarfs'])} brown dwarfs and stars, with m sin i above 13 Jupiters."
            lines.append(f"That includes {heavy}" if self.region.needs_masses else f"That leaves out {heavy}")
        lines.append(
            f"{self.detected:.1f} were found round {self.stars} stars, at a completeness of {self.completeness:.2f}."
        )
        lines += [f"The slope in {name} is {with_errors(slope)}." for name, slope in summary["slopes"].items()]
        lines.append(f"\n{f'{along} ({UNITS[along]})':>12}  Per star and unit of ln {along}")
        lines += [f"{each[along]:12.3g}  {with_errors(each['density'])}" for each in summary["curve"][::4]]
        return "\n".join(lines)


def _heavy_share(census: Census) -> np.ndarray:
    """Give, for each node, the share of the stars round which a companion there would be a brown dwarf or a star."""
    places = cells.nodes(census.region)
    if "k" in places:
        known = [(mass_of(own) or (1.0,))[0] for own in census.properties]
        stars = np.quantile(known, np.linspace(0.05, 0.95, 10))[:, None]
        places = orbits_of(places["period"], places["k"], np.zeros(1), stars)
    step = np.ptp(census.region.log_ends[1]) / (cells.SHAPE[1] - 1)
    above = np.atleast_2d(np.log(places["m_sin_i"] / BROWN_DWARF)).reshape(-1, *cells.SHAPE)
    # A cell may straddle the limit. Those on the edges reach only inwards.
    top, bottom = np.minimum(above + step / 2, above[..., -1:]), np.maximum(above - step / 2, above[..., :1])
    return np.clip(top / (top - bottom), 0, 1).mean(0).ravel()


def _bins(census: Census, counts: np.ndarray, seen: np.ndarray, there: np.ndarray) -> list[dict[str, Any]]:
    """Give each bin's detections over its completeness, from what each node has `there` and would have `seen`."""
    width, found = np.ptp(census.region.log_ends[0]) / _BINS, []
    edges = np.exp(census.region.log_ends[0, 0] + width * np.arange(_BINS + 1)).tolist()
    strips = [each.reshape(cells.SHAPE).sum(1) for each in (counts, seen, there)]
    # A node on an edge between two bins gives each of them half.
    halves = np.array([np.concatenate([x[:1], np.repeat(x[1:-1] / 2, 2), x[-1:]]) for x in strips])
    for place, (count, expected, total) in enumerate(halves.reshape(3, _BINS, -1).sum(2).T.tolist()):
        if expected > _UNSEEN**2 * total * len(census.names) > 0:
            lower, median, upper = (gammaincinv(count + 0.5, _LEVELS) * total / expected / width).tolist()
            density = {"median": median, "lower": lower, "upper": upper}
            found.append({"low": edges[place], "high": edges[place + 1], "detected": count, "density": density})
    return found


def _map(census: Census, exposure: np.ndarray) -> Map:
    region = census.region
    tried = cells.binned(region, census.injected, np.full(census.found.shape, region.area / census.found.shape[1]))
    # Few injections are smoothed over more cells.
    width = max(3 * (len(exposure) / census.found.size) ** 0.5, 0.5)
    completeness = cells.smoothed(exposure, width) / (cells.smoothed(tried.mean(0), width) + 1e-300)
    signals = {name: np.quantile(x, _LEVELS, axis=1) for name, x in cells.stacked(census, list(region.ends)).items()}
    return Map(
        completeness.reshape(cells.SHAPE), signals, np.array([signal.is_secure for signal in census.signals], bool)
    )


def fitted(census: Census, by: Sequence[str] = ()) -> Occurrence:
    """Fit the surface to a census, and add it up."""
    surface, region, stars = Surface.of(census, by), census.region, len(census.names)
    draws, area, heavy = sampled(surface.log_density, surface.start), cells.areas(region), _heavy_share(census)
    shape, position = draws.log_density.shape, draws.position.reshape(-1, len(surface.start))
    density = np.vstack([surface.density(part)[0] for part in in_parts(position)])
    counted = np.ones_like(heavy) if region.needs_masses else 1 - heavy
    if not counted.any():
        raise InputError("every companion in that range would be a brown dwarf or a star. Give the range in m sin i.")
    widths = area.reshape(cells.SHAPE).sum(1) / np.ptp(region.log_ends[1])
    curve = (density * area * counted).reshape(*shape, *cells.SHAPE).sum(-1) / widths
    along, ends = next(iter(region.ends.items()))
    posterior: Group = {
        "rate": (("chain", "draw"), curve @ widths),
        "brown_dwarfs": (("chain", "draw"), (density @ (area * heavy)).reshape(shape)),
        "density": (("chain", "draw", along), curve),
        along: ((along,), np.geomspace(*ends, cells.SHAPE[0])),
    }
    if by:
        posterior["slope"] = ("chain", "draw", "property"), surface.slopes(draws.position)
        posterior["property"] = ("property",), np.array(by)

    (usual,), (factors,) = surface.density(position.mean(0, keepdims=True))
    weights, elsewhere, exposure = surface.cells
    shares = factors[surface.hosts, None] * weights * usual
    counts = (shares / (shares.sum(1) + elsewhere)[:, None]).sum(0) * counted
    seen, there = usual * counted * (factors[:, None] * exposure).sum(0), usual * counted * area
    survey, caveats = _map(census, exposure.mean(0)), list(census.caveats.values())
    if (unseen := there @ (survey.completeness.ravel() < _UNSEEN) / there.sum()) > _LEANING:
        caveats.append(
            f"{unseen:.0%} of this rate lies where under a tenth of the planets would be seen, so it leans on the "
            "surface's smoothness. A narrower range rests on the data alone."
        )
    if not region.needs_masses and heavy.any() and not all(map(mass_of, census.properties)):
        caveats.append("To tell planets from brown dwarfs, stars with no mass were taken to have the Sun's.")
    bins, completeness = _bins(census, counts, seen, there), float(seen.sum() / there.sum() / stars)
    return Occurrence(
        posterior, draws.log_density, caveats, region, bins, survey, float(counts.sum()), stars, completeness
    )


def occurrence(
    results: Iterable[Result] | Catalogue,
    period: Ends | None = None,
    k: Ends | None = None,
    injections: int = 100,
    *,
    a: Ends | None = None,
    m_sin_i: Ends | None = None,
    by: Sequence[str] = (),
    stars: object = None,
) -> Occurrence:
    """Fit the rate of planets in a range, as a smooth surface. See docs/populations.md.

    - `a` (au) and `m_sin_i` (Earths), or `period` (d) and either `k` (m/s) or `m_sin_i`: the range, as (low, high).
    - `injections`: the planets that are added to each star's data, to find its completeness.
    - `by`: properties of the stars on which the rate may depend, such as "feh" and "star_mass".
    - `stars`: a table of the stars' masses and properties, if the survey was not given one.

    Example:

        found = population.occurrence(population.load_survey("results"), a=(0.1, 10), m_sin_i=(30, 4000), by=["feh"])
    """
    region, by = Region.of(period, k, a, m_sin_i), list(dict.fromkeys([by] if isinstance(by, str) else by))
    region.check_closed()
    if injections < 1:
        raise InputError(f"give at least one injection for each star, not {injections}.")
    return fitted(take_census(results, region, stars, _DRAWS, injections, False), by)
