"""A number for each row, for any number of rows: it comes piece by piece, as often as it is needed."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.data.spool import Spool

# So many bytes of a few columns stay in memory.
KEPT_BYTES = 8 * 2**20
_DIGIT_BITS = 16


def counted_in(counts: NDArray[Any], codes: Integers, weights: Floats | None = None) -> NDArray[Any]:
    """The counts with one more for each code, or its weight, and with room for codes that are new."""
    more = np.bincount(codes, weights, minlength=len(counts))
    more[: len(counts)] += counts
    return more


def _flipped(bits: Any) -> Any:
    """Floats' bits as integers that are in the floats' order, and back."""
    return bits ^ ((bits >> 63) & (2**63 - 1))


class Series:
    def __init__(self, pieces: Callable[[], Iterable[NDArray[Any]]]) -> None:
        self._pieces = pieces

    @classmethod
    def kept(cls, pieces: Iterable[NDArray[Any]]) -> "Series":
        return cls(Spool(KEPT_BYTES, pieces).__iter__)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return iter(self._pieces())

    def map(self, each: Callable[..., NDArray[Any]], *others: "Series") -> "Series":
        """`others` must come in pieces of the same lengths."""
        return Series(lambda: map(each, self, *others))

    def size(self) -> int:
        return sum(map(len, self))

    def max(self) -> float:
        return float(np.max([piece.max(initial=-math.inf) for piece in self], initial=-math.inf))

    def counts(self) -> Integers:
        """Of each code."""
        counts = np.zeros(0, np.int64)
        for codes in self:
            counts = counted_in(counts, codes.astype(np.int64))
        return counts

    def median(self) -> float:
        size = self.size()
        return sum(self._ranked(rank) / 2 for rank in ((size - 1) // 2, size // 2))

    def _ranked(self, rank: int) -> float:
        """The value with so many before it. Each pass settles one digit of its bits."""
        known = 0
        for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
            counts = np.zeros(2**_DIGIT_BITS, np.int64)
            for piece in self:
                leading = (_flipped(piece.astype(np.float64).view(np.int64)).view(np.uint64) ^ 2**63) >> shift
                digits = leading[leading >> _DIGIT_BITS == known] % 2**_DIGIT_BITS
                counts = counted_in(counts, digits.astype(np.int64))
            digit = int(counts.cumsum().searchsorted(rank, "right"))
            known, rank = known << _DIGIT_BITS | digit, rank - int(counts[:digit].sum())
        return float(_flipped(np.array([known ^ 2**63], np.uint64).view(np.int64)).view(np.float64)[0])
