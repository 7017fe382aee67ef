"""A site's table in the study's terms: its columns under --rename, and those that --define computes from them."""

import copy
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Notice
from p2padmm.base.text import fold, suggestion
from p2padmm.data.dates import as_iso
from p2padmm.data.frame import RowFrame, is_dated, reader_for
from p2padmm.data.grid import ColumnRequest, Expected, Grid, GridView, Part
from p2padmm.data.notation import Cell, Coded, Column, Selection
from p2padmm.data.reader import Reader, coded_columns
from p2padmm.data.roles import Header, Reads
from p2padmm.data.source import Columns, Source
from p2padmm.formula.expressions import Use, kind_of
from p2padmm.formula.model import definition, inputs_of, uses_in
from p2padmm.formula.syntax import Expression, Kind, Name, Text
from p2padmm.settings import Reading


def in_file(expected: Expected, reading: Reading) -> Expected:
    """With the names that the file may have in place of the study's."""
    inputs = [column for name, text in reading.define.items() for column in inputs_of(name, text)]
    return structs.replace(expected, names=(*expected.names, *reading.rename, *inputs))


def open_grid(source: Source, expected: Expected) -> Grid:
    """The source's table, under the study's names. An old name that it lacks is another site's."""
    return open_renamed(source, expected)[0]


def open_renamed(source: Source, expected: Expected) -> tuple[Grid, set[str]]:
    """The same, and the old names that it had, folded."""
    reading, met = source.reading, set[str]()
    rename = {fold(old): new for old, new in reading.rename.items()}
    expected = in_file(expected, reading)
    grid = source.open(expected)
    if isinstance(grid, Columns):
        wanted = [*expected.names, *coded_columns(reading), *reading.define, *(source.where or ())[:1]]
        grid = grid.singling_out(
            [name for name in wanted if fold(name) not in map(fold, rename.values())], source.most_dense
        )
    if rename:
        grid, met = copy.copy(grid), rename.keys() & map(fold, grid.names)
        object.__setattr__(grid, "names", tuple(rename.get(fold(name), name) for name in grid.names))
    for name, text in reading.define.items():
        header = Header(grid.label, grid.names)
        lacking = [column for column in inputs_of(name, text) if not header.positions(column)]
        # A site may have the column already, as new rows for a prediction do. But a name close to another is a slip.
        if lacking and header.positions(name) and not any(suggestion(each, grid.names) for each in lacking):
            grid = copy.copy(grid)
            kept = f"{grid.label} lacks a column that --define {name} reads, so its own {name!r} is used as it is."
            object.__setattr__(grid, "notes", (*grid.notes, kept))
        else:
            grid = Defined(source.whole(), grid, name, definition(name, text))
    return grid, met


class _Inputs(NamedTuple):
    """What reads a definition's columns. It is `dated` if it gives dates."""

    reads: Reads
    reader: Reader
    dated: bool


class Defined(GridView):
    """A table with one column computed from its others. That replaces a column of its name, or else comes last.

    Its inputs are looked for only once it is wanted, so a site may lack those of a definition that a fit does not use.
    """

    def __init__(self, source: Source, grid: Grid, name: str, node: Expression) -> None:
        super().__init__(grid)
        self._source, self._name, self.node = source, name, node
        self._header = Header(grid.label, grid.names)
        replaces = bool(self._header.positions(name))
        self.position = self._header.find(name, "for --define") if replaces else len(grid.names)
        self.names = grid.names if replaces else (*grid.names, name)
        self.computed = {**grid.computed, self.position: replaces}
        self._inputs: dict[bool, _Inputs] = {}

    def _inputs_for(self, as_text: bool) -> _Inputs:
        """A bare column is copied as numbers or as levels, whichever is asked for."""
        node = self.node
        levelled = (
            as_text if isinstance(node, Name) else isinstance(node, Text) or kind_of(node) is Kind.LEVELS
        )
        if levelled not in self._inputs:
            found = [Use(node, levelled)] if isinstance(node, Name) else uses_in(node)
            reads = Reads(self._header, (), found, f"for --define {self._name}")
            reader = reader_for(self._source, self.inner, reads, [node], may_give_dates=True)
            self._inputs[levelled] = _Inputs(reads, reader, is_dated(node, reads, reader))
        return self._inputs[levelled]

    def _others(self, positions: Sequence[int]) -> list[int]:
        return [position for position in positions if position != self.position]

    def parts(self, positions: Sequence[int]) -> Iterator[Part]:
        needed = self._others(positions)
        if wanted := self.position in positions:
            reads = self._inputs_for(True).reads
            needed = [*dict.fromkeys([*needed, *reads.numbers, *reads.levels])]
        for part in self.inner.parts(needed):
            yield part._replace(read=partial(self._read, part)) if wanted else part

    def _read(self, part: Part, rows: Selection, request: ColumnRequest) -> list[Column]:
        others = ColumnRequest(self._others(request.numbers), self._others(request.texts), request.notation)
        columns = iter(part.read(rows, others) if others.positions else ())
        return [
            self._computed(part, rows, index >= len(request.numbers))
            if position == self.position
            else next(columns)
            for index, position in enumerate(request.positions)
        ]

    def _computed(self, part: Part, rows: Selection, as_text: bool) -> Column:
        node, (reads, reader, dated) = self.node, self._inputs_for(as_text)
        try:
            chunk = reader.chunk(part, rows)
            frame = RowFrame(self.inner, reads, chunk, range(len(chunk.places)))
            if isinstance(node, Text):
                return Coded(np.zeros(len(frame), np.int64), [node.text])
            if kind_of(node) is Kind.LEVELS or (isinstance(node, Name) and as_text):
                levels = frame.levels_of(node, {})
                return Coded(levels.codes, [name or "" for name in levels.names])[:]
            values = frame.values(node, {})
            return as_iso(values) if dated else values
        except BadInput as fault:
            # The definition may single out a row, and may read columns that others are not told of.
            told = f"--define {self._name} cannot be computed. The site's own output says why."
            raise BadInput(fault.message, told) from None

    def readers(self) -> list[Reader]:
        return [each.reader for each in self._inputs.values()]

    def count(self) -> int:
        return self.inner.count()

    def holds_text(self, position: int) -> bool:
        if position != self.position:
            return super().holds_text(position)
        return (
            isinstance(self.node, Name | Text)
            or kind_of(self.node) is Kind.LEVELS
            or self._inputs_for(False).dated
        )

    def value_labels(self, position: int) -> Mapping[str, str]:
        return {} if position == self.position else super().value_labels(position)

    def level_order(self, position: int) -> Sequence[Cell]:
        return () if position == self.position else super().level_order(position)

    def check_used(self, numbers: Sequence[int], levels: Sequence[int]) -> Sequence[str]:
        return super().check_used(self._others(numbers), self._others(levels))

    def remember(self, audit: Hashable, notes: tuple[Notice, ...]) -> None:
        self.inner.remember(audit, notes)

    def recall(self, audit: Hashable) -> tuple[Notice, ...] | None:
        return self.inner.recall(audit)


def _definitions(grid: Grid) -> Iterator[Defined]:
    if isinstance(grid, GridView):
        yield from _definitions(grid.inner)
    if isinstance(grid, Defined):
        yield grid


def readers_of(grid: Grid) -> list[Reader]:
    """Those that have read the inputs of the table's definitions."""
    return [reader for each in _definitions(grid) for reader in each.readers()]


def inputs_to_check(grid: Grid) -> list[Reader]:
    """The same, but for definitions that use ifelse() or %/%, as one does that mends a code or takes a date apart."""
    plain = (each for each in _definitions(grid) if not re.search(r"ifelse\(|%/?%", str(each.node)))
    return [reader for each in plain for reader in each.readers()]
