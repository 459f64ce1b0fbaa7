"""Which column is which."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrv.data.indicators import ACTIVITY
from jaxrv.data.limits import MOST_INSTRUMENTS
from jaxrv.data.reading import cells, names, stars
from jaxrv.data.reading.sheet import Sheet
from jaxrv.errors import InputError, unknown_name

NEEDED = ("time", "rv", "error")
ROLES = (*NEEDED, "instrument")
NOT_IN_DAYS = re.compile(r"(?i)[(\[](s|sec|seconds|min|h|hr|hours|yr|years?)[)\]]|^(year|yr)")
_LONGEST_NAME = 14  # of an instrument; longer cells describe its mode
_PRECISE = re.compile(r"(?i)harps|hires|keck|espresso|expres|neid|kpf|pfs|apf|carmenes|maroon")
_SPECTROGRAPH = re.compile(
    r"(?i)harps|hires|sophie|elodie|coralie|espresso|carmenes|ucles|apf|pfs|fies|tres|feros|keck|lick"
)


def column_names(sheet: Sheet) -> list[str]:
    titles = [""] * len(sheet.columns) if sheet.misfit or not sheet.titles else sheet.titles
    found = [names.name_of(title) or f"column{place}" for place, title in enumerate(titles, 1)]
    first = {name: place for place, name in reversed(list(enumerate(found)))}
    return [name if first[name] == place else f"{name}_{place + 1}" for place, name in enumerate(found)]


def is_numeric(column: Sequence[str]) -> bool:
    some = [cell for cell in column[:: 1 + len(column) // 200] if not cells.is_missing(cell)]
    return 2 * sum(map(cells.is_numeric, some)) > len(some)


def _leading_labels(sheet: Sheet, numeric: list[int]) -> int:
    """How many numeric columns come before the time: counters, identifiers, and the same date in another form."""
    columns = [sheet.columns[place] for place in numeric]
    for count, column in enumerate(columns[:-2]):
        if cells.are_julian_dates(column):
            return (
                count
                if all(cells.are_whole(each) or cells.are_dates(each) for each in columns[:count]) or count > 2
                else 0
            )
    count = next((count for count, column in enumerate(columns[:-2]) if not cells.are_whole(column)), 0)
    later = cells.sample(columns[count]) if count else np.zeros(1)
    # A day of the month follows whole numbers too.
    if len(later) and np.median(later) > 100 and np.mean(np.diff(later) > 0) > 0.8:
        return count
    first = list(columns[0]) if len(columns) > 3 else []
    return int(len(first) > 2 and any(first == list(map(str, range(n, n + len(first)))) for n in (0, 1)))


def _unfit_as_time(title: str, column: Sequence[str]) -> tuple[bool, bool, bool]:
    """Years, the numbers of nights and calendar dates each give way to a better column."""
    values = cells.sample(column)
    years = len(values) > 0 and 1900 < values.min() <= values.max() < 2100 and names.key_of(title) == "epoch"
    return bool(NOT_IN_DAYS.search(title)) or bool(years), cells.are_whole(column), cells.are_dates(column)


def assign(
    sheet: Sheet, asked: Mapping[str, str | int], taken: Mapping[str, int] | None = None
) -> tuple[dict[str, int], list[str]]:
    """The place of each role's column, and notes on what was guessed."""
    labels = column_names(sheet)
    chosen = {role: _asked_for(choice, labels) for role, choice in asked.items()} | dict(taken or {})
    notes: list[str] = []
    if sheet.titles and not sheet.misfit:
        notes += _by_name(sheet, chosen, labels)
    if not chosen.keys() >= set(NEEDED):
        notes += _by_place(sheet, chosen, labels, bool(asked))
    if len(set(chosen.values())) < len(chosen):
        raise InputError("one column was given two roles. Name each of time, rv and error.")
    if "instrument" not in chosen:
        notes += _guess_instrument(sheet, chosen, labels)
    return chosen, notes


def _asked_for(choice: str | int, labels: list[str]) -> int:
    for candidates in (labels, [label.lower() for label in labels]):
        if choice in candidates or str(choice).lower() in candidates:
            return candidates.index(choice if choice in candidates else str(choice).lower())  # type: ignore[arg-type]
    if str(choice).isdigit() and 1 <= int(choice) <= len(labels):
        return int(choice) - 1
    raise unknown_name("column", str(choice), labels)


def _by_name(sheet: Sheet, chosen: dict[str, int], labels: list[str]) -> list[str]:
    roles, notes = list(map(names.role_of, sheet.titles)), list[str]()

    def ranked(role: str) -> list[int]:
        places = [
            place for place, found in enumerate(roles) if found and found[0] == role and place not in chosen.values()
        ]
        holds = (lambda column: not all(map(cells.is_missing, column))) if role == "instrument" else is_numeric
        usable = [place for place in places if holds(sheet.columns[place])]
        if role != "time":
            return sorted(
                usable, key=lambda place: (roles[place], role == "instrument" and is_numeric(sheet.columns[place]))
            )
        unfit = {place: _unfit_as_time(sheet.titles[place], sheet.columns[place]) for place in usable}
        if all(map(any, unfit.values())) and "rv" in {each[0] for each in roles if each}:
            dated = [
                place for place, found in enumerate(roles) if not found and cells.are_julian_dates(sheet.columns[place])
            ]
            notes.extend(
                f"Column {labels[place]} holds Julian dates, and was taken as the time." for place in dated[:1]
            )
            return dated[:1] + sorted(usable, key=lambda place: (unfit[place], roles[place]))
        return sorted(usable, key=lambda place: (unfit[place], roles[place]))

    for role in (role for role in ROLES if role not in chosen):
        places = ranked(role)
        if role == "error" and "rv" in chosen:
            own = [
                place
                for place, title in enumerate(sheet.titles)
                if names.is_error_of(title, sheet.titles[chosen["rv"]])
            ]
            # Among columns all called "err", the velocity's is the one after it.
            places = own[:1] or [place for place in places if place == chosen["rv"] + 1] or places
        if role == "instrument":
            places = [
                place
                for place in places
                if not stars.are_designations(sheet.columns[place])
                and (roles[place] != ("instrument", 3) or len(set(sheet.columns[place])) <= MOST_INSTRUMENTS)
            ]
        if places:
            chosen[role] = places[0]
        if len(places) > 1:
            others = ", ".join(labels[place] for place in places[1:6])
            notes.append(f"Column {labels[places[0]]} was used, and not {others}. --{role}-column picks another.")
    return notes


def _by_place(sheet: Sheet, chosen: dict[str, int], labels: list[str], asked: bool) -> list[str]:
    """With no names to go by, the first three numeric columns are time, velocity and error."""
    numeric = [p for p, column in enumerate(sheet.columns) if is_numeric(column) and p != chosen.get("component")]
    counted = _leading_labels(sheet, numeric)
    # The time may be given twice, as the observatory's and the barycentre's.
    twice = len(numeric) - counted > 3 and all(
        cells.are_julian_dates(sheet.columns[place]) for place in numeric[counted : counted + 2]
    )
    later = numeric[counted + 1 + twice :]
    guess = dict(zip(NEEDED, numeric[counted : counted + 1] + later, strict=False))
    lacking = next(role for role in NEEDED if role not in chosen)
    said = [role[0] for role in map(names.role_of, sheet.titles) if role and role[0] in NEEDED]
    if sheet.misfit and not (said[:3] == list(NEEDED) and _starts_with_times(sheet, guess)):
        raise InputError(f"{sheet.misfit}. Mend it, or give --time-column, --rv-column and --error-column by number.")
    named = bool(sheet.titles) and not sheet.misfit and bool(said)
    disagrees = any(guess.get(role, place) != place for role, place in chosen.items())
    if len(guess) < 3 or disagrees or (named and (len(numeric) - counted > 3 or _is_indicator(labels[guess[lacking]]))):
        raise InputError(
            f"no {lacking} column was found among {', '.join(labels[:20])}. Name it with --{lacking}-column."
        )
    if not asked and not _starts_with_times(sheet, guess):
        raise InputError(
            "its first columns do not look like time, velocity and error. "
            "Give --time-column, --rv-column and --error-column, by name or number."
        )
    chosen.update(guess)
    places = ", ".join(str(guess[role] + 1) for role in NEEDED)
    usual = not sheet.titles and len(numeric) == 3
    return [] if usual else [f"Columns {places} were taken as time, velocity and error."]


def are_from_a_precise_spectrograph(sheet: Sheet, instruments: np.ndarray) -> bool:
    """Say whether the file shows that its velocities are precise ones: by a name, or by a pipeline's many columns."""
    named = any(_PRECISE.search(text) for text in (*set(instruments.tolist()), *sheet.remarks))
    return named or any(map(_is_indicator, column_names(sheet))) or sum(map(is_numeric, sheet.columns)) > 6


def _is_indicator(label: str) -> bool:
    return bool(ACTIVITY.match(label.lower()) or re.match(r"(?i)snr|berv|exp|air|weight", label))


def _starts_with_times(sheet: Sheet, guess: dict[str, int]) -> bool:
    """Not if they are years or codes, or if Julian dates stand where the velocity or the error should."""
    if len(guess) < 3:
        return False
    time, *rest = (sheet.columns[guess[role]] for role in NEEDED)
    values = np.nan_to_num([cells.numbers(column[:200], sheet.columns) for column in (time, *rest)])
    repeats = len(time) > 4 and 2 * len(set(time)) < len(time) and not (values[0] % 1).any()
    dated = ((np.median(values[1:], axis=1) // 100_000) == 24).any() or any(map(cells.are_dates, rest))
    return not (dated or (repeats and not cells.are_dates(time)))


def _is_flag(column: Sequence[str]) -> bool:
    return all(re.fullmatch(r"-?\d(\.0*)?", cell) for cell in set(column))


def _guess_instrument(sheet: Sheet, chosen: dict[str, int], labels: list[str]) -> list[str]:
    named = bool(sheet.titles) and not sheet.misfit and names.is_header(sheet.titles)
    columns, keys = sheet.columns, [label.lower() for label in labels]
    # PyORBIT's files have a flag for the jitter, and then one for the offset.
    flagged = (
        len(columns) in (5, 6) and all(map(_is_flag, columns[3:])) and (keys[3:5] == ["jitter", "offset"] or not named)
    )
    coded = len(columns) == 4 and not named and _is_flag(columns[3])
    if (flagged or coded) and (place := 3 + flagged) not in chosen.values() and len(set(columns[place])) > 1:
        chosen["instrument"] = place
        return [f"Column {labels[place] if named else place + 1} was taken as the instrument."]
    merits = {}
    for place, column in enumerate(columns):
        kinds = {cell for cell in set(column) if not cells.is_missing(cell)}
        few = 0 < len(kinds) <= min(MOST_INSTRUMENTS, max(len(column) / 2, 3)) and place not in chosen.values()
        if few and all(map(cells.is_word, kinds)) and not stars.are_designations(column):
            known, filled = (
                any(map(_SPECTROGRAPH.match, kinds)),
                sum(cell in kinds for cell in column) > 0.8 * len(column),
            )
            # Before the time, long words name stars.
            code = place > chosen["error"] or known or (len(kinds) > 1 and max(map(len, kinds)) <= 4)
            if filled and code and (names.role_of(labels[place]) or ("",))[0] != "star":
                merits[place] = known, len(kinds) > 1, place > chosen["error"]
    if not merits:
        return []
    place = max(merits, key=merits.__getitem__)
    known, several, _ = merits[place]
    if named and not (known and max(map(len, columns[place])) <= _LONGEST_NAME):
        return [f"All rows count as one instrument. If {labels[place]} names several, give --instrument-column."] * (
            several and len(columns) < 12
        )
    chosen["instrument"] = place
    return [f"Column {labels[place] if named else place + 1} was taken as the instrument."] * (named or place != 3)
