"""What a check's sums say: how far their point is from the pooled optimum, and whether that is well defined."""

import math

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.linalg import dependent_columns, norm, solve, symmetric
from p2padmm.design.coordinates import Coordinates
from p2padmm.models.local import LEAST_SLACK
from p2padmm.models.model import Model
from p2padmm.session.sums import Sums
from p2padmm.solvers.subproblem import lasso

# An optimum smaller than this part of the problem's own scale counts as zero, where no relative error exists.
NEGLIGIBLE = 1e-7
# A column has lost its curvature below this part of its first. One row 1e10 times as far out as the rest leaves more.
_VANISHED = 1e-22
# Curvature along the step that has fallen to this part of its first is a sign of separation.
_FLATTENING = 1e-4
# Columns with a ratio of eigenvalues under this are alike enough for rounding to matter.
_WEAK = 1e-6
# Sums beyond this count as an overflow, since they are yet to be multiplied.
_LARGEST = 1e250


class Assessment(Struct, frozen=True):
    """A point in inner coordinates, its pooled `sums`, and the (proximal) Newton `step` from it.

    `value` and `hessian` include the regulariser, and `gradient` does not. `error` is the step's relative length,
    the larger of inside and in the user's units. `spread` is the agents' root-mean-square distance from the
    point, relative to it.
    """

    point: Floats
    sums: Sums
    value: float
    gradient: Floats
    hessian: Floats
    slack: Floats | None
    step: Floats
    error: float = math.inf
    spread: float = math.inf


def negligible_under(tolerance: float) -> float:
    """Under a tight tolerance the bar for zero rises, or rounding alone would fail the check."""
    return min(max(NEGLIGIBLE, 1e-14 / tolerance), 1e-2)


def lengths_of(point: Floats, coordinates: Coordinates, least: float) -> tuple[float, float]:
    """What errors are relative to, inside and in the user's units."""
    outer = max(norm(coordinates.to_user(point)), least / coordinates.scale.min(), 1e-150)
    return max(norm(point), least, 1e-150), outer


class Judge:
    def __init__(self, model: Model, tolerance: float, agents: int) -> None:
        self._model, self._agents = model, agents
        self._negligible = negligible_under(tolerance)

    def step(self, point: Floats, gradient: Floats, metric: Floats) -> tuple[Floats, bool]:
        """The Newton step in this metric, a proximal one under L1, and whether it was found."""
        regulariser = self._model.regulariser
        slope = gradient + regulariser.l2 * point
        if not regulariser.sparse:
            return -solve(metric, slope), True
        target, solved = lasso(metric, slope, point, regulariser.l1)
        return target - point, solved

    def assess(self, point: Floats, sums: Sums) -> Assessment:
        model, coordinates, zero = self._model, self._model.coordinates, np.zeros(len(point))
        gradient = sums["gradient"].high
        figures = (sums["value"], gradient, sums.get("hessian", 0.0), sums["scatter"])
        if not all(np.abs(part).max() < _LARGEST for part in figures):
            return Assessment(point, sums, math.inf, zero, model.metric, None, zero)
        hessian = symmetric(sums["hessian"], len(point)) if "hessian" in sums else model.metric
        hessian = hessian + np.diag(model.regulariser.l2)
        slack = symmetric(sums["slack"], len(point)) if "slack" in sums else None
        value = sums["value"] + model.regulariser.value(point)
        step, solved = self.step(point, gradient, hessian)
        if not (solved and norm(step) < 1e100):
            return Assessment(point, sums, value, gradient, hessian, slack, zero)
        unit = model.unit
        if unit is None:
            curvature = float(np.abs(hessian.diagonal()).max())
            unit = math.sqrt(abs(value) / curvature) if curvature else 0.0
        inner, outer = lengths_of(point + step, coordinates, self._negligible * unit)
        error = max(norm(step) / inner, norm(coordinates.user_move(step)) / outer)
        spread = math.sqrt(sums["scatter"] / self._agents) / outer
        return Assessment(point, sums, value, gradient, hessian, slack, step, error, spread)

    def slope(self, here: Assessment, step: Floats) -> float:
        """The objective's derivative along a step."""
        regulariser, point = self._model.regulariser, here.point
        kinks = regulariser.l1 * np.where(point == 0, np.sign(step), np.sign(point))
        return float((here.gradient + regulariser.l2 * point + kinks) @ step)

    def _used(self, here: Assessment) -> Integers:
        """The columns that L1 has not set to zero."""
        return np.flatnonzero((self._model.regulariser.l1 == 0) | (here.point + here.step != 0))

    def flat_columns(self, here: Assessment) -> list[int]:
        """The columns whose coefficients this Hessian cannot fix. Under L1 only those in use count."""
        used, model = self._used(here), self._model
        # Scaled to a unit diagonal, a column that has lost all its curvature would look sound.
        vanished = here.hessian.diagonal()[used] < _VANISHED * model.metric.diagonal()[used]
        if model.may_run_off and vanished.any():
            return [int(j) for j in used[vanished]]
        return [int(used[j]) for j in dependent_columns(here.hessian[np.ix_(used, used)])]

    def weak_columns(self) -> list[int]:
        return dependent_columns(self._model.metric + np.diag(self._model.regulariser.l2), _WEAK)

    def flattening(self, here: Assessment) -> bool:
        """Whether the loss has all but lost its curvature along the step, as it does under separation."""
        step = here.step
        return bool(step @ here.hessian @ step < _FLATTENING * (step @ self._model.metric @ step))

    def tied(self, here: Assessment) -> bool:
        """Whether the loss is flat along some direction, in which only its slack has curvature."""
        if here.slack is None:
            return False
        used = self._used(here)
        return bool(dependent_columns((here.hessian - 2 * LEAST_SLACK * here.slack)[np.ix_(used, used)], 0.0))
