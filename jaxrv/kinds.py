"""Names for the two kinds of value that a type checker cannot follow."""

from typing import Any, TypeAlias

# A number or an array: NumPy's on the host, and JAX's inside a compiled program.
Values: TypeAlias = Any
# Whatever JSON or TOML can hold.
Plain: TypeAlias = Any
