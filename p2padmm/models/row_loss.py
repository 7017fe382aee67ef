"""A site's regression loss, summed over its rows."""

import copy
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, reduce
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers, Precise, nothing
from p2padmm.data.spool import Spool
from p2padmm.design.encoding import Block, slices
from p2padmm.families.family import RowFamily
from p2padmm.models.local import LEAST_SLACK, Expansion, Quadratic, Smooth
from p2padmm.session.sums import Sums

# --- A site's regression loss over matrices of rows, sparse or dense. Its Hessian is an operator.

# Above this share of non-zeros, dense blocks multiply faster than a sparse matrix does.
_DENSE_PRODUCTS = 0.05


class Rows(NamedTuple):
    """As a `Block`, for any number of a site's rows. `design` is an array, or a sparse matrix stored by columns."""

    design: Any
    target: Floats
    weights: Floats
    offset: Floats
    numbers: Integers
    trials: Floats | None = None
    clusters: Integers | None = None

    @classmethod
    def of(
        cls,
        design: Any,
        target: Floats,
        weights: Floats | None,
        offset: Floats | None,
        roles: Any,
        numbers: Any,
    ) -> "Rows":
        weights = np.ones(len(target)) if weights is None else weights
        offset = np.zeros(len(target)) if offset is None else offset
        return cls(
            design, target, weights, offset, np.asarray(numbers), roles.get("trials"), roles.get("cluster")
        )

    @classmethod
    def joined(cls, parts: list["Rows"], empty: Any, stack: Callable[[Any], Any]) -> "Rows":
        """`stack` joins their designs, and `empty` is the design of no rows."""
        if not parts:
            return cls(empty, nothing(), nothing(), nothing(), np.empty(0, np.int64))
        designs, *vectors = zip(*parts, strict=True)
        return cls._make(
            [stack(designs), *(None if each[0] is None else np.concatenate(each) for each in vectors)]
        )

    def only(self, used: Any) -> "Rows":
        return Rows._make(None if each is None else each[used] for each in self)


def _dense(matrix: Any) -> Floats:
    dense: Floats = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return dense


def cross_products(matrix: Any, weights: Floats, first: int = 0) -> Floats:
    """The rows of Zᵀ·diag(weights)·Z from `first` on."""
    rows, width = matrix.shape
    if not isinstance(matrix, np.ndarray):
        if matrix.nnz < _DENSE_PRODUCTS * rows * width:
            return _dense(matrix[:, first:].multiply(weights[:, None]).T @ matrix)
        matrix = matrix.tocsr()
    total = np.zeros((width - first, width))
    for part in slices(rows, width):
        block = _dense(matrix[part])
        total += (block[:, first:] * weights[part, None]).T @ block
    return total


def column_squares(matrix: Any, weights: Floats) -> Floats:
    """The diagonal of Zᵀ·diag(weights)·Z."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.einsum("i,ij,ij->j", weights, matrix, matrix))
    return np.asarray(matrix.power(2).T @ weights)


class RowLoss:
    """The family's loss over one matrix of rows."""

    def __init__(self, family: RowFamily, rows: Rows) -> None:
        self.family, self.rows = family, rows
        self._idle = np.flatnonzero(rows.weights == 0)

    def only(self, used: Any) -> "RowLoss":
        """The loss of some rows. The others stay, with no weight, so that all folds share one matrix."""
        return RowLoss(self.family, self.rows._replace(weights=self.rows.weights * used))

    def columns(self, chosen: Integers | None) -> Any:
        return self.rows.design if chosen is None else self.rows.design[:, chosen]

    def predictors(self, x: Floats) -> Floats:
        return np.asarray(self.rows.design @ x + self.rows.offset)

    def weighted(self, each: Callable[[Floats, Floats], Any], eta: Floats) -> Floats:
        """w·each(η, y). A row of no weight gives 0, even where it overflows."""
        values: Floats = self.rows.weights * each(eta, self.rows.target)
        values[self._idle] = 0.0
        return values

    def loss(self, eta: Floats) -> float:
        return float(self.weighted(self.family.value, eta).sum())

    def slope(self, eta: Floats) -> Floats:
        return np.asarray(self.rows.design.T @ self.weighted(self.family.slope, eta))

    def curvatures(self, eta: Floats, damping: float = LEAST_SLACK) -> Floats:
        """Each row's, with this part of its slack."""
        true = self.weighted(self.family.curvature, eta)
        return true + damping * self.weighted(self.family.slack, eta) if self.family.has_slack else true

    def hessian(self, eta: Floats) -> Floats:
        return cross_products(self.rows.design, self.curvatures(eta))

    def gram(self, each: Callable[[Floats, Floats], Any], eta: Floats) -> Floats:
        return cross_products(self.rows.design, self.weighted(each, eta))

    def escape(self, direction: Floats) -> Floats:
        each = self.family.escape(self.rows.design @ direction, self.rows.target)
        each[self._idle] = 0.0
        return np.array([each[each > 0].sum(), -each[each < 0].sum()])


class RowParts(Smooth):
    """The loss over `parts()`, of which there is at least one.

    `typical` is the pooled curvature that a column has near the start.
    """

    def __init__(
        self, family: RowFamily, parts: Callable[[], Iterable[Rows]], size: int, typical: float
    ) -> None:
        self.family, self.parts, self._size, self.typical = family, parts, size, typical

    def under(self, family: RowFamily, factor: float) -> "RowParts":
        """The same rows under another family, whose curvature is typically this many times as large."""
        other = copy.copy(self)
        other.family, other.typical = family, factor * self.typical
        return other

    def _at(self, x: Floats) -> Iterator[tuple[RowLoss, Floats]]:
        losses = (RowLoss(self.family, rows) for rows in self.parts())
        return ((part, part.predictors(x)) for part in losses)

    def _sum(self, x: Floats, each: Callable[[RowLoss, Floats], Any]) -> Any:
        return reduce(operator.iadd, starmap(each, self._at(x)))

    def total(self, x: Floats, each: Callable[[Floats, Floats], Floats]) -> float:
        """Σ w·each(η, y)."""
        return float(self._sum(x, lambda part, eta: part.weighted(each, eta).sum()))

    def value(self, x: Floats) -> float:
        return self.total(x, self.family.value)

    def gradient(self, x: Floats) -> Floats:
        return np.asarray(self._sum(x, RowLoss.slope))

    def hessian(self, x: Floats) -> Floats:
        return np.asarray(self._sum(x, RowLoss.hessian))

    def _gram(self, x: Floats, each: Callable[[Floats, Floats], Any]) -> Floats:
        return np.asarray(self._sum(x, lambda part, eta: part.gram(each, eta)))

    def information(self, x: Floats) -> Floats:
        return self._gram(x, self.family.information)

    def plain_gram(self) -> Floats:
        return self._gram(np.zeros(self._size), lambda eta, y: 1.0)

    def first_metric(self) -> Floats:
        return self.information(np.zeros(self._size))

    def expand(self, x: Floats, careful: bool) -> Expansion:
        """In one pass, since the parts may lie on the disk."""
        family, size = self.family, self._size
        value, gradient = 0.0, np.zeros(size)
        hessian = None if family.quadratic else np.zeros((size, size))
        slack = np.zeros((size, size)) if family.has_slack else None
        for part, eta in self._at(x):
            value += part.loss(eta)
            gradient += part.slope(eta)
            if hessian is not None:
                hessian += part.hessian(eta)
            if slack is not None:
                slack += part.gram(family.slack, eta)
        return Expansion(value, Precise.of(gradient), hessian, slack)

    def escape(self, direction: Floats) -> tuple[float, float]:
        gained, lost = sum(RowLoss(self.family, rows).escape(direction) for rows in self.parts())  # type: ignore[misc]
        return float(gained), float(lost)

    def figures(self, x: Floats) -> Sums:
        def own(part: RowLoss, eta: Floats) -> Floats:
            rows, pearson = part.rows, part.weighted(self.family.pearson, eta).sum()
            constant = self.family.constant(rows.target, rows.weights, rows.trials)
            return np.array([constant, np.count_nonzero(rows.target % 1), pearson])

        return dict(zip(("constant", "fractions", "pearson"), self._sum(x, own).tolist(), strict=True))

    def scores(self, x: Floats) -> Iterator[tuple[Floats, Integers | None]]:
        for part, eta in self._at(x):
            pull, design, clusters = (
                part.weighted(self.family.slope, eta),
                part.rows.design,
                part.rows.clusters,
            )
            by_rows = design if isinstance(design, np.ndarray) else design.tocsr()
            for some in slices(*design.shape):
                yield _dense(by_rows[some]) * pull[some, None], None if clusters is None else clusters[some]


# --- A site's regression loss, summed over its encoded rows.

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


# --- For least squares, a few rows in place of each fold's, so that cross-validation's cost does not depend on the rows.


def _triangle(pieces: list[Floats]) -> Floats:
    return np.asarray(np.linalg.qr(np.vstack(pieces), mode="r"), np.float64)


def _stand_ins(triangle: Floats, fold: int) -> Rows:
    """Rows on either side of the mean, with the fold's weight, means and cross-products."""
    root, spread = triangle[0, 0], np.vstack([triangle[1:, 1:], np.zeros_like(triangle[0, 1:])])
    mean, spread = triangle[0, 1:] / root, spread * (math.sqrt(len(spread)) / root)
    rows = np.vstack([mean + spread, mean - spread])
    weights = np.full(len(rows), root * root / len(rows))
    return Rows(rows[:, :-1], rows[:, -1], weights, np.zeros(len(rows)), np.full(len(rows), fold))


def condensed(blocks: Iterable[Block], folds: int, size: int) -> list[Rows]:
    """Each fold is reduced to the triangular factor of its weighted [1, design, target], which keeps all digits."""
    pending: list[list[Floats]] = [[] for _ in range(folds)]
    for block in blocks:
        table = np.column_stack([np.ones(len(block.target)), block.design, block.target - block.offset])
        table *= np.sqrt(block.weights)[:, None]
        numbers = np.asarray(block.row_numbers) % folds
        for fold, pieces in enumerate(pending):
            if len(own := table[numbers == fold]):
                pieces.append(own)
            if sum(map(len, pieces)) > 3 * (size + 2):
                pieces[:] = [_triangle(pieces)]
    return [_stand_ins(_triangle(pieces), fold) for fold, pieces in enumerate(pending) if pieces]
