"""Whole fits against closed forms, quadrature and the prior."""

import calibration
import common
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxrv
from jaxrv import Model, Planet
from jaxrv.fitting import production
from jaxrv.priors import Beta, LogUniform, Normal, Rayleigh, Uniform


def assert_follows(result, name, cdf, index=0):
    """Kolmogorov's distance, at a level of 1e-4 for the effective sample size."""
    draws = result.posterior[name][..., index].ravel()
    assert stats.kstest(draws, cdf).statistic < 2.2 / np.sqrt(result.summary()["min_ess"]), name


@pytest.mark.slow
def test_with_no_information_every_prior_comes_back():
    silent = jaxrv.RVData(np.linspace(0, 300, 40), np.zeros(40), np.full(40, 1e7))
    planet = Planet(period=LogUniform(2, 2000), k=Rayleigh(5), e=Beta(2, 5), omega=Uniform(0.5, 2))
    result = jaxrv.fit(
        silent, 1, model=Model(search=planet, offset=Normal(3, 2), jitter=Uniform(1, 4), noise="gaussian")
    )
    for name in ("period", "k", "e", "omega"):
        assert_follows(result, name, getattr(planet, name).cdf)
    assert_follows(result, "offset", stats.norm(3, 2).cdf)
    assert_follows(result, "jitter", stats.uniform(1, 3).cdf)
    none, one = result.summary()["log_evidence"].values()
    assert abs(one["value"] - none["value"]) < 4 * np.hypot(one["error"], none["error"])


def test_a_linear_model_has_its_closed_form():
    random = np.random.default_rng(0)
    time, index = common.nights(random, 40), random.normal(size=40)
    data = jaxrv.RVData(
        time, 0.01 * (time - time[0]) + 3 * index + random.normal(size=40), np.ones(40), indicators={"s": index}
    )
    model = Model(
        trend=2,
        offset=Normal(0, 10),
        slope=Normal(0, 0.1),
        curvature=Normal(0, 1e-4),
        indicators={"s": Normal(0, 5)},
        jitter=Uniform(0.999, 1.001),
    )
    result = jaxrv.fit(data, 0, model=model)
    since = time - result.summary()["epoch"]
    design = np.transpose([since**0, since, since**2, index - index.mean()]) * [10, 0.1, 1e-4, 5]
    found = result.summary()["log_evidence"]["0"]
    assert found["value"] == pytest.approx(
        stats.multivariate_normal.logpdf(data.rv, cov=design @ design.T + 2 * np.eye(40)), abs=4 * found["error"]
    )
    covariance = np.linalg.inv(design.T @ design / 2 + np.eye(4))
    assert_follows(
        result, "coefficient", stats.norm(5 * (covariance @ design.T @ data.rv / 2)[3], 5 * covariance[3, 3] ** 0.5).cdf
    )


def fit_and_quadrature(data, shortest, longest):
    """A circular orbit, fitted and integrated on a grid: the result, and each frequency's log-evidence."""
    search = Planet(period=LogUniform(shortest, longest), k=Uniform(0, 50), e=0)
    result = jaxrv.fit(data, 1, model=Model(search=search, jitter=0, offset=Normal(0, 5), nights="independent"))
    frequency, k, angle = (
        np.linspace(1 / longest, 1 / shortest, 2500),
        np.linspace(0.01, 7, 70),
        np.linspace(0, 2 * np.pi, 80, endpoint=False),
    )
    noise = stats.multivariate_normal(cov=np.diag(data.error**2) + 25)
    waves = np.cos(2 * np.pi * frequency[:, None, None] * data.time + angle[:, None])
    weighted = waves @ np.linalg.inv(noise.cov)
    gain = (weighted @ data.rv)[..., None] * k - (weighted * waves).sum(-1)[..., None] * k**2 / 2
    cells = logsumexp(gain, (1, 2)) + np.log(
        (k[1] - k[0]) / 50 / 80 * (frequency[1] - frequency[0]) / frequency / np.log(longest / shortest)
    )
    found = result.summary()["log_evidence"]["1"]
    assert found["value"] == pytest.approx(noise.logpdf(data.rv) + logsumexp(cells), abs=4 * found["error"])
    return result, frequency, cells


@pytest.mark.slow
def test_a_long_gap_keeps_every_count_of_cycles():
    random = np.random.default_rng(4)
    time = np.sort(random.uniform(0, 10, 30) + np.repeat([0, 800], 15))
    data = common.simulate(random, time, [(3.7, 4.0, 0, 1, 0)], jitter=0)
    result, frequency, cells = fit_and_quadrature(data, 3.3, 4.2)
    truth = np.cumsum(np.exp(cells - logsumexp(cells)))
    found = stats.ecdf(1 / result.posterior["period"].ravel()).cdf.evaluate(frequency + np.diff(frequency)[0] / 2)
    assert np.abs(found - truth).max() < 2 / np.sqrt(result.summary()["min_ess"])


@pytest.mark.parametrize("repaired", [False, True])
def test_two_aliases_have_the_evidence_and_weights_of_quadrature(repaired, monkeypatch):
    def begun(*arguments, usual=production.begun):
        return usual(*arguments)._replace(wanted=40)  # too short a first leg, after which the proposal is repaired

    if repaired:
        monkeypatch.setattr(production, "begun", begun)
    random = np.random.default_rng(3)
    time = np.sort(random.choice(60, 25, replace=False)) + random.normal(0, 0.02, 25)
    data = common.simulate(random, time, [(1 / 0.3, 3.0, 0, 1, 0)], jitter=0)
    result, frequency, cells = fit_and_quadrature(data, 1.2, 5)
    (planet,) = result.summary()["planets"]
    share = np.exp(logsumexp(cells[frequency > 0.5]) - logsumexp(cells))
    assert 0.03 < share < 0.97
    assert planet["aliases"][0]["probability"] == pytest.approx(
        min(share, 1 - share), abs=2 / np.sqrt(result.summary()["min_ess"])
    )
    assert planet["period"]["upper"] - planet["period"]["lower"] < 0.05  # one mode, not an average of two


@pytest.mark.slow
def test_two_planets_count_both_labellings():
    data, wide = jaxrv.example(), LogUniform(2, 2000)
    halves = [Planet(period=LogUniform(2, 100)), Planet(period=LogUniform(100, 2000))]
    models = Model(search=Planet(period=wide), noise="gaussian"), Model(planets=halves, noise="gaussian")
    blind, named = (jaxrv.evidences(data, 2, model=model)[2] for model in models)
    expected = np.log(2 * wide.cdf(100) * (1 - wide.cdf(100)))
    assert blind.value - named.value == pytest.approx(expected, abs=4 * np.hypot(blind.error, named.error))


@pytest.mark.slow
def test_student_t_noise_matches_quadrature_despite_outliers():
    random = np.random.default_rng(0)
    rv = random.normal(size=20) + 30 * (np.arange(20) < 2)
    model = Model(noise="student-t", noise_priors={"degrees_of_freedom": 3}, offset=Normal(0, 10), jitter=Uniform(0, 3))
    result = jaxrv.fit(jaxrv.RVData(np.arange(20.0), rv, np.ones(20)), 0, model=model)
    offset, jitter = np.linspace(-3, 3, 601), np.linspace(0.005, 2.995, 300)
    grid = (
        stats.t.logpdf(rv, 3, offset[:, None, None], np.hypot(1, jitter)[:, None]).sum(-1)
        + stats.norm.logpdf(offset, 0, 10)[:, None]
    )
    found, marginal = result.summary()["log_evidence"]["0"], np.exp(grid - logsumexp(grid)).sum(1)
    assert found["value"] == pytest.approx(logsumexp(grid) + np.log(1e-4 / 3), abs=4 * found["error"])
    assert_follows(result, "offset", lambda x: np.interp(x, offset + 0.005, marginal.cumsum()))


@pytest.mark.parametrize("seed", [9, 281])
def test_a_sharp_orbit_is_found_though_false_maxima_lie_beside_it(seed):
    """K is a thousand errors or more, and e is over 0.6. The periodogram's peak is up to a quarter of a cycle off."""
    planet = Planet(period=LogUniform(2, 500), k=LogUniform(0.1, 1e4), e=Uniform(0, 0.8))
    assert np.abs(stats.norm.ppf(calibration.truth_ranks(seed, planet)[:5])).max() < 4


@pytest.mark.slow
def test_ranks_of_the_truth_are_uniform():
    planet = Planet(period=LogUniform(2, 500), k=LogUniform(0.1, 1e4), e=Uniform(0, 0.8))
    ranks = np.array([calibration.truth_ranks(seed, planet)[:5] for seed in range(12)])
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(stats.norm.ppf(ranks)).max() < 4


@pytest.mark.slow
def test_a_transiting_planet_beside_a_blind_one_that_may_not_cross_it():
    conjunction = jaxrv.conjunction_time(2460010.0, 18.3, 0.1, 1.0)
    known = Planet(period=18.3, t_conjunction=Normal(conjunction, 0.001), e=0)
    result = jaxrv.fit(jaxrv.example(), 2, model=Model(planets=[known], no_crossing=True))
    inner, outer = result.summary()["planets"]
    assert (result.posterior["period"][..., 0] == 18.3).all() and (result.posterior["e"][..., 0] == 0).all()
    assert_follows(result, "t_conjunction", stats.norm(conjunction, 0.001).cdf)
    assert (inner["k"]["median"], outer["period"]["median"]) == (pytest.approx(9, abs=1.6), pytest.approx(412, abs=6))
