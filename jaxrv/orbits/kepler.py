"""Kepler's equation, M = E - e sin E."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

_MOST_CORRECTIONS = 8


@functools.cache
def _coefficients(first: int, terms: int) -> list[float]:
    """The Taylor series, economised on [0, 10]: ten terms then do the work of thirteen."""
    taylor = Polynomial([(-1) ** j / math.factorial(first + 2 * j) for j in range(16)])
    dropped = taylor.convert(domain=[0, 10], kind=Chebyshev)
    dropped.coef[:terms] = 0
    return (taylor - dropped.convert(kind=Polynomial)).coef[:terms].tolist()


def _series(square: Array, first: int) -> Array:
    """Sum of (-square)^j / (first + 2j)!, for square <= pi^2."""
    terms = _coefficients(first, 10 if square.dtype == jnp.float64 else 6)
    # In pairs (Estrin's scheme), which halves the chain of operations that wait for each other.
    *rest, total = (even + odd * square for even, odd in zip(terms[::2], terms[1::2], strict=True))
    for pair in reversed(rest):
        total = pair + square**2 * total
    return total


# XLA's CPU sine is not vectorised, and these two forms do not cancel near periastron.
def _excess(angle: Array) -> Array:
    """angle - sin(angle), on [-pi, pi]."""
    return angle**3 * _series(angle**2, 3)


def versine(angle: Array) -> Array:
    """1 - cos(angle), on [-pi, pi]."""
    return angle**2 * _series(angle**2, 2)


def cosine_and_sine(turns: Array) -> tuple[Array, Array]:
    """Of 2 pi turns."""
    angle = 2 * math.pi * (turns - jnp.round(turns))
    return 1 - versine(angle), angle - _excess(angle)


def _two_thirds_power(x: Array) -> Array:
    """x^(2/3) in float32: a guess at x^(-1/3) from the exponent's bits, then a binomial series in its error.

    It takes a tenth off the whole solve, against exp(log(x) * 2 / 3).
    """
    one = float(127 << 23)
    bits = (4 / 3) * 0.9995 * one - lax.bitcast_convert_type(x, jnp.int32).astype(jnp.float32) * (1 / 3)
    root = lax.bitcast_convert_type(bits.astype(jnp.int32), jnp.float32)
    guess = x * root
    miss = 1 - guess * root**2
    return guess + guess * miss * (1 / 3 + miss * (2 / 9) + miss**2 * (14 / 81 + miss * (35 / 243)))


def _markley_start(mean: Array, e: Array, gap: Array) -> Array:
    """Markley's (1995) cubic starter, good to 5e-4, so float32 is enough. `gap` is 1 - e."""
    size = jnp.abs(mean)
    alpha = (3 * math.pi**2 + (math.pi - size) * (1.6 * math.pi / (1 + e))) * (1 / (math.pi**2 - 6))
    d = 3 * gap + alpha * e
    q = 2 * alpha * d * gap - mean**2
    r_over_size = 3 * alpha * d * (d - gap) + mean**2
    r = r_over_size * size
    w = _two_thirds_power(r + jnp.sqrt(jnp.maximum(q**3 + r * r, 1e-26)))
    divisor = w * (w + q) + q * q
    return mean * (2 * r_over_size * w + divisor) / (d * divisor)


def _start(mean: Array, e: Array) -> Array:
    # Circles need no starter. The branch also keeps it a loop of pure float32, which takes a quarter off a solve.
    single = (x.astype(jnp.float32) for x in (mean, e, 1 - e))
    return lax.cond(jnp.any(e > 0), _markley_start, lambda mean, *_: mean, *single).astype(mean.dtype)


def _correct(anomaly: Array, mean: Array, e: Array) -> tuple[Array, Array]:
    """One fifth-order step, from the equation's Taylor series reverted. Returns E and E - sin E."""
    excess, fall = _excess(anomaly), versine(anomaly)
    inverse_slope = 1 / (1 - e + e * fall)
    newton = (mean - (1 - e) * anomaly - e * excess) * inverse_slope
    second = e * (anomaly - excess) * inverse_slope * (1 / 2)
    third = e * (1 - fall) * inverse_slope * (1 / 6)
    cubic = 2 * second * second - third
    quartic = second * (5 * (third - second * second) + 1 / 12)
    anomaly += newton * (1 + newton * (newton * (cubic + newton * quartic) - second))
    return anomaly, _excess(anomaly)


@jax.custom_jvp
def solve_reduced(mean: Array, e: Array) -> tuple[Array, Array, Array]:
    """E, sin E and 1 - cos E, for a mean anomaly in [-pi, pi]."""
    tolerance = 16 * jnp.finfo(mean.dtype).eps

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        anomaly, excess, count = state
        residual = (1 - e) * anomaly + e * excess - mean
        return jnp.any(jnp.abs(residual) > tolerance) & (count < _MOST_CORRECTIONS)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return *_correct(state[0], mean, e), state[2] + 1

    first = _correct(_start(mean, e), mean, e)
    anomaly, excess, _ = lax.while_loop(unfinished, improve, (*first, jnp.int32(0)))
    return anomaly, anomaly - excess, versine(anomaly)


@solve_reduced.defjvp
def _implicit_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    (mean, e), (mean_dot, e_dot) = primals, tangents
    anomaly, sine, fall = solve_reduced(mean, e)
    rate = (mean_dot + sine * e_dot) / (1 - e + e * fall)
    return (anomaly, sine, fall), (rate, (1 - fall) * rate, sine * rate)


def as_floats(*values: ArrayLike) -> Sequence[Array]:
    """The values as arrays of one shape and one floating type, float32 at the least."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.promote_types(jnp.result_type(float, *arrays), jnp.float32)
    return jnp.broadcast_arrays(*(array.astype(dtype) for array in arrays))


@jax.jit
def solve_kepler(mean_anomaly: ArrayLike, e: ArrayLike) -> Array:
    """The eccentric anomaly E with E - e sin E = mean_anomaly, in radians.

    Broadcasts, follows its inputs' precision, and works under jit, vmap and grad.
    The result is NaN unless 0 <= e < 1.
    """
    mean, e = as_floats(mean_anomaly, e)
    whole_turns = 2 * math.pi * jnp.round(mean * (1 / (2 * math.pi)))
    anomaly, _, _ = solve_reduced(mean - whole_turns, e)
    return jnp.where((e >= 0) & (e < 1), anomaly + whole_turns, jnp.nan)
