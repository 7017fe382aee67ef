"""The prox under a loss with a kink, for any number of rows.

Only the rows nearest their kinks are held, as Portnoy and Koenker do. All others keep their sides, and so add up
to one linear term. An answer at which none of those has changed sides is exact. Any other gives a direction, along
which the whole loss is minimised. The nearest rows are then chosen afresh.
"""

import math
from collections.abc import Iterator

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.linalg import norm
from p2padmm.data.spool import Series, Spool
from p2padmm.models.local import Proximal, Regulariser
from p2padmm.models.regression.kinked_rows import Basis, KinkedBlock, KinkedRows, l1_rows

# So many rows are held, and no more cells, but enough rows for each variable.
_ROWS, _CELLS, _ROWS_EACH = 20_000, 2**21, 8
# A row that is this near its kink, as a part of the point's size, lies on the fit. All such rows are held.
_ON_THE_FIT = 1e-7
# A solve that takes more searches is left as it is. The next round goes on from there.
_MOST_SEARCHES = 30
# The parts of a step at which a search knows the slope.
_PARTS = np.append(0.0, np.exp2(np.linspace(-50, 0, 801)))


def _slopes_along(block: KinkedBlock, start: Floats, move: Floats) -> tuple[Floats, Floats, Floats]:
    """The rows' slope at each of the `_PARTS` of a move, and their residuals at its two ends."""
    before, rates = block.residuals(start), block.design @ move
    crossing = np.flatnonzero((before > 0) != ((after := before + rates) > 0))
    parts = np.minimum(-before[crossing] / rates[crossing], 1.0)
    rises = np.abs(rates[crossing]) * (block.high[crossing] - block.low[crossing])
    risen = np.bincount(_PARTS.searchsorted(parts), rises, len(_PARTS)).cumsum()
    return block.sides(before) @ rates + risen, before, after


class NearestRows(Proximal):
    """No row that is not held changes sides within `_safe` of `_x`."""

    def __init__(
        self, blocks: Spool[KinkedBlock], regulariser: Regulariser, basis: Basis, unit: float
    ) -> None:
        self._blocks, self._regulariser, self._basis, self._unit = blocks, regulariser, basis, unit
        self._lengths = Series.kept(
            np.linalg.norm(block.design @ basis.matrix, axis=1) + 1e-300 for block in blocks
        )
        size, rows = len(basis.origin), self._lengths.size()
        self._room = max(_ROWS_EACH * size, min(_ROWS, _CELLS // size))
        if rows <= 2 * self._room:
            self._room = rows
        self._choose(np.zeros(size))

    def _numbered(self) -> Iterator[tuple[int, KinkedBlock, Floats]]:
        """Each block, after the number of its first row and before its rows' lengths."""
        first = 0
        for block, lengths in zip(self._blocks, self._lengths, strict=True):
            yield first, block, lengths
            first += len(lengths)

    def _among(self, first: int, rows: int) -> tuple[slice, Integers]:
        """Which of the held rows are in a block, and their places there."""
        held = slice(*self._numbers.searchsorted([first, first + rows]))
        return held, self._numbers[held] - first

    def _choose(self, x: Floats) -> None:
        point = self._basis.inner(x)
        on_the_fit = _ON_THE_FIT * (norm(x) + self._unit / self._lengths.max())
        pull, beyond = np.zeros(len(x)), math.inf
        blocks, distances, numbers = [KinkedBlock.empty(len(x))], np.zeros(0), np.zeros(0, np.int64)
        for first, block, lengths in self._numbered():
            residuals = block.residuals(point)
            pull += block.sides(residuals) @ block.design
            near = np.flatnonzero((own := np.abs(residuals) / lengths) < beyond)
            blocks.append(block.only(near))
            distances, numbers = np.append(distances, own[near]), np.append(numbers, first + near)
            self._room = max(self._room, int(1.5 * np.count_nonzero(distances <= on_the_fit)))
            if len(distances) > 1.25 * self._room:
                beyond = float(np.partition(distances, self._room)[self._room])
                kept = np.flatnonzero(distances < beyond)
                blocks, distances, numbers = (
                    [KinkedBlock.joined(blocks).only(kept)],
                    distances[kept],
                    numbers[kept],
                )
        held = KinkedBlock.joined(blocks)
        pull = (pull - held.sides(held.residuals(point)) @ held.design) * (beyond < math.inf)
        self._x, self._safe, self._numbers = x, beyond, numbers
        self._held = KinkedRows(held, pull, self._regulariser, self._basis, x)

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        for _ in range(_MOST_SEARCHES):
            x = self._held.prox(centre, weights, near)
            if norm(x - self._x) < self._safe or self._search(x, centre, weights):
                return x
        return self._x

    def _search(self, x: Floats, centre: Floats, weights: Floats) -> bool:
        """Go towards x as far as pays, and say whether the rows that are held sufficed all the way."""
        step, start = x - self._x, self._basis.inner(self._x)
        move, l2 = self._basis.matrix @ step, self._regulariser.l2
        slopes = _slopes_along(l1_rows(self._regulariser), start, move)[0]
        slopes += (l2 * start) @ move + (weights * (self._x - centre)) @ step
        slopes += _PARTS * ((l2 * move) @ move + (weights * step) @ step)
        safe = math.inf
        for first, block, lengths in self._numbered():
            own, before, after = _slopes_along(block, start, move)
            distances = np.where(before > 0, after, -after) / lengths
            distances[self._among(first, len(lengths))[1]] = math.inf
            slopes, safe = slopes + own, min(safe, distances.min(initial=math.inf))
        if safe > 0:
            self._x, self._safe = x, safe
        else:
            self._choose(self._x + np.interp(0.0, slopes, _PARTS) * step)
        return safe > 0

    @property
    def zeros(self) -> Floats:
        return self._held.zeros

    def slopes(self) -> Iterator[tuple[KinkedBlock, Floats]]:
        """Each block with its rows' subgradients in the last solve."""
        point, known = self._basis.inner(self._x), self._held.slopes
        for first, block, lengths in self._numbered():
            slopes, (held, places) = block.sides(block.residuals(point)), self._among(first, len(lengths))
            slopes[places] = known[held]
            yield block, slopes
