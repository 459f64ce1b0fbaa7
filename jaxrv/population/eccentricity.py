"""The Beta distribution of a population's eccentricities. An eccentric orbit hides between the nights."""

import functools
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, comb, softmax

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.errors import InputError
from jaxrv.model.priors import Beta
from jaxrv.population.answer import CHAINS, DRAWS, Answer
from jaxrv.population.census import Census
from jaxrv.population.predictive import closest
from jaxrv.population.published import Catalogue, take_census
from jaxrv.population.region import Ends, Region
from jaxrv.population.reweighting import Samples, effective_draws
from jaxrv.results.rows import with_errors
from jaxrv.results.storage import Group
from jaxrv.results.summary import quantity

SHAPES = (0.1, 50.0)  # the range of the log-uniform prior on a and on b
_GRID, _MEMBERS = 240, 400
_INJECTIONS, _DEGREE = 200, 4  # for each star; and of the polynomial in e that smooths their outcomes
_MARGIN = 1.3  # by which the population is taken to reach beyond the orbits that were found
_LEAST_SHARE = 0.05  # of a signal's draws that must lie in the range


@dataclass(frozen=True, repr=False, eq=False)
class Eccentricities(Answer):
    """Posterior draws of the shapes `a` and `b`, with a density proportional to e^(a - 1) (1 - e)^(b - 1)."""

    region: Region
    best_fits: np.ndarray
    stars: int

    @property
    def a(self) -> np.ndarray:
        return self._flat("a")

    @property
    def b(self) -> np.ndarray:
        return self._flat("b")

    @functools.cached_property
    def prior(self) -> Beta:
        """The prior of a new fit: the Beta that is closest to the population, averaged over its uncertainty."""
        return closest(list(map(Beta, self.a[:_MEMBERS].tolist(), self.b[:_MEMBERS].tolist())), ("a", "b"))

    def summary(self) -> dict[str, Any]:
        shapes = {name: quantity(self._flat(name)) for name in ("a", "b", "mean")}
        counts = {"n_planets": len(self.best_fits), "n_stars": self.stars}
        return shapes | counts | self.diagnostics | {"warnings": self.warnings}

    def __repr__(self) -> str:
        summary, prior, within = self.summary(), self.prior, f" with {self.region}" if str(self.region) else ""
        return "\n".join([
            f"Eccentricities of {len(self.best_fits)} companions of {self.stars} stars{within}, as Beta(a, b):",
            *(f"  {name:5}{with_errors(summary[name])}" for name in ("a", "b", "mean")),
            f'As a prior, under [search] in model.toml: e = {{prior = "beta", a = {prior.a:.3g}, b = {prior.b:.3g}}}',
        ])  # fmt: skip


def grid_log_likelihood(samples: Samples, weights: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Give `log_likelihood` for every pair (a, b) of `shapes`, with each group counted by its weight.

    The draws' weights factorise, so a group is one matrix product.
    """
    e, total = np.clip(samples.values["e"], 1e-12, 1 - 1e-12), np.zeros((len(shapes), len(shapes)))
    for star, log_prior in enumerate(samples.log_prior):
        own = e[samples.star == star]
        by_a = np.outer(shapes - 1, np.log(own).sum(0)) - log_prior
        by_b = np.outer(shapes - 1, np.log1p(-own).sum(0))
        top_a, top_b = by_a.max(1, keepdims=True), by_b.max(1, keepdims=True)
        mean = np.log(np.exp(by_a - top_a) @ np.exp(by_b - top_b).T / len(log_prior) + 1e-300) + top_a + top_b.T
        total += weights[star] * (mean - len(own) * betaln(shapes[:, None], shapes))
    return total


def log_share_found(e: np.ndarray, found: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Give ln of the share of a Beta(a, b) population that would be found, for every pair of `shapes`."""
    from scipy.optimize import nnls

    order, a, b = np.arange(_DEGREE + 1), shapes[:, None, None], shapes[:, None]
    heights = nnls(comb(_DEGREE, order) * e[:, None] ** order * (1 - e[:, None]) ** (_DEGREE - order), found)[0]
    moments = np.exp(betaln(a + order, b + _DEGREE - order) - betaln(a, b))
    return np.log(moments @ (heights * comb(_DEGREE, order)) + 1e-300)


def _log_selection(census: Census, weights: np.ndarray, shapes: np.ndarray) -> np.ndarray | None:
    """The population is taken as log-uniform over the part of the region where planets were found."""
    blind = np.array([signal.is_blind for signal in census.signals])
    if not blind.any():  # a planet that the user listed was not found by its velocities
        return np.zeros(1)
    if "e" not in census.injected:
        return None
    medians = {x: [np.median(each.draws[x]) for each in census.signals if each.is_blind] for x in census.region.ends}
    near = Region({name: (min(own) / _MARGIN, max(own) * _MARGIN) for name, own in medians.items()})
    e, found = (each[near.holds(census.injected)] for each in (census.injected["e"], census.found))
    return -weights[blind].sum() * log_share_found(e, found, shapes) if found.sum() > _INJECTIONS else None


def eccentricities(
    results: Iterable[Result] | Catalogue,
    draws: int = 2000,
    *,
    period: Ends | None = None,
    k: Ends | None = None,
    a: Ends | None = None,
    m_sin_i: Ends | None = None,
    stars: object = None,
) -> Eccentricities:
    """Fit a Beta distribution to the planets' eccentricities, by quadrature over its two shapes.

    It allows for what each star could have shown. A signal counts by the probability that it is real and in the range.
    The range and `stars` are as in `occurrence`, but either variable, or both, may be left open.
    """
    region = Region.of(period, k, a, m_sin_i)
    census = take_census(results, region, stars, draws, _INJECTIONS, True)
    signals = [x for x in census.signals if "e" in x.log_prior and region.holds(x.draws).mean() > _LEAST_SHARE]
    if not signals:
        raise InputError("no star has a companion with free e in that range, so there is no population to fit.")
    inside = np.array([region.holds(signal.draws) for signal in signals])
    weights = inside.mean(1) * [signal.probability for signal in signals]
    e, log_prior = np.swapaxes([(signal.draws["e"], signal.log_prior["e"]) for signal in signals], 0, 1)
    samples = Samples({"e": e}, np.where(inside, log_prior, np.inf), np.arange(len(e)))

    edges, random = np.log(np.geomspace(SHAPES[0], SHAPES[1], _GRID + 1)), np.random.default_rng(0)
    shapes = np.exp((edges[1:] + edges[:-1]) / 2)
    selection = _log_selection(census._replace(signals=signals), weights, shapes)
    height = grid_log_likelihood(samples, weights, shapes) + (0 if selection is None else selection)
    picked = random.choice(height.size, (CHAINS, DRAWS), p=softmax(height).ravel())
    places = np.array(np.unravel_index(picked, height.shape))
    first, second = np.exp(edges[places] + (edges[1] - edges[0]) * random.random(places.shape))
    drawn = {"a": first, "b": second, "mean": first / (first + second)}
    posterior: Group = {name: (("chain", "draw"), values) for name, values in drawn.items()}

    usual = Beta(float(np.median(first)), float(np.median(second)))
    with runtime.numerics(), warnings.catch_warnings(record=True, action="always") as caught:
        effective_draws(lambda e: usual.log_density(e), samples)
    caveats = [str(each.message) for each in caught or ()]
    caveats += [text for name, text in census.caveats.items() if name != "listed"]
    if np.mean((places < 3) | (places >= _GRID - 3)) > 0.005:
        caveats.append(f"The shapes reach their prior's limits, {SHAPES}: there are too few planets to fix them.")
    if selection is None:
        why = "The tables do not say" if isinstance(results, Catalogue) else "There are too few stars to measure"
        caveats.append(f"{why} how e affects detection, so this is the distribution of the planets that were found.")
    best, hosts = np.array([signal.best["e"] for signal in signals]), len({signal.host for signal in signals})
    return Eccentricities(posterior, height.ravel()[picked], caveats, region, best, hosts)
