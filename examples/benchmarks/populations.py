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
    results = [jaxrv.fit(data, noise="gaussian", max_planets=1, ess=1000, evidence_error=0.2) for data in stars]
    found, rate = (
        jaxrv.population.eccentricities(results),
        jaxrv.population.occurrence(results, PERIODS, AMPLITUDES, 100),
    )
    return [np.mean(draws < truth) for draws, truth in ((found.a, SHAPES[0]), (found.b, SHAPES[1]), (rate.rate, RATE))]


def coverage(_):
    """In how many of 20 surveys, of 40 stars each, the 95% and the 68% intervals hold the truth."""
    for name, shares in zip(("a", "b", "rate"), np.transpose(common.each(_held, range(20))), strict=True):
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
    seconds, result = common.timed(
        jaxrv.fit, jaxrv.RVData(data.time, data.rv + common.velocity(data.time, *orbit), data.error)
    )
    near = [
        each
        for each in result.summary()["planets"]
        if abs(1 / each["period"]["median"] - 1 / orbit[0]) < 1 / np.ptp(data.time)
    ]
    return any(each["verdict"] == "companion" for each in near), seconds


def completeness(_):
    """The completeness map against full blind fits of 100 injections around its edge."""
    random = np.random.default_rng(10)
    data = common.simulate(random, common.nights(random, 60), [])
    result = jaxrv.fit(data)
    few = jaxrv.limits(result, k=(0.8, 6.0), injections=100, seed=1)
    seconds, whole = common.timed(jaxrv.limits, result)
    claimed, costs = np.transpose(
        common.each(_claimed, [(data, orbit) for orbit in zip(*few.injected.values(), strict=True)])
    )
    share = whole.completeness(few.injected["period"], few.injected["k"])
    print(
        f"The map expects {share.sum():.1f} +/- {np.sqrt(share @ (1 - share)):.1f}; "
        f"blind fits claim {claimed.sum():.0f}."
    )
    print(
        f"One by one, they agree on {np.sum(few.recovered == claimed)}. "
        f"3000 injections cost {seconds / np.median(costs):.1f} median fits."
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
