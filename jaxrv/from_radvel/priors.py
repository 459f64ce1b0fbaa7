"""RadVel's prior on one parameter, as one of ours.

RadVel's priors multiply, and are flat in its basis where none is given. So their product is evaluated by RadVel
itself, carried over to our variable with the Jacobian, and then recognised as one of our families or else tabulated.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrv.errors import InputError
from jaxrv.model import priors
from jaxrv.model.priors import Prior, Settled

_TAILS = 12.0  # standard deviations, beyond which a Gaussian prior is cut
_PROBES, _TABLE = 33, 4097  # points at which a family is checked, and in a table
_WIDE = 1e5  # times its range: the scale at which Rayleigh's distribution is proportional to x


class Scale(NamedTuple):
    """How RadVel's parameter follows from ours."""

    theirs: Callable[[np.ndarray], np.ndarray]
    ours: Callable[[float], float]
    log_slope: Callable[[np.ndarray], np.ndarray]  # of theirs against ours, up to a constant
    mirrored: bool = False  # whether the likelihood is blind to the sign of theirs


SAME = Scale(lambda x: x, float, np.zeros_like)
UNSIGNED = SAME._replace(mirrored=True)
LOG = Scale(np.log, lambda x: math.exp(min(x, 700)), lambda x: -np.log(x))
ROOT = Scale(np.sqrt, lambda x: max(x, 0) ** 2, lambda x: -np.log(x) / 2, mirrored=True)
SQUARE = Scale(np.square, lambda x: math.sqrt(max(x, 0)), np.log)


def subjects(prior: Any) -> list[str]:
    """List the parameters that one of RadVel's priors names."""
    return [prior.param] if hasattr(prior, "param") else list(getattr(prior, "param_list", ()))


class Translator:
    """It keeps `unused`, the priors that nothing has asked for, so that none can be dropped in silence."""

    def __init__(self, posterior: Any) -> None:
        self.posterior, self.parameters, self.unused = posterior, posterior.params, list(posterior.priors)

    def value(self, name: str) -> float:
        return float(self.parameters[name].value)

    def varies(self, name: str) -> bool:
        return name in self.parameters and bool(self.parameters[name].vary)

    def has_prior(self, name: str) -> bool:
        return any(subjects(each) == [name] for each in self.posterior.priors)

    def take(self, wanted: Callable[[Any], bool]) -> list[Any]:
        self.unused = [each for each in self.unused if not wanted(each)]
        return list(filter(wanted, self.posterior.priors))

    def of_kind(self, kind: str) -> list[Any]:
        return self.take(lambda each: type(each).__name__ == kind)

    def settled(
        self,
        name: str,
        usual: tuple[float, float],
        limits: tuple[float, float] = (-math.inf, math.inf),
        scale: Scale = SAME,
    ) -> Settled:
        """Give the fixed value or the prior, within `limits`. An end that RadVel leaves open is taken from `usual`."""
        own = self.take(lambda each: subjects(each) == [name])
        if not self.varies(name):
            return scale.ours(abs(self.value(name)) if scale.mirrored else self.value(name))
        ends = np.array([(-math.inf, math.inf), *map(_support, own)], float)
        low, high = ends[:, 0].max(), ends[:, 1].min()
        low, high = (max(low, -high, 0), max(-low, high)) if scale.mirrored else (low, high)
        low, high = (scale.ours(x) if math.isfinite(x) else end for x, end in zip((low, high), usual, strict=True))
        low, high = max(low, limits[0]), min(high, limits[1])
        if not low < high:
            raise InputError(f"the priors on {name} leave it no value that it can have. Mend them in the setup file.")

        def log_density(x: np.ndarray) -> np.ndarray:
            values = [self._log_prior(name, own, sign * scale.theirs(x)) for sign in (1, -1)[: 1 + scale.mirrored]]
            return np.logaddexp.reduce(values) + scale.log_slope(x)

        probes = _inside(low, high, _PROBES)
        for family in _families(own, float(low), float(high)):
            with np.errstate(invalid="ignore"):
                if np.ptp(log_density(probes) - family.log_density(probes)) < 1e-5:
                    return family
        grid = _inside(low, high, _TABLE)
        return priors.tabulated(grid.tolist(), np.maximum(log_density(grid), -1e30).tolist())

    def _log_prior(self, name: str, own: list[Any], values: np.ndarray) -> np.ndarray:
        vector, found = self.posterior.vector, []
        cell = vector.vector[vector.indices[name]]
        start = cell[0]
        for cell[0] in values:
            found.append(sum(float(np.squeeze(each(self.parameters, vector))) for each in own))
        cell[0] = start
        return np.array(found, float)


def _inside(low: float, high: float, count: int) -> np.ndarray:
    """RadVel's bounds are open, so the ends themselves are left out."""
    if low > 0 and high > 20 * low:
        return np.geomspace(low * (1 + 1e-6), high - 1e-6 * low, count)
    return np.linspace(low + 1e-6 * (high - low), high - 1e-6 * (high - low), count)


def _support(prior: Any) -> tuple[float, float]:
    if hasattr(prior, "sigma"):
        return prior.mu - _TAILS * prior.sigma, prior.mu + _TAILS * prior.sigma
    if hasattr(prior, "pdf_estimate"):
        samples, width = prior.pdf_estimate.dataset, _TAILS * math.sqrt(prior.pdf_estimate.covariance[0, 0])
        return samples.min() - width, samples.max() + width
    return getattr(prior, "minval", -math.inf), getattr(prior, "maxval", math.inf)


def _families(own: list[Any], low: float, high: float) -> Iterator[Prior]:
    """Give each of our priors that the product might be."""
    tries: list[tuple[type, tuple[float, ...]]] = [(priors.Uniform, ()), (priors.LogUniform, ())]
    tries += [(priors.Rayleigh, (_WIDE * high,)), (priors.Beta, (0.5, 1.0))]
    tries += [(priors.Normal, (float(x.mu), float(x.sigma))) for x in own if hasattr(x, "sigma")]
    tries += [(priors.ModifiedJeffreys, (-float(x.kneeval),)) for x in own if hasattr(x, "kneeval")]
    for family, terms in tries:
        with contextlib.suppress(InputError):  # it cannot have this range
            yield family(*terms, low=low, high=high)
