"""The visits' covariance under one draw of the noise, on the host, and the linear map that makes that noise white.

With that map as a matrix R, `values @ R` is white and R R' is the inverse covariance. Unless the noise is dense,
everything here costs time and memory in proportion to the rows.

Where indicators share the noise, the velocities are taken given those. Their mean is then `expected`, and R has a
column for each row of the problem's `table`, so that white values outnumber the visits.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrv import algebra
from jaxrv.model.datasets.indicators import Table
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Mode, Noise, Own
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior import whitening

_ROWS = 64  # at a time. A sum of modes passes only a few numbers from one stretch of rows to the next.


def variances(problem: Problem, noise: Own) -> np.ndarray:
    """Give the part of each visit's variance that it shares with no other."""
    added = problem.noise.variance({name: x.T for name, x in noise.items()}, problem.rows)
    return problem.variance + np.transpose(added)


def _variances(terms: Noise, table: Table, noise: Own) -> np.ndarray:
    return table.variance + np.transpose(terms.variance({name: x.T for name, x in noise.items()}, table.rows))


def _about_zero_points(terms: Noise, table: Table, noise: Own) -> np.ndarray:
    return table.values - np.transpose(terms.mean({name: x.T for name, x in noise.items()}, table.rows))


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

    def __init__(self, problem: Problem, noise: Own, only_indicators: bool = False) -> None:
        self.terms = terms = problem.noise.of_indicators if only_indicators else problem.noise
        self.table = table = problem.table.only_indicators if only_indicators else problem.table
        variance, self.noise, self.stretches = _variances(terms, table, noise), noise, list[_Stretch]()
        if terms.dense:
            whole = np.asarray(terms.matrix(noise, table.rows, table.rows)) + np.diag(variance)
            own = algebra.whitener(algebra.cholesky(whole)).T
            self.stretches.append(_Stretch(slice(0, len(own)), own, own[:0], own[:, :0], np.empty(0)))
            return
        modes = terms.modes({name: x[:, None] for name, x in noise.items()}, table.rows)
        u, v, decays = (x[..., 0] for x in whitening.factors_on_host(modes, table.rows.clocks, variance[:, None]))
        explained = np.zeros((u.shape[1],) * 2)
        for rows in _stretches(table.rows.night):
            covariance, carried, left, decay = whitening.given_the_past(u[rows], v[rows], decays[rows], explained)
            root = algebra.whitener(algebra.cholesky(covariance + np.diag(variance[rows])))
            gain = root @ left
            explained = decay * decay[:, None] * explained + gain.T @ gain
            self.stretches.append(_Stretch(rows, root.T, (root @ carried).T, gain, decay))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Give `values @ R`."""
        return self.forward(self.table.spread(values))

    def transposed(self, white: np.ndarray) -> np.ndarray:
        """Give `white @ R'`."""
        return self._backward(white)[..., slice(None) if self.table.rows.traces is None else self.table.visits]

    def with_indicators(self, residual: np.ndarray) -> np.ndarray:
        """Whiten the velocities' residuals together with the indicators' own values."""
        return self.forward(self.table.spread(residual) + _about_zero_points(self.terms, self.table, self.noise))

    def conditional_mean(self, residual: np.ndarray, rows: Rows) -> np.ndarray:
        """Give the mean of the correlated noise at any rows, given these residuals and the indicators."""
        weights = self._backward(self.with_indicators(residual))
        return _times_covariance(self.terms, self.noise, rows, self.table.rows, weights)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Whiten values that are given for every row of the table."""
        flat = values.reshape(-1, values.shape[-1])
        white, forecast = np.empty(flat.shape), np.zeros((len(flat), len(self.stretches[0].decay)))
        for each in self.stretches:
            white[:, each.rows] = innovation = flat[:, each.rows] @ each.own - forecast @ each.foreseen
            forecast = each.decay * forecast + innovation @ each.gain
        return white.reshape(values.shape)

    def _backward(self, white: np.ndarray) -> np.ndarray:
        flat = white.reshape(-1, white.shape[-1])
        values, later = np.empty(flat.shape), np.zeros((len(flat), len(self.stretches[0].decay)))
        for each in reversed(self.stretches):
            innovation = flat[:, each.rows] + later @ each.gain.T
            values[:, each.rows], later = innovation @ each.own.T, each.decay * later - innovation @ each.foreseen.T
        return values.reshape(white.shape)

    @property
    def log_height(self) -> float:
        """The log-likelihood of residuals that are all zero."""
        return float(sum(np.log(np.diag(each.own) / TURN**0.5).sum() for each in self.stretches))

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Give the blocks on the diagonal of the inverse covariance, the last one first."""
        later = np.zeros((len(self.stretches[0].decay),) * 2)  # what the later rows know of the forecast
        for each in reversed(self.stretches):
            onward, carried = each.own @ each.gain, np.diag(each.decay) - each.foreseen @ each.gain
            visits = slice(*np.searchsorted(self.table.visits, [each.rows.start, each.rows.stop]).tolist())
            own, onward = (x[self.table.visits[visits] - each.rows.start] for x in (each.own, onward))
            yield visits, own @ own.T + onward @ later @ onward.T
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


def expected(problem: Problem, noise: Own) -> np.ndarray | float:
    """Give what the indicators alone predict of each visit's velocity, under one draw of the noise."""
    if not any(noise[name].any() for name in problem.noise.of_indicators.strengths):
        return 0.0
    return Correlated(problem, noise, only_indicators=True).conditional_mean(np.empty(0), problem.rows)


def _times_covariance(terms: Noise, noise: Own, rows: Rows, given: Rows, weights: np.ndarray) -> np.ndarray:
    """Multiply the correlated noise's covariance between two sets of rows by one weight for each that is `given`."""
    if terms.dense:
        cross = terms.matrix(noise, rows._replace(given=None), given)
        return np.asarray(cross) @ weights if np.ndim(cross) else 0 * rows.time
    total = 0.0 * rows.time
    for there, here in zip(terms.modes(noise, rows), terms.modes(noise, given), strict=True):
        at, known = rows.clocks[here.clock], given.clocks[here.clock]
        before = _from_earlier(here, at, known, weights * np.asarray(here.as_later(-1)), True)
        after = _from_earlier(here, -at, -known[::-1], (weights * np.asarray(here.as_later()))[::-1], False)
        both = there.as_later() * before + there.as_later(-1) * after
        total = total + both.real + here.skew * both.imag
    return total


def _from_earlier(mode: Mode, at: np.ndarray, known: np.ndarray, weights: np.ndarray, inclusive: bool) -> np.ndarray:
    """Sum exp(exponent dt) times the weights, over the `known` times before each of `at`."""
    steps = zip(np.exp(mode.exponent * np.diff(known, prepend=known[0])).tolist(), weights.tolist(), strict=True)
    sums = np.array(list(itertools.accumulate(steps, lambda total, step: total * step[0] + step[1], initial=0j)))
    count = np.searchsorted(known, at, "right" if inclusive else "left")
    return sums[count] * np.exp(mode.exponent * np.maximum(at - known[np.maximum(count - 1, 0)], 0))


def whitener(problem: Problem, noise: Own, residual: np.ndarray) -> Whitener:
    """Give the map for one draw of the noise. Heavy-tailed rows are weighted as these residuals call for."""
    if not is_white(problem, noise):
        return Correlated(problem, noise)
    variance = variances(problem, noise)
    weight = problem.share / variance * problem.noise.tails.reweight(noise, residual, variance)
    return Independent(np.sqrt(weight), problem.rows.night)
