"""A wide model's fit, and how it ends. Each point visited is a round."""

import math

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, nothing
from p2padmm.base.compact import SparseVector, packed_columns
from p2padmm.base.errors import PeerFault
from p2padmm.base.text import listing
from p2padmm.models.model import Model, Solution
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.check import tolerance_for
from p2padmm.solvers.endings import (
    average_rate,
    converged_message,
    finite,
    out_of_rounds_message,
    stalled_message,
)
from p2padmm.solvers.loop import Loop, Method, warm_point
from p2padmm.solvers.wide.curvature import Flat
from p2padmm.solvers.wide.descent import Descended, Descent, refuse_vanished
from p2padmm.solvers.wide.questions import WHOLE, Plan, Presence, SummaryFigures, Turns, Visit, ask

# Columns that no more rows have than this coincide by chance in any sparse table. That is no mistake in the model.
_RARE = 10


class _Ending(Struct):
    """A solution whose vectors travel apart, without their zeros."""

    solution: Solution
    coefficients: SparseVector
    point: SparseVector
    best_point: SparseVector | None = None


def _ties(model: Model, flat: Flat | None) -> Plan[list[str]]:
    """The warning for an optimum that is not unique, unless that is `singular`."""
    if not flat or model.row_loss().family.has_slack:
        return [model.tie_warning] if flat and model.tie_warning else []
    if model.may_run_off:
        yield from refuse_vanished(model, flat.direction)
    features = np.array([j for j in flat.columns if j >= model.coordinates.intercepts], np.int64)
    if not (model.regulariser.sparse and len(features)):
        raise model.singular(flat.columns)
    present = (yield from ask(Presence(WHOLE, packed_columns(features, model.coordinates.size))))["rows"]
    if np.count_nonzero(present > _RARE) > 1:
        raise model.singular(features[present > _RARE].tolist())
    return [
        f"The rare columns {listing([model.coordinates.names[j] for j in features])} coincide in these rows, so "
        "other coefficients for them fit equally well. Add --l2 to share them out evenly."
    ]


def _converged(model: Model, descent: Descent, outcome: Descended) -> Plan[_Ending]:
    warnings, point = (yield from _ties(model, outcome.flat)), descent.x + outcome.step
    loss = descent.sums["loss"] + float(descent.sums["gradient"] @ outcome.step)
    solution = Solution(
        status="converged",
        message=converged_message(model, outcome.error),
        coefficients=nothing(),
        error=outcome.error,
        checked=True,
        loss=loss,
        objective=loss + model.regulariser.value(point),
        summary=model.summarise(loss, (yield from ask(SummaryFigures(WHOLE))), nothing()),
        warnings=warnings,
    )
    coefficients = model.coordinates.to_user_exactly(descent.x, outcome.step)
    return _Ending(solution, SparseVector.of(coefficients), SparseVector.of(point))


def _unconverged(model: Model, descent: Descent, outcome: Descended) -> _Ending:
    if outcome.stalled:
        message = stalled_message(model, outcome.error, descent.tolerance, [])
    else:
        message = out_of_rounds_message(descent.visits, outcome.error, "Raise --max-rounds.")
    solution = Solution(
        status="round_limit", message=message, coefficients=nothing(), error=finite(outcome.error)
    )
    to_user = model.coordinates.to_user
    best = SparseVector.of(to_user(descent.x + outcome.step)) if math.isfinite(outcome.error) else None
    return _Ending(solution, SparseVector.of(to_user(descent.x)), SparseVector.of(descent.x), best)


def _plan(model: Model, descent: Descent) -> Plan[_Ending]:
    outcome = yield from descent.minimise(model.regulariser)
    if outcome.error <= descent.tolerance:
        return (yield from _converged(model, descent, outcome))
    return _unconverged(model, descent, outcome)


class WideNewton(Method):
    """A round is a visit, and the turns that it takes to choose the next. The plan itself judges each point."""

    def __init__(self, loop: Loop, model: Model, tolerance: float, start: Floats | None) -> None:
        super().__init__(loop, model.coordinates.names)
        descent = Descent(model, WHOLE, tolerance_for(model, tolerance), loop.limit, strict=True, start=start)
        self._coordinates, self._point = model.coordinates, descent.x
        self._turns = Turns(loop.session, model, _plan(model, descent), _Ending)

    def _next_visit(self) -> Visit | None:
        return next((question for question in self._turns.questions if isinstance(question, Visit)), None)

    def round(self) -> Steps[None]:
        turns = self._turns
        if self.loop.done == 1:
            yield from turns.begin()
        if (visit := self._next_visit()) is None:
            raise PeerFault("a round with no point to visit")
        self._point = visit.point.whole(self._coordinates.size)
        yield from turns.answer()
        while turns.questions and self._next_visit() is None:
            yield from turns.answer()
        if not turns.questions:
            self.check_at = self.loop.done

    def coefficients(self) -> Floats:
        return self._coordinates.to_user(self._point)

    def check(self) -> Steps[Solution]:
        yield from ()
        ending, size = self._turns.outcome, self._coordinates.size
        solution = ending.solution
        solution.coefficients, solution.point = ending.coefficients.whole(size), ending.point.whole(size)
        if ending.best_point:
            solution.best_point = ending.best_point.whole(size)
        if ending.best_point or solution.status == "converged":
            # All agents visit the same points, and `math` sums in order, so all get the same bits.
            optimum = solution.best_point if ending.best_point else solution.coefficients
            error = math.dist(self.coefficients(), optimum) / (math.hypot(*optimum) or 1.0)
            solution.rate = average_rate(error, self.loop.done)
        return solution


def solve(loop: Loop, model: Model, options: SolverOptions, start: Solution | None) -> Steps[Solution]:
    return loop.solve(WideNewton(loop, model, options.tolerance, warm_point(model, start)))
