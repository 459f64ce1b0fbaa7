"""One star's measurements."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxrv.data.astrometry import Astrometry
from jaxrv.data.indicators import ACTIVITY
from jaxrv.data.light_curves import LightCurve
from jaxrv.data.limits import MOST_INSTRUMENTS, MOST_ROWS
from jaxrv.errors import InputError

DEFAULT_INSTRUMENT = "rv"
FULL_DATE = 2e6  # a time above this is a full Julian date
SECONDARY = " (secondary)"  # ends the instrument's name in the rows of a double-lined binary's second star
_SPEED_OF_LIGHT = 299_792_458.0


class RVData:
    """Times in days, and velocities and their errors in m/s. Astropy times and quantities are converted.

    `instrument` is one name, or one for each row. `indicators` maps names, such as an activity index, to one
    value for each row, NaN where there is none. `unit` records the unit that the source used, and
    `time_offset` what must be added to the times to make Julian dates, if that is known.

    For a double-lined binary, `component` is 1 or 2 for each row. The second star's rows then count as instruments of
    their own, with " (secondary)" after the name.

    `astrometry` and `light_curves` are what `jaxrv.read` found in the files given under those names. With astrometry
    there may be no rows.
    """

    def __init__(
        self,
        time: ArrayLike,
        rv: ArrayLike,
        error: ArrayLike,
        instrument: ArrayLike | None = None,
        *,
        component: ArrayLike | None = None,
        indicators: Mapping[str, ArrayLike] | None = None,
        name: str = "star",
        unit: str = "m/s",
        time_offset: float | None = None,
        notes: Sequence[str] = (),
        astrometry: Astrometry | None = None,
        light_curves: Sequence[LightCurve] = (),
    ) -> None:
        self.astrometry, self.light_curves = astrometry, tuple(light_curves)
        notes = [*notes, *note_on_scale(time)]
        self.time_scale: str | None = getattr(time, "scale", None) if hasattr(time, "jd") else None
        self.time = _column("time", time := getattr(time, "jd", time), "d")
        if hasattr(rv, "to_value") != hasattr(error, "to_value"):
            raise InputError("only one of rv and error has a unit. Give both a unit, or give both in m/s.")
        self.rv, self.error = _column("rv", rv, "m/s"), _column("error", error, "m/s")
        names = np.asarray(DEFAULT_INSTRUMENT if instrument is None else instrument).astype(str)
        self.instrument = np.full(len(self.time), names) if names.ndim == 0 else names
        if component is not None:
            if np.shape(component) != self.instrument.shape or not np.isin(component, (1, 2)).all():
                raise InputError("component must be 1 or 2 for each row: the primary, or the secondary.")
            self.instrument = np.char.add(self.instrument, np.where(self.component < component, SECONDARY, ""))
        self.indicators = {str(key): _column(key, values, None) for key, values in (indicators or {}).items()}
        self.instruments: list[str] = sorted(set(self.instrument.ravel().tolist()))
        self.name, self.unit, self.notes = name, unit, list(notes)
        self.time_offset = time_offset
        self._drop_masked(time, rv, error)
        self._check()

    def _drop_masked(self, *given: ArrayLike) -> None:
        masks = [np.asarray(mask) for each in given if not callable(mask := getattr(each, "mask", len))]
        columns = (self.rv, self.error, self.instrument, *self.indicators.values())
        if not any(mask.any() for mask in masks) or any(each.shape != self.time.shape for each in columns):
            return
        kept = ~np.any([np.broadcast_to(mask, self.time.shape) for mask in masks], axis=0)
        self.time, self.rv, self.error, self.instrument = (each[kept] for each in (self.time, *columns[:3]))
        self.indicators = {name: values[kept] for name, values in self.indicators.items()}
        self.instruments = sorted(set(self.instrument.tolist()))
        self.notes.append(f"Rows with a masked value were dropped, at indices {np.flatnonzero(~kept)[:50].tolist()}.")

    def _check(self) -> None:
        if len(self) > MOST_ROWS or not (len(self) or self.astrometry or self.light_curves):
            raise InputError(f"there are {len(self)} rows; give between 1 and {MOST_ROWS}.")
        columns = {"time": self.time, "rv": self.rv, "error": self.error}
        for name, values in {**self.indicators, **columns, "instrument": self.instrument}.items():
            if values.shape != self.time.shape:
                raise InputError(f"{name} has {values.size} values but time has {len(self)}. Give one per row.")
        for name, values in columns.items():
            if not np.isfinite(values).all():
                row = np.flatnonzero(~np.isfinite(values))[0]
                raise InputError(f"{name} is {values[row]} at index {row}. Remove the rows with missing values.")
        if (self.error <= 0).any():
            row = np.flatnonzero(self.error <= 0)[0]
            raise InputError(f"errors must be positive, but the one at index {row} is {self.error[row]:g}.")
        if np.abs(self.rv).max(initial=0) > _SPEED_OF_LIGHT:
            raise InputError("some velocities exceed the speed of light. Check the column and its unit.")
        if len(self.instruments) > MOST_INSTRUMENTS:
            raise InputError(
                f"there are {len(self.instruments)} instruments, and the limit is {MOST_INSTRUMENTS}. "
                "Check that the instrument column is the right one."
            )

    @property
    def instrument_index(self) -> np.ndarray:
        """Each row's place in `instruments`."""
        return np.searchsorted(self.instruments, self.instrument)

    @property
    def component(self) -> np.ndarray:
        """Which star each row measures: 2 for the secondary of a double-lined binary, and otherwise 1."""
        return 1 + np.char.endswith(self.instrument, SECONDARY)

    def activity_indicators(self) -> dict[str, np.ndarray]:
        """The indicators whose names say that they trace the star's activity."""
        return {name: values for name, values in self.indicators.items() if ACTIVITY.match(name.lower())}

    def with_rv(self, rv: np.ndarray) -> "RVData":
        """The same rows with other velocities."""
        other = self[:]
        other.rv = _column("rv", rv, "m/s")
        other._check()
        return other

    def need_velocities(self, purpose: str) -> None:
        """Raise if there is only astrometry."""
        if not len(self):
            raise InputError(f"{purpose} needs velocities, and {self.name} has only astrometry. Fit the two together.")

    def without_astrometry(self) -> "RVData":
        self.need_velocities("this")
        other = self[:]
        other.astrometry = None
        return other

    def __add__(self, new: "RVData") -> "RVData":
        """Give these rows, and then the new ones in the same time system. A row that both have counts once."""
        from jaxrv.data.joining import joined  # which makes data

        return joined(self, new) if isinstance(new, RVData) else NotImplemented

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | np.ndarray | Sequence[int]) -> "RVData":
        """The rows picked by a slice, a mask or an array of indices."""
        part = RVData(
            *(column[rows] for column in (self.time, self.rv, self.error, self.instrument)),
            indicators={key: values[rows] for key, values in self.indicators.items()},
            name=self.name,
            unit=self.unit,
            time_offset=self.time_offset,
            notes=self.notes,
            astrometry=self.astrometry,
            light_curves=self.light_curves,
        )
        part.time_scale = self.time_scale
        return part

    def __repr__(self) -> str:
        rows = [f"{len(self)} rows over {np.ptp(self.time):.1f} d from {self.instruments}"] if len(self) else []
        sky = [f"astrometry with {', '.join(self.astrometry.described())}"] if self.astrometry else []
        curves = [f"the light curves {[each.name for each in self.light_curves]}"] if self.light_curves else []
        return f"<RVData {self.name!r}: {', and '.join(rows + sky + curves)}>"


def note_on_scale(time: object) -> list[str]:
    """An astropy `Time` gives Julian dates in its own scale, and ephemerides are usually in TDB."""
    scale = getattr(time, "scale", "tdb") if hasattr(time, "jd") else "tdb"
    return [
        f"The times are in {scale.upper()}, and were kept so. They differ from TDB, the usual scale of ephemerides "
        "(by about 69 s for UTC), and no barycentric correction was added."
    ] * (scale not in ("tdb", "tt"))


def _column(name: str, values: ArrayLike, unit: str | None) -> np.ndarray:
    try:
        mask = getattr(values, "mask", False)
        if unit and getattr(values, "unit", None) is not None and hasattr(values, "to"):
            values = values.to(unit).value
        narrow = getattr(values, "dtype", None) == np.float32
        column: np.ndarray = np.array(getattr(values, "value", values), float)
        column[np.broadcast_to(False if callable(mask) else mask, column.shape)] = np.nan
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers{f' in {unit}, or convertible' if unit else ''}: {error}") from None
    if column.ndim != 1:
        raise InputError(f"{name} must have one dimension, not shape {column.shape}.")
    if name == "time" and narrow and np.abs(column).max(initial=0) >= 2**15:
        raise InputError("float32 cannot resolve Julian dates. Load the times again as float64.")
    column.flags.writeable = False
    return column
