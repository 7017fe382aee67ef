"""The check: one sum of the gradient and Hessian at an agreed point, which shows how far that is from the optimum."""

import math
import sys
from collections.abc import Callable
from typing import Annotated, Protocol, TypeAlias

import numpy as np
from msgspec import Meta, Struct, field

from p2padmm.base.arrays import Finite, Floats, nothing
from p2padmm.base.errors import PeerFault
from p2padmm.base.linalg import norm
from p2padmm.models.local import Expansion
from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums, gram
from p2padmm.settings import SolverOptions
from p2padmm.solvers.endings import Ending, finite
from p2padmm.solvers.judge import Assessment, Judge

# No tolerance is looser than this for a fit that may be separable, whose steps stay about this long.
LOOSEST_SEPARABLE = 1e-5
# A direction along which the rows lose less than this part of what they gain proves separation.
_PROOF = 1e-13
# This much is enough once the Hessian has gone flat, when no better direction can be computed.
_LIKELY = 1e-3
# Under this error, values differ by rounding alone. And under this damping, the step is Newton's own.
_INDISTINCT = _UNDAMPED = 1e-7

# It may be infinite, but is no NaN.
Extended: TypeAlias = Annotated[float, Meta(ge=-sys.float_info.max)]
# Given the last check, the solution if the fit ends there.
Ends: TypeAlias = Callable[[Ending], Solution | None]


class Verdict(Struct, kw_only=True):
    """What every agent learns from a check. `Assessment` describes the first few.

    `slope_ahead` is the objective's derivative along `step`, and `slope_along` that along the step that led
    here, which is `escaping` if the rows gain more along it than they lose. `echo` has the totals that a `Rider` wants.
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
        return self.value <= value + 1e-13 * (abs(value) + abs(self.start_value)) or self.error < _INDISTINCT


class Rider(Protocol):
    """A solver's own sums, which ride on a check. The totals named in `wants` come back, unless the fit ends."""

    wants: tuple[str, ...]

    def sums(self, point: Floats, own: Expansion) -> Sums: ...

    def on_subtree(self, agent: int, subtree: Sums) -> None: ...


class Look(Struct, frozen=True):
    """What a check is asked. `along` is the step that led to `point`, and is tested for separation.

    The step ahead is damped by this much of the loss's slack, since Huber's Hessian may be nearly flat far out.
    """

    point: Floats
    ends: Ends | None = None
    along: Floats | None = None
    damping: float = 0.0
    rider: Rider | None = None


class Checks:
    """`iterate` gives this agent's own x_i in the user's units, where the agents' may differ.

    Once `careful` is set, sites spend more time on their gradients' last digits.
    """

    def __init__(
        self,
        session: Session,
        model: Model,
        options: SolverOptions,
        iterate: Callable[[], Floats] | None = None,
    ) -> None:
        self.session, self.model, self._iterate = session, model, iterate
        self.tolerance = min(options.tolerance, LOOSEST_SEPARABLE if model.may_run_off else math.inf)
        self.last_round = session.rounds + options.max_rounds
        self.careful = False
        self._judge = Judge(model, options.tolerance, len(session.graph))
        self._start_value = model.smooth.value(np.zeros(model.coordinates.size))
        self._lowest = math.inf

    @property
    def exhausted(self) -> bool:
        return self.session.rounds >= self.last_round

    def check(self, look: Look) -> Steps[Verdict]:
        on_subtree = look.rider.on_subtree if look.rider else None
        direction = None if look.along is None else self._direction(look.along)
        yield from self.model.approach(self.session, look.point, direction)
        verdict = yield from self.session.decide(
            self._own_sums(look), lambda total: self._verdict(look, total), Verdict, on_subtree
        )
        size = len(look.point)
        if len(verdict.step) != size or (verdict.solution and len(verdict.solution.coefficients) != size):
            raise PeerFault("a verdict of the wrong shape")
        verdict.point = look.point
        return verdict

    def _direction(self, step: Floats) -> Floats:
        """A penalised coefficient cannot run off."""
        regulariser = self.model.regulariser
        return np.where(regulariser.l1 + regulariser.l2 > 0, 0.0, step) / norm(step)

    def _own_sums(self, look: Look) -> Sums:
        local, point = self.model.smooth, look.point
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
        if look.along is not None and self.model.may_run_off:
            sums["gained"], sums["lost"] = local.escape(self._direction(look.along))
        return sums | look.rider.sums(point, own) if look.rider else sums

    def _verdict(self, look: Look, total: Sums) -> Verdict:
        judge = self._judge
        here = judge.assess(look.point, total)
        self._lowest = min(self._lowest, here.value, total["start value"])
        gained, lost = total.get("gained", 0.0), total.get("lost", 0.0)
        if (
            look.along is not None
            and math.isfinite(here.value)
            and self._proves_separation(here, gained, lost)
        ):
            raise self.model.running_off(self._direction(look.along))
        step = here.step
        if here.slack is not None and look.damping >= _UNDAMPED:
            step = judge.step(here.point, here.gradient, here.hessian + look.damping * here.slack)[0]
        verdict = Verdict(
            value=here.value,
            start_value=finite(total["start value"]) or 0.0,
            error=here.error,
            spread=here.spread,
            step=step,
            slope_ahead=finite(judge.slope(here, step)) or 0.0,
            slope_along=0.0 if look.along is None else finite(judge.slope(here, look.along)) or 0.0,
            escaping=lost < gained,
            flattening=self.model.may_run_off and judge.flattening(here),
        )
        if look.ends:
            agents, rounds = len(self.session.graph), self.session.rounds
            verdict.solution = look.ends(
                Ending(self.model, judge, here, self.tolerance, agents, rounds, self._lowest)
            )
        if look.rider and not verdict.solution and math.isfinite(here.value):
            verdict.echo = {name: total[name] for name in look.rider.wants if name in total}
        return verdict

    def _proves_separation(self, here: Assessment, gained: float, lost: float) -> bool:
        return lost < _PROOF * gained or (lost < _LIKELY * gained and bool(self._judge.flat_columns(here)))

    def conclude(self, point: Floats, ends: Ends = Ending.settled) -> Steps[Solution]:
        """End the fit at this point, whatever the check finds."""
        solution = (yield from self.check(Look(point, ends))).solution
        if solution is None:
            raise PeerFault("a last verdict with no solution")
        return solution
