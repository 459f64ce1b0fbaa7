"""A published survey, as tables of its companions, its stars and its completeness."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxrv.api.result import Result
from jaxrv.data.reading.names import STAR_TITLES
from jaxrv.data.reading.star_table import StarTable, titled
from jaxrv.data.reading.tables import Columns
from jaxrv.errors import InputError
from jaxrv.orbits import masses
from jaxrv.population.census import Census, Signal, census_of
from jaxrv.population.region import OPEN, UNITS, Region

_NODES = 128, 64  # at which the table of completeness is read: a whole number for each half of a surface's cell
_ROUNDING = 0.01  # by which a range may pass the ends of that table, in the logarithm


class Catalogue(NamedTuple):
    """A published survey, which serves in the place of a survey's results. Each table is a path or a DataFrame.

    - `planets`: a column `star`, and any of `a` (au), `msini` (Jupiters) or `msini_earth`, `period` (d), `k` (m/s) and
      `e`. Each may have the ends of its 68% interval beside it, as `a_lower` and `a_upper`.
    - `stars`: a row for each star that was searched, with or without a planet, as for `jaxrv survey --stars`.
    - `completeness`: a row for each cell, with its ends (such as `a_low`, `a_high`, `msini_earth_low` and
      `msini_earth_high`) and the planets `injected` and `recovered` there, over all the stars.
    """

    planets: object
    stars: object
    completeness: object = None


def _columns(table: Columns, name: str, ends: tuple[str, ...]) -> np.ndarray:
    """Give one variable's columns with these endings, in the units of a region. One that is absent is NaN."""
    stems = {name: 1.0}
    if name == "m_sin_i":
        stems = {"msini_earth": 1.0, "msini": masses.EARTHS_PER_SUN / masses.JUPITERS_PER_SUN}
    stem = next((stem for stem in stems if table.has(stem + ends[0])), list(stems)[-1])
    factor = 1.0 if "earth" in table.title(stem + ends[0]).lower() else stems[stem]
    return factor * np.array([table.numbers(stem + end, missing=np.nan) for end in ends])


def _draws(table: Columns, name: str, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw from the split normal with each row's median and interval: in e, or in ln of another variable."""
    values = _columns(table, name, ("", "_lower", "_upper"))
    median, lower, upper = np.where(np.isnan(values), values[0], values)
    is_possible = (median >= 0) & (median < 1) if name == "e" else median > 0
    for row in np.flatnonzero(~(is_possible & (lower <= median) & (median <= upper))):
        raise InputError(
            f"line {table.sheet.lines[row]} needs a value of {name} that an orbit can have, between the lower and the "
            "upper end of its interval. Give those ends, and not the errors."
        )
    # An interval that reaches below zero says only that the value is poorly known.
    lower = np.maximum(lower, 0) if name == "e" else np.where(lower > 0, lower, median**2 / upper)
    middle, low, high = (np.array if name == "e" else np.log)([median, lower, upper])[..., None]
    scores = random.permutation(ndtri((np.arange(count) + 0.5) / count))
    drawn = middle + scores * np.where(scores < 0, middle - low, high - middle)
    return 1 - np.abs(1 - np.abs(drawn)) if name == "e" else np.exp(drawn)


def _signals(table: Columns, stars: StarTable, region: Region, with_e: bool, count: int) -> list[Signal]:
    """The catalogue's priors are taken to be flat: in e, and in the logarithms of the other variables."""
    names, random = [name for name, ends in region.ends.items() if ends != OPEN], np.random.default_rng(0)
    drawn = {name: _draws(table, name, count, random) for name in [*names, *(["e"] if with_e else [])]}
    flat, found = np.zeros(count), []
    for row, star in enumerate(table.texts(*STAR_TITLES)):
        if (host := stars.place_of(star)) is None:
            raise InputError(f"the star {star!r} has a companion, and is not in the table of stars. Add a row for it.")
        draws = dict.fromkeys(region.ends, flat + 1) | {name: values[row] for name, values in drawn.items()}
        if region.holds(draws).any():
            best = {name: float(np.median(values)) for name, values in draws.items()}
            is_free = with_e and draws["e"].any()  # an orbit that was taken to be circular says nothing of e
            found.append(Signal(host, draws, {"e": flat} if is_free else {}, flat, best))
    return found


def _completeness(table: Columns, region: Region, places: dict[str, np.ndarray]) -> np.ndarray:
    """Give the share that was recovered in the cell nearest to each place, among those that had injections.

    Half a planet is added, since a cell where none was recovered may still hold a detection.
    """
    injected, recovered = table.numbers("injected"), table.numbers("recovered")
    cells = np.array([_columns(table, name, ("_low", "_high")) for name in region.ends])  # (variable, end, cell)
    is_sound = (recovered >= 0) & (recovered <= injected) & ((cells[:, 0] > 0) & (cells[:, 0] < cells[:, 1])).all(0)
    for row in np.flatnonzero(~is_sound):
        raise InputError(f"line {table.sheet.lines[row]} needs ends that rise, and no more recovered than injected.")
    if not (tried := injected > 0).any():
        raise InputError("it has no injections, so it does not say what could have been seen.")
    distance = np.zeros(1)
    for (name, values), (low, high), wanted in zip(
        places.items(), np.log(cells[..., tried]), region.log_ends, strict=True
    ):
        if wanted[0] < low.min() - _ROUNDING or wanted[1] > high.max() + _ROUNDING:
            covered = f"{np.exp(low.min()):.4g} to {np.exp(high.max()):.4g} {UNITS[name]}"
            raise InputError(f"it says what could have been seen only for {name} of {covered}. Keep within that.")
        place = np.log(values)[:, None]
        distance = distance + (place - np.clip(place, low, high)) ** 2
    return ((recovered + 0.5) / (injected + 1))[tried][distance.argmin(1)]


def take_census(
    survey: Iterable[Result] | Catalogue, region: Region, stars: object, draws: int, injections: int, with_e: bool
) -> Census:
    """Reduce either kind of survey. `with_e` says whether the eccentricities are to be studied."""
    if not isinstance(survey, Catalogue):
        return census_of(survey, region, stars, draws, injections, with_e)
    table = StarTable(survey.stars if stars is None else stars)
    with titled(survey.planets, "the table of planets") as planets:
        signals = _signals(planets, table, region, with_e, draws)
    if survey.completeness is None or not region.is_closed:
        return Census(region, table.names, table.rows, signals, {}, np.empty((1, 0)), {})
    places = region.at(np.reshape(np.meshgrid(*((np.arange(count) + 0.5) / count for count in _NODES)), (2, -1)))
    with titled(survey.completeness, "the table of completeness") as cells:
        found = _completeness(cells, region, places)
    return Census(
        region, table.names, table.rows, signals, {x: own[None] for x, own in places.items()}, found[None], {}
    )
