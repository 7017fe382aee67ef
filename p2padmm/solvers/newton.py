"""Newton's method on the network's sums, damped by a line search. Each step is one check, and nothing else travels.

The methods with rounds between neighbours call on it too. Slow rounds look the same whether the penalty is bad or no
optimum exists, but these steps settle if there is one, and otherwise turn into a direction that proves there is none.

A model with too many columns for a Hessian takes the Newton steps of `wide/`.
"""

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.models.model import Model, Solution
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.check import Assessment, Checks, Ends, ExtraSums, Verdict
from p2padmm.solvers.endings import MOST_IDLE, gains, out_of_rounds, settled, when_exact
from p2padmm.solvers.loop import Loop, Method, warm_point

_MOST_STEPS = 500
# Within this relative error, one Newton step tells where the optimum is: its own error is about the square.
_NEAR = 0.05
_MOST_TRIALS = 60
# The damping is the part of the loss's slack that a step adds to the Hessian. As in Levenberg and Marquardt's
# method, it falls after each step, but rises after one that had to be cut to less than the part `_CUT_SHORT`.
_FIRST_DAMPING = 0.1
_CUT_SHORT = 1e-3
# Steps under separation are far longer than this, and do not shrink.
_ESCAPING_ERROR = 1e-4


class Newton(Method):
    """A round moves every agent to the same point, and `here` is its verdict. The first round's is the start."""

    here: Verdict

    def __init__(self, loop: Loop, checks: Checks, start: Floats, ends: Ends | None) -> None:
        super().__init__(loop, checks.model.coordinates.names)
        self._checks, self._start, self._ends = checks, start, ends
        self._damping, self._idle = _FIRST_DAMPING, 0

    def coefficients(self) -> Floats:
        return self._checks.model.coordinates.to_user(self.here.point)

    def iterate(self) -> Solution | None:
        return super().iterate() if hasattr(self, "here") else None

    def round(self) -> Steps[None]:
        yield from self._begin() if self.loop.done == 1 else self._step()
        exact = self.here.error <= self._checks.tolerance or not self.here.step.any()
        if exact or self._idle == MOST_IDLE or self.loop.done > _MOST_STEPS:
            self.check_at = self.loop.done

    def check(self) -> Steps[Solution]:
        """Each round was a check already, so only a fit that did not converge needs another, to say why."""
        if self.here.solution:
            return self.here.solution
        return (
            yield from self._checks.conclude(self.here.point, out_of_rounds if self.loop.spent else settled)
        )

    def _begin(self) -> Steps[None]:
        """At the start, unless 0, the fit with no features, is better."""
        check = self._checks.check
        self.here = yield from check(self._start, self._ends, damping=self._damping)
        if not (self.here.solution or self.here.no_worse(self.here.start_value)):
            self.here = yield from check(np.zeros_like(self._start), self._ends, damping=self._damping)

    def _step(self) -> Steps[None]:
        here = self.here
        if not (found := (yield from self._line_search())):
            self._idle = MOST_IDLE
            return
        there, self._damping = found
        escaping = there.escaping and there.error > _ESCAPING_ERROR
        if escaping or gains((here.value, here.error), (there.value, there.error)):
            self._idle = 0
        else:
            self._idle += 1
            self._checks.careful = True
        self.here = there

    def _line_search(self) -> Steps[tuple[Verdict, float] | None]:
        """A lower point along the step, and the damping of the step from there.

        The step is quartered until the value is no worse. A shortened step must also halve the slope, which is
        Wolfe's curvature condition, and bisection finds one that does. Else it could stop just short of one of
        Huber's kinks, where the Hessian does not yet show it, again and again.
        """
        here, short, part, long, best = self.here, 0.0, 1.0, 1.0, None
        for _ in range(_MOST_TRIALS):
            damping = min(1.0, self._damping * 4) if part < _CUT_SHORT else self._damping / 5
            there = yield from self._checks.check(
                here.point + part * here.step, self._ends, along=here.step, damping=damping
            )
            if there.solution or there.no_worse(here.value):
                best, short = (there, damping), part
                if there.solution or part == 1 or there.slope_along >= here.slope_ahead / 2:
                    break
            else:
                long = part
            part = (short + long) / 2 if short else long / 4
        return best


def solve(loop: Loop, model: Model, options: SolverOptions, start: Solution | None) -> Steps[Solution]:
    point = warm_point(model, start)
    checks = Checks(loop, model, options.tolerance)
    return loop.solve(Newton(loop, checks, model.guess if point is None else point, when_exact))


def descend(checks: Checks, start: Floats, ends: Ends | None = None) -> Steps[Verdict]:
    """The best point that Newton steps on the side reach. Raises `no_optimum` where they prove it."""
    loop = Loop(checks.session, _MOST_STEPS + 1, traced=False)
    newton = Newton(loop, checks, start, ends)
    yield from loop.rounds(newton)
    return newton.here


def _step_finds_optimum(here: Assessment) -> bool:
    """It does from nearby. It does for a quadratic too, unless the point is so far out that rounding swamps x*."""
    if not here.value <= here.sums["start value"]:
        return False
    metric = here.model.metric + np.diag(here.model.regulariser.l2)
    return here.error <= _NEAR or np.allclose(here.hessian, metric, rtol=0, atol=1e-6 * np.abs(metric).max())


class RoundChecks(Checks):
    """The checks of a method whose agents have iterates of their own, with Newton steps to tell if an optimum exists.

    `probed` is where those steps ended. `remedies` are what `out_of_rounds` takes.
    """

    probed: Verdict | None = None
    remedies: tuple[str, str | None] = ("Raise --max-rounds.", None)

    def probe(self) -> Steps[None]:
        """Find out, if that is in doubt, whether an optimum exists."""
        if self.model.may_run_off and self.probed is None:
            self.probed = yield from descend(self, np.zeros(self.model.coordinates.size))

    def after_rounds(self, point: Floats, extra: ExtraSums | None = None) -> Steps[Verdict]:
        """The verdict has a solution if these rounds were the last. Its error and rate need x*, however far off."""
        if self.loop.spent:
            yield from self.probe()
        verdict = yield from self.check(point, self._ends, extra=extra)
        if self.loop.spent and not verdict.solution and verdict.remaining > self.tolerance:
            self.probed = yield from descend(self, np.zeros(self.model.coordinates.size))
            verdict = yield from self.check(point, self._ends, extra=extra)
        if not verdict.solution and verdict.remaining <= self.tolerance:
            yield from self.probe()
            verdict.solution = yield from self.conclude(self.probed.point if self.probed else point, settled)
        return verdict

    def _ends(self, here: Assessment) -> Solution | None:
        if max(here.error, here.spread) <= self.tolerance:
            # A step can look short merely because the rounds ran so far off that the slopes underflow.
            return None if self.model.may_run_off and here.flat_columns() else settled(here)
        if not self.loop.spent or (self.model.convex and not self.probed and not _step_finds_optimum(here)):
            return None
        known = self.probed.point + self.probed.step if self.probed else None
        return out_of_rounds(here, known, *self.remedies)
