"""A table's cells: as a format hands them over, and what each means, be it a number, a level or a missing value."""

import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any, TypeAlias, cast

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Location
from p2padmm.data.levels import FULL_WIDTH, as_written, canonical, spelled
from p2padmm.formula.expressions import Levels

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
    if (
        isinstance(value, Decimal)
        and value.is_finite()
        and abs(value) >= 2**53
        and value == value.to_integral()
    ):
        return str(int(value))
    if isinstance(value, numbers.Real | Decimal):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    text = "" if value is None else str(value)
    return "" if text == "NaT" else text.removesuffix(" 00:00:00")


# What a cell means: a number, a level, or a missing value.

# The squares of anything larger, summed over the rows, would overflow.
LARGEST_VALUE = 1e150
# As a separator, this stands for any run of spaces and tabs.
SPACES = " "
MISSING = frozenset({"", "?", ".", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "\\n"})
_GAPS = frozenset(pad + word for pad in ("", " ") for each in MISSING for word in (each, each.upper(), "NaN"))
# These mean something in a column of numbers alone: `None` is a fair level.
_WORDS = {"true": 1.0, "false": 0.0, "none": math.nan, "n.a": math.nan}
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_PLAIN = re.compile(r"-?\d*\.\d+")
_BARE = {mark: re.compile(rf"[0-9eE+\- {mark}]*") for mark in ".,"}
_SIGN = r"[A-Z]{0,2}\$|[%‰¢-¥\u20a0-\u20c0฿￥円元]|USD|EUR|GBP|CHF|kr\.?|zł|Kč"
_SIGNED = re.compile(
    rf"(?P<bracket>\()?(?:(?P<minus>-)|\+)?(?P<before>{_SIGN})? *(?P<number>-?[\d.,](?:[\d.,' ]*\d)?)"
    rf" *(?P<after>{_SIGN})?(?(bracket)\))"
)

# Not NFKC, which would make 102 of 10².
_LOOKALIKES: dict[int, int | str | None] = {
    **FULL_WIDTH,
    **str.maketrans("\u2212\u2013\u2019\u00a0\u2009\u202f", "--'   ", "\0\u200b\u200e\u200f\ufeff"),
}
_INVISIBLE = str.maketrans("", "", "\0\u200b\u200e\u200f\ufeff")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    plain = rf"(?:\d++[{decimal}]?\d*+|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|(?:{grouped}{lakhs})(?:[{decimal}]\d*)?)", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def tidy(text: str) -> str:
    """The text without invisible characters and outer spaces."""
    return text.translate(_INVISIBLE).strip()


# What pandas calls an index that it has saved and read again.
_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")


def column_name(cell: Cell) -> str:
    if not isinstance(cell, str):
        return spelled(repr(cell))
    name = cell if cell.isalnum() else " ".join(tidy(cell).split())
    return "" if _INDEX.fullmatch(name) else name


@lru_cache(maxsize=4096)
def _digits(text: str, decimal: str) -> str | None:
    text = text.translate(_LOOKALIKES).strip()
    return text.translate(_TO_PYTHON[decimal]) if _NUMBER[decimal].fullmatch(text) else None


@lru_cache(maxsize=4096)
def unsigned(text: str) -> tuple[str, str]:
    """A number without its currency or per cent sign, and that sign: `-$5` gives `-5` and `$`."""
    found = _SIGNED.fullmatch(text.translate(_LOOKALIKES).strip())
    if not found or bool(found["before"]) == bool(found["after"]):
        return text, ""
    minus = "-" if found["bracket"] or found["minus"] else ""
    return minus + found["number"], found["before"] or found["after"]


def marks_that_fit(text: str) -> str:
    """The decimal marks with which the text is a number: `.` for 1.5, `.,` for 12 and for 1,234."""
    return "".join(mark for mark in ".," if _digits(unsigned(text)[0], mark) is not None)


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(marks_that_fit(cell))


def bad_cell(place: Location, cell: str | float, problem: str) -> BadInput:
    """An error that shows the cell to its own site alone."""
    shown = repr(cell.strip()[:60]) if isinstance(cell, str) else f"{cell:.15g}"
    return BadInput(f"{shown} {problem}", f"the value {problem}", at=place)


class Notation:
    """A table's decimal mark and words for a missing value, and perhaps one column's own coding.

    `missing` has those words in canonical form, and `gaps` their usual exact spellings. `key` gives
    the form in which levels are compared. `met` has the keys of the values that `recoded` has replaced.
    `fill` is what a blank stands for.
    """

    def __init__(
        self,
        decimal: str = ".",
        missing: Sequence[str] = (),
        recode: Mapping[str, str] | None = None,
        *,
        exact: bool = False,
        fill: str | None = None,
    ) -> None:
        self.decimal, self.exact, self._fill = decimal, exact, fill
        self.key: Callable[[str], str] = as_written if exact else canonical
        self.recode = {self.key(old): new for old, new in recode.items()} if recode else {}
        self.olds = {self.key(old): old for old in recode or ()}
        self.met: set[str] = set()
        self.missing = MISSING | {canonical(word) for word in missing} if missing else MISSING
        self.gaps = _GAPS | {word for word in missing if not marks_that_fit(word)} if missing else _GAPS
        # A code such as -9.5 is typed with either mark, whichever the file has, and may be held in 32 bits.
        digits = (_digits(word, decimal) or _digits(word, ".") for word in missing)
        self._codes = [float(code) for code in digits if code]
        self._codes += [float(np.float32(code)) for code in self._codes if abs(code) < 1e38]

    def number(self, cell: Cell) -> float | None:
        """The cell's value, NaN if it is missing, or None if it is no number."""
        if not isinstance(cell, str):
            return cell
        if (digits := _digits(cell, self.decimal)) is not None:
            return float(digits)
        word = canonical(tidy(cell))
        if word in self.missing:
            return math.nan
        if (digits := _digits(unsigned(cell)[0], self.decimal)) is not None:
            return float(digits)
        return math.inf if _INFINITY.fullmatch(word) else _WORDS.get(word)

    def bare_numbers(self, cells: Sequence[Cell]) -> Floats | None:
        """The cells' values at one stroke, if each is text with a plain number or a usual gap."""
        texts = cast(Sequence[str], cells)
        has_gaps = not self.gaps.isdisjoint(texts)
        try:
            if not _BARE[self.decimal].fullmatch("".join(set(texts) - self.gaps if has_gaps else texts)):
                return None
            if has_gaps or self.decimal == ",":
                texts = ["nan" if text in self.gaps else text.replace(",", ".") for text in texts]
            return np.fromiter(map(float, texts), np.float64, len(texts))
        except (TypeError, ValueError):  # a cell that is not text, or signs that make no number
            return None

    def blank_codes(self, values: Floats) -> None:
        """Put NaN in place of the numbers that stand for a missing value."""
        if self._codes:
            values[np.isin(values, self._codes)] = np.nan

    def _spelling(self, cell: Cell) -> str:
        if not isinstance(cell, str):
            return spelled(repr(cell))
        return as_written(tidy(cell)) if self.exact else spelled(_digits(cell, self.decimal) or tidy(cell))

    def level(self, cell: Cell) -> str | None:
        """The cell as a level, spelled for display, or None if it is missing."""
        digits = _digits(cell, self.decimal) if isinstance(cell, str) else repr(cell)
        if digits is not None and float(digits) in self._codes:
            return None
        level = self._spelling(cell)
        return None if (level in self.gaps if self.exact else canonical(level) in self.missing) else level

    def levels(self, column: Column) -> Levels:
        column = as_coded(column)
        return Levels(column.codes, [self.level(cell) for cell in column.cells], self.key, column.cells)

    def _given(self, text: str) -> Cell:
        """An option has a decimal point, whichever mark the file has."""
        return float(text) if not self.exact and "." in text and _PLAIN.fullmatch(text) else text

    def _filled(self, column: Column) -> Column:
        """The codes of --missing say that a value is unknown, so they are left as they are."""
        if self._fill is None:
            return column
        fill = self._given(self._fill)
        if not isinstance(column, Coded) and (value := self.number(fill)) is not None:
            return (
                np.where(column == column, column, column.dtype.type(value))
                if column.dtype.kind == "f"
                else column
            )
        column = as_coded(column)
        blank = (
            cell != cell or (isinstance(cell, str) and canonical(tidy(cell)) in MISSING)
            for cell in column.cells
        )
        return Coded(
            column.codes, [fill if gap else cell for cell, gap in zip(column.cells, blank, strict=True)]
        )

    def recoded(self, column: Column, labels: Mapping[str, str] | None = None) -> Column:
        """The column with its blanks filled and each old value replaced, once.

        `labels` are the names that a file gives its codes.
        """
        column = self._filled(column)
        if not self.recode and not labels:
            return column

        def new(cell: Cell) -> Cell:
            code = self._spelling(cell)
            label = labels.get(code) if labels and self.level(cell) is not None else None
            keys = [key for key in (self.key(code), self.key(label or code)) if key in self.recode]
            self.met.update(keys)
            text = self.recode[keys[0]] if keys else label
            if text is None:
                return cell
            return self._given(text)

        column = as_coded(column)
        return Coded(column.codes, [*map(new, column.cells)])


def as_coded(column: Column) -> Coded:
    if isinstance(column, Coded):
        return column
    values, codes = np.unique(column, return_inverse=True)
    # Through str, so that a 32-bit 0.1 is the level 0.1.
    return Coded(codes, [float(str(value)) if column.dtype.kind == "f" else str(value) for value in values])
