"""A fit's folder: the stored result first, then the tables, then the report."""

import base64
import importlib.metadata
import io
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.files import write_text
from jaxrv.model.config import plain
from jaxrv.model.terms.regressors import usable
from jaxrv.report import pages
from jaxrv.results import residuals, storage, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = Callable[["Figure"], object]


def write_all(result: Result, folder: Path, report: bool) -> list[str]:
    """Write every file, and give warnings. Nothing after the first line can cost the fit its results."""
    notes = storage.save(result.fitted.record, folder)
    write_tables(result, folder)
    try:
        return notes + (write_report(result, folder) if report else [])
    except OSError:
        raise
    except Exception as error:
        return [*notes, f"The report could not be written ({error}). The results are whole."]


def write_tables(result: Result, folder: Path) -> None:
    write_text(folder / "orbits.csv", result.table("csv"))
    write_text(folder / "orbits.tex", result.table("latex"))
    with runtime.numerics():
        write_text(folder / "residuals.csv", residuals.as_csv(result.fitted))


def _figures(result: Result) -> Iterator[tuple[str, Drawing]]:
    from jaxrv import plots  # matplotlib takes a second, and --no-report needs none of it

    count = len(result.fitted.record.slots)
    main = ("period", "k", "e") if count else None
    yield (
        "The velocities with the best fit, the residuals, and each planet alone. "
        "Bands hold 95%, error bars include the jitter, and open circles are binned.",
        lambda figure: plots.overview(result, figure),
    )
    if result.fitted.problem.dynamics:
        yield (
            "The resonant angles of the best fit and of some draws.",
            lambda figure: plots.resonant_angles(result, figure),
        )
    yield "What was left at each step of the search.", lambda figure: plots.periodograms(result, figure)
    if usable(result.fitted.problem.star, result.fitted.problem.model.steps):
        yield "The activity indicators' own periodograms.", lambda figure: plots.indicators(result, figure)
    yield "The evidence for each number of planets.", lambda figure: plots.evidence(result, figure.subplots())
    yield "Each parameter in the main well.", lambda figure: plots.histograms(result, figure=figure)
    for first in range(0, count, 2):
        yield (
            "Correlations in the main well, with contours at 1 and 2 sigma.",
            lambda figure, first=first: plots.corner(result, figure=figure, planets=(first, first + 1)),  # type: ignore[misc]
        )
    yield "Walkers of the two independent ensembles.", lambda figure: plots.traces(result, main, figure)
    yield "How soon the walkers forget.", lambda figure: plots.autocorrelation(result, figure=figure)


def _image(draw: Drawing) -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure, stream = Figure(figsize=(6, 3.4), dpi=110, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        draw(figure)
        FigureCanvasAgg(figure).print_png(stream, pil_kwargs={"compress_level": 3})  # savefig would draw it twice
    return base64.b64encode(stream.getvalue()).decode()


def _described(prior: Any) -> str:
    if not isinstance(prior, dict):
        return f"fixed at {prior:.10g}"
    terms = ", ".join(f"{name} {value:.10g}" for name, value in prior.items() if isinstance(value, int | float))
    return ": ".join(filter(None, (prior["prior"], terms)))


def _priors(result: Result) -> list[tuple[str, str]]:
    priors, problem = result.fitted.record.priors, result.fitted.problem
    names = [tables.planet_name(*each) for each in enumerate(result.fitted.record.summary["planets"])]
    orbits = {name: orbit for name, orbit in zip(names, priors["planets"], strict=True) if orbit != priors["search"]}
    orbits["Planets found blind"] = priors["search"]
    rows = [(f"{group}: {name}", prior) for group, orbit in orbits.items() for name, prior in orbit.items()]
    for entry, prior in zip(problem.entries, priors["linear"] + priors["noise"], strict=True):
        rows.append((": ".join(filter(None, (entry.label, entry.variable.name))), prior))
    return [(name, _described(prior)) for name, prior in rows]


def write_report(result: Result, folder: Path) -> list[str]:
    """Returns what could not be drawn."""
    figures, failures = [], []
    for caption, draw in _figures(result):
        try:
            with runtime.numerics():
                figures.append((caption, _image(draw)))
        except Exception as error:
            failures.append(f"A figure could not be drawn ({type(error).__name__}: {error}): {caption}")
    summary, model = result.summary(), plain(result.fitted.record.model)
    model |= {"covariance": "as stored in posterior.nc"} if "covariance" in model else {}
    settings = {name: value for name, value in result.fitted.record.settings.items() if name != "thin"}
    page = pages.render(
        "report.html",
        title=tables.headline(summary),
        summary=summary,
        verdict=tables.html_verdict(summary),
        orbits=tables.html_table(summary),
        figures=figures,
        failures=failures,
        priors=_priors(result),
        data=result.data,
        settings=", ".join(f"{name}={value!r}" for name, value in settings.items()),
        model=json.dumps(model)[:5000],
        jax=importlib.metadata.version("jax"),
    )
    write_text(folder / "report.html", page)
    return failures
