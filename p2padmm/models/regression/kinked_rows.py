"""The prox of a site's rows under a loss with a kink, by an active-set method with exact line searches.

A few rows are *held* on their kink, and each other row has the slope of its side. A step goes to the minimum
under those slopes, and crosses as many kinks as still pay. Rounds near the end need one step each.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers, nothing
from p2padmm.base.linalg import inverse
from p2padmm.design.encoding import Block
from p2padmm.families.family import Kinked, Kinks
from p2padmm.models.local import Proximal, Regulariser

# Levels are moved by this part of their size, so that no more rows than variables meet in one point.
_JITTER = 1e-13
_ROUNDING = 1e-13
# A solve that takes more steps than this, for each variable, is left as it is. The next round goes on from there.
_STEPS_EACH = 40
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


class KinkedRows(Proximal):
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
