import json
import shutil
import threading
import time
from pathlib import Path

import arviz
import h5py
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxrv
from jaxrv import runtime
from jaxrv.fitting import counts, production
from jaxrv.results import storage
from jaxrv.results.record import FORMAT
from jaxrv.results.rows import rounded
from jaxrv.results.tables import render

FORMAT_1 = Path(__file__).parent / "fixtures/format1"


def test_arviz_opens_it_and_agrees(fitted, tmp_path):
    fitted.save(tmp_path)
    stored = arviz.from_netcdf(str(tmp_path / "posterior.nc"))
    assert stored.posterior["period"].dims == ("chain", "draw", "planet")
    assert list(stored.posterior["jitter"].instrument) == ["new", "old"]
    table = arviz.summary(stored, round_to="none")
    assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() > 4000
    loo = arviz.loo(fitted.to_arviz(log_likelihood=True))
    assert 10 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 20  # 14 parameters


def test_arviz_can_check_predictions_and_priors(fitted):
    export, recent = fitted.to_arviz(log_likelihood=True, predictive=True), not arviz.__version__.startswith("0.")
    replicas, prior = export.posterior_predictive["rv"].values, export.prior["e"].values
    spread = np.hypot(fitted.data.error, fitted.best["jitter"][fitted.data.instrument_index])
    assert np.std((replicas.mean((0, 1)) - fitted.data.rv) / spread) == pytest.approx(1, abs=0.2)
    assert np.median(replicas.std((0, 1)) / spread) == pytest.approx(1.1, abs=0.1)
    assert stats.kstest(prior.ravel(), stats.beta(1, 3).cdf).pvalue > 1e-3
    np.testing.assert_allclose(export.log_prior["e"], stats.beta.logpdf(fitted.posterior["e"], 1, 3))
    few = export.isel(chain=slice(4))
    assert list(arviz.compare({"one": few, "other": few})["rank"]) == [0, 1]
    for plot in (arviz.plot_trace, arviz.plot_rank, arviz.plot_pair):
        plot(few, var_names=["k"])
    if recent:
        arviz.plot_ppc_dist(few, num_samples=5)
        arviz.plot_loo_pit(few)
        assert (arviz.psense_summary(few, var_names=["k"])["prior"] < 0.05).all()
    else:
        arviz.plot_ppc(few, num_pp_samples=5)
        arviz.plot_loo_pit(few, y="rv")
    pyplot.close("all")


def test_a_result_round_trips_and_goes_on(fitted, tmp_path):
    fitted.save(tmp_path)
    loaded = jaxrv.load(tmp_path)
    assert loaded.summary() == fitted.summary() == json.loads((tmp_path / "summary.json").read_text())
    np.testing.assert_array_equal(loaded.predict([2461500.0]), fitted.predict([2461500.0]))
    longer = loaded.sample_more(30_000)
    assert longer.summary()["min_ess"] >= 30_000
    assert longer.summary()["planets"][0]["k"] == pytest.approx(fitted.summary()["planets"][0]["k"], abs=0.05)


def test_format_1_opens_whole():
    result = jaxrv.load(FORMAT_1)
    assert result.summary() == json.loads((FORMAT_1 / "summary.json").read_text())
    assert result.model.trend == 1 and result.model.search.e == jaxrv.priors.KIPPING_2013
    seen = result.data.rv - result.best["offset"][result.data.instrument_index]
    assert np.std(seen - result.predict(result.data.time).mean(0)) < 4
    assert len(result.plot().axes) == 4


def test_damaged_and_newer_files_are_refused(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "posterior.nc"
    whole = path.read_bytes()
    at = whole.index(jaxrv.load(path).posterior["k"].tobytes()[:16])
    for content in (b"", whole[:5000], whole[:at] + b"flipped!" + whole[at + 8 :]):
        path.write_bytes(content)
        with pytest.raises(jaxrv.InputError, match="damaged"):
            jaxrv.load(tmp_path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["posterior"].attrs["format"] = FORMAT + 1
    with pytest.raises(jaxrv.InputError, match="Upgrade"):
        jaxrv.load(tmp_path)


def interrupt(*_):
    raise KeyboardInterrupt


def test_a_failed_write_leaves_the_old_result(fitted, tmp_path, monkeypatch):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(storage, "attributes", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted.save(tmp_path)
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {p.name: p.read_bytes() for p in FORMAT_1.iterdir()}


def test_an_interrupted_fit_resumes_to_the_same_bits(fitted, tmp_path, monkeypatch):
    def fit():
        return jaxrv.fit(jaxrv.example(), star_mass=(1.0, 0.05), checkpoint=tmp_path)

    def weigh_only(allowed, otherwise, weigh=counts.weigh):
        monkeypatch.setattr(
            counts, "weigh", lambda x, *rest: weigh(x, *rest) if x.space.planets in allowed else otherwise()
        )

    monkeypatch.setattr("jaxrv.fitting.checkpoint._WORTH_KEEPING", 0)
    weigh_only((0, 1, 2), interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit()
    weigh_only((3,), lambda: pytest.fail("redone"))
    np.testing.assert_array_equal(fit().posterior["k"], fitted.posterior["k"])
    assert not list(tmp_path.iterdir())


def test_an_interrupt_waits_for_no_thread():
    calls, step = [], runtime.Compiled(lambda x: x + 1)

    def work(index):
        if index == 0:
            interrupt()
        for _ in range(500):
            calls.append(step(1.0))
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        runtime.side_by_side(work, range(2))
    assert len(calls) < 500
    for thread in threading.enumerate():
        if thread.name.startswith("ThreadPoolExecutor"):
            thread.join(10)
    assert len(calls) < 500 and runtime.side_by_side(step, [1.0]) == [2.0]


def test_a_stored_verdict_is_escaped(fitted):
    summary = fitted.summary()
    summary["planets"][0] |= {"verdict": '"><script>', "<script>": summary["planets"][0]["k"]}
    summary["terms"] = [{"name": "red", "reason": "<script>"}]
    assert "<script>" not in render(summary, "html")


def test_an_unconverged_fit_keeps_its_draws_and_says_what_to_try(monkeypatch):
    monkeypatch.setattr(production, "_BUDGET", 1)
    monkeypatch.setattr(production, "_FIRST_LEG", 1)
    result = jaxrv.fit(jaxrv.example(), 2, ess=16_000)
    assert not result.summary()["converged"] and result.posterior["k"].size
    assert "Not converged: for " in result.summary()["warnings"][0] and "--ess" in result.summary()["warnings"][0]


def test_the_best_fit_beats_every_draw(fitted):
    from jaxrv.posterior.predict import pointwise_log_likelihood

    ours, theirs = (
        pointwise_log_likelihood(fitted.fitted.problem, x).sum(1)
        for x in (fitted.fitted.best.take(None), fitted.fitted.some(2000))
    )
    assert ours > theirs.max()


def test_the_stars_error_reaches_the_masses(fitted):
    size = fitted.summary()["planets"][0]["a"]
    assert size["median"] == pytest.approx((18.3 / 365.25) ** (2 / 3), rel=2e-3)
    assert (size["upper"] - size["lower"]) / 2 / size["median"] == pytest.approx(0.05 / 3, rel=0.05)


def test_rounding_follows_the_errors():
    assert rounded({"median": 529.9973, "lower": 529.8641, "upper": 530.131}) == ("530.00", "0.13", "0.13")
    assert rounded({"median": 11679.0, "lower": 11440.0, "upper": 12101.0}) == ("11680", "420", "240")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"planets": 3}, "too few rows"),
        ({"planets": 99}, "from 0 to 12"),
        ({"method": "hou"}, "unknown method"),
        ({"star_mass": -1}, "above 0"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(jaxrv.InputError, match=cause):
        jaxrv.fit(jaxrv.example()[:12], **options)
