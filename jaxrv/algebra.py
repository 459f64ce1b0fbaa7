"""Linear algebra on the host that never raises: a singular matrix costs its own candidate, and no other."""

import contextlib

import numpy as np

_LEAST_EIGENVALUE = 1e-12  # of a correlation matrix: some way above the rounding of its entries


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`np.linalg.solve` for a stack of systems, with NaN for each one that is singular."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrix, right)
    if matrix.ndim == 2:
        return np.full(right.shape, np.nan)
    return np.array([solve(*system) for system in zip(matrix, right, strict=True)])


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.linalg.eigh`, with entries that are not finite taken as zero."""
    values, vectors = np.linalg.eigh(np.where(np.isfinite(matrix), matrix, 0))
    return values, vectors


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor of each covariance in a stack. One that rounding has made singular is widened a little."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.isfinite(factor := np.linalg.cholesky(matrix)).all():
            return factor
    if matrix.ndim > 2:
        return np.array([cholesky(each) for each in matrix])
    variance = np.diag(matrix)
    size = np.sqrt(np.where(np.isfinite(variance) & (variance > 0), variance, 1))
    values, vectors = eigh(matrix / np.outer(size, size))
    floor = _LEAST_EIGENVALUE * max(values[-1], 1)
    return size[:, None] * np.linalg.cholesky(vectors * np.maximum(values, floor) @ vectors.T)


def whitener(factor: np.ndarray) -> np.ndarray:
    """The inverse of each factor that `cholesky` made. A triangular inverse has no pivot that could vanish."""
    from scipy.linalg.lapack import dtrtri

    if factor.ndim > 2:
        return np.array([whitener(each) for each in factor])
    return dtrtri(factor, lower=True)[0] if factor.size else factor


def precision(covariance: np.ndarray) -> np.ndarray:
    """The inverse of a covariance."""
    root = whitener(cholesky(covariance))
    return root.T @ root
