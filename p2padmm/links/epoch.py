"""One epoch of a run: the program on one set of agents, and the streams that feed it."""

import contextvars
import hashlib
from collections import deque
from collections.abc import Callable, Iterator
from itertools import cycle

import numpy as np

from p2padmm.base.errors import PeerFault, Stop
from p2padmm.graphs.graph import Graph
from p2padmm.links.control import run_id
from p2padmm.links.host import Journal
from p2padmm.links.stream import BATCH_BYTES, BATCH_STEPS, Stream
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.session.steps import Exchange, Program

# Even quick steps leave the driver's thread this often, so that an agent with nobody to wait for can be stopped.
_YIELD_EVERY = 2048


def reach(graph: Graph, lost: frozenset[str], me: int) -> dict[int, int]:
    """The agents that `me` can still reach, each with its distance."""
    alive = [i for i, name in enumerate(graph.names) if name not in lost or i == me]
    distances = (graph.keeping(alive) if lost else graph).distances(alive.index(me))
    return {i: hops for i, hops in zip(alive, distances, strict=True) if hops >= 0}


def _record(body: bytes, special: dict[int, bytes]) -> tuple[tuple[object, ...], int]:
    """A step for the journal, and its size. Each special message stands once, with the peers that it went to."""
    takers: dict[bytes, list[int]] = {}
    for peer, message in special.items():
        takers.setdefault(message, []).append(peer)
    return (body, *takers.items()), len(body) + sum(map(len, takers))


class Epoch:
    """Peers are numbered as in the whole job, though the program sees the survivors' graph alone."""

    def __init__(
        self,
        graph: Graph,
        me: int,
        lost: frozenset[str],
        program_for: Callable[[Graph, int], Program],
        journal: Journal,
    ) -> None:
        self.lost, self.journal = lost, journal
        self._numbers = [i for i, name in enumerate(graph.names) if name not in lost]
        if lost:
            graph = graph.keeping(self._numbers)
        own = self._numbers.index(me)
        self.program = program_for(graph, own)
        self._advance = self.program.steps.send
        # numpy keeps its error settings in the context, and entering one is cheaper than `np.errstate`.
        self._quietly = contextvars.copy_context().run
        self._quietly(np.seterr, all="ignore")
        self.streams = {self._numbers[j]: Stream() for j in graph.neighbours[own]}
        self._inboxes = [stream.inbox for stream in self.streams.values()]
        self.made = len(journal)
        self.slow = True
        self.busy = False
        # False while some stream may not be `level`.
        self.level = False

    def take(self) -> list[wire.Frame] | None:
        """A frame from each neighbour, if the program can go on. Its first step needs none."""
        if self.busy or not all(self._inboxes):
            return None if self.busy or self.made else []
        return [*map(deque.popleft, self._inboxes)] if self.made else []

    def awaited(self) -> Iterator[int]:
        """The neighbour whose step is lacking, again and again for as long as the program's steps are quick."""
        for peer, stream in cycle(self.streams.items()):
            if self.slow or all(self._inboxes):
                return
            if not stream.inbox:
                yield peer

    def halt(self) -> None:
        """It is given no more steps, so nobody is `awaited`."""
        self.slow = True

    def starved(self) -> bool:
        """Whether the program waits for a step that a neighbour will never give."""
        return not self.busy and any(
            not stream.inbox and stream.have >= stream.last for stream in self.streams.values()
        )

    def resume(self, frames: list[wire.Frame]) -> Exchange | Result | Stop | PeerFault:
        """Run the program to its next exchange or its end. This alone may be called on another thread."""
        try:
            exchange: Exchange = self._quietly(self._advance, frames if self.made else None)
        except StopIteration as end:
            result: Result = end.value
            return result
        except PeerFault as fault:
            return PeerFault(fault.reason, None if fault.peer is None else self._numbers[fault.peer])
        except Stop as stop:
            return stop
        return exchange

    def fingerprint(self, exchange: Exchange) -> tuple[bytes, bytes]:
        """A key for the next step, which no other step or epoch has, and a digest of all that it sends."""
        digest = hashlib.sha256()
        for peer, message in [(-1, exchange.body), *sorted((exchange.special or {}).items())]:
            digest.update(b"%d %d " % (peer, len(message)))
            digest.update(message)
        return run_id((), self.lost) + self.made.to_bytes(8), digest.digest()

    def dispatch(self, exchange: Exchange, send: Callable[[int, bytes], None]) -> None:
        """Log the step, and send it to the neighbours that need it."""
        body, special = exchange.body, exchange.special
        if special:
            special = {self._numbers[j]: message for j, message in special.items()}
            self.journal.append(*_record(body, special))
        else:
            self.journal.append((body,), len(body))
        for peer, stream in self.streams.items():
            message = special.get(peer, body) if special else body
            if stream.make(message):
                send(peer, stream.head + message)
        self.made += 1
        self.slow = exchange.slow or self.made % _YIELD_EVERY == 0

    def backlog(self, peer: int) -> Iterator[bytes]:
        """One batch of the steps that the peer lacks."""
        stream, size = self.streams[peer], 0
        for step in range(stream.delivered, min(self.made, stream.delivered + BATCH_STEPS)):
            body, *special = self.journal[step]
            frame = stream.head + next((message for message, peers in special if peer in peers), body)
            yield frame
            size += len(frame)
            if size >= BATCH_BYTES:
                return
