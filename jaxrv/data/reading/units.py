"""Settle a file's velocity unit, and bring several files into one time system."""

import re
import time as clock
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import FULL_DATE, RVData
from jaxrv.data.reading.cells import UNIX_EPOCH
from jaxrv.data.reading.names import metres_per_second, units_in
from jaxrv.errors import InputError

# Median errors. No spectrograph reaches 0.1 m/s, and few planet searches are as coarse as 0.2 km/s.
_SURELY_KILOMETRES, _SURELY_METRES = 0.1, 0.2
_FASTEST_STAR = 1000  # km/s
_PLAIN_BINARY = 20.0  # times the errors
_QUIETEST_STAR, _STEADY = 0.8, 10.0  # m/s of scatter; and how many times that a systemic velocity is, at least
_ABOUT_OTHER_THINGS = re.compile(r"(?i)fwhm|bis|berv|sin ?i|gamma|systemic|drift|zero|zpoint|jitter|offset")
USUAL_OFFSETS = (2450000.0, 2440000.0, 2454833.0, 2457000.0, 2400000.0)
_EARLIEST = 2446000.0  # 1984, before precise velocities


def velocity_units(
    rv: np.ndarray,
    error: np.ndarray,
    titles: Sequence[str],
    remarks: list[str],
    options: tuple[str | None, str | None],
    is_precise: bool,
) -> tuple[str, str, str]:
    """The velocities' unit, the errors' unit, and a note on how they were settled.

    `options` are the two units that the user gave. `is_precise` says whether the file shows a precise spectrograph.
    """
    (asked, asked_error), typical = options, float(np.median(error))
    own, of_error = (min(units_in(title), default=None) for title in titles)
    remarked = set().union(*(units_in(line[:500]) for line in remarks if not _ABOUT_OTHER_THINGS.search(line)))
    if asked:
        unit, source = asked, "as asked" + f", though the header says {own}" * (own not in (None, asked))
        of_error = of_error if own and of_error != own else None
    elif own or (of_error and np.std(rv) > typical / 20):
        unit, source = str(own or of_error), "as the header says"
    elif len(remarked) == 1:
        unit, source = remarked.pop(), "as a comment says"
    elif typical < _SURELY_METRES and np.abs(np.median(rv)) < _FASTEST_STAR:
        if typical >= _SURELY_KILOMETRES:
            raise InputError(
                f"it states no unit, and errors of {typical:.2g} could be m/s or km/s. Say which with --unit."
            )
        unit, source = "km/s", f"judging by the errors, near {typical:.2g} (--unit overrides this)"
    elif len(rv) > 5 and 0 < _STEADY * np.std(rv) < abs(np.median(rv)) < _FASTEST_STAR and np.std(rv) < _QUIETEST_STAR:
        unit, source = (
            "km/s",
            f"since values near {np.median(rv):.3g} that hardly vary are a star's own (--unit overrides this)",
        )
    elif not is_precise and _could_be_a_binary(rv, error):
        raise InputError(
            f"it states no unit. With errors of {typical:.2g} and a scatter of {np.std(rv):.2g}, it could be a planet "
            "in m/s or a binary in km/s. Say which with --unit."
        )
    else:
        unit, source = "m/s", f"judging by the errors, near {typical:.2g} (--unit overrides this)"
    error_unit = asked_error or of_error or unit
    in_metres, scatter = typical * metres_per_second(error_unit), np.std(rv) * metres_per_second(unit)
    # Nobody writes a rare unit by mistake.
    if not asked and error_unit in ("m/s", "km/s", "cm/s") and not 0.01 < in_metres < 1e5:
        raise InputError(f"in {error_unit}, its errors of {typical:.2g} are not credible. Give the unit with --unit.")
    if not (asked or asked_error) and len(rv) > 5 and 0 < scatter < in_metres / 20:
        raise InputError(
            "its velocities vary far less than their errors. If they are in km/s and the errors in m/s, "
            "give --unit km/s --error-unit m/s; if not, give --unit."
        )
    return (
        unit,
        error_unit,
        f"Velocities are in {unit}, {source}" + f"; errors are in {error_unit}" * (error_unit != unit) + ".",
    )


def _could_be_a_binary(rv: np.ndarray, error: np.ndarray) -> bool:
    """Errors under 1 are those of the best spectrographs in m/s, and of the plainest in km/s.

    The latter are used on large signals, and their errors are often given by eye, to one figure.
    """
    by_eye = len(set(error.tolist())) > 1 and np.allclose(error, error.round(1))
    is_large = np.std(rv) > _PLAIN_BINARY * np.median(error)
    return bool(np.median(error) < 1 and np.abs(rv).max() < _FASTEST_STAR / 2 and (is_large or by_eye))


def check_one_unit(error: np.ndarray, lines: np.ndarray) -> None:
    """For errors as written, in a file that may be in m/s."""
    ordered = np.sort(error)
    if len(ordered) < 4:
        return
    gap = np.argmax(ordered[2:-1] / ordered[1:-2]) + 1
    small = error <= ordered[gap]
    ratio = np.median(error[~small]) / np.median(error[small]) if not small.all() else 1
    if (
        ratio > 200
        and ordered[gap + 1] > 20 * ordered[gap]
        and np.median(error[small]) < _SURELY_KILOMETRES / 2 < np.median(error[~small]) / 5
    ):
        raise InputError(
            f"its unit seems to change: from line {lines[small][0]}, {small.sum()} errors are about a thousand times "
            "smaller, as if in km/s. Save each part as a file of its own, or give --unit if they are right."
        )


class Times(NamedTuple):
    label: str
    values: np.ndarray
    offset: float | None  # what makes them Julian dates, if known


def known_offset(values: np.ndarray, title: str, stated: float | None) -> float | None:
    middle = np.median(values)
    if middle > FULL_DATE:
        return 0.0
    if stated is not None and 2.41e6 < middle + stated < 2.5e6:
        return stated
    return 2400000.0 if middle > 3e4 and re.search("(?i)jd|julian", title) else None


def shifts(files: list[Times]) -> tuple[list[float], list[str]]:
    """What to add to each file's times to bring all into one system, and notes."""
    known = {file.offset for file in files} - {None}
    reduced = {bool(np.median(file.values) > 3e4) for file in files}
    if (
        len(reduced) == 1
        and len(known) <= 1
        and (all(file.offset is not None for file in files) or known <= {2400000.0, 2450000.0})
    ):
        unstated = len(files) > 1 and any(file.offset is None for file in files)
        return [0.0] * len(files), [
            "The files were taken to share one time system. If not, give --time-offset."
        ] * unstated
    anchors = np.concatenate([[], *(file.values + file.offset for file in files if file.offset is not None)])
    offsets = [_guess(file, anchors) if file.offset is None else file.offset for file in files]
    target = 0.0 if 0 in offsets else offsets[0]
    notes = [
        f"{file.label}: times were {'taken as' if file.offset is None else 'in'} {_system(offset)}, and moved to "
        f"{_system(target)}." + " If that is wrong, give --time-offset." * (file.offset is None)
        for file, offset in zip(files, offsets, strict=True)
        if offset != target or file.offset is None
    ]
    return [offset - target for offset in offsets], notes


def _system(offset: float) -> str:
    return f"JD - {offset:.10g}" if offset else "JD"


def possible_offsets(time: np.ndarray) -> list[float]:
    """The usual offsets that put these times between the first precise velocities and today, commonest first."""
    today = UNIX_EPOCH + clock.time() / 86400
    return [offset for offset in USUAL_OFFSETS if time.min() + offset > _EARLIEST and time.max() + offset < today]


def dated(data: RVData, other: str, to_the_day: bool) -> tuple[float, list[str]]:
    """Give what makes Julian dates of the velocities' times, which `other` data need."""
    if data.time_offset is not None or not len(data) or data.time.min() > FULL_DATE:
        return data.time_offset or 0.0, []
    possible = possible_offsets(data.time)
    if not possible or np.ptp(possible) > (0 if to_the_day else 1):
        raise InputError("the velocities' times are not Julian dates. Give --time-offset, with what to add to them.")
    return possible[0], [f"The velocities' times were taken to be JD - {possible[0]:.1f}, to match the {other}."]


def _guess(file: Times, anchors: np.ndarray) -> float:
    advice = "Give --time-offset, with what to add to each file's times to make Julian dates, such as 0,2400000.5."
    first, last = file.values.min(), file.values.max()
    if np.median(file.values) > 3e4:
        raise InputError(f"{file.label}: its times may be MJD or JD - 2400000, which differ by half a day. {advice}")
    possible = possible_offsets(file.values)
    if len(possible) > 1 and len(anchors):
        gaps = [max(first + offset - anchors.max(), anchors.min() - last - offset, 0) for offset in possible]
        possible = [offset for offset, gap in zip(possible, gaps, strict=True) if gap < min(gaps) + 365]
    if len(possible) != 1:
        raise InputError(
            f"{file.label}: its times, near {first:.0f}, are in another system than the other files'. {advice}"
        )
    return possible[0]
