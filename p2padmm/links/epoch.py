"""One epoch of a run: the program on one set of agents, and the streams of steps that feed it.

A neighbour's steps are numbered, delivered once and in order, and replayed on request. The receiver pulls. It drops
whatever is early, late or too much, and asks again once it has room. So loss, reordering, a reconnection and a
restart are all the same case, and its memory is bounded.
"""

import contextvars
import hashlib
import math
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np

from p2padmm.base.errors import PeerFault, Stop
from p2padmm.graphs.graph import Graph
from p2padmm.links.control import Hello, run_id
from p2padmm.links.host import Journal
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.session.steps import Exchange, Program

# A replay comes in batches of this size, and the inbox has room for one batch beyond what it asks at.
_BATCH_STEPS = 128
_BATCH_BYTES = 4 * 2**20
_MOST_STEPS, _MOST_BYTES = 3 * _BATCH_STEPS, 3 * _BATCH_BYTES


# Even quick steps leave the driver's thread this often, so that an agent with nobody to wait for can be stopped.
_YIELD_EVERY = 2048


class Stream:
    """One neighbour's steps, and what it holds of ours."""

    def __init__(self) -> None:
        self.run: bytes | None = None
        self.head = b""
        self.inbox: deque[wire.Frame] = deque()
        # The sizes of the latest frames, newest first.
        self._sizes: deque[int] = deque(maxlen=_MOST_STEPS)
        self.have = self.digest = 0
        # What the neighbour says that it has of ours, has made of its own, and is sending now.
        self.delivered = 0
        self.available = 0
        self._coming: float = 0
        # How many steps it will ever make, once it has ended.
        self.last: float = math.inf
        self._made = self._made_digest = 0
        self._expected: tuple[int, int] | None = None
        # Whether the neighbour holds steps of ours that differ from those we make now.
        self.contradicted = False

    def open(self, run: bytes | None) -> None:
        self.run, self.head = run, wire.head(run or b"")

    def hear(self, hello: Hello) -> None:
        self.delivered, self.available, self._coming = hello.have, hello.made, hello.coming
        if hello.have == self._made:
            self.contradicted |= hello.digest != self._made_digest
        elif hello.have > self._made and self._expected is None:
            self._expected = hello.have, hello.digest

    def accept(self, frame: wire.Frame, data: bytes) -> bool:
        """Take the frame if it is the next and there is room, and say whether it was taken."""
        if frame.step != self.have or (self.inbox and self._holds(_MOST_STEPS, _MOST_BYTES)):
            self.available = max(self.available, frame.step + 1)
            return False
        self.inbox.append(frame)
        self._sizes.appendleft(len(data))
        self.have += 1
        self.digest = zlib.crc32(data[wire.HEAD_BYTES :], self.digest)
        return True

    def _holds(self, steps: int, size: int) -> bool:
        return len(self.inbox) >= steps or sum(islice(self._sizes, len(self.inbox))) >= size

    @property
    def level(self) -> bool:
        """Whether neither end is known to be ahead of what the other has, so that there is nothing to watch for."""
        return self.available <= self.have and not self._expected

    @property
    def overdue(self) -> int | None:
        """The next step, if the program needs it and the neighbour has made it."""
        return self.have if self.available > self.have and not self.inbox else None

    def behind(self) -> bool:
        """Whether it is time to ask for steps that the neighbour made but that never arrived."""
        return self.available > self.have >= self._coming and not self._holds(_BATCH_STEPS, _BATCH_BYTES)

    def asked(self) -> None:
        """The next hello ends the wait, so a lost request is made again."""
        self._coming = math.inf

    def make(self, body: bytes) -> bool:
        """Note our next step, and say whether the neighbour still needs it."""
        self._made += 1
        self._made_digest = zlib.crc32(body, self._made_digest)
        return self._made > self.delivered and self.run is not None

    def compare(self) -> None:
        """Call it after each `make` until the stream is `level`. It may find the stream `contradicted`."""
        if self._expected and self._expected[0] == self._made:
            self.contradicted |= self._expected[1] != self._made_digest
            self._expected = None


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
        # The next step is for the worker's thread, and the program is there now.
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

    def starving(self) -> list[int]:
        """The neighbours that will never give a step which the program waits for."""
        if self.busy:
            return []
        return [
            peer for peer, stream in self.streams.items() if not stream.inbox and stream.have >= stream.last
        ]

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
        for step in range(stream.delivered, min(self.made, stream.delivered + _BATCH_STEPS)):
            body, *special = self.journal[step]
            frame = stream.head + next((message for message, peers in special if peer in peers), body)
            yield frame
            size += len(frame)
            if size >= _BATCH_BYTES:
                return
