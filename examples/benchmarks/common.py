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


def double_lined(random, time, orbit, q, error, jitters=(0.0, 0.0), offsets=(0.0, 0.0), planets=()):
    """Both stars at every time. The `planets` go round the two."""
    import jaxrv

    own, shared = velocity(time, *orbit), sum(velocity(time, *each) for each in planets)
    rv = [
        gain * own + shared + offset + random.normal(0, np.hypot(error, jitter), len(time))
        for gain, jitter, offset in zip((1, -1 / q), jitters, offsets, strict=True)
    ]
    both = np.tile(time, 2)
    return jaxrv.RVData(both, np.hstack(rv), error + 0 * both, component=np.repeat([1, 2], len(time)))


def rebound_velocity(time, star_mass, planets, inclination=90.0, step=None):
    """The star's velocity by REBOUND: IAS15, or WHFast with a `step`. Times count from the epoch, and rise.

    Each planet is (mass in suns, period, e, omega, mean anomaly), in Jacobi coordinates.
    """
    import rebound

    found = np.empty(len(time))
    for rows in (np.flatnonzero(time >= 0), np.flatnonzero(time < 0)[::-1]):
        system = rebound.Simulation()
        system.G = 1.3271244e20 / 86400  # lengths in m/s times days
        system.add(m=star_mass)
        for mass, period, e, omega, anomaly in planets:
            system.add(m=mass, P=period, e=e, omega=omega, M=anomaly)
        system.move_to_com()
        if step:
            system.integrator, system.dt = "whfast", step
        star = system.particles[0]
        for row in rows:
            system.integrate(time[row])
            found[row] = -star.vy
    return np.sin(np.radians(inclination)) * found


def resonant_pair(random, rows=60, span=600, star_mass=0.5):
    """Two giants in the 2:1 resonance, at any inclination above 20 degrees; their Jupiter masses, and that angle."""
    import jaxrv

    time, period = nights(random, rows, span), random.uniform(25, 35)
    masses, omega = random.uniform([0.6, 1.5], [1.0, 2.5]), random.uniform(-np.pi, np.pi)
    inclination = np.degrees(np.arccos(random.uniform(0, np.cos(np.radians(20)))))
    planets = [
        (masses[0] / 1047.57, period, random.uniform(0.15, 0.25), omega, 0.0),
        (
            masses[1] / 1047.57,
            period * random.uniform(2.0, 2.04),
            random.uniform(0.02, 0.06),
            omega,
            random.normal(0, 0.1),
        ),
    ]
    rv = rebound_velocity(time - random.uniform(time[0], time[-1]), star_mass, planets, inclination)
    return jaxrv.RVData(time, rv + random.normal(0, 2**0.5, rows), np.ones(rows), name="simulated"), masses, inclination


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
    from jaxrv import runtime

    runtime.alone_in_process()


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
    from jaxrv import runtime

    known = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of: {', '.join(known)}")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[3] / "shared/data")
    options = parser.parse_args()
    runtime.alone_in_process()
    for name in options.studies or known:
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        known[name](options.data)
        sys.stdout.flush()
