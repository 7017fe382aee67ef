"""The table in a spreadsheet: xlsx, xlsb, xls or ods. A sheet's filled cells are held in memory."""

import contextlib
import io
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
from python_calamine import CalamineError, PasswordError

from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.data.budget import rows_in_a_part
from p2padmm.data.formats.layout import (
    EMPTY,
    SAMPLE_ROWS,
    Layout,
    data_rows,
    filled_width,
    find_layout,
    is_empty,
    refuse_total,
)
from p2padmm.data.formats.sheets import UNSAVED, Sheet, Tab, excel_tabs, letters, ods_tabs
from p2padmm.data.grid import ColumnRequest, Expected, Grid, Part
from p2padmm.data.notation import Cell, Column, Selection, coded
from p2padmm.data.storage import unpacked
from p2padmm.settings import Reading

_FAULTS = (ParseError, zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, NotImplementedError)
# What a workbook with a password holds: in Excel's directory, and in OpenDocument's manifest.
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le"), b"encryption-data"


class _Candidate(NamedTuple):
    """A sheet, and the indexes of its filled rows below any that are skipped."""

    name: str
    sheet: Sheet
    filled: list[int]
    layout: Layout


@contextlib.contextmanager
def _tabs(path: Path) -> Iterator[list[Tab]]:
    with unpacked(path) as file:
        content = file.read()
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        is_ods = archive is not None and "content.xml" in archive.namelist()
        if _ENCRYPTED[is_ods] in (archive.read("META-INF/manifest.xml") if archive and is_ods else content):
            raise PasswordError
        yield ods_tabs(archive) if archive and is_ods else excel_tabs(content)
    except PasswordError:
        raise BadInput(f"{path} is a workbook with a password. Save a copy without one.") from None
    except (CalamineError, *_FAULTS) as error:
        if "limit exceeded" in str(error):
            raise BadInput(
                f"{path} has a cell very far from its table. Press Ctrl+End to find it, and delete it."
            ) from None
        raise BadInput(
            f"{path} cannot be opened as a workbook: it is damaged, or is some other Office document. "
            "Save the table as xlsx or CSV."
        ) from None


def _candidate(tab: Tab, reading: Reading, expected: Expected) -> _Candidate:
    sheet = tab.read()
    sheet.fill_down()
    filled = [index for index in sheet.rows if index >= (reading.skip_lines or 0)]
    head = _squared([sheet.rows[index] for index in filled[:SAMPLE_ROWS]])
    return _Candidate(tab.name, sheet, filled, find_layout(head, expected, titled=reading.skip_lines is None))


def _squared(rows: list[list[Cell]], least: int = 0) -> list[list[Cell]]:
    width = max([least, *map(len, rows)])
    return [row + [""] * (width - len(row)) for row in rows]


def _chosen(tabs: list[Tab], path: Path, reading: Reading, expected: Expected) -> _Candidate:
    """The sheet that --sheet names, or the only one that can hold the table."""
    if reading.sheet is not None:
        numbered = {str(number): tab for number, tab in enumerate(tabs, 1)}
        tab = (numbered | {fold(tab.name): tab for tab in tabs}).get(fold(reading.sheet))
        if tab is None:
            names = [tab.name for tab in tabs]
            raise BadInput(
                f"{path} has no sheet {reading.sheet!r}.{suggestion(reading.sheet, names)} "
                f"Give --sheet one of {listing(names)}."
            )
        return _candidate(tab, reading, expected)
    sheets = [_candidate(tab, reading, expected) for tab in tabs if tab.visible]
    sheets = [sheet for sheet in sheets if sheet.filled]
    if not sheets:
        raise BadInput(f"{path} {EMPTY}.")
    most = max(sheet.layout.merit[0] for sheet in sheets)
    likely = [sheet for sheet in sheets if sheet.layout.merit[0] == most]
    if len(likely) > 1:
        raise BadInput(f"{path} has the sheets {listing([s.name for s in likely])}. Choose one with --sheet.")
    return likely[0]


class WorkbookGrid(Grid):
    def __init__(self, path: Path, reading: Reading, expected: Expected) -> None:
        with _tabs(path) as tabs:
            name, self._sheet, filled, layout = _chosen(tabs, path, reading, expected)
        self.label = f"{path} (sheet {name})"
        if layout.fault:
            raise BadInput(f"{self.label} {layout.fault.removesuffix('.')}.")
        self.names, cells = layout.names, self._sheet.rows
        if layout.remark:
            self.notes += (f"{self.label} {layout.remark}.",)
        self._rows = self._without_strays(filled[layout.start :])
        tail = self._rows[-SAMPLE_ROWS:]
        rows = _squared([cells[at] for at in tail], len(self.names))
        end = data_rows(rows, len(self.names))
        del self._rows[len(self._rows) - len(tail) + end :]
        if not expected.keep_empty:
            refuse_total(rows[:end], [self.at(at + 1) for at in tail])
        elif self._rows:
            self._rows = list(range(self._rows[0], self._rows[-1] + 1))
        if self._rows:
            self._sheet.fill_across(self._rows[0], len(self.names))
        # Cells cannot slip sideways here as they can in text, so one with no header is just unnamed.
        widest = max((len(cells.get(index, ())) for index in self._rows), default=0)
        nameless = (*layout.nameless, widest - 1) if widest > len(self.names) else layout.nameless
        self.nameless = tuple(self._sheet.columns[position] for position in nameless if position < widest)

    def _without_strays(self, indexes: list[int]) -> list[int]:
        """The rows that have something under the header. Cells off to its right alone make no row."""
        cells, width = self._sheet.rows, filled_width(self.names)
        strays = [at for at in indexes if len(cells[at]) > width and all(map(is_empty, cells[at][:width]))]
        if strays:
            names = [self._cell_name(at, len(cells[at]) - 1) for at in strays[:9]]
            self.notes += (f"{self.label}: what lies outside the table, in {listing(names)}, is left out.",)
        return sorted(set(indexes) - set(strays)) if strays else indexes

    def _cell_name(self, index: int, position: int) -> str:
        return f"{letters(self._sheet.columns[position])}{index + 1}"

    def _cells(self, indexes: Sequence[int], position: int) -> list[Cell]:
        rows = (self._sheet.rows.get(index, ()) for index in indexes)
        return [row[position] if position < len(row) else "" for row in rows]

    def check_used(self, numbers: Sequence[int], levels: Sequence[int]) -> Sequence[str]:
        for position in (*numbers, *levels):
            if UNSAVED in (cells := self._cells(self._rows, position)):
                raise BadInput(
                    "is a formula that was saved without its result. Open the workbook in Excel or "
                    "LibreOffice, recalculate, and save it.",
                    at=self.at(self._rows[cells.index(UNSAVED)] + 1, position).as_subject(),
                )
        return ()

    def parts(self, positions: Sequence[int]) -> Iterator[Part]:
        step = rows_in_a_part(len(positions))
        for start in range(0, len(self._rows), step):
            places = np.array(self._rows[start : start + step]) + 1
            yield Part(places, partial(self._read, start, step))

    def _read(self, start: int, step: int, rows: Selection, request: ColumnRequest) -> list[Column]:
        indexes = np.array(self._rows[start : start + step])[rows].tolist()
        return [coded(self._cells(indexes, position)) for position in request.positions]
