"""Numbers and dates, as people and spreadsheets write them."""

import contextlib
import re
from collections.abc import Sequence
from datetime import UTC

import dateutil.parser
import numpy as np

from jaxrv.errors import InputError

_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011\uff0d", "-----", "'\u2019 \u00a0\u202f\u2009")
_NUMBER = re.compile(
    r"'?[-+\u2212\u2013\u2010\u2011\uff0d]?"
    r"(\d+[.,]?|\d*[.,]\d+|\d{1,3}([,.' \u2019\u00a0\u202f\u2009]\d{3})+([.,]\d+)?)([eEdD][-+\u2212]?\d+)?"
)
BRACKETED = re.compile(r"\(\d*\.?\d+\)")  # an error after its value, or an accountant's negative
_FOOTNOTED = re.compile(r"([-+]?\d*\.\d+) ?\^?[a-z*\u2020\u2021]")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = (
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?[- ]{_MONTH}[- ]\d{{4}}|\d{{4}}[- "
    rf"]{_MONTH}[- ]\d\d?)"
)
CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?"
_DATE = re.compile(rf"(?P<day>{DATE})((?P<part>\.\d+)|[T _]+(?P<clock>{CLOCK}) ?(?P<half>[ap]m)? ?(?P<zone>.*))?", re.I)
_MISSING = re.compile(
    r"[-.?*\u2013\u2014\u2026 ]*|[-+]?(nan|inf)|na|nat|#?n/a|<na>|null|none|undefined|masked|\\?(nodata|[lc]dots)", re.I
)
UNIX_EPOCH = 2440587.5


def is_numeric(cell: str) -> bool:
    """Whether it is a number or a date."""
    return len(cell) < 60 and bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell) or BRACKETED.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not (is_numeric(cell) or is_missing(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def _decimal_mark(cell: str) -> str | None:
    """The mark that the number itself proves, if any. 1,234 proves none."""
    marks = re.findall("[.,]", cell)
    if len(marks) > 1:
        return marks[-1] if marks[0] != marks[-1] else ".,"[marks[0] == "."]
    return marks[0] if marks and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) else None


def numbers(cells: Sequence[str], others: Sequence[Sequence[str]] = ()) -> np.ndarray:
    """NaN where there is none. The `others` columns help to tell a decimal comma from a thousands mark."""
    with contextlib.suppress(ValueError):
        values = np.array(cells, float)
        return np.where(np.isfinite(values), values, np.nan)

    def cleaned(column: Sequence[str]) -> list[str]:
        return [c.translate(_SIGNS) if len(c) < 60 and _NUMBER.fullmatch(c) else "nan" for c in column]

    texts = cleaned(cells)
    usual = {"."}
    if any("," in text for text in texts):
        proofs = (set(filter(None, map(_decimal_mark, column))) for column in (texts, *map(cleaned, others)))
        usual = next(filter(None, proofs), set())
    values = np.empty(len(texts))
    for row, text in enumerate(texts):
        marks = set(_decimal_mark(text) or usual) if re.search("[.,]", text) else {"."}
        if len(marks) != 1 and "," in text:
            raise InputError(f"{cells[row]!r} may have a decimal comma or a thousands mark. Write it with a point.")
        digits = text.replace(".", "").replace(",", ".") if marks == {","} else text.replace(",", "")
        try:
            values[row] = float(digits.lower().replace("d", "e"))
        except ValueError:
            values[row] = np.nan
    return np.where(np.isfinite(values), values, np.nan)


def bare(column: Sequence[str], are_errors: bool = True) -> Sequence[str]:
    """Without the footnote marks of a few numbers, or the brackets round all errors. Other brackets may be a sign."""
    if are_errors and all(map(BRACKETED.fullmatch, column)):
        return [cell[1:-1] for cell in column]
    marked = {row: match[1] for row, cell in enumerate(column) if (match := _FOOTNOTED.fullmatch(cell))}
    return [marked.get(row, cell) for row, cell in enumerate(column)] if 0 < 2 * len(marked) < len(column) else column


def sample(column: Sequence[str]) -> np.ndarray:
    """Some of a column's numbers, from all along it, to judge what it holds."""
    # The second column settles a doubtful comma as a decimal one.
    values = without_placeholders(numbers(column[:: 1 + len(column) // 200], [["0,5"]]))
    return values[np.isfinite(values)]


def are_whole(column: Sequence[str]) -> bool:
    values = sample(column)
    return bool(len(values)) and not (values % 1).any()


def are_julian_dates(column: Sequence[str]) -> bool:
    values = sample(column)
    return bool(len(values) and 2.4e6 < np.median(values) < 2.5e6 and (values % 1).any())


def are_dates(cells: Sequence[str]) -> bool:
    some = [cell for cell in cells[:200] if not is_missing(cell)]
    return 2 * sum(bool(_DATE.fullmatch(cell)) for cell in some) > len(some)


def _no_name(name: str | None, offset: int | None) -> int | None:
    """A zone's name, such as CST, stands for several. Only an offset is sure."""
    if name and offset is None:
        raise ValueError(name)
    return offset


def julian_dates(cells: Sequence[str]) -> np.ndarray:
    """From calendar dates, in UTC unless they name a zone. NaN where there is none."""
    matches = [_DATE.fullmatch(cell) for cell in cells]
    days = [re.split(r"[-/. ]", match["day"]) for match in matches if match]
    unsure = [day for day in days if len(day[2]) == 4 and day[1].isdigit()]
    day_first, month_first = (any(int(day[place]) > 12 for day in unsure) for place in (0, 1))
    if unsure and day_first == month_first:
        raise InputError(
            f"the date {'/'.join(unsure[0])} may have the day or the month first. Write dates as YYYY-MM-DD."
        )
    values = np.full(len(cells), np.nan)
    for row, match in ((row, match) for row, match in enumerate(matches) if match):
        text = " ".join(filter(None, match.group("day", "clock", "half")))
        zone = re.sub("(?i)^(utc?|gmt|z)", "", match["zone"] or "")
        with contextlib.suppress(ValueError):
            is_day_first = day_first and not text[:4].isdigit()
            moment = dateutil.parser.parse(f"{text} {zone}", tzinfos=_no_name, dayfirst=is_day_first)
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
            values[row] = UNIX_EPOCH + seconds / 86400 + float(match["part"] or 0)
    return values


def without_placeholders(values: np.ndarray) -> np.ndarray:
    """With NaN for values such as -9999999, where they stand far from the rest."""
    size = np.abs(values)
    nines = np.isin(size, [10.0**n - less for n in range(3, 11) for less in (1, 0.1, 0.01)]) | (size >= 1e20)
    nines |= np.isin(values, [-99, -99.9, -99.99])
    rest = values[~nines & np.isfinite(values)]
    if len(rest):
        nines &= np.abs(values - np.median(rest)) > 2 * np.ptp(rest)
    return np.where(nines, np.nan, values)
