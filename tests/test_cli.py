import json
import os
from pathlib import Path

import common
import numpy as np
import pytest

import jaxrv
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
        ".written.json",
        "fitted-model.toml",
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
    monkeypatch.setattr(production, "_BUDGET", 1)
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
        ("population --of occurrence --planets star.csv", "with --stars"),
        ("population . --of eccentricity --by feh", "--by goes with"),
        ("population . --of priors --a 1,2", "no range"),
    ],
)
def test_bad_input_is_one_line_and_status_2(star, capsys, line, cause):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert not out and cause in err.splitlines()[-1] and os.listdir() == ["star.csv"]
