"""Which eccentricities a survey could have shown. An eccentric orbit hides between the nights, so fewer are found."""

import numpy as np
from scipy.special import betaln, comb

from jaxrv.api.result import Result
from jaxrv.model.priors import Uniform
from jaxrv.planning.limits import inject
from jaxrv.population.reweighting import likely_planets

_INJECTIONS, _DEGREE = 200, 4  # for each star; and of the polynomial in e that smooths their outcomes
_MARGIN = 1.3  # by which the population is taken to reach beyond the periods and amplitudes that were found


def bernstein(e: np.ndarray) -> np.ndarray:
    order = np.arange(_DEGREE + 1)
    return comb(_DEGREE, order) * e[:, None] ** order * (1 - e[:, None]) ** (_DEGREE - order)


def log_share_found(e: np.ndarray, found: np.ndarray, weight: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Of a Beta(a, b) population, for every pair of `shapes`, from weighted injections."""
    from scipy.optimize import nnls

    root, order = np.sqrt(weight), np.arange(_DEGREE + 1)
    heights = nnls(bernstein(e) * root[:, None], found * root)[0]
    a, b = shapes[:, None, None], shapes[:, None]
    return np.log(
        np.exp(betaln(a + order, b + _DEGREE - order) - betaln(a, b)) @ (heights * comb(_DEGREE, order)) + 1e-300
    )


class Selection:
    """Injections, star by star. Periods and amplitudes are taken as log-uniform over the range that was found."""

    def __init__(self) -> None:
        self.injected: list[np.ndarray] = []  # period, k, e, how much a fit would count it, and its weight
        self.found: list[tuple[float, float, float]] = []  # period, k and probability, of the planets found blind
        self.hosts = 0

    def add(self, result: Result, random: np.random.Generator) -> None:
        likely, record = likely_planets(result), result.fitted.record
        blind = [planet for planet in likely if record.slots[planet] >= len(record.model.planets)]
        self.found += [(record.best["period"][planet], record.best["k"][planet], likely[planet]) for planet in blind]
        self.hosts += bool(likely)
        # A planet that the user listed was not found by its velocities, and a search for no more says nothing.
        if record.settings["planets"] != len(record.model.planets):
            baseline, error = result.fitted.problem.baseline, result.fitted.problem.scales.error
            periods, amplitudes = (0.5, 3 * baseline), (error / 3, 1000 * error)
            orbits, probability = inject(result, _INJECTIONS, random, periods, amplitudes, Uniform(0.0, 0.99))
            area = np.full(_INJECTIONS, np.log(periods[1] / periods[0]))
            counted = probability * (probability > 0.5)
            self.injected.append(np.array([orbits["period"], orbits["k"], orbits["e"], counted, area]))

    def log_correction(self, shapes: np.ndarray) -> np.ndarray | float:
        """For the log-likelihood of every pair (a, b) of `shapes`."""
        if not self.found:
            return 0.0
        found, injected = np.transpose(self.found), np.hstack(self.injected)
        low, high = found[:2].min(1, keepdims=True) / _MARGIN, found[:2].max(1, keepdims=True) * _MARGIN
        e, counted, weight = injected[2:, ((injected[:2] > low) & (injected[:2] < high)).all(0)]
        return -found[2].sum() * log_share_found(e, counted, weight, shapes) if counted.sum() > _INJECTIONS else 0.0
