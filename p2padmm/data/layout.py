"""Finding the header among a table's first rows, below any title."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, TypeAlias

from msgspec import Struct

from p2padmm.base.text import counted, fold
from p2padmm.data.cells import Row, filled_width, fits, is_empty, is_value
from p2padmm.data.column import Cell
from p2padmm.data.headings import is_heading, is_numbering, is_subheading, joined
from p2padmm.data.levels import spelled
from p2padmm.data.notation import MISSING, is_number, tidy

SAMPLE_ROWS = 120
EMPTY = "is empty. Export the table again"
# What pandas calls an index that it has saved and read again.
_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")

# What may stand in a first column that the header leaves out, as R's write.table does.
RowNames: TypeAlias = Literal["none", "rising", "distinct"]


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


class Layout(Struct, frozen=True):
    """The columns' names, and the first data row as an index into the rows that were looked at.

    `merit` ranks the ways of splitting one file, and `fault` is why this way cannot be used. `longest`
    is set where the last column has gaps: a longer row may then have slipped sideways, though it seems
    only to end in a separator. `remark` is what was assumed, as the end of a sentence about the table.
    """

    names: tuple[str, ...]
    start: int
    merit: tuple[int, float]
    has_header: bool = False
    nameless: tuple[int, ...] = ()
    row_names: bool = False
    longest: int | None = None
    fault: str | None = None
    remark: str | None = None


def column_name(cell: Cell) -> str:
    if not isinstance(cell, str):
        return spelled(repr(cell))
    name = cell if cell.isalnum() else " ".join(tidy(cell).split())
    return "" if _INDEX.fullmatch(name) else name


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row if not (isinstance(cell, str) and fold(cell) in MISSING)]
    return len(filled) > 1 and all(map(is_number, filled))


def _fit(rows: Sequence[Row], width: int) -> int:
    """2 if most rows have that width; 1 if so, but it is a single column, as any text is; else 0."""
    return 0 if 2 * sum(fits(row, width) for row in rows) < len(rows) else 1 + (width > 1)


def _usual_length(rows: Sequence[Row]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def _longest(rows: Sequence[Row], width: int) -> int | None:
    usual = _usual_length(rows)
    gaps = 0 < width <= usual and any(len(row) == usual and is_empty(row[width - 1]) for row in rows)
    return usual if gaps else None


def find_layout(
    rows: Sequence[Row], expected: Expected, *, titled: bool, row_names: RowNames = "none"
) -> Layout:
    """The layout of a table that begins with these rows, none empty. `titled` allows lines above it."""
    if not expected.columns:
        return _under_header(rows, expected.names, titled, row_names)
    found = _under_header(
        rows, expected.names if expected.header_wins else expected.columns, titled, row_names
    )
    given, named = [*map(fold, expected.columns)], [fold(name) for name in found.names if name]
    if not found.fault and (named == given or (expected.header_wins and found.merit[0])):
        return found
    if not found.fault and len(set(named) & set(given)) > len(given) / 2:
        fault = (
            "has a header, whose names differ from --columns or stand in another order. Leave out "
            "--columns, or replace the header by adding --skip-lines"
        )
        return Layout((), 0, found.merit, fault=fault)
    return _without_header(rows, expected.columns, titled)


def _without_header(rows: Sequence[Row], columns: Sequence[str], titled: bool) -> Layout:
    def is_title(row: Row) -> bool:
        remark = str(row[0]).startswith("# ")
        short = len(row) < len(columns) or filled_width(row) == 1 < len(columns) - 1
        return remark or (short and not any(map(is_number, row)))

    start = next((index for index, row in enumerate(rows) if not (titled and is_title(row))), 0)
    rows, width = rows[start:], len(columns)
    fit, usual = _fit(rows, width), _usual_length(rows)
    if not fit:
        fault = (
            f"has {counted(usual, 'column')}, but --columns names {width:,}. Name each column once, "
            "or set --separator or --skip-lines"
        )
        return Layout((), 0, (0, usual > 1), fault=fault)
    # Between the wrong separators, cells are scraps such as `5;2`.
    cells = [cell for row in rows[:20] if fits(row, width) for cell in row[:width]]
    sense = sum(map(is_value, cells)) / max(len(cells), 1)
    return Layout(tuple(map(column_name, columns)), start, (fit, sense), longest=_longest(rows, width))


def _header_names(row: Row, keys: set[str]) -> list[str]:
    names = [column_name(cell) for cell in row[: filled_width(row)]]
    # numpy.savetxt writes its header as a comment.
    if names and re.match("# (?!of )", names[0]) and fold(names[0]) not in keys:
        names[0] = names[0][2:]
    return names


def _likeliest_header(rows: Sequence[Row], keys: set[str], row_names: RowNames) -> int:
    """The first of the rows above the numbers that has the most of the wanted names and looks the part."""
    usual = _usual_length(rows)
    data = next((i for i, row in enumerate(rows) if len(row) == usual and _is_data(row)), len(rows) - 1)

    def promise(index: int) -> tuple[int, bool, bool, bool, int]:
        row, names = rows[index], _header_names(rows[index], keys)
        wide = usual in (len(row), len(names), len(row) + (row_names != "none"))
        named, remark = len(keys.intersection(map(fold, names))), str(row[0]).startswith("# ")
        return named, wide, not any(map(is_number, names)), not remark, sum(map(bool, names[1:]))

    return max(range(data + 1), key=promise)


def _has_row_names(header: Row, below: Sequence[Row], kind: RowNames) -> bool:
    if kind == "none" or any(len(row) != len(header) + 1 for row in below):
        return False
    if all(filled_width(row) <= filled_width(header) for row in below):
        return False
    firsts = [str(row[0]).strip() for row in below]
    if kind == "distinct":
        return len(set(firsts)) == len(firsts)
    return all(re.fullmatch(r"\d{1,18}", first) for first in firsts) and all(
        int(a) < int(b) for a, b in pairwise(firsts)
    )


def _under_header(rows: Sequence[Row], wanted: Sequence[str], titled: bool, row_names: RowNames) -> Layout:
    if not rows:
        return Layout((), 0, (0, 0), fault=EMPTY)
    keys = set(map(fold, wanted))
    index = _likeliest_header(rows, keys, row_names) if titled else 0
    above, header, below = rows[:index], rows[index], rows[index + 1 :]
    names = _header_names(header, keys)
    if _is_no_header(names, below, keys):
        fault = "seems to have no header. Name its columns with --columns A,B,..."
        return Layout((), 0, (0, _fit(rows, _usual_length(rows))), fault=fault)

    remark = None
    if len(below) > 1 and len(below[0]) == len(below[1]) and is_subheading(below[0], names, below[1:]):
        names = joined(names, _header_names(below[0], keys), keys, units=True)
        index, header, below = index + 1, below[0], below[1:]
        remark = "has words above its first numbers, which are taken for a second row of the header"
    elif len(below) > 3 and is_numbering(below[0], below[1:20]):
        index, header, below = index + 1, below[0], below[1:]
        remark = "has a row that numbers its columns, which is taken for a part of the header"
    elif (
        above
        and len(above[-1]) == len(header)
        and is_heading(upper := _header_names(above[-1], keys), names, below)
    ):
        names = joined(upper, names, keys, units=False)
        remark = "has gaps or repeats in its header, so the row above is taken for a part of it"

    if shifted := _has_row_names(header, below, row_names):
        names.insert(0, "")
    elif all(len(row) == len(header) for row in below):
        names += [""] * (max(map(filled_width, below), default=0) - len(names))
    width = len(names)
    merit = len(keys.intersection(map(fold, names))), _fit(below, width)
    if merit[0] and sum(filled_width(row) == width > 2 and any(map(is_number, row)) for row in above) > 1:
        fault = (
            "has rows of data above its header. Move the header to the top, or drop them with --skip-lines"
        )
        return Layout((), 0, merit, fault=fault)
    leading = next((position for position, name in enumerate(names) if name), 0)
    nameless = tuple(
        position
        for position in range(leading, width)
        if not names[position] and any(position < len(row) and not is_empty(row[position]) for row in below)
    )
    return Layout(
        tuple(names), index + 1, merit, True, nameless, shifted, _longest(below, width), remark=remark
    )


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
    at = found[0]
    recurs = len(found) == 1 and any(row[at : at + 1] == [names[at]] and row[0] != names[0] for row in below)
    return recurs or _is_data(filled)
