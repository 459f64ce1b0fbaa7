"""Read light curves as missions, archives and observers serve them."""

import dataclasses
import functools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv.data.indicators import robust_scale
from jaxrv.data.light_curves import MINUTE, LightCurve
from jaxrv.data.limits import MOST_ROWS
from jaxrv.data.observations import FULL_DATE, RVData
from jaxrv.data.reading import cells, names, sources, stars, text, units
from jaxrv.data.reading.sheet import Sheet
from jaxrv.errors import InputError
from jaxrv.prose import series

_QUALITY = "(sap)?quality|qual|flags?|moving"
_INSTRUMENT = "inst(rument)?|tel(escope)?|band|filter"
# A photometry program also writes columns that hold the transit itself, so under titles only these are regressed on.
_REGRESSOR = "airmass|secz|fwhm(mean)?|seeing|sky|skypixelt1|widtht1|regressor.*"
_PARTS = {"ppm": 1e6, "ppt": 1e3, "percent": 1e2, "%": 1e2, "mmag": 1e3}
_LEAST_ROWS, _FIRST_TRANSIT = 20, 2451400.0  # which was seen in 1999
_USUAL_MAGNITUDES = 4.0, 22.0
# Each mission's cadences in minutes, and the Julian dates between which it observed.
_MISSIONS = {"Kepler": ((0.9808, 29.424), 2454950, 2458450), "TESS": ((1 / 3, 2, 10 / 3, 10, 30), 2458320, np.inf)}
_LONGEST_EXPOSURE, _GAP = 31.0, 0.5  # minutes; and days, after which the cadence may change


class _Table:
    """The columns of one source, by their meaning. With no titles they are time, flux, error and any others."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.notes = sheet, list(sheet.notes)
        self.is_titled = any(names.flux_rank(title) is not None for title in sheet.titles)
        if self.is_titled and sheet.misfit:
            raise InputError(f"{sheet.misfit}. Give each column one name.")
        if not self.is_titled and any((names.role_of(title) or "  ")[0] == "rv" for title in sheet.titles):
            raise InputError("it has velocities, and no column of fluxes. Give it without --light-curve.")
        self.titles = sheet.titles if self.is_titled else [""] * len(sheet.columns)
        self.time, self.flux, self.error = self._titled() if self.is_titled else (0, 1, self._third_column())

    def _titled(self) -> tuple[int, int, int | None]:
        roles = {place: names.role_of(title) for place, title in enumerate(self.titles)}
        times = {place: role[1] for place, role in roles.items() if role and role[0] == "time"}
        ranks = {place: rank for place, x in enumerate(self.titles) if (rank := names.flux_rank(x)) is not None}
        flux = min(ranks, key=ranks.__getitem__)
        errors = [place for place, x in enumerate(self.titles) if names.is_error_of_flux(x, self.titles[flux])]
        self.notes += [f"The fluxes are the column {names.name_of(self.titles[flux])}."] if len(ranks) > 1 else []
        return min(times, key=times.__getitem__, default=0), flux, next(iter(errors), None)

    def _third_column(self) -> int | None:
        """It is the errors, unless it is far larger than the fluxes' scatter, as an airmass would be."""
        if len(self.sheet.columns) < 3 or not len(third := cells.sample(self.sheet.columns[2])):
            return None
        return 2 if 0 <= np.median(third) <= 10 * np.ptp(cells.sample(self.sheet.columns[1])) else None

    def numbers(self, place: int) -> np.ndarray:
        return cells.without_placeholders(cells.numbers(list(self.sheet.columns[place]), self.sheet.columns))

    def others(self, pattern: str, if_untitled: bool) -> list[int]:
        """List the further columns whose titles match this pattern."""
        places = [place for place in range(len(self.titles)) if place not in (self.time, self.flux, self.error)]
        if not self.is_titled:
            return places if if_untitled else []
        return [place for place in places if re.fullmatch(pattern, names.key_of(self.titles[place]))]

    def good_rows(self, time: np.ndarray, flux: np.ndarray) -> np.ndarray:
        good = np.isfinite(time + flux)
        self.notes += [f"{np.sum(~good)} rows with no time or no flux were dropped."] if not good.all() else []
        for place in self.others(_QUALITY, False):
            flagged, name = good & (np.nan_to_num(self.numbers(place)) != 0), names.name_of(self.titles[place])
            if flagged.sum() == good.sum():
                self.notes.append(f"{name} flags every row, so it was not used.")
            elif flagged.any():
                self.notes.append(f"{flagged.sum()} rows that {name} flags were dropped.")
                good &= ~flagged
        if good.sum() < _LEAST_ROWS:
            raise InputError(f"it has {good.sum()} rows with a time and a flux, and a light curve needs {_LEAST_ROWS}.")
        return np.flatnonzero(good)[np.argsort(time[good], kind="stable")]

    def instruments(self) -> np.ndarray:
        columns = [self.sheet.columns[place] for place in self.others(_INSTRUMENT, True)]
        named = [list(column) for column in columns if self.is_titled or cells.is_word(column[0])]
        return np.array([" ".join(each) for each in zip(*named, strict=True)] or [""] * len(self.sheet.lines))

    def regressors(self, rows: np.ndarray, flux: np.ndarray) -> dict[str, np.ndarray]:
        """A column that follows the flux from row to row is a copy of it, and would take the transit."""
        found = {}
        for place in self.others(_REGRESSOR, True):
            values = self.numbers(place)[rows]
            if np.isfinite(values).all() and np.ptp(values) > 0:
                values = (values - values.mean()) / values.std()
                steps = np.diff(values), np.diff(flux)
                if abs(steps[0] @ steps[1]) < 0.9 * np.prod(np.linalg.norm(steps, axis=1)):
                    found[names.name_of(self.titles[place]) or f"column {place + 1}"] = values
        return found


def _relative(flux: np.ndarray, error: np.ndarray, title: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Give the flux over its median, whether it is in counts, about 1, about 0, or in magnitudes."""
    middle, scatter, title = np.median(flux), robust_scale(np.diff(flux)) / 2**0.5, title.lower()
    parts = next((size for name, size in _PARTS.items() if name in title), None)
    if "mag" in title or (not title and _USUAL_MAGNITUDES[0] < middle < _USUAL_MAGNITUDES[1]):
        size = 0.4 * np.log(10) / (parts or 1)
        note = "Its values were taken to be magnitudes. If they are fluxes, give their column the title flux."
        return np.exp(size * (middle - flux)), size * error, [] if title else [note]
    if middle > 3 * np.std(flux):
        return flux / middle, error / middle, []
    if not parts and 0.03 < scatter < 15:
        raise InputError(
            f"its fluxes scatter by {scatter:.2g} about zero, which could be percent or parts in a thousand. Give "
            "their column a title such as flux_ppt, flux_ppm or flux_percent."
        )
    parts = parts or (1e6 if scatter > 1 else 1.0)
    note = f"Its values lie about zero, and were taken as changes of the flux{' in ppm' * (parts == 1e6)}."
    return (parts + flux) / (parts + middle), error / (parts + middle), [note]


def _mission(time: np.ndarray) -> str | None:
    """A space telescope keeps its cadence to a part in a thousand, and observes through the day."""
    gaps = np.diff(time) / MINUTE
    is_unbroken = np.sum(gaps[gaps < 2 * _LONGEST_EXPOSURE]) * MINUTE > 0.3 * min(np.ptp(time), 25) > 0.3
    own = [name for name, (cadences, *_) in _MISSIONS.items() if np.isclose(np.median(gaps), cadences, 2e-3).any()]
    return own[0] if own and is_unbroken else None


def _offset(time: np.ndarray, title: str, remarks: list[str], of_velocities: float | None) -> tuple[float, list[str]]:
    """Give what makes the times Julian dates. Only one of the usual systems may suit the cadence and the calendar."""
    stated = names.time_offset_in(title, remarks)
    if time[0] > FULL_DATE or stated:
        return (0.0 if time[0] > FULL_DATE else stated or 0.0), []
    _, first, last = _MISSIONS.get(_mission(time) or "", ((), _FIRST_TRANSIT, np.inf))
    possible = [each for each in units.possible_offsets(time) if first < time[0] + each < last]
    if possible == [2400000.0] and units.known_offset(time, title, None) is None and of_velocities != possible[0]:
        doubt = "may be MJD or JD - 2400000, which differ by half a day"
    elif len(possible) == 1:
        return possible[0], [f"Its times were taken to be JD - {possible[0]:.0f}."]
    else:
        doubt = "are in no system that it states"
    raise InputError(
        f"its times, near {time[0]:.0f}, {doubt}. Give --time-offset, with what makes Julian dates of each file of "
        f"velocities and then of each light curve, such as 0,{max(possible, default=2457000):.0f}."
    )


def _in_tdb(time: np.ndarray, title: str, scale: str | None) -> tuple[np.ndarray, list[str]]:
    key, notes = names.key_of(title), []
    if re.match("m?jd|julian", key):
        notes.append("Its times may not be barycentric, and could then be 8 minutes out. Convert them to BJD if so.")
    if "utc" in title.lower() or scale == "utc":
        from astropy.time import Time

        given = Time(time[0], format="jd", scale="utc")
        time = time + (given.tt.jd1 - given.jd1) + (given.tt.jd2 - given.jd2)
        notes.append("Its times were moved from UTC to TDB.")
    return time, notes


def _by_cadence(time: np.ndarray) -> list[np.ndarray]:
    """Split rows whose cadence changes from one campaign to the next, since their exposures and their noise differ."""
    parts = np.split(np.arange(len(time)), 1 + np.flatnonzero(np.diff(time) > _GAP))
    steps = [np.diff(time[part] if len(part) >= _LEAST_ROWS else time) for part in parts]
    kinds = np.repeat(np.round(np.log2([np.median(each) + 1e-9 for each in steps])), list(map(len, parts)))
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    groups = groups if min(map(len, groups)) >= _LEAST_ROWS else [np.arange(len(time))]
    return [part for rows in groups for part in np.array_split(rows, -(-len(rows) // MOST_ROWS))]


def _curve(table: _Table, name: str, band: str, rows: np.ndarray, columns: Sequence[np.ndarray]) -> LightCurve:
    time, flux, error = (column[rows] for column in columns)
    if not np.diff(flux).any() or not np.median(np.diff(time)) > 0:
        raise InputError("its fluxes never change, or most of its times stand twice. Check those two columns.")
    flux, error, notes = _relative(flux, error, table.titles[table.flux])
    error = np.where(error > 0, error, np.median(error[error > 0]) if (error > 0).any() else 0)
    # A jitter can only add to the errors, so those that are too large are put well below the scatter.
    if (scatter := robust_scale(np.diff(flux)) / 2**0.5) < 0.75 * np.median(error):
        error = error * 0.75 * scatter / np.median(error)
        notes.append("Its errors are larger than its scatter, and were scaled down.")
    cadence, regressors = float(f"{np.median(np.diff(time)) / MINUTE:.4g}"), table.regressors(rows, flux)
    exposure = cadence if cadence < _LONGEST_EXPOSURE else 0.0
    regressed = f" It is regressed on {series(regressors)}." if regressors else ""
    table.notes += [*notes, f"{len(time)} rows are read as {name}, with {exposure:g}-minute exposures.{regressed}"]
    kept, band = flux > 0, _mission(time) or band
    regressors = {title: values[kept] for title, values in regressors.items()}
    return LightCurve(name, band, time[kept], flux[kept], error[kept], exposure, regressors)


def _curves(table: _Table, label: str, offset: float | None, data: RVData) -> Iterator[LightCurve]:
    sheet, title = table.sheet, table.titles[table.time]
    dates = cells.are_dates(sheet.columns[table.time])
    time, flux = (
        cells.julian_dates(sheet.columns[table.time]) if dates else table.numbers(table.time),
        table.numbers(table.flux),
    )
    error = 0 * flux if table.error is None else np.nan_to_num(table.numbers(table.error))
    good, instruments = table.good_rows(time, flux), table.instruments()
    if offset is None:
        offset, notes = _offset(time[good], title, sheet.remarks, data.time_offset)
        table.notes += notes
    time[good], notes = _in_tdb(time[good] + offset, title, sheet.time_scale)
    table.notes += notes
    for instrument in dict.fromkeys(instruments[good].tolist()):
        if len(own := good[instruments[good] == instrument]) < _LEAST_ROWS:
            raise InputError(f"{instrument} has {len(own)} rows, and a light curve needs {_LEAST_ROWS}. Remove them.")
        name = instrument or label
        band = stars.keyword(sheet, "filter|band") or name
        for part, rows in enumerate(_by_cadence(time[own])):
            yield _curve(table, f"{name} part {part + 1}" if part else name, band, own[rows], (time, flux, error))


def _add(found: dict[str, LightCurve], curve: LightCurve, label: str) -> None:
    for other in found.values():
        if curve.band == other.band and np.isin(curve.time.round(5), other.time.round(5)).mean() > 0.5:
            raise InputError(f"it has the same times and band as {other.name}, so they would count twice. Give one.")
    spellings = (curve.name, f"{label}:{curve.name}", f"{curve.name}_{len(found) + 1}")
    name = next(each for each in spellings if each not in found)
    found[name] = dataclasses.replace(curve, name=name)


def attached(data: RVData, given: Sequence[Any], offsets: Sequence[float | None]) -> RVData:
    """Give the velocities with the light curves in these files or tables."""
    joint, found, star_names = data[:], dict[str, LightCurve](), [data.name]
    joint.time_offset, notes = units.dated(data, "light curves", to_the_day=True)
    for place, (source, offset) in enumerate(zip(given, offsets, strict=True), 1):
        is_path = isinstance(source, str | os.PathLike)
        label = Path(source).stem if is_path else f"light curve {place}"
        try:
            if not (is_path or hasattr(source, "columns")):
                raise InputError("give a path, a DataFrame, or a table of astropy's or lightkurve's.")
            parse = functools.partial(text.parse, least=2)
            table = _Table(sources.from_file(Path(source), parse) if is_path else sources.from_table(source))
            for curve in _curves(table, label, offset, data):
                _add(found, curve, label)
        except InputError as error:
            raise InputError(f"{source if is_path else label}: {error}") from None
        star_names.append(stars.keyword(table.sheet) or "")
        notes += [f"{label}: {note}" for note in dict.fromkeys(table.notes)]
    stars.check_one_star(star_names)
    joint.light_curves, joint.notes = tuple(found.values()), [*joint.notes, *notes]
    return joint
