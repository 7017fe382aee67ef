"""The root's program where some site shows only a proximal solver, so that no Newton step can check the answer."""

import math
from collections.abc import Callable

from p2padmm.models.linalg import norm
from p2padmm.protocol.collectives import Steps
from p2padmm.protocol.judge import NEGLIGIBLE
from p2padmm.protocol.member import Member
from p2padmm.protocol.messages import Resume, Tuning
from p2padmm.protocol.outcome import Outcome
from p2padmm.result import Result

# After finitely many changes of c the run is plain Algorithm 1, whose guarantee then holds.
_MOST_CHANGES = 40
_BALANCED = 4.0
_SAFETY = 10.0


def _after(member: Member) -> Callable[[int], bool]:
    earliest = member.done + max(10, member.setting.tree.depth + 1, member.done // 10)
    return lambda done: done >= earliest


def balance(member: Member, outcome: Outcome) -> Steps[Result]:
    """Algorithm 1, with c moved until the agents' disagreement and their movement are of one size.

    The error is estimated as the geometric series that the residuals' decay since the last check implies.
    """
    assert outcome.tuning
    solver, agents = member.setting.solver, len(member.setting.graph)
    penalty, changes = outcome.tuning.penalty, 0 if solver.penalty == "auto" else _MOST_CHANGES
    earlier: tuple[int, float] | None = None
    largest = 0.0
    point, sums = yield from member.iterate(_after(member))
    while True:
        residual, spread = (
            math.sqrt((sums.movement + sums.disagreement) / agents),
            math.sqrt(sums.spread / agents),
        )
        largest = max(largest, norm(point), spread)
        size = max(norm(point), NEGLIGIBLE * largest, 1e-150)
        remaining = residual if residual <= 1e-15 * size else math.inf
        if earlier and residual < earlier[1]:
            rate = (residual / earlier[1]) ** (1 / (member.done - earlier[0]))
            remaining = min(remaining, _SAFETY * residual / max(1 - rate, 1e-16))
        error = max(remaining, spread) / size
        if error <= solver.tolerance or member.done == solver.max_rounds:
            break
        ratio = math.sqrt(sums.disagreement / sums.movement) if sums.movement else math.inf
        order, earlier = Resume(), (member.done, residual)
        if changes < _MOST_CHANGES and not 1 / _BALANCED < ratio < _BALANCED:
            order.penalty = penalty = penalty * min(max(math.sqrt(ratio), 1 / 30), 30)
            changes, earlier = changes + 1, None
        point, sums = yield from member.obey(order, _after(member))
    outcome.tuning, outcome.bytes_sent = Tuning(penalty, None), sums.bytes_sent
    if error <= solver.tolerance:
        message = (
            f"Every agent holds the same point. Its relative error of {error:.1e} is an estimate from the "
            "rounds' decay, since a proximal solver gives no Hessian to check it with."
        )
        result = outcome.with_point("converged", message, point, error)
    else:
        message = (
            f"Not converged after {member.done:,} rounds: the agents still differ by {spread / size:.1e}, "
            "relatively. Check that their constraints can all hold at once, or raise --max-rounds."
        )
        result = outcome.with_point("round_limit", message, point, error)
    outcome.add_rate(result, point, sums, point)
    return result
