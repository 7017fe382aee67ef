"""The three patterns of messages beneath a session, and the validation of all that arrives.

In a step every agent sends one message to each neighbour, and is given one from each. An agent that holds
all its neighbours' messages may go on, so the messages are the only barrier.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault, Stop
from p2padmm.graphs.graph import Graph, Tree
from p2padmm.session import wire
from p2padmm.session.steps import Exchange, Steps

T = TypeVar("T")

# `due(round, x, others)` says whether to check x. `others` are the neighbours' iterates of the round before.
Due: TypeAlias = Callable[[int, Floats, Floats], bool]

# An iterate longer than this has diverged. Its square is still a float.
LONGEST = 1e100
_LONGEST_HEARD = LONGEST**1.5
# Up to this many numbers, Python finds a length sooner than numpy does.
_SHORT = 50


def _length(vector: Floats) -> float:
    return math.hypot(*vector.tolist()) if len(vector) < _SHORT else math.sqrt(vector.dot(vector))


def diverged(done: int) -> Stop:
    return Stop(
        "round_limit",
        f"The iterates diverged, and were stopped at round {done:,}. Use the default, --method admm with "
        "--penalty auto, or scale the columns down.",
    )


class Countdown(Struct):
    """The rounds before a check. They end with round `last`, which a call for a check at `point` brings forward.

    The call rides on the iterates from the root down the tree, so it falls due at all agents in the same round.
    `due` is set at the root until it has called. `quick` says that a round's work is over in a moment.
    """

    done: int = 0
    last: int = 0
    due: Due | None = None
    quick: bool = False
    point: Floats | None = None
    to_pass_on: list[Any] | None = None

    def call(self, x: Floats, depth: int) -> bool:
        """Call a check at x, unless the limit would come before all have heard of it."""
        if self.done + depth > self.last:
            return False
        self.last, self.point, self.due = self.done + depth, x, None
        return True


class Lockstep:
    """Agent `me`'s messages. `steps` and `bytes_sent` count them."""

    def __init__(self, graph: Graph, tree: Tree, me: int) -> None:
        self._neighbours = graph.neighbours[me]
        self._depth, self._level, self._parent = tree.depth, tree.level[me], tree.parent[me]
        self._children = tree.children(graph, me)
        self.steps = self.bytes_sent = 0
        self.countdown = Countdown()
        self._make_room(0)

    def _make_room(self, size: int) -> None:
        self._size, self._flat = size, np.zeros(len(self._neighbours) * size, wire.FLOAT)
        self.others: Floats = self._flat.reshape(len(self._neighbours), size)
        self._rows = [row.view(np.uint8).data for row in self.others]

    def exchange(self, x: Floats) -> Steps[Floats]:
        """Send x to every neighbour. Theirs come back as rows, in ascending order, which the next call overwrites."""
        countdown = self.countdown
        if not _length(x) < LONGEST:
            raise diverged(countdown.done)
        if len(x) != self._size:
            self._make_room(len(x))
        sent = wire.raw(x)
        if countdown.due and countdown.due(countdown.done, x, self.others) and countdown.call(x, self._depth):
            countdown.to_pass_on = [countdown.last, sent]
        if call := countdown.to_pass_on:
            message, countdown.to_pass_on = wire.body(self.steps, "x", [sent, *call]), None
        else:
            message = wire.iterate(self.steps, sent)
        self.bytes_sent += len(self._rows) * (wire.HEAD_BYTES + len(message))
        frames: list[wire.Frame] = yield Exchange(
            message, countdown.done >= countdown.last or not countdown.quick
        )
        self.steps += 1
        for i, frame in enumerate(frames):
            try:  # A row takes nothing but bytes of its own length.
                self._rows[i][:] = frame.payload if frame.kind == "x" else b""
            except (TypeError, ValueError):
                self._rows[i][:] = self._iterate_with_call(frame, self._neighbours[i], len(sent))
        if not _length(self._flat) < _LONGEST_HEARD:
            largest = np.nan_to_num(np.abs(self.others), nan=np.inf).max(axis=1)
            raise PeerFault("an iterate with a NaN or an infinity", self._neighbours[int(largest.argmax())])
        return self.others

    def _iterate_with_call(self, frame: wire.Frame, peer: int, length: int) -> bytes:
        """The iterate in a frame that also calls a check. Only the parent's call is heeded."""
        countdown = self.countdown
        match frame.payload:
            case [bytes(vector), last, point] if frame.kind == "x" and len(vector) == length:
                if peer != self._parent or countdown.point is not None:
                    return vector
                timely = type(last) is int and countdown.done < last <= countdown.last
                if timely and type(point) is bytes and len(point) == length:
                    countdown.point = wire.vector_from(point).astype(np.float64)
                    if countdown.point.dot(countdown.point) < LONGEST**2:
                        countdown.last, countdown.to_pass_on = last, [last, point]
                        return vector
                raise PeerFault("a malformed call for a check", peer)
        raise PeerFault("an iterate of the wrong shape", peer)

    def exchange_each(self, parts: Sequence[T], kind: type[T], quick: bool = False) -> Steps[list[T]]:
        """Send each neighbour, in ascending order, a message of its own. Theirs come back in that order.

        `quick` says that the work which follows is over in a moment.
        """
        bodies = [wire.body(self.steps, "each", wire.plain(part)) for part in parts]
        self.bytes_sent += sum(wire.HEAD_BYTES + len(body) for body in bodies)
        special = dict(zip(self._neighbours, bodies, strict=True))
        frames: list[wire.Frame] = yield Exchange(wire.body(self.steps, "each", None), not quick, special)
        self.steps += 1
        heard = []
        for peer, frame in zip(self._neighbours, frames, strict=True):
            if frame.kind != "each":
                raise PeerFault("a message that is not the 'each' that was due", peer)
            try:
                heard.append(wire.typed(frame.payload, kind))
            except PeerFault as fault:
                raise PeerFault(fault.reason, peer) from None
        return heard

    def all_gather(self, payload: bytes) -> Steps[list[bytes]]:
        """Send these bytes to every neighbour. Each must send as many."""
        body = wire.body(self.steps, "all", payload)
        self.bytes_sent += len(self._neighbours) * (wire.HEAD_BYTES + len(body))
        frames: list[wire.Frame] = yield Exchange(body, True)
        self.steps += 1
        for peer, frame in zip(self._neighbours, frames, strict=True):
            if frame.kind != "all" or type(frame.payload) is not bytes or len(frame.payload) != len(payload):
                raise PeerFault("masked sums of the wrong shape", peer)
        return [frame.payload for frame in frames]

    def _step(self, kind: str, payload: object, to: Sequence[int], slow: bool) -> Steps[dict[int, Any]]:
        """Send `payload` to some neighbours, and an empty barrier to the rest."""
        barrier = wire.body(self.steps, kind, None)
        full = wire.body(self.steps, kind, payload) if to else barrier
        self.bytes_sent += len(self._neighbours) * (wire.HEAD_BYTES + len(barrier))
        self.bytes_sent += len(to) * (len(full) - len(barrier))
        frames: list[wire.Frame] = yield Exchange(barrier, slow, dict.fromkeys(to, full))
        self.steps += 1
        for peer, frame in zip(self._neighbours, frames, strict=True):
            if frame.kind != kind:
                raise PeerFault(f"a message that is not the {kind!r} that was due", peer)
        return {peer: frame.payload for peer, frame in zip(self._neighbours, frames, strict=True)}

    def reduce(self, own: T, kind: type[T], merge: Callable[[T, T, int], T]) -> Steps[T]:
        """This agent's subtree's total, by `merge(ours, theirs, child)`: at the root, the network's."""
        for level in range(self._depth, 0, -1):
            to = [self._parent] if level == self._level and self._parent is not None else []
            children = self._children if level == self._level + 1 else ()
            heard = yield from self._step("up", wire.plain(own) if to else None, to, bool(children))
            for child in children:
                try:
                    own = merge(own, wire.typed(heard.pop(child), kind), child)
                except PeerFault as fault:
                    raise PeerFault(fault.reason, child) from None
        return own

    def broadcast(self, message: T | None, kind: type[T]) -> Steps[T]:
        """The root's message, at every agent."""
        payload = wire.plain(message)
        for level in range(self._depth):
            to = self._children if level == self._level else ()
            heard = yield from self._step("down", payload, to, level == self._depth - 1)
            if level + 1 == self._level and self._parent is not None:
                payload = heard[self._parent]
        return wire.typed(payload, kind)
