"""Dates, and when a star is up at night. ERFA's own models need no network."""

import erfa
import numpy as np

from jaxrv.data.observations import FULL_DATE
from jaxrv.data.reading import cells
from jaxrv.errors import InputError

_LOWEST_STAR, _HIGHEST_SUN = 30.0, -12.0  # degrees: airmass 2, and nautical twilight


def calendar_date(julian_date: float) -> str:
    year, month, day, fraction = erfa.jd2cal(julian_date + 0.5 / 1440, 0.0)
    return f"{year}-{month:02}-{day:02} {int(24 * fraction):02}:{int(1440 * fraction) % 60:02}"


def to_time(date: object, offset: float) -> float:
    """A calendar date in UTC, or a number that is a Julian date or already in the data's system."""
    text = str(getattr(date, "jd", date))
    value = (cells.julian_dates if cells.are_dates([text]) else cells.numbers)([text])[0]
    if not np.isfinite(value):
        raise InputError(f"{text!r} is not a date. Write it as YYYY-MM-DD, or as a time in the data's system.")
    return float(value - offset if value > FULL_DATE else value)


def observable(julian_date: np.ndarray, coordinates: tuple[float, float], site: tuple[float, float]) -> np.ndarray:
    """For (RA, Dec) and (latitude, east longitude), in degrees."""
    if not (abs(coordinates[1]) <= 90 and abs(site[0]) <= 90 and max(abs(coordinates[0]), abs(site[1])) <= 360):
        raise InputError("give coordinates as RA,DEC and the site as LAT,LON, all in degrees.")
    latitude, longitude = np.radians(site)
    zenith = erfa.s2c(erfa.gmst82(julian_date, 0.0) + longitude, latitude)
    precession = erfa.pmat76(julian_date, 0.0)
    star, sun = erfa.s2c(*np.radians(coordinates)), erfa.pn(-erfa.plan94(julian_date, 0.0, 3)["p"])[1]
    star_height, sun_height = (
        np.degrees(np.arcsin(erfa.pdp(erfa.rxp(precession, each), zenith))) for each in (star, sun)
    )
    return (star_height > _LOWEST_STAR) & (sun_height < _HIGHEST_SUN)
