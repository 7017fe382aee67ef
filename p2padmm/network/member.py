"""One member of a job on real sockets: an agent, a node or a host that only relays.

A `Member` holds all that outlasts a fit: the links, the worker's thread, and what is known of links that never came up.
Each fit is a `Driver` on it, with a tag and a nonce of its own, so that nothing of one fit gets into another.
"""

import asyncio
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Self

from zmq.utils import z85

from p2padmm.base.errors import BadInput, Stop
from p2padmm.network.background import Worker, off_loop
from p2padmm.network.config import OBSERVER, MemberConfig, Peer
from p2padmm.network.probe import Probe, answer, loopback_warning, try_link
from p2padmm.network.switchboard import Switchboard
from p2padmm.routing.mesh import DOWN_AFTER, RouterConfig
from p2padmm.routing.router import Router

# Time for a goodbye's round trip.
_GOODBYE_SECONDS = 1.0
# Strangers can cause warnings. So each is given once in this time, and only so many are.
_WARNING_SECONDS, _MOST_WARNINGS = 3600.0, 100
# The first probe comes once both ends have had time to dial. An hour's wait then costs a few hundred connections.
_FIRST_SECONDS, _EVERY_SECONDS = 2.0, 5.0
# What will not mend by waiting still gets this long: the member may dial in, and the other end should learn of it too.
_GRACE_SECONDS = 10.0
_LASTING = ("wrong_key", "different_job", "proxy")


class Member:
    """Use it in `async with`, and call `listen` and `start`. What is to hear its peers joins `router.recipients`.

    `alone` says that nothing else needs the loop, so that quick rounds may hold it for moments at a time.
    `board` stands in for the usual sockets.
    """

    def __init__(
        self,
        config: MemberConfig,
        warn: Callable[[str], None],
        *,
        alone: bool = False,
        board: Callable[..., Switchboard] = Switchboard,
    ) -> None:
        self.config, self.alone, self.warn, peers = config, alone, Warner(warn), config.peers
        self.board = board(config.name, config.keys, config.network.timeout, self.warn, config.proxy)
        self.board.on_call = self._answer_check
        self._keys: dict[int, bytes] = {}
        routing = RouterConfig(
            mesh=config.mesh,
            me=config.me,
            timeout=config.network.timeout,
            secret=z85.decode(config.keys.secret) if config.keys else None,
            keys=self._keys,
            dials_first={j for j in config.linked if peers[j].first},
            undialable={j for j in config.linked if not (config.address or peers[j].address)},
            detours=config.detours,
        )
        self.router = Router(routing, self.board, os.urandom, self.warn)
        for number in peers.keys() - {OBSERVER}:
            self.update(number, peers[number])
        self.worker = Worker()
        self.diagnosis = Diagnosis(config, self.router, self.warn)
        self._diagnosing: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None

    def update(self, number: int, peer: Peer) -> None:
        """Take a member's key or address, which may be new."""
        self.config.peers[number] = peer
        if peer.key:
            self._keys[number] = z85.decode(peer.key)
        if number in self.router.links:
            self.board.add(number, peer, self.router)

    def listen(self) -> int | None:
        """Open the port, if this member has one, and give its number."""
        return self.board.listen(self.config.listen) if self.config.listen else None

    def start(self) -> None:
        """Begin to dial and to keep time, unless that has begun."""
        if not self._timer:
            self.router.start(time.monotonic())
            self._tick()
            if not self.config.launched:
                self._diagnosing = asyncio.create_task(self.diagnosis.watch())

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self.router.beat / 2, self._tick)
        self.router.tick(time.monotonic())

    def _answer_check(self, key: str, request: bytes, reply: Callable[[bytes], None]) -> None:
        up = [self.config.mesh.names[peer] for peer, link in self.router.links.items() if link.up]
        reply(answer(self.config.name, self.config.terms, up))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        """Others' last datagrams may still be passing through, and get a moment for it.

        So does the goodbye: a socket that closes under incoming data resets its connection, and a proxy then
        drops what it had yet to pass on.
        """
        router = self.router
        self.worker.close()
        if self._diagnosing:
            self._diagnosing.cancel()
        try:
            await _while(lambda: router.needed(time.monotonic()), DOWN_AFTER * router.beat)
            self._stop_ticking()
            router.leave()
            await _while(lambda: any(link.up for link in router.links.values()), _GOODBYE_SECONDS)
        finally:
            self._stop_ticking()
            await self.board.close()

    def _stop_ticking(self) -> None:
        if self._timer:
            self._timer.cancel()


async def _while(condition: Callable[[], bool], seconds: float) -> None:
    until, pause = time.monotonic() + seconds, 0.001
    while condition() and time.monotonic() < until:
        await asyncio.sleep(pause := min(2 * pause, 0.05))


class Warner:
    """Passes a warning on, unless it has lately."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._warned, self._since = warn, set[str](), time.monotonic()

    def __call__(self, line: str) -> None:
        if time.monotonic() > self._since + _WARNING_SECONDS:
            self._warned, self._since = set(), time.monotonic()
        if line not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(line)
            self._warn(line)


class Diagnosis:
    """While a member waits for links that have never come up, it finds out why.

    `troubles` has a sentence for each link that failed when it was last tried.
    """

    def __init__(self, config: MemberConfig, router: Router, warn: Callable[[str], None]) -> None:
        self._config, self._router, self._warn = config, router, warn
        self.troubles: dict[int, str] = {}
        # The links with a lasting fault, each with the end of its grace and the cause.
        self._doomed: dict[int, tuple[float, str]] = {}

    async def watch(self) -> None:
        config = self._config
        if warning := loopback_warning(config):
            self._warn(warning)
        await asyncio.sleep(_FIRST_SECONDS)
        while waiting := [j for j in config.linked if config.peers[j].address and self._unreached(j)]:
            for peer in waiting:
                probe = await off_loop(partial(self._try, peer))
                if probe.outcome != "ok" and self._unreached(peer):
                    self._note(peer, probe)
            await asyncio.sleep(_EVERY_SECONDS)

    def hopeless(self, now: float) -> dict[int, Stop]:
        """The links that waiting will not bring up, each with why."""
        self._doomed = {peer: doom for peer, doom in self._doomed.items() if self._unreached(peer)}
        return {peer: BadInput(cause) for peer, (due, cause) in self._doomed.items() if now >= due}

    def _unreached(self, peer: int) -> bool:
        return not self._router.links[peer].met and not self._router.route(peer)

    def _try(self, peer: int) -> Probe:
        """A process that ends in mid-handshake looks like a wrong key, but only once."""
        probe = try_link(self._config, peer)
        return try_link(self._config, peer) if probe.outcome in _LASTING else probe

    def _note(self, number: int, probe: Probe) -> None:
        peer = self._config.peers[number]
        trouble = f"The link from {self._config.name} to {peer.name} at {peer.address}: {probe.detail}"
        self.troubles[number] = trouble
        if probe.outcome in (*_LASTING, "loopback"):
            self._warn(trouble)
        if probe.outcome in _LASTING:
            self._doomed.setdefault(number, (time.monotonic() + _GRACE_SECONDS, trouble))
