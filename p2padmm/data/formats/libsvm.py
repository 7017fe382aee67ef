"""LIBSVM and SVMlight files: on each line a target, and then `index:value` for what is not 0.

The target is called y, and index k is column xk, so sites agree on a column whichever indexes they happen to have.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.compact import numbered
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_WIDE_COLUMNS
from p2padmm.base.notices import Location
from p2padmm.data.grid import Expected, Matrix
from p2padmm.data.memory import Columns
from p2padmm.data.storage import unpacked
from p2padmm.settings import Reading

_PIECE_BYTES = 2**21
_BOM = b"\xef\xbb\xbf"
_NUMBER_BYTES = b"0123456789+-.eE"
_NUMBER = rb"[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|\.\d+(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_TARGET, _ENTRY = (re.compile(each, re.IGNORECASE) for each in (_NUMBER, rb"\d+:" + _NUMBER))
_QUERY = re.compile(rb"\sqid:\d+")


class _Piece(NamedTuple):
    """Some lines: their numbers, targets and counts of entries, and then those entries."""

    lines: Integers
    targets: Floats
    counts: Integers
    indexes: Floats
    values: Floats


def _fault(path: Path, line: int, problem: str) -> BadInput:
    return BadInput(problem, at=Location(str(path), "line", int(line)))


def _checked(path: Path, number: int, line: bytes) -> bytes:
    """The line with single spaces, and without its comment and its query."""
    words = _QUERY.sub(b"", line.partition(b"#")[0], count=1).split()
    if words and not _TARGET.fullmatch(words[0]):
        several = (
            "has several targets, and a fit takes one" if b"," in words[0] else "does not begin with a number"
        )
        raise _fault(path, number, f"the line {several}. Begin it with the row's target.")
    for place, word in enumerate(words[1:], 1):
        if not _ENTRY.fullmatch(word):
            raise _fault(
                path, number, f"entry {place:,} is not index:value, as in a LIBSVM file. Correct it."
            )
    return b" ".join(words)


def _piece(path: Path, lines: list[bytes], first: int) -> _Piece:
    kept = {}
    for number, raw in enumerate(lines, first):
        line = raw.strip()
        marks = line.translate(None, _NUMBER_BYTES)
        if line := line if marks == b" :" * (len(marks) // 2) else _checked(path, number, line):
            kept[number] = line
    counts = np.array([line.count(b":") for line in kept.values()], np.int64)
    starts = np.cumsum(2 * counts + 1) - (2 * counts + 1)
    try:
        numbers = np.array(
            b" ".join(kept.values()).replace(b":", b" ").split(b" ") if kept else [], np.float64
        )
        entries = np.delete(numbers, starts)
        if (entries[::2] % 1).any() or (entries[::2] < 0).any():
            raise ValueError
    except ValueError:
        for number, line in kept.items():
            _checked(path, number, line)
        raise
    return _Piece(np.array([*kept], np.int64), numbers[starts], counts, entries[::2], entries[1::2])


def _pieces(path: Path) -> Iterator[_Piece]:
    first = 1
    with unpacked(path) as file:
        while text := file.read(_PIECE_BYTES) + file.readline():
            lines = (text.removeprefix(_BOM) if first == 1 else text).splitlines()
            piece = _piece(path, lines, first)
            for entry in np.flatnonzero(piece.indexes > MAX_WIDE_COLUMNS)[:1]:
                raise _fault(
                    path,
                    piece.lines[np.searchsorted(piece.counts.cumsum(), entry, "right")],
                    f"an index is above {MAX_WIDE_COLUMNS:,}, which is the limit of columns. Number the features "
                    "afresh, or hash them into fewer.",
                )
            yield piece._replace(indexes=piece.indexes.astype(np.int32), values=piece.values.copy())
            first += len(lines)


def libsvm_table(path: Path, reading: Reading, expected: Expected) -> Columns:
    lines, targets, counts, indexes, values = map(np.concatenate, zip(*_pieces(path), strict=True))
    first, last = int(indexes.min(initial=1)), int(indexes.max(initial=0))
    starts = np.append(0, counts.cumsum()).astype(np.int32 if len(values) < 2**31 else np.int64)
    rows = csr_array((values, indexes - first, starts), (len(lines), last + 1 - first))
    rows.sum_duplicates()
    for row in np.flatnonzero(np.diff(rows.indptr) != counts)[:1]:
        raise _fault(path, lines[row], "an index comes twice. Give each feature one value.")
    matrix = Matrix(rows, numbered(first, last), first, open_ended=True)
    signed = bool(np.isin(targets[~np.isnan(targets)], (-1, 1)).all())
    return Columns(("y",), (targets,), lines, "y", str(path), matrix=matrix, unit="line", signed=signed)
