"""By how much planets perturb each other, to first order in their masses.

Gauss's equations are summed along the unperturbed orbits. That takes milliseconds and no compilation, so every
Keplerian fit can afford it. In a resonance it overstates what is already large.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxrv.kinds import Array
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.orbits import n_body
from jaxrv.orbits.conventions import TURN
from jaxrv.orbits.curve import host_basis
from jaxrv.posterior import predict
from jaxrv.search.residuals import Linearised

_POINTS_PER_ORBIT, _MOST_POINTS = 24, 200_000
_NEGLIGIBLE = 1e-3  # of the errors
_SEEN = 9.0  # in chi-squared. A fast inner planet that is barely felt would multiply the cost of every step.
_SMALL = 1e-6  # scales the changes down, so that the curve is linear in them


def first_order(pair: Parameters, time: np.ndarray, star_mass: float) -> np.ndarray:
    """What two planets, the inner first, add to their Keplerian curves if they are edge-on. It is up to a refit."""
    period, k, e, omega, phase = (values[:, None] for values in pair.orbits.values())
    count = _POINTS_PER_ORBIT * np.ptp(time) / (period * (1 - e) ** 1.5).min()
    grid, step = np.linspace(time.min(), time.max(), int(np.clip(count, 100, _MOST_POINTS)), retstep=True)
    state = n_body.system(period, k, e, omega, host_basis(grid / period + phase / TURN, e), star_mass)
    (x, y), (u, v), (fx, fy), rate = state.position, state.velocity, n_body.pull(state)[0], TURN / period

    def summed(values: Array) -> np.ndarray:
        return step * (np.cumsum(values, -1) - values / 2)

    spin, torque, shape = x * v - y * u, x * fy - y * fx, e * np.exp(1j * omega)
    growth = summed(2 * state.size / state.total * (u * fx + v * fy))  # of the logarithm of the semi-major axis
    bending = (fy * spin + v * torque - 1j * (fx * spin + u * torque)) / state.total
    turning = (shape.conj() * bending).imag / (1 + np.sqrt(1 - e**2)) - 2 * (x * fx + y * fy) / (rate * state.size**2)
    growth, bent, ahead = (
        _SMALL * np.array([np.interp(time, grid, own) for own in each])
        for each in (growth, summed(bending), summed(turning - 1.5 * rate * growth))
    )
    shape, longitude = shape + bent, phase + omega + rate * time + ahead
    along, across = host_basis((longitude - np.angle(shape)) / TURN, np.abs(shape))
    size = k * (1 - growth / 2) * np.sqrt((1 - e**2) / (1 - np.abs(shape) ** 2))
    moved = size * (np.cos(np.angle(shape)) * along + np.sin(np.angle(shape)) * across)
    return (moved - predict.planet_curves(pair, time)).sum(0) / _SMALL


def _tidal_bound(pair: Parameters, baseline: float, star_mass: float) -> float:
    """For a distant pair: each K, times the angle through which the other planet turns its orbit."""
    (inner, outer), share = pair.period, pair.k / np.cbrt(TURN * n_body.SUN * star_mass / pair.period)
    angle = TURN * baseline / outer * inner / outer / (1 - pair.e[1]) ** 3
    return float(np.abs(pair.k @ share[::-1]) * (angle + 1)) if outer > 10 * inner else np.inf


def perturbations(
    problem: Problem, best: Parameters, slots: Sequence[int], star_mass: float
) -> dict[tuple, np.ndarray]:
    """For each pair of these slots, the inner first: at each visit, what no change of the orbits would fit."""
    found, root = {}, np.sqrt(problem.share / problem.variance)
    for slots_of_pair in itertools.combinations(sorted(slots, key=best.period.__getitem__), 2):
        pair = best.pick(slots_of_pair)
        if _tidal_bound(pair, problem.baseline, star_mass) > _NEGLIGIBLE * problem.scales.error:
            linear = Linearised(problem, best)
            free = np.vstack([linear.orbital, linear.linear]).T
            free /= np.linalg.norm(free, axis=0) + 1e-300
            curve = np.nan_to_num(first_order(pair, problem.time, star_mass))
            found[slots_of_pair] = curve - free @ np.linalg.lstsq(free * root[:, None], curve * root)[0]
    return found


def beyond_the_errors(problem: Problem, curve: np.ndarray) -> bool:
    return bool(np.average(curve**2 / problem.variance, weights=problem.share) > 1)


def interacting(problem: Problem, best: Parameters, slots: Sequence[int], star_mass: float) -> tuple[int, ...]:
    """The slots worth integrating, from the inside out: the strongest pair, and any whose pull would be seen."""
    weight = problem.share / (problem.variance + np.mean(predict.residuals(problem, best) ** 2))
    felt = {pair: weight @ curve**2 for pair, curve in perturbations(problem, best, slots, star_mass).items()}
    chosen = {slot for pair, size in felt.items() if size >= min(_SEEN, max(felt.values())) for slot in pair}
    return tuple(sorted(chosen, key=best.period.__getitem__))
