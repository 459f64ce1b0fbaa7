"""Programs written against a release keep working, and what it stored keeps opening."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from surface import surface

import jaxrv

FIXTURES = Path(__file__).parent / "fixtures"
STORED = ["format1", *(f"format1-{noise}" for noise in ("student-t", "quasi-periodic", "rotation", "covariance"))]


def test_every_released_name_argument_and_flag_is_still_there():
    released, now = json.loads((FIXTURES / "format1-surface.json").read_text()), surface()
    for flag, choices in released["flags"].items():
        assert set(choices) <= set(now["flags"][flag]), flag
    for name, arguments in released["names"].items():
        ours = now["names"][name]
        by_position = [each for each in arguments if each[1] != "KEYWORD_ONLY"]
        assert ours[: len(by_position)] == by_position, name
        assert all(each in ours for each in arguments), name
        assert all(optional for *_, optional in (each for each in ours if each not in arguments)), name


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


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED)
def test_a_stored_result_is_sampled_further(name):
    result = jaxrv.load(FIXTURES / name)
    longer = result.sample_more(200)
    assert longer.posterior.keys() == result.posterior.keys() and longer.summary()["min_ess"] >= 200
    for before, after in zip(result.summary()["planets"], longer.summary()["planets"], strict=True):
        width = before["k"]["upper"] - before["k"]["lower"]
        assert after["k"]["median"] == pytest.approx(before["k"]["median"], abs=width / 2 * 4 * np.sqrt(2 / 200))


@pytest.mark.slow
def test_a_released_checkpoint_does_not_stop_a_fit(tmp_path):
    shutil.copytree(FIXTURES / "format1-checkpoint", tmp_path, dirs_exist_ok=True)
    summary = jaxrv.fit(jaxrv.example(), 2, checkpoint=tmp_path).summary()
    assert summary["converged"] and len(summary["planets"]) == 2
    assert any("started again" in note for note in summary["notes"])
