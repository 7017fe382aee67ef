"""Tables that are in memory: arrays, sparse matrices, data frames and dictionaries of columns."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.compact import number_of
from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Notice
from p2padmm.base.text import counted, fold
from p2padmm.data.budget import rows_in_a_part
from p2padmm.data.grid import ColumnRequest, Grid, GridView, Matrix, Part, is_matrix, matrix_of, refuse_width
from p2padmm.data.notation import (
    LARGEST_VALUE,
    Cell,
    Coded,
    Column,
    Notation,
    Selection,
    as_cell,
    as_coded,
    coded,
    column_name,
)
from p2padmm.formula.specification import Specification

# So many rows tell whether a column holds numbers.
_FIRST_ROWS = 100
_KINDS = "a path, a data frame, a dictionary of columns, an (X, y) pair or a 2-D array"


@dataclass(frozen=True, eq=False)
class Columns(Grid):
    """A table in memory. `target` names y if it came as (X, y); `places` numbers its rows from 1.

    A share of a table that has been looked over as a whole has `audited`, the warnings left to it.
    """

    names: tuple[str, ...]
    columns: tuple[Any, ...]
    places: Integers
    target: str | None = None
    label: str = "the data"
    audited: tuple[Notice, ...] | None = None
    matrix: Matrix | None = None
    unit: str = "row"
    signed: bool = False
    # Its factors' levels and its value labels, by their positions from the end, which `singling_out` leaves alone.
    orders: Mapping[int, Sequence[Cell]] = field(default_factory=dict)
    labels: Mapping[int, Mapping[str, str]] = field(default_factory=dict)
    guessed_encoding: str | None = None

    def __len__(self) -> int:
        return len(self.places)

    def take(self, rows: Selection, audited: tuple[Notice, ...] | None = None) -> "Columns":
        columns = tuple(column[rows] for column in self.columns)
        matrix = self.matrix and self.matrix.take(rows)
        return replace(self, columns=columns, places=self.places[rows], audited=audited, matrix=matrix)

    def singling_out(self, wanted: Sequence[str], most: int) -> "Columns":
        """With the wanted columns of its matrix among its own: all of them, if they are `most` or fewer."""
        if self.matrix is None:
            return self
        columns, matrix = self.matrix.single_out([name for name in wanted if name not in self.names], most)
        return replace(
            self, names=(*columns, *self.names), columns=(*columns.values(), *self.columns), matrix=matrix
        )

    def holds_text(self, position: int) -> bool:
        return isinstance(self.columns[position], Coded)

    def value_labels(self, position: int) -> Mapping[str, str]:
        return self.labels.get(position - len(self.names), {})

    def level_order(self, position: int) -> Sequence[Cell]:
        return self.orders.get(position - len(self.names), ())

    def parts(self, positions: Sequence[int]) -> Iterator[Part]:
        step = rows_in_a_part(len(positions))
        for start in range(0, len(self), step):
            run = slice(start, start + step)
            yield Part(self.places[run], partial(self._read, run))

    def _read(self, run: slice, rows: Selection, request: ColumnRequest) -> list[Column]:
        return [self.columns[position][run][rows] for position in request.positions]


def _array(values: Any, what: str) -> Any:
    # Not isinstance, which would import numpy.ma.
    if isinstance(values, np.ndarray) and hasattr(values, "filled"):
        masked: Any = values
        numeric = masked.dtype.kind in "fiub"
        return masked.astype(float).filled(np.nan) if numeric else masked.astype(object).filled("")
    if hasattr(values, "toarray"):
        if min(values.shape) > 1 and len(values.shape) > 1:
            raise BadInput(f"The sparse matrix for {what} has the shape {values.shape}. Give it one column.")
        return values.toarray()
    try:
        array = np.asarray(values)
    except ValueError:
        raise BadInput(f"The rows of {what} differ in length. Give every row the same columns.") from None
    # A list that mixes text and numbers would turn its numbers into text.
    return np.asarray(values, object) if array.dtype.kind in "US" and array is not values else array


def _column(values: Any, name: str) -> Column:
    array = values if type(values) is np.ndarray else _array(values, f"column {name!r}")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise BadInput(f"Column {name!r} has the shape {array.shape}. Give it one value for each row.")
    if array.dtype.kind in "fiub":
        return np.asarray(array)
    if array.dtype.kind == "M":
        array = array.astype("datetime64[us]").astype(object)
    elif array.dtype.kind == "m":
        array = array.astype("timedelta64[us]").astype(object)
    return coded([as_cell(value) for value in array])


def _named(data: Any) -> list[tuple[object, Any]] | None:
    """The names and columns of anything that has names of its own."""
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names] if data.dtype.names else None
    if hasattr(data, "column_names") and hasattr(data, "schema"):
        from p2padmm.data.arrow import whole_column

        return list(zip(data.column_names, map(whole_column, data.columns), strict=True))
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        return list(data.items())
    if hasattr(data, "columns"):
        return [(name, data[name]) for name in data.columns]
    return None


def _unnamed(data: Any, what: str) -> list[Any]:
    array = _array(data, what)
    if array.ndim not in (1, 2):
        raise BadInput(f"A value of type {type(data).__name__} cannot be read as {what}. Pass {_KINDS}.")
    return [array] if array.ndim == 1 else list(array.T)


def _names_for(count: int, given: Sequence[str]) -> Sequence[str]:
    if given and len(given) != count:
        raise BadInput(
            f"The array has {counted(count, 'column')}, but `columns` names {len(given):,}. Name each once."
        )
    return given or [f"x{number}" for number in range(1, count + 1)]


def loaded(grid: Grid, texts: Collection[int], notation: Notation, most_cells: int) -> Columns | None:
    """All of a file in memory, unless it has more cells than that.

    The columns in `texts` keep what was written. So does any other whose first cells are not all short numbers.
    """
    every = range(len(grid.names))
    pieces: list[list[Column]] = [[] for _ in every]
    places, request, cells = [np.empty(0, np.int64)], None, 0
    for part in grid.parts(every):
        if (cells := cells + len(part.places) * len(every)) > most_cells:
            return None
        if request is None:
            first = part.read(slice(_FIRST_ROWS), ColumnRequest(every, (), notation))
            plain = [not isinstance(each, Coded) and not (np.abs(each) >= 2**53).any() for each in first]
            numbers = [at for at in every if plain[at] and at not in texts]
            request = ColumnRequest(numbers, sorted(set(every) - set(numbers)), notation)
        places.append(part.places)
        for position, column in zip(request.positions, part.read(slice(None), request), strict=True):
            pieces[position].append(column)
    ends = dict(zip(range(-len(every), 0), every, strict=True))
    return Columns(
        grid.names,
        tuple(_end_to_end(pieces.pop(0)) for _ in every),
        np.concatenate(places),
        label=grid.label,
        unit=grid.unit,
        orders={end: order for end, at in ends.items() if at in texts and (order := grid.level_order(at))},
        labels={end: labels for end, at in ends.items() if (labels := grid.value_labels(at))},
        guessed_encoding=grid.guessed_encoding,
    )


def _end_to_end(pieces: list[Column]) -> Column:
    if len(arrays := [each for each in pieces if not isinstance(each, Coded)]) == len(pieces):
        return np.concatenate(arrays or [np.empty(0)])
    parts = [*map(as_coded, pieces)]
    cells = coded([as_cell(cell) for part in parts for cell in part.cells])
    starts = np.cumsum([0, *(len(part.cells) for part in parts)])
    codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=False)])
    return Coded(cells.codes[codes], cells.cells)


def generated(matrix: Floats, target: Floats) -> Columns:
    """Rows that p2padmm drew itself, which need no looking over."""
    return replace(in_memory((matrix, target), Specification()), audited=())


def in_memory(data: Any, wanted: Specification, *, own_names_win: bool = False) -> Columns:
    """A data frame, an Arrow table, a dictionary, a structured array, (X, y), or a 2-D or sparse array as a table.

    Columns with no names of their own take `wanted.header`, or else x1, x2, ... Arrays of numbers are
    not copied.
    """
    if isinstance(data, Columns):
        return data
    target, given, last = None, wanted.header, []
    if isinstance(data, tuple) and len(data) == 2:
        target = wanted.target or "y"
        given = tuple(name for name in given if fold(name) != fold(target))
        data, last = data[0], [(target, data[1])]
    named, matrix = _named(data), None
    if is_matrix(data):
        refuse_width("The matrix", data.shape[1])
        named, matrix = [], matrix_of(data, given and [*map(column_name, _names_for(data.shape[1], given))])
    elif named is None or (given and all(isinstance(name, int) for name, _ in named)):
        arrays = _unnamed(data, "a table") if named is None else [values for _, values in named]
        named = list(zip(_names_for(len(arrays), given), arrays, strict=True))
    elif given and not own_names_win and [*map(fold, given)] != [fold(str(name)) for name, _ in named]:
        raise BadInput(
            "The table has names of its own, which differ from `columns`. Leave that out, and use `features` "
            "to choose columns or `rename` to rename them."
        )
    named += last

    names = tuple(column_name(str(name)) for name, _ in named)
    columns = tuple(
        values if isinstance(values, Coded) else _column(values, str(name)) for name, values in named
    )
    rows = matrix.rows.shape[0] if matrix else len(columns[0]) if columns else 0
    for name, column in zip(names, columns, strict=True):
        if len(column) != rows:
            first = "the matrix" if matrix else repr(names[0])
            raise BadInput(
                f"Column {name!r} has {counted(len(column), 'value')}, but {first} has {rows:,}. "
                "Give every column one value for each row."
            )
    orders = {
        at: [*map(as_cell, values.cat.categories)]
        for at, (_, values) in enumerate(named, -len(named))
        if hasattr(values, "cat") and hasattr(values.cat, "categories")
    }
    return Columns(names, columns, np.arange(1, rows + 1), target, matrix=matrix, orders=orders)


# A wide table's bulk: the features that the model takes as they stand, and never names. They go as one block.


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
    while isinstance(grid, GridView):
        grid = grid.inner
    return (
        SparseBulk(grid, notation)
        if isinstance(grid, Columns) and grid.matrix and grid.matrix.names
        else None
    )
