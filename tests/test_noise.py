"""What the fit infers by itself, on simulated stars whose truth is known."""

import csv

import common
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logsumexp

import jaxrv
from jaxrv.model.additions import Additions
from jaxrv.model.problem import Problem
from jaxrv.posterior import predict
from jaxrv.priors import LogUniform, Normal, Uniform
from jaxrv.report import writer
from jaxrv.search import doubted, screening, verdicts
from jaxrv.search.leftover import Leftover
from jaxrv.search.noise_fit import prior_draws
from jaxrv.search.scout import scout
from jaxrv.search.solutions import weigh, without_planets
from jaxrv.search.whitener import Whitener

RANDOM, COUNT, ORBIT = np.random.default_rng, 110, (11.3, 9.0, 0.1, 1.0, 0.0)
TIME = common.nights(RANDOM(0), COUNT, 700)
SPOTS, INDEX = (common.activity(RANDOM(seed), TIME, spots=1.0, rotation=31.0) for seed in (1, 2))
WHITE = RANDOM(3).normal(size=COUNT)


def star(extra=0.0, orbits=(ORBIT,), seed=4, time=TIME, **options):
    plain = common.simulate(RANDOM(seed), time, orbits)
    return jaxrv.RVData(time, plain.rv + extra, plain.error, **options)


def inferred(data):
    return scout(Problem(data, jaxrv.Model()), 0, 8).additions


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
    added = inferred(data)
    assert [name for name, _ in added.reasons] == terms and not added.set_aside
    assert added.rotation == (pytest.approx(31, rel=0.1) if "rotation" in terms else None)


@pytest.mark.slow
def test_sharp_spots_get_four_harmonics_and_smooth_ones_two():
    indicators, size = {"s_index": INDEX + 0.2 * WHITE}, common.activity(RANDOM(6), TIME, red=7.0, red_time=93.0)
    lumps = size * np.cos(2 * np.pi * 3 * TIME / 31)
    assert [inferred(star(5 * SPOTS + each, indicators=indicators)).harmonics for each in (0, lumps)] == [2, 4]


def test_an_unannounced_step_is_found_where_it_is():
    (step,) = inferred(star(12 * (np.arange(COUNT) >= 70))).steps
    assert TIME[69] < step.time < TIME[70]


@pytest.mark.parametrize("rows", [[40], [3, 4, 90], list(range(0, COUNT, 4))], ids=len)
@pytest.mark.slow
def test_outliers_are_set_aside_even_where_they_hide_each_other(rows):
    assert list(dict(inferred(star(-300 * np.isin(np.arange(COUNT), rows))).set_aside)) == rows


def test_one_early_row_may_be_all_that_shows_a_drift():
    time = np.append(TIME[0] - 9000, TIME[:40])
    added = inferred(star(0.004 * (time - time[0]), time=time))
    assert added.trend == 1 and not added.set_aside


def test_many_visits_on_few_nights_or_on_very_many_are_never_independent():
    def visited(nights):
        return star(time=np.ravel(2460000.6 + np.arange(nights)[:, None] + np.arange(7) / 20))

    assert inferred(visited(5)).noise == ("nightly",)
    assert Problem(visited(300), jaxrv.Model()).share.sum() == pytest.approx(300)


@pytest.mark.slow
def test_periastron_is_no_outlier():
    data = star(orbits=[(41.0, 120.0, 0.93, 5.0, TIME[50])])
    assert np.abs(data.rv).max() > 5 * np.median(np.abs(data.rv - np.median(data.rv)))
    assert not inferred(data).set_aside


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


def test_both_evidences_and_the_left_out_densities_match_quadrature():
    data = star(common.activity(RANDOM(6), TIME, red=3.0), ())[:40]
    model = jaxrv.Model(noise="red", noise_priors=RED, jitter=1.0, offset=Normal(0, 5))
    result, problem, truth = jaxrv.fit(data, 0, model=model), Problem(data, model), red_evidence(data)
    found, quick = result.summary()["log_evidence"]["0"], weigh(problem, without_planets(problem), None, RANDOM(0))
    assert found["value"] == pytest.approx(truth, abs=4 * found["error"])
    assert quick.log_evidence == pytest.approx(truth, abs=4 * 0.2)
    # The density of one row given the others is the ratio of the evidences with it and without it.
    inverse = np.exp(-predict.pointwise_log_likelihood(problem, result.fitted.some(4000))[:, 17])
    error = inverse.std() / inverse.mean() / np.sqrt(2000)
    assert -np.log(inverse.mean()) == pytest.approx(truth - red_evidence(data[np.arange(40) != 17]), abs=4 * error)
    covariance = np.linalg.inv(predict.precision(problem, quick.theta.noise)) + 25
    expected = np.linalg.solve(covariance, data.rv) / np.diag(np.linalg.inv(covariance))
    np.testing.assert_allclose(Leftover.of(quick.solver, quick.fit).surprises()[0], expected, atol=1e-6)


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
def test_a_signal_that_red_noise_could_explain_is_listed_and_doubted():
    (planet, *_) = jaxrv.fit(star(common.activity(RANDOM(5), TIME, red=3.0), ()), max_planets=1).summary()["planets"]
    assert (
        planet["verdict"] == "doubtful" and "noise can explain" in planet["reasons"][0] and planet["probability"] < 0.9
    )


def test_a_signal_that_the_noise_rules_out_is_named_and_not_fitted():
    data = star(orbits=[ORBIT, (47.0, 4.0, 0.0, 0.0, 0.0)])
    problem = Problem(data, jaxrv.Model(), Additions(noise=("red",)))
    best, periods = (
        weigh(problem, without_planets(problem), None, RANDOM(0)).theta,
        [np.empty((1, 0)), np.array([[47.0]])],
    )
    both, one = (doubted.with_signals(problem, best, 8, periods, np.array([1 - p, p])) for p in (0.02, 0.005))
    assert [each.slot for each in both.doubted] == [0, 1] and not both.notes
    (strongest,), (note,) = one.doubted, one.notes
    assert strongest.shortest < 11.3 < strongest.longest and float(note.split()[8]) == pytest.approx(47, abs=0.5)


def doubts(data, period, **additions):
    problem = Problem(data, jaxrv.Model(), Additions(**additions))
    start = without_planets(problem).adding(0, np.array([period])).take(0)
    return " ".join(verdicts.doubts(verdicts.signals(problem, weigh(problem, start, None, RANDOM(0)).theta)[0]))


def test_a_slow_signal_is_sized_beside_the_red_noise_too():
    time = common.nights(RANDOM(0), COUNT, 4000)
    cycle = star(common.activity(RANDOM(5), time, red=4.0, red_time=5.0), [(1500.0, 6.0, 0.0, 0.0, 0.0)], time=time)
    assert "slow, and small" in doubts(cycle, 1500.0, noise=("red",))
    assert not doubts(star(orbits=[(1500.0, 6.0, 0.0, 0.0, 0.0)], time=time), 1500.0, noise=("red",))


def test_what_one_night_shows_is_never_a_planet():
    hours, orbit = np.arange(8) / 22, (0.45, 50.0, 0.0, 0.0, 0.0)
    assert "a few points" in doubts(star(orbits=[orbit], time=TIME[0] + hours), 0.45)
    assert not doubts(star(orbits=[orbit], time=(TIME[:12, None] + hours).ravel()), 0.45)


@pytest.mark.parametrize(("turns", "doubtful"), [(1.04, True), (3.0, True), (4.0, True), (4.17, False), (5.0, False)])
def test_a_harmonic_of_the_rotation_is_doubted(turns, doubtful):
    assert ("rotation" in doubts(star(), 11.3, rotation=11.3 * turns)) == doubtful


@given(st.integers(0, 1000), st.integers(20, COUNT), st.sampled_from([("red",), ("red", "nightly", "rotation")]))
def test_whitening_by_stretches_undoes_the_whole_covariance(seed, count, noise):
    time = np.sort(np.append(TIME[:count], TIME[: count // 2] + 0.1))
    problem = Problem(star(time=time), jaxrv.Model(), Additions(noise=noise, rotation=20.0, harmonics=4))
    own = {name: values[0] for name, values in prior_draws(problem, 1, RANDOM(seed)).items()}
    root, whole = (
        Whitener(problem, own).matrix,
        predict.covariance(problem, own) + np.diag(predict.variances(problem, own)),
    )
    np.testing.assert_allclose(root.T @ whole @ root, np.eye(len(time)), atol=1e-8)


def test_a_named_noise_adds_nothing():
    summary = jaxrv.fit(
        star(80 * (TIME[20] == TIME), time=TIME - 3200, instrument="HARPS"), 0, noise="gaussian"
    ).summary()
    assert summary["terms"] == summary["set_aside"] == summary["steps"] == []
