"""What a router is given, and what it asks of the layers beneath and above it."""

from collections.abc import Callable, Collection, Mapping
from typing import Protocol

from msgspec import Struct

from p2padmm.graphs.graph import Graph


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


class Recipient:
    """What stands on a router: a fit, or whatever keeps the links up between fits. This one ignores all."""

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        """It comes from that member and no other, but may be late or doubled."""

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        """There is a new way to that member, and what was sent before may be lost."""

    def on_piece(self, peer: int, now: float) -> None:
        """Part of a long datagram has arrived, and that member's own may be held up behind it."""

    def warn(self, line: str) -> None:
        """Something was ignored or is amiss."""
