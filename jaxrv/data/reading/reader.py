"""`read`: one star's files or tables, as they were saved."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv.data.limits import MOST_INSTRUMENTS
from jaxrv.data.observations import DEFAULT_INSTRUMENT, SECONDARY, RVData, note_on_scale
from jaxrv.data.reading import cells, columns, components, names, not_velocities, rows, sources, stars, units
from jaxrv.data.reading.astrometry import attaching
from jaxrv.data.reading.light_curves import attached
from jaxrv.data.reading.sheet import Sheet, listed
from jaxrv.errors import InputError, unknown_name


def read(
    *files: Any,
    unit: str | None = None,
    error_unit: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    time_offset: float | Sequence[float] | None = None,
    star: str | None = None,
    astrometry: Any = (),
    hip: int | None = None,
    parallax: float | tuple[float, float] | None = None,
    light_curves: Any = (),
) -> RVData:
    """Read paths, DataFrames or astropy tables. Several are several instruments on one star.

    - `unit`, `error_unit`: "m/s" or "km/s", where the file does not say or is wrong.
    - `columns`: the name, or the number from 1, of any of "time", "rv", "error" and "instrument".
    - `time_offset`: what to add to each file's times to make Julian dates, where that is ambiguous. Any for the
      light curves follow those for the velocities.
    - `star`: whose rows to take from a table of many stars.
    - `astrometry`: one or more files or tables of Hipparcos-Gaia proper motions, the dates of their scans, Gaia's epoch
      astrometry, or imaging. See docs/astrometry.md. With epochs or imaging, no velocities are needed.
    - `hip`: the star's Hipparcos number, to pick its row from a catalogue. By default its name is looked up.
    - `parallax`: in mas, or (parallax, error), where the astrometry has none or a worse one.
    - `light_curves`: one or more files or tables of the star's flux, lightkurve's among them. See docs/light-curves.md.

    Whatever was guessed, converted or dropped is told in the result's `notes`.
    """
    given = list(files[0]) if len(files) == 1 and isinstance(files[0], list | tuple) else list(files)
    curves = (
        list(light_curves) if isinstance(light_curves, list | tuple) else [light_curves] * (light_curves is not None)
    )
    offsets = [None] * len(given) if time_offset is None else np.atleast_1d(time_offset).tolist()
    if len(offsets) == len(given):
        offsets += [None] * len(curves)
    if len(offsets) != len(given) + len(curves):
        raise InputError(f"give one time offset for each of the {len(given) + len(curves)} files, not {len(offsets)}.")
    has_astrometry = astrometry is not None and not (isinstance(astrometry, list | tuple) and not astrometry)
    if not has_astrometry and (hip is not None or parallax is not None):
        raise InputError("--hip and --parallax go with astrometry. Give that with --astrometry, or drop them.")
    if curves and not given:
        raise InputError("a light curve is fitted together with velocities. Give a file of those too.")
    if has_astrometry and not given:
        return attaching.attached(None, astrometry, hip, parallax, star)
    data = _velocities(given, offsets[: len(given)], unit, error_unit, columns or {}, star)
    data = attached(data, curves, offsets[len(given) :]) if curves else data
    return attaching.attached(data, astrometry, hip, parallax, star) if has_astrometry else data


def _velocities(
    given: list,
    offsets: list,
    unit: str | None,
    error_unit: str | None,
    asked: Mapping[str, str | int],
    star: str | None,
) -> RVData:
    _check_options(given, [unit, error_unit], asked)
    parts, labels = [], []
    for place, (source, offset) in enumerate(zip(given, offsets, strict=True), 1):
        is_path = isinstance(source, str | os.PathLike)
        labels.append(Path(source).stem if is_path else f"table{place}")
        try:
            sheet = sources.from_file(Path(source)) if is_path else sources.from_table(source)
            parts.append(_interpret(sheet, labels[-1], asked, unit, error_unit, star))
        except InputError as error:
            cause = (
                "it holds astrometry. Give it with --astrometry." if attaching.looks_like_astrometry(source) else error
            )
            error.args = (f"{source if is_path else labels[-1]}: {cause}",)
            raise
        if offset is not None:
            parts[-1].time_offset = float(offset)
    return parts[0] if len(parts) == 1 else _merged(parts, _distinct(labels))


def _check_options(given: list, asked_units: list, asked_columns: Mapping) -> None:
    if not given or not all(isinstance(each, str | os.PathLike) or hasattr(each, "columns") for each in given):
        raise InputError("give paths, DataFrames or astropy tables. For arrays, use jaxrv.RVData.")
    if len(given) > MOST_INSTRUMENTS:
        raise InputError(f"{len(given)} files are more than the limit of {MOST_INSTRUMENTS} instruments on one star.")
    for unit in asked_units:
        if unit is not None and unit not in names.METRES_PER_SECOND:
            raise unknown_name("unit", unit, names.METRES_PER_SECOND)
    for role in asked_columns:
        if role not in columns.ROLES:
            raise unknown_name("column role", role, columns.ROLES)


def _interpret(
    sheet: Sheet, label: str, asked: Mapping[str, str | int], unit: str | None, error_unit: str | None, star: str | None
) -> RVData:
    sheet = sheet._replace(columns=list(map(list, sheet.columns)))
    attaching.check_only_the_stars(sheet)
    sheet = sheet if "rv" in asked else components.stacked(sheet)
    if "rv" not in asked:
        not_velocities.refuse_by_titles(sheet.titles)
    chosen, notes = columns.assign(sheet, asked)
    secondary = np.zeros(len(sheet.lines), bool)
    if (told_apart := components.secondary_rows(sheet, chosen)) and not (
        "instrument" in asked and chosen["instrument"] == told_apart[0]
    ):
        place, secondary = told_apart
        chosen, notes = columns.assign(sheet, asked, {"component": place})
    titles = sheet.titles if sheet.titles and not sheet.misfit else [""] * len(sheet.columns)
    instrument = _instruments(sheet, chosen.get("instrument"), notes)
    own, star, told = stars.pick(sheet, titles, set(chosen.values()), _observers(sheet, titles, instrument), star)
    if not own.all():
        sheet, instrument, secondary = sheet.take(np.flatnonzero(own)), instrument[own], secondary[own]
    main = [cells.bare(sheet.columns[chosen[role]], role == "error") for role in columns.NEEDED]
    lines = np.array(sheet.lines, int)
    time = _times(sheet, chosen["time"], titles[chosen["time"]], main, notes)
    rv, error = (cells.without_placeholders(cells.numbers(column, main)) for column in main[1:])
    if not unit:
        known = np.isfinite(time + rv)
        not_velocities.refuse(time[known], rv[known], titles[chosen["rv"]])
    kept, lost = rows.measured(main, (time, rv, error), instrument != "", lines)
    own_titles = [titles[chosen["rv"]], titles[chosen["error"]]]
    if not unit and names.units_in(" ".join(own_titles)) <= {"m/s"}:
        units.check_one_unit(error[kept], lines[kept])
    is_precise = columns.are_from_a_precise_spectrograph(sheet, instrument)
    unit, error_unit, settled = units.velocity_units(
        rv[kept], error[kept], own_titles, sheet.remarks, (unit, error_unit), is_precise
    )
    kept[kept], wild = rows.possible(rv[kept] * names.metres_per_second(unit), lines[kept])
    instrument = np.char.add(instrument, np.where(secondary, SECONDARY, ""))
    time, rv, error, instrument, lines = (values[kept] for values in (time, rv, error, instrument, lines))
    star = star or stars.keyword(sheet) or label
    indicators = {
        name: cells.without_placeholders(cells.numbers(column, main))[kept]
        for place, (name, column) in enumerate(zip(columns.column_names(sheet), sheet.columns, strict=True))
        if place not in chosen.values() and columns.is_numeric(column) and not cells.are_dates(column)
    }
    if secondary.any():
        notes.append(f"{secondary[kept].sum()} of the {kept.sum()} velocities are the secondary star's.")
    notes = [settled, *sheet.notes, *notes, *told, *lost, *wild]
    if repeated := rows.repeats(time, rv).tolist():
        notes.append(f"Duplicate rows were kept, and repeat earlier ones: {listed(lines[repeated])}.")
    rv, error = rv * names.metres_per_second(unit), error * names.metres_per_second(error_unit)
    title = titles[chosen["time"]]
    offset = units.known_offset(time, title, names.time_offset_in(title, sheet.remarks))
    data = RVData(
        time, rv, error, instrument, indicators=indicators, name=star, unit=unit, time_offset=offset, notes=notes
    )
    data.time_scale = sheet.time_scale
    return data


def _times(sheet: Sheet, place: int, title: str, main: list[Sequence[str]], notes: list[str]) -> np.ndarray:
    column = sheet.columns[place]
    if not cells.are_dates(column):
        if columns.NOT_IN_DAYS.search(title):
            raise InputError(f"the times, {title}, are not in days. Convert them to days or to calendar dates.")
        return cells.without_placeholders(cells.numbers(main[0], main))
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


def _instruments(sheet: Sheet, place: int | None, notes: list[str]) -> np.ndarray:
    if place is None or all(map(cells.is_missing, sheet.columns[place])):
        stated, known = stars.keyword(sheet, "instrument|instrume"), names.archive_instrument(sheet.titles)
        notes += [f"Its columns say that the instrument is {known}. A fit allows for its known changes."] * bool(
            known and not stated
        )
        return np.full(len(sheet.lines), (stated or known or DEFAULT_INSTRUMENT)[:100])
    spellings: dict[str, str] = {}
    tidied = {}
    for cell in Counter(sheet.columns[place]):
        name = "" if cells.is_missing(cell) else re.sub(r"^b'(.*)'$", r"\1", " ".join(cell.split()))[:100]
        key = unicodedata.normalize("NFC", name).removesuffix(".")
        # Single letters are codes, in which case may matter.
        tidied[cell] = spellings.setdefault(key.lower() if len(key) > 1 else key, name)
        if tidied[cell] != name and len(spellings) <= MOST_INSTRUMENTS:
            notes.append(f"The instrument {name} was taken to be {tidied[cell]}.")
    return np.array([tidied[cell] for cell in sheet.columns[place]])


def _observers(sheet: Sheet, titles: list[str], instrument: np.ndarray) -> np.ndarray:
    """A label for each row's instrument and source together."""
    named = [
        column for title, column in zip(titles, sheet.columns, strict=True) if re.match("source|ref", title.lower())
    ]
    return np.array(["\0".join(each) for each in zip(instrument, *named, strict=True)])


def _distinct(labels: list[str]) -> list[str]:
    return [label if labels.count(label) == 1 else f"{label}_{place}" for place, label in enumerate(labels, 1)]


def _in_one_scale(each: list[RVData]) -> str | None:
    """Bring the tables whose times came as an astropy `Time` into one scale, and name it."""
    scales = {data.time_scale for data in each}
    if len(scales) == 1:
        return scales.pop()
    from astropy.time import Time

    for data in (data for data in each if data.time_scale not in (None, "tdb")):
        given = Time(data.time_offset or 0.0, data.time, format="jd", scale=data.time_scale)
        data.time = data.time + (given.tdb.jd1 - given.jd1) + (given.tdb.jd2 - given.jd2)
        data.notes = [note for note in data.notes if note not in note_on_scale(given)]
        data.notes.append(
            f"The times were converted from {given.scale.upper()} to TDB, with no barycentric correction."
        )
    return "tdb"


def _merged(each: list[RVData], labels: list[str]) -> RVData:
    scale = _in_one_scale(each)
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
        own |= {DEFAULT_INSTRUMENT + end: label + end for end in ("", SECONDARY)}
        return [own[name] for name in data.instrument]

    time = np.concatenate([data.time + shift for data, shift in zip(each, shifts, strict=True)])
    rv, error = (np.concatenate([getattr(data, name) for data in each]) for name in ("rv", "error"))
    shared = len(rows.repeats(time.round(5), rv.round(2))) - sum(
        len(rows.repeats(d.time.round(5), d.rv.round(2))) for d in each
    )
    notes += [f"{shared} duplicate rows stand in more than one file, and count twice."] * (shared > 0)
    merged = RVData(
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
    merged.time_scale = scale
    return merged
