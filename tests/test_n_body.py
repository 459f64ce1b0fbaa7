"""Planets that perturb each other, against REBOUND."""

import common
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrv
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.orbits import masses, n_body
from jaxrv.orbits.curve import host_basis
from jaxrv.posterior import predict
from jaxrv.results import fate
from jaxrv.search import interactions

# Period, K, e, omega and mean anomaly of a pair like GJ 876's.
PAIR = np.array([[30.1, 61.1], [88.0, 214.0], [0.256, 0.032], [0.85, 0.88], [5.1, 5.7]])
TIME = np.sort(np.random.default_rng(0).uniform(-2300, 2300, 120))


def by_rebound(time, elements, star_mass, inclination):
    period, k, e, omega, anomaly = elements
    mass = masses.jacobi_masses(period, k / np.sin(np.radians(inclination)), e, star_mass)
    return common.rebound_velocity(time, star_mass, np.transpose([mass, period, e, omega, anomaly]), inclination)


@pytest.mark.parametrize("step, tolerance", [(0.25, 0.001), (1.5, 0.05)])
def test_the_integrator_agrees_with_ias15(float64, step, tolerance):
    ours = jaxrv.n_body_velocity(TIME, *PAIR, star_mass=0.32, inclination=59.0, step=step)
    assert np.abs(ours - by_rebound(TIME, PAIR, 0.32, 59.0)).max() < tolerance


def test_three_planets_agree_too(float64):
    three = np.column_stack([PAIR, [124.3, 3.4, 0.05, 4.2, 5.8]])
    ours = jaxrv.n_body_velocity(TIME / 4, *three, star_mass=0.32, step=0.5)
    assert np.abs(ours - by_rebound(TIME / 4, three, 0.32, 90.0)).max() < 0.01


@pytest.fixture(scope="module")
def lone_planet():
    return jax.jit(lambda *orbit: jaxrv.n_body_velocity(TIME / 20, *orbit, star_mass=1.0, step=0.1))


@given(st.floats(20, 500), st.floats(0.1, 5000), st.floats(0, 0.7), st.floats(-3, 3), st.floats(-3, 3))
def test_one_planet_is_a_keplerian(lone_planet, period, k, e, omega, anomaly):
    with jax.enable_x64(True):
        ours = np.array(lone_planet(*np.array([period, k, e, omega, anomaly])[:, None]))
    assert ours == pytest.approx(
        common.velocity(TIME / 20, period, k, e, omega, -anomaly * period / (2 * np.pi)), abs=1e-6 * k
    )


@pytest.mark.slow
def test_gradients_agree_with_finite_differences(float64):
    def projected(point):
        curve = jaxrv.n_body_velocity(
            TIME / 5, *point[:10].reshape(5, 2), star_mass=point[10], inclination=point[11], step=2.0
        )
        return curve @ np.cos(TIME)

    point, function = np.append(PAIR, [0.32, 59.0]), jax.jit(projected)
    differences = [(function(point + nudge) - function(point - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(12)]
    assert np.array(jax.grad(projected)(point)) == pytest.approx(np.array(differences), rel=1e-5, abs=1e-3)


def test_a_close_encounter_stops_its_own_walker_and_gives_no_nan(float64):
    crossing = [[30.0, 31.0], [300.0, 300.0], [0.6, 0.0], [0.0, 0.0], [0.0, 0.0]]
    period, k, e, omega, anomaly = np.stack([PAIR, crossing], -1)
    start = n_body.system(period, k, e, omega, host_basis(anomaly / (2 * np.pi), e), 0.32)
    table, intact = n_body.integrate(start, n_body.itinerary(TIME, 1.5), lambda state: state.reflex)
    assert intact.tolist() == [True, False] and np.isfinite(table).all()


def test_the_first_order_perturbation_is_what_rebound_gives_for_light_planets():
    light, time = PAIR * [[1], [0.01], [1], [1], [1]], TIME[TIME > 0] / 10
    light[0, 1], time[0] = 66.0, 0.0
    keplerian = sum(common.velocity(time, p, k, e, w, -m * p / (2 * np.pi)) for p, k, e, w, m in light.T)
    truth = by_rebound(time, light, 0.32, 90.0) - keplerian
    assert (
        np.abs(interactions.first_order(Parameters(*light, np.zeros(0), {}), time, 0.32) - truth).max()
        < 0.1 * np.abs(truth).max()
    )


@pytest.mark.parametrize("ratio, near", [(2.03, (2, 1)), (1.51, (3, 2)), (3.0, (3, 1)), (2.3, None), (6.02, (6, 1))])
def test_resonances_are_named(ratio, near):
    assert fate.resonance(ratio) == near


def test_it_needs_the_stars_mass():
    with pytest.raises(jaxrv.InputError, match="mass"):
        jaxrv.fit(jaxrv.example(), dynamics="n-body")


@pytest.mark.slow
def test_a_keplerian_fit_warns_only_of_planets_that_interact(fitted):
    data, *_ = common.resonant_pair(np.random.default_rng(0))
    warnings = jaxrv.fit(data, 2, noise="gaussian", ess=500).summary()["warnings"]
    assert "--dynamics n-body" in " ".join(warnings) and "n-body" not in " ".join(fitted.summary()["warnings"])


@pytest.mark.slow
def test_a_resonant_pair_is_weighed(tmp_path):
    data, true_masses, inclination = common.resonant_pair(np.random.default_rng(0))
    jaxrv.fit(data, 2, noise="gaussian", dynamics="n-body", star_mass=0.5, ess=500).save(tmp_path)
    result = jaxrv.load(tmp_path)
    for name, truth in (("mass", true_masses), ("inclination", inclination)):
        draws = result.posterior[name]
        assert (np.abs(draws.mean((0, 1)) - truth) < 4 * draws.std((0, 1))).all(), name
    own = result.summary()["dynamics"]
    assert own["log_evidence"]["value"] > own["keplerian_log_evidence"]["value"] + 5 and own["step_error"] < 0.05
    assert own["survival"]["share"] > 0.9 and own["resonant_angles"][0]["librating"] > 0.9
    assert np.std(result.predict(data.time, 64).mean(0) - data.rv) < 2**0.5 * 1.3
    assert len(jaxrv.plots.resonant_angles(result).axes) == 3
    assert "dynamics" not in jaxrv.fit(data, model=result.fitted_model, dynamics="keplerian", ess=100).summary()


def test_a_small_inner_planet_is_left_keplerian(float64):
    orbits = np.column_stack([PAIR, [1.9378, 6.5, 0.3, 1.0, 1.0]])
    best, scatter = Parameters(*orbits, np.zeros(1), {"jitter": np.ones(1)}), np.random.default_rng(0).normal(0, 2, 120)
    time = TIME - TIME.mean()
    problem = Problem(
        jaxrv.RVData(time, predict.planet_curves(best, time).sum(0) + scatter, np.full(120, 2.0)),
        jaxrv.Model(noise="gaussian", nights="independent"),
    )
    assert interactions.interacting(problem, best, range(3), 0.32) == (0, 1)
