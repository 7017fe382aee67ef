"""`--penalty auto`: ADMM on the spanning tree, with a matrix penalty matched to the network's curvature.

With the summed metric H, this site's part H_i, an anchor a, and one vector for each direction of each tree edge:

    x_i     = argmin f_i(x) + ½·(x − a)ᵀ(H − H_i)(x − a) + Σ_j u_(j→i)ᵀx
    u_(i→j) = −H·(x_i − a) − u_(j→i)

Both ends of an edge keep both its vectors, so only x_i travels, in inner coordinates. docs/method.md derives it.

A sweep of rounds up and down the tree solves a quadratic exactly. Each is followed by a check, whose point and Hessians
are the next anchor and metric. Far from the optimum a site's curvature strays from the metric, so there sites solve for
their quadratic models, whose sweep always leads downhill. A sweep that raises the objective is cut back toward the
anchor. If sweeps stop gaining even so, Newton steps finish the fit, and the result says so.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault
from p2padmm.base.linalg import norm, symmetric, triangle_size
from p2padmm.base.text import counted
from p2padmm.design.coordinates import Coordinates
from p2padmm.graphs.graph import Tree
from p2padmm.models.local import Expansion, Quadratic
from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.settings import SolverOptions
from p2padmm.solvers.check import Verdict
from p2padmm.solvers.endings import FLOOR, gains, settled, when_exact
from p2padmm.solvers.loop import Loop, NeighbourMethod, common_start, warm_point
from p2padmm.solvers.newton import RoundChecks, descend
from p2padmm.solvers.subproblem import Subproblem

# A site's true function may move its answer this many times as far from the anchor as its quadratic model does.
_TRUST = 3.0
# An answer this far out means that the metric has gone flat.
_FARTHEST = 1e60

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


class _Memory(NamedTuple):
    """Where the rounds left off. `anchor` is in the user's units. `hessians` are H and H_i, if a check renewed them."""

    tree: Tree
    coordinates: Coordinates
    anchor: Floats
    edges: tuple[Floats, Floats]
    hessians: tuple[Floats, Floats] | None

    def fits(self, tree: Tree, coordinates: Coordinates) -> bool:
        """The edges and the Hessians are in inner coordinates, so those must be the same but for a shift."""
        then = self.coordinates
        same = np.array_equal(then.scale, coordinates.scale) and np.array_equal(
            then.centre, coordinates.centre
        )
        return same and self.tree.parent == tree.parent


class TreeRounds:
    """One agent's part of the equations. `incoming` and `outgoing` have a row for each of `ends`, the tree's neighbours.

    It adds `ExtraSums` to a check, since moving the anchor to the checked point needs `carry`, Σ H_k·(point − a), over
    the far side of each tree edge. For speed, `simulator/bulk.py` has these rounds on whole arrays, for least squares.
    """

    wants: tuple[str, ...] = ("carry", "hessian", "slack")

    def __init__(self, session: Session, model: Model, start: Solution | None) -> None:
        self.model, self._me, self._tree, parent = model, session.me, session.tree, session.tree.parent
        self._rows = [
            row for row, j in enumerate(session.neighbours) if self._me == parent[j] or j == parent[self._me]
        ]
        self.ends = [session.neighbours[row] for row in self._rows]
        # The root carries the whole regulariser, so that all the others are smooth.
        self._share = model.regulariser * (self._me == session.tree.root)
        self.incoming = self.outgoing = np.zeros((len(self.ends), model.coordinates.size))
        self._carried: dict[int, Floats] = {}
        self._hessians: tuple[Floats, Floats] | None = None
        anchor = warm_point(model, start)
        if start and isinstance(kept := start.memory, _Memory) and kept.fits(self._tree, model.coordinates):
            anchor, (self.incoming, self.outgoing) = model.coordinates.to_inner(kept.anchor), kept.edges
            self._hessians = None if isinstance(model.local, Quadratic) else kept.hessians
        if anchor is None:
            anchor = np.zeros(model.coordinates.size)
        self._set_metric(*(self._hessians or (model.metric, model.smooth.first_metric())))
        self._set_anchor(anchor, model.smooth.gradient(anchor), exact=True)

    def memory(self) -> _Memory:
        coordinates, edges = self.model.coordinates, (self.incoming, self.outgoing)
        return _Memory(self._tree, coordinates, coordinates.to_user(self.anchor), edges, self._hessians)

    def solve(self) -> Floats:
        pull = self.incoming.sum(axis=0)
        x = self.quadratic.solve(pull)
        if not norm(x) < _FARTHEST:
            return self.anchor  # The next check finds no gain, and asks why.
        # Where this site alone informs a direction, its true subproblem may have no minimum at all.
        return self._true.correct(x, pull, _TRUST * norm(x - self.anchor)) if self._true else x

    def update_edges(self, x: Floats, others: Floats) -> None:
        theirs, own = (self.anchor - others[self._rows]) @ self.metric, (self.anchor - x) @ self.metric
        self.incoming, self.outgoing = theirs - self.outgoing, own - self.incoming

    def sums(self, point: Floats, own: Expansion) -> Sums:
        self._checked = point, own
        return {"carry": self._own_metric @ (point - self.anchor)}

    def on_subtree(self, agent: int, total: Sums) -> None:
        self._carried[agent] = total["carry"].copy()

    def move_anchor(self, totals: Sums, slack: float, *, afresh: bool, exact: bool) -> None:
        """Go on from the point last checked, with its Hessians and `slack` times their slack as the metric.

        The edges keep their multipliers, unless they start `afresh`. Unless `exact`, f_i's quadratic model
        stands in for it.
        """
        (point, own), size = self._checked, len(self.anchor)
        lengths = {"carry": size}
        if own.hessian is not None:
            lengths["hessian"] = triangle_size(size)
        if own.slack is not None:
            lengths["slack"] = triangle_size(size)
        if any(len(totals.get(name, ())) != length for name, length in lengths.items()):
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
            self._hessians = symmetric(pooled, size), ours
            self._set_metric(*self._hessians)
        self._set_anchor(point, own.gradient.high, exact=exact)

    def _set_metric(self, pooled: Floats, own: Floats) -> None:
        model = self.model
        self.metric = pooled + np.diag(model.regulariser.l2 + model.ridge)
        self._own_metric = own + np.diag(self._share.l2 + model.ridge * model.share)

    def _set_anchor(self, anchor: Floats, slope: Floats, *, exact: bool) -> None:
        local, share, penalty = self.model.smooth, self._share, self.metric - self._own_metric
        self.anchor, near = anchor, local
        self._true: Subproblem | None = None
        if not isinstance(local, Quadratic):
            near = Quadratic(anchor, slope, self._own_metric - np.diag(share.l2))
            if exact and not local.costly:
                self._true = Subproblem(local, share, penalty, anchor, anchor)
        self.quadratic = Subproblem(near, share, penalty, anchor, anchor)
        self.quick = (self._true or self.quadratic).quick


class TreeAdmm(NeighbourMethod):
    """The sweeps, and their guard. `_value` is the objective at the anchor, and `_least` the least error so far."""

    def __init__(self, loop: Loop, model: Model, tolerance: float, start: Solution | None) -> None:
        self.rounds = TreeRounds(loop.session, model, start)
        super().__init__(loop, model.coordinates.names, self.rounds.anchor)
        self._checks = RoundChecks(loop, model, tolerance, self.coefficients)
        self._sweeps, self._idle, self._value, self._least = 0, 0, math.inf, math.inf
        self._slack, self._near, self._exact, self._stalled = _FIRST_SLACK, _NEAR, True, False
        self._begin_sweep()

    def _begin_sweep(self) -> None:
        """The check is due once the root has heard from the farthest agent."""
        self.quick, self._due_from = self.rounds.quick, self.loop.done + self.loop.session.tree.depth + 1

    def is_due(self) -> bool:
        return self.loop.done >= self._due_from

    def propose(self) -> Floats:
        self.x = self.rounds.solve()
        return self.x

    def round(self) -> Steps[None]:
        yield from super().round()
        self.rounds.update_edges(self.x, self.rows)

    def coefficients(self) -> Floats:
        return self.rounds.model.coordinates.to_user(self.x)

    def residual(self) -> float:
        to_user = self.rounds.model.coordinates.to_user
        return max((float(np.abs(to_user(row) - to_user(self.x)).max()) for row in self.rows), default=0.0)

    def memory(self) -> _Memory | None:
        """Rounds that stalled are no place to go on from."""
        return None if self._stalled else self.rounds.memory()

    def check(self) -> Steps[Solution | None]:
        verdict = yield from self._check_sweep()
        if verdict.solution:
            return verdict.solution
        if self._sweeps == 0:
            self._value = verdict.start_value
        self._sweeps += 1
        if self._sweeps > _MOST_SWEEPS or not (yield from self._renew(verdict)):
            return (yield from self._finish())
        self._begin_sweep()
        return None

    def _check_sweep(self) -> Steps[Verdict]:
        return (yield from self._checks.after_rounds((yield from self.point_to_check()), self.rounds))

    def _renew(self, verdict: Verdict) -> Steps[bool]:
        """Move the anchor to where this sweep led, unless the sweeps have stalled."""
        overshot = not verdict.no_worse(self._value)
        verdict = yield from self._cut_back(verdict)
        if verdict.flattening:
            yield from self._checks.probe()
        gaining = gains((self._value, self._least), (verdict.value, verdict.remaining), _LEAST_GAIN)
        self._idle = 0 if gaining else self._idle + 1
        if self._idle == _MOST_IDLE or not verdict.no_worse(self._value):
            return False
        self._value, self._least = verdict.value, min(self._least, verdict.remaining)
        self._slack = min(1.0, self._slack * 4) if overshot else self._slack / 5
        if (overshot or self._idle) and self._exact:
            # The true functions failed at this error, so they are next tried well within it.
            self._near = min(self._near, verdict.error) / 4
        self._exact = verdict.error < self._near
        self.rounds.move_anchor(verdict.echo, self._slack, afresh=overshot, exact=self._exact)
        return True

    def _cut_back(self, verdict: Verdict) -> Steps[Verdict]:
        """Only a sweep on quadratic models is sure to lead downhill. Another gets one cut, and is then undone."""
        anchor = self.rounds.anchor
        for part in (_CUT, 0.0) if self._exact else (_CUT,) * _MOST_CUTS:
            if verdict.no_worse(self._value):
                break
            verdict = yield from self._checks.check(
                anchor + part * (verdict.point - anchor), extra=self.rounds
            )
        return verdict

    def _finish(self) -> Steps[Solution]:
        checks, anchor, self._stalled = self._checks, self.rounds.anchor, True
        yield from checks.probe()
        checks.careful = True
        last = yield from descend(checks, checks.probed.point if checks.probed else anchor, when_exact)
        if last.solution is None and last.error < FLOOR:
            # Nothing can meet this tolerance, but the user asked for the rounds: all of them.
            last = yield from checks.check(last.point, extra=self.rounds)
            self.rounds.move_anchor(last.echo, 0.0, afresh=False, exact=True)
            self.quick, self._due_from = self.rounds.quick, self.loop.limit + 1
            yield from self.loop.rounds(self)
            swept = yield from self._check_sweep()
            # Where columns are alike the rounds have a far higher floor, and drift off the point that they were given.
            if swept.remaining < FLOOR:
                last = swept
        solution = last.solution or (yield from checks.conclude(last.point, settled))
        if solution.status == "converged" and math.dist(last.point, anchor) > _POLISH * math.hypot(*anchor):
            solution.warnings.append(
                f"The rounds stalled after {counted(self.loop.done, 'round')}, so Newton steps on the "
                "network's sums finished the fit. The trace and the rate describe the rounds alone."
            )
        return solution


def solve(loop: Loop, model: Model, options: SolverOptions, start: Solution | None) -> Steps[Solution]:
    if start and start.status == "budget":  # Each site has its own iterate, and all need one anchor.
        common = yield from common_start(loop.session, start)
        start = common and structs.replace(common, memory=start.memory)
    return (yield from loop.solve(TreeAdmm(loop, model, options.tolerance, start)))
