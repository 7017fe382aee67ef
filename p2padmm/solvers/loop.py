"""The one loop that runs every method. A method is a step; the loop counts the rounds, traces them and stops them.

    rounds, until the method's check is due or the budget is spent
    a check, which ends the solve or sends the rounds on

Every agent runs the same loop, and all of them stop after the same round.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault, Stop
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


class Stacking(ABC):
    """A session that can make all agents' rounds at once, as the simulator of large networks can."""

    @abstractmethod
    def stack(self, method: Method) -> Steps[None]:
        """Do what `Loop.rounds` would, or nothing if this method's rounds cannot be stacked."""


class Loop:
    """A budget of `limit` rounds, of which `done` are made. A session can run one loop after another.

    Unless they are `traced`, the rounds are work on the side: the fit does not count them, and no observer sees them.
    """

    def __init__(self, session: Session, limit: int, *, traced: bool = True) -> None:
        self.session, self.limit, self.traced, self.done = session, limit, traced, 0

    @property
    def spent(self) -> bool:
        return self.done >= self.limit

    def solve(self, method: Method) -> Steps[Solution]:
        if self.traced:
            self.session.listener.began(method.names, method.penalty, method.rate_bound)
        while True:
            yield from self.rounds(method)
            if solution := (yield from method.check()):
                solution.penalty, solution.rate_bound = method.penalty, method.rate_bound
                solution.memory = method.memory()
                return solution
            if self.spent:
                raise PeerFault("a last verdict with no solution")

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
