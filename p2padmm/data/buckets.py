"""The rows of a table of any length, sorted into numbered buckets."""

from collections.abc import Iterable, Iterator

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.data.spool import Scratch

_RUN_BYTES = 12 * 2**20


class Buckets:
    """Rows gather in memory, and then go to the disk as a sorted run."""

    def __init__(self) -> None:
        self._fresh: list[tuple[Integers, Floats]] = []
        self._scratch, self._width = Scratch(), 0
        # For each run: the buckets that it has, and where each begins in the file.
        self._runs: list[tuple[Integers, Integers]] = []

    def add(self, buckets: Integers, rows: Floats) -> None:
        self._fresh.append((buckets, rows))
        if sum(each.nbytes for _, each in self._fresh) > _RUN_BYTES:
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
