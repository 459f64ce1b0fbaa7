"""Put into words why each term was added to the model, and why each row was set aside."""

from collections.abc import Callable
from typing import Any

from jaxrv.data.observations import RVData
from jaxrv.model.terms.steps import Step
from jaxrv.prose import series
from jaxrv.search.account import Account, Reason
from jaxrv.search.checks import Check
from jaxrv.search.rotation import VELOCITIES, Rotation


def _step(subject: Step, change: str | None, **_: object) -> str:
    when = f", when {change}" if change else ""
    return f"The zero point of {subject.instrument} jumps near {subject.time:.1f}{when}, so a step was fitted."


def _trend(subject: int, **_: object) -> str:
    shape = "straight" if subject == 1 else "curved"
    return f"The velocities drift, perhaps with a distant companion, so a {shape} trend was fitted."


def _rotation(rotation: Rotation, **_: object) -> str:
    if not rotation.indicators:
        return "The velocities show spots at the rotation period that the model gives, so those were fitted."
    if VELOCITIES in rotation.indicators:
        return (
            f"The velocities vary as spots would on a star that turns in about {rotation.period:.3g} d, and far better "
            "than planets would, so spots were fitted. No indicator bears that period out."
        )
    shown = f"The star turns in about {rotation.period:.3g} d, by its {series(rotation.indicators)}"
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
    "activity": "The star turns in about {rotation.period:.3g} d, and its {indicators} help to predict the velocities. "
    "So one process of spots and slow activity was fitted to them all, and evidences are for the velocities, given "
    "the indicators.".format,
    "cycle": "The velocities follow the slow changes of {indicators}, as under a magnetic cycle. So one process was "
    "fitted to both, and evidences are for the velocities, given the indicator.".format,
    "drift": "{subject} drifts against the other instruments, as when the secular acceleration is left in one "
    "pipeline, so it was given a slope of its own.".format,
    "apsidal": "The periastron of the strongest companion advances, so that apsidal motion was fitted. Its period is "
    "the anomalistic one, and its omega is that at the epoch.".format,
    "error_scale": "The errors of {subject} are too large for the scatter of its velocities, so they were scaled by "
    "{scale:.2g}, and the jitter makes up the rest.".format,
    "flagged": "The rows that {subject} flags, or leaves blank, scatter more than the others. So {scale:.2g} m/s were "
    "added to their errors.".format,
    "correction": "{reason}".format,
    "shared_jitter": "{count} instruments have too few visits to measure a jitter each, so they share one.".format,
    "bad run": "It is one of a run of bad nights, and lies {distance:.1f} standard deviations from the others.".format,
    "repeated": "{other} has the same spectrum, in another reduction.".format,
    "given": "The model sets it aside.".format,
    "faint": "Its error is {ratio:.0f} times the usual one.".format,
    "line shape": "Its {name} is {distance:.0f} standard deviations from the other spectra's.".format,
    "outlier": "It lies {distance:.1f} standard deviations from what the other nights predict.".format,
    "in transit": "It was taken during a transit of the planet at {period:.5g} d, and is off the orbit.".format,
    "swapped": "The two stars were swapped in this spectrum: each one's velocity fits the other's orbit.".format,
}


def _lag(instrument: str, minutes: float, error: float) -> str:
    return (
        f"The times of {instrument} are {'early' if minutes > 0 else 'late'} by {abs(minutes):.1f} +/- {error:.1f} "
        "minutes beside the other instruments', as when they are stamped at the start of each exposure and not at its "
        f"middle. Add {minutes / 1440:.5f} d to them, or give the midpoints."
    )


def _barycentric(instrument: str | None, minutes: float) -> str:
    return (
        f"The times{f' of {instrument}' if instrument else ''} swing by {minutes:.1f} minutes through the year, so "
        "they are probably not barycentric. Convert them to BJD in TDB, as astropy's Time.light_travel_time does."
    )


def _ephemeris(period: float, wanted: float, multiple: bool) -> str:
    if multiple:
        return (
            f"The velocities show {wanted:.6g} d, in phase with the transits given at {period:.6g} d. They are "
            f"probably one planet, whose listed period is a multiple or a fraction of the true one. "
            f"Give {wanted:.6g} d."
        )
    return (
        f"The velocities want a period of {wanted:.6g} d for the planet listed at {period:.6g} d. Its ephemeris may be "
        "stale, which would bias its K and e. Check its period and its time of transit, and give their errors."
    )


def _coherence(period: float, time: float, before: float, after: float, turn: float) -> str:
    phase = f", and its phase jumps by {abs(turn):.0f} degrees" * bool(min(before, after) > max(before, after) / 3)
    return (
        f"The signal near {period:.4g} d does not keep its amplitude and phase, as an orbit must: K is "
        f"{before:.1f} m/s before {time:.0f} and {after:.1f} after{phase}. Spots do that. If the star turns in this "
        "period or a multiple of it, give rotation_period in a model."
    )


def _duplicates(instrument: str, other: str, count: int, same_light: bool, dropped: bool) -> str:
    start = f"{instrument} and {other} share {count} times"
    if not same_light:
        return f"{start}. If they are two reductions of the same spectra, and not two arms, keep only one in the file."
    mend = f"Those of {instrument} were set aside" if dropped else "They count twice here, so keep only one in the file"
    return f"{start}, and look like two reductions of the same spectra. {mend}."


def _unfitted_rotation(rotation: Rotation, needed: bool) -> str:
    start = f"The star's {series(rotation.indicators)} suggest a rotation near {rotation.period:.3g} d"
    why = "velocities alone cannot tell spots from a planet" if needed else "the velocities do not clearly need them"
    return (
        f'{start}, but no spots were fitted, since {why}. To fit them, give noise = ["auto", "spots"] and '
        f"rotation_period = {rotation.period:.3g} in a model."
    )


_CHECKS: dict[str, Callable[..., str]] = {
    "sign": "{instrument} is in antiphase with {others}: it sees the same signal with the opposite sign. Change the "
    "sign of its velocities, or of the others', whichever does not count recession as positive.".format,
    "unit": "{instrument} sees the same signal as {others}, but {factor:.3g} times as large. Check their units.".format,
    "lag": _lag,
    "barycentric": _barycentric,
    "ephemeris": _ephemeris,
    "coherence": _coherence,
    "eclipsing binary": "The transits at {period:.6g} d may be those of an eclipsing binary. {sign}.".format,
    "transit times": (
        "The transit times at {period:.6g} d vary by about {minutes:.2g} minutes, as when planets perturb each other "
        "or a light curve is in another time system. That blurs the folded transit, and biases its shape and radius."
    ).format,
    "duplicates": _duplicates,
    "indicator unit": "The unit of {column} seems to change: from {time:.1f}, {count} of its values are {factor:g} "
    "times the others. Those were not used, and their velocities were kept. Convert them to one unit.".format,
    "rotation": _unfitted_rotation,
}


def of_check(check: Check) -> str:
    return _CHECKS[check.name](**check.facts)


def sentence(reason: Reason) -> str:
    return _SENTENCES[reason.kind](**reason.facts)


def _name(reason: Reason) -> str:
    return str(reason.facts["name"]) if reason.kind == "correction" else reason.kind.removeprefix("known ")


def in_words(account: Account, data: RVData, set_aside: tuple[int, ...]) -> dict[str, Any]:
    """Give the summary's `terms`, `set_aside` and `checks`."""
    reasons = {row: account.rows.get(row, Reason("given", {})) for row in set_aside}
    return {
        "terms": [{"name": _name(each), "reason": sentence(each)} for each in account.terms],
        "checks": [
            {"name": x.name, "instrument": x.facts.get("instrument"), "reason": of_check(x)} for x in account.checks
        ],
        "set_aside": [{"row": row, "time": float(data.time[row]), "reason": sentence(x)} for row, x in reasons.items()],
    }
