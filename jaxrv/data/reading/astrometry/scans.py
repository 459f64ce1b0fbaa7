"""Gaia's epoch astrometry in its four layouts, and the dates of the scans behind a catalogue's proper motions."""

import math
import re

import numpy as np

from jaxrv.data.astrometry import Scans, julian_date
from jaxrv.data.reading import stars
from jaxrv.data.reading.tables import Columns
from jaxrv.errors import InputError

_GAIA_ORIGIN, _NANOSECONDS = 2455197.5, 86_400e9  # of the archive's times, and in a day
_ONE_PASSAGE = 0.01  # days. A transit takes 45 s, and the other telescope follows 106 minutes later.
# The scans behind Gaia DR2 and EDR3 (Lindegren et al. 2018, A&A 616, A2; 2021, A&A 649, A2).
_RELEASES = {2: (2456892.375, 2457532.0), 3: (2456892.375, 2457902.1)}
_HIPPARCOS_ORIGIN = 1991.25
_WEIGHTLESS = 1e6  # mas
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


def _of_archive(table: Columns) -> np.ndarray:
    """A row is a transit, with an array over its CCDs. The first is the sky mapper, whose centroids are poor."""
    names = "obs_time_tcb", "centroid_pos_al", "centroid_pos_error_al", "scan_pos_angle", "parallax_factor_al"
    used = table.arrays("used_by_agis_al") if table.has("used_by_agis_al") else [np.ones(1)] * len(table)
    shift, found = table.numbers("obs_time_bary_corr", missing=0.0), [np.empty((5, 0))]
    for *cells, correction in zip(*map(table.arrays, names), used, shift, strict=True):
        if all(len(each) in (1, len(cells[0])) for each in cells):
            time, *others, good = np.broadcast_arrays(*cells)
            keep = (good == 1) & ((np.arange(len(time)) > 0) | (len(time) < 10))
            found.append(np.array([_GAIA_ORIGIN + (time + correction) / _NANOSECONDS, *others])[:, keep])
    sizes = [1, table.size(names[1], "mas"), table.size(names[2], "mas", table.unit(names[1])), 1, 1]
    return np.hstack(found) * np.array(sizes)[:, None]


def _samples(table: Columns) -> tuple[np.ndarray, str | None] | None:
    """Give the time, position, error, angle and parallax factor of each usable sample; and the angle's stated unit."""
    if table.has("centroid_pos_al", "obs_time_tcb"):
        return _of_archive(table), table.unit("scan_pos_angle") or "deg"
    if table.has("centroid_pos_al"):
        when = table.find("epoch", "bjd", "jd", "mjd", "date", "time") or "epoch"
        names = when, "centroid_pos_al", "centroid_pos_error_al", "scan_pos_angle", "parallax_factor_al"
        good = table.numbers("outlier_flag", missing=0) == 0
        good &= np.concatenate(table.arrays("used_by_agis_al")) == 1 if table.has("used_by_agis_al") else True
        return _picked(table, names, 2400000.5)[:, good], table.unit("scan_pos_angle")
    if table.has("w", "sigw", "psi"):
        return _picked(table, ("tcb", "w", "sigw", "psi", "pf"), 2400000.0), table.unit("psi") or "rad"
    if table.is_titled:
        return None
    if table.has("7") and not table.has("8") and np.nanmedian(table.numbers("2")) > 2.4e6:
        good = (table.numbers("7") == 0) & (table.numbers("1") > 0)
        return _picked(table, ("2", "3", "4", "6", "5"), 0.0)[:, good], "deg"
    if (
        table.has("4")
        and not table.has("5")
        and 5e4 < np.nanmedian(table.numbers("0")) < 7e4
        and min(table.numbers("4")) < 0
    ):
        return _picked(table, ("0", "1", "2", "3", "4"), 2400000.0), "rad"
    return None


def _picked(table: Columns, names: tuple[str, ...], offset: float) -> np.ndarray:
    time, along, error, *others = names
    lengths = table.measured(along, "mas"), table.measured(error, "mas", table.unit(along))
    return np.array([table.dates(time, offset), *lengths, *map(table.numbers, others)])


def of_one_source(table: Columns, star: str) -> Columns:
    """A file from the archive may hold several stars' epochs."""
    sources = list(table.texts("source_id")) if table.has("source_id", "centroid_pos_al") else []
    if (count := len({source for source in sources if re.search(r"\d", source)})) <= 1:
        return table
    if not (rows := [row for row, source in enumerate(sources) if stars.key_of(star).endswith(source)]):
        raise InputError(f"it holds {count} sources. Pick one with --star, such as --star {sources[0]}.")
    return table.take(rows)


def designations(table: Columns) -> list[str]:
    """List what a file of scans or epochs calls its star."""
    found = [
        prefix + table.texts(name)[0] for name, prefix in (("target", ""), ("source_id", "Gaia ")) if table.has(name)
    ]
    titles = re.search(r"^(?:IH1\s*:|#\s*HIP\s+MCE.*\n#)\s*(\d+)", "\n".join(table.sheet.remarks), re.MULTILINE)
    if titles or len(table.sheet.opening.split()) == 1 + len(table.titles) == 8:  # the second reduction's first line
        found.append(f"HIP {titles[1] if titles else table.sheet.opening.split()[0]}")
    return found


def epochs(table: Columns) -> tuple[Scans, list[str]] | None:
    """Average the CCDs of each transit. They share its errors of attitude, which a fitted jitter then allows for."""
    if (found := _samples(table)) is None:
        return None
    samples = found[0][:, np.isfinite(found[0]).all(0) & (found[0][2] > 0)]
    time, along, error, angle, factor = np.unique(samples, axis=1)  # in order of time, and each once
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
    """Read a forecast from the Gaia Observation Forecast Tool."""
    if not table.has("ObservationTimeAtBarycentre"):
        return None
    time, angle = table.dates("ObservationTimeAtBarycentre", 2400000.5), table.measured("scanAngle", "rad")
    return Scans(time, angle, table.numbers("parallaxFactorAlongScan"), np.ones(len(time)))


def within_release(scans: Scans, release: int) -> Scans:
    """Keep the scans of a forecast that the catalogue rests on."""
    first, last = _RELEASES[release]
    return _kept(
        (scans.time > first) & (scans.time < last), scans.time, scans.angle, scans.parallax_factor, scans.error
    )


def hipparcos_dates(table: Columns) -> Scans | None:
    """Read Hipparcos's intermediate data, of the first reduction or the second."""
    if table.sheet.opening.startswith("IH1") and table.has("8"):
        east, north, factor, by_east, by_north, _, error = (table.numbers(str(place)) for place in range(2, 9))
        year = (by_east * east + by_north * north) / (east**2 + north**2)
    elif table.has("6") and not table.has("9") and len(table) > 5 and _are_directions(table):
        year, factor, east, north, _, error = (table.numbers(str(place)) for place in range(1, 7))
    else:
        return None
    # The second reduction marks a scan that it rejected by a negative error.
    error = np.where(error < 0, _WEIGHTLESS, error)
    return _kept(error > 0, julian_date(_HIPPARCOS_ORIGIN + year), np.arctan2(east, north), factor, error)


def _are_directions(table: Columns) -> bool:
    """Scans point every way. A column of ones beside small errors, as among images, has a length of 1 too."""
    pairs = np.array([table.numbers("3"), table.numbers("4")])[:, 1:]
    return bool(np.allclose(np.hypot(*pairs), 1, atol=0.01) and np.ptp(pairs, 1).min() > 0.1)


def _kept(wanted: np.ndarray, *columns: np.ndarray) -> Scans:
    if (rows := wanted & np.isfinite(sum(columns))).sum() < 8:
        raise InputError(f"there are {rows.sum()} scans within the mission's window, too few for a proper motion.")
    return Scans(*(each[rows] for each in columns))
