"""Find the modes of the joint posterior of astrometry and velocities, for one number of companions."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.model.closing import closed
from jaxrv.model.datasets import sky as sky_rows
from jaxrv.model.priors import Bounds, Normal, Prior, Uniform
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.model.terms.keplerian import Planet
from jaxrv.orbits import masses
from jaxrv.posterior import predict
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.posterior.sky_coordinates import range_of
from jaxrv.search import sky_scan, sky_trials
from jaxrv.search.sky_descent import Descent, Modes, folded, is_any_direction
from jaxrv.search.starts import Starts, admit
from jaxrv.search.wells import find_wells

_HEAVIEST, _WIDEST = 4.0, 500.0  # an imaged system's mass over the star's; and its period over the shortest possible
_DEPTH, _MOST_GROUPS, _DRAWS = 10.0, 10, 256  # the first in log-evidence


def _shortest_period(data: RVData, companion: int, star_mass: float) -> float:
    """An orbit reaches at most twice its semi-major axis."""
    found = data.astrometry
    assert found and found.images
    single = found.parallax or (abs(float(sky_rows.GaiaEpochs.of(found.epochs, 0.0).parallax)),)  # type: ignore[arg-type]
    reach = np.hypot(*found.images.offsets[found.images.companion == companion].T).max() / single[0]
    return float((reach / 2 / masses.semi_major_axis(np.ones(1), np.array(_HEAVIEST * star_mass))[0]) ** 1.5)


def prepared(data: RVData, model: Model, star_mass: tuple[float, float] | None) -> Model:
    """List every imaged companion in the model. A listed planet whose period could be its own is taken to be it."""
    assert data.astrometry is not None
    sky_rows.check(data.astrometry, star_mass)
    assert star_mass is not None
    planets, companions = list(model.planets), data.astrometry.companions
    claimed = [each.imaged for each in planets if each.imaged is not None]
    if set(claimed) - set(companions) or len(set(claimed)) < len(claimed):
        raise InputError(f"the model's planets are imaged as {claimed}, and the images have {companions}. Match them.")
    shortest = {each: _shortest_period(data, each, star_mass[0]) for each in companions if each not in claimed}
    for companion in sorted(shortest, key=lambda each: -shortest[each]):
        periods = Bounds(shortest[companion], _WIDEST * shortest[companion])
        could_be = [place for place, each in enumerate(planets) if _could_be(each, periods.low)]
        place = max(could_be, key=lambda place: (_typical(planets[place]), place), default=len(planets))
        own = (*planets, Planet())[place]
        planets[place : place + 1] = [dataclasses.replace(own, imaged=companion, period=own.period or periods)]
    model = dataclasses.replace(model, planets=planets, star_mass=star_mass)
    if len(data):
        return model
    search = dataclasses.replace(model.search, period=model.search.period or Bounds(sky_scan.SHORTEST_PERIOD))
    return dataclasses.replace(model, search=search, noise="gaussian", noise_priors={})


def _typical(planet: Planet) -> float:
    period = planet.period
    if isinstance(period, Bounds):
        return (max(period.low, 1.0) * period.high) ** 0.5
    return float(period.quantile(0.5)) if isinstance(period, Prior) else period or 0.0


def _could_be(planet: Planet, shortest: float) -> bool:
    return not planet.is_certain and (planet.period is None or _typical(planet) > shortest)


def joint_problem(data: RVData, settled: Problem, planets: int) -> Problem:
    """Add the astrometry to the model that the velocities settled, with this many companions."""
    model = closed(settled, planets)
    return Problem(data, dataclasses.replace(model, geometry={**settled.model.geometry, **model.geometry}))


class Found(NamedTuple):
    descent: Descent
    modes: Modes
    held: Parameters  # draws from the velocities' own posterior, for what the descent does not move

    @property
    def best(self) -> Parameters:
        return self.modes.theta.take(0)


def _with_smaller_jitter(descent: Descent, best: Parameters) -> float:
    """Give the factor on the velocities' jitter, which was too large if it held a signal that only astrometry found."""
    problem, white = descent.problem, descent.velocities(best.take(np.newaxis))
    excess = (white**2).sum() / max(len(problem.rv) - len(problem.columns), 1)
    if not white.size or problem.noise.strengths or excess > 0.4:
        return 1.0
    jitter = np.median(descent.noise["jitter"])
    wanted = excess * np.median(predict.scatter(problem, descent.noise)) ** 2 - problem.scales.error**2
    return float(min(np.sqrt(max(wanted, problem.scales.error**2 / 4)) / (jitter + 1e-300), 1))


def search(problem: Problem, draws: Parameters, fewer: Found | None, random: np.random.Generator) -> Found:
    """`draws` come from the velocities alone, and may lack the last companions. Gaia's epochs can then propose one."""
    planets = len(problem.known)
    noise = {name: np.median(values, 0) for name, values in draws.noise.items()}
    descent, trials = Descent(problem, planets, noise), []
    if draws.planets == planets:
        trials.append(turned := sky_trials.turned_every_way(problem, draws, random))
        trials += sky_trials.through_images(descent, turned, random)
    if fewer is not None:
        scan = sky_scan.scan(_seeking(fewer.descent.problem, problem), fewer.best)
        more = sky_trials.completed(problem, sky_scan.with_one_more(fewer.descent.problem, fewer.best, scan), random)
        trials.append(sky_trials.both_ways(problem, admit(problem, folded(problem, more, _centres(problem)), random)))
    modes = descent.modes(sky_trials.with_jitter(problem, concatenate(trials)))
    if not np.isfinite(modes.log_evidence[0]):
        raise InputError(
            "no orbit that the priors allow fits this astrometry. Check the parallax, the mass and the model."
        )
    for _ in range(2):
        if (factor := _with_smaller_jitter(descent, modes.theta.take(0))) < 1:
            draws = draws._replace(noise={"jitter": factor * draws.noise["jitter"]})
            descent = Descent(problem, planets, {"jitter": factor * descent.noise["jitter"]})
            modes = descent.modes(modes.theta)
    return Found(descent, modes, draws)


def _seeking(fewer: Problem, more: Problem) -> Problem:
    """Give the search the priors of the next companion, which may be a listed one."""
    orbit = more.known[-1]
    return fewer.varied(search=Planet(period=_as_range(orbit.period), k=orbit.k, e=orbit.e))


def _as_range(period: Prior | float) -> Prior:
    return period if isinstance(period, Prior) else Normal(period, 1e-6 * period)


def _centres(problem: Problem) -> dict[str, float]:
    return {key: float(np.mean(range_of(own.prior))) for key, own in problem.geometry.items()}


def _cut_where_empty(problem: Problem, groups: list[Parameters]) -> Problem:
    """A direction's coordinate has a cut. Put it as far from the draws as can be, and the best mode in 0 to 360."""
    planets, geometry = list(problem.model.planets), dict(problem.model.geometry)
    for key, own in problem.geometry.items():
        if not (is_any_direction(problem, key) and own.prior == sky_rows.ANY_DIRECTION):
            continue
        whole = 360 if len(problem.rv) or own.slot is None else 180
        angles, cuts = concatenate(groups).geometry[key][:, 0], np.arange(0, whole, 5.0)
        crowding = np.exp(10 * np.cos((angles - cuts[:, None]) * 2 * np.pi / whole)).sum(1)
        best, cut = groups[0].geometry[key][0, 0] % whole, cuts[np.argmin(crowding)]
        low = float(cut - whole * (cut > best))
        if own.slot is None:
            geometry[key] = Uniform(low, low + whole)
        else:
            planets[own.slot] = dataclasses.replace(planets[own.slot], node=Uniform(low, low + whole))
    return problem.varied(planets=planets, geometry=geometry)


def starts(found: Found, random: np.random.Generator) -> tuple[Problem, Starts]:
    """Draw about each mode that could matter, and about each of its periods that the velocities leave open."""
    descent, modes, draws = found
    groups, promising = [], np.flatnonzero(modes.log_evidence > modes.log_evidence[0] - _DEPTH)[:_MOST_GROUPS]
    for index in promising.tolist():
        held = modes.theta.take(np.full(_DRAWS, index))
        some = draws.take(random.integers(len(draws.period), size=_DRAWS))
        own = some if draws.planets == held.planets else held._replace(linear=some.linear, noise=some.noise)
        groups.append(descent.scatter(modes, index, own._replace(geometry=held.geometry | own.geometry), random))
    problem = _cut_where_empty(descent.problem, groups)
    groups = [admit(problem, folded(problem, group, _centres(problem)), random) for group in groups]
    wells = [find_wells(group.period, problem.baseline).joint for group in groups]
    groups = [
        group.take(label == well)
        for well in range(_MOST_GROUPS)
        for group, label in zip(groups, wells, strict=True)
        if not well or np.sum(label == well) > 20
    ]
    return problem, Starts(folded(problem, modes.theta, _centres(problem)), groups[:_MOST_GROUPS])
