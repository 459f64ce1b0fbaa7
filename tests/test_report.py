import csv
import io
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxrv
from jaxrv import plots
from jaxrv.report import writer

AWKWARD = r"=1+1 <img src=x> $\frac{$ & 100%_"


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    data, folder = jaxrv.example(), tmp_path_factory.mktemp("awkward")
    result = jaxrv.fit(
        jaxrv.RVData(data.time, data.rv, data.error, np.where(data.instrument == "new", AWKWARD, "_old"), name=AWKWARD),
        2,
    )
    assert writer.write_all(result, folder, report=True) == []
    return folder


def test_names_stay_text(awkward):
    page = (awkward / "report.html").read_text()
    assert "<img src=x" not in page and "&lt;img src=x&gt;" in page
    assert not re.search(r"""(src|href)=["'](?!data:)""", page)
    assert page.index("companion, probability") < page.index("Orbits") < page.index("Figures") < page.index("Priors")
    assert f"'{AWKWARD}" in [row[0] for row in csv.reader(io.StringIO((awkward / "orbits.csv").read_text()))]
    assert r"\$\textbackslash{}frac\{\$ \& 100\%\_" in (awkward / "orbits.tex").read_text()


def test_a_browser_shows_every_figure(awkward, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("Chromium is not installed")
    probe = (
        "<script>onload = () => document.title = 'shown ' + [...document.images].map(i => i.naturalWidth > "
        "300)</script>"
    )
    (tmp_path / "page.html").write_text((awkward / "report.html").read_text() + probe)
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
        "disable-sync dump-dom"
    )
    flags = [*flags.split(), f"user-data-dir={tmp_path / 'profile'}", *["no-sandbox"] * (os.geteuid() == 0)]
    done = subprocess.run(
        [browser, *(f"--{flag}" for flag in flags), (tmp_path / "page.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert f"<title>shown {','.join(['true'] * 7)}</title>" in done.stdout


def test_a_failed_figure_costs_only_itself(fitted, tmp_path, monkeypatch):
    for name in ("corner", "histograms", "traces", "periodograms"):
        monkeypatch.setattr(plots, name, lambda *_, **__: 1 / 0)
    assert len(writer.write_all(fitted, tmp_path, report=True)) == 4
    assert jaxrv.load(tmp_path).summary() == fitted.summary()
    assert (tmp_path / "report.html").read_text().count("<figure>") == 3


def test_the_drawn_orbit_reaches_a_sharp_periastron(fitted):
    sharp = jaxrv.Result(fitted.fitted.record._replace(best=fitted.best | {"e": np.array([0.97, 0.97])}))
    given = Figure().subplots()
    assert plots.phase(sharp, 1, given) is given and "m/s" in given.get_ylabel()
    curve = max((line.get_ydata() for line in given.lines), key=len)
    assert np.ptp(curve) == pytest.approx(2 * fitted.best["k"][1], rel=1e-3)


def test_a_notebook_sees_a_short_table(fitted):
    assert "<table" in fitted._repr_html_() and len(fitted._repr_html_()) < 6000
    assert len(repr(fitted.data)) < 200


def test_the_inner_contour_of_two_normal_parameters_lies_at_one_sigma(fitted):
    axes = jaxrv.plots.corner(fitted, ["offset"], Figure()).axes[1]
    _, inner = axes.collections[0].get_paths()
    sigma = fitted.posterior["offset"].std((0, 1))
    np.testing.assert_allclose(np.ptp(inner.vertices, axis=0) / 2, sigma, rtol=0.12)
