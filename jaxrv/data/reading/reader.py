"""`read`: one star's files or tables, as they were saved."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxrv.data.limits import MOST_INSTRUMENTS
from jaxrv.data.observations import DEFAULT_INSTRUMENT, RVData
from jaxrv.data.reading import cells, columns, names, sources, units
from jaxrv.data.reading.sheet import Sheet, listed
from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Values

_NOT_IN_DAYS = re.compile(r"(?i)[(\[](s|sec|seconds|min|h|hr|hours|yr|years?)[)\]]|^(year|yr)")


def read(
    *files: Values,
    unit: str | None = None,
    error_unit: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    time_offset: float | Sequence[float] | None = None,
) -> RVData:
    """Read paths, DataFrames or astropy tables. Several are several instruments on one star.

    unit, error_unit: "m/s" or "km/s", where the file does not say or is wrong.
    columns: the name, or the number from 1, of any of "time", "rv", "error" and "instrument".
    time_offset: what to add to each file's times to make Julian dates, where that is ambiguous.

    Whatever was guessed, converted or dropped is told in the result's `notes`.
    """
    given = list(files[0]) if len(files) == 1 and isinstance(files[0], list | tuple) else list(files)
    offsets = [None] * len(given) if time_offset is None else np.atleast_1d(time_offset).tolist()
    _check_options(given, offsets, [unit, error_unit], columns or {})
    parts, labels = [], []
    for place, (source, offset) in enumerate(zip(given, offsets, strict=True), 1):
        is_path = isinstance(source, str | os.PathLike)
        labels.append(Path(source).stem if is_path else f"table{place}")
        try:
            sheet = sources.from_file(Path(source)) if is_path else sources.from_table(source)
            parts.append(_interpret(sheet, labels[-1], columns or {}, unit, error_unit))
        except InputError as error:
            raise InputError(f"{source if is_path else labels[-1]}: {error}") from None
        if offset is not None:
            parts[-1].time_offset = float(offset)
    return parts[0] if len(parts) == 1 else _merged(parts, _distinct(labels))


def _check_options(given: list, offsets: list, asked_units: list, asked_columns: Mapping) -> None:
    if not given or not all(isinstance(each, str | os.PathLike) or hasattr(each, "columns") for each in given):
        raise InputError("give paths, DataFrames or astropy tables. For arrays, use jaxrv.RVData.")
    if len(given) > MOST_INSTRUMENTS:
        raise InputError(f"{len(given)} files are more than the limit of {MOST_INSTRUMENTS} instruments on one star.")
    if len(offsets) != len(given):
        raise InputError(f"give one time offset for each of the {len(given)} files, not {len(offsets)}.")
    for unit in asked_units:
        if unit is not None and unit not in names.METRES_PER_SECOND:
            raise unknown_name("unit", unit, names.METRES_PER_SECOND)
    for role in asked_columns:
        if role not in columns.ROLES:
            raise unknown_name("column role", role, columns.ROLES)


def _interpret(
    sheet: Sheet, label: str, asked: Mapping[str, str | int], unit: str | None, error_unit: str | None
) -> RVData:
    chosen, notes = columns.assign(sheet, asked)
    titles = sheet.titles if sheet.titles and not sheet.misfit else [""] * len(sheet.columns)
    main = [sheet.columns[chosen[role]] for role in columns.NEEDED]
    time = _times(sheet, chosen["time"], titles[chosen["time"]], main, notes)
    rv, error = (cells.without_placeholders(cells.numbers(column, main)) for column in main[1:])
    instrument = _instruments(sheet, chosen.get("instrument"), notes)
    kept = np.isfinite(time + rv + error) & (instrument != "")
    lines = np.array(sheet.lines, int)
    if not kept.any():
        raise InputError("no row has a number for each of time, velocity and error.")
    if not kept.all():
        _check_legible(main, (time, rv, error), lines)
        notes.append(f"Rows with a missing or unreadable value were dropped: {listed(lines[~kept])}.")
    time, rv, error, instrument, lines = (values[kept] for values in (time, rv, error, instrument, lines))
    if (error <= 0).any():
        raise InputError(
            f"errors must be positive, but line {lines[error <= 0][0]} has {error[error <= 0][0]:g}. "
            "Mend or remove such rows, or pick another column with --error-column."
        )
    star = _star(sheet, titles, kept) or label
    own_titles = [titles[chosen["rv"]], titles[chosen["error"]]]
    unit, error_unit, told = units.velocity_units(rv, error, own_titles, sheet.remarks, unit, error_unit)
    indicators = {
        name: cells.without_placeholders(cells.numbers(column, main))[kept]
        for place, (name, column) in enumerate(zip(columns.column_names(sheet), sheet.columns, strict=True))
        if place not in chosen.values() and columns.is_numeric(column) and not cells.are_dates(column)
    }
    notes = [told, *sheet.notes, *notes]
    if repeated := _repeats(time, rv).tolist():
        notes.append(f"Duplicate rows were kept, and repeat earlier ones: {listed(lines[repeated])}.")
    rv, error = rv * names.METRES_PER_SECOND[unit], error * names.METRES_PER_SECOND[error_unit]
    title = titles[chosen["time"]]
    offset = units.known_offset(time, title, names.time_offset_in(title, sheet.remarks))
    return RVData(
        time, rv, error, instrument, indicators=indicators, name=star, unit=unit, time_offset=offset, notes=notes
    )


def _check_legible(texts: list[Sequence[str]], values: Sequence[np.ndarray], lines: np.ndarray) -> None:
    """Many numbers in a form that we do not know, such as (1.5) for -1.5, are not a random share of the rows."""
    for column, numbers in zip(texts, values, strict=True):
        odd = [
            row
            for row in np.flatnonzero(np.isnan(numbers)).tolist()
            if cells.is_word(column[row]) and re.search(r"\d", column[row])
        ]
        if len(odd) > max(2, len(column) / 20):
            raise InputError(
                f"{len(odd)} values, such as {column[odd[0]][:40]!r} on line {lines[odd[0]]}, "
                "are not plain numbers. Rewrite them as in -12.5."
            )


def _times(sheet: Sheet, place: int, title: str, main: list[Sequence[str]], notes: list[str]) -> np.ndarray:
    column = sheet.columns[place]
    if not cells.are_dates(column):
        if _NOT_IN_DAYS.search(title):
            raise InputError(f"the times, {title}, are not in days. Convert them to days or to calendar dates.")
        return cells.without_placeholders(cells.numbers(column, main))
    clocks = [
        each
        for each in sheet.columns
        if re.fullmatch(cells.CLOCK, each[0]) and abs(sheet.columns.index(each) - place) == 1
    ]
    if clocks and ":" not in column[0]:
        column = [f"{day} {clock}" for day, clock in zip(column, clocks[-1], strict=True)]
    values = cells.julian_dates(column)
    vague = " They have no time of day, so midnight was taken." * bool(np.all(values[np.isfinite(values)] % 1 == 0.5))
    notes.append(f"Calendar dates became Julian dates, with no barycentric correction.{vague}")
    return values


def _keyword(sheet: Sheet, keys: str) -> str | None:
    pattern = re.compile(rf"""(?i)\W*(?:{keys})\s*[=:]\s*["']?([^"'\t;,]+)""")
    return next((match[1].strip() for line in sheet.remarks if (match := pattern.match(line))), None)


def _instruments(sheet: Sheet, place: int | None, notes: list[str]) -> np.ndarray:
    if place is None or all(map(cells.is_missing, sheet.columns[place])):
        return np.full(len(sheet.lines), (_keyword(sheet, "instrument|instrume") or DEFAULT_INSTRUMENT)[:100])
    spellings: dict[str, str] = {}
    tidied = {}
    for cell in Counter(sheet.columns[place]):
        name = "" if cells.is_missing(cell) else re.sub(r"^b'(.*)'$", r"\1", " ".join(cell.split()))[:100]
        # Single letters are codes, in which case may matter.
        tidied[cell] = spellings.setdefault(name.lower() if len(name) > 1 else name, name)
        if tidied[cell] != name and len(spellings) <= MOST_INSTRUMENTS:
            notes.append(f"The instrument {name} was taken to be {tidied[cell]}.")
    return np.array([tidied[cell] for cell in sheet.columns[place]])


def _star(sheet: Sheet, titles: list[str], kept: np.ndarray) -> str | None:
    for title, column in zip(titles, sheet.columns, strict=True):
        if names.role_of(title) == ("star", 0):
            stars = {
                re.sub(r"[\W_]", "", cell.lower()): cell
                for cell, keep in zip(column, kept, strict=True)
                if keep and cell
            }
            if 1 < len(stars) <= kept.sum() / 2:
                some = ", ".join(list(stars.values())[:3])
                raise InputError(f"its column {title} names {len(stars)} stars ({some}). Give one star per file.")
            if len(stars) == 1:
                return next(iter(stars.values()))
    return _keyword(sheet, "star_id|star|object|target")


def _repeats(time: np.ndarray, rv: np.ndarray) -> np.ndarray:
    return np.setdiff1d(np.arange(len(time)), np.unique(time + 1j * rv, return_index=True)[1])


def _distinct(labels: list[str]) -> list[str]:
    return [label if labels.count(label) == 1 else f"{label}_{place}" for place, label in enumerate(labels, 1)]


def _merged(each: list[RVData], labels: list[str]) -> RVData:
    shifts, notes = units.shifts(
        [units.Times(label, data.time, data.time_offset) for label, data in zip(labels, each, strict=True)]
    )
    offsets = [
        data.time_offset - shift for data, shift in zip(each, shifts, strict=True) if data.time_offset is not None
    ]
    uses = Counter(name for data in each for name in data.instruments)

    def instruments(data: RVData, label: str) -> list[str]:
        # Two files never share an instrument: their zero points may differ.
        own = {name: name if uses[name] == 1 else f"{label}:{name}" for name in data.instruments}
        return [label if name == DEFAULT_INSTRUMENT else own[name] for name in data.instrument]

    time = np.concatenate([data.time + shift for data, shift in zip(each, shifts, strict=True)])
    rv, error = (np.concatenate([getattr(data, name) for data in each]) for name in ("rv", "error"))
    shared = len(_repeats(time.round(5), rv.round(2))) - sum(
        len(_repeats(d.time.round(5), d.rv.round(2))) for d in each
    )
    notes += [f"{shared} duplicate rows stand in more than one file, and count twice."] * (shared > 0)
    return RVData(
        time,
        rv,
        error,
        np.concatenate(list(map(instruments, each, labels))),
        indicators={
            name: np.concatenate([data.indicators.get(name, np.full(len(data), np.nan)) for data in each])
            for name in dict.fromkeys(name for data in each for name in data.indicators)
        },
        name=each[0].name,
        time_offset=offsets[0] if offsets else None,
        unit=", ".join(dict.fromkeys(data.unit for data in each)),
        notes=[f"{label}: {note}" for label, data in zip(labels, each, strict=True) for note in data.notes] + notes,
    )
