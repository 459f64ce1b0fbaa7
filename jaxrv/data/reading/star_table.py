"""A table with a row for each star of a survey: its name, its mass, and any other numbers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

import numpy as np

from jaxrv.data.reading import names, stars, text
from jaxrv.data.reading.tables import Columns, opened
from jaxrv.errors import InputError

Properties = dict[str, float]  # one star's, without the blanks. The error of `feh` is `feh_error`.


@contextmanager
def titled(source: object, what: str) -> Iterator[Columns]:
    """Open a path, an astropy table or a DataFrame. Any error in the block then names it."""
    try:
        if not (isinstance(source, str | PathLike) or hasattr(source, "columns")):
            raise InputError("give a path, a DataFrame or an astropy table.")
        yield opened(source, text.parse_titled)
    except InputError as error:
        raise InputError(f"{source if isinstance(source, str | PathLike) else what}: {error}") from None


def _key(name: str) -> str:
    """A bare number is the star's in the Henry Draper catalogue, as planet searches write it."""
    return re.sub(r"^(?=\d)", "hd", stars.key_of(name))


def _numeric_columns(table: Columns) -> dict[str, np.ndarray]:
    found, titles = {}, {}
    for place, title in enumerate(table.titles):
        key, values = names.bare_key_of(title), table.numbers(str(place))
        if key and key != table.find(*names.STAR_TITLES) and np.isfinite(values).any():
            found[key], titles[key] = values, re.sub(r"\W+", "_", names.name_of(title) or title).strip("_").lower()
    titles |= {"starmass": "star_mass", "starradius": "star_radius"}
    titles |= {error: f"{titles[key]}_error" for key in found if (error := table.error_of(key))}
    return {titles[key]: values for key, values in found.items()}


def measured(properties: Properties, name: str) -> tuple[float, float] | None:
    """Give one of the star's properties and its error, if it has that."""
    return (properties[name], properties.get(f"{name}_error", 0.0)) if name in properties else None


def mass_of(properties: Properties) -> tuple[float, float] | None:
    return measured(properties, "star_mass")


class StarTable:
    def __init__(self, source: object) -> None:
        with titled(source, "the table of stars") as table:
            self.names, columns = list(table.texts(*names.STAR_TITLES)), _numeric_columns(table)
            self.titles = list(columns)
            self.rows = [
                {title: float(values[row]) for title, values in columns.items() if np.isfinite(values[row])}
                for row in range(len(table))
            ]
            self._places: dict[str, int] = {}
            for row, name in enumerate(self.names):
                if not name:
                    raise InputError(f"line {table.sheet.lines[row]} names no star. Fill that in, or remove the line.")
                if self._places.setdefault(_key(name), row) != row:
                    raise InputError(f"the star {name!r} has two rows. Keep one.")
                mass, error = mass_of(self.rows[row]) or (1, 0)
                if not 0 <= error < mass:
                    raise InputError(f"{name!r} needs a mass in suns above 0, with a smaller error. Mend its row.")

    def place_of(self, *spellings: str) -> int | None:
        """Find a star's row, by the first of its names that the table has."""
        return next((self._places[key] for key in map(_key, spellings) if key in self._places), None)
