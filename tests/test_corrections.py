"""What may be amiss with astrometry is weighed by the search, and mended. Each test has a clean twin or a truth."""

import common
import numpy as np
import pytest
import simulations
from astropy.table import Table
from simulations import JUPITER, Companion, Star

import jaxrv
from jaxrv.report import methods

pytestmark = pytest.mark.slow
RANDOM = np.random.default_rng
WIDE = Companion(6000.0, 400.0, 0.3, 2.0, 2456500.0, np.radians(65), np.radians(120))
STAR = Star(1.0, 35.0, (WIDE,))
TIME = 2455000 + np.linspace(0, 4200, 12)
SCANS = simulations.random_scans(RANDOM(1), 2457900.0, 5.0, 70)


@pytest.fixture
def images(tmp_path):
    return Table.read(simulations.write_images(RANDOM(0), STAR, TIME, tmp_path / "images.csv", error=0.7))


def fitted(*velocities, parallax=(35.0, 0.03), star_mass=(1.0, 0.02), planets=1, model=None, **read):
    data = jaxrv.read(*velocities, parallax=parallax, **read)
    return jaxrv.fit(data, planets, model=model, star_mass=star_mass, ess=300)


def terms(result):
    return [term["name"] for term in result.summary()["terms"]]


def sigmas(quantity, truth):
    return abs(quantity["median"] - truth) / ((quantity["upper"] - quantity["lower"]) / 2)


def as_table(data):
    return Table({"bjd": data.time, "rv [m/s]": data.rv, "rv_err [m/s]": data.error})


def test_clean_images_get_no_correction_and_a_turned_one_is_turned_back(images):
    clean = fitted(astrometry=images)
    images["pa"][7] = (images["pa"][7] + 180) % 360
    mended = fitted(astrometry=images)
    assert terms(clean) == [] and terms(mended) == ["turned_image"] and "image 7 " in mended.fitted_model.corrections[0]
    assert sigmas(mended.summary()["planets"][0]["mass"], clean.summary()["planets"][0]["mass"]["median"]) < 0.5
    again = fitted(astrometry=images, model=mended.fitted_model)
    assert sigmas(again.summary()["planets"][0]["mass"], WIDE.mass) < 3
    wrong = fitted(astrometry=images, model=jaxrv.Model(forbid=["corrections"]))
    assert "chi-squared" in " ".join(wrong.summary()["warnings"])


@pytest.mark.parametrize("rows", [[1], [5], [6], [6, 7], [1, 3, 6, 9]])
def test_just_the_images_that_were_turned_are_turned_back(images, rows):
    images["pa"][rows] += 180
    result = fitted(astrometry=images)
    assert sorted(int(name.split()[1]) for name in result.fitted_model.corrections) == rows
    assert set(terms(result)) == {"turned_image"} and sigmas(result.summary()["planets"][0]["period"], 6000) < 3


@pytest.mark.parametrize("seed", range(8))
def test_wrong_images_of_several_kinds_are_told_apart_on_any_orbit(seed, tmp_path):
    random = RANDOM([7, seed])
    companion = simulations.random_companion(random, 4000 * 15 ** random.random(), 100.0, 0.7 * random.random())
    time = 2455000 + np.sort(random.uniform(0, 4500, 12))
    table = Table.read(simulations.write_images(random, Star(1.0, 35.0, (companion,)), time, tmp_path / "images.csv"))
    mistyped, *turned = random.choice(12, 4, replace=False).tolist()
    table["sep"][mistyped] *= 1.5
    table["pa"][turned] += 180
    found = {int(name.split()[1]): name.split()[-1] for name in fitted(astrometry=table).fitted_model.corrections}
    assert found == {mistyped: "aside"} | dict.fromkeys(turned, "turned")


def test_a_separation_that_is_far_too_wide_does_not_bound_the_period(images):
    images["sep"][0] *= 3
    result = fitted(astrometry=images)
    assert terms(result) == ["bad_image"] and sigmas(result.summary()["planets"][0]["period"], 6000) < 3


def test_a_mistyped_separation_is_set_aside(images):
    images["sep"][3] += 60
    result = fitted(astrometry=images)
    assert terms(result) == ["bad_image"] and sigmas(result.summary()["planets"][0]["inclination"], 65) < 3


def test_a_second_cameras_north_and_scale_are_fitted(images):
    images["instrument"] = ["old"] * 7 + ["new"] * 5
    images["pa"][7:] += 0.9
    images["sep"][7:] *= 1.012
    result = fitted(astrometry=images)
    assert result.fitted_model.corrections == ("camera new",)
    assert sigmas(result.summary()["planets"][0]["inclination"], 65) < 3


def test_precise_images_with_seven_columns_are_not_taken_for_hipparcos_scans(images):
    images["instrument"], images["pa_err"] = ["camera"] * len(images), 0.05
    assert images.colnames[3:5] == ["pa_err", "object"]  # where the scans have a cosine and a sine
    found = jaxrv.read(astrometry=images, parallax=(35.0, 0.03)).astrometry
    assert found.hipparcos_scans is None and len(found.images.time) == len(images)


def test_a_background_star_is_doubted():
    years = np.arange(5.0)
    drift = {"raoff": 1500 - 90 * years, "decoff": 400 + 60 * years, "raoff_err": 5 + 0 * years}
    table = Table({"epoch": 57000 + 365 * years, "object": [1] * 5, "decoff_err": drift["raoff_err"]} | drift)
    (planet,) = fitted(astrometry=table).summary()["planets"]
    assert planet["verdict"] == "doubtful" and "faster than escape" in planet["reasons"][0]


@pytest.mark.parametrize("zero_point", [0.0, 21.0])
def test_a_companions_own_velocities_tell_the_node(images, zero_point):
    time = TIME[1::2] + 50
    own = -common.velocity(time, *WIDE.orbit(1.0)) / (WIDE.mass * JUPITER) / 1000 + zero_point
    images["rv"] = images["rv_err"] = np.nan
    for when, value in zip(time, own + RANDOM(2).normal(0, 0.1, len(time)), strict=True):
        blank = dict.fromkeys(images.colnames, np.nan)
        images.add_row(blank | {"epoch": when - 2400000.5, "object": 1, "rv": value, "rv_err": 0.1})
    with pytest.raises(jaxrv.InputError, match="--astrometry"):
        jaxrv.read(images)
    result = fitted(astrometry=images)
    assert sigmas(result.summary()["planets"][0]["node"], 120) < 3 and terms(result) == ["zero_point"] * bool(
        zero_point
    )


@pytest.mark.parametrize("parallax", [None, (33.0, 0.2)])
def test_a_double_lined_binary_needs_no_mass_or_parallax(images, parallax):
    time, random = 2455100 + np.linspace(0, 5500, 20), RANDOM(3)
    first = common.velocity(time, *WIDE.orbit(1.0))
    both = {"rv1 [m/s]": first, "rv2 [m/s]": -first / (WIDE.mass * JUPITER)}
    table = Table({"bjd": time} | {name: x + random.normal(0, 20, 20) for name, x in both.items()})
    table["rv1_err"] = table["rv2_err"] = 20.0
    summary = fitted(table, astrometry=images, parallax=parallax, star_mass=None).summary()
    assert max(sigmas(summary["star_mass"], 1.0), sigmas(summary["astrometry"]["parallax"], 35)) < 3
    assert sigmas(summary["planets"][0]["mass"], WIDE.mass) < 3 and summary["star_mass"]["upper"] < 1.06
    assert any("contradict the parallax" in text for text in summary["warnings"]) == bool(parallax)


def test_images_of_a_third_body_are_not_taken_for_the_pairs(images, tmp_path):
    close = common.double_lined(RANDOM(0), common.nights(RANDOM(1), 24, 400), (11.3, 40e3, 0.3, 1.0, 0.0), 0.8, 30.0)
    both = {f"rv{star} [m/s]": close.rv[close.component == star] for star in (1, 2)}
    table = Table({"bjd": close.time[close.component == 1]} | both)
    table["rv1_err"] = table["rv2_err"] = 30.0
    with pytest.raises(jaxrv.InputError, match="a third body"):
        fitted(table, astrometry=images)


def test_a_parallax_that_is_given_overrules_a_fitted_models(images):
    model = fitted(astrometry=images).fitted_model
    summary = fitted(astrometry=images, parallax=(34.0, 0.03), model=model).summary()
    assert sigmas(summary["astrometry"]["parallax"], 34) < 1


def epochs(star, extra=0.0):
    along = simulations.along_scans(star, SCANS) + extra + RANDOM(4).normal(0, 0.07, 70)
    return Table({"tcb": SCANS[0] - 2400000, "w": along, "sigw": [0.07] * 70, "psi": SCANS[1], "pf": SCANS[2]})


@pytest.mark.parametrize(("rows", "size"), [([2, 4, 36], 20.0), ([4, 16, 68, 69], 8.0), (range(3, 70, 9), 30.0)])
def test_bad_transits_are_set_aside_and_then_mislead_no_search(rows, size):
    """An orbit of half a year also fits, far less well, as one of a year with another parallax."""
    faint, added = Companion(181.8, 25.0, 0.5, 4.3, 2457146.0, 1.04, 5.03), np.zeros(70)
    added[rows] = size * (-1) ** np.arange(len(rows))
    result = fitted(astrometry=epochs(Star(0.7, 25.0, (faint,)), added), parallax=None, star_mass=(0.7, 0.02))
    assert sorted(int(name.split()[1]) for name in result.fitted_model.corrections) == list(rows)
    assert sigmas(result.summary()["planets"][0]["period"], faint.period) < 3.5


def test_a_companions_light_is_fitted():
    pair, light = WIDE._replace(period=700.0, mass=600.0), 0.1
    star, share = Star(1.0, 20.0, (pair,)), 600 * JUPITER / (1 + 600 * JUPITER)
    reflex = simulations.along_scans(star, SCANS) - simulations.along_scans(star._replace(companions=()), SCANS)
    table = as_table(star.velocities(RANDOM(5), common.nights(RANDOM(5), 25, 1500), 20.0))
    result = fitted(table, astrometry=epochs(star, -reflex * light / (1 + light) / share), parallax=None)
    (planet,) = result.summary()["planets"]
    assert max(sigmas(planet["mass"], 600), sigmas(planet["flux_ratio"], light)) < 3
    assert "Gaia Multilateral Agreement" in " ".join(methods.as_latex(result.fitted).split()).replace(
        "\\textit{Gaia}", "Gaia"
    )


def test_a_signal_in_the_scan_angle_is_no_companion_and_hides_none():
    ripple = 0.6 * np.cos(3 * SCANS[1] + 1) + 0.3 * np.sin(5 * SCANS[1])
    for companions in ((), (simulations.PLANET,)):
        table = epochs(Star(0.7, 25.0, companions), ripple)
        result = fitted(astrometry=table, parallax=None, star_mass=(0.7, 0.02), planets="auto")
        assert terms(result) == ["scan_angle"] and len(result.summary()["planets"]) == len(companions)
    assert sigmas(result.summary()["planets"][0]["period"], 430) < 3 and "Twin stars" in result.table()
