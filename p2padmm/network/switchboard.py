"""A member's ZeroMQ sockets: a ROUTER that others dial, and a DEALER for each peer that it dials.

One TCP connection carries both directions of a link. The sockets are plain ones under
`loop.add_reader`, which is several times faster than `zmq.asyncio`. Their descriptors are edge-triggered,
and any call may swallow the edge of an arrival, so a socket that was used is polled until it is empty.
"""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from time import monotonic
from typing import Any, Protocol

import zmq
import zmq.backend
from msgspec import Struct

from p2padmm.job.address import Address
from p2padmm.job.keys import KeyPair
from p2padmm.network import sockets
from p2padmm.network.background import in_background, off_loop, watch
from p2padmm.network.config import Peer
from p2padmm.network.proxy import Proxy, Tunnel
from p2padmm.network.sockets import NOBLOCK, POLLIN, SNDMORE, Gate, Socket

# Neither a flood nor a run of quick rounds keeps the loop from its timers for longer than this.
_TURN_SECONDS = 0.02
# An awaited frame is waited for in place this long at most, and for a small part of the timeout.
_WAIT_SECONDS = 0.2
# How long the last frames get to leave.
_LINGER_MS = 1000

# `zmq.Socket` wraps these in Python, which doubles their cost.
_send, _recv = zmq.backend.Socket.send, zmq.backend.Socket.recv
_poll: Callable[[Any, int], Any] = zmq.backend.zmq_poll


class Receiver(Protocol):
    def receive(self, peer: int, frame: bytes, now: float) -> None: ...

    def connected(self, peer: int, now: float) -> None: ...


class Line(Struct):
    """The connections to one peer."""

    number: int
    peer: Peer
    receiver: Receiver
    dealer: Socket | None = None
    # Where it was last heard: the dealer, or the router with its routing id.
    route: tuple[Socket, bytes | None] | None = None
    # The routing id under which it last dialled in.
    identity: bytes = b""
    # False from a wait for it in vain until it is next heard.
    prompt: bool = True


class Switchboard:
    """For each peer that `awaited()` gives, it waits a moment for a frame without returning to the loop.

    That is cheaper than the loop's own wait, and other peers' frames do not wake the process. But nothing
    else on the loop runs meanwhile.

    A connection with `CALLER_MARK` is no link. Its frames go to `on_call(key, frame, reply)`, and it may hold
    a peer's key, this member's own, or one that `is_guest`. These keys are in Z85, and empty in an insecure job.
    """

    def __init__(
        self,
        name: str,
        keys: KeyPair | None,
        timeout: float,
        warn: Callable[[str], None],
        proxy: Proxy | None = None,
    ) -> None:
        self._name, self._keys, self._timeout, self._warn = name, keys, timeout, warn
        self._loop, self._dialler = asyncio.get_running_loop(), Dialler(proxy)
        self._context: zmq.Context[Socket] = zmq.Context()
        self._router: Socket | None = None
        self._gate: Gate | None = None
        self.lines: dict[int, Line] = {}
        self.is_guest: Callable[[str], bool] = lambda _: False
        self.on_call: Callable[[str, bytes, Callable[[bytes], None]], None] = lambda *_: None
        # Those who may dial in, by key, or in an insecure job by name.
        self._admitted: dict[str | bytes, Line] = {}
        # Those who have, by routing id. No other member can guess one.
        self._introduced: dict[bytes, Line] = {}
        self._dialled: dict[Socket, Line] = {}
        self._unwatch: dict[Socket, Callable[[], object]] = {}
        # The sockets that may hold a frame, with the event to poll them for.
        self._unread: dict[Socket, int] = {}
        self.awaited: Callable[[], Iterable[int]] = tuple
        # Whether `_drain` is running or about to.
        self._draining = False
        self._closed = False
        self.bytes_sent = 0

    def add(self, number: int, peer: Peer, receiver: Receiver, *, admit: bool = True) -> None:
        """Know a peer, or its new address or key."""
        line = self.lines.setdefault(number, Line(number, peer, receiver))
        self._admitted.pop(self._credential(line.peer), None)
        self._introduced.pop(line.identity, None)
        line.peer, line.receiver = peer, receiver
        if admit and (peer.key or not self._keys):
            self._admitted[self._credential(peer)] = line
        self._context.set(zmq.MAX_SOCKETS, len(self.lines) * 2 + 64)

    def _credential(self, peer: Peer) -> str | bytes:
        return peer.key.decode() if peer.key else peer.name.encode(errors="replace")[: sockets.NAME_BYTES]

    def listen(self, address: Address) -> int:
        """Accept the peers at the address, and give the port."""
        router = self._router = sockets.open_socket(self._context, zmq.ROUTER, self._timeout)
        router.set(zmq.ROUTER_MANDATORY, 1)
        router.set(zmq.ROUTER_HANDOVER, 1)
        router.set(zmq.BACKLOG, max(100, 2 * len(self.lines)))
        if self._keys:
            own = self._keys.public.decode()
            self._gate = Gate(
                router,
                self._keys,
                lambda key: key in self._admitted or key == own or self.is_guest(key),
                self._warn,
            )
        self._watch(router)
        return sockets.listen(router, address, self._name)

    def dial(self, peer: int) -> None:
        """Make a fresh connection, if that peer has an address."""
        line = self.lines[peer]
        if line.peer.address and (line.peer.key or not self._keys):
            try:
                self._dialler.find(line.peer.address, partial(self._connect, line))
            except OSError as error:
                self._out_of_files(error.strerror)

    def _out_of_files(self, reason: str | None) -> None:
        self._warn(
            f"A connection cannot be opened: {reason}. Raise `ulimit -n`, or use a topology with fewer links. "
            "Still trying."
        )

    def _connect(self, line: Line, address: Address | None) -> None:
        peer = line.peer
        if self._closed or not peer.address:
            return
        if not address:
            self._warn(f"The host name of {peer.name}, {peer.address.host}, is not known yet. Still trying.")
            return
        self._hang_up(line)
        try:
            identity = sockets.routing_id(self._name)
            dealer = line.dealer = sockets.dealer(
                self._context, identity, self._keys, peer.key, self._timeout
            )
        except zmq.ZMQError as error:
            self._out_of_files(error.strerror)
            return
        # Together these send an empty frame on each new connection, by which both ends learn of it.
        dealer.set(zmq.IMMEDIATE, 1)
        dealer.set(zmq.PROBE_ROUTER, 1)
        dealer.connect(sockets.endpoint(dealer, address))
        self._dialled[dealer] = line
        self._watch(dealer)

    def _hang_up(self, line: Line) -> None:
        if line.dealer:
            if line.route and line.route[0] is line.dealer:
                line.route = None
            self._drop(line.dealer, 0)
            line.dealer = None

    def _watch(self, sock: Socket) -> None:
        sock.set(zmq.RCVTIMEO, int(1000 * min(_WAIT_SECONDS, self._timeout / 50)))
        self._unwatch[sock] = watch(sock.fileno(), partial(self._readable, sock))
        self._loop.call_soon(self._readable, sock)

    def _drop(self, sock: Socket, linger: int) -> None:
        if unwatch := self._unwatch.pop(sock, None):
            unwatch()
        self._unread.pop(sock, None)
        self._dialled.pop(sock, None)
        sock.close(linger)

    def send(self, peer: int, frame: bytes) -> None:
        """Never waits: a frame that cannot go now is dropped, and the links ask for it again."""
        if (route := self.lines[peer].route) is None:
            return
        sock, identity = route
        try:
            if identity:
                _send(sock, identity, NOBLOCK | SNDMORE)
            _send(sock, frame, NOBLOCK)
            self.bytes_sent += len(frame)
        except zmq.ZMQError:
            pass
        if not self._draining:
            self._draining = True
            self._loop.call_soon(self._drain)
        self._unread[sock] = POLLIN

    def _readable(self, sock: Socket) -> None:
        if not sock.closed:
            self._unread[sock] = POLLIN
            if not self._draining:
                self._drain()

    def _drain(self) -> None:
        """One turn. It begins with a look at every socket, so that none is left unread for long."""
        until, self._draining = monotonic() + _TURN_SECONDS, True
        try:
            while self._unread and monotonic() < until:
                self._read_ready()
                self._read_awaited(until)
        finally:
            self._draining = bool(self._unread)
            if self._draining:
                self._loop.call_soon(self._drain)

    def _read_awaited(self, until: float) -> None:
        for peer in self.awaited():
            line = self.lines[peer]
            if not (line.prompt and (route := line.route) and monotonic() < until):
                return
            sock, identity = route
            self._unread[sock] = POLLIN
            try:
                (self._read_router if identity else self._read_dealer)(sock)
            except zmq.Again:
                line.prompt = False

    def _read_ready(self) -> None:
        ready = _poll([*self._unread.items()], 0)
        self._unread = dict(ready)
        for sock, _ in ready:
            if sock in self._dialled:
                self._read_dealer(sock)
            elif not sock.closed:
                self._read_router(sock)

    def _read_dealer(self, sock: Socket) -> None:
        line, frame = self._dialled[sock], _recv(sock)
        line.route, line.prompt = (sock, None), True
        if frame:
            line.receiver.receive(line.number, frame, monotonic())
        else:
            line.receiver.connected(line.number, monotonic())

    def _read_router(self, sock: Socket) -> None:
        identity, part = _recv(sock), _recv(sock, NOBLOCK, False)
        if part.more:
            while sock.recv(NOBLOCK, copy=False).more:
                pass
            self._warn("Ignored a malformed message (in several parts).")
        elif not (line := self._introduced.get(identity) or self._introduce(sock, identity, part)):
            pass
        elif frame := part.bytes:
            line.route, line.prompt = (sock, identity), True
            line.receiver.receive(line.number, frame, monotonic())
        else:
            self._accept(line, sock, identity)

    def _introduce(self, sock: Socket, identity: bytes, part: zmq.Frame) -> Line | None:
        """The line that a new routing id belongs to. A caller has none, and is answered."""
        # A routing id is only a claim. Where there are keys, the sender is whoever the gate admitted.
        key: Any = part.get("User-Id") if self._gate else ""
        if identity.startswith(sockets.CALLER_MARK):
            self.on_call(key, part.bytes, partial(self._reply, sock, identity))
        elif line := self._admitted.get(key or sockets.claimed_name(identity)):
            self._introduced.pop(line.identity, None)
            self._introduced[identity], line.identity = line, identity
            return line
        else:
            self._warn("Ignored a malformed message, or one from an agent that is no neighbour in this job.")
        return None

    def _accept(self, line: Line, sock: Socket, identity: bytes) -> None:
        if not line.peer.first:
            self._hang_up(line)
        line.route, line.prompt = (sock, identity), True
        self.send(line.number, b"")
        line.receiver.connected(line.number, monotonic())

    def _reply(self, sock: Socket, identity: bytes, frame: bytes) -> None:
        with contextlib.suppress(zmq.ZMQError):
            sock.send_multipart([identity, frame], NOBLOCK)
        self._loop.call_soon(self._readable, sock)

    async def close(self) -> None:
        """Let the last frames out, for a moment at most."""
        self._closed = True
        for line in self.lines.values():
            line.route = None
        for sock in [*self._dialled, *filter(None, [self._router])]:
            self._drop(sock, _LINGER_MS)
        if self._gate:
            self._gate.close()
        await off_loop(self._context.term)
        self._dialler.close()


class Dialler:
    """From a member's address to the numeric one that ZeroMQ is to connect to.

    A name is looked up anew each time, and its addresses take turns. With a proxy, it is not looked up here.
    """

    def __init__(self, proxy: Proxy | None) -> None:
        self._proxy = proxy
        self._tunnels: dict[Address, Tunnel] = {}
        self._resolving: set[Address] = set()
        self._turns: Counter[Address] = Counter()

    def find(self, address: Address, then: Callable[[Address | None], None]) -> None:
        """Call `then`, now or later, with None for a name that is not known. It may raise `OSError`."""
        if self._proxy:
            if address not in self._tunnels:
                self._tunnels[address] = Tunnel(self._proxy, address)
            then(self._tunnels[address].entrance)
        elif sockets.is_numeric(address.host):
            then(address)
        elif address not in self._resolving:
            # libzmq would look the name up on its one I/O thread, and stall every other link.
            self._resolving.add(address)
            loop = asyncio.get_running_loop()
            in_background(loop, lambda: _hosts(address), lambda hosts: then(self._next(address, hosts)))

    def _next(self, address: Address, hosts: list[str]) -> Address | None:
        self._resolving.remove(address)
        self._turns[address] += 1
        return Address(hosts[(self._turns[address] - 1) % len(hosts)], address.port) if hosts else None

    def close(self) -> None:
        for tunnel in self._tunnels.values():
            tunnel.close()


def _hosts(address: Address) -> list[str]:
    try:
        return sockets.resolve(address)
    except (socket.gaierror, UnicodeError):
        return []
