"""The examples and the manual's code run."""

import contextlib
import re
import runpy
import shlex
from pathlib import Path

import common
import jax
import nbclient
import nbformat
import numpy as np
import pandas
import pytest

import jaxrv
from jaxrv.cli.main import main
from jaxrv.cli.options import parser

ROOT = Path(__file__).parents[1]
TUTORIALS = {"mass-paper": ("circular", ["companion"]), "discovery-paper": ("discovery", ["companion", "companion"])}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common.write(jaxrv.example(), "star.csv")
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize(
    ("example", "words"),
    [
        ("arviz_diagnostics", "elpd"),
        pytest.param("any_density", "lifetime 2.", marks=pytest.mark.slow),
        ("gradients", "period"),
    ],
)
def test_examples(example, words, capsys):
    runpy.run_path(f"{ROOT}/examples/{example}.py", run_name="__main__")
    assert words in capsys.readouterr().out


@pytest.mark.slow
def test_the_notebook():
    """In a real kernel."""
    nbclient.execute(nbformat.read(ROOT / "examples/quickstart.ipynb", 4), timeout=600)
    assert len(jaxrv.load("example-fit").summary()["planets"]) == 2


@pytest.mark.slow
def test_the_paper_is_reproduced(real_data, monkeypatch, capsys):
    files = [str(real_data / "paper" / name) for name in ("hip36616.txt", "hip88048.vels")]
    monkeypatch.setattr("sys.argv", ["", *files, "--method", "auto", "--steps", "256"])
    runpy.run_path(f"{ROOT}/examples/reproduce_hou2012.py", run_name="__main__")
    assert capsys.readouterr().out.count("per likelihood call") == 2 and len(list(Path("hou2012").glob("*.png"))) == 13


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_pages(page):
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("model.toml").write_text(code)
            assert isinstance(jaxrv.read_model("model.toml"), jaxrv.Model)
        for line in re.findall(r"^jaxrv (.*)", code, re.M) if language == "sh" else ():
            assert parser().parse_args(shlex.split(line, comments=True)).command
            if page.stem.endswith("-paper"):
                assert main(shlex.split(line, comments=True)) == 0, line
    if page.stem in TUTORIALS:
        folder, verdicts = TUTORIALS[page.stem]
        assert [each["verdict"] for each in jaxrv.load(folder).summary()["planets"]] == verdicts
        assert {"orbits.tex", "methods.tex", "priors.tex", "velocities.pdf"} <= {x.name for x in Path(folder).iterdir()}
    if page.stem == "population-paper":
        assert names["found"].diagnostics["converged"] and Path("demographics.pdf").exists()
        low, high = np.quantile(names["found"].rate, [0.025, 0.975])
        assert low < 1 < high < 6 * low
        assert {"a", "m_sin_i", "feh"} <= {
            key for key, cell in pandas.read_csv("results/catalogue.csv").max(numeric_only=True).items() if cell > 0
        }
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_api_page_lists_the_whole_public_surface():
    text = (ROOT / "docs/api.md").read_text()
    for module in (jaxrv, jaxrv.plots, jaxrv.population, jaxrv.priors):
        assert [
            name for name in module.__all__ if getattr(module, name) and not re.search(rf"`(\w+\.)*{name}\b", text)
        ] == []


def test_the_reference_covers_the_whole_public_surface():
    text = (ROOT / "docs/reference.md").read_text()
    assert [name for name, home in jaxrv._HOMES.items() if f"::: jaxrv.{home}.{name}\n" not in text] == []


def test_the_examples_in_help_parse(capsys):
    for command in ("fit", "inspect", "report", "compare", "from-radvel", "survey", "population", "limits", "plan"):
        with contextlib.suppress(SystemExit):
            parser().parse_args([command, "--help"])
        examples = capsys.readouterr().out.split("examples:\n")[1].splitlines()
        assert {parser().parse_args(line.split()[1:]).command for line in examples} == {command}
