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
from jaxrv.files import write_text

NOT_CONVERGED = 3
_FEW_ROWS, _SEASON = 12, 90.0  # with fewer rows, the command says when to observe within so many days


def _tell(*lines: str) -> None:
    for line in lines:
        print("".join(c if c.isprintable() else "?" for c in line), file=sys.stderr)


def _reading(options: Namespace) -> dict[str, Any]:
    columns = {role: getattr(options, f"{role}_column") for role in ("time", "rv", "error", "instrument")}
    given = {role: name for role, name in columns.items() if name is not None}
    sky = {
        "astrometry": [str(each.absolute()) for each in options.astrometry],
        "hip": options.hip,
        "parallax": options.parallax,
    }
    return {
        **{name: value for name, value in sky.items() if value is not None and value != []},
        "unit": options.unit,
        "error_unit": options.error_unit,
        "columns": given,
        "time_offset": options.time_offset,
        "star": options.star,
    }


def _fitting(options: Namespace) -> dict[str, Any]:
    names = ("planets", "max_planets", "method", "ess", "seed", "star_mass", "walkers", "precision", "noise")
    given = {name: getattr(options, name) for name in names}
    given |= {"transits": options.transit, "dynamics": options.dynamics}
    return {name: value for name, value in given.items() if value is not None}


def _start_jax() -> None:
    from jaxrv import runtime

    runtime.alone_in_process()


def fit(options: Namespace) -> int:
    if bool(inputs := [*options.files, *options.astrometry]) == options.example:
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
    if not (options.files or options.astrometry):
        raise InputError("give a file of velocities to inspect, or one of astrometry with --astrometry.")
    data = jaxrv.read(options.files, **_reading(options))
    if options.json:
        head = {"n_rows": len(data), "instruments": data.instruments, "unit": data.unit}
        rows = {name: getattr(data, name).tolist() for name in ("time", "rv", "error", "instrument")}
        sky = {"astrometry": data.astrometry.described()} if data.astrometry else {}
        print(json.dumps(head | rows | sky | {"indicators": list(data.indicators), "notes": data.notes}))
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
    from jaxrv.survey import campaign, star

    recipe = star.Recipe.of(
        _reading(options), _fitting(options), options.config, not options.no_report, options.time_limit
    )
    outcomes = campaign.run(options.folder, options.out, recipe, options.workers, options.scheduler)
    failed = {name: outcome for name, outcome in outcomes.items() if outcome["status"] == "failed"}
    unconverged = sum(outcome["status"] == "not converged" for outcome in outcomes.values())
    _tell(*(f"Warning: {name} failed: {outcome['reason']}" for name, outcome in failed.items()))
    print(f"{len(outcomes) - len(failed)} of {len(outcomes)} stars fitted, {unconverged} of them not converged.")
    print(f"See {options.out / 'index.html'} and {options.out / 'catalogue.csv'}.")
    if len(failed) == len(outcomes):
        raise InputError("no star could be fitted. The catalogue says why.")
    return NOT_CONVERGED if unconverged else 0


def _check_replaceable(stem: Path, keys: Collection[str]) -> None:
    """An earlier answer of the same kind has mostly the same keys, and its figure lies beside it."""
    earlier = stem.with_suffix(".json")
    with contextlib.suppress(OSError, ValueError, TypeError):
        if 2 * len(set(json.loads(earlier.read_text(encoding="utf-8"))) & set(keys)) > len(keys):
            return
    for path in (earlier, stem.with_suffix(".png")):
        if path.exists():
            raise InputError(f"{path} was not written by jaxrv, and would be overwritten. Move it, and run this again.")


def _publish(answer: Any, draw: Any, stem: Path, as_json: bool) -> None:
    """Print the answer, and keep it and its figure beside the results that it came from."""
    text = json.dumps(answer.summary(), allow_nan=False)
    print(text if as_json else answer)
    _tell(*(f"Warning: {warning}" for warning in answer.warnings))
    _check_replaceable(stem, json.loads(text).keys())
    write_text(stem.with_suffix(".json"), text + "\n")
    draw(answer).figure.savefig(stem.with_suffix(".png"), dpi=150)
    _tell(f"Wrote {stem}.json and {stem}.png.")


def population(options: Namespace) -> None:
    if (options.of == "occurrence") != bool(options.period) or bool(options.period) != bool(options.k):
        raise InputError("--period and --k give the range for --of occurrence: give both with it, and neither without.")
    _start_jax()
    results = jaxrv.population.load_survey(options.survey)
    if options.of == "eccentricity":
        answer, draw = jaxrv.population.eccentricities(results), jaxrv.plots.eccentricities
    else:
        answer, draw = jaxrv.population.occurrence(results, options.period, options.k), jaxrv.plots.occurrence
    _publish(answer, draw, options.survey / options.of, options.json)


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
