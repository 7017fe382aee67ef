"""Compact forms in which a wide model's long vectors and lists of names travel."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Count, Floats, Integers
from p2padmm.base.errors import PeerFault
from p2padmm.base.limits import MAX_WIDE_COLUMNS

# --- Long vectors that are mostly zeros, and lists of columns, as they travel.

_INDEX = np.dtype("<u4")


def packed_columns(columns: Integers, size: int) -> bytes | None:
    """None stands for all of them, in order."""
    whole = len(columns) == size and bool((np.diff(columns) > 0).all())
    return None if whole else columns.astype(_INDEX).tobytes()


def columns_in(packed: bytes | None, size: int) -> Integers | None:
    if packed is None:
        return None
    columns = np.frombuffer(packed[: len(packed) // 4 * 4], _INDEX).astype(np.int64)
    if len(columns) > size or columns.max(initial=0) >= size:
        raise PeerFault("a column that the model lacks")
    return columns


class SparseVector(Struct, array_like=True):
    columns: bytes | None
    values: Floats

    @classmethod
    def of(cls, vector: Floats) -> "SparseVector":
        columns = np.flatnonzero(vector)
        # A listed entry takes 12 bytes and any other 8, so a list pays while under two thirds are nonzero.
        if 3 * len(columns) > 2 * len(vector):
            return cls(None, vector)
        return cls(packed_columns(columns, len(vector)), vector[columns])

    def whole(self, size: int) -> Floats:
        columns, vector = columns_in(self.columns, size), np.zeros(size)
        if len(self.values) != (size if columns is None else len(columns)):
            raise PeerFault("a vector of the wrong shape")
        vector[slice(None) if columns is None else columns] = self.values
        return vector


# --- Long lists of names. Most are numbered, as x1, x2, ... are, and travel as runs.

_NUMBERED = re.compile(r"(.{0,100}?)(0|[1-9][0-9]{0,8})")


class NameRun(Struct, array_like=True):
    prefix: str
    first: Count
    last: Count


Runs: TypeAlias = list[str | NameRun]


def numbered(first: int, last: int, prefix: str = "x") -> tuple[str, ...]:
    return _numbered(first, last, prefix)


# So that all who need a million names share one copy.
@lru_cache(maxsize=2)
def _numbered(first: int, last: int, prefix: str) -> tuple[str, ...]:
    return tuple([f"{prefix}{number}" for number in range(first, last + 1)])


def number_of(name: str) -> int | None:
    """k, for the name xk."""
    found = _NUMBERED.fullmatch(name.strip().lower())
    return int(found[2]) if found and found[1] == "x" else None


def as_runs(names: Sequence[str]) -> Runs:
    """Each stretch of consecutively numbered names becomes one `NameRun`."""
    runs: Runs = []
    start = 0
    while start < len(names):
        end, found = start + 1, _NUMBERED.fullmatch(names[start])
        prefix, gap = (found[1], int(found[2]) - start) if found else ("", 0)
        # The usual case, that all the names are one run, is tested in a single comparison.
        if found and names[-1] == f"{prefix}{len(names) - 1 + gap}" and not start:
            end = len(names) if tuple(names) == numbered(gap, len(names) - 1 + gap, prefix) else end
        while found and end < len(names) and names[end] == f"{prefix}{end + gap}":
            end += 1
        runs.append(names[start] if end == start + 1 else NameRun(prefix, start + gap, end - 1 + gap))
        start = end
    return runs


def names_in_runs(runs: Runs) -> list[str]:
    names: list[str] = []
    for each in runs:
        if isinstance(each, str):
            names.append(each)
        elif len(each.prefix) > 100 or len(names) + each.last - each.first > 2 * MAX_WIDE_COLUMNS:
            raise PeerFault("more names than any model has")
        else:
            names += numbered(each.first, each.last, each.prefix)
    return names
