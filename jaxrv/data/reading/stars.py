"""Which star each row belongs to. A table of many stars is never read as one."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxrv.data.reading import cells, names
from jaxrv.data.reading.sheet import Sheet
from jaxrv.errors import InputError
from jaxrv.prose import series

_DESIGNATION = re.compile(
    rf"(?i)({names.CATALOGUES}|k2|kepler|wasp|hat-?p|hats|corot|bd|cd|lhs|ross|wolf)[-+_ ]*\d[\w+. -]*"
)
_MOST_ALIASES = 4


class ManyStars(InputError):
    def __init__(self, label: str, stars: list[str]) -> None:
        some = ", ".join(name[:40] for name in stars[:6]) + ", ..." * (len(stars) > 6)
        super().__init__(f"its column {label[:40]} names {len(stars)} stars ({some}). Pick one with --star.")
        self.stars = stars


def key_of(name: str) -> str:
    """The same for "HD 0012", "hd12" and "HD_12", and for "Gl 12" and "GJ 12"."""
    bare = re.sub(r"(?<![\d.])0+(?=\d)|[\s_'\"*]|(?<=[a-z])-|\.0$", "", name.lower())
    return re.sub(r"^(gl|gliese)(?=\d)", "gj", bare)


def designation_of(name: str) -> tuple[str, str] | None:
    """Give the catalogue and the number with which a name begins, so that "HIP3850 (1)" is HIP 3850."""
    found = re.match(rf"(?i)\s*({names.CATALOGUES}|gliese|gaia)(?:[\s_-]*e?dr\d)?[\s_-]*0*(\d+)", name)
    return (re.sub("gl.*", "gj", found[1].lower()), found[2]) if found else None


def check_one_star(named: Iterable[str]) -> None:
    """Raise if two of these names have different numbers in one catalogue."""
    seen: dict[str, str] = {}
    for catalogue, number in filter(None, map(designation_of, named)):
        if seen.setdefault(catalogue, number) != number:
            one, other = (f"{catalogue.upper()} {each}" for each in (seen[catalogue], number))
            raise InputError(f"the files are of different stars, {one} and {other}. Give one star's files.")


def keyword(sheet: Sheet, keys: str = "star_id|star|object|target") -> str | None:
    """Give what a remark above the table says of one of these keys, as in "star = HD 1"."""
    pattern = re.compile(rf"""(?i)\W*(?:{keys})\s*[=:]\s*["']?([^"'\t;,]+)""")
    return next((match[1].strip() for line in sheet.remarks if (match := pattern.match(line))), None)


def are_designations(column: Sequence[str]) -> bool:
    some = [cell for cell in column[:: 1 + len(column) // 200] if not cells.is_missing(cell)]
    return 2 * sum(bool(_DESIGNATION.fullmatch(cell)) for cell in some) > len(some)


def _names(title: str, column: Sequence[str]) -> list[str]:
    """A bare number takes its catalogue from the title."""
    prefix = f"{names.name_of(title)} " if re.fullmatch(names.CATALOGUES, names.key_of(title)) else ""
    return ["" if cells.is_missing(cell) else prefix * cell[0].isdigit() + cell for cell in column]


def _are_aliases(keys: np.ndarray, sources: np.ndarray) -> bool:
    """Names from different catalogues, each with instruments of its own, are what different observers call one star."""
    distinct = set(keys) - {""}
    catalogues = {re.split(r"\d", key)[0] for key in distinct}
    return len(catalogues) == len(distinct) <= _MOST_ALIASES and len(set(zip(keys, sources, strict=True))) == len(
        set(sources)
    )


def pick(
    sheet: Sheet, titles: list[str], used: set[int], sources: np.ndarray, star: str | None
) -> tuple[np.ndarray, str | None, list[str]]:
    """The rows of the one star, its name, and notes. `sources` says who measured each row."""
    found = {
        names.name_of(title) or str(place + 1): _names(title, column)
        for place, (title, column) in enumerate(zip(titles, sheet.columns, strict=True))
        if place not in used and (names.role_of(title) == ("star", 0) or are_designations(column))
    }
    keys = {
        label: np.array(list(map({name: key_of(name) for name in set(own)}.get, own))) for label, own in found.items()
    }
    rows, name, notes = np.ones(len(sources), bool), None, []
    for label in sorted(found, key=lambda label: np.sum(keys[label] == "")):
        own = {key: name for key, name in zip(keys[label], found[label], strict=True) if key}
        # A column that differs in most rows names the exposures.
        if not own or len(own) > max(len(rows) / 2, 1):
            continue
        name = name or next(iter(own.values()))
        if len(own) > 1 and _are_aliases(keys[label], sources):
            notes.append(f"{series(own.values())} were taken to be one star. If they are not, split the file.")
            if star is not None and key_of(star) in own:
                return rows, star, notes
        elif len(own) > 1 and star is None:
            raise ManyStars(label, list(own.values()))
        if star is None:
            break
    if star is None or not found:
        return rows, star or name, notes
    bare = rf"({names.CATALOGUES})?{re.escape(key_of(star))}"
    for own_keys in keys.values():
        if len(matches := [key for key in set(own_keys) if re.fullmatch(bare, key)]) == 1:
            rows = own_keys == matches[0]
            return rows, star, [f"The {rows.sum()} rows of {star} were taken, of {len(rows)}."]
    some = list(dict.fromkeys(filter(None, next(iter(found.values())))))
    raise InputError(f"it has no star {star!r}. --star takes one of {', '.join(some[:8])}{', ...' * (len(some) > 8)}.")
