"""Check a fit's residuals with every probe. A probe competes with the planets that it could stand in for."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.model.problem import Problem
from jaxrv.search.counting import SECURE
from jaxrv.search.probes import PROBES
from jaxrv.search.residuals import Linearised

_SURE = math.log(SECURE / (1 - SECURE))  # a fault needs the same odds as a companion
_WELL_ABOVE = 3.0  # times a fault's size: a signal so large stands without it
_NEAR = 3.0  # cycles over the baseline, within which a changing signal puts its side peaks


class Check(NamedTuple):
    """Something that the residuals show, and the model lacks."""

    name: str
    facts: Mapping[str, object]
    size: float = 0.0
    periods: tuple[float, ...] = ()
    log_odds: float = math.inf

    def undermines(self, period: float, k: float, baseline: float) -> bool:
        """Say whether a signal may rest on this fault."""
        apart = np.abs(1 / period - 1 / np.array(self.periods))
        return bool(abs(k) < _WELL_ABOVE * self.size or (apart < np.minimum(_NEAR / baseline, 0.2 / period)).any())


def checks(stages: Sequence[Linearised], log_evidence: Sequence[float]) -> list[Check]:
    """Probe the best fits with 1, 2, ... planets. `stages` and their evidences begin with no planet.

    Later planets may have been fitted to a fault, which the last fit then hides. So a fault that an earlier fit shows
    counts if it explains more than those planets do.
    """
    found: dict[tuple, Check] = {}
    gains = np.diff(np.maximum(log_evidence[: len(stages)], -1e30))
    problem = stages[-1].problem
    for count, fit in list(enumerate(stages))[len(stages) > 1 :]:
        later = [(each.theta.period[-1], each.theta.k[-1]) for each in stages[count + 1 :]]
        for name, findings, prior, _ in (probe for probe in PROBES if count or not probe.needs_a_planet):
            for odds, facts, size, periods in findings(fit):
                check = Check(name, facts, size, periods, odds + prior)
                rivals = np.array([check.undermines(*each, problem.baseline) for each in later], bool)
                if (later and not rivals.any()) or not check.log_odds > max(_SURE, gains[count:][rivals].sum()):
                    continue
                same = [
                    key for key, other in found.items() if other.name == name and _same_subject(check, other, problem)
                ]
                if all(check.log_odds > found[key].log_odds for key in same):
                    found = {key: other for key, other in found.items() if key not in same} | {(name, periods): check}
    return _likeliest_causes(list(found.values()))


def _same_subject(one: Check, other: Check, problem: Problem) -> bool:
    return not one.periods or other.undermines(one.periods[0], math.inf, problem.baseline)


def _likeliest_causes(found: list[Check]) -> list[Check]:
    """A fault of the file also trips the other probes of the file, more weakly."""
    of_file = [check for check in found if check.size]
    worst = max(of_file, key=lambda check: check.log_odds, default=None)
    return [
        check
        for check in found
        if check is worst or (not check.size and (worst is None or check.log_odds > worst.log_odds))
    ]
