"""`plan`: the coming nights that would tell the most."""

import time as clock
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.data.observations import FULL_DATE, RVData
from jaxrv.data.reading.cells import UNIX_EPOCH
from jaxrv.data.reading.units import possible_offsets
from jaxrv.data.times import in_own_system
from jaxrv.errors import InputError, unknown_name
from jaxrv.planning import sky
from jaxrv.posterior import predict

_DRAWS, _BATCH = 512, 64
_STEP, _MOST_CANDIDATES, _LONGEST = 1 / 48, 4000, 3660  # days, times, days


@dataclass(frozen=True, repr=False)
class Plan:
    """The best `time` of each of the best nights, best first, in the data's system, with the `bits` expected."""

    time: np.ndarray
    bits: np.ndarray
    dates: list[str]  # UTC
    candidates: np.ndarray  # every time that was weighed
    candidate_bits: np.ndarray
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        rows = zip(self.time.tolist(), self.dates, self.bits.tolist(), strict=True)
        return {
            "times": [{"time": time, "date": date, "bits": bits} for time, date, bits in rows],
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        rows = [f"{row['date']}  {row['time']:13.3f}  {row['bits']:6.3f}" for row in self.summary()["times"]]
        return "\n".join([f"{'Date (UTC)':16}  {'Time (d)':>13}  Expected information (bits)", *rows])


def information(mean: jax.Array, sd: jax.Array, normal: jax.Array) -> jax.Array:
    """The mutual information, in bits, between a new velocity and the parameters.

    `mean` is (time, draw), `sd` is the velocity's scatter about it, and `normal` has one deviate for each draw.
    """

    def at(centre: jax.Array) -> jax.Array:
        misfit = (((centre + sd * normal)[:, None] - centre) / sd) ** 2 / 2
        return -jnp.log2(jnp.exp(normal[:, None] ** 2 / 2 - misfit).mean(1)).mean()

    return jax.lax.map(at, mean)


_information = runtime.Compiled(information)


def expected_bits(result: Result, time: np.ndarray, instrument: int) -> np.ndarray:
    problem, draws = result.fitted.problem, result.fitted.some(_DRAWS)
    # Coming nights are taken to be too far off for the correlated noise to be foreseen.
    rows = problem.rows_at(np.zeros(1), np.array([instrument]))
    noises = [draws.take(index).noise for index in range(len(draws.period))]
    variance = np.ravel([problem.noise.variance(own, rows) + problem.noise.matrix(own, rows, rows) for own in noises])
    variance += np.median(problem.variance[problem.members[instrument]])
    count = len(variance)
    offsets = [column.at(rows)[0] if column.entry.variable.name == "offset" else 0 for column in problem.columns]
    normal = np.random.default_rng(0).permutation(ndtri((np.arange(count) + 0.5) / count))
    bits = []
    with runtime.numerics():
        for batch in np.pad(time, (0, -len(time) % _BATCH), "edge").reshape(-1, _BATCH):
            moving = predict.star_velocity(problem, draws, batch - problem.epoch, instrument)
            mean = moving.T + draws.linear @ offsets
            # One jitter for all draws: any time tells as much about it as any other, and it would only add noise.
            bits.append(_information(mean, np.sqrt(np.median(variance)), normal))
    return np.maximum(np.concatenate(bits)[: len(time)], 0)


def _time_system(data: RVData, asked: float | None) -> tuple[float, list[str]]:
    known = asked if asked is not None else 0.0 if data.time[0] > FULL_DATE else data.time_offset
    if known is not None:
        return known, []
    possible = possible_offsets(data.time)
    if not possible:
        raise InputError("the data's times are not Julian dates. Give --time-offset, with what makes them so.")
    doubt = "For MJD the dates are half a day out" if possible[0] == 2400000 else "If they are not, the dates are wrong"
    return possible[0], [f"The data's times were taken as JD - {possible[0]:.0f}. {doubt}: give --time-offset."]


def soonest(data: RVData) -> float:
    """Now, or the last observation if that is later, in the data's system."""
    return max(float(data.time.max()), UNIX_EPOCH + clock.time() // 86400 - _time_system(data, None)[0])


def plan(
    result: Result,
    start: ArrayLike,
    end: ArrayLike,
    *,
    count: int = 10,
    coordinates: tuple[float, float] | None = None,
    site: tuple[float, float] | None = None,
    instrument: str | None = None,
    time_offset: float | None = None,
) -> Plan:
    """Rank times by the information that one observation is expected to give, under the whole posterior.

    - `start`, `end`: dates such as "2027-03-01", or times in the data's system.
    - `coordinates`, `site`: (RA, Dec) and (latitude, east longitude) in degrees, to keep to when the star is up at
      night.
    - `instrument`: whose errors and jitter to assume. By default, the one used last.
    - `time_offset`: what makes the data's times Julian dates, if their file did not say.
    """
    data = result.data
    data.need_velocities("a plan")
    if (coordinates is None) != (site is None):
        raise InputError("give both the star's coordinates and the site, or neither.")
    instrument = instrument or data.instrument[np.argmax(data.time)]
    if instrument not in data.instruments:
        raise unknown_name("instrument", instrument, data.instruments)
    offset, warnings = _time_system(data, time_offset)
    first, last = (float(in_own_system(data, sky.to_time(each, offset))[0]) for each in (start, end))
    if not 0 < last - first <= _LONGEST or count < 1:
        raise InputError("the end must come after the start, by ten years at most, and the count must be at least 1.")
    time = np.arange(first, last, _STEP)
    if coordinates and site:
        time = time[sky.observable(time + offset, coordinates, site)]
        if not len(time):
            raise InputError("the star is never 30 degrees up at night between those dates. Try others.")
    time = time[:: 1 + len(time) // _MOST_CANDIDATES]
    bits = expected_bits(result, time, data.instruments.index(instrument))
    order = np.argsort(-bits, kind="stable")
    night = np.floor(time + offset + (site[1] / 360 if site else 0))  # from local noon to noon
    best = order[np.sort(np.unique(night[order], return_index=True)[1])][:count]
    warnings += ["The fit did not converge, so this plan is as uncertain as it is."] * (
        not result.fitted.record.summary["converged"]
    )
    return Plan(time[best], bits[best], [sky.calendar_date(each + offset) for each in time[best]], time, bits, warnings)
