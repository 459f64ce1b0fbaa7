"""Run one peer on one problem, in the peers' own environment: peers.py JOB.json OUT.npz. See speed.py."""

import json
import os
import re
import sys
import time
import timeit
from pathlib import Path

import numpy as np


def radvel_posterior(job):
    """In RadVel's recommended basis, from our best fit, under our priors."""
    import radvel

    best, count = job["best"], len(job["best"]["period"])
    time, rv, error, instrument = (np.array(job[name]) for name in ("time", "rv", "error", "instrument"))
    values = {"dvdt": 0.0, "curv": 0.0} | {f"gp_{name}": best[own] for name, own in job["process"].items()}
    for i in range(count):
        root, omega = best["e"][i] ** 0.5, best["omega"][i]
        orbit = {"per": best["period"][i], "tc": best["t_conjunction"][i], "k": best["k"][i]}
        values |= {
            f"{name}{i + 1}": x
            for name, x in (orbit | {"secosw": root * np.cos(omega), "sesinw": root * np.sin(omega)}).items()
        }
    for name, offset, jitter in zip(np.unique(instrument), best["offset"], best["jitter"], strict=True):
        values |= {f"gamma_{name}": offset, f"jit_{name}": max(jitter, 0.3)}
    parameters = radvel.Parameters(count, basis="per tc secosw sesinw k")
    for name, value in values.items():
        parameters[name] = radvel.Parameter(value=value, vary=name not in ("dvdt", "curv", *job["fixed"]))
    model, kind = (
        radvel.RVModel(parameters),
        radvel.likelihood.GPLikelihood if job["process"] else radvel.likelihood.RVLikelihood,
    )
    parts = [
        kind(model, *(x[instrument == name] for x in (time, rv, error)), suffix=f"_{name}")
        for name in np.unique(instrument)
    ]
    posterior = radvel.posterior.Posterior(radvel.likelihood.CompositeLikelihood(parts))
    posterior.priors = [radvel.prior.EccentricityPrior(count)] if count else []
    for name, (low, high) in job["bounds"].items():
        bounded = [each for each in values if re.fullmatch(rf"{name}(\d+|_.+)?", each)]
        posterior.priors += [radvel.prior.HardBounds(each, low, high) for each in bounded]
    assert np.isfinite(posterior.logprob()), "RadVel would start outside its priors"
    return posterior


def physical(names, chain):
    """(step, walker, parameter) in RadVel's basis, to the parameters by which every sampler is judged."""
    named = dict(zip(names, np.moveaxis(chain, -1, 0), strict=True))
    for name in [name for name in named if name.startswith("secosw")]:
        cosine, sine = named.pop(name), named.pop(name.replace("cos", "sin"))
        named[f"e{name[-1]}"] = cosine**2 + sine**2
    return named


def run_radvel(job):
    """One ensemble of its usual size. Its tests of convergence are off: they cost time, and end the run too soon."""
    import radvel

    posterior, steps, start = radvel_posterior(job), job["options"]["steps"], time.perf_counter()
    unchecked = {"minsteps": np.inf, "minpercent": np.inf, "checkinterval": 1000}
    radvel.mcmc(posterior, nrun=steps, ensembles=1, serial=True, headless=True, **unchecked)
    seconds, state = time.perf_counter() - start, sys.modules["radvel.mcmc"].statevars
    # Our rate leaves out warm-up, so RadVel's leaves out the first fifth.
    chain = state.samplers[0].get_chain()
    return physical(posterior.name_vary_params(), chain[len(chain) // 5 :]) | {"seconds": 0.8 * seconds}


def run_emcee(job):
    """Plain emcee on RadVel's posterior, with differential moves as its manual advises."""
    import emcee

    posterior = radvel_posterior(job)
    centre = np.array(posterior.get_vary_params())
    sampler = emcee.EnsembleSampler(48, len(centre), posterior.logprob_array, moves=emcee.moves.DEMove())
    state = sampler.run_mcmc(centre + 1e-3 * np.random.default_rng(0).normal(size=(48, len(centre))), 700)
    sampler.reset()
    seconds = timeit.timeit(lambda: sampler.run_mcmc(state, 2000), number=1)
    return physical(posterior.name_vary_params(), sampler.get_chain()) | {"seconds": seconds}


def run_kernel(job):
    from radvel import _kepler

    mean, posterior = np.random.default_rng(0).uniform(0, 2 * np.pi, 4096), radvel_posterior(job)
    solve = min(
        timeit.repeat(lambda: [_kepler.kepler_array(mean, e) for e in job["eccentricities"]], number=5, repeat=40)
    )
    vector = np.array(posterior.get_vary_params())
    call = min(timeit.repeat(lambda: posterior.likelihood.logprob_array(vector), number=100, repeat=40))
    return {"solve": solve / (5 * len(mean) * len(job["eccentricities"])), "call": call / 100}


def run_process(job):
    """Red noise and two oscillators, on given residuals. Each call takes new parameters, as a sampler's would."""
    import celerite2
    import spleaf.cov
    import spleaf.term

    when, rv, error = (np.array(job[name]) for name in ("time", "rv", "error"))
    waves = [(9.0, 0.3, 0.02, 0.25), (4.0, 0.1, 0.02, 0.5)]
    terms = {f"wave{i}": spleaf.term.QuasiperiodicKernel(*wave) for i, wave in enumerate(waves)}
    terms |= {"red": spleaf.term.ExponentialKernel(4.0, 0.01), "jitter": spleaf.term.Jitter(2.0)}
    covariance = spleaf.cov.Cov(when, error=spleaf.term.Error(error), **terms)
    values, process = covariance.get_param(), celerite2.GaussianProcess(None)

    def by_spleaf():
        covariance.set_param(values)
        return covariance.loglike(rv)

    def by_celerite2():
        oscillators = (celerite2.terms.ComplexTerm(**dict(zip("abcd", wave, strict=True))) for wave in waves)
        process.kernel = celerite2.terms.TermSum(celerite2.terms.RealTerm(a=4.0, c=0.01), *oscillators)
        process.compute(when, diag=error**2 + 4, check_sorted=False)
        return process.log_likelihood(rv)

    assert np.isclose(by_spleaf(), by_celerite2())
    calls = {"spleaf": by_spleaf, "celerite2": by_celerite2}
    return {name: min(timeit.repeat(call, number=20, repeat=50)) / 20 for name, call in calls.items()}


def run_kima(job):
    import kima

    np.savetxt("star.rv", np.transpose([job[name] for name in ("time", "rv", "error")]))
    model = kima.RVmodel(fix=True, npmax=2, data=kima.RVData("star.rv"))
    start = time.perf_counter()
    kima.run(model, steps=5000, num_threads=1, num_particles=2, seed=1)  # all else at its defaults
    return {"seconds": time.perf_counter() - start}


def run_nuts(job):
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from jaxoplanet.core import kepler

    jax.config.update("jax_enable_x64", True)
    best, (when, rv, error) = (
        {name: np.array(x) for name, x in job["best"].items()},
        (np.array(job[name]) for name in ("time", "rv", "error")),
    )
    longitude = best["omega"] + 2 * np.pi * (when.mean() - best["t_periastron"]) / best["period"]
    disc = best["e"] ** 0.5 * np.array([np.cos(best["omega"]), np.sin(best["omega"])])
    centre = np.concatenate([best["period"], best["k"], longitude, *disc, best["offset"], best["jitter"]])
    scale = np.concatenate([best["period"] * 1e-3, [1, 1], np.full(6, 0.01), [1, 1]])

    def model():
        point = centre + scale * numpyro.sample("shift", dist.Normal(np.zeros(12), 1000))
        period, k, longitude, x, y = point[:10].reshape(5, 2, 1)
        e, omega = x**2 + y**2, jnp.arctan2(y, x)
        sine, cosine = kepler(2 * np.pi * (when - when.mean()) / period + longitude - omega, e + 0 * when)
        curve = (k * ((cosine + e) * jnp.cos(omega) - sine * jnp.sin(omega))).sum(0)
        numpyro.deterministic("judged", jnp.concatenate([point[:4], e[:, 0], point[10:]]))
        numpyro.sample("rv", dist.Normal(curve + point[10], jnp.hypot(error, point[11])), obs=rv)

    kernel = numpyro.infer.NUTS(
        model, dense_mass=True, init_strategy=numpyro.infer.init_to_value(values={"shift": np.zeros(12)})
    )
    sampler = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=10_000, progress_bar=False)
    sampler.warmup(jax.random.key(0))

    # Compiled once and called twice, so that the time is that of sampling alone.
    @jax.jit
    def draw(state):
        return jax.lax.scan(lambda s, _: (new := kernel.sample(s, (), {}), new.z), state, length=10_000)[1]

    jax.block_until_ready(draw(sampler.post_warmup_state))
    start = time.perf_counter()
    shifts = jax.block_until_ready(draw(sampler.post_warmup_state))
    seconds, judged = time.perf_counter() - start, jax.vmap(kernel.postprocess_fn((), {}))(shifts)["judged"]
    return {f"x{i}": np.reshape(column, (4, -1)).T for i, column in enumerate(judged.T)} | {"seconds": seconds}


if __name__ == "__main__":
    job, out = json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    os.chdir(out.parent)
    np.savez(out, **globals()[f"run_{job['peer']}"](job))
