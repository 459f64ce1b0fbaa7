"""Tables whose columns are told by their place in the line. Astropy reads them, and is imported only if one is met."""

import contextlib
import re
from collections.abc import Sequence

_BYTES = re.compile(r"#?\s*(\d+)(?:\s*-\s*(\d+))?\s+[AIFE]\d+(?:\.\d+)?\s")


def _spans(above: Sequence[str]) -> list[tuple[int, int]]:
    """From a description of each column's bytes, a rule of dashes for each, or the bars of an IPAC header."""
    if len(described := [match for line in above if (match := _BYTES.match(line))]) > 2:
        return [(int(match[1]) - 1, int(match[2] or match[1])) for match in described]
    for line in reversed(above):
        if re.fullmatch(r"\s*-+( +-+){2,}\s*", line):
            return [match.span() for match in re.finditer("-+", line)]
        if line.startswith("|") and line.count("|") > 3:
            return [match.span() for match in re.finditer(r"[^|]+(?=\|)", line)]
    return []


def keep_their_places(above: Sequence[str], lines: list[str]) -> bool:
    """Whether the text above gives the columns' places, and nothing stands between them: a cut could halve a number."""
    spans = _spans(above)
    between = list(zip([0, *(end for _, end in spans)], [*(start for start, _ in spans), None], strict=True))
    return bool(spans) and not any(
        "\t" in line or any(line[start:end].strip() for start, end in between) for line in lines
    )


def rows_by_place(above: Sequence[str], lines: list[str]) -> list[list[str]] | None:
    if not keep_their_places(above, lines):
        return None
    from astropy.io import ascii

    starts, ends = zip(*((start, end - 1) for start, end in _spans(above)), strict=True)
    with contextlib.suppress(ValueError):
        table = ascii.read(
            lines,
            format="fixed_width_no_header",
            col_starts=starts,
            col_ends=ends,
            converters={"*": str},
            fill_values=None,
            guess=False,
            comment=None,
        )
        return [list(row) for row in zip(*(column.tolist() for column in table.itercols()), strict=True)]
    return None
