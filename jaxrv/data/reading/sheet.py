"""A table as it was found, before any column has a meaning."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data.limits import MOST_CELLS, MOST_COLUMNS, MOST_LINES
from jaxrv.errors import InputError


class Sheet(NamedTuple):
    columns: list[Sequence[str]]
    lines: list[int]  # where each row stands in the source, from 1
    titles: list[str]  # each column's name, then any unit or description; empty with no header
    remarks: list[str]  # the text above the table
    notes: list[str]
    misfit: str = ""  # why the titles cannot be matched to the columns, if so
    time_scale: str | None = None  # of a column that was an astropy `Time`
    opening: str = ""  # the first line of a text, which may be a title that looks like a row

    def take(self, rows: Sequence[int] | np.ndarray) -> "Sheet":
        columns: list[Sequence[str]] = [[column[row] for row in rows] for column in self.columns]
        return self._replace(columns=columns, lines=[self.lines[row] for row in rows])


def check_size(rows: int, columns: int) -> None:
    for count, most, what in (
        (rows, MOST_LINES, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise InputError(f"it has more than the limit of {most} {what}. Cut it down to one star's velocities.")


def listed(lines: Iterable[int]) -> str:
    """Such as "lines 3-5, 9"."""
    runs: list[list[int]] = []
    for line in sorted(lines):
        if runs and line <= runs[-1][1] + 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    text = ", ".join(f"{first}" if first == last else f"{first}-{last}" for first, last in runs[:100])
    return f"line{'s' * (not text.isdigit())} {text}" + " and later ones" * (len(runs) > 100)
