"""The prox of a site's rows under a loss with a kink: `RowsOnKinks` for a few rows, and `NearestRows` for any number."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers, nothing
from p2padmm.base.linalg import inverse, norm
from p2padmm.data import budget
from p2padmm.data.spool import Series, Spool
from p2padmm.design.encoding import Block
from p2padmm.families.family import Kinked, Kinks
from p2padmm.models.local import Proximal, Regulariser

# An active-set method with exact line searches.
#
# A few rows are *held* on their kink, and each other row has the slope of its side. A step goes to the minimum
# under those slopes, and crosses as many kinks as still pay. Rounds near the end need one step each.

# Levels are moved by this part of their size, so that no more rows than variables meet in one point.
_JITTER = 1e-13
_ROUNDING = 1e-13
# A solve that takes more steps than this, for each variable, is left as it is. The next round goes on from there.
_STEPS_EACH = 40
# Fewer rows are not worth sorting to find those that are alike.
_FEW = 1000


class Basis(NamedTuple):
    """The variables v stand for the inner point matrix·v + origin."""

    matrix: Floats
    origin: Floats

    def inner(self, variables: Floats) -> Floats:
        return self.matrix @ variables + self.origin


class KinkedBlock(NamedTuple):
    """Rows whose loss is max(low·r, high·r) for r = design·x − level. Solves use the level that is `moved`."""

    design: Floats
    level: Floats
    moved: Floats
    low: Floats
    high: Floats

    @classmethod
    def empty(cls, size: int) -> "KinkedBlock":
        return cls(np.zeros((0, size)), nothing(), nothing(), nothing(), nothing())

    @classmethod
    def joined(cls, blocks: Iterable["KinkedBlock"]) -> "KinkedBlock":
        return cls._make(map(np.concatenate, zip(*blocks, strict=True)))

    def only(self, rows: Integers) -> "KinkedBlock":
        return KinkedBlock._make(each[rows] for each in self)

    def residuals(self, point: Floats) -> Floats:
        return self.design @ point - self.moved

    def sides(self, residuals: Floats) -> Floats:
        return np.where(residuals > 0, self.high, self.low)

    def loss(self, point: Floats) -> float:
        residuals = self.design @ point - self.level
        return float(self.sides(residuals) @ residuals)


def _merged(design: Floats, kinks: Kinks) -> tuple[Floats, Kinks]:
    """Rows that are alike as one, if many are, as where all columns have levels. They would lie on the fit together."""
    if len(design) < _FEW:
        return design, kinks
    # Irrational factors, so that rows which differ have different keys.
    keys = design @ np.sqrt(np.arange(design.shape[1]) + np.pi) + kinks.level
    order = np.argsort(keys, kind="stable")
    if np.count_nonzero(np.diff(keys[order])) > len(keys) / 2:
        return design, kinks
    design, level = design[order], kinks.level[order]
    differs = (design[1:] != design[:-1]).any(axis=1) | (level[1:] != level[:-1])
    starts = np.flatnonzero(np.append(True, differs))
    low, high = (np.add.reduceat(each[order], starts) for each in (kinks.low, kinks.high))
    return design[starts], Kinks(level[starts], low, high)


def kinked(blocks: Iterable[Block], family: Kinked, unit: float) -> Iterator[KinkedBlock]:
    draw = np.random.default_rng(0)
    for block in blocks:
        level, low, high = family.kinks(block.target)
        design, (level, low, high) = _merged(
            block.design, Kinks(level - block.offset, block.weights * low, block.weights * high)
        )
        moved = level + draw.uniform(-_JITTER, _JITTER, len(level)) * (unit + np.abs(level))
        yield KinkedBlock(design, level, moved, low, high)


def l1_rows(regulariser: Regulariser) -> KinkedBlock:
    sparse = np.flatnonzero(regulariser.l1)
    l1 = regulariser.l1[sparse]
    return KinkedBlock(np.eye(len(regulariser.l1))[sparse], 0 * l1, 0 * l1, -l1, l1)


class RowsOnKinks(Proximal):
    """The rows' loss, plus pull·(the inner point), plus the regulariser, whose L1 part is further rows."""

    def __init__(
        self, rows: KinkedBlock, pull: Floats, regulariser: Regulariser, basis: Basis, start: Floats
    ) -> None:
        self._count, self._sparse, self._basis = len(rows.level), np.flatnonzero(regulariser.l1), basis
        if len(self._sparse):
            rows = KinkedBlock.joined([rows, l1_rows(regulariser)])
        self._rows, self._low, self._high, self._pull = rows.design, rows.low, rows.high, pull
        self._level = -rows.residuals(basis.origin)
        self._ridge = basis.matrix.T * regulariser.l2 @ basis.matrix
        self._x, self._weights = start, b""
        self._held: list[int] = []
        self._slopes = rows.sides(rows.residuals(basis.inner(start)))
        self._pulls = np.zeros(0)

    @property
    def slopes(self) -> Floats:
        """The rows' subgradients in the last solve."""
        slopes = self._slopes.copy()
        slopes[self._held[: len(self._pulls)]] = self._pulls[: len(self._held)]
        return np.clip(slopes, self._low, self._high)[: self._count]

    @property
    def zeros(self) -> Floats:
        """1 for each inner coordinate that L1 held at 0 in the last solve."""
        zeros = np.zeros(len(self._x))
        zeros[self._sparse[[row - self._count for row in self._held if row >= self._count]]] = 1.0
        return zeros

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        if weights.tobytes() != self._weights:
            self._weights, self._inverse = weights.tobytes(), inverse(self._ridge + np.diag(weights))
        matrix = self._basis.matrix
        residuals = self._rows @ (matrix @ self._x) - self._level
        for _ in range(_STEPS_EACH * (len(centre) + 5)):
            slope = (
                (self._slopes @ self._rows + self._pull) @ matrix
                + self._ridge @ self._x
                + weights * (self._x - centre)
            )
            step = self._step(slope, residuals[self._held])
            rates = self._rows @ (matrix @ step)
            length = self._search(residuals, rates, float(step @ (self._ridge @ step + weights * step)))
            self._x, residuals = self._x + length * step, residuals + length * rates
            if length == 1 and not self._release():
                break
        return self._x

    def _step(self, slope: Floats, residuals: Floats) -> Floats:
        """To the minimum that keeps the held rows on their kinks. It also finds their `_pulls`."""
        step, self._pulls = -self._inverse @ slope, np.zeros(len(self._held))
        if self._held:
            held = self._rows[self._held] @ self._basis.matrix
            give = self._inverse @ held.T
            spread = give @ (stiffness := inverse(held @ give))
            for _ in range(2):  # The second pass recovers the digits that the first cancelled.
                missed = held @ step + residuals
                step, self._pulls = step - spread @ missed, self._pulls + stiffness @ missed
        return step

    def _search(self, residuals: Floats, rates: Floats, curvature: float) -> float:
        """The best part of the step. Rows that it passes change sides, and one that it stops at is held."""
        if len(self._held) == len(self._x) or not curvature > 0:
            return 1.0
        crossing = np.where(self._slopes == self._high, residuals + rates < 0, residuals + rates > 0)
        crossing &= np.where(self._slopes == self._high, rates < 0, rates > 0)
        crossing[self._held] = False
        rows = np.flatnonzero(crossing)
        if not len(rows):
            return 1.0
        times = np.maximum(-residuals[rows] / rates[rows], 0.0)
        order = np.argsort(times, kind="stable")
        rows, times = rows[order], times[order]
        rises = np.append(0.0, np.cumsum(np.abs(rates[rows]) * (self._high[rows] - self._low[rows])))
        # Past k kinks, the minimum would be at 1 − rises[k]/curvature.
        ends = 1 - rises / curvature
        passed = int(np.count_nonzero(ends[1:] > times))
        flipped = rows[:passed]
        self._slopes[flipped] = np.where(rates[flipped] > 0, self._high[flipped], self._low[flipped])
        if passed == len(rows) or ends[passed] < times[passed]:
            return float(min(ends[passed], 1 - _ROUNDING))
        self._held.append(int(rows[passed]))
        self._slopes[rows[passed]] = 0.0
        return float(min(times[passed], 1 - _ROUNDING))

    def _release(self) -> bool:
        """Let go of the held row that pulls furthest beyond its slopes, if any does."""
        low, high = self._low[self._held], self._high[self._held]
        beyond = np.maximum(self._pulls - high, low - self._pulls) / (high - low)
        if not beyond.max(initial=0.0) > _ROUNDING:
            return False
        worst = int(beyond.argmax())
        self._slopes[self._held.pop(worst)] = np.clip(self._pulls[worst], low[worst], high[worst])
        self._pulls = np.delete(self._pulls, worst)
        return True


# For any number of rows.
#
# Only the rows nearest their kinks are held, as Portnoy and Koenker do. All others keep their sides, and so add up
# to one linear term. An answer at which none of those has changed sides is exact. Any other gives a direction, along
# which the whole loss is minimised. The nearest rows are then chosen afresh.

# So many rows are held, if they fit into the budget, but no fewer than so many for each variable.
_ROWS, _ROWS_EACH = 20_000, 8
# A row that is this near its kink, as a part of the point's size, lies on the fit. All such rows are held.
_ON_THE_FIT = 1e-7
# A solve that takes more searches is left as it is. The next round goes on from there.
_MOST_SEARCHES = 30
# The parts of a step at which a search knows the slope: 16 for each halving, down to rounding.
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
        self._room = max(_ROWS_EACH * size, min(_ROWS, budget.RUN_BYTES // (8 * size)))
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
            # Rows on the fit, and half as many again. Choosing waits for a quarter more, so that it is seldom done.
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
        pull -= held.sides(held.residuals(point)) @ held.design
        if beyond == math.inf:  # All rows are held, and what is left is rounding.
            pull[:] = 0.0
        self._x, self._safe, self._numbers = x, beyond, numbers
        self._held = RowsOnKinks(held, pull, self._regulariser, self._basis, x)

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
