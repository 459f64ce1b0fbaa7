"""Gradients of the model: forecast the errors of an orbit before observing it, from the Fisher matrix."""

import jax
import jax.numpy as jnp

import jaxrv

jax.config.update("jax_enable_x64", True)

orbit = {"period": 42.0, "k": 5.0, "e": 0.3, "omega": 1.0, "t_periastron": 10.0}
time, error = jnp.linspace(0, 400, 60), 1.5

slopes = jax.jacfwd(lambda values: jaxrv.radial_velocity(time, *values))(jnp.array(list(orbit.values())))
covariance = jnp.linalg.inv(slopes.T @ slopes / error**2)
for (name, value), variance in zip(orbit.items(), jnp.diag(covariance), strict=True):
    print(f"{name:13} {value:5.1f} +/- {variance**0.5:.3f}")
