"""Measurements of a star's place on the sky, and of its companions'. Times are Julian dates, and angles are in mas.

East means the right ascension times the cosine of the declination.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

J2000, JULIAN_YEAR = 2451545.0, 365.25


def julian_date(year: np.ndarray | float) -> np.ndarray:
    return J2000 + JULIAN_YEAR * (np.asarray(year) - 2000)


@dataclass(frozen=True, eq=False)
class Motions:
    """A star's row of the Hipparcos-Gaia Catalog of Accelerations (Brandt 2021, ApJS 254, 42).

    The three proper motions are Hipparcos's, the change of position from Hipparcos to Gaia, and Gaia's.
    """

    values: np.ndarray  # (proper motion, east or north), in mas a year
    covariance: np.ndarray  # (proper motion, 2, 2)
    epochs: np.ndarray  # (Hipparcos or Gaia, east or north): when each position is best known
    hip: int
    release: int = 3  # of Gaia's, on which the catalogue's edition rests

    @property
    def chi_squared(self) -> float:
        """Of Gaia's motion less the long one. It has two degrees of freedom for a star that moves steadily."""
        change = self.values[2] - self.values[1]
        return float(change @ np.linalg.solve(self.covariance[1] + self.covariance[2], change))


@dataclass(frozen=True, eq=False)
class Scans:
    """When and in which direction a mission measured the star. Each scan gives one coordinate, along its direction."""

    time: np.ndarray
    angle: np.ndarray  # in radians, from north through east
    parallax_factor: np.ndarray
    error: np.ndarray
    along: np.ndarray | None = None  # what was measured, where the user has that


@dataclass(frozen=True, eq=False)
class Images:
    """Each row is a companion's place from its star: a separation and a position angle, or else east and north."""

    time: np.ndarray
    companion: np.ndarray  # counted from 0
    polar: np.ndarray
    values: np.ndarray  # (row, 2). A position angle is in radians.
    errors: np.ndarray
    correlation: np.ndarray
    camera: np.ndarray | None = None

    @property
    def offsets(self) -> np.ndarray:
        """East and north, as (row, 2)."""
        separation, angle = self.values.T
        return np.where(self.polar, separation * np.array([np.sin(angle), np.cos(angle)]), self.values.T).T


@dataclass(frozen=True, eq=False)
class Speeds:
    """Radial velocities of imaged companions, in m/s, from the system's centre of mass."""

    time: np.ndarray
    companion: np.ndarray
    values: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Astrometry:
    """All that is known of one star. `jaxrv.read` makes it, and puts it in the data's `astrometry`."""

    motions: Motions | None = None
    hipparcos_scans: Scans | None = None  # these two say how the missions arrived at the proper motions
    gaia_scans: Scans | None = None
    epochs: Scans | None = None  # Gaia's epoch astrometry, with a row for each transit
    images: Images | None = None
    parallax: tuple[float, float] | None = None  # with its error
    speeds: Speeds | None = None
    parallax_was_given: bool = False  # as an option, which overrules a model's

    @property
    def companions(self) -> list[int]:
        """Those that were imaged."""
        return np.unique(self.images.companion).tolist() if self.images else []

    @property
    def times(self) -> list[np.ndarray]:
        """Those of each kind that follows an orbit as it goes, which proper motions do not."""
        return [each.time for each in (self.epochs, self.images, self.speeds) if each]

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Astrometry":
        """Make it again from its fields as plain data."""
        kinds = {"motions": Motions, "hipparcos_scans": Scans, "gaia_scans": Scans, "epochs": Scans, "images": Images}
        parts = {
            name: kind(**{key: np.array(x) if isinstance(x, list) else x for key, x in stored[name].items()})
            for name, kind in (kinds | {"speeds": Speeds}).items()
            if name in stored
        }
        fields: dict[str, Any] = stored | parts | {"parallax": tuple(stored.get("parallax", ())) or None}
        return cls(**fields)

    def described(self) -> dict[str, dict[str, Any]]:
        """Say what there is of each kind, in plain data."""
        found: dict[str, dict[str, Any]] = {}
        if self.motions:
            found["proper_motions"] = {"hip": self.motions.hip, "chi_squared": self.motions.chi_squared}
        for name in ("hipparcos_scans", "gaia_scans", "epochs", "images", "speeds"):
            if own := getattr(self, name):
                found[name] = {"n_rows": len(own.time), "first": own.time.min(), "last": own.time.max()}
        if self.images:
            found["images"]["companions"] = len(self.companions)
        return found | ({"parallax": {"value": self.parallax[0], "error": self.parallax[1]}} if self.parallax else {})
