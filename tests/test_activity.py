"""The process that the velocities share with the indicators, against dense algebra, spleaf and simulated spots."""

import activity as study
import common
import numpy as np
import pytest
import simulations
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from simulated import RANDOM, inferred, log_likelihood, terms_of

import jaxrv
from jaxrv import runtime
from jaxrv.keys import Key
from jaxrv.model import knowledge
from jaxrv.model.problem import Problem
from jaxrv.model.terms.activity import HARMONICS
from jaxrv.posterior import covariance, predict, process
from jaxrv.posterior.prior import prior_sample
from jaxrv.results import goodness
from jaxrv.search.fits import log_evidence_of_indicators

KINDS = "activity", "rough-activity"
JOINT = {"noise": "activity", "activity": ["fwhm", "bis"]}


def with_gaps(seed, count=30):
    """Two instruments. The bisector has gaps and stated errors, and comes from one of them only."""
    random = RANDOM(seed)
    time, name = common.nights(random, count, 150), np.resize(["A", "A", "B"], count)
    plain = simulations.spotted_star(random, time, [], 17.0)
    bis = np.where((name == "A") & (np.arange(count) % 7 > 0), plain.indicators["bis"], np.nan)
    columns = {"fwhm": plain.indicators["fwhm"] + 500 * (name == "B"), "bis": bis, "bis_err": np.full(count, 2.0)}
    return jaxrv.RVData(time, plain.rv, plain.error, name, indicators=columns)


def slow_kernel(lag, period):
    angle = 2 * np.pi * abs(lag) / period
    return np.exp(-angle / np.pi) * (np.cos(angle) + np.sin(angle) / np.pi)


def rough_harmonic(gap, rate, decay):
    """With its first two derivatives, as is the next."""
    cosine, sine = (np.exp(-gap / decay) * wave(rate * gap) for wave in (np.cos, np.sin))
    square, skew = rate**2 + decay**-2, 1 / (rate * decay)
    return cosine + skew * sine, -square / rate * sine, -square * (cosine - skew * sine)


def smooth_harmonic(gap, rate, decay):
    c, s = (np.exp(-gap / decay) * wave(gap / decay) for wave in (np.cos, np.sin))
    envelope, fall, bend = c + s, -2 * s / decay, 2 * (s - c) / decay**2
    cosine, sine = np.cos(rate * gap), np.sin(rate * gap)
    second = (bend - rate**2 * envelope) * cosine - 2 * rate * fall * sine
    return envelope * cosine, fall * cosine - rate * envelope * sine, second


def dense(problem, own):
    """Rajpaul et al.'s covariance, with the kernel's derivatives taken by hand, and red noise in the velocities."""
    rows, traces = problem.table.rows, problem.table.rows.traces
    lag, (rotation,), (decay,) = rows.time[:, None] - rows.time, own["rotation"], own["decay"]
    value, slope, cycle = (
        np.append(own[f"indicator_{x}"], own[f"activity_{x}"])[traces.indicator] for x in ("value", "slope", "cycle")
    )
    slope, orders = slope * rotation / (2 * np.pi), np.arange(1, 1 + HARMONICS)
    total = np.outer(cycle, cycle) * slow_kernel(lag, own["cycle_time"])
    parts = np.exp(-2 * own["smoothness"] ** 2 * orders**2)
    kernel = rough_harmonic if "rough-activity" in problem.model.noise else smooth_harmonic
    for part, rate in zip(parts / parts.sum(), 2 * np.pi * orders / rotation, strict=True):
        shape, first, second = part * np.array(kernel(abs(lag), rate, decay))
        total += np.outer(value, value) * shape - np.outer(slope, slope) * second
        total += (np.outer(slope, value) - np.outer(value, slope)) * np.sign(lag) * first
    is_velocity = traces.indicator < 0
    if "red_time" in own:
        total += np.outer(is_velocity, is_velocity) * own["red_amplitude"] ** 2 * np.exp(-abs(lag) / own["red_time"])
    jitter = np.where(is_velocity, own["jitter"][rows.instrument], own["indicator_jitter"][traces.series])
    return total + np.diag(problem.table.variance + jitter**2)


def one_draw(seed, noise="activity"):
    problem = Problem(with_gaps(seed), jaxrv.Model(**JOINT | {"noise": noise}, offset=jaxrv.priors.Normal(0, 5)))
    draws = prior_sample(problem, 1, 2, RANDOM(seed))
    draws = draws._replace(k=np.full((2, 1), 4.0))
    table, own = problem.table, draws.take(0).noise
    values = table.values - np.where(table.rows.traces.series < 0, 0, own["indicator_offset"][table.rows.traces.series])
    return problem, draws, values + table.spread(predict.residuals(problem, draws.take(0)))


@given(st.integers(0, 1000), st.sampled_from(KINDS))
@settings(max_examples=16)
def test_the_host_gives_the_velocities_given_the_indicators(seed, kind):
    problem, draws, values = one_draw(seed, [kind, "red"])
    theta, own, others = draws.take(0), problem.table.visits, problem.table.rows.traces.indicator >= 0
    whole = dense(problem, theta.noise)
    gain = np.linalg.solve(whole[np.ix_(others, others)], whole[np.ix_(others, own)]).T
    np.testing.assert_allclose(covariance.expected(problem, theta.noise), gain @ values[others], atol=1e-8)
    whiten, precision = covariance.Correlated(problem, theta.noise), np.linalg.inv(whole)[np.ix_(own, own)]
    np.testing.assert_allclose(whiten.transposed(whiten(np.eye(len(own)))), precision, atol=1e-9)
    np.testing.assert_allclose(whiten.diagonal(), np.diag(precision), atol=1e-9)
    white = whole - problem.noise.matrix(theta.noise, problem.table.rows, problem.table.rows)
    smooth = (whole - white) @ np.linalg.solve(whole, values)
    np.testing.assert_allclose(predict.activity(problem, theta, problem.rows), smooth[own], atol=1e-7)
    first = problem.table.rows.traces.indicator == 0
    np.testing.assert_allclose(
        process.band(problem, theta, problem.table.rows.time[first], 0)[0], smooth[first], atol=1e-7
    )


@pytest.mark.parametrize(("on_cpu", "kind"), [(True, "activity"), (True, "rough-activity"), (False, "activity")])
def test_the_compiled_likelihood_is_the_dense_one(on_cpu, kind, float64, monkeypatch):
    monkeypatch.setattr(runtime, "on_cpu", lambda: on_cpu)
    monkeypatch.setattr("jaxrv.posterior.kernel.GPU_WALKERS", (2, 2))
    problem, draws, values = one_draw(1, [kind, "red"])
    whole, others = dense(problem, draws.take(0).noise), problem.table.rows.traces.indicator >= 0
    joint = stats.multivariate_normal.logpdf(values, cov=whole)
    alone = stats.multivariate_normal.logpdf(values[others], cov=whole[np.ix_(others, others)])
    assert log_likelihood(problem, draws)[0] == pytest.approx(joint, abs=1e-7)
    assert goodness.log_likelihood(problem, draws)[0] == pytest.approx(joint - alone, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_that_of_spleaf(kind):
    pytest.importorskip("spleaf", reason="spleaf is not installed; the extra `spleaf` brings it")
    problem, draws, values = one_draw(2, [kind])
    wanted = study.by_spleaf(problem, draws.take(0).noise).loglike(values)
    assert log_likelihood(problem, draws)[0] == pytest.approx(wanted, abs=1e-7)


def test_each_instrument_gives_an_indicator_its_own_series_and_a_flare_is_left_out():
    data = with_gaps(2)
    flared = jaxrv.RVData(
        data.time,
        data.rv,
        data.error,
        data.instrument,
        indicators=data.indicators | {"fwhm": data.indicators["fwhm"] + 900 * (np.arange(30) == 4)},
    )
    problem = Problem(flared, jaxrv.Model(**JOINT))
    assert problem.noise_labels["series"] == ["fwhm in A", "fwhm in B", "bis in A"]
    assert len(problem.table.values) == 30 + 29 + np.isfinite(data.indicators["bis"]).sum()
    assert any("1 of the values of fwhm" in note for note in problem.notes)


def test_the_indicators_own_evidence_is_the_quadrature(float64):
    held = {"indicator_offset": 0.0, "indicator_cycle": 1.0, "cycle_time": 50.0}
    problem = Problem(with_gaps(4)[::3], jaxrv.Model(noise="cycle", activity=["fwhm"], noise_priors=held))
    table, prior = problem.table.only_indicators, problem.noise_entries["indicator_jitter"][0].prior
    slow = slow_kernel(table.rows.time[:, None] - table.rows.time, 50.0) + np.diag(table.variance)
    jitters = prior.quantile((np.arange(300) + 0.5) / 300)
    each = [stats.multivariate_normal.pdf(table.values, cov=slow + x**2 * np.eye(len(slow))) for x in jitters]
    assert log_evidence_of_indicators(problem, Key(0)) == pytest.approx(np.log(np.mean(each)), abs=0.3)


@pytest.mark.parametrize(
    ("steering", "words"),
    [({"activity": ["fwmh"]}, "fwhm"), ({"activity": ["bis"], "noise": "red"}, "does not use them")],
)
def test_a_wrong_indicator_is_named(steering, words):
    with pytest.raises(jaxrv.InputError, match=words):
        jaxrv.fit(with_gaps(0), model=jaxrv.Model(**steering))


@pytest.mark.parametrize(
    ("noise", "apart"),
    [("quasi-periodic", 6), ("rotation", 6), ("separate-quasi-periodic", 0), ("separate-rotation", 0)],
)
def test_a_kernel_takes_an_amplitude_for_each_instrument_and_can_be_independent(noise, apart):
    name = "rotation_amplitude" if "separate" in noise else "amplitude"
    model = knowledge.with_each_amplitude(jaxrv.Model(noise=noise, noise_priors={name: {"A": 2.0, "B": 3.0}}))
    problem = Problem(jaxrv.RVData([0.0, 0.0, 9.0, 9.0], [0, 1, 2, 3], np.ones(4), ["A", "B", "A", "B"]), model)
    own = prior_sample(problem, 0, 1, RANDOM(0)).take(0).noise
    np.testing.assert_allclose(problem.noise.matrix(own, problem.rows, problem.rows)[:2, :2], [[4, apart], [apart, 9]])


def test_a_star_with_no_indicator_is_told_so():
    with pytest.raises(jaxrv.InputError, match="the data have none"):
        jaxrv.fit(jaxrv.example(), noise="activity")


def test_a_cycle_that_an_indicator_shows_is_not_a_planet_and_leaves_a_giant_whole():
    random = RANDOM(5)
    time = common.nights(random, 90, 5000)
    cycle, giant = np.sin(2 * np.pi * time / 2900), (1100.0, 25.0, 0.1, 1.0, 0.0)
    rv = common.simulate(random, time, [giant]).rv + 9 * cycle
    index = {"s_index": 0.2 + 0.02 * (cycle + random.normal(0, 0.25, 90))}
    found = inferred(jaxrv.RVData(time, rv, np.ones(90), indicators=index))
    assert "cycle" in terms_of(found) and found.problem.model.activity == ("s_index",)
    assert found.theta.period == pytest.approx([1100], rel=0.02)
    assert found.theta.k == pytest.approx([25], abs=1.5)


@pytest.mark.slow
def test_auto_fits_telling_indicators_with_the_velocities_and_stores_it(tmp_path):
    data, (period, k, _, _, transit) = study.star(1)
    model = jaxrv.Model(planets=[jaxrv.Planet(period=period, t_conjunction=transit, e=0)], forbid=["red"])
    jaxrv.fit(data, 1, model=model, ess=300).save(tmp_path)
    result = jaxrv.load(tmp_path)
    assert "activity" in [term["name"] for term in result.summary()["terms"]] and result.summary()["converged"]
    assert abs(result.posterior["k"].mean() - k) < 3 * result.posterior["k"].std() < 2
    assert jaxrv.read_model(tmp_path / "fitted-model.toml").activity == result.fitted_model.activity
    assert list(result.to_arviz()["posterior"]["activity"].values) == list(result.fitted_model.activity)
    assert len(jaxrv.plots.shared_activity(result, Figure()).axes) == 1 + len(result.fitted_model.activity)


def test_indicators_that_say_nothing_are_left_alone():
    found = inferred(study.star(3)[0], most=0)
    assert not found.problem.indicators


@pytest.mark.slow
def test_a_cycle_whose_velocities_lag_its_indicator_is_doubted():
    random = np.random.default_rng(0)
    time = common.nights(random, 90, 5000)
    angle = 2 * np.pi * time / 2400
    rv = common.simulate(random, time, []).rv + 12 * np.sin(angle - 1.0)
    index = {"s_index": 0.2 + 0.02 * (np.sin(angle) + random.normal(0, 0.25, 90))}
    data = jaxrv.RVData(time, rv, np.ones(90), indicators=index)
    (signal,) = jaxrv.fit(data, 1, noise="cycle", ess=400).summary()["planets"]
    assert signal["probability"] > 0.99 and "s_index varies with the same period" in " ".join(signal["reasons"])
