"""The climb, the chains and the evidence, on densities whose answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrv
from jaxrv.model.priors import Uniform
from jaxrv.posterior.coordinates import Coordinates, range_of
from jaxrv.sampling import chains
from jaxrv.sampling.climb import approximation, climb
from jaxrv.sampling.evidence import importance_evidence, weigh
from jaxrv.sampling.mixture import FREEDOM, Mixture
from jaxrv.sampling.points import Points
from jaxrv.sampling.proposal import Proposal

RANDOM, DIM = np.random.default_rng, 6
BLOCKS = np.split(np.arange(DIM), [2])


def as_density(log_density):
    return lambda position, random=None: Points(position, log_density(position), position)


GUMBEL = as_density(lambda x: -np.sum(x + np.exp(-np.maximum(x, -50)), 1))  # of unit mass


def poor_proposal():
    normal = RANDOM(1).normal(size=(64, DIM))
    return Proposal.of(Mixture.of_groups([2 * normal, normal + 1], np.ones(2)), BLOCKS)


def worst_error(draws):
    """Of the Gumbel's mean and variance, in Monte Carlo errors."""
    moments = np.concatenate([draws - np.euler_gamma, (draws - np.euler_gamma) ** 2 - np.pi**2 / 6], axis=-1)
    effective = moments[..., 0].size / jaxrv.autocorrelation_time(moments)
    return np.max(np.abs(moments.mean((0, 1))) / moments.std((0, 1)) * np.sqrt(effective))


@given(st.integers(0, 1000), st.integers(1, 8))
def test_a_climb_finds_the_mean_and_the_covariance_of_any_gaussian(seed, dim):
    random = RANDOM(seed)
    root = stats.ortho_group.rvs(dim + 1, random_state=seed)[1:, 1:] + 2 * np.eye(dim)
    root, mean = root * 10 ** random.uniform(-3, 0, dim), random.normal(size=dim)
    density = as_density(lambda x: -np.sum(((x - mean) @ np.linalg.inv(root)) ** 2, 1) / 2)
    starts, axes = mean + 20 * random.normal(size=(3, dim)) @ root, np.tile(np.eye(dim), (3, 1, 1))
    (position,), (found,), _ = climb(density, starts, axes, 40).distinct()
    np.testing.assert_allclose((position - mean) @ np.linalg.inv(root), 0, atol=0.05)
    np.testing.assert_allclose(np.linalg.svd(found @ np.linalg.inv(root))[1], 1, atol=0.01)


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4])
def test_a_climb_from_the_top_of_a_narrow_ridge_finds_its_whole_volume(width):
    root = np.array([1, width, width])[:, None] * stats.ortho_group.rvs(3, random_state=0)
    density = as_density(lambda x: -np.sum((x @ np.linalg.inv(root)) ** 2, 1) / 2)
    found = approximation(density, climb(density, np.zeros((1, 3)), 0.1 * np.eye(3)[None], 40))
    assert np.linalg.slogdet(found.factor[0])[1] == pytest.approx(2 * np.log(width), abs=0.3)


def test_a_first_proposal_has_the_moments_of_a_skewed_mode_and_not_its_peak():
    modes = climb(GUMBEL, np.ones((1, DIM)), np.eye(DIM)[None], 40)
    found = approximation(GUMBEL, modes)
    np.testing.assert_allclose(modes.position, 0, atol=0.05)
    np.testing.assert_allclose(found.mean, np.euler_gamma, atol=0.05)
    np.testing.assert_allclose(np.diag(found.scale[0]), np.pi**2 / 6, rtol=0.1)


@given(st.integers(0, 1000))
def test_a_mixture_has_the_density_of_its_parts_however_far_apart(seed):
    random = RANDOM(seed)
    means, roots = 10 ** random.uniform(0, 4) * random.normal(size=(2, 3)), random.normal(size=(2, 3, 6))
    mixture, points = Mixture.of(np.array([0.3, 0.7]), means, roots @ roots.mT), means + random.normal(size=(2, 3))
    parts = [stats.multivariate_t.logpdf(points, *each, FREEDOM) for each in zip(means, roots @ roots.mT, strict=True)]
    np.testing.assert_allclose(mixture.log_density(points), special.logsumexp(parts, 0, [[0.3], [0.7]]), atol=1e-6)


def sampled(move):
    random, proposal = RANDOM(0), poor_proposal()
    visited = [GUMBEL(random.gumbel(size=(64, DIM)))]
    for _ in range(500):
        visited.append(move(proposal, visited[-1], random))
    return np.array([each.position for each in visited])


MOVES = {
    "jumps": lambda proposal, now, random: chains.jump(GUMBEL, proposal, now, 4, 0, random)[0],
    "sweeps": lambda proposal, now, random: chains.sweep(GUMBEL, proposal, now, 2, 2, random)[-1],
}


@pytest.mark.parametrize("move", MOVES)
def test_chains_are_right_under_a_poor_proposal_only_with_its_whole_density(move, monkeypatch):
    assert worst_error(sampled(MOVES[move])) < 4
    for kind in (Mixture, Proposal):
        monkeypatch.setattr(kind, "log_density", lambda *given, right=kind.log_density: 0.8 * right(*given))
    assert worst_error(sampled(MOVES[move])) > 6


@given(st.floats(0.02, 0.98))
def test_with_one_rival_a_local_step_follows_metropolis(own):
    moved = chains._across(np.repeat([[own], [1 - own]], 10_000, 1), RANDOM(0))
    assert moved.mean() == pytest.approx(min((1 - own) / own, 1), abs=0.02)


def test_picks_from_a_pool_are_right_and_their_autocorrelation_gives_their_error():
    """Forty independent runs scatter as each one's effective size says, though heavy points repeat."""
    proposal, scores = poor_proposal(), []
    for random in map(RANDOM, range(40)):
        now, kept = GUMBEL(random.gumbel(size=(8, DIM))), []
        for _ in range(12):
            now, picked = chains.jump(GUMBEL, proposal, now, 128, 64, random)
            kept.append(picked.position)
        draws = np.concatenate(kept)
        effective = draws[..., 0].size / jaxrv.autocorrelation_time(draws)
        scores.append((draws.mean((0, 1)) - np.euler_gamma) / draws.std((0, 1)) * np.sqrt(effective))
    assert effective.max() < draws[..., 0].size / 2
    assert abs(np.mean(scores)) < 4 / np.sqrt(np.size(scores)) and 0.8 < np.std(scores) < 1.25


def test_the_evidence_has_an_honest_error_and_the_proposal_learns():
    found = [weigh(GUMBEL, poor_proposal(), 0.05, 20_000, RANDOM(seed)) for seed in range(20)]
    value, error, _ = np.transpose([each.evidence for each in found])
    assert 1e-3 < stats.chi2.cdf(np.sum((value / error) ** 2), 20) < 1 - 1e-3
    unrepaired = weigh(GUMBEL, poor_proposal(), 0.05, 1, RANDOM(0))
    assert min(each.efficiency for each in found) > 1.5 * unrepaired.efficiency


def test_a_mode_that_the_proposal_barely_reaches_gets_its_weight():
    density = as_density(lambda x: special.logsumexp([stats.norm.logpdf(x, mean).sum(1) for mean in (0, 4)], 0))
    found = weigh(density, Proposal(Mixture.of(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])), 0.02, 50_000, RANDOM(0))
    assert found.evidence.value == pytest.approx(np.log(2), abs=4 * found.evidence.error) and found.efficiency > 0.5


def test_the_error_of_an_importance_sum_matches_its_scatter():
    x = 1.5 * RANDOM(0).normal(size=(200, 1000))
    value, error, _ = np.transpose([importance_evidence(np.log(1.5) - row**2 / 2 + row**2 / 4.5) for row in x])
    assert abs(value.mean()) < 4 * error.mean() / np.sqrt(200)
    assert value.std() == pytest.approx(error.mean(), rel=0.2)


@given(st.floats(-6, 6), st.floats(-1e3, 1e3), st.floats(1e-2, 1e3))
def test_a_bounded_value_has_a_coordinate_with_the_stated_slope(x, low, width):
    line = Coordinates(*np.reshape(range_of(Uniform(low, low + width)), (3, 1, 1)), 1, {})
    values, log_slope = line.decode(x + np.array([[-1e-3, 0, 1e-3]]))
    assert low <= values[0, 1] <= low + width and line.encode(values)[0, 1] == pytest.approx(x, abs=1e-4)
    assert np.log(np.ptp(values) / 2e-3) == pytest.approx(log_slope[1], abs=0.01)
