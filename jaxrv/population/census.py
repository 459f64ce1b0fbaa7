"""A survey, reduced to what a population's likelihood needs: the signals' draws, and what each star could show."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxrv.api.result import Result, load
from jaxrv.data.reading.star_table import Properties, StarTable, mass_of
from jaxrv.errors import InputError
from jaxrv.fitting.progress import has_audience
from jaxrv.model.defaults import draw, positive_measurement
from jaxrv.model.priors import KIPPING_2013, Prior, Uniform
from jaxrv.planning.limits import inject
from jaxrv.population.region import Orbits, Region, completed, orbits_of
from jaxrv.search import counting
from jaxrv.search.aliases import find_aliases
from jaxrv.survey.catalogue import fitted_folders

ELEMENTS = ("period", "k", "e")
ANY_E = Uniform(0.0, 0.99)
_STRIDES = np.sqrt([2, 3, 5])[:, None]  # irrational, so their multiples cover the unit cube evenly
_CAVEATS = {
    "unconverged": "{} of the fits did not converge, and were used as they are.",
    "listed": "{} of the planets were listed in a model. A rate holds only if the stars were not chosen for them.",
}


class Signal(NamedTuple):
    """A companion, or a signal that is likelier than not and whose only fault is that it is faint or has aliases."""

    host: int
    draws: Orbits  # those of one star's companions are in step
    log_prior: Orbits  # for each of the `ELEMENTS` that was free, under the fit's own prior
    log_prior_in_region: np.ndarray  # the same, for a unit area in the logarithms of the region's variables
    best: dict[str, float]
    probability: float = 1.0
    absence: float = 0.0  # the likelihood that it is no planet, over its evidence as one planet from that prior
    is_secure: bool = True
    is_blind: bool = True  # whether the search found it


class Census(NamedTuple):
    """`injected` and `found` are (star, injection), or have one row that all the stars share.

    The injections cover the region evenly. One is found if it would have been a `Signal`.
    """

    region: Region
    names: list[str]
    properties: list[Properties]
    signals: list[Signal]
    injected: Orbits
    found: np.ndarray
    caveats: dict[str, str]


def load_survey(folder: str | Path) -> Iterator[Result]:
    """The results that `jaxrv survey` wrote, one at a time, so that any number fit in memory.

    Each knows the properties that `--stars` gave its star.
    """
    folders = fitted_folders(Path(folder))
    if not folders:
        raise InputError(f"there are no results in {folder}. Give the folder that `jaxrv survey` wrote.")

    def loaded(path: Path) -> Result:
        result = load(path)
        result.fitted.catalogue_name, result.fitted.properties = folders[path]
        return result

    return map(loaded, folders)


def each_result(results: Iterable[Result]) -> Iterator[Result]:
    """Go through a survey, with a bar of progress. Raise if it is not one."""
    advice = 'give a list of results, or population.load_survey("results"), which can be gone through only once.'
    result = None
    for result in tqdm(results if isinstance(results, Iterable) else (), unit="star", disable=not has_audience()):
        if not isinstance(result, Result):
            raise InputError(advice)
        yield result
    if result is None:
        raise InputError(f"there are no stars: {advice}")


def _properties(result: Result, table: StarTable | None) -> Properties:
    fitted = result.fitted
    found = dict(zip(("star_mass", "star_mass_error"), fitted.settings.star_mass or (), strict=False))
    if table is None:
        return found | fitted.properties
    place = table.place_of(result.data.name, fitted.catalogue_name)
    if place is None:
        raise InputError(f"the star {result.data.name!r} is not in the table of stars. Add a row for it.")
    return found | fitted.properties | table.rows[place]


def star_masses(properties: Properties, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw a star's mass, in suns. One that has none is taken to be like the Sun."""
    mass, error = mass_of(properties) or (1.0, 0.0)
    return draw(positive_measurement(mass, error), count, random)


def _near_its_periods(result: Result, rows: np.ndarray, planet: int) -> np.ndarray:
    """Keep the draws that a doubtful signal's probability is of. In the others it roams where nothing is seen."""
    period, baseline = result.posterior["period"][..., planet].ravel()[rows, None], result.fitted.problem.baseline
    (modes,) = counting.periods_by_alias(period, find_aliases(period, baseline))
    return np.resize(rows[counting.inside(period[:, 0], counting.frequency_ranges(modes, baseline))], len(rows))


def _signals(result: Result, host: int, region: Region, star_mass: np.ndarray) -> Iterator[Signal]:
    record, problem = result.fitted.record, result.fitted.problem
    in_step = np.resize(np.random.default_rng(0).permutation(record.sample_stats["lp"].size), len(star_mass))
    blind = [slot >= len(record.model.planets) for slot in record.slots]
    # Beside n - 1 others, the fit expects so many planets from its prior, since they have n labellings.
    expected = sum(blind) * np.exp(counting.log_odds_per_planet(record.model))
    for planet, own in enumerate(record.summary["planets"]):
        is_secure, probability = own["verdict"] == "companion", own["probability"] if blind[planet] else 1.0
        if not (is_secure or (blind[planet] and probability > 0.5 and not own.get("suspect", True))):
            continue
        rows = in_step if is_secure else _near_its_periods(result, in_step, planet)
        period, k, e = (record.posterior[name][..., planet].ravel()[rows] for name in ELEMENTS)
        draws, orbit = orbits_of(period, np.abs(k), e, star_mass), problem.orbit(record.slots[planet])
        priors = {name: getattr(orbit, name) for name in ELEMENTS}
        log_prior = {name: x.log_density(draws[name]) for name, x in priors.items() if isinstance(x, Prior)}
        in_logs = sum(log_prior[name] + np.log(draws[name]) for name in ("period", "k") if name in log_prior)
        best, absence = {name: record.best[name][planet] for name in ELEMENTS}, expected * (1 / probability - 1)
        here = in_logs - region.log_jacobian(draws, star_mass)
        if region.holds(draws).any():
            yield Signal(host, draws, log_prior, here, best, probability, absence, is_secure, blind[planet])


def census_of(
    results: Iterable[Result], region: Region, stars: object, draws: int, injections: int, with_e: bool
) -> Census:
    """Go through the results once, and give each star so many injections. Their e is uniform, if it is studied."""
    table, counts = None if stars is None else StarTable(stars), Counter[str]()
    e = ANY_E if with_e else KIPPING_2013
    names, properties, signals, injected, found = [], [], list[Signal](), [], []
    for host, result in enumerate(each_result(results)):
        own, random = _properties(result, table), np.random.default_rng(host)
        if region.needs_masses and not mass_of(own):
            raise InputError(
                f"the star {result.data.name!r} has no mass. Give --stars, a table with the columns star and "
                "star_mass; or give the range in the period and K."
            )
        names.append(result.data.name)
        properties.append(own)
        signals += _signals(result, host, region, star_masses(own, draws, random))
        counts["unconverged"] += not result.fitted.record.summary["converged"]
        if injections:
            result.data.need_velocities("the completeness")
            shares = (_STRIDES * np.arange(injections) + random.random((3, 1))) % 1
            injected.append(
                completed(region.at(shares[:2]), e.quantile(shares[2]), star_masses(own, injections, random))
            )
            found.append(inject(result, injected[-1]["period"], injected[-1]["k"], injected[-1]["e"], random)[1] > 0.5)
    counts["listed"] = sum(not signal.is_blind for signal in signals)
    caveats = {name: _CAVEATS[name].format(count) for name, count in counts.items() if count}
    by_name = {name: np.array([each[name] for each in injected]) for name in injected[0]} if injected else {}
    return Census(region, names, properties, signals, by_name, np.array(found, float), caveats)
