"""A generalised linear model with many columns.

With no penalty and up to `MAX_COLUMNS` of them, its Hessian is summed from the sparse rows, and gives standard
errors. Any other offers its Hessian as an operator alone.
"""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.linalg import dependent_columns, symmetric
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.design import Design
from p2padmm.models.local import Regulariser
from p2padmm.models.model import Offer, Refit, Solution
from p2padmm.models.regression.glm import Regression
from p2padmm.models.regression.shaped import ShapedRegression
from p2padmm.models.regression.table_model import TableModel
from p2padmm.models.row_loss import RowParts, Rows
from p2padmm.results.model import Fit, Term
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums, gram
from p2padmm.settings import ModelOptions
from p2padmm.settings.option import flag

_FEWER = "Merge rare levels to get them."


def refuse_inference(options: ModelOptions, features: int) -> None:
    for name in ("errors", "cluster", "test_terms"):
        if getattr(options, name) and features > MAX_COLUMNS:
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


def _constant(rows: Rows) -> Rows:
    return rows._replace(design=np.ones((len(rows.target), 1)))


class WideRegression(Regression):
    rows: Any

    def __init__(self, design: Design, options: ModelOptions, weight: float, rows: RowParts) -> None:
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

    def compare(self, session: Session, solution: Solution, result: Result, refit: Refit) -> Steps[None]:
        if Offer.HESSIAN in self.offers:
            yield from super().compare(session, solution, result, refit)
        elif result.null_deviance is not None and self.null_needs_fit:
            loss = (yield from refit(self._null())).loss
            result.null_deviance = None if loss is None else 2 * loss

    def _null(self) -> Self:
        """With one intercept for all sites, and the offset."""
        null, whole = copy.copy(self), self.rows
        null.coordinates = Coordinates(("intercept",), np.zeros(1), np.ones(1), 1)
        null.regulariser = Regulariser.of(null.coordinates)
        null.local = null.rows = RowParts(
            whole.family, lambda: map(_constant, whole.parts()), 1, whole.typical
        )
        null.rows.costly = whole.costly
        return null


class WideShapedRegression(WideRegression, ShapedRegression):
    """Its family has a shape θ too."""
