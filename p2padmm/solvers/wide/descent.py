"""Proximal Newton steps on a working set: the columns in use, and those whose slope most exceeds their L1.

Each visit sums the whole gradient, so no column is overlooked. Only the set's curvature is ever summed.

`newton.py` is the same method on all columns. The two share the step, the error, the rule for a stall and the endings,
and tests/models/wide holds their answers equal. The line searches differ because their costs do. There a trial point is a
whole check, which ends the fit if it is exact. Here a gradient may have a million entries, so one short sum tries a
dozen lengths by their values alone.
"""

import math
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.compact import SparseVector
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.linalg import norm
from p2padmm.models.local import LEAST_SLACK, Regulariser
from p2padmm.models.model import Model
from p2padmm.session.sums import Sums
from p2padmm.solvers.check import INDISTINCT, PROOF, lengths_of, unpenalised
from p2padmm.solvers.endings import MOST_IDLE, gains
from p2padmm.solvers.wide.curvature import Flat, GrowingHessian, Operator, Problem, Step, violation
from p2padmm.solvers.wide.questions import (
    PARTS,
    WHOLE,
    Escape,
    LineValues,
    Plan,
    Question,
    Visit,
    Weights,
    ask,
    denoised,
)

# A working set up to this size has its Hessian summed. A larger one is known by products.
MOST_DENSE = 512
# So few columns are all in the set from the start, and at least so many violators join it at a time.
_FEW = 50
# Under this relative length a step is tried whole, before any line search.
_SHORT = 0.3
# A step whose curvature is under this part of its columns' own may be rounding along a flat direction.
_FLAT = 1e-10
# A line search tries so many sets of lengths, each shorter than the last.
_MOST_SEARCHES = 6
# Under separation each Newton step moves some predictors by about 1, and a coefficient by no less than this.
_RUNNING = 1e-3
# Rows that lose less than this part of what they gain show separation, once the curvature along the direction has
# fallen to the part `_ESCAPED` of a typical row's.
_LIKELY, _ESCAPED = 1e-4, 1e-10
# Along a direction that a probe found flat, the probe's own error leaves less curvature than this.
_VANISHED = 1e-4


class Descended(NamedTuple):
    """The optimum is `step` from the last point visited, whose relative `error` that is."""

    step: Floats
    error: float
    flat: Flat | None = None
    stalled: bool = False


class Descent:
    """It starts where its last `minimise` ended. A fit that is not `strict` serves predictions alone.

    `sums` are those of the last visit, at `x`.
    """

    def __init__(
        self,
        model: Model,
        fold: int,
        tolerance: float,
        most_visits: int,
        *,
        strict: bool,
        start: Floats | None = None,
    ) -> None:
        self._model, self._fold, self.tolerance, self._strict = model, fold, tolerance, strict
        self._size, family = model.coordinates.size, model.row_loss().family
        self._quadratic, self._most_visits = family.quadratic, most_visits
        self._damping = 0.1 if family.has_slack else LEAST_SLACK
        self._has_slack, self._most_dense = family.has_slack, MOST_DENSE
        self._matrix = GrowingHessian(fold, self._size)
        self._operator: Operator | None = None
        self._least: float | None = None
        self.x, self.visits = np.zeros(self._size) if start is None else start, 0
        self.sums: Sums = {}

    def minimise(self, regulariser: Regulariser) -> Plan[Descended]:
        self._regulariser, self._operator = regulariser, None
        self._last_visit = self.visits + self._most_visits
        if not self.sums:
            yield from self._begin()
        first, idle = norm(self._violation()), 0
        while True:
            before = self._value, norm(self._violation())
            outcome = yield from self._newton(before[1] / (first or 1.0))
            if outcome.error <= self.tolerance and (self._damping == LEAST_SLACK or not self._strict):
                return outcome
            if self._spent or idle == MOST_IDLE or not (yield from self._advance(outcome)):
                return outcome._replace(stalled=not self._spent, error=outcome.error + self._undamped_doubt)
            idle = 0 if gains(before, (self._value, norm(self._violation()))) else idle + 1

    def _begin(self) -> Plan[None]:
        """At the start, unless 0, the fit with no features, is better."""
        yield from self._visit(self.x)
        if self.x.any() and not self._spent:
            zero = SparseVector.of(np.zeros(self._size))
            if not self._value <= (yield from ask(LineValues(self._fold, zero, zero)))["0"]:
                yield from self._visit(np.zeros(self._size))
        if not math.isfinite(self._value):
            raise BadInput("The loss overflows at the start. Check the offset, and the target's size.")

    @property
    def _spent(self) -> bool:
        return self.visits >= self._last_visit

    @property
    def _undamped_doubt(self) -> float:
        """A damped step is too short to tell the error."""
        return 0.0 if self._damping == LEAST_SLACK else math.inf

    @property
    def _value(self) -> float:
        value = self.sums["loss"] + self._regulariser.value(self.x)
        return float(value) if np.isfinite(self.sums["gradient"]).all() else math.nan

    def _slope(self) -> Floats:
        return np.asarray(self.sums["gradient"] + self._regulariser.l2 * self.x)

    def _violation(self) -> Floats:
        return violation(self.x, self._slope(), self._regulariser.l1)

    def _in_use(self) -> Integers:
        everything = self._size <= _FEW
        return np.flatnonzero((self._regulariser.l1 == 0) | (self.x != 0) | everything)

    def _visit(self, point: Floats) -> Plan[None]:
        """Where the curvature changes, that of the columns in use comes with the gradient."""
        self.x, self.visits = point, self.visits + 1
        questions: list[Question] = [Visit(self._fold, SparseVector.of(point), self._damping)]
        if not self._quadratic:
            self._matrix, self._operator = GrowingHessian(self._fold, self._size), None
        if len(used := self._in_use()) <= self._most_dense and (block := self._matrix.question(used)):
            questions.append(block)
        self.sums, *blocks = yield questions
        for total in blocks:
            self._matrix.take(total)

    def _working_set(self) -> tuple[Integers, int]:
        """Its columns, and how many violators there are. It grows faster where a gradient costs more than its rows."""
        used, excess = self._in_use(), np.abs(self._violation())
        excess[used] = 0.0
        violators = np.flatnonzero(excess > 1e-13 * self._regulariser.l1)
        room = max(_FEW, len(used) // 3, self._size // 1000) if len(used) < MOST_DENSE else len(used)
        worst = violators[np.argsort(-excess[violators], kind="stable")[:room]]
        return np.sort(np.append(used, worst)), len(violators)

    def _newton(self, progress: float) -> Plan[Descended]:
        """`progress` is the part of the first violation that is left.

        A step by products only cuts its residual to the part `forcing`. The root of the progress keeps convergence
        superlinear, as in any inexact Newton method. While violators are still joining, a rough step will do.
        """
        columns, violators = self._working_set()
        complete = len(columns) == len(self._in_use()) + violators
        if len(columns) <= self._most_dense:
            return (yield from self._by_matrix(columns, complete))
        forcing = 1e-9 if self._quadratic else min(0.1, math.sqrt(progress))
        if self._regulariser.sparse:
            forcing = max(forcing, min(0.1, 10 * violators / len(columns)), 1e-4)
        return (yield from self._by_products(columns, complete, forcing))

    def _problem(self, columns: Integers) -> Problem:
        l1, l2 = self._regulariser.l1, self._regulariser.l2
        return Problem(self.x[columns], self._slope()[columns], Regulariser(l1[columns], l2[columns]))

    def _lengths(self, point: Floats) -> tuple[float, float]:
        return lengths_of(point, self._model.coordinates, self._model.unit or 0.0, self.tolerance)

    def _widened(self, columns: Integers, values: Floats) -> Floats:
        whole = np.zeros(self._size)
        whole[columns] = values
        return whole

    def _outcome(self, columns: Integers, step: Step, complete: bool) -> Descended:
        move = self._widened(columns, step.move)
        flat = step.flat and step.flat._replace(direction=self._widened(columns, step.flat.direction))
        (inside, outside), user_move = self._lengths(self.x + move), self._model.coordinates.user_move(move)
        error = max((norm(move) + step.doubt[0]) / inside, (norm(user_move) + step.doubt[1]) / outside)
        # Violators that found no room can only add to it.
        return Descended(move, error if complete else max(error, 2 * self.tolerance), flat)

    def _by_matrix(self, columns: Integers, complete: bool) -> Plan[Descended]:
        matrix = self._matrix
        if block := matrix.question(columns):
            matrix.take((yield from ask(block)))
        problem = self._problem(matrix.columns)
        step = matrix.step(problem)
        outcome = self._outcome(matrix.columns, step, complete)
        if step.curvature < _FLAT or (self._strict and outcome.error <= self.tolerance):
            examined = self._outcome(matrix.columns, matrix.examined(problem, step), complete)
            if examined.error <= self.tolerance and self._is_level(outcome.step):
                return examined
        return outcome

    def _is_level(self, step: Floats) -> bool:
        """Along a flat direction of the loss, L1 may still fall."""
        l1 = self._regulariser.l1
        gain = l1 @ (np.abs(self.x) - np.abs(self.x + step)) - self._slope() @ step
        return bool(gain <= max(self.tolerance, 1e-12) * (abs(self._value) + l1 @ np.abs(step)) + 1e-300)

    def _by_products(self, columns: Integers, complete: bool, forcing: float) -> Plan[Descended]:
        operator = self._operator
        if operator is None or not np.array_equal(operator.columns, columns):
            operator = Operator(self._fold, self._model.coordinates, columns, self._regulariser.l2)
            operator.least = self._least or operator.least
            operator.take((yield from ask(operator.question())))
            self._operator = operator
        problem, (inside, outside) = self._problem(columns), self._lengths(self.x)
        step = yield from operator.step(
            problem, forcing, (self.tolerance * inside / 3, self.tolerance * outside / 3)
        )
        if self._strict and self._outcome(columns, step, complete).error <= self.tolerance:
            step = yield from operator.examined(problem, step)
            self._least = operator.least
        # Products that have cost more than the matrix would mean columns that are nearly collinear.
        if self._fold == WHOLE and len(columns) <= min(operator.products, MAX_COLUMNS):
            self._most_dense = MAX_COLUMNS
        return self._outcome(columns, step, complete)

    def _advance(self, outcome: Descended) -> Plan[bool]:
        """Move along the step, if any part of it gains.

        The damping falls tenfold with each step, and rises as much after one that had to be cut by more than half.
        """
        start, sums, value, step = self.x, self.sums, self._value, outcome.step
        allowed, damping = value + 1e-13 * abs(value), self._damping
        whole = self._quadratic or outcome.error < _SHORT
        self._damping = LEAST_SLACK if outcome.error <= self.tolerance else max(damping / 10, LEAST_SLACK)
        if whole:
            yield from self._visit(start + step)
        if not (whole and (self._value <= allowed or (outcome.error < INDISTINCT and not self._has_slack))):
            if self._spent:
                self.x, self.sums = start, sums
                return False
            part = yield from _line_search(self._fold, self._regulariser, start, step, allowed)
            if self._has_slack and part < 0.5:
                self._damping = min(1.0, max(10 * damping, 1e-4))
            elif not part:
                self.x, self.sums = start, sums
                return False
            yield from self._visit(start + part * step)
        if self._model.may_run_off and self.visits > 3:
            yield from _refuse_escape(self._model, self._fold, self._regulariser, step)
        return True


def _line_search(
    fold: int, regulariser: Regulariser, start: Floats, step: Floats, allowed: float
) -> Plan[float]:
    """The best part of the step, or 0 if none has a value that is `allowed`."""
    for search in range(_MOST_SEARCHES):
        longest = float(PARTS[-1] / 2) ** search
        losses = yield from ask(LineValues(fold, SparseVector.of(start), SparseVector.of(longest * step)))
        parts = longest * PARTS
        values = np.array([*losses.values()]) + [regulariser.value(start + part * step) for part in parts]
        if values[best := np.nan_to_num(values, nan=np.inf).argmin()] <= allowed:
            return float(parts[best])
    return 0.0


def _refuse_escape(model: Model, fold: int, regulariser: Regulariser, step: Floats) -> Plan[None]:
    """Raise `no_optimum` if the step proves it."""
    direction = unpenalised(regulariser, step)
    if np.abs(model.coordinates.user_move(direction) * model.coordinates.scale).max() < _RUNNING:
        return
    total, weights = yield [Escape(fold, SparseVector.of(direction)), Weights(fold)]
    flat = _curvature_left(model, total, weights) < _ESCAPED
    for (gained, lost), along in ((total["denoised"], denoised(direction)), (total["as it is"], direction)):
        if lost < (_LIKELY if flat else PROOF) * gained:
            raise model.running_off(along)


def refuse_vanished(model: Model, direction: Floats) -> Plan[None]:
    """Raise `no_optimum` if this direction is flat because its rows have run far out, and not by collinearity."""
    direction = unpenalised(model.regulariser, direction)
    for along in (direction, -direction) if direction.any() else ():
        total, weights = yield [Escape(WHOLE, SparseVector.of(along)), Weights(WHOLE)]
        gained, lost = total["as it is"]
        if lost < gained / 10 and _curvature_left(model, total, weights) < _VANISHED:
            raise model.running_off(along)


def _curvature_left(model: Model, total: Sums, weights: Sums) -> float:
    """As a part of a typical row's."""
    typical = model.row_loss().typical / weights["fitted"] * total["length"]
    return float(total["curvature"] / typical) if typical > 0 else 1.0
