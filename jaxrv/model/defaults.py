"""What default priors scale with, and how a user's choice meets a default."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.errors import InputError, unknown_name
from jaxrv.model.priors import Bounds, Choice, Lomax, ModifiedJeffreys, Normal, Prior, Settled, Uniform

LARGEST_K = 100  # spreads: an open orbit shows only a part of its amplitude
ANY_NUMBER = (-math.inf, math.inf)
_PAPER_KNEE = 10.0  # m/s, in the priors of Hou et al. (2012)


class Scales(NamedTuple):
    baseline: float  # days
    error: float  # the median, in m/s
    spread: float  # the widest range of one instrument's velocities, plus ten errors
    paper: bool  # whether the priors are those of Hou et al. (2012)

    @property
    def knee(self) -> float:
        """Amplitudes below this are all alike."""
        return _PAPER_KNEE if self.paper else self.error

    @property
    def amplitude(self) -> Prior:
        """For the size of a noise, in m/s."""
        return ModifiedJeffreys(self.knee, 2 * self.spread)


class Variable(NamedTuple):
    """A parameter as users see it."""

    name: str
    unit: str = ""
    dimension: str | None = None  # what its entries run over, if it is not a single number
    domain: tuple[float, float] = (0.0, math.inf)  # what it can be at all
    vanishes: bool = False  # whether the lower end of the domain is a value like any other


def broad_prior(centre: float, reach: float) -> Prior:
    """For a coefficient that the data alone would put within `reach` of `centre`.

    It is wide enough to cancel the largest open orbit, so it never shapes one.
    """
    return Uniform(centre - 3 * LARGEST_K * reach, centre + 3 * LARGEST_K * reach)


def with_error(given: float | tuple[float, float] | None, usual: float = 1.0) -> tuple[float, float]:
    """Give a star's mass or radius, or else the `usual` one, and its error. That is 0 if none was given."""
    return given if isinstance(given, tuple) else (given or usual, 0.0)


def positive_measurement(value: float, error: float) -> Settled:
    """Give the prior of a measured mass or parallax. With no error, it is fixed."""
    return Normal(value, error, low=0.0) if error else value


def takes_usual_range(choice: Choice) -> bool:
    """Say whether the user left the range to us: they chose no prior, or only the shape of one."""
    return choice is None or (isinstance(choice, Lomax) and choice.high == math.inf)


def settle(variable: Variable, choice: Choice, default: Prior | None) -> Settled:
    """A user's choice as a number or a prior, cut to what the parameter can be."""
    low, high = variable.domain
    try:
        if isinstance(choice, Bounds):
            if default is None:
                return Uniform(choice.low, choice.high)
            ends = {"low": max(choice.low, low), "high": min(choice.high, high)}
            given = {end: value for end, value in ends.items() if math.isfinite(getattr(choice, end))}
            return dataclasses.replace(default, **given)  # type: ignore[type-var]
        if isinstance(choice, Prior):
            ranged = default if default and takes_usual_range(choice) else choice
            return choice.within(max(low, ranged.low), min(high, ranged.high))
    except InputError as error:
        raise InputError(f"{variable.name}: {error}") from None
    if choice is None:
        assert default is not None
        return default
    if not low <= choice < high or (choice == low and not variable.vanishes):
        raise InputError(f"{variable.name} cannot be fixed at {choice}. It lies between {low:g} and {high:g}.")
    return float(choice)


def each_instrument(name: str, choice: Choice | Mapping[str, Choice], instruments: Sequence[str]) -> list[Choice]:
    if not isinstance(choice, Mapping):
        return [choice] * len(instruments)
    for key in choice:
        if key not in instruments:
            raise unknown_name(f"instrument under {name}", key, instruments)
    return [choice.get(instrument) for instrument in instruments]


@functools.lru_cache(1024)
def likely_range(prior: Settled) -> tuple[float, float]:
    low, high = prior.quantile([1e-9, 1 - 1e-9]) if isinstance(prior, Prior) else (prior, prior)
    return low, high


@functools.lru_cache(1024)
def gaussian_stand_in(prior: Settled) -> tuple[float, float]:
    """Give the mean and the width of a Gaussian that covers the prior."""
    if not isinstance(prior, Prior):
        return prior, 0.0
    if isinstance(prior, Normal):
        return prior.mean, prior.sd
    low, middle, high = prior.quantile([0.1587, 0.5, 0.8413])
    return middle, (high - low) / 2


def draw(prior: Settled, count: int, random: np.random.Generator) -> np.ndarray:
    return prior.quantile(random.random(count)) if isinstance(prior, Prior) else np.full(count, prior)
