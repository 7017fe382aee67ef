"""All of one member's links, tried before a run. Meanwhile it listens, so that neighbours can try theirs."""

import asyncio
import contextlib
import time

from msgspec import structs

from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.base.text import listing
from p2padmm.graphs.graph import Graph
from p2padmm.job.address import Address
from p2padmm.links.control import Hello
from p2padmm.network.background import off_loop
from p2padmm.network.config import OBSERVER, TransportConfig
from p2padmm.network.probe import Finding, Prober, answer, try_link
from p2padmm.network.switchboard import Switchboard
from p2padmm.routing.mesh import shortest_path
from p2padmm.session import wire

_PATIENCE = 3.0
_UNANSWERED = ("closed_port", "silent", "unknown_name", "loopback")


class LinkCheck:
    """`findings` are by peer. `port_problem` says why this member could not listen, if it could not.

    `dialable` is the mesh less the links that have no address. `running` says that the port is held by this
    member's own process, and `dialled_in` names those who were seen to reach it.
    """

    def __init__(self, config: TransportConfig, dialable: Graph) -> None:
        self._config, self._dialable = config, dialable
        self._prober = Prober(config.name, config.keys, config.terms, _PATIENCE, node_terms=config.node_terms)
        untested = Finding(
            "untested", "it has no address and dials this site, so its own `check` tests this link"
        )
        self.findings = {peer: untested for peer in (*config.linked, OBSERVER) if peer in config.peers}
        self.port_problem: str | None = None
        self.running = False
        self.dialled_in: set[int] = set()

    def receive(self, peer: int, frame: bytes, now: float) -> None:
        """A running neighbour has dialled in, which is the only test of a link from one with no address."""
        with contextlib.suppress(PeerFault):
            terms = wire.typed(wire.parse(frame).payload, Hello).terms
            if terms and not self._config.peers[peer].address:
                self.findings[peer] = self._prober.compare(self._config.peers[peer].name, terms)

    def connected(self, peer: int, now: float) -> None:
        self.dialled_in.add(peer)

    async def run(self, wait: float) -> None:
        """Failed links are tried again, and neighbours' checks are answered, for `wait` seconds."""
        config, deadline = self._config, time.monotonic() + wait
        board = Switchboard(config.name, config.keys, config.timeout, lambda _: None)
        board.on_call = lambda _key, _request, reply: reply(answer(config.name, config.terms, []))
        for peer in config.linked:
            board.add(peer, config.peers[peer], self)
        try:
            if config.listen:
                await self._listen(board, config.listen)
            tries = [self._try(peer, deadline) for peer in self.findings if config.peers[peer].address]
            await asyncio.gather(*tries, asyncio.sleep(wait))
        finally:
            await board.close()
        self.findings = {peer: self._routed(peer, finding) for peer, finding in self.findings.items()}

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
            self.findings[peer] = await off_loop(lambda: try_link(self._config, peer, _PATIENCE))
            if self.findings[peer].outcome == "ok" or time.monotonic() > deadline:
                return
            await asyncio.sleep(0.5)

    def _routed(self, peer: int, finding: Finding) -> Finding:
        """The finding, with the way that the link will take."""
        config = self._config
        if peer == OBSERVER or finding.outcome not in ("ok", "untested", *_UNANSWERED):
            return finding
        if finding.outcome == "ok" and config.peers[peer].address:
            through = f", through {config.proxy}" if config.proxy else ""
            return structs.replace(finding, detail=f"{finding.detail}. Route: direct{through}")
        if finding.outcome == "ok" or peer in self.dialled_in:
            return Finding("ok", "it reaches this site. Route: direct, dialled from there")
        if finding.outcome == "untested" and config.address:
            return finding
        return self._detoured(peer, finding)

    def _detoured(self, peer: int, finding: Finding) -> Finding:
        config, names = self._config, self._config.mesh.names
        answering = {number for number, each in self.findings.items() if each.outcome == "ok"}
        witnesses = [
            names[hop] for hop in sorted(answering - {OBSERVER}) if names[peer] in self.findings[hop].links
        ]

        def usable(i: int, j: int) -> bool:
            return i != config.me or (j != peer and (j in answering or not config.peers[j].address))

        path = shortest_path(self._dialable, config.me, peer, usable)
        via = listing(witnesses[:1] or [names[hop] for hop in (path or [])[1:-1]])
        if finding.outcome == "untested":
            route = f"Route: by way of {via}" if via else "No member that could forward for it answers"
            return Finding("detour" if witnesses else "untested", f"neither end has an address. {route}")
        if witnesses:
            return Finding("detour", f"{finding.detail} Route: by way of {via}, which reaches it")
        ways = ["it dials this site"] * bool(config.address) + [f"the link goes by way of {via}"] * bool(via)
        otherwise = f" If it runs and this stays so, {', or else '.join(ways)}." if ways else ""
        return structs.replace(finding, detail=finding.detail + otherwise)
