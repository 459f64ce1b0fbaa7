"""What the kinds of `Observation` add to a search, beyond trial orbits. The rest of the search names none of them."""

from collections.abc import Iterator

from jaxrv.data.observations import RVData
from jaxrv.keys import Key
from jaxrv.model.specification import Model
from jaxrv.search.account import Account
from jaxrv.search.checks import Check
from jaxrv.search.fits import Fit
from jaxrv.search.photometry import listing, probes


def first_look(data: RVData, model: Model, most: int, key: Key) -> tuple[Model, Account]:
    """List in the model, up to so many planets in all, those that are seen without the velocities."""
    return listing.listed(data, model, most, key) if data.light_curves else (model, Account())


def checks(fit: Fit) -> Iterator[Check]:
    """Probe what a fit leaves of the observations."""
    return probes.checks(fit)
