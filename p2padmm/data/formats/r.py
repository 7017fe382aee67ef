"""R's own files: a data frame saved by saveRDS, or among those that save wrote. It is held in memory whole.

rdata parses the file. Its conversion is not used, because that drops what makes a number a date, a
64-bit integer or a missing code.
"""

import datetime
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from p2padmm.base.errors import BadInput
from p2padmm.base.extras import require
from p2padmm.data.budget import rows_in_a_part
from p2padmm.data.formats.encoding import Decoder
from p2padmm.data.grid import Expected, Slab, TypedGrid, chosen_table, column_of, labels_of
from p2padmm.data.notation import Coded, Column, coded, column_name
from p2padmm.data.storage import damaged, unpacked
from p2padmm.settings import Reading

_LATIN1, _UTF8 = 4, 8  # R's flags on a string
_NA_INTEGER64 = -(2**63)
_EPOCH = datetime.datetime(1970, 1, 1)
_NESTED = "<nested>"
_SECONDS_IN = {"Date": 86_400, "POSIXct": 1}


def _resolved(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _parsed(path: Path) -> Any:
    parser = require("rdata.parser", "formats", f"{path} is an R file. Reading it")
    with unpacked(path) as file:
        content = file.read()
    compact = {
        b"compact_intseq": partial(_sequence, parser.DEFAULT_ALTREP_MAP[b"compact_intseq"]),
        # Numbers that R has yet to turn into text are as good as that text, and keep their gaps.
        b"deferred_string": lambda state: (state.value[0].info, state.value[0].value),
        b"wrap_list": lambda state: (state.value[0].info, state.value[0].value),
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            return parser.parse_data(content, altrep_constructor_dict=parser.DEFAULT_ALTREP_MAP | compact)
    except (NotImplementedError, KeyError):
        raise BadInput(f"{path} holds an R object that is not read. Export the table as CSV.") from None
    except (ValueError, AssertionError, IndexError, EOFError, RecursionError, MemoryError, TypeError):
        raise damaged(path, "an R file") from None


def _sequence(expand: Any, state: Any) -> tuple[Any, Any]:
    """rdata loses the end of one that falls, such as 10:1."""
    length, start, step = map(int, state.value)
    return expand(state)[0], start + step * np.arange(length)


class RGrid(TypedGrid):
    def __init__(self, path: Path, reading: Reading, expected: Expected) -> None:
        saved = _parsed(path)
        self.label, self._decoder = str(path), Decoder(reading.encoding, saved.extra.encoding)
        frame = self._frame(saved.object, reading.table)
        names = self._attribute(frame, "names")
        self.names = tuple(column_name(str(name)) for name in names)
        vectors = list(map(_resolved, frame.value))
        rows = self._attribute(frame, "row.names")
        # Automatic row names are stored as NA and their number.
        self._rows = abs(rows[1]) if len(rows) == 2 and rows[0] is None else len(rows)
        self._columns = [self._column(vector) for vector in vectors]
        self.labels = {position: self._labels(vector) for position, vector in enumerate(vectors)}
        factors = (at for at, vector in enumerate(vectors) if "factor" in self._attribute(vector, "class"))
        self.orders = {at: [*map(_level, self._attribute(vectors[at], "levels"))] for at in factors}
        self.numeric = frozenset(at for at, each in enumerate(self._columns) if not isinstance(each, Coded))
        self.guessed_encoding = self._decoder.guess

    def _frame(self, top: Any, wanted: str | None) -> Any:
        if self._is_frame(top):
            return top
        objects = self._pairs(top)
        if top.info.type.name == "VEC" and not self._attribute(top, "class"):
            objects = dict(zip(self._attribute(top, "names"), top.value, strict=False))
        frames = {str(name): each for name, each in objects.items() if self._is_frame(each)}
        if not frames:
            raise BadInput(
                f"{self.label} is an R file with no data frame. Save as.data.frame(x) with saveRDS."
            )
        name = list(frames)[chosen_table(self.label, list(frames), wanted if len(frames) > 1 else None)]
        self.label += f" (table {name})"
        return frames[name]

    def _is_frame(self, node: Any) -> bool:
        return node.info.type.name == "VEC" and "data.frame" in self._attribute(node, "class")

    def _pairs(self, node: Any) -> dict[str, Any]:
        """A pairlist: an object's attributes, or all that `save` wrote."""
        pairs = {}
        while node is not None and node.info.type.name == "LIST" and node.tag is not None:
            pairs[self._text(_resolved(node.tag).value)] = _resolved(node.value[0])
            node = node.value[1]
        return pairs

    def _attribute(self, node: Any, name: str) -> list[Any]:
        attribute = self._pairs(node.attributes).get(name)
        return [] if attribute is None else self._values(attribute)

    def _text(self, string: Any) -> str:
        raw: bytes = string.value or b""
        if string.info.gp & (_UTF8 | _LATIN1):
            return raw.decode("utf-8" if string.info.gp & _UTF8 else "cp1252", "backslashreplace")
        return self._decoder(raw)

    def _values(self, vector: Any) -> list[Any]:
        if vector.info.type.name == "STR":
            return [self._text(string) for string in vector.value]
        return vector.value.tolist() if isinstance(vector.value, np.ndarray) else []

    def _labels(self, vector: Any) -> dict[str, str]:
        """As haven keeps those of Stata and SPSS."""
        codes = self._pairs(vector.attributes).get("labels")
        if codes is None:
            return {}
        pairs = zip(self._values(codes), self._attribute(codes, "names"), strict=False)
        return labels_of(
            {code: label for code, label in pairs if not self._declared(vector, np.array([code]))[0]}
        )

    def _declared(self, vector: Any, values: Any) -> Any:
        """Which values are SPSS's missing codes, as haven keeps them."""
        missing = np.isin(values, self._attribute(vector, "na_values"))
        if span := self._attribute(vector, "na_range"):
            missing |= (span[0] <= values) & (values <= span[1])
        return missing

    def _column(self, vector: Any) -> Column:
        kind, classes = vector.info.type.name, self._attribute(vector, "class")
        if kind not in ("STR", "LGL", "INT", "REAL") or len(vector.value) != self._rows:
            return Coded(np.zeros(self._rows, np.int64), [_NESTED])
        if kind == "STR":
            gaps = set(self._attribute(vector, "na_values"))
            return coded(["" if text in gaps else text for text in self._values(vector)])
        if "integer64" in classes:
            whole = np.asarray(vector.value, np.float64).view(np.int64).tolist()
            return column_of([None if value == _NA_INTEGER64 else value for value in whole])
        with np.errstate(invalid="ignore"):  # R's NA is a NaN that signals.
            numbers = np.ma.filled(np.ma.asarray(vector.value).astype(np.float64), np.nan) + 0.0
        if kind == "LGL" or "factor" in classes:
            levels = (
                ["False", "True"] if kind == "LGL" else list(map(_level, self._attribute(vector, "levels")))
            )
            return Coded(np.nan_to_num(numbers + (kind == "LGL")).astype(np.int64), ["", *levels])
        if unit := next((_SECONDS_IN[each] for each in classes if each in _SECONDS_IN), None):
            return column_of([_moment(value * unit) for value in numbers.tolist()])
        return np.where(self._declared(vector, numbers), np.nan, numbers)

    def check_used(self, numbers: Sequence[int], levels: Sequence[int]) -> Sequence[str]:
        for position in (*numbers, *levels):
            column = self._columns[position]
            if isinstance(column, Coded) and column.cells and column.cells[0] is _NESTED:
                raise BadInput(
                    f"{self.label}: column {self.names[position]!r} is a list or a matrix, with no one value "
                    "for each row. Leave it out with --exclude."
                )
        return ()

    def slabs(self, positions: Sequence[int]) -> Iterator[Slab]:
        step = rows_in_a_part(len(positions))
        for start in range(0, self._rows, step):
            yield Slab(min(step, self._rows - start), partial(self._cut, slice(start, start + step)))

    def _cut(self, rows: slice, position: int) -> Column:
        return self._columns[position][rows]


def _level(value: Any) -> Any:
    return "" if value is None else value if isinstance(value, str) else float(value)


def _moment(seconds: float) -> datetime.datetime | None:
    try:
        return _EPOCH + datetime.timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None
