"""Many columns of numbers as one sparse matrix. Only those that a model singles out are ever read one by one."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from msgspec import Struct, structs

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.compact import number_of, numbered
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS, MAX_WIDE_COLUMNS
from p2padmm.base.text import fold


class SparseColumn(Struct, frozen=True):
    """It is made dense one run of rows at a time."""

    rows: Integers
    values: Floats
    length: int

    def __getitem__(self, run: slice) -> Floats:
        start, stop, _ = run.indices(self.length)
        within = slice(*np.searchsorted(self.rows, [start, stop]))
        dense = np.zeros(stop - start)
        dense[self.rows[within] - start] = self.values[within]
        return dense


class Matrix(Struct, frozen=True, eq=False):
    """`rows` is stored by rows. Its columns are numbered from `first`, as x1, x2, ..., unless that is None.

    In one that is `open_ended`, every numbered column that it lacks is 0. `singled_out` are those that it has lost.
    """

    rows: Any
    names: tuple[str, ...]
    first: int | None
    open_ended: bool = False
    singled_out: tuple[str, ...] = ()

    def take(self, rows: Any) -> "Matrix":
        return structs.replace(self, rows=self.rows[rows])

    def _find(self, wanted: Collection[str]) -> dict[int, str]:
        """By position, which lies outside the matrix for one that it lacks."""
        if self.first is None:
            keys = set(map(fold, wanted))
            return {j: name for j, name in enumerate(self.names) if fold(name) in keys}
        numbers = {number for name in wanted if (number := number_of(name)) is not None}
        found = {number - self.first: f"x{number}" for number in numbers}
        return {j: name for j, name in found.items() if self.open_ended or 0 <= j < len(self.names)}

    def single_out(self, wanted: Collection[str], most: int) -> tuple[dict[str, SparseColumn], "Matrix"]:
        """The wanted columns, or all of them if they are `most` or fewer, and what is left."""
        found, (length, width) = self._find(wanted), self.rows.shape
        chosen = dict(
            sorted((dict(enumerate(self.names)) | found if width - len(found) <= most else found).items())
        )
        if not chosen:
            return {}, self
        own = [j for j in chosen if 0 <= j < width]
        picked, empty = self.rows[:, own].tocsc(), SparseColumn(np.empty(0, np.int64), np.empty(0), length)
        picked.sort_indices()
        columns = dict.fromkeys(chosen.values(), empty)
        for j, span in zip(own, map(slice, picked.indptr[:-1], picked.indptr[1:]), strict=True):
            columns[chosen[j]] = SparseColumn(picked.indices[span], picked.data[span], length)
        left = np.delete(np.arange(width), own)
        names = tuple([self.names[j] for j in left.tolist()])
        return columns, Matrix(self.rows[:, left], names, None, self.open_ended, tuple(found.values()))


def refuse_width(label: str, columns: int) -> None:
    if columns > MAX_WIDE_COLUMNS:
        raise BadInput(
            f"{label} has {columns:,} features, and the limit is {MAX_WIDE_COLUMNS:,} columns. "
            "Leave out the rarest, or hash them into fewer."
        )


def is_matrix(data: Any) -> bool:
    """Whether it is sparse, or an array of numbers with too many columns to take one by one."""
    if type(data) is np.ndarray:
        return data.ndim == 2 and data.shape[1] > MAX_COLUMNS and data.dtype.kind in "fiub"
    return hasattr(data, "tocsr") and len(data.shape) == 2


def matrix_of(data: Any, names: Sequence[str]) -> Matrix:
    """With no names, the columns are x1, x2, ..."""
    from scipy.sparse import csr_array

    if data.dtype.kind not in "fiub":
        raise BadInput(f"The matrix holds values of type {data.dtype}. Give it real numbers.")
    rows = csr_array(data, dtype=np.float64)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return Matrix(rows, tuple(names), None) if names else Matrix(rows, numbered(1, rows.shape[1]), 1)
