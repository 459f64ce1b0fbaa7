"""One model of many simulated stars, which learns their eccentricities and their red noise together, by NumPyro's NUTS.

Each star has one transiting planet, so its period and conjunction are known. Its offset is integrated out.
It needs the population extra.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxrv

HIGHEST_K, HIGHEST_JITTER, SHAPES = 500.0, 5.0, (0.1, 50.0)
# The population: e is Beta(2, 6); the red noise's amplitude is log-normal, and its timescale is the same for all.
TRUE = {"mean_e": 0.25, "typical_red": 4.0, "red_spread": 0.3, "red_time": 20.0}


def simulate(count: int, red: float = TRUE["typical_red"]) -> tuple[list[jaxrv.RVData], dict[str, np.ndarray]]:
    """Every conjunction is at time zero."""
    random, stars = np.random.default_rng(0), []
    ranges = {"period": (10, 60), "k": (20, 40), "omega": (-np.pi, np.pi)}
    truth = {name: random.uniform(*ends, count) for name, ends in ranges.items()} | {"e": random.beta(2, 6, count)}
    for period, k, omega, e in zip(*truth.values(), strict=True):
        time = np.sort(random.choice(300, 40, replace=False)) - 150.0
        curve = jaxrv.radial_velocity(time, period, k, e, omega, jaxrv.periastron_time(0.0, period, e, omega))
        amplitude = red * np.exp(random.normal(0, TRUE["red_spread"]))
        covariance = amplitude**2 * np.exp(-np.abs(time[:, None] - time) / TRUE["red_time"]) + 1.2**2 * np.eye(40)
        stars.append(jaxrv.RVData(time, curve + np.linalg.cholesky(covariance) @ random.normal(size=40), np.ones(40)))
    return stars, truth


def model(batch, period):
    a, b = (numpyro.sample(name, dist.LogUniform(*SHAPES)) for name in "ab")
    numpyro.deterministic("mean_e", a / (a + b))
    typical_red = numpyro.sample("typical_red", dist.LogUniform(0.1, 30.0))
    red_spread = numpyro.sample("red_spread", dist.HalfNormal(0.5))
    red_time = numpyro.sample("red_time", dist.LogUniform(2.0, 300.0))
    with numpyro.plate("star", len(period)):
        e = numpyro.sample("e", dist.Beta(a, b))
        k = numpyro.sample("k", dist.Uniform(0, HIGHEST_K))
        x, y = (numpyro.sample(name, dist.Normal()) for name in "xy")  # their angle is uniform, and has no edge
        jitter = numpyro.sample("jitter", dist.Uniform(0, HIGHEST_JITTER))
        red_amplitude = typical_red * jnp.exp(red_spread * numpyro.sample("red_score", dist.Normal()))
    omega = jnp.arctan2(y, x)
    t_periastron = jaxrv.periastron_time(-batch.epoch, period, e, omega)
    columns = {"period": period, "k": k, "e": e, "omega": omega, "t_periastron": t_periastron, "jitter": jitter}
    log_likelihood = jaxrv.log_likelihood(
        batch,
        **{name: each[:, None] for name, each in columns.items()},
        red_amplitude=red_amplitude,
        red_time=jnp.full(len(period), red_time),
    )
    numpyro.factor("velocities", log_likelihood.sum())


def joint_draws(stars, truth, draws: int) -> dict[str, np.ndarray]:
    """`stars` may also be results, which bring their screened rows and their steps."""
    start = {"k": truth["k"], "e": truth["e"], "x": np.cos(truth["omega"]), "y": np.sin(truth["omega"])}
    kernel = NUTS(model, init_strategy=init_to_value(values=start), max_tree_depth=7)
    sampler = MCMC(kernel, num_warmup=200, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), jaxrv.stack(stars), truth["period"])
    return sampler.get_samples()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = joint_draws(*simulate(10), draws=300)
    for name, value in TRUE.items():
        print(f"{name}: {found[name].mean():.2f} +/- {found[name].std():.2f}, and the truth is {value}.")
