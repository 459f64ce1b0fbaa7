"""Trial solutions for the astrometry: orbits from the velocities, turned every way, and orbits through the images."""

import math

import numpy as np

from jaxrv.model.datasets.gaia_epochs import JITTER
from jaxrv.model.defaults import draw, likely_range
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.terms.base import of_slot
from jaxrv.orbits import masses, sky
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior import astrometry
from jaxrv.posterior.parameters import Parameters, concatenate
from jaxrv.posterior.sky_coordinates import state_of, with_orbit
from jaxrv.search.sky_descent import Descent, flipped

_TURNED, _THROUGH, _FINALISTS, _KEPT = 1500, 4000, 96, 8
_SECTORS = 5  # of the node, on each side of edge-on. The best trial in each is kept.
_MASSES = np.geomspace(1e-3, 1.0, 7)  # over the star's


def completed(problem: Problem, draws: Parameters, random: np.random.Generator) -> Parameters:
    """Give draws whichever of the problem's geometry they lack: random angles, and a guess for the rest."""
    assert problem.sky is not None
    count, geometry, epochs = len(draws.period), {}, problem.sky.epochs
    for key, own in problem.geometry.items():
        values = draw(own.prior, count, random) if own.variable.unit == "deg" else np.full(count, own.guess)
        if key == "parallax" and epochs is not None:
            values = np.full(count, np.abs(epochs.parallax))
        if own.variable.name == "inclination":  # a third are even in ln tan(i / 2), for orbits that are nearly face-on
            values[::3] = np.degrees(2 * np.arctan(np.exp(random.uniform(-5, 5, count)[::3])))
        geometry[key] = draws.geometry.get(key, values[:, None])
        if own.variable.name not in ("node", "trend_angle") or not isinstance(own.prior, Prior):
            low, high = likely_range(own.prior)
            geometry[key] = np.clip(geometry[key], low, high)
    return draws._replace(geometry=geometry)


def with_jitter(problem: Problem, trials: Parameters) -> Parameters:
    """Set the jitter of Gaia's transits to what each trial leaves."""
    assert problem.sky is not None
    if (epochs := problem.sky.epochs) is None or not isinstance(prior := problem.geometry[JITTER.name].prior, Prior):
        return trials
    left = astrometry.left_over(astrometry.misfits(problem.sky, trials)["epochs"])
    excess = np.average(left**2 - epochs.variance, 1, epochs.share / (epochs.variance + np.median(epochs.variance)))
    jitter = np.clip(np.sqrt(np.maximum(excess, 0)), *prior.quantile([0.03, 0.99]))
    return trials._replace(geometry=trials.geometry | {JITTER.name: jitter[:, None]})


def turned_every_way(problem: Problem, draws: Parameters, random: np.random.Generator) -> Parameters:
    """Keep the best trial for each companion in each part of the sphere. Expect two modes, at i and 180 - i."""
    assert problem.sky is not None
    trials = completed(problem, draws.take(random.integers(len(draws.period), size=_TURNED)), random)
    with np.errstate(all="ignore"):
        height = np.asarray(astrometry.log_likelihood(problem.sky, trials := with_jitter(problem, trials)))
    inclination, node = (np.asarray(astrometry.of_planets(trials, name)) for name in ("inclination", "node"))
    cells = (2 * (node % 360 * _SECTORS // 360) + (inclination > 90)).T
    if "trend_angle" in trials.geometry:
        cells = np.vstack([cells, trials.geometry["trend_angle"][:, 0] % 360 * _SECTORS // 360])
    order = np.argsort(-height - np.log(np.sin(np.radians(inclination))).sum(1))
    best = [order[np.unique(own[order], return_index=True)[1]] for own in cells]
    return trials.take(np.unique(np.concatenate([order[:1], *best])))


def _scaled_and_rotated(descent: Descent, draws: Parameters, slot: int, random: np.random.Generator) -> Parameters:
    """Draw orbits of any shape, pass each through one image, and keep those that fit the rest (Blunt et al. 2017)."""
    problem, images, found = descent.problem, descent.chart.sky.images, descent.problem.data.astrometry
    assert images is not None and found and found.images
    own = np.flatnonzero(images.owner[slot, : len(found.images.time)])
    row = own[np.argmin(np.abs(images.time[own] - images.middle[slot]))]
    (east, north), trials = found.images.offsets[row], draws.take(random.integers(len(draws.period), size=_THROUGH))
    e, (omega, anomaly) = draw(problem.orbit(slot).e, _THROUGH, random), TURN * random.random((2, _THROUGH))
    inclination = np.radians(draw(problem.geometry[of_slot("inclination", slot)].prior, _THROUGH, random))
    x, y, _ = sky.turned(*sky.in_plane(anomaly / TURN, e), omega, inclination, 0 * e)
    star, parallax = (trials.geometry[name][:, 0] for name in ("star_mass", "parallax"))
    size, share = math.hypot(east, north) / parallax / np.hypot(x, y), float(np.median(_MASSES))
    period = (size / masses.semi_major_axis(np.ones(1), star / (1 - share))) ** 1.5
    k = size * share / sky.reflex_size(period, 1.0, e, np.sin(inclination))
    node, phase = math.atan2(-east, -north) - np.arctan2(y, x), anomaly - TURN * images.time[row] / period
    trials = with_orbit(trials, slot, sky.Orbits(period, k, e, omega, phase, inclination, node))
    only_its_own = images._replace(share=images.share * np.tile(images.owner[slot], 2))
    height = astrometry.of_misfit(only_its_own.misfit(astrometry.system_of(descent.chart.sky, trials), {}))
    return trials.take(np.argsort(-np.nan_to_num(height, nan=-np.inf))[:_FINALISTS])


def _weighed(descent: Descent, trials: Parameters, slot: int) -> Parameters:
    """Give each trial the mass that suits it best, with the companion in front of the sky's plane and behind it."""
    count, time = len(trials.period), descent.chart.time_of(slot)
    many = trials.take(np.tile(np.arange(count), 2 * len(_MASSES)))
    many, star = flipped(many, slot, np.arange(len(many.period)) >= len(many.period) // 2), many.geometry["star_mass"]
    state = state_of(many, slot, time)
    state[6] = np.log(star[:, 0] * np.tile(np.repeat(_MASSES, count), 2))
    with np.errstate(all="ignore"):
        many = with_orbit(many, slot, sky.from_state(state, star[:, 0], time)[0])
        height = descent.heights(many).reshape(2, -1)
    best = np.argsort(-height, 1)[:, :_KEPT] + [[0], [height.shape[1]]]
    return many.take(best.ravel())


def through_images(descent: Descent, draws: Parameters, random: np.random.Generator) -> list[Parameters]:
    """Replace each imaged companion's orbit by ones that come from its images. There are none without images."""
    imaged = [slot for slot in range(draws.planets) if descent.problem.orbit(slot).planet.imaged is not None]
    trials = draws
    for slot in imaged:
        trials = _scaled_and_rotated(descent, trials, slot, random)
    for slot in imaged:
        trials = _weighed(descent, trials, slot)
    return [trials] * bool(imaged)


def both_ways(problem: Problem, trials: Parameters) -> Parameters:
    """Astrometry cannot tell which node is the ascending one, so velocities must try both for the last companion."""
    turned = flipped(trials, trials.planets - 1, np.ones(len(trials.period), bool))
    return concatenate([trials, turned]) if len(problem.rv) else trials
