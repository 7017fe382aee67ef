"""A table's columns of dates: which they are, and whether the day or the month comes first.

That rests on the whole column, never on one agent's share of it, and is never guessed.
"""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.notices import Notice
from p2padmm.base.text import command_line
from p2padmm.data.grid import ColumnRequest, Grid
from p2padmm.data.notation import MISSING, Cell, Coded, Column, Notation, as_coded, bad_cell, tidy
from p2padmm.formula.dates import COUNTS, ORDERS, by_format, iso_day, iso_text, named_form, readings

# So many rows tell whether a column holds dates, if any of them has a value.
_FIRST_ROWS = 50
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
# A year of two digits that is read as later than this day, in 2040, is more likely a birth in the century before.
_LATE = 25_567
# A spreadsheet that expects the other order makes dates of just those cells whose day could be a month.
_SWAPPED = 3
# Stands for a word in a column of labels and dates. No date has this day.
LABEL_DAY = -1e9


def present_cells(grid: Grid, position: int, notation: Notation) -> Iterator[list[tuple[Cell, int]]]:
    """The column's distinct values with their places, some rows at a time. The first few come by themselves."""
    first, request = _FIRST_ROWS, ColumnRequest((), [position], notation)
    for part in grid.parts([position]):
        for rows in (slice(first), slice(first, None)):
            if len(places := part.places[rows]):
                column = as_coded(notation.recoded(part.read(rows, request)[0]))
                codes, firsts = np.unique(column.codes, return_index=True)
                found = zip(
                    map(column.cells.__getitem__, codes.tolist()), places[firsts].tolist(), strict=True
                )
                if present := [(cell, place) for cell, place in found if not _is_missing(cell, notation)]:
                    yield sorted(present, key=lambda each: each[1])
        first = 0


def _is_missing(cell: Cell, notation: Notation) -> bool:
    # Databases write 0000-00-00 for no date.
    return notation.level(cell) is None or str(cell).startswith("0000-00-00") or cell in ("NaT", "None")


def _text(cell: Cell) -> str:
    return tidy(cell) if isinstance(cell, str) else f"{cell:.15g}"


def as_iso(days: Floats) -> Coded:
    distinct, codes = np.unique(days, return_inverse=True)
    return Coded(codes, [iso_text(day) if day == day else "" for day in distinct.tolist()])


def holds_dates(grid: Grid, position: int, notation: Notation) -> bool:
    """Whether most of its first values are. One date among numbers is a spreadsheet's doing, and is refused."""
    if not grid.holds_text(position):
        return False
    cells = next(present_cells(grid, position, notation), [])
    return 2 * sum(bool(readings(_text(cell))) for cell, _ in cells) > len(cells)


class DateColumn:
    """Turns a column's cells into days. `given` is what --dates says of it: None, "", or its form."""

    def __init__(
        self, grid: Grid, position: int, notation: Notation, given: str | None, *, labels: bool = False
    ) -> None:
        self._labels = labels and given is None
        self._grid, self._position, self._notation = grid, position, notation
        self._name, self._named = grid.names[position], given is not None
        self._form = named_form(given) if given else None
        self._late: tuple[float, int] | None = None
        self._ordered, self._iso_days = False, set[float]()

    def _option(self, form: str) -> str:
        return f"--dates {command_line(f'{self._name}={form}')}"

    @cached_property
    def form(self) -> str | None:
        """The one that was given, or else the order that all the column's cells allow. None if none needs one."""
        if self._form:
            return self._form
        possible, doubt = set(ORDERS), None
        for cells in present_cells(self._grid, self._position, self._notation):
            for cell, place in cells:
                found = readings(_text(cell), self._named)
                if (
                    "" in found or not possible & found.keys()
                ):  # One that fits no order is named when it is read.
                    continue
                possible &= found.keys()
                if len(possible) == 1:
                    return possible.pop()
                if len({found[order] for order in possible}) > 1:
                    doubt = doubt or (cell, place)
        if doubt is None:
            return min(possible) if len(possible) < len(ORDERS) else None
        orders = [order for order in ORDERS if order in possible]
        raise bad_cell(
            self._grid.at(doubt[1], self._position),
            doubt[0],
            f"could have the {' or the '.join(_FIRST[order] for order in orders)} first, and no date in the column "
            f"settles it. Say which with {' or '.join(map(self._option, orders))}.",
        )

    def _day(self, cell: Cell) -> float | None:
        text = _text(cell)
        if self._form and "%" in self._form:
            return by_format(text, self._form)
        if self._form in COUNTS and (count := self._notation.number(cell)) is not None:
            origin, unit = COUNTS[self._form]
            return origin + unit * count
        found = readings(text, self._named)
        if self._labels and not found and any(map(str.isalpha, text)):
            return LABEL_DAY
        return found.get("" if "" in found else self.form or "") if found else None

    def days(self, column: Column, places: Integers) -> Floats:
        column = as_coded(self._notation.recoded(column))
        days = np.full(len(column.cells), np.nan)
        for code, cell in enumerate(column.cells):
            if _is_missing(cell, self._notation):
                continue
            if (day := self._day(cell)) is None:
                at = self._grid.at(places[column.first(code)], self._position)
                raise bad_cell(at, cell, self._problem(cell))
            if day == LABEL_DAY:
                days[code] = day
                continue
            if self._notation.missing is not MISSING and self._notation.level(iso_text(day)) is None:
                continue  # --missing may write a date as 9999-12-31, however the file does.
            days[code] = day
            if not isinstance(cell, str) or self._form in COUNTS:
                continue
            if day > _LATE and not self._late and not re.search(r"\d{4}", cell):
                self._late = day, int(places[column.first(code)])
            if iso_day(cell) is None:
                self._ordered |= "" not in readings(_text(cell), self._named)
            elif len(self._iso_days) < _FIRST_ROWS:
                self._iso_days.add(day)
        return days[column.codes]

    def _problem(self, cell: Cell) -> str:
        remedy = "Correct it, or name it with --missing if it stands for a missing value."
        if self._form:
            return f"is not a date of the form {self._form}, which --dates names. {remedy}"
        if readings(_text(cell), self._named) and self.form:
            return f"is not a date with the {_FIRST[self.form]} first, as others in its column are. Write all one way."
        if self._named and self._notation.number(cell) is not None:
            return f"is not a date such as 20190304. If it counts days, say whose: {self._option('excel')}, sas or r."
        return f"is not a date. {remedy} If all are written so, give their format, as in {self._option('%m/%Y')}."

    def notices(self) -> Iterator[Notice]:
        """They are complete after a pass."""
        if self._late:
            problem = "If it lies in the century before, export the dates with all four digits."
            yield Notice(
                f"a year of two digits is read as one from 2040 to 2068. {problem}",
                f"a year of two digits is read as {iso_text(self._late[0])[:4]}. {problem}",
                at=self._grid.at(self._late[1], self._position),
            )
        days = [int(iso_text(day)[8:10]) for day in self._iso_days]
        if self._ordered and len(days) >= _SWAPPED and max(days) <= 12:
            yield Notice(
                f"{self._grid.label}: column {self._name!r} has dates of two kinds, and no day above 12 in one of "
                "them. A spreadsheet may have swapped the day and the month of those. Export the column again."
            )
