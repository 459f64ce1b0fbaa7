"""A model as plain data: what model.toml holds, and what a stored result keeps."""

import dataclasses
import functools
import math
import runpy
import textwrap
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tomlkit

from jaxrv.errors import InputError, unknown_name
from jaxrv.kinds import Array
from jaxrv.model import priors
from jaxrv.model.fields import Item
from jaxrv.model.priors import Bounds, Custom, Prior
from jaxrv.model.specification import Model
from jaxrv.model.terms.n_body import ANY_INCLINATION

_KINDS = (
    priors.Uniform,
    priors.LogUniform,
    priors.ModifiedJeffreys,
    priors.Lomax,
    priors.Normal,
    priors.Beta,
    priors.Rayleigh,
    priors.LogStudent,
    priors.Isotropic,
    Custom,
)
_FAMILIES: dict[str, type[Prior]] = {kind.family: kind for kind in _KINDS} | {"truncated-normal": priors.Normal}
_NAMED = {"kipping2013": priors.KIPPING_2013}


def read_model(path: str | Path) -> Model:
    """The `Model` in a TOML file, whose keys are that class's arguments. See docs/models.md."""
    path = Path(path)
    try:
        return model_from(tomllib.loads(path.read_text(encoding="utf-8-sig")), path.parent)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def choice_from(entry: Any, folder: Path | None = None) -> Any:
    """Read a prior as a file writes it. What is no prior is given back as it is.

    Only with a `folder`, that of the user's own file, may an entry name code to run.
    """
    match entry:
        case str(name):
            return _named(name, _NAMED)
        case [low, high]:
            return Bounds(low, high)
        case {"prior": "isotropic", **ends} if not ends:
            return ANY_INCLINATION
        case {"prior": "tabulated", "grid": grid, "log_density": log_density}:
            return priors.tabulated(grid, log_density)
        case {"prior": "custom", "function": reference, **ends}:
            return Custom.of(ends | {"function": _function(str(reference), folder)})
        case {"prior": str(family), **terms}:
            return _named(family, _FAMILIES).of(terms)
        case dict() if not _by_name(entry):
            return Bounds(**entry)
    return entry


def _named(name: str, known: Mapping[str, Item]) -> Item:
    if name not in known:
        raise unknown_name("prior", name, known)
    return known[name]


def _function(reference: str, folder: Path | None) -> Callable[[jax.Array], Array]:
    file, _, name = reference.rpartition(":")
    if folder is None or not (folder / file).is_file():
        raise InputError(
            f'a custom prior needs function = "file.py:name", with the file beside this one; got {reference!r}.'
        )
    names = runpy.run_path(str(folder / file))
    if not callable(names.get(name)):
        raise unknown_name(f"function in {file}", name, (key for key in names if callable(names[key])))
    return names[name]


def model_from(entries: Mapping[str, Any], folder: Path | None = None) -> Model:
    """Make a model from plain data. A file may name its covariance, as a table of numbers beside it."""
    if folder and isinstance(name := entries.get("covariance"), str):
        try:
            entries = {**entries, "covariance": np.loadtxt(folder / name, ndmin=2)}
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the covariance in {name}: {error}") from None
    return Model.of(entries, functools.partial(choice_from, folder=folder))


def _by_name(table: Mapping[str, Any]) -> bool:
    """Whether a table's keys are instruments, rather than the parts of one prior."""
    return not (isinstance(table.get("prior"), str) or (table and set(table) <= {"low", "high"}))


def as_toml(model: Model, remarks: Sequence[str] = (), covariance_file: str = "") -> str:
    """Write the model as `read_model` reads it, under these remarks. A covariance is named, and not included."""
    entries = plain(dataclasses.replace(model, covariance=None))
    entries = {key: entry for key, entry in entries.items() if entry not in ([], {}) or getattr(Model(), key) is None}
    entries |= {} if model.covariance is None else {"covariance": covariance_file}
    return written(entries, remarks)


def written(entries: dict[str, Any], remarks: Sequence[str]) -> str:
    """Write some of a model's fields, which are given as plain data."""

    def inline(value: Any) -> Any:
        if isinstance(value, list):
            array = tomlkit.array()
            array.extend(map(inline, value))
            return array.multiline(any(isinstance(each, dict) for each in value))
        if not isinstance(value, dict):
            return value
        table = tomlkit.inline_table()
        table.update({key: inline(entry) for key, entry in value.items()})
        return table

    def section(entries: dict[str, Any]) -> str:
        return tomlkit.dumps({key: inline(entry) for key, entry in entries.items()})

    tables = [("[[planets]]", planet) for planet in entries.pop("planets", [])]
    tables += [
        (f"[{key}]", entries.pop(key))
        for key in list(entries)
        if isinstance(entries[key], dict) and _by_name(entries[key])
    ]
    # Names come from the user's file, and a control character would end the comment.
    lines = [line for text in remarks for line in textwrap.wrap("".join(filter(str.isprintable, text)), 116)]
    head = "".join(f"# {line}\n" for line in lines)
    return "\n".join([head, section(entries), *(f"{title}\n{section(own)}" for title, own in tables)])


def plain(value: Any) -> Any:
    """A model, or any part of one, as strict JSON. `model_from` and `choice_from` read it back."""
    if isinstance(value, Custom):
        return {"prior": "tabulated", "grid": value.table[0].tolist(), "log_density": value.table[1].tolist()}
    if dataclasses.is_dataclass(value):
        entries = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        named: dict[str, Any] = {"prior": value.family} if isinstance(value, Prior) else {}
        # What is None or infinite is so by default.
        return named | {
            key: plain(entry)
            for key, entry in entries.items()
            if entry is not None and not (isinstance(entry, float) and math.isinf(entry))
        }
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value
