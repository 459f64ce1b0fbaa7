import csv
import json
from pathlib import Path

import common
import numpy as np
import pytest
from reproduce_hou2012 import compare
from simulated import inferred

import jaxrv

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_every_format_is_read_as_described(real_data):
    with (real_data / "formats/expected.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 25
    for row in rows:
        data = jaxrv.read(real_data / "formats" / row["file"])
        expected = [
            float(row[name]) for name in ("n_rows", "n_instruments", "first_time", "first_rv_ms", "first_err_ms")
        ]
        assert [len(data), len(data.instruments), data.time[0], data.rv[0], data.error[0]] == pytest.approx(
            expected, abs=1e-5
        ), row["file"]
        assert data.unit == row["velocity_unit_in_file"]


@pytest.mark.parametrize(
    ("star", "files", "options"),
    [
        ("HIP 36616", "hip36616*", {}),
        ("HIP 88048", "hip88048.vels", {}),
        ("HIP 88048", "hip88048.vels", {"method": "hou2012", "walkers": 200}),
    ],
)
@pytest.mark.slow
def test_the_papers_stars(real_data, star, files, options):
    result = jaxrv.fit(jaxrv.read(*real_data.glob(f"paper/{files}")), 2, noise="gaussian", **options)
    assert result.summary()["converged"]
    assert max(abs(ours - theirs) / sigma for _, ours, _, theirs, sigma in compare(star, result)) < 3


@pytest.mark.parametrize(
    ("files", "periods"),
    [
        ("paper/hip88048*", [530.0, 3185]),
        ("classics/51Peg.csv", [4.2308]),
        ("classics/HD80606.csv", [111.437]),
        ("classics/HD20782.csv", [597.06]),
        ("classics/HD45364.csv", [226.9, 342.9]),
    ],
)
@pytest.mark.slow
def test_published_planets_are_claimed(real_data, files, periods):
    planets = jaxrv.fit(jaxrv.read(sorted(real_data.glob(files))), len(periods)).summary()["planets"]
    np.testing.assert_allclose([each["period"]["median"] for each in planets], periods, rtol=0.01)
    assert {each["verdict"] for each in planets} == {"companion"}


@pytest.mark.slow
def test_a_gaussian_process_does_not_swallow_corot_7c(real_data):
    data = jaxrv.read(real_data / "classics/CoRoT-7.csv")
    (planet,) = jaxrv.fit(data, 1, model=jaxrv.Model(noise="rotation"), ess=500).summary()["planets"]
    assert planet["period"]["median"] == pytest.approx(3.698, abs=0.015) and planet["probability"] > 0.99
    assert planet["verdict"] == "companion" and "not settled" in planet["reasons"][0]
    # Three years part its two seasons. Quadrature at the best noise gives the neighbouring periods 18% and 10%.
    shares = {round(alias["period"], 3): alias["probability"] for alias in planet["aliases"][:2]}
    assert shares == pytest.approx({3.685: 0.18, 3.709: 0.10}, abs=0.07)


@pytest.mark.slow
def test_an_open_orbit_is_fitted_where_no_term_takes_its_place(real_data):
    """Rosenthal et al. (2021) give HD 181234 b a period of 7504 d."""
    (planet,) = jaxrv.fit(jaxrv.read(real_data / "survey/rv/HD181234.csv"), ess=500).summary()["planets"]
    assert planet["period"]["median"] == pytest.approx(7504, rel=0.03)


@pytest.mark.slow
def test_that_orbit_does_not_rest_on_any_one_row(real_data):
    data = jaxrv.read(real_data / "survey/rv/HD181234.csv")
    for row in range(0, len(data), 3):
        found = inferred(data[np.arange(len(data)) != row], most=1)
        assert found.theta.k == pytest.approx([150], rel=0.5) and found.theta.e == pytest.approx([0.75], abs=0.15), row


@pytest.mark.slow
def test_evidence_challenge(real_data, python):
    done = python(
        EXAMPLES / "evidence_challenge.py",
        real_data / "eprv3/rvs_0003.txt",
        "--bounds",
        real_data / "eprv3/prior_bounds_0003.txt",
    )
    found = np.array(list(json.loads(done.stdout.splitlines()[-1]).values()))[:, 0]
    assert (
        np.abs(found - [-169.645, -161.849, -156.16, -157.686]) < [0.02, 0.05, 0.3, 0.3]
    ).all()  # Nelson et al. 2020


@pytest.mark.slow
def test_a_giant_beside_a_strong_drift_has_its_published_orbit(real_data):
    """Red noise can take the drift of HD 111232 c, and planet b then fits best at 1020 d."""
    summary = jaxrv.fit(jaxrv.read(real_data / "archives/harps/rv/HD111232.csv"), ess=500).summary()
    (giant,) = (each for each in summary["planets"] if 500 < each["period"]["median"] < 2000)
    assert [giant[name]["median"] for name in ("period", "k")] == pytest.approx([1169.1, 160.4], rel=0.01)
    # One large weight in the evidence for three planets must not make a companion of the small signal at 19.7 d.
    assert [x for x in summary["planets"] if x["verdict"] == "companion" and x["period"]["median"] < 2000] == [giant]


@pytest.mark.slow
def test_an_orbit_is_not_stated_under_a_number_of_planets_that_is_unlikely(real_data):
    """In its later rows HD 190406's brown dwarf fits as a trend and 2500 d, unless a weak signal joins it."""
    data = jaxrv.read(real_data / "survey/rv/HD190406.csv")
    summary = jaxrv.fit(data[np.argsort(data.time)[len(data) // 2 :]], ess=500).summary()
    (dwarf,) = (each for each in summary["planets"] if each["verdict"] == "companion")
    assert dwarf["k"]["median"] == pytest.approx(529, abs=2 * (dwarf["k"]["upper"] - dwarf["k"]["lower"]))


@pytest.mark.slow
def test_seeds_agree_on_the_evidence_of_a_planet_that_roams_past_two_others(real_data):
    from evidence_challenge import evidences

    (one, error), (other, _) = (evidences(real_data / "eprv3/rvs_0003.txt", None, seed)["3"] for seed in (0, 1))
    assert one == pytest.approx(other, abs=4 * 2**0.5 * error)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_minor_alias_of_a_strong_signal_has_its_weight(real_data, seed):
    """The truth is from three million draws over all periods, by plain importance sampling. It is good to 0.01."""
    result = jaxrv.fit(jaxrv.read(next(real_data.glob("archives/literature/rv/WASP-21.*"))), seed=seed)
    shares = [np.mean(np.abs(result.posterior["period"] - period) < 0.02) for period in (4.322, 1.296, 4.371)]
    assert shares == pytest.approx([0.716, 0.205, 0.049], abs=0.025)
    assert result.summary()["log_evidence"]["1"]["value"] == pytest.approx(-75.69, abs=0.06)


@pytest.mark.slow
def test_a_long_orbit_that_red_noise_holds_does_not_bend_a_planets_period(real_data):
    """HD 44219 b has a period of 472 +/- 6 d (Naef et al. 2010). Beside red noise alone it fits at 450 d."""
    summary = jaxrv.fit(jaxrv.read(real_data / "archives/harps/rv/HD44219.csv"), ess=500).summary()
    assert summary["planets"][0]["period"]["median"] == pytest.approx(472, abs=12)


@pytest.mark.parametrize(
    ("file", "seed", "orbits"),
    [
        ("harps/rv/HD39091.csv", 4, [(289.74, 108, 0.82, 2.05, 2460093.4)]),  # five times the period fits too
        ("harps/rv/GJ729.csv", 2, [(577.71, 79, 0.77, 0.5, 2460324.5)]),  # and here one orbit fewer across a gap
        (
            "literature/rv/GJ581.tbl",  # and here half of it, with a second planet to correct that
            0,
            [(34.97, 58, 0.8, 1.41, 2460023.15), (181.38, 25, 0.09, -2.73, 2460081), (492.48, 53, 0.26, 3.05, 2460017)],
        ),
    ],
)
@pytest.mark.slow
def test_a_simulated_orbit_whose_periastra_are_seldom_seen_has_its_own_period(real_data, file, seed, orbits):
    data = common.simulate(np.random.default_rng(seed), jaxrv.read(real_data / "archives" / file).time, orbits)
    planets = jaxrv.fit(data, ess=300).summary()["planets"]
    claimed = [each["period"]["median"] for each in planets if each["verdict"] == "companion"]
    assert claimed == pytest.approx([orbit[0] for orbit in orbits], rel=0.01)
