"""What an agent says to its neighbours beside its steps, what it makes of their hellos, and how long it waits."""

from msgspec import Struct, field, structs

from p2padmm.base.errors import BadInput
from p2padmm.job.terms import differences
from p2padmm.links import endings
from p2padmm.links.control import EVERYWHERE, End, Hello, MissingLinks, Wave, run_id
from p2padmm.links.epoch import Epoch, reach
from p2padmm.links.host import Host, RunConfig, SavedState
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.settings import NetworkOptions

# Enough to see two nonces alternate, and a bound on what a neighbour can make this agent keep.
_NONCES_KEPT = 8
# A step that has not crossed on this many new connections, in twice the timeout, never will.
_TRIES = 3
# How long an agent with no verdict stays to pass its ending on. Someone who pressed Ctrl-C is waiting for the prompt.
# A failure gets time for a few heartbeats, and a neighbour that was never met gets time to dial.
_AFTER_INTERRUPT, _AFTER_FAILURE, _FOR_LATECOMERS = 1.0, 10.0, 2.0


def _beat_seconds(network: NetworkOptions, degree: int) -> float:
    """The time between hellos: eight to a timeout, so that a few may be lost, and about ten a second in all at most.

    A link's own beat, in routing, is quicker: a detour must be found long before its neighbour is given up.
    """
    return min(network.timeout / 8, max(2.0, degree / 10))


class Neighbour(Struct):
    """What an agent knows of one neighbour across epochs, and the clocks that go with it."""

    name: str
    heard_at: float
    nonce: bytes | None = None
    # It has answered in this run.
    met: bool = False
    # It fell silent while the others still waited for a latecomer, and has not been heard since.
    away: bool = False
    # It knows our nonce, so our hellos need no terms.
    greeted: bool = False
    # It is past telling: lost, or known to be dead.
    gone: bool = False
    connections: int = 0
    called_at: float = float("-inf")
    former_nonces: list[bytes] = field(default_factory=list)
    # What the driver has found out about why it cannot be reached.
    trouble: str = ""
    # The step that it has made and we lack, since when, and its `connections` then.
    _awaited: tuple[int, float, int] | None = None

    def take_nonce(self, nonce: bytes) -> bool:
        """Says whether the nonce differs from the last."""
        if nonce == self.nonce:
            return False
        if self.nonce:
            self.former_nonces = [*self.former_nonces[-_NONCES_KEPT:], self.nonce]
        self.nonce = nonce
        return True

    @property
    def doubled(self) -> bool:
        """Whether its nonces alternate, which no restart or late frame explains: two processes use its name."""
        return self.nonce is not None and self.former_nonces.count(self.nonce) >= 2

    def stuck(self, step: int | None, now: float, timeout: float) -> bool:
        """Whether its link keeps coming back, but fails each time that it is to carry this step."""
        if step is None or not self._awaited or self._awaited[0] != step:
            self._awaited = None if step is None else (step, now, self.connections)
            return False
        _, since, connections = self._awaited
        return now - since > 2 * timeout and self.connections - connections >= _TRIES

    def patience(self, network: NetworkOptions, *, begun: bool) -> float:
        """How long it may be silent. Until every agent has come, one that crashes is a latecomer like any other."""
        if not self.met:
            return network.start_timeout
        return network.timeout if begun and not self.away else max(network.timeout, network.start_timeout)

    def linger_until(self, result: Result, ended_at: float, network: NetworkOptions) -> float:
        """When to give up on telling it this ending. A verdict is worth waiting for its restart."""
        if endings.is_verdict(result):
            return max(ended_at, self.heard_at) + network.timeout
        if result.status == "interrupted":
            return ended_at + _AFTER_INTERRUPT if self.met else ended_at
        # Sites start at different times, and one that cannot read its data should tell those about to come.
        patience = _AFTER_FAILURE if self.met or result.status == "bad_input" else _FOR_LATECOMERS
        return ended_at + min(patience, network.timeout, network.start_timeout)


class Messenger:
    """`arrivals` shows whether every agent has come, and `ends` whether every agent has ended.

    `informed` says that this agent holds a neighbour's result. `end` is its own ending, once it is announced.
    """

    def __init__(self, config: RunConfig, saved: SavedState, host: Host, epoch: Epoch, now: float) -> None:
        self._config, self._nonce, self._host = config, saved.nonce, host
        self._data_changed = saved.data != config.data
        self.name, self.epoch, self.now = config.graph.names[config.me], epoch, now
        names, peers = config.graph.names, config.graph.neighbours[config.me]
        self.neighbours = {j: Neighbour(names[j], now, met=names[j] in saved.peers) for j in peers}
        self.beat = _beat_seconds(config.network, len(peers))
        self.arrivals, self.ends = Wave(peers), Wave(peers)
        self.arrivals.radius = EVERYWHERE if saved.begun else 1
        self._farthest = max(config.graph.distances(config.me))
        self.missing = MissingLinks(config.graph, config.me)
        self.informed = self._interrupted = False
        self.end: End | None = None
        self._ticked_at = self._ended_at = self._all_ended_at = now

    def link_id(self, peer: int, lost: frozenset[str] = frozenset()) -> bytes | None:
        nonce = self.neighbours[peer].nonce
        return nonce and run_id((self._nonce, nonce), lost)

    # What it says.

    def call(self, peer: int, *, ask: bool = True, in_full: bool = False) -> None:
        """Say where this agent stands."""
        self.neighbours[peer].called_at = self.now
        self.hello(peer, ask=ask and not self.end)
        self.tell(peer, in_full=in_full)

    def hello(self, peer: int, *, ask: bool, resend: bool = False, lost: list[str] | None = None) -> None:
        neighbour, epoch = self.neighbours[peer], self.epoch
        # After a failure the steps no longer matter, and their counts must not give the neighbour a fault of its own.
        stream = None if self.end and self.end.made is None else epoch.streams.get(peer)
        backlog = list(epoch.backlog(peer)) if resend else []
        hello = Hello(
            nonce=self._nonce,
            heard=neighbour.nonce or b"",
            terms=None if neighbour.greeted else self._config.terms,
            lost=lost or sorted(epoch.lost),
            have=stream.have if stream else 0,
            digest=stream.digest if stream else 0,
            made=(self.end.made or 0) if self.end else epoch.made,
            coming=stream.delivered + len(backlog) if stream and backlog else 0,
            ask=ask,
            informed=self.informed,
            arrived=self.arrivals.radius,
            detours=self.missing.known,
        )
        if ask and stream:
            stream.asked()
        for frame in (wire.pack(self._config.tag, "hello", hello), *backlog):
            self._host.send(peer, frame)

    def tell(self, peer: int, *, in_full: bool = False) -> None:
        """Send the ending, if there is one. Those that the run went on without get none: theirs is just that."""
        link = self.end and self.link_id(peer)
        if self.end and link and self.neighbours[peer].name not in self.epoch.lost:
            result = self.end.result if in_full else None
            end = structs.replace(self.end, result=result, ended=max(1, self.ends.radius))
            self._host.send(peer, wire.pack(link, "end", end))

    # What it makes of a neighbour's hello.

    def hear(self, peer: int, hello: Hello) -> bool:
        """Answer it, and say whether it tells of agents newly lost. It raises `Stop` if the run cannot go on."""
        neighbour, epoch = self.neighbours[peer], self.epoch
        if self.end and neighbour.nonce and hello.nonce not in (neighbour.nonce, *neighbour.former_nonces):
            # It has begun another run, which this one's ending must not stop, here or at those yet to come.
            for each in self.neighbours.values():
                each.gone |= each is neighbour or not each.met
            return False
        renewed = neighbour.take_nonce(hello.nonce)
        neighbour.greeted = hello.heard == self._nonce
        neighbour.heard_at, neighbour.met, neighbour.away = self.now, True, False
        in_step = neighbour.greeted and set(hello.lost) == epoch.lost and peer in epoch.streams
        if self.end:  # It may still need our steps, or our result.
            if hello.ask or renewed:
                self._serve(peer, hello, replay=hello.ask and in_step and self.end.made is not None)
        elif peer not in epoch.streams:  # We went on without it, and it must learn that.
            if neighbour.name not in hello.lost and set(hello.lost) <= epoch.lost:
                self.hello(peer, ask=False)
        else:
            self._admit(peer, hello, renewed=renewed)
            if in_step:
                self._synchronise(peer, hello, renewed=renewed)
            elif neighbour.greeted and set(hello.lost) - epoch.lost:
                return True
            else:
                if renewed:
                    epoch.streams[peer].run = None
                self.hello(peer, ask=True)
        return False

    def _admit(self, peer: int, hello: Hello, *, renewed: bool) -> None:
        me, neighbour = self.name, self.neighbours[peer]
        if neighbour.doubled:
            raise endings.doubled(me, neighbour.name)
        if renewed and self._config.masked and self.epoch.streams[peer].have:
            # Were it sent our steps again, they would not fit its new masks, and it would blame whoever sent them.
            raise endings.forgetful(me, neighbour.name)
        if hello.terms is not None and (
            objection := differences(me, self._config.terms, neighbour.name, hello.terms)
        ):
            raise BadInput(objection)

    def _synchronise(self, peer: int, hello: Hello, *, renewed: bool) -> None:
        stream = self.epoch.streams[peer]
        first = stream.run is None or renewed
        if first:
            stream.open(self.link_id(peer, self.epoch.lost))
        stream.hear(hello)
        self.epoch.level &= stream.level
        if stream.contradicted or (first and hello.have and self._data_changed):
            raise endings.changed(self.name)
        self.missing.merge(hello.detours)
        self.arrivals.hear(peer, hello.arrived)
        if first or hello.ask or stream.behind():
            self.hello(peer, ask=first or stream.behind(), resend=hello.ask)

    def _serve(self, peer: int, hello: Hello, *, replay: bool) -> None:
        if replay:
            stream = self.epoch.streams[peer]
            stream.open(self.link_id(peer, self.epoch.lost))
            stream.hear(hello)
        self.hello(peer, ask=False, resend=replay)
        self.tell(peer, in_full=not hello.informed)

    # Clocks and waves.

    def spread_news(self) -> None:
        """Of missing links. It goes ahead of the next step, and so reaches every agent before the result does."""
        self.missing.news -= 1
        for peer in self.epoch.streams:
            self.hello(peer, ask=False)

    def announce(self, end: End) -> None:
        assert end.result
        self.end, self._ended_at = end, self.now
        absent = self.epoch.lost | set(end.result.missing_agents)
        self._farthest = max(reach(self._config.graph, absent, self._config.me).values())
        # It is lost to the others, and stays only until its neighbours know.
        if end.result.status == "interrupted":
            self._interrupted, self._farthest = True, 1
        self.ends.advance(self._awaited(), self._farthest)
        for peer in self.neighbours:
            self.call(peer, in_full=not self.ends.heard[peer])

    def tick(self) -> list[Neighbour]:
        """Send the heartbeats that are due, and give the neighbours that have been silent for too long."""
        now, network = self.now, self._config.network
        # Time in which this process did not run says nothing of the others.
        asleep = max(0.0, now - self._ticked_at - 2 * self.beat)
        self._ticked_at = now
        self._ended_at += asleep
        overdue = []
        if self.missing.news:
            self.spread_news()
        for peer, neighbour in self.neighbours.items():
            neighbour.heard_at = min(now, neighbour.heard_at + asleep)
            if neighbour.gone:
                continue
            if now - neighbour.heard_at > neighbour.patience(network, begun=self.arrivals.complete):
                overdue.append(neighbour)
            if now - neighbour.called_at >= self.beat:
                self.call(peer, ask=not neighbour.greeted)
        return overdue

    def stuck(self) -> list[str]:
        """The neighbours whose next step is made, but cannot get through."""
        return [
            self.neighbours[peer].name
            for peer, stream in self.epoch.streams.items()
            if self.neighbours[peer].stuck(stream.overdue, self.now, self._config.network.timeout)
        ]

    def just_begun(self) -> bool:
        """True once, when every agent is first known to have come. Enough steps show that, as the wave does."""
        if self.arrivals.complete:
            return False
        far_enough = self.epoch.made > self._farthest or self.epoch.lost
        self.arrivals.advance(self.neighbours, 0 if far_enough else self._farthest)
        for neighbour in self.neighbours.values():
            neighbour.away = self.now - neighbour.heard_at > 2 * self.beat
        return self.arrivals.complete

    def _awaited(self) -> list[int]:
        assert self.end and self.end.result
        result, network = self.end.result, self._config.network
        return [
            peer
            for peer, each in self.neighbours.items()
            if not each.gone and self.now < each.linger_until(result, self._ended_at, network)
        ]

    def released(self) -> bool:
        """Whether an agent that has ended may go. Until all have, some may need its steps, or a detour through it."""
        awaited = self._awaited()
        if not self.ends.complete:
            self._all_ended_at = self.now
        if self.ends.advance(awaited, self._farthest):
            for peer in awaited:
                self.tell(peer)
        if not self.ends.complete:
            return False
        enough = 1 if self._interrupted else EVERYWHERE
        answered = all(self.ends.heard[peer] >= enough for peer in awaited)
        # A neighbour may have left, and its last word been lost. Ours has by then gone out with two heartbeats.
        return answered or self.now > self._all_ended_at + 2 * self.beat
