"""Rows with too few or too many cells. A value must never slip into its neighbour's column."""

import itertools
import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from jaxrv.data.reading import cells

_WRONG_KIND, _CLOSE_CALL, _MAIN_GAP = 10.0, 0.5, 1.0  # costs, in e-folds outside a column's range


def completed(rows: list[list[str]], width: int, spaced: bool) -> list[list[str]]:
    """Every row with `width` cells, empty wherever its reading is in doubt."""
    full = [row for row in rows if len(row) == width]
    if len(full) == len(rows):
        return rows
    some = list(zip(*full[:: 1 + len(full) // 2000], strict=True))
    tests, widths = list(map(_plausibility, some)), Counter(map(len, rows))
    time = next((place for place, column in enumerate(some) if cells.are_julian_dates(column)), 0)

    def complete(row: list[str]) -> list[str]:
        if len(row) > width and spaced:
            row = joined(row)
        if len(row) >= width:
            # A footnote or a remark at the end moves nothing. A further number might have.
            remark = (
                not any(map(cells.is_numeric, row[width:]))
                and sum(test(cell) for test, cell in zip(tests, row, strict=False)) < _WRONG_KIND
            )
            return row[:width] if remark or not any(row[width:]) else [""] * width
        # A separator would have marked a lost value, and many rows of one width are a layout and not damage.
        main = time + 3 if not spaced or widths[len(row)] > max(3, len(rows) / 10) else 0
        return _widened(row, tests, main, spaced) if tests else row + [""] * (width - len(row))

    return list(map(complete, rows))


def joined(row: list[str]) -> list[str]:
    """A name such as "HARPS N" is one cell."""
    groups = itertools.groupby(row, cells.is_word)
    return [cell for is_word, group in groups for cell in ([" ".join(group)] if is_word else group)]


def _plausibility(column: tuple[str, ...]) -> Callable[[str], float]:
    """The cost of finding a cell in this column."""
    if 2 * sum(map(cells.is_word, column)) > len(column):
        return lambda cell: 0 if cell in column[:50] or not cells.is_numeric(cell) else _WRONG_KIND
    values = cells.numbers([cell.replace(",", ".") for cell in column])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (-np.inf, np.inf)
    low, high = (low / 3, high * 3) if low > 0 else (2 * low - high, 2 * high - low)

    def cost(cell: str) -> float:
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            return _WRONG_KIND * cells.is_word(cell)
        outside = (
            low / value - 1 if 0 < value < low else max(low - value, value - high, 0) / (abs(high) + abs(low) + 1e-9)
        )
        return min(np.log1p(outside), _WRONG_KIND) if math.isfinite(value) else 0

    return cost


def _widened(row: list[str], tests: list[Callable[[str], float]], main: int, spaced: bool) -> list[str]:
    """Try the gap in every place, and keep the cells on which the most plausible readings agree.

    It is less likely to be among the first `main` columns, and, between separators, likeliest at the end.
    """
    gap = len(tests) - len(row)
    before = np.cumsum([0, *(test(cell) for test, cell in zip(tests, row, strict=False))])
    after = np.cumsum([0, *(test(cell) for test, cell in zip(tests[::-1], row[::-1], strict=False))])[::-1]
    place = np.arange(len(before))
    before = before + _MAIN_GAP * (place < main) + _MAIN_GAP * (place < len(row)) * (not spaced)
    best = np.flatnonzero(before + after < (before + after).min() + _CLOSE_CALL)
    return row[: best[0]] + [""] * (best[-1] - best[0] + gap) + row[best[-1] :]
