"""A regression with a set of coefficients for each class but the baseline."""

from collections.abc import Iterable

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput, JointStop
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.linalg import symmetric
from p2padmm.design.design import Design, normal_equations
from p2padmm.design.terms import require_distinct
from p2padmm.models.model import Model
from p2padmm.models.regression.classes.coordinates import ByClass
from p2padmm.models.regression.classes.rows import ClassRows
from p2padmm.models.regression.rows import held
from p2padmm.models.regression.table_model import OwnRows, TableModel
from p2padmm.results.model import Fit, Term, name_in_class
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import ModelOptions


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


class ClassRegression(TableModel):
    def __init__(self, design: Design, options: ModelOptions, rows: OwnRows, terms: tuple[Term, ...]) -> None:
        each = design.coordinates
        weights = design.class_weights if each.intercepts else np.ones(len(design.classes))
        shifts, shares = np.log(weights[1:] / weights[0]), weights[1:] / weights.sum()
        coordinates = ByClass.of(tuple(term.name for term in terms), each, shifts)
        super().__init__(design, options, rows.moments.weight, terms, coordinates)
        curvature = np.diag(shares) - np.outer(shares, shares)
        self.metric, own = (
            np.asarray(np.kron(curvature, gram), np.float64)
            for gram in (symmetric(design.metric, each.size), normal_equations(rows.moments, each, 0.0)[0])
        )
        self.local = self._rows = ClassRows(held(rows.read()), shifts, own)
        self.guess = np.zeros(len(terms))

    @classmethod
    def build(cls, session: Session, design: Design, options: ModelOptions, rows: OwnRows) -> Steps[Model]:
        yield from ()
        try:
            terms = _terms(design)
        except BadInput as stop:
            raise JointStop(stop.status, stop.public) from None
        return cls(design, options, rows, terms)

    def scores(self, point: Floats) -> Iterable[tuple[Floats, Integers | None]]:
        return self._rows.scores(point)

    def stored(self) -> Fit:
        return structs.replace(super().stored(), terms=self.design.terms, classes=self.design.classes)
