"""Are the errors, the probabilities and the claims honest? Simulated stars, whose truth is known."""

import common
import numpy as np
from scipy import stats

import jaxrv
from jaxrv.priors import LogUniform, ModifiedJeffreys, Normal, Uniform

# The data span 1000 d and scatter by about 2 m/s, so this prior holds weak signals, high e and open orbits.
BROAD = jaxrv.Planet(period=LogUniform(2.0, 5000.0), k=ModifiedJeffreys(1.0, 500.0), e=Uniform(0.0, 0.95))
FAINT = jaxrv.Planet(period=LogUniform(2.0, 300.0), k=Uniform(0.0, 4.0), e=Uniform(0.0, 0.5))
OFFSET, JITTER = Normal(0.0, 50.0), ModifiedJeffreys(1.0, 4.0)
RANKED = ("period", "k", "e", "offset", "jitter")


def star_from_prior(seed, planet, present=True):
    random = np.random.default_rng([7, seed])
    truth = [float(prior.quantile(random.random())) for prior in (planet.period, planet.k, planet.e, OFFSET, JITTER)]
    orbits = [common.random_orbit(random, *truth[:3])] * present
    data = common.simulate(random, common.nights(random, 32), orbits, offset=truth[3], jitter=truth[4])
    return data, truth, jaxrv.Model(search=planet, offset=OFFSET, jitter=JITTER)


def truth_ranks(seed, planet=BROAD):
    data, truth, model = star_from_prior(seed, planet)
    result = jaxrv.fit(data, 1, model=model, seed=seed, ess=1000)
    shares = [np.mean(result.posterior[name] < value) for name, value in zip(RANKED, truth, strict=True)]
    return [*shares, result.summary()["converged"], truth[1] < 2, truth[2] > 0.7, truth[0] > 1000]


def ranks(_):
    """Simulation-based calibration on 1200 stars, converged or not."""
    found = np.array(common.each(truth_ranks, range(1200)))
    print("{:.0f} converged; {:.0f} weak, {:.0f} with e > 0.7, {:.0f} open".format(*found[:, 5:].sum(0)))
    for name, column in zip(RANKED, found.T, strict=False):
        inside = [np.mean(np.abs(column - 0.5) < level / 2) for level in (0.68, 0.95)]
        print(
            f"{name:7} KS p = {stats.kstest(column, 'uniform').pvalue:.2f}; "
            f"68% and 95% cover {inside[0]:.2f}, {inside[1]:.2f}"
        )


def _claims(job):
    seed, file = job
    real, random = jaxrv.read(file), np.random.default_rng([8, seed])
    noise = common.simulate(random, real.time, [], real.error, random.uniform(0, 4), instrument=real.instrument)
    return sum(planet["verdict"] == "companion" for planet in jaxrv.fit(noise, seed=seed).summary()["planets"])


def nulls(data):
    """Claims on 200 stars of white noise, with the survey's times, errors and instruments."""
    files = sorted((data / "survey/rv").iterdir())
    print(sum(common.each(_claims, [(seed, files[seed % len(files)]) for seed in range(200)])), "claims")


def _stated(seed):
    present = seed % 3 == 0  # the prior odds of a planet are 1 to 2
    data, truth, model = star_from_prior(seed, FAINT, present)
    summary = jaxrv.fit(data, model=model, max_planets=1, seed=seed, ess=1000).summary()
    for planet in summary["planets"]:
        periods = np.array([planet["period"]["median"], *(alias["period"] for alias in planet["aliases"])])
        return (
            summary["planet_count"]["1"],
            present,
            planet["probability"],
            present and np.abs(1 / periods - 1 / truth[0]).min() < 1e-3,
        )
    return summary["planet_count"]["1"], present, np.nan, False


def probabilities(_):
    """Stated probabilities against frequencies, on 300 stars of which a third have a faint planet."""
    stated, present, own, right = np.array(common.each(_stated, range(300))).T
    for low, high in ((0, 0.15), (0.15, 0.3), (0.3, 0.6), (0.6, 0.9), (0.9, 1.01)):
        chosen = (stated >= low) & (stated < high)
        spread = np.sqrt(np.sum(stated[chosen] * (1 - stated[chosen])))
        print(
            f"p from {low}: {chosen.sum()} stars, {stated[chosen].sum():.1f} +/- {spread:.1f} planets "
            f"expected, {present[chosen].sum():.0f} there"
        )
    print(
        f"Of {np.isfinite(own).sum()} reported planets, {np.nansum(own):.1f} expected at a listed period, "
        f"{right.sum():.0f} there"
    )


if __name__ == "__main__":
    common.main(__doc__, ranks, nulls, probabilities)
