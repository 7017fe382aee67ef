"""One member's routing: frames and time go in, and frames and datagrams come out."""

import math
from collections.abc import Callable
from typing import Protocol

from p2padmm.base.errors import PeerFault
from p2padmm.routing.detours import Detours
from p2padmm.routing.mesh import FIRST_DETOUR, Carrier, Link, RouterConfig, beat_seconds
from p2padmm.routing.packets import (
    BEATS,
    HEAD,
    PIECE_BYTES,
    Assembler,
    Beat,
    Blocked,
    Piece,
    Sealed,
    split,
    unpack,
)


class Recipient(Protocol):
    """What stands on a router: a fit, or a node between its fits. It ignores the datagrams of others."""

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        """It comes from that member and no other, but may be late or doubled."""

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        """There is a new way to that member, and what was sent before may be lost."""

    def on_piece(self, peer: int, now: float) -> None:
        """Part of a long datagram has arrived, and that member's own may be held up behind it."""


class Router:
    """Call `start` and `tick`, and then `tick` twice in each `beat`.

    Each of the `recipients` hears all that arrives, and they may come and go. `entropy(n)` gives n random bytes.
    `done` goes with the goodbye.
    """

    def __init__(
        self,
        config: RouterConfig,
        carrier: Carrier,
        entropy: Callable[[int], bytes],
        warn: Callable[[str], None],
    ) -> None:
        self._config, self._carrier, self._entropy, self._warn = config, carrier, entropy, warn
        self.recipients: list[Recipient] = []
        peers = config.mesh.neighbours[config.me]
        # A hub and its spokes must agree on the beat, or a spoke would take the hub's link for down.
        self.beat = beat_seconds(config.timeout, max(map(len, config.mesh.neighbours)), len(config.mesh))
        self.links = {peer: Link(self.beat, config.timeout) for peer in peers}
        self.detours = Detours(config, self.links, self.beat, carrier, entropy, self._detoured)
        self._transmit = carrier.send
        # The members whose datagrams take their own link, if only for want of a detour.
        self._direct = set(peers)
        self.done = self._leaving = False
        self._wanted: set[int] = set()
        self._assemblers: dict[int, Assembler] = {}
        self._ticked_at = self._beaten_at = -math.inf

    def start(self, now: float) -> None:
        self._ticked_at = now
        for link in self.links.values():
            link.opened_at = now

    def send(self, peer: int, data: bytes) -> None:
        """Send a frame with a `run` to any member. It is lost if there is no way yet: `on_route` tells of one."""
        if peer in self._direct and len(data) <= PIECE_BYTES:
            self._transmit(peer, data)
            return
        self._wanted.add(peer)
        if peer in self._direct or self.detours.path(peer):
            send = self._transmit if peer in self._direct else self.detours.send
            for piece in split(data, self._entropy):
                send(peer, piece)

    def want(self, peer: int) -> None:
        """Keep a way open to this member from now on, by a detour whenever there is no direct link."""
        self._wanted.add(peer)

    def route(self, peer: int) -> list[int] | None:
        """The members from this one to that, if there is a way that is known to carry."""
        link = self.links.get(peer)
        return [self._config.me, peer] if link and link.up else self.detours.path(peer)

    def needed(self, now: float) -> bool:
        """Whether others' datagrams are still passing through."""
        return now < self.detours.needed_until

    def leave(self) -> None:
        """Say goodbye, and tick no more. A link stays `up` until its other end has taken all that was sent."""
        self._leaving, self.recipients = True, []
        for peer in self.links:
            self._transmit(peer, BEATS[Beat(hears=False, ask=True, leaving=True, done=self.done)])

    # What the carrier calls.

    def connected(self, peer: int, now: float) -> None:
        link = self.links[peer]
        link.heard_at, link.left = now, False
        self._transmit(peer, BEATS[Beat(hears=True, ask=True)])
        if peer in self._direct:
            self._announce(peer, now, detoured=False)

    def receive(self, peer: int, frame: bytes, now: float) -> None:
        self.links[peer].heard_at = now
        if not frame.startswith(HEAD):
            for recipient in self.recipients:
                recipient.on_datagram(peer, frame, now)
            return
        try:
            self._on_packet(peer, frame, now)
        except PeerFault as fault:
            self._warn(f"Ignored {fault.reason} from {self._config.mesh.names[peer]}.")

    def tick(self, now: float) -> None:
        # Time in which this process did not run says nothing of the others.
        asleep, self._ticked_at = max(0.0, now - self._ticked_at - self.beat), now
        if beating := now - self._beaten_at >= 0.9 * self.beat:
            self._beaten_at = now
        for peer, link in self.links.items():
            link.heard_at = min(now, link.heard_at + asleep)
            link.opened_at += asleep
            fell = link.up and not link.audible(now)
            link.up &= not fell
            # The old connection may still carry word of its fall the other way, so it is kept for one more tick.
            if not fell and link.dial_due(now, first=peer in self._config.dials_first):
                self._carrier.dial(peer)
            if (beating or fell) and not link.left:
                self._transmit(peer, BEATS[Beat(link.audible(now), ask=not link.up)])
        self._seek(now)

    def _on_packet(self, hop: int, frame: bytes, now: float) -> None:
        packet = unpack(frame)
        if isinstance(packet, Beat):
            self._on_beat(hop, packet, now)
        elif isinstance(packet, Piece):
            self._on_piece(hop, hop, packet, now)
        elif not (back := self.detours.follow(hop, packet, frame, now)):
            pass
        elif isinstance(packet, Blocked):
            self.detours.blocked(back[-1], packet.down)
            self._seek(now)
        elif self._may_detour(back[-1], now):
            self._on_sealed(back, packet, now)

    def _on_beat(self, peer: int, beat: Beat, now: float) -> None:
        link = self.links[peer]
        was_up, link.up, link.left = link.up, beat.hears and not beat.leaving, beat.leaving
        link.done = beat.done
        if self._leaving:
            return
        if beat.ask:
            self._transmit(peer, BEATS[Beat(hears=not link.left, ask=not (link.up or link.left))])
        if link.up and peer not in self._direct:
            self.detours.drop(peer)
            self._direct.add(peer)
            self._announce(peer, now, detoured=False)
        if link.up != was_up:
            self._seek(now)

    def _on_sealed(self, back: list[int], packet: Sealed, now: float) -> None:
        if not (data := self.detours.open(back, packet, now)):
            return
        if not data.startswith(HEAD):
            for recipient in self.recipients:
                recipient.on_datagram(back[-1], data, now)
        elif isinstance(piece := unpack(data), Piece):
            self._on_piece(back[-1], back[1], piece, now)

    def _on_piece(self, peer: int, hop: int, piece: Piece, now: float) -> None:
        for member in {peer, hop, *self.detours.behind(hop)}:
            for recipient in self.recipients:
                recipient.on_piece(member, now)
        if data := self._assemblers.setdefault(peer, Assembler()).add(piece):
            for recipient in self.recipients:
                recipient.on_datagram(peer, data, now)

    def _may_detour(self, peer: int, now: float) -> bool:
        """A link that can be dialled gets a moment for it first."""
        if not self._config.detours:
            return False
        link = self.links.get(peer)
        return not link or peer in self._config.undialable or now > link.opened_at + FIRST_DETOUR * self.beat

    def _seek(self, now: float) -> None:
        for peer in self._wanted:
            link = self.links.get(peer)
            if not (link and link.up) and self._may_detour(peer, now):
                try:
                    self.detours.maintain(peer, now)
                except PeerFault as fault:
                    self._warn(f"Gave up on {fault.reason}.")

    def _detoured(self, peer: int, now: float) -> None:
        self._direct.discard(peer)
        self._wanted.add(peer)
        self._announce(peer, now, detoured=True)

    def _announce(self, peer: int, now: float, *, detoured: bool) -> None:
        for recipient in self.recipients:
            recipient.on_route(peer, detoured, now)
