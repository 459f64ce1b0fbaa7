"""For each claim: what could have shown a spot of its size, and whether anything did."""

import numpy as np
from scipy.special import fdtrc

from jaxrv.data.indicators import robust_scale
from jaxrv.model.problem import Problem
from jaxrv.model.terms.regressors import usable
from jaxrv.orbits.conventions import TURN
from jaxrv.prose import series

_LARGEST_SPOT = 2000.0  # m/s, as on the youngest stars
# The share of its K by which most spots move each measure of the line's shape, at least. Of 22 refuted planets in
# HARPS's data, 19 and 16 move them by more. A star that is seen nearly pole-on shows the least.
_RESPONSE = {"fwhm": 0.2, "bis": 0.1}
_IN_KILOMETRES = 0.5  # a scatter below which a line's shape is not in m/s
_SIGMAS, _SIGNIFICANT, _HINT = 4.0, 1e-3, 0.05


def _chance(problem: Problem, score: np.ndarray, period: float) -> float:
    """Give the p-value of a sinusoid of this period. Indicators wander, so visits within an eighth of it count once."""
    known = np.isfinite(score)
    time, values = problem.time[known], score[known] - score[known].mean()
    waves = np.column_stack([time**0, np.cos(TURN * time / period), np.sin(TURN * time / period)])
    left, freedom = values - waves @ np.linalg.lstsq(waves, values)[0], len(np.unique(time // max(period / 8, 1))) - 3
    return float(fdtrc(2, freedom, (values @ values / (left @ left) - 1) * freedom / 2)) if freedom > 0 else 1.0


def _least_k(problem: Problem, name: str, known: np.ndarray) -> float:
    """Give the smallest K whose spot would stand out in an indicator. Only a line's shape has a scale in m/s."""
    response = next((size for key, size in _RESPONSE.items() if key in name.lower()), None)
    if response is None:
        return np.inf
    values = problem.visits.data.indicators[name]
    about_medians = [values[own] - np.median(values[own]) for rows in problem.members if (own := rows & known).any()]
    scatter = robust_scale(np.concatenate(about_medians))
    return _SIGMAS * scatter * (1000 if scatter < _IN_KILOMETRES else 1) * (2 / known.sum()) ** 0.5 / response


def check(problem: Problem, period: float, k: float) -> str:
    if k > _LARGEST_SPOT:
        return "No spot is known to give so large a signal."
    scores = usable(problem.star, problem.model.steps)
    if not scores:
        return "Nothing here could have shown a spot of its size, since there are no activity indicators."
    known = {name: np.isfinite(score) for name, score in scores.items()}
    covered = f"{np.any(list(known.values()), 0).sum()} of the {len(problem.rv)} visits have indicators"
    chance = {name: _chance(problem, score, period) for name, score in scores.items()}
    if shown := [name for name in scores if chance[name] < _SIGNIFICANT]:
        return f"{covered}, and {series(shown)} can be seen to vary with its period, as under a spot."
    if (least := min(chance.values())) < _HINT:
        hint = min(chance, key=chance.__getitem__)
        return f"{covered}, and {hint} may vary with its period, as under a spot: its p-value is {least:.1g}."
    if keen := [name for name in scores if _least_k(problem, name, known[name]) < k]:
        return f"{covered}. Most spots of its size would have shown in {series(keen)}, and nothing did."
    return f"{covered}. None is seen to vary with its period, but none is sure to show a spot of its size."
