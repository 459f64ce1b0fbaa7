"""The types of arrays."""

from types import EllipsisType
from typing import TypeAlias, TypeVar

import jax
import numpy as np

# NumPy's on the host, and JAX's inside a compiled program. A function that takes either answers in kind.
Array: TypeAlias = np.ndarray | jax.Array
_Axis: TypeAlias = int | np.integer | slice | list[int] | Array | EllipsisType | None
# What may stand in an array's square brackets.
Index: TypeAlias = _Axis | tuple[_Axis, ...]
Numbers: TypeAlias = Array | float
# For a function that answers in the kind of array that it was given.
Same = TypeVar("Same", bound=Numbers)
