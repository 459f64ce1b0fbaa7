"""Simulated surveys whose population is known: as stars to fit, and as a published catalogue."""

from pathlib import Path
from typing import NamedTuple

import common
import numpy as np

EARTHS_PER_SUN = 332_946.0


class Truth(NamedTuple):
    """A broken power law in a, a power law in mass, and a slope in [Fe/H]. It reaches beyond the range."""

    a: tuple[float, float] = (0.05, 1.5)
    m_sin_i: tuple[float, float] = (2.0, 100.0)
    rate: float = 1.0  # in that range
    peak: float = 0.3  # au
    rise: float = 0.8
    fall: float = -0.5
    mass_slope: float = -0.5
    feh_slope: float = 1.5

    @property
    def ranges(self):
        return {"a": self.a, "m_sin_i": self.m_sin_i}

    def _shape(self, a):
        return (a / self.peak) ** np.where(a < self.peak, self.rise, self.fall)

    def curve(self, a):
        """Planets for each star and unit of ln a."""
        grid = np.geomspace(*self.a, 2001)
        return self.rate * self._shape(np.asarray(a)) / np.trapezoid(self._shape(grid), np.log(grid))

    def planets(self, random, feh):
        """Give the hosts, a and m sin i, by thinning a uniform Poisson process."""
        (low, high), power = np.log([self.a, self.m_sin_i]).T + np.array([[-0.4], [0.4]]), self.mass_slope

        def density(a, mass):
            return self.curve(a) * power * mass**power / np.diff(np.array(self.m_sin_i) ** power)

        factor, top = 10 ** (self.feh_slope * feh), density(self.peak, np.exp(low[1])).item()
        hosts = np.repeat(np.arange(len(feh)), random.poisson(top * np.prod(high - low) * factor / factor.mean()))
        a, mass = np.exp(random.uniform(low, high, (len(hosts), 2))).T
        kept = random.random(len(hosts)) * top < density(a, mass)
        return hosts[kept], a[kept], mass[kept]


def stars(random, count, truth):
    """Give each star's velocities, its mass and its [Fe/H]."""
    feh, mass = random.normal(0, 0.2, count), np.exp(random.normal(-0.1, 0.2, count))
    hosts, a, m_sin_i = truth.planets(random, feh)
    period, e = 365.25 * np.sqrt(a**3 / mass[hosts]), random.beta(0.867, 3.03, len(hosts))
    k = 29_785.0 * m_sin_i / EARTHS_PER_SUN / np.sqrt(a * mass[hosts] * (1 - e**2))
    for star in range(count):
        orbits = [common.random_orbit(random, *own) for own in np.transpose([period, k, e])[hosts == star]]
        time = common.nights(random, random.integers(30, 60), 1500)
        data = common.simulate(random, time, orbits, jitter=random.uniform(0.5, 1.5))
        data.name = f"star{star}"
        yield data, mass[star], feh[star]


def completeness(a, m_sin_i):
    """That of a threshold in K, which varies from star to star."""
    return 1 / (1 + (12 * np.sqrt(a) / m_sin_i) ** 2.5)


def write_table(path, **columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    Path(path).write_text("\n".join([",".join(columns), *rows, ""]))
    return path


def catalogue(random, count, truth, folder, selected=True):
    """Write the tables of planets, stars and completeness. If not `selected`, the last claims that all were seen."""
    feh = random.normal(0, 0.2, count)
    hosts, a, mass = truth.planets(random, feh)
    seen = random.random(len(hosts)) < completeness(a, mass)
    columns = {"star": hosts[seen] + 1}
    for name, values, error in (("a", a[seen], 0.02), ("msini_earth", mass[seen], 0.1)):
        measured = values * np.exp(random.normal(0, error, len(values)))
        columns |= {
            name + end: measured * np.exp(side * error) for end, side in (("", 0), ("_lower", -1), ("_upper", 1))
        }
    edges = np.geomspace(*truth.a, 21), np.geomspace(*truth.m_sin_i, 21)
    (a_low, m_low), (a_high, m_high) = (
        np.reshape(np.meshgrid(*(x[end] for x in edges)), (2, -1)) for end in (np.s_[:-1], np.s_[1:])
    )
    share = completeness(np.sqrt(a_low * a_high), np.sqrt(m_low * m_high)) if selected else 1 + 0 * a_low
    cells = {"a_low": a_low, "a_high": a_high, "msini_earth_low": m_low, "msini_earth_high": m_high}
    cells |= {"injected": np.full(len(share), 1000), "recovered": random.binomial(1000, share)}
    return (
        write_table(Path(folder, "planets.csv"), **columns),
        write_table(Path(folder, "stars.csv"), star=np.arange(count) + 1, feh=feh),
        write_table(Path(folder, "completeness.csv"), **cells),
    )


def ranks(found, truth):
    """Give the share of the draws below the truth: for the rate, the curve's rise and its fall, and the slope."""
    along, curve = found.curve
    inner, peak, outer = places = [4, np.argmin(np.abs(np.log(along / truth.peak))), len(along) - 5]
    ours, true = (
        dict(zip(places, curve.T[places], strict=True)),
        dict(zip(places, truth.curve(along[places]), strict=True)),
    )
    return {
        "rate": np.mean(found.rate < truth.rate),
        "rise": np.mean(ours[peak] / ours[inner] < true[peak] / true[inner]),
        "fall": np.mean(ours[outer] / ours[peak] < true[outer] / true[peak]),
        "slope": np.mean(found.slopes["feh"] < truth.feh_slope),
    }
