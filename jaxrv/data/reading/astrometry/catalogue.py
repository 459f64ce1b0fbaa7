"""A star's row of the Hipparcos-Gaia Catalog of Accelerations, under the catalogue's own names or VizieR's."""

import re

import numpy as np

from jaxrv.data.astrometry import Motions, julian_date
from jaxrv.data.reading.astrometry.tables import Columns, key
from jaxrv.errors import InputError

_NAMES = ("star", "name", "star_id", "object", "target", "main_id", "hd")
_AXES = (("ra",), ("dec", "de"))


class NotInCatalogue(InputError):
    pass


def is_catalogue(table: Columns) -> bool:
    return table.has("pmra_hg")


def _spelled(cell: object) -> str:
    return key(cell.decode() if isinstance(cell, bytes) else str(cell))


def row_of(table: Columns, hip: int | None, star: str, one_of_many: bool) -> Columns:
    """Find the star by its HIP number, or else by its name. A table of one row needs neither, outside a survey."""
    named = re.match(r"hip0*(\d+)", key(star))
    wanted = hip if hip is not None else int(named[1]) if named else None
    if wanted is not None:
        rows = np.flatnonzero(np.asarray(table.numbers("hip_id", "hip", missing=np.nan)) == wanted).tolist()
    elif len(table) == 1 and not one_of_many:
        rows = [0]
    else:
        spellings = {key(star), re.sub(r"^gaia(e?dr\d)?", "", key(star))}
        columns = [name for name in (*_NAMES, "gaia_source_id", "gaia") if table.has(name)]
        rows = sorted(
            {
                row
                for name in columns
                for row, cell in enumerate(table.cells[key(name)])
                if "hd" * (name == "hd") + _spelled(cell).removeprefix("hd" * (name == "hd")) in spellings
            }
        )
    if not rows:
        who = f"HIP {wanted}" if wanted is not None else f"the star {star!r}"
        raise NotInCatalogue(f"{who} is not in this catalogue. Give the star's Hipparcos number with --hip.")
    if len(rows) > 1:
        raise InputError(f"{len(rows)} rows match the star {star!r}. Keep one, or give its number with --hip.")
    return table.take(rows)


def _value(row: Columns, *names: str) -> float:
    if not np.isfinite(value := row.numbers(*names)[0]):
        raise InputError(f"the star's {names[0]} is not a number. Export its row again.")
    return float(value)


def _motion(row: Columns, mission: str) -> tuple[list[float], np.ndarray]:
    ends = (mission, "") if mission == "gaia" else (mission,)
    stems = [[f"pm{name}_{end}" for end in ends for name in axis] for axis in _AXES]
    errors = np.array([_value(row, *(f"{x}_error" for x in own), *(f"e_{x}" for x in own)) for own in stems])
    pattern = re.compile(rf"(cor+)?pmra(pm)?dec?(cor+)?({'|'.join(ends)})(cor+)?|pm({'|'.join(ends)})cor+")
    correlation = next((_value(row, name) for name in row.cells if pattern.fullmatch(name)), 0.0)
    if not ((errors > 0).all() and abs(correlation) < 1):
        raise InputError(f"the errors of the star's {mission} proper motion are impossible. Export its row again.")
    return [_value(row, *own) for own in stems], np.outer(errors, errors) * [[1, correlation], [correlation, 1]]


def motions(row: Columns) -> tuple[Motions, list[str]]:
    values, covariance = zip(*(_motion(row, mission) for mission in ("hip", "hg", "gaia")), strict=True)
    years = [[_value(row, *(f"epoch_{x}_{end}" for x in axis)) for axis in _AXES] for end in ("hip", "gaia")]
    hip = int(np.nan_to_num(row.numbers("hip_id", "hip", missing=0)[0]))
    found = Motions(np.array(values), np.array(covariance), julian_date(np.array(years)), hip)
    notes = [
        f"Hipparcos-Gaia proper motions of HIP {hip}. A steady motion has a chi-squared of {found.chi_squared:.4g}, "
        "for 2 degrees of freedom."
    ]
    if not found.covariance[:, 0, 1].any():
        notes.append(
            "The proper motions' correlations are missing or exactly 0, as in a damaged export, which makes their "
            "errors wrong. Take the row from the whole catalogue again."
        )
    return found, notes


def parallax(row: Columns) -> tuple[float, float] | None:
    value = row.numbers("parallax_gaia", "plx", "parallax", missing=np.nan)[0]
    error = row.numbers("parallax_gaia_error", "e_plx", "parallax_error", missing=np.nan)[0]
    return (float(value), float(error)) if 0 <= error < value < np.inf else None
