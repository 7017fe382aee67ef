"""The session's verbs under masks. Models and solvers use them as they do the plain ones."""

import hashlib
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Generic, NoReturn, TypeVar

import msgpack
import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite, Integers
from p2padmm.base.errors import JointStop, PeerFault, Status, Stop
from p2padmm.base.notices import Runner
from p2padmm.graphs.graph import Graph, Tree
from p2padmm.session import wire
from p2padmm.session.masks import residues
from p2padmm.session.masks.adding import Adder, Pads
from p2padmm.session.masks.residues import (
    PRIME,
    RESIDUE,
    at_least_three,
    quorum_share,
    random_residues,
    scrambled,
)
from p2padmm.session.masks.secrets import Secrets
from p2padmm.session.masks.words import WordLayout
from p2padmm.session.session import Session
from p2padmm.session.steps import Listener, Steps
from p2padmm.session.sums import Bounded, Sums
from p2padmm.session.tally import Label, Labels, Tally, held_by

T = TypeVar("T")

# Wide words cost less than the pass that finds a bound, up to so many in a message, and so many in a site's streams.
_SHORT, _SHORT_STREAMS = 300, 10_000
# A table of labels that does not open is tried again this many times as large, up to a quarter of a message.
_GROWTH, _MOST_CELLS = 6, 2**17
# Among so few sites, shares may go to all. If they are all neighbours, a `total` then takes one exchange.
_FEW = 8
_FAULTS, _DEMANDS, _FLAGS = "faults", "demands", "raised flags"


class _Try(Struct, Generic[T], array_like=True):
    """What the root chose, or nothing if the sum must be made again in more room."""

    choice: list[T]


class _United(Struct, Generic[T], array_like=True):
    """What the root chose from the labels alone, or else the sums and products that are now to be added."""

    choice: list[T]
    names: list[str]
    keys: list[str]


def _strings(labels: Labels) -> list[bytes]:
    return [
        msgpack.packb((topic, key, wire.plain(label.value)), unicode_errors="surrogatepass")
        for topic, each in labels.items()
        for key, label in each.items()
    ]


def _labels(strings: list[bytes]) -> Labels:
    """They have no holders. Of the values that sites gave one key, the first in order stands."""
    labels: Labels = {}
    for string in strings:
        try:
            entry = msgpack.unpackb(string, unicode_errors="surrogatepass")
        except (ValueError, TypeError, msgpack.UnpackException):
            raise PeerFault("a malformed label") from None
        topic, key, value = wire.typed(entry, tuple[str, str, Any])
        labels.setdefault(topic, {}).setdefault(key, Label(value, []))
    return labels


def _shows_a_site(*_: object) -> NoReturn:
    raise JointStop(
        "bad_input",
        "This method would show a site's own numbers to its neighbours, which masks cannot hide. Choose another.",
        advice="unmask",
    )


class MaskedSession(Session):
    """A fit begins with a poll, before which nothing that depends on rows is sent.

    The poll shows whether any site has a fault, and whether at least three have rows, and no more than that.
    """

    masked = True
    # A narrow word counts in 2^-115 of its bound, which leaves 65 bits for a total of this share.
    resolution = 2.0**-50

    def __init__(
        self,
        graph: Graph,
        tree: Tree,
        me: int,
        secrets: Secrets,
        listener: Listener | None = None,
        runner: Runner = "agent",
    ) -> None:
        super().__init__(graph, tree, me, listener, runner)
        self.exchange = self.exchange_each = self.exchange_payloads = _shows_a_site  # type: ignore[assignment]
        self._pads = Pads(graph.names, me, secrets)
        self._adder = Adder(self._pads, self._reduce, self._lockstep.all_gather)
        self._all_meet = len(graph) <= _FEW and all(len(each) == len(graph) - 1 for each in graph.neighbours)
        # Where every site can work a result out for itself, passing all shares on beats going to the root and back.
        diameter = (
            max(max(graph.distances(site)) for site in range(len(graph))) if len(graph) <= _FEW else math.inf
        )
        self._flood_steps = int(diameter) if diameter < 2 * tree.depth else 0

    def begin(self) -> None:
        super().begin()
        self._polled, self._present, self.revealing, self._wide = False, True, False, False

    def read(self, rows: int, *, counting: bool) -> None:
        self._present = counting

    def abort(self, stop: Stop) -> Steps[JointStop]:
        if self._polled or isinstance(stop, JointStop):
            return (yield from super().abort(stop))
        try:
            yield from self._poll(stop)
        except JointStop as joint:
            return joint
        raise PeerFault("a poll that passed over a fault")

    def attempt(self, task: Callable[[], T]) -> Steps[T]:
        try:
            done = task()
        except Stop as stop:
            yield from self._poll(stop)
            raise PeerFault("a poll that passed over a fault") from None
        yield from self._poll(None)
        return done

    def broadcast(self, choose: Callable[[], T], kind: type[T]) -> Steps[T]:
        yield from self._first_poll()
        return (yield from super().broadcast(choose, kind))

    def decide(
        self,
        sums: Sums,
        choose: Callable[[Sums], T],
        kind: type[T],
        on_subtree: Callable[[int, Sums], None] | None = None,
    ) -> Steps[T]:
        if on_subtree:
            _shows_a_site()
        yield from self._first_poll()
        if self._flags:
            return (yield from self._with_flags(sums, choose, kind))
        for layout in (yield from self._layouts(sums)):
            if choice := (yield from self._try((yield from self._adder.sums(layout)), choose, kind)):
                return choice[0]
        raise PeerFault("sums that did not fit the widest words")

    def total(self, sums: Sums) -> Steps[Sums]:
        if not self._all_meet:
            return (yield from super().total(sums))
        yield from self._first_poll()
        for layout in (yield from self._layouts(sums)):
            opened = yield from self._adder.sums(layout, everywhere=True)
            if (total := opened()) is not None:
                return total
        raise PeerFault("sums that did not fit the widest words")

    def _layouts(self, sums: Sums) -> Steps[Iterator[WordLayout]]:
        """The shortest words first. If some site's share does not fit them, the sums are made again in wide ones, as
        are all the later sums of this fit that have no bound."""
        bounds = yield from self._bounds(sums)

        def layouts() -> Iterator[WordLayout]:
            yield WordLayout(sums, bounds, wide=self._wide)
            self._wide = True
            yield WordLayout(sums, {})

        return layouts()

    def _with_flags(self, sums: Sums, choose: Callable[[Sums], T], kind: type[T]) -> Steps[T]:
        """A flag is raised by adding a number of random size, so its total does not count the sites."""
        flags, self._flags = self._flags, {}
        sizes = np.exp2(64 / PRIME * np.array(random_residues(self._pads.noise, len(flags)), np.float64))
        outcome: Any = tuple[kind, list[bool]]  # type: ignore[valid-type]

        def both(total: Sums) -> tuple[T, list[bool]]:
            raised = total.pop(_FLAGS) != 0
            return choose(total), raised.tolist()

        heard: tuple[T, list[bool]] = yield from self.decide(
            sums | {_FLAGS: sizes * [*flags.values()]}, both, outcome
        )
        self._raised += [name for name, raised in zip(flags, heard[1], strict=False) if raised]
        return heard[0]

    def pool(
        self,
        tally: Tally,
        choose: Callable[[Tally], T],
        kind: type[T],
        public: Collection[str] = (),
        sooner: Callable[[Tally], T | None] = lambda _: None,
    ) -> Steps[T]:
        """Labels are united first, with the keys of the sums among them. All sites' sums then have one shape."""
        yield from self._first_poll()
        shown = {topic: each for topic, each in tally.labels.items() if topic in public}
        hidden = {topic: each for topic, each in tally.labels.items() if topic not in public}
        pooled: Labels = {topic: {} for topic in tally.labels}

        def keep(labels: Labels) -> _United[T]:
            names, keys = (sorted(labels.pop(topic, ())) for topic in Tally.KEY_TOPICS)
            pooled.update(labels)
            if choice := sooner(Tally(pooled)):
                return _United([choice], [], [])
            return _United([] if names or keys else [choose(Tally(pooled))], names, keys)

        outcome: Any = _United[kind]  # type: ignore[valid-type]
        united: _United[T] = yield from self._unite(hidden | tally.keys(), shown, keep, outcome)
        if united.choice:
            return united.choice[0]
        keys = united.names, united.keys
        return (
            yield from self.decide(
                tally.as_sums(*keys), lambda total: choose(Tally.of_sums(pooled, total, *keys)), kind
            )
        )

    def any_zero(self, shares: Sequence[Integers], spare: Sequence[int]) -> Steps[list[bool]]:
        """Two sites other than the root each add a secret number to every entry, and the totals are told to all. The
        two then hold shares of each true total, and neither knows it. They multiply theirs by the same random factors,
        and shuffle them alike. In the second total the root sees zeros and random numbers, in no order."""
        yield from self._first_poll()
        own, ends = np.concatenate(shares) % PRIME, np.cumsum([*map(len, shares)])
        pair = [site for site in range(3) if site != self.tree.root][:2]
        secret = np.array(random_residues(self._pads.noise, len(own))) if self.me in pair else 0
        opened, _ = yield from self._adder.residues((own + secret) % PRIME, {})
        blinded = yield from self.broadcast(lambda: opened().astype(RESIDUE).tobytes(), bytes)
        if len(blinded) != own.size * RESIDUE.itemsize:
            raise PeerFault("blinded counts of the wrong shape")
        own = np.zeros_like(own)
        if self.me in pair:
            share = (
                (np.frombuffer(blinded, RESIDUE) & PRIME if self.me == pair[0] else own) - secret
            ) % PRIME
            own = scrambled(share, ends, lambda size: self._pads.shared_with(sum(pair) - self.me, size))
        opened, _ = yield from self._adder.residues(own, {})

        def choose() -> list[bool]:
            parts = zip(np.split(opened(), ends[:-1]), spare, strict=True)
            return [int(np.count_nonzero(each == 0)) > most for each, most in parts]

        verdicts = yield from self.broadcast(choose, list[bool])
        if len(verdicts) != len(shares):
            raise PeerFault("verdicts of the wrong shape")
        return verdicts

    def fingerprint(self, digest: bytes | None) -> str:
        """It is new in each run, and a site with no digest gives a random one. A tag keeps equal ones apart in a union."""
        salted = hashlib.sha256(self._pads.run + (digest or self._pads.noise(16))).hexdigest()[:16]
        return f"{salted} {self._pads.noise(4).hex()}"

    def _first_poll(self) -> Steps[None]:
        if not self._polled:
            yield from self._poll(None)

    def _poll(self, fault: Stop | None) -> Steps[None]:
        # The fault is known from here on, so that a node can log it before the flag leaves.
        self._polled, self.notices.fault = True, fault
        if not self._pads.paired:
            yield from self._pair()
        flag = random_residues(self._pads.noise, 1)[0] if fault else 0
        # A site with a fault counts as present, or its absence from a bare quorum would tell on it.
        own = [flag, *quorum_share(self._present or bool(fault), self._pads.noise)]
        demanded = {f"{name} {least!r}": Label((name, least), []) for name, least in self._demanded.items()}
        public = {_DEMANDS: demanded} if demanded else {}
        if self._flood_steps:
            opened, heard = yield from self._adder.residues_everywhere(np.array(own), public, self._flood)
        else:
            opened, heard = yield from self._adder.residues(np.array(own), public)

        def outcome() -> tuple[bool, dict[str, float]]:
            flags, *quorum = opened().tolist()
            if not (flags or at_least_three(quorum)):
                raise JointStop(
                    "bad_input",
                    "--masked needs at least three sites with rows (in a Cox model, with events), and fewer have any. "
                    "Of two, each could subtract its own sums from the total and read the other's. Nothing was "
                    "summed. Add a site, widen any --subset, or leave out the columns whose gaps cost a site all "
                    "its rows.",
                )
            pairs = wire.typed(
                [each.value for each in heard.get(_DEMANDS, {}).values()], list[tuple[str, Finite]]
            )
            return bool(flags), dict(sorted(pairs))  # The last of each name stands, and it is the largest.

        kind: Any = tuple[bool, dict[str, Finite]]
        any_fault, self.demands = (
            outcome() if self._flood_steps else (yield from self.broadcast(outcome, kind))
        )
        if any(self.demands.get(name, -math.inf) < least for name, least in self._demanded.items()):
            raise PeerFault("a poll that passed over this site's policy")
        if any_fault:
            yield from self._pool_faults(fault)
        self.revealing = True

    def _pool_faults(self, fault: Stop | None) -> Steps[None]:
        """End the fit with the reasons that the sites give, and no word of who gave them."""
        own = {self.notices.in_run(fault.notice).public_words(): fault.status} if fault else {}

        def refuse(labels: Labels) -> NoReturn:
            reasons = sorted(labels.get(_FAULTS, {}).items())
            if not reasons:
                raise PeerFault("a fault with no reason")
            statuses: Any = list[Status]
            given = wire.typed([label.value for _, label in reasons], statuses)
            # Approval would not help where another site refuses or fails.
            status = next((each for each in given if each != "pending"), given[0])
            told = (
                reason
                for (reason, _), each in zip(reasons, given, strict=True)
                if each != "pending" or each == status
            )
            raise Stop(status, " ".join(told))

        yield from self._unite(held_by(self.me, {_FAULTS: own}), {}, refuse, bool)

    def _flood(self, own: T, kind: type[T]) -> Steps[list[T]]:
        """Every site's, at every site."""
        known: list[T | None] = [own if site == self.me else None for site in range(len(self.graph))]
        for _ in range(self._flood_steps):
            for theirs in (yield from self._lockstep.tell_neighbours(known, list[kind | None])):  # type: ignore[valid-type]
                known = [other if ours is None else ours for ours, other in zip(known, theirs, strict=False)]
        if len(everyone := [each for each in known if each is not None]) < len(self.graph):
            raise PeerFault("a message to all that lacks some site's")
        return everyone

    def _pair(self) -> Steps[None]:
        """Give every site every other's public key, once for all the fits of this session."""
        if self._flood_steps:
            self._pads.pair((yield from self._flood(self._pads.public, bytes)))
            return
        own = {self.name: self._pads.public}
        keys = yield from self._reduce(own, dict[str, bytes], lambda ours, theirs, _: theirs | ours)
        roster = yield from self.broadcast(
            lambda: [keys.get(name, b"") for name in self.graph.names], list[bytes]
        )
        self._pads.pair(roster)

    def _bounds(self, sums: Sums) -> Steps[dict[str, Any]]:
        """For the sums that go in narrow words."""
        long = {
            name: part
            for name, part in sums.items()
            if isinstance(part, Bounded) and part.size > min(_SHORT, _SHORT_STREAMS // len(self.graph))
        }
        pilots = {name: part.pilot for name, part in long.items() if part.pilot is not None}
        pooled = (yield from self.total(pilots)) if pilots else {}
        return {name: part.bound(pooled.get(name)) for name, part in long.items()}

    def _try(self, opened: Callable[[], Any], choose: Callable[[Any], T], kind: type[T]) -> Steps[list[T]]:
        def attempt() -> _Try[T]:
            total = opened()
            return _Try([] if total is None else [choose(total)])

        outcome: Any = _Try[kind]  # type: ignore[valid-type]
        tried: _Try[T] = yield from self.broadcast(attempt, outcome)
        return tried.choice

    def _unite(self, hidden: Labels, shown: Labels, choose: Callable[[Labels], T], kind: type[T]) -> Steps[T]:
        """The table grows only when all know that it did not open, so its size tells nothing of one site."""
        strings, cells = _strings(hidden), residues.FIRST_CELLS
        public: Labels = {}
        while cells <= _MOST_CELLS:
            table = residues.table_of(strings, cells, self._pads.noise)
            opened, heard = yield from self._adder.residues(table, shown)
            public, shown = public or heard, {}
            choice = yield from self._try(
                lambda: residues.strings_in(opened()),  # noqa: B023
                lambda union: choose(_labels(union) | public),  # noqa: B023
                kind,
            )
            if choice:
                return choice[0]
            cells *= _GROWTH
        raise JointStop("bad_input", "The sites' levels are too many to unite under --masked. Use fewer.")
