"""One agent's part in one run: frames and time go in, and frames and one result come out.

What arrives becomes an `Event`, and `TRANSITIONS` says what is done about it. An event that a state does not list is
ignored there. The program knows nothing of this. It is deterministic, so a restarted agent simply runs it again on
the steps that its neighbours replay.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial
from typing import Any

from msgspec import structs

from p2padmm.base.errors import InternalError, PeerFault, Stop
from p2padmm.base.notices import Notice
from p2padmm.base.text import listing
from p2padmm.graphs.graph import Graph
from p2padmm.links import endings
from p2padmm.links.control import End, Hello
from p2padmm.links.epoch import Epoch, reach
from p2padmm.links.host import Host, RunConfig, SavedState, Store
from p2padmm.links.messenger import Messenger
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.session.steps import Exchange, Program, with_notices


class State(Enum):
    RUNNING = auto()
    # A neighbour's program has returned. This one goes on, and holds that result to fall back on, if it gets as far.
    FINISHING = auto()
    # It has a result that a program returned, and replays its steps for those who have none yet.
    SERVING = auto()
    # It passes on why the run stopped.
    STOPPED = auto()
    CLOSED = auto()


class Event(Enum):
    PROGRAM_RETURNED = auto()
    # Its own program, its disk or the handshake raised a `Stop`.
    FAILED = auto()
    NEIGHBOUR_RETURNED = auto()
    NEIGHBOUR_STOPPED = auto()
    # A step that the program needs will never come.
    STARVED = auto()
    LOST_MINORITY = auto()
    # An agent is lost, and the job or their number does not let the rest go on.
    LOST_RUN = auto()
    INTERRUPTED = auto()
    # Its driver has other means to tell the neighbours, or they are past needing it.
    ABANDONED = auto()
    # Every agent has ended, or has been waited for long enough.
    RELEASED = auto()


class Action(Enum):
    END = auto()
    HOLD = auto()
    FALL_BACK = auto()
    NEW_EPOCH = auto()
    RELEASE = auto()
    LEAVE = auto()


TRANSITIONS: dict[State, dict[Event, tuple[Action, State]]] = {
    State.RUNNING: {
        Event.PROGRAM_RETURNED: (Action.END, State.SERVING),
        Event.NEIGHBOUR_RETURNED: (Action.HOLD, State.FINISHING),
        Event.LOST_MINORITY: (Action.NEW_EPOCH, State.RUNNING),
        Event.FAILED: (Action.END, State.STOPPED),
        Event.NEIGHBOUR_STOPPED: (Action.END, State.STOPPED),
        Event.LOST_RUN: (Action.END, State.STOPPED),
        Event.INTERRUPTED: (Action.END, State.STOPPED),
        Event.ABANDONED: (Action.LEAVE, State.CLOSED),
    },
    State.FINISHING: {
        Event.PROGRAM_RETURNED: (Action.END, State.SERVING),
        Event.STARVED: (Action.FALL_BACK, State.SERVING),
        Event.FAILED: (Action.FALL_BACK, State.SERVING),
        Event.NEIGHBOUR_STOPPED: (Action.FALL_BACK, State.SERVING),
        Event.LOST_MINORITY: (Action.FALL_BACK, State.SERVING),
        Event.LOST_RUN: (Action.FALL_BACK, State.SERVING),
        Event.INTERRUPTED: (Action.END, State.STOPPED),
        Event.ABANDONED: (Action.LEAVE, State.CLOSED),
    },
    State.SERVING: {
        Event.RELEASED: (Action.RELEASE, State.CLOSED),
        Event.INTERRUPTED: (Action.RELEASE, State.CLOSED),
        Event.ABANDONED: (Action.LEAVE, State.CLOSED),
    },
    State.STOPPED: {
        Event.RELEASED: (Action.RELEASE, State.CLOSED),
        Event.INTERRUPTED: (Action.RELEASE, State.CLOSED),
        Event.ABANDONED: (Action.LEAVE, State.CLOSED),
    },
    State.CLOSED: {},
}


_CONTROL = frozenset({"hello", "end"})


class Participant:
    """`saved` must be in the store already. Call `start`, and then `tick` a few times in each `beat`."""

    def __init__(self, config: RunConfig, saved: SavedState, host: Host, store: Store, now: float) -> None:
        self._config, self._saved, self._host, self._store = config, saved, host, store
        self.name = config.graph.names[config.me]
        self.state = State.RUNNING
        self.result: Result | None = None
        # What its result says that the others were not told.
        self.notices: Sequence[Notice] = ()
        # The result that a neighbour's program returned, and that neighbour.
        self._fallback, self._informant = End(), ""
        self.epoch = self._epoch(frozenset(saved.end.lost if saved.end else ()))
        self._messenger = Messenger(config, saved, host, self.epoch, now)
        self.neighbours, self.beat = self._messenger.neighbours, self._messenger.beat

    @property
    def finished(self) -> bool:
        return self.state is State.CLOSED

    @property
    def detoured(self) -> tuple[str, ...]:
        return tuple(sorted(self._messenger.missing.own - self.epoch.lost))

    def start(self) -> None:
        if not (result := self._saved.result):
            self._proceed()
            return
        for neighbour in self.neighbours.values():
            neighbour.nonce, neighbour.gone = self._saved.peers.get(neighbour.name), self._saved.delivered
        end = self._saved.end or End(result=result, made=0)
        if end.made is None:
            self._fire(Event.FAILED, result, end)
        else:
            self._fire(
                Event.PROGRAM_RETURNED, result, structs.replace(end, made=min(end.made, self.epoch.made))
            )

    # What the router calls. All that comes from a member that is no neighbour is ignored.

    def on_route(self, peer: int, detoured: bool, now: float) -> None:
        """The way to a neighbour is new, so what was in flight on the last one may be lost."""
        if neighbour := self.neighbours.get(peer):
            self._messenger.now = now
            neighbour.connections += 1
            self._messenger.missing.note(peer, detoured=detoured)
            self._messenger.call(peer)

    def on_piece(self, peer: int, now: float) -> None:
        """A long message is on its way, and holds up this neighbour's heartbeats."""
        if neighbour := self.neighbours.get(peer):
            neighbour.heard_at = now

    def on_datagram(self, peer: int, data: bytes, now: float) -> None:
        if not (neighbour := self.neighbours.get(peer)):
            return
        self._messenger.now = now
        try:
            frame = wire.parse(data)
            if frame.kind in _CONTROL or frame.version != wire.VERSION:
                self._on_control(peer, frame)
            elif (stream := self.epoch.streams.get(peer)) and frame.run == stream.run and not self.result:
                neighbour.heard_at = now
                if not (stream.accept(frame, data) and self.epoch.level):
                    self._mind_gap(peer)
                self._proceed()
        except PeerFault as fault:
            self._host.warn(f"Ignored {fault.reason} from {neighbour.name}.")

    # What the driver calls.

    def tick(self, now: float) -> None:
        self._messenger.now = now
        overdue = self._messenger.tick()
        if self.result:
            self._settle()
            return
        if overdue:
            # Those who never came and those who fell silent have had different times, so one kind is named.
            first = overdue[0]
            names = [each.name for each in overdue if each.met == first.met]
            waited = first.patience(self._config.network, begun=self._saved.begun)
            self._lose(
                names, f"{endings.overdue(self.name, names, waited, met=first.met)} {first.trouble}".strip()
            )
        elif stuck := self._messenger.stuck():
            self._lose(stuck[:1], endings.too_large(self.name, stuck[0]))
        else:
            self._note_beginning()

    def died(self, peer: int, now: float) -> None:
        """The driver knows that this agent is dead for good, so there is no need to wait out the timeout."""
        self._messenger.now = now
        if neighbour := self.neighbours.get(peer):
            neighbour.gone = True
            self._lose([neighbour.name], f"Agent {neighbour.name} died.")
            self._settle()

    def interrupt(self, now: float) -> None:
        self._messenger.now = now
        self._give_up(
            Event.INTERRUPTED, Result(status="interrupted", message=f"Agent {self.name} was interrupted.")
        )

    def abandon(self) -> None:
        """Stop at once, and without a word."""
        self._fire(Event.ABANDONED)

    def has_joined(self, peer: int) -> bool:
        """Whether this neighbour has been seen to run its program in this epoch."""
        return peer in self.epoch.streams and self.epoch.streams[peer].run is not None

    def silent(self, since: float) -> list[str]:
        """The neighbours that have not come, or whose next step is lacking and who were last heard before then."""
        return [
            each.name
            for peer, each in self.neighbours.items()
            if not self.has_joined(peer) or (each.heard_at < since and not self.epoch.streams[peer].inbox)
        ]

    def greet_silent(self, since: float, now: float) -> None:
        """Ask those who were last heard before then for a hello, which a neighbour that only waits gives at once."""
        self._messenger.now = now
        for peer, neighbour in self.neighbours.items():
            if neighbour.heard_at < since:
                self._messenger.call(peer)

    def fail(self, stop: Stop) -> None:
        stop.amend(runner=self._config.runner)
        if self.state is State.RUNNING:
            self.notices = [stop.notice]
        self._give_up(Event.FAILED, structs.replace(Result.of(stop), message=stop.public), stop.message)

    def close(self) -> None:
        self.epoch.journal.close()

    # The table, and its actions.

    def _fire(self, event: Event, *details: Any) -> None:
        if transition := TRANSITIONS[self.state].get(event):
            action, self.state = transition
            try:
                _ACTIONS[action](self, *details)
            except Exception as error:
                if event is not Event.PROGRAM_RETURNED:
                    raise
                # A result that cannot be stored or sent, as a bug can make one, must not leave the agent waiting.
                self.state, self.result = State.RUNNING, None
                self._saved = structs.replace(self._saved, result=None, end=None)
                self.fail(error if isinstance(error, Stop) else InternalError(f"Site {self.name}", error))

    def _end(self, result: Result, end: End) -> None:
        assert end.result
        if not self._saved.result:
            heard = self._fallback.result.missing_links if self._fallback.result else ()
            missing = self._messenger.missing.pairs(result.missing_agents, heard)
            result.missing_links = end.result.missing_links = missing
            if endings.is_verdict(result):
                self._keep(result=result, end=end, secret=b"")
        self.result = result
        self.epoch.halt()
        self._messenger.announce(end)
        self._host.ended(result, end.result)
        self._settle()

    def _hold(self, end: End, informant: str) -> None:
        self._fallback, self._informant, self._messenger.informed = end, informant, True

    def _fall_back(self, *cause: Any) -> None:
        """A result is taken only if this agent's own program has made the same rounds and the same steps, and lacks no
        more than the answer to its last. Else the run ends for its `cause`."""
        end, epoch = self._fallback, self.epoch
        assert end.result
        same = (end.made, frozenset(end.lost), end.result.rounds) == (
            epoch.made,
            epoch.lost,
            epoch.program.rounds(),
        )
        if same and end.result.rounds:
            self._end(endings.adopted(end), end)
        elif cause and isinstance(cause[0], Result):
            self._end(*cause)
        else:
            lost = sorted(cause[0]) if cause else [self.neighbours[peer].name for peer in epoch.starving()]
            why = cause[1] if cause else endings.unfounded(self.name, self._informant)
            self._end(*self._ending(endings.peer_lost(why, lost, self._config, majority=False)))

    def _begin_epoch(self, lost: frozenset[str], cause: str) -> None:
        left = len(self._config.graph) - len(lost)
        self._host.warn(f"{cause} The other {left:,} agents start again without {listing(sorted(lost))}.")
        self.close()
        self.epoch.halt()
        self.epoch = self._messenger.epoch = self._epoch(lost)
        for peer in self.neighbours:
            self._messenger.hello(peer, ask=peer in self.epoch.streams)
        self._proceed()

    def _release(self, *_: object) -> None:
        self._host.released()

    def _leave(self) -> None:
        self.result = self.result or Result(status="interrupted", message=f"Agent {self.name} left the run.")
        self.epoch.halt()
        self.neighbours.clear()  # Whatever still reaches it is then ignored.
        self._host.released()

    # The program.

    def _epoch(self, lost: frozenset[str]) -> Epoch:
        def program(graph: Graph, me: int) -> Program:
            return self._host.program(graph, me, tuple(sorted(lost)), self._saved.secret)

        journal = self._store.journal(saved=self._saved.end is not None)
        return Epoch(self._config.graph, self._config.me, lost, program, journal)

    def _proceed(self) -> None:
        """Run the program as far as the neighbours' steps allow, and send what it makes."""
        epoch = self.epoch
        while not self.result and epoch is self.epoch and (frames := epoch.take()) is not None:
            if epoch.slow:
                epoch.busy = True
                self._host.work(partial(epoch.resume, frames), partial(self._worked, epoch))
            else:
                self._stepped(epoch, epoch.resume(frames))
        if self._messenger.informed and epoch.starving():
            self._fire(Event.STARVED)

    def _mind_gap(self, peer: int) -> None:
        """A frame came that may show this neighbour to be ahead."""
        epoch = self.epoch
        epoch.level &= epoch.streams[peer].level
        if epoch.streams[peer].behind():
            self._messenger.hello(peer, ask=True)

    def _worked(self, epoch: Epoch, made: Exchange | Result | Stop | PeerFault, now: float) -> None:
        self._messenger.now, epoch.busy = now, False
        if epoch is self.epoch and not self.result:
            self._stepped(epoch, made)
            self._proceed()

    def _stepped(self, epoch: Epoch, made: Exchange | Result | Stop | PeerFault) -> None:
        if not isinstance(made, Exchange):
            self._program_ended(made)
            return
        if self._messenger.missing.news:
            self._messenger.spread_news()
        try:
            if epoch.program.write_ahead and not self._pinned(epoch, made):
                self._program_ended(endings.changed(self.name))
                return
            epoch.dispatch(made, self._host.send)
        except Stop as stop:
            self._program_ended(stop.amend(site=self.name))
            return
        if not epoch.level:
            self._catch_up(epoch)

    def _catch_up(self, epoch: Epoch) -> None:
        for peer, stream in epoch.streams.items():
            stream.compare()
            if stream.contradicted:
                self._program_ended(endings.changed(self.name))
            elif stream.behind() and not self.result:
                self._messenger.hello(peer, ask=True)
        epoch.level = all(stream.level for stream in epoch.streams.values())

    def _pinned(self, epoch: Epoch, exchange: Exchange) -> bool:
        """Whether the disk now says that this step is this one, and has never said otherwise."""
        key, digest = epoch.fingerprint(exchange)
        return self._store.pin(key, digest) == digest

    def _program_ended(self, made: Result | Stop | PeerFault) -> None:
        epoch = self.epoch
        if isinstance(made, Result):
            result = endings.without(made, sorted(epoch.lost))
            end = End(result=epoch.program.public(result), made=epoch.made, lost=sorted(epoch.lost))
            self.notices = epoch.program.notices()
            self._fire(Event.PROGRAM_RETURNED, with_notices(result, self.notices), end)
        elif isinstance(made, Stop):
            self.fail(made)
        elif made.peer is None:
            self.fail(endings.misfit(self.name, made.reason))
        else:
            name = self.neighbours[made.peer].name
            self._lose([name], f"Agent {name} sent {made.reason} to {self.name}, and was dropped.")

    # What neighbours say.

    def _on_control(self, peer: int, frame: wire.Frame) -> None:
        if frame.version != wire.VERSION:
            self.neighbours[peer].gone = True
            self.fail(endings.other_version(self.name, self.neighbours[peer].name, frame.version))
        elif frame.kind == "hello" and frame.run == self._config.tag:
            self._on_hello(peer, wire.typed(frame.payload, Hello))
        elif frame.kind == "end" and frame.run == self._messenger.link_id(peer):
            self._on_end(peer, wire.typed(frame.payload, End))

    def _on_hello(self, peer: int, hello: Hello) -> None:
        try:
            if self._messenger.hear(peer, hello):
                self._hear_of_loss(hello.lost)
        except Stop as stop:
            self.fail(stop)
        self._note_beginning()

    def _on_end(self, peer: int, end: End) -> None:
        neighbour, messenger = self.neighbours[peer], self._messenger
        if end.result:
            endings.require_sound(end.result)
        if not self.result and neighbour.name in self.epoch.lost:
            return
        neighbour.heard_at = messenger.now
        if not (end.result or self.result or messenger.informed):
            messenger.hello(peer, ask=True)
            return
        messenger.ends.hear(peer, max(1, end.ended))
        if end.result and end.result.status == "interrupted":
            neighbour.gone = True
            self._lose([neighbour.name], f"Agent {neighbour.name} was interrupted.")
            messenger.tell(peer)
        elif end.made is None and end.result and not endings.is_failure(end.result):
            self._lose([neighbour.name], endings.unfounded(self.name, neighbour.name))
        elif end.made is None and not end.result:  # This agent has ended already, or holds a result.
            self._fire(
                Event.NEIGHBOUR_STOPPED, frozenset([neighbour.name]), f"Agent {neighbour.name} stopped."
            )
        elif end.made is None:
            self._fire(Event.NEIGHBOUR_STOPPED, end.result, End(result=end.result))
        elif not self.result:
            self._finish_beside(peer, end)
        self._settle()

    def _finish_beside(self, peer: int, end: End) -> None:
        if set(end.lost) > self.epoch.lost:
            self._hear_of_loss(end.lost)
        self._fire(Event.NEIGHBOUR_RETURNED, end, self.neighbours[peer].name)
        if stream := self.epoch.streams.get(peer):
            stream.last = (end.made or 0) if set(end.lost) == self.epoch.lost else 0
        self._proceed()

    # Losses and endings.

    def _hear_of_loss(self, lost: list[str]) -> None:
        if not set(lost) <= set(self._config.graph.names):
            raise PeerFault("a message that names unknown agents")
        if self.name not in lost:
            self._lose(lost, f"The run lost {listing(sorted({*lost, *self.epoch.lost}))}.")
            return
        # Neighbours that were left behind with this agent learn of it too. The others need no ending.
        for peer, neighbour in self.neighbours.items():
            self._messenger.hello(peer, ask=False, lost=lost)
            neighbour.gone = True
        self._give_up(Event.LOST_RUN, endings.left_behind(self.name, lost))

    def _lose(self, names: list[str], cause: str) -> None:
        if self.result or set(names) <= self.epoch.lost:
            return
        graph, network = self._config.graph, self._config.network
        lost = self.epoch.lost | set(names)
        left = reach(graph, lost, self._config.me)
        # Only a majority may go on, so that two halves of a split network never both give an answer.
        majority = 2 * len(left) > len(graph)
        go_on = majority and network.on_loss == "continue"
        if go_on:
            lost = frozenset(graph.names) - {graph.names[i] for i in left}
        for neighbour in self.neighbours.values():
            neighbour.gone |= neighbour.name in (lost if self.state is State.RUNNING else names)
        if go_on:
            self._fire(Event.LOST_MINORITY, lost, cause)
        else:
            self._give_up(
                Event.LOST_RUN, endings.peer_lost(cause, sorted(lost), self._config, majority=majority)
            )

    def _give_up(self, event: Event, public: Result, private: str | None = None) -> None:
        self._fire(event, *self._ending(public, private))

    def _ending(self, public: Result, private: str | None = None) -> tuple[Result, End]:
        counts = {"rounds": self.epoch.program.rounds(), "exchanges": self.epoch.made}
        public = structs.replace(public, agents=len(self._config.graph), **counts)
        return structs.replace(public, message=private or public.message), End(result=public)

    def _note_beginning(self) -> None:
        if not self.result and self._messenger.just_begun():
            self._keep(begun=True)

    def _keep(self, **changes: Any) -> None:
        peers = {each.name: each.nonce for each in self.neighbours.values() if each.nonce}
        self._saved = structs.replace(self._saved, peers=peers, **changes)
        try:
            if "end" in changes:
                self.epoch.journal.save()
            self._store.keep(self._saved)
        except Stop as stop:
            self._host.warn(f"A restart of this agent may not rejoin the run. {stop.message}")

    def _settle(self) -> None:
        if self.result and not self.finished and self._messenger.released():
            if self._saved.result and not self._saved.delivered:
                self._keep(delivered=True)
            self._fire(Event.RELEASED)


_ACTIONS: dict[Action, Callable[..., None]] = {
    Action.END: Participant._end,
    Action.HOLD: Participant._hold,
    Action.FALL_BACK: Participant._fall_back,
    Action.NEW_EPOCH: Participant._begin_epoch,
    Action.RELEASE: Participant._release,
    Action.LEAVE: Participant._leave,
}
