"""Binaries with few rows: the period's posterior against plain rejection sampling under the same priors."""

import common
import numpy as np

import jaxrv

STARS, BATCH = ("HD112914", "HD64468", "KIC5179609", "Kepler-16"), 50_000


def _curves(time, period, e, phase):
    """The two that K cos(omega) and K sin(omega) multiply, by Newton's method from Danby's start."""
    mean = 2 * np.pi * ((time / period + phase) % 1)
    anomaly = mean + 0.85 * e * np.sign(np.pi - mean)
    for _ in range(7):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    distance = 1 - e * np.cos(anomaly)
    return (1 - e**2) * np.cos(anomaly) / distance, -np.sqrt(1 - e**2) * np.sin(anomaly) / distance


def rejection(result, batches):
    """The periods that survive. The linear parameters come from their conditional under a wide Gaussian."""
    problem, random, found = result.fitted.problem, np.random.default_rng(0), []
    orbit, (offset,), (jitter,) = problem.orbit(0), problem.linear_priors, problem.noise_entries["jitter"]
    rv, wide = problem.rv - problem.centre, 3 * problem.scales.spread
    for _ in range(batches):
        period, e, extra = (each.quantile(random.random((BATCH, 1))) for each in (orbit.period, orbit.e, jitter.prior))
        root = np.sqrt(problem.share / (problem.variance + extra**2))
        design = (
            np.stack([*_curves(problem.time, period, e, random.random((BATCH, 1))), 1 + 0 * root], 1) * root[:, None]
        )
        factor = np.linalg.cholesky(design @ design.mT + np.eye(3) / wide**2)
        seen = np.linalg.solve(factor, design @ (root * rv)[..., None])
        linear = np.linalg.solve(factor.mT, seen + random.normal(size=seen.shape))[..., 0]
        weight = ((seen**2).sum((1, 2)) - ((root * rv) ** 2).sum(1) + (linear**2).sum(1) / wide**2) / 2
        weight += np.log(root) @ problem.share - np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(1)
        k = np.hypot(linear[:, 0], linear[:, 1])
        weight += orbit.k.log_density(k) - np.log(k) + offset.log_density(linear[:, 2] + problem.centre)
        found.append([period[:, 0], weight])
    period, weight = np.hstack(found)
    # The few highest weights would cost all the other draws their lives. They hold a small part of the mass.
    order = np.sort(weight)[::-1]
    mass = np.cumsum(np.exp(order - order[0]))
    return period[np.log(random.random(len(weight))) < weight - order[np.searchsorted(mass, 0.01 * mass[-1])]]


def _compared(job):
    from scipy.stats import ks_2samp

    file, rows = job
    data = jaxrv.read(file)
    data = data[np.round(np.linspace(0, len(data) - 1, rows or len(data))).astype(int)]
    seconds, result = common.timed(jaxrv.fit, data, 1)
    ours, theirs, summary = result.posterior["period"].ravel(), rejection(result, 40), result.summary()
    chance = 1.63 * np.sqrt(1 / len(theirs) + 1 / summary["min_ess"])  # which one comparison in a hundred passes
    print(
        f"{file.stem}, {len(data)} rows: {len(theirs)} survive; distance {ks_2samp(ours, theirs).statistic:.3f}, "
        f"by chance {chance:.3f}; medians {np.median(ours):.5g} and {np.median(theirs):.5g} d; "
        f"converged {summary['converged']} in {seconds:.0f} s",
        flush=True,
    )


def periods(data):
    """The greatest distance between the two cumulative distributions, for 3 to 6 rows and for all."""
    common.each(_compared, [(data / f"binaries/{star}.csv", rows) for rows in (3, 4, 6, None) for star in STARS])


if __name__ == "__main__":
    common.main(__doc__, periods)
