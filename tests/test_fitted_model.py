"""Inference turns one model into another, which users can read, change and fit again."""

import dataclasses
import json

import common
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulated import COUNT, ORBIT, RANDOM, SPOTS, TIME, WHITE, inferred, star, terms_of

import jaxrv
from jaxrv import Model, Planet
from jaxrv.model import closing
from jaxrv.model.config import as_toml, plain
from jaxrv.model.problem import Problem
from jaxrv.priors import Bounds, Custom, Normal
from jaxrv.search import inference

RED = common.activity(RANDOM(5), TIME, red=3.0)
RAW = star(RED + 3 * WHITE + 25 * (TIME[60] < TIME) + 80 * (TIME[20] == TIME), indicators={"fwhm": WHITE})


@pytest.mark.slow
def test_the_fitted_model_gives_the_same_posterior_and_searches_for_no_noise(tmp_path, monkeypatch):
    first = jaxrv.fit(RAW, max_planets=1)
    first.save(tmp_path)
    model = jaxrv.read_model(tmp_path / "fitted-model.toml")
    assert (model.noise, model.set_aside, len(model.steps), list(model.sensitivities)) == (["red"], (20,), 1, ["fwhm"])
    assert "Row 20 is set aside" in (tmp_path / "fitted-model.toml").read_text()
    monkeypatch.setattr("jaxrv.search.hypotheses._of_velocities", lambda _: pytest.fail("it searched for terms"))
    again = jaxrv.fit(RAW, model=model, seed=1)
    assert plain(again.fitted_model) == plain(first.fitted_model) and not again.summary()["terms"]
    for name, draws in first.posterior.items():
        # Each draw's rank among the other fit's has a mean of a half, and a standard deviation of 0.29.
        ranks = np.searchsorted(np.sort(draws.ravel()), again.posterior[name].ravel()) / draws.size
        assert ranks.mean() == pytest.approx(0.5, abs=4 * 0.29 * np.sqrt(2 / 4000)), name


@given(st.sampled_from(["gaussian", "student-t", ["red", "spots"], "quasi-periodic"]), st.integers(0, 2), st.booleans())
def test_a_closed_model_survives_its_file_and_owes_nothing_to_the_data(tmp_path_factory, noise, trend, timed):
    listed = Planet(period=Bounds(3, 20), t_conjunction=Normal(TIME[3], 0.1) if timed else None, name='b "\n')
    names = np.where(np.arange(COUNT) % 2, "low", 'a "b".c')
    data, steps = star(instrument=names, indicators={"fwhm": WHITE}), [{"instrument": "low", "time": TIME[50]}]
    model = Model(planets=[listed], noise=noise, trend=trend, steps=steps, indicators=["fwhm"], seasonal=Normal(0, 2))
    problem, file = Problem(data, model), tmp_path_factory.getbasetemp() / "closed.toml"
    file.write_text(as_toml(closing.closed(problem, 2), ["a remark\nwith a break"]))
    other = Problem(star(50 * WHITE, instrument=names, indicators={"fwhm": 9 * WHITE}), jaxrv.read_model(file))
    assert other.entries == problem.entries and other.interchangeable(2).tolist() == [False, True]
    assert all(other.orbit(slot).is_like(problem.orbit(slot)) for slot in range(3))


def test_a_custom_prior_is_written_as_a_table(tmp_path):
    problem = Problem(star(), Model(search=Planet(e=Custom(lambda e: -3 * e, 0, 0.9)), noise="gaussian"))
    (tmp_path / "m.toml").write_text(as_toml(closing.closed(problem, 2)))
    again = Problem(star(), jaxrv.read_model(tmp_path / "m.toml"))
    assert again.interchangeable(2).all() and again.blind.e.cdf(0.3) == pytest.approx(problem.blind.e.cdf(0.3))


def test_other_rows_are_noticed():
    model = closing.closed(Problem(RAW[:100], Model(noise="gaussian", set_aside=[20])), 0)
    assert closing.on_other_rows(model, RAW[:100]) is None
    assert "other rows" in closing.on_other_rows(model, RAW[:100].with_rv(RAW.rv[:100] + 1))
    summary = jaxrv.fit(RAW, model=model).summary()
    assert "other rows (100 of them, and these data have 110)" in summary["warnings"][0] and not summary["planets"]
    with pytest.raises(jaxrv.InputError, match="may name the wrong ones"):
        jaxrv.fit(RAW[1:], model=model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steering", "terms", "aside"),
    [
        ({}, ["step", "indicator", "red"], (20,)),
        ({"forbid": ["red", "indicator"]}, ["step"], (20,)),
        ({"steps": [{"instrument": "rv", "time": TIME[60] + 0.1}], "set_aside": [3]}, ["indicator", "red"], (3, 20)),
        ({"noise": ["auto", "red"]}, ["step", "indicator"], (20,)),
        pytest.param(
            {"noise": ["auto", "quasi-periodic"], "forbid": ["red", "step", "indicator", "trend"]},
            [],
            (20,),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["nothing", "forbid", "give", "force", "screen under a named noise"],
)
def test_users_steer_what_is_added(steering, terms, aside):
    found = inferred(RAW, **steering)
    assert set(terms_of(found)) == set(terms) and found.problem.model.set_aside == aside
    assert set(steering.get("noise", ())) - {"auto"} <= set(found.problem.model.noise)


@pytest.mark.parametrize("steering", [{"keep": [20]}, {"forbid": ["set_aside"]}])
def test_a_row_that_is_kept_stays_however_bad_it_is(steering):
    width = 7 + 0.01 * WHITE + (TIME[20] == TIME)
    assert not inferred(star(80 * (TIME[20] == TIME), indicators={"fwhm": width}), **steering).problem.model.set_aside


@pytest.mark.slow
@pytest.mark.parametrize("steering", [{"noise_priors": {"rotation": Normal(31, 1)}}, {"rotation_period": 31.0}])
def test_a_rotation_period_from_photometry_lets_spots_be_fitted_where_they_show(steering):
    spotted, quiet = (inferred(star(size * SPOTS), **steering) for size in (5, 0))
    assert terms_of(spotted) == ["rotation"] and terms_of(quiet) == []
    assert spotted.problem.noise_entries["rotation"][0].prior.quantile(0.5) == pytest.approx(31)


@pytest.mark.slow
def test_a_listed_planet_has_the_first_claim_on_a_drift():
    data = star(orbits=[ORBIT, (4000.0, 60.0, 0.0, 0.0, TIME[50] - 1000)])
    assert "trend" in terms_of(inferred(data))
    assert "trend" not in terms_of(
        inferred(data, planets=[Planet(period=Bounds(9, 13)), Planet(period=Bounds(900, 9e3))])
    )


@pytest.mark.slow
def test_a_giant_does_not_change_what_a_step_costs():
    jump = 8 * (TIME[60] < TIME)
    small, giant = (inferred(star(jump, [(11.3, k, 0.1, 1.0, 0.0)])).problem.model.steps for k in (9.0, 900.0))
    assert small == giant and small[0].size == Normal(0.0, 10.0)


@pytest.mark.slow
def test_the_seasons_take_a_small_yearly_signal_and_leave_a_giant():
    time = common.nights(RANDOM(0), 90, 3000)
    waves = 3 * np.sin(2 * np.pi * time / 365.25) + 2 * np.cos(4 * np.pi * time / 365.25)
    assert terms_of(found := inferred(star(waves, (), time=time))) == ["seasonal"] and not found.theta.planets
    giant = star(9 * WHITE[:90], [(372.0, 35.0, 0.2, 1.0, 0.0)], time=time)
    assert [each["verdict"] for each in jaxrv.fit(giant, max_planets=1).summary()["planets"]] == ["companion"]


@pytest.mark.slow
def test_fewer_planets_are_weighed_with_the_trend_that_they_need():
    """An open orbit and a trend explain a drift alike, so the drift alone must not make the orbit certain."""
    data, slow = star(0.03 * (TIME - TIME[0]), ()), Planet(period=Bounds(2000, 9000))
    own, shared = (jaxrv.evidences(data, 1, model=Model(search=slow, forbid=forbid)) for forbid in ([], ["trend"]))
    assert abs(own[1].value - own[0].value) < 5 < shared[1].value - shared[0].value


@pytest.mark.slow
def test_counts_far_behind_are_approximated_within_their_stated_error(fitted):
    stated, sampled = fitted.summary()["log_evidence"], jaxrv.evidences(fitted.data, 2)
    assert [each["sampled"] for each in stated.values()] == [False, False, True, True]
    white = jaxrv.fit(fitted.data, 2, noise="gaussian").summary()["log_evidence"]
    exact = jaxrv.evidences(fitted.data, 2, model=Model(noise="gaussian"))
    for ours, theirs in zip(white.values(), exact, strict=True):
        assert ours["value"] == pytest.approx(theirs.value, abs=3 * np.hypot(ours["error"], theirs.error))
    one, two = stated["1"], stated["2"]
    error = np.linalg.norm([one["error"], two["error"], sampled[1].error, sampled[2].error])
    gain = two["value"] - one["value"] - one["log_odds"]
    assert sampled[2].value - sampled[1].value == pytest.approx(gain, abs=3 * error)


@pytest.mark.slow
def test_rival_periods_of_a_weak_signal_are_both_named_and_neither_is_fitted():
    time = TIME[0] + np.sort(RANDOM(1).choice(500, 70, replace=False)) + RANDOM(2).normal(0, 0.003, 70)
    search = Planet(period=Bounds(0.8, 20))
    summary = jaxrv.fit(
        star(0, [(4.3, 1.05, 0, 0, 0)], time=time), model=Model(search=search, noise="gaussian")
    ).summary()
    periods = [each["period"]["median"] for each in summary["candidates"]]
    assert not summary["planets"] and all(each["probability"] < 0.5 for each in summary["candidates"])
    assert all(np.abs(np.array(periods) / rival - 1).min() < 0.01 for rival in (4.3, 1 / (1 - 1 / 4.3)))


def test_a_heavy_tail_of_the_weights_gives_a_warning(monkeypatch):
    monkeypatch.setattr("jaxrv.sampling.evidence.pareto_k", lambda _: 0.9)
    monkeypatch.setattr("jaxrv.results.summary._NEGLIGIBLE", 0)
    assert "Pareto k is 0.90" in " ".join(jaxrv.fit(star(orbits=()), noise="gaussian").summary()["warnings"])


@pytest.mark.parametrize(
    ("steering", "words"),
    [
        ({"forbid": ["trnd"]}, "Did you mean 'trend'"),
        ({"forbid": "red"}, "must be a list"),
        ({"keep": [1], "set_aside": [1]}, "both keep and set_aside"),
        ({"keep": [-1]}, "counted from 0"),
        ({"set_aside": [COUNT]}, "run from 0 to 109"),
        ({"set_aside": range(COUNT)}, "every row of rv"),
        ({"steps": [{"instrument": "HARPS", "time": TIME[9]}]}, "unknown instrument"),
        ({"steps": [{"instrument": "rv", "time": 2457170}]}, "outside the rows"),
        ({"steps": [{"time": 1.0}]}, "needs instrument"),
        ({"noise_priors": {"degrees_of_freedom": 5}}, "unknown parameter"),
    ],
)
def test_bad_steering_names_its_cause(steering, words):
    with pytest.raises(jaxrv.InputError, match=words):
        jaxrv.fit(star(), model=Model(**steering))


def test_inference_leaves_no_choice_open(fitted):
    model = fitted.fitted_model
    assert not inference.infers(model) and "null" not in json.dumps(plain(model)) and fitted.model.noise == "auto"
    assert all(None not in dataclasses.astuple(planet)[:4] for planet in (*model.planets, model.search))
