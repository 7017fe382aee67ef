"""Ways round missing links. The sender chooses the whole path, and hears from a member on it that cannot go on.

So nothing is flooded, a member on the way keeps no state, and a job whose links are all up pays nothing.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from msgspec import Struct

from p2padmm.base.errors import PeerFault
from p2padmm.routing.mesh import DOWN_AFTER, Carrier, Link, RouterConfig, shortest_path
from p2padmm.routing.packets import Blocked, Sealed, pack

if TYPE_CHECKING:
    from p2padmm.routing.channel import Channel


class _Detour(Struct):
    """`path` is being tried, until it has `answered`. `heard_at` counts from the first try."""

    channel: "Channel"
    path: list[int] | None = None
    answered: bool = False
    heard_at: float = -math.inf
    knocked_at: float = -math.inf


class Detours:
    """`found(peer, now)` is called when a detour first answers, or its far end has restarted."""

    def __init__(
        self,
        config: RouterConfig,
        links: Mapping[int, Link],
        beat: float,
        carrier: Carrier,
        entropy: Callable[[int], bytes],
        found: Callable[[int, float], None],
    ) -> None:
        self._config, self._links, self._beat = config, links, beat
        self._carrier, self._entropy, self._found = carrier, entropy, found
        self._names = config.mesh.names
        self._numbers = {name: i for i, name in enumerate(self._names)}
        self._detours: dict[int, _Detour] = {}
        # Other members' links that were found down. They are tried again once no other way is left.
        self._down: set[frozenset[int]] = set()
        self._forgot_at = -math.inf
        # A beat after it last forwarded.
        self.needed_until = -math.inf

    def path(self, peer: int) -> list[int] | None:
        """The detour in use."""
        detour = self._detours.get(peer)
        return detour.path if detour and detour.answered else None

    def behind(self, hop: int) -> list[int]:
        """The members whose detours begin with this link."""
        return [peer for peer, detour in self._detours.items() if detour.path and detour.path[1] == hop]

    def drop(self, peer: int) -> None:
        if detour := self._detours.get(peer):
            detour.path, detour.answered = None, False

    def send(self, peer: int, data: bytes) -> None:
        detour = self._detours[peer]
        if detour.path and detour.channel.theirs:
            packet = detour.channel.seal(self._spelled(detour.path), data, detour.channel.theirs)
            self._carrier.send(detour.path[1], pack(packet))

    def maintain(self, peer: int, now: float) -> None:
        """Find a detour, or see that the present one still carries."""
        detour = self._detours.get(peer)
        if detour and detour.path and now - detour.heard_at > (DOWN_AFTER + 1) * self._beat:
            # Some member on it swallows packets without a word.
            self._down.add(frozenset(detour.path[-2:]))
            self.drop(peer)
        if not (detour and detour.path and all(map(self._usable, detour.path, detour.path[1:]))):
            self.drop(peer)
            if not (path := self._search(peer, now)):
                return
            detour = self._detour(peer)
            detour.path, detour.heard_at, detour.knocked_at = path, now, -math.inf
        # A path that works answers a knock, and so is heard again before it would be given up above.
        quiet = not detour.answered or now - detour.heard_at > 2 * self._beat
        if quiet and now - detour.knocked_at > self._beat / 3 and detour.path:
            detour.knocked_at = now
            self._carrier.send(detour.path[1], pack(detour.channel.knock(self._spelled(detour.path))))

    def _detour(self, peer: int) -> _Detour:
        if peer not in self._detours:
            from p2padmm.routing.channel import Channel

            secret, public = self._config.secret, self._config.keys.get(peer)
            if secret and not public:
                raise PeerFault(f"a detour with {self._names[peer]}, for whom the job has no key")
            self._detours[peer] = _Detour(Channel(secret, public, self._entropy))
        return self._detours[peer]

    def _usable(self, i: int, j: int) -> bool:
        return self._links[j].up if i == self._config.me else frozenset((i, j)) not in self._down

    def _search(self, peer: int, now: float) -> list[int] | None:
        path = shortest_path(self._config.mesh, self._config.me, peer, self._usable)
        if path or not self._down or now - self._forgot_at < self._beat:
            return path
        self._down, self._forgot_at = set(), now
        return self._search(peer, now)

    def _spelled(self, path: list[int]) -> list[str]:
        return [self._names[i] for i in path]

    def follow(self, hop: int, packet: Sealed | Blocked, frame: bytes, now: float) -> list[int] | None:
        """Forward a packet that came from `hop`. If it is for this member, give its path back to the sender."""
        me, path = self._config.me, [self._numbers.get(name, -1) for name in packet.path]
        if -1 in path or len(set(path)) < len(path) or (hop, me) not in itertools.pairwise(path):
            raise PeerFault("a malformed message (a path that is not this job's)")
        here = path.index(me)
        if here == len(path) - 1:
            return path[::-1]
        if (link := self._links.get(path[here + 1])) and link.up:
            self._carrier.send(path[here + 1], frame)
            self.needed_until = now + self._beat
        elif isinstance(packet, Sealed):
            down = {path[here + 1], *(peer for peer, each in self._links.items() if not each.up)}
            self._carrier.send(hop, pack(Blocked(packet.path[here::-1], self._spelled(sorted(down)))))
        return None

    def blocked(self, member: int, down: list[str]) -> None:
        self._down |= {frozenset((member, self._numbers[name])) for name in down if name in self._numbers}

    def open(self, back: list[int], packet: Sealed, now: float) -> bytes | None:
        """The datagram in a packet for this member. The way that it came serves as a detour if there is none."""
        peer = back[-1]
        detour = self._detour(peer)
        channel, before = detour.channel, detour.channel.theirs
        if packet.receiver != channel.ours:
            self._carrier.send(back[1], pack(channel.seal(self._spelled(back), b"", packet.sender)))
            return None
        if (data := channel.open(packet)) is None:
            return None
        direct, new = peer in self._links and self._links[peer].up, not detour.answered
        if new and not direct and self._links[back[1]].up:
            self._down -= set(map(frozenset, itertools.pairwise(back)))
            detour.path, detour.answered = back, True
        if detour.path == back:
            detour.heard_at = now
        if detour.answered and (new or channel.theirs != before):
            self.send(peer, b"")
            self._found(peer, now)
        return data
