"""One star of a survey: what to do with its file, and what came of it."""

import contextlib
import dataclasses
import hashlib
import json
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxrv
from jaxrv.data.limits import MOST_BYTES
from jaxrv.data.observations import RVData
from jaxrv.data.reading.astrometry import attaching
from jaxrv.data.reading.star_table import Properties, measured
from jaxrv.errors import InputError
from jaxrv.files import write_text

Outcome = dict[str, Any]  # status, reason and seconds
_RECEIPT = "survey.json"


class Recipe(NamedTuple):
    """Plain data, since it travels to the workers."""

    reading: dict[str, Any]
    fitting: dict[str, Any]
    config: str | None
    report: bool
    time_limit: float
    digest: str  # of all that decides an answer, but the star's file
    of_star: Mapping[str, Sequence[float]] = {}  # from the table of stars, which overrules any other

    @classmethod
    def of(
        cls,
        reading: dict[str, Any],
        fitting: dict[str, Any],
        config: Path | None,
        report: bool,
        time_limit: float,
        has_masses: bool = False,
    ) -> "Recipe":
        """Bad settings fail here, once, and not for every star."""
        from jaxrv.fitting.settings import Settings
        from jaxrv.model.config import plain

        if not 0 < time_limit < 1e9:
            raise InputError(f"the time limit must be a positive number of seconds, not {time_limit}.")
        model = plain(jaxrv.read_model(config)) if config else None
        own = {name: fitting[name] for name in ("noise", "transits") if name in fitting}  # these go into the model
        settings = {name: value for name, value in fitting.items() if name not in own}
        sky = _of_catalogue(reading, has_masses or "star_mass" in (fitting | (model or {})))
        if has_masses and "dynamics" in settings:  # any mass will do, to check the rest
            settings.setdefault("star_mass", 1.0)
        decisive = json.dumps([jaxrv.__version__, reading, dataclasses.asdict(Settings(**settings)), model, own | sky])
        digest = hashlib.sha256(decisive.encode()).hexdigest()
        return cls(reading, fitting, str(config.absolute()) if config else None, report, time_limit, digest)

    def for_star(self, name: str | None) -> "Recipe":
        """For one star of a table."""
        return self._replace(reading=self.reading | {"star": name}, digest=self.digest + name) if name else self

    def with_own(self, properties: Properties, names: Sequence[str]) -> "Recipe":
        """Add what the table of stars says of one star, and the light curves that bear one of its names."""
        given = {name: own for name in ("star_mass", "star_radius") if (own := measured(properties, name))}
        curves = _named_after(self.reading.get("light_curves", ()), names)
        digests = [hashlib.sha256(Path(each).read_bytes()).hexdigest() for each in curves]
        digest = self.digest + "".join([*map(repr, given.values()), *digests])
        return self._replace(reading=self.reading | {"light_curves": curves}, of_star=given, digest=digest)


def _named_after(paths: Sequence[str], names: Sequence[str]) -> list[str]:
    """List the files whose own name, or whose folder's, begins with one of a star's."""
    spellings = (r"[\W_]*".join(re.findall(r"[^\W\d_]+|\d+", name)) for name in names)
    pattern, found = re.compile(rf"(?i)({'|'.join(filter(None, spellings))})(?![^\W_])"), []
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: no such folder of light curves. Check the path.")
        files = {x: x.relative_to(path).parts[0] for x in path.rglob("[!.]*")} if path.is_dir() else {path: path.name}
        found += sorted(str(file) for file, name in files.items() if file.is_file() and pattern.match(name))
    return found


def _of_catalogue(reading: dict[str, Any], has_mass: bool) -> dict[str, list[str]]:
    """Check the survey's astrometry once, and give a digest of it."""
    if "hip" in reading or "parallax" in reading:
        raise InputError("--hip and --parallax are one star's. In a survey, each star finds its own row by its name.")
    if "astrometry" not in reading:
        return {}
    attaching.check_catalogues(reading["astrometry"], has_mass)
    return {"astrometry": [hashlib.sha256(Path(each).read_bytes()).hexdigest() for each in reading["astrometry"]]}


def read(file: Path, recipe: Recipe, without: Sequence[str] = ("astrometry", "light_curves")) -> RVData:
    """Read one star's velocities, and by default nothing else."""
    return jaxrv.read(file, **{name: value for name, value in recipe.reading.items() if name not in without})


def failure(reason: str) -> Outcome:
    return {"status": "failed", "reason": reason, "seconds": None}


def _fingerprint(file: Path, recipe: Recipe) -> str:
    with contextlib.suppress(OSError), file.open("rb") as stream:
        return hashlib.sha256(recipe.digest.encode() + stream.read(MOST_BYTES + 1)).hexdigest()
    return ""


def finished(file: Path, folder: Path, recipe: Recipe) -> Outcome | None:
    """The outcome of an earlier run, if it still holds."""
    needed = ["posterior.nc", "summary.json", *["report.html"] * recipe.report]
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        receipt = json.loads((folder / _RECEIPT).read_text(encoding="utf-8"))
        json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        if receipt["fingerprint"] == _fingerprint(file, recipe) and all((folder / name).is_file() for name in needed):
            return receipt["outcome"]
    return None


def fit(file: Path, folder: Path, recipe: Recipe) -> Outcome:
    """The receipt is written last, so a star that has one is whole."""
    from jaxrv.fitting.checkpoint import UntilStored
    from jaxrv.report import writer
    from jaxrv.results.folder import check

    started, fingerprint = time.monotonic(), _fingerprint(file, recipe)
    try:
        if not (folder / _RECEIPT).exists():
            check(folder, [file])
        (folder / _RECEIPT).unlink(missing_ok=True)
        model = jaxrv.read_model(recipe.config) if recipe.config else None
        data, fitting = read(file, recipe, without=["astrometry"]), recipe.fitting
        if "astrometry" in recipe.reading:
            data, own_mass = attaching.from_catalogue(data, recipe.reading["astrometry"][0], file.stem)
            fitting = fitting | ({"star_mass": own_mass} if own_mass else {})
        fitting = fitting | {name: tuple(own) for name, own in recipe.of_star.items()}
        with UntilStored(folder) as checkpoint:
            result = jaxrv.fit(data, model=model, checkpoint=checkpoint, progress=False, **fitting)
            failures = writer.write_all(result, folder, recipe.report)
        summary = result.summary()
        outcome = {
            "status": "converged" if summary["converged"] else "not converged",
            "reason": " ".join(summary["warnings"] + failures),
            "seconds": round(time.monotonic() - started, 2),
        }
        write_text(folder / _RECEIPT, json.dumps({"fingerprint": fingerprint, "outcome": outcome}))
    except InputError as error:
        return failure(str(error).removeprefix(f"{file}: "))
    except Exception as error:
        return failure(f"{type(error).__name__}: {error}")
    return outcome
