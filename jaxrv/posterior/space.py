"""The space that walkers move in: its coordinates and the prior over them, as arrays for the compiled programs.

This is the kernel's edge, where named parameters are packed. The prior is a table over the "raw" parameters: five
for each planet (period, K, e, omega, timing), then the linear, noise and geometric ones. A fixed parameter that
shares two coordinates with a free one keeps a raw value with a uniform dummy prior, which the likelihood never sees.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxrv.kinds import Array
from jaxrv.model.defaults import likely_range
from jaxrv.model.priors import Custom, Formula, LogUniform, Lomax, ModifiedJeffreys, Normal, Prior, Settled, Uniform
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import Entry, of_slot
from jaxrv.model.terms.keplerian import ANY_ANGLE, Orbit
from jaxrv.model.terms.n_body import isotropic
from jaxrv.model.terms.noise import Noise
from jaxrv.orbits.conventions import namespace
from jaxrv.posterior import labels
from jaxrv.posterior.constraints import Constraints
from jaxrv.posterior.parameters import ORBITAL, Parameters
from jaxrv.posterior.series import Series, capacity
from jaxrv.posterior.sky_coordinates import led_by_images, range_of, states

KNOTS = 8192
_DUMMY_RADIUS = Uniform(0.0, 1.0)
_UNUSED = Orbit(1.0, 0.0, 0.0, 0.0, 0.0, None)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """What is compiled in. Stars and numbers of planets with one layout share their programs."""

    slots: int
    columns: int
    instruments: int  # the room for each noise variable that has a dimension
    noise: Noise
    geometry: tuple[str, ...] = ()
    collapsed: bool = True
    direct_planets: bool = False  # whether any planet has coordinates for its K and timing
    direct_linear: tuple[int, ...] = ()  # the linear parameters that have coordinates
    customs: tuple[tuple[int, Callable[[jax.Array], Array]], ...] = ()
    constraints: tuple[tuple[int, Constraints], ...] = ()  # by slot
    states: tuple[int, ...] = ()  # the slots whose coordinates are a place, a velocity and a mass
    no_crossing: bool = False
    dtype: str = "float64"

    @property
    def width(self) -> int:
        """Coordinates per planet."""
        return 5 if self.direct_planets else 4

    @property
    def noise_sizes(self) -> dict[str, int]:
        return {variable.name: self.instruments if variable.dimension else 1 for variable in self.noise.variables}

    def unpack(self, raw: Array) -> Parameters:
        """Name the rows of a table over the raw parameters. `phase` holds the timing."""
        sizes = dict.fromkeys(ORBITAL, self.slots) | {"linear": self.columns} | self.noise_sizes
        sizes |= dict.fromkeys(self.geometry, 1)
        parts = dict(zip(sizes, namespace(raw).split(raw, np.cumsum(list(sizes.values()))[:-1]), strict=True))
        noise, geometry = ({name: parts.pop(name) for name in names} for names in (self.noise_sizes, self.geometry))
        return Parameters(**parts, noise=noise, geometry=geometry)

    def pack(self, theta: Parameters) -> Array:
        parts = [*theta.orbits.values(), theta.linear, *(theta.noise[name] for name in self.noise_sizes)]
        parts += [theta.geometry[name] for name in self.geometry]
        return namespace(*parts).concatenate(parts)


class Space(NamedTuple):
    layout: Layout
    series: Series
    planets: np.int32
    active: np.ndarray  # the coordinates in use
    log_constant: float
    epoch: float
    # Over the raw parameters:
    prior: Formula
    counted: np.ndarray  # whether the prior applies
    fixed: np.ndarray  # the value, or NaN
    # Over planets:
    direct: np.ndarray
    timed: np.ndarray  # 0 for no time, 1 for the conjunction, 2 for the periastron
    time_origin: np.ndarray  # where the coordinate of a planet's time is zero
    omega_centre: np.ndarray
    slow: np.ndarray  # whether the angle of the disc is the eccentric anomaly, and not the mean one
    loose: np.ndarray  # whether the scale of K is a coordinate
    k_scale: np.ndarray  # that scale otherwise
    warp: np.ndarray  # log period at evenly spaced places between 0 and 1, which its coordinate spans
    anchors: labels.Anchors
    # Over the linear and the noise parameters:
    linear_mean: np.ndarray
    linear_scale: np.ndarray  # zero unless collapsed
    noise_knee: np.ndarray  # the coordinate is log(value + knee),
    noise_range: np.ndarray  # or that logarithm made unbounded between these two, where they differ
    geometry_range: np.ndarray  # the same for a geometric parameter, whose coordinate is otherwise its value

    @property
    def is_ours(self) -> bool:
        """Whether a program for this space runs no code from outside the package."""
        layout = self.layout
        priors = [prior for _, own in layout.constraints for _, prior in own]
        kinds = [*layout.noise.terms, *(dataset for dataset, _ in self.series.datasets)]
        foreign = any(not type(each).__module__.startswith("jaxrv.") for each in kinds)
        foreign |= any(function is not isotropic().function for _, function in layout.customs)
        return not (foreign or any(isinstance(prior, Custom) for prior in priors))


def blocks(space: Space) -> np.ndarray:
    """Which coordinates in use belong to each planet, and then to none, as (slot + 1, coordinate).

    Planets that perturb each other cannot move alone, so the first has all their coordinates, and the inclination.
    """
    layout, slots, index = space.layout, space.layout.slots, np.arange(len(space.active))
    owner = np.where(index < layout.width * slots, index % slots, slots)
    for place, name in enumerate(layout.geometry, -len(layout.geometry)):
        owner[place] = next((slot for slot in range(slots) if name.endswith(of_slot("", slot))), slots)
    if (together := space.series.interacting) is not None:
        owner[np.isin(owner, together)] = together[0]
        owner[layout.geometry.index("inclination") - len(layout.geometry)] = together[0]
    return (owner == np.arange(slots + 1)[:, None]) & space.active


def unpadded(problem: Problem, planets: int | np.int32, theta: Parameters) -> Parameters:
    """Host draws without their idle slots, columns and instruments."""
    noise = {name: theta.noise[name][..., : len(entries)] for name, entries in problem.noise_entries.items()}
    orbits = {name: values[..., :planets] for name, values in theta.orbits.items()}
    return theta.updated(**orbits)._replace(linear=theta.linear[..., : len(problem.columns)], noise=noise)


def _is_broad(prior: Settled, low: float, high: float) -> bool:
    """Whether a Gaussian draw that ignores the prior would seldom be refused by it."""
    return (
        isinstance(prior, Uniform | LogUniform | ModifiedJeffreys | Lomax) and prior.low <= low and prior.high >= high
    )


def any_direction(omega: Settled) -> bool:
    return isinstance(omega, Uniform) and omega.high - omega.low > 2 * math.pi - 1e-9


def needs_coordinates(problem: Problem, orbit: Orbit) -> bool:
    """Whether the planet's priors, or Gaia's epochs, constrain K or omega too much for them to be collapsed."""
    if problem.sky and problem.sky.epochs is not None:
        return True
    any_size = _is_broad(orbit.k, problem.scales.error / 5, problem.scales.spread)
    return orbit.timed is not None or bool(orbit.constraints) or not (any_direction(orbit.omega) and any_size)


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
    if isinstance(prior, Normal):
        return prior.mean, prior.sd
    low, middle, high = prior.quantile([0.1587, 0.5, 0.8413])
    return middle, (high - low) / 2


def flat_warp(period: Settled) -> np.ndarray:
    if not isinstance(period, Prior):
        return np.full(KNOTS, math.log(period))
    return np.linspace(math.log(period.low), math.log(period.high), KNOTS)


def _noise_entries(problem: Problem, layout: Layout) -> list[Entry | None]:
    own = problem.noise_entries
    return [each for name, size in layout.noise_sizes.items() for each in [*own[name], *[None] * size][:size]]


def _prior_table(problem: Problem, orbits: list[Orbit], layout: Layout) -> tuple[list[Prior | None], np.ndarray]:
    """The raw parameters' priors, None where there is nothing to count, and their fixed values."""
    padded = orbits + [_UNUSED] * (layout.slots - len(orbits))
    choices = [getattr(orbit, name) for name in ("period", "k", "e", "omega", "timing") for orbit in padded]
    choices += problem.linear_priors + [0.0] * (layout.columns - len(problem.columns))
    choices += [entry.prior if entry else 0.0 for entry in _noise_entries(problem, layout)]
    choices += [each.prior for each in problem.geometry.values()]
    priors = [choice if isinstance(choice, Prior) else None for choice in choices]
    row = layout.unpack(np.arange(len(choices)))
    for slot, orbit in enumerate(orbits):
        for rows, dummy in (
            (row.k, None if orbit.timed else _DUMMY_RADIUS),
            (row.e, _DUMMY_RADIUS),
            (row.omega, ANY_ANGLE),
        ):
            priors[rows[slot]] = priors[rows[slot]] or dummy
    return priors, np.array([np.nan if isinstance(choice, Prior) else choice for choice in choices])


def _noise_coordinate(entry: Entry | None, error: float, collapsed: bool) -> tuple[float, float, float]:
    """Its knee and range. Timescales and shares often fill their priors, so their walls are turned into tails."""
    if entry is None or not isinstance(entry.prior, Prior):
        return 1.0, 0.0, 0.0
    if entry.prior.low < 0:  # a signed coefficient, over whose range this logarithm is nearly straight
        return -2 * likely_range(entry.prior)[0], 0.0, 0.0
    is_size = entry.variable.unit == "m/s"
    knee = (error if is_size else 1.0) * (entry.variable.vanishes or entry.variable.domain[0] < 0)
    low, high = entry.prior.low + knee, entry.prior.high + knee
    walled = collapsed and not is_size and low > 0 and high < math.inf
    return (knee, math.log(low), math.log(high)) if walled else (knee, 0.0, 0.0)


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
    shared: bool = True,
    dtype: str = "float64",
) -> Space:
    """Coordinates that suit `draws`, with the planets labelled as in the single draw `best`.

    Collapsed: the linear parameters are drawn, not proposed. Otherwise these are the paper's coordinates.
    A program that is `shared` has idle slots: the least has three, for the search of any star with up to two planets.
    """
    count, columns, error = best.planets, len(series.centre), problem.scales.error
    shared &= not problem.sky  # whose program has the angles of just so many companions
    slots, orbits = max(3, count | 1) if shared else max(1, count), [problem.orbit(slot) for slot in range(count)]
    instruments = max(min(capacity(len(problem.members), 4), columns), *map(len, problem.noise_entries.values()))
    sizes = Layout(slots, columns, instruments, problem.noise, tuple(problem.geometry))
    priors, fixed = _prior_table(problem, orbits, sizes)
    counted = np.array([prior is not None for prior in priors])

    def per_slot(values: Iterable[float], fill: float = 0) -> np.ndarray:
        return np.array([*values, *[fill] * (slots - count)], type(fill))

    direct = per_slot([not collapsed or needs_coordinates(problem, orbit) for orbit in orbits], False)
    direct[list(problem.dynamics.slots if problem.dynamics else ())] = True  # their curves are not linear in K
    direct[by_images := led_by_images(problem, best)] = True
    own_linear = direct_linear(problem) if collapsed else tuple(range(columns))
    layout = dataclasses.replace(
        sizes,
        collapsed=collapsed,
        direct_planets=bool(direct.any()) or not collapsed,
        direct_linear=own_linear,
        customs=tuple((row, prior.function) for row, prior in enumerate(priors) if isinstance(prior, Custom)),
        constraints=tuple((slot, orbit.constraints) for slot, orbit in enumerate(orbits) if orbit.constraints),
        states=tuple(slot for slot in states(problem, count) if slot in by_images),
        no_crossing=problem.model.no_crossing,
        dtype=dtype,
    )
    loose, k_scale = _amplitude_scales(draws.k, error, is_sample)
    loose, free = per_slot(loose, False) & ~direct, layout.unpack(counted)
    orbit_active = [free.period, free.e, free.e, loose | direct & free.k, direct & free.phase][: layout.width]
    stand_ins = np.zeros((2, columns))
    stand_ins.T[: len(problem.columns)] = np.reshape(list(map(gaussian_stand_in, problem.linear_priors)), (-1, 2))
    stand_ins[1, list(own_linear)] = 0
    knee, *ends = np.transpose([_noise_coordinate(each, error, collapsed) for each in _noise_entries(problem, layout)])
    log_labellings = math.lgamma(1 + problem.interchangeable(count).sum())
    return Space(
        layout=layout,
        series=series,
        planets=np.int32(count),
        active=np.concatenate(
            [*orbit_active, *free.noise.values(), free.linear[list(own_linear)], *free.geometry.values()]
        ),
        log_constant=np.float64(log_labellings - (labels.log_share_uncrossed(orbits) if layout.no_crossing else 0)),
        prior=Formula(*np.array([(prior or _DUMMY_RADIUS).formula() for prior in priors], float).T[:, :, None]),
        counted=counted,
        fixed=fixed,
        direct=direct,
        timed=per_slot([(None, "t_conjunction", "t_periastron").index(orbit.timed) for orbit in orbits]),
        epoch=np.float64(problem.epoch),
        time_origin=per_slot([gaussian_stand_in(orbit.timing)[0] for orbit in orbits], 0.0),
        omega_centre=per_slot(
            [(o.omega.low + o.omega.high) / 2 if isinstance(o.omega, Prior) else 0 for o in orbits], 0.0
        ),
        slow=per_slot(np.quantile(draws.period, 0.95, axis=0) > problem.baseline, False) & ~direct & free.e,
        loose=loose,
        k_scale=per_slot(k_scale, 0.0) * ~direct,
        warp=np.array([(warps or {}).get(s, flat_warp(orbits[s].period if s < count else 1.0)) for s in range(slots)]),
        anchors=labels.anchors_at(problem, best, slots, draws if is_sample else None),
        linear_mean=stand_ins[0],
        linear_scale=stand_ins[1],
        noise_knee=knee,
        noise_range=np.array(ends),
        geometry_range=np.reshape(
            [range_of(x.prior if problem.sky else 0.0) for x in problem.geometry.values()], (-1, 2)
        ).T,
    )
