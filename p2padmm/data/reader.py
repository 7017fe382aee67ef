"""One site's share of a table, as numbers and levels, under the study's names and codes."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Notice
from p2padmm.base.text import fold
from p2padmm.data.dates import DateColumn, as_iso, holds_dates, present_cells
from p2padmm.data.decimal_mark import decimal_mark
from p2padmm.data.grid import ColumnRequest, Grid, Part
from p2padmm.data.levels import ordered
from p2padmm.data.notation import (
    LARGEST_VALUE,
    Coded,
    Column,
    Notation,
    Selection,
    bad_cell,
    marks_that_fit,
    unsigned,
)
from p2padmm.data.roles import Header
from p2padmm.data.source import Source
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
        return (
            f"is a date or a time, not a number. A formula can subtract two dates, as in I(exit - entry), or take "
            f"the year() of one. Otherwise: {remedy}."
        )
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


# Bringing one site's codes to the study's: --recode, --exact-levels, --missing, --fill and --dates.


def missing_codes(reading: Reading) -> dict[str, list[str]]:
    """The codes of --missing by column. Those for every column are under ""."""
    codes: dict[str, list[str]] = {"": []}
    for entry in reading.missing:
        column, _, code = entry.partition("=") if "=" in entry[1:] else ("", "", entry)
        codes.setdefault(column.strip(), []).append(code.strip())
    return codes


def coded_columns(reading: Reading) -> dict[str, str]:
    """The columns that have a coding of their own, each with an option that names it."""
    return (
        dict.fromkeys(filter(None, missing_codes(reading)), "--missing")
        | dict.fromkeys(reading.recode, "--recode")
        | dict.fromkeys(reading.exact_levels, "--exact-levels")
        | dict.fromkeys(reading.fill, "--fill")
        | dict.fromkeys(reading.dates, "--dates")
    )


def _key(name: str, header: Header, reading: Reading) -> str:
    """A column's name in the study. An option may use the one in the file instead."""
    renamed = (new for old, new in reading.rename.items() if fold(old) == fold(name))
    return name if header.positions(name) else next(renamed, name)


def require_coded_columns(grid: Grid, reading: Reading, excluded: tuple[str, ...]) -> None:
    """Refuse a coding for a column that the table lacks, unless the model does without it."""
    for name, option in coded_columns(reading).items():
        header = Header(grid.label, grid.names)
        if fold(name) not in map(fold, excluded):
            header.find(_key(name, header, reading), f"for {option}")


def _codings(grid: Grid, reading: Reading) -> dict[int, list[str]]:
    """For each column that has a coding of its own, the names by which the options call it."""
    found: dict[int, list[str]] = {}
    if names := coded_columns(reading):
        header = Header(grid.label, grid.names)
        for name in names:
            for position in header.positions(_key(name, header, reading)):
                found.setdefault(position, []).append(name)
    return found


def notations(grid: Grid, reading: Reading, decimal: str) -> tuple[Notation, dict[int, Notation]]:
    """The table's notation, and that of each column which has its own.

    The codes for every column are the file's, so they spare what --define computes. The coding of a column that it
    replaces has been applied to its input.
    """
    codes, own = missing_codes(reading), {}
    for position, names in ({at: list[str]() for at in grid.computed} | _codings(grid, reading)).items():
        computed, its = position in grid.computed, [] if grid.computed.get(position) else names
        own[position] = Notation(
            "." if computed else decimal,
            [code for name in (its if computed else ["", *its]) for code in codes.get(name, ())],
            {old: new for name in its for old, new in reading.recode.get(name, {}).items()},
            exact=any(name in reading.exact_levels for name in names),
            fill=next((reading.fill[name] for name in its if name in reading.fill), None),
        )
    return Notation(decimal, codes[""]), own


def _date_forms(grid: Grid, reading: Reading) -> dict[int, str]:
    """What --dates says of each column that it names."""
    named = _codings(grid, reading).items() if reading.dates else ()
    return {
        position: reading.dates[name]
        for position, names in named
        for name in names
        if name in reading.dates and not grid.computed.get(position)
    }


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

    `remedies` says, for a column of numbers, what to do should it hold text. Those that `may_be_dates` are looked at
    first, and `dates` has the ones that are, or that --dates names. They are read as days, and so are the
    `dates_or_labels`, in which a word is a day that equals no other. After a pass over a source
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
        may_be_dates: Collection[int] = (),
        dates_or_labels: Collection[int] = (),
    ) -> None:
        self.dates_or_labels = dates_or_labels
        self.source, self.grid, self._remedies = source, grid, remedies
        self._version = self.source.version()
        self.split_at = None
        if source.where:
            self.split_at = Header(grid.label, grid.names).find(source.where[0], "for --split-by")
        self._split = [] if self.split_at is None else [self.split_at]
        self._about_columns = grid.check_used(numbers, [*levels, *self._split])
        reading, forms = source.reading, _date_forms(grid, source.reading)
        self._notation, self._own = notations(grid, reading, reading.decimal or ".")
        dated = [
            at
            for at in numbers
            if at in forms
            or at in dates_or_labels
            or (at in may_be_dates and holds_dates(grid, at, self.notation(at)))
        ]
        plain = [at for at in numbers if at not in dated]
        self.decimal, self._presumed = (
            (reading.decimal, None) if reading.decimal else decimal_mark(grid, plain, [*levels, *self._split])
        )
        if self.decimal != self._notation.decimal:
            self._notation, self._own = notations(grid, reading, self.decimal)
        self.dates = {
            at: DateColumn(grid, at, self.notation(at), forms.get(at), labels=at in dates_or_labels)
            for at in dated
        }
        # Levels that --dates names are written as 2020-01-31, so that sites which write them otherwise agree.
        self._dated_levels = {
            at: DateColumn(grid, at, self.notation(at), forms[at]) for at in levels if at in forms
        }
        # For a column of numbers, the currency or per cent signs seen so far. A bare number has "".
        self._signs: dict[int, set[str]] = {position: set() for position in numbers}
        self.numbers, self.levels = numbers, levels
        self._added = dict(enumerate(source.added.values(), len(grid.names) - grid.added))
        self._request = ColumnRequest(plain, [*dated, *levels], self._notation)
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
        return found + [notice for column in self.dates.values() for notice in column.notices()]

    @property
    def as_written(self) -> set[int]:
        """The columns in which it may matter how a number is spelled."""
        return {*self._request.texts, *self._split, *self._own}

    def is_blank(self, position: int) -> bool:
        """Whether the column has no value in the whole table."""
        return next(present_cells(self.grid, position, self.notation(position)), None) is None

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
            chunk = self.chunk(part, rows, seen)
            seen += len(chunk.places)
            yield chunk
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

    def chunk(self, part: Part, rows: Selection, first: int = 0) -> Chunk:
        """Some of a part's rows, of which the first has that number among the site's."""
        places, positions, request = part.places[rows], self.numbers, self._request
        columns = part.read(rows, request) if request.positions else []
        for index, position in enumerate(request.positions if self._added else ()):
            if position in self._added:
                columns[index] = self._added[position](range(first, first + len(places)))
        read = dict(zip(request.positions[: len(positions)], columns, strict=False))
        # Filled a column at a time, so that is the order in memory.
        numbers = np.empty((len(positions), len(places)))
        for index, position in enumerate(positions):
            if position in self.dates:
                numbers[index] = self.dates[position].days(read[position], places)
            else:
                numbers[index] = self._numbers(read[position], position, places)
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
        labels = [
            Notation().levels(as_iso(self._dated_levels[at].days(column, places)))
            if at in self._dated_levels
            else self._labels(column, at)
            for column, at in zip(columns[len(positions) :], self.levels, strict=True)
        ]
        return Chunk(places, numbers, gaps, labels)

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
