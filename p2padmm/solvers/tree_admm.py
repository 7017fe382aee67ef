"""`--penalty auto`: sweeps of rounds up and down the tree, each followed by a check that renews the metric.

Far from the optimum a site's curvature strays from the metric, so there sites solve for their quadratic models,
whose sweep always leads downhill. A sweep that raises the objective is cut back toward the anchor. If sweeps
stop gaining even so, Newton steps finish the fit, and the result says so.
"""

import math

from p2padmm.base.arrays import Floats
from p2padmm.base.text import counted
from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.check import Look, Verdict
from p2padmm.solvers.endings import FLOOR
from p2padmm.solvers.newton import descend, when_exact
from p2padmm.solvers.rounds import RoundChecks
from p2padmm.solvers.tree_rounds import TreeRounds

_MOST_SWEEPS = 100
# So many sweeps in a row that neither halve the error nor lower the value by this part mean that they have stalled.
_MOST_IDLE = 2
_LEAST_GAIN = 1e-9
# A sweep that went too far is cut to this part, at most so many times.
_CUT = 0.25
_MOST_CUTS = 15
# Within this relative error, sites solve for their true functions. A sweep that fails lowers it.
_NEAR = 0.3
# The part of the loss's slack in the metric after the first sweep. It shrinks as sweeps succeed.
_FIRST_SLACK = 0.3
# Newton steps that move the point by less than this part only polish it, and are not worth a warning.
_POLISH = 1e-6


def solve(session: Session, model: Model, options: SolverOptions) -> Steps[Solution]:
    rounds = TreeRounds(session, model)
    checks = RoundChecks(session, model, options, rounds, "Raise --max-rounds.")
    session.listener.began(model.coordinates.names, None, None)
    verdict = yield from _sweep(checks, rounds)
    value, distance = verdict.start_value, math.inf
    slack, idle, near, exact = _FIRST_SLACK, 0, _NEAR, True
    for _ in range(_MOST_SWEEPS):
        if verdict.solution:
            return verdict.solution
        overshot = not verdict.no_worse(value)
        verdict = yield from _cut_back(checks, rounds, verdict, value, exact)
        if verdict.flattening:
            yield from checks.probe()
        gaining = verdict.remaining < distance / 2 or verdict.value < value - _LEAST_GAIN * abs(verdict.value)
        idle = 0 if gaining else idle + 1
        if idle == _MOST_IDLE or not verdict.no_worse(value):
            break
        value, distance = verdict.value, min(distance, verdict.remaining)
        slack = min(1.0, slack * 4) if overshot else slack / 5
        if (overshot or idle) and exact:
            near = min(near, verdict.error) / 4
        exact = verdict.error < near
        rounds.move_anchor(verdict.echo, slack, afresh=overshot, exact=exact)
        verdict = yield from _sweep(checks, rounds)
    return verdict.solution or (yield from _finish(checks, rounds))


def _sweep(checks: RoundChecks, rounds: TreeRounds, *, endless: bool = False) -> Steps[Verdict]:
    """The check is due once the root has heard from the farthest agent."""
    session = checks.session
    earliest = math.inf if endless else session.rounds + session.tree.depth + 1
    point = yield from session.repeat(rounds, lambda done, *_: done >= earliest, checks.last_round)
    return (yield from checks.after_rounds(point, rounds))


def _cut_back(
    checks: RoundChecks, rounds: TreeRounds, verdict: Verdict, value: float, exact: bool
) -> Steps[Verdict]:
    """Only a sweep on quadratic models is sure to lead downhill. Another gets one cut, and is then undone."""
    for part in (_CUT, 0.0) if exact else (_CUT,) * _MOST_CUTS:
        if verdict.no_worse(value):
            break
        point: Floats = rounds.anchor + part * (verdict.point - rounds.anchor)
        verdict = yield from checks.check(Look(point, rider=rounds))
    return verdict


def _finish(checks: RoundChecks, rounds: TreeRounds) -> Steps[Solution]:
    yield from checks.probe()
    checks.careful, anchor = True, rounds.anchor
    last = yield from descend(checks, checks.probed.point if checks.probed else anchor, when_exact)
    if last.solution is None and last.error < FLOOR:
        # Nothing can meet this tolerance, but the user asked for the rounds.
        last = yield from checks.check(Look(last.point, rider=rounds))
        rounds.move_anchor(last.echo, 0.0, afresh=False, exact=True)
        swept = yield from _sweep(checks, rounds, endless=True)
        # Where columns are alike the rounds have a far higher floor, and drift off the point that they were given.
        if swept.remaining < FLOOR:
            last = swept
    solution = last.solution or (yield from checks.conclude(last.point))
    if solution.status == "converged" and math.dist(last.point, anchor) > _POLISH * math.hypot(*anchor):
        solution.warnings.append(
            f"The rounds stalled after {counted(checks.session.rounds, 'round')}, so Newton steps on the "
            "network's sums finished the fit. The trace and the rate describe the rounds alone."
        )
    return solution
