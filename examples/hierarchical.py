"""A joint model of simulated stars and their eccentricity distribution, sampled by NumPyro's NUTS.

Each star has one transiting planet, so its period and conjunction are known. It needs the population extra.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxrv

HIGHEST_K, HIGHEST_JITTER, OFFSET_SD, SHAPES = 500.0, 5.0, 10.0, (0.1, 50.0)


def simulate(count: int) -> tuple[list[jaxrv.RVData], dict[str, np.ndarray]]:
    """Every conjunction is at time zero."""
    random, stars = np.random.default_rng(0), []
    ranges = {"period": (10, 60), "k": (10, 30), "omega": (-np.pi, np.pi)}
    truth = {name: random.uniform(*ends, count) for name, ends in ranges.items()} | {"e": random.beta(2, 6, count)}
    for period, k, omega, e in zip(*truth.values(), strict=True):
        time = np.sort(random.choice(300, 30, replace=False)) - 150.0
        curve = jaxrv.radial_velocity(time, period, k, e, omega, jaxrv.periastron_time(0.0, period, e, omega))
        stars.append(jaxrv.RVData(time, curve + random.normal(0, 2.2, 30), np.full(30, 2.0)))
    return stars, truth


def model(batch, period):
    a, b = (numpyro.sample(name, dist.LogUniform(*SHAPES)) for name in "ab")
    with numpyro.plate("star", len(period)):
        e = numpyro.sample("e", dist.Beta(a, b))
        k = numpyro.sample("k", dist.Uniform(0, HIGHEST_K))
        x, y = (numpyro.sample(name, dist.Normal()) for name in "xy")  # their angle is uniform, and has no edge
        offset = numpyro.sample("offset", dist.Normal(0, OFFSET_SD))
        jitter = numpyro.sample("jitter", dist.Uniform(0, HIGHEST_JITTER))
    omega = jnp.arctan2(y, x)
    t_periastron = jaxrv.periastron_time(-batch.epoch, period, e, omega)
    values = {
        "period": period,
        "k": k,
        "e": e,
        "omega": omega,
        "t_periastron": t_periastron,
        "offset": offset,
        "jitter": jitter,
    }
    numpyro.factor(
        "velocities", jaxrv.log_likelihood(batch, **{name: each[:, None] for name, each in values.items()}).sum()
    )


def joint_draws(stars, truth, draws: int) -> dict[str, np.ndarray]:
    start = {"k": truth["k"], "e": truth["e"], "x": np.cos(truth["omega"]), "y": np.sin(truth["omega"])}
    kernel = NUTS(model, init_strategy=init_to_value(values=start), max_tree_depth=8)
    sampler = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), jaxrv.stack(stars), truth["period"])
    return sampler.get_samples()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = joint_draws(*simulate(8), draws=500)
    mean = found["a"] / (found["a"] + found["b"])
    print(f"Mean eccentricity {mean.mean():.2f} +/- {mean.std():.2f}; the stars were drawn from a population at 0.25.")
