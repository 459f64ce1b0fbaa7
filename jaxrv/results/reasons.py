"""Put into words why each term was added to the model, and why each row was set aside."""

from collections.abc import Callable
from typing import Any

from jaxrv.data.observations import RVData
from jaxrv.search.account import Account, Reason
from jaxrv.search.rotation import Rotation


def _step(subject: tuple[str, float], change: str | None) -> str:
    when = f", when {change}" if change else ""
    return f"The zero point of {subject[0]} jumps near {subject[1]:.1f}{when}, so a step was fitted."


def _trend(subject: int, **_: object) -> str:
    shape = "straight" if subject == 1 else "curved"
    return f"The velocities drift, perhaps with a distant companion, so a {shape} trend was fitted."


def _rotation(rotation: Rotation) -> str:
    if not rotation.indicators:
        return "The velocities show spots at the rotation period that the model gives, so those were fitted."
    shown = f"The star turns in about {rotation.period:.3g} d, by its {' and '.join(rotation.indicators)}"
    return f"{shown}. The velocities show its spots too, so those were fitted."


_SENTENCES: dict[str, Callable[..., str]] = {
    "known step": "{change}, so {step.instrument} was given a step at {step.time:.1f}.".format,
    "step": _step,
    "trend": _trend,
    "indicator": "The velocities follow {subject}, which traces the star's activity, so that part was fitted.".format,
    "seasonal": "The velocities follow the seasons by a few m/s, as telluric lines and detectors make them, so waves "
    "of a year and half a year were fitted. A small planet at either period would look the same.".format,
    "red": "The velocities wander over days to years, as granulation and plage make them, so red noise was "
    "fitted.".format,
    "nightly": "The visits of one night can share their noise, so they were not counted as independent.".format,
    "rotation": _rotation,
    "given": "The model sets it aside.".format,
    "faint": "Its error is {ratio:.0f} times the usual one.".format,
    "line shape": "Its {name} is {distance:.0f} standard deviations from the other spectra's.".format,
    "outlier": "It lies {distance:.1f} standard deviations from what the other nights predict.".format,
    "in transit": "It was taken during a transit of the planet at {period:.5g} d, and is off the orbit.".format,
    "swapped": "The two stars were swapped in this spectrum: each one's velocity fits the other's orbit.".format,
}


def sentence(reason: Reason) -> str:
    return _SENTENCES[reason.kind](**reason.facts)


def in_words(account: Account, data: RVData, set_aside: tuple[int, ...]) -> dict[str, Any]:
    """Give the summary's `terms` and `set_aside`."""
    reasons = {row: account.rows.get(row, Reason("given", {})) for row in set_aside}
    return {
        "terms": [{"name": each.kind.removeprefix("known "), "reason": sentence(each)} for each in account.terms],
        "set_aside": [{"row": row, "time": float(data.time[row]), "reason": sentence(x)} for row, x in reasons.items()],
    }
