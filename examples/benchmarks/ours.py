"""Measure jaxrv on one problem, in a process of its own: ours.py JOB.json OUT.npz. See speed.py."""

import json
import resource
import sys
import time
import timeit
from pathlib import Path

import dynamics_peers
import jax
import numpy as np

import jaxrv
from jaxrv import runtime
from jaxrv.fitting import production
from jaxrv.posterior.density import Density
from jaxrv.posterior.prior import prior_sample
from jaxrv.posterior.space import Space


def seconds_per_point(problem, draws):
    """The whole density as the search and the sampler call it, with the host's part and the linear parameters."""
    density = Density(Space(problem, draws))
    position, random = density.space.encode(draws), np.random.default_rng(0)
    return min(timeit.repeat(lambda: density(position, random), number=1, repeat=50)) / len(position)


def run_kernel(job):
    fitted = jaxrv.load(job["result"]).fitted
    mean = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(job["eccentricities"]), 4096))

    def solves(mean, e):
        return jax.lax.map(lambda pair: jaxrv.solve_kepler(*pair), (mean, e))

    def seconds(function, *arguments):
        program, arguments = runtime.Compiled(function), jax.device_put(arguments)
        return min(timeit.repeat(lambda: program(*arguments).block_until_ready(), number=1, repeat=100))

    # In blocks of 1024, as in the likelihood, so that the arrays stay in the cache.
    blocks = np.tile(mean.reshape(-1, 1024), (4, 1)), np.tile(np.repeat(job["eccentricities"], 4), 4)
    return {
        "solve": seconds(solves, *blocks) / blocks[0].size,
        "call": seconds_per_point(fitted.problem, fitted.some(1024 if runtime.on_cpu() else 8192)),
    }


def run_process(job):
    """Each walker's whole likelihood, with its two planets, under red noise and two harmonics of a rotation."""
    plain, walkers = jaxrv.load(job["result"]).fitted, 1024
    problem = plain.problem.varied(noise=("red", "spots"), rotation_period=25.0)
    noise = prior_sample(problem, 0, walkers, np.random.default_rng(0)).noise
    return {"call": seconds_per_point(problem, plain.some(walkers).with_noise(noise))}


def run_n_body(job):
    time, step = np.array(job["time"]), jaxrv.load(job["result"]).summary()["dynamics"]["step"]

    def curve(point):
        orbits = point[:10].reshape(5, 2)
        return jaxrv.n_body_velocity(time, *orbits, star_mass=job["star_mass"], inclination=point[11], step=step)

    return dynamics_peers.timings(curve, job)


def run_fit(job):
    """One fit. Its seconds run from the first draw that is kept to the end of writing the result."""
    stored, spent, sample = jaxrv.load(job["result"]), [], production.until_converged

    def timed(*arguments):
        start = time.perf_counter()
        run, diagnoses = sample(*arguments)
        spent.append((start, time.perf_counter() - start, len(run.record) * run.thin))
        return run, diagnoses

    production.until_converged = timed
    start = time.perf_counter()
    result = jaxrv.fit(stored.data, len(stored.best["period"]), model=stored.model, **job["options"])
    result.save("result")
    total, sampling = time.perf_counter() - start, sum(seconds for _, seconds, _ in spent)
    seconds = start + total - spent[0][0]
    draws = {
        f"{name}{i + 1}": column.T
        for name in ("period", "k", "e", "offset", "jitter", "inclination", *job["process"].values())
        if name in result.posterior
        for i, column in enumerate(np.moveaxis(np.atleast_3d(result.posterior[name]), -1, 0))
    }
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return draws | {"seconds": seconds, "sampling": sampling, "total": total, "steps": spent[-1][2], "memory": memory}


if __name__ == "__main__":
    runtime.alone_in_process()
    job = json.loads(Path(sys.argv[1]).read_text())
    with runtime.numerics():
        np.savez(sys.argv[2], **globals()[f"run_{job['peer']}"](job))
