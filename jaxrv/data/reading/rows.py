"""Which rows hold a measurement. Each that does not is dropped with its line and the reason."""

import re
from collections.abc import Sequence

import numpy as np

from jaxrv.data.reading import cells
from jaxrv.data.reading.sheet import listed
from jaxrv.errors import InputError

_FASTEST = 3e7  # m/s: a tenth of the speed of light


def dropped(lines: np.ndarray, reason: str) -> list[str]:
    return [f"Rows with {reason} were dropped: {listed(lines)}."] if len(lines) else []


def measured(
    texts: list[Sequence[str]], values: Sequence[np.ndarray], named: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """For the times, velocities and errors as written and as read. `named` is whether a row has an instrument."""
    whole, error = np.isfinite(sum(values)) & named, values[2]
    check_legible(texts, values, lines)
    if not whole.any():
        raise InputError("no row has a number for each of time, velocity and error.")
    errorless = whole & (error <= 0)
    if 3 * errorless.sum() > whole.sum():
        raise InputError(
            f"errors must be positive, but line {lines[errorless][0]} has {error[errorless][0]:g}, like "
            f"{errorless.sum() - 1} more. Mend them, or pick another column with --error-column."
        )
    notes = dropped(lines[~whole], "a missing or unreadable value") + dropped(
        lines[errorless], "an error of zero or less"
    )
    return whole & ~errorless, notes


def possible(rv: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """For velocities in m/s. Archives add corrections to their placeholders, which then look like numbers."""
    wild = np.abs(rv) > _FASTEST
    if wild.all():
        raise InputError("its velocities are above a tenth of the speed of light. Check the column and its unit.")
    return ~wild, dropped(lines[wild], "an impossible velocity, above a tenth of the speed of light,")


def check_legible(texts: list[Sequence[str]], values: Sequence[np.ndarray], lines: np.ndarray) -> None:
    """Numbers in a form that we do not know, such as (1.5) for -1.5, are not a random share of the rows."""
    for column, numbers in zip(texts, values, strict=True):
        unread = np.flatnonzero(np.isnan(numbers)).tolist()
        bracketed = [row for row in unread if cells.BRACKETED.fullmatch(column[row])]
        odd = bracketed + [row for row in unread if cells.is_word(column[row]) and re.search(r"\d", column[row])]
        if len(odd) > max(2, len(column) / 20) or (bracketed and not (numbers < 0).any()):
            raise InputError(
                f"{len(odd)} values, such as {column[odd[0]][:40]!r} on line {lines[odd[0]]}, "
                "are not plain numbers. Rewrite them as in -12.5, with a minus sign if they are negative."
            )


def repeats(time: np.ndarray, rv: np.ndarray) -> np.ndarray:
    return np.setdiff1d(np.arange(len(time)), np.unique(time + 1j * rv, return_index=True)[1])
