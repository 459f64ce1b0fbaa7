"""Periodograms for users, from a fit or from data alone."""

import numpy as np

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.fitting.settings import Settings
from jaxrv.keys import Key
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.search import false_alarms
from jaxrv.search.false_alarms import Periodogram
from jaxrv.search.inference import infer
from jaxrv.search.planets import Search


def periodogram(star: RVData | Result, planets: int | None = None) -> Periodogram:
    """Give a periodogram with false-alarm probabilities, under the star's own noise.

    - `star`: a result, whose fitted model gives the noise and the linear terms; or data, from which those are inferred.
    - `planets`: how many of a result's planets to take out first, in the order in which they were found. By default
      all.

    Offsets, trends and those planets are fitted again at each period. The noise is held as it was fitted.

    Example:

        found = jaxrv.periodogram(jaxrv.read("star.rdb"))
        found.period[found.power.argmax()], found.false_alarm(found.power.max()), found.level(0.01)
    """
    if not isinstance(star, RVData | Result):
        raise InputError("periodogram takes data from jaxrv.read, or a result from jaxrv.fit or jaxrv.load.")
    most = len(star.fitted.record.slots) if isinstance(star, Result) else 0
    if planets not in (None, *range(most + 1)):
        where = "This result" if isinstance(star, Result) else "Data that have not been fitted"
        raise InputError(f"planets cannot be {planets!r}. {where} can give from 0 to {most}; fit more to go further.")
    with runtime.numerics():
        if isinstance(star, Result):
            return star.fitted.periodogram(most if planets is None else int(planets))
        return false_alarms.scan(*_without_planets(star.without_astrometry()), np.empty(0))


def _without_planets(data: RVData) -> tuple[Problem, Parameters]:
    """Infer the noise beside the star's planets, or it would swell to hide them. Then leave the planets out."""
    model = Model(nights="combine", preset="default")
    found = infer(data, model, Search(0, Settings.max_planets, Key(0)))
    secure = found.hypotheses[found.secure]
    return secure.problem, secure.theta.pick([])
