"""What every kind of table looks like to the reader: names, then runs of rows whose cells it may ask for."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, structs

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.compact import number_of, numbered
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS, MAX_WIDE_COLUMNS
from p2padmm.base.notices import Location, Notice
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.data.levels import ordered, spelled
from p2padmm.data.notation import Cell, Column, Notation, Selection, as_cell, coded

# Many columns of numbers as one sparse matrix. Only those that a model singles out are ever read one by one.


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


# A table, in parts


class Expected(Struct, frozen=True):
    """What is known of a table before it is opened.

    `names` should be in its header. `columns` names the columns if it has none. With `header_wins`, a
    header that holds `names` is used whatever `columns` says. With `keep_empty`, a row of empty cells
    counts as a row.
    """

    names: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    header_wins: bool = False
    keep_empty: bool = False


class ColumnRequest(NamedTuple):
    """The positions of the columns to read. They come back in this order, `numbers` first.

    A grid may return a column of `numbers` as an array only if `notation` would give the same values.
    """

    numbers: Sequence[int]
    texts: Sequence[int]
    notation: Notation

    @property
    def positions(self) -> list[int]:
        return [*self.numbers, *self.texts]


class Part(NamedTuple):
    """A run of rows, not yet converted.

    `places` has each row's line or row number. `marked` is false if no cell can hold a point or a comma.
    A part that has been read once can be read again, in any column that was asked for, without its file.
    """

    places: Integers
    read: Callable[[Selection, ColumnRequest], list[Column]]
    marked: bool = True


class Grid(ABC):
    """An open table. A column with no name, such as an index, is called "".

    `nameless` has the positions of those that hold values and are no index. `guessed_encoding` is the
    code page of a text file that does not say which it has.
    """

    label: str
    names: tuple[str, ...]
    unit = "row"
    separator: str | None = None
    guessed_encoding: str | None = None
    nameless: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    # The columns that it has beside its `names`, and whether its format writes two classes as −1 and +1.
    matrix: Matrix | None = None
    signed = False
    # The column that is the target unless another is named, as where the table came as (X, y).
    target: str | None = None
    # So many of its last names are not the table's own. See `Widened`.
    added = 0
    # The columns that --define computes, each with whether it replaces one. See `definitions.Defined`.
    computed: Mapping[int, bool] = {}

    @abstractmethod
    def parts(self, positions: Sequence[int]) -> Iterator[Part]:
        """All the data rows, in the same runs each time. Only those columns will be asked for."""

    def holds_text(self, position: int) -> bool:
        """Whether the column's numbers might be written out as text."""
        return True

    def value_labels(self, position: int) -> Mapping[str, str]:
        """The names that the file gives to the column's codes, which are spelled as levels are."""
        return {}

    def level_order(self, position: int) -> Sequence[Cell]:
        """The column's values in the order that the file gives them, if it does: a factor's, or that of its codes."""
        return ordered(self.value_labels(position))

    def check_used(self, numbers: Sequence[int], levels: Sequence[int]) -> Sequence[str]:
        """Refuse, or give warnings of, what matters only in the columns that the model uses."""
        return ()

    def remember(self, audit: Hashable, notes: tuple[Notice, ...]) -> None:
        """A table that is kept between fits keeps what was found by looking it over, too."""
        return

    def recall(self, audit: Hashable) -> tuple[Notice, ...] | None:
        return None

    def count(self) -> int:
        return sum(len(part.places) for part in self.parts(()))

    def at(self, place: int, position: int | None = None) -> Location:
        part = "" if position is None else f"column {self.names[position]!r}"
        return Location(self.label, self.unit, int(place), part)


class GridView(Grid):
    """Another grid's table, as it is but for what a subclass changes."""

    def __init__(self, grid: Grid) -> None:
        self.inner = grid
        self.label, self.names, self.unit, self.notes = grid.label, grid.names, grid.unit, grid.notes
        self.separator, self.nameless, self.computed = grid.separator, grid.nameless, grid.computed
        self.matrix, self.signed, self.target = grid.matrix, grid.signed, grid.target

    @property
    def guessed_encoding(self) -> str | None:  # type: ignore[override]
        return self.inner.guessed_encoding

    def holds_text(self, position: int) -> bool:
        return self.inner.holds_text(position)

    def value_labels(self, position: int) -> Mapping[str, str]:
        return self.inner.value_labels(position)

    def level_order(self, position: int) -> Sequence[Cell]:
        return self.inner.level_order(position)

    def check_used(self, numbers: Sequence[int], levels: Sequence[int]) -> Sequence[str]:
        return self.inner.check_used(numbers, levels)


class Widened(GridView):
    """A table with further columns, which hide any of its own that have their names.

    Here they are all gaps. The reader fills them in, since it alone knows which rows are the site's.
    """

    def __init__(self, grid: Grid, added: Collection[str]) -> None:
        super().__init__(grid)
        hidden, self._width, self.added = set(map(fold, added)), len(grid.names), len(added)
        self.names = (*("" if fold(name) in hidden else name for name in grid.names), *added)

    def _own(self, positions: Sequence[int]) -> list[int]:
        return [position for position in positions if position < self._width]

    def parts(self, positions: Sequence[int]) -> Iterator[Part]:
        for part in self.inner.parts(self._own(positions)):
            yield part._replace(read=partial(self._read, part))

    def _read(self, part: Part, rows: Selection, request: ColumnRequest) -> list[Column]:
        own = ColumnRequest(self._own(request.numbers), self._own(request.texts), request.notation)
        columns, gaps = (
            iter(part.read(rows, own) if own.positions else ()),
            np.full(len(part.places[rows]), np.nan),
        )
        return [next(columns) if position < self._width else gaps for position in request.positions]

    def count(self) -> int:
        return self.inner.count()

    def holds_text(self, position: int) -> bool:
        return position < self._width and super().holds_text(position)

    def level_order(self, position: int) -> Sequence[Cell]:
        return super().level_order(position) if position < self._width else ()

    def check_used(self, numbers: Sequence[int], levels: Sequence[int]) -> Sequence[str]:
        return super().check_used(self._own(numbers), self._own(levels))


# What the formats share whose columns have names and types of their own.

# From here on, a float cannot hold every whole number.
_EXACT = 2**53


class Slab(NamedTuple):
    """Consecutive rows. `column` gives the values at a position."""

    rows: int
    column: Callable[[int], Column]


class TypedGrid(Grid):
    """`numeric` has the positions of the columns that cannot hold text, and `labels` their value labels.

    `orders` has the levels of its factors.
    """

    numeric: frozenset[int] = frozenset()
    labels: Mapping[int, Mapping[str, str]] = {}
    orders: Mapping[int, Sequence[Cell]] = {}

    @abstractmethod
    def slabs(self, positions: Sequence[int]) -> Iterator[Slab]:
        """All the rows, of which only those columns will be asked for."""

    def parts(self, positions: Sequence[int]) -> Iterator[Part]:
        row = 1
        for slab in self.slabs(positions):
            if slab.rows:
                yield Part(np.arange(row, row + slab.rows), partial(_read, slab))
            row += slab.rows

    def holds_text(self, position: int) -> bool:
        return position not in self.numeric

    def value_labels(self, position: int) -> Mapping[str, str]:
        return self.labels.get(position, {})

    def level_order(self, position: int) -> Sequence[Cell]:
        return self.orders.get(position) or super().level_order(position)


def _read(slab: Slab, rows: Selection, request: ColumnRequest) -> list[Column]:
    return [slab.column(position)[rows] for position in request.positions]


def column_of(values: Sequence[Any]) -> Column:
    """Python values, with None for a gap."""
    kinds = set(map(type, values))
    if kinds <= {float, int, type(None)}:
        numbers = np.array(values, np.float64)
        if int not in kinds or not (np.abs(numbers) >= _EXACT).any():
            return numbers
    return coded([as_cell(value) for value in values])


def labels_of(pairs: Mapping[Any, str]) -> dict[str, str]:
    """Value labels by their codes as levels. Codes that share a label stay apart: `other (8)`, `other (9)`."""
    named = {
        spelled(str(code)): " ".join(label.split())
        for code, label in pairs.items()
        if label.strip() and not (isinstance(code, float) and math.isnan(code))
    }
    uses = Counter(map(fold, named.values()))
    return {code: label if uses[fold(label)] == 1 else f"{label} ({code})" for code, label in named.items()}


def chosen_table(holder: str, tables: Sequence[str], wanted: str | None) -> int:
    """Which of a database's tables --table names, or else its only one. Other sites are told no name."""
    if not tables:
        raise BadInput(f"{holder} has no table that can be read.")
    if wanted is None:
        found = list(range(len(tables)))
    else:
        exact = [index for index, name in enumerate(tables) if name == wanted]
        found = exact or [index for index, name in enumerate(tables) if fold(name) == fold(wanted)]
    if len(found) == 1:
        return found[0]
    problem = f"{holder} has several tables." if wanted is None else f"{holder} has no table {wanted!r}."
    raise BadInput(
        f"{problem}{suggestion(wanted or '', tables)} Give --table one of {listing(tables)}.",
        f"{problem} Name one of them with --table.",
    )
