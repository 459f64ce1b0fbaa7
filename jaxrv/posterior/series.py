"""The observations as the compiled programs take them: padded, so that one program serves many stars."""

from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.kinds import Array, Index
from jaxrv.model.datasets.base import Dataset
from jaxrv.model.datasets.sky import Sky
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Rows, Traces
from jaxrv.orbits import n_body

BLOCK = 16  # rows at a time on a CPU: with half an ensemble, a block's arrays stay in the first-level cache
_LEAST_COLUMNS = 4


class Series(NamedTuple):
    """Arrays over (block, row). Padding has no share in the likelihood."""

    rows: Rows
    gaps: dict[str, np.ndarray]  # since the row before, by each clock of `Rows`
    rv: np.ndarray  # less the instrument's centre; or else an indicator's value
    variance: np.ndarray
    share: np.ndarray
    design: np.ndarray  # (block, linear parameter, row)
    centre: np.ndarray  # of each linear parameter
    blocks: np.int32  # how many are in use
    eigen: tuple[np.ndarray, np.ndarray] | None = None  # see `whitening.whiten`
    datasets: tuple[tuple[Dataset, Array], ...] = ()  # each with a mask of its rows
    itinerary: n_body.Itinerary | None = None  # of an N-body fit, with its `place` as (block, row)
    interacting: np.ndarray | None = None  # its slots
    sky: Sky | None = None

    def block(self, index: Index) -> "Series":
        """With arrays over one block's rows."""
        time, instrument, night, _, given, traces = self.rows
        traces = traces and Traces(traces.indicator[index], traces.series[index])
        rows = Rows(time[index], instrument[index], night[index], None, given, traces)
        arrays = {name: getattr(self, name)[index] for name in ("rv", "variance", "share", "design")}
        return self._replace(rows=rows, gaps={clock: gap[index] for clock, gap in self.gaps.items()}, **arrays)


def capacity(count: int, least: int, growth: int = 2) -> int:
    while least < count:
        least *= growth
    return least


def pack(problem: Problem, broadcast: bool, shared: bool = True) -> Series:
    """With `broadcast`, all rows form one block: on a GPU every turn of a loop is a launch.

    Unless its program is to be `shared` with other stars, the design has no idle columns.
    """
    table = problem.table
    count, rows = len(table.values), table.rows
    if problem.noise.dense:
        blocks, width = 1, count
    elif broadcast:
        blocks, width = 1, capacity(count, 256)
    else:
        blocks, width = capacity(count, 2048, 4) // BLOCK, BLOCK

    def padded(values: Array, fill: float = 0) -> np.ndarray:
        return np.pad(values, (0, blocks * width - count), constant_values=fill).reshape(blocks, width)

    eigen = None
    if rows.given is not None and not problem.noise.strengths and len(problem.members) == 1:
        eigen = algebra.eigh(rows.given + np.diag(problem.variance - problem.variance[0]))
    traces = rows.traces and Traces(*(padded(each.astype(np.int32), -1) for each in rows.traces))
    series = Series(
        rows=Rows(
            padded(rows.time), padded(rows.instrument.astype(np.int32)), padded(rows.night), None, rows.given, traces
        ),
        gaps={name: padded(np.diff(clock, prepend=clock[:1]).astype(float)) for name, clock in rows.clocks.items()},
        rv=np.empty(0),
        variance=padded(table.variance, 1),
        share=padded(table.share),
        design=np.empty(0),
        centre=np.empty(0),
        blocks=np.int32(-(-count // width)),
        eigen=eigen,
        sky=problem.sky,
        datasets=tuple((dataset, padded(own[rows.instrument])) for dataset, own in problem.datasets.items()),
    )
    if problem.dynamics:
        plan, slots = n_body.itinerary(rows.time, problem.dynamics.step), np.array(problem.dynamics.slots, np.int32)
        plan = plan._replace(place=padded(plan.place))
        series = series._replace(itinerary=plan, interacting=slots)
    columns = len(problem.design)
    room = capacity(columns, _LEAST_COLUMNS) if shared and not problem.noise.dense else max(columns, 1)
    values = table.values + table.spread(problem.rv - problem.centre @ problem.design)
    series = with_columns(series, table.spread(problem.design), values, room)
    return series._replace(centre=np.pad(problem.centre, (0, room - columns)))


def with_columns(series: Series, design: np.ndarray, rv: np.ndarray, room: int) -> Series:
    """The same rows with other velocities, and another design, as (column, row), padded to `room` columns."""
    table = np.zeros((room + 1, series.share.size))
    table[: len(design), : len(rv)], table[room, : len(rv)] = design, rv
    table = table.reshape(room + 1, *series.share.shape)
    return series._replace(design=table[:room].swapaxes(0, 1).copy(), rv=table[room], centre=np.zeros(room))
