"""The agents' program for very large networks: sums with no barriers, and rounds on whole arrays.

Lockstep costs a message on every edge at every level of the tree. Here each sum visits each agent once, and
least-squares rounds run stacked. The stacks are twins of the methods in `solvers/`, kept for speed: a round of
100,000 agents is a few array operations. tests/simulator holds their numbers equal to lockstep's, up to rounding.
"""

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
from p2padmm.session.lockstep import Lockstep
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.simulator.engine import AdmmEngine, DgdEngine
from p2padmm.simulator.record import Collector, Record
from p2padmm.solvers.admm import Algorithm1
from p2padmm.solvers.dgd import GradientDescent
from p2padmm.solvers.loop import Method, Stacking, refuse_divergence
from p2padmm.solvers.tree_admm import TreeAdmm
from p2padmm.study.program import Setting, SiteInput, program_on

T = TypeVar("T")


class _Stack(ABC):
    """`load` takes the agents' state before some rounds, and `store` gives it back. `x` has a row for each agent."""

    def __init__(self, methods: Sequence[Any]) -> None:
        self.methods = methods
        self.x: Floats = np.array([each.x for each in methods])

    @abstractmethod
    def step(self) -> Floats:
        """The next round's `x`."""

    def load(self) -> None:  # noqa: B027
        """By default the stack keeps its own state."""

    def store(self) -> None:
        for each, x in zip(self.methods, self.x, strict=True):
            each.x = x

    def coefficients(self) -> Floats:
        return self.x


class _OnEngine(_Stack):
    def __init__(self, setting: Setting, methods: Sequence[Any]) -> None:
        super().__init__(methods)
        models: list[Model] = [each.site.model for each in methods]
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
        if isinstance(methods[0], Algorithm1):
            self._engine = AdmmEngine(setting.graph, hessians, linear, methods[0].penalty or 0.0)
        else:
            self._engine = DgdEngine(setting.graph, hessians, linear)

    def step(self) -> Floats:
        self.x = self._engine.step().copy()
        return self.x


class _OnTree(_Stack):
    """Row i of `_up` is u_(i→parent), and of `_down` u_(parent→i). The root's rows stay 0."""

    def __init__(self, setting: Setting, methods: Sequence[Any]) -> None:
        super().__init__(methods)
        self._rounds = [each.rounds for each in methods]
        self._root = root = setting.tree.root
        self._parent = np.array([root if parent is None else parent for parent in setting.tree.parent])
        self._ends = [np.array(each.ends, dtype=np.intp) for each in self._rounds]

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


def _stack_for(setting: Setting, methods: Sequence[Method]) -> _Stack | None:
    """None for rounds that are not linear, and where an engine, which starts from 0, would miss a warm start."""
    first = methods[0]
    if isinstance(first, TreeAdmm) and _is_linear(first.rounds.model):
        return _OnTree(setting, methods)
    if isinstance(first, Algorithm1 | GradientDescent) and _is_linear(first.site.model):
        return None if first.site.start.any() else _OnEngine(setting, methods)
    return None


def _is_linear(model: Model) -> bool:
    return isinstance(model.local, LeastSquares) and not model.regulariser.sparse


class _Requests(Lockstep):
    """In place of messages, it asks the one `_Network` that sees every agent."""

    def exchange(
        self, vector: Floats, quick: bool = False, attached: list[Any] | None = None
    ) -> Steps[tuple[Floats, list[Any] | None]]:
        heard: tuple[Floats, list[Any] | None] = yield "exchange", vector, attached
        return heard

    def exchange_each(self, parts: Sequence[T], kind: type[T], quick: bool = False) -> Steps[list[T]]:
        heard: list[T] = yield "exchange_each", parts
        return heard

    def exchange_payloads(self, payload: Any, quick: bool) -> Steps[list[Any]]:
        heard: list[Any] = yield "exchange_payloads", payload
        return heard

    def reduce(self, own: T, kind: type[T], merge: Callable[[T, T, int], T]) -> Steps[T]:
        total: T = yield "reduce", own, merge
        return total

    def broadcast(self, message: T | None, kind: type[T]) -> Steps[T]:
        heard: T = yield "broadcast", message
        return heard


class _Session(Session, Stacking):
    def _make_lockstep(self) -> Lockstep:
        self.requests = _Requests(self.graph, self.tree, self.me)
        return self.requests

    def stack(self, method: Method) -> Steps[None]:
        yield "stack", method


class _Network:
    """Each method takes all agents' requests of its name, and gives their answers."""

    def __init__(self, setting: Setting, sessions: list[_Session], record: Record) -> None:
        self._setting, self._sessions, self._record = setting, sessions, record
        self._root = sessions[setting.tree.root].requests
        self._around = [np.array(each, dtype=np.intp) for each in setting.graph.neighbours]
        self._size, self._links = len(sessions), sum(map(len, self._around))
        self._deepest_first = sorted(range(self._size), key=lambda i: -setting.tree.level[i])
        self._stack: _Stack | None = None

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

    def exchange(self, requests: list[Any]) -> list[Any]:
        sent = np.array([vector for _, vector, _ in requests])
        self._count(1, wire.raw(sent[0]))
        return [
            (sent[around], None if parent is None else requests[parent][2])
            for around, parent in zip(self._around, self._setting.tree.parent, strict=True)
        ]

    def exchange_each(self, requests: list[Any]) -> list[Any]:
        neighbours = self._setting.graph.neighbours
        sent = [
            dict(zip(around, parts, strict=True))
            for around, (_, parts) in zip(neighbours, requests, strict=True)
        ]
        self._count(1, wire.plain(next(iter(sent[0].values()), None)))
        return [[sent[j][i] for j in around] for i, around in enumerate(neighbours)]

    def exchange_payloads(self, requests: list[Any]) -> list[Any]:
        """A user's messages may differ in size, so each is counted."""
        heard = [
            [sent.get(i) if type(sent) is dict else sent for sent in (requests[j][1] for j in around)]
            for i, around in enumerate(self._setting.graph.neighbours)
        ]
        bodies = (wire.body(self._root.steps, "x", payload) for payloads in heard for payload in payloads)
        self._root.bytes_sent += self._links * wire.HEAD_BYTES + sum(map(len, bodies))
        self._root.steps += 1
        return heard

    def stack(self, requests: list[Any]) -> list[Any]:
        """`Loop.rounds` for all agents. The root's own method still says when a check is due."""
        methods, at_root = [method for _, method in requests], self._setting.tree.root
        if not (self._stack and self._stack.methods[0] is methods[0]):
            self._stack = _stack_for(self._setting, methods)
        if (stack := self._stack) and methods[0].loop.traced:
            root, loop = methods[at_root], methods[at_root].loop
            first = loop.done
            stack.load()
            while loop.done < root.check_at:
                loop.done += 1
                root.rows = stack.x[self._around[at_root]]
                root.x = stack.step()[at_root]
                refuse_divergence(stack.x.ravel(), loop.done)
                root.watch()
                self._record.add(stack.coefficients())
            stack.store()
            made = loop.done - first
            self._count(made, wire.raw(root.x))
            for method in methods:
                method.loop.done, method.check_at, method.called = loop.done, root.check_at, root.called
                method.loop.session.rounds += made
        return [None] * self._size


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
