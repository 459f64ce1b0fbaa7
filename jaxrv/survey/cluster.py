"""Where the stars run: on this machine, which opens no port, or on the user's dask cluster."""

import contextlib
import importlib.util
import itertools
import uuid
from collections.abc import Iterator
from concurrent import futures
from urllib.parse import urlsplit

from jaxrv.errors import InputError
from jaxrv.survey import star, worker
from jaxrv.survey.machine import Place, places

Jobs = dict[str, tuple[str, str, star.Recipe]]  # by the star's name
Outcomes = Iterator[tuple[str, star.Outcome]]


def outcomes(jobs: Jobs, workers: int | None, scheduler: str | None) -> Outcomes:
    """Each star's name and outcome, as they finish."""
    if scheduler and importlib.util.find_spec("distributed") is None:
        raise InputError("--scheduler needs dask. Install jaxrv with its cluster extra.")
    if jobs:
        yield from _on_dask(jobs, scheduler) if scheduler else _on_threads(jobs, places(workers, len(jobs)))


def _on_threads(jobs: Jobs, local: list[Place]) -> Outcomes:
    """The threads only wait for their children."""
    pool, crew = futures.ThreadPoolExecutor(len(local)), worker.Crew(local)
    try:
        names = {pool.submit(crew.fit, *job): name for name, job in jobs.items()}
        for future in futures.as_completed(names):
            yield names[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        crew.dismiss()


def _shares(workers: dict[str, int]) -> dict[str, tuple[int, int, int]]:
    """For each worker's address: its first thread among its host's, its number of threads, and its host's."""
    shares = dict[str, tuple[int, int, int]]()
    for host in {urlsplit(address).hostname for address in workers}:
        threads = {address: count for address, count in sorted(workers.items()) if urlsplit(address).hostname == host}
        firsts = itertools.accumulate(threads.values(), initial=0)
        shares |= {
            name: (first, threads[name], sum(threads.values())) for name, first in zip(threads, firsts, strict=False)
        }
    return shares


def _on_dask(jobs: Jobs, scheduler: str) -> Outcomes:
    import distributed

    try:
        client, survey = distributed.Client(scheduler, timeout=15), uuid.uuid4().hex
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a dask scheduler at {scheduler} ({error}). Check its address.") from None
    with client:
        shares = _shares(client.nthreads())
        names = {
            client.submit(worker.fit_on_dask, survey, shares, *job, pure=False): name for name, job in jobs.items()
        }
        try:
            for future in distributed.as_completed(names):
                try:
                    yield names[future], future.result()
                except Exception as error:
                    yield names[future], star.failure(f"its worker failed ({type(error).__name__}: {str(error)[:200]})")
        finally:
            with contextlib.suppress(OSError):
                client.cancel(list(names))
                client.run(worker.dismiss, survey, on_error="ignore")
