"""A population's likelihood, from each star's draws under its own prior (Hogg, Myers & Bovy 2010)."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.api.result import Result
from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Array
from jaxrv.population.cells import Cells, stacked
from jaxrv.population.census import ANY_E, ELEMENTS, Census
from jaxrv.population.published import Catalogue, take_census
from jaxrv.population.region import OPEN, Ends, Region
from jaxrv.population.surface import values_of
from jaxrv.prose import series

_FEW_DRAWS = 50


class Selection(NamedTuple):
    """A density n, at the `injected` orbits, makes the survey expect the sum of n exposure as its detections."""

    injected: dict[str, np.ndarray]  # these two broadcast to (star, injection)
    exposure: np.ndarray
    elsewhere: np.ndarray  # (group,): the likelihood that a signal is absent, or lies outside the range


class Samples(NamedTuple):
    """Draws of every companion, as (planet, draw). Those of one group keep their draws in step."""

    values: dict[str, np.ndarray]
    log_prior: np.ndarray  # (group, draw), under the priors stored with each fit; infinite outside a range
    star: np.ndarray  # (planet,): its group
    selection: Selection | None = None


def _of_companions(census: Census, of: Sequence[str]) -> Samples:
    signals = [each for each in census.signals if each.is_secure and each.log_prior.keys() >= set(of)]
    if not signals:
        raise InputError(f"no star has a companion with free {series(of)}, so there is no population to fit.")
    hosts, group = np.unique([signal.host for signal in signals], return_inverse=True)
    log_prior = np.zeros((len(hosts), len(signals[0].log_prior_in_region)))
    np.add.at(log_prior, group, np.sum([[signal.log_prior[name] for name in of] for signal in signals], 1))
    return Samples(stacked(census._replace(signals=signals), list(of)), log_prior, group)


def with_selection(census: Census, of: Sequence[str], by: Sequence[str]) -> Samples:
    """A variable of the region that is not among `of` is taken to be log-uniform there."""
    region, elsewhere = census.region, Cells.of(census).elsewhere
    if "e" in of and ("e" not in census.injected or any("e" not in each.log_prior for each in census.signals)):
        raise InputError("a density in e needs fits in which e was free, and not a catalogue. Leave e out.")

    def log_area(orbits: dict[str, np.ndarray]) -> np.ndarray:
        """Give ln of the volume in the variables `of`, for a unit area in the logarithms of the region's."""
        widths = zip(region.ends, np.ptp(region.log_ends, axis=1), strict=True)
        return np.asarray(sum(np.log(orbits[name] if name in of else 1 / width) for name, width in widths))

    draws = stacked(census, [*region.ends, *of])
    inside = region.holds(draws)
    of_fits = [each.log_prior_in_region + (each.log_prior["e"] if "e" in of else 0) for each in census.signals]
    log_prior = np.where(inside, np.reshape(of_fits, inside.shape) - log_area(draws), np.inf)
    exposure = census.found * np.exp(log_area(census.injected)) * region.area / census.found.shape[1]
    exposure = np.broadcast_to(exposure * (ANY_E.high if "e" in of else 1), (len(census.names), exposure.shape[1]))
    stars, hosts = {name: values_of(census, name)[:, None] for name in by}, [each.host for each in census.signals]
    # The user's density need not exist outside the range, where the draws have no weight.
    values = {name: np.clip(draws[name], *region.ends.get(name, OPEN)) for name in of}
    selection = Selection({name: census.injected[name] for name in of} | stars, exposure, elsewhere)
    return Samples(values | {name: x[hosts] for name, x in stars.items()}, log_prior, np.arange(len(hosts)), selection)


def collect(
    results: Iterable[Result] | Catalogue,
    of: Sequence[str] = ("e",),
    draws: int = 2000,
    *,
    period: Ends | None = None,
    k: Ends | None = None,
    a: Ends | None = None,
    m_sin_i: Ends | None = None,
    by: Sequence[str] = (),
    stars: object = None,
    injections: int = 100,
) -> Samples:
    """Gather what `log_likelihood` needs, for a density of your own in the variables `of`.

    With no range, those are draws of "period", "k" or "e" for each companion, unless one of them was fixed.

    With a range, as `occurrence` takes it, they may be that range's two variables and "e". Doubtful signals then come
    too, with each star's completeness, and with the stars' properties that `by` names.
    """
    region = Region.of(period, k, a, m_sin_i)
    has_range = bool(period or k or a or m_sin_i or by or isinstance(results, Catalogue))
    if has_range:
        region.check_closed()
    for name in set(of) - set(known := [*region.ends, "e"] if has_range else ELEMENTS):
        raise unknown_name("parameter of this population", name, known)
    census = take_census(results, region, stars, draws, injections if has_range else 0, "e" in of)
    return with_selection(census, of, by) if has_range else _of_companions(census, of)


def _log_weights(log_density: Callable[..., Array], samples: Samples) -> Array:
    each = jnp.broadcast_to(log_density(**samples.values), (len(samples.star), samples.log_prior.shape[1]))
    return jax.ops.segment_sum(each, samples.star, len(samples.log_prior)) - samples.log_prior


def log_likelihood(log_density: Callable[..., Array], samples: Samples) -> Array:
    """Give a population's log-likelihood, up to a constant. It is pure, and has gradients in what the density uses.

    `log_density` takes the collected variables by name, as in `lambda e: beta.logpdf(e, a, b)`. If they were collected
    with no range, it is normalised. With a range, it is ln of the planets for each star and for a unit of each
    variable, and the likelihood is that of a Poisson process, with its selection term.
    """
    log_weights = _log_weights(log_density, samples)
    each = jax.nn.logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])
    if samples.selection is None:
        return jnp.sum(each)
    injected, exposure, elsewhere = samples.selection
    return jnp.logaddexp(each, jnp.log(elsewhere)).sum() - jnp.sum(exposure * jnp.exp(log_density(**injected)))


def effective_draws(log_density: Callable[..., Array], samples: Samples) -> np.ndarray:
    """How many draws carry each star's weight under this population. Warns of any star with under 50."""
    weights = np.asarray(jax.nn.softmax(_log_weights(log_density, samples), axis=1))
    counts = np.nan_to_num(1 / (weights**2).sum(1))
    is_few = (counts < _FEW_DRAWS) & (np.isfinite(samples.log_prior).mean(1) > 0.5)  # or it is mostly out of the range
    if is_few.any():
        warnings.warn(
            f"The weights of {is_few.sum()} of {len(counts)} stars rest on few draws (the least on "
            f"{counts[is_few].min():.0f}). Collect more, or fit those stars again under a prior like the population.",
            stacklevel=2,
        )
    return counts
