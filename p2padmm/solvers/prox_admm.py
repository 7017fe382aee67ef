"""ADMM where sites offer only a prox: with constraints, kinks, private variables or prices.

The rounds are in `prox/`. This file starts them, cold or warm, and ends them on one of three kinds of evidence:

    _ByTrial   the accelerated rounds are polished until the optimality conditions hold, or else pass a trial
    _ByTwin    Algorithm 1, which is left as it is, comes near the point at which an accelerated twin passed one
    _ByGap     the model has a duality gap
"""

import copy
import math
from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite, Floats, nothing
from p2padmm.base.errors import JointStop, PeerFault, Status
from p2padmm.base.linalg import norm
from p2padmm.models.model import Model, Solution
from p2padmm.models.split import RESIDUAL, Bound, Splittable
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.settings import SolverOptions
from p2padmm.solvers.endings import average_rate, finite
from p2padmm.solvers.loop import Loop, unchecked
from p2padmm.solvers.prox.acceleration import Blocks, OutOfRounds, Penalties
from p2padmm.solvers.prox.iteration import Iteration, Residuals, consensus_for
from p2padmm.solvers.prox.local import LocalProx
from p2padmm.solvers.prox.trial import Optimum, PushTrial
from p2padmm.solvers.prox.warm import Memory, adapt_unchecked, first_scale, reconcile, restore, ties_of

if TYPE_CHECKING:
    from p2padmm.solvers.prox.polish import Polish

_EVIDENCE = {
    "return": "pushed away from it both ways, the rounds came back",
    "slopes": "the sites' slopes there add up to 0, but for rounding",
    "zero": "the sites' slopes there add up to 0, but for rounding",
}
_LEAST_TOLERANCE = 1e-14


def solve(loop: Loop, model: Model, options: SolverOptions, start: Solution | None) -> Steps[Solution]:
    assert isinstance(model, Splittable)
    if options.penalty == "theory":
        raise JointStop(
            "bad_input",
            "--penalty theory needs a known bound M_f on the curvature, and this loss or objective has none. "
            "Use --penalty auto, or give a number.",
        )
    plain, scale = (False, 1.0) if options.penalty == "auto" else (True, 2 * options.penalty)
    split = model.split(plain)
    local = LocalProx(split, joined=plain)
    consensus = yield from consensus_for(loop.session, split, local)
    memory = start.memory if start and isinstance(start.memory, Memory) else None
    first = split.start[local.variable]
    means = first[consensus.copy]
    # Sites with routes have each their own start, and a tie's ends must begin with the same z. In a series whose
    # sites go on from the same solve, every tie is remembered.
    if split.routes and not (memory and loop.in_series and loop.agreed):
        means, _ = yield from consensus.average(first)
    iteration = Iteration(split, local, consensus, means)
    if not loop.agreed and consensus.hidden:  # Ties to all sites at once cannot be reconciled link by link.
        memory = None
    shape, remembered = restore(iteration, memory, loop.shift), memory.scale if memory else None
    if not (loop.agreed or consensus.hidden):
        shape, remembered = yield from reconcile(loop.session, iteration, shape, remembered)
    if not (plain or loop.checked or remembered):
        remembered = yield from first_scale(loop.session, iteration)
    if plain:
        penalties = Penalties(iteration, scale)
    else:
        penalties = Penalties(iteration, remembered or scale, np.nan_to_num(shape, nan=1.0))
    names = model.coordinates.names if split.observable else RESIDUAL
    kind = _ByGap if split.bound else _ByTwin if plain else _ByTrial
    method = kind(loop, names, penalties, options.tolerance, accelerated=not plain)
    yield from method.prepare()
    return (yield from loop.solve(method))


class _Totals(Struct):
    rate: Finite | None
    objective: Finite | None
    violation: Finite | None


class _ProxAdmm(Blocks):
    # The iteration that the solution was taken from.
    _final: Iteration
    polish: "Polish | None" = None

    @abstractmethod
    def verdict(self) -> Steps[Solution | None]:
        """The solution, if the block that has just been measured shows one."""

    def check(self) -> Steps[Solution | None]:
        self._final = self.iteration
        try:
            yield from self.measure()
            if not (solution := (yield from self.verdict())):
                yield from self.prepare()
                return None
        except OutOfRounds:
            solution = yield from self._out_of_rounds()
        self.penalty = self.penalties.scale / 2
        yield from self._add_totals(solution)
        if solution.status != "converged" and not solution.checked:
            solution.error = None  # A residual says nothing of the error.
        return solution

    def _add_totals(self, solution: Solution) -> Steps[None]:
        """One last sum. Its rate is ρ̄_k of what the trace follows. A residual's x* is 0, and its error is itself."""
        final, converged = self._final, solution.status == "converged"
        optimum = solution.best_point if len(solution.best_point) else solution.coefficients
        if not final.split.observable:
            optimum = np.zeros(1)
        away = (self.coefficients() - optimum) / (norm(optimum) or 1.0)
        own = {
            "square": float(away @ away),
            "value": final.split.value(final.local.answer(final.last.x)),
            "violation": 0.0 if converged else final.violation(),
        }

        def choose(total: Sums) -> _Totals:
            error = math.sqrt(total["square"] / len(self.session.graph))
            return _Totals(
                average_rate(error, self.loop.done) if converged or len(solution.best_point) else None,
                finite(total["value"]),
                None if converged else finite(math.sqrt(total["violation"])),
            )

        totals = yield from self.session.decide(own, choose, _Totals)
        solution.rate = totals.rate
        if not final.split.bound:
            solution.objective, solution.violation = totals.objective, totals.violation

    def memory(self) -> Memory | None:
        """None where the penalties were running away, as they do if there is no optimum."""
        if self.penalties.leaping and self.loop.spent:
            return None
        return Memory(self._ties, self._final.state, self.penalties.shape, self.penalties.scale)

    @cached_property
    def _ties(self) -> list[tuple[str, float, bool]]:
        return ties_of(self.iteration)

    def iterate(self) -> Solution:
        iteration, split = self.iteration, self.iteration.split
        own, self._final = iteration.local.answer(iteration.last.x), iteration
        memory = None if self.penalties.leaping else self.memory()
        solution = unchecked(self.loop, split.coefficients(own), self.residual(), memory)
        solution.point, solution.private = own, split.private()
        return solution

    def residual(self) -> float:
        """A gap is half the way to a neighbour. Under masks it is the whole way to the mean of all."""
        split, consensus = self.iteration.split, self.iteration.consensus
        apart = self.iteration.gap[: consensus.shared] * (1 if consensus.hidden else 2)
        if not (split.routes or split.priced.any()):  # A table's variables are not in the user's units.
            origin = split.coefficients(np.zeros(len(split.start)))
            apart = np.array(
                [split.coefficients(row) - origin for row in apart.reshape(-1, len(split.start))]
            )
        return float(np.abs(apart).max(initial=0.0))

    def pause(self) -> Steps[None]:
        if self.accelerated:
            yield from adapt_unchecked(self.session, self.penalties, self.loop.done)

    def _converged(self, optimum: Optimum) -> Steps[Solution]:
        # Two returns to a point share part of its error, so the figure given is ten times their distance from it.
        error, checked = min(10 * optimum.error, self.tolerance), optimum.evidence == "conditions"
        held = "one of several optima that are equally good" if optimum.tied else "the optimum"
        if not self.iteration.split.piecewise:
            held += ", if the sites' functions are convex"
        if not checked:
            message = (
                f"Every agent holds {held}: {_EVIDENCE[optimum.evidence]}. The relative error of {error:.1e} is an "
                "estimate, since a prox gives no Hessian."
            )
        elif optimum.tied:
            message = (
                "Every agent holds an optimum (checked by the optimality conditions). The objective is flat in some "
                "direction there, so it may be one of several that are equally good. The relative error of "
                f"{error:.1e} is for the other directions."
            )
        else:
            message = f"Every agent holds {held}, to a relative error of {error:.1e} (checked by the optimality conditions)."
        solution = yield from self._solution(optimum.iteration, "converged", message, error)
        solution.checked = checked
        return solution

    def _out_of_rounds(self) -> Steps[Solution]:
        assert self.best
        iteration, residuals, _ = self.best
        message = (
            f"Not converged after {self.loop.done:,} rounds. At the best point met, which is given, the agents differ "
            f"by {residuals.relative(residuals.gap):.1e}, relatively, and move by "
            f"{residuals.relative(residuals.step):.1e} a round. {self._advice(residuals)}"
        )
        return self._solution(iteration, "round_limit", message, residuals.relative_norm)

    def _advice(self, residuals: Residuals) -> str:
        """More rounds are advised only if the residual has halved lately: in the last half of them, or in the last
        500, which a trial or a change of scale can take."""
        if self.accelerated and self.tolerance / 10 < self.noise_floor < math.inf:
            return f"The sites' own solves are exact only to {self.noise_floor:.0e}. Tighten those, or raise --tolerance."
        if self.tolerance < _LEAST_TOLERANCE:
            return f"No tolerance under {_LEAST_TOLERANCE:.0e} can be proved in floating point. Raise --tolerance."
        idle = self.loop.done - self.record_at
        gaining = idle <= max(self.loop.done / 2, 500) or bool(self.polish and self.polish.under_way)
        if not self.accelerated:
            return "Raise --max-rounds, or use --penalty auto." if gaining else "Use --penalty auto."
        doubt, scale = "", "Bring the variables to one scale"
        if residuals.relative_norm <= self.tolerance:
            doubt = "That is no proof, since the objective may be nearly flat in some direction. "
        if gaining:
            return f"{doubt}Raise --max-rounds." if self.polish else f"{doubt}{scale}, or raise --max-rounds."
        return (
            f"{doubt}The last {idle:,} rounds gained next to nothing. {scale}, and look for constraints that are "
            "nearly parallel."
        )

    def _solution(self, iteration: Iteration, status: Status, message: str, error: float) -> Steps[Solution]:
        """The solve is repeated, so that the site's terms hold whatever else belongs to this point."""
        self._final, (x, centre, weights) = iteration, iteration.last
        iteration.local.prox(centre, weights, x)
        own = iteration.local.answer(x)
        agreed: Floats = (yield from iteration.consensus.agree(own)) + 0.0
        return Solution(
            status=status,
            message=message,
            coefficients=iteration.split.coefficients(agreed),
            point=agreed,
            error=finite(error),
        )


class _ByTrial(_ProxAdmm):
    @cached_property
    def trial(self) -> PushTrial:
        return PushTrial(self)

    def optimum(self) -> Steps[Optimum | None]:
        if self.iteration.split.piecewise and not self.polish:
            from p2padmm.solvers.prox.polish import Polish

            self.polish = Polish(self)
        if not (self.polish and (optimum := (yield from self.polish.check()))):
            return (yield from self.trial.check())
        # One more round, from the optimum, so that the trace ends there.
        self.jump(optimum.iteration.state)
        self.check_at = self.loop.done + 1
        yield from self.loop.rounds(self)
        return optimum

    def verdict(self) -> Steps[Solution | None]:
        optimum = yield from self.optimum()
        return (yield from self._converged(optimum)) if optimum else None


class _ByTwin(_ProxAdmm):
    """The twin's rounds are part of a check, and no part of the trace."""

    # A twin is tried at this round whatever the residuals, since there may be no optimum. It has so many rounds.
    _ROUTINE_CHECK, _TWINS_ROUNDS = 500, 3_000

    _optimum: Optimum | None = None
    _checked_at, _largest = 0, 0.0

    def verdict(self) -> Steps[Solution | None]:
        residuals, optimum, done = self.residuals, self._optimum, self.loop.done
        size = residuals.size.sum() + residuals.gap.sum()
        self._largest = max(self._largest, size)
        if optimum and (error := residuals.relative(residuals.away) + optimum.error) <= self.tolerance / 2:
            return (yield from self._converged(optimum._replace(iteration=self.iteration, error=error)))
        # No distance is small beside 0, so there it is measured against the farthest that the rounds have been.
        if optimum and optimum.evidence == "zero" and size <= self.tolerance * self.tolerance * self._largest:
            return (yield from self._converged(optimum))
        # Of tied optima the twin may have found another, so it is sent again, from nearer.
        resting = residuals.relative_norm <= self.tolerance / 10 and (not optimum or optimum.tied)
        if (resting and done >= 1.5 * self._checked_at) or self._checked_at < self._ROUTINE_CHECK <= done:
            self._checked_at = done
            if optimum := (yield from self._twins_optimum()):
                self._optimum, self.candidate = optimum, optimum.iteration.last.x
        return None

    def _solution(self, iteration: Iteration, status: Status, message: str, error: float) -> Steps[Solution]:
        """The twin's optimum is far more exact than these rounds' point, so the rate is measured against it."""
        twin, best = self._optimum, nothing()
        if twin and not twin.tied and twin.iteration is not iteration and iteration.split.observable:
            best = (yield from super()._solution(twin.iteration, status, message, error)).coefficients
        solution = yield from super()._solution(iteration, status, message, error)
        solution.best_point = best
        return solution

    def _twins_optimum(self) -> Steps[Optimum | None]:
        loop = Loop(self.session, self._TWINS_ROUNDS, traced=False)
        penalties = Penalties(copy.copy(self.iteration), self.penalties.scale)
        twin = _ByTrial(loop, self.names, penalties, self.tolerance, accelerated=True)
        try:
            while True:
                yield from twin.advance()
                if optimum := (yield from twin.optimum()):
                    return optimum
        except OutOfRounds:
            return None


class _ByGap(_ProxAdmm):
    # A gap costs two passes over the rows. It is worked out once the residual has fallen to this part of the first,
    # or of the state, and then after every further 5% of the rounds.
    _WORTH_A_GAP = 1e-3

    _bound: Bound | None = None
    _first: float | None = None
    _due = 0

    def verdict(self) -> Steps[Solution | None]:
        residuals, split, loop = self.residuals, self.iteration.split, self.loop
        assert split.bound
        self._first = residuals.norm if self._first is None else self._first
        small = residuals.norm <= self._WORTH_A_GAP * max(self._first, math.sqrt(residuals.state.sum()))
        if not ((small and loop.done >= self._due) or loop.spent):
            return None
        bound = yield from split.bound(self.session, self.iteration.last.x)
        if len(bound.point) != len(split.start):
            raise PeerFault("a solution of the wrong shape")
        best = self._bound = bound if not self._bound or bound.gap < self._bound.gap else self._bound
        self._due = loop.done + loop.done // 20
        bounded = f"within {best.gap:.1e} of its minimum, relatively, by a duality gap"
        status: Status
        if best.gap <= self.tolerance:
            status = "converged"
            message = (
                f"Every agent holds a point whose objective is {bounded}. That bounds the objective, not the "
                "coefficients, which need not be unique."
            )
        elif loop.spent:
            status = "round_limit"
            remedy = "Raise --max-rounds, or --tolerance." if self.accelerated else "Use --penalty auto."
            message = f"Not converged after {loop.done:,} rounds. At the best point met the objective is {bounded}. {remedy}"
        else:
            return None
        return Solution(
            status=status,
            message=message,
            coefficients=best.point,
            error=best.gap,
            checked=True,
            objective=best.objective,
        )
