"""Nothing is lost: neither the user's files, nor finished work."""

import errno
import os
import shutil
from pathlib import Path

import common
import numpy as np
import pytest

import jaxrv
from jaxrv.cli.main import main
from jaxrv.report import writer

FIT = ["--planets", "2", "--noise", "gaussian", "--ess", "200", "--no-report", "--out", "mine"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common.write(jaxrv.example(), "star.csv")
    Path("mine").mkdir()


def contents():
    return {path.name: path.read_bytes() for path in Path("mine").iterdir()}


@pytest.mark.parametrize("name", ["summary.json", "orbits.csv", "orbits.tex", "report.html", "posterior.nc"])
def test_a_file_that_jaxrv_did_not_write_is_never_overwritten(name, capsys):
    Path("mine", name).write_text("a year's work")
    assert main(["fit", "star.csv", *FIT]) == 2 and "not written by jaxrv" in capsys.readouterr().err
    assert contents() == {name: b"a year's work"}


def test_an_input_is_never_overwritten(fitted, capsys):
    writer.write_all(fitted, Path("mine"), report=False)
    before = contents()
    for given in (["mine/residuals.csv"], ["star.csv", "--config", "mine/fitted-model.toml"]):
        assert main(["fit", *given, *FIT]) == 2 and "is an input" in capsys.readouterr().err
    assert contents() == before


def test_a_new_result_removes_what_it_outdates_and_keeps_the_rest(fitted):
    other = jaxrv.load(Path(__file__).parent / "fixtures/format2-raw")
    writer.write_all(other, Path("mine"), report=False)
    made = {
        "limits.json": '{"n_injections": 3}',
        "limits.png": "",
        "plan.json": "my own plan",
        ".0123abcd-posterior.nc": "",
    }
    for name, text in made.items():
        Path("mine", name).write_text(text)
    with Path("mine/fitted-model.toml").open("a") as stream:
        stream.write("# my note")
    notes = " ".join(writer.write_all(fitted, Path("mine"), report=False))
    assert contents().keys() & made.keys() == {"plan.json"} and "held a result for star" in notes
    assert contents()["edited-model-1.toml"].endswith(b"# my note")
    Path("mine/limits.json").write_text(made["limits.json"])
    jaxrv.load("mine").save("mine")
    assert {"limits.json", "residuals.csv"} <= contents().keys() and "edited-model-2.toml" not in contents()


@pytest.mark.parametrize(
    ("error", "status"), [(OSError(errno.ENOSPC, "No space left on device"), 2), (KeyboardInterrupt, 130)]
)
def test_work_is_kept_until_the_result_is_safe(error, status, monkeypatch, capsys):
    def fail(path, content):
        path.write_text("half")
        raise error

    jaxrv.fit(jaxrv.example(), 2, noise="gaussian", ess=200)  # so that no program is stored meanwhile
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fail)
        patch.setattr("jaxrv.fitting.checkpoint._WORTH_KEEPING", 0)  # as if this fit were a slow one
        assert main(["fit", "star.csv", *FIT]) == status
    assert capsys.readouterr().err.splitlines()[-1].endswith("goes on from what was finished.")
    assert contents() and all(name.startswith("checkpoint-") for name in contents())
    assert main(["fit", "star.csv", *FIT]) == 0 and not any(name.startswith("checkpoint-") for name in contents())
    assert main(["fit", "star.csv", *FIT, "--out", "unbroken"]) == 0
    np.testing.assert_array_equal(*(jaxrv.load(each).posterior["k"] for each in ("mine", "unbroken")))


@pytest.mark.parametrize("name", ["orbits.tex", "orbits.csv", "fitted-model.toml"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_an_edited_file_is_kept(fitted, name, mark):
    for _ in range(2):
        assert writer.write_all(fitted, Path("mine"), report=False) == []
    edited = f"{mark}% mine\n{Path('mine', name).read_text()}".encode()
    Path("mine", name).write_bytes(edited)
    (note,) = writer.write_all(fitted, Path("mine"), report=False)
    assert "had been edited" in note and next(name for name, x in contents().items() if x == edited) in note


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs a limit on the size of files")
def test_a_disk_that_fills_ends_with_one_line(python, fitted):
    fitted.save("whole")
    shutil.copytree("whole", "mine", dirs_exist_ok=True)
    before = contents()
    script = (
        "import resource, sys; from jaxrv.cli.main import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (300_000,) * 2); "
        f"sys.exit(main({['fit', 'star.csv', *FIT]}))"
    )
    done = python("-c", script)
    assert done.returncode == 2 and "Make room" in done.stderr.splitlines()[-1] and "Traceback" not in done.stderr
    assert {name: content for name, content in contents().items() if not name.startswith("checkpoint")} == before
