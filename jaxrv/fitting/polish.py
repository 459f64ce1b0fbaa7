"""The maximum of the posterior, by gradient ascent from the best draw."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrv import algebra, runtime
from jaxrv.fitting.context import Context
from jaxrv.keys import Key
from jaxrv.posterior.coordinates import decode, encode, to_parameters
from jaxrv.posterior.density import log_posterior
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.posterior.series import pack
from jaxrv.posterior.space import Space, unpadded

_STEPS = 150


def program(space: Space, start: Array, axes: Array) -> Parameters:
    """Adam, along `axes` that make the posterior round. A step out of the prior goes back to the best point."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, _STEPS), b1=0.6)
    slope = jax.value_and_grad(lambda shift: -log_posterior(space, start + axes @ shift))

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        shift, state, best, lowest = carry
        value, gradient = slope(shift)
        best, lowest = jnp.where(value < lowest, shift, best), jnp.fmin(value, lowest)
        inside = jnp.isfinite(value + gradient.sum())
        update, state = optimiser.update(jnp.where(inside, gradient, 0), state)
        return (jnp.where(inside, shift + update, best), state, best, lowest), None

    zero = jnp.zeros_like(start)
    (_, _, best, _), _ = lax.scan(step, (zero, optimiser.init(zero), zero, jnp.inf), length=_STEPS)
    return to_parameters(space, decode(space, (start + axes @ best)[:, None])[0]).take((..., 0))


_compiled_program = runtime.compiled(program, keep=lambda space, *_: space.is_ours)


def arguments(key: Key, context: Context, well: Parameters, best: Parameters) -> tuple[Space, np.ndarray, np.ndarray]:
    space = context.space(well, best, collapsed=False)._replace(series=pack(context.problem, broadcast=True))
    points = encode(space, concatenate([best.take(np.newaxis), well]), key.generator())
    size = points.std(0)
    values, vectors = algebra.eigh(np.cov(points / (size + 1e-300), rowvar=False))
    return space, points[0], size[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def polish(key: Key, context: Context, well: Parameters, best: Parameters) -> Parameters:
    """`well` holds draws from the well of `best`."""
    found = jax.device_get(_compiled_program(*arguments(key, context, well, best)))
    return unpadded(context.problem, best.planets, found)
