"""Occurrence rates, corrected for what each star's data could have shown."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrv.api.result import Result
from jaxrv.errors import InputError
from jaxrv.planning.limits import limits
from jaxrv.population.reweighting import companions
from jaxrv.results.rows import with_errors
from jaxrv.results.summary import quantity

_DRAWS = 4000


@dataclass(frozen=True, repr=False)
class Occurrence:
    """Posterior draws of `rate`, the mean number of planets per star in the range."""

    rate: np.ndarray
    detected: float
    stars: int
    completeness: float  # the mean over stars
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        counts = {"detected": self.detected, "n_stars": self.stars, "completeness": self.completeness}
        return {"rate": quantity(self.rate), **counts, "warnings": self.warnings}

    def __repr__(self) -> str:
        return (
            f"{with_errors(quantity(self.rate))} planets per star, from {self.detected:.1f} detected "
            f"around {self.stars} stars at a mean completeness of {self.completeness:.2f}."
        )


def occurrence(
    results: Iterable[Result], period: tuple[float, float], k: tuple[float, float], injections: int = 300
) -> Occurrence:
    """The rate of planets with period (d) and K (m/s) in these ranges, within which it is taken as log-uniform.

    The companions are a Poisson sample, thinned by each star's completeness. The rate has Jeffreys' prior.
    """
    random, counts, shares = np.random.default_rng(0), np.zeros(_DRAWS), []
    for seed, result in enumerate(results):
        shares.append(limits(result, period=period, k=k, injections=injections, seed=seed).recovered.mean())
        rows = random.integers(result.fitted.record.sample_stats["lp"].size, size=_DRAWS)
        for planet in companions(result):
            its_period, its_k = (result.posterior[name][..., planet].ravel()[rows] for name in ("period", "k"))
            counts += (period[0] <= its_period) & (its_period < period[1]) & (k[0] <= its_k) & (its_k < k[1])
    if not sum(shares):
        raise InputError("no star's data could have shown a planet in that range. Choose larger amplitudes.")
    completeness = float(np.mean(shares))
    thin = f"Only {completeness:.0%} of such planets would be seen, so the rate leans on their being log-uniform."
    rate = random.gamma(counts + 0.5, 1 / sum(shares))
    return Occurrence(rate, float(counts.mean()), len(shares), completeness, [thin] * (completeness < 0.3))
