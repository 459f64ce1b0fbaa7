"""Recognise each file of astrometry, and join them all to the star's velocities."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv.data.astrometry import Astrometry, Images
from jaxrv.data.observations import RVData
from jaxrv.data.reading import stars, units
from jaxrv.data.reading.astrometry import catalogue, images, scans
from jaxrv.data.reading.sheet import Sheet
from jaxrv.data.reading.tables import Columns, catalogue_at, opened
from jaxrv.errors import InputError

_WORDS = {
    "motions": "proper motions",
    "epochs": "Gaia's epochs",
    "gaia_scans": "the dates of Gaia's scans",
    "speeds": "a companion's velocities",
}


@dataclasses.dataclass
class _Gathered:
    """What the files have given so far."""

    star: str
    hip: int | None
    found: Astrometry = dataclasses.field(default_factory=Astrometry)
    velocities: RVData | None = None
    images: list[Images] = dataclasses.field(default_factory=list)
    names: list[str] = dataclasses.field(default_factory=list)  # that the files give the star
    notes: list[str] = dataclasses.field(default_factory=list)

    def put(self, name: str, value: Any, notes: Sequence[str]) -> None:
        if getattr(self.found, name) is not None and name in _WORDS:
            raise InputError(f"an earlier file already gave {_WORDS[name]}. Give them once.")
        self.found = dataclasses.replace(self.found, **{name: value})
        self.notes += notes

    def add(self, table: Columns, label: str) -> None:
        table = scans.of_one_source(table, self.star)
        self.names.append(stars.keyword(table.sheet) or "")
        self.names += [] if catalogue.is_catalogue(table) else scans.designations(table)
        if catalogue.is_catalogue(table):
            row = catalogue.row_of(table, self.hip, self.star, one_of_many=False)
            self.names += catalogue.designations(row)
            self.put("motions", *catalogue.motions(row))
            parallax = catalogue.parallax(row)
            self.put("parallax", parallax, [] if parallax else ["The row has no usable parallax."])
        elif dates := scans.gaia_dates(table):
            self.put("gaia_scans", dates, [])
        elif dates := scans.hipparcos_dates(table):
            again = " They replace those of the earlier file." * bool(self.found.hipparcos_scans)
            self.put("hipparcos_scans", dates, [f"The dates of {len(dates.time)} of Hipparcos's scans.{again}"])
        elif transits := scans.epochs(table):
            self.put("epochs", *transits)
        elif places := images.images(table, label):
            self.images.append(places[0])
            self.notes += places[1]
            own, speeds = images.velocities(table, self.star)
            self.velocities = self.velocities + own if self.velocities and own else own or self.velocities
            if speeds:
                self.put("speeds", speeds, [f"{len(speeds.time)} velocities of a companion."])
        else:
            raise InputError(
                "its columns are not those of the Hipparcos-Gaia catalogue, of Gaia's epochs, of a mission's scans, or "
                "of imaging. See docs/astrometry.md for the layouts."
            )

    def finish(self) -> None:
        """Do what needs all the files."""
        stars.check_one_star([self.star if self.hip is None else "", *self.names])
        if self.images:
            self.put("images", *images.joined(self.images))
        if self.found.gaia_scans and self.found.motions:
            dates = scans.within_release(self.found.gaia_scans, self.found.motions.release)
            self.found = dataclasses.replace(self.found, gaia_scans=dates)
            self.notes.append(f"The dates of {len(dates.time)} of Gaia's scans.")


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
    if found.speeds and not set(found.speeds.companion.tolist()) <= set(found.companions):
        raise InputError("a companion has velocities, and no positions. Give those too, or remove its rows.")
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


def attached(data: RVData | None, given: Any, hip: int | None, parallax: Any, star: str | None) -> RVData:
    """Give the velocities, if there are any, with the astrometry in these files."""
    sources = _sources(given)
    stems = [Path(each).stem for each in sources if isinstance(each, str | os.PathLike)]
    gathered = _Gathered(star or (data.name if data else next(iter(stems), "star")), hip)
    for place, source in enumerate(sources, 1):
        label = Path(source).stem if isinstance(source, str | os.PathLike) else f"table{place}"
        try:
            gathered.add(opened(source), label)
        except InputError as error:
            error.args = (f"{source if isinstance(source, str | os.PathLike) else 'the astrometry'}: {error}",)
            raise
    if data and gathered.velocities:
        gathered.notes.append("The velocities in the file of imaging were left out, since others were given.")
    data = data or gathered.velocities
    gathered.finish()
    _check(gathered, data is not None)
    found = gathered.found
    if parallax is not None:
        found = dataclasses.replace(found, parallax=_parallax(parallax), parallax_was_given=True)
    joint = data[:] if data else RVData([], [], [], name=gathered.star, astrometry=found)
    joint.time_offset, told = units.dated(joint, "astrometry", to_the_day=found.epochs is not None)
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
    table = catalogue_at(path, Path(path).stat().st_mtime)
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
    return table.has("sep", "pa") or bool(table.find("pmra_hg", "centroid_pos_al", "sigw", "raoff", "quant1"))


def check_only_the_stars(sheet: Sheet) -> None:
    """Raise if a sheet that was given as the star's velocities holds a companion's."""
    if images.has_other_velocities(Columns(sheet)):
        raise InputError("it holds a companion's velocities. Give it with --astrometry.")
