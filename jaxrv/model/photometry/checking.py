"""Check, before any work, that a model and the light curves go together."""

from jaxrv.data.observations import RVData
from jaxrv.errors import InputError, unknown_name
from jaxrv.model.photometry.noise import Photometry
from jaxrv.model.photometry.transits import DENSITY, OF_EACH, names_of
from jaxrv.model.specification import Model


def check_light_curves(data: RVData, model: Model, by_default_method: bool) -> None:
    bands = {x.name: model.light_curves.get(x.name, Photometry()).band or x.band for x in data.light_curves}
    named = [name for name in model.geometry if name.startswith((*OF_EACH, DENSITY.name))]
    transiting = [each for each in model.planets if each.radius_ratio is not None]
    if not bands and (asked := [*named, *model.light_curves, *("radius_ratio" for _ in transiting)]):
        raise InputError(f"the model has {asked[0]}, which needs a light curve. Give --light-curve, or drop it.")
    if bands and not by_default_method:
        raise InputError("transits are fitted with Keplerian orbits, by our own method. Drop --dynamics and --method.")
    for name in model.light_curves.keys() - bands:
        raise unknown_name("light curve", name, bands)
    known = [DENSITY.name, *(own for each in bands.items() for own in names_of(*each))]
    for name in {*named} - {*known}:
        raise unknown_name("parameter under geometry", name, known)
    if any(each.period is None or each.t_conjunction is None for each in transiting):
        raise InputError("a planet with a radius_ratio needs a period and a t_conjunction. Give all three, or drop it.")
