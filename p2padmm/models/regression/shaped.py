"""A regression whose family has a shape θ. analyses/shape.py estimates it."""

import copy
import math

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault
from p2padmm.families.family import Shaped
from p2padmm.models.model import Solution
from p2padmm.models.regression.glm import Regression
from p2padmm.models.row_loss import RowLoss
from p2padmm.results.model import GoodnessOfFit
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums


class ShapedRegression(Regression):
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
