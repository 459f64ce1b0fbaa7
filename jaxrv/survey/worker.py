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
from collections.abc import Iterator
from pathlib import Path

from jaxrv.kinds import Plain
from jaxrv.survey import star

_STARS_PER_CHILD = 100  # bounds the memory that compiled programs take
_idle: dict[str, list["Child"]] = {}


class Child:
    def __init__(self, place: dict[str, Plain]) -> None:
        environment = os.environ | {"MPLBACKEND": "agg"} | place.get("environment", {})
        command = [sys.executable, "-P", "-m", __name__, json.dumps(place.get("cores"))]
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
        with contextlib.suppress(OSError, ValueError):
            self.process.communicate()


@contextlib.contextmanager
def _child(place: dict[str, Plain]) -> Iterator[Child]:
    idle = _idle.setdefault(json.dumps(place), [])
    try:
        child = idle.pop()
    except IndexError:
        child = Child(place)
    if child.process.poll() is not None or child.stars >= _STARS_PER_CHILD:
        child.stop()
        child = Child(place)
    yield child
    idle.append(child)


def fit(file: str, folder: str, recipe: star.Recipe, places: dict[str, dict[str, Plain]]) -> star.Outcome:
    """Run by a worker. `places` gives the cores and the GPU of each local worker, by its name."""
    with _child(places.get(_own_name(), {})) as child:
        return child.ask([file, folder, recipe], recipe.time_limit)


def _own_name() -> str:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return str(sys.modules["distributed"].get_worker().name)
    return threading.current_thread().name.rpartition("_")[2]


def stop_children() -> None:
    while _idle:
        for child in _idle.popitem()[1]:
            child.stop()


def _serve(cores: list[int] | None) -> None:
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
    jobs: queue.Queue[str] = queue.Queue()

    def listen() -> None:
        for line in sys.stdin:
            jobs.put(line)
        os._exit(0)  # the parent is gone, and another worker will take this star

    threading.Thread(target=listen, daemon=True).start()
    outcomes, sys.stdout = sys.stdout, sys.stderr
    from jaxrv import cache

    cache.enable()
    while True:
        file, folder, recipe = json.loads(jobs.get())
        print(json.dumps(star.fit(Path(file), Path(folder), star.Recipe(*recipe))), file=outcomes, flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        _serve(json.loads(sys.argv[1]))
    os._exit(1)
