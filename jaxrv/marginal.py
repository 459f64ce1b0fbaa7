"""The likelihood with its linear parameters integrated out. It takes NumPy or JAX arrays, and answers in kind.

The data are y = X b + noise. Each column of X is scaled so that its coefficient in b has a unit Gaussian prior, and
the noise has been whitened. With the precision A = X'X + 1, the integral over b is

    ln Z = -(y'y - y'X A^-1 X'y + ln det A + sum of ln(2 pi variance)) / 2

Observations and `jaxrv.log_likelihood` call this. The kernel holds a form of it that is tuned for a batch of walkers,
and the tests hold the two together.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxrv import algebra
from jaxrv.kinds import Array
from jaxrv.orbits.conventions import TURN, namespace


def precision(products: Array) -> Array:
    """Give A from X'X, for a stack of them."""
    # The relative term keeps nearly equal columns solvable when the unit prior is lost in rounding.
    return products + np.eye(products.shape[-1], dtype=products.dtype) * (1 + 1e-14 * products)


def log_likelihood(innovations: Array, variance: Array, share: Array) -> Array:
    """Give ln Z from independent combinations of the rows of [X, y], as (..., column, row), and their variances.

    `share` is each row's exponent in the likelihood, which is 0 for padding.
    """
    xp = namespace(innovations, variance)
    products = innovations * (share / variance)[..., None, :] @ innovations.swapaxes(-1, -2)
    matrix, pull = precision(products[..., :-1, :-1]), products[..., :-1, -1]
    solve: Callable = algebra.solve if xp is np else jnp.linalg.solve
    misfit = products[..., -1, -1] - (pull * solve(matrix, pull[..., None])[..., 0]).sum(-1)
    return -(misfit + xp.linalg.slogdet(matrix)[1] + (share * xp.log(TURN * variance)).sum(-1)) / 2
