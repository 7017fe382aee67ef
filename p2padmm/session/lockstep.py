"""The messages beneath a session's verbs, and the validation of all that arrives.

They go between neighbours (`exchange`, `all_gather`), up the spanning tree (`reduce`) or down it (`broadcast`).

In a step every agent sends one message to each neighbour, and is given one from each. An agent that holds
all its neighbours' messages may go on, so the messages are the only barrier.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault
from p2padmm.graphs.graph import Graph, Tree
from p2padmm.session import wire
from p2padmm.session.steps import Exchange, Steps

T = TypeVar("T")

# No vector longer than this may be sent: it has diverged. Its square is still a float.
LONGEST = 1e100
_LONGEST_HEARD = LONGEST**1.5
# Up to this many numbers, Python finds a length sooner than numpy does.
_SHORT = 50
# So many bytes are far under the limit of a message.
_SURELY_FITS = 2**20


def length(vector: Floats) -> float:
    return math.hypot(*vector.tolist()) if len(vector) < _SHORT else math.sqrt(vector.dot(vector))


class Veto(Exception):
    """Raised by steps under `unless_vetoed`, before their first exchange: this site cannot go ahead with them."""


class Lockstep:
    """Agent `me`'s messages. `steps` and `bytes_sent` count them."""

    def __init__(self, graph: Graph, tree: Tree, me: int) -> None:
        self._neighbours = graph.neighbours[me]
        self._depth, self._level, self._parent = tree.depth, tree.level[me], tree.parent[me]
        self._children = tree.children(graph, me)
        self.steps = self.bytes_sent = 0
        self._make_room(0)

    def _make_room(self, size: int) -> None:
        self._size, self._flat = size, np.zeros(len(self._neighbours) * size, wire.FLOAT)
        self._others: Floats = self._flat.reshape(len(self._neighbours), size)
        self._rows = [row.view(np.uint8).data for row in self._others]

    def exchange(
        self, vector: Floats, quick: bool = False, attached: list[Any] | None = None
    ) -> Steps[tuple[Floats, list[Any] | None]]:
        """Send a vector, and perhaps something `attached` to it, to every neighbour.

        Theirs come back as rows, in ascending order, which the next call overwrites; and with them what the parent
        attached, which is yet to be validated. `quick` says that the work which follows is over in a moment.
        """
        if len(vector) != self._size:
            self._make_room(len(vector))
        sent = wire.raw(vector)
        message = (
            wire.body(self.steps, "x", [sent, *attached]) if attached else wire.iterate(self.steps, sent)
        )
        self.bytes_sent += len(self._rows) * (wire.HEAD_BYTES + len(message))
        frames: list[wire.Frame] = yield Exchange(message, not quick)
        self.steps += 1
        from_parent = None
        for i, frame in enumerate(frames):
            try:  # A row takes nothing but bytes of its own length.
                self._rows[i][:] = frame.payload if frame.kind == "x" else b""
            except (TypeError, ValueError):
                match frame.payload:
                    case [bytes(theirs), *rest] if frame.kind == "x" and rest and len(theirs) == len(sent):
                        self._rows[i][:] = theirs
                        if self._neighbours[i] == self._parent:
                            from_parent = rest
                    case _:
                        raise PeerFault("an iterate of the wrong shape", self._neighbours[i]) from None
        if not length(self._flat) < _LONGEST_HEARD:
            largest = np.nan_to_num(np.abs(self._others), nan=np.inf).max(axis=1)
            raise PeerFault("an iterate with a NaN or an infinity", self._neighbours[int(largest.argmax())])
        return self._others, from_parent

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

    def exchange_payloads(self, payload: Any, quick: bool) -> Steps[list[Any]]:
        """A round of any payloads, which the caller validates: one for all neighbours, or a dictionary by number."""
        special = None
        if type(payload) is dict:
            special, payload = {j: wire.body(self.steps, "x", each) for j, each in payload.items()}, None
        short = type(payload) is bytes and len(payload) < _SURELY_FITS
        body = wire.iterate(self.steps, payload) if short else wire.body(self.steps, "x", payload)
        self.bytes_sent += len(self._neighbours) * (wire.HEAD_BYTES + len(body))
        if special:
            self.bytes_sent += sum(len(each) - len(body) for each in special.values())
        frames: list[wire.Frame] = yield Exchange(body, not quick, special)
        self.steps += 1
        payloads: list[Any] = []
        for frame in frames:
            if frame.kind != "x":
                raise PeerFault("a message that is not the 'x' that was due", self._neighbours[len(payloads)])
            payloads.append(frame.payload)
        return payloads

    def tell_neighbours(self, message: T, kind: type[T]) -> Steps[list[T]]:
        """Each neighbour's message, for the same to all of them."""
        heard = yield from self._step("all", wire.plain(message), self._neighbours, True)
        messages = []
        for peer, payload in heard.items():
            try:
                messages.append(wire.typed(payload, kind))
            except PeerFault as fault:
                raise PeerFault(fault.reason, peer) from None
        return messages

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

    def unless_vetoed(self, steps: Steps[T], veto: bool) -> Steps[T | None]:
        """What the steps return, or None at every agent if any has a `veto`. Without one, asking costs no exchange.

        A veto takes the place of a step's message, and each agent that is sent one drops its steps and passes it on.
        No two agents are more than twice the tree's depth apart, so all have it after that many exchanges. Steps that
        return sooner wait for those. An agent with a veto does take the first step, but does not send it.
        """
        step = first = self.steps
        last, frames, returned = first + 2 * self._depth - 1, None, None
        while True:
            exchange = None
            if returned is None and (step == first or not veto):
                try:
                    exchange = steps.send(frames)
                except StopIteration as end:
                    returned = end.value
                except Veto:
                    veto = True
            if veto or exchange is None:
                self.steps = step
                if step > last:
                    steps.close()
                    return None if veto else returned
                exchange = Exchange(wire.body(step, "veto" if veto else "wait", None), False)
                self.bytes_sent += len(self._neighbours) * (wire.HEAD_BYTES + len(exchange.body))
            exchange.slow |= step == last  # Set-up may follow.
            frames = yield exchange
            veto = veto or (step <= last and any(frame.kind == "veto" for frame in frames))
            step += 1
