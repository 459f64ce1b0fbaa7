"""Add new rows to a star's data."""

import numpy as np

from jaxrv.data.observations import DEFAULT_INSTRUMENT, FULL_DATE, RVData
from jaxrv.data.times import in_own_system
from jaxrv.errors import InputError

_SAME_TIME = 1e-6  # days


def _times(data: RVData, new: RVData) -> np.ndarray:
    """Give the new rows' times in the system of the others."""
    if not len(data) or not len(new):
        return new.time
    if data.time_offset is not None and new.time_offset is not None:
        return new.time + (new.time_offset - data.time_offset)
    is_full = data.time[0] > FULL_DATE
    return in_own_system(data, new.time + (new.time_offset or 0.0) * is_full)


def _instruments(data: RVData, new: RVData) -> tuple[np.ndarray, list[str]]:
    """Rows that name no instrument would get an offset of their own, and so say nothing of the orbits."""
    if new.instruments != [DEFAULT_INSTRUMENT] or DEFAULT_INSTRUMENT in data.instruments or not len(data):
        return new.instrument, []
    if len(data.instruments) > 1:
        raise InputError(f"the new rows name no instrument. Give them one of {data.instruments}, or a new name.")
    note = f"The rows that were added name no instrument, and were taken to be from {data.instruments[0]}."
    return np.full(len(new), data.instruments[0]), [note]


def joined(data: RVData, new: RVData) -> RVData:
    """See `RVData.__add__`."""
    if data.astrometry and new.astrometry and data.astrometry is not new.astrometry:
        raise InputError("both have astrometry. Read the new rows without it.")
    time, (instrument, notes) = _times(data, new), _instruments(data, new)
    repeated = np.zeros(len(new), bool)
    for row in np.flatnonzero(time <= data.time.max(initial=-np.inf) + _SAME_TIME):
        same = (np.abs(data.time - time[row]) < _SAME_TIME) & (data.instrument == instrument[row])
        repeated[row] = np.isclose(data.rv[same], new.rv[row], rtol=1e-12, atol=1e-6).any()
    if repeated.any():
        notes.append(f"{repeated.sum()} of the rows that were added were already there, and count once.")

    def both(ours: np.ndarray | None, theirs: np.ndarray | None) -> np.ndarray:
        ours, theirs = (np.full(len(x), np.nan) if own is None else own for x, own in ((data, ours), (new, theirs)))
        return np.concatenate([ours, theirs[~repeated]])

    first = data if len(data) else new
    whole = RVData(
        both(data.time, time),
        both(data.rv, new.rv),
        both(data.error, new.error),
        both(data.instrument, instrument),
        indicators={x: both(data.indicators.get(x), new.indicators.get(x)) for x in data.indicators | new.indicators},
        name=data.name,
        unit=first.unit,
        time_offset=first.time_offset,
        notes=list(dict.fromkeys([*data.notes, *new.notes, *notes])),
        astrometry=data.astrometry or new.astrometry,
        light_curves=list({each.name: each for each in data.light_curves + new.light_curves}.values()),
    )
    whole.time_scale = first.time_scale
    return whole
