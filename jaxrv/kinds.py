"""The types of arrays."""

from typing import Any, TypeAlias

import jax
import numpy as np

# NumPy's on the host, and JAX's inside a compiled program. A function that takes either answers in kind.
Array: TypeAlias = np.ndarray | jax.Array
Values: TypeAlias = Any
Plain: TypeAlias = Any
