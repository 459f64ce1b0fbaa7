"""Gaia's epoch astrometry in its four layouts, and the dates of the scans behind a catalogue's proper motions."""

import math

import numpy as np

from jaxrv.data.astrometry import Scans, julian_date
from jaxrv.data.observations import FULL_DATE
from jaxrv.data.reading.astrometry.tables import Columns, key, number
from jaxrv.errors import InputError

_GAIA_ORIGIN, _NANOSECONDS = 2455197.5, 86_400e9  # of the archive's times, and in a day
_ONE_PASSAGE = 0.01  # days. A transit takes 45 s, and the other telescope follows 106 minutes later.
_THIRD_RELEASE = (2456892.375, 2457902.1)  # the scans behind Gaia EDR3 (Lindegren et al. 2021, A&A 649, A2)
_HIPPARCOS_ORIGIN = 1991.25
_LEAST_TRANSITS = 15  # a single star takes five parameters, and an orbit seven more
_TURN = 2 * math.pi + 1e-3


def _radians(angle: np.ndarray, stated: str | None) -> tuple[np.ndarray, str]:
    """Scans point every way in the course of a year, so their range tells their unit."""
    seen = "deg" if np.abs(angle).max() > _TURN else "rad" if np.ptp(angle) > math.pi / 2 else None
    if seen is None or (stated or seen)[:3] != seen:
        said = f", and their layout has them in {stated}" * bool(stated)
        raise InputError(
            f"the unit of the scan angles is in doubt: they run from {angle.min():.4g} to {angle.max():.4g}{said}. "
            "Convert them, so that they span the circle in that unit."
        )
    return (np.radians(angle), "degrees") if seen == "deg" else (angle, "radians")


def _as_dates(time: np.ndarray, offset: float) -> np.ndarray:
    return time if np.nanmedian(time) > FULL_DATE else time + offset


def _of_archive(table: Columns) -> np.ndarray:
    """A row is a transit, with an array over its CCDs. The first is the sky mapper, whose centroids are poor."""
    names = "obs_time_tcb", "centroid_pos_al", "centroid_pos_error_al", "scan_pos_angle", "parallax_factor_al"
    for name in names:
        table.numbers(name)  # which names a missing one
    used = table.arrays("used_by_agis_al") if table.has("used_by_agis_al") else [np.ones(1)] * len(table)
    shift, found = table.numbers("obs_time_bary_corr", missing=0.0), [np.empty((5, 0))]
    for *cells, correction in zip(*map(table.arrays, names), used, shift, strict=True):
        if all(len(each) in (1, len(cells[0])) for each in cells):
            time, *others, good = np.broadcast_arrays(*cells)
            keep = (good == 1) & ((np.arange(len(time)) > 0) | (len(time) < 10))
            found.append(np.array([_GAIA_ORIGIN + (time + correction) / _NANOSECONDS, *others])[:, keep])
    return np.hstack(found)


def _samples(table: Columns) -> tuple[np.ndarray, str | None] | None:
    """Give the time, position, error, angle and parallax factor of each usable sample; and the angle's stated unit."""
    if table.has("centroid_pos_al", "obs_time_tcb"):
        return _of_archive(table), table.units.get(key("scan_pos_angle"), "deg")
    if table.has("centroid_pos_al"):
        names = "epoch", "centroid_pos_al", "centroid_pos_error_al", "scan_pos_angle", "parallax_factor_al"
        good = (table.numbers("outlier_flag", missing=0) == 0) & (table.numbers("used_by_agis_al", missing=1) == 1)
        return _picked(table, names, 2400000.5)[:, good], table.units.get(key("scan_pos_angle"))
    if table.has("w", "sigw", "psi"):
        return _picked(table, ("tcb", "w", "sigw", "psi", "pf"), 2400000.0), "rad"
    if table.has("7") and not table.has("8") and np.nanmedian(table.numbers("2")) > 2.4e6:
        good = (table.numbers("7") == 0) & (table.numbers("1") > 0)
        return _picked(table, ("2", "3", "4", "6", "5"), 0.0)[:, good], "deg"
    if table.has("4") and not table.has("5") and 5e4 < np.nanmedian(table.numbers("0")) < 7e4:
        return _picked(table, ("0", "1", "2", "3", "4"), 2400000.0), "rad"
    return None


def _picked(table: Columns, names: tuple[str, ...], offset: float) -> np.ndarray:
    return np.array([_as_dates(table.numbers(names[0]), offset), *map(table.numbers, names[1:])])


def _one_source(table: Columns, star: str) -> Columns:
    sources = [str(cell).strip() for cell in table.cells.get(key("source_id"), ())]
    if len(set(sources)) <= 1:
        return table
    if not (rows := [row for row, source in enumerate(sources) if key(star).endswith(source)]):
        raise InputError(f"it holds {len(set(sources))} sources. Pick one with --star, such as --star {sources[0]}.")
    return table.take(rows)


def epochs(table: Columns, star: str) -> tuple[Scans, list[str]] | None:
    """Average the CCDs of each transit. They share its errors of attitude, which a fitted jitter then allows for."""
    if (found := _samples(_one_source(table, star) if table.has("centroid_pos_al") else table)) is None:
        return None
    samples = found[0][:, np.isfinite(found[0]).all(0) & (found[0][2] > 0)]
    time, along, error, angle, factor = samples[:, np.argsort(samples[0])]
    transit = np.cumsum(np.diff(time, prepend=-np.inf) > _ONE_PASSAGE) - 1
    if (count := transit.max(initial=-1) + 1) < _LEAST_TRANSITS:
        raise InputError(f"it has {count} usable transits, and an orbit needs at least {_LEAST_TRANSITS}.")
    (angle, unit), total = _radians(angle, found[1]), np.bincount(transit, error**-2)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(transit, values / error**2) / total

    direction = np.arctan2(mean(np.sin(angle)), mean(np.cos(angle)))
    note = (
        f"Gaia's epoch astrometry: {len(time)} usable measurements make {count} transits, over "
        f"{np.ptp(time):.0f} d. Flagged ones and the sky mapper's were left out. The angles are in {unit}."
    )
    return Scans(mean(time), direction, mean(factor), total**-0.5, mean(along)), [note]


def gaia_dates(table: Columns) -> Scans | None:
    """Read a forecast from the Gaia Observation Forecast Tool, and keep the scans that the catalogue rests on."""
    when = next((name for name in table.cells if name.startswith("observationtimeatbarycentre")), None)
    if when is None:
        return None
    time, angle, factor = map(table.numbers, (when, "scanAngle[rad]", "parallaxFactorAlongScan"))
    used = (time > _THIRD_RELEASE[0]) & (time < _THIRD_RELEASE[1]) & np.isfinite(angle + factor)
    return _enough(Scans(time[used], angle[used], factor[used], np.ones(used.sum())))


def hipparcos_dates(table: Columns) -> tuple[Scans, int] | None:
    """Read Hipparcos's intermediate data, of the first reduction or the second. It also gives the star's number."""
    if (text := table.lines) and text[0].startswith("IH1"):
        rows = [line.split("|") for line in text if line.count("|") == 9] or [[""] * 10]
        east, north, factor, by_east, by_north, _, error = np.array([[*map(number, row[2:9])] for row in rows]).T
        year, hip = (by_east * east + by_north * north) / (east**2 + north**2), number(text[0].split()[2])
    elif text and table.has("6") and not table.has("9") and len(table) > 5 and _are_directions(table):
        year, factor, east, north, _, error = (table.numbers(str(place)) for place in range(1, 7))
        headed = len(text[0].split()) > 7 and not text[0].startswith("#")
        hip, error[: int(headed)] = table.numbers("0")[0] * headed, np.nan
    else:
        return None
    used = np.isfinite(year + factor + east + north) & (error > 0)
    columns = julian_date(_HIPPARCOS_ORIGIN + year), np.arctan2(east, north), factor, error
    return _enough(Scans(*(each[used] for each in columns))), int(np.nan_to_num(hip))


def _are_directions(table: Columns) -> bool:
    return bool(np.allclose(np.hypot(table.numbers("3"), table.numbers("4"))[1:], 1, atol=0.01))


def _enough(scans: Scans) -> Scans:
    if len(scans.time) < 8:
        raise InputError(f"it has {len(scans.time)} scans within the mission's window, too few for a proper motion.")
    return scans
