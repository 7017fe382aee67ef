"""A generalised linear model of any family, over all sites' rows, and one whose family has a shape θ too."""

import copy
import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import PeerFault
from p2padmm.base.linalg import symmetric
from p2padmm.data import budget
from p2padmm.data.spool import Spool
from p2padmm.design.design import Design, normal_equations
from p2padmm.families.family import RowFamily, Shaped
from p2padmm.models.model import Solution
from p2padmm.models.row_loss import LeastSquares, RowLoss
from p2padmm.models.summary import Summary
from p2padmm.models.table_model import TableModel
from p2padmm.results.model import GoodnessOfFit
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.settings import ModelOptions
from p2padmm.table import DesignRows

# Rows are over-dispersed if Pearson's statistic is this many times its mean, and this many of its
# standard deviations above it.
_EXCESS = 1.5
_DEVIATIONS = 4.0
# Whole counts must also have Dean's score above this.
_CONFIRMING = 2.0
_DEAN = "excess", "its variance", "repeats"


class Regression(TableModel):
    """f_i is the family's loss summed over the site's rows."""

    family: RowFamily
    rows: RowLoss | LeastSquares

    def __init__(self, design: Design, options: ModelOptions, rows: DesignRows) -> None:
        coordinates = design.coordinates
        super().__init__(design, options, rows.moments.weight, design.terms, coordinates)
        gram, products, squares = normal_equations(rows.moments, coordinates, coordinates.shift)
        if self.family.quadratic:
            self.rows = LeastSquares(self.family, gram, -products, squares / 2, rows.read)
        else:
            blocks = Spool(budget.DESIGN_BYTES, rows.read())
            self.rows = RowLoss(self.family, blocks, len(gram), design.curvature, design.weight, gram)
        self.local, self.guess = self.rows, design.guess
        self.metric = symmetric(design.metric, coordinates.size)

    @classmethod
    def build(
        cls, session: Session, design: Design, options: ModelOptions, rows: DesignRows
    ) -> Steps[TableModel]:
        yield from ()
        return cls(design, options, rows)

    def row_loss(self) -> RowLoss:
        return self.rows if isinstance(self.rows, RowLoss) else self._condensed

    @cached_property
    def _condensed(self) -> RowLoss:
        """Least squares holds no rows. For --l1 cv, a few rows stand in for each fold's."""
        assert isinstance(self.rows, LeastSquares)
        return self.rows.condensed(self.options.folds, self.design.curvature, self.design.weight)

    def scores(self, point: Floats) -> Iterable[tuple[Floats, Integers | None]]:
        return self.rows.scores(point)

    def information(self, point: Floats) -> Floats:
        return self.rows.information(point)

    def figures(self, point: Floats) -> Sums:
        if not self.family.likelihood:
            return {}
        figures = self.rows.figures(point)
        if isinstance(self.rows, RowLoss) and self.has_errors and self.family.overdispersion_remedy(False):
            figures |= zip(_DEAN, self.rows.totals(point, self._for_deans_score).tolist(), strict=True)
        return figures

    def _for_deans_score(self, eta: Floats, y: Floats) -> Floats:
        mean = self.family.mean(eta)
        return np.array([(y - mean) ** 2 - y, 2 * mean * mean, y * (y - 1)])

    def summarise(self, loss: float, sums: Sums, hessian: Floats) -> Summary:
        summary = super().summarise(loss, sums, hessian)
        if summary.errors.size and self.options.errors != "scaled" and "pearson" in sums:
            summary.warnings += self._overdispersion(sums)
        return summary

    def _overdispersion(self, sums: Sums) -> Iterable[str]:
        """An event in a short exposure adds 1/μ to Pearson's statistic, which is then large even under the true model.

        So whole counts must also fail Dean's test, Σ((y − μ)² − y)/√(2·Σμ²), which has no such terms. If Σy(y − 1) is
        0 they are all 0 or 1, and cannot vary too much at all.
        """
        pearson, fractional = sums["pearson"], sums["fractions"] > 0
        # The weights of whole counts may be frequencies.
        freedom = self.freedom + (0 if fractional else max(0, self.design.weight - self.design.rows))
        if not ((remedy := self.family.overdispersion_remedy(fractional)) and freedom > 0):
            return
        if not fractional:
            excess, variance, repeats = (sums[name] for name in _DEAN)
            if not repeats or excess <= _CONFIRMING * math.sqrt(variance):
                return
        if pearson > max(_EXCESS * freedom, freedom + _DEVIATIONS * math.sqrt(2 * freedom)):
            yield (
                f"The counts are over-dispersed: they vary {pearson / freedom:.3g} times as much as the model "
                f"allows, so the standard errors are about {math.sqrt(pearson / freedom):.2g} times too small. {remedy}"
            )


class ShapedRegression(Regression):
    """Its family has a shape θ, which analyses/shape.py estimates."""

    family: Shaped
    rows: RowLoss

    def at(self, theta: float, guess: Floats) -> "ShapedRegression":
        """The same rows under another θ."""
        model, family = copy.copy(self), self.family.at(theta)
        factor = family.typical_curvature(self.design.target_mean) / self.family.typical_curvature(
            self.design.target_mean
        )
        model.family, model.guess, model.metric = family, guess, factor * self.metric
        model.local = model.rows = self.rows.under(family, factor)
        return model

    def figures(self, point: Floats) -> Sums:
        return super().figures(point) | {
            "theta slope": self.rows.total(point, self.family.theta_slope),
            "theta curvature": self.rows.total(point, self.family.theta_curvature),
        }

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        yield from super().infer(session, solution, result)
        result.part(GoodnessOfFit).theta = self.family.theta
        if result.standard_errors and (curvature := theta_derivatives(solution)[1]) > 0:
            result.part(GoodnessOfFit).theta_error = 1 / math.sqrt(curvature)


def theta_derivatives(solution: Solution) -> tuple[float, float]:
    totals = solution.summary.totals if solution.summary else {}
    if not totals.keys() >= {"theta slope", "theta curvature"}:
        raise PeerFault("a solution that says nothing of θ")
    return totals["theta slope"], totals["theta curvature"]
