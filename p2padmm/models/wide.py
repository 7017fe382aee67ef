"""Regressions with many columns, whose time and memory follow the non-zeros."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from msgspec import Struct, structs

from p2padmm.base.arrays import Count, Finite, Floats, Integers, nothing
from p2padmm.base.compact import SparseVector, columns_in, names_in_runs, packed_columns
from p2padmm.base.errors import BadInput, JointStop, PeerFault
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.linalg import dependent_columns, symmetric
from p2padmm.data import budget
from p2padmm.data.spool import Spool
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.design import Design
from p2padmm.design.encoding import Block
from p2padmm.design.matrix import standardised
from p2padmm.design.moments import Moments
from p2padmm.design.terms import label
from p2padmm.families.family import Family, Target
from p2padmm.formula.model import droppable
from p2padmm.models.glm import Regression, ShapedRegression
from p2padmm.models.local import Regulariser
from p2padmm.models.model import Model, Offer, Solution
from p2padmm.models.row_loss import RowLoss, column_squares
from p2padmm.models.table_model import TableModel
from p2padmm.results.model import Fit, Term
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import LARGEST, Bounded, Sums, gram
from p2padmm.settings import ModelOptions
from p2padmm.settings.option import flag
from p2padmm.table import WideRows

# A wide model's set-up sums: two for each column, and no product of one column with another.

# A variance under this part of the mean square may be rounding alone.
_NO_VARIANCE = 1e-12
_EXPONENT = np.dtype("<i2")


class _WideCoordinates(Coordinates, dict=True):
    def user_covariance(self, covariance: Floats) -> Floats:
        """With no product of two large matrices."""
        half = np.apply_along_axis(self.user_move, 1, covariance)
        return np.apply_along_axis(self.user_move, 0, half)


class Scales(Struct, kw_only=True):
    """`exponents` are those of the columns' scales. `Coordinates` and `Design` describe the rest."""

    exponents: bytes
    centre: SparseVector
    shift: Finite
    curvature: Finite
    unit: Finite
    weight: Finite
    target_mean: Finite
    rows: Count

    def coordinates(self, names: tuple[str, ...], intercepts: int) -> Coordinates:
        if len(self.exponents) != len(names) * _EXPONENT.itemsize or min(self.weight, self.curvature) <= 0:
            raise PeerFault("scales of the wrong shape")
        scale = np.ldexp(1.0, np.frombuffer(self.exponents, _EXPONENT).clip(-1000, 1000))
        return _WideCoordinates(names, self.centre.whole(len(names)), scale, intercepts, self.shift)


def _column_sums(parts: Iterable[Block], columns: Integers | None = None) -> Sums:
    """Under masks, the total of all squares bounds each column's."""
    sums: Any = 0.0
    squares: Any = 0.0
    weight = 0.0
    for rows in parts:
        design, weights = rows.design if columns is None else rows.design[:, columns], rows.weights
        sums, squares = sums + design.T @ weights, squares + column_squares(design, weights)
        weight += weights.sum()
    pilot = np.array([squares.sum(), weight])
    return {
        "sums": Bounded(sums, lambda total: np.sqrt(total[0]) * np.sqrt(total[1]), pilot),
        "squares": Bounded(squares, lambda total: total[0], pilot),
    }


def agree_on_scales(
    session: Session, rows: Spool[Block], size: int, target: Moments, choose: Callable[[Sums], Scales]
) -> Steps[Scales]:
    """Under masks, columns that are faint beside the others lose their digits, and are summed again alone."""
    columns, pooled = np.arange(size), dict[str, Any]()

    def take(total: Sums) -> tuple[Scales, bytes | None]:
        if not pooled:
            pooled.update(total, sums=np.zeros(size), squares=np.zeros(size))
        pooled["sums"][columns], pooled["squares"][columns] = total["sums"], total["squares"]
        faint = total["squares"] < session.resolution * total["squares"].sum()
        return choose(pooled), packed_columns(columns[faint], size)

    own = _column_sums(rows) | {"target": target.products()}
    while True:
        scales, packed = yield from session.decide(own, take, tuple[Scales, bytes | None])
        if (faint := columns_in(packed, size)) is None or not 0 < len(faint) < len(columns):
            return scales
        columns, own = faint, _column_sums(rows, faint)
        if not (yield from session.total({"squares": own["squares"].values.sum()}))["squares"]:
            return scales


def scales_of(total: Sums, names: tuple[str, ...], intercepts: int, family: Family, sites: int) -> Scales:
    target = Moments.from_products(total["target"], sites)
    squares: Floats = total["squares"] / target.weight
    if not squares.max() < LARGEST:
        raise BadInput("The values of some columns are too large to compute with. Rescale them.")
    mean = total["sums"] / target.weight
    variance = squares - mean * mean
    variance[variance <= _NO_VARIANCE * squares] = 0.0
    terms = {name[6:]: value / target.weight for name, value in total.items() if name.startswith("start ")}
    start = family.start(Target(float(target.mean[0]), float(target.variance[0]), terms), bool(intercepts))
    coordinates = Coordinates.standardising(names, mean, variance, intercepts, start.shift)
    return Scales(
        exponents=(np.frexp(coordinates.scale)[1] - 1).astype(_EXPONENT).tobytes(),
        centre=SparseVector.of(coordinates.centre),
        shift=start.shift,
        curvature=start.curvature,
        unit=start.unit,
        weight=target.weight,
        target_mean=float(target.mean[0]),
        rows=round(total["rows weighed"]),
    )


# A generalised linear model with many columns.
#
# With no penalty and up to `MAX_COLUMNS` of them, its Hessian is summed from the sparse rows, and gives standard
# errors. Any other offers its Hessian as an operator alone.

_FEWER = "Merge rare levels to get them."


def refuse_inference(options: ModelOptions, features: int) -> None:
    for name, given in (("errors", options.errors), ("cluster", options.clustered_by)):
        if given and features > MAX_COLUMNS:
            raise BadInput(
                f"{flag(name)} needs standard errors, which a model of more than {MAX_COLUMNS:,} columns does not "
                f"have, and this one has {features:,}. Leave it out. Or: {_FEWER}"
            )


class _Terms(Sequence[Term]):
    """The design's, and one for each column of the bulk, which is made when it is asked for."""

    def __init__(self, design: Design) -> None:
        self._terms, self._names = design.terms, design.coordinates.names

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, j: Any) -> Any:
        return self._terms[j] if j < len(self._terms) else Term(self._names[j], self._names[j])


def _constant(rows: Block) -> Block:
    return rows._replace(design=np.ones((len(rows.target), 1)))


class WideRegression(Regression):
    rows: RowLoss

    def __init__(self, design: Design, options: ModelOptions, weight: float, rows: RowLoss) -> None:
        coordinates = design.coordinates
        TableModel.__init__(self, design, options, weight, _Terms(design), coordinates)
        self.local = self.rows = rows
        self.metric, self.guess = design.metric, design.guess
        summed = not (options.l1 or options.l2) and coordinates.size - coordinates.intercepts <= MAX_COLUMNS
        self.offers = Offer.HESSIAN if summed else Offer.OPERATOR
        self._lacks_errors = self.has_errors and not summed
        self.has_errors &= summed

    def prepared(self, session: Session) -> Steps[Self]:
        """With the metric, if it offers a Hessian. Checks alone need that, so only the agent that decides has it."""

        def keep(total: Sums) -> bool:
            self.metric = self.design.curvature * symmetric(total["gram"], size)
            if dependent := dependent_columns(self.metric):
                raise self.singular(dependent)
            return True

        if Offer.HESSIAN in self.offers:
            size = self.coordinates.size
            self.metric = np.zeros((size, size))
            yield from session.decide({"gram": gram(self.rows.plain_gram())}, keep, bool)
        return self

    def stored(self) -> Fit:
        fit = self.design.stored(self.options, self.design.terms, self.freedom)
        return structs.replace(fit, bulk=len(self.terms) > len(self.design.terms))

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        yield from super().infer(session, solution, result)
        if self._lacks_errors:
            result.warnings.append(
                f"A model of more than {MAX_COLUMNS:,} columns has no standard errors or tests. {_FEWER}"
            )

    def null(self) -> Model:
        if Offer.HESSIAN in self.offers:
            return super().null()
        null = copy.copy(self)
        null.coordinates = Coordinates(("intercept",), np.zeros(1), np.ones(1), 1)
        null.regulariser = Regulariser.of(null.coordinates)
        blocks = Spool(budget.RUN_BYTES, map(_constant, self.rows.blocks))
        null.local = null.rows = RowLoss(self.family, blocks, 1, self.design.curvature, self.design.weight)
        return null


class WideShapedRegression(WideRegression, ShapedRegression):
    """Its family has a shape θ too."""


# From the agreed layout to a wide model.


def _inner(rows: Block, coordinates: Coordinates, family: Family) -> Block:
    rows = rows._replace(
        design=standardised(rows.design, coordinates), offset=rows.offset + coordinates.shift
    )
    if family.of_residual:  # A large target would swamp the linear predictor's digits.
        return rows._replace(target=rows.target - rows.offset, offset=np.zeros(len(rows.target)))
    return rows


def wide_model(session: Session, own: WideRows, options: ModelOptions) -> Steps[TableModel]:
    layout, terms, bulk, counts = own.layout, own.terms, own.bulk, own.counts
    family, sites, formula = options.family(), len(session.graph), layout.formula(options)
    names, intercepts = (*(term.name for term in terms), *bulk), len(layout.intercepts)
    try:  # All sites meet this fault alike.
        refuse_inference(options, len(names) - intercepts)
    except BadInput as stop:
        raise JointStop(stop.status, stop.public) from None
    rows = Spool(budget.RUN_BYTES, own.read())
    scales = yield from agree_on_scales(
        session,
        rows,
        len(names),
        own.target,
        lambda total: scales_of(counts | total, names, intercepts, family, sites),
    )
    coordinates = scales.coordinates(names, intercepts)
    held = Spool(budget.HELD_BYTES, (_inner(part, coordinates, family) for part in rows.drain()))
    design = Design(
        terms=terms,
        droppable=tuple(map(label, droppable(formula))),
        has_offset=bool(formula.offsets),
        levels=layout.levels,
        classes=(),
        class_weights=nothing(),
        dot=tuple(names_in_runs(layout.dot)),
        learned=layout.learned,
        missing_codes=layout.missing_codes,
        coding=layout.coding,
        coordinates=coordinates,
        rows=scales.rows,
        weight=scales.weight,
        target_mean=scales.target_mean,
        curvature=scales.curvature,
        unit=scales.unit,
        metric=nothing(),
        ridge=0.0,
        guess=np.zeros(len(names)),
        warnings=layout.warnings,
        wide=True,
    )
    kind: type[WideRegression] = globals()[family.wide_model or ""]
    loss = RowLoss(family, held, len(names), scales.curvature, scales.weight)  # type: ignore[arg-type]
    return (yield from kind(design, options, own.target.weight, loss).prepared(session))
