"""catalogue.csv, with a row for each signal and for each star that has none; and the index page."""

import contextlib
import csv
import io
import json
from pathlib import Path
from typing import Any

from jaxrv.data.reading.star_table import Properties
from jaxrv.errors import InputError
from jaxrv.files import write_text
from jaxrv.report import pages
from jaxrv.results.tables import as_csv_text
from jaxrv.survey.star import Outcome

_QUANTITIES = (
    "period",
    "k",
    "e",
    "omega",
    "t_periastron",
    "t_conjunction",
    "m_sin_i",
    "a",
    "k2",
    "q",
    "mass",
    "inclination",
    "radius",
    "density",
)
_ENDS = {"": "median", "_lower": "lower", "_upper": "upper"}
_COLUMNS = ["star", "status", "reason", "planet", "verdict", "probability"]
_COLUMNS += [*(name + suffix for name in _QUANTITIES for suffix in _ENDS)]
_LAST = ["doubts", "folder"]  # the stars' own properties stand before these


def _planet_cells(index: int, planet: dict[str, Any]) -> dict[str, Any]:
    cells = {
        name + suffix: planet[name][end] for name in _QUANTITIES if name in planet for suffix, end in _ENDS.items()
    }
    return cells | {
        "planet": index,
        "verdict": planet["verdict"],
        "probability": planet["probability"],
        "doubts": " ".join(planet["reasons"] + planet.get("astrometry_notes", []) + planet.get("transit_notes", [])),
    }


def check(out: Path, inputs: list[Path]) -> None:
    """Raise if the catalogue or the index would overwrite a file that jaxrv did not write."""
    for name, sign in (("catalogue.csv", ",".join(_COLUMNS[:3])), ("index.html", 'href="catalogue.csv"')):
        if (path := out / name).is_file():
            text = path.read_text("utf-8", "replace")
            if (text and sign not in text) or path.resolve() in map(Path.resolve, inputs):
                raise InputError(f"{path} was not written by jaxrv, and would be overwritten. Choose another --out.")


def check_titles(titles: list[str]) -> None:
    for title in set(titles) & {*_COLUMNS, *_LAST}:
        raise InputError(f"the catalogue has a column {title} of its own. In the table of stars, call it star_{title}.")


def write(out: Path, outcomes: dict[str, Outcome], names: dict[str, str], properties: dict[str, Properties]) -> None:
    """The mappings are by the star's folder. `names` gives each star's own name."""
    stream = io.StringIO()
    stars: list[dict[str, Any]] = []
    table = csv.DictWriter(stream, [*_COLUMNS, *dict.fromkeys(x for own in properties.values() for x in own), *_LAST])
    table.writeheader()
    for name, outcome in outcomes.items():
        fitted = outcome["status"] != "failed"
        planets = json.loads((out / name / "summary.json").read_text(encoding="utf-8"))["planets"] if fitted else []
        head = {"star": names[name], "status": outcome["status"], "reason": outcome["reason"], "folder": name}
        head = {key: as_csv_text(cell) for key, cell in head.items()} | properties[name]
        table.writerows([head | _planet_cells(index, planet) for index, planet in enumerate(planets, 1)] or [head])
        periods = {
            verdict: [f"{planet['period']['median']:.5g}" for planet in planets if planet["verdict"] == verdict]
            for verdict in ("companion", "doubtful")
        }
        page = "report.html" if (out / name / "report.html").exists() else "summary.json"
        stars.append(outcome | periods | {"name": names[name], "folder": name, "page": page if fitted else None})
    write_text(out / "catalogue.csv", stream.getvalue())
    companions = sum(len(star["companion"]) for star in stars)
    write_text(
        out / "index.html",
        pages.render("index.html", title=f"{len(stars)} stars, {companions} companions", stars=stars),
    )


def fitted_folders(out: Path) -> dict[Path, tuple[str, Properties]]:
    """Give the folders with results, each with its star's name and properties.

    Any that the catalogue shows to be left over from an earlier run are left out.
    """
    folders = sorted(path.parent for path in out.glob("*/posterior.nc"))
    if not (out / "catalogue.csv").is_file():
        return {folder: (folder.name, {}) for folder in folders}
    with (out / "catalogue.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = {x.get("folder", x.get("star")): x for x in csv.DictReader(stream) if x.get("status") != "failed"}
    current = {folder: rows[name] for folder in folders if (name := as_csv_text(folder.name)) in rows}
    return {folder: (row.get("star", folder.name), _properties(row)) for folder, row in current.items()}


def _properties(row: dict[str, str]) -> Properties:
    """A user may have added columns, of which those with numbers count."""
    found = {}
    for title in (title for title in row if title not in (*_COLUMNS, *_LAST)):
        with contextlib.suppress(ValueError, TypeError):
            found[title] = float(row[title])
    return found
