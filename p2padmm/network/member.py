"""One member of a job on real sockets. Its links outlast any number of fits."""

import asyncio
import os
import time
from collections.abc import Callable, Collection
from functools import partial

from zmq.utils import z85

from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.text import counted
from p2padmm.network.background import off_loop
from p2padmm.network.config import OBSERVER, Peer, TransportConfig
from p2padmm.network.probe import Finding, answer, loopback_warning, try_link
from p2padmm.network.switchboard import Switchboard
from p2padmm.observer.news import Pulse
from p2padmm.results.result import Result
from p2padmm.routing.mesh import DOWN_AFTER, Recipient, RouterConfig
from p2padmm.routing.router import Router
from p2padmm.settings import NetworkOptions

# --- What a member tells the person or the launcher that started it.

_MOST_WARNINGS = 100


class Hooks:
    def warn(self, line: str) -> None:
        """Something was ignored or is amiss, and the run goes on."""

    def pulse(self, pulse: Pulse) -> None:
        """The agent's state, a few times a second at most."""

    def ended(self, result: Result) -> None:
        """The result, as soon as it is known. The agent may stay a little to pass it on."""


class Warner:
    """Passes each warning on once, and only so many, since strangers can cause them."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._warned = warn, set[str]()

    def __call__(self, line: str) -> None:
        if line not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(line)
            self._warn(line)


# --- A member's router on real sockets. It can outlast any number of fits.

_GOODBYE_SECONDS = 1.0


class Transport:
    """Make it inside the running loop, call `listen` and `start`, and set `router.recipient`.

    Warnings go to that recipient. `board` stands in for the usual sockets.
    """

    def __init__(self, config: TransportConfig, board: Callable[..., Switchboard] = Switchboard) -> None:
        self.config, peers = config, config.peers
        self.board = board(config.name, config.keys, config.timeout, self._warn, config.proxy)
        self.board.on_call = lambda _key, _request, reply: reply(self.answer())
        self._keys: dict[int, bytes] = {}
        routing = RouterConfig(
            mesh=config.mesh,
            me=config.me,
            timeout=config.timeout,
            secret=z85.decode(config.keys.secret) if config.keys else None,
            keys=self._keys,
            dials_first={j for j in config.linked if peers[j].first},
            undialable={j for j in config.linked if not (config.address or peers[j].address)},
            detours=config.detours,
        )
        self.router = Router(routing, self.board, os.urandom)
        for number in peers.keys() - {OBSERVER}:
            self.update(number, peers[number])
        self._timer: asyncio.TimerHandle | None = None

    def update(self, number: int, peer: Peer) -> None:
        """Take a member's key or address, which may be new."""
        self.config.peers[number] = peer
        if peer.key:
            self._keys[number] = z85.decode(peer.key)
        if number in self.router.links:
            self.board.add(number, peer, self.router)

    def listen(self) -> int | None:
        return self.board.listen(self.config.listen) if self.config.listen else None

    def start(self) -> None:
        """Begin to dial and to keep time, unless that has begun."""
        if not self._timer:
            self.router.start(time.monotonic())
            self._tick()

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self.router.beat / 2, self._tick)
        self.router.tick(time.monotonic())

    def _warn(self, line: str) -> None:
        self.router.recipient.warn(line)

    def answer(self) -> bytes:
        """What another site's `check` is told."""
        up = [self.config.mesh.names[peer] for peer, link in self.router.links.items() if link.up]
        return answer(self.config.name, self.config.terms, up)

    async def close(self) -> None:
        """Others' last datagrams may still be passing through, and get a moment for it.

        So does the goodbye: a socket that closes under incoming data resets its connection, and a proxy then
        drops what it had yet to pass on.
        """
        router = self.router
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


# --- While a member waits for links that have never come up, it finds out why.

_PROBE_SECONDS = 3.0
# The first look comes once both ends have had time to dial. An hour's wait then costs a few hundred connections.
_FIRST_SECONDS, _EVERY_SECONDS = 2.0, 5.0
# What will not mend by waiting still gets this long: the member may dial in, and the other end should learn of it too.
_GRACE_SECONDS = 10.0
_LASTING = ("wrong_key", "different_job", "proxy")


class Diagnosis:
    """`troubles` has a sentence for each link that failed when it was last tried."""

    def __init__(self, transport: Transport) -> None:
        self._config, self._router = transport.config, transport.router
        self.troubles: dict[int, str] = {}

    def _unreached(self, peer: int) -> bool:
        return not self._router.links[peer].met and not self._router.route(peer)

    def _try(self, peer: int) -> Finding:
        """A process that ends in mid-handshake looks like a wrong key, but only once."""
        finding = try_link(self._config, peer, _PROBE_SECONDS)
        return try_link(self._config, peer, _PROBE_SECONDS) if finding.outcome in _LASTING else finding

    def _note(self, number: int, finding: Finding) -> None:
        peer = self._config.peers[number]
        self.troubles[number] = (
            f"The link from {self._config.name} to {peer.name} at {peer.address}: {finding.detail}"
        )
        if finding.outcome in (*_LASTING, "loopback"):
            self._router.recipient.warn(self.troubles[number])

    async def watch(self, hopeless: Callable[[int, Stop], None]) -> None:
        """`hopeless(peer, why)` is called for a link that waiting will not bring up."""
        config, doomed = self._config, dict[int, tuple[float, str]]()
        if warning := loopback_warning(config):
            self._router.recipient.warn(warning)
        await asyncio.sleep(_FIRST_SECONDS)
        while waiting := [
            peer for peer in config.linked if config.peers[peer].address and self._unreached(peer)
        ]:
            for peer in waiting:
                finding = await off_loop(partial(self._try, peer))
                if finding.outcome != "ok" and self._unreached(peer):
                    self._note(peer, finding)
                    if finding.outcome in _LASTING:
                        doomed.setdefault(peer, (time.monotonic() + _GRACE_SECONDS, self.troubles[peer]))
                if peer in doomed and time.monotonic() >= doomed[peer][0] and self._unreached(peer):
                    hopeless(peer, BadInput(doomed[peer][1]))
            await asyncio.sleep(_EVERY_SECONDS)


# --- A host that only forwards. It has no data, and cannot open what passes through it.


class Relay(Recipient):
    """Make it as the recipient of a transport that listens. `sites` are the job's agents, by number."""

    def __init__(
        self, transport: Transport, sites: Collection[int], network: NetworkOptions, hooks: Hooks
    ) -> None:
        self._transport, self._network, self._hooks = transport, network, hooks
        self._links = [transport.router.links[site] for site in sites]
        self._warn = Warner(hooks.warn)
        self._interrupted = False

    def warn(self, line: str) -> None:
        self._warn(line)

    def interrupt(self) -> None:
        self._interrupted = True

    async def run(self) -> Result:
        """Forward until the sites have left."""
        self._transport.start()
        began = time.monotonic()
        while not (result := self._ending(began)):
            await asyncio.sleep(min(0.1, self._transport.router.beat))
        self._hooks.ended(result)
        return result

    def _ending(self, began: float) -> Result | None:
        name, met = self._transport.config.name, [link for link in self._links if link.met]
        if self._interrupted:
            return Result(status="interrupted", message=f"Relay {name} was interrupted.")
        # Not every site need reach this relay. But one that left before the fit began may be back with the rest.
        forwarded = self._transport.router.detours.needed_until > began
        under_way = forwarded or len(met) == len(self._links) or any(link.done for link in met)
        silence = time.monotonic() - max([began, *(link.heard_at for link in met)])
        patience = 2 * self._network.timeout if under_way else self._network.start_timeout
        left = [link.left for link in met]
        if under_way and (all(left) or (any(left) and silence > patience)):
            message = (
                f"Relay {name} served {counted(len(met), 'site')}, and they have left. The result is theirs."
            )
            return Result(status="ok", message=message)
        if silence > patience:
            return Result(status="peer_lost", message=f"Relay {name} heard from no site for {patience:g} s.")
        return None
