"""The posterior as a density for other samplers."""

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from test_discovery import star

import jaxrv
from jaxrv.priors import Normal
from jaxrv.sampling.diagnostics import diagnose


def assert_nuts_agrees(result, target, draws):
    """Means within 0.1 sigma and widths within 8%, unless the Monte Carlo error allows no such test."""
    run = MCMC(
        NUTS(potential_fn=lambda x: -target.log_density(x), dense_mass=True),
        num_warmup=500,
        num_samples=draws,
        progress_bar=False,
    )
    run.run(jax.random.key(0), init_params=target.position)
    for name, values in jax.vmap(target.parameters)(run.get_samples()).items():
        ours = result.posterior[name].reshape(-1, *values.shape[1:])
        size = min(
            diagnose(np.reshape(column, (-1, 4), order="F")).ess_bulk for column in np.reshape(values, (draws, -1)).T
        )
        assert 3.5 * np.sqrt(1 / size + 1 / result.summary()["min_ess"]) < 0.1, name
        np.testing.assert_array_less(np.abs(values.mean(0) - ours.mean(0)), 0.1 * ours.std(0), name)
        np.testing.assert_allclose(values.std(0), ours.std(0), rtol=0.08, err_msg=name)


@pytest.mark.slow
def test_nuts_gives_our_posterior_of_hip_88048(real_data, float64):
    result = jaxrv.fit(jaxrv.read(real_data / "paper/hip88048.vels"), 2, noise="gaussian", ess=10_000)
    assert_nuts_agrees(result, result.target(), 4000)


@pytest.mark.parametrize(
    "model",
    [jaxrv.Model(), jaxrv.Model(noise="red", planets=[jaxrv.Planet(period=Normal(23, 0.01), t_conjunction=2460000.0)])],
)
@pytest.mark.slow
def test_the_gradient_agrees_with_finite_differences_even_on_a_circular_orbit(float64, model):
    target = jaxrv.target(star([(23, 9, 0, np.pi / 2, 2460000.0)]), planets=1, model=model)
    density, size = jax.jit(target.log_density), len(target.position)
    # In the two coordinates of its disc, e is nearly quadratic.
    slope, curvature = (d(lambda x: target.parameters(x)["e"][0]) for d in (jax.grad, jax.hessian))
    newton = jax.jit(lambda x: x - jax.numpy.linalg.pinv(curvature(x)) @ slope(x))
    circular = newton(newton(newton(newton(jax.numpy.asarray(target.position)))))
    assert target.parameters(circular)["e"][0] < 1e-9
    gradient = jax.jit(jax.grad(target.log_density))
    for position in (target.position + 0.3, circular + 1e-3, circular):
        differences = [(density(position + step) - density(position - step)) / 2e-5 for step in 1e-5 * np.eye(size)]
        np.testing.assert_allclose(gradient(position), differences, rtol=1e-4, atol=1e-4)
    assert np.isfinite(jax.vmap(density)(5 * np.random.default_rng(0).normal(size=(20, size)))).all()
