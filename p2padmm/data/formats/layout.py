"""Finding the table in a text file or a sheet: its header below any title, and its end above any footer."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import Literal, TypeAlias

from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Location
from p2padmm.base.text import counted, fold
from p2padmm.data.grid import Expected
from p2padmm.data.notation import MISSING, Cell, column_name, is_number, tidy

# What a row's cells look like, before anything is known of the table's notation.

Row: TypeAlias = Sequence[Cell]

# As in <5 and 12 kg: no number, but surely a datum.
_MEASURED = re.compile(r"\s*[<>≤≥~]?=?\s*-?[.,]?\d")
# Enough rows to tell what a column holds.
_TELLING_ROWS = 20


def is_empty(cell: Cell) -> bool:
    return isinstance(cell, str) and not tidy(cell)


def is_value(cell: Cell) -> bool:
    """Whether a column of numbers may hold the cell."""
    return is_number(cell) or fold(str(cell)) in MISSING


def is_words(cell: Cell) -> bool:
    return not is_value(cell) and not _MEASURED.match(str(cell))


def filled_width(row: Row) -> int:
    """The number of cells up to the last that holds something."""
    return next((width for width in range(len(row), 0, -1) if not is_empty(row[width - 1])), 0)


def fits(row: Row, width: int) -> bool:
    return len(row) == width or filled_width(row) <= width < len(row)


def holds_numbers(rows: Sequence[Row], position: int) -> bool:
    """Whether the column has more numbers than other text."""
    cells = [row[position] for row in rows[:_TELLING_ROWS] if position < len(row)]
    return sum(map(is_number, cells)) > sum(not is_value(cell) for cell in cells)


# A header of two rows: groups above the names, or units below them.

# What pandas writes in a gap of such a header.
_GAP = re.compile(r"Unnamed: \d+_level_\d+")
_WIDEST_LOOK = 50
# 1 and 2 may well be data.
_FEWEST_NUMBERED = 3


def is_subheading(row: Row, names: Sequence[str], below: Sequence[Row]) -> bool:
    """Whether the row under a header has words wherever the table has numbers, and so is no data."""
    looked = [at for at, cell in enumerate(row[:_WIDEST_LOOK]) if not is_empty(cell)]
    if any(not is_words(row[at]) and holds_numbers(below, at) for at in looked):
        return False
    worded = [at for at in looked if holds_numbers(below, at)]
    alone = len(worded) == len(looked) == 1 < len(names) and str(row[looked[0]]).strip()[0] in "(["
    return len(worded) > 1 or alone or any(at >= len(names) or not names[at] for at in worded if at)


def is_numbering(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row under a header numbers the columns, as forms do. It is no data if some hold words."""
    counts = all(str(cell).strip().removesuffix(".0") == str(at) for at, cell in enumerate(row, 1))
    return (
        counts
        and len(row) >= _FEWEST_NUMBERED
        and any(all(each[at:] and is_words(each[at]) for each in below) for at in range(len(row)))
    )


def is_heading(upper: Sequence[str], names: Sequence[str], below: Sequence[Row]) -> bool:
    """Whether the row above a header gives names that it lacks, or tells its repeated ones apart."""
    if not all(is_words(name) for name in upper if name):
        return False
    named = [fold(name) for name in names if name and not _GAP.fullmatch(name)]
    if sum(map(bool, upper)) > 1 and len(set(named)) < len(named):
        return True
    # A title stands over an unnamed index, but it stands alone.
    return any(
        above
        and (not name or _GAP.fullmatch(name))
        and any(not is_empty(row[at]) for row in below if row[at:])
        for at, (above, name) in enumerate(zip_longest(upper, names))
        if at or sum(map(bool, upper)) > 1
    )


def joined(upper: Sequence[str], lower: Sequence[str], wanted: set[str], *, units: bool) -> list[str]:
    """One name for each column. With `units`, an upper name stands unless it spans several columns."""
    pairs = [
        ["" if _GAP.fullmatch(name) else name for name in pair]
        for pair in zip_longest(upper, lower, fillvalue="")
    ]
    for at in range(1, len(pairs)):
        if pairs[at][1] and not pairs[at][0]:
            pairs[at][0] = pairs[at - 1][0]
    groups, names = (Counter(fold(pair[row]) for pair in pairs) for row in (0, 1))

    def name(group: str, own: str) -> str:
        if not group or not own or fold(group) == fold(own):
            return own or group
        both, spans = f"{group} {own}", groups[fold(group)] > 1
        usable = [both]
        if names[fold(own)] == 1:
            usable.append(own)
        if not spans:
            usable.append(group)
        usual = group if units and not spans else own if own in usable else both
        return next((each for each in usable if fold(each) in wanted), usual)

    return [name(*pair) for pair in pairs]


# Finding the header among a table's first rows, below any title.

SAMPLE_ROWS = 120
EMPTY = "is empty. Export the table again"

# What may stand in a first column that the header leaves out, as R's write.table does.
RowNames: TypeAlias = Literal["none", "rising", "distinct"]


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


# Finding where a table's data ends, above any footer.

# What no arithmetic can show: a total that is out of date, or one in a table with a single column.
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|sum)|mean|average|totaal|total[et]|summe|somme|suma|mittelwert"
    r"|gesamt(summe|ergebnis)?|итого|合计|合計"
)
_LAST_ROWS = 4
# Several words, a footnote's mark, or a caption such as `Source:`.
_CAPTION = re.compile(r"[^\d:：]+[:：]")
_PROSE = re.compile(
    r"(?![<>≤≥]?\s*\d).*\S[ :：]+\S|\d+( +[^\W\d]\S*){2}|[*†(\[].*[^\W\d]|.*[:：]$", re.DOTALL
)


def data_rows(rows: Sequence[Row], width: int) -> int:
    """How many of a table's last rows stand above its footer.

    A footer begins with words that are out of place, and no row below them could be data. A row that
    was cut short is no footer, and neither is one with a slip in it.
    """
    if not rows or (fits(rows[-1], width) and is_number(rows[-1][width - 1]) and not is_words(rows[-1][0])):
        return len(rows)
    # Footnotes may outnumber the rows of a small table, so only rows with some number have a say.
    data = [row for row in rows if fits(row, width) and any(map(is_number, row))]
    numeric = [position for position in range(width) if holds_numbers(data, position)]
    end = len(rows)
    for index in range(len(rows) - 1, 0, -1):
        row = rows[index]
        has_numbers = any(is_number(row[at]) for at in numeric if at < len(row))
        captioned = 0 in numeric and _CAPTION.match(str(row[0]))
        if not numeric or (has_numbers and fits(row, width) and not captioned):
            break
        if _is_remark(row, [other for other in data if other is not row], width, numeric):
            end = index
    return end


def _is_remark(row: Row, data: Sequence[Row], width: int, numeric: Sequence[int]) -> bool:
    filled = [at for at in range(filled_width(row)) if not is_empty(row[at])]
    words = [at for at in filled if is_words(row[at])]
    if not words:
        return (
            len(filled) == 1
            and not is_value(cell := row[filled[0]])
            and (len(row) < width or _is_prose(cell))
        )
    first = filled[0]
    prose = _is_prose(row[first]) and not any(_is_prose(other[first]) for other in data if other[first:])
    misplaced = sum(at in numeric for at in words)
    if fits(row, width):
        return prose or (misplaced > 0 and len(filled) < width)
    return (
        prose
        or words[0] == first in numeric
        or words == filled
        or (misplaced > 0 and 2 * len(words) > len(filled))
    )


def _is_prose(cell: object) -> bool:
    return isinstance(cell, str) and not is_value(cell) and bool(_PROSE.match(cell.strip()))


def refuse_total(rows: Sequence[Row], places: Sequence[Location]) -> None:
    """Refuse a row that calls itself a total, among the last of a table's data."""
    for index in range(max(1, len(rows) - _LAST_ROWS), len(rows)):
        if _is_labelled(rows[index], rows[:index], rows[index + 1 :]):
            raise BadInput(
                "looks like a row of totals, which would count as data. "
                "Delete it. If it is data, reword its first cell.",
                at=places[index].as_subject(),
            )


def _is_labelled(row: Row, above: Sequence[Row], below: Sequence[Row]) -> bool:
    """Whether the row begins with a word such as Total that is not simply one of that column's values."""
    position = next((position for position, cell in enumerate(row) if not is_empty(cell)), 0)

    def word(other: Row) -> str:
        return fold(str(other[position])).rstrip(": ") if position < len(other) else ""

    if not _TOTAL.fullmatch(word(row)) or word(row) in map(word, above):
        return False
    # What follows a total is another summary or a footnote, and not a row as full as this one.
    return all(_TOTAL.fullmatch(word(other)) or all(map(is_empty, other[position + 1 :])) for other in below)
