"""The few things that agents do together. Every agent calls them in the same order, and every call returns at all.

    exchange    my vector for my neighbours' (`exchange_each`: a different message for each neighbour)
    total       sums, added over all sites
    decide      a function of such a total, computed once and given to all
    pool        `decide`, for sums that go by labels which the sites have yet to unite (`union`: the labels alone)
    broadcast   `decide`, with nothing to add

A site says what is wrong with its own rows by `warn`, `attempt` and `abort`. `masks/session.py` has the same verbs
under masks, so code that keeps to them need not ask which session it has.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Generic, TypeVar

from msgspec import Struct

from p2padmm.base.arrays import Count, Floats, Integers
from p2padmm.base.errors import JointStop, PeerFault, Status, Stop
from p2padmm.base.notices import Notice, Runner
from p2padmm.graphs.graph import Graph, Tree
from p2padmm.session import wire
from p2padmm.session.lockstep import Lockstep
from p2padmm.session.notices import SiteNotices
from p2padmm.session.steps import Listener, Steps
from p2padmm.session.sums import Packing, Sums
from p2padmm.session.tally import Labels, Tally

T = TypeVar("T")


class _Up(Struct, Generic[T], array_like=True):
    """A subtree's share, and the bytes that its agents have sent."""

    share: T
    sent: Count


class _Down(Struct, Generic[T], array_like=True):
    """What the root chose, or why it could not, and the bytes that the network has sent."""

    choice: T | None
    stop: tuple[Status, str] | None
    sent: Count


class Session:
    """Agent `me`'s part in what the agents of a graph do together.

    Machines differ in the last bits of BLAS and libm. So whatever steers the program, or ends in its result,
    is computed in a `choose`, which runs at one agent, the tree's root. It is no server: it only breaks ties.
    """

    # Whether a site's sums are hidden from all but the total.
    masked = False
    # A `Bounded` total that is under this share of its bound has fewer digits than a float.
    resolution = 0.0
    # Whether anything that depends on this site's rows may have left it in this fit.
    revealing = True

    def __init__(
        self, graph: Graph, tree: Tree, me: int, listener: Listener | None = None, runner: Runner = "agent"
    ) -> None:
        self.graph, self.tree, self.me, self.name = graph, tree, me, graph.names[me]
        self.neighbours = graph.neighbours[me]
        self.listener, self.runner = listener or Listener(), runner
        self._lockstep = self._make_lockstep()
        self.exchange, self.exchange_each = self._lockstep.exchange, self._lockstep.exchange_each
        self.exchange_payloads = self._lockstep.exchange_payloads
        self.unless_vetoed = self._lockstep.unless_vetoed
        self.begin()

    def _make_lockstep(self) -> Lockstep:
        return Lockstep(self.graph, self.tree, self.me)

    def begin(self) -> None:
        """A fit begins. `bytes_sent` is the whole network's, up to the last decision."""
        # The solver's loop counts them.
        self.rounds = 0
        self._first_step = self._lockstep.steps
        self.bytes_sent = self._lockstep.bytes_sent = 0
        self._demanded: dict[str, float] = {}
        self.demands: dict[str, float] = {}
        self._flags: dict[str, bool] = {}
        self._raised: list[str] = []
        self.notices = SiteNotices(self.name, self.runner, masked=self.masked)

    @property
    def exchanges(self) -> int:
        return self._lockstep.steps - self._first_step

    @property
    def steps(self) -> int:
        """The exchanges of all its fits."""
        return self._lockstep.steps

    @property
    def own_bytes(self) -> int:
        """What this site has sent in this fit."""
        return self._lockstep.bytes_sent

    def read(self, rows: int, *, counting: bool) -> None:
        """This site has read so many complete rows. `counting` says that some of them have a weight in the fit."""
        self.listener.read(rows)

    # A site's own warnings and faults.

    def warn(self, subject: str, warnings: Iterable[Notice]) -> None:
        """This site's warnings on a subject, in place of any earlier ones, since a table may be read twice.

        Set-up tells the others what they may read of them. The rest is in this site's own output.
        """
        self.notices.warn(subject, warnings)

    def demand(self, least: Mapping[str, float]) -> None:
        """What this site's policy asks of a masked fit, whatever its rows. The next `attempt` tells all the sites, and
        `demands` then has the largest number that any gave under each name. Without masks it stays empty."""
        self._demanded = dict(least)

    def flag(self, flags: Mapping[str, bool]) -> None:
        """Raise some of these flags, under masks, with no word of who did. Every site names the same ones in the same
        order. They go with the next `decide`, so they cost no exchange."""
        self._flags |= flags

    def fingerprint(self, digest: bytes | None) -> str:
        """A label by which sites find that they have the same digest, if this one has any."""
        return digest.hex() if digest else ""

    def raised(self) -> Steps[list[str]]:
        """The flags that any site has raised in this fit."""
        if self._flags and self.masked:
            yield from self.decide({}, lambda _: True, bool)
        return self._raised

    def attempt(self, task: Callable[[], T]) -> Steps[T]:
        """`task()`, for work later in a fit that one site's rows may fail. Under masks it ends as `abort` does."""
        yield from ()
        return task()

    def abort(self, stop: Stop) -> Steps[JointStop]:
        """End the fit. A `JointStop` is given back. One site's own is raised, and the links tell the others of it.

        Under masks, if no verb has been called yet in this fit, all end together and none learns which site failed.
        """
        yield from ()
        if isinstance(stop, JointStop):
            return stop.amend(runner=self.runner)
        raise stop

    # Sums over all sites.

    def decide(
        self,
        sums: Sums,
        choose: Callable[[Sums], T],
        kind: type[T],
        on_subtree: Callable[[int, Sums], None] | None = None,
    ) -> Steps[T]:
        """`choose(the sums' total)`, with the same bits at every agent. A `Stop` in it is a `JointStop` at all.

        `on_subtree(j, sums)` is told the total of each child j's subtree, and last that of this agent's own.
        """
        packing = Packing(sums)

        def add(ours: Floats, theirs: Floats, child: int) -> Floats:
            if on_subtree:
                on_subtree(child, packing.unpack(theirs))
            return packing.add(ours, theirs)

        total = yield from self._reduce(packing.vector, wire.Vector, add)
        if on_subtree:
            on_subtree(self.me, packing.unpack(total))
        return (yield from self.broadcast(lambda: choose(packing.unpack(total)), kind))

    def total(self, sums: Sums) -> Steps[Sums]:
        """The sums, added over all sites."""
        packing = Packing(sums)
        return packing.unpack(
            (yield from self.decide(sums, lambda total: Packing(total).vector, wire.Vector))
        )

    def any_zero(self, shares: Sequence[Integers], spare: Sequence[int]) -> Steps[list[bool]]:
        """For each share, whether more than `spare` entries of its total are 0. Under masks nothing else opens."""

        def choose(total: Sums) -> list[bool]:
            return [int((total[str(k)] == 0).sum()) > most for k, most in enumerate(spare)]

        return (
            yield from self.decide({str(k): 1.0 * each for k, each in enumerate(shares)}, choose, list[bool])
        )

    def pool(
        self,
        tally: Tally,
        choose: Callable[[Tally], T],
        kind: type[T],
        public: Collection[str] = (),
        sooner: Callable[[Tally], T | None] = lambda _: None,
    ) -> Steps[T]:
        """`decide`, for sums that go by labels which the sites have yet to unite.

        The `public` topics do not depend on rows. Masks hide who holds the labels of all the others.
        `sooner` is asked first, with the labels alone. If it chooses, masked sums never open, so the sites may pool
        again in another way without showing a difference.
        """
        pooled = yield from self._reduce(tally, Tally, lambda ours, theirs, _: ours + theirs)
        return (yield from self.broadcast(lambda: sooner(Tally(pooled.labels)) or choose(pooled), kind))

    def union(self, labels: Labels) -> Steps[Labels]:
        """All sites' labels."""
        return (yield from self.pool(Tally(labels), lambda pooled: pooled, Tally)).labels

    def broadcast(self, choose: Callable[[], T], kind: type[T]) -> Steps[T]:
        """`decide`, where there is nothing to add first."""
        down: _Down[T] | None = None
        if self.me == self.tree.root:
            try:
                down = _Down(choose(), None, self.bytes_sent)
            except Stop as stop:
                down = _Down(None, (stop.status, stop.amend(runner=self.runner).public), self.bytes_sent)
        heard: _Down[T] = yield from self._lockstep.broadcast(down, _Down[kind])  # type: ignore[valid-type]
        self.bytes_sent = heard.sent
        if heard.stop:
            raise JointStop(*heard.stop)
        if heard.choice is None:
            raise PeerFault("an empty decision")
        return heard.choice

    def _reduce(self, own: T, kind: type[T], merge: Callable[[T, T, int], T]) -> Steps[T]:
        def merged(ours: _Up[T], theirs: _Up[T], child: int) -> _Up[T]:
            return _Up(merge(ours.share, theirs.share, child), ours.sent + theirs.sent)

        up: Any = _Up[kind]  # type: ignore[valid-type]
        total: _Up[T] = yield from self._lockstep.reduce(_Up(own, self._lockstep.bytes_sent), up, merged)
        if self.me == self.tree.root:
            # The count cannot hold the messages that carried it.
            self.bytes_sent = total.sent + (len(self.graph) - 1) * len(wire.body(0, "up", wire.plain(total)))
        return total.share
