"""Newton's method on the network's sums, damped by a line search. Each step is one check, and nothing else travels.

The other solvers call on it too. Slow rounds look the same whether the penalty is bad or no optimum exists,
but these steps settle if there is one, and otherwise turn into a direction that proves there is none.
"""

from collections.abc import Callable

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats
from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.check import Checks, Ends, Look, Verdict
from p2padmm.solvers.endings import Ending

_MOST_STEPS = 500
_MOST_TRIALS = 60
# So many steps in a row that neither halve the error nor lower the value mean that the fit has stalled.
_MOST_IDLE = 8
_FIRST_DAMPING = 0.1
# A step cut to less than this part was far too long, so the next is damped more.
_CUT_SHORT = 1e-3
# Steps under separation are far longer than this, and do not shrink.
_ESCAPING_ERROR = 1e-4
# A fit on the side must be good enough to compare, and must not stall at the arithmetic's floor.
_REFIT_TOLERANCES = 1e-10, 1e-6


def when_exact(ending: Ending) -> Solution | None:
    return ending.settled() if ending.here.error <= ending.tolerance else None


def _line_search(
    checks: Checks, here: Verdict, damping: float, ends: Ends | None
) -> Steps[tuple[Verdict, float] | None]:
    """A lower point along the step, and the damping of the step from there.

    A shortened step must also halve the slope. Else it could stop just short of one of Huber's kinks,
    where the Hessian does not yet show it, again and again.
    """
    short, part, long, best = 0.0, 1.0, 1.0, None
    for _ in range(_MOST_TRIALS):
        next_damping = min(1.0, damping * 4) if part < _CUT_SHORT else damping / 5
        there = yield from checks.check(Look(here.point + part * here.step, ends, here.step, next_damping))
        if there.solution or there.no_worse(here.value):
            best, short = (there, next_damping), part
            if there.solution or part == 1 or there.slope_along >= here.slope_ahead / 2:
                break
        else:
            long = part
        part = (short + long) / 2 if short else long / 4
    return best


def descend(
    checks: Checks,
    start: Floats,
    ends: Ends | None = None,
    most_steps: int = _MOST_STEPS,
    on_point: Callable[[Floats], None] = lambda _: None,
) -> Steps[Verdict]:
    """The best point that the steps reach. Raises `no_optimum` where they prove it."""
    damping, idle = _FIRST_DAMPING, 0
    here = yield from checks.check(Look(start, ends, damping=damping))
    if not (here.solution or here.no_worse(here.start_value)):
        here = yield from checks.check(Look(np.zeros_like(start), ends, damping=damping))
    on_point(here.point)
    for _ in range(min(most_steps, _MOST_STEPS)):
        if here.error <= checks.tolerance or idle == _MOST_IDLE or not here.step.any():
            break
        if not (found := (yield from _line_search(checks, here, damping, ends))):
            break
        there, damping = found
        gaining = there.error < here.error / 2 or there.value < here.value - 1e-12 * abs(here.value)
        idle = 0 if gaining or (there.escaping and there.error > _ESCAPING_ERROR) else idle + 1
        checks.careful |= idle > 0
        here = there
        on_point(here.point)
    return here


def solve(session: Session, model: Model, options: SolverOptions) -> Steps[Solution]:
    """Each point that the line search accepts is a round, and the model's guess is the first."""
    checks = Checks(session, model, options)
    session.listener.began(model.coordinates.names, None, None)
    last = yield from descend(
        checks,
        model.guess,
        # The point that is being checked is the next round's.
        lambda ending: when_exact(structs.replace(ending, rounds=ending.rounds + 1)),
        options.max_rounds - 1,
        lambda point: session.count_round(lambda: model.coordinates.to_user(point)),
    )
    if last.solution:
        return last.solution
    if checks.exhausted:
        return (
            yield from checks.conclude(last.point, lambda end: end.out_of_rounds(None, "Raise --max-rounds."))
        )
    return (yield from checks.conclude(last.point))


def on_the_side(options: SolverOptions) -> SolverOptions:
    tightest, loosest = _REFIT_TOLERANCES
    return SolverOptions(tolerance=min(max(options.tolerance, tightest), loosest))


def refit(session: Session, options: SolverOptions, model: Model) -> Steps[Solution]:
    """A fit on the side, from the model's guess. It is no part of the rounds or of their trace."""
    checks = Checks(session, model, on_the_side(options))
    last = yield from descend(checks, model.guess, when_exact)
    return last.solution or (yield from checks.conclude(last.point))
