"""The likelihood that users embed is the one that the search and the sampler use."""

import common
import hierarchical
import jax
import light_travel_time
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from simulated import ORBIT, RANDOM, TIME, WHITE, star

import jaxrv
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.posterior.density import PRIOR, Density
from jaxrv.posterior.space import Space
from jaxrv.priors import Bounds, Normal
from jaxrv.results import goodness

pytestmark = pytest.mark.usefixtures("float64")
STEP = {"instrument": "rv", "time": TIME[30] + 0.1, "size": Normal(0, 7)}
MODEL = jaxrv.Model(noise="gaussian", offset=Normal(2, 5), steps=[STEP], set_aside=[4], trend=1, slope=Normal(0, 0.01))


def dense(data, residual, time, red, red_time):
    """The linear terms of `MODEL` as a covariance."""
    later = 1.0 * (data.time > STEP["time"])
    linear = 25 + 49 * np.outer(later, later) + 1e-4 * np.outer(time, time)
    noise = np.diag(data.error**2 + 1.5**2) + red**2 * np.exp(-np.abs(time[:, None] - time) / red_time)
    return stats.multivariate_normal.logpdf(residual - 2, cov=linear + noise)


def test_stacked_results_under_red_noise_match_a_dense_covariance():
    stars = [star(WHITE)[:60], star(seed=9)[:45]]
    batch = jaxrv.stack([jaxrv.fit(each, 0, model=MODEL, ess=100) for each in stars])
    orbit = {
        name: np.full((2, 1), x) for name, x in zip(("period", "k", "e", "omega", "t_periastron"), ORBIT, strict=True)
    }

    def ours(red, **linear):
        noise = {"jitter": np.full((2, 1), 1.5), "red_amplitude": red * np.ones(2), "red_time": np.array([30.0, 8.0])}
        return jaxrv.log_likelihood(batch, **orbit, **noise, **linear)

    def theirs(red):
        kept = [each[np.arange(len(each)) != 4] for each in stars]
        times = [each.time - epoch for each, epoch in zip(kept, batch.epoch, strict=True)]
        own = zip(kept, times, (30, 8), strict=True)
        return np.array([dense(x, x.rv - common.velocity(t, *ORBIT), t, red, days) for x, t, days in own])

    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(np.array([0.0, 3.0])), [theirs(0), theirs(3)], rtol=1e-9)
    np.testing.assert_allclose(jax.jit(jax.jacrev(ours))(3.0), (theirs(3.001) - theirs(2.999)) / 0.002, rtol=1e-5)
    # A linear term that is given is not integrated out, so quadrature over it gives the same.
    sizes = np.linspace(-35, 35, 281)
    given = jax.jit(jax.vmap(lambda size: ours(3.0, step_size=size * np.ones((2, 1)))))(sizes)
    np.testing.assert_allclose(logsumexp(given.T + stats.norm.logpdf(sizes, 0, 7), 1, b=0.25), theirs(3), rtol=1e-6)
    with pytest.raises(jaxrv.InputError, match="red_amplitude needs red_time"):
        jaxrv.log_likelihood(batch, **orbit, jitter=np.ones((2, 1)), red_amplitude=np.ones(2))


@pytest.mark.slow
def test_each_stacked_result_has_its_own_noise_and_its_name():
    data, results = star(WHITE)[:50], []
    for noise in ("red", "gaussian", "rotation", "student-t"):
        data.name = f"under {noise}"
        results.append(jaxrv.fit(data[:], 1, noise=noise, ess=100))
    batch = jaxrv.stack(results)
    best = {name: np.array([x.best[name] for x in results]) for name in ("period", "k", "e", "omega", "offset")}
    best["t_periastron"] = np.array([x.best["t_periastron"] for x in results]) - batch.epoch[:, None]
    theirs = [goodness.log_likelihood(x.fitted.problem, x.fitted.best.take(np.newaxis))[0] for x in results]
    ours, names = jax.jit(lambda batch: (jaxrv.log_likelihood(batch, **best), batch.names))(batch)
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    assert names == ("under red", "under gaussian", "under rotation", "under student-t")


def test_the_samplers_tuned_form_integrates_to_the_same():
    data = star(WHITE, ())[:60]
    problem = Problem(data, MODEL).varied(noise="red")
    noise = {"jitter": [1.5], "red_amplitude": [3.0], "red_time": [30.0]}
    draws = Parameters.without_planets(np.zeros(3), {name: np.array(x) for name, x in noise.items()}).repeated(16)
    space = Space(problem, draws)
    position = space.encode(draws)
    found = Density(space)(position, RANDOM(0))
    linear = space.unpack(found.record[:, 2:].T).linear
    of_noise = found.record[:, PRIOR] - sum(map(Normal.log_density, problem.linear_priors, linear.T))
    expected = dense(problem.visits.data, problem.rv, problem.time, 3, 30)
    np.testing.assert_allclose(found.log_density - of_noise - space.decode(position)[2], expected)


def test_a_target_gives_its_likelihood_and_prior_apart(fitted):
    target, data = fitted.target(), fitted.data
    at = target.position + 0.3
    parts, own = jax.jit(
        lambda x: ([f(x) for f in (target.log_likelihood, target.log_prior, target.log_density)], target.parameters(x))
    )(at)
    orbits = zip(*(np.array(own[name]) for name in ("period", "k", "e", "omega", "t_periastron")), strict=True)
    mean = sum(common.velocity(data.time, *orbit) for orbit in orbits) + own["offset"][data.instrument_index]
    expected = stats.norm.logpdf(data.rv, mean, np.hypot(data.error, own["jitter"][data.instrument_index])).sum()
    assert parts[0] == pytest.approx(expected, abs=1e-5) and parts[0] + parts[1] == pytest.approx(parts[2])


@pytest.mark.slow
def test_the_hierarchical_example_recovers_the_eccentricities_and_the_red_noise():
    found = hierarchical.joint_draws(*hierarchical.simulate(10), draws=200)
    for name, truth in hierarchical.TRUE.items():
        assert abs(found[name].mean() - truth) < 3 * found[name].std(), name
    assert found["typical_red"].std() < 1 and found["mean_e"].std() < 0.1


@pytest.mark.slow
def test_a_new_kind_of_observation_needs_one_file(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxrv.model.problem.DATASETS", [light_travel_time.Delays()])
    model = jaxrv.Model(planets=[jaxrv.Planet(period=Bounds(250, 700))], noise="gaussian")
    jaxrv.fit(light_travel_time.simulate(), 1, model=model, ess=1000).save(tmp_path)
    result = jaxrv.load(tmp_path)
    for name, truth, within in (("period", 400, 3), ("k", 900, 40), ("e", 0.3, 0.05)):
        assert abs(result.posterior[name].mean() - truth) < 4 * result.posterior[name].std() < 4 * within, name
    assert result.plot().axes
