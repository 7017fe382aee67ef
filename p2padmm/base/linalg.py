"""Symmetric matrices: solving with them, finding what makes them singular, and packing them as triangles."""

import contextlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats

# Below this ratio of eigenvalues, at unit diagonal, standard errors keep fewer than four digits.
SINGULAR_RATIO = 1e-12

# What may be added to a unit diagonal, in the order tried.
_SHIFTS = (0.0, *(10.0**power for power in range(-14, 30, 2)))
# A Cholesky pivot below this has a square of about ten times the rounding of a unit diagonal, so it may be noise.
_LEAST_PIVOT = 5e-8
# A column takes part in a flat direction if its entry is at least this share of the largest one.
_LEAST_PART = 1e-4


def norm(vector: Floats) -> float:
    return float(vector.dot(vector) ** 0.5)


def _balanced(matrix: Floats) -> tuple[Floats, Floats]:
    """The matrix scaled to a unit diagonal, and the scale."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = scale.max(initial=0.0) or 1.0
    return matrix / scale / scale[:, None], scale


def _with_definite(matrix: Floats, use: Callable[[Floats], Any]) -> Floats:
    """`use` of the matrix, after the least shift of its diagonal that makes it safely positive definite."""
    for shift in _SHIFTS:
        shifted = matrix + shift * np.eye(len(matrix)) if shift else matrix
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.linalg.cholesky(shifted).diagonal().min(initial=1.0) > _LEAST_PIVOT:
                return np.asarray(use(shifted))
    return np.asarray(use(np.eye(len(matrix))))


def solve(matrix: Floats, right: Floats) -> Floats:
    """matrix⁻¹·right. Where the matrix is not positive definite, a nearby one that is takes its place."""
    balanced, scale = _balanced(matrix)
    return _with_definite(balanced, lambda definite: np.linalg.solve(definite, right / scale)) / scale


def inverse(matrix: Floats) -> Floats:
    """The inverse, in the sense of `solve`."""
    balanced, scale = _balanced(matrix)
    return _with_definite(balanced, np.linalg.inv) / scale / scale[:, None]


def dependent_columns(matrix: Floats, ratio: float = SINGULAR_RATIO) -> list[int]:
    """The columns that take part in a direction of no curvature. Empty when there is none."""
    if not len(matrix):
        return []
    balanced, _ = _balanced(matrix)
    # No eigenvalue is above the trace, and a factorisation is several times quicker than the spectrum.
    with contextlib.suppress(np.linalg.LinAlgError):
        margin = (ratio + SINGULAR_RATIO) * len(matrix)
        if np.isfinite(np.linalg.cholesky(balanced - margin * np.eye(len(matrix)))).all():
            return []
    spectrum = np.linalg.eigvalsh(balanced)
    if spectrum[0] > ratio * spectrum[-1]:
        return []
    spectrum, vectors = np.linalg.eigh(balanced)
    flat = vectors[:, : max(1, int(np.sum(spectrum <= ratio * spectrum[-1])))]
    part = np.linalg.norm(flat, axis=1)
    return [int(j) for j in np.flatnonzero(part > _LEAST_PART * part.max())]


# --- A symmetric matrix as it travels: its upper triangle, row by row.


@lru_cache(maxsize=4)
def _upper(size: int) -> NDArray[np.bool_]:
    return ~np.tri(size, k=-1, dtype=bool)


def triangle_size(size: int) -> int:
    return size * (size + 1) // 2


def triangle(matrix: Floats) -> Floats:
    return matrix[_upper(len(matrix))]


def symmetric(upper: Floats, size: int) -> Floats:
    """The matrix whose `triangle` this is."""
    matrix = np.empty((size, size))
    matrix[_upper(size)] = upper
    matrix.T[_upper(size)] = upper
    return matrix
