import common
import numpy as np
import pytest
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers
from scipy.special import ndtri

import jaxrv
from jaxrv import runtime
from jaxrv.model.parameters import Parameters
from jaxrv.planning import nights, sky
from jaxrv.planning.limits import inject
from jaxrv.planning.recovery import gain_of_red_noise, log_bayes_factors


@pytest.mark.slow
def test_an_injections_evidence_is_that_of_a_blind_fit():
    random = np.random.default_rng(0)
    data = common.simulate(random, common.nights(random, 60), [])
    result, orbits = (
        jaxrv.fit(data, 0),
        np.array([[12.3, 2.0, 0.1, 1, 0], [140, 2.6, 0.4, 2, 1], [3.1, 2.4, 0, 0, 2]]),
    )
    with runtime.numerics():
        given = (
            result.fitted.problem,
            result.fitted.best,
            Parameters(*orbits.T[..., None], np.empty((3, 0)), {}),
            random,
        )
        quick = log_bayes_factors(*given) - gain_of_red_noise(*given)[0]
    for (period, *shape, phase), ours in zip(orbits, quick, strict=True):
        signal = common.velocity(data.time, period, *shape, result.fitted.problem.epoch - period * phase / (2 * np.pi))
        none, one = jaxrv.evidences(jaxrv.RVData(data.time, data.rv + signal, data.error), 1)
        assert ours == pytest.approx(one.value - none.value, abs=1.5) and ours > 2


@pytest.mark.slow
def test_completeness_rises_with_k_and_dips_at_a_year(fitted):
    found = jaxrv.limits(fitted)
    assert found.completeness(8, 0.8) < 0.02 and found.completeness(8, 10) > 0.98
    assert found.completeness(365, 6) < 0.5 < found.completeness(8, 6)


def test_information_has_its_closed_forms(float64):
    normal = ndtri((np.arange(2000) + 0.5) / 2000)
    mean = np.array([0 * normal, 2 * normal, 100.0 * (normal > 0)])
    found = nights.information(mean, 1.0, np.random.default_rng(0).permutation(normal))
    np.testing.assert_allclose(found, [0, np.log2(5) / 2, 1], atol=0.06)


def test_the_best_time_catches_a_periastron():
    random, orbit = np.random.default_rng(1), (100.0, 60, 0.8, 0.3, 2460050.0)
    data = common.simulate(random, common.nights(random, 40), [orbit])
    best = jaxrv.plan(jaxrv.fit(data, 1), 2461100, 2461200).time[0]
    assert best == pytest.approx(2461150, abs=3)


def test_the_sky_is_astropys():
    time, site = (
        Time(2458000 + np.linspace(0, 300, 400), format="jd"),
        coordinates.EarthLocation(lat=-29.26 * units.deg, lon=-70.73 * units.deg),
    )
    with iers.conf.set_temp("auto_download", False):
        frame = coordinates.AltAz(obstime=time, location=site)
        star, sun = (
            each.transform_to(frame).alt.deg
            for each in (coordinates.SkyCoord(270, -10, unit="deg"), coordinates.get_sun(time))
        )
    clear = (np.abs(star - 30) > 0.1) & (np.abs(sun + 12) > 0.1)
    ours = sky.observable(time.jd, (270, -10), (-29.26, -70.73))
    assert ours.sum() > 20 and (ours == ((star > 30) & (sun < -12)))[clear].all()


def test_a_plan_keeps_to_the_sky_and_to_the_datas_times(fitted):
    place = {"coordinates": (100, -20), "site": (-29.26, -70.73)}
    found = jaxrv.plan(fitted, "2027-01-01", "2027-02-01", **place)
    assert sky.observable(found.time, **place).all() and len(set(found.time.astype(int))) == 10
    assert abs(Time(found.dates[0]).jd - found.time[0]) < 1e-3
    with pytest.raises(jaxrv.InputError, match="never"):
        jaxrv.plan(fitted, "2027-01-01", "2027-02-01", coordinates=(0, 85), site=place["site"])


@pytest.mark.slow
def test_a_slow_injection_does_not_pay_for_both_red_noise_and_a_trend():
    random = np.random.default_rng(0)
    data = common.simulate(random, common.nights(random, 60, 3000), [], error=2.0, jitter=2.0)
    orbits, probability = inject(jaxrv.fit(data, ess=200), *np.array([[2500.0], [20.0], [0.1]]), random)
    blind = jaxrv.fit(data.with_rv(data.rv + common.velocity(data.time, *orbits.values())), ess=200)
    assert [each["verdict"] for each in blind.summary()["planets"]] == ["companion"] and probability > 0.99
