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
import sys
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Generator
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.models.local import Regulariser
from p2padmm.models.model import Model, Offer, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.solvers.check import LOOSEST_SEPARABLE, tolerance_for
from p2padmm.solvers.loop import Loop, NeighbourMethod, unchecked, warm_point
from p2padmm.solvers.newton import RoundChecks
from p2padmm.solvers.subproblem import Argmin

# A fit that may have no optimum is checked at this round whatever its residuals.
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

    def shifted(self, later: Integers) -> "_Memory":
        """With each vector that has an entry for each coefficient moved as they are."""
        moved = {
            name: each[later]
            for name, each in self.state.items()
            if isinstance(each, np.ndarray) and each.shape == later.shape
        }
        return _Memory(self.agents, self.state | moved)


class SiteView:
    """What a method sees of its site. Its function f_i includes the site's share of the regulariser.

    Every site has the same `start`. What a method puts into `state` is there again at a warm start.
    """

    def __init__(self, session: Session, model: Model, earlier: Solution | None = None) -> None:
        self._session, self.model = session, model
        self.quick = Offer.HESSIAN in model.offers and model.smooth.quick
        self.neighbours = [session.graph.names[j] for j in session.neighbours]
        self.start = np.zeros(model.coordinates.size) if model.start is None else model.start
        self.state: dict[str, Any] = {}
        if earlier is not None and warm_point(model, earlier) is not None:
            self.start = earlier.coefficients
            # Multipliers add up to 0 over the agents that made them, and over no others.
            if isinstance(earlier.memory, _Memory) and earlier.memory.agents == tuple(session.graph.names):
                self.state = dict(earlier.memory.state)

    @cached_property
    def share(self) -> Regulariser:
        return self.model.regulariser * self.model.share

    @cached_property
    def weights(self) -> dict[str, float]:
        """Metropolis's: w_ij = 1/(1 + max(d_i, d_j)) for each neighbour j, and the rest of 1 for the site itself."""
        session, graph = self._session, self._session.graph
        weights = {
            graph.names[j]: 1 / (1 + max(len(graph.neighbours[j]), len(session.neighbours)))
            for j in session.neighbours
            if graph.names[j] in self.neighbours
        }
        return weights | {session.name: 1 - sum(weights.values())}

    def gradient(self, x: Floats) -> Floats:
        """∇f_i(x). Under L1 it is a subgradient."""
        coordinates, share = self.model.coordinates, self.share
        inner = coordinates.to_inner(x)
        slope = self.model.smooth.gradient(inner) + share.l2 * inner + share.l1 * np.sign(inner)
        return coordinates.user_gradient(slope)

    def minimiser(self, quadratic: float, factor: float = 1.0) -> Callable[[Floats], Floats]:
        """The function p ↦ argmin f_i(x) + factor·pᵀx + quadratic·‖x‖². It keeps its factorisation from call to call."""
        local = Argmin(self.model, quadratic, factor)
        self.quick = local.quick
        return local.argmin


class GeneratorMethod(NeighbourMethod):
    """Runs a generator's rounds.

    A check is due once the root's relative residual is under a threshold, which each failed check lowers.
    The residual is only a hint: the check decides. It is the largest of the last few, as many as the `window`.
    """

    def __init__(self, loop: Loop, site: SiteView, rounds: Rounds, tolerance: float, window: int = 1) -> None:
        model = site.model
        super().__init__(loop, model.coordinates.names, site.start.copy())
        self.site, self._rounds, self.sends_iterate = site, rounds, True
        self._heard = Heard([], self.rows[:0])
        self.tolerance, self._residuals = tolerance_for(model, tolerance), deque([math.inf], window)
        # The root's last move, relative to its iterate.
        self.moved = math.inf
        self._previous, self._threshold = self.x, self.tolerance / 10
        self._earliest, self._latest = 1, _FIRST_ROUTINE_CHECK if model.may_run_off else math.inf

    @abstractmethod
    def remedies(self) -> tuple[str, str | None]:
        """What to do if the rounds run out, and if they have also diverged."""

    def propose(self) -> Floats:
        # The rows are nearly always the same array again, so the dictionary of its views still holds.
        if self._heard.rows is not self.rows:
            self._heard = Heard(self.site.neighbours, self.rows)
        if self.loop.done > 1:
            self.x, message = self._rounds.send(self._heard)
        else:
            self.x, message = next(self._rounds)
            self.quick = self.site.quick
        return message

    def coefficients(self) -> Floats:
        return self.x

    def memory(self) -> _Memory:
        return _Memory(tuple(self.loop.session.graph.names), self.site.state)

    def iterate(self) -> Solution:
        return unchecked(self.loop, self.x.copy(), self.residual(), self.memory())

    def residual(self) -> float | None:
        others = self.neighbours_iterates() if self.sends_iterate else None
        return None if others is None else float(np.abs(others - self.x).max(initial=0.0))

    def neighbours_iterates(self) -> Floats:
        """Those of the round before, where they are the messages."""
        return self.rows

    def is_due(self) -> bool:
        """The residual is √(‖x − x_old‖² + mean of ‖(x_j − x)/2‖²) / ‖x‖: ADMM's dual and primal residuals together.

        The second term is left out where the messages are not the iterates.
        """
        x, done = self.x, self.loop.done
        previous, self._previous = self._previous, x
        # A first iterate may be the start itself, which is no sign of rest.
        if done < self._earliest or (done == 1 and np.array_equal(x, previous)):
            return False
        # Long runs look less often, since the root's work holds every agent up.
        self._earliest = done + 1 + done // 64
        move, size = x - previous, float(x.dot(x)) or sys.float_info.min
        squares = float(move.dot(move))
        self.moved = math.sqrt(squares / size)
        if self.sends_iterate and len(others := self.neighbours_iterates()):
            apart = (others - x).ravel()
            squares += float(apart.dot(apart)) / (4 * len(others))
        self._residuals.append(math.sqrt(squares / size))
        return max(self._residuals) <= self._threshold or done >= self._latest

    def check(self) -> Steps[Solution | None]:
        solution, error = yield from self.judge((yield from self.point_to_check()))
        if not solution:
            self._put_off(error)
        return solution

    @cached_property
    def _checks(self) -> RoundChecks:
        return RoundChecks(self.loop, self.site.model, self.tolerance, self.coefficients)

    def judge(self, point: Floats) -> Steps[tuple[Solution | None, float]]:
        """The solution if the fit ends at this point, and how far the agents are from the optimum."""
        checks = self._checks
        checks.remedies = self.remedies()
        verdict = yield from checks.after_rounds(checks.model.coordinates.to_inner(point))
        if not verdict.solution and verdict.error > LOOSEST_SEPARABLE:
            yield from checks.probe()
        return verdict.solution, verdict.remaining

    def _put_off(self, error: float) -> None:
        """Under linear convergence the error is proportional to the residual. So aim at half the tolerance.

        Checks are also an eighth of the rounds apart, which bounds their cost; and double them if nothing moves at all.
        """
        done, residual = self.loop.done, max(self._residuals)
        if 0 < residual < math.inf:
            self._threshold = residual * min(0.5, self.tolerance / (2 * error))
        self._previous, self._earliest = self.x, done + 1 + (done // 8 if residual else done)
        # The residual may have been small by chance, and have left a threshold that is never met.
        self._latest = 2 * done
