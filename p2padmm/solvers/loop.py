"""The one loop that runs every method. A method is a step; the loop counts the rounds, traces them and stops them.

    rounds, until the method's check is due or the budget is spent
    a check, which ends the solve or sends the rounds on

Every agent runs the same loop, and all of them stop after the same round.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from p2padmm.base.arrays import Floats, Integers, nothing
from p2padmm.base.errors import PeerFault, Stop
from p2padmm.base.text import counted
from p2padmm.models.model import Model, Solution
from p2padmm.session import wire
from p2padmm.session.lockstep import LONGEST, length
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps


class Method(ABC):
    """One agent's state in a way to the optimum.

    `names` are those of its `coefficients`. `check_at` is the round after which it wants its next check.
    `penalty` and `rate_bound` are the paper's c and its bound on the rate, where the method has them.
    """

    penalty: float | None = None
    rate_bound: float | None = None

    def __init__(self, loop: "Loop", names: Sequence[str]) -> None:
        self.loop, self.names, self.check_at = loop, names, loop.limit

    @abstractmethod
    def round(self) -> Steps[None]:
        """Make round number `loop.done`."""

    @abstractmethod
    def coefficients(self) -> Floats:
        """This agent's iterate in the user's units, for the trace. It is called only if someone is watching."""

    @abstractmethod
    def check(self) -> Steps[Solution | None]:
        """The solution, or None to go on up to a new `check_at`. Once the budget is spent there must be a solution."""

    def memory(self) -> object:
        """What a warm start needs beside the point, such as this site's multipliers. It never leaves the site."""
        return None

    def iterate(self) -> Solution | None:
        """This agent's own iterate as it stands, unchecked, if it has one yet. It changes nothing."""
        return unchecked(self.loop, self.coefficients(), self.residual(), self.memory())

    def residual(self) -> float | None:
        """The largest difference from a neighbour's iterate, in the user's units, if that is known."""
        return 0.0

    def pause(self) -> Steps[None]:
        """Rounds that are not to be checked are over, and a later solve may go on from them."""
        yield from ()


class Stacking(ABC):
    """A session that can make all agents' rounds at once, as the simulator of large networks can."""

    @abstractmethod
    def stack(self, method: Method) -> Steps[None]:
        """Do what `Loop.rounds` would, or nothing if this method's rounds cannot be stacked."""


class Loop:
    """A budget of `limit` rounds, of which `done` are made. A session can run one loop after another.

    Unless they are `traced`, the rounds are work on the side: the fit does not count them, and no observer sees them.

    If it is `in_series`: unless it is `checked`, all the rounds are made and each agent keeps its own iterate. The start
    is to be moved `shift` entries forward, and unless it is `agreed`, the agents' starts are of different solves.
    """

    in_series, checked, shift, agreed = False, True, 0, True
    method: Method | None = None

    def __init__(self, session: Session, limit: int, *, traced: bool = True) -> None:
        self.session, self.limit, self.traced, self.done = session, limit, traced, 0

    @property
    def spent(self) -> bool:
        return self.done >= self.limit

    def solve(self, method: Method) -> Steps[Solution]:
        if self.traced:
            self.session.listener.began(method.names, method.penalty, method.rate_bound)
        self.method = method
        if not self.checked:
            return (yield from self._unchecked(method))
        while True:
            yield from self.rounds(method)
            if solution := (yield from method.check()):
                solution.penalty, solution.rate_bound = method.penalty, method.rate_bound
                solution.memory = method.memory()
                return solution
            if self.spent:
                raise PeerFault("a last verdict with no solution")

    def _unchecked(self, method: Method) -> Steps[Solution]:
        while not self.spent:
            method.check_at = self.limit
            yield from self.rounds(method)
        yield from method.pause()
        solution = method.iterate()
        assert solution
        solution.penalty, solution.rate_bound = method.penalty, method.rate_bound
        return solution

    def rounds(self, method: Method) -> Steps[None]:
        """The rounds up to the method's next check, or to the end of the budget. This is the hot path."""
        session, iterated, coefficients = self.session, self.session.listener.iterated, method.coefficients
        if isinstance(session, Stacking):
            yield from session.stack(method)
        while self.done < method.check_at and self.done < self.limit:
            self.done += 1
            if self.traced:
                session.rounds += 1
            yield from method.round()
            if self.traced:
                iterated(session.rounds, coefficients)


def warm_point(model: Model, start: Solution | None) -> Floats | None:
    """An earlier solution's point in this model's inner coordinates, if it has as many coefficients.

    Every site passes its own `Solution` of the same earlier solve, so all of them decide alike.
    """
    if start is None or len(start.coefficients) != model.coordinates.size:
        return None
    return model.coordinates.to_inner(start.coefficients)


def common_start(session: Session, start: Solution | None) -> Steps[Solution | None]:
    """The root's point alone, where the sites' starts may differ."""
    point = yield from session.broadcast(lambda: start.coefficients if start else nothing(), wire.Vector)
    return Solution(status="budget", message="", coefficients=point) if len(point) else None


def chained(later: Integers, shift: int) -> Integers:
    """The place `shift` entries later, from that of each entry's next. A last entry is its own next."""
    places = np.arange(len(later))
    for _ in range(min(shift, len(later))):
        places = later[places]
    return places


def unchecked(loop: Loop, coefficients: Floats, residual: float | None, memory: object) -> Solution:
    message = f"Made {counted(loop.done, 'round')}, as asked, and no check. Each site has its own iterate."
    return Solution(
        status="budget", message=message, coefficients=coefficients, residual=residual, memory=memory
    )


def refuse_divergence(vector: Floats, done: int) -> None:
    """End the run at this agent rather than send such a vector, which its neighbours would take for a fault."""
    if not length(vector) < LONGEST:
        raise Stop(
            "round_limit",
            f"The iterates diverged, and were stopped at round {done:,}. Use the default, --method admm with "
            "--penalty auto, or scale the columns down.",
        )


class NeighbourMethod(Method):
    """A round is one message to all neighbours, which need not be the iterate `x`. `rows` are the last that they sent.

    No agent sees enough to know that the rounds are over, and a vote would cost 2d exchanges on a tree of depth d.
    So the root alone watches its iterate, and calls a check at it. The call is attached to the rounds' messages, goes
    one level down the tree in each, and falls due d rounds later, when all have heard it.
    """

    # Whether a round's work is over in a moment.
    quick = False

    def __init__(self, loop: Loop, names: Sequence[str], x: Floats) -> None:
        super().__init__(loop, names)
        session = loop.session
        self.x, self.rows = x, np.tile(x, (len(session.neighbours), 1))
        self.is_root, self._exchange = session.me == session.tree.root, session.exchange
        # The point of the check that has been called, and the call while it is yet to be passed on.
        self.called: Floats | None = None
        self._call: list[Any] | None = None

    @abstractmethod
    def propose(self) -> Floats:
        """Set this round's `x`, and give its message."""

    @abstractmethod
    def is_due(self) -> bool:
        """Asked at the root in each round, once it has proposed: whether `x` is worth a check."""

    def round(self) -> Steps[None]:
        message, done = self.propose(), self.loop.done
        refuse_divergence(message, done)
        if self.is_root:
            self.watch()
        self.rows, call = yield from self._exchange(message, self.quick and done < self.check_at, self._call)
        self._call = None if call is None else self._heed(call)

    def watch(self) -> None:
        """The root calls a check that is due, unless the budget would end before all have heard of it."""
        if self.called is None and self.is_due():
            due = self.loop.done + self.loop.session.tree.depth
            if due <= self.loop.limit:
                self.check_at, self.called, self._call = due, self.x, [due, wire.raw(self.x)]

    def _heed(self, call: list[Any]) -> list[Any] | None:
        """Take the parent's call, and give what to pass on."""
        if self.called is not None:
            return None
        match call:
            case [int(due), bytes(raw)] if self.loop.done < due <= self.check_at and len(raw) == 8 * len(
                self.x
            ):
                point = wire.vector_from(raw).astype(np.float64)
                if length(point) < LONGEST:
                    self.check_at, self.called = due, point
                    return call
        raise PeerFault("a malformed call for a check")

    def point_to_check(self) -> Steps[Floats]:
        """The root's iterate when it called, or its last if the budget ended first. The root may then call again."""
        point, self.called, self._call, self.check_at = self.called, None, None, self.loop.limit
        if point is None:
            point = yield from self.loop.session.broadcast(lambda: self.x, wire.Vector)
        if len(point) != len(self.x):
            raise PeerFault("a point of the wrong shape")
        return point
