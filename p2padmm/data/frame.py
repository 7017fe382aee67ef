"""Some rows of a table, in which a formula's variables and conditions are evaluated."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Location
from p2padmm.base.text import listing
from p2padmm.data.grid import Grid
from p2padmm.data.notation import bad_cell
from p2padmm.data.reader import Chunk, Reader
from p2padmm.data.roles import Header, Reads
from p2padmm.data.source import Source
from p2padmm.formula import expressions as evaluation
from p2padmm.formula.expressions import (
    Levels,
    Undefined,
    Unlearned,
    gives_date,
    kind_of,
    refuse_date,
    uses,
    variable_uses,
)
from p2padmm.formula.model import Formula, Variable
from p2padmm.formula.parser import parse
from p2padmm.formula.syntax import Call, Expression, Kind, Name, Text
from p2padmm.formula.transforms import Learned

T = TypeVar("T")

# A range takes no memory, and serves wherever no row was left out.
RowNumbers: TypeAlias = range | Integers

_BREAKS = "Widen its breaks, perhaps to -Inf and Inf, or add include.lowest = TRUE."


def reader_for(
    source: Source,
    grid: Grid,
    reads: Reads,
    expressions: Sequence[Expression],
    remedies: dict[int, str] | None = None,
    *,
    may_give_dates: bool = False,
) -> Reader:
    """A reader of the expressions' columns, once they are seen to make sense of those that hold dates.

    A column that stands by itself must hold numbers, so only the others are looked at for dates.
    """
    computed = [node for node in expressions if not isinstance(node, Name | Text)]
    found = (use for node in computed for use in variable_uses(node) if not use.levelled)
    doubtful = {reads.position(use.column.name) for use in found}
    labelled = [*map(reads.position, evaluation.matched_with_dates(expressions))]
    reader = Reader(source, grid, reads.numbers, reads.levels, remedies or {}, doubtful, labelled)
    if not may_give_dates:
        for node in expressions if reader.dates else computed:
            is_dated(node, reads, reader, refuse_date)
    return reader


def is_dated(node: Expression, reads: Reads, reader: Reader, test: Callable[..., Any] = gives_date) -> bool:
    """Whether the expression gives dates. A column with no value at this site may be one of dates, or of numbers."""
    positions = {name: reads.numbers[index] for name, index in reads.index[False].items()}
    dates = {name for name, position in positions.items() if position in reader.dates}
    try:
        return bool(test(node, dates))
    except BadInput:
        names = {each.name for each in node.walk() if isinstance(each, Name)} & positions.keys()
        return bool(test(node, dates | {name for name in names - dates if reader.is_blank(positions[name])}))


class RowFrame:
    """`row_numbers` count the site's own rows from 0, those that were left out included."""

    def __init__(self, grid: Grid, reads: Reads, chunk: Chunk, row_numbers: RowNumbers) -> None:
        self._grid, self._reads = grid, reads
        self.chunk, self.row_numbers = chunk, row_numbers

    def __len__(self) -> int:
        return len(self.chunk.places)

    def numbers(self, column: str) -> Floats:
        return self.chunk.numbers[:, self._reads.index[False][column]]

    def columns(self, names: Iterable[str]) -> Floats:
        index = self._reads.index[False]
        return self.chunk.numbers[:, [index[name] for name in names]]

    def levels(self, column: str) -> Levels:
        return self.chunk.labels[self._reads.index[True][column]]

    def gaps(self) -> NDArray[np.bool_] | None:
        """For each row and each required column, numbers first, whether the value is missing. None if none is."""
        numbers, levels = self._reads.required
        labels = self.chunk.labels[:levels]
        if not (self.chunk.gaps or any(None in each.names for each in labels)):
            return None
        return np.column_stack(
            [np.isnan(self.chunk.numbers[:, :numbers]), *(each.absent() for each in labels)]
        )

    def without(self, gaps: NDArray[np.bool_]) -> "RowFrame":
        """The rows that have none of these gaps."""
        return self.only(np.logical_not(gaps.any(axis=1)))

    def lacks(self, node: Expression) -> NDArray[np.bool_]:
        """In which rows one of the `gap_tests` has no value."""
        if kind_of(node) is Kind.LEVELS:
            return self.levels_of(node, {}).absent()
        return np.asarray(np.isnan(self.values(node, {})).reshape(len(self), -1).any(axis=1))

    def only(self, wanted: NDArray[np.bool_]) -> "RowFrame":
        rows, chunk, known = np.flatnonzero(wanted), self.chunk, self.row_numbers
        labels = [each._replace(codes=each.codes[rows]) for each in chunk.labels]
        chunk = Chunk(chunk.places[rows], chunk.numbers[rows], chunk.gaps, labels)
        row_numbers = rows + known.start if isinstance(known, range) else known[rows]
        return RowFrame(self._grid, self._reads, chunk, row_numbers)

    def values(self, node: Expression, learned: Learned) -> Floats:
        """An expression's numbers. They may be a view of the frame's own."""
        if isinstance(node, Name):
            return self.numbers(node.name)
        return self._evaluated(evaluation.numbers, node, learned)

    def levels_of(self, node: Expression, learned: Learned) -> Levels:
        return self._evaluated(evaluation.levels, node, learned)

    def _evaluated(
        self, evaluate: Callable[[Expression, "RowFrame", Learned], T], node: Expression, learned: Learned
    ) -> T:
        try:
            return evaluate(node, self, learned)
        except Undefined as fault:
            raise self._undefined(fault.node, fault.row) from None

    def _undefined(self, node: Expression, row: int) -> BadInput:
        names = [each.name for each in node.walk() if isinstance(each, Name)]
        columns = [name for name in dict.fromkeys(names) if name in self._reads.index[False]]
        where = listing([f"{name} is {self.numbers(name)[row]:.15g}" for name in columns])
        problem, remedy = f"{node} has no finite value", "Correct the row, or the expression."
        if isinstance(node, Call) and node.function == "cut":
            problem, remedy = f"{node} has no interval", _BREAKS
        elif isinstance(node, Call) and node.function == "as.Date":
            problem, remedy = f"{node} is no date", "Correct the row, or the format."
        elif columns:
            remedy = (
                f"If that stands for a missing value, add --missing {columns[0]}=VALUE. A fit can also leave such "
                "rows out with --subset."
            )
        own = f"{problem} where {where}" if where else problem
        return BadInput(f"{own}. {remedy}", f"{problem} there. {remedy}", at=self.at(row))

    def at(self, row: int, node: Expression | None = None) -> Location:
        """The row's place, with the column or the expression if one is given."""
        place = self.chunk.places[row]
        if isinstance(node, Name):
            return self._grid.at(place, self._reads.position(node.name))
        return structs.replace(self._grid.at(place), part="" if node is None else str(node))

    def refuse(self, node: Expression, values: Floats, wrong: NDArray[np.bool_], problem: str) -> None:
        """Name the first of the `wrong` rows, if there is one."""
        if wrong.any():
            row = int(wrong.argmax())
            raise bad_cell(self.at(row, node), float(values[row]), problem)


# A formula's variables in complete rows, as numbers and as codes of levels. Fits and predictions share this.


class LevelRegister:
    """A variable's levels, numbered as they are first seen. `codes` goes by their keys."""

    def __init__(self) -> None:
        self.levels: list[str] = []
        self.codes: dict[str, int] = {}

    def encode(self, found: Levels) -> Integers:
        """A missing value has −1."""
        present, first = np.unique(found.codes, return_index=True)
        codes = np.full(len(found.names), -1)
        for code in present[np.argsort(first)].tolist():
            if (level := found.names[code]) is not None:
                codes[code] = self.codes.setdefault(found.key(level), len(self.levels))
                if codes[code] == len(self.levels):
                    self.levels.append(level)
        return codes[found.codes]


def cells(codes: Sequence[Integers]) -> tuple[Integers, list[tuple[int, ...]]]:
    """The combinations of several variables' codes that occur, and which of them each row has."""
    joint = codes[0]
    for more in codes[1:-1]:  # Numbered afresh each time, since the product of the counts could overflow.
        joint = np.unique(joint * (more.max() + 1) + more, return_inverse=True)[1]
    if len(codes) > 1:
        joint = joint * (codes[-1].max() + 1) + codes[-1]
    _, first, which = np.unique(joint, return_index=True, return_inverse=True)
    return which, list(zip(*(each[first].tolist() for each in codes), strict=True))


class Variables:
    """`registers` has one for each of the formula's `levelled`, by name.

    Until its figures are `learned`, a transform gives zeros, or a single level: enough to count rows and columns.
    """

    def __init__(self, formula: Formula, learned: Learned) -> None:
        self.formula, self.learned = formula, learned
        self.registers = {variable.name: LevelRegister() for variable in formula.levelled}
        self._derived = formula.derived

    def values(self, node: Expression, frame: RowFrame, width: int = 0) -> Floats:
        try:
            return frame.values(node, self.learned)
        except Unlearned:
            return np.zeros((len(frame), width) if width else len(frame))

    def levels(self, variable: Variable, frame: RowFrame) -> Levels:
        try:
            return frame.levels_of(variable.node, self.learned)
        except Unlearned:
            return Levels(np.zeros(len(frame), np.int64), ["all"])

    def numbers(self, frame: RowFrame) -> Floats:
        """The columns of the formula's `numeric`, side by side."""
        bare = frame.chunk.numbers[:, : len(self.formula.numeric) - len(self._derived)]
        derived = [self.values(each.node, frame, len(each.parts)) for each in self._derived]
        return np.ascontiguousarray(np.column_stack([bare, *derived]) if derived else bare)

    def codes(self, frame: RowFrame) -> Integers:
        """A column for each of the formula's `levelled`."""
        codes = np.empty((len(frame), len(self.registers)), np.int64)
        for index, variable in enumerate(self.formula.levelled):
            codes[:, index] = self.registers[variable.name].encode(self.levels(variable, frame))
        return codes

    def offset(self, frame: RowFrame) -> Floats | None:
        offsets = [self.values(node, frame) for node in self.formula.offsets]
        return sum(offsets[1:], offsets[0].copy()) if offsets else None


# A condition on rows, put to a table apart from any model.


class Condition:
    """`places` give some columns' names and positions, to stand in for the table's own names.

    Conditions with equal `columns` can be put to each other's frames.
    """

    def __init__(self, source: Source, grid: Grid, text: str, places: Iterable[tuple[str, int]] = ()) -> None:
        self._source, self._grid, self._node = source, grid, parse(text, "--subset")
        renamed = {position: name for name, position in places}
        names = [renamed.get(at, "") for at in range(len(grid.names))] if renamed else grid.names
        found = [*uses(self._node)]
        self._reads = reads = Reads(Header(grid.label, names), (), found)
        self.columns = frozenset(
            (use.column.name, use.levelled, reads.position(use.column.name)) for use in found
        )
        self.places = tuple(sorted({(name, position) for name, _, position in self.columns}))

    def frames(self) -> Iterator[RowFrame]:
        """All the site's rows, in the columns that this condition needs."""
        reader, total = reader_for(self._source, self._grid, self._reads, [self._node]), 0
        for chunk in reader.chunks():
            yield RowFrame(self._grid, self._reads, chunk, range(total, total := total + len(chunk.places)))

    def answers(self, frame: RowFrame) -> Floats:
        """1 where it holds, 0 where it does not, and NaN where a missing value leaves it open."""
        return frame.values(self._node, {})
