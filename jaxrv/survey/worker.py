"""Stars are fitted in a child process, which can be stopped at the time limit and whose crash costs one star.

The child lives on from star to star, with its compiled programs. Jobs and outcomes are lines of JSON.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path

from jaxrv.survey import star
from jaxrv.survey.machine import Place, places

_STARS_PER_CHILD = 100  # bounds the memory that compiled programs take
_crews: dict[tuple[str, str], "Crew"] = {}  # on a dask worker, by the survey and the worker's address
_hiring = threading.Lock()


class Child:
    def __init__(self, place: Place) -> None:
        environment = os.environ | {"MPLBACKEND": "agg"} | place.environment
        command = [sys.executable, "-P", "-m", __name__, json.dumps(place.cores)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
        )
        self.stars = 0

    def ask(self, job: list, time_limit: float) -> star.Outcome:
        assert self.process.stdin and self.process.stdout
        self.stars += 1
        timer = threading.Timer(time_limit, self.process.kill)
        timer.daemon = True
        timer.start()
        try:
            print(json.dumps(job), file=self.process.stdin, flush=True)
            return json.loads(self.process.stdout.readline())
        except (OSError, ValueError):
            self.stop()
            timer.join(0.2)
            if timer.finished.is_set():
                return star.failure(
                    f"it ran past the time limit of {time_limit:g} s. Raise --time-limit to go on with it."
                )
            return star.failure(f"its worker died, with exit status {self.process.returncode}. Run the survey again.")
        finally:
            timer.cancel()

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with contextlib.suppress(OSError, ValueError):
                pipe.close()


class Crew:
    """A child for each place, started when it is first needed."""

    def __init__(self, own: list[Place]) -> None:
        self.places, self.children, self.dismissed = own, dict[int, Child](), False
        self.free: queue.LifoQueue[int] = queue.LifoQueue()
        for index in reversed(range(len(own))):
            self.free.put(index)

    def fit(self, file: str, folder: str, recipe: star.Recipe) -> star.Outcome:
        index = self.free.get()
        try:
            with _hiring:
                if self.dismissed:
                    return star.failure("the survey was stopped.")
                child = self.children.get(index)
                if child is None or child.process.poll() is not None or child.stars >= _STARS_PER_CHILD:
                    if child:
                        child.stop()
                    child = self.children[index] = Child(self.places[index])
            return child.ask([file, folder, recipe], recipe.time_limit)
        finally:
            self.free.put(index)

    def dismiss(self) -> None:
        with _hiring:
            self.dismissed = True
            for child in self.children.values():
                child.stop()


def fit_on_dask(
    survey: str, shares: dict[str, tuple[int, int, int]], file: str, folder: str, recipe: star.Recipe
) -> star.Outcome:
    """`shares` divides each host among its workers. One that joined later shares a place with another."""
    import distributed

    address = distributed.get_worker().address
    with _hiring:
        if (survey, address) not in _crews:
            first, count, total = shares.get(address, next(iter(shares.values()), (0, 1, 1)))
            _crews[survey, address] = Crew(places(total, total)[first : first + count])
    return _crews[survey, address].fit(file, folder, recipe)


def dismiss(survey: str) -> None:
    for key in [key for key in _crews if key[0] == survey]:
        _crews.pop(key).dismiss()


def _wait_for_line() -> str:
    """On Windows, a thread that blocks on standard input hangs any other that loads a compiled library. So it peeks."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        with contextlib.suppress(OSError):  # the pipe is closed
            while not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0), 0)[0]:
                time.sleep(0.05)
    return sys.stdin.readline()


def _serve(cores: list[int] | None) -> None:
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
    jobs: queue.Queue[str] = queue.Queue()

    def listen() -> None:
        for line in iter(_wait_for_line, ""):
            jobs.put(line)
        os._exit(0)  # the parent is gone, and another worker will take this star

    threading.Thread(target=listen, daemon=True).start()
    outcomes, sys.stdout = sys.stdout, sys.stderr
    from jaxrv import runtime

    runtime.alone_in_process()
    while True:
        file, folder, recipe = json.loads(jobs.get())
        print(json.dumps(star.fit(Path(file), Path(folder), star.Recipe(*recipe))), file=outcomes, flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        _serve(json.loads(sys.argv[1]))
    os._exit(1)
