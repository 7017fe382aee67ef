"""A site's regression loss over one matrix, sparse or dense. Its Hessian is an operator."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers, nothing
from p2padmm.base.precise import Precise
from p2padmm.families.family import RowFamily
from p2padmm.models.columns.encoder import slices
from p2padmm.models.local import LEAST_SLACK, Expansion, Smooth
from p2padmm.session.sums import Sums

# Above this share of non-zeros, dense blocks multiply faster than a sparse matrix does.
_DENSE_PRODUCTS = 0.05


class Rows(NamedTuple):
    """As a `Block`, for all of a site's rows. `design` is an array, or a sparse matrix stored by columns."""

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


class RowLoss(Smooth):
    """The family's loss over the rows. `typical` is the pooled curvature that a column has near the start."""

    def __init__(self, family: RowFamily, rows: Rows, typical: float) -> None:
        self.family, self.rows, self.typical = family, rows, typical
        self._idle = np.flatnonzero(rows.weights == 0)

    def under(self, family: RowFamily, factor: float) -> "RowLoss":
        """The same rows under another family, whose curvature is typically this many times as large."""
        return RowLoss(family, self.rows, factor * self.typical)

    def only(self, used: Any) -> "RowLoss":
        """The loss of some rows. The others stay, with no weight, so that all folds share one matrix."""
        return RowLoss(self.family, self.rows._replace(weights=self.rows.weights * used), self.typical)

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

    def total(self, x: Floats, each: Callable[[Floats, Floats], Floats]) -> float:
        """Σ w·each(η, y)."""
        return float(self.weighted(each, self.predictors(x)).sum())

    def value(self, x: Floats) -> float:
        return self.loss(self.predictors(x))

    def gradient(self, x: Floats) -> Floats:
        return self.slope(self.predictors(x))

    def hessian(self, x: Floats) -> Floats:
        return cross_products(self.rows.design, self.curvatures(self.predictors(x)))

    def _gram(self, each: Callable[[Floats, Floats], Any], eta: Floats) -> Floats:
        return cross_products(self.rows.design, self.weighted(each, eta))

    def information(self, x: Floats) -> Floats:
        return self._gram(self.family.information, self.predictors(x))

    def first_metric(self) -> Floats:
        return self.information(np.zeros(self.rows.design.shape[1]))

    def expand(self, x: Floats, careful: bool) -> Expansion:
        eta, family = self.predictors(x), self.family
        hessian = None if family.quadratic else self.hessian(x)
        slack = self._gram(family.slack, eta) if self.family.has_slack else None
        return Expansion(self.loss(eta), Precise.of(self.slope(eta)), hessian, slack)

    def escape(self, direction: Floats) -> tuple[float, float]:
        each = self.family.escape(self.rows.design @ direction, self.rows.target)
        each[self._idle] = 0.0
        return float(each[each > 0].sum()), -float(each[each < 0].sum())

    def figures(self, x: Floats) -> Sums:
        rows = self.rows
        return {
            "constant": float(self.family.constant(rows.target, rows.weights, rows.trials)),
            "fractions": float(np.count_nonzero(rows.target % 1)),
            "pearson": self.total(x, self.family.pearson),
        }

    def scores(self, x: Floats) -> Iterator[tuple[Floats, Integers | None]]:
        pull, design = self.weighted(self.family.slope, self.predictors(x)), self.rows.design
        by_rows, clusters = design if isinstance(design, np.ndarray) else design.tocsr(), self.rows.clusters
        for part in slices(*design.shape):
            yield _dense(by_rows[part]) * pull[part, None], None if clusters is None else clusters[part]


class RowParts(NamedTuple):
    """A site's loss in `parts()`, one matrix of rows at a time. A lone part is the same object each time."""

    family: RowFamily
    typical: float
    parts: Callable[[], Iterable[RowLoss]]

    @classmethod
    def of(cls, whole: RowLoss) -> "RowParts":
        return cls(whole.family, whole.typical, lambda: [whole])
