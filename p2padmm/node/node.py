"""A site's node: it joins the agenda, the fits and its own askers to one member's lasting links."""

import asyncio
import gc
import math
import os
import time
from collections.abc import Callable
from typing import Self

from p2padmm.base.errors import PeerFault, Stop
from p2padmm.links.endings import is_verdict
from p2padmm.network.background import Alarm
from p2padmm.network.member import Member
from p2padmm.node import messages
from p2padmm.node.agenda import Agenda
from p2padmm.node.inquiries import Inquiries
from p2padmm.node.local import LocalServer, local_endpoint
from p2padmm.node.messages import NONCE_BYTES, Answer, Ask, Bulletin, Inquiry, Profile, Turn, Update, decode
from p2padmm.node.part import NodeConfig, SitePart
from p2padmm.results.result import Result

# An asker that has left is found out by an update that cannot be sent, so this is how soon Ctrl-C takes effect.
_UPDATE_SECONDS = 0.1
# Garbage is collected this long after a fit, so that a series of quick ones shares the cost.
_TIDY_SECONDS = 2.0


class Node:
    """Use it in `async with`, and await `run`. `say` takes a line for the site's own output."""

    def __init__(self, config: NodeConfig, member: Member, say: Callable[[str], None]) -> None:
        self.config, self._member, self._say, self._names = config, member, say, config.graph.names
        self._loop, self._alarm, self._interrupted = asyncio.get_running_loop(), Alarm(), False
        keys, terms = member.config.keys, member.config.terms
        assert keys
        self._local = LocalServer(local_endpoint(config.job, keys), keys, self._on_ask, member.warn)
        self._agenda = Agenda(
            self._names,
            config.name,
            terms["agents"] + terms["topology"],
            os.urandom(NONCE_BYTES),
            member.router.beat,
            config.job.network.timeout,
            self,
        )
        self._agenda.attendance.joined = lambda name: bool(member.config.peers[self._names.index(name)].key)
        self._inquiries = Inquiries(self.config, self._agenda.attendance, self._post)
        # The connection of each request that has no answer yet.
        self._askers: dict[bytes, bytes] = {}
        self._updating: asyncio.TimerHandle | None = None
        # The part that is running, and the last of this site's own requests until it is answered.
        self._part: SitePart | None = None
        self._own: SitePart | None = None
        self._task: asyncio.Task[None] | None = None
        self._tidy_at = math.inf

    async def run(self) -> None:
        """Until it is interrupted. The member must be listening."""
        router = self._member.router
        router.recipients.append(self)
        self._member.start()
        for number, name in enumerate(self._names):
            if name != self.config.name:
                router.want(number)
        while not self._interrupted:
            self._agenda.tick(time.monotonic())
            if time.monotonic() > self._tidy_at:
                self._tidy_at = math.inf
                gc.collect()  # A fit's objects refer to each other, and may hold all the rows.
            await self._alarm.sleep(router.beat / 2)

    def interrupt(self) -> None:
        self._interrupted = True
        self._alarm.wake()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._agenda.leave(time.monotonic())
        while self._part and not self._part.over:
            await asyncio.sleep(_UPDATE_SECONDS / 10)
        if self._updating:
            self._updating.cancel()
        self._local.close()

    # This site's own askers.

    def _on_ask(self, connection: bytes, ask: Ask) -> None:
        request, now = os.urandom(NONCE_BYTES), time.monotonic()
        try:
            if ask.request is not None:
                decode(ask.request)
        except Stop as stop:
            self._local.send(connection, Answer.of(stop))
            return
        self._askers[request] = connection
        if ask.request is None:
            self._inquiries.begin(request, ask.wait, lambda answer: self._reply(request, answer))
        else:
            self._agenda.submit(request, ask.request, ask.wait, now)
        self._updating = self._updating or self._loop.call_later(_UPDATE_SECONDS, self._update)

    def _update(self) -> None:
        now = time.monotonic()
        self._inquiries.tick(now)
        for request, connection in list(self._askers.items()):
            tracker = self._own.tracker if self._own and self._own.turn.id == request else None
            update = tracker.update(now) if tracker else Update(state=self._agenda.awaited(now))
            if not self._local.send(connection, update):
                self._askers.pop(request, None)
                self._inquiries.cancel(request)
                self._agenda.cancel(request, now)
        self._updating = self._loop.call_later(_UPDATE_SECONDS, self._update) if self._askers else None

    def _reply(self, request: bytes, answer: Answer) -> None:
        if connection := self._askers.pop(request, None):
            self._local.send(connection, answer)

    # What the agenda calls.

    def send(self, site: str, bulletin: Bulletin) -> None:
        self._post(site, bulletin)

    def begin(self, asker: str, turn: Turn) -> None:
        part = self._part = SitePart(self.config, self._member, asker, turn)
        self._own = part if asker == self.config.name else self._own
        self._task = self._loop.create_task(self._take(part))

    def abandon(self) -> None:
        if self._part:
            self._loop.call_soon(self._part.abandon)

    def answer(self, request: bytes, failure: Result | None) -> None:
        part = self._own if self._own and self._own.turn.id == request else None
        if not part:
            assert failure
            self._reply(request, Answer(failure))
            return
        self._own = None
        # The links know only that a neighbour left, where the agenda knows why.
        result = failure if failure and part.result.status in ("peer_lost", "interrupted") else part.result
        if part.tracker and part.tracker.notes and request in self._askers:
            self._local.send(self._askers[request], Update(part.tracker.notes))
        self._reply(request, part.tracker.answer(result) if part.tracker else Answer(result))

    async def _take(self, part: SitePart) -> None:
        await part.run()
        self._agenda.ended(part.objection, time.monotonic())
        self._tell(part)
        await self._member.worker.idle.wait()
        self._part, self._tidy_at = None, min(self._tidy_at, time.monotonic() + _TIDY_SECONDS)
        self._agenda.freed(time.monotonic())

    def _tell(self, part: SitePart) -> None:
        result = part.result
        for warning in result.warnings:
            self._member.warn(warning)
        if result.status == "refused" or not is_verdict(result):
            self._say(f"{part.asker}'s request {part.turn.id.hex()}: {result.status}: {result.message}")

    # What the router calls.

    def _post(self, site: str, message: Bulletin | Inquiry | Profile) -> None:
        self._member.router.send(self._names.index(site), messages.pack(message))

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        if data.startswith(messages.HEAD) and peer < len(self._names):
            try:
                message = messages.unpack(data)
            except PeerFault as fault:
                self._member.warn(f"Ignored {fault.reason} from {self._names[peer]}.")
                return
            if isinstance(message, Bulletin):
                self._agenda.hear(self._names[peer], message, now)
            elif isinstance(message, Inquiry | Profile):
                self._inquiries.hear(self._names[peer], message)

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        if peer < len(self._names):
            self._agenda.greet(self._names[peer])

    def on_piece(self, peer: int, now: float) -> None:
        if peer < len(self._names):
            self._agenda.attendance.arriving(self._names[peer], now)
