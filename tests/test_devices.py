"""What can be checked of GPUs without one."""

import re

import jax
import numpy as np
import pytest

import jaxrv
from jaxrv import runtime
from jaxrv.fitting import polish, walkers
from jaxrv.fitting.context import Context
from jaxrv.fitting.mending import move_by_blocks
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.orbits.curve import basis
from jaxrv.planning import nights, recovery
from jaxrv.sampling.clustering import cluster
from jaxrv.search.noise_fit import prior_draws
from jaxrv.search.periodogram import residuals_of


def lowered(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


def test_every_stage_lowers_for_cuda_with_no_callback(fitted, float64, monkeypatch):
    monkeypatch.setattr(runtime, "on_cpu", lambda: False)
    draws, best, ones = fitted.fitted.some(200), fitted.fitted.best, np.ones((4, 8))
    context = Context.of(fitted.fitted.problem, fitted.fitted.settings)
    stages = [
        (polish.program, *polish.arguments(Key(0), context, draws, best)),
        (lambda cost: cluster(cost, 2.0, 9.0), np.arange(8.0)),
        (basis, ones, ones / 2),
        (nights.information, ones, ones[0, 0], ones[0]),
        (recovery.fits, residuals_of(context.problem, best), np.ones((4, 90)), recovery.Trials(ones, ones / 2, ones)),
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
        assert not re.search(r"custom_call @\w*callback|stablehlo.(infeed|outfeed|send|recv)", lowered(*stage))


def test_the_check_would_see_a_callback():
    with pytest.raises(Exception, match=r"callback|lowering platform"):
        lowered(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3, np.float32))


SHARDED = """
import jax, jaxrv
from jaxrv import runtime
from jaxrv.fitting import context
runtime.on_cpu = lambda: False
assert len(runtime.shard_walkers(jax.numpy.ones(8)).sharding.device_set) == 2
context.GPU_WALKERS = 128
jaxrv.fit(jaxrv.example(), 2, precision="mixed").save(".")
"""


def test_a_sharded_fit_in_the_gpu_layout_and_mixed_precision_agrees(fitted, python, tmp_path):
    done = python("-c", SHARDED, cwd=tmp_path, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert done.returncode == 0, done.stderr
    for name, values in jaxrv.load(tmp_path).posterior.items():
        plain = fitted.posterior[name]
        assert (np.abs(values.mean((0, 1)) - plain.mean((0, 1))) < 4 * plain.std((0, 1)) * np.sqrt(2 / 4000)).all(), (
            name
        )
