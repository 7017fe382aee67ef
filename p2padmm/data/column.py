"""A column's values, as a format hands them over."""

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from p2padmm.base.arrays import Integers

# Text as someone wrote it, or a number that the format stores as a number.
Cell: TypeAlias = str | float
Selection: TypeAlias = slice | Integers


class Coded(Struct, frozen=True, eq=False):
    """A column of cells: row i holds `cells[codes[i]]`."""

    codes: Integers
    cells: Sequence[Cell]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Selection) -> "Coded":
        kept, codes = np.unique(self.codes[rows], return_inverse=True)
        return Coded(codes, [self.cells[code] for code in kept.tolist()])

    def first(self, code: int) -> int:
        """The first row that holds that cell."""
        return int(np.argmax(self.codes == code))


# An array holds floats (NaN where missing), integers or truth values.
Column: TypeAlias = NDArray[Any] | Coded


def coded(cells: Sequence[Cell]) -> Coded:
    distinct = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    return Coded(np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells)), list(distinct))


def as_cell(value: object) -> Cell:
    """Any Python value as a cell. Whole numbers become text, which keeps every digit of a long code."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real | Decimal):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    text = "" if value is None else str(value)
    return "" if text == "NaT" else text.removesuffix(" 00:00:00")
