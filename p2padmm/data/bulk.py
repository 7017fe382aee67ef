"""A wide table's bulk: the features that the model takes as they stand, and never names. They go as one block."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from p2padmm.base.compact import number_of
from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold
from p2padmm.data.grid import Grid
from p2padmm.data.memory import Columns
from p2padmm.data.notation import Notation
from p2padmm.formula.model import expand
from p2padmm.formula.specification import Specification

# The squares of anything larger, summed over the rows, would overflow.
LARGEST_VALUE = 1e150
# No column is called so. It takes two to show that a dot is crossed with itself.
_STAND_INS = ("\0", "\1")


def singled_out(specification: Specification) -> set[str]:
    """The folded names of the features that are no part of the bulk."""
    return set(map(fold, [*(each.name for each in expand(specification).named), *specification.categorical]))


def require_plain_dot(label: str, specification: Specification, columns: int) -> None:
    terms = expand(specification, _STAND_INS).terms
    if [len(term) for term in terms if any(each.name in _STAND_INS for each in term)] != [1, 1]:
        raise BadInput(
            f"In {label} the formula's dot stands for {columns:,} columns, which are too many to cross with "
            "other terms. Add the dot alone, and name the columns that are to be crossed."
        )


class Span(NamedTuple):
    """The numbered features that an open-ended table has, and those that are none whichever site has them."""

    first: int
    last: int
    left_out: list[str]


def span_of(grid: Grid, dot: Sequence[str], bulk: Sequence[str]) -> Span | None:
    if not (grid.matrix and grid.matrix.open_ended):
        return None
    numbers = [number for name in (*dot, *bulk[:1], *bulk[-1:]) if (number := number_of(name)) is not None]
    left_out = sorted(set(grid.matrix.singled_out) - set(dot))
    return Span(min([1, *numbers]), max(numbers, default=0), left_out)


class SparseBulk:
    """What is left of a table's matrix, by the places of its rows. A row with a NaN is incomplete."""

    def __init__(self, grid: Columns, notation: Notation) -> None:
        assert grid.matrix
        self._places, self._rows, self.names = grid.places, grid.matrix.rows, grid.matrix.names
        values = np.append(self._rows.data, 0.0)
        notation.blank_codes(values)
        if np.isnan(values[-1]):
            raise BadInput(
                f"{grid.label} is sparse, so 0 cannot stand for a missing value. Name its column in --missing."
            )
        odd = np.flatnonzero(~(np.abs(values) <= LARGEST_VALUE))
        self._incomplete = grid.places[np.searchsorted(self._rows.indptr, odd, "right") - 1]
        for at in np.flatnonzero(~np.isnan(values[odd]))[:1]:
            what = "infinite" if np.isinf(values[odd[at]]) else "too large to compute with"
            column = f"column {self.names[self._rows.indices[odd[at]]]!r}"
            raise BadInput(
                f"the value is {what}. Correct it, or make it NaN to drop the row.",
                at=structs.replace(grid.at(self._incomplete[at]), part=column),
            )

    def complete(self, places: Any) -> NDArray[np.bool_]:
        return ~np.isin(places, self._incomplete)

    def rows(self, places: Any, before: Any = None) -> Any:
        """`before` are further columns, which come first."""
        from scipy.sparse import hstack

        rows = self._rows[np.searchsorted(self._places, places)]
        return rows if before is None else hstack([before, rows], "csr")


def sparse_bulk(grid: Grid, notation: Notation) -> SparseBulk | None:
    return (
        SparseBulk(grid, notation)
        if isinstance(grid, Columns) and grid.matrix and grid.matrix.names
        else None
    )
