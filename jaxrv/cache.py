"""Compiled programs, kept in the user's cache folder. No setting of JAX is changed.

A program is kept under a name that needs no tracing, since tracing is a third of a short fit. The folder holds code
that we run, so it is used only if it belongs to the user and nobody else can write to it. Whatever goes wrong with it
costs a compilation, and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxrv.files import replacing

OFF = ("off", "0", "false", "no", "none")  # values of JAXRV_CACHE
_MEGABYTES = 500.0
_OURS = re.compile(r"program-[0-9a-f]{64}")
_redirecting = threading.Lock()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's own folders private by other means
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """Give the cache's folder, or None if it is turned off, cannot be reached, or is not private."""
    named = os.environ.get("JAXRV_CACHE", "")
    if named.lower() in OFF:
        return None
    try:
        path = Path(named or platformdirs.user_cache_dir("jaxrv"))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except (OSError, RuntimeError):
        return None
    _warn_once(path)
    return None


@functools.cache
def _warn_once(path: Path) -> None:
    warnings.warn(
        f"Other users can write to {path}, so jaxrv keeps no compiled programs there. Delete that folder, or name "
        "one of your own in JAXRV_CACHE.",
        stacklevel=1,
    )


@functools.cache
def processor_features() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return found[0]
    return platform.node()


@functools.cache
def _surroundings() -> bytes:
    """Digest all that a program depends on, but for its arguments and JAX's configuration."""
    devices = [(each.device_kind, each.client.platform_version) for each in jax.local_devices()]
    flags = os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(repr((jax.__version__, jaxlib.__version__, devices, flags, processor_features())).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _configuration() -> str:
    """A user's program may change these between two fits, and each changes what is compiled."""
    names = "jax_default_matmul_precision", "jax_threefry_partitionable", "jax_disable_most_optimizations"
    return repr([getattr(jax.config, name, None) for name in (*names, "jax_enable_x64")])


@functools.cache
def _link_lapack() -> None:
    """JAX does so only when it lowers a call to it. A loaded program with such a call would crash the process."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """XLA warns of SIGILL on loading a program that was compiled on this very machine (jax-ml/jax#38445).

    The processor's features are in our programs' names, so those lines are dropped. Any others are passed on.
    """
    with _redirecting, tempfile.TemporaryFile() as held, os.fdopen(os.dup(2), "wb") as errors:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(errors.fileno(), 2)
            held.seek(0)
            errors.writelines(line for line in held if b"cpu_aot_loader" not in line)


def _load(path: Path, device: Any) -> Compiled | None:
    with contextlib.suppress(Exception), path.open("rb") as stream:
        checksum, content = stream.read(32), stream.read()
        if _is_private(os.fstat(stream.fileno())) and checksum == hashlib.sha256(content).digest():
            calls_lapack, (code, inputs, outputs) = pickle.loads(content)
            if calls_lapack:
                _link_lapack()
            with _without_false_alarms():
                program = serialize_executable.deserialize_and_load(
                    code, inputs, outputs, backend=device.client, execution_devices=[device]
                )
            with contextlib.suppress(OSError):
                _mark_used(path)
            return program
    return None


def _store(path: Path, program: Compiled) -> None:
    with contextlib.suppress(Exception):
        parts = serialize_executable.serialize(program)
        content = pickle.dumps((b"lapack" in parts[0], parts))
        with replacing(path) as draft:
            draft.touch(mode=0o600)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
        _mark_used(path)
        _trim(path.parent)


def _mark_used(path: Path) -> None:
    """A file system's own clock ticks too slowly to put two programs in order."""
    os.utime(path, ns=(time.time_ns(),) * 2)


def _trim(path: Path) -> None:
    """Drop the programs that were used longest ago, until the rest fit in the limit."""
    room = 1e6 * _MEGABYTES
    with contextlib.suppress(KeyError, ValueError):
        room = 1e6 * float(os.environ["JAXRV_CACHE_MB"])
    programs = [(each.stat(), each) for each in path.iterdir() if _OURS.fullmatch(each.name)]
    for status, file in sorted(programs, key=lambda each: -each[0].st_mtime_ns):
        if (room := room - status.st_size) < 0:
            file.unlink(missing_ok=True)


def kept(function: Callable, description: str, device: Any, build: Callable[[Callable], Compiled]) -> Compiled:
    """Give `build(function)` for arguments so described on this device: from the folder, if it is there and whole."""
    if (home := folder()) is None:
        return build(function)
    description += f"{function.__module__} {function.__name__} {device!r} {_configuration()}"
    path = home / f"program-{hashlib.sha256(_surroundings() + description.encode()).hexdigest()}"
    if program := _load(path, device):
        return program

    def fresh(*arguments: Any) -> Any:
        return function(*arguments)

    # The user may have turned on JAX's own cache, and what that gives back cannot be stored again.
    # Under a new name the program is never found there.
    fresh.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    _store(path, program := build(fresh))
    return program
