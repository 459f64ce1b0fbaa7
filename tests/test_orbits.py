import common
import jax
import numpy as np
import pytest
from astropy import constants, units
from hypothesis import given
from hypothesis import strategies as st

import jaxrv
from jaxrv import logarithm
from jaxrv.orbits import masses
from jaxrv.orbits.conventions import wrap

angles, eccentricities = st.floats(-3.14, 3.14), st.floats(0, 0.9999)
MEAN = np.concatenate([np.linspace(-np.pi, np.pi, 2001), np.geomspace(1e-14, 0.1, 500)])


@pytest.mark.parametrize("e", [0, 0.3, 0.9, 0.99, 0.9999])
def test_kepler_residual_and_derivatives(float64, e):
    anomaly = np.asarray(jaxrv.solve_kepler(MEAN, e), np.longdouble)
    assert np.abs(anomaly - e * np.sin(anomaly) - MEAN).max() < 1e-14
    by_mean, by_e = jax.vmap(jax.grad(jaxrv.solve_kepler, (0, 1)), (0, None))(MEAN, float(e))
    slope = 1 - e * np.cos(anomaly)
    np.testing.assert_allclose(by_mean, 1 / slope, rtol=1e-10)
    np.testing.assert_allclose(by_e, np.sin(anomaly) / slope, rtol=1e-10, atol=1e-13)


@given(eccentricities, angles, st.floats(0.4, 1e4))
def test_curve_equals_the_textbook_one(e, omega, period):
    time = np.linspace(-3, 3, 101) * period + 0.1
    with jax.enable_x64(True):
        ours = jaxrv.radial_velocity(time, period, 1.0, e, omega, 5.0)
    np.testing.assert_allclose(ours, common.velocity(time, period, 1.0, e, omega, 5.0), atol=1e-8)


def test_curve_equals_radvel(float64):
    time = np.array([0.0, 2.9, 3.1, 7.5])
    from_radvel_1_6_7 = [0.12037742159483486, 1.2399205095008095, -0.6220586786619533, -0.0714731728029378]
    np.testing.assert_allclose(jaxrv.radial_velocity(time, 10, 1, 0.9, 1.2, 3), from_radvel_1_6_7, atol=1e-9)


@given(st.floats(0, 0.99), angles)
def test_conventions(e, omega):
    conjunction = jaxrv.conjunction_time(3.0, 10.0, e, omega)
    before, at = common.velocity(conjunction + np.array([-1e-4, 0]), 10.0, 1.0, e, omega, 3.0)
    assert at == pytest.approx(e * np.cos(omega), abs=1e-8) and before > at  # the star turns towards us
    assert jaxrv.periastron_time(conjunction, 10.0, e, omega) == pytest.approx(3.0)
    phi, varpi = jaxrv.to_paper_angles(10.0, omega, 3.0)
    back, periastron = jaxrv.from_paper_angles(10.0, phi, varpi)
    assert (wrap(back - omega), periastron % 10) == pytest.approx((0, 3), abs=1e-9)
    assert (1 + e) * np.sin(varpi) == pytest.approx(common.velocity(3.0, 10.0, 1.0, e, omega, 3.0), abs=1e-8)


@given(st.floats(1e-7, 3), st.floats(0, 0.95))
def test_minimum_mass_inverts_newtons_amplitude(mass, e):
    speed = (2 * np.pi * constants.GM_sun / (100 * units.day)) ** (1 / 3)
    k = speed.to_value("m/s") * mass / (0.8 + mass) ** (2 / 3) / np.sqrt(1 - e**2)
    assert masses.minimum_mass(100.0, k, e, 0.8) == pytest.approx(mass, rel=1e-9)


@given(st.floats(1e-299, 1e299))
def test_the_vectorised_logarithm(x):
    with jax.enable_x64(True):
        assert float(logarithm.log(jax.numpy.array(x))) == pytest.approx(np.log(x), rel=1e-15, abs=1e-15)


def test_the_earth_is_at_one_au():
    assert masses.semi_major_axis(365.2569, 1.0) == pytest.approx(1, rel=1e-6)


def test_float32_is_followed_but_refused_for_julian_dates():
    assert jaxrv.radial_velocity(np.float32(10), 5, 1, 0.1, 0, 0).dtype == np.float32
    with pytest.raises(jaxrv.InputError, match="float32"):
        jaxrv.radial_velocity(2460000.5, 5, 1, 0.1, 0, 0)


def test_importing_changes_no_jax_setting_and_is_lazy(python):
    script = "import sys, jaxrv; jaxrv.read; assert 'jax' not in sys.modules; jaxrv.fit; import jax"
    done = python(
        "-c", f"{script}; print(jax.config.jax_enable_x64, 'arviz' in sys.modules, 'matplotlib' in sys.modules)"
    )
    assert done.stdout.split() == ["False"] * 3, done.stderr
