"""Surveys, populations, limits and plans, on simulated stars."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import jax
import numpy as np
from scipy import stats

import jaxrv
from jaxrv.priors import Normal, Uniform

SHAPES, RATE, PERIODS, AMPLITUDES = (0.867, 3.03), 0.7, (3.0, 100.0), (1.5, 30.0)
QUIET_STARS = {"sparse": ("GJ784", "HD68284", "GJ369", "HD131653"), "dense": ("GJ213", "GJ744", "HD161098", "GJ138")}
QUIET_STARS["long"] = (*QUIET_STARS["sparse"][:2], *QUIET_STARS["dense"][:2])  # at periods near their spans
SPARSE = 24  # rows


def _star(*seed):
    """Also the eccentricity of its planet, if it has one."""
    random = np.random.default_rng([9, *seed])
    orbit = common.random_orbit(random, *np.exp(random.uniform(*np.log([PERIODS, AMPLITUDES]).T)), random.beta(*SHAPES))
    nights, orbits = common.nights(random, 40), [orbit] * (random.random() < RATE)
    return common.simulate(random, nights, orbits), [each[2] for each in orbits]


def _write_stars(folder, count):
    """Returns the eccentricities of the planets that they were given."""
    folder.mkdir()
    drawn = []
    for seed in range(count):
        data, own = _star(seed)
        common.write(data, folder / f"star{seed:03}.csv")
        drawn += own
    return drawn


def _held(survey):
    stars = (_star(seed, 1 + survey)[0] for seed in range(40))
    found = jaxrv.population.eccentricities(
        jaxrv.fit(data, noise="gaussian", max_planets=1, ess=1000, evidence_error=0.2) for data in stars
    )
    return [np.mean(draws < truth) for draws, truth in zip((found.a, found.b), SHAPES, strict=True)]


def coverage(_):
    """In how many of 20 surveys, of 40 stars each, the 95% and the 68% intervals hold the shapes of e."""
    for name, shares in zip("ab", np.transpose(common.each(_held, range(20))), strict=True):
        print(name, *(np.sum(np.abs(shares - 0.5) < level / 2) for level in (0.95, 0.68)))


def _report_population(results):
    found, rate = jaxrv.population.eccentricities(results), jaxrv.population.occurrence(results, PERIODS, AMPLITUDES)
    for name, draws, truth in (("a", found.a, SHAPES[0]), ("b", found.b, SHAPES[1]), ("rate", rate.rate, RATE)):
        low, high = np.quantile(draws, [0.025, 0.975])
        print(f"{name} {low:.2f} to {high:.2f}{'' if low < truth < high else ' MISSED'}", end="; ")
    print(
        f"uncorrected rate {rate.detected / len(results):.2f}; "
        f"e < 0.05: population {found.prior.cdf(0.05):.2f}, best fits {np.mean(found.best_fits < 0.05):.2f}",
        flush=True,
    )


def recovery(_):
    """A survey of 1000 stars: its workers' memory, and 95% intervals from each 200 of them, then from all."""
    import psutil

    with tempfile.TemporaryDirectory() as scratch:
        stars, out, sizes = Path(scratch, "stars"), Path(scratch, "out"), []
        a, b, *_ = stats.beta.fit(_write_stars(stars, 1000), floc=0, fscale=1)
        print(f"The planets as drawn, seen or not: a {a:.2f}, b {b:.2f}")
        survey = subprocess.Popen(
            [sys.executable, "-m", "jaxrv", "survey", stars, "--out", out, "--no-report", "--noise", "gaussian"],
            stderr=subprocess.DEVNULL,
        )
        while survey.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess, ValueError):
                sizes.append(max(child.memory_info().rss for child in psutil.Process(survey.pid).children()) / 2**30)
            time.sleep(2)
        print("Peak GB of a worker, by fifths of the run:", *(f"{max(part):.2f}" for part in np.array_split(sizes, 5)))
        results = [jaxrv.load(folder) for folder in sorted(out.glob("star*"))]
    print(f"True: a, b = {SHAPES}; rate {RATE}; e < 0.05: {stats.beta.cdf(0.05, *SHAPES):.2f}")
    for first in range(0, len(results), 200):
        _report_population(results[first : first + 200])
    _report_population(results)


def workers(_):
    """Two workers against one, each on its own core, over 48 stars."""
    cores = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as scratch:
        _write_stars(Path(scratch, "stars"), 48)
        two, one = (
            common.command("survey", f"{scratch}/stars", "--out", f"{scratch}/{n}", "--no-report", cores=cores[:n])[0]
            for n in (2, 1)
        )
    print(f"{one:.0f} s and {two:.0f} s: {one / two:.2f} times")


def joint(_):
    """Reweighting against the joint NumPyro model of examples/hierarchical.py, on 8 stars."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    import hierarchical as example

    jax.config.update("jax_enable_x64", True)
    stars, truth = example.simulate(8)
    # Each fit is given the red noise that the joint model has to learn.
    red = {"red_amplitude": Normal(4.0, 1.2), "red_time": example.TRUE["red_time"]}
    shared = {"noise": "red", "noise_priors": red, "jitter": Uniform(0.0, example.HIGHEST_JITTER)}
    planets = [
        jaxrv.Planet(period=period, t_conjunction=0.0, k=Uniform(0.0, example.HIGHEST_K)) for period in truth["period"]
    ]
    found = jaxrv.population.eccentricities(
        jaxrv.fit(star, 1, model=jaxrv.Model(planets=[planet], **shared))
        for star, planet in zip(stars, planets, strict=True)
    )
    draws = example.joint_draws(stars, truth, 4000)
    for name, a, b in (("reweighting", found.a, found.b), ("joint", draws["a"], draws["b"])):
        print(
            name,
            *(
                f"{label} {np.quantile(x, [0.16, 0.5, 0.84]).round(3)}"
                for label, x in (("a", a), ("b", b), ("mean", a / (a + b)))
            ),
        )


def _claimed(job):
    data, orbit = job
    result = jaxrv.fit(data.with_rv(data.rv + common.velocity(data.time, *orbit)), ess=300)
    near = [
        each
        for each in result.summary()["planets"]
        if abs(1 / each["period"]["median"] - 1 / orbit[0]) < 1 / np.ptp(data.time)
    ]
    return any(each["verdict"] == "companion" for each in near)


def _around_the_edge(job):
    """Give a star's data, and 30 injections whose K is within a factor of 2 of the limit at their period."""
    data, is_long = job
    result, span = jaxrv.fit(data, ess=300), np.ptp(data.time)
    found = jaxrv.limits(result, period=(span / 3, 1.5 * span) if is_long else (2.0, span / 2), injections=1500, seed=1)
    period, k = found.injected["period"], found.injected["k"]
    near = np.flatnonzero((found.completeness(period, 2 * k) > 0.5) & (found.completeness(period, k / 2) < 0.5))[:30]
    return result.data, np.array(list(found.injected.values()))[:, near].T, found.recovered[near]


def completeness(data):
    """`limits` against blind fits of the same injections, at the map's edge: on sparse and dense stars, and slow."""
    for kind, names in QUIET_STARS.items():
        stars = [jaxrv.read(next((data / "archives/harps/rv").glob(f"{name}.*"))) for name in names]
        stars = [star[:: len(star) // SPARSE + 1] if kind == "sparse" else star for star in stars]
        stars = common.each(_around_the_edge, [(star, kind == "long") for star in stars])
        claimed = np.array(common.each(_claimed, [(rows, orbit) for rows, orbits, _ in stars for orbit in orbits]))
        expected = np.concatenate([recovered for *_, recovered in stars])
        print(
            f"{kind}: of {len(claimed)}, limits recovers {expected.sum()} and blind fits {claimed.sum()}. "
            f"Only limits: {np.sum(expected > claimed)}; only blind fits: {np.sum(expected < claimed)}.",
            flush=True,
        )


def _observations_to_settle(job):
    seed, planned = job
    random, noise = np.random.default_rng([11, seed]), np.random.default_rng([12, seed])
    # Short seasons a year apart leave yearly aliases, of which the prior admits two.
    time = 2460000.7 + np.concatenate([365 * year + np.sort(random.choice(14, 9, replace=False)) for year in range(3)])
    frequency = random.uniform(1 / 9, 1 / 5)
    orbit = common.random_orbit(random, 1 / frequency, 4.0, 0.0)
    data = common.simulate(random, time, [orbit], 2.0, 0.0)
    ends = frequency + (np.array([0.5, -1.5]) + seed % 2) / 365
    model = jaxrv.Model(search=jaxrv.Planet(period=Uniform(*1 / ends), e=0), jitter=0)
    for _ in range(25):
        result = jaxrv.fit(data, 1, model=model, ess=1000)
        if np.mean(np.abs(1 / result.posterior["period"] - frequency) < 0.5 / 365) > 0.99:
            break
        first, free = time[-1] + 1, np.setdiff1d(time[-1] + np.arange(1, 365), data.time)
        ranked = jaxrv.plan(result, first, first + 364, count=30).time if planned else noise.permutation(free)
        chosen = next(each for each in ranked if np.abs(data.time - each).min() > 0.6)
        new = common.simulate(noise, np.array([chosen]), [orbit], 2.0, 0.0)
        data = jaxrv.RVData(*(np.append(getattr(data, name), getattr(new, name)) for name in ("time", "rv", "error")))
    return len(data) - len(time)


def planning(_):
    """Observations until the true alias holds 99%, at planned and at random nights of one year, on 20 stars."""
    planned, chance = np.reshape(
        common.each(_observations_to_settle, [(seed, way) for way in (True, False) for seed in range(20)]), (2, -1)
    )
    print(f"planned {planned.mean():.2f}, random {chance.mean():.2f}: ratio {planned.mean() / chance.mean():.2f}")


if __name__ == "__main__":
    common.main(__doc__, recovery, coverage, workers, joint, completeness, planning)
