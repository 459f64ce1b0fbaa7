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
from jaxrv.fitting.context import Context
from jaxrv.posterior.likelihood import ensemble_log_likelihood
from jaxrv.search.noise_fit import prior_draws


def run_kernel(job):
    result, repeats, walkers = jaxrv.load(job["result"]), 50, 128 if runtime.on_cpu() else 8192
    mean = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(job["eccentricities"]), 4096))
    context = Context.of(result.fitted.problem, result.fitted.settings)

    def solves(mean, e):
        return jax.lax.map(lambda pair: jaxrv.solve_kepler(*pair), (mean, e))

    def calls(theta, series):
        def call(step):
            return ensemble_log_likelihood(
                theta._replace(phase=theta.phase + step), series, 2, result.fitted.problem.noise
            )

        return jax.lax.map(call, 1e-6 * np.arange(repeats))

    def seconds(function, *arguments):
        program, arguments = runtime.Compiled(function), jax.device_put(arguments)
        return min(timeit.repeat(lambda: program(*arguments).block_until_ready(), number=1, repeat=100))

    # In blocks of 1024, as in the likelihood, so that the arrays stay in the cache.
    blocks = np.tile(mean.reshape(-1, 1024), (4, 1)), np.tile(np.repeat(job["eccentricities"], 4), 4)
    theta = jax.tree.map(np.transpose, result.fitted.some(walkers))
    return {
        "solve": seconds(solves, *blocks) / blocks[0].size,
        "call": seconds(calls, theta, context.series) / (repeats * walkers),
    }


def run_process(job):
    """Each walker's whole likelihood, with its two planets, under red noise and two harmonics of a rotation."""
    plain, walkers = jaxrv.load(job["result"]).fitted, 64
    problem = plain.problem.varied(noise=("red", "spots"), rotation_period=25.0)
    theta = plain.some(walkers).with_noise(prior_draws(problem, walkers, np.random.default_rng(0))).map(np.transpose)
    program = runtime.Compiled(lambda theta, series: ensemble_log_likelihood(theta, series, 2, problem.noise))
    arguments = jax.device_put((theta, Context.of(problem, plain.settings).series))
    return {"call": min(timeit.repeat(lambda: program(*arguments).block_until_ready(), number=1, repeat=200)) / walkers}


def run_n_body(job):
    time, step = np.array(job["time"]), jaxrv.load(job["result"]).summary()["dynamics"]["step"]

    def curve(point):
        orbits = point[:10].reshape(5, 2)
        return jaxrv.n_body_velocity(time, *orbits, star_mass=job["star_mass"], inclination=point[11], step=step)

    return dynamics_peers.timings(curve, job)


def run_fit(job):
    """One fit. Its seconds run from the first draw that is kept to the end of writing the result."""
    stored, spent, extend = jaxrv.load(job["result"]), [], production._extended

    def timed(*arguments):
        start = time.perf_counter()
        ensembles, chains = extend(*arguments)
        spent.append((start, time.perf_counter() - start, chains.steps))
        return ensembles, chains

    production._extended = timed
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
