"""The last climb, from the best draw to the maximum of prior times likelihood. optax's L-BFGS gives its directions."""

import jax
import numpy as np

from jaxrv import algebra, runtime
from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.problem import Problem
from jaxrv.posterior.density import LIKELIHOOD, PRIOR, Density
from jaxrv.posterior.series import capacity
from jaxrv.posterior.space import Space

_MOST_STEPS, _SETTLED = 40, 2e-4  # the latter in ln(prior x likelihood)
_NUDGE = 1e-3  # standard deviations, for the gradient
_LENGTHS = 2.0 ** np.array([3, 2, 1, 0, -1, -2, -4, -6, -8, -11])  # that are tried for each step, all at once


def _directions(places: jax.Array, gradients: jax.Array) -> jax.Array:
    """Give the direction downhill at each step of a path. optax is imported here, so a kept program need not wait."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=20, scale_init_precond=False)

    def step(state: optax.OptState, point: tuple[jax.Array, jax.Array]) -> tuple[optax.OptState, optax.Updates]:
        return lbfgs.update(point[1], state, point[0])[::-1]

    return -jax.lax.scan(step, lbfgs.init(places[0]), (places, gradients))[1]


_compiled_directions = runtime.Compiled(_directions, keep=lambda *_: True)


def polish(problem: Problem, mode: Parameters, best: Parameters) -> Parameters:
    """Give the maximum near the draw `best`. The draws from its `mode` set the scales."""
    near = concatenate([best.take(np.newaxis), mode])
    density = Density(Space(problem, near, direct=True))
    start, *others = density.space.encode(near)
    size, axes = len(start), algebra.cholesky(np.atleast_2d(np.cov(np.transpose(others)))).T

    def evaluated(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        record = density(start + places @ axes).record
        return np.nan_to_num(record[:, LIKELIHOOD] + record[:, PRIOR], nan=-1e300, neginf=-1e300), record

    if not size:
        return best
    path, place, (heights, records) = (
        np.zeros((2, _MOST_STEPS, capacity(size, 64))),
        np.zeros(size),
        evaluated(np.zeros((1, size))),
    )
    height, record = heights[0], records[0]
    for step in range(_MOST_STEPS):
        up, down = evaluated(place + _NUDGE * np.vstack([np.eye(size), -np.eye(size)]))[0].reshape(2, -1)
        path[:, step:, :size] = np.array([place, np.clip((down - up) / (2 * _NUDGE), -1e6, 1e6)])[:, None]
        direction = np.asarray(_compiled_directions(*map(runtime.on_host, path)))[step, :size]
        trials = place + np.vstack([_LENGTHS[:, None] * each for each in (direction, -path[1, step, :size])])
        heights, records = evaluated(trials)
        gain, chosen = heights.max() - height, np.argmax(heights)
        if gain > 0:
            place, height, record = trials[chosen], heights[chosen], records[chosen]
        if gain < _SETTLED:
            break
    return density.parameters(record[None]).take(0)
