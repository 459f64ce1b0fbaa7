"""Normalised priors on one parameter.

Every built-in family is a case of one formula, so priors are data to the compiled programs, not code:

    log p(x) = power log(x + shift) + complement log(1 - x) - ((x - centre) precision)^2 / 2 - log_norm
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxrv.errors import InputError
from jaxrv.kinds import Array, Numbers, Same
from jaxrv.orbits.conventions import namespace


class Formula(NamedTuple):
    low: Numbers
    high: Numbers
    log_norm: Numbers
    power: Numbers = 0.0
    shift: Numbers = 0.0
    complement: Numbers = 0.0
    centre: Numbers = 0.0
    precision: Numbers = 0.0

    def log_density(self, x: Same) -> Same:
        xp = namespace(x, self.low)
        inside = (x >= self.low) & (x <= self.high)
        # Unused terms take log(1), and the floor keeps the gradient finite at a closed end such as e = 0.
        near, far = (
            exponent * xp.log(xp.where(inside & (exponent != 0), xp.maximum(base, 1e-30), 1))
            for exponent, base in ((self.power, x + self.shift), (self.complement, 1 - x))
        )
        value = near + far - ((x - self.centre) * self.precision) ** 2 / 2 - self.log_norm
        return xp.where(inside, value, -np.inf)


class Prior:
    """A density on [low, high]. A family gives its terms of the formula, their integral, and its inverse."""

    family: ClassVar[str]
    positive: ClassVar[tuple[str, ...]] = ()
    least: ClassVar[float] = -math.inf
    low: float
    high: float

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type is float and not (
                is_number(value) and (math.isfinite(value) or field.name in ("low", "high"))
            ):
                raise InputError(f"{self.family} prior: {field.name} must be a number, not {value!r}.")
            if field.name in self.positive and value <= 0:
                raise InputError(f"{self.family} prior: {field.name} must be above 0, not {value}.")
        if not self.least <= self.low < self.high:
            floor = f", and at least {self.least:g}" if self.least > -math.inf else ""
            raise InputError(f"{self.family} prior: low ({self.low}) must be below high ({self.high}){floor}.")
        if not 0 < self._mass() < math.inf:
            raise InputError(f"{self.family} prior: it cannot be normalised on [{self.low}, {self.high}].")

    def _terms(self) -> dict[str, float]:
        return {}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return x

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return area

    def _mass(self) -> float:
        return float(self._integral(self.high) - self._integral(self.low))

    def formula(self) -> Formula:
        return Formula(self.low, self.high, math.log(self._mass()), **self._terms())

    def log_density(self, x: Same) -> Same:
        """The normalised log-density, for NumPy or JAX arrays."""
        return self.formula().log_density(x)

    def cdf(self, x: ArrayLike) -> np.ndarray:
        return np.asarray(self._integral(np.clip(x, self.low, self.high)) - self._integral(self.low)) / self._mass()

    def quantile(self, share: ArrayLike) -> np.ndarray:
        area = self._integral(self.low) + np.asarray(share) * self._mass()
        return np.clip(self._inverse(area), self.low, self.high)

    def within(self, low: float, high: float) -> Self:
        """The same shape, cut to the given range and normalised again."""
        return dataclasses.replace(self, low=max(low, self.low), high=min(high, self.high))  # type: ignore[type-var]


def is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool) and value == value


@dataclass(frozen=True)
class Uniform(Prior):
    """Constant on [low, high]."""

    low: float
    high: float
    family = "uniform"


@dataclass(frozen=True)
class LogUniform(Prior):
    """Proportional to 1 / x on [low, high]."""

    low: float
    high: float
    family, positive = "log-uniform", ("low",)

    def _terms(self) -> dict[str, float]:
        return {"power": -1.0}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return np.log(x)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return np.exp(area)


@dataclass(frozen=True)
class ModifiedJeffreys(Prior):
    """Proportional to 1 / (x + knee): uniform below the knee, and log-uniform above it."""

    knee: float
    high: float
    low: float = 0.0
    family, positive, least = "modified-jeffreys", ("knee",), 0.0

    def _terms(self) -> dict[str, float]:
        return {"power": -1.0, "shift": self.knee}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return np.log1p(x / self.knee)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return self.knee * np.expm1(area)


@dataclass(frozen=True)
class Lomax(Prior):
    """Proportional to 1 / (x + knee)^(shape + 1): it prefers small values, and lets strong data overrule that."""

    knee: float
    high: float
    low: float = 0.0
    shape: float = 4.0
    family, positive, least = "lomax", ("knee", "shape"), 0.0

    def _terms(self) -> dict[str, float]:
        return {"power": -1 - self.shape, "shift": self.knee}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return -((x + self.knee) ** -self.shape) / self.shape

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return (-self.shape * np.minimum(area, -1e-300)) ** (-1 / self.shape) - self.knee


@dataclass(frozen=True)
class Normal(Prior):
    """A normal density, truncated if `low` or `high` is given."""

    mean: float
    sd: float
    low: float = -math.inf
    high: float = math.inf
    family, positive = "normal", ("sd",)

    def _terms(self) -> dict[str, float]:
        return {"centre": self.mean, "precision": 1 / self.sd}

    @property
    def _signed_sd(self) -> float:
        # Integrate from the nearer tail, so that a cut far above the mean keeps its precision.
        return -self.sd if self.low > self.mean else self.sd

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return self._signed_sd * math.sqrt(2 * math.pi) * special.ndtr((x - self.mean) / self._signed_sd)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return self.mean + self._signed_sd * special.ndtri(area / (self._signed_sd * math.sqrt(2 * math.pi)))


@dataclass(frozen=True)
class Beta(Prior):
    """Proportional to x^(a - 1) (1 - x)^(b - 1) on [0, 1]."""

    a: float
    b: float
    low: float = 0.0
    high: float = 1.0
    family, positive, least = "beta", ("a", "b"), 0.0

    def _terms(self) -> dict[str, float]:
        return {"power": self.a - 1, "complement": self.b - 1}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return special.beta(self.a, self.b) * special.betainc(self.a, self.b, x)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return special.betaincinv(self.a, self.b, np.minimum(area / special.beta(self.a, self.b), 1))


@dataclass(frozen=True)
class Rayleigh(Prior):
    """Proportional to x exp(-x^2 / (2 scale^2))."""

    scale: float
    low: float = 0.0
    high: float = math.inf
    family, positive, least = "rayleigh", ("scale",), 0.0

    def _terms(self) -> dict[str, float]:
        return {"power": 1.0, "precision": 1 / self.scale}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return -(self.scale**2) * np.exp(-((x / self.scale) ** 2) / 2)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return self.scale * np.sqrt(-2 * np.log(np.clip(-area / self.scale**2, 1e-300, 1)))


@dataclass(frozen=True)
class Custom(Prior):
    """Your own JAX function of one value, a log-density up to a constant, on a finite range.

    It is normalised on a grid of 4097 points, which a stored result keeps in the function's place.
    """

    function: Callable[[jax.Array], Array]
    low: float
    high: float
    family = "custom"

    @functools.cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        if not (math.isfinite(self.low) and math.isfinite(self.high)):
            raise InputError("custom prior: low and high must be finite.")
        wide = self.low > 0 and self.high > 20 * self.low
        grid = np.geomspace(self.low, self.high, 4097) if wide else np.linspace(self.low, self.high, 4097)
        with jax.enable_x64(True):
            values = np.asarray(jax.vmap(self.function)(jnp.asarray(grid)), float)
        if np.isnan(values[1:-1]).any() or values.shape != grid.shape:
            raise InputError("custom prior: the function must give one number, never NaN, between low and high.")
        return grid, np.nan_to_num(values, nan=-1e30, posinf=-1e30, neginf=-1e30)

    @functools.cached_property
    def _areas(self) -> np.ndarray:
        grid, values = self.table
        height = np.exp(values - values.max())
        return np.append(0, np.cumsum(np.diff(grid) * (height[1:] + height[:-1]) / 2))

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return np.interp(x, self.table[0], self._areas)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return np.interp(area, self._areas, self.table[0])

    def formula(self) -> Formula:
        """All but the function itself, which the caller adds."""
        return Formula(self.low, self.high, math.log(self._mass()) + self.table[1].max())

    def log_density(self, x: Same) -> Same:
        own = np.interp(x, *self.table) if namespace(x) is np else jnp.vectorize(self.function)(x)
        return self.formula().log_density(x) + own


@dataclass(frozen=True, repr=False)
class _Table:
    """A log-density that is interpolated. Unlike a closure, it equals another with the same numbers."""

    grid: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.interp(x, np.array(self.grid), np.array(self.values))


def tabulated(grid: Sequence[float], log_density: Sequence[float]) -> Custom:
    """Make the prior that interpolates a stored table."""
    if not 1 < len(grid) == len(log_density) or not (np.diff(grid) > 0).all():
        raise InputError("a tabulated prior needs a grid that rises, and a log_density for each of its points.")
    return Custom(_Table(tuple(grid), tuple(log_density)), grid[0], grid[-1])


@dataclass(frozen=True)
class Bounds:
    """The parameter's default prior, on this range instead of its own."""

    low: float = -math.inf
    high: float = math.inf


# What the user says of a parameter: a number fixes it, and None leaves the default.
Choice = Prior | Bounds | float | None
# What that comes to, once the defaults are known.
Settled = Prior | float


def check_choice(name: str, choice: object) -> None:
    if not (choice is None or is_number(choice) or isinstance(choice, Prior | Bounds)):
        raise InputError(f"{name} must be a number, Bounds or a prior from jaxrv.priors, not {choice!r}.")


KIPPING_2013 = Beta(0.867, 3.03)  # eccentricities of radial-velocity planets: MNRAS 434, L51
