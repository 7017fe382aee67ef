"""The agents' program for very large networks: sums with no barriers, and rounds on whole arrays.

Lockstep costs a message on every edge at every level of the tree. Here each sum visits each agent once,
and least-squares rounds run stacked. The numbers equal lockstep's up to rounding.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.policy.guard import Guard
from p2padmm.results.merged import with_every_variable
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.session.lockstep import LONGEST, Countdown, Due, Lockstep, diverged
from p2padmm.session.session import Iteration, Session
from p2padmm.session.steps import Steps
from p2padmm.simulator.record import Collector, Record
from p2padmm.simulator.stacked import Stack, stack
from p2padmm.study.program import Setting, SiteInput, program_on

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

    def gather(self, own: T, kind: type[T], merge: Callable[[T, T, int], T]) -> Steps[T]:
        total: T = yield "gather", own, merge
        return total

    def spread(self, message: T | None, kind: type[T]) -> Steps[T]:
        heard: T = yield "spread", message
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

    def gather(self, requests: list[Any]) -> list[Any]:
        totals = [own for _, own, _ in requests]
        self._count(self._setting.tree.depth, None, totals[0])
        for child in self._deepest_first:
            if (parent := self._setting.tree.parent[child]) is not None:
                totals[parent] = requests[parent][2](totals[parent], totals[child], child)
        return totals

    def spread(self, requests: list[Any]) -> list[Any]:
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
    sessions = [_Session(setting.graph, setting.tree, i, listener) for i in range(len(inputs))]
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
