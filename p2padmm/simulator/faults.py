"""What goes wrong in one fault schedule, and a world that sees whether an agent ever sends what it must not."""

import math
import random
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from msgspec import structs

from p2padmm.graphs.graph import Graph
from p2padmm.results.result import Result
from p2padmm.routing.mesh import mesh_of
from p2padmm.session import wire
from p2padmm.session.steps import Exchange, Program, Steps
from p2padmm.simulator.chaos import World
from p2padmm.study.program import SiteInput

# Faults that heal last this long at most, which is well within the timeout.
_BRIEF_SECONDS = 2.0
_PRIVATE = "for this site's eyes"
_HELLO = wire.head(wire.NO_RUN)


def own_part(agent: int) -> str:
    return f"{_PRIVATE}: {agent}"


def _without(warning: str, result: Result) -> Result:
    return structs.replace(result, warnings=[each for each in result.warnings if each != warning])


def _respelled(body: bytes) -> bytes:
    """The same message in other bytes: a small step number, written long."""
    return b"\xcc" + body if body[0] < 128 else body


def _altered(steps: Steps[Result], warning: str, respell_from: float) -> Steps[Result]:
    frames, step = None, 0
    while True:
        try:
            exchange: Exchange = steps.send(frames)
        except StopIteration as end:
            result: Result = end.value
            return structs.replace(result, warnings=[*result.warnings, warning])
        if step >= respell_from:
            special = {peer: _respelled(body) for peer, body in (exchange.special or {}).items()}
            exchange = Exchange(_respelled(exchange.body), exchange.slow, special)
        frames, step = (yield exchange), step + 1


class AuditedWorld(World):
    """A world whose results have private parts, and which sees whether an agent ever sends what it must not.

    A `tampered` agent's next life has its `other_rows`, or else spells its steps in another way.
    `breaches` lists what should not have left.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.write_ahead = False
        self.tampered: set[int] = set()
        self.other_rows: dict[int, SiteInput] = {}
        self.breaches: list[str] = []
        self._sent: dict[tuple[int, int, bytes, int], bytes] = {}

    def site_input(self, agent: int) -> SiteInput:
        usual = super().site_input(agent)
        return self.other_rows.get(agent, usual) if agent in self.tampered else usual

    def program(self, agent: int, graph: Graph, me: int, secret: bytes) -> Program:
        respelling = agent in self.tampered and agent not in self.other_rows
        program, own = super().program(agent, graph, me, secret), own_part(agent)
        steps = _altered(program.steps, own, self.random.randrange(12) if respelling else float("inf"))
        return program._replace(
            steps=steps,
            public=lambda result: program.public(_without(own, result)),
            write_ahead=self.write_ahead,
        )

    def on_frame(self, sender: int, receiver: int, frame: bytes) -> None:
        if _PRIVATE.encode() in frame:
            self.breaches.append(f"agent {sender} sent a private part")
        if frame.startswith(_HELLO) or (parsed := wire.parse(frame)).kind == "end":
            return
        if self._sent.setdefault((sender, receiver, parsed.run, parsed.step), frame) != frame:
            self.breaches.append(f"agent {sender} sent step {parsed.step} in two ways")


@dataclass
class Firewalls:
    """What a network lacks for good. Links are pairs (sender, receiver), and a relay in `dead` dies in mid-run."""

    mesh: Graph
    sites: int
    unlisted: set[int] = field(default_factory=set)
    closed: set[int] = field(default_factory=set)
    blocked: set[tuple[int, int]] = field(default_factory=set)
    blocked_later: set[tuple[int, int]] = field(default_factory=set)
    dead: set[int] = field(default_factory=set)

    def never_up(self, i: int, j: int) -> bool:
        return {i, j} <= self.unlisted | self.closed or bool({(i, j), (j, i)} & self.blocked)

    def connected(self) -> bool:
        """Whether every site can still reach every other."""
        links = [
            (i, j)
            for i, j in self.mesh.edges()
            if not (self.never_up(i, j) or {(i, j), (j, i)} & self.blocked_later or {i, j} & self.dead)
        ]
        return min(Graph.from_edges(self.mesh.names, links).distances(0)[: self.sites]) >= 0


def draw_firewalls(graph: Graph, draw: random.Random, *, may_split: bool) -> Firewalls:
    hosts = [f"relay{number}" for number in range(draw.choice([0, 0, 1, 2]))]
    site = draw.choice(graph.names)
    relays = [*hosts, site] if draw.random() < 0.3 else hosts
    walls = Firewalls(mesh_of(graph, hosts, relays), len(graph))
    if hosts and draw.random() < 0.4:
        walls.unlisted.update(range(len(graph)))
    for _ in range(draw.randint(1, 5)):
        i = draw.randrange(len(walls.mesh))
        j = draw.choice(walls.mesh.neighbours[i])
        both = {(i, j), (j, i)}
        choices: list[tuple[set[Any], set[Any]]] = [
            (walls.unlisted, {i}),
            (walls.closed, {i}),
            (walls.blocked, both),
            (walls.blocked_later, both),
            (walls.blocked_later, {(i, j)}),
            (walls.dead, {len(walls.mesh) - 1} if hosts else set()),
        ]
        _add_unless_split(walls, *draw.choice(choices), may_split=may_split)
    return walls


def _add_unless_split(walls: Firewalls, present: set[Any], more: set[Any], *, may_split: bool) -> None:
    more -= present
    present |= more
    if not (may_split or walls.connected()):
        present -= more


class Faults:
    """Sets faults on a world. `story` tells of each as it strikes, and `doomed` may never come back."""

    def __init__(self, world: AuditedWorld, draw: random.Random, story: list[str]) -> None:
        self._world, self._draw, self._story = world, draw, story
        self.doomed: set[int] = set()

    def _sometime(self, member: int, kind: str, peer: int, seconds: float) -> None:
        # Runs differ in length, so moments are drawn over several scales.
        actions = len(self._world.mesh.neighbours[member]) * self._draw.choice([12, 30, 70])
        self._world.triggers[member, self._draw.randint(1, actions)] = partial(
            self._strike, member, kind, peer, seconds
        )

    def _strike(self, member: int, kind: str, peer: int, seconds: float) -> None:
        world, downtime = self._world, None if math.isinf(seconds) else seconds
        self._story.append(
            f"at {world.now:.3f} s: {kind} at {member} (neighbour {peer}), for {seconds:.2f} s"
        )
        if kind == "drop":
            world.dial(member, peer)
        elif kind in ("cut", "block"):
            (world.cut if kind == "cut" else world.block)(member, peer, seconds)
        else:
            for each in (member, peer) if kind == "crash two" else (member,):
                world.crash(each, downtime)
            if kind == "tamper":
                world.tampered.add(member)

    def raise_firewalls(self, walls: Firewalls) -> None:
        self._world.closed |= walls.closed
        for i, j in sorted(walls.blocked):
            self._world.block(i, j, math.inf)
        for i, j in sorted(walls.blocked_later):
            if i < j or (j, i) not in walls.blocked_later:
                self._sometime(i, "cut" if (j, i) in walls.blocked_later else "block", j, math.inf)
        for relay in sorted(walls.dead):
            self._sometime(relay, "crash", relay, math.inf)

    def add(self, *, lasting: bool, tampering: bool) -> None:
        """One fault, which heals in time unless it may be `lasting`. A tampered agent restarts, and sends other bytes."""
        draw, mesh = self._draw, self._world.mesh
        member = draw.randrange(len(mesh))
        peer = draw.choice(mesh.neighbours[member])
        kinds = ["crash", "crash", "crash two", "cut", "block", "drop"]
        kind = draw.choice([*kinds, "tamper", "tamper"] if tampering else kinds)
        seconds = draw.uniform(0, _BRIEF_SECONDS)
        if lasting and draw.random() < 0.6:
            seconds = draw.choice([draw.uniform(0.8, 2.5) * self._world.study.job.network.timeout, math.inf])
            self.doomed |= {member, peer}
        self._sometime(member, kind, peer, seconds)
