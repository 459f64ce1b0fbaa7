"""The two stars of a double-lined binary: side by side, or one row each with a column that says which."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrv.data.reading import cells, names
from jaxrv.data.reading.sheet import Sheet
from jaxrv.errors import InputError

_PAIRS = (
    ("1", "2"),
    ("a", "b"),
    ("aa", "ab"),
    ("p", "s"),
    ("pri", "sec"),
    ("prim", "sec"),
    ("primary", "secondary"),
    ("star1", "star2"),
    ("stara", "starb"),
)
_TITLE = "component"
_TITLED = r"(star|stellar|binary)?(comp|cmp|component)(id)?"
# The correlation below which two columns are two stars, and not two reductions or two instruments of one: where their
# titles or labels suggest it, and where there are none. A bisector mirrors a spotted star's velocity, but less closely.
_OPPOSED, _MIRRORED = -0.5, -0.99
_LEAST_PAIRS = 3


def _correlation(first: np.ndarray, second: np.ndarray) -> float | None:
    both = np.isfinite(first + second) & (first != 0) & (second != 0)  # a zero stands for a blank
    if both.sum() < _LEAST_PAIRS or not (np.ptp(first[both]) and np.ptp(second[both])):
        return None
    return float(np.corrcoef(first[both], second[both])[0, 1])


def _numbers(sheet: Sheet, place: int) -> np.ndarray:
    return cells.without_placeholders(cells.numbers(cells.bare(sheet.columns[place]), [["0,5"]]))


def _blank(sheet: Sheet, place: int) -> np.ndarray:
    """Empty, zero, a word or a placeholder; but not digits that cannot be read."""
    column = cells.bare(sheet.columns[place])
    illegible = np.isnan(cells.numbers(column, [["0,5"]])) & [bool(re.search(r"\d", cell)) for cell in column]
    return (np.nan_to_num(_numbers(sheet, place)) == 0) & ~illegible


def _titled(sheet: Sheet, role: str, label: str) -> int | None:
    """The column of one star's velocities or errors, as in rv1, RV_A_err, e_RVp or "primary velocity"."""
    keys = [names.key_of(title) for title in sheet.titles]
    for place, key in enumerate(keys):
        # "RVs" is plain "velocities", unless an "RVp" stands beside it.
        if names.is_plainly("rv", key) and not (key == "rvs" and "rvp" in keys):
            continue
        for match in re.finditer(f"(?={label})", key):
            rest = key[: match.start()] + key[match.start() + len(label) :]
            if names.is_plainly(role, rest) and key != "sig" + label[1:]:
                return place
    return None


def _by_title(sheet: Sheet) -> list[int] | None:
    for labels in _PAIRS:
        first, second = (_titled(sheet, "rv", label) for label in labels)
        if first is None or second is None or not np.isfinite(_numbers(sheet, second)).any():
            continue
        if (_correlation(_numbers(sheet, first), _numbers(sheet, second)) or -1) > _OPPOSED:
            return None
        places = []
        for velocity, label in zip((first, second), labels, strict=True):
            later = [p for p in range(velocity, len(sheet.titles)) if names.is_plainly("error", sheet.titles[p])]
            error = _titled(sheet, "error", label)
            if error is None and not later:
                raise InputError(f"no error column was found for {sheet.titles[velocity]}. Title it rv{label}_err.")
            places += [velocity, later[0] if error is None else error]
        return places
    return None


def _by_place(sheet: Sheet) -> list[int] | None:
    """Time, and then each star's velocity and error."""
    if len(sheet.columns) < 5 or not all(np.isfinite(_numbers(sheet, place)).any() for place in range(5)):
        return None
    mirrored = (_correlation(_numbers(sheet, 1), _numbers(sheet, 3)) or 0) < _MIRRORED
    return [1, 2, 3, 4] if mirrored and len(sheet.lines) > _LEAST_PAIRS + 1 else None


def stacked(sheet: Sheet) -> Sheet:
    """Two stars side by side become the primary's rows and then the secondary's. Any other sheet stays as it is."""
    places = None if sheet.misfit else _by_title(sheet) if sheet.titles else _by_place(sheet)
    if places is None:
        return sheet
    titles = list(sheet.titles) or ["time", *(f"column{place + 1}" for place in range(1, len(sheet.columns)))]
    first, first_error, second, second_error = places
    note = f"Columns {titles[first]} and {titles[second]} were taken as the two stars of a double-lined binary."
    for role, own, other in (("rv", first, second), ("rv_err", first_error, second_error)):
        units = names.units_in(titles[own]) | names.units_in(titles[other])
        if len(units) > 1:
            raise InputError(f"{titles[own]} and {titles[other]} differ in unit. Convert one of them.")
        titles[own] = " ".join([role, *(f"({unit})" for unit in units)])
    seen = [np.isfinite(_numbers(sheet, rv)) & (_numbers(sheet, error) > 0) for rv, error in (places[:2], places[2:])]
    blank = [_blank(sheet, rv) for rv in (first, second)]
    # A cell that is neither a measurement nor a blank stays, so that its row is dropped by name.
    rows = [np.flatnonzero(each).tolist() for each in (seen[0] | ~blank[0] | ~seen[1], seen[1] | ~blank[1])]
    source = {first: second, first_error: second_error}
    kept = [place for place in range(len(titles)) if place in source or place not in places]
    kept = [place for place in kept if place in source or not names.is_plainly("rv", titles[place])]

    def both(upper: Sequence, lower: Sequence) -> list:
        return [upper[row] for row in rows[0]] + [lower[row] for row in rows[1]]

    columns = [both(sheet.columns[place], sheet.columns[source.get(place, place)]) for place in kept]
    return sheet._replace(
        columns=[*columns, ["1"] * len(rows[0]) + ["2"] * len(rows[1])],
        lines=both(sheet.lines, sheet.lines),
        titles=[*(titles[place] for place in kept), _TITLE],
        notes=[*sheet.notes, note],
    )


def _key(cell: str) -> str:
    return re.sub(r"\.0*$|[\W_]", "", cell.lower())


def secondary_rows(sheet: Sheet, chosen: Mapping[str, int]) -> tuple[int, np.ndarray] | None:
    """The column that says which star each row measures, if there is one; and which rows are the secondary's."""
    for place, column in enumerate(sheet.columns):
        titled = bool(sheet.titles and not sheet.misfit and re.fullmatch(_TITLED, names.key_of(sheet.titles[place])))
        cells_seen = set(column[:: 1 if titled or len(set(column[:50])) <= 2 else len(column)])
        kinds = tuple(sorted({_key(cell) for cell in cells_seen}))
        if kinds not in (*_PAIRS, ("0", "1")) or place in (chosen["time"], chosen["rv"], chosen["error"]):
            if titled and len(kinds) > 1 and set(kinds) > set(max(_PAIRS, key=lambda pair: len({*pair} & {*kinds}))):
                raise InputError(f"its component column holds {', '.join(map(repr, kinds[:6]))}. Keep two stars' rows.")
            continue
        secondary = np.array([_key(cell) == kinds[1] for cell in column])
        rv, time = _numbers(sheet, chosen["rv"]), np.array(sheet.columns[chosen["time"]])
        _, own, other = np.intersect1d(time[~secondary], time[secondary], return_indices=True)
        if titled or (_correlation(rv[~secondary][own], rv[secondary][other]) or 0) < _OPPOSED:
            return place, secondary
    return None
