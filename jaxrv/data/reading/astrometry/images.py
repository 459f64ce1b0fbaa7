"""Places of imaged companions, in the layouts of orvara and of orbitize. The latter may hold velocities too."""

import math

import numpy as np

from jaxrv.data.astrometry import Images, julian_date
from jaxrv.data.observations import DEFAULT_INSTRUMENT, FULL_DATE, RVData
from jaxrv.data.reading.astrometry.tables import Columns
from jaxrv.errors import InputError

_MJD = 2400000.5
_WIDEST = 100.0  # arcsec. A larger number in orvara's layout is surely in mas.


def _dates(time: np.ndarray) -> np.ndarray:
    return np.where(time < 3000, julian_date(time), np.where(time < FULL_DATE, time + _MJD, time))


def _is_orvara(table: Columns) -> bool:
    if not table.has("4") or table.has("7"):
        return False
    time = table.numbers("0")
    return bool(np.all(((time > 1800) & (time < 2200)) | (time > 2.3e6)))


def _is_orbitize(table: Columns) -> bool:
    return table.has("epoch", "object") and bool(table.find("sep", "raoff", "quant1"))


def _of_orvara(table: Columns) -> tuple[np.ndarray, ...]:
    time, separation, separation_error, angle, angle_error = (table.numbers(str(place)) for place in range(5))
    if np.nanmax(separation) > _WIDEST:
        raise InputError(f"its separations reach {np.nanmax(separation):g}, but this layout has them in arcsec.")
    correlation, companion = (np.nan_to_num(table.numbers(place, missing=0)) for place in "56")
    pairs = np.array([[1000 * separation, angle], [1000 * separation_error, angle_error]])
    return time, companion, np.ones(len(time), bool), pairs, correlation


def _of_orbitize(table: Columns) -> tuple[np.ndarray, ...]:
    def group(first: str, second: str, correlation: str) -> np.ndarray:
        names = first, second, f"{first}_err", f"{second}_err", correlation
        return np.array([table.numbers(name, missing=np.nan) for name in names])

    polar, square = group("sep", "pa", "seppa_corr"), group("raoff", "decoff", "radec_corr")
    if table.has("quant1", "quant_type"):
        kind, general = (
            np.char.strip(np.array(table.cells["quanttype"], str)),
            group("quant1", "quant2", "quant12_corr"),
        )
        polar, square = (np.where(kind == name, general, np.nan) for name in ("seppa", "radec"))
    is_polar, body = np.isfinite(polar[:2]).any(0), table.numbers("object")
    both = np.where(is_polar, polar, square)
    rows = np.isfinite(both[:2]).any(0)
    if (body[rows] < 1).any():
        raise InputError("it has positions of object 0, the star itself. Only its companions' can be fitted.")
    columns = table.numbers("epoch"), body - 1, is_polar, both[:4].reshape(2, 2, -1), np.nan_to_num(both[4])
    return tuple(each[..., rows] for each in columns)


def images(table: Columns) -> tuple[Images, list[str]] | None:
    layout = "orbitize" if _is_orbitize(table) else "orvara" if _is_orvara(table) else None
    if layout is None:
        return None
    time, companion, polar, pairs, correlation = (_of_orbitize if layout == "orbitize" else _of_orvara)(table)
    fine = np.isfinite(pairs).all((0, 1)) & np.isfinite(time) & (pairs[1] > 0).all(0) & (np.abs(correlation) < 1)
    fine &= (companion >= 0) & (companion % 1 == 0) & ~(polar & (pairs[0, 0] <= 0))
    if not len(fine) or not fine.all():
        which = (
            f"position {np.argmin(fine) + 1} lacks a value, or has an impossible one" if len(fine) else "it has none"
        )
        raise InputError(f"each position needs a time, two values and their errors, and {which}. Mend or remove it.")
    (separation, angle), (separation_error, angle_error) = pairs[..., polar]
    across = np.radians(angle_error) * separation
    if polar.any() and np.abs(angle).max() < 2 * math.pi and np.median(across / separation_error) < 0.1:
        raise InputError("the unit of its position angles is in doubt: they look like radians. Give them in degrees.")
    pairs[:, 1, polar] = np.radians(pairs[:, 1, polar])
    found = Images(_dates(time), companion.astype(int), polar, pairs[0].T, pairs[1].T, correlation)
    count = len(np.unique(companion))
    return found, [f"{len(time)} positions of {count} imaged companion{'s' * (count > 1)}, in the layout of {layout}."]


def velocities(table: Columns, name: str) -> tuple[RVData | None, list[str]]:
    """Give the star's own velocities from a file of orbitize's, in which they are in km/s."""
    if not (_is_orbitize(table) and table.has("rv", "rv_err")):
        return None, []
    measured, body = np.isfinite(table.numbers("rv")), table.numbers("object")
    notes = ["Its velocities of a companion were left out: only the star's are fitted."] * bool(body[measured].any())
    if not (rows := np.flatnonzero(measured & (body == 0))).size:
        return None, notes
    own = table.take(rows)
    instrument = [str(cell).strip() or DEFAULT_INSTRUMENT for cell in own.cells.get("instrument", [""] * len(own))]
    speeds = 1000 * own.numbers("rv"), 1000 * own.numbers("rv_err")
    return RVData(_dates(own.numbers("epoch")), *speeds, instrument, name=name, unit="km/s", time_offset=0.0), notes
