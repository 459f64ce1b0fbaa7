"""What the fit infers by itself, on simulated stars whose truth is known."""

import csv
import re

import common
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logsumexp
from simulated import COUNT, INDEX, ORBIT, RANDOM, SPOTS, TIME, WHITE, inferred, star, terms_of

import jaxrv
from jaxrv import runtime
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.posterior import covariance, predict
from jaxrv.posterior.prior import prior_sample
from jaxrv.priors import LogUniform, Normal, Uniform
from jaxrv.report import writer
from jaxrv.results import spots
from jaxrv.search import screening, verdicts
from jaxrv.search.fits import explore, without_planets
from jaxrv.search.residuals import Linearised


@pytest.mark.parametrize(
    ("data", "terms"),
    [
        (star(indicators={"fwhm": WHITE}), []),
        (star(0.05 * (TIME - TIME[0])), ["trend"]),
        (star(4 * WHITE, indicators={"fwhm": 7000 + WHITE, "snr": WHITE}), ["indicator"]),
        (star(common.activity(RANDOM(5), TIME, red=3.0)), ["red"]),
        (star(5 * SPOTS, indicators={"s_index": INDEX + 0.2 * WHITE}), ["rotation"]),
        (star(np.repeat(4 * WHITE[:40], 3), time=np.repeat(TIME[:40], 3) + np.tile([0, 0.1, 0.2], 40)), ["nightly"]),
        (star(time=TIME - 3200, instrument="HARPS"), ["step"]),
        (star(time=TIME - 3200, instrument="HARPS-N"), []),
    ],
    ids=["nothing", "drift", "regressor", "red", "spots", "nights", "fibres", "another instrument"],
)
@pytest.mark.slow
def test_each_term_is_added_only_where_it_is_needed(data, terms):
    found = inferred(data)
    assert terms_of(found) == terms and not found.problem.model.set_aside
    assert found.problem.model.rotation_period == (pytest.approx(31, rel=0.1) if "rotation" in terms else None)


@pytest.mark.slow
def test_sharp_spots_get_four_harmonics_and_smooth_ones_two():
    indicators, size = {"s_index": INDEX + 0.2 * WHITE}, common.activity(RANDOM(6), TIME, red=7.0, red_time=93.0)
    lumps = size * np.cos(2 * np.pi * 3 * TIME / 31)
    found = [inferred(star(5 * SPOTS + each, indicators=indicators), forbid=["activity"]) for each in (0, lumps)]
    noises = [each.problem.model.noise for each in found]
    assert [names[-1] for names in noises] == ["spots", "sharp-spots"]


def test_an_unannounced_step_is_found_where_it_is():
    (step,) = inferred(star(12 * (np.arange(COUNT) >= 70))).problem.model.steps
    assert TIME[69] < step.time < TIME[70]


@pytest.mark.parametrize("rows", [[40], [3, 4, 90], list(range(0, COUNT, 4))], ids=len)
@pytest.mark.slow
def test_outliers_are_set_aside_even_where_they_hide_each_other(rows):
    assert list(inferred(star(-300 * np.isin(np.arange(COUNT), rows))).problem.model.set_aside) == rows


@pytest.mark.parametrize("seed", range(3))
def test_a_change_of_mask_is_a_step_and_no_companion(seed):
    time = 2455000 + np.sort(np.append(RANDOM(seed).uniform(0, 1500, 8), RANDOM(seed).uniform(2900, 3300, 40)))
    early, spread = time < 2457170, 0.01 * RANDOM(9).normal(size=len(time))

    def found(width):
        fwhm = {"fwhm": np.where(early, width, 1.5) + spread}
        return inferred(star(1100 * early, (), seed, time, instrument="HARPS", indicators=fwhm))

    other, same = found(2.9), found(1.52)
    assert other.theta.planets == other.problem.model.trend == 0
    assert other.theta.linear[-1] == pytest.approx(-1100, abs=3)
    assert same.theta.planets or same.problem.model.trend  # with one mask, the star itself must have moved


def test_two_known_dates_in_one_gap_give_at_most_one_step():
    time = np.append(TIME[:20] - 9000, TIME[20:40])
    added = inferred(star(25.0 * (time > time[19]), time=time), forbid=["trend"]).problem.model
    assert len(added.steps) == 1


def test_one_early_row_may_be_all_that_shows_a_drift():
    time = np.append(TIME[0] - 9000, TIME[:40])
    added = inferred(star(0.004 * (time - time[0]), time=time)).problem.model
    assert added.trend == 1 and not added.set_aside


def test_many_visits_on_few_nights_are_never_independent():
    def visited(nights):
        return star(time=np.ravel(2460000.6 + np.arange(nights)[:, None] + np.arange(7) / 20))

    assert inferred(visited(5)).problem.model.noise == ["nightly"]


@pytest.mark.slow
def test_red_noise_is_inferred_however_many_visits_there_are():
    time = common.nights(RANDOM(0), 2100, 4000)
    found = inferred(star(common.activity(RANDOM(5), time, red=3.0), time=time), most=2)
    assert terms_of(found) == ["red"] and found.theta.period == pytest.approx([ORBIT[0]], rel=1e-3)


@pytest.mark.slow
def test_periastron_is_no_outlier():
    data = star(orbits=[(41.0, 120.0, 0.93, 5.0, TIME[50])])
    assert np.abs(data.rv).max() > 5 * np.median(np.abs(data.rv - np.median(data.rv)))
    assert not inferred(data).problem.model.set_aside


@given(st.sets(st.integers(0, COUNT - 1), max_size=5), st.sets(st.integers(0, COUNT - 1), max_size=5))
def test_wrong_and_faint_spectra_are_known_without_their_velocities(wrong, faint):
    width, error = 7 + 0.01 * WHITE, np.ones(COUNT)
    width[list(wrong)], error[list(faint)] = 11.0, 9.0
    assert screening.suspect_rows(jaxrv.RVData(TIME, WHITE, error, indicators={"fwhm": width})).keys() == wrong | faint


RED = {"red_amplitude": Uniform(0, 6), "red_time": LogUniform(5, 200)}


def red_evidence(data):
    """By quadrature over the two parameters of the red noise."""
    gap, places = np.abs(data.time[:, None] - data.time), (np.arange(40) + 0.5) / 40
    grid = [
        stats.multivariate_normal.logpdf(data.rv, cov=size**2 * np.exp(-gap / time) + 2 * np.eye(len(data)) + 25)
        for size in RED["red_amplitude"].quantile(places)
        for time in RED["red_time"].quantile(places)
    ]
    return logsumexp(grid, b=1 / len(grid))


def test_both_evidences_and_the_left_out_densities_match_quadrature(float64):
    data = star(common.activity(RANDOM(6), TIME, red=3.0), ())[:40]
    model = jaxrv.Model(noise="red", noise_priors=RED, jitter=1.0, offset=Normal(0, 5))
    result, problem, truth = jaxrv.fit(data, 0, model=model), Problem(data, model), red_evidence(data)
    found, quick = result.summary()["log_evidence"]["0"], explore(problem, without_planets(problem), Key(0))
    assert found["value"] == pytest.approx(truth, abs=4 * found["error"])
    assert quick.log_evidence == pytest.approx(truth, abs=4 * 0.2)
    # The density of one row given the others is the ratio of the evidences with it and without it.
    inverse = np.exp(-predict.pointwise_log_likelihood(problem, result.fitted.some(4000))[:, 17])
    error = inverse.std() / inverse.mean() / np.sqrt(2000)
    assert -np.log(inverse.mean()) == pytest.approx(truth - red_evidence(data[np.arange(40) != 17]), abs=4 * error)
    whole = dense_covariance(problem, quick.theta.noise) + 25
    expected = np.linalg.solve(whole, data.rv) / np.diag(np.linalg.inv(whole))
    np.testing.assert_allclose(
        Linearised(problem, quick.theta).left.left_out(problem.visits.night)[0], expected, atol=1e-6
    )


def dense_covariance(problem, noise):
    return problem.noise.matrix(noise, problem.rows, problem.rows) + np.diag(covariance.variances(problem, noise))


@pytest.mark.slow
def test_an_active_star_is_fitted_explained_and_stored(tmp_path):
    extra = common.activity(RANDOM(5), TIME, red=3.0) + 3 * WHITE + 25 * (TIME[60] < TIME) + 80 * (TIME[20] == TIME)
    result = jaxrv.fit(star(extra, indicators={"fwhm": WHITE}), max_planets=1)
    assert writer.write_all(result, tmp_path, report=False) == []
    loaded, summary = jaxrv.load(tmp_path), result.summary()
    (planet,), (step,) = summary["planets"], summary["steps"]
    for quantity, truth in ((planet["k"], 9), (step["size"], 25), (summary["indicators"]["fwhm"]["sensitivity"], 3)):
        assert abs(quantity["median"] - truth) < 2 * (quantity["upper"] - quantity["lower"])
    assert summary["converged"] and planet["verdict"] == "companion" and loaded.summary() == summary
    assert [term["name"] for term in summary["terms"]] == ["step", "indicator", "red"]
    assert "Row 20" in loaded.table() and "--noise gaussian" in loaded.table("html") and len(loaded.data) == COUNT
    rows = list(csv.DictReader((tmp_path / "residuals.csv").read_text().splitlines()))
    assert [row["row"] for row in rows if row["set_aside"] == "1"] == ["20"]
    assert float(rows[20]["residual"]) == pytest.approx(80, abs=8)
    assert np.std([float(row["residual"]) for row in rows[21:]]) < 1.5
    labels = jaxrv.plots.overview(loaded, Figure()).axes[0].get_legend_handles_labels()[1]
    assert {"step", "set aside", "fitted noise"} <= set(labels) and len(
        jaxrv.plots.indicators(loaded, Figure()).axes
    ) == 1
    assert loaded.to_arviz().posterior["step_size"].dims == ("chain", "draw", "step")


@pytest.mark.slow
def test_a_signal_that_red_noise_could_explain_is_named_and_not_fitted():
    result = jaxrv.fit(star(common.activity(RANDOM(5), TIME, red=3.0), ()), max_planets=1)
    summary = result.summary()
    assert not summary["planets"] and 0 <= summary["candidates"][0]["probability"] < 0.5
    assert "Candidates, which were not fitted" in result.table()


@runtime.numerics()
def doubts(data, period, **choices):
    problem = Problem(data, jaxrv.Model(**choices))
    theta = explore(problem, without_planets(problem).adding(0, period=period), Key(0)).theta
    return " ".join(verdicts.doubts(verdicts.signal_in(Linearised(problem, theta), 0)))


def test_a_slow_signal_is_sized_beside_the_red_noise_too():
    time = common.nights(RANDOM(0), COUNT, 4000)
    cycle = star(common.activity(RANDOM(5), time, red=4.0, red_time=5.0), [(1500.0, 6.0, 0.0, 0.0, 0.0)], time=time)
    assert "slow, and small" in doubts(cycle, 1500.0, noise=("red",))
    assert not doubts(star(orbits=[(1500.0, 6.0, 0.0, 0.0, 0.0)], time=time), 1500.0, noise=("red",))


def test_what_one_night_shows_is_never_a_planet():
    hours, orbit = np.arange(8) / 22, (0.45, 50.0, 0.0, 0.0, 0.0)
    assert "a few points" in doubts(star(orbits=[orbit], time=TIME[0] + hours), 0.45)
    assert not doubts(star(orbits=[orbit], time=(TIME[:12, None] + hours).ravel()), 0.45)


@pytest.mark.parametrize(
    ("turns", "noise", "doubtful"),
    [
        (1.04, "gaussian", True),
        (2, "gaussian", True),
        (4, "gaussian", False),
        (4, "spots", True),
        (4.4, "spots", False),
    ],
)
def test_a_harmonic_of_the_rotation_is_doubted_and_a_high_one_only_beside_spots(turns, noise, doubtful):
    spots = {"rotation": 11.3 * turns} if noise == "spots" else {}
    assert (
        "rotation" in doubts(star(), 11.3, rotation_period=11.3 * turns, noise=noise, noise_priors=spots)
    ) == doubtful


@pytest.mark.parametrize(("k", "doubtful"), [(12.0, True), (35.0, False)])
def test_an_indicator_casts_no_doubt_on_a_signal_that_is_larger_than_any_magnetic_cycle(k, doubtful):
    time, orbit = common.nights(RANDOM(0), COUNT, 4000), (1500.0, k, 0.0, 0.0, 0.0)
    index = {"s_index": common.velocity(time, *orbit) / k + 0.3 * RANDOM(7).normal(size=COUNT)}
    assert ("s_index" in doubts(star(4 * WHITE, [orbit], time=time, indicators=index), 1500.0)) == doubtful


@given(st.integers(0, 1000), st.integers(20, COUNT), st.sampled_from([("red",), ("red", "nightly", "sharp-spots")]))
def test_whitening_by_stretches_undoes_the_whole_covariance(seed, count, noise):
    time = np.sort(np.append(TIME[:count], TIME[: count // 2] + 0.1))
    problem = Problem(star(time=time), jaxrv.Model(noise=noise, rotation_period=20.0))
    own = prior_sample(problem, 0, 1, RANDOM(seed)).take(0).noise
    whiten, whole, unit = covariance.Correlated(problem, own), dense_covariance(problem, own), np.eye(len(time))
    np.testing.assert_allclose(whiten(unit).T @ whole @ whiten(unit), unit, atol=1e-8)
    np.testing.assert_allclose(whiten.transposed(unit), whiten(unit).T, atol=1e-10)
    for rows, block in whiten.blocks():
        np.testing.assert_allclose(block, np.linalg.inv(whole)[rows, rows], atol=1e-8)
    weights = RANDOM(seed).normal(size=len(time))
    for rows in (problem.rows, problem.rows_at(np.linspace(-500, 500, 30))):
        expected = problem.noise.matrix(own, rows, problem.rows) @ np.linalg.solve(whole, weights)
        np.testing.assert_allclose(whiten.conditional_mean(weights, rows), expected, atol=1e-7)


def test_a_named_noise_adds_nothing():
    summary = jaxrv.fit(
        star(80 * (TIME[20] == TIME), time=TIME - 3200, instrument="HARPS"), 0, noise="gaussian"
    ).summary()
    assert summary["terms"] == summary["set_aside"] == summary["steps"] == []


def test_a_noise_stays_within_a_prior_that_starts_above_what_the_data_want():
    random = np.random.default_rng(5)
    data = common.simulate(random, common.nights(random, 40), [], jitter=0.0)
    floor = jaxrv.priors.Uniform(3.0, 9.0)
    model = jaxrv.Model(noise="red", jitter=floor, noise_priors={"red_amplitude": floor})
    result = jaxrv.fit(data, 0, model=model, ess=500)
    assert result.summary()["converged"]
    for name in ("jitter", "red_amplitude"):
        assert result.posterior[name].min() >= 3 and np.median(result.posterior[name]) < 4


@pytest.mark.parametrize(("name", "marked"), [("drift", np.nan), ("qc_flag", 1.0)])
def test_rows_that_a_pipeline_flags_get_their_own_noise(name, marked):
    flagged = np.arange(COUNT) % 3 == 0
    noisy = 12 * flagged * WHITE
    data = star(noisy, orbits=[(11.3, 2.0, 0.0, 1.0, 0.0)], indicators={name: np.where(flagged, marked, 0.0)})
    found = inferred(data)
    assert found.theta.period == pytest.approx([11.3], abs=0.05) and not found.problem.model.set_aside
    assert found.problem.model.flagged[name] == pytest.approx(noisy[flagged].std(), rel=0.2)
    assert not inferred(star(indicators=data.indicators)).problem.model.flagged


@pytest.mark.parametrize("factor", [1000, 0.01])
def test_an_indicator_that_changes_its_unit_costs_no_velocity(factor):
    width = (6.2 + 0.005 * WHITE) * np.where(np.arange(COUNT) > 95, factor, 1)
    found = inferred(star(indicators={"fwhm": width}))
    assert not found.problem.model.set_aside and [x.facts["column"] for x in found.account.checks] == ["fwhm"]


@pytest.mark.parametrize(
    ("indicators", "words"),
    [
        ({}, "no activity indicators"),
        ({"fwhm": 6.2 + 0.002 * WHITE}, "would have shown in fwhm, and nothing did"),
        ({"fwhm": np.where(np.arange(COUNT) < 20, 6.2 + 0.1 * WHITE, np.nan)}, "20 of the .* none is sure"),
        ({"fwhm": 6.2 + 0.005 * (WHITE + np.sin(2 * np.pi * TIME / 11.3))}, "fwhm can be seen to vary"),
        ({"fwhm": 6.2 + 0.005 * (WHITE + 0.45 * np.sin(2 * np.pi * TIME / 11.3))}, "fwhm may vary"),
    ],
)
def test_a_claim_says_what_could_have_shown_a_spot(indicators, words):
    assert re.search(words, spots.check(Problem(star(indicators=indicators), jaxrv.Model()), 11.3, 9.0))
