"""A worksheet's filled cells, from each kind of workbook."""

import io
import posixpath
import re
import struct
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, iterparse

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from p2padmm.data.formats.layout import filled_width, is_empty
from p2padmm.data.notation import Cell, as_cell

# Stands in a cell whose formula was saved with no result.
UNSAVED = "=(formula)"


class Merge(NamedTuple):
    """Cells that are shown as one. All are counted from 0, and the last are included."""

    top: int
    left: int
    bottom: int
    right: int


class Sheet(NamedTuple):
    """`rows` has those that hold something, by index and in order. Cell i of a row is in `columns[i]`."""

    rows: dict[int, list[Cell]]
    columns: Sequence[int]
    merges: Sequence[Merge] = ()

    def fill_down(self) -> None:
        """Give a merged cell's value to each row that it stands beside."""
        indexes = list(self.rows)
        for merge in self.merges:
            position = bisect_left(self.columns, merge.left)
            if not is_empty(value := self._value(merge)):
                for index in indexes[bisect_right(indexes, merge.top) : bisect_right(indexes, merge.bottom)]:
                    put(self.rows[index], position, value)

    def fill_across(self, first_row: int, width: int) -> None:
        """The same for each column, in the rows of data. A remark that has its row to itself is left."""
        indexes = list(self.rows)
        for merge in self.merges:
            left, stop = bisect_left(self.columns, merge.left), bisect_right(self.columns, merge.right)
            if merge.top < first_row or merge.left == merge.right or is_empty(value := self._value(merge)):
                continue
            for index in indexes[bisect_left(indexes, merge.top) : bisect_right(indexes, merge.bottom)]:
                row = self.rows[index]
                if not all(map(is_empty, row[:left] + row[stop:])):
                    for position in range(left, min(stop, width)):
                        put(row, position, value)

    def _value(self, merge: Merge) -> Cell:
        row, position = self.rows.get(merge.top, []), bisect_left(self.columns, merge.left)
        return row[position] if position < len(row) and self.columns[position] == merge.left else ""


class Tab(NamedTuple):
    """A sheet that has not been read yet."""

    name: str
    visible: bool
    read: Callable[[], Sheet]


def put(row: list[Cell], position: int, cell: Cell) -> None:
    row += [""] * (position + 1 - len(row))
    row[position] = cell


def letters(column: int) -> str:
    """A for 0, AA for 26."""
    return ("" if column < 26 else letters(column // 26 - 1)) + chr(ord("A") + column % 26)


# An xls workbook whose cells lie far apart, through xlrd. It is slower than calamine, but keeps no empty cells.

_LAST_DAY = 2_950_000  # in the year 9976


def xls_tabs(content: bytes) -> list[Tab]:
    import xlrd  # Few files need it.

    try:
        book = xlrd.open_workbook(
            file_contents=content, ragged_rows=True, formatting_info=True, logfile=io.StringIO()
        )
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, AssertionError) as error:
        raise ValueError from error
    return [Tab(sheet.name, not sheet.visibility, partial(_xls_sheet, sheet)) for sheet in book.sheets()]


def _xls_sheet(sheet: Any) -> Sheet:
    rows = {}
    for index in range(sheet.nrows):
        row = [_xls_cell(cell, sheet.book.datemode) for cell in sheet.row(index)]
        if width := filled_width(row):
            rows[index] = row[:width]
    merges = [Merge(top, left, bottom - 1, right - 1) for top, bottom, left, right in sheet.merged_cells]
    return Sheet(rows, range(sheet.ncols), merges)


def _xls_cell(cell: Any, epoch: int) -> Cell:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _LAST_DAY:
        return as_cell(xlrd.xldate_as_datetime(cell.value, epoch))
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    return "" if cell.ctype == xlrd.XL_CELL_ERROR else as_cell(cell.value)


# Excel's workbooks, through calamine.
#
# calamine makes room for every cell up to the farthest, and takes a formula with no saved result for an
# empty cell. So an xlsx sheet is searched for such formulas first, and its cells are drawn together if they
# lie far apart.

_BOOK = "xl/workbook.xml"
_ROW = re.compile(rb"(<(?:\w+:)?row\b[^>]*?\sr=[\"'])(\d+)")
_CELL = re.compile(rb"(<(?:\w+:)?c\s(?:[^>]*?\s)?r=[\"'])([A-Z]+)(\d+)")
_COLUMN = re.compile(rb" r=[\"']([A-Z]+)")
_UNNUMBERED = re.compile(rb"<(?:\w+:)?(?:row|c)(?:\s(?![^>]*\br=)|/?>)")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\s([^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v\b[^>/]*>([^<]*))?"
)
_RECALCULATE = re.compile(rb"fullCalcOnLoad=.(1|true)")
# The record that gives an xls sheet's first and last rows and columns.
_DIMENSIONS = re.compile(rb"\0\x02\x0e\0(..\0\0..[\0\x01]\0.\0.[\0\x01])\0\0", re.DOTALL)
# Room for this many cells costs little, however few are filled.
_FEW_CELLS = 2**18


def _sprawls(content: bytes) -> bool:
    """Whether an xls sheet spans more cells than the file has bytes."""
    spans = (struct.unpack("<IIHH", found) for found in _DIMENSIONS.findall(content))
    return any(rows * columns > len(content) + _FEW_CELLS for _, rows, _, columns in spans)


def excel_tabs(content: bytes) -> list[Tab]:
    if not content.startswith(b"PK") and _sprawls(content):
        return xls_tabs(content)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    members = _members(archive) if archive and _BOOK in archive.namelist() else {}
    return [
        Tab(
            tab.name,
            tab.typ == SheetTypeEnum.WorkSheet and tab.visible == SheetVisibleEnum.Visible,
            partial(_xlsx_sheet, book, tab.name, archive, members[tab.name])
            if archive and tab.name in members
            else partial(_calamine_sheet, book, tab.name),
        )
        for tab in book.sheets_metadata
    ]


def _calamine_sheet(
    book: CalamineWorkbook, name: str, indexes: Sequence[int] = (), columns: Sequence[int] = ()
) -> Sheet:
    """`indexes` and `columns` say where the cells were, if they have been drawn together."""
    sheet = book.get_sheet_by_name(name)
    rows: dict[int, list[Cell]] = {}
    margin: list[Cell] = [""] * (sheet.start[1] if sheet.start else 0)
    for index, values in enumerate(sheet.iter_rows() if sheet.start else ()):
        if values.count("") < len(values):
            row = margin + [value if isinstance(value, float | str) else as_cell(value) for value in values]
            if width := filled_width(row):
                rows[indexes[index] if indexes else index] = row[:width]
    merges = [Merge(*first, *last) for first, last in sheet.merged_cell_ranges or ()]
    return Sheet(rows, columns or range(2**16), merges)


def _members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's file in the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("xl", link.get("Target", "")).lstrip("/") for link in links}
    return {
        sheet.get("name", ""): targets[link]
        for sheet in ElementTree.fromstring(archive.read(_BOOK)).iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id") and targets.get(link) in archive.namelist()
    }


def _xlsx_sheet(book: CalamineWorkbook, name: str, archive: zipfile.ZipFile, member: str) -> Sheet:
    xml = archive.read(member)
    found = _COLUMN.findall(xml)
    columns = sorted(map(_column, set(found)))
    last_row = max((int(number) for _, number in _ROW.findall(xml)), default=0)
    if columns and last_row * (columns[-1] + 1) > 2 * len(found) + _FEW_CELLS and not _UNNUMBERED.search(xml):
        sheet = _drawn_together(name, archive, member, xml, columns)
    else:
        sheet = _calamine_sheet(book, name)
    unsaved = _unsaved(xml, stale=bool(_RECALCULATE.search(archive.read(_BOOK))))
    for index, column in unsaved:
        put(sheet.rows.setdefault(index, []), sheet.columns.index(column), UNSAVED)
    return sheet._replace(rows=dict(sorted(sheet.rows.items()))) if unsaved else sheet


def _column(name: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, name, 0) - 1


def _drawn_together(
    name: str, archive: zipfile.ZipFile, member: str, xml: bytes, columns: list[int]
) -> Sheet:
    """The sheet, read from a copy that has no empty row or column between its cells."""
    numbers = sorted({int(number) for _, number in _ROW.findall(xml)})
    new_row = {b"%d" % old: b"%d" % new for new, old in enumerate(numbers, 1)}
    new_column = {letters(old).encode(): letters(new).encode() for new, old in enumerate(columns)}
    xml = _ROW.sub(lambda row: row[1] + new_row[row[2]], xml)
    xml = _CELL.sub(lambda cell: cell[1] + new_column[cell[2]] + new_row[cell[3]], xml)
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as packed:
        for each in archive.namelist():
            other_sheet = each.startswith("xl/worksheets/")
            packed.writestr(each, xml if each == member else b"" if other_sheet else archive.read(each))
    copy.seek(0)
    return _calamine_sheet(
        CalamineWorkbook.from_filelike(copy), name, [number - 1 for number in numbers], columns
    )


def _unsaved(xml: bytes, *, stale: bool) -> list[tuple[int, int]]:
    """The cells whose formulas have no result.

    A program that cannot compute them writes nothing, or else 0 for all and a request to compute on opening.
    """
    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
    zeros = stale and all(value in (b"", b"0") for _, value in formulas)
    cells = (
        re.search(rb"\br=[\"']([A-Z]+)(\d+)", attributes)
        for attributes, value in formulas
        # Text may rightly be empty.
        if (zeros or not value) and not re.search(rb"\bt=[\"'](str|inlineStr)", attributes)
    )
    return [(int(cell[2]) - 1, _column(cell[1])) for cell in cells if cell]


# OpenDocument spreadsheets. calamine gives no merged cells of these, and makes room for empty ones.

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_ERROR = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type", "error"
# A sheet's own limits, which a count of repeats cannot pass.
_ROWS, _COLUMNS = 2**20, 2**14

_Cells = dict[int, Cell]


def ods_tabs(archive: zipfile.ZipFile) -> list[Tab]:
    tabs, hidden = [], set()
    rows: dict[int, _Cells] = {}
    merges: list[Merge] = []
    index = 0
    with archive.open("content.xml") as file:
        for _, element in iterparse(file):
            if element.tag == f"{_TABLE}table-row":
                repeats = _count(element, "rows-repeated")
                if cells := dict(_cells(element, index, merges)):
                    rows |= dict.fromkeys(range(index, min(index + repeats, _ROWS)), cells)
                index += repeats
                element.clear()
            elif element.tag == f"{_TABLE}table":
                visible = element.get(f"{_TABLE}style-name") not in hidden
                tabs.append(Tab(element.get(f"{_TABLE}name", ""), visible, partial(_ods_sheet, rows, merges)))
                rows, merges, index = {}, [], 0
            elif element.tag == f"{_STYLE}style" and element.find(f"*[@{_TABLE}display='false']") is not None:
                hidden.add(element.get(f"{_STYLE}name"))
    return tabs


def _ods_sheet(rows: dict[int, _Cells], merges: list[Merge]) -> Sheet:
    columns = sorted({column for cells in rows.values() for column in cells})
    widths = {column: width for width, column in enumerate(columns, 1)}
    filled = {
        index: [cells.get(column, "") for column in columns[: widths[max(cells)]]]
        for index, cells in rows.items()
    }
    return Sheet(filled, columns, merges)


def _count(element: Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _cells(row: Element, index: int, merges: list[Merge]) -> Iterator[tuple[int, Cell]]:
    column = 0
    for cell in row:
        repeats = _count(cell, "columns-repeated")
        if cell.tag == f"{_TABLE}table-cell" and not is_empty(value := _ods_value(cell)):
            yield from ((each, value) for each in range(column, min(column + repeats, _COLUMNS)))
            down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if down * across > 1:
                merges.append(Merge(index, column, index + down - 1, column + across - 1))
        column += repeats


def _ods_value(cell: Element) -> Cell:
    kind = cell.get(f"{_OFFICE}value-type")
    if _ERROR in cell.items():
        return ""
    if kind in ("float", "percentage", "currency") and (number := cell.get(f"{_OFFICE}value")):
        return float(number)
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value", "").title()
    if kind == "date":
        return cell.get(f"{_OFFICE}date-value", "").replace("T", " ").removesuffix(" 00:00:00")
    paragraphs = cell.findall(f"{_TEXT}p")
    if not paragraphs and kind != "string" and cell.get(f"{_TABLE}formula"):
        return UNSAVED
    return cell.get(f"{_OFFICE}string-value") or "\n".join(map(_text, paragraphs))


def _text(element: Element) -> str:
    if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break"):
        return " "
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
