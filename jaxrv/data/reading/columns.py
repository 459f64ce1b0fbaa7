"""Which column is which."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrv.data.indicators import ACTIVITY
from jaxrv.data.limits import MOST_INSTRUMENTS
from jaxrv.data.reading import cells, names
from jaxrv.data.reading.sheet import Sheet
from jaxrv.errors import InputError, unknown_name

NEEDED = ("time", "rv", "error")
ROLES = (*NEEDED, "instrument")


def column_names(sheet: Sheet) -> list[str]:
    titles = [""] * len(sheet.columns) if sheet.misfit or not sheet.titles else sheet.titles
    found = [names.name_of(title) or f"column{place}" for place, title in enumerate(titles, 1)]
    return [name if found.index(name) == place else f"{name}_{place + 1}" for place, name in enumerate(found)]


def is_numeric(column: Sequence[str]) -> bool:
    some = [cell for cell in column[:: 1 + len(column) // 200] if not cells.is_missing(cell)]
    return 2 * sum(map(cells.is_numeric, some)) > len(some)


def _is_counter(sheet: Sheet, place: int) -> bool:
    column = sheet.columns[place]
    return len(column) > 2 and any(list(column) == list(map(str, range(n, n + len(column)))) for n in (0, 1))


def assign(sheet: Sheet, asked: Mapping[str, str | int]) -> tuple[dict[str, int], list[str]]:
    """The place of each role's column, and notes on what was guessed."""
    labels = column_names(sheet)
    chosen = {role: _asked_for(choice, labels) for role, choice in asked.items()}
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
    roles, notes = list(map(names.role_of, sheet.titles)), []

    def ranked(role: str) -> list[int]:
        places = [
            place for place, found in enumerate(roles) if found and found[0] == role and place not in chosen.values()
        ]
        holds = (lambda column: not all(map(cells.is_missing, column))) if role == "instrument" else is_numeric
        usable = [place for place in places if holds(sheet.columns[place])]
        return sorted(
            usable, key=lambda place: (role == "time" and cells.are_dates(sheet.columns[place]), roles[place])
        )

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
                if roles[place] != ("instrument", 2) or len(set(sheet.columns[place])) <= MOST_INSTRUMENTS
            ]
        if places:
            chosen[role] = places[0]
        if len(places) > 1 and role in ("rv", "error"):
            others = ", ".join(labels[place] for place in places[1:6])
            notes.append(f"Column {labels[places[0]]} was used, and not {others}. --{role}-column picks another.")
    return notes


def _by_place(sheet: Sheet, chosen: dict[str, int], labels: list[str], asked: bool) -> list[str]:
    """With no names to go by, the first three numeric columns are time, velocity and error."""
    numeric = [place for place, column in enumerate(sheet.columns) if is_numeric(column)]
    counted = len(numeric) > 3 and _is_counter(sheet, numeric[0])
    guess = dict(zip(NEEDED, numeric[counted:], strict=False))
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


def _guess_instrument(sheet: Sheet, chosen: dict[str, int], labels: list[str]) -> list[str]:
    named = bool(sheet.titles) and not sheet.misfit and names.is_header(sheet.titles)
    for place, column in enumerate(sheet.columns):
        kinds = {cell for cell in column if not cells.is_missing(cell)}
        if place in chosen.values() or not 0 < len(kinds) <= min(MOST_INSTRUMENTS, max(len(column) / 2, 3)):
            continue
        fourth = place == 3 == len(sheet.columns) - 1
        coded = fourth and len(kinds) > 1 and all(kind.isdigit() and int(kind) < 10 for kind in kinds)
        if not (coded or all(map(cells.is_word, kinds))):
            continue
        if not named and place > chosen["error"]:
            chosen["instrument"] = place
            return [f"Column {place + 1} was taken as the instrument."] * coded
        if len(kinds) > 1 and len(sheet.columns) < 12:
            return [f"All rows count as one instrument. If {labels[place]} names several, give --instrument-column."]
    return []
