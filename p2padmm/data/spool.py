"""Rows that are needed again, kept in memory up to a budget and on the disk beyond it.

A `Spool` gives its items back in the order in which they came, and `Buckets` give rows back by a key. Both write to
a `Scratch` file. A `Series` holds nothing: it is a view of one number for each row, with the usual reductions.
"""

import math
import pickle
import tempfile
import weakref
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import IO, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.data import budget
from p2padmm.data.storage import discard, scratch_folder

T = TypeVar("T")


class Scratch:
    """Bytes that go to the disk once they outgrow `room`. The file has no name, and is its owner's alone."""

    def __init__(self, room: int = 1) -> None:
        self._room, self.size = room, 0
        self._file: IO[bytes] | None = None

    def append(self, *parts: Any) -> None:
        try:
            if self._file is None:
                self._file = tempfile.SpooledTemporaryFile(self._room, dir=scratch_folder())  # noqa: SIM115
                weakref.finalize(self, discard, self._file)
            self._file.seek(self.size)
            self._file.writelines(parts)
            self._file.flush()
            self.size = self._file.tell()
        except OSError as error:
            problem = "The rows do not fit into memory, and cannot be set aside"
            remedy = "Free some space, or name another folder in TMPDIR."
            raise BadInput(
                f"{problem} in {scratch_folder()}: {error.strerror}. {remedy}", f"{problem}."
            ) from None

    def read(self, start: int, size: int) -> NDArray[np.uint8]:
        content = np.empty(size, np.uint8)
        if self._file:
            self._file.seek(start)
            self._file.readinto(content)  # type: ignore[attr-defined]
        return content


class Spool(Generic[T]):
    """Items made of numpy arrays, in order. The first stay in memory, until they fill `room` bytes."""

    def __init__(self, room: float, items: Iterable[T] = ()) -> None:
        self._room = room
        self._held: deque[T] = deque()
        self._scratch = Scratch()
        # For each item on the disk: where it starts, and the length of its outline. Its arrays follow that.
        self._places = array("q")
        for item in items:
            self.append(item)

    @classmethod
    def held(cls, items: Iterable[T]) -> "Spool[T]":
        """All in memory, for items whose size does not depend on the rows."""
        return cls(math.inf, items)

    @property
    def on_disk(self) -> bool:
        return bool(self._places)

    def __len__(self) -> int:
        return len(self._held) + len(self._places) // 2

    def append(self, item: T) -> None:
        buffers: list[pickle.PickleBuffer] = []
        frame = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        contents = [each.raw() for each in buffers]
        sizes = [each.nbytes for each in contents]
        self._room -= len(frame) + sum(sizes)
        if self._room >= 0:
            self._held.append(item)
            return
        start, outline = self._scratch.size, pickle.dumps((frame, sizes))
        self._scratch.append(outline, *contents)
        self._places.extend((start, len(outline)))

    def __getitem__(self, index: int) -> T:
        if index < len(self._held):
            return self._held[index]
        at = 2 * (index - len(self._held))
        start, length = self._places[at : at + 2]
        frame, sizes = pickle.loads(self._scratch.read(start, length).data)
        starts = accumulate(sizes, initial=start + length)
        item: T = pickle.loads(frame, buffers=[*map(self._scratch.read, starts, sizes)])
        return item

    def __iter__(self) -> Iterator[T]:
        yield from self._held
        if self._places:
            yield from map(self.__getitem__, range(len(self._held), len(self)))

    def drain(self) -> Iterator[T]:
        """The items for the last time. Each is freed once it has been taken."""
        while self._held:
            yield self._held.popleft()
        yield from self
        self._scratch, self._places = Scratch(), array("q")


class Buckets:
    """Rows sorted into numbered buckets. They gather in memory, and then go to the disk as a sorted run."""

    def __init__(self) -> None:
        self._fresh: list[tuple[Integers, Floats]] = []
        self._scratch, self._width = Scratch(), 0
        # For each run: the buckets that it has, and where each begins in the file.
        self._runs: list[tuple[Integers, Integers]] = []

    def add(self, buckets: Integers, rows: Floats) -> None:
        self._fresh.append((buckets, rows))
        if sum(each.nbytes for _, each in self._fresh) > budget.RUN_BYTES:
            buckets, rows = map(np.concatenate, zip(*self._fresh, strict=True))
            self._fresh, self._width, order = [], rows.shape[1], np.argsort(buckets, kind="stable")
            present, starts = np.unique(buckets[order], return_index=True)
            self._runs.append((present, self._scratch.size + rows[0].nbytes * np.append(starts, len(rows))))
            self._scratch.append(rows[order].data)

    def rows_in(self, bucket: int) -> Iterator[Floats]:
        """In pieces of any length."""
        for present, starts in self._runs:
            if (at := int(present.searchsorted(bucket))) < len(present) and present[at] == bucket:
                content = self._scratch.read(int(starts[at]), int(starts[at + 1] - starts[at]))
                yield content.view(np.float64).reshape(-1, self._width)
        yield from (rows[buckets == bucket] for buckets, rows in self._fresh)


def regrouped(pieces: Iterable[Floats], rows: int) -> Iterator[Floats]:
    """The same rows in pieces of this length. The last may be shorter, but is not empty."""
    gathered: list[Floats] = []
    room = rows
    for piece in pieces:
        while len(piece) >= room:
            yield np.concatenate([*gathered, piece[:room]])
            gathered, piece, room = [], piece[room:], rows
        gathered.append(piece)
        room -= len(piece)
    if room < rows:
        yield np.concatenate(gathered)


# A pass settles this many bits of a ranked value, with a count for each of their patterns.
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
    """A number for each row, for any number of rows: it comes piece by piece, as often as it is needed."""

    def __init__(self, pieces: Callable[[], Iterable[NDArray[Any]]]) -> None:
        self._pieces = pieces

    @classmethod
    def kept(cls, pieces: Iterable[NDArray[Any]]) -> "Series":
        return cls(Spool(budget.COLUMN_BYTES, pieces).__iter__)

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
        """The value with so many before it, by radix selection: each pass settles one digit of its bits."""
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
