"""Programs written against a release keep working, and what it stored keeps opening."""

import json
import shutil
from pathlib import Path

import common
import numpy as np
import pytest
from matplotlib.figure import Figure
from surface import surface

import jaxrv
from jaxrv.model import defaults
from jaxrv.model.config import plain
from jaxrv.model.datasets import second_star
from jaxrv.model.terms import keplerian, red, rotation
from jaxrv.priors import LogUniform
from jaxrv.report import priors

FIXTURES = Path(__file__).parent / "fixtures"
STORED = ["format1", *(f"format1-{noise}" for noise in ("student-t", "quasi-periodic", "rotation", "covariance"))]
WITH_DENSITIES = sorted(path.parent.name for path in FIXTURES.glob("*/densities.json"))


@pytest.mark.parametrize("release", ["format1", "format2", "format3", "format4"])
def test_every_released_name_argument_and_flag_is_still_there(release):
    released, now = json.loads((FIXTURES / f"{release}-surface.json").read_text()), surface()
    for flag, choices in released["flags"].items():
        assert set(choices) <= set(now["flags"][flag]), flag
    for name, arguments in released["names"].items():
        ours = now["names"][name]
        by_position = [each for each in arguments if each[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert [each[:2] for each in ours[: len(by_position)]] == [each[:2] for each in by_position], name
        assert all(each in ours or [*each[:2], True] in ours for each in arguments), name
        assert all(each[2] or each[1] == "VAR_KEYWORD" for each in ours if each not in arguments), name


@pytest.mark.parametrize("name", STORED)
def test_a_stored_result_opens_whole(name, tmp_path):
    result, summary = jaxrv.load(FIXTURES / name), json.loads((FIXTURES / name / "summary.json").read_text())
    assert result.summary() == summary
    assert all("Planet 2" in result.table(style) for style in ("text", "csv", "latex", "html"))
    assert len(jaxrv.plots.overview(result, Figure()).axes) == len(jaxrv.plots.periodograms(result, Figure()).axes) == 4
    assert np.isfinite(result.to_arviz(log_likelihood=True).log_likelihood["rv"]).all()
    result.save(tmp_path)
    again = jaxrv.load(tmp_path)
    assert again.posterior.keys() == result.posterior.keys() and again.summary() == summary
    np.testing.assert_array_equal(again.predict(result.data.time), result.predict(result.data.time))


@pytest.fixture
def retuned(monkeypatch):
    """Every default that a stored result could lean on, changed."""
    monkeypatch.setattr(defaults, "LARGEST_K", 7)
    monkeypatch.setattr(defaults.Scales, "amplitude", LogUniform(0.01, 0.02))
    for name, value in {"LARGEST_K": 7, "_LONGEST_PERIOD": 2, "_PERIOD_KNEE": 1.0, "_K_SHAPE": 3.0}.items():
        monkeypatch.setattr(keplerian, name, value)
    monkeypatch.setattr(red, "_SHAPE", 1.0)
    monkeypatch.setattr(rotation, "LATITUDE", 3.0)
    monkeypatch.setattr(second_star, "PRIOR", LogUniform(0.1, 10.0))


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * ("raw" not in x)) for x in WITH_DENSITIES])
def test_a_stored_result_keeps_its_densities_whatever_the_defaults_become(name, retuned, float64, tmp_path):
    folder = FIXTURES / name
    stored, summary = (json.loads((folder / f"{name}.json").read_text()) for name in ("densities", "summary"))
    jaxrv.load(folder).save(tmp_path)
    result = jaxrv.load(tmp_path)
    assert result.summary() == summary and summary["star"] in result.table()
    assert plain(jaxrv.read_model(tmp_path / "fitted-model.toml")) == plain(result.fitted_model)
    groups = result.to_arviz(log_likelihood=True, predictive=True)
    assert stored["log_prior"].keys() == groups["log_prior"].data_vars.keys()
    for variable, expected in stored["log_prior"].items():
        np.testing.assert_allclose(groups["log_prior"][variable][0, :3], expected, atol=1e-6, err_msg=variable)
    times = result.data.time[:3] if "format2" in name else common.nights(np.random.default_rng(0), 70, 700)[:3]
    np.testing.assert_allclose(result.predict(times, draws=2), stored["predicted"], atol=1e-6)
    assert result.plot().axes and priors.as_latex(result.fitted)
    if len(result.data):
        (pointwise,) = groups["log_likelihood"].data_vars.values()
        np.testing.assert_allclose(pointwise[0, :3].sum(axis=-1), stored["log_likelihood"], atol=1e-6)
        assert jaxrv.plots.periodograms(result, Figure()).axes
    target = result.target()
    assert np.isfinite(target.log_density(target.position))
    np.testing.assert_allclose(target.parameters(target.position)["k"], result.best["k"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "format1",
        "format2-raw",
        "format3-imaged",
        *(pytest.param(x, marks=pytest.mark.slow) for x in STORED if x != "format1"),
    ],
)
def test_a_stored_result_is_sampled_further(name):
    result = jaxrv.load(FIXTURES / name)
    longer = result.sample_more(200)
    assert longer.posterior.keys() >= result.posterior.keys() and longer.summary()["min_ess"] >= 200
    for before, after in zip(result.summary()["planets"], longer.summary()["planets"], strict=True):
        width = before["k"]["upper"] - before["k"]["lower"]
        assert after["k"]["median"] == pytest.approx(before["k"]["median"], abs=width / 2 * 4 * np.sqrt(2 / 200))


@pytest.mark.slow
@pytest.mark.parametrize("release", ["format1", "format2", "format3"])
def test_a_released_checkpoint_does_not_stop_a_fit(release, tmp_path):
    shutil.copytree(FIXTURES / f"{release}-checkpoint", tmp_path, dirs_exist_ok=True)
    summary = jaxrv.fit(jaxrv.example(), 2, checkpoint=tmp_path).summary()
    assert summary["converged"] and len(summary["planets"]) == 2
    assert any("started again" in note for note in summary["notes"])
