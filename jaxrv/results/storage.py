"""posterior.nc, formats 1 to 4: see docs/results.md. It is written with h5netcdf, as importing ArviZ takes seconds."""

import contextlib
import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv.data.astrometry import Astrometry
from jaxrv.data.light_curves import LightCurve
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError
from jaxrv.files import replacing, write_text
from jaxrv.model.closing import fingerprint
from jaxrv.model.config import as_toml, model_from, plain
from jaxrv.model.terms.seasonal import WAVES
from jaxrv.model.variables import DIMENSIONS, UNITS, dimensions
from jaxrv.results import migration
from jaxrv.results.folder import (
    COVARIANCE,
    FITTED_MODEL,
    STORED,
    WRITTEN_FROM_STORED,
    check,
    keeping_edits,
    make_way,
    remove_outdated,
)
from jaxrv.results.record import FORMAT, Record

Group = dict[str, tuple[tuple[str, ...], np.ndarray]]  # name: (dimensions, values)
_MODELS = ("model", "fitted_model")
_JSON_FIELDS = ("settings", "priors", "summary", "best", "slots", "steps")


def groups(record: Record) -> dict[str, Group]:
    """ArviZ's groups. A variable named after its dimension is a coordinate."""
    data, model = record.data, record.fitted_model
    chains, draws = record.sample_stats["lp"].shape
    index: Group = {"chain": (("chain",), np.arange(chains)), "draw": (("draw",), np.arange(draws))}
    labels = {
        "planet": np.arange(len(record.slots)),
        "instrument": data.instruments,
        "indicator": [*model.indicators, *model.sensitivities],
        "step": [step.label for step in model.steps],
        "drifting": list(model.drifts),
        "wave": list(WAVES),
        "activity": list(model.activity),
        "series": [name for name in record.summary.get("activity", ()) if name not in model.activity],
    }
    posterior = dict(index)
    # With no planet the orbital variables would be empty, and ArviZ fails on those.
    for name, values in ((name, values) for name, values in record.posterior.items() if values.size):
        extra = [dimensions(data)[name]] if name in dimensions(data) else []
        posterior |= {name: (("chain", "draw", *extra), values)} | {
            each: ((each,), np.array(labels[each])) for each in extra
        }
    rows: Group = {"row": (("row",), np.arange(len(data)))}
    constant = rows | {name: (("row",), getattr(data, name)) for name in ("time", "error", "instrument")}
    if data.indicators:
        constant["indicator"] = ("indicator",), np.array(list(data.indicators))
        constant["indicators"] = ("indicator", "row"), np.array(list(data.indicators.values()))
    if model.covariance is not None:
        constant["covariance"] = ("row", "other_row"), np.asarray(model.covariance, float)
    observed = rows | {"rv": (("row",), data.rv)}
    if data.astrometry and (transits := data.astrometry.epochs):
        observed["along_scan"] = ("transit",), np.asarray(transits.along)
    for place, curve in enumerate(data.light_curves):
        along, own = (f"exposure_{place}",), {"time": curve.time, "error": curve.error}
        own |= {f"regressor_{index}": values for index, values in enumerate(curve.regressors.values())}
        observed[f"flux_{place}"] = along, curve.flux
        constant |= {f"flux_{place}_{name}": (along, values) for name, values in own.items()}
    return {
        "posterior": posterior,
        "sample_stats": index | {name: (("chain", "draw"), values) for name, values in record.sample_stats.items()},
        "observed_data": observed,
        "constant_data": constant,
    }


def attributes(record: Record) -> dict[str, Any]:
    """Those of the posterior group."""
    models = {name: plain(dataclasses.replace(getattr(record, name), covariance=None)) for name in _MODELS}
    source = {name: getattr(record.data, name) for name in ("name", "unit", "time_offset", "time_scale", "notes")}
    source |= {"astrometry": plain(record.data.astrometry)} if record.data.astrometry else {}
    curves = [{"name": each.name} | each.described() for each in record.data.light_curves]
    source |= {"light_curves": curves} if curves else {}
    texts = {name: plain(getattr(record, name)) for name in _JSON_FIELDS} | models | {"source": source}
    library = {"inference_library": "jaxrv", "inference_library_version": record.summary["version"]}
    return {"format": FORMAT, **library, **{name: json.dumps(value) for name, value in texts.items()}}


def save(record: Record, folder: Path) -> list[str]:
    """Store the result, and give notes on what it replaced. posterior.nc holds it all, and is written first."""
    needed = [name for name in STORED if name != COVARIANCE or record.fitted_model.covariance is not None]
    check(folder, names=needed)
    content, notes = netcdf(groups(record), attributes(record)), make_way(folder, record.summary["star"])
    with replacing(folder / "posterior.nc") as draft:
        draft.write_bytes(content)
    is_another = _is_another(record, folder)
    with keeping_edits(folder, [*STORED[2:], *WRITTEN_FROM_STORED * is_another]) as kept:
        if is_another:
            remove_outdated(folder, keep=["posterior.nc"])
        write_text(folder / "summary.json", json.dumps(record.summary, indent=1, allow_nan=False) + "\n")
        _save_fitted_model(record, folder)
    return notes + kept


def _is_another(record: Record, folder: Path) -> bool:
    """A result that is opened and saved again outdates nothing."""
    with contextlib.suppress(OSError, ValueError):
        return bool(json.loads((folder / "summary.json").read_text(encoding="utf-8")) != record.summary)
    return True


def netcdf(arrays: dict[str, Group], of_posterior: dict[str, Any]) -> bytes:
    """The file is made in memory, because the HDF5 library crashes the process when a disk is full."""
    import h5netcdf
    import h5py

    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        file.attrs["format"] = FORMAT
        for title, variables in arrays.items():
            group = file.create_group(title)
            group.dimensions = {
                d: n for dims, values in variables.values() for d, n in zip(dims, values.shape, strict=True)
            }
            for name, (dims, values) in variables.items():
                if values.dtype.kind == "U":
                    group.create_variable(name, dims, h5py.string_dtype(), values.astype(object))
                elif not values.size:
                    group.create_variable(name, dims, values.dtype)
                else:
                    # The checksum turns a damaged file into an error, and not into other numbers.
                    chunks = (1, *values.shape[1:]) if values.size > 2**20 else values.shape
                    variable = group.create_variable(name, dims, data=values, fletcher32=True, chunks=chunks)
                    variable.attrs.update({"units": UNITS[name]} if name in UNITS and title == "posterior" else {})
        file["posterior"].attrs.update(of_posterior)
    return content.getvalue()


def _save_fitted_model(record: Record, folder: Path) -> None:
    summary, covariance = record.summary, record.fitted_model.covariance
    remarks = [
        f"The model that jaxrv {summary['version']} fitted to {summary['star']}, with nothing left open. Give it to "
        "`jaxrv fit --config` to repeat the fit, or edit it first.",
        *(term["reason"] for term in summary.get("terms", ())),
        *(f"Row {each['row']} is set aside. {each['reason']}" for each in summary.get("set_aside", ())),
    ]
    if covariance is not None:
        with replacing(folder / COVARIANCE) as draft:
            np.savetxt(draft, np.asarray(covariance, float), header="The covariance that jaxrv was given, in (m/s)^2.")
    write_text(folder / FITTED_MODEL, as_toml(record.fitted_model, remarks, COVARIANCE))


def load(path: Path) -> Record:
    import h5netcdf

    path = path / "posterior.nc" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"there is no result at {path}. Give the folder that `jaxrv fit` wrote.")
    try:
        with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
            version = int(file["posterior"].attrs["format"])
            if version > FORMAT:
                raise InputError(
                    f"{path} has format {version}, newer than this jaxrv's {FORMAT}. Upgrade jaxrv to open it."
                )
            return _read(file, version)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, IndexError) as error:
        raise InputError(
            f"{path} is damaged, or is not a jaxrv result ({error}). Restore it, or run the fit again."
        ) from None


def _light_curve(file: Any, name: str, described: dict[str, Any]) -> LightCurve:
    time, error = (file["constant_data"][f"{name}_{each}"][...] for each in ("time", "error"))
    regressors = {x: file["constant_data"][f"{name}_regressor_{i}"][...] for i, x in enumerate(described["regressors"])}
    flux = file["observed_data"][name][...]
    return LightCurve(described["name"], described["band"], time, flux, error, described["exposure"], regressors)


def _read(file: Any, version: int) -> Record:
    posterior, stats, constant = (
        {name: variable[...] for name, variable in file[title].variables.items()}
        for title in ("posterior", "sample_stats", "constant_data")
    )
    later = {1: (), 2: ("additions",)}.get(version, ("fitted_model",))
    stored = {name: json.loads(file["posterior"].attrs[name]) for name in (*_JSON_FIELDS, "model", "source", *later)}
    indicators = dict(zip(constant.get("indicator", ()), constant.get("indicators", ()), strict=True))
    rv = file["observed_data"]["rv"][...]
    scale = stored["source"].pop("time_scale", None)
    if "astrometry" in stored["source"]:
        stored["source"]["astrometry"] = Astrometry.restored(stored["source"]["astrometry"])
    described = enumerate(stored["source"].get("light_curves", ()))
    stored["source"]["light_curves"] = [_light_curve(file, f"flux_{place}", own) for place, own in described]
    data = RVData(
        constant["time"], rv, constant["error"], constant["instrument"], indicators=indicators, **stored.pop("source")
    )
    data.time_scale = scale
    if version < 2:
        stored = migration.from_format_1(stored)
    if version < 3:
        stored = migration.from_format_2(stored, data)
        stored["fitted_model"]["fitted_to"] = fingerprint(data)
    stored |= {name: model_from(stored[name] | {"covariance": constant.get("covariance")}) for name in _MODELS}
    stored["best"] = {name: np.array(value, float) for name, value in stored["best"].items()}
    empty = {name: np.empty((*stats["lp"].shape, 0)) for name, value in stored["best"].items() if not value.size}
    coordinates = {"chain", "draw", *DIMENSIONS.values()}
    posterior, stats = (
        {name: x for name, x in group.items() if name not in coordinates} for group in (posterior, stats)
    )
    return Record(data=data, posterior=empty | posterior, sample_stats=stats, **stored)
