"""From the last check to a solution, or to the reason why there is none."""

import math

from msgspec import Struct

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput, Status
from p2padmm.base.linalg import norm
from p2padmm.base.text import counted
from p2padmm.models.model import Model, Solution
from p2padmm.solvers.judge import Assessment, Judge

# An error that stalls under this is the floor of any arithmetic.
FLOOR = 1e-12
AT_FLOOR = "That is as exact as the arithmetic gets: raise --tolerance."


def finite(figure: float) -> float | None:
    return figure if math.isfinite(figure) else None


class Ending(Struct, frozen=True):
    """`here` is the last check, after this many `rounds`. `lowest` is the least value that any check has seen."""

    model: Model
    judge: Judge
    here: Assessment
    tolerance: float
    agents: int
    rounds: int
    lowest: float

    def _distance(self, optimum: Floats) -> float:
        """‖x^k − x*‖ / ‖x⁰ − x*‖ over all agents, for x* in the user's units."""
        sums, gap = self.here.sums, self.model.coordinates.to_user(self.here.point) - optimum
        square = sums["scatter"] + 2 * float(sums["offset"] @ gap) + self.agents * float(gap @ gap)
        return math.sqrt(max(square, 0.0) / self.agents) / norm(optimum) if norm(optimum) else math.nan

    def _solution(
        self, status: Status, message: str, coefficients: Floats, error: float, optimum: Floats
    ) -> Solution:
        rate = finite(self._distance(optimum) ** (1 / max(self.rounds, 1)))
        solution = Solution(
            status=status, message=message, coefficients=coefficients, error=finite(error), rate=rate
        )
        if failed := round(self.here.sums["failed solves"]):
            solution.warnings.append(f"{counted(failed, 'local solve')} stopped short of converging.")
        return solution

    def settled(self) -> Solution:
        """The steps lead no further. That is the optimum, unless it is not unique or not within the tolerance."""
        model, here = self.model, self.here
        flat = self.judge.flat_columns(here) if here.slack is None else []
        # Alone, a flat column of a convex model is no collinearity: its rows have run far out.
        if len(flat) > model.convex:
            raise model.singular(flat)
        if flat or here.error > self.tolerance:
            return self._stalled()
        scale = abs(self.lowest) + abs(here.sums["start value"])
        if not model.convex and here.value > self.lowest + max(1e-6, self.tolerance) * scale + 1e-9:
            raise BadInput(
                "The rounds did not converge to a minimum: the summed gradient is zero at a point whose value is "
                "not the lowest seen. Check that each objective is convex, and that its gradient belongs to its value."
            )
        return self._converged()

    def _converged(self) -> Solution:
        model, here, step = self.model, self.here, self.here.step
        optimum = model.coordinates.to_user_exactly(here.point, step)
        how = "checked" if model.exact_hessian else "by an estimate from differences of gradients"
        message = f"Every agent holds the pooled optimum, to a relative error of {here.error:.1e} ({how})."
        solution = self._solution("converged", message, optimum, here.error, optimum)
        solution.point, solution.checked = here.point + step, model.exact_hessian
        bend = step @ here.hessian @ step - model.regulariser.l2 @ (step * step)
        solution.loss = here.sums["value"] + float(here.gradient @ step + bend / 2)
        solution.objective = solution.loss + model.regulariser.value(solution.point)
        solution.summary = model.summarise(solution.loss, here.sums, here.hessian)
        if model.tie_warning and self.judge.tied(here):
            solution.warnings.append(model.tie_warning)
        return solution

    def _stalled(self) -> Solution:
        error, point = self.here.error, self.model.coordinates.to_user(self.here.point)
        # Under weak columns the error is itself rounding, and falls on either side of `FLOOR` by chance.
        weak = self.judge.weak_columns()
        remedy = AT_FLOOR if self.tolerance < error < FLOOR and not weak else self.model.stall_remedy(weak)
        message = (
            f"Not converged: the fit stalled at a relative error of about {error:.1e}, and Newton steps did not "
            f"lower it. {remedy}"
        )
        return Solution(status="round_limit", message=message, coefficients=point, error=finite(error))

    def out_of_rounds(self, known: Floats | None, remedy: str, if_diverged: str | None = None) -> Solution:
        """`known` is the optimum in inner coordinates, if Newton steps have found it."""
        here, to_user = self.here, self.model.coordinates.to_user
        point, optimum = to_user(here.point), to_user(here.point + here.step if known is None else known)
        error = here.error if known is None or not norm(optimum) else norm(point - optimum) / norm(optimum)
        if max(here.error, here.spread) < FLOOR:
            remedy = AT_FLOOR
        elif if_diverged and not self._distance(optimum) <= 1:
            remedy = if_diverged
        message = (
            f"Not converged after {counted(self.rounds, 'round')}: the point given has a relative error of "
            f"about {error:.1e}, and the agents differ from it by {here.spread:.1e}. {remedy}"
        )
        return self._solution("round_limit", message, point, error, optimum)
