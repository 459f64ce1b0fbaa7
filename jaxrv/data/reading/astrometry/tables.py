"""Open a file of astrometry as named columns. A cell may hold an array, and an identifier keeps all its digits."""

import csv
import dataclasses
import gzip
import io
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv.data.limits import MOST_BYTES
from jaxrv.errors import InputError

_TELLING = {"pmrahg", "centroidposal", "sigw", "epoch", "scananglerad"}  # each layout with a header has one of these
_TRUTH = {"true": "1", "t": "1", "false": "0", "f": "0"}


def key(name: str) -> str:
    """Reduce a name to its letters and digits."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def number(cell: object) -> float:
    try:
        return np.nan if cell is np.ma.masked else float(_TRUTH.get(str(cell).strip().lower(), cell))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan


@dataclasses.dataclass(frozen=True)
class Columns:
    cells: dict[str, Sequence[Any]]  # by each name's `key`; or by "0", "1", ... in a file with no header
    units: dict[str, str]
    lines: list[str]  # of a short text file, for layouts that are not tables

    def __len__(self) -> int:
        return len(next(iter(self.cells.values()), ()))

    def find(self, *names: str) -> str | None:
        return next((key(name) for name in names if key(name) in self.cells), None)

    def has(self, *names: str) -> bool:
        return all(self.find(name) for name in names)

    def numbers(self, *names: str, missing: float | None = None) -> np.ndarray:
        """Give the first of these columns that there is, with NaN for whatever is not a number."""
        if (found := self.find(*names)) is None:
            if missing is None:
                raise InputError(f"it has no column {names[0]}. Export it again with all its columns.")
            return np.full(len(self), missing)
        return np.array([number(cell) for cell in self.cells[found]])

    def arrays(self, name: str) -> list[np.ndarray]:
        """Give each cell as an array, whether it holds one, or the text of one, or a single number."""
        parts = (
            re.findall(r"[^\s,()\[\]]+", cell) if isinstance(cell, str) else np.ma.atleast_1d(cell)
            for cell in self.cells[key(name)]
        )
        return [np.array([number(each) for each in part]) for part in parts]

    def take(self, rows: Sequence[int] | np.ndarray) -> "Columns":
        return dataclasses.replace(
            self, cells={name: [cells[row] for row in rows] for name, cells in self.cells.items()}
        )


def opened(source: Any) -> Columns:
    """Take a path, an astropy table or a DataFrame."""
    if hasattr(source, "columns"):
        return _of_table(source)
    try:
        with Path(source).open("rb") as stream:
            content = stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}. Check the path.") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return _of_bytes(content)
    except (InputError, ImportError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"it is damaged, or is not a table ({str(error)[:120]}). Save it again.") from None


def _of_bytes(content: bytes) -> Columns:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise InputError(f"it is larger than the limit of {MOST_BYTES // 2**20} MB. Cut it down to your stars.")
    layouts = {b"SIMPLE  =": "fits", b"<VOTABLE": "votable", b"# %ECSV": "ascii.ecsv"}
    if (layout := next((name for sign, name in layouts.items() if sign in content[:2000]), None)) is None:
        return _of_text(content.decode("utf-8-sig", "replace"))
    from astropy.table import Table

    options = {"use_names_over_ids": True} if layout == "votable" else {}
    source = content.decode().splitlines() if "ascii" in layout else io.BytesIO(content)
    return _of_table(Table.read(source, format=layout, **options))


def _of_table(table: Any) -> Columns:
    own = {key(str(name)): table[name] for name in table.columns}
    units = {name: str(column.unit) for name, column in own.items() if getattr(column, "unit", None)}
    return Columns({name: getattr(column, "values", column) for name, column in own.items()}, units, [])


def _is_comment(line: str) -> bool:
    """A spreadsheet's error, such as #N/A, begins a damaged row and not a comment."""
    return bool(re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?])|```)", line)) or not line.strip("-\t |;,")


def _of_text(text: str) -> Columns:
    lines = [line for line in unicodedata.normalize("NFKC", text).replace("\u2212", "-").splitlines() if line.strip()]
    if not (body := [line for line in lines if not _is_comment(line)]):
        raise InputError("it has no rows.")
    mark = next((each for each in ";|\t," if body[-1].count(each) >= 4), None)
    padded = mark == "\t" and not np.isnan(number(body[0].split()[0]))  # tabs that only line the columns up

    def split(some: list[str]) -> list[list[str]]:
        some = [line.replace(",", ".") for line in some] if mark == ";" and "(" not in body[-1] else some
        return list(csv.reader(some, delimiter=mark)) if mark and not padded else [line.split() for line in some]

    rows = split(body)
    # Titles and units may stand round the names, and the names may be commented out.
    start = next((place for place, row in enumerate(rows) if np.isfinite([*map(number, row)]).sum() > 1), len(rows))
    above = split([line.lstrip("# ") for line in lines[: lines.index(body[min(start, len(body) - 1)]) + 1]])
    headers = [own for own in ([key(name) for name in row] for row in above) if _TELLING.intersection(own)]
    whole = [own for own in headers if len(own) >= len(rows[-1])]
    rows, names = rows[start:], whole[-1] if whole else [str(place) for place in range(max(map(len, rows)))]
    cells = {name: [row[place] if place < len(row) else "" for row in rows] for place, name in enumerate(names)}
    return Columns(dict(cells), {}, lines[:2000])
