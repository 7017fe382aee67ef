"""One solve after another on a member's links, each of which may have a deadline.

Solves are numbered, and each is a `Driver` with its number for a tag, so nothing of one gets into another. Sites that call
in turn stay at the same number. One that restarted or missed its turn is told that its number is over, and the same call
then joins the solve that the others are in, or next begin.

A site whose time is up drops its driver and tells its neighbours, who do the same: none could go on without it.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Collection, Sequence
from typing import Annotated

from msgspec import Meta, Struct, structs

from p2padmm.base.errors import InternalError, PeerFault, Stop
from p2padmm.base.notices import Notice
from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import call_terms
from p2padmm.links.control import Hello
from p2padmm.network.background import Alarm
from p2padmm.network.driver import Assignment, Driver, Hooks
from p2padmm.network.member import Member
from p2padmm.results.result import Result, Seconds
from p2padmm.session import wire
from p2padmm.solvers.warm import Resolve, SolveCall, Warm

# A tag is this mark and then the number, so that the frames of a series are told from steps without parsing them.
_MARK, _NUMBER_BYTES = b"slv", wire.RUN_BYTES - 3
_HEAD = wire.head(_MARK + bytes(_NUMBER_BYTES))[:-_NUMBER_BYTES]
# A solve with a deadline looks at its neighbours this many times. It greets one that was silent since the last look, and
# takes for missing one that has not answered two looks later.
_LOOKS = 8
# At closing, the last solve gets this long to hand its last steps and its ending to a neighbour that lacks them.
_CLOSING_SECONDS = 3.0


class SolveNews(Struct, frozen=True):
    """Of the solve that the frame's tag names: the sites that are holding it up.

    With `next`, the solve is over, and that is the sender's number. `late` says that the sender had no part in it.
    """

    missing: list[str] = []
    next: Annotated[int, Meta(ge=1, lt=256**_NUMBER_BYTES - 1)] | None = None
    late: bool = False


class _Attempt(Hooks):
    """A call's try at one number. It is over once it has a `result`, or is `cut`, or has come too `late`."""

    def __init__(self, number: int, resolve: Resolve, alarm: Alarm) -> None:
        self.number, self.resolve, self._alarm = number, resolve, alarm
        self.result: Result | None = None
        self.cut = self.late = False
        # Those whom this site or another has found missing.
        self.missing: set[str] = set()

    def start(self, driver: Driver) -> None:
        self.driver, self.task = driver, asyncio.create_task(self._run(driver))

    async def _run(self, driver: Driver) -> None:
        """It goes on after the result, for as long as a neighbour may need this solve's steps."""
        try:
            await driver.run()
        except Stop as stop:
            self.ended(Result.of(stop))
        except Exception as error:  # The caller must get some result.
            self.ended(Result.of(InternalError("This site", error)))

    def ended(self, result: Result) -> None:
        self.result = self.result or result
        self._alarm.wake()

    def nonce_of(self, peer: int) -> bytes | None:
        participant = self.driver.participant
        return participant.neighbours[peer].nonce if participant and peer in participant.neighbours else None


class SolveSeries:
    """Make it on a member that listens and has no state folder, and `close` it before the member leaves."""

    def __init__(self, member: Member, graph: Graph, on_round: Callable[[int], None] | None = None) -> None:
        self._member, self._on_round, self._alarm = member, on_round, Alarm()
        self._sites, self._neighbours = graph.names, graph.neighbours[member.config.me]
        self._warm, self._number, self._was_late = Warm(), 0, False
        # The solve under way, and the last that had a result of its own, which may still be serving neighbours.
        self._live: _Attempt | None = None
        self._serving: _Attempt | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        # What the last result says that the other sites were not told.
        self.notices: Sequence[Notice] = ()
        member.router.recipients.append(self)
        member.start()
        for peer in self._neighbours:
            member.router.want(peer)

    async def solve(self, assignment: Assignment, call: SolveCall) -> Result:
        """One at a time. Its deadline counts from when the assignment `started`. Cancelling it tells the neighbours."""
        deadline = time.monotonic() + call.time_left(time.time() - assignment.started)
        while True:
            attempt = self._live = self._begin(assignment, call)
            try:
                await self._see_through(attempt, deadline, (call.seconds or math.inf) / _LOOKS)
            except asyncio.CancelledError:
                self._leave()
                self._warm = structs.replace(attempt.resolve.warm, finished=False)
                raise
            if not attempt.result:
                self._leave()
            if not attempt.late:
                return self._conclude(attempt, call, assignment.started)

    def _begin(self, assignment: Assignment, call: SolveCall) -> _Attempt:
        resolve = Resolve(self._warm, call, watched=True)
        attempt = _Attempt(self._number, resolve, self._alarm)
        attempt.on_round = self._on_round
        terms = self._member.config.terms | call_terms(call.rounds, call.shift)
        assignment = structs.replace(assignment, resolve=resolve)
        attempt.start(Driver(self._member, assignment, attempt, _tag(self._number), terms))
        self._tasks.add(attempt.task)
        attempt.task.add_done_callback(self._tasks.discard)
        return attempt

    async def _see_through(self, attempt: _Attempt, deadline: float, look: float) -> None:
        look_at = time.monotonic() + look
        while not (attempt.result or attempt.cut) and (now := time.monotonic()) < deadline:
            if now >= look_at:
                look_at = now + look
                self._look(attempt, now, look, gossip=now > deadline - look * _LOOKS / 2)
            await self._alarm.sleep(min(look_at - now, deadline - now, 3600))

    def _look(self, attempt: _Attempt, now: float, look: float, *, gossip: bool) -> None:
        """In the second half of the time, name the silent to the others. Each would else blame the neighbour that it
        waits for, which is only waiting itself."""
        if participant := attempt.driver.participant:
            participant.greet_silent(now - look, now)
            if gossip:
                self._note_missing(attempt, participant.silent(now - 3 * look))

    def _note_missing(self, attempt: _Attempt, names: Collection[str]) -> None:
        if news := {name for name in names if name in self._sites} - attempt.missing:
            attempt.missing |= news
            self._tell(attempt.number, SolveNews(sorted(attempt.missing)))

    def _leave(self) -> None:
        if self._live:
            self._give_up(self._number + 1)

    def _give_up(self, next_number: int, *, late: bool = False) -> None:
        """Leave the solve of this site's number, whether or not it has begun it."""
        attempt, missing = self._live, []
        if attempt:
            if attempt.driver.participant and not late:
                attempt.missing.update(attempt.driver.participant.silent(-math.inf))
            attempt.driver.abandon()
            attempt.cut, attempt.late, missing = True, late, sorted(attempt.missing)
            self._alarm.wake()
        self._tell(self._number, SolveNews(missing, next_number, late))
        self._live, self._number, self._was_late = None, next_number, late

    def _conclude(self, attempt: _Attempt, call: SolveCall, started: float) -> Result:
        resolve, result, config = (
            attempt.resolve,
            None if attempt.cut else attempt.result,
            self._member.config,
        )
        if result:
            # A neighbour that is still in the solve before this one has been left by others too, and will be told so.
            if self._serving:
                self._serving.driver.abandon()
            self._live, self._serving, self._number, self._warm = (
                None,
                attempt,
                attempt.number + 1,
                resolve.warm,
            )
            self.notices = attempt.driver.participant.notices if attempt.driver.participant else ()
            if resolve.returned:
                # All have come once, so from now on a neighbour gets the timeout, and not the far longer one for a start.
                network = structs.replace(config.network, start_timeout=config.network.timeout)
                self._member.config = structs.replace(config, network=network)
                return result
            # A neighbour's answer lacks this site's own variables, and with a deadline a lost site is one more delay.
            if not (
                result.status in ("converged", "budget") or (result.status == "peer_lost" and call.seconds)
            ):
                return result
            attempt.missing.update(result.missing_agents)
        missing = [name for name in self._sites if name in attempt.missing and name != config.name]
        result = resolve.cut_short(missing)
        self._warm, self.notices = resolve.warm, ()
        result.seconds = Seconds(total=time.time() - started)
        return result

    def died(self, peer: int) -> None:
        """The launcher knows that this site's process is gone."""
        if self._live and (participant := self._live.driver.participant):
            participant.died(peer, time.monotonic())

    async def close(self) -> None:
        self._leave()
        if serving := self._serving:
            await asyncio.wait([serving.task], timeout=_CLOSING_SECONDS)
            serving.driver.abandon()
        await asyncio.gather(*self._tasks)

    def _tell(self, number: int, news: SolveNews, peers: Collection[int] = ()) -> None:
        for peer in peers or self._neighbours:
            self._member.router.send(peer, wire.pack(_tag(number), "news", news))

    # What the router calls, before it calls any solve's participant.

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        if data.startswith(_HEAD) and peer in self._neighbours:
            with contextlib.suppress(PeerFault):  # The participants warn of it.
                frame = wire.parse(data)
                number = int.from_bytes(frame.run[len(_MARK) :])
                if frame.kind == "news":
                    self._on_news(peer, number, wire.typed(frame.payload, SolveNews))
                elif frame.kind == "hello" and number <= self._number:
                    self._on_hello(peer, number, wire.typed(frame.payload, Hello))

    def _on_hello(self, peer: int, number: int, hello: Hello) -> None:
        live, serving = self._live, self._serving
        if number == self._number:
            if live and not live.result and live.nonce_of(peer) not in (None, hello.nonce):
                live.missing.add(self._sites[peer])  # It has restarted, and lost its steps.
                self._give_up(number + 1)
            return
        served = serving and serving.number == number and not serving.task.done()
        if hello.ask and not (serving and served and serving.nonce_of(peer) in (None, hello.nonce)):
            self._tell(number, SolveNews([], self._number, self._was_late), [peer])

    def _on_news(self, peer: int, number: int, news: SolveNews) -> None:
        live = self._live
        if number < self._number or (live and live.result):
            return
        if news.next is None:
            if live and number == live.number:
                self._note_missing(live, news.missing)
        elif news.next > number:
            # Unless this call was in that solve together with whoever left it, it belongs with the sender's next.
            participant = live.driver.participant if live else None
            late = news.late or not (participant and participant.has_joined(peer))
            if live and not late:
                live.missing.update(name for name in news.missing if name in self._sites)
            self._give_up(news.next, late=late)

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        """A solve's own hellos mend what was lost."""

    def on_piece(self, peer: int, now: float) -> None:
        """It keeps no clock of its own for a neighbour."""


def _tag(number: int) -> bytes:
    return _MARK + number.to_bytes(_NUMBER_BYTES)
