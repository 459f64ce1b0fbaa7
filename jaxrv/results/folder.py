"""What may be written in a result's folder. jaxrv replaces its own earlier files, and never anything else."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path

from jaxrv.errors import InputError
from jaxrv.files import check_writable, remove_drafts

FITTED_MODEL, COVARIANCE = "fitted-model.toml", "fitted-covariance.txt"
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
        ("velocities.pdf", "periodograms.pdf", "corner.pdf", "activity.pdf", "proper-motions.pdf", "sky.pdf"),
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
        start = stream.read(_PEEK)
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
    for name in (name for name in names if name in present):
        if any(each.samefile(folder / name) for each in given):
            raise InputError(f"{folder / name} is an input, and the results would overwrite it. Choose another --out.")
        # The two are written together, so one that is ours vouches for the other, however damaged that is.
        vouched = name in STORED[:2] and any(present.get(other) for other in STORED[:2])
        if not (present[name] or vouched):
            raise InputError(
                f"{folder / name} was not written by jaxrv, and would be overwritten. Choose another folder."
            )


def sealed(text: str) -> str:
    """End a text with its own digest, by which an edit can be noticed."""
    return f"{text}\n# digest {hashlib.sha256(text.encode()).hexdigest()[:12]}\n"


def make_way(folder: Path, star: str) -> list[str]:
    """Prepare to replace an earlier result, and give notes on that. A model that the user has edited is kept."""
    notes, model = [], folder / FITTED_MODEL
    remove_drafts(folder, [*_SIGNS, *_DERIVED])
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if (earlier := json.loads((folder / "summary.json").read_text(encoding="utf-8"))["star"]) != star:
            notes.append(f"{folder} held a result for {earlier}, which was replaced by this one for {star}.")
    if model.is_file() and (text := model.read_text("utf-8", "replace")) != sealed(text.rpartition("\n# digest")[0]):
        names = (folder / f"edited-model-{count}.toml" for count in range(1, 10**6))
        notes.append(
            f"{model} had been edited, and was kept as {model.rename(next(n for n in names if not n.exists()))}."
        )
    return notes


def remove_outdated(folder: Path, keep: Iterable[str]) -> None:
    """Remove what jaxrv made from an earlier result, but for the files named in `keep`."""
    for name, sign in (_SIGNS | _DERIVED).items():
        if name not in keep and _is_ours(folder / name, sign):
            (folder / name).unlink(missing_ok=True)
            if name in _DERIVED:
                (folder / name).with_suffix(".png").unlink(missing_ok=True)
