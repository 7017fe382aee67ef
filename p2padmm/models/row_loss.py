"""A site's regression loss over matrices of rows, sparse or dense. Its Hessian is an operator."""

import copy
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers, Precise, nothing
from p2padmm.design.encoding import slices
from p2padmm.families.family import RowFamily
from p2padmm.models.local import LEAST_SLACK, Expansion, Smooth
from p2padmm.session.sums import Sums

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
