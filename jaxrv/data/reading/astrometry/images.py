"""Places of imaged companions, in the layouts of orvara, orbitize and Octofitter. orbitize's may hold velocities."""

import dataclasses
import math

import numpy as np

from jaxrv.data.astrometry import Images, Speeds
from jaxrv.data.observations import DEFAULT_INSTRUMENT, RVData
from jaxrv.data.reading import names
from jaxrv.data.reading.sheet import listed
from jaxrv.data.reading.tables import Columns
from jaxrv.errors import InputError

_MJD = 2400000.5
_TIME = ("epoch", "bjd", "jd", "mjd", "date", "time", "year")
_POLAR = ("sep", "separation", "rho"), ("pa", "position_angle", "theta")
_SQUARE = ("raoff", "ra", "dra", "delta_ra"), ("decoff", "dec", "ddec", "delta_dec")
_CORRELATION = ("cor", "corr", "correlation")
_ORVARA = ("date", "sep", "sep_err", "pa", "pa_err", "seppa_corr", "planet_id")
# A companion lies within 100 arcsec. Below 20 the numbers could be either unit, and then only errors can tell.
_WIDEST, _CLOSE, _FINE = 100.0, 20.0, 0.1
_SAME_NIGHT = 4.0  # days, by which a date that is rounded to a hundredth of a year may be out


def _titled(table: Columns) -> Columns:
    """orvara's layout needs no titles. Its errors and separations are positive, and Gaia's epochs are not."""
    if table.is_titled or not table.has("4") or table.has("7"):
        return table
    time = table.dates("0", _MJD)
    if any((table.numbers(place) <= 0).any() for place in "124") or not 2.37e6 < np.nanmedian(time) < 2.53e6:
        return table
    return Columns(table.sheet._replace(titles=list(_ORVARA[: len(table.titles)]), misfit=""))


def _is_orbitize(table: Columns) -> bool:
    return table.has("epoch", "object") and bool(table.find("sep", "raoff", "quant1"))


def _columns(table: Columns, polar: bool) -> list[str] | None:
    """Name the columns of two values and of their errors."""
    if table.has("quant1", "quant_type"):
        return ["quant1", "quant2", "quant1_err", "quant2_err"]
    values = [table.find(*each) for each in (_POLAR if polar else _SQUARE)]
    if not (values[0] and values[1]):
        return None
    return [values[0], values[1], *(table.error_of(each) or f"{each}_err" for each in (values[0], values[1]))]


def _unit_of_lengths(table: Columns, values: np.ndarray, errors: np.ndarray) -> str:
    """Judge the unit of separations that state none."""
    largest, usual = np.nanmax(np.abs(values)), np.nanmedian(errors)
    if largest < _CLOSE and usual < _FINE and not _is_orbitize(table):
        return "arcsec"
    if largest > _WIDEST or usual >= 5 * _FINE or (_is_orbitize(table) and (largest > _CLOSE or usual >= _FINE)):
        return "mas"
    raise InputError(
        f"the unit of its separations is in doubt: up to {largest:g}, with errors of {usual:g}, they may be in "
        'arcsec and not in mas. Convert them to mas, or state their unit in the titles, as in "sep [arcsec]".'
    )


def _unit_of_angles(table: Columns, angles: np.ndarray, errors: np.ndarray, relative_errors: np.ndarray) -> str:
    """Judge the unit of position angles that state none. An error across the separation is like that along it."""
    is_coarse = np.nanmedian(np.radians(errors) / relative_errors) > 0.1
    if _is_orbitize(table) or np.nanmax(np.abs(angles)) > 2 * math.pi or is_coarse:
        return "deg"
    if table.has("\u03c3_pa"):  # Octofitter's
        return "rad"
    raise InputError("the unit of its position angles is in doubt: they look like radians. Give them in degrees.")


def _group(table: Columns, polar: bool) -> tuple[np.ndarray, set[str]]:
    """Give two values, their errors and their correlation for each row, or NaN; and the units that they were in."""
    found, columns = np.full((5, len(table)), np.nan), _columns(table, polar)
    if columns:
        found[:4] = list(map(table.numbers, columns))
        found[4] = table.numbers("seppa_corr" if polar else "radec_corr", "quant12_corr", *_CORRELATION, missing=np.nan)
    if table.has("quant_type"):
        found[:, np.array(table.texts("quant_type")) != ("seppa" if polar else "radec")] = np.nan
    if not columns or not np.isfinite(found[:4]).all(0).any():
        return found, set()
    length = table.unit(columns[0]) or _unit_of_lengths(table, found[: 2 - polar], found[2])
    second = table.unit(columns[1]) or (
        _unit_of_angles(table, found[1], found[3], found[2] / found[0]) if polar else length
    )
    sizes = list(map(table.size, columns, 2 * ["mas", "rad" if polar else "mas"], 2 * [length, second]))
    return found * np.array([*sizes, 1])[:, None], {length, second}


def _companions(table: Columns) -> np.ndarray:
    """Give each row's companion, counted from 0. The star is -1."""
    return table.numbers("object") - 1 if table.has("object") else np.nan_to_num(table.numbers("planet_id", missing=0))


def _instruments(table: Columns, otherwise: str) -> np.ndarray:
    name = table.find("instrument", "camera", "inst", "tel", "telescope")
    return np.array([cell or otherwise for cell in (table.texts(name) if name else [""] * len(table))])


def images(table: Columns, label: str) -> tuple[Images, list[str]] | None:
    """Rows that name no camera are taken to be from one with this `label`."""
    table = _titled(table)
    if not (when := table.find(*_TIME)) or not (_columns(table, True) or _columns(table, False)):
        return None
    (polar, units), (square, more_units) = _group(table, True), _group(table, False)
    is_polar, time, companion = np.isfinite(polar[:2]).any(0), table.dates(when, _MJD), _companions(table)
    both = np.where(is_polar, polar, square)
    rows, correlation = np.isfinite(both[:2]).any(0), np.nan_to_num(both[4])
    if (companion[rows] < 0).any():
        raise InputError("it has positions of object 0, the star itself. Only its companions' can be fitted.")
    fine = np.isfinite(both[:4].sum(0) + time) & (both[2:4] > 0).all(0) & (np.abs(correlation) < 1)
    fine &= (companion % 1 == 0) & ~(is_polar & (both[0] <= 0))
    if not rows.any() or not fine[rows].all():
        lines = np.array(table.sheet.lines)[rows & ~fine]
        which = f"{listed(lines)} lacks a value, or has an impossible one" if len(lines) else "it has none"
        raise InputError(f"each position needs a time, two values and their errors, and {which}. Mend or remove it.")
    columns = time, np.nan_to_num(companion).astype(int), is_polar, both[:2].T, both[2:4].T, correlation
    found = Images(*(each[rows] for each in (*columns, _instruments(table, label))))
    count, told = len(np.unique(found.companion)), " and ".join(sorted(units | more_units))
    note = f"{rows.sum()} positions of {count} imaged companion{'s' * (count > 1)}, in {told}."
    return found, [note + " They state no correlations, so none were taken." * bool(np.isnan(both[4, rows]).all())]


def joined(parts: list[Images]) -> tuple[Images, list[str]]:
    """Put the images of several files together. One that repeats another counts once."""
    columns = [np.concatenate([getattr(each, field.name) for each in parts]) for field in dataclasses.fields(Images)]
    whole = Images(*columns)
    alike = np.abs(whole.time - whole.time[:, None]) < _SAME_NIGHT
    alike &= (whole.companion == whole.companion[:, None]) & (whole.polar == whole.polar[:, None])
    for own in (whole.values, whole.errors):
        alike &= (np.abs(own - own[:, None]) < whole.errors / 20).all(-1)
    repeats = np.tril(alike, -1).any(1)
    notes = [f"{repeats.sum()} of the positions repeat others, and count once."] if repeats.any() else []
    return Images(*(each[~repeats] for each in columns)), notes


def _with_velocities(table: Columns) -> tuple[Columns, list[str]] | None:
    """Give the rows of a file of orbitize's that hold velocities, and the columns of those and their errors."""
    if not _is_orbitize(table):
        return None
    if table.has("quant_type"):
        return table.take(np.flatnonzero(np.array(table.texts("quant_type")) == "rv")), ["quant1", "quant1_err"]
    return table.take(np.flatnonzero(np.isfinite(table.numbers("rv", missing=np.nan)))), ["rv", "rv_err"]


def has_other_velocities(table: Columns) -> bool:
    """Say whether it holds velocities of a companion."""
    found = _with_velocities(table)
    return bool(found and (_companions(found[0]) >= 0).any())


def velocities(table: Columns, name: str) -> tuple[RVData | None, Speeds | None]:
    """Give the star's velocities and its companions' from a file of orbitize's, which has them in km/s."""
    if not (found := _with_velocities(table)) or not len(table := found[0]):
        return None, None
    stated = [min(names.units_in(table.title(x)), default="") for x in found[1]]
    rv, error = (
        table.numbers(column) * names.metres_per_second(unit or stated[0] or "km/s")
        for column, unit in zip(found[1], stated, strict=True)
    )
    time, companion = table.dates("epoch", _MJD), _companions(table)
    if not (fine := np.isfinite(time + rv + companion) & (error > 0)).all():
        lines = listed(np.array(table.sheet.lines)[~fine])
        raise InputError(f"each velocity needs a time, an object and an error above 0. Mend or remove {lines}.")
    own, others, instrument = companion < 0, companion >= 0, _instruments(table, DEFAULT_INSTRUMENT)
    star = time[own], rv[own], error[own], instrument[own]
    return (
        RVData(*star, name=name, unit="km/s", time_offset=0.0) if own.any() else None,
        Speeds(time[others], companion[others].astype(int), rv[others], error[others]) if others.any() else None,
    )
