"""The posterior as a smooth density with no bounds, for other samplers and for models that embed this one."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.kinds import Array
from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN, conjunction_anomaly, wrap
from jaxrv.posterior import likelihood
from jaxrv.posterior.series import pack
from jaxrv.posterior.space import Space
from jaxrv.posterior.variables import other_variables, to_variables


@dataclass(frozen=True, eq=False)
class Target:
    """A posterior for `jit`, `vmap` and `grad`. Get one from `jaxrv.target` or `Result.target`.

    - `position`: a flat array at the best fit. Each coordinate is unbounded, and the posterior's width in it is near 1.
    - `log_density(position)`: ln(prior x likelihood x Jacobian). Turn on float64 in JAX to resolve it.
    - `parameters(position)`: "period", "k", "e", "omega" and the rest, as in `Result.posterior`, for one draw.
    - `log_likelihood(position)`, `log_prior(position)`: the two parts that add up to `log_density`, for tempering or
      for another prior. The second holds the Jacobian, so it is the prior's density over the positions.

    Example:

        gradient = jax.grad(target.log_density)(target.position)
    """

    position: np.ndarray
    log_density: Callable[[jax.Array], Array]
    parameters: Callable[[jax.Array], dict[str, jax.Array]]
    log_likelihood: Callable[[jax.Array], Array]
    log_prior: Callable[[jax.Array], Array]


def make_target(problem: Problem, best: Parameters, near: Parameters) -> Target:
    """Centre it on the single draw `best`, and scale it to the draws `near` that."""
    draws = concatenate([best.take(np.newaxis), near])
    space, named, order = (
        Space(problem, draws, direct=True),
        to_variables(problem, draws, draws),
        np.argsort(best.period),
    )
    points = space.encode(draws)
    # A best fit on an end of its prior lies at infinity, so it is brought in to where there are draws.
    lowest, low, high, highest = np.quantile(points[1:], [0, 0.16, 0.84, 1], axis=0)
    origin, scale = np.clip(points[0], lowest, highest), np.where(high > low, (high - low) / 2, 1)
    series = pack(problem, best.planets, 2 * best.planets + len(problem.columns) + 1, broadcast=True)

    def decode(position: jax.Array) -> tuple[Array, Parameters, Array]:
        return space.decode((origin + scale * jnp.asarray(position))[None])

    def log_prior(position: jax.Array) -> Array:
        table, theta, log_volume = decode(position)
        return (space.log_prior(table, theta) + log_volume)[0] + np.log(scale).sum()

    def log_likelihood(position: jax.Array) -> Array:
        with jax.default_matmul_precision("highest"):  # in float32, a GPU would take TF32
            theta, rows = decode(position)[1], jax.tree.map(jnp.asarray, series)
            own = (
                likelihood.log_likelihood(theta.take(0), rows, problem.noise, problem.centre) if len(problem.rv) else 0
            )
            return jnp.asarray(own + sum(each.log_likelihood(theta)[0] for each in problem.observations))

    def log_density(position: jax.Array) -> Array:
        return log_prior(position) + log_likelihood(position)

    def parameters(position: jax.Array) -> dict[str, jax.Array]:
        theta = decode(position)[1].take(0)
        found = {"period": theta.period, "k": theta.k, "e": theta.e, "omega": wrap(theta.omega, named["omega"][0])}
        for name, anomaly in (("t_periastron", 0), ("t_conjunction", conjunction_anomaly(theta.e, theta.omega))):
            turns = wrap(anomaly - theta.phase, TURN * (named[name][0] - problem.epoch) / theta.period) / TURN
            found[name] = problem.epoch + theta.period * turns
        found |= other_variables(problem, theta)
        return {
            name: jnp.asarray(x[order] if problem.dimensions.get(name) == "planet" else x) for name, x in found.items()
        }

    return Target(np.zeros(len(origin)), log_density, parameters, log_likelihood, log_prior)
