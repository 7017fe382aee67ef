"""The agents' program for very large networks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.models.model import Model
from p2padmm.models.row_loss import LeastSquares
from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result, with_every_variable
from p2padmm.session import wire
from p2padmm.session.lockstep import LONGEST, Countdown, Due, Lockstep, diverged
from p2padmm.session.session import Iteration, Session
from p2padmm.session.steps import Steps
from p2padmm.simulator.engine import AdmmEngine, DgdEngine
from p2padmm.simulator.record import Collector, Record
from p2padmm.solvers.admm import Admm
from p2padmm.solvers.dgd import GradientDescent
from p2padmm.solvers.tree_admm import TreeRounds
from p2padmm.study.program import Setting, SiteInput, program_on

# --- All agents' rounds of least squares at once, on whole arrays.


class Stack(ABC):
    """`load` takes the agents' state before some rounds, and `store` gives it back. `x` has a row for each agent."""

    def __init__(self, rounds: Sequence[Any]) -> None:
        self._rounds = rounds
        self.x: Floats = np.array([each.x for each in rounds])

    @abstractmethod
    def step(self) -> Floats:
        """The next round's `x`."""

    def load(self) -> None:  # noqa: B027
        """By default the stack keeps its own state."""

    def store(self) -> None:
        for each, x in zip(self._rounds, self.x, strict=True):
            each.x = x

    def coefficients(self) -> Floats:
        return self.x


class _OnEngine(Stack):
    def __init__(self, setting: Setting, rounds: Sequence[Any], models: list[Model]) -> None:
        super().__init__(rounds)
        coordinates = models[0].coordinates
        zero = coordinates.to_inner(np.zeros(coordinates.size))
        hessians = np.array(
            [
                coordinates.user_hessian(
                    model.smooth.hessian(zero) + np.diag(model.regulariser.l2 * model.share)
                )
                for model in models
            ]
        )
        linear = -np.array([coordinates.user_gradient(model.smooth.gradient(zero)) for model in models])
        self._engine: AdmmEngine | DgdEngine
        if isinstance(rounds[0], Admm):
            self._engine = AdmmEngine(setting.graph, hessians, linear, float(rounds[0].c[0]))
        else:
            self._engine = DgdEngine(setting.graph, hessians, linear)

    def step(self) -> Floats:
        self.x = self._engine.step().copy()
        return self.x


class _OnTree(Stack):
    """Row i of `_up` is u_(i→parent), and of `_down` u_(parent→i). The root's rows stay 0."""

    def __init__(self, setting: Setting, rounds: Sequence[Any]) -> None:
        super().__init__(rounds)
        self._root = root = setting.tree.root
        self._parent = np.array([root if parent is None else parent for parent in setting.tree.parent])
        self._ends = [np.array(each.ends, dtype=np.intp) for each in rounds]

    def load(self) -> None:
        self._base, self._response = (
            np.array([each.quadratic.linear[k] for each in self._rounds]) for k in (0, 1)
        )
        self._up, self._down = np.zeros_like(self.x), np.zeros_like(self.x)
        for i, (each, ends) in enumerate(zip(self._rounds, self._ends, strict=True)):
            for row in np.flatnonzero(ends == self._parent[i]):
                self._up[i], self._down[i] = each.outgoing[row], each.incoming[row]

    def step(self) -> Floats:
        first = self._rounds[0]
        from_children = [np.bincount(self._parent, column, len(self.x)) for column in self._up.T]
        pull = self._down + np.transpose(from_children)
        x: Floats = self._base - np.einsum("ijk,ik->ij", self._response, pull)
        pushes = (first.anchor - x) @ first.metric
        self._up, self._down = pushes - self._down, pushes[self._parent] - self._up
        self._up[self._root] = self._down[self._root] = 0.0
        self.x = x
        return x

    def store(self) -> None:
        super().store()
        for i, (each, ends) in enumerate(zip(self._rounds, self._ends, strict=True)):
            above = (ends == self._parent[i])[:, None]
            each.incoming = np.where(above, self._down[i], self._up[ends])
            each.outgoing = np.where(above, self._up[i], self._down[ends])

    def coefficients(self) -> Floats:
        coordinates = self._rounds[0].model.coordinates
        in_units: Floats = self.x @ coordinates.to_user_matrix.T + coordinates.to_user(
            np.zeros(coordinates.size)
        )
        return in_units


def stack(setting: Setting, rounds: Sequence[Any]) -> Stack | None:
    """None for rounds that are not linear."""
    if type(rounds[0]) not in (TreeRounds, Admm, GradientDescent):
        return None
    models = [each.local.model if isinstance(each, Admm) else each.model for each in rounds]
    if models[0].regulariser.sparse or not isinstance(models[0].local, LeastSquares):
        return None
    return (
        _OnTree(setting, rounds) if isinstance(rounds[0], TreeRounds) else _OnEngine(setting, rounds, models)
    )


# --- The agents' program for very large networks: sums with no barriers, and rounds on whole arrays.
#
# Lockstep costs a message on every edge at every level of the tree. Here each sum visits each agent once,
# and least-squares rounds run stacked. The numbers equal lockstep's up to rounding.

T = TypeVar("T")


class _Requests(Lockstep):
    """In place of messages, it asks the one `_Network` that sees every agent."""

    def exchange(self, x: Floats) -> Steps[Floats]:
        if len(x) != self._size:
            self._make_room(len(x))
        others: Floats = yield "exchange", x
        self.others = others
        return others

    def exchange_each(self, parts: Sequence[T], kind: type[T], quick: bool = False) -> Steps[list[T]]:
        heard: list[T] = yield "exchange_each", parts
        return heard

    def reduce(self, own: T, kind: type[T], merge: Callable[[T, T, int], T]) -> Steps[T]:
        total: T = yield "reduce", own, merge
        return total

    def broadcast(self, message: T | None, kind: type[T]) -> Steps[T]:
        heard: T = yield "broadcast", message
        return heard


class _Session(Session):
    def _make_lockstep(self) -> Lockstep:
        self.requests = _Requests(self.graph, self.tree, self.me)
        return self.requests

    def repeat(self, iteration: Iteration, due: Due, limit: int) -> Steps[Floats]:
        point: Floats | None = yield "repeat", iteration, due, limit
        return (yield from super().repeat(iteration, due, limit)) if point is None else point


class _Network:
    """Each method takes all agents' requests of its name, and gives their answers."""

    def __init__(self, setting: Setting, sessions: list[_Session], record: Record) -> None:
        self._setting, self._sessions, self._record = setting, sessions, record
        self._root = sessions[setting.tree.root].requests
        self._around = [np.array(each, dtype=np.intp) for each in setting.graph.neighbours]
        self._size, self._links = len(sessions), sum(map(len, self._around))
        self._deepest_first = sorted(range(self._size), key=lambda i: -setting.tree.level[i])
        self._stack: Stack | None = None

    def _count(self, exchanges: int, payload: object, tree_payload: object = None) -> None:
        """The root counts for all. Bytes are reckoned from one typical message."""
        self._root.steps += exchanges
        self._root.bytes_sent += exchanges * self._links * (wire.HEAD_BYTES + len(wire.body(0, "x", payload)))
        if tree_payload is not None:
            self._root.bytes_sent += (self._size - 1) * len(wire.body(0, "", wire.plain(tree_payload)))

    def reduce(self, requests: list[Any]) -> list[Any]:
        totals = [own for _, own, _ in requests]
        self._count(self._setting.tree.depth, None, totals[0])
        for child in self._deepest_first:
            if (parent := self._setting.tree.parent[child]) is not None:
                totals[parent] = requests[parent][2](totals[parent], totals[child], child)
        return totals

    def broadcast(self, requests: list[Any]) -> list[Any]:
        message = requests[self._setting.tree.root][1]
        self._count(self._setting.tree.depth, None, message)
        return [message] * self._size

    def _calls(self, countdown: Countdown, x: Floats, others: Floats) -> bool:
        """Whether the root calls a check in this round, whose iterates are x."""
        if not np.square(x).sum() < LONGEST**2:
            raise diverged(countdown.done)
        own = x[self._setting.tree.root]
        return bool(countdown.due and countdown.due(countdown.done, own, others)) and countdown.call(
            own, self._setting.tree.depth
        )

    def exchange(self, requests: list[Any]) -> list[Any]:
        x, countdown = np.array([own for _, own in requests]), self._root.countdown
        if self._calls(countdown, x, self._root.others):
            for session in self._sessions:
                session.requests.countdown.last, session.requests.countdown.point = (
                    countdown.last,
                    countdown.point,
                )
        self._count(1, wire.raw(x[0]))
        return [x[around] for around in self._around]

    def exchange_each(self, requests: list[Any]) -> list[Any]:
        neighbours = self._setting.graph.neighbours
        sent = [
            dict(zip(around, parts, strict=True))
            for around, (_, parts) in zip(neighbours, requests, strict=True)
        ]
        self._count(1, wire.plain(next(iter(sent[0].values()), None)))
        return [[sent[j][i] for j in around] for i, around in enumerate(neighbours)]

    def repeat(self, requests: list[Any]) -> list[Any]:
        """The point to check, or None if the rounds cannot be stacked."""
        root = self._setting.tree.root
        self._stack = stacked = self._stack or stack(self._setting, [each[1] for each in requests])
        if stacked is None:
            return [None] * self._size
        _, _, due, limit = requests[root]
        first = self._root.countdown.done
        countdown = Countdown(first, limit, due)
        stacked.load()
        while countdown.done < countdown.last:
            countdown.done += 1
            others = stacked.x[self._around[root]]
            self._calls(countdown, stacked.step(), others)
            self._record.add(stacked.coefficients())
        stacked.store()
        self._count(countdown.done - first, wire.raw(stacked.x[root]))
        for session in self._sessions:
            session.requests.countdown.done = countdown.done
        if countdown.point is None:
            self._count(self._setting.tree.depth, None, stacked.x[root])
        return [stacked.x[root] if countdown.point is None else countdown.point] * self._size


def run_bulk(
    setting: Setting, inputs: Sequence[SiteInput], record: Record, guard: Guard | None = None
) -> Result:
    """Raises `Stop` where a site does."""
    listener, root = Collector(record, len(inputs)), setting.tree.root
    sessions = [_Session(setting.graph, setting.tree, i, listener, "run") for i in range(len(inputs))]
    programs = [
        program_on(session, setting, each, guard).steps
        for session, each in zip(sessions, inputs, strict=True)
    ]
    network = _Network(setting, sessions, record)
    answers: list[Any] = [None] * len(inputs)
    with np.errstate(all="ignore"):
        while True:
            requests, results = [], []
            for i, steps in enumerate(programs):
                try:
                    requests.append(steps.send(answers[i]))
                except StopIteration as end:
                    results.append(end.value)
            if not requests:
                return with_every_variable(results[root], results)
            answers = getattr(network, requests[0][0])(requests)
