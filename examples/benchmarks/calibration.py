"""Are the errors, the probabilities and the claims honest? Simulated stars, whose truth is known."""

import common
import numpy as np
from scipy import stats

import jaxrv
from jaxrv.priors import LogUniform, ModifiedJeffreys, Normal, Uniform

# The data span 1000 d and scatter by about 2 m/s, so this prior holds weak signals, high e and open orbits.
BROAD = jaxrv.Planet(period=LogUniform(2.0, 5000.0), k=ModifiedJeffreys(1.0, 500.0), e=Uniform(0.0, 0.95))
FAINT = jaxrv.Planet(period=LogUniform(2.0, 300.0), k=Uniform(0.0, 4.0), e=Uniform(0.0, 0.5))
BINARY = jaxrv.Planet(period=LogUniform(2.0, 300.0), k=LogUniform(5e3, 6e4), e=Uniform(0.0, 0.8))
BINARY_RANKED = ("period", "k", "e", "q", "k2")
OFFSET, JITTER = Normal(0.0, 50.0), ModifiedJeffreys(1.0, 4.0)
RANKED = ("period", "k", "e", "offset", "jitter")


def star_from_prior(seed, planet, present=True):
    random = np.random.default_rng([7, seed])
    truth = [float(prior.quantile(random.random())) for prior in (planet.period, planet.k, planet.e, OFFSET, JITTER)]
    orbits = [common.random_orbit(random, *truth[:3])] * present
    data = common.simulate(random, common.nights(random, 32), orbits, offset=truth[3], jitter=truth[4])
    return data, truth, jaxrv.Model(search=planet, offset=OFFSET, jitter=JITTER, noise="gaussian")


def truth_ranks(seed, planet=BROAD):
    data, truth, model = star_from_prior(seed, planet)
    result = jaxrv.fit(data, 1, model=model, seed=seed, ess=1000)
    shares = [np.mean(result.posterior[name] < value) for name, value in zip(RANKED, truth, strict=True)]
    return [*shares, result.summary()["converged"], truth[1] < 2, truth[2] > 0.7, truth[0] > 1000]


def report_ranks(names, shares):
    for name, column in zip(names, np.transpose(shares), strict=False):
        inside = [np.mean(np.abs(column - 0.5) < level / 2) for level in (0.68, 0.95)]
        print(
            f"{name:11} KS p = {stats.kstest(column, 'uniform').pvalue:.2f}; "
            f"68% and 95% cover {inside[0]:.2f}, {inside[1]:.2f}"
        )


def ranks(_):
    """Simulation-based calibration on 1200 stars, converged or not."""
    found = np.array(common.each(truth_ranks, range(1200)))
    print("{:.0f} converged; {:.0f} weak, {:.0f} with e > 0.7, {:.0f} open".format(*found[:, 5:].sum(0)))
    report_ranks(RANKED, found)


def _claims(job):
    seed, file = job
    real, random = jaxrv.read(file), np.random.default_rng([8, seed])
    noise = common.simulate(random, real.time, [], real.error, random.uniform(0, 4), instrument=real.instrument)
    return sum(
        planet["verdict"] == "companion"
        for planet in jaxrv.fit(noise, noise="gaussian", seed=seed).summary()["planets"]
    )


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


def _quiet(seed):
    random = np.random.default_rng([14, seed])
    orbits = [common.random_orbit(random, random.uniform(3, 200), 10, 0.2)] * (seed % 2)
    plain = common.simulate(random, common.nights(random, 60), orbits)
    data = jaxrv.RVData(plain.time, plain.rv, plain.error, indicators={"fwhm": random.normal(size=60)})
    (white, _), (inferred, result) = (common.timed(jaxrv.fit, data, noise=noise) for noise in ("gaussian", "auto"))
    return white, inferred, bool(result.summary()["terms"] or result.summary()["set_aside"])


def quiet(_):
    """What inferring the noise adds to 60 stars that need nothing, and what it costs them."""
    white, inferred, added = np.transpose(common.each(_quiet, range(60)))
    print(f"{added.sum():.0f} of 60 got a term; the median fit takes {np.median(inferred / white):.2f} times as long")


def _limit(seed):
    random = np.random.default_rng([15, seed])
    k = random.uniform(0, 0.8)
    data = common.simulate(random, common.nights(random, 30), [(7.7, k, 0, np.pi / 2, 2460001.0)])
    model = jaxrv.Model(planets=[jaxrv.Planet(period=7.7, t_conjunction=2460001.0, e=0)], noise="gaussian")
    return jaxrv.fit(data, 1, model=model, ess=1000).summary()["planets"][0]["k_upper"] > k


def upper_limits(_):
    """How often the 95% upper limit holds a K of up to twice its error, on 100 stars."""
    print(sum(common.each(_limit, range(100))), "of 100")


def _binary(seed):
    random = np.random.default_rng([16, seed])
    truth = [
        float(prior.quantile(random.random())) for prior in (BINARY.period, BINARY.k, BINARY.e, LogUniform(0.2, 1))
    ]
    jitter, offset = ModifiedJeffreys(100.0, 800.0), Normal(0.0, 500.0)
    jitters, offsets = (prior.quantile(random.random(2)) for prior in (jitter, offset))
    orbit = common.random_orbit(random, *truth[:3])
    data = common.double_lined(random, common.nights(random, 20, 600), orbit, truth[3], 200.0, jitters, offsets)
    model = jaxrv.Model(search=BINARY, offset=offset, jitter=jitter, noise="gaussian")
    draws = jaxrv.fit(data, 1, model=model, seed=seed, ess=1000).posterior
    return [np.mean(draws[name] < x) for name, x in zip(BINARY_RANKED, [*truth, truth[1] / truth[3]], strict=True)]


def binaries(_):
    """Ranks of the truth in 150 double-lined binaries."""
    report_ranks(BINARY_RANKED, common.each(_binary, range(150)))


def _pair(seed):
    data, masses, inclination = common.resonant_pair(np.random.default_rng([17, seed]))
    result = jaxrv.fit(data, 2, noise="gaussian", dynamics="n-body", star_mass=0.5, seed=seed, ess=1000)
    shares = np.mean(result.posterior["mass"] < masses, (0, 1))
    return [*shares, np.mean(result.posterior["inclination"] < inclination), result.summary()["converged"]]


def resonant_pairs(_):
    """Ranks of the true masses and inclination in 16 pairs that REBOUND simulates."""
    found = np.array(common.each(_pair, range(16)))
    print(f"{found[:, -1].sum():.0f} converged")
    report_ranks(("inner mass", "outer mass", "inclination"), found)


if __name__ == "__main__":
    common.main(__doc__, ranks, nulls, probabilities, quiet, upper_limits, binaries, resonant_pairs)
