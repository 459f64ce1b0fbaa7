"""What goes into a paper: statistics, comparisons, stability, LaTeX and figures."""

import json
import shutil
import subprocess

import common
import numpy as np
import pytest
import simulated
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import jaxrv
from jaxrv.cli.main import main
from jaxrv.model.problem import Problem
from jaxrv.model.terms import NOISES
from jaxrv.orbits.stability import critical_deficit, is_amd_stable
from jaxrv.plots.seasons import Seasons
from jaxrv.posterior import process
from jaxrv.report import methods, priors
from jaxrv.results import latex, stability, tables
from jaxrv.results.residuals import row_fit
from jaxrv.search.fits import without_planets


def test_statistics_follow_from_the_residuals(fitted):
    found, rows = fitted.summary()["statistics"], row_fit(fitted.fitted)
    assert found["rms"] == pytest.approx(np.sqrt(np.mean(rows.residual**2)), rel=0.02)
    assert found["chi_squared"] == pytest.approx(np.sum((rows.residual / rows.total_error) ** 2), rel=0.02)
    assert found["max_log_likelihood"] == pytest.approx(
        stats.norm.logpdf(rows.residual, 0, rows.total_error).sum(), abs=1
    )
    count, twice = len(fitted.data), 2 * found["max_log_likelihood"]
    assert found["bic"] == pytest.approx(14 * np.log(count) - twice)
    assert found["aicc"] == pytest.approx(28 + 2 * 14 * 15 / (count - 15) - twice)


def test_compare_prefers_the_true_model_and_refuses_other_rows(fitted, tmp_path, capsys):
    fitted.save(tmp_path / "two")
    jaxrv.fit(fitted.data, 0, noise="gaussian").save(tmp_path / "none")
    jaxrv.fit(fitted.data, 0, model=jaxrv.Model(noise="gaussian", set_aside=[3])).save(tmp_path / "fewer")
    assert main(["compare", str(tmp_path / "two"), str(tmp_path / "none"), "--json"]) == 0
    two, none = json.loads(capsys.readouterr().out)
    assert all(two[name] > none[name] for name in ("log_evidence", "loo"))
    assert all(two[name] < none[name] for name in ("bic", "aicc", "rms"))
    # For a regular model, leave-one-out loses about one for each parameter.
    assert two["loo"] == pytest.approx(two["max_log_likelihood"] - two["parameters"], abs=4)
    assert main(["compare", str(tmp_path / "two"), str(tmp_path / "fewer")]) == 2
    assert "set_aside = [3]" in capsys.readouterr().err


@given(st.floats(0.05, 0.95), st.floats(-2, 2))
def test_the_critical_deficit_is_the_least_at_which_orbits_touch(axes, log_masses):
    masses, inner = 10**log_masses, np.linspace(0, min(1, 1 / axes - 1), 200_001)
    outer = 1 - axes * (1 + inner)
    deficit = masses * np.sqrt(axes) * (1 - np.sqrt(1 - inner**2)) + 1 - np.sqrt(1 - outer**2)
    assert critical_deficit(np.array(axes), np.array(masses)) == pytest.approx(deficit.min(), rel=1e-4)


def test_the_giants_of_the_solar_system_are_stable_and_mercury_is_not():
    """As Laskar & Petit (2017) find."""
    axis, mass, e = np.transpose([(5.2, 318, 0.048), (9.58, 95, 0.056), (19.2, 14.5, 0.047), (30.1, 17.1, 0.009)])
    mass = mass / 332_946
    assert is_amd_stable(axis, mass, e)
    assert not is_amd_stable(np.append(axis, 0.387), np.append(mass, 1.66e-7), np.append(e, 0.206))


@pytest.mark.parametrize("mass", [1e-7, 1e-6, 1e-5])
def test_circular_orbits_are_stable_beyond_gladmans_spacing(mass):
    """Gladman (1993) finds 2 sqrt(3) mutual Hill radii, which is exact for light planets."""
    spacing = 2 * 3**0.5 * (2 * mass / 3) ** (1 / 3)
    for share in (0.97, 1.03):
        axis = np.array([1 - share * spacing / 2, 1 + share * spacing / 2])
        assert is_amd_stable(axis, np.full(2, mass), np.zeros(2)) == (share > 1)


@pytest.mark.slow
def test_crossing_giants_do_not_survive(fitted, float64):
    draws = fitted.fitted.some(8)
    assert stability.amd_stable_share(draws._replace(e=0.1 * draws.e), 1.0) == fitted.survival(20, draws=8) == 1
    crowded = draws._replace(period=0 * draws.period + [30, 36], k=0 * draws.k + 400, e=0 * draws.e + 0.3)
    assert stability.amd_stable_share(crowded, 1.0) == 0 and stability.surviving_share(crowded, 1.0, 20) < 0.5


def test_the_process_is_the_conditional_gaussian():
    data = simulated.star(3 * simulated.SPOTS, orbits=())
    problem = Problem(data, jaxrv.Model(noise="red", nights="independent"))
    noise = {"jitter": np.ones(1), "red_amplitude": np.array([3.0]), "red_time": np.array([15.0])}
    theta, time = without_planets(problem).take(0)._replace(noise=noise), np.linspace(-300, 300, 70)
    cross, own = (9 * np.exp(-np.abs(each[:, None] - problem.time) / 15) for each in (time, problem.time))
    weights = np.linalg.solve(own + np.diag(problem.variance + 1), cross.T).T
    mean, spread = weights @ (problem.rv - theta.linear), np.sqrt(9 - (weights * cross).sum(1))
    np.testing.assert_allclose(process.band(problem, theta, time)[1], spread)
    draws = process.realisations(problem, theta, time, 4000, np.random.default_rng(0))
    assert np.abs((draws.mean(0) - mean) / spread).max() < 4.5 / 4000**0.5
    np.testing.assert_allclose(draws.std(0), spread, rtol=4.5 / 8000**0.5)


def test_short_seasons_fill_the_time_axis():
    time = np.concatenate([start + np.arange(20.0) for start in (0, 400, 1100)])
    assert 57 / Seasons.of(time, may_break=True).length > 0.8
    assert len(Seasons.of(time, may_break=False).stretches) == len(Seasons.of(np.arange(99.0), True).stretches) == 1


def test_the_table_marks_doubts_and_limits_and_has_no_periastron_for_a_circle(fitted):
    summary = fitted.summary()
    for planet in summary["planets"]:
        planet["e"] = dict.fromkeys(("median", "lower", "upper"), 0.0)
    summary["planets"][0]["verdict"] = "doubtful"
    summary["planets"][1] |= {"verdict": "not detected", "detected": False, "k_upper": 1.5}
    text = latex.table(summary)
    assert r"Parameter & b$^\dagger$ & c$^\ddagger$" in text and r"$< 1.5$ (95\%)" in text and r"M_\star" in text
    assert "omega" not in text and "peri" not in text


def test_every_noise_has_words_for_the_method():
    assert methods.NOISE_WORDS.keys() == {name for name, terms in NOISES.items() if terms}


def test_the_tables_and_the_method_compile(fitted, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("LaTeX is not installed")
    method = methods.as_latex(fitted.fitted)
    assert f"{len(fitted.data)} radial velocities" in method and "2 Keplerian orbits" in method and "MNRAS" in method
    awkward = latex.escaped("\u03c4 Cet_b & 100% #1 ~^\\{$")
    parts = [method, fitted.table("latex"), priors.as_latex(fitted.fitted), awkward, *methods.NOISE_WORDS.values()]
    body = "\n\n".join(parts)
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1500:]


def test_tables_mark_an_open_orbit_and_keep_the_users_letter(fitted):
    summary = fitted.summary()
    summary["planets"][1] |= {"open": True, "name": "x"}
    assert "x$^\\ast$" in tables.render(summary, "latex") and "(x), open orbit" in tables.render(summary, "html")
    assert {tuple(line.split(",")[-2:]) for line in tables.render(summary, "csv").split() if line[0] == "2"} == {
        ("x", "1")
    }


def test_residuals_under_red_noise_scatter_as_the_other_nights_foresee():
    random = np.random.default_rng(1)
    data = simulated.star(common.activity(random, simulated.TIME, red=6.0, red_time=8.0), orbits=())
    result = jaxrv.fit(data, 0, noise="red", ess=200)
    noise, problem = result.fitted.best.noise, result.fitted.problem
    gaps = np.abs(problem.time[:, None] - problem.time)
    covariance = noise["red_amplitude"] ** 2 * np.exp(-gaps / noise["red_time"])
    precision = np.linalg.inv(covariance + np.diag(problem.variance + noise["jitter"] ** 2))
    foreseen = precision @ (problem.rv - result.fitted.best.linear) / np.diag(precision)
    _, lower = jaxrv.plots.velocities(result, Figure().subplots(2))
    np.testing.assert_allclose(lower.lines[0].get_ydata(), foreseen, atol=1e-6)
    assert foreseen.std() > 2 * row_fit(result.fitted).residual.std()
