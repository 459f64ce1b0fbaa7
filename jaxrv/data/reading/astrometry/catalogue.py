"""A star's row of the Hipparcos-Gaia Catalog of Accelerations, under the catalogue's own names or VizieR's."""

import re
from collections.abc import Sequence

import numpy as np

from jaxrv.data.astrometry import Motions, julian_date
from jaxrv.data.reading import stars
from jaxrv.data.reading.tables import Columns
from jaxrv.errors import InputError

_NAMES = ("star", "name", "star_id", "object", "target", "main_id")
_NUMBERS = {"hip": ("hip_id", "hip"), "hd": ("hd",), "gaia": ("gaia_source_id", "gaia")}  # by the catalogue
_AXES = (("ra",), ("dec", "de"))
_BETWEEN_RELEASES = 2015.75  # Gaia's second release has its epoch at 2015.5, and the third at 2016.0
_MISSIONS = {"hip": "Hipparcos's", "hg": "the long", "gaia": "Gaia's"}


class NotInCatalogue(InputError):
    pass


def is_catalogue(table: Columns) -> bool:
    return table.has("pmra_hg")


def _named(table: Columns) -> list[Sequence[str]]:
    return [table.texts(name) for name in _NAMES if table.has(name)]


def designations(row: Columns) -> list[str]:
    """List the names and the numbers that one row gives its star."""
    numbered = [f"{prefix} {row.texts(*own)[0]}" for prefix, own in _NUMBERS.items() if row.find(*own)]
    return [column[0] for column in _named(row)] + numbered


def _rows_of(table: Columns, star: str) -> set[int]:
    prefix, number = stars.designation_of(star) or ("gaia", star)
    columns = [(column, stars.key_of(star)) for column in _named(table)]
    if table.find(*_NUMBERS.get(prefix, ())):
        columns += [(table.texts(*_NUMBERS[prefix]), each) for each in (number, prefix + number)]
    return {row for column, key in columns for row, cell in enumerate(column) if stars.key_of(cell) == key}


def row_of(table: Columns, hip: int | None, star: str, one_of_many: bool) -> Columns:
    """Find the star by its HIP number, or else by its name. A table of one row needs neither, outside a survey."""
    star = star if hip is None else f"HIP {hip}"
    rows = _rows_of(table, star)
    if not rows and len(table) == 1 and not one_of_many and hip is None:
        # A row with only numbers from other catalogues cannot be checked against the name.
        if _named(table) and stars.designation_of(star):
            raise InputError(
                f"its row is of {_named(table)[0][0]}, and the velocities are of {star}. If those are one star, "
                "give its Hipparcos number with --hip."
            )
        rows = {0}
    if not rows:
        who = f"the star {star!r}" if hip is None else star
        raise NotInCatalogue(f"{who} is not in this catalogue. Give the star's Hipparcos number with --hip.")
    if len(rows) > 1:
        raise InputError(f"{len(rows)} rows match the star {star!r}. Keep one, or give its number with --hip.")
    return table.take(list(rows))


def _value(row: Columns, *names: str, unit: str | None = None, usual: str | None = None) -> float:
    name = row.find(*names) or names[0]
    if not np.isfinite(value := (row.measured(name, unit, usual) if unit else row.numbers(name))[0]):
        raise InputError(f"the star's {names[0]} is not a number. Export its row again.")
    return float(value)


def _motion(row: Columns, mission: str) -> tuple[list[float], np.ndarray]:
    ends = (mission, "") if mission == "gaia" else (mission,)
    stems = [[f"pm{name}_{end}" for end in ends for name in axis] for axis in _AXES]
    errors = [
        _value(row, *(f"{x}_error" for x in own), *(f"e_{x}" for x in own), unit="mas/yr", usual=row.unit(*own))
        for own in stems
    ]
    pattern = re.compile(rf"(cor+)?pmra(pm)?dec?(cor+)?({'|'.join(ends)})(cor+)?|pm({'|'.join(ends)})cor+")
    correlation = next((np.nan_to_num(row.numbers(name)[0]) for name in row.places if pattern.fullmatch(name)), 0.0)
    if not (min(errors) > 0 and abs(correlation) < 1):
        raise InputError(f"the errors of the star's {mission} proper motion are impossible. Export its row again.")
    values = [_value(row, *own, unit="mas/yr") for own in stems]
    return values, np.outer(errors, errors) * [[1, correlation], [correlation, 1]]


def _release(row: Columns, year: float) -> int:
    """Only the edition for Gaia's third release has a chi-squared. Failing that, the epochs tell them apart."""
    return 3 if row.find("chisq", "chi2") or year > _BETWEEN_RELEASES else 2


def motions(row: Columns) -> tuple[Motions, list[str]]:
    values, covariance = zip(*(_motion(row, mission) for mission in _MISSIONS), strict=True)
    years = [[_value(row, *(f"epoch_{x}_{end}" for x in axis)) for axis in _AXES] for end in ("hip", "gaia")]
    hip, release = int(np.nan_to_num(row.numbers("hip_id", "hip", missing=0)[0])), _release(row, sum(years[1]) / 2)
    found = Motions(np.array(values), np.array(covariance), julian_date(np.array(years)), hip, release)
    notes = [
        f"Hipparcos-Gaia proper motions of HIP {hip}, from the edition for Gaia {'EDR3' if release == 3 else 'DR2'}. "
        f"A steady motion has a chi-squared of {found.chi_squared:.4g}, for 2 degrees of freedom."
    ]
    if lost := [name for name, own in zip(_MISSIONS.values(), covariance, strict=True) if not own[0, 1]]:
        notes.append(
            f"The correlation of {' and of '.join(lost)} proper motion is missing or exactly 0, as in a damaged "
            "export, which makes the errors wrong. Take the row from the whole catalogue again."
        )
    return found, notes


def parallax(row: Columns) -> tuple[float, float] | None:
    name = row.find("parallax_gaia", "plx", "parallax")
    error_name = row.find("parallax_gaia_error", "e_plx", "parallax_error")
    if not (name and error_name):
        return None
    (value,), (error,) = row.measured(name, "mas"), row.measured(error_name, "mas", row.unit(name))
    return (float(value), float(error)) if 0 <= error < value < np.inf else None
