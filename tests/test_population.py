import common
import jax
import numpy as np
import pytest
from jax.scipy import stats as densities
from jaxrv.population.selection import log_share_found
from scipy import stats

import jaxrv
from jaxrv import population
from jaxrv.population.eccentricity import grid_log_likelihood
from jaxrv.population.reweighting import Samples

pytestmark = pytest.mark.usefixtures("float64")


def gaussian_stars(count=30, draws=4000):
    """Each has one measurement with unit error, and its exact posterior under a Normal(0, 3) prior."""
    random = np.random.default_rng(0)
    seen = random.normal(1, 1.5, count)
    x = random.normal(0.9 * seen[:, None], 0.9**0.5, (count, draws))
    return seen, Samples({"k": x}, stats.norm.logpdf(x, 0, 3), np.arange(count), {})


def test_reweighting_and_its_gradient_have_their_closed_form():
    seen, samples = gaussian_stars()
    value, slope = jax.jit(
        jax.value_and_grad(lambda mean: population.log_likelihood(lambda k: densities.norm.logpdf(k, mean), samples))
    )(0.5)
    error = np.sqrt(np.sum(1 / population.effective_draws(lambda k: densities.norm.logpdf(k, 0.5), samples)))
    assert value == pytest.approx(
        np.sum(stats.norm.logpdf(seen, 0.5, 2**0.5) - stats.norm.logpdf(seen, 0, 10**0.5)), abs=4 * error
    )
    assert slope == pytest.approx(np.sum(seen - 0.5) / 2, abs=4 * error)


def test_weights_on_few_draws_warn():
    with pytest.warns(UserWarning, match="few draws"):
        population.effective_draws(lambda k: densities.norm.logpdf(k, 6, 0.1), gaussian_stars()[1])


def test_the_beta_grid_equals_the_general_likelihood(fitted):
    samples = population.collect([fitted, fitted])
    np.testing.assert_allclose(samples.log_prior[0], np.log(3 * (1 - samples.values["e"][:2]) ** 2).sum(0))
    general = population.log_likelihood(lambda e: densities.beta.logpdf(e, 0.8, 3.0), samples)
    assert grid_log_likelihood(samples, np.array([0.8, 3.0]))[0, 1] == pytest.approx(general)


def test_selection_undoes_the_loss_of_eccentric_planets():
    random, shapes = np.random.default_rng(0), np.geomspace(0.5, 6, 120)
    e, tried = random.beta(1.0, 2.0, 4000), random.random(200_000)
    e = e[random.random(4000) < 1 - 0.9 * e]
    samples = Samples({"e": e[:, None]}, np.zeros((len(e), 1)), np.arange(len(e)), {})
    plain = grid_log_likelihood(samples, shapes)
    found = log_share_found(tried, 1.0 * (random.random(200_000) < 1 - 0.9 * tried), np.ones(200_000), shapes)
    for log_likelihood, holds in ((plain - len(e) * found, True), (plain, False)):
        weight = np.exp(log_likelihood - log_likelihood.max()).sum(0)
        low, high = np.interp([0.001, 0.999], weight.cumsum() / weight.sum(), shapes)
        assert (low < 2.0 < high) == holds


@pytest.mark.slow
def test_a_population_serves_as_a_prior(fitted):
    found = population.eccentricities([fitted] * 10)
    assert found.summary()["mean"]["median"] == pytest.approx(fitted.posterior["e"].mean(), abs=0.03)
    again = jaxrv.fit(fitted.data, 2, model=jaxrv.Model(search=jaxrv.Planet(e=found.prior)))
    samples = population.collect([again])
    np.testing.assert_allclose(
        samples.log_prior[0], stats.beta.logpdf(samples.values["e"], found.prior.a, found.prior.b).sum(0)
    )


def test_occurrence_is_poisson_where_all_is_seen_and_grows_where_it_is_not(fitted):
    whole, partial = (population.occurrence([fitted] * 4, (10, 25), k, injections=100) for k in ((7, 100), (0.5, 12)))
    # A signal within a tenth of the known planet's period is doubted, and those are a fifth of this range.
    assert whole.completeness > 0.8 and 0.2 < partial.completeness < 0.6
    for found in (whole, partial):
        assert found.rate.mean() == pytest.approx(4.5 / 4 / found.completeness, rel=0.04)


def test_a_padded_batch_under_jit_vmap_and_grad():
    stars = [jaxrv.example(), jaxrv.example()[:20]]
    batch, orbit = jaxrv.stack(stars), {"period": 18.3, "e": 0.0, "omega": 1.0, "t_periastron": 2.0}

    def each(k):
        values = {name: x * np.ones((2, 1)) for name, x in (orbit | {"k": k}).items()}
        return jaxrv.log_likelihood(batch, **values, offset=np.array([[-12.0, 5], [5, 0]]), jitter=np.full((2, 2), 2.0))

    def plain(k):
        curves = [
            common.velocity(star.time - epoch, 18.3, k, 0, 1, 2) for star, epoch in zip(stars, batch.epoch, strict=True)
        ]
        return np.array(
            [
                stats.norm.logpdf(s.rv, c + np.where(s.instrument == "new", -12, 5), np.hypot(s.error, 2)).sum()
                for s, c in zip(stars, curves, strict=True)
            ]
        )

    np.testing.assert_allclose(jax.jit(jax.vmap(each))(np.array([3.0, 9.0])), [plain(3), plain(9)], rtol=1e-9)
    np.testing.assert_allclose(jax.jacrev(each)(9.0), (plain(10) - plain(8)) / 2, rtol=1e-8)
