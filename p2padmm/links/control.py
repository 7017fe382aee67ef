"""The messages that keep a run going beside the program's steps, and the news that they spread."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Annotated, TypeAlias

from msgspec import Meta, Struct

from p2padmm.base.arrays import Count
from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import Terms
from p2padmm.results.result import Result
from p2padmm.session import wire

NONCE_BYTES = 16

Nonce: TypeAlias = Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]


class Hello(Struct, kw_only=True):
    """The handshake, the heartbeat and the request to resend, in one.

    `heard` is the receiver's nonce as the sender knows it; the counts mean something only if it is
    right and `lost` is the receiver's too. The sender holds the receiver's first `have` steps, whose
    CRC-32 is `digest`, and has made `made` steps of its own. Those below `coming` follow this message.
    `ask` wants a hello in reply, followed by the steps from `have` on. `informed` says that the sender needs
    no result. `arrived` is a `Wave`'s radius, and `detours` is all that the sender knows of `MissingLinks`.
    """

    nonce: Nonce
    heard: bytes
    terms: Terms | None
    lost: list[str]
    have: Count
    digest: Count
    made: Count
    coming: Count
    ask: bool
    informed: bool = False
    arrived: Count = 0
    detours: dict[str, tuple[Count, list[str]]] = {}


class End(Struct, kw_only=True):
    """The sender's run is over. `result` comes the first time, and again on request.

    With `made`, the result is one that a program returned, and the sender will replay that many steps of
    the epoch `lost`. Without, the receiver ends at once. `ended` is a `Wave`'s radius.
    """

    result: Result | None = None
    made: Count | None = None
    lost: list[str] = []
    ended: Count = 1


def run_id(nonces: Iterable[bytes], lost: Iterable[str] = ()) -> bytes:
    """What marks a frame as this link's, in this run and this epoch."""
    names = b"".join(name.encode() + b"\0" for name in sorted(lost))
    return hashlib.sha256(b"".join(sorted(nonces)) + names).digest()[: wire.RUN_BYTES]


EVERYWHERE = 2**30


class Wave:
    """How agents learn that something holds at all of them, such as having come or having ended.

    Each tells its neighbours a radius r: the thing holds at every agent that is fewer than r hops away. So an agent's
    radius is 1 more than the least of its neighbours', and once that exceeds its eccentricity it is `EVERYWHERE`.
    `radius` is 0 until the first `advance`, which says that the thing holds here.
    """

    def __init__(self, neighbours: Iterable[int]) -> None:
        self.heard = dict.fromkeys(neighbours, 0)
        self.radius = 0

    @property
    def complete(self) -> bool:
        return self.radius == EVERYWHERE

    def hear(self, peer: int, radius: int) -> None:
        self.heard[peer] = max(self.heard[peer], min(radius, EVERYWHERE))

    def advance(self, awaited: Iterable[int], farthest: int) -> bool:
        """Whether the radius grew. Only `awaited` neighbours count, and no agent is over `farthest` hops away."""
        radii = [self.heard[peer] for peer in awaited]
        radius = min(radii, default=EVERYWHERE) + 1
        if radius > farthest or EVERYWHERE in radii:
            radius = EVERYWHERE
        grew, self.radius = radius > self.radius, max(radius, self.radius)
        return grew


# Any hello may be lost, and a short run may be over before the next beat.
_TELLINGS = 3


class MissingLinks:
    """Which of the job's links are detoured, as every agent comes to know from its neighbours' hellos.

    `known` maps an agent to a serial number and the neighbours that it reaches by a detour.

    `news` counts how often that is still to be sent out of turn. While all links are up, it is empty.
    """

    def __init__(self, graph: Graph, me: int) -> None:
        self._graph, self._name = graph, graph.names[me]
        self.own: set[str] = set()
        self.known: dict[str, tuple[int, list[str]]] = {}
        self.news = 0

    @cached_property
    def _names(self) -> frozenset[str]:
        return frozenset(self._graph.names)

    def note(self, peer: int, *, detoured: bool) -> None:
        (self.own.add if detoured else self.own.discard)(self._graph.names[peer])
        self._publish()

    def merge(self, theirs: Mapping[str, tuple[int, list[str]]]) -> None:
        for name, (serial, peers) in theirs.items():
            entry = serial, sorted(self._names.intersection(peers))
            if name in self._names and entry > self.known.get(name, (0, [])):
                self.known[name], self.news = entry, _TELLINGS
        # What this agent said before a restart may have come back.
        self._publish()

    def _publish(self) -> None:
        serial, peers = self.known.get(self._name, (0, []))
        if set(peers) != self.own:
            self.known[self._name], self.news = (serial + 1, sorted(self.own)), _TELLINGS

    def pairs(self, absent: Collection[str], also: Collection[tuple[str, str]] = ()) -> list[tuple[str, str]]:
        """In the job's order, and but for the links of `absent` agents.

        `also` are those in a neighbour's result, which is all that it knows of them if it has restarted since.
        """
        said = {*also, *((name, peer) for name, (_, peers) in self.known.items() for peer in peers)}
        links = ((self._graph.names[i], self._graph.names[j]) for i, j in self._graph.edges()) if said else ()
        return [(a, b) for a, b in links if said & {(a, b), (b, a)} and a not in absent and b not in absent]
