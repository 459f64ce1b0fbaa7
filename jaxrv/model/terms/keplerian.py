"""A companion on a fixed ellipse: K [cos(f + omega) + e cos omega].

The curve is linear in K cos(omega) and K sin(omega), so it gives two columns for each period, e and phase.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

from jaxrv.errors import InputError
from jaxrv.model.defaults import ANY_NUMBER, LARGEST_K, Variable, settle
from jaxrv.model.priors import Beta, Bounds, Choice, LogUniform, ModifiedJeffreys, Prior, Settled, Uniform, check_choice
from jaxrv.model.terms.base import Star

SHORTEST_PERIOD = 0.4  # days
_LONGEST_PERIOD = 100  # baselines
_FASTEST_ORBIT = 1e6  # m/s
_FARTHEST_TIME = 40_000  # days beyond the data: less than any two time systems differ by
ANY_ANGLE = Uniform(-math.pi, math.pi)

PERIOD = Variable("period", "d", "planet")
K = Variable("k", "m/s", "planet", vanishes=True)
E = Variable("e", "", "planet", (0.0, 1.0), vanishes=True)
OMEGA = Variable("omega", "rad", "planet", ANY_NUMBER)
TIMES = {name: Variable(name, "d", "planet", ANY_NUMBER) for name in ("t_periastron", "t_conjunction")}
_DERIVED = {"m_sin_i": "M_Jup", "a": "au", "mass_ratio": ""}
VARIABLES = (PERIOD, K, E, OMEGA, *TIMES.values(), *(Variable(*each, "planet") for each in _DERIVED.items()))


@dataclass(frozen=True, kw_only=True)
class Planet:
    """One companion's priors. Each is a prior from `jaxrv.priors`, `Bounds` on the default one, or a fixed number.

    period: in days. k: the star's semi-amplitude, in m/s. e: the eccentricity; `e=0` is a circular orbit.
    omega: the star's argument of periastron, in radians.
    t_conjunction, t_periastron: at most one of them, in the data's own time system.

    >>> Planet(period=Bounds(10, 20), e=0)
    """

    period: Choice = None
    k: Choice = None
    e: Choice = None
    omega: Choice = None
    t_conjunction: Choice = None
    t_periastron: Choice = None

    def __post_init__(self) -> None:
        for each in fields(self):
            check_choice(each.name, getattr(self, each.name))
        if self.t_conjunction is not None and self.t_periastron is not None:
            raise InputError("give t_conjunction or t_periastron, not both: each follows from the other.")

    @property
    def timing(self) -> Choice:
        return self.t_periastron if self.t_conjunction is None else self.t_conjunction


class Orbit(NamedTuple):
    """One planet's settled priors. `timing` is that of the time named by `timed`, or else of a uniform phase."""

    period: Settled
    k: Settled
    e: Settled
    omega: Settled
    timing: Settled
    timed: str | None


def _period(choice: Choice, baseline: float) -> Settled:
    prior = settle(PERIOD, choice, LogUniform(SHORTEST_PERIOD, _LONGEST_PERIOD * baseline))
    if not isinstance(prior, Prior):
        return prior
    # The search needs a finite range, and 1e-12 of the prior is nothing to lose.
    low, high = prior.quantile([1e-12, 1 - 1e-12]).tolist()
    return prior.within(prior.low if prior.low > 0 else low, prior.high if prior.high < math.inf else high)


def _omega(choice: Choice) -> Settled:
    prior = settle(OMEGA, choice, None if isinstance(choice, Bounds) else ANY_ANGLE)
    if not isinstance(prior, Prior) or prior.high - prior.low <= 2 * math.pi:
        return prior
    middle = float(prior.quantile(0.5))
    return prior.within(middle - math.pi, middle + math.pi)


def orbit(star: Star, planet: Planet) -> Orbit:
    scales = star.scales
    largest = min(LARGEST_K * scales.spread, max(_FASTEST_ORBIT, scales.spread))
    period, omega = _period(planet.period, scales.baseline), _omega(planet.omega)
    k = settle(K, planet.k, ModifiedJeffreys(scales.knee, largest))
    # Between uniform, which lets spikes fit outliers, and Kipping's, which leans on the eccentric orbits.
    e = settle(E, planet.e, Uniform(0.0, 1.0) if scales.paper else Beta(1.0, 2.0))
    if planet.timing is None:
        return Orbit(period, k, e, omega, ANY_ANGLE, None)
    timed = "t_periastron" if planet.t_conjunction is None else "t_conjunction"
    if e == 0 and planet.omega is None:
        omega = math.pi / 2
    timing = settle(TIMES[timed], planet.timing, None)
    when = timing if isinstance(timing, float) else float(timing.quantile(0.5))
    if abs(when - star.epoch) > scales.baseline + _FARTHEST_TIME:
        raise InputError(
            f"{timed} is {when:.6g}, but the data's times are near {star.epoch:.6g}. Give it in the data's system."
        )
    return Orbit(period, k, e, omega, timing, timed)
