"""What can be checked of GPUs without one."""

import re

import jax
import numpy as np
import pytest

import jaxrv
from jaxrv import runtime
from jaxrv.fitting import polish, runner
from jaxrv.fitting.levels import Context
from jaxrv.fitting.mending import move_by_blocks
from jaxrv.model.problem import Problem
from jaxrv.orbits.curve import basis
from jaxrv.planning import nights, recovery
from jaxrv.sampling.clustering import cluster
from jaxrv.search.periodogram import residuals_of


def lowered(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


def test_every_stage_lowers_for_cuda_with_no_callback(fitted, float64, monkeypatch):
    monkeypatch.setattr(runtime, "on_cpu", lambda: False)
    draws, best, ones = fitted._some(200), fitted._best, np.ones((4, 8))
    context = Context.of(fitted._problem, fitted._settings)
    stages = [
        (polish.program, *polish.arguments(context, draws, best)),
        (lambda cost: cluster(cost, 2.0, 9.0), np.arange(8.0)),
        (basis, ones, ones / 2),
        (nights.information, ones, ones[0, 0], ones[0]),
        (recovery.fits, residuals_of(context.problem, best), np.ones((4, 90)), recovery.Trials(ones, ones / 2, ones)),
    ]
    for noise, own, collapsed in (
        ("gaussian", 0, False),
        ("gaussian", 0, True),
        ("student-t", 1, True),
        ("rotation", 4, True),
        ("quasi-periodic", 4, True),
    ):
        noisy = draws._replace(
            noise=np.hstack([draws.e[:, [1] * own] + np.random.default_rng(0).random((200, own)) / 9, draws.noise])
        )
        space = Context.of(Problem(fitted.data, jaxrv.Model(noise=noise)), fitted._settings).space(
            noisy, noisy.take(0), collapsed
        )
        assert len(space.series.time) == 1
        walkers = runner.Runner(space, [noisy], 64, context.random(), np.ones(1))
        if noise == "student-t":
            move_by_blocks(walkers)
        stages.append((runner.program, *walkers.arguments()))
    for stage in stages:
        assert not re.search(r"custom_call @\w*callback|stablehlo.(infeed|outfeed|send|recv)", lowered(*stage))


def test_the_check_would_see_a_callback():
    with pytest.raises(Exception, match=r"callback|lowering platform"):
        lowered(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3, np.float32))


SHARDED = """
import jax, jaxrv
from jaxrv import runtime
from jaxrv.fitting import levels
runtime.on_cpu = lambda: False
assert len(runtime.shard_walkers(jax.numpy.ones(8)).sharding.device_set) == 2
levels._GPU_WALKERS = 128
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
