"""The linear system of a Newton step, balanced and factorised: [[curvature, rowsᵀ], [rows, −softness]]."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from p2padmm.base.arrays import Floats

# Up to this many rows and columns together, dense arithmetic is over before sparse arithmetic has begun.
_SMALL = 150
# Added to the balanced diagonal, so that dependent rows and free directions can be factorised.
_SHIFT = 1e-11
_BALANCING_PASSES = 6


class System(NamedTuple):
    """`solve` is for the shifted matrix, so its answers need refining. scale·matrix·scale has entries up to 1."""

    matrix: Any
    scale: Floats
    solve: Callable[[Floats], Floats]


def for_size(matrix: Any, like: Any = None) -> Any:
    """The sparse matrix in the faster form for its size, or in that of another."""
    small = sum(matrix.shape) <= _SMALL if like is None else not sparse.issparse(like)
    return matrix.toarray() if small else matrix.tocsr()


def stacked(upper: Any, lower: Any) -> Any:
    return sparse.vstack([upper, lower]) if sparse.issparse(upper) else np.vstack([upper, lower])


def _entries(matrix: Any) -> tuple[Any, Any, Floats]:
    if sparse.issparse(matrix):
        listed = matrix.tocoo()
        return listed.row, listed.col, listed.data
    i, j = np.nonzero(matrix)
    return i, j, matrix[i, j]


def factorised(curvature: Any, rows: Any, softness: Floats, unit: float) -> System | None:
    """By Ruiz's balancing, from this `unit` for x and its inverse for the multipliers. None if it is not finite."""
    size, (ci, cj, bends), (ri, rj, slopes) = curvature.shape[0], _entries(curvature), _entries(rows)
    every = np.arange(size + len(softness))
    i, j = np.concatenate([ci, ri + size, rj, every]), np.concatenate([cj, rj, ri + size, every])
    values = np.concatenate([bends, slopes, slopes, np.zeros(size), -softness])
    if not np.isfinite(values).all():
        return None
    scale = np.where(every < size, unit, 1 / unit)
    for _ in range(_BALANCING_PASSES):
        largest = np.zeros(len(every))
        np.maximum.at(largest, i, np.abs(values) * scale[i] * scale[j])
        scale /= np.sqrt(np.where(largest > 0, largest, 1.0))
    shift, shape = np.where(every < size, _SHIFT, -_SHIFT), (len(every), len(every))
    if not sparse.issparse(rows):
        matrix = np.zeros(shape)
        np.add.at(matrix, (i, j), values)
        factors, pivots, _ = dgetrf(matrix * scale * scale[:, None] + np.diag(shift))
        return System(matrix, scale, lambda right: scale * dgetrs(factors, pivots, scale * right)[0])
    balanced = values * scale[i] * scale[j]
    balanced[-len(every) :] += shift
    try:
        solver = splu(sparse.csc_array((balanced, (i, j)), shape))
    except RuntimeError:
        return None
    return System(
        sparse.csr_array((values, (i, j)), shape), scale, lambda right: scale * solver.solve(scale * right)
    )
