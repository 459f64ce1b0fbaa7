"""Compiled programs are kept, within a limit, and only where nobody else could have put them."""

import os

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info

from jaxrv import cache, runtime

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXRV_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_traced(size=2):
    """Run a program as a new process would."""
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    assert runtime.Compiled(double, keep=lambda _: True)(np.ones(size)).tolist() == [2] * size
    return bool(traces)


def test_a_kept_program_is_not_traced_again_unless_it_is_damaged(folder):
    assert [is_traced(), is_traced()] == [True, False]
    (entry,) = folder.iterdir()
    assert not (folder.stat().st_mode | entry.stat().st_mode) & 0o077
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [is_traced(), is_traced(), is_traced(1)] == [True, False, True]


def test_what_others_can_write_to_is_not_loaded(folder):
    is_traced()
    next(folder.iterdir()).chmod(0o666)
    assert [is_traced(), is_traced()] == [True, False]
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="Other users can write"):
        assert is_traced()


def test_it_can_be_turned_off_and_one_that_cannot_be_reached_costs_a_compilation(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(cache.Path, "stat", refuse)
        assert [is_traced(), is_traced()] == [True, True]
    monkeypatch.setenv("JAXRV_CACHE", "off")
    assert [is_traced(), is_traced()] == [True, True] and not os.path.exists("off")


def test_the_least_used_programs_are_dropped_and_no_other_file(folder, monkeypatch):
    is_traced(2)
    monkeypatch.setenv("JAXRV_CACHE_MB", str(2.6 * next(folder.iterdir()).stat().st_size / 1e6))
    (folder / "notes.txt").write_text("mine" * 100_000)
    assert [is_traced(size) for size in (3, 2, 4, 2, 3)] == [True, False, True, False, True]
    assert (folder / "notes.txt").exists()


def test_a_program_is_loaded_for_the_device_of_its_arguments(folder, monkeypatch):
    """Where a GPU is the default, the search's small programs are kept for the CPU."""
    asked, load, cpu = [], cache.serialize_executable.deserialize_and_load, jax.local_devices(backend="cpu")[0]
    monkeypatch.setattr(
        cache.serialize_executable, "deserialize_and_load", lambda *a, **k: asked.append(k) or load(*a, **k)
    )
    placed = jax.device_put(np.ones(2), cpu)
    assert runtime._device([placed]) is cpu
    for _ in range(2):
        runtime.Compiled(lambda x: x + 1, keep=lambda _: True)(placed)
    assert asked == [{"backend": cpu.client, "execution_devices": [cpu]}]


@pytest.mark.parametrize("own_cache", [False, True], ids=["alone", "beside JAX's cache"])
def test_another_process_runs_a_kept_program_and_no_setting_changes(python, tmp_path, own_cache):
    script = (
        "import jax, numpy; from jaxrv import runtime; before = dict(jax.config.values); "
        "print(runtime.Compiled(lambda x: jax.lax.linalg.cholesky(x), lambda _: True)(numpy.float32([[9]]))[0, 0], "
        "before == jax.config.values)"
    )
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for _ in range(2):
        done = python("-c", script, JAXRV_CACHE=str(tmp_path / "ours"), **(theirs if own_cache else {}))
        assert done.stdout == "3.0 True\n" and len(list(tmp_path.glob("ours/program-*"))) == 1


def test_a_program_that_left_memory_comes_back_from_the_folder(folder, monkeypatch):
    monkeypatch.setattr(runtime, "_MOST_PROGRAMS", 2)
    asked, kept = [], cache.kept
    monkeypatch.setattr(cache, "kept", lambda *arguments: asked.append(1) or kept(*arguments))
    total = runtime.Compiled(lambda x: x.sum(), keep=lambda _: True)
    assert [total(np.ones(size)) for size in (1, 2, 3, 3, 2, 1)] == [1, 2, 3, 3, 2, 1]
    assert len(asked) == 4 and len(list(folder.glob("program-*"))) == 3


def test_worker_threads_use_one_blas_thread():
    with runtime.numerics():
        (pools,) = runtime.side_by_side(lambda _: threadpool_info(), [None])
    assert {each["num_threads"] for each in pools if each["user_api"] == "blas"} == {1}


def test_a_kept_program_loads_in_silence(python, tmp_path):
    code = "import numpy\nfrom jaxrv.orbits.curve import host_basis\nhost_basis(numpy.ones(3), numpy.zeros(3))"
    _, warm = (python("-c", code, JAXRV_CACHE=str(tmp_path / "programs")) for _ in range(2))
    assert len(list((tmp_path / "programs").iterdir())) == 1 and (warm.returncode, warm.stderr) == (0, "")


def test_only_the_false_alarm_is_kept_from_the_user(capfd):
    with cache._without_false_alarms():
        os.write(2, b"E cpu_aot_loader.cc:220] SIGILL\nanother thread's words\n")
    assert capfd.readouterr().err == "another thread's words\n"


def test_a_compiler_option_that_jax_lacks_costs_only_speed(monkeypatch):
    monkeypatch.setattr(runtime, "_compiler_options", lambda: {"xla_cpu_no_such_option": True})
    with runtime.numerics():
        assert runtime.Compiled(lambda x: 2 * x)(np.ones(3)).tolist() == [2, 2, 2]
