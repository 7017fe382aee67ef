"""A site's regression loss, summed over its blocks of rows, be they dense or sparse.

`BlockLoss` is the loss of one block, and `RowLoss` their sum. `LeastSquares` is the same function for squared loss,
kept apart because its rounds need no pass over the rows.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from p2padmm.base.arrays import Floats, Integers, Precise
from p2padmm.data.budget import slices
from p2padmm.data.spool import Spool
from p2padmm.design.encoding import Block
from p2padmm.families.family import RowFamily
from p2padmm.models.local import LEAST_SLACK, Expansion, Quadratic, Smooth
from p2padmm.session.sums import Sums

# A function of each row's linear predictor η and its target y, such as the family's `value`.
OfRows: TypeAlias = Callable[[Floats, Floats], Any]
# Some rows' parts of the gradient, and the codes of their clusters.
Scores: TypeAlias = tuple[Floats, Integers | None]

# Above this share of non-zeros, dense blocks multiply faster than a sparse matrix does.
_DENSE_PRODUCTS = 0.05
# Up to this many cells, a block's sums are always worth the slow extended precision.
_EXTENDED_CELLS = 20_000
# Up to about this many operations, a local solve is over in a moment.
_QUICK_OPERATIONS = 3e6


def is_quick(blocks: Spool[Block], size: int) -> bool:
    """Whether a Newton step is over in a moment. The Hessian takes rows·size² operations, and its factors size³."""
    rows = math.inf if blocks.on_disk else sum(len(block.target) for block in blocks)
    return (rows + size) * (size + 10) ** 2 < _QUICK_OPERATIONS


def _digits(block: Block, careful: bool) -> Any:
    return np.longdouble if careful or block.design.size <= _EXTENDED_CELLS else np.float64


def _dense_slices(matrix: Any) -> Iterator[tuple[slice, Floats]]:
    if isinstance(matrix, np.ndarray):
        return ((some, matrix[some]) for some in slices(*matrix.shape))
    by_rows = matrix.tocsr()
    return ((some, by_rows[some].toarray()) for some in slices(*matrix.shape))


def cross_products(matrix: Any, weights: Floats, first: int = 0) -> Floats:
    """The rows of Zᵀ·diag(weights)·Z from `first` on. No weight is negative."""
    rows, width = matrix.shape
    if not isinstance(matrix, np.ndarray) and matrix.nnz < _DENSE_PRODUCTS * rows * width:
        return np.asarray((matrix[:, first:].multiply(weights[:, None]).T @ matrix).toarray())
    total = np.zeros((width - first, width))
    for some, dense in _dense_slices(matrix):
        # With one matrix on both sides, BLAS computes only half of the product.
        scaled = dense * np.sqrt(weights[some])[:, None]
        total += scaled[:, first:].T @ scaled
    return total


def column_squares(matrix: Any, weights: Floats) -> Floats:
    """The diagonal of Zᵀ·diag(weights)·Z."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.einsum("i,ij,ij->j", weights, matrix, matrix))
    return np.asarray(matrix.power(2).T @ weights)


class BlockLoss:
    """The family's loss over one block. Its methods take the linear predictors η, so that those are found once."""

    def __init__(self, family: RowFamily, block: Block, used: Any = None) -> None:
        """Rows that are not `used` stay, with no weight, so that all folds share one matrix."""
        self.family, self.block, self.design, self._used = family, block, block.design, used
        self.weights: Floats = block.weights if used is None else block.weights * used

    def columns(self, chosen: Integers | None) -> Any:
        return self.design if chosen is None else self.design[:, chosen]

    def predictors(self, x: Floats) -> Floats:
        eta: Floats = self.design @ x + self.block.offset
        return eta

    def _each(self, function: OfRows, eta: Floats) -> Floats:
        """A row that is not used gives 0, even where it overflows."""
        values: Floats = function(eta, self.block.target)
        return values if self._used is None else np.where(self._used, values, 0.0)

    def total(self, function: OfRows, eta: Floats) -> float:
        """Σ w·function(η, y)."""
        return float(self.weights @ self._each(function, eta))

    def gram(self, function: OfRows, eta: Floats) -> Floats:
        """Σ w·function(η, y)·zzᵀ, where the function is never negative."""
        return cross_products(self.design, self.weights * self._each(function, eta))

    def loss(self, eta: Floats) -> float:
        return self.total(self.family.value, eta)

    def slope(self, eta: Floats, digits: Any = np.float64) -> Floats:
        pulls = self.weights * self._each(self.family.slope, eta)
        slope: Floats = self.design.T @ pulls.astype(digits, copy=False)
        return slope

    def curvatures(self, eta: Floats, damping: float = LEAST_SLACK) -> Floats:
        """Each row's, times its weight, with this part of its slack."""

        def damped(eta: Floats, y: Floats) -> Floats:
            true, slack = self.family.curvature(eta, y), self.family.slack(eta, y)
            return true if slack is None else true + damping * slack

        return self.weights * self._each(damped, eta)

    def hessian(self, eta: Floats) -> Floats:
        return cross_products(self.design, self.curvatures(eta))

    def escape(self, direction: Floats) -> Floats:
        """As `Smooth.escape`."""
        each = self._each(self.family.escape, self.design @ direction)
        return np.array([each[each > 0].sum(), -each[each < 0].sum()])

    def constant(self) -> float:
        return self.family.constant(self.block.target, self.weights, self.block.roles.get("trials"))

    def scores(self, eta: Floats) -> Iterator[Scores]:
        pulls, clusters = self.weights * self._each(self.family.slope, eta), self.block.roles.get("cluster")
        for some, dense in _dense_slices(self.design):
            yield dense * pulls[some, None], None if clusters is None else clusters[some]


class RowLoss(Smooth):
    """The family's loss over all of a site's blocks, which takes a pass over them for each evaluation.

    `curvature` is a typical row's near the start, and `weight` that of all sites' rows. `gram` is this site's
    Σ w·zzᵀ, if set-up has found it.
    """

    def __init__(
        self,
        family: RowFamily,
        blocks: Spool[Block],
        size: int,
        curvature: float,
        weight: float,
        gram: Floats | None = None,
    ) -> None:
        if not len(blocks):
            blocks = Spool.held([Block.empty(size)])
        self.family, self.blocks, self._size = family, blocks, size
        self._curvature, self._weight, self._gram = curvature, weight, gram
        self.costly, self.quick = blocks.on_disk, is_quick(blocks, size)
        self._last_point: tuple[bytes, list[tuple[BlockLoss, Floats]]] = b"", []
        self._last_pearson = b"", 0.0
        self._used: Callable[[Block], Any] | None = None

    @property
    def typical(self) -> float:
        """The pooled curvature that a standardised column has near the start."""
        return self._curvature * self._weight

    def under(self, family: RowFamily, factor: float) -> "RowLoss":
        """The same rows under another family, whose curvature is typically this many times as large."""
        return RowLoss(family, self.blocks, self._size, factor * self._curvature, self._weight, self._gram)

    def among(self, used: Callable[[Block], Any]) -> "RowLoss":
        """The loss of some of the rows, which it shares with this one. Set-up's sums do not hold for them."""
        family = copy.copy(self.family)
        family.quadratic = False  # So that each check adds up the Hessian.
        loss = RowLoss(family, self.blocks, self._size, self._curvature, self._weight)
        loss._used = used
        return loss

    def _losses(self) -> Iterator[BlockLoss]:
        return (BlockLoss(self.family, block, self._used and self._used(block)) for block in self.blocks)

    def _at(self, x: Floats) -> Iterable[tuple[BlockLoss, Floats]]:
        """Each block with its linear predictors. A solver asks several times at one point, so those of rows in
        memory are kept."""
        if x.tobytes() == self._last_point[0]:
            return self._last_point[1]
        found = ((part, part.predictors(x)) for part in self._losses())
        if self.costly:
            return found
        self._last_point = x.tobytes(), list(found)
        return self._last_point[1]

    def _sum(self, x: Floats, each: Callable[[BlockLoss, Floats], Any]) -> Any:
        total = None
        for part, eta in self._at(x):
            total = each(part, eta) if total is None else total + each(part, eta)
        return total

    def total(self, x: Floats, function: OfRows) -> float:
        """Σ w·function(η, y)."""
        return float(self._sum(x, lambda part, eta: part.total(function, eta)))

    def totals(self, x: Floats, function: OfRows) -> Floats:
        """The same in one pass, for a function that gives several rows of figures."""
        return np.asarray(self._sum(x, lambda part, eta: function(eta, part.block.target) @ part.weights))

    def value(self, x: Floats) -> float:
        return float(self._sum(x, BlockLoss.loss))

    def gradient(self, x: Floats) -> Floats:
        return np.asarray(self._sum(x, BlockLoss.slope))

    def hessian(self, x: Floats) -> Floats:
        return np.asarray(self._sum(x, BlockLoss.hessian))

    def information(self, x: Floats) -> Floats:
        return np.asarray(self._sum(x, lambda part, eta: part.gram(self.family.information, eta)))

    def plain_gram(self) -> Floats:
        """Σ w·zzᵀ."""
        if self._gram is not None:
            return self._gram
        return np.asarray(sum(cross_products(block.design, block.weights) for block in self.blocks))

    def first_metric(self) -> Floats:
        return self._curvature * self.plain_gram()

    def curvature_bounds(self) -> tuple[Floats, Floats] | None:
        most, gram = self.family.most_curvature, self._gram
        return None if most is None or gram is None else (np.zeros_like(gram), most * gram)

    def expand(self, x: Floats, careful: bool) -> Expansion:
        """In one pass, since the blocks may lie on the disk. It also finds Pearson's statistic for `figures`."""
        family, size = self.family, self._size
        value, pearson, gradient = 0.0, 0.0, np.zeros(size, np.longdouble)
        hessian = None if family.quadratic else np.zeros((size, size))
        slack = np.zeros((size, size)) if family.has_slack else None
        for part, eta in self._at(x):
            value += part.loss(eta)
            pearson += part.total(family.pearson, eta)
            gradient += part.slope(eta, _digits(part.block, careful))
            if hessian is not None:
                hessian += part.hessian(eta)
            if slack is not None:
                slack += part.gram(family.slack, eta)
        self._last_pearson = x.tobytes(), pearson
        return Expansion(value, Precise.of(gradient), hessian, slack)

    def escape(self, direction: Floats) -> tuple[float, float]:
        gained, lost = sum((part.escape(direction) for part in self._losses()), np.zeros(2))
        return float(gained), float(lost)

    @cached_property
    def _fixed_figures(self) -> Sums:
        constant = fractions = 0.0
        for part in self._losses():
            constant += part.constant()
            fractions += np.count_nonzero(part.block.target % 1)
        return {"constant": float(constant), "fractions": float(fractions)}

    def figures(self, x: Floats) -> Sums:
        """For the summary: the log-likelihood's constant, the targets that are not whole, and Pearson's statistic."""
        point, pearson = self._last_pearson
        if point != x.tobytes():
            pearson = self.total(x, self.family.pearson)
        return self._fixed_figures | {"pearson": pearson}

    def scores(self, x: Floats) -> Iterator[Scores]:
        for part, eta in self._at(x):
            yield from part.scores(eta)


class LeastSquares(Quadratic):
    """½·Σ w·r², as `RowLoss` gives it under squared loss. Rounds use the Gram matrix alone, so their cost does not
    depend on the rows.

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
            self._constant += BlockLoss(self._family, block).constant()
            digits = _digits(block, careful)
            target = np.asarray(block.target, digits) - block.offset
            residuals = block.design @ np.asarray(x, digits) - target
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

    def scores(self, x: Floats) -> Iterator[Scores]:
        for block in self._read():
            part = BlockLoss(self._family, block)
            yield from part.scores(part.predictors(x))

    def condensed(self, folds: int, curvature: float, weight: float) -> RowLoss:
        """A few rows in place of each fold's, with the same loss at every point, so that the cost of cross-validation
        does not depend on the rows either.

        A fold is reduced to the triangular factor of its weighted [1, design, target], which keeps all digits.
        """
        size = len(self._hessian)
        pending: list[list[Floats]] = [[] for _ in range(folds)]
        for block in self._read():
            table = np.column_stack([np.ones(len(block.target)), block.design, block.target - block.offset])
            table *= np.sqrt(block.weights)[:, None]
            fold_of = block.folds(folds)
            for fold, pieces in enumerate(pending):
                if len(own := table[fold_of == fold]):
                    pieces.append(own)
                if sum(map(len, pieces)) > 3 * (size + 2):  # A factorisation pays once it drops two thirds.
                    pieces[:] = [_triangle(pieces)]
        few = [_stand_ins(_triangle(pieces), fold) for fold, pieces in enumerate(pending) if pieces]
        blocks = Spool.held([Block.joined(few, np.vstack)] if few else [])
        return RowLoss(self._family, blocks, size, curvature, weight)


def _triangle(pieces: list[Floats]) -> Floats:
    return np.asarray(np.linalg.qr(np.vstack(pieces), mode="r"), np.float64)


def _stand_ins(triangle: Floats, fold: int) -> Block:
    """Rows on either side of the mean, with the fold's weight, means and cross-products.

    The factor's first row is √weight·[1, mean], and the k rows below it are a root of the scatter. Each of those,
    and a row of zeros, is added to the mean and taken from it, scaled so that the 2(k + 1) rows share the weight.
    """
    root, spread = triangle[0, 0], np.vstack([triangle[1:, 1:], np.zeros_like(triangle[0, 1:])])
    mean, spread = triangle[0, 1:] / root, spread * (math.sqrt(len(spread)) / root)
    rows = np.vstack([mean + spread, mean - spread])
    weights = np.full(len(rows), root * root / len(rows))
    return Block(rows[:, :-1], rows[:, -1], weights, np.zeros(len(rows)), {}, np.full(len(rows), fold))
