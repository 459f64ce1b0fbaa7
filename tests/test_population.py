import common
import jax
import numpy as np
import numpyro
import pandas
import pytest
from jax.scipy import stats as densities
from numpyro import distributions as dist
from numpyro import infer
from numpyro.diagnostics import effective_sample_size
from scipy import stats
from scipy.special import softmax
from simulated import inferred, star

import jaxrv
from jaxrv import population
from jaxrv.cli.main import main
from jaxrv.population import archive
from jaxrv.population.eccentricity import grid_log_likelihood, log_share_found
from jaxrv.population.reweighting import Samples

pytestmark = pytest.mark.usefixtures("float64")


def gaussian_stars(count=30, draws=4000):
    """Each has one measurement with unit error, and its exact posterior under a Normal(0, 3) prior."""
    random = np.random.default_rng(0)
    seen = random.normal(1, 1.5, count)
    x = random.normal(0.9 * seen[:, None], 0.9**0.5, (count, draws))
    return seen, Samples({"k": x}, stats.norm.logpdf(x, 0, 3), np.arange(count))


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
    assert grid_log_likelihood(samples, np.ones(2), np.array([0.8, 3.0]))[0, 1] == pytest.approx(general)


def test_selection_undoes_the_loss_of_eccentric_planets():
    random, shapes = np.random.default_rng(0), np.geomspace(0.5, 6, 120)
    e, tried = random.beta(1.0, 2.0, 4000), random.random(200_000)
    e = e[random.random(4000) < 1 - 0.9 * e]
    samples = Samples({"e": e[:, None]}, np.zeros((len(e), 1)), np.arange(len(e)))
    plain = grid_log_likelihood(samples, np.ones(len(e)), shapes)
    found = log_share_found(tried, 1.0 * (random.random(200_000) < 1 - 0.9 * tried), shapes)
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


def published(e, a):
    names = [f"s{i}" for i in range(len(e))]
    planets = pandas.DataFrame({"star": names, "a": a, "e": e, "e_lower": e - 0.02, "e_upper": e + 0.02})
    return population.Catalogue(planets, pandas.DataFrame({"star": names}))


def test_two_groups_have_their_own_eccentricities():
    random = np.random.default_rng(0)
    both = published(np.append(random.beta(3, 20, 100), random.beta(5, 5, 100)), np.repeat([0.1, 3.0], 100))
    for ends, mean in (((0.01, 1), 3 / 23), ((1, 10), 0.5)):
        found = population.eccentricities(both, 200, a=ends).to_arviz().posterior["mean"]
        assert abs(found.mean() - mean) < 3 * found.std() < 0.06


def test_the_next_stars_prior_allows_for_what_three_planets_leave_open():
    found = population.eccentricities(published(np.array([0.1, 0.2, 0.3]), 1.0))
    predictive = stats.beta.sf(0.7, found.a, found.b).mean()
    assert stats.beta.sf(0.7, np.median(found.a), np.median(found.b)) < predictive / 10
    assert 1 - found.prior.cdf(0.7) == pytest.approx(predictive, rel=0.5)


OTHER_PRIORS = """planet_odds = 0.25
jitter = {prior = "lomax", knee = 2, shape = 3}
search.period = {prior = "lomax", knee = 30, shape = 0.5}
search.k = {prior = "lomax", knee = 2, shape = 1.5}
search.e = {prior = "beta", a = 0.8, b = 4}
noise_priors.red_amplitude = {prior = "lomax", knee = 5, shape = 5}
noise_priors.red_time = {prior = "lomax", knee = 20, shape = 0.5}
"""


@pytest.mark.slow
def test_reweighting_gives_the_evidence_that_other_priors_do(fitted, tmp_path):
    (tmp_path / "other.toml").write_text(OTHER_PRIORS)
    other = jaxrv.read_model(tmp_path / "other.toml")
    position = np.append(np.log([30, 0.5, 2, 1.5, 0.8, 4, 2, 3, 5, 5, 20, 0.5]), np.log(0.25 / 0.75))
    ours = archive.log_likelihood([archive.reduced(fitted)], position[None])
    found = []
    for priors in (other, None):
        scores = np.array([[count.score] for count in archive.weighed_again(fitted, priors)])
        found.append(archive.over_all_numbers(scores, np.arange(len(scores)), np.array([0.25])))
    assert ours == pytest.approx(found[0], abs=0.5) and abs(ours - found[1]) > 1  # the evidences' errors are 0.1


@pytest.mark.slow
def test_learnt_priors_follow_the_archive_and_serve_as_a_model(tmp_path, capsys):
    random = np.random.default_rng(0)
    for index in range(8):
        orbits = [common.random_orbit(random, 20.0 + index, 30.0, 0.6)] * (index > 1)
        data = common.simulate(random, common.nights(random, 40), orbits)
        jaxrv.fit(data, ess=200).save(tmp_path / f"out/{index}")
    line = ["population", str(tmp_path / "out"), "--of", "priors", "--out", str(path := tmp_path / "learnt.toml")]
    assert main(line) == 0
    learnt = jaxrv.read_model(path)
    # The median K scatters from 8 to 18 m/s between seeds. The priors of an empty archive would give 3.
    assert 0.45 < learnt.search.e.quantile(0.5) < 0.7 and learnt.search.k.quantile(0.5) > 6
    assert learnt.jitter.quantile(0.5) < 2
    gain = [jaxrv.evidences(data, 1, model=model)[1].value for model in (None, learnt)]
    assert gain[1] > gain[0] + 1
    period = jaxrv.fit(data, model=learnt, ess=200).fitted_model.search.period
    assert (period.low, period.high) == pytest.approx((0.4, 100 * np.ptp(data.time)))
    path.write_text(edited := path.read_text() + "# mine\n")
    assert main(line) == 2 and path.read_text() == edited and "was edited" in capsys.readouterr().err


def test_a_prior_that_is_infinite_at_a_circular_orbit_does_not_trap_the_search():
    data, spiked = star(orbits=[(11.3, 4.0, 0.0, 1.0, 0.0), (47.0, 3.0, 0.0, 2.0, 0.0)]), jaxrv.priors.Beta(0.4, 1.5)
    model = jaxrv.Model(search=jaxrv.Planet(e=spiked), noise="gaussian")
    flat = jaxrv.fit(data, 2, model=jaxrv.Model(search=jaxrv.Planet(e=jaxrv.priors.Uniform(0, 1)), noise="gaussian"))
    weights = np.exp(spiked.log_density(flat.posterior["e"]).sum(-1))
    expected = flat.summary()["log_evidence"]["2"]["value"] + np.log(weights.mean())
    assert inferred(data, model).hypotheses[2].fit.log_evidence == pytest.approx(expected, abs=1)
    assert jaxrv.evidences(data, 2, model=model)[2].value == pytest.approx(expected, abs=0.3)


def test_a_models_odds_of_a_planet_enter_its_probability():
    data, odds = jaxrv.example()[:14], []
    for own in (None, 0.05):
        model = jaxrv.Model(planet_odds=own, noise="gaussian")
        counts = jaxrv.fit(data, 1, model=model, ess=100).summary()["planet_count"]
        odds.append(np.log(counts["1"] / counts["0"]))
    assert odds[0] - odds[1] == pytest.approx(np.log(10), abs=0.3)


@pytest.mark.slow
def test_a_numpyro_model_in_float32_gives_what_reweighting_does(fitted):
    kept = []

    def model():
        kept.append(orbits := population.orbits([fitted]))
        numpyro.factor("e", dist.Beta(30.0, 70.0).log_prob(orbits["e"]).sum() - orbits.log_prior("e"))

    with jax.enable_x64(False):
        sampler = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=500, progress_bar=False)
        sampler.run(jax.random.key(0))
    samples = population.collect([fitted], ["e"], 8000)
    weights = softmax(stats.beta.logpdf(samples.values["e"], 30, 70).sum(0) - samples.log_prior[0])
    assert kept[0].stars == [fitted.data.name] * 2
    for name in ("e", "period", "k"):
        ours = np.asarray(sampler.get_samples()[f"orbits_{name}"], float)
        size, theirs = effective_sample_size(ours[None]), population.collect([fitted], [name], 8000).values[name]
        error = ours.std(0) * np.sqrt(1 / size + weights @ weights)
        assert (size > 100).all() and (np.abs(ours.mean(0) - theirs @ weights) < 4 * error).all(), name
        assert name != "e" or (np.abs(ours.mean(0) - theirs.mean(1)) > 4 * error).any()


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
