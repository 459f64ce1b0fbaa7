"""Hold what a user wrote to the annotations of a dataclass. pydantic does the checking, and we word the error.

A text among a field's annotations says what that field must be.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, ClassVar, Self, TypeVar, cast

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError, ValidationInfo
from pydantic_core import CoreSchema, core_schema

from jaxrv.errors import InputError, unknown_name

Reader = Callable[[object], object]  # turns a file's way of writing a prior into that prior
Item = TypeVar("Item")


def _no_flag(value: object) -> object:
    """A mask of rows must not pass for a list of them."""
    if isinstance(value, bool | np.bool_):
        raise ValueError
    return value


Number = Annotated[float, Field(strict=True), "a number"]
Finite = Annotated[Number, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0), "a number above 0"]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_no_flag)]
Listed = Annotated[
    Sequence[Item], BeforeValidator(lambda x: tuple(x) if isinstance(x, list | range | np.ndarray) else x), "a list"
]


def one_of(what: str, names: Collection[str]) -> AfterValidator:
    """Make the annotation for a text that must be one of these names."""

    def check(name: str) -> str:
        if name not in names:
            raise unknown_name(what, name, names)
        return name

    return AfterValidator(check)


class Checked:
    """A dataclass that checks its fields when it is made. A field of such a type also takes a table of its fields."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _held(field, getattr(self, field.name)))

    @classmethod
    def of(cls, table: object, reader: Reader | None = None) -> Self:
        """Make one from a table of its fields."""
        if isinstance(table, cls):
            return table
        if not isinstance(table, Mapping):
            raise InputError(f"a {cls.__name__} must be a table of keys and values, not {table!r}.")
        fields = {field.name: field for field in dataclasses.fields(cls)}
        for key in table.keys() - fields:
            raise unknown_name(f"key of a {cls.__name__}", key, fields)
        for name, field in fields.items():
            if name not in table and field.default is field.default_factory:  # it has neither
                raise InputError(f"a {cls.__name__} needs {name}.")
        return cls(**{name: _held(fields[name], value, reader) for name, value in table.items()})

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> CoreSchema:
        def make(table: object, info: ValidationInfo) -> Checked:
            return cls.of(table, info.context)

        return core_schema.with_info_plain_validator_function(make)


def _held(field: dataclasses.Field, value: object, reader: Reader | None = None) -> object:
    try:
        return _adapter(field).validate_python(value, context=reader)
    except ValidationError as failure:
        for cause in (error.get("ctx", {}).get("error") for error in failure.errors()):
            if isinstance(cause, InputError):
                raise InputError(cause if field.name in str(cause) else f"{field.name}: {cause}") from None
        words = ["text", *(each for each in getattr(field.type, "__metadata__", ()) if isinstance(each, str))]
        raise InputError(f"{field.name} must be {words[-1]}, not {value!r}.") from None


@functools.cache
def _adapter(field: dataclasses.Field) -> TypeAdapter:
    return TypeAdapter(cast(type, field.type))
