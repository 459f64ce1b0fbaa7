"""What may be written in a result's folder. jaxrv replaces its own earlier files, and never anything else."""

import codecs
import contextlib
import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxrv.errors import InputError
from jaxrv.files import check_writable, remove_drafts, write_text

FITTED_MODEL, COVARIANCE = "fitted-model.toml", "fitted-covariance.txt"
_DIGESTS = ".written.json"  # of each file as jaxrv left it, by which an edit is noticed
_PEEK = 2**20
# Each file that a fit writes, with a pattern that its first part has whenever jaxrv wrote it.
_SIGNS = {
    "posterior.nc": rb"(?s)\x89HDF.*?inference_library_version",
    "summary.json": rb'\{\s*"format": \d+,\s*"star":',
    FITTED_MODEL: rb"# The model that jaxrv ",
    COVARIANCE: rb"# The covariance that jaxrv ",
    "orbits.csv": rb"group,parameter,median,lower,upper,unit",
    "orbits.tex": rb"\\begin\{tabular\}\{(llrl\}\s*\\hline\s* & Parameter & Value & Unit|(?s:lc+\}.*Medians and 68))",
    **dict.fromkeys(("methods.tex", "priors.tex"), rb"% Written by jaxrv"),
    **dict.fromkeys(
        (
            "velocities.pdf",
            "periodograms.pdf",
            "corner.pdf",
            "activity.pdf",
            "proper-motions.pdf",
            "sky.pdf",
            "transits.pdf",
        ),
        rb"(?s)%PDF.*/Creator \(jaxrv",
    ),
    "residuals.csv": rb"row,time,instrument,rv,error,model,",
    "report.html": rb"(?s).*jaxrv",
}
STORED = ("posterior.nc", "summary.json", FITTED_MODEL, COVARIANCE)
WRITTEN_FROM_STORED = tuple(name for name in _SIGNS if name not in STORED)
# What other commands work out from a result, each with its figure.
_DERIVED = {"limits.json": rb'(?s)\{.*"n_injections"', "plan.json": rb'(?s)\{.*"bits"'}


def _is_ours(path: Path, sign: bytes) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as stream:
        start = stream.read(_PEEK).removeprefix(codecs.BOM_UTF8)
        if path.suffix in (".nc", ".pdf"):  # their attributes may lie anywhere in the file
            start += stream.read()
            return not start or (b"jaxrv" in start and bool(re.match(sign, start)))
        return not start or bool(re.match(sign, start))
    return False


def check(folder: Path, inputs: Iterable[Path] = (), names: Iterable[str] = tuple(_SIGNS)) -> None:
    """Raise now, before any work, if writing these files would destroy an input or a file that jaxrv did not write."""
    check_writable(folder)
    given = [each for each in inputs if each.exists()]
    present = {name: _is_ours(folder / name, _SIGNS[name]) for name in _SIGNS if (folder / name).exists()}
    written = _digests(folder)
    for name in (name for name in names if name in present):
        if any(each.samefile(folder / name) for each in given):
            raise InputError(f"{folder / name} is an input, and the results would overwrite it. Choose another --out.")
        # The two are written together, so one that is ours vouches for the other, however damaged that is.
        vouched = name in STORED[:2] and any(present.get(other) for other in STORED[:2])
        if not (present[name] or vouched or name in written):
            raise InputError(
                f"{folder / name} was not written by jaxrv, and would be overwritten. Choose another folder."
            )


def _digests(folder: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _DIGESTS).read_text(encoding="utf-8")))
    return {}


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


@contextlib.contextmanager
def keeping_edits(folder: Path, names: Iterable[str]) -> Iterator[list[str]]:
    """Before these files are replaced or removed, keep under another name each that the user has edited. Give notes.

    Where there is no digest, a text that people edit is taken to have been.
    """
    digests, notes, paths = _digests(folder), [], [folder / name for name in names]
    for path in (path for path in paths if path.is_file()):
        may_be_edited = path.suffix in (".tex", ".toml") and _is_ours(path, _SIGNS[path.name])
        if digests.pop(path.name) != _digest(path) if path.name in digests else may_be_edited:
            stem = path.stem.removeprefix("fitted-")
            spare = (folder / f"edited-{stem}-{count}{path.suffix}" for count in range(1, 10**6))
            notes.append(
                f"{path} had been edited, and was kept as {path.rename(next(x for x in spare if not x.exists()))}."
            )
    try:
        yield notes
    finally:
        digests |= {path.name: _digest(path) for path in paths if _is_ours(path, _SIGNS[path.name])}
        with contextlib.suppress(OSError):  # without it a file is only kept needlessly
            write_text(folder / _DIGESTS, json.dumps(digests, sort_keys=True))


def make_way(folder: Path, star: str) -> list[str]:
    """Prepare to replace an earlier result, and give notes on that."""
    remove_drafts(folder, [*_SIGNS, *_DERIVED, _DIGESTS])
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if (earlier := json.loads((folder / "summary.json").read_text(encoding="utf-8"))["star"]) != star:
            return [f"{folder} held a result for {earlier}, which was replaced by this one for {star}."]
    return []


def remove_outdated(folder: Path, keep: Iterable[str]) -> None:
    """Remove what jaxrv made from an earlier result, but for the files named in `keep`."""
    for name, sign in (_SIGNS | _DERIVED).items():
        if name not in keep and _is_ours(folder / name, sign):
            (folder / name).unlink(missing_ok=True)
            if name in _DERIVED:
                (folder / name).with_suffix(".png").unlink(missing_ok=True)
