"""Normalised priors on one parameter.

Every built-in family is a case of one formula, so priors are data to the compiled programs, not code:

    log p(x) = power log(x + shift) + complement log(1 - x) - ((x - centre) precision)^2 / 2 - log_norm
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, TypeAdapter, ValidationInfo
from scipy import special

from jaxrv.errors import InputError
from jaxrv.kinds import Array, Numbers, Same
from jaxrv.model.fields import Checked, Finite, Number, Positive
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


class Prior(Checked):
    """A density on [low, high]. A family gives its terms of the formula, their integral, and its inverse."""

    family: ClassVar[str]
    in_formula: ClassVar[bool] = True  # or else its own `log_density` adds something to the formula
    least: ClassVar[float] = -math.inf
    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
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
        return dataclasses.replace(self, low=max(low, self.low), high=min(high, self.high))  # type: ignore[call-arg]


@dataclass(frozen=True)
class Uniform(Prior):
    """Constant on [low, high]."""

    low: Number
    high: Number
    family = "uniform"


@dataclass(frozen=True)
class LogUniform(Prior):
    """Proportional to 1 / x on [low, high]."""

    low: Positive
    high: Number
    family = "log-uniform"

    def _terms(self) -> dict[str, float]:
        return {"power": -1.0}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return np.log(x)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return np.exp(area)


@dataclass(frozen=True)
class ModifiedJeffreys(Prior):
    """Proportional to 1 / (x + knee): uniform below the knee, and log-uniform above it."""

    knee: Positive
    high: Number
    low: Number = 0.0
    family, least = "modified-jeffreys", 0.0

    def _terms(self) -> dict[str, float]:
        return {"power": -1.0, "shift": self.knee}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return np.log1p(x / self.knee)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return self.knee * np.expm1(area)


@dataclass(frozen=True)
class Lomax(Prior):
    """Proportional to 1 / (x + knee)^(shape + 1): it prefers small values, and lets strong data overrule that.

    With no `high`, it takes the range of the parameter's default prior, which suits each star.
    """

    knee: Positive
    high: Number = math.inf
    low: Number = 0.0
    shape: Positive = 4.0
    family, least = "lomax", 0.0

    def _terms(self) -> dict[str, float]:
        return {"power": -1 - self.shape, "shift": self.knee}

    def formula(self) -> Formula:
        plain = super().formula()
        return plain._replace(log_norm=plain.log_norm - self.shape * math.log(self.low + self.knee))

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        """It is scaled to its value at `low`, or a shape in the hundreds would leave the range of floats."""
        return -(((x + self.knee) / (self.low + self.knee)) ** -self.shape) / self.shape

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return (self.low + self.knee) * (-self.shape * np.minimum(area, -1e-300)) ** (-1 / self.shape) - self.knee


@dataclass(frozen=True)
class Normal(Prior):
    """A normal density, truncated if `low` or `high` is given."""

    mean: Finite
    sd: Positive
    low: Number = -math.inf
    high: Number = math.inf
    family = "normal"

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

    a: Positive
    b: Positive
    low: Number = 0.0
    high: Number = 1.0
    family, least = "beta", 0.0

    def _terms(self) -> dict[str, float]:
        return {"power": self.a - 1, "complement": self.b - 1}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return special.beta(self.a, self.b) * special.betainc(self.a, self.b, x)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return special.betaincinv(self.a, self.b, np.minimum(area / special.beta(self.a, self.b), 1))


@dataclass(frozen=True)
class Rayleigh(Prior):
    """Proportional to x exp(-x^2 / (2 scale^2))."""

    scale: Positive
    low: Number = 0.0
    high: Number = math.inf
    family, least = "rayleigh", 0.0

    def _terms(self) -> dict[str, float]:
        return {"power": 1.0, "precision": 1 / self.scale}

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return -(self.scale**2) * np.exp(-((x / self.scale) ** 2) / 2)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return self.scale * np.sqrt(-2 * np.log(np.clip(-area / self.scale**2, 1e-300, 1)))


@dataclass(frozen=True)
class LogStudent(Prior):
    """ln(x / median) / width has Student's t distribution, with 4 degrees of freedom."""

    median: Positive
    width: Positive
    low: Positive
    high: Positive
    family, in_formula = "log-student", False

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return 8 / 3 * self.width * special.stdtr(4, np.log(x / self.median) / self.width)

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return self.median * np.exp(self.width * special.stdtrit(4, 3 / 8 * area / self.width))

    def _terms(self) -> dict[str, float]:
        return {"power": -1.0}

    def log_density(self, x: Same) -> Same:
        xp = namespace(x)
        return self.formula().log_density(x) - 2.5 * xp.log1p((xp.log(x / self.median) / self.width) ** 2 / 4)


@dataclass(frozen=True)
class Isotropic(Prior):
    """Proportional to sin x, for the angle in degrees between a random direction and a fixed one."""

    low: Number = 0.0
    high: Number = 180.0
    family, least, in_formula = "isotropic", 0.0, False

    def _integral(self, x: np.ndarray | float) -> np.ndarray | float:
        return -np.degrees(np.cos(np.radians(x)))

    def _inverse(self, area: np.ndarray | float) -> np.ndarray | float:
        return np.degrees(np.arccos(np.clip(-np.radians(area), -1, 1)))

    def log_density(self, x: Same) -> Same:
        xp = namespace(x)
        return self.formula().log_density(x) + xp.log(xp.abs(xp.sin(xp.radians(x))) + 1e-30)


@dataclass(frozen=True)
class Custom(Prior):
    """Your own JAX function of one value, a log-density up to a constant, on a finite range.

    It is normalised on a grid of 4097 points, which a stored result keeps in the function's place.
    """

    function: Annotated[Callable[[jax.Array], Array], "a function"]
    low: Finite
    high: Finite
    family, in_formula = "custom", False

    @functools.cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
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
class Bounds(Checked):
    """The parameter's default prior, on this range instead of its own."""

    low: Number = -math.inf
    high: Number = math.inf


def _choice(value: object, info: ValidationInfo) -> object:
    value = info.context(value) if info.context else value
    return value if isinstance(value, Prior | Bounds | None) else _NUMBER.validate_python(value)


_NUMBER = TypeAdapter[float](Finite)
# What the user says of a parameter: a number fixes it, and None leaves the default.
Choice = Annotated[
    Prior | Bounds | float | None, PlainValidator(_choice), "a number, Bounds or a prior from jaxrv.priors"
]
# What that comes to, once the defaults are known.
Settled = Prior | float

KIPPING_2013 = Beta(0.867, 3.03)  # eccentricities of radial-velocity planets: MNRAS 434, L51
