"""What people know beforehand, and the ways in which they get it wrong."""

import common
import numpy as np
import pytest
from astropy.time import Time
from scipy import stats
from scipy.special import softmax
from simulated import inferred
from test_discovery import star

import jaxrv
from jaxrv import Model, Planet
from jaxrv.cli.options import parser
from jaxrv.data.times import in_own_system
from jaxrv.priors import LogUniform, Normal, Uniform
from jaxrv.search import resolution

PERIOD, TRANSIT, RANDOM = 1.8317, 2460101.25, np.random.default_rng


def circular(k, period=PERIOD):
    return period, k, 0.0, np.pi / 2, TRANSIT


def listed(**choices):
    return Model(planets=[Planet(**{"period": PERIOD, "t_conjunction": TRANSIT, "e": 0} | choices)])


@pytest.mark.slow
def test_a_transit_and_a_radius_give_a_density():
    (transit,) = parser().parse_args(["fit", "--transit", f"{PERIOD},{TRANSIT - 2457000}+-0.001,2"]).transit
    result = jaxrv.fit(star([circular(5.0)]), transits=[transit], star_mass=1.0)
    (planet,) = result.summary()["planets"]
    assert planet["detected"] and planet["k"]["median"] == pytest.approx(5, abs=4 * 0.26)
    # The Earth moves the Sun by 8.95 cm/s, and has a density of 5.50 g/cm^3 at its equatorial radius.
    mass = planet["k"]["median"] / 0.0895 * (PERIOD / 365.25) ** (1 / 3)
    assert [planet[name]["median"] for name in ("mass_earth", "density")] == pytest.approx(
        [mass, 5.5 * mass / 8], rel=0.005
    )
    assert r"M_\oplus" in result.table("latex") and "M_Jup" not in result.table()


@pytest.mark.parametrize("low", [0, -20])
@pytest.mark.slow
def test_an_unseen_planet_gets_the_limit_of_the_closed_form(low):
    data = star([], jitter=0)
    model = Model(planets=listed(k=Uniform(low, 20) if low else None).planets, jitter=0, noise="gaussian")
    result = jaxrv.fit(data, 1, model=model, star_mass=1.0)
    (planet,) = result.summary()["planets"]
    wave = common.velocity(data.time, *circular(1.0))
    wave, size = wave - wave.mean(), result.summary()["min_ess"]
    mean, error = wave @ data.rv / (wave @ wave), (wave @ wave) ** -0.5
    truth = stats.truncnorm((low - mean) / error, np.inf, mean, error)
    assert truth.cdf(planet["k_upper"]) == pytest.approx(0.95, abs=5 * np.sqrt(0.05 / size))
    assert (result.posterior["k"].min() < 0) == (low < 0) and not planet["detected"]
    assert planet["verdict"] == "not detected" and "no companion" in result.table() and "< " in result.table("latex")


@pytest.mark.parametrize(("shift", "cause"), [(0, None), (PERIOD / 2, "antiphase"), (-7000, "adding 7000 ")])
def test_an_ephemeris_is_checked_against_the_velocities(shift, cause):
    plain = star([circular(20.0)])
    data = jaxrv.RVData(plain.time - 2450000, plain.rv, plain.error, time_offset=2450000)
    problem, _, account, _ = inferred(data, listed(t_conjunction=TRANSIT - 2450000 + shift), most=1)
    warnings = account.warnings
    assert [cause in text for text in warnings] == [True] * bool(cause)
    assert (problem.known[0].timed is None) == bool(cause)


@pytest.mark.parametrize("anomaly", [0, 15])
def test_rows_in_transit_are_set_aside_only_if_they_disagree(anomaly):
    random, during = RANDOM(0), np.linspace(-0.05, 0.05, 12)
    plain = common.simulate(random, np.append(TRANSIT + during, common.nights(random, 40)), [circular(50.0)])
    rv = plain.rv - anomaly * np.pad(np.sin(np.pi * during / 0.055), (0, 40))
    aside = inferred(jaxrv.RVData(plain.time, rv, plain.error), listed(), most=1).account.rows
    assert [row for row, reason in aside.items() if reason.kind == "in transit"] == list(range(12 * bool(anomaly)))


@pytest.mark.slow
def test_visits_do_not_smear_a_fast_orbit():
    time = (TRANSIT + np.arange(4)[:, None] * 3 + np.arange(30) / 140).ravel()
    data = common.simulate(RANDOM(0), time, [circular(60.0, 0.17)], jitter=0)
    k = jaxrv.fit(data, 1, transits=[(0.17, (TRANSIT, 1e-4))]).summary()["planets"][0]["k"]
    assert k["median"] == pytest.approx(60, abs=4 * np.sqrt(2 / 120))


@pytest.mark.slow
def test_a_period_of_hours_beats_its_daily_alias():
    (planet,) = jaxrv.fit(star([circular(12.0, 0.3071)])).summary()["planets"]
    assert planet["period"]["median"] == pytest.approx(0.3071, abs=1e-4) and planet["verdict"] == "companion"


def test_an_ordinary_star_is_not_searched_again():
    found = inferred(jaxrv.example())
    now = resolution.first(found.problem)
    assert resolution.finer(found.hypotheses[:3], Model(), now) == now


@pytest.mark.slow
def test_with_no_information_the_eclipse_and_the_root_of_e_keep_their_priors():
    silent = jaxrv.RVData(TRANSIT + np.linspace(0, 300, 40), np.zeros(40), np.full(40, 1e7))
    eclipse, sine = Normal(TRANSIT + 0.53 * PERIOD, 0.003), Normal(0.3, 0.03)
    planets = listed(e=None, k=Uniform(0, 5), t_eclipse=eclipse, sqrt_e_sin_omega=sine).planets
    result = jaxrv.fit(silent, 1, model=Model(planets=planets, noise="gaussian"))
    e, omega, periastron = (result.posterior[name].ravel() for name in ("e", "omega", "t_periastron"))
    behind = (jaxrv.conjunction_time(periastron, PERIOD, e, omega + np.pi) - TRANSIT) % PERIOD + TRANSIT
    # The two priors multiply the flat one on the disc, which tilts each by a small part of its width.
    for values, prior in ((behind, eclipse), (np.sqrt(e) * np.sin(omega), sine)):
        assert (values.mean(), values.std()) == (
            pytest.approx(prior.mean, abs=0.2 * prior.sd),
            pytest.approx(prior.sd, rel=0.08),
        )


def test_angles_in_degrees_and_cut_priors():
    with pytest.raises(jaxrv.InputError, match="omega_degrees"):
        jaxrv.fit(star([]), model=Model(planets=[Planet(omega=Normal(90, 5))]))
    model = Model(planets=[Planet(omega_degrees=Normal(90, 18), e=Normal(0, 0.1))])
    problem, _, account, _ = inferred(star([]), model, most=1)
    assert (problem.known[0].omega.mean, problem.known[0].omega.sd) == pytest.approx((np.pi / 2, np.pi / 10))
    assert "prior on e was cut" in account.notes[0]


@pytest.mark.parametrize("offset", [0, 2450000, 2457000])
def test_a_time_is_the_same_however_it_is_written(offset):
    data = jaxrv.RVData(TRANSIT - offset + np.arange(3.0), np.zeros(3), np.ones(3))
    for time in (TRANSIT, Time(TRANSIT, format="jd", scale="tdb").utc, TRANSIT - (offset or 2457000)):
        assert in_own_system(data, time) == pytest.approx(TRANSIT - offset, abs=1e-8)
    assert np.isnan(in_own_system(data, np.ma.array([TRANSIT, 0], mask=[0, 1]))).tolist() == [False, True]


@pytest.mark.slow
def test_four_rows_give_the_periods_of_rejection_sampling():
    random, count = RANDOM(1), 1_500_000
    data = common.simulate(random, TRANSIT + np.array([0, 9.3, 31.9, 77.2]), [circular(30.0, 23.0)], 5.0, 0)
    search = Planet(period=LogUniform(5, 200), k=Uniform(0, 60), e=0)
    result = jaxrv.fit(data, 1, model=Model(search=search, jitter=0, offset=Normal(0, 10)))
    period, k, phase = (prior.quantile(random.random((count, 1))) for prior in (search.period, search.k, Uniform(0, 1)))
    curves = k * np.cos(2 * np.pi * ((data.time - TRANSIT) / period + phase))
    weight = softmax(stats.multivariate_normal.logpdf(data.rv - curves, cov=25 * np.eye(4) + 100))
    kept = period[random.random(count) < weight / weight.max(), 0]
    distance = stats.ks_2samp(kept, result.posterior["period"].ravel()).statistic
    assert distance < 2.2 * np.sqrt(1 / len(kept) + 1 / result.summary()["min_ess"])


@pytest.mark.slow
@pytest.mark.parametrize(("k", "is_giant"), [(20.0, True), (3.0, False)])
def test_a_transiting_giant_has_the_giants_prior_on_e(k, is_giant):
    orbit = 15.2, k, 0.5 * is_giant, 1.0, jaxrv.periastron_time(TRANSIT, 15.2, 0.5 * is_giant, 1.0)
    data = common.simulate(RANDOM(0), common.nights(RANDOM(0), 25, 300), [orbit], 4.0)
    result = jaxrv.fit(data, 1, transits=[(15.2, TRANSIT)], ess=500)
    assert (result.fitted_model.planets[0].e == jaxrv.priors.KIPPING_2013) == is_giant
    assert result.summary()["planets"][0]["e"]["median"] == pytest.approx(orbit[2], abs=0.15)
