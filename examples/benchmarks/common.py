"""What the benchmarks share: simulated stars, the command line, and a pool with one core for each process."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def velocity(time, period, k, e, omega, t_periastron):
    """By bisection and the true anomaly, so that simulations owe nothing to the code that they test."""
    mean = 2 * np.pi * ((time - t_periastron) / period % 1)
    anomaly = np.pi + 0 * mean
    for step in np.pi / 2.0 ** np.arange(1, 54):
        anomaly = anomaly - step * np.sign(anomaly - e * np.sin(anomaly) - mean)
    true = 2 * np.arctan2(np.sqrt(1 + e) * np.sin(anomaly / 2), np.sqrt(1 - e) * np.cos(anomaly / 2))
    return k * (np.cos(true + omega) + e * np.cos(omega))


def nights(random, count, span=1000):
    """Times in observing seasons, each within a few hours of midnight."""
    days = np.flatnonzero(np.arange(span) % 365 < 260)
    return 2460000.7 + np.sort(random.choice(days, count, replace=False)) + random.normal(0, 0.07, count)


def simulate(random, time, orbits, error=1.0, jitter=1.0, offset=0.0, instrument=None):
    import jaxrv

    rv = offset + sum(velocity(time, *orbit) for orbit in orbits) + random.normal(0, np.hypot(error, jitter), len(time))
    return jaxrv.RVData(time, rv, error + 0 * time, instrument, name="simulated")


def activity(random, time, red=0.0, red_time=30.0, spots=0.0, rotation=25.0):
    """A draw of red noise and of spots that last three turns, from their dense covariance."""
    gap = np.abs(time[:, None] - time)
    turning = (0.7 * np.cos(2 * np.pi * gap / rotation) + 0.3 * np.cos(4 * np.pi * gap / rotation)) * np.exp(
        -gap / (3 * rotation)
    )
    covariance = red**2 * np.exp(-gap / red_time) + spots**2 * turning
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(time))) @ random.normal(size=len(time))


def random_orbit(random, period, k, e):
    return period, k, e, random.uniform(-np.pi, np.pi), 2460000 + period * random.random()


def write(data, path):
    rows = zip(data.time.tolist(), data.rv.tolist(), data.error.tolist(), data.instrument, strict=True)
    Path(path).write_text("time,rv,error,tel\n" + "".join(f"{t},{v},{e},{name}\n" for t, v, e, name in rows))


def timed(function, *arguments, **options):
    start = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - start, value


def command(*arguments, cores=None, **environment):
    """Run jaxrv. Returns its seconds and its peak memory in GB."""
    start = time.perf_counter()
    pinned = ["taskset", "-c", ",".join(map(str, cores))] if cores else []
    line = [*pinned, sys.executable, "-m", "jaxrv", *map(str, arguments)]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise SystemExit(f"this failed: {' '.join(line)}")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def _settle(cores):
    os.sched_setaffinity(0, [cores.get()])
    from jaxrv import cache

    cache.enable()


def each(function, items):
    """Map over processes, one on each core."""
    context, allowed = multiprocessing.get_context("spawn"), sorted(os.sched_getaffinity(0))
    cores = context.Queue()
    for core in allowed:
        cores.put(core)
    with context.Pool(len(allowed), _settle, (cores,)) as pool:
        return pool.map(function, items, chunksize=1)


def main(description, *studies):
    """Run the studies named on the command line, or all of them. Each takes the folder of real data."""
    from jaxrv import cache

    known = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of: {', '.join(known)}")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[3] / "shared/data")
    options = parser.parse_args()
    cache.enable()
    for name in options.studies or known:
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        known[name](options.data)
        sys.stdout.flush()
