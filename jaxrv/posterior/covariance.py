"""The visits' covariance under one draw of the noise, on the host, and the linear map that makes that noise white.

With that map as a matrix R, `values @ R` is white and R R' is the inverse covariance. Unless the noise is dense,
everything here costs time and memory in proportion to the rows.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Mode, Own
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior import whitening

_ROWS = 64  # at a time. A sum of modes passes only a few numbers from one stretch of rows to the next.


def variances(problem: Problem, noise: Own) -> np.ndarray:
    """Give the part of each visit's variance that it shares with no other."""
    added = problem.noise.variance({name: x.T for name, x in noise.items()}, problem.rows)
    return problem.variance + np.transpose(added)


def is_white(problem: Problem, noise: Own) -> bool:
    """Say whether one draw has no correlated noise."""
    return problem.rows.given is None and not any(noise[name].any() for name in problem.noise.strengths)


class Independent(NamedTuple):
    """The map for rows that share no noise. R is diagonal."""

    root: np.ndarray
    night: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values * self.root

    def transposed(self, white: np.ndarray) -> np.ndarray:
        return self(white)

    def diagonal(self) -> np.ndarray:
        return self.root**2

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, np.diag(self.root[rows] ** 2)) for rows in _stretches(self.night))


class _Stretch(NamedTuple):
    """Maps that act on the last axis."""

    rows: slice
    own: np.ndarray  # from its values to their white form
    foreseen: np.ndarray  # from the forecast that the earlier rows give, to the same
    gain: np.ndarray  # from that white form to the forecast
    decay: np.ndarray  # of the forecast, across it


class Correlated:
    """The map for correlated noise. R is the inverse of the covariance's Cholesky factor."""

    def __init__(self, problem: Problem, noise: Own) -> None:
        variance, self.stretches = variances(problem, noise), list[_Stretch]()
        if problem.noise.dense:
            whole = np.asarray(problem.noise.matrix(noise, problem.rows, problem.rows)) + np.diag(variance)
            own = algebra.whitener(algebra.cholesky(whole)).T
            self.stretches.append(_Stretch(slice(0, len(own)), own, own[:0], own[:, :0], np.empty(0)))
            return
        modes = problem.noise.modes({name: x[:, None] for name, x in noise.items()}, problem.rows)
        u, v, decays = whitening.factors_on_host(modes, problem.rows.clocks, variance[:, None])
        explained = np.zeros((u.shape[1],) * 2)
        for rows in _stretches(problem.rows.night):
            parts = whitening.given_the_past(u[rows], v[rows], decays[rows], explained[..., None])
            covariance, carried, left, decay = (each[..., 0] for each in parts)
            root = algebra.whitener(algebra.cholesky(covariance + np.diag(variance[rows])))
            gain = root @ left
            explained = decay * decay[:, None] * explained + gain.T @ gain
            self.stretches.append(_Stretch(rows, root.T, (root @ carried).T, gain, decay))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Give `values @ R`."""
        flat = values.reshape(-1, values.shape[-1])
        white, forecast = np.empty(flat.shape), np.zeros((len(flat), len(self.stretches[0].decay)))
        for each in self.stretches:
            white[:, each.rows] = innovation = flat[:, each.rows] @ each.own - forecast @ each.foreseen
            forecast = each.decay * forecast + innovation @ each.gain
        return white.reshape(values.shape)

    def transposed(self, white: np.ndarray) -> np.ndarray:
        """Give `white @ R'`, by the same steps backwards."""
        flat = white.reshape(-1, white.shape[-1])
        values, later = np.empty(flat.shape), np.zeros((len(flat), len(self.stretches[0].decay)))
        for each in reversed(self.stretches):
            innovation = flat[:, each.rows] + later @ each.gain.T
            values[:, each.rows], later = innovation @ each.own.T, each.decay * later - innovation @ each.foreseen.T
        return values.reshape(white.shape)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Give the blocks on the diagonal of the inverse covariance, the last one first."""
        later = np.zeros((len(self.stretches[0].decay),) * 2)  # what the later rows know of the forecast
        for each in reversed(self.stretches):
            onward, carried = each.own @ each.gain, np.diag(each.decay) - each.foreseen @ each.gain
            yield each.rows, each.own @ each.own.T + onward @ later @ onward.T
            later = each.foreseen @ each.foreseen.T + carried @ later @ carried.T

    def diagonal(self) -> np.ndarray:
        return np.concatenate([np.diag(block) for _, block in self.blocks()][::-1])


Whitener = Independent | Correlated


def _stretches(night: np.ndarray) -> list[slice]:
    """Cut the rows into stretches, between nights wherever a night is not itself longer than a stretch."""
    even = np.linspace(0, len(night), 1 + -(-len(night) // _ROWS)).astype(int)[:-1]
    dusk = np.searchsorted(night, night[even])
    cuts = np.unique([*np.where(even - dusk < _ROWS, dusk, even), len(night)]).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


def times_covariance(problem: Problem, noise: Own, rows: Rows, weights: np.ndarray) -> np.ndarray:
    """Multiply the correlated noise's covariance between `rows` and the visits by one weight for each visit."""
    if problem.noise.dense:
        cross = problem.noise.matrix(noise, rows._replace(given=None), problem.rows)
        return np.asarray(cross) @ weights if np.ndim(cross) else 0 * rows.time
    pairs = zip(problem.noise.modes(noise, rows), problem.noise.modes(noise, problem.rows), strict=True)
    total = 0.0 * rows.time
    for there, here in pairs:
        at, known, weighted = (
            rows.clocks[here.clock],
            problem.rows.clocks[here.clock],
            np.asarray(here.loading) * weights,
        )
        both = _from_earlier(here, at, known, weighted, True) + _from_earlier(
            here, -at, -known[::-1], weighted[::-1], False
        )
        total = total + there.loading * both
    return total


def _from_earlier(mode: Mode, at: np.ndarray, known: np.ndarray, weights: np.ndarray, inclusive: bool) -> np.ndarray:
    """Sum the mode's shape times the weights, over the `known` times before each of `at`."""
    rate = mode.rate - 1j * TURN * (0.0 if mode.frequency is None else mode.frequency)
    steps = zip(np.exp(-rate * np.diff(known, prepend=known[0])).tolist(), weights.tolist(), strict=True)
    sums = np.array(list(itertools.accumulate(steps, lambda total, step: total * step[0] + step[1], initial=0j)))
    count = np.searchsorted(known, at, "right" if inclusive else "left")
    total = sums[count] * np.exp(-rate * np.maximum(at - known[np.maximum(count - 1, 0)], 0))
    return total.real + mode.skew * total.imag


def innovations(problem: Problem, noise: Own, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give independent combinations of the rows of `columns`, and their variances, for many draws of the noise.

    `columns` is (draw, column, row), where the first axis may have length 1, and so is the answer.
    """
    variance = variances(problem, noise)
    if problem.noise.dense:
        return _dense_innovations(
            problem, noise, np.broadcast_to(columns, (len(variance), *columns.shape[1:])), variance
        )
    if not (modes := problem.noise.modes({name: x.T for name, x in noise.items()}, problem.rows)):
        return columns, variance
    found, variance = whitening.recur_on_host(modes, problem.rows.clocks, np.ascontiguousarray(variance.T), columns.T)
    return np.ascontiguousarray(found.T), variance.T


def _dense_innovations(
    problem: Problem, noise: Own, columns: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws that repeat the one before them share its factor."""
    from scipy.linalg import solve_triangular

    found, table = np.empty(columns.shape), np.hstack(list(noise.values()))
    for index, own in enumerate(variance):
        if not index or (table[index] != table[index - 1]).any():
            matrix = problem.noise.matrix({name: x[index] for name, x in noise.items()}, problem.rows, problem.rows)
            factor = algebra.cholesky(np.asarray(matrix) + np.diag(own))
        found[index] = np.diag(factor) * solve_triangular(factor, columns[index].T, lower=True, check_finite=False).T
        own[:] = np.diag(factor) ** 2
    return found, variance
