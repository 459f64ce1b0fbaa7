"""Divide one machine's cores and GPUs among workers."""

import functools
import importlib.metadata
import os
import subprocess
import sys
from typing import NamedTuple

_ASK = "import jax; print(len(jax.devices()) * (jax.default_backend() == 'gpu'))"
_SPARING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


class Place(NamedTuple):
    cores: list[int]
    environment: dict[str, str]


@functools.cache
def _usable_gpus() -> int:
    """A card is no use to a CPU build of JAX. It is asked in a process of its own, which lets the cards go again."""
    if not importlib.metadata.entry_points(group="jax_plugins"):
        return 0
    answer = subprocess.run(
        [sys.executable, "-P", "-c", _ASK], capture_output=True, text=True, env=os.environ | _SPARING
    )
    return int(answer.stdout) if answer.stdout.strip().isdigit() else 0


def places(workers: int | None, stars: int) -> list[Place]:
    """By default there is one for each core. The first few have a GPU each, and the others keep to their CPUs.

    Most stars spend much of their time on the host, so a card that they all shared would only make them wait.
    """
    cores = sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = (visible.split(",") if visible else list(map(str, range(_usable_gpus()))))[: _usable_gpus()]
    count = min(workers or max(len(cores), len(gpus)), stars)
    environments = [{"CUDA_VISIBLE_DEVICES": each} | _SPARING for each in gpus]
    environments += [{"JAX_PLATFORMS": "cpu"} if gpus else {}] * count
    return [Place(cores[index % len(cores) :: count], environments[index]) for index in range(count)]
