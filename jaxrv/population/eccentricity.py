"""The Beta distribution of a population's eccentricities."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, softmax

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.model.priors import Beta
from jaxrv.population.reweighting import Samples, companions, effective_draws, gather, likely_planets
from jaxrv.population.selection import Selection
from jaxrv.results.rows import with_errors
from jaxrv.results.summary import quantity

SHAPES = (0.1, 50.0)  # the range of the log-uniform prior on a and on b
_GRID, _DRAWS = 240, 4000


@dataclass(frozen=True, repr=False)
class Eccentricities:
    """Posterior draws of the shapes `a` and `b`, with a density proportional to e^(a - 1) (1 - e)^(b - 1)."""

    a: np.ndarray
    b: np.ndarray
    best_fits: np.ndarray
    stars: int
    warnings: list[str]

    @property
    def prior(self) -> Beta:
        """The population at its median shapes, as the prior of a new fit."""
        return Beta(float(np.median(self.a)), float(np.median(self.b)))

    def summary(self) -> dict[str, Any]:
        shapes = {"a": quantity(self.a), "b": quantity(self.b), "mean": quantity(self.a / (self.a + self.b))}
        return shapes | {"n_planets": len(self.best_fits), "n_stars": self.stars, "warnings": self.warnings}

    def __repr__(self) -> str:
        summary, prior = self.summary(), self.prior
        return "\n".join([
            f"Eccentricities of {len(self.best_fits)} companions of {self.stars} stars, as Beta(a, b):",
            *(f"  {name:5}{with_errors(summary[name])}" for name in ("a", "b", "mean")),
            f'As a prior, under [search] in model.toml: e = {{prior = "beta", a = {prior.a:.3f}, b = {prior.b:.3f}}}',
        ])  # fmt: skip


def grid_log_likelihood(samples: Samples, shapes: np.ndarray) -> np.ndarray:
    """`log_likelihood` for every pair (a, b) of `shapes`. The weights factorise, so a star is one matrix product."""
    e, total = np.clip(samples.values["e"], 1e-12, 1 - 1e-12), np.zeros((len(shapes), len(shapes)))
    for star, log_prior in enumerate(samples.log_prior):
        own = e[samples.star == star]
        by_a = np.outer(shapes - 1, np.log(own).sum(0)) - log_prior
        by_b = np.outer(shapes - 1, np.log1p(-own).sum(0))
        top_a, top_b = by_a.max(1, keepdims=True), by_b.max(1, keepdims=True)
        mean = np.log(np.exp(by_a - top_a) @ np.exp(by_b - top_b).T / len(log_prior) + 1e-300) + top_a + top_b.T
        total += (1 if samples.weight is None else samples.weight[star]) * (
            mean - len(own) * betaln(shapes[:, None], shapes)
        )
    return total


def eccentricities(results: Iterable[Result], draws: int = 2000) -> Eccentricities:
    """Fit a Beta distribution to the planets' eccentricities, by quadrature over its two shapes.

    It allows for what each star could have shown, and counts a faint signal by its probability.
    """
    unconverged, selection, random = [], Selection(), np.random.default_rng(0)

    def groups() -> Iterator[tuple[Result, list[int], float]]:
        for result in results:
            unconverged.append(not result.fitted.record.summary["converged"])
            selection.add(result, random)
            yield result, (secure := companions(result)), 1.0
            yield from ((result, [planet], p) for planet, p in likely_planets(result).items() if planet not in secure)

    samples, edges = gather(groups(), ("e",), draws), np.log(np.geomspace(SHAPES[0], SHAPES[1], _GRID + 1))
    shapes = np.exp((edges[1:] + edges[:-1]) / 2)
    posterior = softmax(grid_log_likelihood(samples, shapes) + selection.log_correction(shapes))
    cells = np.array(np.unravel_index(random.choice(posterior.size, _DRAWS, p=posterior.ravel()), posterior.shape))
    a, b = np.exp(edges[cells] + (edges[1] - edges[0]) * random.random(cells.shape))
    found = Eccentricities(a, b, samples.best["e"], selection.hosts, [])
    with runtime.numerics(), warnings.catch_warnings(record=True, action="always") as caught:
        effective_draws(lambda e: found.prior.log_density(e), samples)
    found.warnings.extend(str(each.message) for each in caught or ())
    if np.mean((cells < 3) | (cells >= _GRID - 3)) > 0.005:
        found.warnings.append(
            f"The shapes reach their prior's limits, {SHAPES}: there are too few planets to fix them."
        )
    if any(unconverged):
        found.warnings.append(f"{sum(unconverged)} of the fits did not converge, and were used as they are.")
    return found
