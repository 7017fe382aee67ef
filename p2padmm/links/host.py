"""What a participant is given by its driver, and what it keeps there for a restart."""

from collections.abc import Callable
from typing import Any, Protocol, Self

from msgspec import Struct

from p2padmm.base.notices import Runner
from p2padmm.graphs.graph import Graph
from p2padmm.job.terms import Terms
from p2padmm.links.control import NONCE_BYTES, End, Nonce
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.session.steps import Program
from p2padmm.settings import NetworkOptions

STATE_FORMAT = 3
SECRET_BYTES = 32


class SavedState(Struct, kw_only=True):
    """`job` and `data` are digests. `peers` are the neighbours' nonces, kept once it has met them all.

    `begun` is false until every agent is known to have come. `result` is this agent's own, and `end` what it
    tells the others. `secret` is drawn with the nonce, never sent, and erased once there is a result. Format 1 has
    no `secret`, `begun` or `end`, and nothing in its results is private.
    """

    format: int = STATE_FORMAT
    job: str
    nonce: Nonce
    secret: bytes = b""
    data: str
    peers: dict[str, Nonce] = {}
    begun: bool = True
    result: Result | None = None
    end: End | None = None
    delivered: bool = False

    @classmethod
    def fresh(cls, job: str, data: str, entropy: Callable[[int], bytes]) -> Self:
        """A new run's. `entropy(n)` gives n random bytes."""
        return cls(job=job, nonce=entropy(NONCE_BYTES), secret=entropy(SECRET_BYTES), data=data, begun=False)


class Journal(Protocol):
    """A numbered log of records that msgpack can hold. Writing may raise `Stop`."""

    def __len__(self) -> int: ...

    def __getitem__(self, number: int) -> Any: ...

    def append(self, record: Any, size: int) -> None: ...

    def save(self) -> None:
        """Leave all of it where a restart will find it."""

    def close(self) -> None: ...


class Store(Protocol):
    """An agent's private storage for one run. Writing may raise `Stop`."""

    def keep(self, state: SavedState) -> None: ...

    def journal(self, *, saved: bool = False) -> Journal:
        """An empty journal in place of the last, or else the one that was saved."""

    def pin(self, key: bytes, digest: bytes) -> bytes:
        """The first digest ever pinned to this key in this run. It is on the disk when this returns."""


class Host(Protocol):
    """What a driver does for a participant."""

    @property
    def send(self) -> Callable[[int, bytes], None]:
        """`send(peer, frame)`. The frame may be lost."""

    def work(self, task: Callable[[], Any], then: Callable[[Any, float], None]) -> None:
        """Run `task` while frames and ticks go on, and call `then(its value, now)` as they are called."""

    def program(self, graph: Graph, me: int, lost: tuple[str, ...], secret: bytes) -> Program:
        """The program to run as agent `me` of this graph: the job's, less the agents that are `lost`.

        `secret` is this agent's own for as long as its nonce is: in every epoch, and after every restart.
        """

    def warn(self, line: str) -> None: ...

    def ended(self, result: Result, public: Result) -> None:
        """`public` is the result as others may see it. The participant may have neighbours left to serve."""

    def released(self) -> None:
        """The participant has `finished`: nobody needs it any more."""


class RunConfig(Struct, frozen=True):
    """An agent's place in a run. `data` is a fingerprint of its data.

    Runs that share their links have different `tag`s, so that each ignores the other's hellos. `runner` and
    `masked` decide what an ending advises.
    """

    graph: Graph
    network: NetworkOptions
    terms: Terms
    me: int
    data: str
    tag: bytes = wire.NO_RUN
    runner: Runner = "agent"
    masked: bool = False
