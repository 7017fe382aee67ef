"""The check: one sum of the gradient and Hessian at an agreed point, which shows how far that is from the optimum.

Small residuals prove nothing, since a badly tuned method also moves slowly. But near the optimum the Newton step
−H⁻¹g is the error itself, up to its square. The root works it out in an `Assessment`, and all get its `Verdict`.
"""

import math
import sys
from collections.abc import Callable
from typing import Annotated, Protocol, TypeAlias

import numpy as np
from msgspec import Meta, Struct, field

from p2padmm.base.arrays import Finite, Floats, Integers, nothing
from p2padmm.base.errors import PeerFault
from p2padmm.base.linalg import dependent_columns, norm, solve, symmetric
from p2padmm.design.coordinates import Coordinates
from p2padmm.models.local import LEAST_SLACK, Expansion, Regulariser
from p2padmm.models.model import Model, Solution
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums, gram
from p2padmm.solvers.loop import Loop
from p2padmm.solvers.subproblem import newton_step

# No tolerance is looser than this for a fit that may be separable, whose relative steps stay about this long.
LOOSEST_SEPARABLE = 1e-5
# A direction along which the rows lose less than this part of what they gain proves separation: the rest is rounding.
PROOF = 1e-13
# This much is enough once the Hessian has gone flat, when no better direction can be computed.
_LIKELY = 1e-3
# Curvature along the step that has fallen to this part of its first is a sign of separation.
_FLATTENING = 1e-4
# A column has lost its curvature below this part of its first. One row 1e10 times as far out as the rest leaves more.
_VANISHED = 1e-22
# An optimum smaller than this part of the problem's own scale counts as zero, where no relative error exists.
_NEGLIGIBLE = 1e-7
# The value is quadratic in the error. So under this error, values differ by rounding alone.
INDISTINCT = 1e-7
# Sums beyond this count as an overflow, since they are yet to be multiplied.
_LARGEST = 1e250
# A step is corrected for curvature between these errors. Below the first, Newton's own reaches rounding.
_FAINT, _FAR = 1e-7, 0.2

# It may be infinite, but is no NaN.
Extended: TypeAlias = Annotated[float, Meta(ge=-sys.float_info.max)]


def tolerance_for(model: Model, tolerance: float) -> float:
    return min(tolerance, LOOSEST_SEPARABLE) if model.may_run_off else tolerance


def lengths_of(point: Floats, coordinates: Coordinates, unit: float, tolerance: float) -> tuple[float, float]:
    """What errors are relative to, inside and in the user's units: the point's length, or a negligible one if more.

    Rounding leaves an error of about 1e-14 units. So under a tight tolerance the bar for zero rises to
    1e-14/tolerance, or rounding alone would fail the check.
    """
    least = unit * min(max(_NEGLIGIBLE, 1e-14 / tolerance), 1e-2)
    outer = max(norm(coordinates.to_user(point)), least / coordinates.scale.min(), 1e-150)
    return max(norm(point), least, 1e-150), outer


def unpenalised(regulariser: Regulariser, step: Floats) -> Floats:
    """The part of a step that could go on for ever. A penalised coefficient cannot run off."""
    return np.where(regulariser.l1 + regulariser.l2 > 0, 0.0, step)


def _or_zero(figure: float) -> float:
    return figure if math.isfinite(figure) else 0.0


class Assessment:
    """What the pooled `sums` say of a `point` in inner coordinates. Only the root has one.

    `value` and `hessian` include the regulariser, and `gradient` does not. `step` is the (proximal) Newton step, and
    `error` its relative length, the larger of inside and in the user's units. `spread` is the agents' root-mean-square
    distance from the point, relative to it. Both are infinite where the sums overflowed, or no step was found.
    """

    def __init__(self, checks: "Checks", point: Floats, sums: Sums) -> None:
        self.checks, self.model, self.point, self.sums = checks, checks.model, point, sums
        self.value = self.error = self.spread = math.inf
        self.gradient = self.step = np.zeros(len(point))
        self.hessian = self.model.metric
        self.slack: Floats | None = None
        figures = (sums["value"], sums["gradient"].high, sums.get("hessian", 0.0), sums["scatter"])
        if all(np.abs(part).max() < _LARGEST for part in figures):
            self._assess()

    def _assess(self) -> None:
        model, point, sums = self.model, self.point, self.sums
        self.value, self.gradient = sums["value"] + model.regulariser.value(point), sums["gradient"].high
        if "hessian" in sums:
            self.hessian = symmetric(sums["hessian"], len(point))
        self.hessian = self.hessian + np.diag(model.regulariser.l2)
        if "slack" in sums:
            self.slack = symmetric(sums["slack"], len(point))
        step, solved = self._step_under(self.hessian)
        if not (solved and norm(step) < 1e100):
            return
        unit = model.unit
        if unit is None:
            # The distance over which the steepest curvature changes the objective by its own size.
            curvature = float(np.abs(self.hessian.diagonal()).max())
            unit = math.sqrt(abs(self.value) / curvature) if curvature else 0.0
        inner, outer = lengths_of(point + step, model.coordinates, unit, self.checks.tolerance)
        self.step = step
        self.error = max(norm(step) / inner, norm(model.coordinates.user_move(step)) / outer)
        self.spread = math.sqrt(sums["scatter"] / len(self.checks.session.graph)) / outer

    def _step_under(self, metric: Floats) -> tuple[Floats, bool]:
        regulariser = self.model.regulariser
        return newton_step(metric, self.gradient + regulariser.l2 * self.point, self.point, regulariser)

    def damped_step(self, damping: float) -> Floats:
        """The step under H + damping·slack, since Huber's Hessian may be nearly flat far out."""
        if self.slack is None or damping < LEAST_SLACK:
            return self.step
        return self._step_under(self.hessian + damping * self.slack)[0]

    def curved_step(self, earlier: Floats, its_hessian: Floats) -> Floats:
        """Chebyshev's step s − ½·H⁻¹·T[s, s], with what an earlier Hessian tells of the third derivative T.

        The change in the Hessian over the move d is T[d]. Write s as a·d and a rest r that is H-orthogonal to d. Then
        T[s, s] = T[d]·(2a·s − a²·d) + T[r, r], and the last is left out. Newton's steps mostly point the same way, so
        this often saves one. Far from the optimum, where the correction is large, it is not trusted.
        """
        move, step = self.point - earlier, self.step
        if (
            self.model.regulariser.sparse
            or not _FAINT < self.error < _FAR
            or not (size := move @ self.hessian @ move) > 0
        ):
            return step
        along = (step @ self.hessian @ move) / size
        bend = (
            solve(self.hessian, (self.hessian - its_hessian) @ (2 * along * step - along * along * move)) / 2
        )
        # In this norm, a correction that is shorter than the step leaves it a way down.
        return step - bend if bend @ self.hessian @ bend < _FAR**2 * (step @ self.hessian @ step) else step

    def slope(self, step: Floats) -> float:
        """The objective's derivative along a step. At a zero, L1 rises whichever way the step goes."""
        regulariser, point = self.model.regulariser, self.point
        kinks = regulariser.l1 * np.where(point == 0, np.sign(step), np.sign(point))
        return _or_zero(float((self.gradient + regulariser.l2 * point + kinks) @ step))

    def _used(self) -> Integers:
        """The columns that L1 has not set to zero."""
        return np.flatnonzero((self.model.regulariser.l1 == 0) | (self.point + self.step != 0))

    def flat_columns(self) -> list[int]:
        """The columns whose coefficients this Hessian cannot fix. Under L1 only those in use count."""
        used, model = self._used(), self.model
        # Scaled to a unit diagonal, a column that has lost all its curvature would look sound.
        vanished = self.hessian.diagonal()[used] < _VANISHED * model.metric.diagonal()[used]
        if model.may_run_off and vanished.any():
            return [int(j) for j in used[vanished]]
        return [int(used[j]) for j in dependent_columns(self.hessian[np.ix_(used, used)])]

    def flattening(self) -> bool:
        """Whether the loss has all but lost its curvature along the step, as it does under separation."""
        step = self.step
        return bool(step @ self.hessian @ step < _FLATTENING * (step @ self.model.metric @ step))

    def proves_separation(self) -> bool:
        """Whether the rows only gain along the step that led here, so that no finite optimum exists."""
        gained, lost = self.sums.get("gained", 0.0), self.sums.get("lost", 0.0)
        if not math.isfinite(self.value):
            return False
        return bool(lost < PROOF * gained or (lost < _LIKELY * gained and self.flat_columns()))

    def tied(self) -> bool:
        """Whether the loss is flat along some direction, in which only its slack has curvature.

        The Hessian holds `LEAST_SLACK` of the slack. Less twice that, it is indefinite in just that case.
        """
        if self.slack is None:
            return False
        used = self._used()
        return bool(dependent_columns((self.hessian - 2 * LEAST_SLACK * self.slack)[np.ix_(used, used)], 0.0))


# Given a check's assessment, the solution if the fit ends there. `endings` has them.
Ends: TypeAlias = Callable[[Assessment], Solution | None]


class Verdict(Struct, kw_only=True):
    """What every agent learns from a check. `Assessment` describes the first few; `start_value` is the value at 0.

    `slope_ahead` is the objective's derivative along `step`, and `slope_along` that along the step that led
    here, which is `escaping` if the rows gain more along it than they lose. `echo` has the totals that `ExtraSums` wants.
    """

    value: Extended
    start_value: Finite
    error: Extended
    spread: Extended
    step: Floats
    slope_ahead: Finite
    slope_along: Finite
    escaping: bool
    flattening: bool
    echo: dict[str, Floats] = field(default_factory=dict)
    solution: Solution | None = None
    point: Floats = field(default_factory=nothing)

    @property
    def remaining(self) -> float:
        return max(self.error, self.spread)

    def no_worse(self, value: float) -> bool:
        """Whether its value is at most `value`, as far as rounding lets one tell."""
        return self.value <= value + 1e-13 * (abs(value) + abs(self.start_value)) or self.error < INDISTINCT


class ExtraSums(Protocol):
    """A method's own sums, which a check adds up with its own, at no cost in exchanges.

    The totals named in `wants` come back to all agents, unless the fit ends.
    """

    wants: tuple[str, ...]

    def sums(self, point: Floats, own: Expansion) -> Sums: ...

    def on_subtree(self, agent: int, total: Sums) -> None:
        """Hears the total of each child's subtree, and of this agent's own."""


class Checks:
    """The checks of one solve. `iterate` gives this agent's own x_i in the user's units, where the agents' may differ.

    Once `careful` is set, sites spend more time on their gradients' last digits. At the root, `lowest` is the
    least value that any check has seen.
    """

    def __init__(
        self, loop: Loop, model: Model, tolerance: float, iterate: Callable[[], Floats] | None = None
    ) -> None:
        self.loop, self.session, self.model, self._iterate = loop, loop.session, model, iterate
        self.tolerance = tolerance_for(model, tolerance)
        self.careful, self.lowest = False, math.inf
        # At the root: the last point, and the Hessian there.
        self._last: tuple[Floats, Floats] | None = None
        self._start_value = model.smooth.value(np.zeros(model.coordinates.size))

    def check(
        self,
        point: Floats,
        ends: Ends | None = None,
        *,
        along: Floats | None = None,
        damping: float = 0.0,
        extra: ExtraSums | None = None,
    ) -> Steps[Verdict]:
        """`along` is the step that led to `point`, and is tested for separation. `damping` is for the step ahead."""
        direction = None if along is None else unpenalised(self.model.regulariser, along) / norm(along)

        def decide(total: Sums) -> Verdict:
            here = Assessment(self, point, total)
            self.lowest = min(self.lowest, here.value, total["start value"])
            if direction is not None and here.proves_separation():
                raise self.model.running_off(direction)
            verdict = self._verdict(here, along, damping)
            verdict.solution = ends(here) if ends else None
            if extra and not verdict.solution and math.isfinite(here.value):
                verdict.echo = {name: total[name] for name in extra.wants if name in total}
            return verdict

        yield from self.model.approach(self.session, point, direction)
        own = self._own_sums(point, direction, extra)
        verdict = yield from self.session.decide(own, decide, Verdict, extra.on_subtree if extra else None)
        size = len(point)
        if len(verdict.step) != size or (verdict.solution and len(verdict.solution.coefficients) != size):
            raise PeerFault("a verdict of the wrong shape")
        verdict.point = point
        return verdict

    def conclude(self, point: Floats, ends: Callable[[Assessment], Solution]) -> Steps[Solution]:
        """End the fit at this point, whatever the check finds."""
        solution = (yield from self.check(point, ends)).solution
        if solution is None:
            raise PeerFault("a last verdict with no solution")
        return solution

    def _own_sums(self, point: Floats, direction: Floats | None, extra: ExtraSums | None) -> Sums:
        local = self.model.smooth
        own = local.expand(point, self.careful)
        offset = (
            self._iterate() - self.model.coordinates.to_user(point) if self._iterate else np.zeros(len(point))
        )
        sums: Sums = {
            "value": own.value,
            "start value": self._start_value,
            "gradient": own.gradient,
            "offset": offset,
            "scatter": offset @ offset,
            "failed solves": local.failed_solves,
        } | self.model.figures(point)
        if own.hessian is not None:
            sums["hessian"] = gram(own.hessian)
        if own.slack is not None:
            sums["slack"] = gram(own.slack)
        if direction is not None and self.model.may_run_off:
            sums["gained"], sums["lost"] = local.escape(direction)
        return sums | extra.sums(point, own) if extra else sums

    def _verdict(self, here: Assessment, along: Floats | None, damping: float) -> Verdict:
        step, last, self._last = here.damped_step(damping), self._last, (here.point, here.hessian)
        if along is not None and last and here.slack is None and self.model.exact_hessian:
            step = here.curved_step(*last)
        return Verdict(
            value=here.value,
            start_value=_or_zero(here.sums["start value"]),
            error=here.error,
            spread=here.spread,
            step=step,
            slope_ahead=here.slope(step),
            slope_along=0.0 if along is None else here.slope(along),
            escaping=here.sums.get("lost", 0.0) < here.sums.get("gained", 0.0),
            flattening=self.model.may_run_off and here.flattening(),
        )
