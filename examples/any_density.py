"""The sampler on a problem that is not about planets: a decay curve, fitted to simulated counts."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrv

time = np.linspace(0, 10, 40)
counts = np.random.default_rng(0).poisson(200 * np.exp(-time / 2.5) + 5)


def log_density(point):
    height, lifetime, background = jnp.exp(point)
    rate = height * jnp.exp(-time / lifetime) + background
    return jax.scipy.stats.poisson.logpmf(counts, rate).sum() - jnp.sum((point / 3) ** 2) / 2


walkers = jnp.log(jnp.array([100.0, 1.0, 10.0])) + 0.1 * jax.random.normal(jax.random.key(0), (64, 3))
for move in ("stretch", "differential", "mixture"):
    kept = jaxrv.sample(jax.random.key(1), log_density, walkers, 2000, move=move).positions[500:]
    lifetime, slowest = np.exp(kept[..., 1]), jaxrv.autocorrelation_time(kept).max()
    print(f"{move:13} lifetime {lifetime.mean():.2f} +/- {lifetime.std():.2f}, autocorrelation time {slowest:.1f}")
