"""Evidences for 0 to 3 planets in a data set of the evidence challenge (Nelson et al. 2020, AJ 159, 73).

The last line printed is {"0": [log10 Z, error], ...}.
"""

import argparse
import json

import numpy as np

import jaxrv
from jaxrv.priors import LogUniform, ModifiedJeffreys, Rayleigh, Uniform


def planet(shortest: float = 1.25, longest: float = 10_000.0) -> jaxrv.Planet:
    return jaxrv.Planet(period=LogUniform(shortest, longest), k=ModifiedJeffreys(1.0, 999.0), e=Rayleigh(0.2, high=1.0))


def evidences(file: str, bounds: str | None, seed: int) -> dict[str, list[float]]:
    data = jaxrv.read(file, unit="m/s")
    gap = data.time[:, None] - data.time
    ranges = np.loadtxt(bounds, delimiter=",", usecols=(2, 3), ndmin=2) if bounds else []
    model = jaxrv.Model(
        planets=[planet(*each) for each in ranges[:3]],
        search=planet(),
        offset=Uniform(-1000.0, 1000.0),
        jitter=ModifiedJeffreys(1.0, 99.0),
        covariance=3 * np.exp(-((np.sin(np.pi * gap / 20) / 0.5) ** 2 + (gap / 50) ** 2) / 2),
    )
    found = jaxrv.evidences(data, 3, model=model, seed=seed, error=0.03)
    return {str(count): [each.value / np.log(10), each.error / np.log(10)] for count, each in enumerate(found)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", metavar="RVS_FILE")
    parser.add_argument("--bounds", metavar="BOUNDS_FILE", help="the narrow prior's ranges of period")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(json.dumps(evidences(options.file, options.bounds, options.seed)))
