"""Both stars of a double-lined binary."""

import csv

import common
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulated import inferred

import jaxrv
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.orbits import masses
from jaxrv.report import writer
from jaxrv.search import binary
from jaxrv.search.account import Account

ORBIT, Q, RANDOM = (11.3, 40e3, 0.3, 1.0, 2460003.0), 0.8, np.random.default_rng


def stars(count=30, **more):
    return common.double_lined(RANDOM(0), common.nights(RANDOM(1), count), ORBIT, Q, 30.0, **more)


def exchanged(data, spectra):
    rv = data.rv.copy()
    for time in np.unique(data.time)[spectra]:
        rv[data.time == time] = rv[data.time == time][::-1]
    return data.with_rv(rv)


@pytest.mark.parametrize(
    "titles",
    [
        "time,rv1,rv1_err,rv2,rv2_err",
        "BJD,RV_A,e_RV_A,RV_B,e_RV_B",
        "HJD,RVp,e_RVp,RVs,e_RVs",
        "bjd,primary velocity,error,secondary velocity,error",
        "time,rv,error,component",
    ],
)
def test_both_stars_are_read_however_they_are_kept(titles, tmp_path):
    data = stars(8)
    time, first, second = data.time[data.component == 1], *(data.rv[data.component == each] for each in (1, 2))
    rows = [f"{t},{a},30,{b},30" for t, a, b in zip(time, first, second, strict=True)]
    rows[2] = f"{time[2]},{first[2]},30,,"
    if "component" in titles:
        rows = [f"{t},{v},30,A" for t, v in zip(time, first, strict=True)]
        rows += [f"{t},{v},30,B" for t, v in zip(time, second, strict=True) if t != time[2]]
    (tmp_path / "pair.csv").write_text("\n".join([titles, *rows]))
    found = jaxrv.read(tmp_path / "pair.csv", unit="m/s")
    assert found.rv[found.component == 1] == pytest.approx(first)
    assert found.rv[found.component == 2] == pytest.approx(np.delete(second, 2))


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_a_velocity_that_cannot_be_read_is_not_taken_for_a_blank(form, tmp_path):
    rows = [
        f"{2460000 + day},{day + 1},9,{form.format(day + 1)},9" if day % 2 else f"{2460000 + day},-1,9,1,9"
        for day in range(12)
    ]
    (tmp_path / "pair.csv").write_text("\n".join(["time,rv1,rv1_err,rv2,rv2_err", *rows]))
    with pytest.raises(jaxrv.InputError, match="not plain numbers"):
        jaxrv.read(tmp_path / "pair.csv")


def test_two_reductions_of_one_star_are_not_a_binary(tmp_path):
    data = stars(8)
    rows = [
        f"{t},{v},30,{v + 5},30"
        for t, v in zip(data.time[data.component == 1], data.rv[data.component == 1], strict=True)
    ]
    (tmp_path / "one.csv").write_text("\n".join(["time,rv1,rv1_err,rv2,rv2_err", *rows]))
    assert (
        jaxrv.read(tmp_path / "one.csv", unit="m/s", columns={"rv": "rv1", "error": "rv1_err"}).component == 1
    ).all()


@given(st.floats(0.1, 30), st.floats(0.1, 30), st.floats(0.5, 1e4), st.floats(0, 0.95))
def test_the_masses_follow_from_keplers_law(first, second, period, e):
    size = ((first + second) * (period / 365.2569) ** 2) ** (1 / 3)
    speed = 2 * np.pi * size * 1.495978707e11 / (period * 86400) / np.sqrt(1 - e**2)
    found = masses.double_lined(period, speed * second / (first + second), speed * first / (first + second), e)
    assert found == pytest.approx((first, second, size), rel=1e-5)


@pytest.mark.parametrize("spectra", [[], [4], [0, 4, 5, 9, 13, 17, 22, 28]])
@pytest.mark.slow
def test_swapped_spectra_are_named_and_set_aside(spectra, float64):
    data = exchanged(stars(), spectra)
    problem, added, _ = binary.checked(Problem(data, jaxrv.Model()), Account(), 0.4, Key(0))
    assert set(data.time[list(problem.model.set_aside)]) == set(np.unique(data.time)[spectra])
    assert len(added.warnings) == bool(spectra)


def test_no_planet_is_sought_where_it_could_not_orbit_both_stars():
    problem = inferred(stars(), most=1).problem
    assert problem.orbit(1).period.low == pytest.approx(2.5 * ORBIT[0], rel=1e-3) and problem.orbit(0).period.low < 1


@pytest.mark.slow
def test_a_blind_fit_finds_both_stars_and_their_planet(tmp_path):
    data = stars(40, offsets=(100.0, 500.0), jitters=(0.0, 80.0), planets=[(130.0, 120.0, 0.0, 0.0, 0.0)])
    jaxrv.fit(exchanged(data, [7])).save(tmp_path)
    result = jaxrv.load(tmp_path)
    draws, summary = result.posterior, result.summary()
    truth = {
        "q": Q,
        "k2": ORBIT[1] / Q,
        "period": [11.3, 130],
        "k": [40e3, 120],
        "offset": [100, 500],
        "jitter": [0, 80],
    }
    for name, value in truth.items():
        assert (np.abs(draws[name].mean((0, 1)) - value) < 4 * draws[name].std((0, 1))).all(), name
    assert [planet["verdict"] for planet in summary["planets"]] == ["companion"] * 2 and len(summary["set_aside"]) == 2
    first, second = (result.predict(data.time[::10], component=each).mean(0) for each in (1, 2))
    assert first - second == pytest.approx((1 + 1 / Q) * common.velocity(data.time[::10], *ORBIT), abs=150)
    assert "K2" in result.table() and "sin^3" in result.table("latex")
    assert writer.write_all(result, tmp_path / "report", report=True) == []
    assert "secondary" in (tmp_path / "report/report.html").read_text()


@pytest.mark.slow
def test_two_giants_have_their_published_orbit_and_no_planet_between_them(real_data):
    """Their spectra share errors, which orbits of 0.6 and 3.9 d would fit."""
    with open(real_data / "binaries/answers.csv") as file:
        (row,) = (row for row in csv.DictReader(file) if row["star"] == "KIC9246715")
    (orbit,) = jaxrv.fit(jaxrv.read(real_data / "binaries/KIC9246715.csv")).summary()["planets"]
    for name, title in (("period", "P"), ("k", "K1"), ("k2", "K2"), ("e", "e")):
        assert abs(orbit[name]["median"] - float(row[title])) < 1.5 * (orbit[name]["upper"] - orbit[name]["lower"])
