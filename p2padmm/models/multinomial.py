"""A target of several classes: a linear predictor for each but the baseline, whose own is 0."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats, Precise
from p2padmm.base.errors import BadInput, JointStop
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.linalg import symmetric
from p2padmm.data import budget
from p2padmm.data.budget import slices
from p2padmm.data.spool import Spool
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.design import Design, normal_equations
from p2padmm.design.encoding import Block
from p2padmm.design.terms import require_distinct
from p2padmm.models.local import Expansion, Smooth
from p2padmm.models.row_loss import Scores, is_quick
from p2padmm.models.table_model import TableModel
from p2padmm.results.model import Fit, Term, name_in_class
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import ModelOptions
from p2padmm.table import DesignRows

# The design's coordinates, once for each class.


class ByClass(Coordinates, kw_only=True, dict=True):
    """One class's coefficients follow another's. Each class has its own entry of `shifts`."""

    each: Coordinates
    shifts: Floats

    @classmethod
    def of(cls, names: tuple[str, ...], each: Coordinates, shifts: Floats) -> "ByClass":
        return cls(
            names,
            np.tile(each.centre, len(shifts)),
            np.tile(each.scale, len(shifts)),
            each=each,
            shifts=shifts,
        )

    def _for_each(self, change: Callable[[Floats], Floats], vector: Floats) -> Floats:
        return np.concatenate([change(part) for part in vector.reshape(len(self.shifts), -1)])

    @cached_property
    def _origin(self) -> Floats:
        return np.outer(self.shifts, np.arange(self.each.size) < self.each.intercepts).ravel()

    @property
    def intercept_columns(self) -> list[int]:
        return [
            start + j for start in range(0, self.size, self.each.size) for j in self.each.intercept_columns
        ]

    @cached_property
    def to_user_matrix(self) -> Floats:
        return np.asarray(np.kron(np.eye(len(self.shifts)), self.each.to_user_matrix), np.float64)

    @property
    def to_inner_matrix(self) -> Floats:
        return np.asarray(np.kron(np.eye(len(self.shifts)), self.each.to_inner_matrix), np.float64)

    def user_move(self, move: Floats) -> Floats:
        return self._for_each(self.each.user_move, move)

    def to_user(self, x: Floats) -> Floats:
        return self.user_move(x) + self._origin

    def to_inner(self, coefficients: Floats) -> Floats:
        return self._for_each(self.each.to_inner, coefficients - self._origin)

    def user_gradient(self, gradient: Floats) -> Floats:
        return self._for_each(self.each.user_gradient, gradient)


# A site's loss over rows that each belong to one of several classes.


def _by_class(factors: Floats, design: Floats) -> Floats:
    return (factors[:, :, None] * design[:, None, :]).reshape(len(design), -1)


class _Fitted:
    """Rows with their predictors. Each class has its `chance`, and `against` is 1 less that, with all its digits."""

    def __init__(self, rows: Block, eta: Floats) -> None:
        # Against the likeliest class, whose odds are then exactly 1, nothing overflows and `rest` keeps its digits.
        self._classes = rows.target.astype(np.int64)
        each, likeliest = np.arange(len(eta)), eta.argmax(axis=1)
        eta = eta - eta[each, likeliest, None]
        odds = np.exp(eta)
        odds[each, likeliest] = 0.0
        rest = odds.sum(axis=1)
        chance = odds / (1 + rest)[:, None]
        against = 1 - chance
        chance[each, likeliest], against[each, likeliest] = 1 / (1 + rest), rest / (1 + rest)
        self.rows, self._chance, self._against = rows, chance[:, 1:], against[:, 1:]
        self.value = float(rows.weights @ (np.log1p(rest) - eta[each, self._classes]))

    def pulls(self) -> Floats:
        """Each row's slope by each predictor."""
        own = self._classes[:, None] == np.arange(1, 1 + self._chance.shape[1])
        slopes: Floats = np.where(own, -self._against, self._chance)
        return self.rows.weights[:, None] * slopes

    def gradient(self, digits: Any = np.float64) -> Floats:
        return np.asarray(self.pulls().T.astype(digits) @ self.rows.design).ravel()

    def hessian(self) -> Floats:
        """Σ w·(diag(p) − ppᵀ) ⊗ zzᵀ. The blocks on the diagonal are found from p·(1 − p), with no subtraction."""
        design, weights, width = self.rows.design, self.rows.weights, self.rows.design.shape[1]
        spread = _by_class(np.sqrt(weights)[:, None] * self._chance, design)
        hessian: Floats = -(spread.T @ spread)
        for k, curvature in enumerate(weights * (self._chance * self._against).T):
            own, scaled = slice(k * width, (k + 1) * width), design * np.sqrt(curvature)[:, None]
            hessian[own, own] = scaled.T @ scaled
        return hessian


class MultinomialLoss(Smooth):
    """−Σ w·log(the probability of the row's class). x holds one class's coefficients after another's.

    `shifts` are added to the predictors, and `metric` is the Hessian at 0.
    """

    def __init__(self, blocks: Spool[Block], shifts: Floats, metric: Floats) -> None:
        self._blocks, self._shifts, self._metric = blocks, np.append(0.0, shifts), metric
        self.costly, self.quick = blocks.on_disk, is_quick(blocks, len(metric))

    def _predictors(self, x: Floats) -> Iterator[tuple[Block, Floats]]:
        """In slices, since a block grows as many times as wide as there are classes."""
        for block in self._blocks:
            for part in slices(len(block.target), len(x)):
                rows = block.only(part)
                eta = np.zeros((len(rows.target), len(self._shifts)))
                eta[:, 1:] = rows.design @ x.reshape(-1, rows.design.shape[1]).T
                yield rows, eta

    def _at(self, x: Floats) -> Iterator[_Fitted]:
        return (_Fitted(rows, eta + self._shifts) for rows, eta in self._predictors(x))

    def value(self, x: Floats) -> float:
        return sum(part.value for part in self._at(x))

    def gradient(self, x: Floats) -> Floats:
        return sum((part.gradient() for part in self._at(x)), np.zeros(len(x)))

    def hessian(self, x: Floats) -> Floats:
        return sum((part.hessian() for part in self._at(x)), np.zeros_like(self._metric))

    def expand(self, x: Floats, careful: bool) -> Expansion:
        value, gradient, hessian = 0.0, np.zeros(len(x), np.longdouble), np.zeros_like(self._metric)
        for part in self._at(x):
            value += part.value
            gradient += part.gradient(np.longdouble if careful else np.float64)
            hessian += part.hessian()
        return Expansion(value, Precise.of(gradient), hessian)

    def first_metric(self) -> Floats:
        return self._metric

    def scores(self, x: Floats) -> Iterator[Scores]:
        return (
            (_by_class(part.pulls(), part.rows.design), part.rows.roles.get("cluster"))
            for part in self._at(x)
        )

    def escape(self, direction: Floats) -> tuple[float, float]:
        gained = lost = 0.0
        for rows, change in self._predictors(direction):
            lead = change[np.arange(len(change)), rows.target.astype(np.int64), None] - change
            gained += float(lead[lead > 0].sum())
            lost -= float(lead[lead < 0].sum())
        return gained, lost


# A regression with a set of coefficients for each class but the baseline.


def _terms(design: Design) -> tuple[Term, ...]:
    if len(design.classes) < 2:
        raise BadInput(
            "The target has one class in all rows, so there is nothing to tell apart. Check --target."
        )
    if (size := (len(design.classes) - 1) * len(design.terms)) > MAX_COLUMNS:
        raise BadInput(
            f"With {len(design.classes):,} classes the model has {size:,} coefficients, and the limit is "
            f"{MAX_COLUMNS:,}. Merge classes with --recode, or use fewer features."
        )
    terms = tuple(
        structs.replace(term, name=name_in_class(term, outcome))
        for outcome in design.classes[1:]
        for term in design.terms
    )
    require_distinct(terms)
    return terms


class MultinomialRegression(TableModel):
    def __init__(
        self, design: Design, options: ModelOptions, rows: DesignRows, terms: tuple[Term, ...]
    ) -> None:
        each = design.coordinates
        weights = design.class_weights if each.intercepts else np.ones(len(design.classes))
        shifts, shares = np.log(weights[1:] / weights[0]), weights[1:] / weights.sum()
        coordinates = ByClass.of(tuple(term.name for term in terms), each, shifts)
        super().__init__(design, options, rows.moments.weight, terms, coordinates)
        # At the start every row has the classes' shares as its chances.
        curvature = np.diag(shares) - np.outer(shares, shares)
        self.metric, own = (
            np.asarray(np.kron(curvature, gram), np.float64)
            for gram in (symmetric(design.metric, each.size), normal_equations(rows.moments, each, 0.0)[0])
        )
        self.local = self._rows = MultinomialLoss(Spool(budget.DESIGN_BYTES, rows.read()), shifts, own)
        self.guess = np.zeros(len(terms))

    @classmethod
    def build(
        cls, session: Session, design: Design, options: ModelOptions, rows: DesignRows
    ) -> Steps[TableModel]:
        yield from ()
        try:
            terms = _terms(design)
        except BadInput as stop:
            raise JointStop(stop.status, stop.public) from None
        return cls(design, options, rows, terms)

    def scores(self, point: Floats) -> Iterable[Scores]:
        return self._rows.scores(point)

    def stored(self) -> Fit:
        return structs.replace(super().stored(), terms=self.design.terms, classes=self.design.classes)
