"""The space that walkers move in: its coordinates and the prior over them, as arrays for the compiled programs.

The prior is a table over the "raw" parameters: five for each planet (period, K, e, omega, timing), then the
linear and the noise parameters. A fixed parameter that shares two coordinates with a free one keeps a raw
value with a uniform dummy prior, which the likelihood never sees.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrv.model import labels
from jaxrv.model.noise import Gaussian
from jaxrv.model.parameters import Parameters
from jaxrv.model.priors import Custom, Formula, LogUniform, ModifiedJeffreys, Normal, Prior, Uniform
from jaxrv.model.problem import Orbit, Problem, Settled
from jaxrv.model.series import Series

KNOTS = 8192
_DUMMY_RADIUS, _DUMMY_ANGLE = Uniform(0.0, 1.0), Uniform(-math.pi, math.pi)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """What is compiled in. Stars and numbers of planets with one layout share their programs."""

    slots: int
    collapsed: bool
    direct_planets: bool  # whether any planet has coordinates for its K and timing
    direct_linear: tuple[int, ...]  # the linear parameters that have coordinates
    noise: Gaussian
    customs: tuple[tuple[int, Callable[[Any], Any]], ...]
    no_crossing: bool
    dtype: str

    @property
    def width(self) -> int:
        """Coordinates per planet."""
        return 5 if self.direct_planets else 4


class Space(NamedTuple):
    layout: Layout
    series: Series
    planets: Any
    active: Any  # the coordinates in use
    log_constant: Any
    epoch: Any
    # Over the raw parameters:
    prior: Formula
    counted: Any  # whether the prior applies
    fixed: Any  # the value, or NaN
    # Over planets:
    direct: Any
    timed: Any  # 0 for no time, 1 for the conjunction, 2 for the periastron
    time_origin: Any  # where the coordinate of a planet's time is zero
    omega_centre: Any
    slow: Any  # whether the angle of the disc is the eccentric anomaly, and not the mean one
    loose: Any  # whether the scale of K is a coordinate
    k_scale: Any  # that scale otherwise
    warp: Any  # log period at evenly spaced values of the logistic of its coordinate
    anchors: labels.Anchors
    # Over the linear and the noise parameters:
    linear_mean: Any
    linear_scale: Any  # zero unless collapsed
    noise_knee: Any  # the coordinate is log(value + knee)


def blocks(space: Space) -> np.ndarray:
    """Which coordinates in use belong to each planet, and then to none, as (slot + 1, coordinate)."""
    slots, index = space.layout.slots, np.arange(len(space.active))
    owner = np.where(index < space.layout.width * slots, index % slots, slots)
    return (owner == np.arange(slots + 1)[:, None]) & space.active


def _is_broad(prior: Settled, low: float, high: float) -> bool:
    """Whether a Gaussian draw that ignores the prior would seldom be refused by it."""
    return isinstance(prior, Uniform | LogUniform | ModifiedJeffreys) and prior.low <= low and prior.high >= high


def needs_coordinates(problem: Problem, orbit: Orbit) -> bool:
    """Whether the planet's priors constrain K or omega too much for them to be collapsed."""
    omega = orbit.omega
    any_direction = isinstance(omega, Uniform) and omega.high - omega.low > 2 * math.pi - 1e-9
    any_size = _is_broad(orbit.k, problem.scales.error / 5, problem.scales.spread)
    return orbit.timed is not None or not (any_direction and any_size)


def direct_linear(problem: Problem) -> tuple[int, ...]:
    """The linear parameters whose priors constrain them too much to be collapsed."""
    low, high = problem.centre - 3 * problem.reach, problem.centre + 3 * problem.reach

    def collapses(index: int, prior: Prior) -> bool:
        whole_normal = isinstance(prior, Normal) and (prior.low, prior.high) == (-math.inf, math.inf)
        return whole_normal or _is_broad(prior, low[index], high[index])

    return tuple(i for i, p in enumerate(problem.linear_priors) if isinstance(p, Prior) and not collapses(i, p))


def gaussian_stand_in(prior: Settled) -> tuple[float, float]:
    """The mean and width of a Gaussian that covers the prior."""
    if not isinstance(prior, Prior):
        return prior, 0.0
    low, middle, high = prior.quantile([0.1587, 0.5, 0.8413])
    return (prior.mean, prior.sd) if isinstance(prior, Normal) else (middle, (high - low) / 2)


def flat_warp(period: Settled) -> np.ndarray:
    if not isinstance(period, Prior):
        return np.full(KNOTS, math.log(period))
    return np.linspace(math.log(period.low), math.log(period.high), KNOTS)


def _prior_table(
    problem: Problem, orbits: list[Orbit], slots: int, linear: int
) -> tuple[list[Prior | None], np.ndarray]:
    """The raw parameters' priors, None where there is nothing to count, and their fixed values."""
    unused = [Orbit(1.0, 0.0, 0.0, 0.0, 0.0, None)] * (slots - len(orbits))
    choices: list[Any] = [orbit[field] for field in range(5) for orbit in orbits + unused]
    choices += problem.linear_priors + [0.0] * (linear - len(problem.linear_priors))
    choices += problem.noise_priors + [0.0] * (linear - len(problem.members))
    priors = [choice if isinstance(choice, Prior) else None for choice in choices]
    for slot, orbit in enumerate(orbits):
        for field, dummy in ((1, None if orbit.timed else _DUMMY_RADIUS), (2, _DUMMY_RADIUS), (3, _DUMMY_ANGLE)):
            priors[field * slots + slot] = priors[field * slots + slot] or dummy
    return priors, np.array([np.nan if isinstance(choice, Prior) else choice for choice in choices])


def _amplitude_scales(k: np.ndarray, error: float, is_sample: bool) -> tuple[np.ndarray, np.ndarray]:
    """Whether each planet's stand-in prior needs a free scale, and the fixed one otherwise."""
    uncertain, (low, middle, high) = k.std(0) > 0.1 * k.mean(0), np.quantile(k, [0, 0.5, 1], axis=0)
    # Near 0.8 K, a Gaussian falls off as the true prior does. That is safe only once K's tails have been explored.
    bounded = is_sample & uncertain & (low > 0.2 * middle) & (high < 2.3 * middle)
    return uncertain & ~bounded, np.where(bounded, 0.8 * middle, 3 * high + error)


def make_space(
    problem: Problem,
    series: Series,
    draws: Parameters,
    best: Parameters,
    *,
    collapsed: bool = True,
    warps: dict[int, np.ndarray] | None = None,
    is_sample: bool = False,
    dtype: str = "float64",
) -> Space:
    """Coordinates that suit `draws`, with the planets labelled as in the single draw `best`.

    Collapsed: the linear parameters are drawn, not proposed. Otherwise these are the paper's coordinates.
    """
    count, linear = best.planets, len(series.centre)
    slots = max(2, count + count % 2)
    orbits = [problem.orbit(slot) for slot in range(count)]
    priors, fixed = _prior_table(problem, orbits, slots, linear)
    counted = np.array([prior is not None for prior in priors])

    def per_slot(values: Any, fill: Any = 0) -> np.ndarray:
        return np.array([*values, *[fill] * (slots - count)], type(fill))

    direct = per_slot([not collapsed or needs_coordinates(problem, orbit) for orbit in orbits], False)
    own_linear = direct_linear(problem) if collapsed else tuple(range(linear))
    customs = tuple((row, prior.function) for row, prior in enumerate(priors) if isinstance(prior, Custom))
    layout = Layout(
        slots,
        collapsed,
        bool(direct.any()) or not collapsed,
        own_linear,
        problem.noise,
        customs,
        problem.model.no_crossing,
        dtype,
    )
    loose, k_scale = _amplitude_scales(draws.k, problem.scales.error, is_sample)
    loose = per_slot(loose, False) & ~direct
    by_field = counted[: 5 * slots].reshape(5, slots)
    orbit_active = [by_field[0], by_field[2], by_field[2], loose | direct & by_field[1], direct & by_field[4]]
    noise_active, linear_active = counted[5 * slots + linear :], counted[5 * slots :][list(own_linear)]
    stand_ins = np.zeros((2, linear))
    stand_ins[:, : len(problem.linear_priors)] = np.transpose(list(map(gaussian_stand_in, problem.linear_priors)))
    stand_ins[1, list(own_linear)] = 0
    can_vanish = {"jitter": problem.scales.error, "amplitude": problem.scales.error, "harmonic_share": 1.0}
    knees = [can_vanish.get(name, 0.0) for name in problem.noise_names]
    table = [(prior or _DUMMY_RADIUS).formula() for prior in priors]
    log_constant = math.lgamma(1 + max(count - len(problem.known), 0))
    return Space(
        layout=layout,
        series=series,
        planets=np.int32(count),
        active=np.concatenate([*orbit_active[: layout.width], noise_active, linear_active]),
        log_constant=np.float64(log_constant - (labels.log_share_uncrossed(orbits) if layout.no_crossing else 0)),
        prior=Formula(*np.array(table, float).T[:, :, None]),
        counted=counted,
        fixed=fixed,
        direct=direct,
        timed=per_slot([(None, "t_conjunction", "t_periastron").index(orbit.timed) for orbit in orbits]),
        epoch=np.float64(problem.epoch),
        time_origin=per_slot([gaussian_stand_in(orbit.timing)[0] for orbit in orbits], 0.0),
        omega_centre=per_slot(
            [(o.omega.low + o.omega.high) / 2 if isinstance(o.omega, Prior) else 0 for o in orbits], 0.0
        ),
        slow=per_slot(np.quantile(draws.period, 0.95, axis=0) > problem.baseline, False) & ~direct & by_field[2],
        loose=loose,
        k_scale=per_slot(k_scale, 0.0) * ~direct,
        warp=np.array([(warps or {}).get(s, flat_warp(orbits[s].period if s < count else 1.0)) for s in range(slots)]),
        anchors=labels.anchors_at(best, len(problem.known), slots, problem.scales.error),
        linear_mean=stand_ins[0],
        linear_scale=stand_ins[1],
        noise_knee=np.pad(knees, (0, len(noise_active) - len(knees)), constant_values=1.0),
    )
