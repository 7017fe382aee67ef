"""A member's part in one fit: a site's `Driver`, which hosts its `Participant` on asyncio, or a mere `Relay`.

`run`'s processes, `agent`, `run_agent` and a node's requests all come here. They differ only in their `Hooks`.
"""

import asyncio
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from msgspec import Struct, structs

from p2padmm.base.errors import Stop
from p2padmm.base.text import counted
from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import Terms, terms_digest
from p2padmm.links.endings import is_verdict
from p2padmm.links.host import RunConfig
from p2padmm.links.participant import Participant
from p2padmm.network.background import Alarm, off_loop
from p2padmm.network.config import OBSERVER
from p2padmm.network.member import Member, Warner
from p2padmm.network.reporter import Meter, Reporter, Reports
from p2padmm.network.state import NoState
from p2padmm.observer.news import Pulse
from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result
from p2padmm.routing.router import Recipient
from p2padmm.session import wire
from p2padmm.session.masks.secrets import Secrets
from p2padmm.session.steps import Exchange, Program, Steps
from p2padmm.study.assemble import fingerprint
from p2padmm.study.program import Setting, SiteInput, program_for

if TYPE_CHECKING:
    from p2padmm.solvers.warm import Resolve

# How often a member that is about to leave looks whether it may.
_LEAVING_SECONDS = 0.1
# A user's rounds run on the event loop once so many in a row have each taken less than this.
_PROVEN_STEPS, _QUICK_SECONDS = 8, 0.02


class Assignment(Struct, frozen=True):
    """What a site is to fit, and when that was asked of it. Its place among the others is its member's to know.

    `resolve` makes it one solve of a series.
    """

    setting: Setting
    site_input: SiteInput
    guard: Guard
    started: float
    resolve: "Resolve | None" = None


class Hooks:
    """What a fit tells whoever started it.

    `reports`, if set, gets the outline and the iterates in place of an observer. `on_round` gets each round's number.
    """

    reports: Reports | None = None
    on_round: Callable[[int], None] | None = None

    def program(self, *parts: Any) -> Program:
        """`program_for`, wherever it is to run."""
        return program_for(*parts)

    def wrap(self, program: Program) -> Program:
        """The program that is to run in place of this one."""
        return program

    def warned(self, line: str) -> None:
        """The member has been given a warning that is about this fit."""

    def pulse(self, pulse: Pulse) -> None:
        """The agent's state, a few times a second at most."""

    def ended(self, result: Result) -> None:
        """The result, as soon as it is known. The agent may stay a little to pass it on."""


def _paced(steps: Steps[Result]) -> Steps[Result]:
    """Only a clock can tell whether a user's round is quick, and a hand-over to the worker costs more than a small one."""
    frames, quick = None, 0
    while True:
        began = time.perf_counter()
        try:
            exchange: Exchange = steps.send(frames)
        except StopIteration as end:
            result: Result = end.value
            return result
        quick = quick + 1 if time.perf_counter() - began < _QUICK_SECONDS else 0
        if quick < _PROVEN_STEPS:
            exchange.slow = True
        frames = yield exchange


def part_for(member: Member, assignment: Assignment | None, hooks: Hooks) -> "Driver | Relay":
    """Either has `run` and `interrupt`."""
    return Driver(member, assignment, hooks) if assignment else Relay(member, hooks)


class _Seating:
    """A fit that leaves out some of the mesh's sites numbers the rest anew. This stands between the two numberings."""

    def __init__(self, participant: Participant, members: list[int]) -> None:
        self._participant, self._seats = participant, {member: seat for seat, member in enumerate(members)}

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        if peer in self._seats:
            self._participant.on_datagram(self._seats[peer], data, now)

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        if peer in self._seats:
            self._participant.on_route(self._seats[peer], detoured, now)

    def on_piece(self, peer: int, now: float) -> None:
        if peer in self._seats:
            self._participant.on_piece(self._seats[peer], now)


class Driver:
    """One fit on a member that listens. Fits that share a member have different `tag`s.

    Neighbours must agree on `terms`, which are the job's unless others are given.
    """

    def __init__(
        self,
        member: Member,
        assignment: Assignment,
        hooks: Hooks,
        tag: bytes = wire.NO_RUN,
        terms: Terms | None = None,
    ) -> None:
        self._member, self._assignment, self._hooks, self._tag = member, assignment, hooks, tag
        self._config, self._router, self._loop = member.config, member.router, asyncio.get_running_loop()
        self._terms, self._state = terms or member.config.terms, member.config.state or NoState()
        self._setting = structs.replace(assignment.setting, runner=member.config.runner)
        self._masked, sites = self._setting.solver.masked, set(self._setting.graph.names)
        self._meter = Meter(assignment.started, self._masked, hooks.reports, hooks.on_round)
        self._reporter: Reporter | None = None
        self._alarm, self._interrupted, self._abandoned = Alarm(), False, False
        self._warned = Warner(hooks.warned)
        # Each site's number in the mesh.
        self._members = [i for i in range(self._config.sites) if self._config.mesh.names[i] in sites]
        self._has_all = len(self._members) == self._config.sites
        self.send: Callable[[int, bytes], None] = member.router.send if self._has_all else self._send_to_seat
        self._recipient: Recipient | None = None
        self.participant: Participant | None = None

    async def run(self) -> Result:
        """Cancelling it tells the neighbours, as `interrupt` does. The member stays up."""
        try:
            participant = await self._begin()
            try:
                await self._keep_time(participant)
            except asyncio.CancelledError:
                self.interrupt()
                await self._keep_time(participant)
                raise
            await self._flush_reports()
            assert participant.result
            return participant.result
        finally:
            self._close()

    def interrupt(self) -> None:
        self._interrupted = True
        if self.participant:
            self.participant.interrupt(time.monotonic())
        self._alarm.wake()

    def abandon(self) -> None:
        """End at once, and tell nobody."""
        self._abandoned = True
        if self.participant:
            self.participant.abandon()

    async def _begin(self) -> Participant:
        config, assignment, job = self._config, self._assignment, terms_digest(self._terms)
        # The fingerprint tells a restart from a run on new data. The launcher starts with no state, and a replay's
        # checksums notice data that change under it.
        data = ""
        if config.state:
            data = (
                "launched" if config.launched else await off_loop(partial(fingerprint, assignment.site_input))
            )
        saved = self._state.recall(job, data, config.network, self.warn)
        if saved.result:
            self.warn("This result was fitted before a restart, and comes from the state folder.")
        if observer := config.peers.get(OBSERVER):
            self._reporter = Reporter(
                self._member.board, observer, job, self._state.folder, self._observer_news
            )
            self._meter.reports = self._reporter.fresh
        graph = self._setting.graph
        run = RunConfig(
            graph,
            config.network,
            self._terms,
            self._members.index(config.me),
            data,
            self._tag,
            config.runner,
            self._masked,
        )
        participant = self.participant = Participant(run, saved, self, self._state, time.monotonic())
        self._recipient = participant if self._has_all else _Seating(participant, self._members)
        self._router.recipients.append(self._recipient)
        if self._member.alone and self._has_all:
            self._member.board.awaited = self._awaited
        self._member.start()
        if self._abandoned:
            participant.abandon()
        participant.start()
        for peer in participant.neighbours:
            self._router.want(self._members[peer])
            if route := self._router.route(self._members[peer]):
                participant.on_route(peer, len(route) > 2, time.monotonic())
        if self._interrupted:
            self.interrupt()
        return participant

    async def _keep_time(self, participant: Participant) -> None:
        """Until the participant has finished, and then its state is of no more use."""
        # Pulses thin out as the network grows, so that the observer hears a few hundred a second at most.
        pulse_seconds = min(max(0.25, self._config.sites / 200), 2.0, 2 * participant.beat)
        pulse_at = touch_at = time.monotonic()
        while not participant.finished:
            now = time.monotonic()
            self._heed_diagnosis(participant, now)
            if participant.result:
                self._note_goodbyes(participant)
            participant.tick(now)
            if now >= pulse_at:
                pulse_at = now + 0.9 * pulse_seconds  # A timer may fire a little early.
                self._pulse()
            if now >= touch_at + participant.beat / 2:
                touch_at = now
                self._state.touch()
            if self._reporter:
                # The observer answers each pulse, so ten in vain mean that the connection is dead.
                self._reporter.redial_after(10 * pulse_seconds + 5, now)
            if not participant.finished:
                longest = _LEAVING_SECONDS if participant.result else 1.0
                await self._alarm.sleep(min(participant.beat / 2, pulse_seconds, longest))
        participant.close()
        self._state.clear()

    def _note_goodbyes(self, participant: Participant) -> None:
        """A neighbour that has left with its work done needs nothing more, though its last word may have been lost."""
        for peer, neighbour in participant.neighbours.items():
            link = self._router.links.get(self._members[peer])
            neighbour.gone |= bool(link and link.left and link.done)

    def _heed_diagnosis(self, participant: Participant, now: float) -> None:
        diagnosis = self._member.diagnosis
        for peer, neighbour in participant.neighbours.items():
            neighbour.trouble = "" if neighbour.met else diagnosis.troubles.get(self._members[peer], "")
        for peer, why in diagnosis.hopeless(now).items():
            # A relay that cannot be reached ends the run only where nothing else can be.
            if peer in (self._members[each] for each in participant.neighbours) or not any(
                link.met for link in self._router.links.values()
            ):
                participant.fail(why)

    async def _flush_reports(self) -> None:
        self._interrupted, began = False, time.monotonic()
        # The launcher ends this process when it has all that it needs.
        patience = self._config.network.timeout if self._config.launched else None
        while self._reporter and self._reporter.worth_waiting(began, patience) and not self._interrupted:
            await self._alarm.sleep(0.25)
            self._pulse()

    def _close(self) -> None:
        if self._member.board.awaited == self._awaited:
            self._member.board.awaited = tuple
        if self._recipient:
            self._router.recipients.remove(self._recipient)
        if self.participant:
            self.participant.close()
        if self._reporter:
            self._reporter.close()
        self._state.close()

    def _observer_news(self) -> None:
        if self.participant and self.participant.result:
            self._pulse()
            self._alarm.wake()

    def _pulse(self) -> None:
        assert self.participant
        pulse = self._meter.pulse(self.participant, self._member.board.bytes_sent)
        self._hooks.pulse(pulse)
        if self._reporter:
            try:
                self._reporter.pulse(pulse)
            except Stop as stop:
                self.warn(f"The observer gets no more reports. {stop.message}")
                self._meter.reports = self._reporter = None

    def _awaited(self) -> Iterable[int]:
        # An agent that forwards for others must keep an eye on every socket.
        forwarding = self._router.needed(time.monotonic())
        return self.participant.epoch.awaited() if self.participant and not forwarding else ()

    # What the participant calls.

    def _send_to_seat(self, peer: int, frame: bytes) -> None:
        self._router.send(self._members[peer], frame)

    def warn(self, line: str) -> None:
        self._member.warn(line)
        self._warned(line)

    def work(self, task: Callable[[], Any], then: Callable[[Any, float], None]) -> None:
        def worked(value: Any) -> None:
            self._meter.worked()
            then(value, time.monotonic())

        self._meter.working()
        self._member.worker.submit(task, worked)

    def program(self, graph: Graph, me: int, lost: tuple[str, ...], secret: bytes) -> Program:
        def warn(line: str) -> None:
            self._loop.call_soon_threadsafe(self.warn, line)

        config, assignment = self._config, self._assignment
        guard = structs.replace(assignment.guard, warn=None if config.launched else warn)
        secrets = Secrets(
            secret, terms_digest(self._terms), config.identity(self._members) if self._masked else None
        )
        listener = self._meter.begin(lost)
        program = self._hooks.program(
            self._setting, graph, me, assignment.site_input, guard, listener, secrets, assignment.resolve
        )
        if self._setting.solver.own_method:
            program = program._replace(steps=_paced(program.steps))
        # With no state no step is ever made twice, so none needs to be pinned.
        return self._hooks.wrap(program if config.state else program._replace(write_ahead=False))

    def ended(self, result: Result, public: Result) -> None:
        result.seconds = public.seconds = self._meter.seconds()
        result.masked = public.masked = self._masked
        self._meter.stop()
        self._router.done = is_verdict(public)
        if self._reporter:
            self._reporter.fresh.append(public)
        self._pulse()
        # The result's last frames leave before the person's code runs.
        self._loop.call_soon(self._hooks.ended, result)
        self._alarm.wake()

    def released(self) -> None:
        self._alarm.wake()


class Relay:
    """A host that only forwards. It has no data, and cannot open what passes through it.

    It leaves when the sites have, unless it is `lasting`, as a standing study's is.
    """

    def __init__(self, member: Member, hooks: Hooks, *, lasting: bool = False) -> None:
        self._member, self._hooks, self._lasting = member, hooks, lasting
        self._alarm, self._interrupted = Alarm(), False

    def interrupt(self) -> None:
        self._interrupted = True
        self._alarm.wake()

    async def run(self) -> Result:
        self._member.start()
        began, beat = time.monotonic(), self._member.router.beat
        while not (result := self._ending(began)):
            await self._alarm.sleep(beat if self._lasting else min(_LEAVING_SECONDS, beat))
        self._hooks.ended(result)
        return result

    def _ending(self, began: float) -> Result | None:
        config, router = self._member.config, self._member.router
        if self._interrupted:
            return Result(status="interrupted", message=f"Relay {config.name} was interrupted.")
        if self._lasting:
            return None
        met = [link for site, link in router.links.items() if site < config.sites and link.met]
        # Not every site need reach this relay. But one that left before the fit began may be back with the rest.
        forwarded = router.detours.needed_until > began
        under_way = forwarded or len(met) == config.sites or any(link.done for link in met)
        silence = time.monotonic() - max([began, *(link.heard_at for link in met)])
        # The sites wait for one another for the timeout, and may then stay as long again to pass on their ending.
        patience = 2 * config.network.timeout if under_way else config.network.start_timeout
        left = [link.left for link in met]
        if under_way and (all(left) or (any(left) and silence > patience)):
            served = f"Relay {config.name} served {counted(len(met), 'site')}"
            return Result(status="ok", message=f"{served}, and they have left. The result is theirs.")
        if silence > patience:
            return Result(
                status="peer_lost", message=f"Relay {config.name} heard from no site for {patience:g} s."
            )
        return None
