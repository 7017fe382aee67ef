"""A site's node: it joins the agenda, the fits and its own askers to one member's lasting links."""

import asyncio
import contextlib
import gc
import math
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Self

from msgspec import structs

from p2padmm.base.errors import BadInput, PeerFault, Stop
from p2padmm.links.endings import is_verdict
from p2padmm.network.background import Alarm
from p2padmm.network.member import Member
from p2padmm.node import messages
from p2padmm.node.absence import graph_of
from p2padmm.node.agenda import Agenda, other_release
from p2padmm.node.audit import result_digest
from p2padmm.node.inquiries import Inquiries
from p2padmm.node.local import LocalServer, local_endpoint
from p2padmm.node.messages import (
    NONCE_BYTES,
    Answer,
    Application,
    Ask,
    Bulletin,
    Inquiry,
    Message,
    Profile,
    Request,
    Review,
    Ruling,
    Turn,
    Update,
    decode_all,
    lost,
)
from p2padmm.node.part import NodeConfig, SitePart
from p2padmm.node.petitions import Petitions
from p2padmm.policy.approval import short_id
from p2padmm.results.result import Result
from p2padmm.session import wire

# An asker that has left is found out by an update that cannot be sent, so this is how soon Ctrl-C takes effect.
_UPDATE_SECONDS = 0.1
# Garbage is collected this long after a fit, so that a series of quick ones shares the cost.
_TIDY_SECONDS = 2.0
_READING_SECONDS = 10.0


class Node:
    """Use it in `async with`, and await `run`. `say` takes a line for the site's own output."""

    def __init__(self, config: NodeConfig, member: Member, say: Callable[[str], None]) -> None:
        self.config, self._member, self._say, self._names = config, member, say, config.graph.names
        self._loop, self._alarm, self._interrupted = asyncio.get_running_loop(), Alarm(), False
        keys = member.config.keys
        assert keys
        self._local = LocalServer(local_endpoint(config.job, keys), keys, self._on_ask, member.warn)
        self._agenda = Agenda(
            self._names,
            config.name,
            self._study(),
            os.urandom(NONCE_BYTES),
            member.router.beat,
            config.job.network.timeout,
            self,
        )
        self._agenda.attendance.joined = lambda name: bool(member.config.peers[self._names.index(name)].key)
        self._inquiries = Inquiries(self.config, self._agenda.attendance, self._post)
        self._petitions = Petitions(config, self._agenda.attendance, self._post, member.router.beat)
        # The connection of each request that has no answer yet, and the requests behind some.
        self._askers: dict[bytes, bytes] = {}
        self._requests: dict[bytes, Request] = {}
        self._reviews: set[asyncio.Task[None]] = set()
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
        self._show_standing()
        self._member.start()
        for number, name in enumerate(self._names):
            if name != self.config.name:
                router.want(number)
        while not self._interrupted:
            self._show_standing()
            self._agenda.tick(time.monotonic())
            if time.monotonic() > self._tidy_at:
                self._tidy_at = math.inf
                gc.collect()  # A fit's objects refer to each other, and may hold all the rows.
            await self._alarm.sleep(router.beat / 2)

    def _study(self) -> str:
        """A digest of the sites, their keys and the topology. It changes as invited sites join."""
        config = self._member.config
        assert config.keys
        keys = [config.peers[i].key if i != config.me else config.keys.public for i in range(config.sites)]
        return short_id(config.terms["agents"], config.terms["topology"], keys)

    def _show_standing(self) -> None:
        config = self.config
        self._agenda.show(
            study=self._study(),
            approves=config.approves,
            site_figures=config.policy.site_figures,
            answered=config.standings.has_answered(config.name),
        )

    def absent(self) -> dict[str, str]:
        """The sites that cannot take a request now, each with why."""
        return self._agenda.attendance.absent(time.monotonic())

    def interrupt(self) -> None:
        self._interrupted = True
        self._alarm.wake()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._petitions.close(lost(self.config.name, "was stopped"))
        self._agenda.leave(time.monotonic())
        if self._task:
            # Until the sandbox is free too: after a change of members, the next node has the same one.
            await asyncio.wait([self._task], timeout=self.config.job.network.timeout)
        if self._updating:
            self._updating.cancel()
        self._local.close()

    # This site's own askers.

    def _on_ask(self, connection: bytes, ask: Ask | Review) -> None:
        request = os.urandom(NONCE_BYTES)
        self._askers[request] = connection
        self._updating = self._updating or self._loop.call_later(_UPDATE_SECONDS, self._update)
        if isinstance(ask, Review):
            self._reviews.add(task := self._loop.create_task(self._review(request, ask)))
            task.add_done_callback(self._reviews.remove)
        elif ask.request is None and ask.plan is None:
            self._inquiries.begin(request, ask.wait, partial(self._reply, request))
        else:
            try:
                self._apply(request, ask)
            except Stop as stop:
                self._reply(request, Answer.of(stop.amend(runner="node")))

    def _apply(self, request: bytes, ask: Ask) -> None:
        """For approval first, and then for a turn."""
        texts = (ask.plan or {}) if ask.request is None else {"": ask.request}
        requests = decode_all(texts)
        named = {site for each in requests.values() for site in graph_of(self.config.graph, each.sites).names}
        sites = [site for site in self._names if site in named]
        if self.config.name not in sites:
            raise BadInput(f"--sites leaves out {self.config.name}, which asks. Add it.")
        self.config.standings.require_dispensable(site for site in self._names if site not in sites)
        self._requests[request] = next(iter(requests.values()))

        def cleared(failure: Result | None, wait: float) -> None:
            if failure:
                self._reply(request, self._not_begun(request, failure))
            elif ask.request is None:
                self._reply(request, Answer(Result(status="ok", message="Every site has approved the plan.")))
            else:
                self._agenda.submit(request, ask.request, wait, time.monotonic(), sites)

        self._petitions.begin(Application(request, texts), sites, ask.wait, time.monotonic(), cleared)

    async def _review(self, request: bytes, review: Review) -> None:
        # What has just been filed is shown with all its concerns, unless its rows take long to read.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._petitions.rows.idle.wait(), _READING_SECONDS)
        try:
            self._reply(request, self.config.steward.review(review))
        except Stop as stop:
            self._reply(request, Answer.of(stop))

    def _update(self) -> None:
        now = time.monotonic()
        self._inquiries.tick(now)
        self._petitions.tick(now)
        for request, connection in list(self._askers.items()):
            tracker = part.tracker if (part := self._part_in(request)) else None
            state = self._petitions.awaited(request, now) or self._agenda.awaited(now)
            update = tracker.update(now) if tracker else Update(state=state)
            if not self._local.send(connection, update):
                self._askers.pop(request, None)
                self._requests.pop(request, None)
                self._inquiries.cancel(request)
                self._petitions.cancel(request)
                self._agenda.cancel(request, now)
        self._updating = self._loop.call_later(_UPDATE_SECONDS, self._update) if self._askers else None

    def _part_in(self, request: bytes) -> SitePart | None:
        return self._own if self._own and self._own.turn.id == request else None

    def _reply(self, request: bytes, answer: Answer) -> None:
        self._requests.pop(request, None)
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
        if not (part := self._part_in(request)):
            assert failure
            self._reply(request, self._not_begun(request, failure))
            return
        self._own = None
        # The links know only that a neighbour left, where the agenda knows why.
        result = failure if failure and part.result.status in ("peer_lost", "interrupted") else part.result
        if part.tracker and part.tracker.notes and request in self._askers:
            self._local.send(self._askers[request], Update(part.tracker.notes))
        answer = part.tracker.answer(result) if part.tracker else Answer(result)
        digest, again = result_digest(result), result.status in ("peer_lost", "pending")
        self._reply(
            request, structs.replace(answer, id=request.hex(), time=part.time, digest=digest, again=again)
        )

    def _not_begun(self, request: bytes, failure: Result) -> Answer:
        if failure.missing_agents == [self.config.name]:
            # This node is stopping, perhaps to take a change of members.
            return Answer(failure, again=True)
        absent = [site for site in self.absent() if site in failure.missing_agents]
        if (asked := self._requests.get(request)) and absent and failure.status == "peer_lost":
            advice = self.config.standings.advice(
                asked.sites or self._names, absent, masked=asked.solver.masked
            )
            failure.message += f" {advice}"
        return Answer(failure)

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
        if result.status in ("refused", "pending") or not is_verdict(result):
            self._say(f"{part.asker}'s request {part.turn.id.hex()}: {result.status}: {result.message}")

    # What the router calls.

    def _post(self, site: str, message: Message) -> None:
        self._member.router.send(self._names.index(site), messages.pack(message))

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        if peer >= len(self._names):
            return
        site = self._names[peer]
        if data.startswith(messages.HEAD):
            try:
                message = messages.unpack(data)
            except PeerFault as fault:
                self._member.warn(f"Ignored {fault.reason} from {site}.")
                return
            if isinstance(message, Bulletin):
                self.config.standings.hear(site, answered=message.answered, site_figures=message.site_figures)
                self._agenda.hear(site, message, now)
            elif isinstance(message, Application | Ruling):
                self._petitions.hear(site, message, now)
            elif isinstance(message, Inquiry | Profile):
                self._inquiries.hear(site, message)
        elif (version := wire.version_of(data)) != wire.VERSION:
            self._agenda.attendance.hear_foreign(site, version, now)
            self._member.warn(
                f"The node of {site} {other_release(version)}. Install the same release at every site."
            )

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        if peer < len(self._names):
            self._agenda.greet(self._names[peer])

    def on_piece(self, peer: int, now: float) -> None:
        if peer < len(self._names):
            self._agenda.attendance.arriving(self._names[peer], now)
