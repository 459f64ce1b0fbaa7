"""Is the default fit calibrated on stars with red noise, steps and outliers? Nothing is told to the fit."""

import functools
import itertools

import common
import numpy as np
from calibration import report_ranks

import jaxrv
from jaxrv.model.priors import Beta, LogUniform, Lomax, ModifiedJeffreys, Normal

STARS, NIGHTS, SPAN, LONGEST = 300, 60, 1000, 500.0
# The default priors for errors of 1 m/s, but with no open orbit, and with at least 1 m/s of red noise in every star.
ANY_PERIOD = Lomax(8.0, 100.0 * SPAN, 0.4, 0.2)
ORBIT = {"period": ANY_PERIOD.within(0, LONGEST), "k": Lomax(3.0, 1000.0, shape=0.7), "e": Beta(1.0, 3.0)}
NOISE = Lomax(10.0, 50.0, 1.0, 8.0), LogUniform(2.0, 3000.0), ModifiedJeffreys(1.0, 3.0)
# Two stars in three have a planet here. The fit's prior has fewer, so each star without one stands for this many.
WEIGHT_OF_NONE = 2 / (0.5 * float(ANY_PERIOD.cdf(LONGEST)))
BINS = (0.02, 0.1, 0.5, 0.9, 0.99, 1.01)


def star(seed):
    """Half of the stars have a step of some 10 m/s, and each has up to two outliers of some 40.

    It gives the data, the orbit if there is one, and the model of one who knows the step's date and the bad rows.
    """
    random = np.random.default_rng([22, seed])
    time = common.nights(random, NIGHTS, SPAN)
    *truth, red, red_time, jitter = (float(prior.quantile(random.random())) for prior in (*ORBIT.values(), *NOISE))
    rv = common.simulate(random, time, [common.random_orbit(random, *truth)] * bool(seed % 3), jitter=jitter).rv
    rv = rv + common.activity(random, time, red, red_time)
    jumps, size, date = random.integers(2), random.normal(0, 10), random.choice(time[5:-5])
    rv += jumps * size * (time > date)
    bad = random.choice(NIGHTS, random.integers(3), replace=False)
    rv[bad] += random.normal(0, 40, len(bad))
    known = jaxrv.Model(
        search=jaxrv.Planet(**ORBIT),
        noise="red",
        noise_priors={"red_amplitude": NOISE[0], "red_time": NOISE[1]},
        jitter=NOISE[2],
        set_aside=bad.tolist(),
        steps=[{"instrument": "rv", "time": date + 1e-3, "size": Normal(0.0, 10.0)}] * jumps,
    )
    return jaxrv.RVData(time, rv, np.ones(NIGHTS)), truth if seed % 3 else None, known


def outcome(seed, forbid=()):
    data, truth, known = star(seed)
    result = jaxrv.fit(data, model=jaxrv.Model(forbid=forbid), seed=seed, ess=1000)
    summary, ranks, control = result.summary(), None, None

    def is_right(signal):
        periods = np.array([signal["period"]["median"], *(alias["period"] for alias in signal.get("aliases", ()))])
        return bool(truth) and np.abs(1 / periods - 1 / truth[0]).min() < 1 / SPAN

    # The choice of stars depends on the data alone, and so leaves the ranks uniform.
    if truth and len(summary["planets"]) == 1 and (closed := result.posterior["period"] < LONGEST).mean() > 0.5:
        ranks = [np.mean(result.posterior[name][closed] < x) for name, x in zip(ORBIT, truth, strict=True)]
        told = jaxrv.fit(data, 1, model=known, seed=seed, ess=500).posterior
        widths = [np.ptp(np.quantile(k, [0.16, 0.84])) for k in (result.posterior["k"][closed], told["k"])]
        control = np.mean(told["k"] < truth[1]), widths[0] / widths[1]
    signals = [each for each in summary["planets"] + summary["candidates"] if each["period"]["median"] < LONGEST]
    first = max(signals, key=lambda each: each["probability"], default=None)
    return {
        "ranks": ranks,
        "control": control,
        "weight": 1.0 if truth else WEIGHT_OF_NONE,
        "stated": first["probability"] if first else 0.0,
        "right": bool(first) and is_right(first),
        "claims": [is_right(each) for each in summary["planets"] if each["verdict"] == "companion"],
        "converged": summary["converged"],
        "heavy tail": any("Pareto" in text for text in summary["warnings"]),
    }


def report(found):
    ranks, claims = [each["ranks"] for each in found if each["ranks"]], [x for each in found for x in each["claims"]]
    counts = (f"{sum(each[name] for each in found)} {name}" for name in ("converged", "heavy tail"))
    print(f"{len(found)} stars", *counts, f"{len(claims)} claims, {claims.count(False)} false", sep="; ")
    print(f"{len(ranks)} are ranked, so a 68% interval should cover 0.68 +/- {np.sqrt(0.68 * 0.32 / len(ranks)):.2f}")
    report_ranks(ORBIT, ranks)
    control = np.array([each["control"] for each in found if each["ranks"]])
    report_ranks(["k under the true model"], control[:, :1])
    print(
        "Our interval of K over that one's, at the quartiles:", np.quantile(control[:, 1], [0.25, 0.5, 0.75]).round(2)
    )
    weight, stated, right = (np.array([each[name] for each in found]) for name in ("weight", "stated", "right"))
    for low, high in itertools.pairwise(BINS):
        if (own := (stated >= low) & (stated < high)).any():
            mean, share = (np.average(x[own], weights=weight[own]) for x in (stated, right))
            # Under calibration a miss is most often a star with no planet, and so has that weight.
            error = np.sqrt(mean * (1 - mean) * (1 + mean * (WEIGHT_OF_NONE - 1)) / weight[own].sum())
            counted = f"p from {low}: {own.sum()} signals, {right[own].sum()} real"
            print(f"{counted}; stated {mean:.3f}, found {share:.3f} +/- {error:.3f}")


def default(_):
    """The default fit of 300 stars, a third of which have no planet."""
    report(common.each(outcome, range(STARS)))


def further(_):
    """The same for 300 more stars, on which nothing was designed."""
    report(common.each(outcome, range(STARS, 2 * STARS)))


def broken(_):
    """The same check must fail if red noise is forbidden. It takes the first 90 stars."""
    report(common.each(functools.partial(outcome, forbid=["red"]), range(90)))


def _checks_of_a_clean_star(seed):
    random = np.random.default_rng([24, seed])
    time = common.nights(random, NIGHTS, SPAN)
    orbit = common.random_orbit(random, *(float(prior.quantile(random.random())) for prior in ORBIT.values()))
    plain = common.simulate(random, time, [orbit] * bool(seed % 3))
    data = jaxrv.RVData(time, plain.rv, plain.error, random.choice(["A", "B"], NIGHTS))
    return [each["name"] for each in jaxrv.fit(data, seed=seed, ess=200).summary()["checks"]]


def clean(_):
    """How many of 60 stars with white noise, two instruments and no fault are given a check."""
    found = common.each(_checks_of_a_clean_star, range(60))
    print(f"{sum(map(bool, found))} of {len(found)} stars have a check", *filter(None, found))


def _crowded_star(seed):
    """Give the number of its planets, of those that are fitted, of those that are claimed, and of false claims."""
    random, planets = np.random.default_rng([25, seed]), 2 + seed % 3
    time = common.nights(random, random.integers(7 * planets + 8, 13 * planets + 14), 3 * SPAN)
    periods = random.uniform(1, 3) * np.cumprod(np.exp(random.uniform(np.log(2.2), np.log(5), planets)))
    k, e = 8 * 6 ** random.random() * random.lognormal(0, 0.2, planets), random.uniform(0, 0.25, planets)
    orbits = [common.random_orbit(random, *each) for each in zip(periods, k, e, strict=True)]
    found = jaxrv.fit(common.simulate(random, time, orbits), seed=seed, ess=200).summary()["planets"]
    is_true = np.array(
        [np.abs(1 / x["period"]["median"] - 1 / periods).min() < 0.5 / np.ptp(time) for x in found], bool
    )
    is_claimed = np.array([each["verdict"] == "companion" for each in found], bool)
    return planets, is_true.sum(), (is_true & is_claimed).sum(), (~is_true & is_claimed).sum()


def crowded(_):
    """90 stars with two to four planets of like K, and few nights for so many."""
    planets, fitted, claimed, false = np.sum(common.each(_crowded_star, range(90)), 0)
    print(f"of {planets} planets {fitted} are fitted and {claimed} claimed; {false} false claims")


if __name__ == "__main__":
    common.main(__doc__, default, further, broken, clean, crowded)
