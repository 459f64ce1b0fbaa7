"""Times that a user gives after the data were read, brought into the data's own system."""

import numpy as np
from numpy.typing import ArrayLike

from jaxrv.data.observations import FULL_DATE, RVData
from jaxrv.data.reading.units import USUAL_OFFSETS
from jaxrv.errors import InputError

_HALF_DAY_DOUBT = 3e4  # a time between this and a full date may be an MJD


def in_own_system(data: RVData, time: ArrayLike) -> np.ndarray:
    """From an astropy `Time`, or from full or reduced Julian dates. A masked time becomes NaN.

    A `Time` is first brought into the data's own scale.
    """
    if hasattr(time, "jd"):
        time = getattr(time, data.time_scale or "tdb")  # plain Julian dates are taken to be in TDB, as BJD is
    given = getattr(time, "jd", time)
    values = np.atleast_1d(np.array(getattr(given, "unmasked", given), float))
    if not callable(mask := getattr(given, "mask", False)):
        values[np.broadcast_to(mask, values.shape)] = np.nan
    if not np.isfinite(values).any():
        return values
    own, theirs = float(np.median(data.time)) if len(data) else np.inf, float(np.nanmedian(values))
    if (own > FULL_DATE) == (theirs > FULL_DATE):
        return values
    if theirs > FULL_DATE and data.time_offset is not None:
        return values - data.time_offset
    if min(own, theirs) > _HALF_DAY_DOUBT:
        raise InputError(
            f"times near {min(own, theirs):.0f} may be MJD or JD - 2400000, which differ by half a day. "
            "Give the time in the data's system, or read the data with a time offset."
        )
    offset = min(USUAL_OFFSETS, key=lambda offset: abs(abs(own - theirs) - offset))
    return values + (offset if own > FULL_DATE else -offset)
