"""Recognise a light curve that was given as velocities. Its fluxes near 1 would pass for 1 km/s."""

import numpy as np

from jaxrv.data.reading import names
from jaxrv.errors import InputError

_ROWS, _CADENCE = 50, 1 / 24  # the fewest rows of a light curve; and the longest time between two, in days
_MANY_ROWS = 1000


def _refusal(sign: str, option: str) -> InputError:
    return InputError(
        f"it looks like a light curve: {sign}. Give it with --light-curve, or {option} if it holds velocities."
    )


def refuse_by_titles(titles: list[str]) -> None:
    """Raise if a column holds fluxes, and none is plainly a velocity."""
    fluxes = [title for title in titles if names.flux_rank(title) is not None]
    if fluxes and "rv" not in (role[0] for role in map(names.role_of, titles) if role):
        raise _refusal(f"it has the column {fluxes[0]}, and none of velocities", "--rv-column")


def refuse(time: np.ndarray, values: np.ndarray, title: str) -> None:
    """Raise if values that no title calls velocities follow each other closely, and are near 1 or very many."""
    if names.role_of(title) or len(time) < _ROWS or np.median(np.diff(np.sort(time))) > _CADENCE:
        return
    if (abs(np.median(values) - 1) < 0.02 and np.std(values) < 0.1) or len(time) > _MANY_ROWS:
        raise _refusal(f"it has {len(time)} values near {np.median(values):.4g}, minutes apart", "--unit")
