"""False-alarm probabilities, against astropy's and against simulated noise."""

import numpy as np
import pytest
import simulated
from astropy.timeseries import LombScargle
from scipy import stats

import jaxrv
from jaxrv.model.problem import Problem
from jaxrv.search import false_alarms
from jaxrv.search.fits import without_planets

TIME, ERROR = simulated.TIME, np.linspace(1, 2, simulated.COUNT)
RED = {"red_amplitude": np.array([4.0]), "red_time": np.array([20.0])}


def scanned(rv, **red):
    model = jaxrv.Model(noise="red" if red else "gaussian", jitter=0, nights="independent")
    problem = Problem(jaxrv.RVData(TIME, rv, ERROR), model)
    theta = without_planets(problem).take(0)._replace(noise={"jitter": np.zeros(1), **red})
    return false_alarms.scan(problem, theta, np.empty(0))


def test_white_noise_gives_astropys_power_and_levels():
    rv = ERROR * simulated.WHITE
    ours, theirs = scanned(rv), LombScargle(TIME, rv, ERROR)
    fast = ours.period < 100  # where the weak prior on the amplitude plays no part
    assert np.median(np.abs(ours.power[fast] - theirs.power(1 / ours.period[fast], method="slow"))) < 1e-4
    levels = [ours.level(each) for each in (0.1, 0.001)]
    expected = theirs.false_alarm_probability(levels, method="baluev", maximum_frequency=1 / ours.period[0])
    np.testing.assert_allclose(expected, [0.1, 0.001], rtol=0.02)


def test_red_noise_gives_honest_false_alarms_only_when_it_is_modelled():
    random, count = np.random.default_rng(0), 150
    covariance = np.diag(ERROR**2) + 16 * np.exp(-np.abs(TIME - TIME[:, None]) / 20)
    stars = random.multivariate_normal(0 * TIME, covariance, count)

    def alarms(stars, **red):
        return np.array([found.false_alarm(found.power.max()) for found in (scanned(rv, **red) for rv in stars)])

    honest = alarms(stars, **RED)
    for level in (0.05, 0.3):  # no more alarms than stated, and cautious by less than a factor of four
        assert (
            stats.binom.ppf(0.005, count, level / 4) <= (honest < level).sum() <= stats.binom.ppf(0.995, count, level)
        )
    assert (alarms(stars[:20]) < 0.05).mean() > 0.8


def test_a_fit_and_its_data_show_the_planets(fitted):
    periods = [each["period"]["median"] for each in fitted.summary()["planets"]]
    assert all(each["false_alarm"] < 1e-6 for each in fitted.summary()["planets"])
    for found in (jaxrv.periodogram(fitted, planets=0), jaxrv.periodogram(fitted.data)):
        assert min(abs(found.period[found.power.argmax()] / each - 1) for each in periods) < 0.05
        assert found.period[0] < min(periods) < max(periods) < found.period[-1]
    left = jaxrv.periodogram(fitted)
    assert left.false_alarm(left.power.max()) > 0.01 and left.false_alarm(0.0) == 1
    for wrong in (lambda: jaxrv.periodogram(fitted, 3), lambda: jaxrv.periodogram("star.csv"), lambda: left.level(5)):
        with pytest.raises(jaxrv.InputError):
            wrong()
