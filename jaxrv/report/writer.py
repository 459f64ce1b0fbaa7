"""A fit's folder: the stored result first, then the tables, then the report."""

import base64
import importlib.metadata
import io
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.files import replacing, write_text
from jaxrv.model.astrometry.sky import Sky
from jaxrv.model.config import plain
from jaxrv.model.terms.regressors import usable
from jaxrv.report import methods, pages, priors
from jaxrv.results import residuals, storage, tables
from jaxrv.results.folder import WRITTEN_FROM_STORED, keeping_edits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_all(result: Result, folder: Path, report: bool) -> list[str]:
    """Write every file, and give warnings. Nothing after the first line can cost the fit its results."""
    notes = storage.save(result.fitted.record, folder)
    with keeping_edits(folder, WRITTEN_FROM_STORED) as kept:
        write_tables(result, folder)
        try:
            return notes + kept + (write_report(result, folder) if report else [])
        except OSError:
            raise
        except Exception as error:
            return [*notes, *kept, f"The report could not be written ({error}). The results are whole."]


def write_tables(result: Result, folder: Path) -> None:
    write_text(folder / "orbits.csv", result.table("csv"))
    write_text(folder / "orbits.tex", result.table("latex"))
    if len(result.data):
        with runtime.numerics():
            write_text(folder / "residuals.csv", residuals.as_csv(result.fitted))


class Illustration(NamedTuple):
    caption: str
    draw: Callable[["Figure"], object]
    pdf: str | None = None  # the name under which it is kept for a paper too


def _of_velocities(result: Result) -> Iterator[Illustration]:
    from jaxrv import plots

    problem = result.fitted.problem
    yield Illustration(
        "The velocities with the best fit, the residuals, and each planet alone. "
        "Bands hold 95%, error bars include the jitter, and open circles are binned. Below the first panel, any "
        "correlated noise is taken out as far as the other nights foresee it.",
        partial(plots.overview, result),
        "velocities.pdf",
    )
    if problem.indicators:
        yield Illustration(
            "The velocities less the planets, and each indicator, with the process that they share and its 95% band.",
            partial(plots.shared_activity, result),
            "activity.pdf",
        )
    if problem.dynamics:
        yield Illustration(
            "The resonant angles of the best fit and some draws.", partial(plots.resonant_angles, result)
        )
    yield Illustration(
        "What was left at each step of the search, under the fitted noise, with false-alarm levels.",
        partial(plots.periodograms, result),
        "periodograms.pdf",
    )
    if usable(problem.star, problem.model.steps):
        yield Illustration("The activity indicators' own periodograms.", partial(plots.indicators, result))


def _of_astrometry(result: Result, sky: Sky) -> Iterator[Illustration]:
    from jaxrv import plots

    if sky.motions is not None:
        caption = "The proper motions, with the star's motion in the best fit and in some draws."
        yield Illustration(caption, partial(plots.proper_motions, result), "proper-motions.pdf")
    if result.fitted.record.slots or sky.epochs is not None:
        caption = "The orbits on the sky, in the best fit and in some draws."
        yield Illustration(caption, partial(plots.sky_orbits, result), "sky.pdf")
    if sky.epochs is not None:
        caption = "What was left of Gaia's epochs at each step of the search."
        yield Illustration(caption, partial(plots.sky_periodograms, result))


def _figures(result: Result) -> Iterator[Illustration]:
    from jaxrv import plots  # matplotlib takes a second, and --no-report needs none of it

    count = len(result.fitted.record.slots)
    yield from _of_velocities(result) if len(result.data) else ()
    if result.fitted.transits:
        caption = "The transits, folded, with the best fit, its 95% band and the residuals. Open circles are binned."
        yield Illustration(caption, partial(plots.folded_transits, result), "transits.pdf")
    yield from _of_astrometry(result, result.fitted.sky) if result.fitted.sky else ()
    yield Illustration("The evidence for each number of planets.", lambda new: plots.evidence(result, new.subplots()))
    yield Illustration("Each parameter in the main mode.", partial(plots.histograms, result, None))
    for first in range(0, count, 2):
        yield Illustration(
            "Correlations in the main mode, with contours at 1 and 2 sigma.",
            partial(plots.corner, result, None, planets=(first, first + 1)),
            None if first else "corner.pdf",
        )
    main = ("period", "k", "e") if count else None
    yield Illustration("Three chains from each half of the run.", partial(plots.traces, result, main))
    yield Illustration("Autocorrelation of the chains.", partial(plots.autocorrelation, result, None))


def _image(illustration: Illustration, folder: Path) -> str:
    """Draw a figure for the page, and write its PDF if it has one."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure, stream = Figure(figsize=(6, 3.4), dpi=110, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        illustration.draw(figure)
        FigureCanvasAgg(figure).print_png(stream, pil_kwargs={"compress_level": 3})  # savefig would draw it twice
        if illustration.pdf:
            figure.set_layout_engine(None)  # which has done its work
            with replacing(folder / illustration.pdf) as draft:
                figure.savefig(draft, format="pdf", metadata={"Creator": "jaxrv", "CreationDate": None})
    return base64.b64encode(stream.getvalue()).decode()


def write_report(result: Result, folder: Path) -> list[str]:
    """Write the page, and a paper's method, priors and figures. Give word of any figure that could not be drawn."""
    write_text(folder / "methods.tex", methods.as_latex(result.fitted))
    write_text(folder / "priors.tex", priors.as_latex(result.fitted))
    figures, failures = [], []
    for each in _figures(result):
        try:
            with runtime.numerics():
                figures.append((each.caption, _image(each, folder)))
        except OSError:
            raise
        except Exception as error:
            failures.append(f"A figure could not be drawn ({type(error).__name__}: {error}): {each.caption}")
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
        priors=[(each.name, each.words) for each in priors.listed(result.fitted)],
        log_odds=tables.log_odds,
        evidence_note=tables.evidence_note(summary),
        data=result.data,
        settings=", ".join(f"{name}={value!r}" for name, value in settings.items()),
        model=json.dumps(model)[:5000],
        jax=importlib.metadata.version("jax"),
    )
    write_text(folder / "report.html", page)
    return failures
