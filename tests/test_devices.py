"""What can be checked of GPUs without one."""

import re

import jax
import numpy as np
import pytest

import jaxrv
from jaxrv import runtime
from jaxrv.fitting import production, walkers
from jaxrv.fitting.context import Context
from jaxrv.fitting.mending import move_by_blocks
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.orbits.curve import basis
from jaxrv.planning import nights, recovery
from jaxrv.posterior.likelihood import normal_equations
from jaxrv.posterior.series import pack
from jaxrv.sampling.clustering import cluster
from jaxrv.search.noise_fit import prior_draws


def lowered(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


def test_every_stage_lowers_for_cuda_with_no_callback(fitted, float64, monkeypatch):
    monkeypatch.setattr(runtime, "on_cpu", lambda: False)
    draws, ones = fitted.fitted.some(200), np.ones((4, 8))
    stages = [
        (lambda cost: cluster(cost, 2.0, 9.0), np.arange(8.0)),
        (basis, ones, ones / 2),
        (nights.information, ones, ones[0, 0], ones[0]),
        (
            recovery.fits,
            recovery.Noise(np.ones(90), np.eye(90), np.ones((90, 2))),
            np.ones((4, 90)),
            recovery.Trials(ones, ones / 2, ones),
        ),
    ]
    for noise in ("hou2012", "gaussian", "student-t", "rotation", "quasi-periodic"):
        problem = Problem(fitted.data, jaxrv.Model(noise=noise.replace("hou2012", "gaussian")))
        noisy = draws.with_noise(prior_draws(problem, 200, np.random.default_rng(0)))
        space = Context.of(problem, fitted.fitted.settings).space(noisy, noisy.take(0), noise != "hou2012")
        assert len(space.series.rv) == 1
        state = walkers.start(Key(0), space, [noisy], 64, np.ones(1))
        stages.append(
            (walkers.program, *walkers.arguments(Key(0), move_by_blocks(state) if noise == "student-t" else state))
        )
    for stage in stages:
        text = lowered(*stage)
        assert not re.search(r"custom_call @\w*callback|stablehlo.(infeed|outfeed|send|recv)", text)
        assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*xf32>.*", text))  # or TF32


def test_a_process_leaps_over_rows_on_a_gpu_and_gives_the_same_likelihood(fitted, float64, monkeypatch):
    problem = Problem(fitted.data, jaxrv.Model(noise=("red", "nightly", "sharp-spots"), rotation_period=25.0))
    theta = fitted.fitted.some(6).with_noise(prior_draws(problem, 6, np.random.default_rng(0))).map(np.transpose)

    def program(on_cpu):
        monkeypatch.setattr(runtime, "on_cpu", lambda: on_cpu)
        series = pack(problem, broadcast=True, shared=False)
        return jax.jit(lambda theta: normal_equations(theta, jax.device_put(series), 2, problem.noise, None)).trace(
            theta
        )

    by_row, by_leap = program(True), program(False)
    assert "length=256" in str(by_row.jaxpr) and "length=256" not in str(by_leap.jaxpr)
    for ours, theirs in zip(*(each.lower().compile()(theta) for each in (by_leap, by_row)), strict=True):
        assert np.array(ours) == pytest.approx(np.array(theirs), rel=1e-7, abs=1e-7)


def test_the_check_would_see_a_callback():
    with pytest.raises(Exception, match=r"callback|lowering platform"):
        lowered(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3, np.float32))


SHARDED = """
import jax, jaxrv
from jaxrv import runtime
from jaxrv.fitting import context
from jaxrv.sampling import ensemble, moves
runtime.on_cpu = lambda: False


def density(key, position):
    jax.debug.inspect_array_sharding(position, callback=lambda own: shares.append(own.shard_shape((4, 3))))
    return ensemble.Ensemble(position, -(position**2).sum(1), 0 * position[:, 0])


shares, start = [], runtime.shard_walkers(ensemble.Ensemble(jax.numpy.ones((8, 3)), *jax.numpy.ones((2, 8))))
schedule = ensemble.Schedule(jax.numpy.ones(2), jax.numpy.ones(1))
jax.jit(lambda start: ensemble.run(jax.random.key(0), density, [moves.stretch(3)], start, schedule))(start)
assert shares == [(2, 3)], f"each device should hold half of the moving half: {shares}"
context.GPU_WALKERS = 512
jaxrv.fit(jaxrv.example(), 2, precision="mixed").save(".")
"""


@pytest.mark.slow
def test_a_sharded_fit_in_the_gpu_layout_and_mixed_precision_agrees(fitted, python, tmp_path):
    done = python("-c", SHARDED, cwd=tmp_path, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert done.returncode == 0, done.stderr
    result = jaxrv.load(tmp_path)
    assert result.summary()["converged"]
    for name, values in result.posterior.items():
        plain = fitted.posterior[name]
        assert (np.abs(values.mean((0, 1)) - plain.mean((0, 1))) < 4 * plain.std((0, 1)) * np.sqrt(2 / 4000)).all(), (
            name
        )


@pytest.mark.long
def test_more_walkers_make_a_shorter_run(monkeypatch):
    steps, extend = [], production._extended

    def counted(*arguments):
        ensembles, chains = extend(*arguments)
        steps[-1] = chains.steps
        return ensembles, chains

    monkeypatch.setattr(production, "_extended", counted)
    for count in (128, 1024):
        steps.append(0)
        summary = jaxrv.fit(jaxrv.example(), 2, noise="gaussian", walkers=count).summary()
        assert summary["converged"] and summary["min_ess"] > 4 * count
    assert steps[1] <= steps[0] / 4
