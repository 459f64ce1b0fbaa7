"""A sheet as named columns, in the units and the time system that their titles state."""

import functools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxrv.data.astrometry import julian_date
from jaxrv.data.observations import FULL_DATE
from jaxrv.data.reading import cells, names, sources, text
from jaxrv.data.reading.rows import check_legible
from jaxrv.data.reading.sheet import Sheet
from jaxrv.errors import InputError

_LAST_YEAR = 3000  # a smaller time is a year, and no reduced date
_TRUE = ("true", "t", "1", "1.0")


class Columns:
    """Each column answers to its place, as "0", "1", ..., and to its title without case, marks or unit."""

    def __init__(self, sheet: Sheet) -> None:
        is_header = names.is_header(sheet.titles) or names.is_survey_header(sheet.titles)
        self.sheet, self.is_titled = sheet, is_header and not sheet.misfit
        self.titles = sheet.titles if self.is_titled else [""] * len(sheet.columns)
        self.places = {names.bare_key_of(title): place for place, title in enumerate(self.titles)}
        self.places |= {str(place): place for place in range(len(sheet.columns))}

    def __len__(self) -> int:
        return len(self.sheet.lines)

    def find(self, *wanted: str) -> str | None:
        """Give the first of these names that a column has."""
        return next((key for key in map(names.bare_key_of, wanted) if key in self.places), None)

    def has(self, *wanted: str) -> bool:
        return all(map(self.find, wanted))

    def error_of(self, name: str) -> str | None:
        """Name the column that holds another's errors."""
        return next((key for key in self.places if names.is_error_of(key, name)), None)

    def _place(self, *wanted: str) -> int:
        if (found := self.find(*wanted)) is None:
            raise InputError(f"it has no column {wanted[0]}. Export it again with all its columns.")
        return self.places[found]

    def title(self, *wanted: str) -> str:
        return self.titles[self._place(*wanted)]

    def texts(self, *wanted: str) -> Sequence[str]:
        return self.sheet.columns[self._place(*wanted)]

    def numbers(self, *wanted: str, missing: float | None = None) -> np.ndarray:
        """Give the first of these columns that there is, with NaN for whatever is not a number."""
        if missing is not None and not self.find(*wanted):
            return np.full(len(self), missing)
        return cells.without_placeholders(cells.numbers(cells.bare(self.texts(*wanted), False), self.sheet.columns))

    def unit(self, *wanted: str) -> str | None:
        """Give the unit that the first of these columns states, if there is such a column."""
        return names.angular_unit_in(self.title(*wanted)) if self.find(*wanted) else None

    def size(self, name: str, unit: str, usual: str | None = None) -> float:
        """Give the factor that puts a column into this unit. If its title states none, it is in the `usual` one."""
        own = self.unit(name) or usual or unit
        if own == unit:
            return 1.0
        from astropy import units

        try:
            return float(units.Unit(own).to(unit))
        except ValueError:
            raise InputError(f"its column {name} is in {own}, which cannot be put into {unit}. Convert it.") from None

    def measured(self, name: str, unit: str, usual: str | None = None) -> np.ndarray:
        check_legible([self.texts(name)], [values := self.numbers(name)], np.array(self.sheet.lines))
        return values * self.size(name, unit, usual)

    def dates(self, name: str, offset: float) -> np.ndarray:
        """Give Julian dates, from those, calendar dates or years. Any others lack this `offset`, unless they say."""
        if cells.are_dates(self.texts(name)):
            return cells.julian_dates(self.texts(name))
        time, stated = self.numbers(name), names.time_offset_in(self.title(name), self.sheet.remarks)
        if stated is None or "mjd" in names.key_of(self.title(name)):
            time = np.where(time < _LAST_YEAR, julian_date(time), time)
        return np.where(time < FULL_DATE, time + (stated or offset), time)

    def arrays(self, name: str) -> list[np.ndarray]:
        """Give each cell as an array, whether it holds many numbers or one. True counts as 1."""
        parts = (re.findall(r"[^\s,()\[\]]+", cell.lower()) or [""] for cell in self.texts(name))
        return [cells.numbers(["1" if each in _TRUE else each for each in part]) for part in parts]

    def take(self, rows: Sequence[int] | np.ndarray) -> "Columns":
        return Columns(self.sheet.take(rows))


def opened(source: object, parse: Callable[[str], Sheet] = text.parse) -> Columns:
    """Take a path, an astropy table or a DataFrame."""
    if isinstance(source, str | os.PathLike):
        return Columns(sources.from_file(Path(source), parse))
    return source if isinstance(source, Columns) else Columns(sources.from_table(source))


@functools.lru_cache(1)
def catalogue_at(path: str, modified: float) -> Columns:
    """A survey's worker reads its catalogue once, and not for every star."""
    return opened(path)
