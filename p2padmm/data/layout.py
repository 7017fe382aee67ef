"""Finding the header among a table's first rows, below any title."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from p2padmm.data.grid import Cell
from p2padmm.data.levels import spelled
from p2padmm.data.notation import MISSING, is_number, tidy
from p2padmm.errors import BadInput
from p2padmm.text import counted, fold

Row = Sequence[Cell]

SAMPLE_ROWS = 120
# What pandas calls an index that it has saved and read again.
_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|sum)|totaal|totale|totalt|summe|gesamt(summe|ergebnis)?|somme|suma|итого|合计|合計"
)


@dataclass(frozen=True)
class Expected:
    """What is known of a table before it is opened.

    `names` should be in its header. `columns` names the columns if it has none. With `header_wins`, a
    header that holds `names` is used whatever `columns` says. With `keep_empty`, a row of empty cells
    counts as a row.
    """

    names: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    header_wins: bool = False
    keep_empty: bool = False


@dataclass(frozen=True)
class Layout:
    """The columns' names, and the first data row as an index into the rows that were looked at.

    `merit` ranks the ways of splitting one file. `fault` is why this way cannot be used.
    """

    names: tuple[str, ...]
    start: int
    merit: tuple[int, int]
    has_header: bool = False
    nameless: tuple[int, ...] = ()
    row_names: bool = False
    fault: str | None = None


def column_name(cell: Cell) -> str:
    if not isinstance(cell, str):
        return spelled(repr(cell))
    name = cell if cell.isalnum() else " ".join(tidy(cell).split())
    return "" if _INDEX.fullmatch(name) else name


def is_empty(cell: Cell) -> bool:
    return isinstance(cell, str) and not tidy(cell)


def filled_width(row: Row) -> int:
    """The number of cells up to the last that holds something."""
    return next((width for width in range(len(row), 0, -1) if not is_empty(row[width - 1])), 0)


def fits(row: Row, width: int) -> bool:
    return len(row) == width or filled_width(row) <= width < len(row)


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row if not (isinstance(cell, str) and fold(cell) in MISSING)]
    return len(filled) > 1 and all(map(is_number, filled))


def _fit(rows: Sequence[Row], width: int) -> int:
    """2 if most rows have that width; 1 if so, but it is a single column, as any text is; else 0."""
    return 0 if 2 * sum(fits(row, width) for row in rows) < len(rows) else 1 + (width > 1)


def find_layout(rows: Sequence[Row], expected: Expected, *, titled: bool, row_names: bool = False) -> Layout:
    """The layout of rows that are not empty.

    `titled` allows lines above the table. `row_names` allows a header that is one cell short, as R's.
    """
    if not expected.columns:
        return _under_header(rows, expected.names, titled, row_names)
    found = _under_header(rows, expected.names if expected.header_wins else expected.columns, titled, False)
    given, named = [*map(fold, expected.columns)], [fold(name) for name in found.names if name]
    if not found.fault and (named == given or (expected.header_wins and found.merit[0])):
        return found
    if not found.fault and len(set(named) & set(given)) > len(given) / 2:
        fault = "has a header, whose names differ from --columns or stand in another order. Leave out "
        fault += "--columns, or replace the header by adding --skip-lines"
        return Layout((), 0, found.merit, fault=fault)
    return _without_header(rows, expected.columns, titled)


def _without_header(rows: Sequence[Row], columns: Sequence[str], titled: bool) -> Layout:
    def is_title(row: Row) -> bool:
        remark = str(row[0]).startswith("# ")
        short = len(row) < len(columns) or filled_width(row) == 1 < len(columns) - 1
        return remark or (short and not any(map(is_number, row)))

    start = next((index for index, row in enumerate(rows) if not (titled and is_title(row))), 0)
    fit, fault = _fit(rows[start:], len(columns)), None
    usual = Counter(map(len, rows[start:])).most_common(1)[0][0] if rows else 0
    if not fit:
        fault = (
            f"has {counted(usual, 'column')}, but --columns names {len(columns):,}. Name each column once, "
            "or set --separator or --skip-lines"
        )
    return Layout(tuple(map(column_name, columns)), start, (fit, usual > 1), fault=fault)


def _header_names(row: Row) -> list[str]:
    names = [column_name(cell) for cell in row[: filled_width(row)]]
    # numpy.savetxt writes its header as a comment.
    if names and names[0].startswith("# ") and not names[0].startswith("# of "):
        names[0] = names[0][2:]
    return names


def _counts_up(rows: Sequence[Row]) -> bool:
    firsts = [str(row[0]).strip() for row in rows]
    return all(map(str.isdecimal, firsts)) and all(int(a) < int(b) for a, b in pairwise(firsts))


def _under_header(rows: Sequence[Row], wanted: Sequence[str], titled: bool, row_names: bool) -> Layout:
    if not rows:
        return Layout((), 0, (0, 0), fault="is empty. Export the table again")
    keys = set(map(fold, wanted))
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    data = next((i for i, row in enumerate(rows) if len(row) == usual and _is_data(row)), len(rows) - 1)

    def promise(index: int) -> tuple[int, bool, bool, int]:
        names = _header_names(rows[index])
        wide = len(names) + row_names >= usual or len(rows[index]) == usual
        named = len(keys.intersection(map(fold, names)))
        return named, wide, not any(map(is_number, names)), sum(map(bool, names[1:]))

    index = max(range(data + 1 if titled else 1), key=promise)
    names, below, named = _header_names(rows[index]), rows[index + 1 :], promise(index)[0]
    if _is_no_header(names, below, keys):
        fault = "seems to have no header. Name its columns with --columns A,B,..."
        return Layout((), 0, (0, _fit(rows, usual)), fault=fault)

    longer = row_names and bool(below) and all(len(row) == len(rows[index]) + 1 for row in below)
    shifted = longer and any(filled_width(row) > len(names) for row in below) and _counts_up(below)
    if shifted:
        names.insert(0, "")
    elif any(len(names) < filled_width(row) <= len(rows[index]) for row in below[:1]):
        names += [""] * (len(rows[index]) - len(names))
    leading = next((position for position, name in enumerate(names) if name), 0)
    nameless = tuple(
        position
        for position in range(leading, len(names))
        if not names[position] and any(position < len(row) and not is_empty(row[position]) for row in below)
    )
    return Layout(tuple(names), index + 1, (named, _fit(below, len(names))), True, nameless, shifted)


def _is_no_header(names: Sequence[str], below: Sequence[Row], keys: set[str]) -> bool:
    """Whether the likeliest header is itself a row of data."""
    filled = [name for name in names if name]
    found = [position for position, name in enumerate(names) if fold(name) in keys]
    numbers = sum(map(is_number, filled))
    if not numbers or (found and filled == [str(number) for number in range(len(filled))]):
        return False
    if not found:
        return 2 * numbers >= len(filled)
    # The target is called y, say, and some column holds y and n.
    recurs = any(row[at : at + 1] == [names[at]] and row[0] != names[0] for row in below for at in found)
    return recurs or _is_data(filled)


def refuse_totals(last: Row, above: Sequence[Row], place: str) -> None:
    """Stop at a last row that is labelled as a total, unless that word is one of the column's values."""

    def word(cell: Cell) -> str:
        return fold(str(cell)).rstrip(": ")

    for position, cell in enumerate(last):
        if _TOTAL.fullmatch(word(cell)) and above:
            if all(word(row[position]) != word(cell) for row in above if position < len(row)):
                raise BadInput(f"{place} looks like a row of totals, which would count as data. Delete it.")
        elif not is_empty(cell):
            return
