"""From lines of text to a sheet: find the separator, the rows and the header."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from jaxrv.data.limits import MOST_COLUMNS
from jaxrv.data.reading import cells, fixed, names
from jaxrv.data.reading.ragged import completed, joined
from jaxrv.data.reading.sheet import Sheet, check_size, listed
from jaxrv.errors import InputError

_SEPARATORS = ("\t", ";", "&", "|", ",", " ")
# A spreadsheet's error, such as #N/A, begins a damaged row and not a comment.
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?][,;\t ])|%|//|!|\\(?!nodata))+")
_RULE = re.compile(r"[-=+|_:*\s,;\"]*")
_NO_ROW = re.compile(r"(?i)```|\W*(totals?|sum|mean|average|median)\b")  # in a table of stars
_SPLIT_DATE = re.compile(rf"(?<!\S)({cells.DATE}) +({cells.CLOCK})", re.I)
_LATEX = re.compile(r"\\\\.*|(?<!\\)%.*|\\(?!nodata|sigma)[a-zA-Z]+|\\[,;! ]?|[${}~]")
_BYTE_BY_BYTE = re.compile(r"#?\s*\d+(?:\s*-\s*\d+)?\s+[AIFE]\d+(?:\.\d+)?\s+(\S+)\s+(\S+)\s*(.*)")
_VIZIER_NOTE = re.compile(r"\s+(\S+(?: \(\S+\))?)\s+\([AaIFE]\d+(?:\.\d+)?\)\s+(.*)")
_NUMBERED = re.compile(r"#\s*(?:col(?:umn)?\.?\s*)?\d+\s*[:.)=-]?\s+(\S+)(.*)", re.I)
_OPENS, _CLOSES = re.compile(r'(^|[,;\t|] ?)"([^"]|"")*$'), re.compile(r'([^"]|"")*"\s*([,;\t|]|$)')
_LONGEST_CELL = 20  # lines
_HEADER_REACH, _SAMPLE, _LONGEST_LINE = 40, 200, 50 * MOST_COLUMNS


class Line(NamedTuple):
    place: int  # among the lines that are not empty
    number: int
    text: str


def split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = re.split(r"\s#", text)[0].replace("\u00b1", " ").replace("+/-", " ")
        text = _SPLIT_DATE.sub(lambda match: re.sub(" +", "T", match[0]), text) if ":" in text else text
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', text)]
    if separator == "&":
        text = _LATEX.sub("", text.replace("\\pm", "&")).replace("--", "-")
    elif separator == "|":
        text = text.strip().removeprefix("|").removesuffix("|")
    parts = (
        next(csv.reader([text], delimiter=separator, skipinitialspace=True)) if '"' in text else text.split(separator)
    )
    return [part.strip() for part in parts]


def _is_row(row: list[str], least: int) -> bool:
    return len(list(itertools.islice(filter(cells.is_numeric, row), least))) == least


def _separator(lines: list[Line], least: int) -> str:
    """The one that gives the most rows of numbers, all of one width."""
    sample = lines[:: 1 + len(lines) // _SAMPLE]

    def merit(separator: str) -> float:
        rows = [split(line.text, separator) for line in sample if separator == " " or separator in line.text]
        widths = Counter(len(row) for row in rows if _is_row(row, least))
        # Spaces must win clearly, since they cannot show an empty cell.
        return (widths.total() + max(widths.values(), default=0)) * (0.9 if separator == " " else 1)

    best = max(_SEPARATORS, key=merit)
    if merit(best) == 0:
        raise InputError(
            "no rows of numbers were found. It needs columns of time, velocity and error, or time and flux."
        )
    return best


def _first_row(rows: list[list[str]], body: list[Line], least: int) -> int:
    """A title may hold numbers too, but it has words where the rows have none."""
    typical = sorted(sum(map(cells.is_word, row)) for row in rows[:: 1 + len(rows) // _SAMPLE] if _is_row(row, least))
    words = typical[len(typical) // 2]
    first = next(i for i, row in enumerate(rows) if _is_row(row, least) and sum(map(cells.is_word, row)) <= words)
    model = rows[first]
    while first and body[first].place - body[first - 1].place == 1 and _is_damaged_row(rows[first - 1], model):
        first -= 1
    counting = [cell for cell in rows[first] if cell]
    return first + any(counting == [str(start + i) for i in range(len(counting))] for start in (0, 1))


def _width(row: list[str]) -> int:
    return max((place for place, cell in enumerate(row, 1) if cell), default=0)


def _is_damaged_row(row: list[str], model: list[str]) -> bool:
    """One with a value or two missing, with a word for one number, or with a footnote."""
    alike = sum(cells.is_numeric(mine) and cells.is_numeric(other) for mine, other in zip(row, model, strict=False))
    extra_words = sum(cells.is_word(mine) and not cells.is_word(other) for mine, other in zip(row, model, strict=False))
    whole = alike == sum(map(cells.is_numeric, model))
    return whole or (alike > 0 and len(row) > 1 and extra_words <= (_width(row) == _width(model) and alike > 1))


def _readings(text: str, separator: str) -> Iterator[list[str]]:
    """A header need not use the rows' separator."""
    text = text if separator == "&" else _COMMENT.sub("", text, 1) if _COMMENT.match(text) else text
    text = re.sub(r"(?i)^\s*(columns?|format|fields)\s*[:=]", "", text)
    for each in (separator, "\t", "|", ",", ";"):
        if each != " " and each in text:
            titles = split(text, each)
            yield titles
            yield list(filter(None, titles))
    yield split(text, " ")
    yield [
        title.replace("\0", " ")
        for title in re.sub(r"\s+(?=[(\[-])|(?<=-)\s+|\s(?=[^()\[\]]*[)\]])", "\0", text.strip()).split()
    ]
    yield re.split(r"\s{2,}", text.strip())


def _described(above: list[Line]) -> list[str]:
    """Titles from a line for each column: machine-readable tables, VizieR's notes, or numbered comments."""
    for pattern, form in ((_BYTE_BY_BYTE, r"\2 [\1] \3"), (_VIZIER_NOTE, r"\1 [] \2"), (_NUMBERED, r"\1 [] \2")):
        titles = [match.expand(form) for line in above if (match := pattern.fullmatch(line.text[:300]))]
        if names.is_header(titles):
            return titles
    return []


def _header(above: list[Line], separator: str, widths: Counter[int]) -> tuple[list[str], str]:
    """The titles, and the reason if they do not fit the rows."""
    near = [line for line in above if not _RULE.fullmatch(line.text)][-_HEADER_REACH:]
    commonest, unmatched = widths.most_common(1)[0][0], _described(above)
    if len(unmatched) in widths:
        return unmatched, ""

    def fitting(line: Line, width: int | None = None) -> list[list[str]]:
        readings = [each for each in _readings(line.text, separator) if len(each) in ([width] if width else widths)]
        return sorted(readings, key=lambda titles: -widths[len(titles)])

    for place in reversed(range(len(near))):
        for titles in filter(names.is_header, fitting(near[place])):
            for below in near[place + 1 :]:  # rows of units or types
                for extras in fitting(below, len(titles))[:1]:
                    titles = [f"{title} [{extra}]" for title, extra in zip(titles, extras, strict=True)]
            return titles, ""
        unmatched = unmatched or next(filter(names.is_header, _readings(near[place].text, separator)), [])
    if unmatched:
        return unmatched, f"its header has {len(unmatched)} names but its rows have {commonest} cells"
    plain = fitting(near[-1], commonest) if near and not _COMMENT.match(near[-1].text) else []
    return (plain[0] if plain else []), ""


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Number the lines, and join those that a quoted cell runs across. A quote that is never closed is only a mark."""
    lines, number = re.split(r"\r\r\n|\r\n|\r|\n", text), 0
    while number < len(lines):
        end = number + 1
        if lines[number].count('"') % 2 and _OPENS.search(lines[number]) and not _is_comment(lines[number]):
            later = range(end, min(end + _LONGEST_CELL, len(lines)))
            end = next(
                (
                    i + 1
                    for i in later
                    if _CLOSES.match(lines[i]) and not " ".join(lines[number : i + 1]).count('"') % 2
                ),
                end,
            )
        yield number + 1, " ".join(lines[number:end])
        number = end


def parse(text: str, least: int = 3) -> Sheet:
    """Parse a table whose rows have at `least` so many numbers."""
    numbered = (each for each in _records(text) if each[1].strip())
    lines = [Line(place, *each) for place, each in enumerate(numbered)]
    if any(len(line.text) > _LONGEST_LINE for line in lines):
        raise InputError(f"a line is longer than the limit of {_LONGEST_LINE} characters. Is it a table?")
    start = _end_of_description(lines)
    body = [line for line in lines[start:] if not _RULE.fullmatch(line.text) and not _is_comment(line.text)]
    check_size(len(body) - _HEADER_REACH, 1)
    separator = _separator(body, least)
    check_size(len(body) - _HEADER_REACH, len(split(body[len(body) // 2].text, separator)))
    rows = [split(line.text, separator) for line in body]
    first = _first_row(rows, body, least)
    body, rows = body[first:], rows[first:]
    if not any(_is_row(row, least) for row in rows):
        raise InputError("no rows of numbers were found below the header.")
    above = [line for line in lines if line.number < body[0].number]
    if above and above[-1].text.count(separator) == len(rows[0]) - 2 and not any(row[-1] for row in rows if row):
        rows = [row[:-1] for row in rows]  # each row ends in a separator, and the header does not
    widths = Counter(len(row) for row in rows if _is_row(row, least))
    titles, misfit = _header(above, separator, widths)
    if misfit or len(widths) > 1:
        remarks = [line.text for line in above]
        placed = fixed.rows_by_place(remarks, [line.text for line in body]) if separator == " " else None
        rows = placed or (rows if titles and not misfit else _without_empty_ends(rows))
        widths = Counter(len(row) for row in rows if _is_row(row, least)) or widths
        titles, misfit = _header(above, separator, widths)
    notes = _interruptions(lines[len(above) :], body, rows, separator, titles)
    notes += _skipped(above[start:], separator, least)
    if misfit and separator != " " and len(titles) > max(widths) and widths.total() > max(widths.values()):
        misfit = ""  # empty cells at the ends of the rows were left off
    width = len(titles) if titles and not misfit else max(w for w in widths if widths[w] >= max(widths.values()) / 10)
    if separator == " " and not titles and len(widths) > 1 and len({len(joined(row)) for row in rows}) == 1:
        rows = list(map(joined, rows))
        width = len(rows[0])
    check_size(len(rows), width)
    columns: list = list(zip(*completed(rows, width, separator == " "), strict=True))
    if (
        separator == ","
        and width >= 6
        and (misfit or not titles)
        and not any("." in c for each in columns for c in each)
    ):
        raise InputError("commas seem to mark both decimals and columns. Save it with semicolons, or decimal points.")
    remarks = [line.text for line in above]
    return Sheet(columns, [line.number for line in body], titles, remarks, notes, misfit, opening=lines[0].text)


def parse_titled(text: str) -> Sheet:
    """Parse a table of stars or of planets. Its rows may hold few numbers, so it is found by its header."""
    lines = [Line(0, *each) for each in _records(text) if not (_RULE.fullmatch(each[1]) or _NO_ROW.match(each[1]))]
    for place, line in enumerate(lines[:_HEADER_REACH]):
        body = [each for each in lines[place + 1 :] if not _is_comment(each.text)]
        for separator in (each for each in _SEPARATORS if each in line.text or each == " "):
            titles = split(_COMMENT.sub("", line.text, 1) if _COMMENT.match(line.text) else line.text, separator)
            is_last_comment = not _is_comment(line.text) or body[:1] == lines[place + 1 : place + 2]
            if body and is_last_comment and names.is_survey_header(titles) and not _titles_follow(body[0].text):
                return _under(titles, body, separator)
    raise InputError("no rows were found below a header. Name its columns in the first line, such as star.")


def _titles_follow(line: str) -> bool:
    return any(names.is_survey_header(split(line, separator)) for separator in _SEPARATORS)


def _under(titles: list[str], body: list[Line], separator: str) -> Sheet:
    check_size(len(body), len(titles))
    rows = [split(line.text, separator) for line in body]
    for line, row in zip(body, rows, strict=True):
        if _width(row) > len(titles) or (separator == " " and len(row) < len(titles)):
            raise InputError(f"line {line.number} does not have the header's {len(titles)} cells. Save it as CSV.")
    columns: list = list(zip(*((row + [""] * len(titles))[: len(titles)] for row in rows), strict=True))
    return Sheet(columns, [line.number for line in body], titles, [], [])


def _without_empty_ends(rows: list[list[str]]) -> list[list[str]]:
    width = max(map(_width, rows))
    # Where most rows end in a separator it means nothing, and a shorter row has lost a cell further in.
    idle = all(not row[-1] for row in rows if row)
    return [row[: min(width, len(row) - idle)] for row in rows]


def _skipped(above: list[Line], separator: str, least: int) -> list[str]:
    """Lines above the table that could have been rows."""
    odd = [
        line.number
        for line in above
        if not (_is_comment(line.text) or "(" in line.text) and _is_row(split(line.text, separator), least)
    ]
    return [f"Numbers above the table were taken as a title, and not as data: {listed(odd)}."] * bool(odd)


def _is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text)) and not (text.lstrip()[0] == "\\" and "&" in text)


def _end_of_description(lines: list[Line]) -> int:
    """A machine-readable table's description is full of numbers, and ends at its last long rule."""
    if not any("byte-by-byte" in line.text.lower() for line in lines[:200]):
        return 0
    return max((i for i, line in enumerate(lines[:-1]) if line.text.startswith(20 * "-")), default=0)


def _interruptions(
    lines: list[Line], body: list[Line], rows: list[list[str]], separator: str, titles: list[str]
) -> list[str]:
    """Text among the rows may start another table, in other units or from another instrument."""
    numbers = {line.number for line, row in zip(body, rows, strict=True) if any(map(cells.is_numeric, row))}
    last = max(numbers)
    breaks = [
        line for line in lines if line.number < last and line.number not in numbers and not _RULE.fullmatch(line.text)
    ]
    keys = list(map(names.key_of, titles))
    for line in breaks[:1000]:
        headers = [each for each in _readings(line.text, separator) if names.is_header(each)]
        other_units = names.units_in(line.text) - names.units_in(" ".join(titles))
        if headers and (other_units or keys not in [list(map(names.key_of, each)) for each in headers]):
            raise InputError(f"another table starts at line {line.number}. Save each table as a file of its own.")
    if not breaks:
        return []
    where = listed(line.number for line in breaks)
    return [f"Text among the rows was passed over ({where}). If it marks another instrument, split the file there."]
