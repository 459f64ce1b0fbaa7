"""Open a file, by its content and never its name, or take a table that is already in memory."""

import contextlib
import gzip
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np

from jaxrv.data.limits import MOST_BYTES, MOST_COLUMNS, MOST_ROWS
from jaxrv.data.observations import note_on_scale
from jaxrv.data.reading import cells, fixed, names, text
from jaxrv.data.reading.sheet import Sheet, check_size
from jaxrv.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]  # that spreadsheets and editors write
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_TOO_LARGE = f"it is larger than the limit of {MOST_BYTES // 2**20} MB. Cut it down to one star's velocities."


def from_file(path: Path, parse: Callable[[str], Sheet] = text.parse) -> Sheet:
    try:
        if path.is_file() and path.stat().st_size > MOST_BYTES:
            raise InputError(_TOO_LARGE)
        with path.open("rb") as stream:
            content = stream.read(MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError("no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return _from_bytes(content, parse)
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        if missing := next(
            (each for each in (error, error.__cause__, error.__context__) if isinstance(each, ImportError)), None
        ):
            library = (missing.name or "").partition(".")[0] or "it"
            raise InputError(
                f"reading it needs a library that cannot be loaded ({missing}). Install {library}."
            ) from None
        raise InputError(f"it is damaged, or is not a table ({str(error)[:120]}). Save it again, or as CSV.") from None


def _from_bytes(content: bytes, parse: Callable[[str], Sheet]) -> Sheet:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise InputError(_TOO_LARGE)
    if content.startswith(b"SIMPLE  ="):
        return _from_fits(content)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, parse)
    check_size(max(content.count(b"\n"), content.count(b"\r")) // 4, 1)
    readings = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    # A table has no language to judge a reading by, so the usual encodings come first.
    texts = [str(each) for each in sorted(readings, key=lambda each: each.encoding != "utf_8") if "\0" not in str(each)]
    if not texts:
        raise InputError("it is not text, FITS or xlsx. Save it as one of those.")
    decoded = re.sub(r"\ufeff|\x1a|\x1b\[[\d;]*m", "", texts[0]).translate(_FULL_WIDTH)
    if decoded.lstrip().startswith("# %ECSV") or "<VOTABLE" in decoded[:2000]:
        return _from_astropy_text(decoded)
    return _from_described(decoded) or parse(decoded)


def _from_astropy_text(decoded: str) -> Sheet:
    from astropy.table import Table

    if "<VOTABLE" in decoded[:2000]:
        return _from_votable(decoded)
    lines = decoded.splitlines()
    numbers = [number for number, line in enumerate(lines, 1) if line.strip() and not line.lstrip().startswith("#")]
    check_size(len(numbers) - 1, 1)
    sheet = from_table(Table.read([line for line in lines if line.strip()], format="ascii.ecsv"))
    return sheet._replace(lines=numbers[1:]) if len(numbers) == 1 + len(sheet.lines) else sheet


def _from_votable(decoded: str) -> Sheet:
    """Fields go by their names, and not by their IDs."""
    from astropy.io import votable

    found = enumerate(votable.parse(io.BytesIO(decoded.encode())).iter_tables(), 1)
    tables = {f"{index} {each.name or ''}".strip(): each.to_table(use_names_over_ids=True) for index, each in found}
    return _only({name: from_table(table) for name, table in tables.items() if len(table)}, "table")


def _from_described(decoded: str) -> Sheet | None:
    """A journal's or the CDS's table. None if astropy cannot read it, as when one cell is damaged."""
    if "Byte-by-byte Description" not in decoded[:20_000]:
        return None
    from astropy.io import ascii

    numbered = [(number, line) for number, line in enumerate(decoded.splitlines(), 1) if line.strip()]
    lines = [line for _, line in numbered]
    with contextlib.suppress(ValueError, KeyError, IndexError, TypeError):
        table = ascii.read(lines, format="cds", guess=False)
        above, start = lines[: -len(table)], len(lines) - len(table)
        if len(table) and fixed.keep_their_places(above, lines[start:]):
            titles = [f"{each.name} [{each.unit or ''}] {each.description}" for each in table.itercols()]
            return from_table(table)._replace(
                lines=[number for number, _ in numbered[start:]], titles=titles, remarks=above
            )
    return None


def _only(tables: dict[str, Sheet], kind: str) -> Sheet:
    named = {name: sheet for name, sheet in tables.items() if names.is_header(sheet.titles)} or tables
    if len(named) != 1:
        found = f"{len(named)} {kind}s with data ({', '.join(named)})" if named else f"no {kind} with data"
        raise InputError(f"it has {found}. Save each table of velocities as a file of its own.")
    return next(iter(named.values()))


def _from_fits(content: bytes) -> Sheet:
    from astropy.io import fits
    from astropy.table import Table

    tables = {}
    with fits.open(io.BytesIO(content)) as parts:
        for index, part in enumerate(parts):
            if isinstance(part, fits.BinTableHDU | fits.TableHDU):
                check_size(part.header["NAXIS2"], part.header["TFIELDS"])
                table = Table.read(part)
                table.meta = {
                    key: parts[0].header[key] for key in ("OBJECT", "INSTRUME") if key in parts[0].header
                } | table.meta
                if "BJDREFI" in part.header:
                    table.meta["TIMEREF"] = f"BJD - {part.header['BJDREFI'] + part.header.get('BJDREFF', 0)}"
                if part.name == "BESTAPER":  # K2SFF serves a table for each aperture
                    return from_table(table)
                tables[f"{index} {part.name}".strip()] = from_table(table)
    return _only(tables, "table")


def _check_formulas(content: bytes, title: str, rows: list[list[str]]) -> None:
    """A program can write formulas, but only a spreadsheet works out and stores their values.

    A column of them looks empty, and another would then be taken in its place.
    """
    import openpyxl

    written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[title]
    written.reset_dimensions()
    for place, column in enumerate(itertools.zip_longest(*itertools.islice(written.iter_rows(), len(rows)))):
        values = [row[place] if place < len(row) else "" for row in rows]
        blank = [
            cell for cell, value in zip(column, values, strict=False) if cell and cell.data_type == "f" and not value
        ]
        name = next(filter(None, values), "")
        # A formula may also have worked out to an empty text, in a few rows.
        unworked = blank and len(blank) == sum(bool(cell) and cell.data_type == "f" for cell in column)
        if unworked and (not cells.is_word(name) or names.role_of(name)):
            raise InputError(
                f"its formulas, such as the one in {blank[0].coordinate}, have no stored values. Open it in a "
                "spreadsheet program, and save it again."
            )


def _from_workbook(content: bytes, parse: Callable[[str], Sheet]) -> Sheet:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
        raise InputError(_TOO_LARGE)
    for page in (archive.read(name) for name in archive.namelist() if "worksheets/" in name):
        # Counting the rows that hold a value is a hundred times faster than parsing them.
        check_size(page.count(b"</c></row>") - 100, 1)
    tables, failure = {}, None
    has_formulas = any(b"</f>" in archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True):
        page.reset_dimensions()
        rows = []
        for row in itertools.islice(page.iter_rows(values_only=True), 4 * MOST_ROWS):
            rows.append(["" if cell is None else " ".join(str(cell).split()) for cell in row[: MOST_COLUMNS + 1]])
        width = max(map(len, rows), default=0)
        check_size(sum(map(any, rows)) - 1, width)
        if has_formulas:
            _check_formulas(content, page.title, rows)
        try:
            tables[page.title] = parse("\n".join("\t".join(row + [""] * (width - len(row))) for row in rows))
        except InputError as error:
            failure = error if "no rows" not in str(error) else failure
    if failure:
        raise failure
    return _only(tables, "sheet")


class _Cells(Sequence[str]):
    """A column in memory, which becomes text only as it is read. A catalogue's one row then costs little."""

    def __init__(self, values: np.ma.MaskedArray) -> None:
        self._values = values

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[str]:
        values = self._values
        if values.ndim > 1 or values.dtype.kind not in "fiuSM":  # a cell may hold an array
            return (" ".join(map(str, np.ma.atleast_1d(each).tolist() or [None])).strip() for each in values)
        return iter(np.char.strip(np.where(np.ma.getmaskarray(values), "", values.data.astype(str))).tolist())

    def __getitem__(self, rows: Any) -> Any:
        return list(_Cells(self._values[rows])) if isinstance(rows, slice) else self[rows : rows + 1 or None][0]


def from_table(table: Any) -> Sheet:
    """From a DataFrame or an astropy table."""
    if not hasattr(table, "colnames") and (table.index.name or table.index.dtype.kind in "Mf"):
        table = table.reset_index(names=table.index.name or "time")
    check_size(len(table), len(table.columns))
    titles, columns, notes, scales = [], list[Sequence[str]](), list[str](), list[str]()
    for name in table.columns:
        column = table[name]
        unit = getattr(column, "unit", None)
        if hasattr(column, "jd"):
            notes, scales = notes + note_on_scale(column), [*scales, column.scale]
            as_mjd = column.format == "mjd"
            column, unit = (column.mjd, "JD-2400000.5") if as_mjd else (column.jd, None)
        elif (factor := _in_days(unit)) and (names.role_of(str(name)) or ("",))[0] == "time":
            column, unit = np.ma.array(column, float, subok=False) * factor, "d"
        values = np.ma.array(
            np.asarray(getattr(column, "value", column)),
            mask=getattr(column, "mask", False) if hasattr(table, "colnames") else False,
        )
        role = names.role_of(str(name))
        if role and role[0] == "time" and values.dtype.str[1:] == "f4" and np.abs(values).max() >= 2**15:
            raise InputError(f"{name} is in float32, which cannot resolve Julian dates. Load it again as float64.")
        columns.append(_Cells(values))
        titles.append(f"{name} [{_spelling(unit)}]" if unit else str(name))
    remarks = [f"{key} = {value}" for key, value in getattr(table, "meta", {}).items() if isinstance(value, str)]
    return Sheet(columns, list(range(1, len(table) + 1)), titles, remarks, notes, time_scale=next(iter(scales), None))


def _in_days(unit: Any) -> float | None:
    """Give the length of a unit of time other than the day. Years are left out: they may be dates."""
    convertible = hasattr(unit, "is_equivalent") and unit.is_equivalent("d")
    return unit.to("d") if convertible and unit.to("d") < 1 else None


def _spelling(unit: Any) -> str:
    """Each format spells a velocity in its own way, so astropy is asked for the unit's size and not for its text."""
    if not (hasattr(unit, "is_equivalent") and unit.is_equivalent("m/s")):
        return str(unit)
    usual = [name for name, size in names.METRES_PER_SECOND.items() if np.isclose(unit.to("m/s"), size, 1e-12, 0)]
    return usual[0] if usual else unit.to_string("generic")
