"""How a smooth fit ends: when it counts as stalled, and the solution that its last check gives, or why there is none."""

import math

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput, Status
from p2padmm.base.linalg import dependent_columns, norm
from p2padmm.base.text import counted
from p2padmm.models.model import Model, Solution
from p2padmm.solvers.check import Assessment

# An error that stalls under this is the floor of any arithmetic.
FLOOR = 1e-12
_AT_FLOOR = "That is as exact as the arithmetic gets: raise --tolerance."
# So many Newton steps in a row with no gain mean that the fit has stalled.
MOST_IDLE = 8
# Columns with a ratio of eigenvalues under this are alike enough for rounding to matter.
_WEAK = 1e-6


def finite(figure: float) -> float | None:
    return figure if math.isfinite(figure) else None


def average_rate(error: float, rounds: int) -> float | None:
    """The paper's ρ̄_k: the kth root of the relative error after k rounds."""
    return finite(error ** (1 / max(rounds, 1)))


def gains(before: tuple[float, float], after: tuple[float, float], least: float = 1e-12) -> bool:
    """Whether a step, from one (value, error) to another, halved the error or lowered the value by the part `least`.

    Either will do. Far from the optimum the error need not fall, and near it the value's fall is lost in rounding.
    """
    return after[1] < before[1] / 2 or after[0] < before[0] - least * abs(before[0])


# The words of each ending, which wide models share.


def _described(error: float) -> str:
    return f"a relative error of about {error:.1e}" if math.isfinite(error) else "an unknown error"


def converged_message(model: Model, error: float) -> str:
    how = "checked" if model.exact_hessian else "by an estimate from differences of gradients"
    proviso = "" if model.convex else " if the sites' functions are convex"
    return f"Every agent holds the pooled optimum{proviso}, to a relative error of {error:.1e} ({how})."


def stalled_message(model: Model, error: float, tolerance: float, weak: list[int]) -> str:
    # Under weak columns the error is itself rounding, and falls on either side of `FLOOR` by chance.
    remedy = _AT_FLOOR if tolerance < error < FLOOR and not weak else model.stall_remedy(weak)
    return (
        f"Not converged: the fit stalled at {_described(error)}, and Newton steps did not lower it. {remedy}"
    )


def out_of_rounds_message(rounds: int, error: float, remedy: str, spread: float | None = None) -> str:
    apart = "" if spread is None else f", and the agents differ from it by {spread:.1e}"
    return f"Not converged after {counted(rounds, 'round')}: the point given has {_described(error)}{apart}. {remedy}"


# The endings of a check. They run at the root.


def when_exact(here: Assessment) -> Solution | None:
    return settled(here) if here.error <= here.checks.tolerance else None


def settled(here: Assessment) -> Solution:
    """The steps lead no further. That is the optimum, unless it is not unique or not within the tolerance."""
    model, tolerance, lowest = here.model, here.checks.tolerance, here.checks.lowest
    flat = here.flat_columns() if here.slack is None else []
    # Alone, a flat column of a convex model is no collinearity: its rows have run far out.
    if len(flat) > (1 if model.convex else 0):
        raise model.singular(flat)
    if flat or here.error > tolerance:
        return _stalled(here)
    scale = abs(lowest) + abs(here.sums["start value"])
    if not model.convex and here.value > lowest + max(1e-6, tolerance) * scale + 1e-9:
        raise BadInput(
            "The rounds did not converge to a minimum: the summed gradient is zero at a point whose value is "
            "not the lowest seen. Check that each objective is convex, and that its gradient belongs to its value."
        )
    return _converged(here)


def out_of_rounds(
    here: Assessment,
    known: Floats | None = None,
    remedy: str = "Raise --max-rounds.",
    if_diverged: str | None = None,
) -> Solution:
    """`known` is the optimum in inner coordinates, if Newton steps have found it.

    `if_diverged` replaces the `remedy` where the agents are farther from the optimum than 0 is.
    """
    to_user = here.model.coordinates.to_user
    point, optimum = to_user(here.point), to_user(here.point + here.step if known is None else known)
    error = here.error if known is None or not norm(optimum) else norm(point - optimum) / norm(optimum)
    if max(here.error, here.spread) < FLOOR:
        remedy = _AT_FLOOR
    elif if_diverged and not _distance(here, optimum) <= 1:
        remedy = if_diverged
    message = out_of_rounds_message(here.checks.loop.done, error, remedy, here.spread)
    return _solution(here, "round_limit", message, point, error, optimum)


def _converged(here: Assessment) -> Solution:
    """The result is the stepped point, which is far more exact than the error says."""
    model, step = here.model, here.step
    optimum = model.coordinates.to_user_exactly(here.point, step)
    solution = _solution(
        here, "converged", converged_message(model, here.error), optimum, here.error, optimum
    )
    solution.point, solution.checked = here.point + step, model.exact_hessian
    # The loss there is f + gᵀd + ½·dᵀHd, with the ridge taken out of H again.
    bend = step @ here.hessian @ step - model.regulariser.l2 @ (step * step)
    solution.loss = here.sums["value"] + float(here.gradient @ step + bend / 2)
    solution.objective = solution.loss + model.regulariser.value(solution.point)
    solution.summary = model.summarise(solution.loss, here.sums, here.hessian)
    if model.tie_warning and here.tied():
        solution.warnings.append(model.tie_warning)
    return solution


def _stalled(here: Assessment) -> Solution:
    model = here.model
    weak = dependent_columns(model.metric + np.diag(model.regulariser.l2), _WEAK)
    message, to_user = (
        stalled_message(model, here.error, here.checks.tolerance, weak),
        model.coordinates.to_user,
    )
    return _solution(
        here, "round_limit", message, to_user(here.point), here.error, to_user(here.point + here.step)
    )


def _solution(
    here: Assessment, status: Status, message: str, coefficients: Floats, error: float, optimum: Floats
) -> Solution:
    """`optimum` is the best x* known. If the error is unknown, the check found no step, and so knows none."""
    solution = Solution(status=status, message=message, coefficients=coefficients, error=finite(error))
    if math.isfinite(error) and np.isfinite(optimum).all():
        solution.rate = average_rate(_distance(here, optimum), here.checks.loop.done)
        if status != "converged":
            solution.best_point = optimum
    if failed := round(here.sums["failed solves"]):
        solution.warnings.append(f"{counted(failed, 'local solve')} stopped short of converging.")
    return solution


def _distance(here: Assessment, optimum: Floats) -> float:
    """‖x^k − x*‖ / ‖0 − x*‖ over all L agents, for x* in the user's units.

    With p the point, Σ‖x_i − x*‖² = Σ‖x_i − p‖² + 2·(p − x*)ᵀΣ(x_i − p) + L·‖p − x*‖², and the check has both sums.
    """
    agents, gap = len(here.checks.session.graph), here.model.coordinates.to_user(here.point) - optimum
    square = here.sums["scatter"] + 2 * float(here.sums["offset"] @ gap) + agents * float(gap @ gap)
    return math.sqrt(max(square, 0.0) / agents) / norm(optimum) if norm(optimum) else math.nan
