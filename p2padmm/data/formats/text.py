"""Text tables: CSV, TSV and columns set apart by spaces."""

import contextlib
import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Location
from p2padmm.base.text import counted
from p2padmm.data.formats.encoding import Encoding, encoding_of
from p2padmm.data.formats.layout import (
    EMPTY,
    SAMPLE_ROWS,
    Layout,
    RowNames,
    data_rows,
    filled_width,
    find_layout,
    fits,
    refuse_total,
)
from p2padmm.data.grid import ColumnRequest, Expected, Grid, Part
from p2padmm.data.notation import SPACES, Column, Selection, coded
from p2padmm.data.storage import is_large, unpacked
from p2padmm.settings import Reading

# Cutting a text file into records, each with its true line number, and records into cells.


_LONGEST_LINE = 2**24
_LONGEST_QUOTE = 2**17
# A code fence, or a rule such as ---+---.
_DECORATION = r"```\w*\s*$|(?=[-=+|:,;\s]*+$).*(?:---|===)"
# Tables copied from a web page are aligned with no-break spaces, but one before three digits is in a number.
_OTHER_SPACES = re.compile(r"\t|\xa0(?:(?<!\d\xa0)|(?!\d{3}(?!\d)))")
_NOTHING = r"\s\0\x1a"


class Run(NamedTuple):
    """Consecutive records, the line on which each begins, and the text that they were cut from."""

    records: list[str]
    lines: Integers
    text: str


@contextlib.contextmanager
def opened(path: Path, encoding: Encoding, skip: int = 0) -> Iterator[TextIO]:
    """The file's text after its first `skip` lines, with every kind of line ending as `\\n`."""
    with unpacked(path) as file:
        try:
            with io.TextIOWrapper(file, encoding.codec, encoding.errors) as text:
                for _ in range(skip):
                    if not whole_lines(text, 0, path):
                        break
                yield text
        except UnicodeError:
            raise BadInput(
                f"{path} is not valid {encoding.codec} text. Name its encoding with --encoding, "
                "or save it as UTF-8."
            ) from None


def whole_lines(file: TextIO, size: int, path: Path) -> str:
    """About `size` characters, up to the end of a line."""
    text = file.read(size)
    rest = file.readline(_LONGEST_LINE)
    if len(rest) == _LONGEST_LINE:
        raise BadInput(f"{path} has a line of over {_LONGEST_LINE:,} characters. Export it as a table.")
    return text + rest


class Splitter:
    """The records and cells of text with one separator."""

    def __init__(self, path: Path, separator: str) -> None:
        self.path = path
        self.separator = separator
        gap = r" \t" if separator == SPACES else re.escape(separator)
        quoted = r' *+"(?:[^"]|"")*+'
        earlier = rf'(?:(?:{quoted}"[^{gap}]*+|(?! *")[^{gap}]*+)[{gap}])*+'
        self._open_quote = re.compile(earlier + quoted)
        self._well_quoted = re.compile(rf'(?:(?:{quoted}" *|(?! *")[^{gap}\n]*+)(?:[{gap}]|\Z))*+')
        self._gap = gap

    def _no_row(self, keep_empty: bool, keep_remarks: bool) -> re.Pattern[str]:
        """Matches a line that holds no row."""
        gap = self._gap
        empty = rf"(?!.*[{gap}])[{_NOTHING}]*+$| *$" if keep_empty else rf'[{_NOTHING}"{gap}]*+$'
        remark = r"#(?: |$)" if self.separator == SPACES else rf"#(?: [^{gap}]*)?$"
        return re.compile("|".join([empty, _DECORATION] + ([] if keep_remarks else [remark])))

    def runs(
        self, file: TextIO, line: int, size: int, *, keep_empty: bool = False, keep_remarks: bool = False
    ) -> Iterator[Run]:
        """The records of a file that stands at that line, in runs of about `size` characters."""
        is_no_row = self._no_row(keep_empty, keep_remarks).match
        while text := whole_lines(file, size, self.path):
            # Files that were joined end to end have a byte-order mark at each seam.
            records = text.replace("\ufeff", "").rstrip("\x1a").split("\n")
            if text.endswith("\n"):
                records.pop()
            lines = np.arange(line, line + len(records))
            line += len(records)
            if '"' in text and any(record.count('"') % 2 for record in records):
                records, lines, line = self._join_quoted(records, int(lines[0]), file)
            if any(map(is_no_row, records)):
                kept = [index for index, record in enumerate(records) if not is_no_row(record)]
                records, lines = [records[index] for index in kept], lines[kept]
            if records:
                yield Run(records, lines, text)

    def _join_quoted(self, pieces: list[str], line: int, file: TextIO) -> tuple[list[str], Integers, int]:
        """Join the lines of cells that hold line breaks, reading on if the last is still open."""
        records, lines = [], []
        waiting = iter(pieces)
        for record in waiting:
            lines.append(line)
            line += 1
            while record.count('"') % 2 and self._open_quote.fullmatch(record):
                more = next(waiting, None)
                if more is None:
                    more = file.readline(_LONGEST_QUOTE) or None
                if more is None or len(record) > _LONGEST_QUOTE:
                    raise self.stray_quote(lines[-1])
                record += "\n" + more.removesuffix("\n")
                line += 1
            if "\n" in record and not self._is_one_record(record):
                raise self.stray_quote(lines[-1])
            records.append(record)
        return records, np.array(lines), line

    def _is_one_record(self, record: str) -> bool:
        """False where two stray quotes, such as ditto marks, have swallowed the rows between them."""
        if not self._well_quoted.fullmatch(record):
            return False
        gaps = len(self.cells([record], [0])[0]) - 1
        swallowed = all(line.count(self.separator) == gaps for line in record.split("\n"))
        return not (gaps and swallowed)

    def stray_quote(self, line: int) -> BadInput:
        return BadInput(
            'a quotation mark (") opens a cell and is not closed. Close it, or remove it.',
            at=Location(str(self.path), "line", int(line)),
        )

    def cells(self, records: Sequence[str], lines: Sequence[int] | Integers) -> list[list[str]]:
        if self.separator == SPACES:
            records = [_OTHER_SPACES.sub(" ", record).strip(" ") for record in records]
        reader = csv.reader(records, delimiter=self.separator, skipinitialspace=True)
        rows: list[list[str]] = []
        try:
            for row in reader:
                if reader.line_num > len(rows) + 1:
                    raise self.stray_quote(lines[len(rows)])
                rows.append(row)
        except csv.Error:
            raise BadInput(
                f"a cell has over {csv.field_size_limit():,} "
                "characters. Shorten it, or name the separator with --separator.",
                at=Location(str(self.path), "line", int(lines[len(rows)])),
            ) from None
        return rows


# Finding the separator and the header, and reading the rows.

# The rarer a character is within cells, the earlier it stands, and the first that fits wins.
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_SPELLINGS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|"}
_SPELLINGS |= {"space": SPACES, "whitespace": SPACES}
_DECLARATION = re.compile(r'\ufeff?"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)
_PLAIN_COMMA = re.compile(r"(?<!\d),|,(?!\d)")

_HEAD_CHARACTERS = 2**16
# The characters in a run. Arrow pays for each column of each run, so a wide table needs long ones.
_SHORTEST_RUN, _RUN_PER_COLUMN, _LONGEST_RUN = 2**17, 2**16, 2**22
# Each column of a run costs as much as some hundred cells, so a very wide table has longer runs, up to a point.
_WIDE_RUN_PER_COLUMN, _LONGEST_WIDE_RUN = 2**9, 2**24
# Arrow takes some 20 kB for each column.
_MOST_ARROW_COLUMNS = 10_000
# A footer is sought in about this many cells at the most, and in no fewer rows.
_TAIL_CELLS, _SHORTEST_TAIL = 2**19, 12
# Python splits so little text sooner than Arrow is set up for it.
_FEW_CHARACTERS = 2**16


class _Attempt(NamedTuple):
    """The head of the file as one separator splits it. `skip` lines stand above the data."""

    splitter: Splitter
    layout: Layout
    skip: int
    header: str | None
    quoted: bool


def _separator(given: str) -> str:
    separator = _SPELLINGS.get(given.lower(), given)
    if len(separator) != 1 or separator.isalnum() or separator in '"\r\n.-':
        raise BadInput(f"--separator {given!r} cannot be used. Give one sign, such as ';', or tab or space.")
    return separator


class TextGrid(Grid):
    """A text file. Large ones go through pyarrow, and any run that it cannot read through Python."""

    unit = "line"

    def __init__(self, path: Path, reading: Reading, expected: Expected) -> None:
        self.label = str(path)
        self._path, self._expected, self._large = path, expected, is_large(path)
        self._encoding = encoding_of(path, reading.encoding, () if expected.columns else expected.names)
        self.guessed_encoding = self._encoding.guess
        best = self._best_attempt(reading)
        if best.layout.fault:
            raise BadInput(f"{path} {best.layout.fault.removesuffix('.')}.")
        self._splitter, self._skip, self._header = best.splitter, best.skip, best.header
        self.separator, self.names = best.splitter.separator, best.layout.names
        self.nameless = best.layout.nameless
        self._longest = best.layout.longest
        if best.layout.remark:
            self.notes += (f"{path} {best.layout.remark}.",)
        if best.layout.row_names and not best.quoted:
            self.notes += (
                f"The rows of {path} have one cell more than its header, so the first is taken for an index.",
            )

    def _best_attempt(self, reading: Reading) -> _Attempt:
        with opened(self._path, self._encoding) as file:
            declared = _DECLARATION.match(whole_lines(file, 0, self._path))
        skip = max(reading.skip_lines or 0, bool(declared))
        with opened(self._path, self._encoding, skip) as file:
            # One more line, so that even the widest header has a row below it.
            head = whole_lines(file, _HEAD_CHARACTERS, self._path) + whole_lines(file, 0, self._path)
        if not head.strip() and (reading.skip_lines or not self._expected.columns):
            problem = f"has nothing below line {skip}. Lower --skip-lines" if reading.skip_lines else EMPTY
            raise BadInput(f"{self._path} {problem}.")

        given = reading.separator or (declared and declared[1])
        # A tab is tried even where there is none, since that reads the file as a single column.
        present = [each for each in _SEPARATORS if each in head or each in "\t "]
        attempts, failures = [], []
        for separator in [_separator(given)] if given else present:
            try:
                attempts.append(self._attempt(head, separator, skip, titled=reading.skip_lines is None))
            except BadInput as failure:
                failures.append(failure)
        best = max(attempts, key=lambda attempt: attempt.layout.merit, default=None)
        if best is None or (failures and not best.layout.merit[0]):
            raise failures[0]
        # With no header to go by, `a 1,5` is two cells either way.
        rivals = sum(attempt.layout.merit[0] == 2 for attempt in attempts) > 1
        if (
            rivals
            and best.splitter.separator == ","
            and not best.layout.fault
            and not best.header
            and not _PLAIN_COMMA.search(head)
        ):
            raise BadInput(
                f"The commas in {self._path} could be separators or decimal marks. "
                "Name the separator with --separator."
            )
        return best

    def _attempt(self, head: str, separator: str, skip: int, *, titled: bool) -> _Attempt:
        splitter = Splitter(self._path, separator)
        records: list[str] = []
        lines: list[int] = []
        try:
            for run in islice(splitter.runs(io.StringIO(head), skip + 1, 0, keep_remarks=True), SAMPLE_ROWS):
                records += run.records
                lines += run.lines.tolist()
        except BadInput:
            # The head may end within a quoted cell. A true fault is met again when the rows are read.
            if not records:
                raise
        rows = splitter.cells(records, lines)
        if separator == SPACES:
            rows = [[f"# {row[1]}", *row[2:]] if row[0] == "#" and row[1:] else row for row in rows]
        # R quotes its row names. Between commas, an extra cell is as likely to be the tail of a decimal.
        quoted = bool(records) and records[-1].startswith('"')
        row_names: RowNames = "rising" if quoted else "none"
        if separator != ",":
            row_names = "distinct" if quoted else "rising"
        layout = find_layout(rows, self._expected, titled=titled, row_names=row_names)
        header = records[layout.start - 1] if layout.has_header else None
        if layout.start:
            skip = lines[layout.start - 1] + records[layout.start - 1].count("\n")
        return _Attempt(splitter, layout, skip, header, quoted)

    def parts(self, positions: Sequence[int]) -> Iterator[Part]:
        comma_sign = '"' if self.separator == "," else ","
        for run in self._above_footer(self._runs()):
            if run.records:
                yield Part(run.lines, partial(self._read, run), "." in run.text or comma_sign in run.text)

    def _runs(self) -> Iterator[Run]:
        size = _RUN_PER_COLUMN * len(self.names) if self._large else 0
        size = min(max(size, _SHORTEST_RUN), _LONGEST_RUN)
        size = max(size, min(_WIDE_RUN_PER_COLUMN * len(self.names), _LONGEST_WIDE_RUN))
        with opened(self._path, self._encoding, self._skip) as file:
            for run in self._splitter.runs(file, self._skip + 1, size, keep_empty=self._expected.keep_empty):
                # Files that were joined end to end repeat their header.
                if self._header in run.records:
                    kept = [at for at, record in enumerate(run.records) if record != self._header]
                    run = Run([run.records[at] for at in kept], run.lines[kept], run.text)
                yield run

    def _above_footer(self, runs: Iterator[Run]) -> Iterator[Run]:
        """The runs, each held back until it is known not to be among the last rows."""
        held: deque[Run] = deque()
        tail = min(SAMPLE_ROWS, max(_SHORTEST_TAIL, _TAIL_CELLS // (len(self.names) or 1)))
        for run in runs:
            held.append(run)
            while sum(len(each.records) for each in islice(held, 1, None)) >= tail:
                yield held.popleft()
        records = [record for run in held for record in run.records[-tail:]][-tail:]
        lines = [line for run in held for line in run.lines[-tail:].tolist()][-tail:]
        rows = self._splitter.cells(records, lines)
        end = data_rows(rows, len(self.names))
        if not self._expected.keep_empty:
            refuse_total(rows[:end], [*map(self.at, lines)])
        for run in held:
            kept = int(np.searchsorted(run.lines, lines[end - 1], "right")) if end else 0
            yield Run(run.records[:kept], run.lines[:kept], run.text)

    def _read(self, run: Run, rows: Selection, request: ColumnRequest) -> list[Column]:
        records = run.records[rows] if isinstance(rows, slice) else [run.records[at] for at in rows.tolist()]
        lines = run.lines[rows]
        long = self._large and len(records) * len(records[0]) > _FEW_CHARACTERS
        if long and len(self.names) <= _MOST_ARROW_COLUMNS:
            from p2padmm.data.arrow import read_records

            width = len(self._rows(records[:1], lines)[0])
            columns = read_records(records, self._splitter.separator, width, len(self.names), request)
            if columns is not None:
                return columns
        cells = list(zip(*self._rows(records, lines), strict=False))
        numbers = [request.notation.bare_numbers(cells[position]) for position in request.numbers]
        return [
            values if isinstance(values, np.ndarray) else coded(cells[position])
            for position, values in zip(request.positions, numbers + [None] * len(request.texts), strict=True)
        ]

    def _rows(self, records: list[str], lines: Integers) -> list[list[str]]:
        rows, width = self._splitter.cells(records, lines), len(self.names)
        for index, row in enumerate(rows):
            if fits(row, width) and len(row) <= (self._longest or len(row)):
                continue
            if filled_width(row):
                raise self._ragged(row, lines[index])
            rows[index] = [""] * width
        return rows

    def _ragged(self, row: list[str], line: int) -> BadInput:
        width = len(self.names)
        if len(row) < width:
            problem = f"it ends before column {self.names[len(row)]!r}"
            remedy = "Complete the row, with NA for a missing value, or delete it"
        else:
            problem = f"it goes on after the last column, {self.names[-1]!r}"
            remedy = "Remove the extra cell, or put quotes round a value that holds the separator"
        if self._header is None and line <= SAMPLE_ROWS:
            remedy += ". If the table begins further down, use --skip-lines"
        cells = counted(len(row), "cell")
        return BadInput(
            f"has {cells} where the table has {width:,}: {problem}. {remedy}.", at=self.at(line).as_subject()
        )
