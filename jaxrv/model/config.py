"""A model as plain data: what model.toml holds, and what a stored result keeps."""

import dataclasses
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
from jaxrv.model.priors import Bounds, Choice, Custom, Prior
from jaxrv.model.specification import Model
from jaxrv.model.terms.keplerian import Planet
from jaxrv.model.terms.n_body import Dynamics, isotropic
from jaxrv.model.terms.steps import Step

_KINDS = (
    priors.Uniform,
    priors.LogUniform,
    priors.ModifiedJeffreys,
    priors.Lomax,
    priors.Normal,
    priors.Beta,
    priors.Rayleigh,
    Custom,
)
_FAMILIES: dict[str, type] = {kind.family: kind for kind in _KINDS} | {"truncated-normal": priors.Normal}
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


def _checked(kind: type, entries: Any, where: str) -> dict[str, Any]:
    if not isinstance(entries, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {entries!r}.")
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for key in entries:
        if key not in fields:
            raise unknown_name(f"key in {where}", key, fields)
    for name, field in fields.items():
        if name not in entries and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{where} needs {name}.")
    return dict(entries)


def choice_from(entry: Any, where: str, folder: Path | None = None) -> Choice:
    """Only with a `folder`, that of the user's own file, may an entry name code to run."""
    if isinstance(entry, str):
        if entry not in _NAMED:
            raise unknown_name(f"prior for {where}", entry, _NAMED)
        return _NAMED[entry]
    if isinstance(entry, list) and len(entry) == 2:
        entry = {"low": entry[0], "high": entry[1]}
    if not isinstance(entry, Mapping):
        return entry
    terms = dict(entry)
    family = terms.pop("prior", None)
    if family is None:
        if set(terms) - {"low", "high"}:
            raise unknown_name(f"key in {where}", min(set(terms) - {"low", "high"}), ("prior", "low", "high"))
        if not all(map(priors.is_number, terms.values())):
            raise InputError(f"the bounds of {where} must be numbers.")
        return Bounds(**terms)
    if family == "isotropic" and not terms:
        return isotropic()
    if family == "isotropic" and terms.keys() <= {"low", "high"} and all(map(priors.is_number, terms.values())):
        return isotropic(180.0).within(terms.get("low", 0.0), terms.get("high", 180.0))
    if family == "tabulated" and terms.keys() == {"grid", "log_density"}:
        return priors.tabulated(**terms)
    if not isinstance(family, str) or family not in _FAMILIES:
        raise unknown_name(f"prior for {where}", family, _FAMILIES)
    terms = _checked(_FAMILIES[family], terms, f"the {family} prior of {where}")
    if family == "custom":
        terms["function"] = _function(str(terms["function"]), folder)
    return _FAMILIES[family](**terms)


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
    given = _checked(Model, entries, "the model")

    def choices(table: Mapping[str, Any], where: str) -> dict[str, Any]:
        return {key: choice_from(entry, f"{where}.{key}", folder) for key, entry in table.items()}

    def planet(table: Any, where: str) -> Planet:
        own = _checked(Planet, table, where)
        return Planet(name=own.pop("name", None), imaged=own.pop("imaged", None), **choices(own, where))

    def step(table: Any) -> Step:
        own = _checked(Step, table, "a step")
        return Step(own["instrument"], own["time"], choice_from(own.get("size"), "steps.size", folder))

    def per_instrument(entry: Any, where: str) -> Choice | dict[str, Choice]:
        by_name = isinstance(entry, Mapping) and _by_name(entry)
        return choices(entry, where) if by_name else choice_from(entry, where, folder)

    for key, entry in given.items():
        table = isinstance(entry, Mapping)
        if key == "planets":
            if not isinstance(entry, list):
                raise InputError("write each known planet under [[planets]], with double brackets.")
            given[key] = [planet(each, "planets") for each in entry]
        elif key == "search":
            given[key] = planet(entry, key)
        elif key in ("steps", "activity_steps") and isinstance(entry, list):
            given[key] = list(map(step, entry))
        elif key == "n_body":
            own = _checked(Dynamics, entry, key)
            given[key] = Dynamics(tuple(own["slots"]), own["step"], tuple(own["star_mass"]))
        elif table and key in ("indicators", "sensitivities", "geometry", "drifts"):
            given[key] = choices(entry, key)
        elif table and key == "noise_priors":
            given[key] = {name: per_instrument(each, f"{key}.{name}") for name, each in entry.items()}
        elif key in ("offset", "jitter"):
            given[key] = per_instrument(entry, key)
        elif key in ("slope", "curvature", "seasonal"):
            given[key] = choice_from(entry, key, folder)
        elif key == "covariance" and isinstance(entry, str) and folder is not None:
            try:
                given[key] = np.loadtxt(folder / entry, ndmin=2)
            except (OSError, ValueError) as error:
                raise InputError(f"cannot read the covariance in {entry}: {error}") from None
    return Model(**given)


def _by_name(table: Mapping[str, Any]) -> bool:
    """Whether a table's keys are instruments, rather than the parts of one prior."""
    return not (isinstance(table.get("prior"), str) or (table and set(table) <= {"low", "high"}))


def as_toml(model: Model, remarks: Sequence[str] = (), covariance_file: str = "") -> str:
    """Write the model as `read_model` reads it, under these remarks. A covariance is named, and not included."""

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

    entries = plain(dataclasses.replace(model, covariance=None))
    entries = {key: entry for key, entry in entries.items() if entry not in ([], {}) or getattr(Model(), key) is None}
    entries |= {} if model.covariance is None else {"covariance": covariance_file}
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
    if isinstance(value, Custom) and value == isotropic():
        return {"prior": "isotropic"}
    if isinstance(value, Custom) and value.function is isotropic().function:
        return {"prior": "isotropic", "low": value.low, "high": value.high}
    if isinstance(value, Custom):
        return {"prior": "tabulated", "grid": value.table[0].tolist(), "log_density": value.table[1].tolist()}
    if dataclasses.is_dataclass(value):
        entries = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        named: dict[str, Any] = {"prior": value.family} if isinstance(value, Prior) else {}
        # What is None or infinite is so by default.
        return named | {
            key: plain(entry)
            for key, entry in entries.items()
            if entry is not None and not (priors.is_number(entry) and math.isinf(entry))
        }
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value
