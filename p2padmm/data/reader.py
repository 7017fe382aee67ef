"""One site's share of a table, as numbers and levels, under the study's names and codes."""

import copy
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Location, Notice
from p2padmm.base.text import fold
from p2padmm.data.decimal_mark import decimal_mark
from p2padmm.data.grid import ColumnRequest, Expected, Grid, Part
from p2padmm.data.levels import ordered
from p2padmm.data.notation import (
    LARGEST_VALUE,
    Coded,
    Column,
    Notation,
    Selection,
    marks_that_fit,
    unsigned,
)
from p2padmm.data.roles import Header
from p2padmm.data.source import Columns, Source
from p2padmm.formula.expressions import Levels
from p2padmm.settings import Reading

# Saying why a cell is no number, and what would mend it.

_MONTH = (
    r"(jan|feb|f[ée]v|m[aäe]r|mrz|a[pvb]r|ma[iyg]|mei|j[uú][nli]|a[ug][go]|ao[uû]|se[pt]|o[ck]t|out|nov"
    r"|d[eéi][czs]|ene)(t|[eiyz]|r?uary?|ch|il|ust|t?ember|ober)?\.?"
)
_DATE = (
    rf"\d{{1,4}}([-/.]) ?\w{{1,3}}\1 ?\d{{1,4}}([T ].*)?|\d\d?:\d\d(:\d\d)?( ?[ap]m)?|\d\d?月\d\d?日"
    rf"|\d\d?[-/. ]+{_MONTH}([-/. ]+\d{{2,4}})?|{_MONTH}[-/. ]+\d{{1,4}}(,? \d{{4}})?"
)
# As Python and pandas write one.
_DURATION = r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?"
NO_REMEDY = "It must hold numbers"
_MISSING = "name it with --missing if it stands for a missing value"
# Cells that hold a number and something more. None of them is a level, though a column may be full of them.
_NEAR_NUMBERS = (
    (r"[<>≤≥]=? ?-?[\d.,]+", "is a limit, not a number. Put the value that should stand for it"),
    (
        r"\([\d.,' ]+\)|[\d.,' ]+-",
        "is not a number as it stands. If it is negative, begin it with a minus sign",
    ),
    (
        r"-?[\d.,' ]*\d ?[^\d\s.,][^\d]{0,9}|[A-Z][A-Za-z]{1,2}\.? -?[\d.,' ]+",
        "is not a number: a unit or a mark stands beside it. Keep the number alone in the cell",
    ),
)


def is_date(text: str) -> bool:
    """Or a time of day."""
    return any(map(str.isdigit, text)) and bool(re.fullmatch(_DATE, text, re.IGNORECASE))


def bad_cell(place: Location, cell: str | float, problem: str) -> BadInput:
    """An error that shows the cell to its own site alone."""
    shown = repr(cell.strip()[:60]) if isinstance(cell, str) else f"{cell:.15g}"
    return BadInput(f"{shown} {problem}", f"the value {problem}", at=place)


def why_no_number(cell: str, decimal: str, remedy: str, *, alone: bool) -> str:
    """`alone` is true where the cell's column has mostly numbers. `remedy` is for one that has not."""
    if marks_that_fit(cell):
        return (
            f"is not a number with the decimal mark {decimal!r}. Write all numbers one way, "
            "and name the mark with --decimal."
        )
    if re.fullmatch(_DURATION, cell):
        return "is a duration, not a number. Save it as a number of days, or of whatever unit all sites use."
    if is_date(cell):
        if alone:
            return (
                "is a date or a time among numbers. A spreadsheet may have made it of what was typed: "
                "put the number back, or leave the cell empty to drop the row."
            )
        return f"is a date or a time, not a number. {remedy}."
    for pattern, problem in _NEAR_NUMBERS:
        if re.fullmatch(pattern, cell):
            return (
                f"{problem}, or {_MISSING}."
                if alone or remedy == NO_REMEDY
                else f"{problem}. Only if these are no measurements: {remedy}."
            )
    if alone:
        return f"is not a number. Correct it, or {_MISSING}. If its row holds headings, units or a summary, delete it."
    return f"is text, not a number. {remedy}. If it stands for a missing value, use --missing."


# Bringing one site's names and codes to the study's: --rename, --recode, --exact-levels and --missing.


def open_grid(source: Source, expected: Expected) -> Grid:
    """The source's table, under the study's names. An old name that it lacks is another site's."""
    return open_renamed(source, expected)[0]


def open_renamed(source: Source, expected: Expected) -> tuple[Grid, set[str]]:
    """The same, and the old names that it had, folded."""
    rename = {fold(old): new for old, new in source.reading.rename.items()}
    expected = structs.replace(expected, names=(*expected.names, *source.reading.rename))
    grid = source.open(expected)
    if isinstance(grid, Columns):
        wanted = [*expected.names, *_coded_columns(source.reading), *(source.where or ())[:1]]
        grid = grid.singling_out(
            [name for name in wanted if fold(name) not in map(fold, rename.values())], source.most_dense
        )
    if not rename:
        return grid, set()
    grid, met = copy.copy(grid), rename.keys() & map(fold, grid.names)
    object.__setattr__(grid, "names", tuple(rename.get(fold(name), name) for name in grid.names))
    return grid, met


def missing_codes(reading: Reading) -> dict[str, list[str]]:
    """The codes of --missing by column. Those for every column are under ""."""
    codes: dict[str, list[str]] = {"": []}
    for entry in reading.missing:
        column, _, code = entry.partition("=") if "=" in entry[1:] else ("", "", entry)
        codes.setdefault(column.strip(), []).append(code.strip())
    return codes


def _coded_columns(reading: Reading) -> dict[str, str]:
    """The columns that have a coding of their own, each with an option that names it."""
    return (
        dict.fromkeys(filter(None, missing_codes(reading)), "--missing")
        | dict.fromkeys(reading.recode, "--recode")
        | dict.fromkeys(reading.exact_levels, "--exact-levels")
    )


def _key(name: str, header: Header, reading: Reading) -> str:
    """A column's name in the study. An option may use the one in the file instead."""
    renamed = (new for old, new in reading.rename.items() if fold(old) == fold(name))
    return name if header.positions(name) else next(renamed, name)


def require_coded_columns(grid: Grid, reading: Reading, excluded: tuple[str, ...]) -> None:
    """Refuse a coding for a column that the table lacks, unless the model does without it."""
    for name, option in _coded_columns(reading).items():
        header = Header(grid.label, grid.names)
        if fold(name) not in map(fold, excluded):
            header.find(_key(name, header, reading), f"for {option}")


def notations(grid: Grid, reading: Reading, decimal: str) -> tuple[Notation, dict[int, Notation]]:
    """The table's notation, and that of each column which has its own."""
    codes, own = missing_codes(reading), {}
    if names := _coded_columns(reading):
        header = Header(grid.label, grid.names)
        found = {name: header.positions(_key(name, header, reading)) for name in names}
        for position in {position for positions in found.values() for position in positions}:
            its = [name for name in names if position in found[name]]
            own[position] = Notation(
                decimal,
                [code for name in ("", *its) for code in codes.get(name, ())],
                {old: new for name in its for old, new in reading.recode.get(name, {}).items()},
                exact=any(name in reading.exact_levels for name in its),
            )
    return Notation(decimal, codes[""]), own


def unclear_codes(reading: Reading) -> str | None:
    """A warning for `k=98,99`, in which 99 is a code for every column."""
    for before, entry in zip(reading.missing, reading.missing[1:], strict=False):
        if "=" in before[1:] and "=" not in entry[1:]:
            column = before.partition("=")[0]
            return (
                f"In --missing, {entry} follows {before} but applies to every column. For that column alone, "
                f"write {column}={entry}. To end this warning, put {entry} first."
            )
    return None


# The reader

_SHARES = {"%", "‰"}


class Chunk(NamedTuple):
    """Rows with their line numbers. `numbers` has NaN where one is missing, and then `gaps` is true."""

    places: Integers
    numbers: Floats
    gaps: bool
    labels: list[Levels]


def block_bounds(rows: int, block: int, blocks: int) -> tuple[int, int]:
    """Where a block, counted from 1, starts and stops, as `numpy.array_split` cuts."""
    size, larger = divmod(rows, blocks)
    return (block - 1) * size + min(block - 1, larger), block * size + min(block, larger)


class Reader:
    """Streams some columns as numbers and some as levels.

    `remedies` says, for a column of numbers, what to do should it hold text. After a pass over a source
    with `where`, `unassigned` counts the rows that have no level there, if this site answers for them:
    the site of the lowest level does, so that the network counts each once.
    """

    def __init__(
        self,
        source: Source,
        grid: Grid,
        numbers: Sequence[int],
        levels: Sequence[int],
        remedies: dict[int, str],
    ) -> None:
        self.source, self.grid, self._remedies = source, grid, remedies
        self._version = self.source.version()
        self.split_at = None
        if source.where:
            self.split_at = Header(grid.label, grid.names).find(source.where[0], "for --split-by")
        self._split = [] if self.split_at is None else [self.split_at]
        self._about_columns = grid.check_used(numbers, [*levels, *self._split])
        self.decimal, self._presumed = (
            (source.reading.decimal, None)
            if source.reading.decimal
            else decimal_mark(grid, numbers, [*levels, *self._split])
        )
        self._notation, self._own = notations(grid, source.reading, self.decimal)
        # For a column of numbers, the currency or per cent signs seen so far. A bare number has "".
        self._signs: dict[int, set[str]] = {position: set() for position in numbers}
        self.numbers, self.levels = numbers, levels
        self._added = dict(enumerate(source.added.values(), len(grid.names) - grid.added))
        self._request = ColumnRequest(numbers, levels, self._notation)
        self._bounds = None
        if source.block:
            if not 1 <= source.block[0] <= source.block[1]:
                raise BadInput("There is no block {} of {}. Count blocks from 1.".format(*source.block))
            self._bounds = block_bounds(grid.count(), *source.block)
        self.unassigned = 0

    @property
    def notices(self) -> list[Notice]:
        """Warnings of how the table was read. They are complete after a pass."""
        found = [*map(Notice, (*self.grid.notes, *self._about_columns))]
        if self._presumed:
            found.append(self._presumed)
        for position, seen in self._signs.items():
            for sign in seen - {""}:
                ignored = f"the sign {sign} in column {self.grid.names[position]!r} is ignored, so 5 {sign} is read as 5"
                found.append(Notice(f"{self.grid.label}: {ignored}. Check that all sites use that unit."))
        return found

    def notation(self, position: int | None = None) -> Notation:
        """That column's, or else the table's."""
        return self._notation if position is None else self._own.get(position, self._notation)

    def recodings(self) -> Iterator[tuple[str, str, bool]]:
        """After a pass: each column read, each value that --recode replaces there, and whether it was met."""
        for position in self._own.keys() & {*self._request.positions, *self._split}:
            notation = self._own[position]
            for key, old in notation.olds.items():
                yield self.grid.names[position], old, key in notation.met

    def _labels(self, column: Column, position: int) -> Levels:
        notation = self.notation(position)
        return notation.levels(notation.recoded(column, self.grid.value_labels(position)))

    def chunks(self) -> Iterator[Chunk]:
        shares = self._with_level(*self.source.where) if self.source.where else self._in_block()
        seen = 0
        for part, rows in shares:
            places, columns = part.places[rows], part.read(rows, self._request)
            row_numbers = range(seen, seen := seen + len(places))
            for index, position in enumerate(self._request.positions if self._added else ()):
                if position in self._added:
                    columns[index] = self._added[position](row_numbers)
            yield self._convert(places, columns)
        if self.source.version() != self._version:
            raise BadInput(f"{self.grid.label} changed while it was being read. Run again once it is saved.")

    def _in_block(self) -> Iterator[tuple[Part, slice]]:
        seen = 0
        for part in self.grid.parts([*dict.fromkeys(self._request.positions + self._split)]):
            start, stop = self._bounds or (seen, seen + len(part.places))
            if seen >= stop:
                return
            rows = slice(max(start - seen, 0), stop - seen)
            if len(part.places[rows]):
                yield part, rows
            seen += len(part.places)

    def _with_level(self, column: str, level: str) -> Iterator[tuple[Part, Selection]]:
        key_of = self.notation(self.split_at).key
        key, absent, found = key_of(level), 0, False
        lowest: list[str] = []
        request = ColumnRequest((), self._split, self._notation)
        for part, rows in self._in_block():
            labels = self._labels(part.read(rows, request)[0], self._split[0])
            absent += int(labels.absent().sum())
            lowest = ordered([*lowest, *filter(None, labels.names)])[:1]
            mine = np.flatnonzero(labels.rows(lambda each: each is not None and key_of(each) == key))
            if len(mine):
                found = True
                yield part, mine + rows.start
        if lowest and not found and not self._bounds:
            raise BadInput(
                f"No row of {self.grid.label} has {level!r} in column {column!r}. Correct `where`."
            )
        self.unassigned = absent if lowest and key_of(lowest[0]) == key else 0

    def _convert(self, places: Integers, columns: list[Column]) -> Chunk:
        positions = self._request.numbers
        # Filled a column at a time, so that is the order in memory.
        numbers = np.empty((len(positions), len(places)))
        for index, position in enumerate(positions):
            numbers[index] = self._numbers(columns[index], position, places)
            self.notation(position).blank_codes(numbers[index])
        numbers = numbers.T
        gaps = bool(positions) and not np.abs(numbers).max() <= LARGEST_VALUE
        if gaps and (huge := np.abs(numbers) > LARGEST_VALUE).any():
            row, index = np.argwhere(huge)[0]
            what = "infinite" if np.isinf(numbers[row, index]) else "too large to compute with"
            raise BadInput(
                f"the value is {what}. Correct it, or leave the cell empty to drop the row.",
                at=self.grid.at(places[row], positions[index]),
            )
        labels = map(self._labels, columns[len(positions) :], self._request.texts)
        return Chunk(places, numbers, gaps, list(labels))

    def _numbers(self, column: Column, position: int, places: Integers) -> Floats:
        notation = self.notation(position)
        column = notation.recoded(column)
        if isinstance(column, Coded):
            if (values := notation.bare_numbers(column.cells)) is None:
                return self._parse(column, position, places)
            column = values[column.codes]
        if "" not in self._signs[position] and (present := column == column).any():
            self._admit("", position, places[present.argmax()])
        return column

    def _parse(self, column: Coded, position: int, places: Integers) -> Floats:
        parsed = [self.notation(position).number(cell) for cell in column.cells]
        if None in parsed:
            raise self._no_number(column, parsed, position, places)
        for code, (cell, value) in enumerate(zip(column.cells, parsed, strict=True)):
            sign = unsigned(cell)[1] if isinstance(cell, str) else ""
            if value == value and sign not in self._signs[position]:
                self._admit(sign, position, places[column.first(code)])
        return np.array(parsed, np.float64)[column.codes]

    def _admit(self, sign: str, position: int, place: int) -> None:
        """A bare 5 may stand beside $5, but not beside 5%, where it might be 500%."""
        seen = self._signs[position] | {sign}
        if len(seen - {""}) > 1 or (len(seen) > 1 and seen & _SHARES):
            mixed = " and ".join(f"with {each}" if each else "with no sign" for each in sorted(seen))
            raise BadInput(
                f"the column has numbers {mixed}. Give them all one unit.", at=self.grid.at(place, position)
            )
        self._signs[position] = seen

    def _no_number(
        self, column: Coded, parsed: list[float | None], position: int, places: Integers
    ) -> BadInput:
        wrong = np.array([value is None for value in parsed])[column.codes]
        row = int(np.argmax(wrong))
        cell = str(column.cells[column.codes[row]]).strip()
        right = np.array([value is not None and value == value for value in parsed])[column.codes]
        heading = fold(cell) == fold(self.grid.names[position])
        alone = bool(wrong.sum() <= right.sum() or self._signs[position] or heading)
        remedy = self._remedies.get(position, NO_REMEDY)
        problem = why_no_number(cell, self.decimal, remedy, alone=alone)
        return bad_cell(self.grid.at(places[row], position), cell, problem)
