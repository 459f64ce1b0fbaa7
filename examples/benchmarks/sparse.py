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


def _trials(problem, random):
    """Periods from the prior, and their log-likelihoods, with the linear parameters drawn from their conditional.

    That needs a Gaussian prior. With a log-uniform width it is nearly K's own, and the weight makes up the rest.
    """
    orbit, (offset,), (jitter,) = problem.orbit(0), problem.linear_priors, problem.noise_entries["jitter"]
    rv, narrow, wide = problem.rv - problem.centre, problem.scales.error / 10, 3 * orbit.k.high
    period, e, extra = (each.quantile(random.random((BATCH, 1))) for each in (orbit.period, orbit.e, jitter.prior))
    size, root = (
        narrow * (wide / narrow) ** random.random(BATCH),
        np.sqrt(problem.share / (problem.variance + extra**2)),
    )
    widths = np.column_stack([size, size, np.full(BATCH, wide)])
    design = np.stack([*_curves(problem.time, period, e, random.random((BATCH, 1))), 1 + 0 * root], 1)
    design *= root[:, None] * widths[..., None]
    factor = np.linalg.cholesky(design @ design.mT + np.eye(3))
    seen = np.linalg.solve(factor, design @ (root * rv)[..., None])
    along, across, level = (widths * np.linalg.solve(factor.mT, seen + random.normal(size=seen.shape))[..., 0]).T
    weight = ((seen**2).sum((1, 2)) - ((root * rv) ** 2).sum(1)) / 2 + np.log(root) @ problem.share
    weight -= np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(1)
    k = np.hypot(along, across)
    stand_in = (
        (np.exp(-((k / wide) ** 2) / 2) - np.exp(-((k / narrow) ** 2) / 2)) / k * np.exp(-((level / wide) ** 2) / 2)
    )
    return period[:, 0], weight + orbit.k.log_density(k) + offset.log_density(level + problem.centre) - np.log(
        stand_in + 1e-300
    )


def rejection(result, batches):
    """The periods that survive."""
    random = np.random.default_rng(0)
    found = [_trials(result.fitted.problem, random) for _ in range(batches)]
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
    cuts = zip(3 * STARS, (3, 3, 3, 3, 4, 5, 6, 4, None, None, None, None), strict=True)
    common.each(_compared, [(data / f"binaries/{star}.csv", rows) for star, rows in cuts])


if __name__ == "__main__":
    common.main(__doc__, periods)
