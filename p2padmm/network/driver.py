"""One fit of one agent on real sockets: the asyncio host of a `Participant`."""

import asyncio
import time
from collections.abc import Callable, Iterable
from typing import Any

from msgspec import structs

from p2padmm.base.errors import Stop
from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import terms_digest
from p2padmm.links.endings import is_verdict
from p2padmm.links.host import RunConfig
from p2padmm.links.participant import Participant
from p2padmm.network.background import Worker, off_loop
from p2padmm.network.config import OBSERVER, AgentConfig, identity_of
from p2padmm.network.member import Diagnosis, Hooks, Transport, Warner
from p2padmm.network.reporter import Meter, Reporting
from p2padmm.results.result import Result
from p2padmm.routing.mesh import Recipient
from p2padmm.session.masks.secrets import Secrets
from p2padmm.session.steps import Program
from p2padmm.study.assemble import fingerprint
from p2padmm.study.program import program_for


class Driver(Recipient):
    """Make it inside the running loop, as the recipient of a transport that listens. Then await `run`.

    `alone` says that nothing else needs the loop, so that quick rounds may hold it for moments at a time.
    """

    def __init__(
        self, config: AgentConfig, transport: Transport, hooks: Hooks, *, alone: bool = False
    ) -> None:
        self._config, self._transport, self._hooks, self._alone = config, transport, hooks, alone
        self._loop, self._board, self._router = asyncio.get_running_loop(), transport.board, transport.router
        self.send: Callable[[int, bytes], None] = transport.router.send
        self.meter = Meter(config.started, config.setting.solver.masked)
        self.participant: Participant | None = None
        self._worker = Worker(self._loop)
        self._diagnosis = Diagnosis(transport)
        self._reporting: Reporting | None = None
        self._warn = Warner(hooks.warn)
        self._wake = asyncio.Event()
        self._interrupted = False

    async def run(self) -> Result:
        """Cancelling it tells the neighbours, as `interrupt` does. The transport is left open."""
        watching = None
        try:
            participant = await self._begin()
            if self._config.among_strangers:
                watching = asyncio.ensure_future(self._diagnosis.watch(self._hopeless))
            await self._see_through(participant)
            await self._flush_reports()
            assert participant.result
            return participant.result
        finally:
            if watching:
                watching.cancel()
            self._close()

    def interrupt(self) -> None:
        self._interrupted = True
        if self.participant:
            self.participant.interrupt(time.monotonic())
        self._wake.set()

    async def _begin(self) -> Participant:
        config, job = self._config, terms_digest(self._config.terms)
        # The launcher starts with no state, and a replay's checksums notice data that change under it.
        data = (
            await off_loop(lambda: fingerprint(config.site_input)) if config.among_strangers else "launched"
        )
        saved = config.state.recall(job, data, config.network)
        if saved.result:
            self.warn("This result was fitted before a restart, and comes from the state folder.")
        if config.observed and OBSERVER in self._transport.config.peers:
            self._reporting = Reporting(self._transport, job, config.state.folder, self._observer_news)
        setting = config.setting
        run = RunConfig(
            setting.graph,
            config.network,
            config.terms,
            config.me,
            data,
            config.tag,
            setting.runner,
            setting.solver.masked,
        )
        participant = self.participant = Participant(run, saved, self, config.state, time.monotonic())
        if self._alone:
            self._board.awaited = self._awaited
        self._transport.start()
        participant.start()
        for peer in participant.neighbours:
            self._router.want(peer)
            if route := self._router.route(peer):
                participant.routed(peer, len(route) > 2, time.monotonic())
        if self._interrupted:
            self.interrupt()
        return participant

    async def _see_through(self, participant: Participant) -> None:
        try:
            await self._beat(participant)
        except asyncio.CancelledError:
            self.interrupt()
            await self._beat(participant)
            self._config.state.clear()
            raise
        participant.close()
        self._config.state.clear()

    def _close(self) -> None:
        self._worker.close()
        if self._board.awaited == self._awaited:
            self._board.awaited = tuple
        if self.participant:
            self.participant.close()
        if self._reporting:
            self._reporting.reporter.close()
        self._config.state.close()

    async def _nap(self, seconds: float) -> None:
        timer = self._loop.call_later(seconds, self._wake.set)
        await self._wake.wait()
        timer.cancel()
        self._wake.clear()

    async def _beat(self, participant: Participant) -> None:
        # Pulses thin out as the network grows, so that the observer hears a few hundred a second at most.
        pulse_seconds = min(max(0.25, len(self._config.setting.graph) / 200), 2.0, 2 * participant.beat)
        pulse_at = touch_at = time.monotonic()
        while not participant.finished:
            now = time.monotonic()
            for peer, neighbour in participant.neighbours.items():
                neighbour.trouble = "" if neighbour.met else self._diagnosis.troubles.get(peer, "")
            participant.tick(now)
            if now >= pulse_at:
                pulse_at = now + 0.9 * pulse_seconds
                self._pulse()
            if now >= touch_at + participant.beat / 2:
                touch_at = now
                self._config.state.touch()
            if self._reporting:
                self._reporting.redial_after(10 * pulse_seconds + 5, now)
            if not participant.finished:
                await self._nap(min(participant.beat / 2, pulse_seconds, 0.1 if participant.result else 1.0))

    def _hopeless(self, peer: int, why: Stop) -> None:
        """A relay that cannot be reached ends the run only where nothing else can be."""
        isolated = not any(link.met for link in self._router.links.values())
        if self.participant and (peer in self.participant.neighbours or isolated):
            self.participant.fail(why)

    async def _flush_reports(self) -> None:
        self._interrupted, began = False, time.monotonic()
        # The launcher ends this process when it has all that it needs.
        patience = None if self._config.among_strangers else self._config.network.timeout
        while self._reporting and self._reporting.worth_waiting(began, patience) and not self._interrupted:
            await self._nap(0.25)
            self._pulse()

    def _observer_news(self) -> None:
        if self.participant and self.participant.result:
            self._pulse()
            self._wake.set()

    def _pulse(self) -> None:
        assert self.participant
        pulse = self.meter.pulse(self.participant, self._board.bytes_sent)
        self._hooks.pulse(pulse)
        if self._reporting:
            try:
                self._reporting.reporter.pulse(pulse)
            except Stop as stop:
                self.warn(f"The observer gets no more reports. {stop.message}")
                self.meter.reports = self._reporting = None

    def _awaited(self) -> Iterable[int]:
        # An agent that forwards for others must keep an eye on every socket.
        forwarding = self._router.needed(time.monotonic())
        return self.participant.epoch.awaited() if self.participant and not forwarding else ()

    # What the router calls.

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        if participant := self.participant:
            participant.receive(peer, data, now)
            if participant.result and participant.finished:
                self._wake.set()

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        if self.participant and peer in self.participant.neighbours:
            self.participant.routed(peer, detoured, now)

    def on_piece(self, peer: int, now: float) -> None:
        if self.participant and peer in self.participant.neighbours:
            self.participant.arriving(peer, now)

    def warn(self, line: str) -> None:
        self._warn(line)

    # What the participant calls.

    def work(self, task: Callable[[], Any], then: Callable[[Any, float], None]) -> None:
        def worked(value: Any) -> None:
            self.meter.worked()
            then(value, time.monotonic())

        self.meter.working()
        self._worker.submit(task, worked)

    def program(self, graph: Graph, me: int, lost: tuple[str, ...], secret: bytes) -> Program:
        config = self._config

        def warn(line: str) -> None:
            self._loop.call_soon_threadsafe(self.warn, line)

        guard = structs.replace(config.guard, warn=warn if config.among_strangers else None)
        self.meter.reports = self._reporting.reporter.fresh if self._reporting else None
        secrets = Secrets(secret, terms_digest(config.terms), identity_of(config, self._transport.config))
        return program_for(
            config.setting, graph, me, config.site_input, guard, self.meter.begin(lost), secrets
        )

    def ended(self, result: Result, public: Result) -> None:
        result.seconds = public.seconds = self.meter.seconds()
        result.masked = public.masked = self._config.setting.solver.masked
        self.meter.stop()
        self._router.done = is_verdict(public)
        if self._reporting:
            self._reporting.reporter.fresh.append(public)
        self._pulse()
        # The result's last frames leave before the person's code runs.
        self._loop.call_soon(self._hooks.ended, result)
        self._wake.set()
