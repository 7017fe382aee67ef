"""Finding the rows of a table that were pasted twice, among those that are alike by chance."""

import zlib
from collections.abc import Sequence

import numpy as np

from p2padmm.base.arrays import Integers
from p2padmm.data.grid import ColumnRequest, Grid, GridView
from p2padmm.data.notation import Coded, Column, Notation

# Beyond so many rows a sample is kept. It is drawn by the rows' hashes, so a row and its copies stay together.
_MOST_ROWS = 2**16
_MOST_COLUMNS = 40
# So many different rows that each come again at the same distance are no chance.
_LEAST_RUN = 5
# A small table is quick to read again.
_FEW_ROWS = 5_000
# 2⁶⁴ over the golden ratio, as in Fibonacci hashing.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Repeats:
    def __init__(self) -> None:
        self._hashes, self._places, self._halvings = np.zeros(0, np.uint64), np.zeros(0, np.int64), 0

    def add(self, places: Integers, columns: Sequence[Column]) -> None:
        hashes = np.zeros(len(places), np.uint64)
        for column in columns:
            if isinstance(column, Coded):
                cells = [zlib.crc32(str(cell).strip().encode(errors="replace")) for cell in column.cells]
                hashes += np.array(cells, np.uint64)[column.codes]
            else:
                hashes += column.astype(np.float64).view(np.uint64)
            hashes = (hashes ^ (hashes >> 29)) * _MIXER
        kept = hashes <= np.uint64(2**64 - 1 >> self._halvings)
        self._hashes, self._places = (
            np.append(self._hashes, hashes[kept]),
            np.append(self._places, places[kept]),
        )
        while len(self._hashes) > _MOST_ROWS:
            self._halvings += 1
            kept = self._hashes < np.uint64(2**64 - 1 >> min(self._halvings, 64))
            self._hashes, self._places = self._hashes[kept], self._places[kept]

    def is_suspect(self) -> bool:
        """Whether more columns might show copies. In few columns, many rows are alike by chance, which hides them."""
        repeated = int(np.count_nonzero(np.diff(np.sort(self._hashes)) == 0))
        return repeated >= _LEAST_RUN and (len(self._hashes) <= _FEW_ROWS or self.found() is not None)

    def found(self) -> tuple[str, int, int] | None:
        """How many rows repeat an earlier one, in words, and the places of the first copy and its original."""
        order = np.argsort(self._hashes, kind="stable")
        _, kinds, counts = np.unique(self._hashes, return_inverse=True, return_counts=True)
        again = self._hashes[order[1:]] == self._hashes[order[:-1]]
        # How far above each row its last twin stands, if it has few.
        lags = np.zeros(len(order), np.int64)
        lags[order[1:][again]] = np.diff(self._places[order])[again]
        lags[counts[kinds] > 3] = 0
        starts = np.flatnonzero(np.diff(lags, prepend=-1))
        runs = starts[(np.diff(starts, append=len(lags)) >= _LEAST_RUN) & (lags[starts] > 0)]
        # Sorting parts a block from its copy. Rows that are alike by chance come in numbers as Poisson's law has
        # it, so beside s that come once and d that come twice, about (2/3)·d²/s would come three times.
        once, twice, more = (
            int(np.count_nonzero(each))
            for each in (counts == 1, counts == 2, (counts > 2) & (counts % 2 == 1))
        )
        in_pairs = twice >= 2 * _LEAST_RUN and 2 / 3 * twice**2 / max(once, 1) > 10 * (1 + 2 * more)
        if not (len(runs) or in_pairs):
            return None
        first = runs[0] if len(runs) else np.flatnonzero(lags)[0]
        copies = int(again.sum()) << self._halvings
        count = f"about {float(f'{copies:.2g}'):,.0f}" if self._halvings else f"{copies:,}"
        return count, int(self._places[first]), int(self._places[first] - lags[first])


def repeats_in(grid: Grid) -> Repeats:
    """Over the file's own columns. An index with no name may have been counted afresh."""
    while isinstance(grid, GridView) and (grid.added or grid.computed):
        grid = grid.inner
    positions = [at for at, name in enumerate(grid.names) if name][:_MOST_COLUMNS]
    repeats, request = Repeats(), ColumnRequest((), positions, Notation())
    # A sparse matrix may hold all that tells the rows apart.
    for part in grid.parts(positions) if positions and not (grid.matrix and grid.matrix.names) else ():
        repeats.add(part.places, part.read(slice(None), request))
    return repeats
