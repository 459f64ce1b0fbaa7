"""Adding rows, fitting again, comparing fits, and how a result shows itself in Python."""

import html
import re

import arviz
import common
import nbclient
import nbformat
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrv
from jaxrv.results.notebook import in_python
from jaxrv.search import trials

DATA = jaxrv.example()


def rows(data):
    return sorted(zip(data.time.tolist(), data.rv.tolist(), data.error.tolist(), data.instrument.tolist(), strict=True))


@given(st.integers(1, len(DATA) - 1), st.integers(0, 5))
def test_any_two_parts_add_up_to_the_whole_and_an_overlap_counts_once(cut, overlap):
    whole = DATA[:cut] + DATA[max(cut - overlap, 0) :]
    assert rows(whole) == rows(DATA) and whole.time.tolist() == DATA.time.tolist()
    assert any("already there" in note for note in whole.notes) == bool(overlap)


@pytest.mark.parametrize(("ours", "theirs"), [(0.0, 2450000.0), (2450000.0, 0.0), (2400000.5, 2457000.0)])
def test_new_rows_are_brought_into_the_time_system_and_the_instrument(ours, theirs):
    old = jaxrv.RVData(2460000 - ours + np.arange(3.0), [1, 2, 3], [1, 1, 1], "HARPS", time_offset=ours)
    new = jaxrv.RVData([2460010 - theirs], [4], [1], indicators={"fwhm": [7.0]}, time_offset=theirs)
    both = old + new
    assert both.time[-1] == 2460010 - ours and both.instruments == ["HARPS"] and "name no instrument" in both.notes[-1]
    np.testing.assert_array_equal(both.indicators["fwhm"], [np.nan] * 3 + [7])


def test_rows_that_could_be_of_either_instrument_or_time_system_are_refused():
    two = jaxrv.RVData([2460000.0, 2460001.0], [1, 2], [1, 1], ["A", "B"])
    with pytest.raises(jaxrv.InputError, match="name no instrument"):
        two + jaxrv.RVData([2460002.0], [1], [1])
    with pytest.raises(jaxrv.InputError, match="may be MJD"):
        two + jaxrv.RVData([60002.0], [1], [1], "A")
    with pytest.raises(TypeError):
        two + 1


def test_a_refit_seeks_no_known_planet_again_screens_the_new_row_and_agrees_with_a_fit(fitted, monkeypatch):
    bad = jaxrv.RVData([DATA.time.max() + 1], [DATA.rv[-1] + 400], DATA.error[-1:], DATA.instrument[-1:])
    sought, seek = [], trials.with_another_planet
    monkeypatch.setattr(trials, "with_another_planet", lambda *given: sought.append(given[1].planets) or seek(*given))
    again = fitted.refit(DATA + bad, seed=1)
    summary = again.summary()
    assert min(sought) == 2 and [each["row"] for each in summary["set_aside"]] == [len(DATA)]
    assert summary["converged"] and summary["seed"] == 1 and "m_sin_i" in again.posterior
    for name in ("period", "k", "e"):
        ours, theirs = again.posterior[name], fitted.posterior[name]
        assert (np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) < 4 * theirs.std((0, 1)) * np.sqrt(2 / 4000)).all()


def test_a_refit_finds_a_planet_that_only_the_new_rows_show_even_from_a_new_instrument():
    random = np.random.default_rng(3)
    time = common.nights(random, 120)
    orbits = [(17.3, 12.0, 0.1, 1.0, 0.0), (4.21, 1.5, 0.0, 0.0, 0.0)]
    data = common.simulate(random, time, orbits, instrument=np.where(np.arange(120) < 25, "old", "new"))
    first = jaxrv.fit(data[:25], ess=500)
    again = first.refit(data)
    for result, periods in ((first, [17.3]), (again, [4.21, 17.3])):
        claimed = [each["period"]["median"] for each in result.summary()["planets"] if each["verdict"] == "companion"]
        assert claimed == pytest.approx(periods, rel=0.01)


def test_a_refit_takes_a_changed_model_and_fits_can_be_compared(fitted):
    circular = fitted.refit(search=jaxrv.Planet(e=0), planets=2, ess=500)
    assert not circular.posterior["e"].any() and fitted.posterior["e"].all()
    found = jaxrv.compare({"<free>": fitted, "circular": circular})
    assert [each["result"] for each in found] == ["<free>", "circular"]
    assert found[0]["log_evidence"] == fitted.summary()["log_evidence"]["2"]["value"]
    assert "Leave-one-out" in repr(found) and "&lt;free&gt;" in found._repr_html_()
    with pytest.raises(jaxrv.InputError, match="Did you mean 'trend'"):
        fitted.refit(trends=1)
    with pytest.raises(jaxrv.InputError, match="two results or more"):
        jaxrv.compare(fitted)


def test_print_and_html_show_the_same_guesses_and_warnings_without_flags(tmp_path):
    common.write(DATA, tmp_path / "star.csv")
    result = jaxrv.fit(jaxrv.read(tmp_path / "star.csv"), max_planets=1, ess=300)
    summary = result.summary()
    assert "--unit" in "".join(summary["notes"]) and "--max-planets" in "".join(summary["warnings"])
    for shown in (" ".join(str(result).split()), html.unescape(result._repr_html_())):
        assert all(shown.count(in_python(text)) == 1 for text in summary["notes"] + summary["warnings"])
        assert "max_planets=" in shown and not re.search(r"--[a-z]", shown)
    assert in_python("Try --ess 16000 or --dynamics n-body, a--star") == 'Try ess=16000 or dynamics="n-body", a--star'


def test_the_default_export_has_replicas_of_all_that_was_observed():
    random = np.random.default_rng(0)
    time = np.repeat(common.nights(random, 30), 3) + np.tile([0, 0.005, 0.01], 30)
    data = common.simulate(random, time, [(17.3, 12.0, 0.1, 1.0, 0.0)], jitter=0.0)
    exported = jaxrv.fit(data, 1, model=jaxrv.Model(set_aside=[4], noise="gaussian"), ess=500).to_arviz()
    replicas = exported["posterior_predictive"]
    assert set(replicas.data_vars) == set(exported["observed_data"].data_vars) == {"rv", "visit_rv"}
    # The rows lie among their replicas as one more of them would.
    scores = (data.rv - replicas["rv"].values.mean((0, 1))) / replicas["rv"].values.std((0, 1))
    assert np.std(scores) == pytest.approx(1, abs=3 / np.sqrt(2 * len(data)))
    if hasattr(arviz, "plot_ppc"):
        assert len(np.ravel(arviz.plot_ppc(exported, num_pp_samples=5))) == 2
    else:
        assert set(arviz.plot_ppc_dist(exported, num_samples=5).viz["plot"].data_vars) == {"rv", "visit_rv"}


@pytest.mark.slow
def test_a_figure_appears_once_in_a_notebook_whether_or_not_it_is_the_value(fitted, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    fitted.save(tmp_path)
    lines = f"import jaxrv; result = jaxrv.load({str(tmp_path)!r})", "result.plot()", "figure = result.plot()", "figure"
    book = nbclient.execute(nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, lines))), timeout=300)
    assert [sum("image/png" in each.get("data", {}) for each in cell.outputs) for cell in book.cells] == [0, 1, 1, 1]
