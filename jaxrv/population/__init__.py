"""Populations, from the stored results of many stars or from a published catalogue. See docs/populations.md."""

from jaxrv.population.archive import priors
from jaxrv.population.census import load_survey
from jaxrv.population.eccentricity import eccentricities
from jaxrv.population.joint import orbits
from jaxrv.population.published import Catalogue
from jaxrv.population.rates import occurrence
from jaxrv.population.reweighting import collect, effective_draws, log_likelihood

__all__ = [
    "Catalogue",
    "collect",
    "eccentricities",
    "effective_draws",
    "load_survey",
    "log_likelihood",
    "occurrence",
    "orbits",
    "priors",
]
