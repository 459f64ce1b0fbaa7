import json
import os
import shutil
from pathlib import Path

import common
import numpy as np
import pytest

import jaxrv
from jaxrv import cache, runtime
from jaxrv.cli.main import main
from jaxrv.fitting import production


@pytest.fixture
def star(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common.write(jaxrv.example(), "star.csv")


def test_fit_then_all_that_follows_from_it(star, fitted, capsys):
    assert main(["fit", "star.csv", "--star-mass", "1,0.05", "--no-report"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("star: 2 companions.") and "m/s" in err
    assert sorted(os.listdir("star-fit")) == [
        "orbits.csv",
        "orbits.tex",
        "posterior.nc",
        "residuals.csv",
        "summary.json",
    ]
    assert json.loads(Path("star-fit/summary.json").read_text())["planets"] == fitted.summary()["planets"]
    assert main(["report", "star-fit"]) == main(["limits", "star-fit", "--injections", "300"]) == 0
    assert "M_Jup" in capsys.readouterr().out
    assert main(["plan", "star-fit", "--start", "2027-01-01", "--end", "2027-01-20", "--json"]) == 0
    assert all(each["date"].startswith("2027-01") for each in json.loads(capsys.readouterr().out)["times"])
    assert {"report.html", "limits.png", "plan.png"} < set(os.listdir("star-fit"))


def test_inspect(star, capsys):
    assert main(["inspect", "star.csv", "--json", "--unit", "km/s"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["n_rows"], found["instruments"], found["unit"]) == (90, ["new", "old"], "km/s")
    np.testing.assert_allclose(found["rv"], 1000 * jaxrv.example().rv)


@pytest.mark.slow
def test_status_3_still_writes(star, monkeypatch):
    monkeypatch.setattr(production, "_budget", lambda *_: 1)
    assert main(["fit", "star.csv", "--planets", "0", "--ess", "16380", "--no-report"]) == 3
    assert not jaxrv.load("star-fit").summary()["converged"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.csv", "no such file"),
        ("fit", "give a file"),
        ("fit star.csv --ess 0", "ess must be"),
        ("fit star.csv --config absent.toml", "cannot read"),
        ("fit star.csv --out star.csv/below", "cannot write"),
        ("inspect star.csv --rv-column rvv", "Did you mean 'rv'"),
        ("report .", "no result"),
        ("survey absent --out o", "not a folder"),
        ("population . --of eccentricity", "no results"),
    ],
)
def test_bad_input_is_one_line_and_status_2(star, capsys, line, cause):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert not out and cause in err.splitlines()[-1] and os.listdir() == ["star.csv"]


def test_a_kept_program_is_not_traced_again_unless_it_is_damaged(float64, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    def run(x):
        return runtime.compiled(lambda x: double(x), keep=lambda _: True)(x).tolist()

    assert [run(np.ones(2)), run(np.zeros(2)), len(traces)] == [[2, 2], [0, 0], 1]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [run(np.ones(2)), run(np.ones(2)), run(np.ones(1)), len(traces)] == [[2, 2], [2, 2], [2], 3]


def test_another_process_can_run_a_kept_program_that_calls_lapack(python, tmp_path):
    script = "import jax, numpy; from jaxrv import cache, runtime; cache.enable(); "
    script += (
        "print(runtime.compiled(lambda x: jax.lax.linalg.cholesky(x), lambda _: True)(numpy.float32([[9]]))[0, 0])"
    )
    assert [python("-c", script, JAXRV_CACHE=str(tmp_path)).stdout for _ in range(2)] == ["3.0\n"] * 2


def test_a_program_that_left_memory_comes_back_from_the_folder(float64, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    monkeypatch.setattr(runtime, "_MOST_PROGRAMS", 2)
    asked, kept = [], cache.kept
    monkeypatch.setattr(cache, "kept", lambda *arguments: asked.append(1) or kept(*arguments))
    total = runtime.compiled(lambda x: x.sum(), keep=lambda _: True)
    assert [total(np.ones(size)) for size in (1, 2, 3, 3, 2, 1)] == [1, 2, 3, 3, 2, 1]
    assert len(asked) == 4 and len(list(tmp_path.glob("program-*"))) == 3


def test_a_damaged_cache_heals_and_an_unusable_one_is_passed_over(python, tmp_path):
    def run():
        script = "import jax; from jaxrv import cache; cache.enable(); "
        script += "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)"
        done = python(
            "-c", f"{script}; import jaxrv; print(jaxrv.solve_kepler(1.0, 0.5))", JAXRV_CACHE=str(tmp_path / "cache")
        )
        assert float(done.stdout) == pytest.approx(1.4987011) and "cache" not in done.stderr

    run()
    (entry,) = (tmp_path / "cache").glob("jit_solve_kepler*-cache")
    entry.write_bytes(b"damaged")
    run()
    assert entry.stat().st_size > 100
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    run()
