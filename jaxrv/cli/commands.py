"""One function for each command. Each imports what it needs, so that none waits for another's libraries."""

import contextlib
import json
import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jaxrv
from jaxrv.errors import InputError
from jaxrv.files import check_writable, replacing, write_text
from jaxrv.prose import series

NOT_CONVERGED = 3
_FEW_ROWS, _SEASON = 12, 90.0  # with fewer rows, the command says when to observe within so many days


def _tell(*lines: str) -> None:
    for line in lines:
        print("".join(c if c.isprintable() else "?" for c in line), file=sys.stderr)


def _reading(options: Namespace) -> dict[str, Any]:
    columns = {role: getattr(options, f"{role}_column") for role in ("time", "rv", "error", "instrument")}
    given = {role: name for role, name in columns.items() if name is not None}
    others = {
        "astrometry": [str(each.absolute()) for each in options.astrometry],
        "light_curves": [str(each.absolute()) for each in options.light_curve],
        "hip": options.hip,
        "parallax": options.parallax,
    }
    return {
        **{name: value for name, value in others.items() if value is not None and value != []},
        "unit": options.unit,
        "error_unit": options.error_unit,
        "columns": given,
        "time_offset": options.time_offset,
        "star": options.star,
    }


def _fitting(options: Namespace) -> dict[str, Any]:
    names = ("planets", "max_planets", "method", "ess", "seed", "star_mass", "walkers", "precision", "noise")
    given = {name: getattr(options, name) for name in names}
    given |= {"transits": options.transit, "dynamics": options.dynamics, "star_radius": options.star_radius}
    return {name: value for name, value in given.items() if value is not None}


def _start_jax() -> None:
    from jaxrv import runtime

    runtime.alone_in_process()


def fit(options: Namespace) -> int:
    if bool(inputs := [*options.files, *options.astrometry, *options.light_curve]) == options.example:
        raise InputError("give a file to fit, or --example for a simulated star.")
    out = options.out or Path(f"{inputs[0].stem if inputs else 'example'}-fit")
    data = jaxrv.read(options.files, **_reading(options)) if inputs else None
    _start_jax()
    from jaxrv.fitting.checkpoint import UntilStored
    from jaxrv.report import writer
    from jaxrv.results import folder

    folder.check(out, [*inputs, *filter(None, [options.config])])

    data = data or jaxrv.example()
    model = jaxrv.read_model(options.config) if options.config else None
    _tell(*data.notes)
    with UntilStored(out) as checkpoint:
        result = jaxrv.fit(data, model=model, checkpoint=checkpoint, **_fitting(options))
        failures = writer.write_all(result, out, report=not options.no_report)
    summary = result.summary()
    print(result.table())
    _tell(*summary["notes"][len(data.notes) :], *(f"Warning: {text}" for text in summary["warnings"] + failures))
    if len(data) < _FEW_ROWS and summary["planets"] and not data.astrometry:
        _advise(result)
    _tell(f"The results are in {out}." + f" Open {out / 'report.html'}." * (out / "report.html").exists())
    return 0 if summary["converged"] else NOT_CONVERGED


def _advise(result: "jaxrv.Result") -> None:
    from jaxrv.planning.nights import soonest

    with contextlib.suppress(InputError):  # times that are not dates cannot be planned for
        start = soonest(result.data)
        print(
            "",
            "The next observation would tell the most at:",
            jaxrv.plan(result, start, start + _SEASON, count=3),
            sep="\n",
        )


def inspect(options: Namespace) -> None:
    if not (options.files or options.astrometry or options.light_curve):
        raise InputError("give a file of velocities to inspect, or one of astrometry with --astrometry.")
    data = jaxrv.read(options.files, **_reading(options))
    if options.json:
        head = {"n_rows": len(data), "instruments": data.instruments, "unit": data.unit}
        rows = {name: getattr(data, name).tolist() for name in ("time", "rv", "error", "instrument")}
        sky = {"astrometry": data.astrometry.described()} if data.astrometry else {}
        curves = {"light_curves": {x.name: x.described() for x in data.light_curves}} if data.light_curves else {}
        print(json.dumps(head | rows | sky | curves | {"indicators": list(data.indicators), "notes": data.notes}))
        return
    rows_read = (
        f"{len(data)} rows, from {data.time.min():.10g} to {data.time.max():.10g}" if len(data) else "no velocities"
    )
    print(f"{data.name}: {rows_read}")
    if data.astrometry and data.astrometry.parallax:
        print("Parallax: {:.6g} +/- {:.2g} mas".format(*data.astrometry.parallax))
    for name in data.instruments:
        own = data[data.instrument == name]
        print(
            f"  {name}: {len(own)} rows, mean {own.rv.mean():.1f}, scatter {own.rv.std():.1f}, "
            f"mean error {own.error.mean():.2f} m/s"
        )
    print(f"Indicators: {', '.join(data.indicators) or 'none'}", *data.notes, sep="\n")


def report(options: Namespace) -> None:
    _start_jax()
    from jaxrv.report import writer
    from jaxrv.results.folder import WRITTEN_FROM_STORED, check, keeping_edits

    result, folder = jaxrv.load(options.result), _folder(options.result)
    check(folder, names=WRITTEN_FROM_STORED)
    with keeping_edits(folder, WRITTEN_FROM_STORED) as kept:
        writer.write_tables(result, folder)
        _tell(*(f"Warning: {text}" for text in kept + writer.write_report(result, folder)))
    print(folder / "report.html")


def compare(options: Namespace) -> None:
    if len(set(options.results)) < 2:
        raise InputError("give two results or more to compare, such as: jaxrv compare circular-fit eccentric-fit.")
    _start_jax()
    found = jaxrv.compare({str(each): jaxrv.load(each) for each in options.results})
    print(json.dumps(found, allow_nan=False) if options.json else found)


def from_radvel(options: Namespace) -> None:
    from jaxrv.from_radvel import setup_file

    _tell(f"Running {options.setup} as Python code, as RadVel does.")
    _tell(*(f"Warning: not carried over. {text}" for text in setup_file.write(options.setup, options.out)))
    print(f"jaxrv fit {options.out / 'data.csv'} --config {options.out / 'model.toml'}")


def _folder(result: Path) -> Path:
    return result if result.is_dir() else result.parent


def survey(options: Namespace) -> int:
    from jaxrv.data.reading.star_table import StarTable
    from jaxrv.survey import campaign, star

    table = StarTable(options.stars) if options.stars else None
    has_masses = bool(table and "star_mass" in table.titles)
    recipe = star.Recipe.of(
        _reading(options), _fitting(options), options.config, not options.no_report, options.time_limit, has_masses
    )
    outcomes = campaign.run(options.folder, options.out, recipe, options.workers, options.scheduler, table)
    failed = {name: outcome for name, outcome in outcomes.items() if outcome["status"] == "failed"}
    unconverged = sum(outcome["status"] == "not converged" for outcome in outcomes.values())
    _tell(*(f"Warning: {name} failed: {outcome['reason']}" for name, outcome in failed.items()))
    print(f"{len(outcomes) - len(failed)} of {len(outcomes)} stars fitted, {unconverged} of them not converged.")
    print(f"See {options.out / 'index.html'} and {options.out / 'catalogue.csv'}.")
    if len(failed) == len(outcomes):
        raise InputError("no star could be fitted. The catalogue says why.")
    return NOT_CONVERGED if unconverged else 0


def _check_replaceable(paths: list[Path], keys: Collection[str]) -> None:
    """An earlier answer of the same kind has mostly the same keys, and its other files lie beside it."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        earlier = set(json.loads(paths[0].read_text(encoding="utf-8")))
        if len(earlier & set(keys)) > max(2, len(earlier) / 2):
            return
    for path in paths:
        if path.exists():
            raise InputError(f"{path} was not written by jaxrv, and would be overwritten. Move it, and run this again.")


def _show(answer: Any, as_json: bool) -> str:
    text = json.dumps(answer.summary(), allow_nan=False)
    print(text if as_json else answer)
    _tell(*(f"Warning: {warning}" for warning in answer.warnings))
    return text


def _publish(answer: Any, draw: Any, stem: Path, as_json: bool) -> Any:
    """Print the answer, keep it with its figure and any draws, and give it back."""
    text, has_draws = _show(answer, as_json), hasattr(answer, "netcdf")
    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in ("json", "png", "nc")[: 2 + has_draws]]
    _check_replaceable(paths, json.loads(text).keys())
    write_text(paths[0], text + "\n")
    draw(answer).figure.savefig(paths[1], dpi=150)
    if has_draws:
        with replacing(paths[2]) as draft:
            draft.write_bytes(answer.netcdf())
    _tell(f"Wrote {series(map(str, paths))}.")
    return answer


def _check_population(options: Namespace, ranges: dict[str, Any]) -> None:
    has_tables = bool(options.planets and options.stars)
    if (options.planets or options.completeness) if options.survey else not has_tables:
        raise InputError("give the folder that survey wrote, or else --planets with --stars and --completeness.")
    if options.by and options.of != "occurrence":
        raise InputError("--by goes with --of occurrence. To compare two groups otherwise, fit each in its own range.")
    if options.of == "priors" and (options.stars or any(ranges.values())):
        raise InputError("priors are learnt from all the stars of a survey's results. Give no range and no table.")


def _learn_priors(options: Namespace, out: Path) -> Any:
    from jaxrv.population import archive

    path = out if out.suffix else out.with_suffix(".toml")
    if path.exists() and not archive.is_as_written(path.read_text("utf-8", "replace")):
        raise InputError(f"{path} was edited, or not written by jaxrv, and would be lost. Choose another --out.")
    answer = archive.priors(jaxrv.population.load_survey(options.survey))
    _show(answer, options.json)
    write_text(path, answer.toml())
    _tell(f"Wrote {path}, which --config takes.")
    return answer


def _fit_population(options: Namespace, ranges: dict[str, Any], out: Path) -> Any:
    tables = jaxrv.population.Catalogue(options.planets, options.stars, options.completeness)
    survey: Any = jaxrv.population.load_survey(options.survey) if options.survey else tables
    stem = out.with_suffix("") if out.suffix in (".json", ".png", ".nc") else out
    if options.of == "eccentricity":
        shapes = jaxrv.population.eccentricities(survey, **ranges, stars=options.stars)
        return _publish(shapes, jaxrv.plots.eccentricities, stem, options.json)
    rates = jaxrv.population.occurrence(survey, **ranges, by=options.by, stars=options.stars)
    return _publish(rates, jaxrv.plots.demographics, stem, options.json)


def population(options: Namespace) -> int:
    ranges = {name: getattr(options, name) for name in ("period", "k", "a", "m_sin_i")}
    _check_population(options, ranges)
    _start_jax()
    out = options.out or (options.survey or Path()) / options.of
    out = out / options.of if options.out and out.is_dir() else out
    check_writable(out.parent)
    answer = _learn_priors(options, out) if options.of == "priors" else _fit_population(options, ranges, out)
    return 0 if answer.diagnostics["converged"] else NOT_CONVERGED


def limits(options: Namespace) -> None:
    _start_jax()
    found = jaxrv.limits(
        jaxrv.load(options.result), injections=options.injections, star_mass=options.star_mass, seed=options.seed
    )
    _publish(found, jaxrv.plots.completeness, _folder(options.result) / "limits", options.json)


def plan(options: Namespace) -> None:
    _start_jax()
    choices = {name: getattr(options, name) for name in ("count", "coordinates", "site", "instrument", "time_offset")}
    found = jaxrv.plan(jaxrv.load(options.result), options.start, options.end, **choices)
    _publish(found, jaxrv.plots.plan, _folder(options.result) / "plan", options.json)
