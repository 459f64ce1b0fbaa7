"""Figures. Each function draws on the matplotlib axes or figure that it is given, or on a new one, and returns it."""

from jaxrv.plots.activity import shared_activity
from jaxrv.plots.chains import autocorrelation, corner, histograms, traces
from jaxrv.plots.dynamics import resonant_angles
from jaxrv.plots.orbits import overview, phase, velocities
from jaxrv.plots.search import evidence, indicators, periodograms
from jaxrv.plots.sky import proper_motions, sky_orbits, sky_periodograms
from jaxrv.plots.surveys import completeness, demographics, eccentricities, occurrence, plan
from jaxrv.plots.transits import folded_transits

__all__ = [
    "autocorrelation",
    "completeness",
    "corner",
    "demographics",
    "eccentricities",
    "evidence",
    "folded_transits",
    "histograms",
    "indicators",
    "occurrence",
    "overview",
    "periodograms",
    "phase",
    "plan",
    "proper_motions",
    "resonant_angles",
    "shared_activity",
    "sky_orbits",
    "sky_periodograms",
    "traces",
    "velocities",
]
