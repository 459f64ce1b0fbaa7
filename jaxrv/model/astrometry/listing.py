"""Make a user's model ready for astrometry: check what it needs, and list every imaged companion."""

import dataclasses

import numpy as np

from jaxrv.data.astrometry import Astrometry
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.model.astrometry import corrections, sky
from jaxrv.model.astrometry.gaia_epochs import GaiaEpochs
from jaxrv.model.astrometry.scan import SHORTEST_PERIOD
from jaxrv.model.defaults import gaussian_stand_in, with_error
from jaxrv.model.priors import Bounds
from jaxrv.model.specification import Model, infers
from jaxrv.model.terms.keplerian import Planet
from jaxrv.orbits import masses

_HEAVIEST, _WIDEST = 4.0, 500.0  # an imaged system's mass over the star's; and its period over the shortest possible
_MASSIVE = 25.0  # suns: a star whose mass is not given is no heavier


def prepared(data: RVData, model: Model, by_default_method: bool = True) -> Model:
    """A listed planet whose period could be an imaged companion's is taken to be that companion."""
    found = data.astrometry
    if found is None:
        _check_none_is_needed(model)
        return model
    model = _with_corrections(data, model, found)
    is_weighed = corrections.BOTH_STARS in model.corrections
    if model.star_mass is None and not is_weighed:
        raise InputError("astrometry gives masses only beside the star's. Give --star-mass, or star_mass=, in suns.")
    if not by_default_method:
        raise InputError(
            "astrometry is fitted with Keplerian orbits, by the default method. Drop --dynamics and --method."
        )
    planets, claimed = list(model.planets), [each.imaged for each in model.planets if each.imaged is not None]
    if len(set(claimed) & set(found.companions)) < len(claimed):
        raise InputError(
            f"the model's planets are imaged as {claimed}, and the images have {found.companions}. Match them."
        )
    if is_weighed and found.companions and found.parallax:
        _check_the_pair_is_imaged(data, found, found.parallax[0], with_error(model.star_mass, _MASSIVE)[0])
    if is_weighed and found.companions and not claimed:  # the images are of the second star
        first, *others = planets or [Planet()]
        planets, claimed = [dataclasses.replace(first, imaged=found.companions[0]), *others], found.companions[:1]
    if is_weighed and len(claimed) == len(found.companions):
        return dataclasses.replace(model, planets=planets)
    parallax, mass = _parallax(found), with_error(model.star_mass)[0]
    shortest = {each: _shortest_period(found, each, parallax, mass) for each in set(found.companions) - set(claimed)}
    for companion in sorted(shortest, key=lambda each: -shortest[each]):
        periods = Bounds(shortest[companion], _WIDEST * shortest[companion])
        could_be = [place for place, each in enumerate(planets) if not each.is_certain and _typical(each) > periods.low]
        place = max(could_be, key=lambda place: (_typical(planets[place]), place), default=len(planets))
        own = (*planets, Planet())[place]
        planets[place : place + 1] = [dataclasses.replace(own, imaged=companion, period=own.period or periods)]
    if len(data):
        return dataclasses.replace(model, planets=planets)
    search = dataclasses.replace(model.search, period=model.search.period or Bounds(SHORTEST_PERIOD))
    return dataclasses.replace(model, planets=planets, search=search, noise="gaussian", noise_priors={})


def _with_corrections(data: RVData, model: Model, found: Astrometry) -> Model:
    """A model that leaves nothing open gets no correction. A parallax that is given as an option overrules its own."""
    geometry = {name: x for name, x in model.geometry.items() if not (name == "parallax" and found.parallax_was_given)}
    is_closed = model.fitted_to is not None or (len(data) and not infers(model))
    forbid, named = {*model.forbid, *["corrections"] * bool(is_closed)}, list(model.corrections)
    if len(set(data.component)) > 1 and model.fitted_to is None and corrections.BOTH_STARS not in named:
        named.append(corrections.BOTH_STARS)
    return dataclasses.replace(model, geometry=geometry, forbid=sorted(forbid), corrections=named)


def _check_the_pair_is_imaged(data: RVData, found: Astrometry, parallax: float, star_mass: float) -> None:
    """The second star's velocity swings twice in each orbit, which bounds the period, and so the separation."""
    second = data[data.component == 2]
    rv = second.rv[np.argsort(second.time)]
    side = np.rint(2 * (rv - rv.min()) / (np.ptp(rv) + 10 * second.error.max())) - 1
    swings = np.count_nonzero(np.diff(side[side != 0]))
    nearest = min(_shortest_period(found, each, parallax, star_mass) for each in found.companions)
    if (swings - 1) * nearest > 2 * np.ptp(second.time):
        raise InputError(
            "the images are too wide for the two stars that have velocities, so they show a third body, and those "
            "cannot be fitted together. Fit the velocities alone, and the images alone under the pair's whole mass."
        )


def _check_none_is_needed(model: Model) -> None:
    names = ("node", "flux_ratio", "imaged")
    given = [name for each in model.planets for name in names if getattr(each, name) is not None]
    given += [each.name for each in sky.VARIABLES if each.name in model.geometry] + list(model.corrections)
    if given:
        raise InputError(f"the model has {given[0]}, which needs astrometry. Give that with --astrometry, or drop it.")


def _parallax(found: Astrometry) -> float:
    if found.parallax:
        return found.parallax[0]
    if found.epochs is None:
        raise InputError("this astrometry has no parallax. Give --parallax MAS,ERROR, or parallax= to jaxrv.read.")
    return GaiaEpochs.of(found.epochs, 0.0).parallax


def _shortest_period(found: Astrometry, companion: int, parallax: float, star_mass: float) -> float:
    """An orbit reaches at most twice its semi-major axis. The widest image may be a bad one, so the next is taken."""
    assert found.images is not None
    reach = np.sort(np.hypot(*found.images.offsets[found.images.companion == companion].T))[-2:][0] / parallax
    return masses.period_at(reach / 2, np.array(_HEAVIEST * star_mass)).item()


def _typical(planet: Planet) -> float:
    """Give a listed planet's period. One that has none could have any."""
    if isinstance(planet.period, Bounds):
        return (max(planet.period.low, 1.0) * planet.period.high) ** 0.5
    return np.inf if planet.period is None else gaussian_stand_in(planet.period)[0]
