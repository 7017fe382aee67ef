"""Faults that `run` inflicts on its own agents, so that a job can be rehearsed."""

import asyncio
import math
import re
import time
from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias

from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.graphs.graph import Graph
from p2padmm.network.config import OBSERVER, Peer
from p2padmm.network.switchboard import Receiver, Switchboard

FaultKind: TypeAlias = Literal["kill", "pause", "cut", "block"]

_FORM = re.compile(r"(?P<names>.+?)(?:@(?P<round>\d+)(?::(?P<seconds>\d+\.?\d*|\.\d+)s?)?)?")


class Fault(Struct, frozen=True):
    """It strikes once the agent has solved `round`, and lasts for `seconds`: for ever, if that is infinite.

    A block is of the link to `other`, and with round 0 it is there from the start.
    """

    kind: FaultKind
    agent: int
    round: int
    seconds: float
    other: int | None = None

    def victim(self, names: Sequence[str]) -> str:
        return (
            names[self.agent] if self.other is None else f"the link {names[self.agent]}–{names[self.other]}"
        )


def _number(kind: FaultKind, name: str, names: Sequence[str]) -> int:
    for number, each in enumerate(names):
        if fold(each) == fold(name):
            return number
    hint = suggestion(name, names) or f" The agents are {listing(names)}."
    raise BadInput(f"--{kind} names {name!r}, which is no agent.{hint}")


def _link(text: str, mesh: Graph) -> list[int]:
    """Names may hold commas themselves."""
    splits = [(text[:at], text[at + 1 :]) for at, char in enumerate(text) if char == ","]
    known = set(map(fold, mesh.names))
    pair = max(splits, key=lambda pair: sum(fold(name) in known for name in pair))
    ends = sorted(_number("block", name.strip(), mesh.names) for name in pair)
    if ends[1] not in mesh.neighbours[ends[0]]:
        first, second = (mesh.names[end] for end in ends)
        linked = listing([mesh.names[j] for j in mesh.neighbours[ends[0]]]) or "nobody"
        raise BadInput(
            f"--block names {first} and {second}, which have no link. {first} is linked to {linked}."
        )
    return ends


def parse_faults(kind: FaultKind, texts: Iterable[str], mesh: Graph, agents: int) -> list[Fault]:
    """The first `agents` members of the mesh have rounds. The rest only relay."""
    faults = []
    for text in texts:
        found = _FORM.fullmatch(text.strip())
        when = int(found["round"]) if found and found["round"] else 0
        if kind == "block" and not (found and "," in found["names"]):
            raise BadInput(f"--block is {text!r}, but it must be A,B or A,B@ROUND or A,B@ROUND:SECONDS.")
        if not found or (kind != "block" and when < 1):
            raise BadInput(
                f"--{kind} is {text!r}, but it must be NAME@ROUND or NAME@ROUND:SECONDS, with rounds from 1."
            )
        agent, other = (
            _link(found["names"], mesh)
            if kind == "block"
            else (_number(kind, found["names"], mesh.names[:agents]), None)
        )
        if agent is None or agent >= agents:
            raise BadInput(f"--block is {text!r}, but one end of the link must be a site.")
        faults.append(Fault(kind, agent, when, float(found["seconds"] or math.inf), other))
    return faults


class UnreliableBoard(Switchboard):
    """Sockets whose frames come late, or for a while not at all.

    `latency` is one way, in seconds, and spares the observer.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.latency = 0.0
        self._muted_until: dict[int, float] = {}
        self._receivers: dict[int, Receiver] = {}

    def mute(self, peer: int | None, seconds: float) -> None:
        """Drop all that passes to and from this peer, or with None every peer."""
        for each in self._receivers if peer is None else [peer]:
            self._muted_until[each] = max(self._muted_until.get(each, 0), time.monotonic() + seconds)

    def _open(self, peer: int) -> bool:
        return time.monotonic() >= self._muted_until.get(peer, 0)

    def add(self, number: int, peer: Peer, receiver: Receiver, *, admit: bool = True) -> None:
        self._receivers[number] = receiver
        super().add(number, peer, self, admit=admit)

    def send(self, peer: int, frame: bytes) -> None:
        if not self._open(peer):
            return
        if self.latency and peer != OBSERVER:
            asyncio.get_running_loop().call_later(self.latency, super().send, peer, frame)
        else:
            super().send(peer, frame)

    def receive(self, peer: int, frame: bytes, now: float) -> None:
        if self._open(peer):
            self._receivers[peer].receive(peer, frame, now)

    def connected(self, peer: int, now: float) -> None:
        if self._open(peer):
            self._receivers[peer].connected(peer, now)
