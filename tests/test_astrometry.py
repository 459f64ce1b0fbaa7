"""Orbits on the sky, the likelihood of each kind of astrometry, and whole fits, against independent simulations."""

import json

import astrometry as study
import common
import jax
import numpy as np
import pytest
import simulations
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax
from simulations import DWARF, GAIA, HIPPARCOS, PLANET, Companion, Star

import jaxrv
from jaxrv.cli.main import main
from jaxrv.keys import Key
from jaxrv.model.astrometry.imaging import Pull
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.orbits import sky
from jaxrv.search.fits import explore, without_planets
from jaxrv.search.trials import with_another_planet

RANDOM = np.random.default_rng
GIANT = Companion(2400.0, 9.0, 0.3, 1.0, 2457100.0, np.radians(35), np.radians(120))


def truth(problem, star, **geometry):
    """Give the star's own parameters as one draw."""
    period, k, e, omega, periastron = np.reshape([x.orbit(star.mass) for x in star.companions], (-1, 5)).T[:, None]
    geometry |= {"star_mass": star.mass, "parallax": star.parallax}
    extras = {name: np.degrees([[getattr(each, name) for each in star.companions]]) for name in ("inclination", "node")}
    phase, linear = 2 * np.pi * (problem.epoch - periastron) / period, np.zeros((1, len(problem.columns)))
    own = {name: np.array([[x]]) for name, x in geometry.items()}
    return Parameters(period, k, e, omega, phase, linear, {"jitter": np.ones((1, len(problem.members)))}, own, extras)


def misfit(problem, theta, kind):
    (observed,) = problem.observations
    return observed.misfits(theta)[kind]


def chi_squared(*arguments):
    return (misfit(*arguments).standardised ** 2).sum()


def written(folder, star, seed=0, noise=1.0, nights=40):
    """Write a star's velocities and its row of the catalogue, and give its scans."""
    random = RANDOM(seed)
    scans = [simulations.random_scans(random, *mission) for mission in (HIPPARCOS, GAIA)]
    common.write(star.velocities(random, common.nights(random, nights, 6000) - 6000), folder / "rv.csv")
    simulations.write_rows(folder / "hgca.csv", simulations.catalogue_row(random, star, *scans, noise))
    return scans


def bound(data, planets, **options):
    return Problem(data, jaxrv.Model(planets=planets, noise="gaussian", star_mass=1.0, **options))


@given(st.integers(0, 10_000))
def test_the_track_and_the_state_follow_from_the_elements(seed):
    random = RANDOM(seed)
    own = simulations.random_companion(random, *random.uniform((50, 1, 0.02), (30_000, 5000, 0.95)))
    (period, k, e, omega, periastron), time = own.orbit(0.8), np.linspace(-4000, 4000, 9)
    orbit = sky.Orbits._make(np.reshape([period, k, e, omega, -2 * np.pi * periastron / period, *own[-2:]], (7, 1, 1)))
    system, (whole, reflex) = sky.System(orbit, np.array([[0.8]]), np.array([[20.0]])), own.sizes(0.8)
    np.testing.assert_allclose(system.light(time)[0] / (20 * reflex), own.direction(time), atol=1e-6)
    np.testing.assert_allclose(system.places(time)[0, 0] / (20 * whole), -own.direction(time), atol=1e-5)
    state = sky.to_state(orbit, np.array(0.8), 100.0)
    away = state[5].item() * simulations.AU_A_YEAR * reflex / whole
    assert away == pytest.approx(common.velocity(np.array(100.0), *own.orbit(0.8)), abs=1e-5 * k)
    back = sky.from_state(state, np.array(0.8), 100.0)[0]
    np.testing.assert_allclose(np.exp(1j * np.ravel(back[3:])), np.exp(1j * np.ravel(orbit[3:])), atol=1e-6)
    np.testing.assert_allclose(np.ravel(back[:3]), np.ravel(orbit[:3]), rtol=1e-8)


def test_a_state_has_the_volume_that_its_derivatives_give(float64):
    state = np.array([3.0, -5.0, 2.0, 1.1, 0.4, -0.9, -2.0])
    slopes = jax.jit(jax.jacfwd(lambda x: jax.numpy.stack(sky.from_state(x, 0.9, 30.0)[0])))(state)
    assert sky.from_state(state, 0.9, 30.0)[1] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-9)


def test_a_companion_as_bright_for_its_mass_as_the_star_hides_the_motion():
    period, k, e, omega, _ = (twin := DWARF._replace(mass=0.5 / simulations.JUPITER)).orbit(1.0)
    orbit = sky.Orbits._make(np.reshape([period, k, e, omega, 0.3, *twin[-2:]], (7, 1, 1)))
    dark, time = sky.System(orbit, np.ones((1, 1)), np.ones((1, 1))), np.arange(5) * 1000.0
    assert np.abs(dark._replace(flux_ratio=np.array([[0.5]])).light(time)).max() < 1e-5 * np.abs(dark.light(time)).max()


def test_with_the_scans_the_proper_motions_are_exact_and_without_them_the_doubt_covers_the_error(tmp_path):
    misses = []
    for seed in range(40):
        star = Star(1.0, 40.0, (simulations.random_companion(RANDOM(seed), 1000.0 + 100 * seed, 200.0, 0.3),))
        scans = [jaxrv.data.astrometry.Scans(*each, np.ones(60)) for each in written(tmp_path, star, seed, 0.0, 8)]
        data = jaxrv.read(tmp_path / "rv.csv", astrometry=tmp_path / "hgca.csv")
        problem = bound(data, [jaxrv.Planet()])
        misses.append(chi_squared(problem, truth(problem, star), "proper_motions"))
        data.astrometry = type(data.astrometry)(data.astrometry.motions, *scans, parallax=(40.0, 0.0))
        exact = misfit(bound(data, [jaxrv.Planet()]), truth(problem, star), "proper_motions")
        assert np.abs(exact.left_over).max() < 1e-3
    # Four numbers are left. These scans are more even than real ones, so the doubt is on the cautious side.
    assert 0.5 < np.mean(misses) < 4


def test_the_epochs_likelihood_is_the_dense_one(tmp_path):
    star, scans = Star(1.0, 15.0, (PLANET,), (0, 0)), simulations.random_scans(RANDOM(0), GAIA[0], 5.0)
    problem = bound(
        jaxrv.read(astrometry=simulations.write_epochs(RANDOM(1), star, scans, tmp_path / "w")), [jaxrv.Planet()]
    )
    epochs, found = problem.data.astrometry.epochs, truth(problem, star, astrometric_jitter=0.05)
    design = 1000 * np.array(
        [x(epochs.angle) * t for t in (1, (epochs.time - epochs.time.mean()) / 365.25) for x in (np.sin, np.cos)]
    )
    left = epochs.along - simulations.along_scans(star, (epochs.time, epochs.angle, epochs.parallax_factor))
    whole = design.T @ design + np.diag(epochs.error**2 + 0.05**2)
    wanted = -(left @ np.linalg.solve(whole, left) + np.linalg.slogdet(2 * np.pi * whole)[1]) / 2
    assert misfit(problem, found, "epochs").log_likelihood[0] == pytest.approx(wanted, abs=1e-3)


def test_an_image_has_the_inner_companion_taken_off_and_its_angle_wrapped(tmp_path):
    star, time = Star(1.0, 80.0, (GIANT._replace(mass=40.0), DWARF)), 2450000 + np.linspace(0, 14000, 12)
    path = simulations.write_images(RANDOM(0), star, time, tmp_path / "images.csv", error=0.5)
    problem = bound(jaxrv.read(astrometry=path, parallax=80.0), [jaxrv.Planet(imaged=0), jaxrv.Planet()])
    # The outer one orbits the star and the inner one together.
    theta, outer = (
        truth(problem, star._replace(companions=star.companions[::-1])),
        DWARF.orbit(1 + 40 * simulations.JUPITER),
    )
    theta.k[0, 0] = outer[1]
    assert 1e-3 < stats.chi2.cdf(chi_squared(problem, theta, "images"), 24) < 1 - 1e-3


def test_a_trend_pulls_the_star_across_the_sky(tmp_path):
    written(tmp_path, Star(1.0, 50.0, acceleration=(0.03, -0.04)), noise=0.0)
    problem = bound(jaxrv.read(tmp_path / "rv.csv", astrometry=tmp_path / "hgca.csv"), [], trend=1)
    theta = truth(problem, Star(1.0, 50.0), trend_tilt=45.0, trend_angle=np.degrees(np.arctan2(3, -4)))
    theta.linear[0, -1] = -0.05 / 50 * simulations.AU_A_YEAR / 365.25
    assert chi_squared(problem, theta, "proper_motions") < 0.1


def test_the_epochs_of_single_stars_give_no_evidence_for_a_companion(tmp_path, float64):
    for seed in range(4):
        scans = simulations.random_scans(RANDOM(seed), GAIA[0], 5.0)
        data = jaxrv.read(astrometry=simulations.write_epochs(RANDOM(seed), Star(1.0, 30.0), scans, tmp_path / "w"))
        problem = Problem(data, jaxrv.Model(noise="gaussian", star_mass=1.0))
        single = explore(problem, without_planets(problem), Key(0))
        assert with_another_planet(problem, single.theta, Key(0)).log_evidence < single.log_evidence + 1


@pytest.mark.slow
def test_the_mirror_modes_and_the_mass_are_those_of_a_grid(tmp_path):
    written(tmp_path, Star(1.0, 20.0, (GIANT,)), seed=1)
    data = jaxrv.read(tmp_path / "rv.csv", astrometry=tmp_path / "hgca.csv")
    result, alone = (jaxrv.fit(x, 1, noise="gaussian", star_mass=1.0) for x in (data, data.without_astrometry()))
    # The velocities' own draws, with isotropic angles, weighted by the astrometry.
    random, draws = RANDOM(0), alone.fitted.some(4000)
    draws = draws.take(random.integers(4000, size=200_000))
    angles = np.degrees(np.arccos(random.uniform(-1, 1, (200_000, 1)))), random.uniform(0, 360, (200_000, 1))
    geometry = {"star_mass": 1 + 0 * angles[0], "parallax": data.astrometry.parallax[0] + 0 * angles[0]}
    draws = draws._replace(geometry=geometry, extras={"inclination": angles[0], "node": angles[1]})
    weight = softmax(result.fitted.sky.log_likelihood(draws))
    ours, count = result.posterior["inclination"].ravel(), 1 / (weight @ weight + 1 / result.summary()["min_ess"])
    assert 0.05 < weight @ (angles[0][:, 0] > 90) < 0.95 and count > 300
    for edge in np.quantile(ours, [0.1, 0.3, 0.5, 0.7, 0.9]):
        assert np.mean(ours < edge) == pytest.approx(weight @ (angles[0][:, 0] < edge), abs=2 / count**0.5)
    planet = result.summary()["planets"][0]
    assert planet["inclination"]["median"] + planet["mirror_inclination"]["median"] == pytest.approx(180, abs=15)
    assert abs(result.posterior["mass"].mean() - GIANT.mass) < 3 * result.posterior["mass"].std()


@pytest.mark.slow
def test_epochs_alone_find_a_planet_blind_and_every_output_works(tmp_path, capsys):
    simulations.write_examples(tmp_path)
    path, out = tmp_path / "epochs.txt", tmp_path / "out"
    assert main(["fit", f"--astrometry={path}", "--star-mass=0.7,0.02", "--ess=500", f"--out={out}"]) == 0
    assert "could not" not in capsys.readouterr().err and (out / "sky.pdf").exists()
    result, summary = jaxrv.load(out), json.loads((out / "summary.json").read_text())
    (planet,) = summary["planets"]
    assert planet["verdict"] == "companion" and summary["astrometry"]["parallax"]["median"] == pytest.approx(
        15, abs=0.1
    )
    for name, value in {"period": 430, "mass": 12, "inclination": 115, "node": 70}.items():
        assert abs(planet[name]["median"] - value) < 2 * (planet[name]["upper"] - planet[name]["lower"]), name
    assert result.to_arviz(predictive=True)["posterior"]["inclination"].dims == ("chain", "draw", "planet")
    assert jaxrv.read_model(out / "fitted-model.toml").planets[0].node == result.fitted_model.planets[0].node
    assert result.sample_more(1000).summary()["planets"][0]["mass"]["median"] == pytest.approx(
        planet["mass"]["median"], rel=0.02
    )
    with pytest.raises(jaxrv.InputError, match="only astrometry"):
        jaxrv.limits(result)
    swings = np.ptp(result.predict(2457000 + np.arange(430.0), 200), axis=1)  # which scatter by a quarter
    assert np.median(swings) == pytest.approx(2 * planet["k"]["median"], rel=0.1)
    target = result.target()
    with jax.enable_x64(True):
        assert np.abs(jax.jit(jax.grad(target.log_density))(target.position)).max() < 5
        assert float(target.parameters(target.position)["inclination"][0]) == pytest.approx(115, abs=10)


@pytest.mark.slow
def test_an_imaged_dwarf_is_weighed_and_its_place_foretold(tmp_path):
    simulations.write_examples(tmp_path)
    data = jaxrv.read(tmp_path / "dwarf.csv", astrometry=sorted(tmp_path.glob("dwarf-*")))
    result = jaxrv.fit(data, 1, noise="gaussian", star_mass=(1.0, 0.05), ess=500)
    assert result.summary()["converged"] and not result.summary()["warnings"]
    for name, value in {"mass": 60, "inclination": 125, "node": 250}.items():
        assert abs(result.posterior[name].mean() - value) < 3.5 * result.posterior[name].std() < 0.15 * value, name
    places, wanted = (
        result.predict(2461500.0, companion="b")[:, 0],
        -40 * DWARF.sizes(1.0)[0] * DWARF.direction(np.array(2461500.0)),
    )
    assert (np.abs(places.mean(0) - wanted) < 3.5 * places.std(0)).all() and places.std(0).max() < 20
    assert len(jaxrv.plots.sky_orbits(result).axes) == 3 and len(jaxrv.plots.proper_motions(result).axes) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("pulled", "words"), [(0.0, "its mass is a limit"), (0.4, "disagree")])
def test_a_star_that_stays_still_gives_a_limit_and_one_that_is_pulled_a_warning(tmp_path, pulled, words):
    written(
        tmp_path, Star(1.0, 20.0, (GIANT._replace(mass=1.0, period=1500.0, inclination=1.4),), acceleration=(pulled, 0))
    )
    data = jaxrv.read(tmp_path / "rv.csv", astrometry=tmp_path / "hgca.csv")
    summary = jaxrv.fit(data, 1, noise="gaussian", star_mass=1.0, ess=300).summary()
    assert words in " ".join(summary["warnings"] + summary["planets"][0]["astrometry_notes"])
    assert pulled or (1 < summary["planets"][0]["mass_upper"] < 3 and not summary["warnings"])


@pytest.mark.slow
def test_a_drift_that_the_proper_motions_show_too_is_a_distant_companion(tmp_path):
    wide = Companion(25_000.0, 40.0, 0.2, 1.0, 2460000.0, np.radians(50), np.radians(120))
    written(tmp_path, Star(1.0, 60.0, (wide,)), nights=60)
    result = jaxrv.fit(jaxrv.read(tmp_path / "rv.csv", astrometry=tmp_path / "hgca.csv"), star_mass=1.0, ess=300)
    assert "distant companion" in result.table().splitlines()[0]
    assert 0.005 < np.mean(result.posterior["mass"] < wide.mass) < 0.995


def test_a_wide_companions_coordinates_have_the_volume_that_their_derivatives_give(float64):
    position, star = np.array([0.3, -1.1, 0.7, 0.4, 0.5, -0.3, 3.0]), Parameters.without_planets(np.ones((1, 0)), {})
    star = star._replace(geometry={"star_mass": np.ones((1, 1))})
    slopes, volume = jax.jacfwd(lambda x: Pull(0.0).decode(x[:, None], star), has_aux=True)(position)
    assert volume[0] == pytest.approx(np.linalg.slogdet(slopes[:, 0])[1], abs=1e-8)


@pytest.mark.slow
def test_gaia_bh3(real_data):
    folder = real_data / "astrometry/GaiaBH3"
    data = jaxrv.read(folder / "rv.csv", astrometry=study.files_of(folder))
    (hole,) = jaxrv.fit(data, star_mass=(0.76, 0.05), ess=500).summary()["planets"]
    assert hole["mass"]["median"] * simulations.JUPITER == pytest.approx(32.7, abs=2 * 0.82)  # Panuzzo et al. 2024
    assert (hole["inclination"]["median"], hole["node"]["median"]) == pytest.approx((110.66, 136.2), abs=0.4)
