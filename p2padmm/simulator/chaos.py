"""The real routing, links and recovery code on a simulated network, in processes that can crash at any moment."""

import hashlib
import heapq
import itertools
import math
import random
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import job_terms, terms_digest
from p2padmm.links.host import RunConfig, SavedState
from p2padmm.links.participant import Participant
from p2padmm.results.result import Result
from p2padmm.routing.mesh import DOWN_AFTER, RouterConfig, dials_first
from p2padmm.routing.router import Router
from p2padmm.session.masks.secrets import Identity, Secrets
from p2padmm.session.steps import Program
from p2padmm.study.assemble import Study
from p2padmm.study.program import SiteInput, program_for


@dataclass(frozen=True)
class Conditions:
    """Each frame takes up to `delay` seconds. Some are lost, some doubled, and with `overtaking` reordered."""

    delay: float = 0.01
    loss: float = 0.0
    doubling: float = 0.0
    overtaking: bool = False


class Plug(Protocol):
    def connected(self, peer: int) -> None: ...

    def receive(self, peer: int, frame: bytes) -> None: ...


class Cables:
    """An unreliable network between simulated processes, on a seeded clock of its own.

    `running` are the processes by member. Nobody can dial a member in `closed`, though it may dial out.
    """

    def __init__(self, seed: int, conditions: Conditions) -> None:
        self.random, self._conditions = random.Random(seed), conditions
        self.now = 0.0
        self.running: dict[int, Plug] = {}
        self.closed: set[int] = set()
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        # A frame arrives only over the connection that it was sent on.
        self._connections: dict[frozenset[int], int] = {}
        self._dialling: dict[tuple[int, int], None] = {}
        self._last_arrival: dict[tuple[int, int], float] = {}
        self._blocked_until: dict[tuple[int, int], float] = {}

    def after(self, seconds: float, event: Callable[[], object]) -> None:
        heapq.heappush(self._events, (self.now + seconds, next(self._order), event))

    def delay(self) -> float:
        return self._conditions.delay * self.random.random()

    def run(self, limit: float) -> bool:
        """Run until nothing is left to happen, and say whether that came within `limit` seconds."""
        while self._events and self.now < limit:
            self.now, _, event = heapq.heappop(self._events)
            event()
        return not self._events

    def plug(self, member: int, process: Plug) -> None:
        self.running[member] = process
        for caller, callee in list(self._dialling):
            if callee == member:
                self.dial(caller, callee)

    def unplug(self, member: int) -> None:
        del self.running[member]
        self._dialling = {pair: None for pair in self._dialling if pair[0] != member}

    def block(self, sender: int, receiver: int, seconds: float) -> None:
        """Swallow the frames of one direction, with no sign at either end."""
        pair = sender, receiver
        self._blocked_until[pair] = max(self.now + seconds, self._blocked_until.get(pair, 0))

    def cut(self, i: int, j: int, seconds: float) -> None:
        self.block(i, j, seconds)
        self.block(j, i, seconds)

    def _open(self, sender: int, receiver: int) -> bool:
        return self.now >= self._blocked_until.get((sender, receiver), 0)

    def dial(self, caller: int, callee: int) -> None:
        """Replace the link's connection, losing what is in flight. A callee that starts later is called then."""
        if callee in self.closed or caller not in self.running:
            return
        self._dialling[caller, callee] = None
        self._connections.pop(frozenset((caller, callee)), None)
        if callee in self.running and self._open(caller, callee) and self._open(callee, caller):
            self._connections[frozenset((caller, callee))] = next(self._order)
            self._deliver(caller, callee, self.delay(), None)
            self._deliver(callee, caller, self.delay(), None)

    def carry(self, sender: int, receiver: int, frame: bytes) -> None:
        conditions = self._conditions
        if self._open(sender, receiver) and self.random.random() >= conditions.loss:
            for _ in range(1 + (self.random.random() < conditions.doubling)):
                self._deliver(sender, receiver, self.delay(), frame)

    def _deliver(self, sender: int, receiver: int, delay: float, frame: bytes | None) -> None:
        link, process = frozenset((sender, receiver)), self.running.get(receiver)
        if not process or (connection := self._connections.get(link)) is None:
            return
        if not self._conditions.overtaking:
            delay = max(delay, self._last_arrival.get((sender, receiver), 0) + 1e-9 - self.now)
            self._last_arrival[sender, receiver] = self.now + delay
        arrival = (
            partial(process.connected, sender) if frame is None else partial(process.receive, sender, frame)
        )
        self.after(delay, lambda: self._connections.get(link) == connection and arrival())


@cache
def _keys(member: int) -> tuple[bytes, bytes]:
    secret = hashlib.sha256(b"%d" % member).digest()
    return secret, X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


class _Journal:
    def __init__(self, records: list[Any], save: Callable[[list[Any]], None]) -> None:
        self._records, self._save = records, save

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, number: int) -> Any:
        return self._records[number]

    def append(self, record: Any, size: int) -> None:
        self._records.append(record)

    def save(self) -> None:
        self._save(self._records)

    def close(self) -> None:
        pass


class _Carrier:
    def __init__(self, world: "World", me: int, runs: Callable[[], bool]) -> None:
        self._world, self._me, self._runs = world, me, runs

    def send(self, peer: int, frame: bytes) -> None:
        if self._runs():
            self._world.carry(self._me, peer, frame)

    def dial(self, peer: int) -> None:
        self._world.dial(self._me, peer)


class _Process:
    """One life of one member. By itself, it is a host that only relays."""

    def __init__(self, world: "World", me: int) -> None:
        self._world, self._me, mesh = world, me, world.mesh
        self.alive = True
        config = RouterConfig(
            mesh=mesh,
            me=me,
            timeout=world.study.job.network.timeout,
            secret=_keys(me)[0],
            keys={j: _keys(j)[1] for j in range(len(mesh))},
            dials_first={j for j in mesh.neighbours[me] if me in world.unlisted or dials_first(mesh, me, j)},
            undialable=world.unlisted if me in world.unlisted else (),
        )
        self.router = Router(config, _Carrier(world, me, self._strike), world.random.randbytes, self.warn)
        self.router.start(world.now)

    def _strike(self) -> bool:
        """A crash may fall between any two things that a process does. Says whether this one still runs."""
        if self.alive:
            self._world.count_action(self._me)
        return self.alive

    def connected(self, peer: int) -> None:
        if self.alive:
            self.router.connected(peer, self._world.now)

    def receive(self, peer: int, frame: bytes) -> None:
        if self.alive:
            self.router.receive(peer, frame, self._world.now)

    def begin(self) -> None:
        self._tick()

    def _tick(self) -> None:
        if self.alive:
            self._keep_time(self._world.now)
            self._world.after(self.router.beat / 2, self._tick)

    def _keep_time(self, now: float) -> None:
        self.router.tick(now)
        if not self._world.sites_to_come and self.alive:
            self._world.crash(self._me, None)

    def warn(self, line: str) -> None:
        self._world.warnings.append(line)


class _Site(_Process):
    """One life of one agent: its participant's host and store.

    It stands in for `network.driver.Driver`, which needs asyncio's clock. Tests hold both to the same undisturbed bits.
    """

    def __init__(self, world: "World", me: int) -> None:
        super().__init__(world, me)
        self._disk, study = world.disks.setdefault(me, {}), world.study
        fresh = SavedState.fresh("", "", world.random.randbytes)
        config = RunConfig(
            study.setting.graph, study.job.network, world.terms, me, "", masked=study.job.solver.masked
        )
        self._participant = Participant(config, self._disk.setdefault("state", fresh), self, self, world.now)
        self.router.recipients.append(self._participant)
        self._leave_by = math.inf

    def begin(self) -> None:
        self._participant.start()
        for peer in self._participant.neighbours:
            self.router.want(peer)
        super().begin()

    def _keep_time(self, now: float) -> None:
        self.router.tick(now)
        if not self._participant.finished:
            self._participant.tick(now)
        elif self.alive:
            self._world.exited.add(self._me)
            self._leave_by = min(self._leave_by, now + DOWN_AFTER * self.router.beat)
            if now > self._leave_by or not self.router.needed(now):
                self.router.leave()
                self._world.crash(self._me, None)

    def send(self, peer: int, frame: bytes) -> None:
        if self.alive:
            self._world.on_frame(self._me, peer, frame)
            self.router.send(peer, frame)

    def work(self, task: Callable[[], Any], then: Callable[[Any, float], None]) -> None:
        self._world.after(self._world.delay(), lambda: then(task(), self._world.now) if self.alive else None)

    def program(self, graph: Graph, me: int, lost: tuple[str, ...], secret: bytes) -> Program:
        return self._world.program(self._me, graph, me, secret)

    def ended(self, result: Result, public: Result) -> None:
        if self._strike():
            self._world.results[self._me] = result

    def released(self) -> None:
        """It leaves at its next tick."""

    def _write(self, key: object, value: object) -> None:
        if self._strike():
            self._disk[key] = value

    def keep(self, state: SavedState) -> None:
        self._write("state", state)

    def journal(self, *, saved: bool = False) -> _Journal:
        return _Journal(self._disk.get("journal", []) if saved else [], partial(self._write, "journal"))

    def pin(self, key: bytes, digest: bytes) -> bytes:
        first: bytes = self._disk.get(key, digest)
        self._write(key, first)
        return first


class World(Cables):
    """`triggers[member, n]` is called just before that member's n-th send or write, over all its lives.

    `mesh` adds relays to the study's graph, and the members in `unlisted` have no address.
    """

    def __init__(
        self,
        study: Study,
        seed: int,
        conditions: Conditions,
        mesh: Graph | None = None,
        unlisted: Collection[int] = (),
    ) -> None:
        super().__init__(seed, conditions)
        self.study, self.mesh, self.unlisted = study, mesh or study.setting.graph, unlisted
        self.closed.update(unlisted)
        self.terms = job_terms(study.job, study.setting.graph)
        self.processes: dict[int, _Process] = {}
        self.disks: dict[int, dict[object, Any]] = {}
        self.results: dict[int, Result] = {}
        self.exited: set[int] = set()
        self.sites_to_come = set(range(len(study.setting.graph)))
        self.warnings: list[str] = []
        self.triggers: dict[tuple[int, int], Callable[[], object]] = {}
        self.actions = [0] * len(self.mesh)

    def site_input(self, agent: int) -> SiteInput:
        return self.study.site_inputs[agent]

    def program(self, agent: int, graph: Graph, me: int, secret: bytes) -> Program:
        identity = None
        if self.study.setting.solver.masked:
            identity = Identity(_keys(agent)[0], tuple(_keys(each)[1] for each in range(len(graph))))
        secrets = Secrets(secret, terms_digest(self.terms), identity)
        return program_for(self.study.setting, graph, me, self.site_input(agent), secrets=secrets)

    def on_frame(self, sender: int, receiver: int, frame: bytes) -> None:
        """Sees each frame of the run before it is routed."""

    def count_action(self, member: int) -> None:
        self.actions[member] += 1
        if trigger := self.triggers.pop((member, self.actions[member]), None):
            trigger()

    def start(self, member: int) -> None:
        if member not in self.exited and member not in self.running:
            kind = _Site if member < len(self.study.setting.graph) else _Process
            process = self.processes[member] = kind(self, member)
            self.plug(member, process)
            process.begin()

    def crash(self, member: int, downtime: float | None) -> None:
        """Kill it, and start it again after `downtime`, if one is given."""
        if member not in self.running:
            return
        self.processes[member].alive = False
        self.unplug(member)
        if member not in self.exited:
            self.results.pop(member, None)
        if downtime is None or member in self.exited:
            self.sites_to_come.discard(member)
        else:
            self.after(downtime, partial(self.start, member))
