"""A companion on a fixed ellipse: K [cos(f + omega) + e cos omega].

The curve is linear in K cos(omega) and K sin(omega), so it gives two columns for each period, e and phase.
"""

import math
from dataclasses import astuple, dataclass, replace
from typing import Annotated, Any, NamedTuple

from jaxrv.errors import InputError
from jaxrv.model.defaults import ANY_NUMBER, LARGEST_K, Variable, settle
from jaxrv.model.fields import Checked, Positive, Whole
from jaxrv.model.priors import (
    Beta,
    Bounds,
    Choice,
    LogUniform,
    Lomax,
    ModifiedJeffreys,
    Normal,
    Prior,
    Settled,
    Uniform,
)
from jaxrv.model.terms.base import Star

SHORTEST_PERIOD, ULTRA_SHORT = 0.4, 0.16  # days: where a search stops, unless the data show a planet between them
# A blind search under inferred noise weighs faint signals, so its priors lean as the known planets do: they grow rarer
# below some 8 d, where daily aliases lie; small ones outnumber giants; and few have periods of decades.
_PERIOD_KNEE, _PERIOD_SHAPE = 8.0, 0.2
_K_KNEE, _K_SHAPE = 3.0, 0.7  # the knee is in errors
CONSTRAINTS = ("t_eclipse", "sqrt_e_cos_omega", "sqrt_e_sin_omega")
_LONGEST_PERIOD = 100  # baselines
_FASTEST_ORBIT = 1e6  # m/s
_FARTHEST_TIME = 40_000  # days beyond the data: less than any two time systems differ by
ANY_ANGLE = Uniform(-math.pi, math.pi)

PERIOD = Variable("period", "d", "planet")
K = Variable("k", "m/s", "planet", vanishes=True)
E = Variable("e", "", "planet", (0.0, 1.0), vanishes=True)
OMEGA = Variable("omega", "rad", "planet", ANY_NUMBER)
TIMES = {name: Variable(name, "d", "planet", ANY_NUMBER) for name in ("t_periastron", "t_conjunction")}
_DERIVED = {
    "m_sin_i": "M_Jup",
    "a": "au",
    "mass_ratio": "",
    "mass": "M_Jup",
    "mass_earth": "M_Earth",
    "density": "g/cm^3",
    "radius": "R_Earth",
}
VARIABLES = (PERIOD, K, E, OMEGA, *TIMES.values(), *(Variable(*each, "planet") for each in _DERIVED.items()))


@dataclass(frozen=True, kw_only=True)
class Planet(Checked):
    """One companion's priors. Each is a prior from `jaxrv.priors`, `Bounds` on the default one, or a fixed number.

    - `period`: in days.
    - `k`: the star's semi-amplitude, in m/s.
    - `e`: the eccentricity; `e=0` is a circular orbit.
    - `omega`: the star's argument of periastron, in radians.
    - `t_conjunction`, `t_periastron`: at most one of them, in the data's own time system. With one, k may be negative.
    - `omega_degrees`: in place of omega.
    - `t_eclipse`, `sqrt_e_cos_omega`, `sqrt_e_sin_omega`: priors that multiply the others.
    - `radius`: in Earth radii, for the density.
    - `inclination`: in degrees, for the true mass.
    - `node`: the position angle of the ascending node, in degrees. It is fitted if there is astrometry.
    - `flux_ratio`: its light over the star's, which shrinks the motion that Hipparcos and Gaia see. By default 0.
    - `imaged`: which of the imaged companions it is, counted from 0 as orvara does. By default the fit decides.
    - `radius_ratio`, `impact`: its radius, and its distance from the star's centre at conjunction, in the star's radii.
      With the first it transits in the light curves, and its priors on the period and `t_conjunction` are kept.
    - `longest_transit`: in hours. It rules out longer ones, and so sets which rows of a light curve are modelled.
    - `name`: what the output calls it, such as "b".

    Example:

        Planet(period=Bounds(10, 20), e=0)
    """

    period: Choice = None
    k: Choice = None
    e: Choice = None
    omega: Choice = None
    t_conjunction: Choice = None
    t_periastron: Choice = None
    omega_degrees: Choice = None
    t_eclipse: Choice = None
    sqrt_e_cos_omega: Choice = None
    sqrt_e_sin_omega: Choice = None
    radius: Choice = None
    inclination: Choice = None
    name: str | None = None
    node: Choice = None
    flux_ratio: Choice = None
    imaged: Annotated[Whole | None, "a companion's number in the images, from 0"] = None
    radius_ratio: Choice = None
    impact: Choice = None
    longest_transit: Positive | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for one, other in (("t_conjunction", "t_periastron"), ("omega", "omega_degrees")):
            if None not in (getattr(self, one), getattr(self, other)):
                raise InputError(f"give {one} or {other}, not both: each follows from the other.")
        for name, choice in self.constraints.items():
            if float in (type(choice), type(self.e)):
                raise InputError(f"{name} needs a prior, such as a normal one with its error, and e left free.")
        for name, high in (("radius", math.inf), ("inclination", 180.0)):
            if getattr(self, name) is not None:
                settle(Variable(name, domain=(0.0, high)), getattr(self, name), None)

    @property
    def constraints(self) -> dict[str, Choice]:
        """The priors that multiply the others."""
        return {name: getattr(self, name) for name in CONSTRAINTS if getattr(self, name) is not None}

    @property
    def is_certain(self) -> bool:
        """Whether a transit or an image shows that it is there, whatever the velocities say."""
        return self.timing is not None or self.imaged is not None

    @property
    def is_seen(self) -> bool:
        """Whether some of the data are of this planet itself, so that a model without it would lack those."""
        return self.imaged is not None or self.radius_ratio is not None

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
    constraints: tuple[tuple[str, Settled], ...] = ()  # further priors, named as in `CONSTRAINTS`
    planet: Planet = Planet()  # as the model gives it
    extras: tuple[tuple[Variable, Settled], ...] = ()  # the further elements that observations give it

    @property
    def priors(self) -> list[Settled]:
        """Those of its five elements, and then of its extras."""
        return [self.period, self.k, self.e, self.omega, self.timing, *(prior for _, prior in self.extras)]

    def as_planet(self) -> Planet:
        """Give the planet with every prior written out."""
        written: dict[str, Any] = {name: getattr(self, name) for name in ("period", "k", "e", "omega")}
        written |= dict(self.constraints) | ({self.timed: self.timing} if self.timed else {})
        # An element that is zero unasked is one that this planet lacks.
        written |= {x.name: prior for x, prior in self.extras if prior != 0 or getattr(self.planet, x.name) is not None}
        return replace(self.planet, omega_degrees=None, **written)

    def is_like(self, other: "Orbit") -> bool:
        """Say whether the two have the same priors."""
        return self.planet.imaged == other.planet.imaged and self._replace(planet=other.planet) == other


def _period(choice: Choice, shortest: float, leaning: bool, baseline: float) -> Settled:
    longest = _LONGEST_PERIOD * baseline
    usual = Lomax(_PERIOD_KNEE, longest, shortest, _PERIOD_SHAPE)
    prior = settle(PERIOD, choice, usual if leaning and choice is None else LogUniform(shortest, longest))
    if not isinstance(prior, Prior):
        return prior
    # The search needs a finite range, and 1e-12 of the prior is nothing to lose.
    low, high = prior.quantile([1e-12, 1 - 1e-12]).tolist()
    return prior.within(prior.low if prior.low > 0 else low, prior.high if prior.high < math.inf else high)


def _in_radians(degrees: Choice) -> Choice:
    if isinstance(degrees, Uniform | Normal | Bounds):
        return type(degrees)(*map(math.radians, astuple(degrees)))
    if isinstance(degrees, Prior):
        raise InputError("omega_degrees takes a number, a range, or a uniform or normal prior.")
    return None if degrees is None else math.radians(degrees)


def _k(planet: Planet, default: Prior) -> Settled:
    """A known phase gives K a sign. Without one, a negative K is a positive one half a turn on."""
    low = planet.k if isinstance(planet.k, float) else getattr(planet.k, "low", 0.0)
    if planet.timing is None or low >= 0 or (isinstance(planet.k, Bounds) and low == -math.inf):
        return settle(K, planet.k, default)
    return settle(K._replace(domain=ANY_NUMBER), planet.k, Uniform(-default.high, default.high))


def _omega(choice: Choice) -> Settled:
    prior = settle(OMEGA, choice, None if isinstance(choice, Bounds) else ANY_ANGLE)
    if not isinstance(prior, Prior) or prior.high - prior.low <= 2 * math.pi:
        return prior
    middle = float(prior.quantile(0.5))
    return prior.within(middle - math.pi, middle + math.pi)


def _time(star: Star, name: str, choice: Choice) -> Settled:
    timing = settle(Variable(name, domain=ANY_NUMBER), choice, None)
    when = timing if isinstance(timing, float) else float(timing.quantile(0.5))
    if abs(when - star.epoch) > star.scales.baseline + _FARTHEST_TIME:
        raise InputError(
            f"{name} is {when:.10g}, but the data's times are near {star.epoch:.7g}. Give it in the data's system."
        )
    return timing


def _constraint(star: Star, name: str, choice: Choice) -> Settled:
    if name == "t_eclipse":
        return _time(star, name, choice)
    return settle(Variable(name, domain=(-1, 1)), choice, Uniform(-1, 1))


def orbit(star: Star, planet: Planet, shortest: float = SHORTEST_PERIOD, leaning: bool = False) -> Orbit:
    """Settle a planet's priors. If `leaning`, the defaults follow the known planets, and are otherwise broad."""
    scales = star.scales
    largest = min(LARGEST_K * scales.spread, max(_FASTEST_ORBIT, scales.spread))
    period = _period(planet.period, shortest, leaning, scales.baseline)
    usual = Lomax(_K_KNEE * scales.knee, largest, shape=_K_SHAPE)
    k = _k(planet, usual if leaning and planet.k is None else ModifiedJeffreys(scales.knee, largest))
    angle = planet.omega if planet.omega_degrees is None else _in_radians(planet.omega_degrees)
    constraints = tuple((name, _constraint(star, name, choice)) for name, choice in planet.constraints.items())
    # A uniform e is a uniform disc of sqrt(e) (cos, sin) omega, so that priors on those two hold as they are given.
    flat = scales.paper or any(name != "t_eclipse" for name, _ in constraints)
    # Otherwise between uniform, which lets spikes fit outliers, and Kipping's, which leans on the eccentric orbits.
    # A leaning search does follow Kipping (2013), nearly.
    e, omega = settle(E, planet.e, Uniform(0.0, 1.0) if flat else Beta(1.0, 3.0 if leaning else 2.0)), _omega(angle)
    if planet.timing is None:
        return Orbit(period, k, e, omega, ANY_ANGLE, None, constraints, planet)
    timed = "t_periastron" if planet.t_conjunction is None else "t_conjunction"
    omega = math.pi / 2 if e == 0 and angle is None else omega
    return Orbit(period, k, e, omega, _time(star, timed, planet.timing), timed, constraints, planet)
