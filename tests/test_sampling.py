import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from metropolis import metropolis
from scipy import signal

import jaxrv
from jaxrv.sampling import chain, moves
from jaxrv.sampling.annealing import cooling
from jaxrv.sampling.clustering import cluster
from jaxrv.sampling.diagnostics import diagnose, examined

pytestmark = pytest.mark.usefixtures("float64")
MOVES, DIM, KEY = ("stretch", "differential", "mixture"), 10, jax.random.key(0)
SHEAR = np.random.default_rng(0).normal(size=(DIM, DIM)) * np.geomspace(0.1, 10, DIM)
START = np.random.default_rng(1).normal(size=(64, DIM))


def gumbel(x):
    return -jnp.sum(x + jnp.exp(-x))


def sheared(y):
    return gumbel(np.linalg.inv(SHEAR) @ (y - 3))


def worst_error(draws):
    """Of the Gumbel's mean and variance, in Monte Carlo errors."""
    moments = np.concatenate([draws - np.euler_gamma, (draws - np.euler_gamma) ** 2 - np.pi**2 / 6], axis=-1)
    effective = moments[..., 0].size / jaxrv.autocorrelation_time(moments)
    return np.max(np.abs(moments.mean((0, 1))) / moments.std((0, 1)) * np.sqrt(effective))


@pytest.mark.parametrize("move", MOVES)
def test_recovers_a_skewed_target(move):
    # A variance's error is skewed, so the mixture exceeds 4 with one seed in sixty. Broken moves exceed 6, below.
    assert worst_error(jaxrv.sample(KEY, gumbel, START, 2500, move=move, thin=8).positions[300:]) < 5


def test_a_stretch_move_with_the_wrong_power_fails(monkeypatch):
    def wrong(*arguments):
        position, log_factor = moves.stretch(*arguments)
        return position, log_factor * DIM / (DIM - 1)

    monkeypatch.setitem(chain._ENSEMBLE_MOVES, "stretch", wrong)
    assert worst_error(jaxrv.sample(KEY, lambda x: gumbel(x), START, 2500, thin=8).positions[300:]) > 6


def test_the_mixture_is_as_quick_on_a_sheared_target():
    plain = jaxrv.sample(KEY, gumbel, START, 400, move="mixture").positions
    moved = jaxrv.sample(KEY, sheared, START @ SHEAR.T + 3, 400, move="mixture").positions
    assert worst_error(back := (moved - 3) @ np.linalg.inv(SHEAR).T) < 5
    assert jaxrv.autocorrelation_time(back).mean() == pytest.approx(jaxrv.autocorrelation_time(plain).mean(), rel=0.3)


@pytest.mark.parametrize("move", MOVES[:2])
def test_is_affine_invariant(move):
    start = np.random.default_rng(2).normal(size=(400, DIM))
    plain = jaxrv.sample(KEY, gumbel, start, 30, move=move).positions
    moved = jaxrv.sample(KEY, sheared, start @ SHEAR.T + 3, 30, move=move).positions
    assert plain.shape == (30, 400, DIM) and np.abs(plain[-1] - start).mean() > 0.1
    np.testing.assert_allclose(moved, plain @ SHEAR.T + 3, atol=1e-4)


def test_metropolis_is_tuned_and_right():
    run = metropolis(KEY, jax.vmap(gumbel), jnp.array(START), 2000)
    assert worst_error(np.asarray(run.positions)) < 4
    np.testing.assert_allclose(run.acceptance, 0.4, atol=0.04)


@pytest.mark.parametrize(
    ("density", "walkers", "cause"),
    [
        (gumbel, START[:10], "too few walkers"),
        (gumbel, START[:63], "odd"),
        (gumbel, np.ones((64, 3)), "degenerate"),
        (gumbel, START[:, [0, 0, 1]], "degenerate"),
        (lambda x: jnp.log(x[0]), START, "NaN"),
        (lambda x: x, START, "one number"),
    ],
)
def test_bad_starts(density, walkers, cause):
    with pytest.raises(jaxrv.InputError, match=cause):
        jaxrv.sample(KEY, density, walkers, 10)


def autoregression(memory):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4200, 32)), axis=0)[200:]


def test_autocorrelation_of_an_autoregression():
    series = autoregression(0.8)[..., None]
    np.testing.assert_allclose(jaxrv.autocorrelation(series)[:4, 0], 0.8 ** np.arange(4), atol=0.01)
    assert jaxrv.autocorrelation_time(series) == pytest.approx(9, rel=0.08)


def test_diagnostics_equal_arviz_and_catch_ensembles_that_differ():
    series = autoregression(0.9)
    ours, data = diagnose(series), arviz.convert_to_dataset({"x": series.T})
    theirs = arviz.ess(data), arviz.ess(data, method="tail", prob=(0.05, 0.95))
    assert ours[:2] == pytest.approx([float(each["x"]) for each in theirs], rel=0.03)
    assert ours.r_hat == pytest.approx(float(arviz.rhat(data)["x"]), abs=2e-4) and ours.disagreement < 4
    assert diagnose(series + 0.6 * (np.arange(32) < 16)).disagreement > 5


def test_a_long_run_is_judged_by_some_chains_of_each_ensemble():
    series = np.random.default_rng(0).normal(size=(1000, 1200))
    series[1:] += series[:-1].copy()  # a moving sum of two, whose integrated time is 2
    some = examined(*series.shape)
    assert len(some) < 400 and diagnose(series[:, some], 1200) == diagnose(series)
    assert diagnose(series).ess_bulk == pytest.approx(series.size / 2, rel=0.03)
    assert diagnose(series + 0.1 * (np.arange(1200) < 600)).disagreement > 5


def test_cooling_is_the_papers():
    np.testing.assert_allclose(1 / cooling(91, 10), np.arange(91, 0, -10), rtol=1e-6)


def test_clustering_refills_the_poor_mode_from_the_good():
    cost = np.random.default_rng(0).normal(size=100) + 300 * (np.arange(100) % 4 == 0)
    source = np.asarray(cluster(cost, 2.0, 15.0))
    np.testing.assert_array_equal(source == np.arange(100), cost < 100)
    assert cost[source].max() < 100
