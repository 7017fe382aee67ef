"""Estimating the shape θ of a family that has one, as the negative binomial does.

θ is one number, and nearly independent of the coefficients. So it is found first, by Newton steps on the likelihood at
the best coefficients for each θ. Those steps keep to arithmetic and square roots, which have the same bits everywhere.
"""

import math

from p2padmm.base.errors import JointStop
from p2padmm.fit import fit
from p2padmm.models.glm import ShapedRegression, theta_derivatives
from p2padmm.models.table_model import TableModel
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions

_MOST_STEPS = 100
# The search ends with a step that changes θ by less than this part.
_SETTLED = 1e-8
# No step multiplies or divides θ by more.
_LONGEST = 5.0
# Within this part of the last θ, the two slopes tell the curvature better, since the coefficients moved with θ.
_NEAR = 0.01
# A θ of this many times the mean target adds nothing to the variance.
_AS_GOOD_AS_INFINITE = 1e8


class _Search:
    """For the θ at which the loss's slope is 0. Slopes and curvatures are against log θ."""

    def __init__(self) -> None:
        self._low, self._high, self._last = 0.0, math.inf, (math.inf, 0.0)

    def after(self, theta: float, slope: float, curvature: float) -> float:
        """The next θ to try: a Newton step, or the geometric middle of the bracket if that step would leave it.

        With slope g and curvature h, the step down is θ/(1 + g/h), the first terms of θ·exp(−g/h), and the step up is
        θ·(h + g)/(h + 2g).
        """
        (before, its_slope), self._last = self._last, (theta, slope)
        if 0 < abs(theta - before) < _NEAR * theta:
            secant = (slope - its_slope) * math.sqrt(theta * before) / (theta - before)
            curvature = secant if curvature / 4 < secant < 2 * curvature else curvature
        if slope > 0:
            self._high = theta
            proposal = theta / min(1 + slope / curvature if curvature > 0 else math.inf, _LONGEST)
        else:
            # On the way up, the loss is more nearly a quadratic in 1/θ.
            self._low, room = theta, curvature + 2 * slope
            proposal = theta * min((curvature + slope) / room if room > 0 else math.inf, _LONGEST)
        within = proposal == theta or self._low < proposal < self._high
        return proposal if within else math.sqrt(self._low * self._high)


def at_best_shape(session: Session, first: TableModel, solver: SolverOptions) -> Steps[ShapedRegression]:
    assert isinstance(first, ShapedRegression)
    model, search = first, _Search()
    for _ in range(_MOST_STEPS):
        solution, theta = (yield from fit(session, model, solver, aside=True)), model.family.theta
        if solution.status != "converged":
            raise JointStop(solution.status, solution.message)
        slope, curvature = theta_derivatives(solution)
        # From derivatives in θ to those in log θ.
        better = search.after(theta, theta * slope, theta * (slope + theta * curvature))
        if better > _AS_GOOD_AS_INFINITE * max(1.0, first.design.target_mean):
            raise JointStop("no_optimum", f"No finite optimum exists: {first.family.at_infinity}")
        model = first.at(better, solution.point)
        if abs(better - theta) <= _SETTLED * theta:
            return model
    raise JointStop("round_limit", "Not converged: θ did not settle. Check the target for extreme values.")
