"""Recognise each file of astrometry, and join them all to the star's velocities."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv.data.astrometry import Astrometry, joined
from jaxrv.data.observations import FULL_DATE, RVData
from jaxrv.data.reading.astrometry import catalogue, images, scans
from jaxrv.data.reading.astrometry.tables import Columns, opened
from jaxrv.data.reading.units import possible_offsets
from jaxrv.errors import InputError

_WORDS = {"motions": "proper motions", "epochs": "Gaia's epochs", "gaia_scans": "the dates of Gaia's scans"}


@dataclasses.dataclass
class _Gathered:
    """What the files have given so far."""

    star: str
    hip: int | None
    found: Astrometry = dataclasses.field(default_factory=Astrometry)
    velocities: RVData | None = None
    scanned: int = 0  # the star whose Hipparcos scans those are, if their file says
    notes: list[str] = dataclasses.field(default_factory=list)

    def put(self, name: str, value: Any, notes: Sequence[str]) -> None:
        if getattr(self.found, name) is not None and name in _WORDS:
            raise InputError(f"an earlier file already gave {_WORDS[name]}. Give them once.")
        self.found = dataclasses.replace(self.found, **{name: value})
        self.notes += notes

    def add(self, table: Columns) -> None:
        if catalogue.is_catalogue(table):
            row = catalogue.row_of(table, self.hip, self.star, one_of_many=False)
            self.put("motions", *catalogue.motions(row))
            self.put(
                "parallax",
                own_parallax := catalogue.parallax(row),
                ["The row has no usable parallax."] * (not own_parallax),
            )
        elif dates := scans.gaia_dates(table):
            self.put("gaia_scans", dates, [f"The dates of {len(dates.time)} of Gaia's scans."])
        elif numbered := scans.hipparcos_dates(table):
            dates, self.scanned = numbered
            again = " They replace those of the earlier file." * bool(self.found.hipparcos_scans)
            self.put("hipparcos_scans", dates, [f"The dates of {len(dates.time)} of Hipparcos's scans.{again}"])
        elif transits := scans.epochs(table, self.star):
            self.put("epochs", *transits)
        elif places := images.images(table):
            self.put("images", joined(self.found.images, places[0]) if self.found.images else places[0], places[1])
            own, notes = images.velocities(table, self.star)
            self.velocities, self.notes = own or self.velocities, self.notes + notes
        else:
            raise InputError(
                "its columns are not those of the Hipparcos-Gaia catalogue, of Gaia's epochs, of a mission's scans, or "
                "of imaging for orvara or orbitize. See docs/astrometry.md for the layouts."
            )


def _sources(given: Any) -> list[Any]:
    """A folder stands for all the files in it."""
    found = []
    for each in given if isinstance(given, list | tuple) else [given]:
        if not (isinstance(each, str | os.PathLike | Columns) or hasattr(each, "columns")):
            raise InputError("give astrometry as paths, DataFrames or astropy tables.")
        is_folder = isinstance(each, str | os.PathLike) and Path(each).is_dir()
        found += sorted(path for path in Path(each).rglob("[!.]*") if path.is_file()) if is_folder else [each]
    return found


def _check(gathered: _Gathered, has_velocities: bool) -> None:
    found = gathered.found
    if found.motions and found.epochs:
        raise InputError(
            "the catalogue's proper motions rest on the same transits as Gaia's epochs, which would count twice. "
            "Give the epochs alone."
        )
    if (found.hipparcos_scans or found.gaia_scans) and not found.motions:
        raise InputError("the scans' dates only say how proper motions were made. Give the catalogue's row too.")
    if found.motions and gathered.scanned and found.motions.hip not in (0, gathered.scanned):
        raise InputError(f"the scans are of HIP {gathered.scanned}, and the proper motions of HIP {found.motions.hip}.")
    if gathered.hip is not None and not found.motions:
        raise InputError("--hip picks a row of the Hipparcos-Gaia catalogue. Give that with --astrometry.")
    if not (has_velocities or found.epochs or found.images):
        raise InputError("proper motions alone cannot give an orbit. Give a file of velocities too.")


def _parallax(given: Any) -> tuple[float, float]:
    try:
        value, error = map(float, given) if np.ndim(given) else (float(given), 0.0)
    except (TypeError, ValueError):
        value = error = math.nan
    if not 0 <= error < value < math.inf:
        raise InputError(f"give the parallax in mas, above 0, with an error smaller than itself; not {given!r}.")
    return value, error


def _time_offset(data: RVData, to_the_day: bool) -> tuple[float, list[str]]:
    """Astrometry is dated, so the velocities' times must be Julian dates or a known number less."""
    if data.time_offset is not None or not len(data) or data.time.min() > FULL_DATE:
        return data.time_offset or 0.0, []
    possible = possible_offsets(data.time)
    if not possible or np.ptp(possible) > (0 if to_the_day else 1):
        raise InputError("the velocities' times are not Julian dates. Give --time-offset, with what to add to them.")
    return possible[0], [f"The velocities' times were taken to be JD - {possible[0]:.1f}, to match the astrometry."]


def attached(data: RVData | None, given: Any, hip: int | None, parallax: Any, star: str | None) -> RVData:
    """Give the velocities, if there are any, with the astrometry in these files."""
    sources = _sources(given)
    stems = [Path(each).stem for each in sources if isinstance(each, str | os.PathLike)]
    gathered = _Gathered(star or (data.name if data else next(iter(stems), "star")), hip)
    for source in sources:
        try:
            gathered.add(source if isinstance(source, Columns) else opened(source))
        except InputError as error:
            error.args = (f"{source if isinstance(source, str | os.PathLike) else 'the astrometry'}: {error}",)
            raise
    if data and gathered.velocities:
        gathered.notes.append("The velocities in the file of imaging were left out, since others were given.")
    data = data or gathered.velocities
    _check(gathered, data is not None)
    found = gathered.found if parallax is None else dataclasses.replace(gathered.found, parallax=_parallax(parallax))
    joint = data[:] if data else RVData([], [], [], name=gathered.star, astrometry=found)
    joint.time_offset, told = _time_offset(joint, to_the_day=found.epochs is not None)
    joint.astrometry, joint.notes = found, [*joint.notes, *gathered.notes, *told]
    return joint


def check_catalogues(paths: Sequence[str], has_mass: bool) -> None:
    """Raise unless this is what a survey takes: one catalogue, and a mass for its stars."""
    try:
        table = opened(paths[0])
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}") from None
    if len(paths) > 1 or not catalogue.is_catalogue(table):
        raise InputError(
            "a survey takes one catalogue of Hipparcos-Gaia proper motions, in which each star finds its row."
        )
    if not (has_mass or table.has("star_mass")):
        raise InputError(
            "astrometry needs the stars' masses. Give --star-mass, or add a column star_mass to the catalogue."
        )


def from_catalogue(data: RVData, path: str, stem: str) -> tuple[RVData, tuple[float, float] | None]:
    """Give a survey's star its row, by its name or its file's; and its mass, if the row has one."""
    table = opened(path)
    for name in (data.name, stem):
        with contextlib.suppress(catalogue.NotInCatalogue):
            row = catalogue.row_of(table, None, name, one_of_many=True)
            mass, error = (row.numbers(each, missing=np.nan)[0] for each in ("star_mass", "star_mass_error"))
            own = (float(mass), float(np.nan_to_num(error))) if mass > 0 else None
            return attached(data, [row], None, None, "its row"), own
    data.notes.append("This star is not in the catalogue of proper motions, so its velocities were fitted alone.")
    return data, None


def looks_like_astrometry(source: Any) -> bool:
    """Say whether a file that was given as velocities has the columns of astrometry."""
    try:
        table = opened(source)
    except InputError:
        return False
    return any(table.has(name) for name in ("pmra_hg", "centroid_pos_al", "sigw", "pa_err", "raoff"))
