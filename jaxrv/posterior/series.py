"""The rows as the compiled kernel takes them: padded, so that one program serves many stars and many models."""

from typing import NamedTuple

import jax
import numpy as np

from jaxrv import algebra, runtime
from jaxrv.kinds import Array, Index
from jaxrv.model.datasets.base import Dataset
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Rows, Traces
from jaxrv.orbits import n_body

BLOCK = 16  # rows at a time on a CPU, so that a block's arrays stay in the cache


class Series(NamedTuple):
    """Arrays over (block, row). Padding has no share in the likelihood."""

    rows: Rows
    gaps: dict[str, Array]  # since the row before, by each clock of `Rows`
    variance: Array
    share: Array
    # (block, row, column): room for two curves of each planet, then the linear terms, then padding. The last holds
    # the velocities less the instruments' centres, or else an indicator's value.
    columns: Array
    blocks: np.int32  # how many are in use
    eigen: tuple[np.ndarray, np.ndarray] | None = None  # see `whitening.whiten`
    datasets: tuple[tuple[Dataset, Array], ...] = ()  # each with a mask of its rows
    itinerary: n_body.Itinerary | None = None  # of an N-body fit, with its `place` as (block, row)
    turns: Array | None = None  # of its loop, if it is padded
    interacting: np.ndarray | None = None  # its slots

    def block(self, index: Index) -> "Series":
        """Keep the arrays over one block's rows."""
        own = self.rows._replace(given=None), self.gaps, self.variance, self.share, self.columns
        rows, gaps, variance, share, columns = jax.tree.map(lambda array: array[index], own)
        return Series(rows._replace(given=self.rows.given), gaps, variance, share, columns, *self[5:])


class Used(NamedTuple):
    """How much of a program's room a model takes."""

    planets: Array
    columns: Array  # without that of the data
    correlated: Array  # 0 if the noise is white


def capacity(count: int, least: int, growth: int = 2) -> int:
    while least < count:
        least *= growth
    return least


def padded_itinerary(plan: n_body.Itinerary) -> tuple[n_body.Itinerary, np.ndarray]:
    """Give a plan whose shapes suit any step, and the number of its turns that are in use."""
    turns = len(plan.turns.drift)
    longer = jax.tree.map(lambda each: np.resize(each, capacity(turns, 2**16, 4)), plan.turns)
    return plan._replace(turns=longer, stops=np.resize(plan.stops, capacity(len(plan.stops), 512, 4))), np.array(
        turns, np.int32
    )


def pack(problem: Problem, planets: int, columns: int, broadcast: bool) -> Series:
    """Leave room for so many `columns`. With `broadcast` all rows form one block, since on a GPU each is a launch."""
    table = problem.table
    count, rows = len(table.values), table.rows
    if problem.noise.dense:
        blocks, width = 1, count
    elif broadcast:
        blocks, width = 1, capacity(count, 64 if runtime.on_cpu() else 256)
    else:
        blocks, width = capacity(count, 2048, 4) // BLOCK, BLOCK

    def padded(values: Array, fill: float = 0) -> np.ndarray:
        whole = np.full((blocks * width, *values.shape[1:]), fill, values.dtype)
        whole[:count] = values
        return whole.reshape(blocks, width, *values.shape[1:])

    own = np.zeros((count, columns))
    own[:, 2 * planets : 2 * planets + len(problem.design)] = table.spread(problem.design).T
    own[:, -1] = table.values + table.spread(problem.rv - problem.centre @ problem.design)
    traces = rows.traces and Traces(*(padded(each.astype(np.int32), -1) for each in rows.traces))
    series = Series(
        Rows(padded(rows.time), padded(rows.instrument.astype(np.int32)), padded(rows.night), None, rows.given, traces),
        gaps={name: padded(np.diff(clock, prepend=clock[:1]).astype(float)) for name, clock in rows.clocks.items()},
        variance=padded(table.variance, 1),
        share=padded(table.share),
        columns=padded(own),
        blocks=np.int32(-(-count // width)),
        datasets=tuple((dataset, padded(mask[rows.instrument])) for dataset, mask in problem.datasets.items()),
    )
    if rows.given is not None and not problem.noise.strengths and len(problem.members) == 1:
        series = series._replace(eigen=algebra.eigh(rows.given + np.diag(table.variance - table.variance[0])))
    if problem.dynamics:
        plan, slots = n_body.itinerary(rows.time, problem.dynamics.step), np.array(problem.dynamics.slots, np.int32)
        series = series._replace(itinerary=plan._replace(place=padded(plan.place)), interacting=slots)
    return series
