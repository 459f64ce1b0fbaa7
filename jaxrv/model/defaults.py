"""The priors that a user leaves open: ours, which scale with the data, and the paper's."""

import math
from typing import NamedTuple

from jaxrv.model.priors import Beta, LogUniform, ModifiedJeffreys, Prior, Uniform

SHORTEST_PERIOD = 0.4  # days
_LONGEST_PERIOD = 100  # baselines
_LARGEST_K = 100  # spreads: an open orbit shows only a part of its amplitude
_FASTEST_ORBIT = 1e6  # m/s

# What each parameter can be at all. Anything not listed is positive.
DOMAINS = {"e": (0.0, 1.0), "harmonic_share": (0.0, 1.0)} | dict.fromkeys(
    ("omega", "t_conjunction", "t_periastron", "offset", "slope", "curvature", "coefficient"), (-math.inf, math.inf)
)


class Scales(NamedTuple):
    baseline: float  # days
    error: float  # the median, in m/s
    spread: float  # the widest range of one instrument's velocities, plus ten errors


def default_priors(scales: Scales, preset: str) -> dict[str, Prior]:
    """By name. The linear parameters, whose scale depends on their column, come from `linear_prior`."""
    paper = preset == "hou2012"
    knee = 10.0 if paper else scales.error
    return {
        "period": LogUniform(SHORTEST_PERIOD, _LONGEST_PERIOD * scales.baseline),
        "k": ModifiedJeffreys(knee, min(_LARGEST_K * scales.spread, max(_FASTEST_ORBIT, scales.spread))),
        # Between uniform, which lets spikes fit outliers, and Kipping's, which leans on the eccentric orbits.
        "e": Uniform(0.0, 1.0) if paper else Beta(1.0, 2.0),
        "omega": Uniform(-math.pi, math.pi),
        "jitter": ModifiedJeffreys(knee, 2 * scales.spread),
        "degrees_of_freedom": LogUniform(2.0, 100.0),
        "amplitude": ModifiedJeffreys(knee, 2 * scales.spread),
        "rotation": LogUniform(5.0, 100.0),
        "decay": LogUniform(10.0, 500.0),
        "smoothness": LogUniform(0.2, 1.5),
        "harmonic_share": Uniform(0.0, 1.0),
    }


def linear_prior(centre: float, reach: float) -> Prior:
    """For a coefficient that the data alone would put within `reach` of `centre`.

    It is wide enough to cancel the largest open orbit, so it never shapes one.
    """
    return Uniform(centre - 3 * _LARGEST_K * reach, centre + 3 * _LARGEST_K * reach)


PAPER_OFFSET = Uniform(-10_000.0, 10_000.0)
