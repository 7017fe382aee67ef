"""A generalised linear model of any family, over all sites' rows."""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import islice, starmap

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.linalg import symmetric
from p2padmm.design.design import Design, normal_equations
from p2padmm.families.family import RowFamily
from p2padmm.models.model import Model
from p2padmm.models.regression.table_model import OwnRows, TableModel
from p2padmm.models.row_loss import HeldRows, LeastSquares, RowParts, Rows, held
from p2padmm.models.summary import Summary
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.settings import ModelOptions

# Rows are over-dispersed if Pearson's statistic is this many times its mean, and this many of its
# standard deviations above it.
_EXCESS = 1.5
_DEVIATIONS = 4.0


class Regression(TableModel):
    """f_i is the family's loss summed over the site's rows."""

    family: RowFamily
    rows: HeldRows | LeastSquares

    def __init__(self, design: Design, options: ModelOptions, rows: OwnRows) -> None:
        coordinates = design.coordinates
        super().__init__(design, options, rows.moments.weight, design.terms, coordinates)
        gram, products, squares = normal_equations(rows.moments, coordinates, coordinates.shift)
        if self.family.quadratic:
            self._read = rows.read
            self.rows = LeastSquares(self.family, gram, -products, squares / 2, rows.read)
        else:
            blocks = held(rows.read())
            self._read = blocks.__iter__
            self.rows = HeldRows(self.family, blocks, gram, design.curvature)
        self.local, self.metric, self.guess = (
            self.rows,
            symmetric(design.metric, coordinates.size),
            design.guess,
        )

    @classmethod
    def build(cls, session: Session, design: Design, options: ModelOptions, rows: OwnRows) -> Steps[Model]:
        yield from ()
        return cls(design, options, rows)

    def row_parts(self) -> RowParts:
        return super().row_parts() if isinstance(self.local, RowParts) else self._folded

    @cached_property
    def _folded(self) -> RowParts:
        family, size, typical = self.family, self.coordinates.size, self.design.curvature * self.design.weight
        if family.quadratic:
            from p2padmm.models.row_loss import condensed

            few = condensed(self._read(), self.folds, size)
        elif len(few := [Rows.of(*block) for block in islice(self._read(), 2)]) > 1:
            return RowParts(family, lambda: starmap(Rows.of, self._read()), size, typical)
        return RowParts(family, [Rows.joined(few, np.empty((0, size)), np.vstack)].__iter__, size, typical)

    def scores(self, point: Floats) -> Iterable[tuple[Floats, Integers | None]]:
        return self.rows.scores(point)

    def information(self, point: Floats) -> Floats:
        return self.rows.information(point)

    def figures(self, point: Floats) -> Sums:
        return self.rows.figures(point) if self.family.likelihood else {}

    def summarise(self, loss: float, sums: Sums, hessian: Floats) -> Summary:
        summary = super().summarise(loss, sums, hessian)
        if summary.errors.size and self.options.errors != "scaled" and "pearson" in sums:
            summary.warnings += self._overdispersion(sums["pearson"], sums["fractions"] > 0)
        return summary

    def _overdispersion(self, pearson: float, fractional: bool) -> Iterable[str]:
        # The weights of whole counts may be frequencies.
        freedom = self.freedom + (0 if fractional else max(0, self.design.weight - self.design.rows))
        remedy = self.family.overdispersion_remedy(fractional)
        if (
            remedy
            and freedom > 0
            and pearson > max(_EXCESS * freedom, freedom + _DEVIATIONS * math.sqrt(2 * freedom))
        ):
            yield (
                f"The counts are over-dispersed: they vary {pearson / freedom:.3g} times as much as the model "
                f"allows, so the standard errors are about {math.sqrt(pearson / freedom):.2g} times too small. {remedy}"
            )
