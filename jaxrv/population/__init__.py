"""Populations, from the stored results of many stars. See docs/surveys.md."""

from jaxrv.population.eccentricity import eccentricities
from jaxrv.population.rates import occurrence
from jaxrv.population.reweighting import collect, effective_draws, load_survey, log_likelihood

__all__ = ["collect", "eccentricities", "effective_draws", "load_survey", "log_likelihood", "occurrence"]
