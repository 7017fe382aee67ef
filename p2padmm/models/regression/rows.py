"""A site's regression loss, summed over its encoded rows."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from p2padmm.base.arrays import Floats, Integers, Precise
from p2padmm.data.spool import Spool
from p2padmm.design.encoding import Block
from p2padmm.families.family import RowFamily
from p2padmm.models.local import LEAST_SLACK, Expansion, Quadratic, Smooth
from p2padmm.session.sums import Sums

# Up to this many cells, a block's sums are always worth the slow extended precision.
_EXTENDED_CELLS = 20_000
# Up to about this many operations, a local solve is over in a moment.
_QUICK_OPERATIONS = 3e6
# So many bytes of encoded rows stay in memory, and the rest are read from the disk in each pass.
_HELD_BYTES = 104 * 2**20


def held(blocks: Iterable[Block]) -> Spool[Block]:
    return Spool(_HELD_BYTES, blocks)


def _digits(block: Block, careful: bool) -> Any:
    return np.longdouble if careful or block.design.size <= _EXTENDED_CELLS else np.float64


def _gram(block: Block, each: Any) -> Floats:
    scaled: Floats = block.design * np.sqrt(block.weights * each)[:, None]
    return scaled.T @ scaled


def _scores(family: RowFamily, block: Block, eta: Floats) -> tuple[Floats, Integers | None]:
    pull = block.weights * family.slope(eta, block.target)
    return block.design * pull[:, None], block.roles.get("cluster")


def _constant(family: RowFamily, block: Block) -> float:
    return family.constant(block.target, block.weights, block.roles.get("trials"))


class LeastSquares(Quadratic):
    """½·Σ w·r². Rounds use the Gram matrix alone, so their cost does not depend on the rows.

    A check goes through the rows again, since the Gram matrix has lost half their digits. Later rounds start
    from the gradient that it found, which makes them an iterative refinement.
    """

    def __init__(
        self,
        family: RowFamily,
        gram: Floats,
        slope: Floats,
        value: float,
        read: Callable[[], Iterator[Block]],
    ) -> None:
        super().__init__(np.zeros(len(gram)), slope, gram, value)
        self._family, self._read, self._constant = family, read, 0.0

    def expand(self, x: Floats, careful: bool) -> Expansion:
        value, slope, self._constant = 0.0, np.zeros(len(x), np.longdouble), 0.0
        for block in self._read():
            self._constant += _constant(self._family, block)
            digits = _digits(block, careful)
            residuals = block.design @ np.asarray(x, digits) - (
                np.asarray(block.target, digits) - block.offset
            )
            pull = block.weights * residuals
            value += float(pull @ residuals) / 2
            slope += pull @ block.design
        gradient = Precise.of(slope)
        self._point, self._slope, self._value = x, gradient.high, value
        return Expansion(value, gradient)

    def curvature_bounds(self) -> tuple[Floats, Floats]:
        return self._hessian, self._hessian

    def information(self, x: Floats) -> Floats:
        return self._hessian

    def figures(self, x: Floats) -> Sums:
        """What the last `expand` found, since the rows are slow to read. Pearson's statistic is the deviance."""
        return {"constant": self._constant}

    def scores(self, x: Floats) -> Iterator[tuple[Floats, Integers | None]]:
        return (_scores(self._family, block, block.design @ x + block.offset) for block in self._read())


class HeldRows(Smooth):
    """Any other loss, which takes a pass over the rows for each evaluation."""

    def __init__(self, family: RowFamily, blocks: Spool[Block], gram: Floats, curvature: float) -> None:
        self.costly = blocks.on_disk
        rows = math.inf if self.costly else sum(len(block.target) for block in blocks)
        self.quick = (rows + len(gram)) * (len(gram) + 10) ** 2 < _QUICK_OPERATIONS
        self._family, self._blocks, self._gram, self._curvature = family, blocks, gram, curvature
        self._point = b""
        self._predictors: list[Floats] = []
        self._last_pearson = b"", 0.0

    def under(self, family: RowFamily, factor: float) -> "HeldRows":
        """The same rows under another family, whose curvature is typically this many times as large."""
        return HeldRows(family, self._blocks, self._gram, factor * self._curvature)

    def _at(self, x: Floats) -> Iterator[tuple[Block, Floats]]:
        """Each block with its linear predictors, which a solver asks for several times at one point."""
        if self.costly:
            return ((block, block.design @ x + block.offset) for block in self._blocks)
        if x.tobytes() != self._point:
            self._predictors = [block.design @ x + block.offset for block in self._blocks]
            self._point = x.tobytes()
        return zip(self._blocks, self._predictors, strict=True)

    def total(self, x: Floats, each: Callable[[Floats, Floats], Floats]) -> float:
        """Σ w·each(η, y)."""
        return float(sum(block.weights @ each(eta, block.target) for block, eta in self._at(x)))

    def weighted_gram(self, x: Floats, each: Callable[[Floats, Floats], Any]) -> Floats:
        """Σ w·each(η, y)·zzᵀ, where `each` is never negative."""
        return sum(
            (_gram(block, each(eta, block.target)) for block, eta in self._at(x)), np.zeros_like(self._gram)
        )

    def value(self, x: Floats) -> float:
        return self.total(x, self._family.value)

    def gradient(self, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for block, eta in self._at(x):
            total += (block.weights * self._family.slope(eta, block.target)) @ block.design
        return total

    def _curvature_of(self, eta: Floats, y: Floats) -> Floats:
        true, slack = self._family.curvature(eta, y), self._family.slack(eta, y)
        return true if slack is None else true + LEAST_SLACK * slack

    def hessian(self, x: Floats) -> Floats:
        return self.weighted_gram(x, self._curvature_of)

    def information(self, x: Floats) -> Floats:
        return self.weighted_gram(x, self._family.information)

    @cached_property
    def _fixed_figures(self) -> Sums:
        return {
            "constant": float(sum(_constant(self._family, block) for block in self._blocks)),
            "fractions": float(sum(np.count_nonzero(block.target % 1) for block in self._blocks)),
        }

    def figures(self, x: Floats) -> Sums:
        point, pearson = self._last_pearson
        if point != x.tobytes():
            pearson = self.total(x, self._family.pearson)
        return self._fixed_figures | {"pearson": pearson}

    def scores(self, x: Floats) -> Iterator[tuple[Floats, Integers | None]]:
        return (_scores(self._family, block, eta) for block, eta in self._at(x))

    def first_metric(self) -> Floats:
        return self._curvature * self._gram

    def expand(self, x: Floats, careful: bool) -> Expansion:
        """In one pass, which also finds Pearson's statistic for `figures`."""
        family, value, pearson = self._family, 0.0, 0.0
        gradient, hessian = np.zeros(len(x), np.longdouble), np.zeros_like(self._gram)
        slack = np.zeros_like(hessian) if family.has_slack else None
        for block, eta in self._at(x):
            weights, y = block.weights, block.target
            value += float(weights @ family.value(eta, y))
            pearson += float(weights @ family.pearson(eta, y))
            gradient += (weights * family.slope(eta, y)).astype(_digits(block, careful)) @ block.design
            hessian += _gram(block, self._curvature_of(eta, y))
            if slack is not None:
                slack += _gram(block, family.slack(eta, y))
        self._last_pearson = x.tobytes(), pearson
        return Expansion(value, Precise.of(gradient), hessian, slack)

    def escape(self, direction: Floats) -> tuple[float, float]:
        gained = lost = 0.0
        for block in self._blocks:
            each = self._family.escape(block.design @ direction, block.target)
            gained += float(each[each > 0].sum())
            lost -= float(each[each < 0].sum())
        return gained, lost

    def curvature_bounds(self) -> tuple[Floats, Floats] | None:
        most = self._family.most_curvature
        return None if most is None else (np.zeros_like(self._gram), most * self._gram)
