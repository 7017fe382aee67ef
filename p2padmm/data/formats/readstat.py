"""Stata, SPSS and SAS, through pyreadstat. It gives a gap for every declared or special missing value."""

import contextlib
import mmap
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, TypeAlias, cast

import numpy as np

from p2padmm.base.errors import BadInput
from p2padmm.base.extras import require
from p2padmm.data.budget import rows_in_a_part
from p2padmm.data.formats.encoding import Decoder
from p2padmm.data.grid import Expected, Slab, TypedGrid, column_of, labels_of
from p2padmm.data.notation import Coded, Column, coded, column_name
from p2padmm.data.storage import damaged, head_of, seekable
from p2padmm.formula.dates import iso_day, iso_text
from p2padmm.settings import Reading

# The library finds a row of a compressed file by reading from the top, so it is asked for many at once.
_PARTS_AT_ONCE = 4
# Asked for this, it hands over the file's bytes, one to a character.
_BYTES = "ISO-8859-1"
_FAULTS = (ValueError, IndexError, OverflowError, MemoryError)
_CARD = 80  # the bytes in a record of a transport file


# A count of some unit as a date or a time, in words.
_Clock: TypeAlias = Callable[[float], str]
# The days that the programs count from, as days since 1970.
_YEAR_1960, _OCTOBER_1582 = -3_653, -141_428


def _since(origin: int, in_a_day: int) -> _Clock:
    return lambda count: iso_text(origin + count / in_a_day)


def _time(in_a_second: int) -> _Clock:
    def words(count: float) -> str:
        minutes, seconds = divmod(abs(count) / in_a_second, 60)
        fraction = f"{seconds % 1:.6f}"[1:].removesuffix(".000000")
        return f"{'-' if count < 0 else ''}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{int(seconds):02}{fraction}"

    return words


def _periods(in_a_year: int) -> _Clock:
    """Stata's weeks, months, quarters and half-years since 1960, each as its first day. Its year has 52 weeks."""

    def words(count: float) -> str:
        years, period = divmod(int(count // 1), in_a_year)
        month, days = (1, 7 * period) if in_a_year == 52 else (1 + period * 12 // in_a_year, 0)
        first = iso_day(f"{1960 + years:04}-{month:02}-01")
        return f"period {count:.15g}" if first is None else iso_text(first + days)

    return words


# Where several patterns match, the last holds.
_STATA_CLOCKS = {
    r"%-?t?d": _since(_YEAR_1960, 1),
    r"%-?t[cC]": _since(_YEAR_1960, 86_400_000),
    r"%-?t[cC]HH": lambda count: _time(1000)(count % 86_400_000),
    **{f"%-?t{letter}": _periods(periods) for letter, periods in zip("wmqh", (52, 12, 4, 2), strict=True)},
}
_SPSS_CLOCKS = {r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS": _since(_OCTOBER_1582, 86_400), r"[DM]?TIME": _time(1)}
_SAS_CLOCKS = {
    r"(?i)(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR"
    r"|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YYMON|YYWEEK[UVW]|NENGO|MINGUO|H(EB)?DATE|PDJUL[GI]|([BE]|IS)8601DA"
    r"|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX))[\d.]*$": _since(_YEAR_1960, 1),
    r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*"
    r"|[A-Z]{3}DFDT)[\d.]*$": _since(_YEAR_1960, 86_400),
    r"(?i)(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM[A-Z]+)[\d.]*$": _time(1),
}


class _ReadStatGrid(TypedGrid):
    what: str
    function: str
    takes_encoding = True
    # The display formats of dates and times. The library knows only some, and fails on a date beyond its own range.
    clocks: ClassVar[dict[str, _Clock]]

    def __init__(self, path: Path, reading: Reading, expected: Expected) -> None:
        self.label, self._path = str(path), path
        self._library = require("pyreadstat", "formats", f"{path} is {self.what}. Reading it")
        with seekable(path) as file:
            self._options: dict[str, Any] = {}
            self._decoder = Decoder(reading.encoding, self._declared_encoding(file))
            self._options = {"encoding": _BYTES} if self.takes_encoding else {}
            about = self._about = self._load(file, metadataonly=True)[1]
            self._fields: list[str] = about.column_names
            self._rows = self._count(file)
        self.names = tuple(column_name(self._text(field or "")) for field in self._fields)
        self._types = [about.readstat_variable_types[field] for field in self._fields]
        shown = (about.original_variable_types.get(field) or "" for field in self._fields)
        self._clocks = {
            position: clock
            for position, form in enumerate(shown)
            for pattern, clock in self.clocks.items()
            if self._types[position] != "string" and re.match(pattern, form)
        }
        numbers = (position for position, kind in enumerate(self._types) if kind != "string")
        self.numeric = frozenset(numbers).difference(self._clocks)
        self.labels = {position: self._labels(position) for position in range(len(self._fields))}

    @property
    def guessed_encoding(self) -> str | None:  # type: ignore[override]
        return self._decoder.guess

    def _declared_encoding(self, file: BinaryIO) -> str | None:
        with contextlib.suppress(BadInput):  # Its text may not be in that encoding.
            return cast(str | None, self._load(file, metadataonly=True)[1].file_encoding)
        return None

    def _load(self, file: BinaryIO, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        file.seek(0)
        read = getattr(self._library, self.function)
        try:
            with warnings.catch_warnings(action="ignore"):
                columns, about = read(
                    file, output_format="dict", disable_datetime_conversion=True, **self._options | options
                )
        except (self._library.ReadstatError, self._library.PyreadstatError, *_FAULTS):
            raise damaged(self._path, self.what) from None
        return columns, about

    def _count(self, file: BinaryIO) -> int:
        if self._about.number_rows or not self._fields:
            return int(self._about.number_rows or 0)
        rows, step, first = 0, _PARTS_AT_ONCE * rows_in_a_part(1), self._fields[0]
        while found := len(self._load(file, usecols=[first], row_offset=rows, row_limit=step)[0][first]):
            rows += found
            if found < step:
                break
        return rows

    def _text(self, text: str) -> str:
        return self._decoder(text.encode(_BYTES)) if self.takes_encoding else text

    def _labels(self, position: int) -> dict[str, str]:
        """The labels of the codes that are values. Those of the missing codes would never be used."""
        field = self._fields[position]
        gaps = self._about.missing_ranges.get(field, [])
        return labels_of(
            {
                self._text(code) if isinstance(code, str) else code: self._text(label)
                for code, label in self._about.variable_value_labels.get(field, {}).items()
                if isinstance(code, str) != (self._types[position] != "string")
                and not any(type(gap["lo"]) is type(code) and gap["lo"] <= code <= gap["hi"] for gap in gaps)
            }
        )

    def count(self) -> int:
        return self._rows

    def slabs(self, positions: Sequence[int]) -> Iterator[Slab]:
        step = _PARTS_AT_ONCE * rows_in_a_part(len(positions))
        with seekable(self._path) as file:
            for start in range(0, self._rows, step):
                rows = min(step, self._rows - start)
                # Lazily, so that an agent with one block of the file converts no other.
                columns = cache(partial(self._columns, file, positions, start, rows))
                yield Slab(rows, partial(_pick, columns))

    def _columns(self, file: BinaryIO, positions: Sequence[int], start: int, rows: int) -> dict[int, Column]:
        fields = [self._fields[position] for position in positions]
        values = self._load(file, usecols=fields, row_offset=start, row_limit=rows)[0]
        if any(len(values.get(field, ())) != rows for field in fields):
            raise damaged(self._path, self.what)
        return {position: self._column(position, values[self._fields[position]]) for position in positions}

    def _column(self, position: int, values: list[Any]) -> Column:
        if clock := self._clocks.get(position):
            counts, codes = np.unique(np.array(values, np.float64), return_inverse=True)
            return Coded(codes, [clock(count) if count == count else "" for count in counts.tolist()])
        if position not in self.numeric:
            texts = coded([value or "" for value in values])
            return Coded(texts.codes, [self._text(str(cell)) for cell in texts.cells])
        column = column_of(values)
        narrow = self._types[position] == "float" and isinstance(column, np.ndarray)
        return np.asarray(column, np.float32) if narrow else column


def _pick(columns: Callable[[], dict[int, Column]], position: int) -> Column:
    return columns()[position]


class StataGrid(_ReadStatGrid):
    what, function = "a Stata file", "read_dta"
    clocks = _STATA_CLOCKS

    def _declared_encoding(self, file: BinaryIO) -> str | None:
        return "UTF-8" if re.search(rb"<release>1(1[89]|[2-9])", head_of(file, 40)) else None

    def _count(self, file: BinaryIO) -> int:
        # The value labels come last, and the library does not miss them.
        file.seek(0)
        if file.read(1) == b"<":
            file.seek(-32, os.SEEK_END)
            if b"</stata_dta>" not in file.read():
                raise damaged(self._path, self.what)
        return super()._count(file)


class SpssGrid(_ReadStatGrid):
    what, function = "an SPSS file", "read_sav"
    clocks = _SPSS_CLOCKS

    def _load(self, file: BinaryIO, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        # Only when told to keep the missing codes does the library list them.
        return super()._load(file, **options, user_missing="metadataonly" in options)


class PortableGrid(_ReadStatGrid):
    what, function = "an SPSS portable file", "read_por"
    clocks = _SPSS_CLOCKS
    takes_encoding = False


class SasGrid(_ReadStatGrid):
    what, function = "a SAS file", "read_sas7bdat"
    clocks = _SAS_CLOCKS


class TransportGrid(_ReadStatGrid):
    what, function = "a SAS transport file", "read_xport"
    clocks = _SAS_CLOCKS

    def _count(self, file: BinaryIO) -> int:
        """The format has no count of its rows: the library reads on to the end, wherever that is."""
        width = sum(self._about.variable_storage_width.values())
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            start = content.find(b"HEADER RECORD*******OBS") + _CARD
            if content.find(b"HEADER RECORD*******MEMB", start) >= 0:
                raise BadInput(f"{self._path} holds several SAS data sets. Export the one to use by itself.")
            left_over = (len(content) - start) % max(width, 1)
            if len(content) % _CARD or content[len(content) - left_over :].strip(b" \0"):
                raise damaged(self._path, self.what)
        return super()._count(file)
