"""The links that a job allows, paths over them, the state of each, and the connections beneath."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Protocol

from msgspec import Struct

from p2padmm.graphs.graph import Graph

# In beats: a link that is silent for this long is down.
DOWN_AFTER = 3
# The end that does not dial first joins in after this long, and a detour is sought a beat later.
_SECOND_DIAL, FIRST_DETOUR = 0.5, 1.5
# However short the timeout, a connection gets this long in the end, or it might never be made.
_HANDSHAKE_SECONDS = 1.0
# Sooner than this, new sockets would be opened faster than the old ones close.
_LEAST_REDIAL_SECONDS = 0.05


def mesh_of(graph: Graph, hosts: Sequence[str] = (), relays: Collection[str] = ()) -> Graph:
    """The job's graph, with `hosts` that have no data added at the end, and a link from each relay to all."""
    if not hosts and not relays:
        return graph
    names = (*graph.names, *hosts)
    spokes = [(i, j) for i, name in enumerate(names) if name in relays for j in range(len(names))]
    return Graph.from_edges(names, [*graph.edges(), *spokes])


def dials_first(mesh: Graph, me: int, peer: int) -> bool:
    """Of two that both have an address: the one with fewer links, so that a relay is dialled, or else the later."""
    return (len(mesh.neighbours[me]), peer) < (len(mesh.neighbours[peer]), me)


def shortest_path(mesh: Graph, start: int, end: int, usable: Callable[[int, int], bool]) -> list[int] | None:
    """Of several, it prefers the one that begins with the best-linked member, as a relay is."""
    before, queue = {start: start}, [start]
    for i in queue:
        onward = mesh.neighbours[i]
        for j in sorted(onward, key=lambda j: -len(mesh.neighbours[j])) if i == start else onward:
            if j not in before and usable(i, j):
                before[j] = i
                queue.append(j)
        if end in before:
            path = [end]
            while path[-1] != start:
                path.append(before[path[-1]])
            return path[::-1]
    return None


def beat_seconds(timeout: float, links: int, members: int) -> float:
    """The time between a link's heartbeats.

    Eight fit in the timeout, so that a dead link is found and gone round before its neighbour is given up. Beyond a
    second, it grows so that a member sends about ten a second at most, and a large job's do not crowd one machine.
    """
    return min(timeout / 8, max(1.0, links / 10, members / 40))


class Link(Struct):
    """One direct link: whether it carries both ways, and when to dial it again.

    `up` says that it was last found to carry both ways, and `left` that the other end said goodbye.
    It was then `done`, or may be back.
    """

    beat: float
    timeout: float
    opened_at: float = math.inf
    heard_at: float = -math.inf
    up: bool = False
    left: bool = False
    done: bool = False
    _dialled_at: float = -math.inf
    _steady_since: float = -math.inf
    _redials: int = 0

    @property
    def met(self) -> bool:
        return self.heard_at > -math.inf

    def audible(self, now: float) -> bool:
        return now - self.heard_at < DOWN_AFTER * self.beat and not self.left

    def dial_due(self, now: float, *, first: bool) -> bool:
        """A connection can die with no sign, so silence earns a new one.

        The wait doubles until the link has been steady for a while. It grows furthest for a connection that was
        made and then fell silent, which may be busy with one slow piece.
        """
        if not self.audible(now):
            self._steady_since = now
        elif now - self._steady_since > self.timeout / 2:
            self._redials = 0
        longest = (
            self.timeout / 2 if self.heard_at > self._dialled_at else min(self.timeout / 4, 10 * self.beat)
        )
        longest = max(longest, _HANDSHAKE_SECONDS)
        wait = max(DOWN_AFTER * self.beat, min(2**self._redials * self.beat, longest), _LEAST_REDIAL_SECONDS)
        too_soon = not first and now < self.opened_at + _SECOND_DIAL * self.beat
        if too_soon or now - max(self.heard_at, self._dialled_at) < wait:
            return False
        self._dialled_at, self._redials = now, min(self._redials + 1, 16)
        return True


class RouterConfig(Struct, frozen=True):
    """Members are numbered as in `mesh`. Keys are raw X25519, and an insecure job has none.

    `dials_first` are the links on which this end does not wait for the other to dial. `undialable` are those
    with an address at neither end.
    """

    mesh: Graph
    me: int
    timeout: float
    secret: bytes | None
    keys: Mapping[int, bytes]
    dials_first: Collection[int]
    undialable: Collection[int] = ()
    detours: bool = True


class Carrier(Protocol):
    """The connections beneath a router."""

    @property
    def send(self) -> Callable[[int, bytes], None]:
        """`send(peer, frame)` on a direct link. The frame may be lost."""

    def dial(self, peer: int) -> None:
        """Make a fresh connection, if that member has an address."""
