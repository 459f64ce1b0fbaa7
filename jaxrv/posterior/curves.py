"""The planets' columns of the design matrix in the compiled programs: two for each slot, of any kind of curve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxrv.kinds import Array, Numbers
from jaxrv.model.datasets.base import Motion, observed
from jaxrv.model.parameters import Parameters
from jaxrv.orbits import n_body
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import basis
from jaxrv.posterior.series import Series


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
        reflex, intact = n_body.integrate(start, series.itinerary, lambda state: state.reflex, series.turns)
        return cls(theta, series, dtype, jnp.where(intact, 0, -jnp.inf), jnp.where(intact, reflex, 0) / (k + 1e-300))

    def _changed(self, pair: tuple[Array, Array], index: Array | int, slot: Array) -> list[Array]:
        """From Keplerian curves at one block's rows, as (row, walker) for one slot or as (row, slot) for one walker."""
        theta, series, found = self.theta, self.series, [curve.astype(self.series.share.dtype) for curve in pair]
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

    def whole(self) -> tuple[Array, Array]:
        """Give the two curves of every planet, as (planet, row), for one walker and one block."""
        theta = self.theta
        cycles = self.series.rows.time[0] / theta.period[:, None] + theta.phase[:, None] / TURN
        along, across = basis(cycles, theta.e[:, None], self.dtype)
        changed = self._changed((along.T, across.T), 0, jnp.arange(len(along)))
        return changed[0].T, changed[1].T

    def written(self, index: Array, planets: Array, table: Array) -> Array:
        """Write the curves of the planets in use into one block's table, which is (column, row, walker)."""
        theta, time = self.theta, self.series.rows.time[index]
        frequency, turns, put = 1 / theta.period, theta.phase / TURN, lax.dynamic_update_index_in_dim

        def add(slot: Array, table: Array) -> Array:
            pair = basis(time[:, None] * frequency[slot] + turns[slot], theta.e[slot], self.dtype)
            along, across = self._changed(pair, index, slot)
            return put(put(table, along, 2 * slot, 0), across, 2 * slot + 1, 0)

        return lax.fori_loop(0, planets, add, table)
