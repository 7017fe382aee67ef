"""ADMM on the spanning tree."""

import math

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault
from p2padmm.base.linalg import norm, symmetric, triangle_size
from p2padmm.base.text import counted
from p2padmm.models.local import Expansion, Quadratic
from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.settings import SolverOptions
from p2padmm.solvers.check import Look, Verdict
from p2padmm.solvers.endings import FLOOR
from p2padmm.solvers.newton import descend, when_exact
from p2padmm.solvers.rounds import RoundChecks, Rounds
from p2padmm.solvers.subproblem import Subproblem

# --- The rounds of ADMM on the spanning tree, with a matrix penalty matched to the network's curvature.
#
# With the summed metric H, this site's part H_i, an anchor a, and one vector for each direction of each tree edge:
#
#     x_i     = argmin f_i(x) + ½·(x − a)ᵀ(H − H_i)(x − a) + Σ_j u_(j→i)ᵀx
#     u_(i→j) = −H·(x_i − a) − u_(j→i)
#
# Both ends of an edge keep both its vectors, so only x_i travels, in inner coordinates. docs/method.md derives it.

# A site's true function may move its answer this many times as far from the anchor as its quadratic model does.
_TRUST = 3.0
# An answer this far out means that the metric has gone flat.
_FARTHEST = 1e60


class TreeRounds(Rounds):
    """`incoming` and `outgoing` have a row for each of `ends`, the tree's neighbours.

    It is also a `Rider`, since moving the anchor to a checked point needs `carry`, Σ H_k·(point − a), over the far
    side of each tree edge.
    """

    wants: tuple[str, ...] = ("carry", "hessian", "slack")

    def __init__(self, session: Session, model: Model) -> None:
        self.model, self._me, parent = model, session.me, session.tree.parent
        self._rows = [
            row for row, j in enumerate(session.neighbours) if self._me == parent[j] or j == parent[self._me]
        ]
        self.ends = [session.neighbours[row] for row in self._rows]
        # The root carries the whole regulariser, so that all the others are smooth.
        self._share = model.regulariser * (self._me == session.tree.root)
        self.x = zero = np.zeros(model.coordinates.size)
        self.incoming = self.outgoing = np.zeros((len(self.ends), len(zero)))
        self._carried: dict[int, Floats] = {}
        self._set_metric(model.metric, model.smooth.first_metric())
        self._set_anchor(zero, model.smooth.gradient(zero), exact=True)

    def round(self, session: Session) -> Steps[None]:
        self.x = self._solve(self.incoming.sum(axis=0))
        others = yield from session.exchange(self.x)
        theirs, own = (self.anchor - others[self._rows]) @ self.metric, (self.anchor - self.x) @ self.metric
        self.incoming, self.outgoing = theirs - self.outgoing, own - self.incoming

    def _solve(self, pull: Floats) -> Floats:
        x = self.quadratic.solve(pull)
        if not norm(x) < _FARTHEST:
            return self.anchor  # The next check finds no gain, and asks why.
        # Where this site alone informs a direction, its true subproblem may have no minimum at all.
        return self._true.correct(x, pull, _TRUST * norm(x - self.anchor)) if self._true else x

    def coefficients(self) -> Floats:
        return self.model.coordinates.to_user(self.x)

    def sums(self, point: Floats, own: Expansion) -> Sums:
        self._checked = point, own
        return {"carry": self._own_metric @ (point - self.anchor)}

    def on_subtree(self, agent: int, subtree: Sums) -> None:
        self._carried[agent] = subtree["carry"].copy()

    def move_anchor(self, totals: Sums, slack: float, *, afresh: bool, exact: bool) -> None:
        """Go on from the point last checked, with its Hessians and `slack` times their slack as the metric.

        The edges keep their multipliers, unless they start `afresh`. Unless `exact`, f_i's quadratic model
        stands in for it.
        """
        (point, own), size = self._checked, len(self.x)
        lengths = {"carry": size, "hessian": triangle_size(size), "slack": triangle_size(size)}
        needed = ["carry", *["hessian"] * (own.hessian is not None), *["slack"] * (own.slack is not None)]
        if any(len(totals.get(name, ())) != lengths[name] for name in needed):
            raise PeerFault("a metric of the wrong shape")
        if afresh:
            self.incoming = self.outgoing = np.zeros_like(self.incoming)
        else:
            # Beyond the parent lies all that is not in this agent's own subtree.
            beyond = totals["carry"] - self._carried[self._me]
            theirs = np.array([self._carried.get(j, beyond) for j in self.ends]).reshape(self.incoming.shape)
            self.incoming, self.outgoing = self.incoming + theirs, self.outgoing + (totals["carry"] - theirs)
        if own.hessian is not None:
            pooled, ours = totals["hessian"], own.hessian
            if own.slack is not None:
                pooled, ours = pooled + slack * totals["slack"], ours + slack * own.slack
            self._set_metric(symmetric(pooled, size), ours)
        self._set_anchor(point, own.gradient.high, exact=exact)

    def _set_metric(self, pooled: Floats, own: Floats) -> None:
        model = self.model
        self.metric = pooled + np.diag(model.regulariser.l2 + model.ridge)
        self._own_metric = own + np.diag(self._share.l2 + model.ridge * model.share)

    def _set_anchor(self, anchor: Floats, slope: Floats, *, exact: bool) -> None:
        self.anchor, local, share, penalty = (
            anchor,
            self.model.smooth,
            self._share,
            self.metric - self._own_metric,
        )
        near = (
            local
            if isinstance(local, Quadratic)
            else Quadratic(anchor, slope, self._own_metric - np.diag(share.l2))
        )
        self.quadratic = Subproblem(near, share, penalty, anchor, anchor)
        self._true = (
            Subproblem(local, share, penalty, anchor, anchor)
            if exact and near is not local and not local.costly
            else None
        )
        self.quick = (self._true or self.quadratic).quick


# --- `--penalty auto`: sweeps of rounds up and down the tree, each followed by a check that renews the metric.
#
# Far from the optimum a site's curvature strays from the metric, so there sites solve for their quadratic models,
# whose sweep always leads downhill. A sweep that raises the objective is cut back toward the anchor. If sweeps
# stop gaining even so, Newton steps finish the fit, and the result says so.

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
