"""What an agent solves alone: a quadratic plus an L1 term, and the subproblem of a round of ADMM."""

import math

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.base.linalg import inverse, norm, solve
from p2padmm.models.local import Quadratic, Regulariser, Smooth
from p2padmm.models.model import Model

_MOST_STEPS = 100
_MOST_HALVINGS = 80
_MOST_FAILURES_IN_A_ROW = 5
# A value carries about this part of its terms' size as rounding error.
_ROUNDING = 1e-13
# A correction need be no more exact than this, since the next round overwrites its error.
_CORRECTION_PRECISION = 1e-4
_MOST_CORRECTION_STEPS = 15


def lasso(hessian: Floats, gradient: Floats, start: Floats, l1: Floats) -> tuple[Floats, bool]:
    """Minimise gᵀd + ½dᵀHd + Σ l1_j·|x_j| over x = start + d. Also says whether it got there.

    With the signs fixed the problem is a linear system. A step toward its solution stops where a
    coefficient reaches zero. Once a whole step fits, the zeros whose slope beats their l1 come in: the worst
    first, and half as many as are in use. This is an active-set method, so its zeros are exact.
    """
    x = start.copy()
    free = l1 == 0
    settled = False
    for _ in range(100 + 20 * len(x)):
        moved = x - start
        slope = gradient + hessian @ moved
        signs = np.sign(x)
        entering = np.empty(0, dtype=np.intp)
        if settled:
            rounding = 1e-14 * (np.abs(gradient) + np.abs(hessian) @ np.abs(moved) + l1)
            excess = np.where(free | (x != 0), 0.0, np.abs(slope) - l1 - rounding)
            worst = np.argsort(-excess, kind="stable")[: 4 + np.count_nonzero(x) // 2]
            entering = worst[excess[worst] > 0]
            if not entering.size:
                return x, True
        while True:
            signs[entering] = -np.sign(slope[entering])
            active = np.flatnonzero(free | (signs != 0))
            step = np.zeros_like(x)
            step[active] = -solve(hessian[np.ix_(active, active)], (slope + l1 * signs)[active])
            right_way = step[entering] * signs[entering] > 0
            if right_way.all():
                break
            if entering.size == 1:
                return x, True  # Only rounding can send a lone newcomer the wrong way.
            signs[entering] = 0
            entering = entering[right_way] if right_way.any() else entering[:1]
        crossing = np.flatnonzero(~free & (x * step < 0))
        reach = -x[crossing] / step[crossing]
        length = float(reach.min(initial=1.0))
        x += length * step
        x[crossing[reach <= length]] = 0.0
        settled = length == 1.0
    return x, False


def newton_step(hessian: Floats, slope: Floats, x: Floats, regulariser: Regulariser) -> tuple[Floats, bool]:
    """The Newton step from x, a proximal one under L1, and whether it was found. L2 is in the slope and the Hessian."""
    if not regulariser.sparse:
        return -solve(hessian, slope), True
    target, solved = lasso(hessian, slope, x, regulariser.l1)
    return target - x, solved


class Subproblem:
    """Minimises f(x) + regulariser(x) + ½·dᵀQd + pullᵀd over x = anchor + d, for one pull after another.

    A damped (proximal) Newton method, started from the last answer, which keeps its Hessian for as long
    as the steps shrink fast. A solve that stops short is counted, and its answer is still no worse than its start.
    """

    def __init__(
        self, local: Smooth, regulariser: Regulariser, penalty: Floats, anchor: Floats, start: Floats
    ) -> None:
        self._local, self._regulariser, self._penalty, self._anchor = local, regulariser, penalty, anchor
        self._sparse = regulariser.sparse
        self._quadratic = isinstance(local, Quadratic)
        self._x = start
        self._refresh(start)
        self._failures_in_a_row = 0
        self.quick = local.quick and (len(anchor) <= 50 or not self._sparse)
        # Where the answer is linear in the pull, it is `base − response·pull`.
        self.linear: tuple[Floats, Floats] | None = None
        if self._quadratic and not self._sparse:
            self.linear = anchor - self._inverse @ self._slope(anchor, np.zeros(len(anchor))), self._inverse

    def _refresh(self, x: Floats) -> None:
        self._hessian = self._local.hessian(x) + self._penalty + np.diag(self._regulariser.l2)
        if not self._sparse:
            self._inverse = inverse(self._hessian)

    def _slope(self, x: Floats, pull: Floats) -> Floats:
        return self._local.gradient(x) + self._regulariser.l2 * x + self._penalty @ (x - self._anchor) + pull

    def _value(self, x: Floats, pull: Floats) -> tuple[float, float]:
        """The value, and the rounding error that it may carry."""
        move = x - self._anchor
        penalty = float(move @ self._penalty @ move) / 2
        parts = self._local.value(x), self._regulariser.value(x), penalty, float(pull @ move)
        return sum(parts), _ROUNDING * sum(abs(part) for part in parts)

    def _newton_point(self, x: Floats, slope: Floats) -> tuple[Floats, bool]:
        if self._sparse:
            return lasso(self._hessian, slope, x, self._regulariser.l1)
        return x - self._inverse @ slope, True

    def solve(self, pull: Floats) -> Floats:
        if self.linear:
            return self.linear[0] - self.linear[1] @ pull
        if self._quadratic:
            self._x, solved = self._newton_point(self._x, self._slope(self._x, pull))
        else:
            solved = self._descend(pull, _MOST_STEPS, 0.0, math.inf)
        self._local.failed_solves += not solved
        self._failures_in_a_row = 0 if solved else self._failures_in_a_row + 1
        if self._local.fallible and self._failures_in_a_row == _MOST_FAILURES_IN_A_ROW:
            raise BadInput(
                f"The local solve did not converge, {_MOST_FAILURES_IN_A_ROW} rounds in a row. Check that the "
                "objective is smooth, convex and bounded below, and that its gradient belongs to its value."
            )
        return self._x

    def correct(self, guess: Floats, pull: Floats, radius: float) -> Floats:
        """The minimiser, if a few steps from `guess` find it within `radius` of the anchor. Else the guess."""
        self._x = guess
        return (
            self._x if self._descend(pull, _MOST_CORRECTION_STEPS, _CORRECTION_PRECISION, radius) else guess
        )

    def _descend(self, pull: Floats, steps: int, precision: float, radius: float) -> bool:
        """Stops once a step is `precision` times the way come so far, or is lost in rounding.

        An old Hessian serves while each step is under a fifth of the last. Steps under a `fresh` one are halved until
        they gain 1e-4 of what the slope promised, which is Armijo's rule.
        """
        start = self._x
        value, rounding = self._value(start, pull)
        fresh, last = False, math.inf
        for _ in range(steps if math.isfinite(value) else 0):
            x = self._x
            slope = self._slope(x, pull)
            target, _ = self._newton_point(x, slope)
            length = norm(target - x)
            if length <= max(1e-14 * norm(x), precision * norm(x - start)):
                self._x = target
                return True
            if not fresh and not length < 0.2 * last:
                self._refresh(x)
                target, _ = self._newton_point(x, slope)
                fresh, length = True, norm(target - x)
            promised = float(slope @ (x - target) + self._regulariser.l1 @ (np.abs(x) - np.abs(target)))
            if promised <= rounding and fresh and length > 0.5 * last:
                return True
            for halvings in range(_MOST_HALVINGS if fresh else 1):
                part = 0.5**halvings
                trial = x + part * (target - x) if halvings else target
                reached, its_rounding = self._value(trial, pull)
                if reached <= value - 1e-4 * part * promised + rounding:
                    self._x, value, rounding = trial, reached, its_rounding
                    fresh, last = False, length if halvings == 0 else 0.0
                    break
            else:
                if fresh:
                    return False
                last = 0.0
            if not norm(self._x - self._anchor) <= radius:
                return False
        return False


class Argmin:
    """Minimises f_i(x) + factor·linearᵀx + quadratic·‖x‖² in the user's units. f_i has its share of the regulariser."""

    def __init__(self, model: Model, quadratic: float, factor: float) -> None:
        self.model, self._factor, coordinates = model, factor, model.coordinates
        to_user, zero = coordinates.to_user_matrix, np.zeros(coordinates.size)
        penalty, share = 2 * quadratic * to_user.T @ to_user, model.regulariser * model.share
        self._subproblem = Subproblem(model.smooth, share, penalty, coordinates.to_inner(zero), zero)
        self.quick = self._subproblem.quick
        # Where the answer is base + response·linear, as under least squares.
        self._affine: tuple[Floats, Floats] | None = None
        if linear := self._subproblem.linear:
            self._affine = coordinates.to_user(linear[0]), -factor * (to_user @ linear[1] @ to_user.T)

    def argmin(self, linear: Floats) -> Floats:
        if affine := self._affine:
            return affine[0] + affine[1].dot(linear)  # type: ignore[no-any-return]
        coordinates = self.model.coordinates
        return coordinates.to_user(self._subproblem.solve(self._factor * linear @ coordinates.to_user_matrix))
