"""Where the stars run: a dask cluster, local or the user's, or plain threads when dask is absent."""

import contextlib
import importlib.util
import logging
import os
import shutil
import subprocess
from collections.abc import Iterator
from concurrent import futures

from jaxrv.errors import InputError
from jaxrv.kinds import Plain
from jaxrv.survey import star, worker

Jobs = dict[str, tuple[str, str, star.Recipe]]  # by the star's name
Outcomes = Iterator[tuple[str, star.Outcome]]
_LOOPBACK = "127.0.0.1"


def _gpus() -> list[str]:
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name not in ("", "-1")]
    if not shutil.which("nvidia-smi"):
        return []
    listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True).stdout
    return list(map(str, range(sum(line.startswith("GPU") for line in listing.splitlines()))))


def places(workers: int | None, stars: int) -> dict[str, dict[str, Plain]]:
    """Each local worker's own cores, and its GPU if there are any."""
    cores = sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
    gpus = _gpus()
    count = min(workers or len(gpus) or len(cores), stars)
    found: dict[str, dict[str, Plain]] = {
        str(index): {"cores": cores[index % len(cores) :: count]} for index in range(count)
    }
    for index, place in enumerate(found.values() if gpus else ()):
        place["environment"] = {
            "CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)],
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
    return found


def outcomes(jobs: Jobs, workers: int | None, scheduler: str | None) -> Outcomes:
    """Each star's name and outcome, as they finish."""
    has_dask = importlib.util.find_spec("distributed") is not None
    if scheduler and not has_dask:
        raise InputError("--scheduler needs dask. Install jaxrv with its cluster extra.")
    if not jobs:
        return
    local = {} if scheduler else places(workers, len(jobs))
    try:
        yield from _on_dask(jobs, local, scheduler) if has_dask else _on_threads(jobs, local)
    finally:
        worker.stop_children()


def _on_threads(jobs: Jobs, local: dict[str, dict[str, Plain]]) -> Outcomes:
    pool = futures.ThreadPoolExecutor(len(local))
    try:
        names = {pool.submit(worker.fit, *job, local): name for name, job in jobs.items()}
        for future in futures.as_completed(names):
            yield names[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_dask(jobs: Jobs, local: dict[str, dict[str, Plain]], scheduler: str | None) -> Outcomes:
    import distributed

    with contextlib.ExitStack() as stack:
        # The workers only wait for their children, so they need no processes of their own.
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=len(local),
                threads_per_worker=1,
                processes=False,
                protocol="tcp://",
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                worker_dashboard_address=f"{_LOOPBACK}:0",
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(distributed.Client(address, timeout=15))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a dask scheduler at {scheduler} ({error}). Check its address.") from None
        names = {client.submit(worker.fit, *job, local, pure=False): name for name, job in jobs.items()}
        for future in distributed.as_completed(names):
            try:
                yield names[future], future.result()
            except Exception as error:
                yield (names[future], star.failure(f"its worker failed ({type(error).__name__}: {str(error)[:200]})"))
