import types

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

import jaxrv
from jaxrv.fitting.mending import unstuck
from jaxrv.fitting.walkers import Walkers
from jaxrv.posterior import bounds
from jaxrv.sampling import chain, ensemble, mixture_fit, moves, relay
from jaxrv.sampling.annealing import cooling
from jaxrv.sampling.approximation import Approximation
from jaxrv.sampling.cloud import Cloud
from jaxrv.sampling.clustering import cluster
from jaxrv.sampling.diagnostics import diagnose, examined
from jaxrv.sampling.evidence import importance_evidence
from jaxrv.sampling.metropolis import metropolis
from jaxrv.sampling.mixture import mixture_move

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
    monkeypatch.setitem(chain._LOCAL_MOVES, "stretch", lambda dim: moves.stretch(dim + 1))
    assert worst_error(jaxrv.sample(KEY, lambda x: gumbel(x), START, 2500, thin=8).positions[300:]) > 6


def poorly_proposed(block_shares, jumps, relayed=None, correction=1.0):
    """Sample the Gumbel from a mixture over two blocks that fits it badly. Gives the trace, less its start."""
    poor = mixture_fit.from_groups([2 * START, START + 1], np.ones(2))
    blocks = np.array([np.arange(DIM) < 3, np.zeros(DIM, bool), np.arange(DIM) >= 3])
    mixture = Approximation.of(poor, blocks).frozen(np.ones(DIM, bool))
    move = mixture_move(mixture, jnp.where(relay.follows(32, bool(relayed)), 1, jumps), jnp.array(block_shares))

    def scaled(*arguments):
        proposal = move(*arguments)
        return proposal._replace(log_factor=correction * proposal.log_factor)

    def density(_, position):
        return ensemble.Ensemble(position, jnp.zeros(len(position)), jax.vmap(gumbel)(position))

    schedule = ensemble.Schedule(np.ones(1500), np.array([0.9, 0.1]), 4, relay=relayed)
    both = [scaled, moves.differential_evolution(DIM)]
    trace = ensemble.run(KEY, density, both, density(KEY, jnp.array(START)), schedule)[1]
    return jax.tree.map(lambda each: np.asarray(each[100:]), trace)


@pytest.mark.parametrize("correction", [1.0, 0.8])
def test_moving_by_blocks_is_right_only_with_its_whole_correction(correction):
    error = worst_error(poorly_proposed([0.3, 0.3, 0, 0.4], 0.5, correction=correction).walkers.position)
    assert error < 4 if correction == 1 else error > 6


def test_jumps_from_a_product_over_blocks_weigh_a_density_of_unit_mass():
    weights = poorly_proposed([1.0, 0, 0, 0], 1.0).log_weight
    value, error, _ = importance_evidence(weights[~np.isnan(weights)])
    assert abs(value) < 4 * error < 0.2


def test_a_relay_is_right_and_its_chains_mix_faster():
    alone, relayed = (
        poorly_proposed([0.3, 0.3, 0, 0.4], 0.7, each).walkers.position[:, -16:] for each in (False, True)
    )
    assert worst_error(relayed) < 4
    assert jaxrv.autocorrelation_time(relayed).mean() < jaxrv.autocorrelation_time(alone).mean() / 2


def test_a_relay_that_judges_every_jump_from_its_start_fails(monkeypatch):
    right = relay.in_order

    def careless(log_ratio, log_uniform, _):
        accepted, held = right(log_ratio, log_uniform, False)
        return accepted, jax.lax.cummax(held.reshape(relay.LEGS, -1)).ravel()

    monkeypatch.setattr(relay, "in_order", careless)
    assert worst_error(poorly_proposed([0.3, 0.3, 0, 0.4], 0.7, True).walkers.position[:, -16:]) > 6


@given(st.integers(0, 1000))
def test_a_relay_accepts_what_a_chain_would_one_jump_at_a_time(seed):
    random = np.random.default_rng(seed)
    weight, uniform = random.normal(size=(2, relay.LEGS, 3)) - [[[0]], [[1]]]
    accepted, held = (np.reshape(x, weight.shape) for x in relay.in_order(weight.ravel(), uniform.ravel(), True))
    for chain_index in range(3):
        here, holding = 0.0, -1
        for leg in range(relay.LEGS):
            if taken := uniform[leg, chain_index] < weight[leg, chain_index] - here:
                here, holding = weight[leg, chain_index], 3 * leg + chain_index
            assert (accepted[leg, chain_index], held[leg, chain_index]) == (taken, holding)


@given(st.floats(-6, 6), st.floats(-1e3, 1e3), st.floats(1e-2, 1e3))
def test_a_bounded_value_has_a_coordinate_in_which_a_flat_density_is_nearly_normal(x, low, width):
    value, log_slope = bounds.to_range(np.array(x), low, low + width)
    assert bounds.from_range(value, low, low + width) == pytest.approx(x, abs=1e-5)
    slope = jax.grad(lambda x: bounds.to_range(x, low, low + width)[0])(jnp.array(x))
    assert np.log(slope) == pytest.approx(log_slope, abs=1e-8)
    assert (value - low) / width == pytest.approx(special.ndtr(x / 1.5976), abs=2e-4)


def test_a_long_run_adds_a_component_for_a_stuck_walker_and_moves_no_other():
    position = np.random.default_rng(0).normal(size=(32, 64, 3))
    broad = mixture_fit.from_groups([np.vstack(position)], np.ones(1))

    def mended(well):
        log_target = np.logaddexp(-(position**2).sum(-1) / 2, -((position - well) ** 2).sum(-1) / 2 - 3)
        trace = ensemble.Trace(ensemble.Ensemble(position, 0 * log_target, log_target), None, None)
        space = types.SimpleNamespace(active=np.ones(3, bool))
        return unstuck(Walkers(space, None, None, 32, Approximation.of(broad), history=(trace,))).approximation.whole

    assert mended(8) is broad
    position[:, 0] = 8
    found = mended(8)
    np.testing.assert_array_equal(found.mean, [broad.mean[0], [8, 8, 8]])
    np.testing.assert_array_equal(found.scale[0], broad.scale[0])
    assert found.weight.sum() == pytest.approx(1)


def test_a_stuck_walker_gets_a_component_as_narrow_as_its_well():
    random, widths = np.random.default_rng(0), np.array([1e-3, 1, 1])
    points = np.vstack([random.normal(size=(1000, 3)), np.tile([5.0, 0, 0], (20, 1))])
    broad, stuck = mixture_fit.from_groups([points[:1000]], np.ones(1)), np.where(points[:, 0] == 5, 1e6, 1)
    found = mixture_fit.rescue(broad, Cloud(points), stuck, 32, lambda i: random.normal(points[i], widths, (500, 3)))
    np.testing.assert_allclose(found.mean[1:], [[5, 0, 0]])
    np.testing.assert_allclose(np.diag(found.scale[1]) ** 0.5, widths, rtol=4 / np.sqrt(2 * 500))


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.slow
def test_is_affine_invariant(move, monkeypatch):
    monkeypatch.setattr(chain, "_WARM_UP_STEPS", 30)  # rounding errors grow along a chain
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
    np.testing.assert_allclose(1 / cooling(91, 10, geometric=False), np.arange(91, 0, -10), rtol=1e-6)


def test_clustering_refills_the_poor_well_from_the_good():
    cost = np.random.default_rng(0).normal(size=100) + 300 * (np.arange(100) % 4 == 0)
    source = np.asarray(cluster(cost, 2.0, 15.0))
    np.testing.assert_array_equal(source == np.arange(100), cost < 100)
    assert cost[source].max() < 100


def test_evidence_error_matches_the_scatter():
    x = 1.5 * np.random.default_rng(0).normal(size=(200, 1000))
    value, error, _ = np.transpose([importance_evidence(np.log(1.5) - row**2 / 2 + row**2 / 4.5) for row in x])
    assert abs(value.mean()) < 4 * error.mean() / np.sqrt(200)
    assert value.std() == pytest.approx(error.mean(), rel=0.2)


@given(st.integers(0, 1000), st.integers(1, 6), st.floats(0, 5))
def test_a_cloud_measures_narrow_wells_that_lie_far_apart(seed, dim, decades):
    random = np.random.default_rng(seed)
    means = 1e3 + 10**decades * random.normal(size=(2, dim))
    points, weights = np.repeat(means, 30, 0) + random.normal(size=(60, dim)), np.repeat(np.eye(2), 30, 1)
    cloud, offsets, whiteners = Cloud(points), points - means[:, None], random.normal(size=(2, dim, dim))
    expected = ((offsets @ whiteners.mT) ** 2).sum(2)
    np.testing.assert_allclose(cloud.distances(means, whiteners), expected, rtol=1e-6, atol=1e-3)
    np.testing.assert_allclose(cloud.scatters(means, weights), (weights[..., None] * offsets).mT @ offsets, atol=0.3)
