"""The peers of dynamics.py, in their own environment: dynamics_peers.py JOB.json OUT.npz.

A point is two periods, K, e, omega and mean anomalies, and then the offset, the inclination and the jitter.
"""

import json
import sys
import timeit
from pathlib import Path

import common
import numpy as np

STEPS_PER_ORBIT = 20  # of the inner planet, as both manuals advise


def masses(point, star_mass, xp=np):
    period, k, e = point[:6].reshape(3, 2)
    return k / xp.sin(xp.radians(point[11])) * xp.sqrt(1 - e**2) * (period / 365.25 * star_mass**2) ** (1 / 3) / 29785


def run_emcee(job):
    """With differential moves, from our posterior, in the usual sqrt(e) (cos, sin) omega and mean longitude."""
    import emcee

    time, rv, variance, starts = (np.array(job[name]) for name in ("time", "rv", "variance", "starts"))
    step = starts[0, 0] / STEPS_PER_ORBIT

    def log_posterior(point):
        x, y, longitude = point[4:10].reshape(3, 2)
        e, omega = x**2 + y**2, np.arctan2(y, x)
        if e.max() > 0.9 or not 1 < point[11] < 90 or point[12] < 0:
            return -np.inf
        mass = masses(np.r_[point[:4], e, point[6:]], job["star_mass"])
        planets = np.transpose([mass, point[:2], e, omega, longitude - omega])
        model, total = (
            common.rebound_velocity(time, job["star_mass"], planets, point[11], step),
            variance + point[12] ** 2,
        )
        return np.log(np.sin(np.radians(point[11]))) - np.sum((rv - point[10] - model) ** 2 / total + np.log(total)) / 2

    order = np.argsort(starts[0, :2])
    period, k, e, omega, anomaly = starts[:, :10].reshape(-1, 5, 2)[..., order].swapaxes(0, 1)
    disc, longitude = np.sqrt(e) * np.exp(1j * omega), np.unwrap(omega + anomaly, axis=0)
    sampler = emcee.EnsembleSampler(len(starts), 13, log_posterior, moves=emcee.moves.DEMove())
    state = sampler.run_mcmc(np.hstack([period, k, disc.real, disc.imag, longitude, starts[:, 10:]]), 200)
    sampler.reset()
    seconds = timeit.timeit(lambda: sampler.run_mcmc(state, job["options"]["steps"]), number=1)
    chain = np.moveaxis(sampler.get_chain(), -1, 0)
    judged = *chain[:4], *(chain[4:6] ** 2 + chain[6:8] ** 2), *chain[10:]
    names = ("period1", "period2", "k1", "k2", "e1", "e2", "offset", "inclination", "jitter")
    return dict(zip(names, judged, strict=True)) | {"seconds": seconds}


def timings(curve, job):
    """Seconds for one likelihood, for one gradient, and for each of 64 likelihoods at once."""
    import jax
    import jax.numpy as jnp

    def log_likelihood(point):
        total = jnp.array(job["variance"]) + point[12] ** 2
        return -jnp.sum((jnp.array(job["rv"]) - point[10] - curve(point)) ** 2 / total + jnp.log(total)) / 2

    def seconds(function, argument):
        program = jax.jit(function)
        assert np.isfinite(program(argument)).all()
        return min(timeit.repeat(lambda: program(argument).block_until_ready(), number=1, repeat=30))

    point = np.array(job["starts"][0])
    point[:10] = point[:10].reshape(5, 2)[:, np.argsort(point[:2])].ravel()
    return {
        "likelihood": seconds(log_likelihood, point),
        "gradient": seconds(jax.grad(log_likelihood), point),
        "likelihood, among 64": seconds(jax.vmap(log_likelihood), np.tile(point, (64, 1))) / 64,
    }


def run_jnkepler(job):
    import jax.numpy as jnp
    from jnkepler.nbodyrv import NbodyRV

    time = np.array(job["time"])
    step = min(job["starts"][0][:2]) / STEPS_PER_ORBIT
    system = NbodyRV(time[0] - 2 * step, time[-1] + 2 * step, step)

    def curve(point):
        elements = dict(zip(("period", "k", "ecc", "omega", "ma"), point[:10].reshape(5, 2), strict=True))
        elements |= {"pmass": masses(point, job["star_mass"], jnp), "smass": job["star_mass"]}
        return jnp.sin(jnp.radians(point[11])) * system.get_rv(time, elements)

    return timings(curve, job)


if __name__ == "__main__":
    job = json.loads(Path(sys.argv[1]).read_text())
    np.savez(sys.argv[2], **globals()[f"run_{job['peer']}"](job))
