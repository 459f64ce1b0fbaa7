"""Fit a folder of stars, or what is left of it."""

import logging
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from jaxrv.data.reading.star_table import Properties, StarTable, mass_of
from jaxrv.data.reading.stars import ManyStars
from jaxrv.errors import InputError
from jaxrv.files import check_writable
from jaxrv.fitting.progress import has_audience
from jaxrv.survey import catalogue, cluster, star

# The files that lie beside the stars' folders.
_TAKEN = (
    "catalogue.csv",
    "index.html",
    *(f"{a}.{b}" for a in ("eccentricity", "occurrence") for b in ("json", "png", "nc")),
    "priors.toml",
)


def _free(name: str) -> str:
    return name + "_" * (name.lower() in _TAKEN)


def star_files(folder: Path) -> dict[str, Path]:
    """By the name of each one's folder of results: its stem, or its whole name where stems clash."""
    if folder.is_file():
        return {_free(folder.stem): folder.absolute()}
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give one with a file for each star, or a table of many.")
    files = sorted(path for path in folder.absolute().iterdir() if not path.is_dir() and not path.name.startswith("."))
    if not files:
        raise InputError(f"{folder} holds no files. Give a folder with a file for each star.")
    uses = Counter(name.lower() for file in files for name in {file.stem, file.name})
    return {
        file.stem if uses[file.stem.lower()] == 1 and file.stem.lower() not in _TAKEN else _free(file.name): file
        for file in files
    }


class Star(NamedTuple):
    file: Path
    recipe: star.Recipe
    names: tuple[str, ...]  # first as the catalogue lists it, and then as its file does


def _stars(folder: Path, recipe: star.Recipe) -> dict[str, Star]:
    """A table of many stars gives each a folder, named after it."""
    files, found = star_files(folder), dict[str, Star]()
    for name, file in files.items():
        listed = recipe.reading.get("star") or name
        try:
            found[name] = Star(file, recipe, (listed, star.read(file, recipe).name if file.is_file() else name))
        except ManyStars as table:
            for each in table.stars:
                own = _free(re.sub(r"[^\w+.-]+", "_", each).lstrip(".")[:100])
                while not own or own.lower() in map(str.lower, (*files, *found)):
                    own = f"{name}_{own}"
                found[own] = Star(file, recipe.for_star(each), (each,))
        except InputError:  # its worker will say why
            found[name] = Star(file, recipe, (listed,))
    return found


def _properties(stars: dict[str, Star], table: StarTable | None) -> dict[str, Properties]:
    """Find each star's row. One that has none is fitted all the same, since the population can be given a table too."""
    if table is None:
        return {name: {} for name in stars}
    catalogue.check_titles(table.titles)
    places = {name: table.place_of(*each.names) for name, each in stars.items()}
    if all(place is None for place in places.values()):
        ours = next(iter(stars.values())).names[0]
        raise InputError(f"no star is in the table of --stars. Name them as their files do, such as {ours!r}.")
    found = {name: {} if place is None else table.rows[place] for name, place in places.items()}
    for name, own in found.items():
        if places[name] is None or ("star_mass" in table.titles and not mass_of(own)):
            lacks = "row" if places[name] is None else "mass"
            logging.getLogger("jaxrv").warning("Warning: %r has no %s in the table of --stars.", name, lacks)
    return found


def run(
    folder: Path,
    out: Path,
    recipe: star.Recipe,
    workers: int | None,
    scheduler: str | None,
    table: StarTable | None = None,
) -> dict[str, star.Outcome]:
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers must be at least 1, and cannot go with --scheduler, whose cluster has its own.")
    stars, out = _stars(folder, recipe), out.absolute()
    properties = _properties(stars, table)
    files = {name: (each.file, each.recipe.with_own(properties[name], each.names)) for name, each in stars.items()}
    if out.resolve() == folder.resolve():
        raise InputError("--out must not be the folder of stars, or the catalogue would be read as one.")
    check_writable(out)
    catalogue.check(out, [file for file, _ in files.values()])
    outcomes = {name: done for name, (file, own) in files.items() if (done := star.finished(file, out / name, own))}
    # The largest first, so that no worker is left alone with one at the end.
    left = sorted(files.keys() - outcomes.keys(), key=lambda name: (-files[name][0].lstat().st_size, name))
    jobs = {name: (str(files[name][0]), str(out / name), files[name][1]) for name in left}
    # In a log file, a line now and then is enough.
    with tqdm(total=len(files), initial=len(outcomes), unit="star", mininterval=0.1 if has_audience() else 30) as bar:
        for name, outcome in cluster.outcomes(jobs, workers, scheduler):
            outcomes[name] = outcome
            bar.update()
    outcomes = dict(sorted(outcomes.items()))
    catalogue.write(out, outcomes, {name: each.names[0] for name, each in stars.items()}, properties)
    return outcomes
