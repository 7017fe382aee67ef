"""Trying links before a run, and telling apart the ways in which they can fail."""

import asyncio
import contextlib
import socket
import time
from typing import Literal, TypeAlias

import zmq
from msgspec import Struct, structs

from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.base.text import listing
from p2padmm.graphs.graph import Graph
from p2padmm.job.address import Address
from p2padmm.job.keys import KeyPair
from p2padmm.job.terms import Terms, differences
from p2padmm.links.control import Hello
from p2padmm.network import sockets
from p2padmm.network.background import off_loop
from p2padmm.network.config import OBSERVER, MemberConfig
from p2padmm.network.proxy import Proxy, ProxyTrouble, Tunnel
from p2padmm.network.switchboard import Switchboard
from p2padmm.routing.mesh import shortest_path
from p2padmm.session import wire

Outcome: TypeAlias = Literal[
    "ok",
    "untested",
    "unknown_name",
    "closed_port",
    "silent",
    "wrong_key",
    "different_job",
    "proxy",
    "loopback",
    "detour",
]

# The start of a ZMTP 3 greeting (ZeroMQ RFC 23), which makes the other end send the whole of its own.
_GREETING_START = b"\xff" + bytes(8) + b"\x7f\x03"
_MECHANISM = slice(12, 32)
# Seconds for a connection, and again for its answer: a few round trips on any real network.
_PATIENCE = 3.0


class ProbeReply(Struct):
    """What a member tells `check`: its name, its job's terms, and the members to which its links are up."""

    name: str
    terms: Terms
    links: list[str]


def answer(name: str, terms: Terms, links: list[str]) -> bytes:
    return wire.pack(wire.NO_RUN, "terms", ProbeReply(name, terms, links))


class Probe(Struct, frozen=True):
    """What came of trying a link. `links` are those that the member said were up."""

    outcome: Outcome
    detail: str
    links: tuple[str, ...] = ()


class Prober(Struct, frozen=True):
    """Tries links as the agent `me` would make them. A running agent answers without being disturbed."""

    me: str
    keys: KeyPair | None
    terms: Terms
    patience: float
    proxy: Proxy | None = None
    node_terms: Terms | None = None

    def compare(self, peer: str, terms: Terms, links: tuple[str, ...] = ()) -> Probe:
        if terms == self.node_terms:
            return Probe("ok", "it answers, and has the same job with no model, as a node does", links)
        if objection := differences(self.me, self.terms, peer, terms):
            return Probe("different_job", f"a different job. {objection}")
        return Probe("ok", "it answers, and runs the same job", links)

    def __call__(self, peer: str, address: Address, key: bytes | None) -> Probe:
        reply = self.call(peer, address, key, wire.pack(wire.NO_RUN, "probe", None))
        return self._read(peer, reply) if isinstance(reply, bytes) else reply

    def call(self, peer: str, address: Address, key: bytes | None, request: bytes) -> bytes | Probe:
        """The member's reply to one frame, or why there is none."""
        if self.proxy:
            with contextlib.closing(Tunnel(self.proxy, address)) as tunnel:
                return self._knock(address) or self._ask(peer, tunnel.entrance, key, request)
        try:
            hosts = sockets.resolve(address)
        except (socket.gaierror, UnicodeError):
            return Probe(
                "unknown_name",
                f"unknown host name {address.host}. Check its spelling, and this machine's DNS.",
            )
        failures = []
        for host in hosts:
            numeric = Address(host, address.port)
            if not (failure := self._knock(numeric)):
                return self._ask(peer, numeric, key, request)
            failures.append(failure)
        return failures[0]

    def _knock(self, address: Address) -> Probe | None:
        """What is wrong below the keys, if anything."""
        greeting = b""
        try:
            connect = self.proxy.connect if self.proxy else socket.create_connection
            with connect(address, self.patience) as connection:
                connection.settimeout(self.patience)
                connection.sendall(_GREETING_START)
                while len(greeting) < _MECHANISM.stop and (more := connection.recv(_MECHANISM.stop)):
                    greeting += more
        except ProxyTrouble as trouble:
            return Probe("proxy", str(trouble))
        except ConnectionRefusedError:
            return Probe(
                "closed_port",
                "closed port: connection refused. Its agent is not started yet, or uses another port.",
            )
        except TimeoutError:
            advice = (
                "A firewall may drop the packets, the host may be down, or another program may hold the port."
            )
            return Probe("silent", f"silence: no answer in {self.patience:g} s. {advice}")
        except OSError as error:
            return Probe(
                "silent", f"silence: {error.strerror}. Check the route to that host, and what holds the port."
            )
        if not greeting.startswith(b"\xff") or len(greeting) < _MECHANISM.stop:
            return Probe(
                "silent", "silence from any agent: another program holds that port. Check the address."
            )
        if greeting[_MECHANISM].startswith(b"CURVE") != bool(self.keys):
            theirs, ours = ("does not use", "does") if self.keys else ("uses", "is insecure")
            return Probe("different_job", f"a different job: it {theirs} keys, but this one {ours}.")
        return None

    def _ask(self, peer: str, address: Address, key: bytes | None, request: bytes) -> bytes | Probe:
        from zmq.utils.monitor import recv_monitor_message

        context: zmq.Context[sockets.Socket] = zmq.Context()
        try:
            identity = sockets.routing_id(self.me, sockets.CALLER_MARK)
            dealer = sockets.dealer(context, identity, self.keys, key, self.patience)
            monitor = dealer.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED)
            dealer.connect(sockets.endpoint(dealer, address))
            dealer.send(request, sockets.NOBLOCK)
            deadline = time.monotonic() + self.patience
            while (left := deadline - time.monotonic()) > 0:
                readable = zmq.select([dealer, monitor], [], [], left)[0]
                if dealer in readable:
                    if reply := dealer.recv():
                        return reply
                elif readable and self.keys:
                    if recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                        return Probe(
                            "wrong_key",
                            f"wrong key: its job has another key for {self.me}, or no such neighbour.",
                        )
                    return Probe(
                        "wrong_key", f"wrong key: it does not hold the key that this job has for {peer}."
                    )
                elif readable:
                    break
        finally:
            context.destroy(0)
        return Probe(
            "silent", f"silence: it connects, but does not answer. Its job may have no neighbour {self.me}."
        )

    def _read(self, peer: str, reply: bytes) -> Probe:
        try:
            frame = wire.parse(reply)
            if frame.version != wire.VERSION:
                return Probe(
                    "different_job",
                    f"it runs {wire.release(frame.version)}, but this site runs {wire.release()}. Install "
                    "the same release.",
                )
            said = wire.typed(frame.payload, ProbeReply)
            if said.name != peer.removeprefix("the "):
                return Probe(
                    "wrong_key", f"the agent at that address is {said.name[:200]}. Check the address."
                )
            return self.compare(peer, said.terms, tuple(said.links))
        except PeerFault as fault:
            return Probe("silent", f"it answers with {fault.reason}, so it is no agent. Check the address.")


def try_link(config: MemberConfig, number: int) -> Probe:
    """The link to a member that has an address. It blocks."""
    peer = config.peers[number]
    assert peer.address
    probe = Prober(config.name, config.keys, config.terms, _PATIENCE, config.proxy, config.node_terms)(
        peer.name, peer.address, peer.key
    )
    # A tunnel of the site's own may well begin on loopback, so that is blamed only when the link fails.
    unanswered = probe.outcome in ("closed_port", "wrong_key", "silent")
    if unanswered and number != OBSERVER and peer.address.is_loopback and _spans_machines(config):
        return Probe(
            "loopback",
            f"{peer.address} is a loopback address, which leads to this machine, though the job's other addresses "
            f"are real ones. Give {peer.name} the address by which other machines reach it.",
        )
    return probe


def loopback_warning(config: MemberConfig) -> str | None:
    if config.address and config.address.is_loopback and _spans_machines(config):
        return (
            f"The address of {config.name}, {config.address}, is a loopback address, so no other machine can dial "
            "it. Put this machine's real one in every site's job."
        )
    return None


def _spans_machines(config: MemberConfig) -> bool:
    addresses = [
        config.address,
        *(peer.address for number, peer in config.peers.items() if number != OBSERVER),
    ]
    return any(address and not address.is_loopback for address in addresses)


_UNANSWERED = ("closed_port", "silent", "unknown_name", "loopback")


class LinkCheck:
    """All of one member's links, tried before a run. Meanwhile it listens, so that neighbours can try theirs.

    `probes` are by peer. `port_problem` says why this member could not listen, if it could not.

    `dialable` is the mesh less the links that have no address. `running` says that the port is held by this
    member's own process, and `dialled_in` names those who were seen to reach it.
    """

    def __init__(self, config: MemberConfig, dialable: Graph) -> None:
        self._config, self._dialable = config, dialable
        self._prober = Prober(config.name, config.keys, config.terms, _PATIENCE, node_terms=config.node_terms)
        untested = Probe(
            "untested", "it has no address and dials this site, so its own `check` tests this link"
        )
        self.probes = {peer: untested for peer in (*config.linked, OBSERVER) if peer in config.peers}
        self.port_problem: str | None = None
        self.running = False
        self.dialled_in: set[int] = set()

    def receive(self, peer: int, frame: bytes, now: float) -> None:
        """A running neighbour has dialled in, which is the only test of a link from one with no address."""
        with contextlib.suppress(PeerFault):
            terms = wire.typed(wire.parse(frame).payload, Hello).terms
            if terms and not self._config.peers[peer].address:
                self.probes[peer] = self._prober.compare(self._config.peers[peer].name, terms)

    def connected(self, peer: int, now: float) -> None:
        self.dialled_in.add(peer)

    async def run(self, wait: float) -> None:
        """Failed links are tried again, and neighbours' checks are answered, for `wait` seconds."""
        config, deadline = self._config, time.monotonic() + wait
        board = Switchboard(config.name, config.keys, config.network.timeout, lambda _: None)
        board.on_call = lambda _key, _request, reply: reply(answer(config.name, config.terms, []))
        for peer in config.linked:
            board.add(peer, config.peers[peer], self)
        try:
            if config.listen:
                await self._listen(board, config.listen)
            tries = [self._try(peer, deadline) for peer in self.probes if config.peers[peer].address]
            await asyncio.gather(*tries, asyncio.sleep(wait))
        finally:
            await board.close()
        self.probes = {peer: self._routed(peer, probe) for peer, probe in self.probes.items()}

    async def _listen(self, board: Switchboard, address: Address) -> None:
        config = self._config
        try:
            board.listen(address)
        except BadInput as refusal:
            here = Address("127.0.0.1", address.port) if address.is_wildcard else address
            key = config.keys.public if config.keys else None
            own = await off_loop(lambda: self._prober(config.name, here, key))
            self.running = own.outcome == "ok"
            self.port_problem = None if self.running else refusal.message
            self.dialled_in = {peer for peer in config.linked if config.peers[peer].name in own.links}

    async def _try(self, peer: int, deadline: float) -> None:
        while True:
            self.probes[peer] = await off_loop(lambda: try_link(self._config, peer))
            if self.probes[peer].outcome == "ok" or time.monotonic() > deadline:
                return
            await asyncio.sleep(0.5)

    def _routed(self, peer: int, probe: Probe) -> Probe:
        """The probe, with the way that the link will take."""
        config = self._config
        if peer == OBSERVER or probe.outcome not in ("ok", "untested", *_UNANSWERED):
            return probe
        if probe.outcome == "ok" and config.peers[peer].address:
            through = f", through {config.proxy}" if config.proxy else ""
            return structs.replace(probe, detail=f"{probe.detail}. Route: direct{through}")
        if probe.outcome == "ok" or peer in self.dialled_in:
            return Probe("ok", "it reaches this site. Route: direct, dialled from there")
        if probe.outcome == "untested" and config.address:
            return probe
        return self._detoured(peer, probe)

    def _detoured(self, peer: int, probe: Probe) -> Probe:
        config, names = self._config, self._config.mesh.names
        answering = {number for number, each in self.probes.items() if each.outcome == "ok"}
        witnesses = [
            names[hop] for hop in sorted(answering - {OBSERVER}) if names[peer] in self.probes[hop].links
        ]

        def usable(i: int, j: int) -> bool:
            return i != config.me or (j != peer and (j in answering or not config.peers[j].address))

        path = shortest_path(self._dialable, config.me, peer, usable)
        via = listing(witnesses[:1] or [names[hop] for hop in (path or [])[1:-1]])
        if probe.outcome == "untested":
            route = f"Route: by way of {via}" if via else "No member that could forward for it answers"
            return Probe("detour" if witnesses else "untested", f"neither end has an address. {route}")
        if witnesses:
            return Probe("detour", f"{probe.detail} Route: by way of {via}, which reaches it")
        ways = ["it dials this site"] if config.address else []
        if via:
            ways.append(f"the link goes by way of {via}")
        otherwise = f" If it runs and this stays so, {', or else '.join(ways)}." if ways else ""
        return structs.replace(probe, detail=probe.detail + otherwise)
