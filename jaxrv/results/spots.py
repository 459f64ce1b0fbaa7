"""For each claim: what could have shown a spot of its size, and whether anything did."""

import numpy as np
from scipy.special import fdtrc

from jaxrv.data.indicators import robust_scale
from jaxrv.model.problem import Problem
from jaxrv.model.terms.regressors import usable
from jaxrv.orbits.conventions import TURN

_LARGEST_SPOT = 2000.0  # m/s, as on the youngest stars
# By how many times its K a spot moves each measure of the line's shape, roughly (Dumusque, Boisse & Santos 2014).
_RESPONSE = {"fwhm": 2.0, "bis": 0.5}
_IN_KILOMETRES = 0.5  # a scatter below which a line's shape is not in m/s
_SIGMAS, _SIGNIFICANT = 4.0, 1e-3


def _varies(problem: Problem, score: np.ndarray, period: float) -> bool:
    """Test for a sinusoid of this period. Indicators wander, so visits within an eighth of it count once."""
    known = np.isfinite(score)
    time, values = problem.time[known], score[known] - score[known].mean()
    waves = np.column_stack([time**0, np.cos(TURN * time / period), np.sin(TURN * time / period)])
    left, freedom = values - waves @ np.linalg.lstsq(waves, values)[0], len(np.unique(time // max(period / 8, 1))) - 3
    return bool(freedom > 0 and fdtrc(2, freedom, (values @ values / (left @ left) - 1) * freedom / 2) < _SIGNIFICANT)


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
    if shown := [name for name, score in scores.items() if _varies(problem, score, period)]:
        return f"{covered}, and {' and '.join(shown)} can be seen to vary with its period, as under a spot."
    if keen := [name for name in scores if _least_k(problem, name, known[name]) < k]:
        return f"{covered}. A spot of its size should have shown in {' and '.join(keen)}, and did not."
    return f"{covered}. None varies with its period, but none is sure to show a spot of its size."
