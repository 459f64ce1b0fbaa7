"""The model of occurrence: planets are a Poisson process, whose density is a smooth surface over a region.

    ln n(orbit, star) = constant + shape(orbit) + slopes @ properties(star)

The shape is a quadratic plus a Gaussian process, in the logarithms of the region's variables. The first coordinate is
ln of the number of detections that the survey expects. Unlike the constant, that hardly depends on the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data.reading.names import key_of
from jaxrv.errors import InputError
from jaxrv.population import cells
from jaxrv.population.cells import Cells
from jaxrv.population.census import Census
from jaxrv.population.region import Region

# The widths of the shape's priors. The polynomial's are for one e-fold, and its linear terms have a width of 1.
_CURVATURE, _AMPLITUDE, _LENGTH = 0.5, 1.0, 2.0
_COMPONENTS = 32  # of the process, the largest that are kept
_MOST_PLANETS = 10.0  # for each star: the scale of an exponential prior, which bounds what is never seen
_SLOPE = 2.0  # the prior's width, in ln of the rate for one standard deviation of a property


def _components(region: Region) -> np.ndarray:
    """Give shapes as (component, node), whose sum with unit normal coefficients follows the prior."""
    x, y = (values - values.mean() for values in np.log(list(cells.nodes(region).values())))
    gaps = [3**0.5 * np.abs(values[:, None] - values) / _LENGTH for values in (x, y)]
    along, upward = ((1 + gap) * np.exp(-gap) for gap in gaps)  # Matern's kernel of order 3/2
    covariance = along + upward + along * upward
    covariance -= covariance.mean(0)  # the constant has a coordinate of its own
    variance, shapes = np.linalg.eigh(covariance - covariance.mean(1, keepdims=True))
    polynomial = [x, y, *(_CURVATURE * each for each in (x * x / 2, x * y, y * y / 2))]
    return np.vstack([polynomial, _AMPLITUDE * (shapes * np.sqrt(np.abs(variance))).T[-_COMPONENTS:]])


def values_of(census: Census, name: str) -> np.ndarray:
    """Give one property of every star."""
    titles = dict.fromkeys(title for own in census.properties for title in own)
    title = next((title for title in titles if key_of(title) == key_of(name)), None)
    if title is None:
        known = f"They have {', '.join(titles)}." if titles else "Give --stars, a table with a column for it."
        raise InputError(f"the stars have no property {name!r}. {known}")
    for star, own in zip(census.names, census.properties, strict=True):
        if title not in own:
            raise InputError(f"the star {star!r} has no {title}. Fill that in, or leave the star out of the survey.")
    return np.array([own[title] for own in census.properties])


def _covariate(census: Census, name: str) -> np.ndarray:
    """Give what a slope multiplies in ln of the rate, which goes as the mass to its slope, and else as 10^(slope x).

    Errors would flatten the slope, so each value is moved to its expectation, given the spread of all the stars.
    """
    values = values_of(census, name)
    wanted = key_of(f"{name}_error")
    errors = np.array([next((own[x] for x in own if key_of(x) == wanted), 0.0) for own in census.properties])
    is_mass = key_of(name) == key_of("star_mass")
    values, errors = (np.log(values), errors / values) if is_mass else (np.log(10) * values, np.log(10) * errors)
    spread = values.var() - np.median(errors) ** 2
    if spread <= 1e-12 * np.abs(values).max() ** 2:
        raise InputError(
            f"the stars' {name} hardly varies beyond its errors, so it has no slope. Leave it out of --by."
        )
    return (values - values.mean()) * spread / (spread + errors**2)


class Surface(NamedTuple):
    cells: Cells
    components: np.ndarray
    covariates: np.ndarray  # (property, star)
    scales: np.ndarray  # the widths of their slopes' priors
    hosts: np.ndarray  # (signal,)
    areas: np.ndarray  # (node,)

    @classmethod
    def of(cls, census: Census, by: Sequence[str]) -> "Surface":
        covariates = np.reshape([_covariate(census, name) for name in by], (len(by), len(census.names)))
        scales, hosts = _SLOPE / covariates.std(1), np.array([signal.host for signal in census.signals], int)
        return cls(Cells.of(census), _components(census.region), covariates, scales, hosts, cells.areas(census.region))

    @property
    def start(self) -> np.ndarray:
        return np.append(np.log(len(self.hosts) + 0.5), np.zeros(len(self.scales) + len(self.components)))

    def slopes(self, position: np.ndarray) -> np.ndarray:
        return position[..., 1 : 1 + len(self.scales)] * self.scales

    def density(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the stars' mean density as (point, node), and each star's factor on that as (point, star)."""
        shape = np.exp(position[:, -len(self.components) :] @ self.components)
        factors = np.exp(self.slopes(position) @ self.covariates)
        factors /= factors.mean(1, keepdims=True)
        expected = (factors * (shape @ self.cells.exposure.T)).sum(1, keepdims=True)
        return shape * np.exp(position[:, :1]) / expected, factors

    def log_likelihood(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also give the rate."""
        density, factors = self.density(position)
        inside = factors[:, self.hosts] * (density @ self.cells.weights.T)
        return np.log(inside + self.cells.elsewhere).sum(1) - np.exp(position[:, 0]), density @ self.areas

    def log_density(self, position: np.ndarray) -> np.ndarray:
        """The expected number of detections has Jeffreys' prior."""
        log_likelihood, rate = self.log_likelihood(position)
        return log_likelihood + position[:, 0] / 2 - rate / _MOST_PLANETS - (position[:, 1:] ** 2).sum(1) / 2
