"""Methods that are written as a generator, as Algorithm 1 and gradient descent are:

    def method(site):
        x = site.start
        while True:
            heard = yield x, message        # this round's iterate, and what to send to the neighbours
            x = ...

`heard` maps each neighbour's name to its message, and holds until the next `yield`. All is in the user's units. The
generator knows nothing of stopping: checks fall between its rounds, and leave them exactly as they are.
"""

import math
from collections.abc import Callable, Generator
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.solvers.check import LOOSEST_SEPARABLE
from p2padmm.solvers.loop import Loop, NeighbourMethod, refuse_divergence, warm_point
from p2padmm.solvers.newton import RoundChecks
from p2padmm.solvers.subproblem import Argmin

# A fit that may have no optimum is checked at this round whatever its residuals. So is any fit once a
# check has failed, and then at each doubling of the rounds.
_FIRST_ROUTINE_CHECK = 512


class Heard(dict[str, Floats]):
    """Each neighbour's message by its name. `rows` has the same as one matrix, which is quicker with many neighbours."""

    def __init__(self, names: list[str], rows: Floats) -> None:
        super().__init__(zip(names, rows, strict=True))
        self.rows = rows


Rounds: TypeAlias = Generator[tuple[Floats, Floats], Heard, None]


class _Memory(NamedTuple):
    agents: tuple[str, ...]
    state: dict[str, Any]


class SiteView:
    """What a method sees of its site. Its function f_i includes the site's share of the regulariser.

    Every site has the same `start`. What a method puts into `state` is there again at a warm start.
    """

    def __init__(self, session: Session, model: Model, earlier: Solution | None = None) -> None:
        self._session, self.model, self.quick = session, model, model.smooth.quick
        self._share = model.regulariser * model.share
        self.neighbours = [session.graph.names[j] for j in session.neighbours]
        self.start = np.zeros(model.coordinates.size) if model.start is None else model.start
        self.state: dict[str, Any] = {}
        if earlier is not None and warm_point(model, earlier) is not None:
            self.start = earlier.coefficients
            # Multipliers add up to 0 over the agents that made them, and over no others.
            if isinstance(earlier.memory, _Memory) and earlier.memory.agents == tuple(session.graph.names):
                self.state = dict(earlier.memory.state)

    @cached_property
    def weights(self) -> dict[str, float]:
        """Metropolis's: w_ij = 1/(1 + max(d_i, d_j)) for each neighbour j, and the rest of 1 for the site itself."""
        session, graph = self._session, self._session.graph
        weights = {
            graph.names[j]: 1 / (1 + max(len(graph.neighbours[j]), len(session.neighbours)))
            for j in session.neighbours
        }
        return weights | {session.name: 1 - sum(weights.values())}

    def gradient(self, x: Floats) -> Floats:
        """∇f_i(x). Under L1 it is a subgradient."""
        coordinates, share = self.model.coordinates, self._share
        inner = coordinates.to_inner(x)
        slope = self.model.smooth.gradient(inner) + share.l2 * inner + share.l1 * np.sign(inner)
        return coordinates.user_gradient(slope)

    def minimiser(self, quadratic: float) -> Callable[[Floats], Floats]:
        """The function p ↦ argmin f_i(x) + pᵀx + quadratic·‖x‖². It keeps its factorisation from call to call."""
        local = Argmin(self.model, quadratic)
        self.quick = local.quick
        return local.argmin


class GeneratorMethod(NeighbourMethod):
    """Runs a generator's rounds. `remedies` say what to do if they run out, and if they have also diverged.

    A check is due once the root's relative residual is under a threshold, which each failed check lowers.
    The residual is only a hint: the check decides.
    """

    remedies: tuple[str, str | None]

    def __init__(self, loop: Loop, site: SiteView, rounds: Rounds, tolerance: float) -> None:
        model = site.model
        super().__init__(loop, model.coordinates.names, site.start)
        self.site, self._rounds, self._sends_iterate = site, rounds, True
        self._heard = Heard(site.neighbours, self.rows)
        self._checks = RoundChecks(loop, model, tolerance, self.coefficients)
        self._checks.remedies = self.remedies
        self._previous, self._residual, self._threshold = self.x, math.inf, self._checks.tolerance / 10
        self._earliest, self._latest = 1, _FIRST_ROUTINE_CHECK if model.may_run_off else math.inf

    def propose(self) -> Floats:
        # The rows are nearly always the same array again, so the dictionary of its views still holds.
        if self._heard.rows is not self.rows:
            self._heard = Heard(self.site.neighbours, self.rows)
        if self.loop.done > 1:
            self.x, message = self._rounds.send(self._heard)
        else:
            self.x, message = next(self._rounds)
            self.quick, self._sends_iterate = self.site.quick, message is self.x
        if message is not self.x:
            refuse_divergence(self.x, self.loop.done)
        return message

    def coefficients(self) -> Floats:
        return self.x

    def memory(self) -> _Memory:
        return _Memory(tuple(self.loop.session.graph.names), self.site.state)

    def is_due(self) -> bool:
        """The residual is √(‖x − x_old‖² + mean of ‖(x_j − x)/2‖²) / ‖x‖: ADMM's dual and primal residuals together.

        The second term is left out where the messages are not the iterates.
        """
        x, done = self.x, self.loop.done
        previous, self._previous = self._previous, x
        # A method may give its start as its first iterate, which is no sign that it has come to rest.
        if done < self._earliest or (done == 1 and x is previous):
            return False
        # Long runs look less often, since the root's work holds every agent up.
        self._earliest = done + 1 + done // 64
        moved, size = x - previous, float(x.dot(x))
        squares = float(moved.dot(moved))
        if self._sends_iterate and self.rows.size:
            apart = (self.rows - x).ravel()
            squares += float(apart.dot(apart)) / (4 * len(self.rows))
        if size:
            self._residual = math.sqrt(squares / size)
        else:
            self._residual = math.inf if squares else 0.0
        return self._residual <= self._threshold or done >= self._latest

    def check(self) -> Steps[Solution | None]:
        checks, point = self._checks, (yield from self.point_to_check())
        verdict = yield from checks.after_rounds(checks.model.coordinates.to_inner(point))
        if not verdict.solution:
            if verdict.error > LOOSEST_SEPARABLE:
                yield from checks.probe()
            self._put_off(verdict.remaining)
        return verdict.solution

    def _put_off(self, error: float) -> None:
        """Under linear convergence the error is proportional to the residual. So aim at half the tolerance.

        Checks are also an eighth of the rounds apart, which bounds their cost; and double them if nothing moves at all.
        """
        done = self.loop.done
        if 0 < self._residual < math.inf:
            self._threshold = self._residual * min(0.5, self._checks.tolerance / (2 * error))
        self._previous, self._earliest = self.x, done + 1 + (done // 8 if self._residual else done)
        self._latest = max(_FIRST_ROUTINE_CHECK, 2 * done)
