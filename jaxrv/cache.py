"""Compiled programs, kept in the user's cache folder. Only our own processes turn this on.

JAX's cache spares a program its compilation, but not its tracing, which is a third of a short fit. So the largest
programs are also kept under a name that needs no tracing.
"""

import contextlib
import functools
import glob
import hashlib
import math
import os
import pickle
import platform
import re
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxrv.files import replacing

_THRESHOLD, _WORTH_KEEPING = "jax_persistent_cache_min_compile_time_secs", 0.02
_folder: Path | None = None
_compiling = threading.Lock()


def enable() -> None:
    """A folder that is read-only or damaged costs a compilation, and nothing else."""
    global _folder
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # we wait for every call, so a handover only costs time
    folder = Path(os.environ.get("JAXRV_CACHE") or platformdirs.user_cache_dir("jaxrv"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not folder.is_dir():
        return
    _folder = folder
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update(_THRESHOLD, _WORTH_KEEPING)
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


def is_on() -> bool:
    return _folder is not None


@functools.cache
def processor_features() -> str:
    with contextlib.suppress(OSError, TypeError):
        return re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[0]  # type: ignore[index]
    return platform.node()


@functools.cache
def _surroundings() -> bytes:
    """All that a program depends on, but for its arguments."""
    devices = [(each.device_kind, each.client.platform_version) for each in jax.local_devices()]
    settings = sorted(each for each in os.environ.items() if each[0].startswith(("XLA_", "JAX_")))
    digest = hashlib.sha256(
        repr((jax.__version__, jaxlib.__version__, devices, settings, processor_features())).encode()
    )
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


@functools.cache
def _link_lapack() -> None:
    """JAX does so only when it lowers a call to it. A loaded program with such a call would crash the process."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _afresh(function: Callable, build: Callable[[Callable], Compiled]) -> Compiled:
    """What JAX's cache gives back cannot be stored again. So this has a name of its own, and never goes in there."""

    def kept_program(*arguments: Any) -> Any:
        return function(*arguments)

    with _compiling:
        jax.config.update(_THRESHOLD, math.inf)
        try:
            return build(kept_program)
        finally:
            jax.config.update(_THRESHOLD, _WORTH_KEEPING)


def kept(function: Callable, description: str, build: Callable[[Callable], Compiled]) -> Compiled:
    """`build(function)` for arguments so described: from the folder, if it is there and whole."""
    if _folder is None or jax.local_device_count() > 1:
        return build(function)
    description += function.__module__ + function.__name__
    path = _folder / f"program-{hashlib.sha256(_surroundings() + description.encode()).hexdigest()}"
    with contextlib.suppress(Exception):
        checksum, content = (whole := path.read_bytes())[:32], whole[32:]
        if checksum == hashlib.sha256(content).digest():
            _link_lapack()
            return serialize_executable.deserialize_and_load(*pickle.loads(content))
    program = _afresh(function, build)
    with contextlib.suppress(Exception), replacing(path) as temporary:
        content = pickle.dumps(serialize_executable.serialize(program))
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
    return program
