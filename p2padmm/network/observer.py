"""The observer on real sockets: it feeds a `Watch` with what the agents report."""

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Self

from msgspec import Struct

from p2padmm.base.errors import PeerFault
from p2padmm.graphs.graph import Graph
from p2padmm.job.address import Address
from p2padmm.job.keys import KeyPair
from p2padmm.job.terms import job_terms, terms_digest
from p2padmm.links.endings import is_verdict, require_sound
from p2padmm.network.background import Alarm
from p2padmm.network.config import Peer
from p2padmm.network.member import Warner
from p2padmm.network.probe import answer
from p2padmm.network.reporter import Beacon, Iterates, Want
from p2padmm.network.switchboard import Switchboard
from p2padmm.observer.news import Outline
from p2padmm.observer.reference import Reference
from p2padmm.observer.watch import Watch
from p2padmm.results.result import Result
from p2padmm.routing import packets
from p2padmm.routing.packets import Assembler
from p2padmm.session import wire
from p2padmm.settings import Job

if TYPE_CHECKING:
    from p2padmm.report.server import Dashboard

# Once the run has ended, an agent that has been silent for this long has nothing more to report.
_QUIET_SECONDS = 3.0


class _Feed(Struct):
    stream: bytes
    heard_at: float
    wanted: int = 0
    result: Result | None = None


def telling(results: Iterable[Result]) -> Result:
    """Of several agents' endings, the one that speaks for the run: a fit, else a cause, else the commonest."""
    listed = list(results)
    rank = {"converged": 0, "ok": 0, "partial": 1, "bad_input": 3, "peer_lost": 4, "interrupted": 5}
    best = min(rank.get(result.status, 2) for result in listed)
    listed = [result for result in listed if rank.get(result.status, 2) == best]
    # An agent that is cut off blames its neighbours, and is outvoted by them.
    blamed = Counter(tuple(result.missing_agents) for result in listed)
    return max(listed, key=lambda result: (blamed[tuple(result.missing_agents)], -len(result.missing_agents)))


class ObserverConfig(Struct, frozen=True):
    """`agent_keys` are the agents' public ones, in order. `reference` is x*, where it is known."""

    job: Job
    graph: Graph
    keys: KeyPair | None
    agent_keys: list[bytes | None]
    address: Address
    reference: Reference | None
    dashboard: tuple[str, int] | None


class Observer:
    """Use it in `async with`, and await `open`. `note` takes a line for the person."""

    def __init__(self, config: ObserverConfig, note: Callable[[str], None]) -> None:
        self._config, self._note, terms = config, note, job_terms(config.job, config.graph)
        self.watch = Watch(config.graph, config.job, reference=config.reference)
        self._job, self.warn = terms_digest(terms), Warner(lambda line: note(f"warning: {line}"))
        self.board = Switchboard("observer", config.keys, config.job.network.timeout, self.warn)
        self.board.on_call = lambda _key, _request, reply: reply(answer("observer", terms, []))
        for i, name in enumerate(config.graph.names):
            self.board.add(i, Peer(name, config.agent_keys[i]), self)
        self._dashboard: Dashboard | None = None
        self._assemblers: defaultdict[int, Assembler] = defaultdict(Assembler)
        self._feeds: dict[int, _Feed] = {}
        self._heard_at = time.monotonic()
        self._alarm = Alarm()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        with contextlib.closing(self.watch):
            if self._dashboard:
                await self._dashboard.close()
            await self.board.close()

    async def open(self) -> int:
        """Listen for the agents, and serve the dashboard if one is asked for. It gives the agents' port."""
        port = self.board.listen(self._config.address)
        if self._config.dashboard:
            from p2padmm.report.dashboard import serve

            self._dashboard = await serve(self.watch, *self._config.dashboard)
            self._note(f"dashboard: {self._dashboard.url}")
        return port

    async def await_last_scrape(self) -> None:
        """Let open pages and scrapers of /metrics take the ending."""
        if self._dashboard:
            await self._dashboard.await_last_scrape(self._note)

    def connected(self, peer: int, now: float) -> None:
        """The agent's next pulse shows what was lost."""

    def receive(self, peer: int, frame: bytes, now: float) -> None:
        try:
            if frame.startswith(packets.HEAD) and isinstance(piece := packets.unpack(frame), packets.Piece):
                frame = self._assemblers[peer].add(piece) or b""
            if frame:
                self._take(peer, wire.parse(frame), now)
        except PeerFault as fault:
            self.warn(f"Ignored a report from {self.watch.graph.names[peer]}: {fault.reason}.")

    def _take(self, agent: int, frame: wire.Frame, now: float) -> None:
        if frame.version != wire.VERSION or len(frame.run) != wire.RUN_BYTES:
            raise PeerFault(f"it runs {wire.release(frame.version)}, and the observer {wire.release()}")
        feed, again = self._feeds.get(agent), False
        if frame.kind == "pulse":
            beacon = wire.typed(frame.payload, Beacon)
            if beacon.job != self._job:
                raise PeerFault("it runs a different job")
            if feed is None or feed.stream != frame.run:
                feed = self._feeds[agent] = _Feed(frame.run, now)
            self.watch.pulse(agent, beacon.pulse, now)
            again = beacon.sent > feed.wanted
        elif feed and feed.stream == frame.run and frame.step == feed.wanted:
            feed.wanted += 1
            self._record(agent, feed, frame)
        else:
            return
        feed.heard_at = self._heard_at = now
        self.board.send(agent, wire.pack(frame.run, "want", Want(feed.wanted, again)))

    def _record(self, agent: int, feed: _Feed, frame: wire.Frame) -> None:
        if frame.kind == "outline":
            self.watch.outline(agent, wire.typed(frame.payload, Outline))
        elif frame.kind == "iterates":
            block = wire.typed(frame.payload, Iterates)
            if not block.width or len(block.values) % block.width:
                raise PeerFault("its iterates have the wrong shape")
            self.watch.iterates(agent, block.first, block.values.reshape(-1, block.width))
        else:
            result = wire.typed(frame.payload, Result)
            require_sound(result)
            feed.result = result
            self._alarm.wake()

    async def _wait(self) -> float:
        await self._alarm.sleep(0.1)
        return time.monotonic()

    async def drain(self, agents: Iterable[int], patience: float) -> None:
        """Wait for these agents' last records, for as long as any of them is heard."""
        left, now = set(agents), time.monotonic()
        heard_at = now
        while now < heard_at + patience:
            left = {i for i in left if i not in self._feeds or self._feeds[i].result is None}
            if not left:
                return
            now = await self._wait()
            heard_at = max([heard_at, *(self._feeds[i].heard_at for i in left if i in self._feeds)])

    async def outcome(self) -> Result:
        """How the run ended, as far as the agents say."""
        network, agents = self.watch.job.network, len(self.watch.graph)
        while True:
            now = await self._wait()
            results = [feed.result for feed in self._feeds.values() if feed.result]
            silence = now - self._heard_at
            if results:
                best = telling(results)
                settled = is_verdict(best) or network.on_loss == "stop"
                if len(results) == agents or (
                    silence > _QUIET_SECONDS if settled else silence > network.timeout
                ):
                    return best
            elif silence > (2 * network.timeout if self._feeds else network.start_timeout):
                what = "Every agent fell silent" if self._feeds else "No agent reported"
                message = f"{what} for {silence:.0f} s. They do not need the observer: see their own output."
                return Result(status="peer_lost", message=message, agents=agents)
