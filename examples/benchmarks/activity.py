"""The process that the velocities share with the indicators: its calibration on simulated spots, and its speed."""

import time as clock

import common
import numpy as np
import simulations
import speed
from calibration import report_ranks
from ours import seconds_per_point

import jaxrv
from jaxrv import runtime
from jaxrv.model.problem import Problem
from jaxrv.model.terms.activity import HARMONICS
from jaxrv.posterior.prior import prior_sample

STARS, NIGHTS = 102, 50


def star(seed, nights=NIGHTS):
    """One star in three has indicators that say nothing."""
    random = np.random.default_rng([25, seed])
    period, k, rotation = random.uniform((1.5, 2, 10), (9, 8, 30))
    orbit = period, k, 0.0, np.pi / 2, 2460000 + period * random.random()
    time = common.nights(random, nights, int(2.2 * nights))
    return simulations.spotted_star(random, time, [orbit], rotation, telling=bool(seed % 3)), orbit


def _outcome(seed):
    data, (period, k, _, _, transit) = star(seed)

    def fitted(**steering):
        planet = jaxrv.Planet(period=period, t_conjunction=transit, e=0)
        return jaxrv.fit(data, 1, model=jaxrv.Model(planets=[planet], **steering), ess=400, seed=seed)

    joint = bool((result := fitted()).fitted_model.activity)
    draws, converged = result.posterior["k"], result.summary()["converged"]
    # Where the joint model was not chosen, forbidding it changes nothing. Some of the others are fitted both ways.
    alone = fitted(forbid=["activity"]).posterior["k"].std() if joint and not (seed % 3 and seed % 4) else np.nan
    return np.mean(draws < k), joint, converged, draws.std() / alone


def ranks(_):
    """K of a transiting planet, by the default fit, on stars whose spots are simulated as spots."""
    found = np.array(common.each(_outcome, range(STARS)))
    telling = np.arange(STARS) % 3 > 0
    for name, own in (("all", found), ("telling", found[telling]), ("silent", found[~telling])):
        ratios = own[np.isfinite(own[:, 3]), 3]
        gain = (
            f"; on {len(ratios)} of those, K's error is {np.median(ratios):.2f} of that without it"
            if len(ratios)
            else ""
        )
        print(f"{name}: {len(own)} stars, {own[:, 2].sum():.0f} converged, {own[:, 1].sum():.0f} fitted jointly{gain}")
        report_ranks(["k"], own)


def by_spleaf(problem, own, kernel=None):
    """Give spleaf's covariance of the same series, under one draw of the noise; or with another `kernel` for G."""
    from spleaf import cov, term

    table, (rotation,), (decay,), (slow,) = problem.table, own["rotation"], own["decay"], own["cycle_time"]
    series = [np.flatnonzero(table.rows.traces.indicator == each) for each in range(-1, len(problem.indicators))]
    value, slope, cycle = (np.append(own[f"activity_{x}"], own[f"indicator_{x}"]) for x in ("value", "slope", "cycle"))
    orders = np.arange(1, 1 + HARMONICS)
    parts, rates = np.exp(-2 * own["smoothness"] ** 2 * orders**2), 2 * np.pi * orders / rotation
    shares = list(zip(parts / parts.sum(), rates, strict=True))
    if "rough-activity" in problem.model.noise:
        waves = [term.QuasiperiodicKernel(share, share / (decay * rate), 1 / decay, rate) for share, rate in shares]
    else:
        envelope = 1.0, 1.0, 1 / decay, 1 / decay
        waves = [
            term.ProductKernel(term.QuasiperiodicKernel(*envelope), term.QuasiperiodicKernel(share, 0.0, 0.0, rate))
            for share, rate in shares
        ]
    jitter = np.where(
        table.rows.traces.series < 0,
        own["jitter"][table.rows.instrument],
        own["indicator_jitter"][table.rows.traces.series],
    )
    return cov.Cov(
        table.rows.time,
        error=term.Error(np.sqrt(table.variance + jitter**2)),
        spots=term.MultiSeriesKernel(kernel or term.SumKernel(*waves), series, value, slope * rotation / (2 * np.pi)),
        cycle=term.MultiSeriesKernel(
            term.QuasiperiodicKernel(1.0, 1 / np.pi, 2 / slow, 2 * np.pi / slow), series, cycle
        ),
    )


def _microseconds(function, count):
    function()
    start = clock.perf_counter()
    for _ in range(count):
        function()
    return 1e6 * (clock.perf_counter() - start) / count


def _kernel(_):
    problem = Problem(star(1, 100)[0], jaxrv.Model(noise="activity", activity=["fwhm", "bis"]))
    draws = prior_sample(problem, 1, 256, np.random.default_rng(0))
    with runtime.numerics():
        ours = 1e6 * seconds_per_point(problem, draws)
    from spleaf import term

    # Its own kernel for spots, whose parameters can be set. That has a rank of 6, where ours has 16.
    peer = by_spleaf(problem, draws.take(0).noise, term.MEPKernel(1.0, 20.0, 60.0, 0.5))
    values = peer.get_param()
    theirs = _microseconds(lambda: (peer.set_param(values), peer.loglike(problem.table.values)), 500)
    return f"One likelihood takes {ours:.0f} microseconds, and spleaf's {theirs:.0f}: {theirs / ours:.1f} times as long"


def _warm_seconds(_):
    data = star(1, 100)[0]
    seconds, result = [common.timed(jaxrv.fit, data, noise="activity") for _ in range(2)][1]
    return seconds, result.summary()["converged"], result.fitted_model.activity


def seconds(data):
    """On one core, for 100 nights and three series: one likelihood beside spleaf's, and a blind fit beside kima's."""
    print(*common.each(_kernel, [None]))
    kima, (own, converged, names) = speed.kima_seconds(data), *common.each(_warm_seconds, [None])
    print(f"With {names} the fit takes {own:.0f} s, which is {own / kima:.1f} of kima's {kima:.1f} s", converged)


if __name__ == "__main__":
    common.main(__doc__, ranks, seconds)
