"""The observations as the compiled programs take them: padded, so that one program serves many stars."""

from typing import Any, NamedTuple

import numpy as np

from jaxrv.model.noise import Correlated, Diagonalised
from jaxrv.model.problem import Problem

BLOCK = 16  # rows at a time on a CPU: with half an ensemble, a block's arrays stay in the first-level cache


class Series(NamedTuple):
    """Arrays over (block, row). Padding has no share in the likelihood."""

    time: Any  # from the epoch
    rv: Any  # less the instrument's centre
    variance: Any
    share: Any
    jitter_index: Any  # the row's jitter among the noise parameters
    design: Any  # (block, linear parameter, row)
    centre: Any  # of each linear parameter
    blocks: Any  # how many are in use
    given: Any  # see `Correlated`


def capacity(count: int, least: int, growth: int = 2) -> int:
    while least < count:
        least *= growth
    return least


def pack(problem: Problem, broadcast: bool, shared: bool = True) -> Series:
    """With `broadcast`, all rows form one block: on a GPU every turn of a loop is a launch.

    Unless its program is to be `shared` with other stars, the design has no idle columns.
    """
    rows = len(problem.rows)
    if isinstance(problem.noise, Correlated):
        blocks, width = 1, rows
    elif broadcast:
        blocks, width = 1, capacity(rows, 256)
    else:
        blocks, width = capacity(rows, 2048, 4) // BLOCK, BLOCK
    shared = shared and not isinstance(problem.noise, Correlated)
    linear = capacity(len(problem.design), 4) if shared else len(problem.design)

    def padded(values: np.ndarray, fill: float = 0) -> np.ndarray:
        return np.pad(values, (0, blocks * width - rows), constant_values=fill).reshape(blocks, width)

    design = np.zeros((blocks, linear, width))
    for index, column in enumerate(problem.design):
        design[:, index] = padded(column)
    given: Any = problem.covariance
    if isinstance(problem.noise, Diagonalised):
        given = tuple(np.linalg.eigh(given + np.diag(problem.rows.error**2 - problem.rows.error[0] ** 2)))
    return Series(
        time=padded(problem.time),
        rv=padded(problem.rows.rv - problem.centre @ problem.design),
        variance=padded(problem.rows.error**2, 1),
        share=padded(problem.share),
        jitter_index=padded((problem.instrument + len(problem.noise.names)).astype(np.int32)),
        design=design,
        centre=np.pad(problem.centre, (0, linear - len(problem.centre))),
        blocks=np.int32(-(-rows // width)),
        given=given,
    )
