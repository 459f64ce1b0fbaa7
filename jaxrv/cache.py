"""JAX's persistent cache of compiled programs, in the user's cache folder. Only our own processes turn it on."""

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs


def enable() -> None:
    """A folder that is read-only or damaged costs a compilation, and nothing else."""
    folder = Path(os.environ.get("JAXRV_CACHE") or platformdirs.user_cache_dir("jaxrv"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not folder.is_dir():
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    show = warnings.showwarning

    def heal(message: Warning | str, *where: Any, **named: Any) -> None:
        failure = re.match(r"Error (\w+) persistent compilation cache entry for '(.*?)'", str(message))
        if not failure:
            show(message, *where, **named)
        elif failure[1] == "reading":
            # JAX never overwrites an entry, so a damaged one would stay for ever.
            for entry in folder.glob(f"{glob.escape(failure[2])}-*"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    warnings.showwarning = heal
