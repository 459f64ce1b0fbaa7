"""Simulated astrometry and spotted stars. They are worked out afresh, and owe nothing to the code that they test."""

from pathlib import Path
from typing import NamedTuple

import common
import numpy as np

AU_A_YEAR, JUPITER, YEAR = 4740.470464, 1 / 1047.565, 365.25  # in m/s, suns and days
HIPPARCOS, GAIA = (2448349.0, 3.2), (2457397.0, 2.76)  # each mission's middle, and its years


class Companion(NamedTuple):
    """In days, Jupiters and radians."""

    period: float
    mass: float
    e: float
    omega: float
    t_periastron: float
    inclination: float
    node: float

    def sizes(self, star):
        """Give the relative orbit's semi-major axis and the star's own, in au."""
        whole = ((star + self.mass * JUPITER) * (self.period / 365.256898) ** 2) ** (1 / 3)
        return whole, whole * self.mass * JUPITER / (star + self.mass * JUPITER)

    def orbit(self, star):
        """Give the elements that `common.velocity` takes."""
        speed = AU_A_YEAR * 2 * np.pi * self.sizes(star)[1] * YEAR / self.period
        return (
            self.period,
            speed * np.sin(self.inclination) / (1 - self.e**2) ** 0.5,
            self.e,
            self.omega,
            self.t_periastron,
        )

    def direction(self, time):
        """Give the star's place in an orbit of unit size, as (east or north, time)."""
        cosine, sine = (
            common.velocity(time, self.period, 1, self.e, turn, self.t_periastron) for turn in (0, -np.pi / 2)
        )
        latitude = np.arctan2(sine, cosine - self.e) + self.omega
        distance = (1 - self.e**2) / (1 + self.e * (cosine - self.e))
        place = (
            distance * (np.cos(latitude) + 1j * np.sin(latitude) * np.cos(self.inclination)) * np.exp(1j * self.node)
        )
        return np.array([place.imag, place.real])


class Star(NamedTuple):
    mass: float
    parallax: float
    companions: tuple = ()
    motion: tuple = (120.0, -45.0)  # mas a year
    acceleration: tuple = (0.0, 0.0)  # mas a year, each year

    def track(self, time):
        years = (time - GAIA[0]) / YEAR
        steady = np.outer(self.motion, years) + np.outer(self.acceleration, years**2 / 2)
        return steady + sum(self.parallax * x.sizes(self.mass)[1] * x.direction(time) for x in self.companions)

    def velocities(self, random, time, error=2.0):
        return common.simulate(random, time, [each.orbit(self.mass) for each in self.companions], error, error)


def random_companion(random, period, mass, e):
    angles = random.uniform(0, 2 * np.pi), 2457000 + period * random.random(), np.arccos(random.uniform(-1, 1))
    return Companion(period, mass, e, *angles, random.uniform(0, 2 * np.pi))


def random_scans(random, middle, years, count=60):
    """Give times, angles and parallax factors."""
    time, angle = (
        middle + YEAR * years * np.sort(random.uniform(-0.5, 0.5, count)),
        random.uniform(-np.pi, np.pi, count),
    )
    sun = 2 * np.pi * time / YEAR
    return time, angle, 0.7 * (np.sin(sun) * np.sin(angle) + 0.6 * np.cos(sun) * np.cos(angle))


def along_scans(star, scans):
    time, angle, factor = scans
    return (star.track(time) * [np.sin(angle), np.cos(angle)]).sum(0) + star.parallax * factor


def write_epochs(random, star, scans, path, error=0.05, jitter=0.05):
    """In kima's layout."""
    along = along_scans(star, scans) + random.normal(0, np.hypot(error, jitter), len(scans[0]))
    rows = np.transpose([scans[0] - 2400000, along, error + 0 * along, scans[1], scans[2]])
    np.savetxt(path, rows, "%.8f", header="tcb w sigw psi pf", comments="")
    return path


def catalogue_row(random, star, hipparcos, gaia, noise=1.0):
    """Fit five parameters to each mission's scans, as the missions did, and add the catalogue's usual errors."""
    found, row = [], {"hip_id": 999999, "parallax_gaia": star.parallax + noise * random.normal(0, 0.03)}
    for name, (time, angle, factor) in (("hip", hipparcos), ("gaia", gaia)):
        direction = np.array([np.sin(angle), np.cos(angle)])
        design = np.vstack([direction, direction * (time - time.mean()) / YEAR, factor])
        found.append(np.linalg.lstsq(design.T, along_scans(star, (time, angle, factor)))[0])
        row |= {f"epoch_{axis}_{name}": 2000 + (time.mean() - 2451545) / YEAR for axis in ("ra", "dec")}
    between = (found[1][:2] - found[0][:2]) / (row["epoch_ra_gaia"] - row["epoch_ra_hip"])
    for name, motion, error in (("hip", found[0][2:4], 0.6), ("hg", between, 0.02), ("gaia", found[1][2:4], 0.035)):
        east, north = motion + noise * error * random.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]])
        row |= {f"pmra_{name}": east, f"pmdec_{name}": north, f"pmra_pmdec_{name}": 0.3}
        row |= {f"pmra_{name}_error": error, f"pmdec_{name}_error": error}
    return row | {"parallax_gaia_error": 0.03}


def write_rows(path, *rows):
    Path(path).write_text("".join(",".join(map(str, cells)) + "\n" for cells in [rows[0], *map(dict.values, rows)]))
    return path


def write_images(random, star, time, path, error=3.0):
    """Of the last companion, in orbitize's layout."""
    *inner, last = star.companions
    size = last.sizes(star.mass + JUPITER * sum(each.mass for each in inner))[0]
    east, north = -star.parallax * size * last.direction(time) - Star(star.mass, star.parallax, inner, (0, 0)).track(
        time
    )
    separation = np.hypot(east, north)
    angle = np.degrees(np.arctan2(east, north) + random.normal(0, error / separation)) % 360
    columns = time - 2400000.5, separation + random.normal(0, error, len(time)), angle, np.degrees(error / separation)
    names = "epoch", "sep", "pa", "pa_err"
    rows = [dict(zip(names, row, strict=True)) | {"object": 1, "sep_err": error} for row in np.transpose(columns)]
    return write_rows(path, *rows)


DWARF = Companion(14000.0, 60.0, 0.5, 2.0, 2452000.0, np.radians(125), np.radians(250))
PLANET = Companion(430.0, 12.0, 0.35, 4.0, 2457200.0, np.radians(115), np.radians(70))


def write_examples(folder):
    """Write the two simulated stars of docs/astrometry.md."""
    random, star = np.random.default_rng(0), Star(1.0, 40.0, (DWARF,))
    scans = [random_scans(random, *mission) for mission in (HIPPARCOS, GAIA)]
    common.write(star.velocities(random, common.nights(random, 40, 6000) - 6000), folder / "dwarf.csv")
    write_rows(folder / "dwarf-hgca.csv", catalogue_row(random, star, *scans))
    write_images(random, star, 2456000 + np.linspace(0, 3000, 6), folder / "dwarf-images.csv")
    write_epochs(random, Star(0.7, 15.0, (PLANET,)), random_scans(random, GAIA[0], 5.0), folder / "epochs.txt")


def spotted_surface(random, time, rotation, lifetime=3.0, spots=8):
    """Give what dark spots do to a turning star: their cover, and the velocity of the light that they take away.

    Each grows and fades at a random place, is foreshortened, and is hidden on the far side.
    """
    life = lifetime * rotation
    count = random.poisson(spots * (np.ptp(time) + 6 * life) / (2.5 * life)) + 1
    peak = random.uniform(time.min() - 3 * life, time.max() + 3 * life, (count, 1))
    latitude, tilt = np.radians(random.normal(0, 25, (count, 1))), np.radians(random.uniform(50, 90))
    turning = rotation / (1 - 0.1 * np.sin(latitude) ** 2)  # the equator turns fastest
    longitude = 2 * np.pi * (time / turning + random.random((count, 1)))
    facing = np.maximum(np.sin(tilt) * np.cos(latitude) * np.cos(longitude) + np.cos(tilt) * np.sin(latitude), 0)
    cover = (
        random.lognormal(0, 0.6, (count, 1))
        * np.exp(-(((time - peak) / life) ** 2) / 2)
        * facing
        * (0.4 + 0.6 * facing)
    )
    return cover.sum(0), -(cover * np.cos(latitude) * np.sin(longitude)).sum(0), (cover * facing).sum(0)


def spotted_star(random, time, orbits, rotation, size=6.0, telling=True):
    """Spots also quench the blueshift of convection. If the indicators are not `telling`, they are only noise."""
    import jaxrv

    cover, lost, quenched = ((each - each.mean()) / each.std() for each in spotted_surface(random, time, rotation))
    rv = common.simulate(random, time, orbits).rv + size * (0.85 * lost + 0.5 * quenched)
    fwhm, bis = telling * np.array([cover, -lost]) + random.normal(0, [[0.15], [0.3]], (2, len(time)))
    return jaxrv.RVData(time, rv, np.ones(len(time)), indicators={"fwhm": 7000 + 20 * fwhm, "bis": 10 * bis})


if __name__ == "__main__":
    write_examples(Path())
