"""What can be checked of GPUs without one."""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxrv
from jaxrv import runtime
from jaxrv.model.problem import Problem
from jaxrv.orbits.curve import basis
from jaxrv.planning import nights, recovery
from jaxrv.posterior.density import Density
from jaxrv.posterior.likelihood import normal_equations
from jaxrv.posterior.prior import prior_sample
from jaxrv.posterior.series import pack
from jaxrv.posterior.space import Space
from jaxrv.sampling import ensemble, moves
from jaxrv.sampling.clustering import cluster


def noisy(fitted, problem, count):
    return fitted.fitted.some(count).with_noise(prior_sample(problem, 0, count, np.random.default_rng(0)).noise)


def stretched(position):
    def evaluated(x):
        return ensemble.Ensemble(x, -(x**2).sum(1), 0 * x[:, 0], x)

    return ensemble.run(jax.random.key(0), evaluated, moves.stretch, evaluated(position), jax.numpy.ones(2), 1)


def lowered(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


def test_every_stage_lowers_for_cuda_with_no_callback(fitted, float64, monkeypatch):
    monkeypatch.setattr(runtime, "on_cpu", lambda: False)
    ones = np.ones((4, 8))
    stages = [
        (lambda cost: cluster(cost, 2.0, 9.0), np.arange(8.0)),
        (stretched, ones.T),
        (basis, ones, ones / 2),
        (nights.information, ones, ones[0, 0], ones[0]),
        (
            recovery.fits,
            recovery.Noise(np.ones(90), np.eye(90), np.ones((90, 2))),
            np.ones((4, 90)),
            recovery.Trials(ones, ones / 2, ones),
        ),
    ]
    for noise in ("gaussian", "student-t", "rotation", "quasi-periodic"):
        problem = Problem(fitted.data, jaxrv.Model(noise=noise))
        density = Density(Space(problem, draws := noisy(fitted, problem, 64)), "float32")
        stages.append((density.evaluate, density.space.encode(draws), np.zeros((64, density.kernel.columns))))
    for stage in stages:
        text = lowered(*stage)
        assert not re.search(r"custom_call @\w*callback|stablehlo.(infeed|outfeed|send|recv)", text)
        assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*xf32>.*", text))  # or TF32


def test_a_process_leaps_over_rows_on_a_gpu_and_gives_the_same_likelihood(fitted, float64, monkeypatch):
    problem = Problem(fitted.data, jaxrv.Model(noise=("red", "nightly", "sharp-spots"), rotation_period=25.0))
    theta = noisy(fitted, problem, 6).map(np.transpose)

    monkeypatch.setattr(runtime, "on_cpu", lambda: False)
    series = pack(problem, 2, 7, broadcast=True)

    def program(on_cpu):
        monkeypatch.setattr(runtime, "on_cpu", lambda: on_cpu)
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
from jaxrv.posterior import kernel
from jaxrv.sampling import ensemble, moves
runtime.on_cpu = lambda: False


def density(position):
    jax.debug.inspect_array_sharding(position, callback=lambda own: shares.append(own.shard_shape((4, 3))))
    return ensemble.Ensemble(position, -(position**2).sum(1), 0 * position[:, 0], position)


ones = jax.numpy.ones((8, 3))
shares, start = [], runtime.shard_walkers(ensemble.Ensemble(ones, ones[:, 0], ones[:, 0], ones))
jax.jit(lambda start: ensemble.run(jax.random.key(0), density, moves.stretch, start, ones[0], 1))(start)
assert shares == [(2, 3)], f"each device should hold half of the moving half: {shares}"
kernel.GPU_WALKERS = 512, 512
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


CHOSEN = """
import jax, jaxrv
from jaxrv import runtime
used, build = set(), runtime.Compiled.for_arguments


def watched(self, *arguments):
    program = build(self, *arguments)
    used.update(program(*arguments).devices())
    return program


runtime.Compiled.for_arguments = watched
with jax.default_device(jax.devices()[1]):
    assert jaxrv.fit(jaxrv.example()[:40], 1, noise="gaussian", ess=500).summary()["converged"]
assert used == {jax.devices()[1]}, used
"""


@pytest.mark.slow
def test_every_program_runs_on_the_default_device_also_from_the_cache(python):
    for _ in range(2):
        done = python("-c", CHOSEN, XLA_FLAGS="--xla_force_host_platform_device_count=2")
        assert done.returncode == 0, done.stderr


def test_a_run_that_cannot_fit_in_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=2e9))
    with pytest.raises(jaxrv.InputError, match=r"needs about \d+\.\d GB of memory, and 2\.0 GB are free"):
        jaxrv.fit(jaxrv.example(), 2, noise="gaussian", ess=10_000_000)


def test_walkers_are_the_number_of_chains():
    result = jaxrv.fit(jaxrv.example(), 2, noise="gaussian", walkers=40)
    assert len(result.posterior["k"]) == 40 and result.summary()["converged"]
