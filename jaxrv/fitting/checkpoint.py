"""Finished stages of a fit, kept on disk until the fit is done, so that an interrupted one resumes."""

import hashlib
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from jaxrv.files import replacing

_INTERVAL = 10.0  # seconds between saves of the final run
_WORTH_KEEPING = 1.0  # seconds of work at its end, which a failure to store the result would lose
Stage = TypeVar("Stage")


class Checkpoint:
    """With no folder it keeps nothing. Files of another fit, and damaged ones, are passed over."""

    def __init__(self, folder: str | Path | None = None, fingerprint: str = "") -> None:
        self.folder = None if folder is None else Path(folder)
        self.prefix = f"checkpoint-{hashlib.sha256(fingerprint.encode()).hexdigest()[:16]}"
        self._saved_at = time.monotonic()

    def load(self, name: str, template: Stage) -> Stage | None:
        """The stored stage, with the structure of `template`, or None."""
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{self.prefix}-{name}.npz", allow_pickle=False) as stored:
                leaves = [stored[key] if stored[key].ndim else stored[key].item() for key in stored.files]
            return jax.tree.unflatten(jax.tree.structure(template), leaves)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save_now_and_then(self, name: str, stage: object, last: bool = False) -> None:
        if self.folder and time.monotonic() - self._saved_at > (_WORTH_KEEPING if last else _INTERVAL):
            with replacing(self.folder / f"{self.prefix}-{name}.npz") as path, path.open("wb") as stream:
                np.savez(stream, *jax.tree.leaves(stage))
            self._saved_at = time.monotonic()

    def _files(self, prefix: str) -> set[Path]:
        return set(self.folder.glob(f"{prefix}-*.npz") if self.folder else ())

    def notes(self) -> Iterator[str]:
        """Word of any stages that were passed over."""
        if self._files("checkpoint") - self._files(self.prefix):
            yield (
                "The fit started again: the checkpoint in its folder is from other data, options or another release. "
                "You can delete the files named checkpoint-*.npz."
            )

    def clear(self) -> None:
        for path in self._files(self.prefix):
            path.unlink(missing_ok=True)


class UntilStored:
    """Give this to `fit` in place of a folder. The stages are then cleared only when the `with` block ends well."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.stages = folder, Checkpoint()

    def __enter__(self) -> "UntilStored":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            self.stages.clear()
