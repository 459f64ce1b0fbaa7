"""The planets' columns of the design matrix in the compiled programs: two for each slot, of any kind of curve."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv.kinds import Array, Numbers
from jaxrv.model.datasets.base import Motion, observed
from jaxrv.orbits import n_body
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import basis
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.series import Series

Total = TypeVar("Total")


class Curves(NamedTuple):
    """For parameters with walkers on the last axis, or with no such axis."""

    theta: Parameters
    series: Series
    dtype: DTypeLike | None
    log_allowed: Numbers = 0.0  # minus infinity after a close encounter
    integrated: Array | None = None  # (stop, interacting planet, ...): its part of the star's velocity, over its K

    @classmethod
    def of(cls, theta: Parameters, series: Series, dtype: DTypeLike | None) -> "Curves":
        if series.itinerary is None:
            return cls(theta, series, dtype)
        period, k, e, omega, phase = (values[series.interacting] for values in theta.orbits.values())
        k /= jnp.sin(jnp.radians(theta.geometry["inclination"][0]))
        start = n_body.system(period, k, e, omega, basis(phase / TURN, e), theta.geometry["star_mass"][0])
        reflex, intact = n_body.integrate(start, series.itinerary, lambda state: state.reflex)
        return cls(theta, series, dtype, jnp.where(intact, 0, -jnp.inf), jnp.where(intact, reflex, 0) / (k + 1e-300))

    def _changed(self, pair: tuple[Array, Array], index: Array | int, slot: Array) -> list[Array]:
        """From Keplerian curves at one block's rows, as (row, walker) for one slot or as (row, slot) for one walker."""
        theta, series, found = self.theta, self.series, [curve.astype(self.series.rv.dtype) for curve in pair]
        if series.datasets:
            motion = Motion(
                found[0], found[1], theta.period[slot], theta.e[slot], slot, series.rows.time[index][:, None]
            )
            found = list(
                observed([(kind, own[index][:, None]) for kind, own in series.datasets], motion, theta.geometry)
            )
        if self.integrated is not None and series.itinerary is not None:
            # Its K and omega have coordinates, so any two columns will do that add up to its curve.
            match, omega = jnp.asarray(series.interacting) == slot[..., None], theta.omega[slot]
            own = self.integrated[series.itinerary.place[index]][:, match.argmax(-1)]
            found = [
                jnp.where(match.any(-1), own * f(omega), x) for f, x in zip((jnp.cos, jnp.sin), found, strict=True)
            ]
        if (traces := series.rows.traces) is not None:  # an indicator shows no planet
            found = [curve * (traces.indicator[index] < 0)[:, None] for curve in found]
        return found

    def whole(self) -> Array:
        """For one walker and one block, as (2 planets, row): every planet's first curve, then every planet's second."""
        theta = self.theta
        cycles = self.series.rows.time[0] / theta.period[:, None] + theta.phase[:, None] / TURN
        along, across = basis(cycles, theta.e[:, None], self.dtype)
        return jnp.concatenate([each.T for each in self._changed((along.T, across.T), 0, jnp.arange(len(along)))])

    def fold(self, index: Array, planets: np.int32, use: Callable[..., Total], start: Total) -> Total:
        """Fold `use` over the planets in use, giving it each one's curves in one block, as (row, walker)."""
        theta, time = self.theta, self.series.rows.time[index]
        frequency, turns = 1 / theta.period, theta.phase / TURN

        def add(slot: Array, total: Total) -> Total:
            pair = basis(time[:, None] * frequency[slot] + turns[slot], theta.e[slot], self.dtype)
            return use(total, slot, *self._changed(pair, index, slot))

        return lax.fori_loop(0, planets, add, start) if len(frequency) else start
