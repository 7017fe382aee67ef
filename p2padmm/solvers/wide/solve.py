"""A wide model's fit, and how it ends. Each point visited is a round."""

import math
from collections.abc import Callable

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, nothing
from p2padmm.base.compact import SparseVector, packed_columns
from p2padmm.base.text import counted, listing
from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.check import LOOSEST_SEPARABLE
from p2padmm.solvers.endings import AT_FLOOR, FLOOR, finite
from p2padmm.solvers.wide.curvature import Flat
from p2padmm.solvers.wide.descent import Descended, Descent, refuse_vanished
from p2padmm.solvers.wide.questions import WHOLE, Plan, Presence, SummaryFigures, ask, steer

# Columns that no more rows have than this coincide by chance in any sparse table. That is no mistake in the model.
_RARE = 10


class _Ending(Struct):
    """A solution whose vectors travel apart, without their zeros."""

    solution: Solution
    coefficients: SparseVector
    point: SparseVector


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
        message=f"Every agent holds the pooled optimum, to a relative error of {outcome.error:.1e} (checked).",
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
    error = f"a relative error of about {outcome.error:.1e}" if finite(outcome.error) else "an unknown error"
    message = f"Not converged after {counted(descent.visits, 'round')}: the point given has {error}. Raise --max-rounds."
    if outcome.stalled:
        remedy = AT_FLOOR if outcome.error < FLOOR else model.stall_remedy([])
        message = f"Not converged: the fit stalled at {error}, and Newton steps did not lower it. {remedy}"
    solution = Solution(
        status="round_limit", message=message, coefficients=nothing(), error=finite(outcome.error)
    )
    return _Ending(
        solution, SparseVector.of(model.coordinates.to_user(descent.x)), SparseVector.of(descent.x)
    )


def _plan(model: Model, options: SolverOptions) -> Plan[_Ending]:
    tolerance = min(options.tolerance, LOOSEST_SEPARABLE if model.may_run_off else math.inf)
    descent = Descent(model, WHOLE, tolerance, options.max_rounds, strict=True)
    outcome = yield from descent.minimise(model.regulariser)
    if outcome.error <= tolerance:
        return (yield from _converged(model, descent, outcome))
    return _unconverged(model, descent, outcome)


def fit(
    session: Session,
    model: Model,
    options: SolverOptions,
    on_visit: Callable[[Floats], None] = lambda _: None,
) -> Steps[Solution]:
    """As it stands, a fit on the side."""
    ending = yield from steer(session, model, _plan(model, options), _Ending, on_visit=on_visit)
    solution, size = ending.solution, model.coordinates.size
    solution.coefficients, solution.point = ending.coefficients.whole(size), ending.point.whole(size)
    return solution


def solve(session: Session, model: Model, options: SolverOptions) -> Steps[Solution]:
    session.listener.began(model.coordinates.names, None, None)
    return fit(
        session, model, options, lambda point: session.count_round(lambda: model.coordinates.to_user(point))
    )
