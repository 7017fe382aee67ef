"""What nodes say to one another between fits, and what a node and its own askers say. docs/study.md specifies it."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from p2padmm.base.arrays import Count
from p2padmm.base.errors import PeerFault, Stop
from p2padmm.observer.snapshot import Progress
from p2padmm.results.result import Result
from p2padmm.session import wire

# In the place of a run's id, so that a node tells these frames from a fit's without parsing them.
HEAD = wire.head(b"standing")
NONCE_BYTES = wire.RUN_BYTES

Nonce: TypeAlias = Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
Objection: TypeAlias = tuple[Literal["refused", "bad_input"], str]


class Turn(Struct, frozen=True):
    """A request that its asker has put to the nodes with these `boots`. A node that has restarted has no part in it."""

    id: Nonce
    request: bytes
    boots: dict[str, Nonce]
    over: bool = False


class Notice(Struct, frozen=True, kw_only=True):
    """All that the other nodes must know of one. Each replaces the last, so any may be lost.

    `boot` is drawn when the node starts, and `study` is a digest of its job. `wish` is the next request of its own
    askers, and `turn` that request once it has been put. `call` is the wish that goes next, as the first site
    alone says, and `ready` is the call that this node is free for. `done` is the last turn that it has ended and
    logged, with its `objection` if it would not take part.
    """

    boot: Nonce
    serial: Count
    study: str
    wish: Nonce | None = None
    call: Nonce | None = None
    ready: Nonce | None = None
    turn: Turn | None = None
    done: Nonce | None = None
    objection: Objection | None = None
    leaving: bool = False


class Inquiry(Struct, frozen=True):
    """Asks a node for its `Profile`."""

    id: Nonce


class Profile(Struct, frozen=True):
    """The columns that a site allows the inquirer, or else why it names none."""

    id: Nonce
    columns: list[str] | None
    remark: str | None = None


class Ask(Struct, frozen=True):
    """An asker's one message to its node. With no `request` it wants to know who is up."""

    request: bytes | None
    wait: Annotated[float, Meta(ge=0)]


class Update(Struct, frozen=True):
    """A node's heartbeat to an asker. `notes` are lines that stay, and `state` says what is awaited."""

    notes: list[str] = []
    state: str = ""
    progress: Progress | None = None


class SiteState(Struct, frozen=True):
    name: str
    up: bool
    columns: list[str] | None = None
    remark: str | None = None


class Answer(Struct, frozen=True):
    """A node's last message to an asker. `trace` has the errors, the rates, and whether they are estimates."""

    result: Result
    trace: tuple[bytes, bytes, bool] | None = None
    sites: list[SiteState] = []

    @classmethod
    def of(cls, stop: Stop) -> "Answer":
        return cls(Result.of(stop))


Message: TypeAlias = Notice | Inquiry | Profile | Ask | Update | Answer
_KINDS: dict[str, type[Message]] = {
    kind.__name__.lower(): kind for kind in (Notice, Inquiry, Profile, Ask, Update, Answer)
}


def pack(message: Message) -> bytes:
    return HEAD + wire.body(0, type(message).__name__.lower(), wire.plain(message))


def unpack(data: bytes) -> Message:
    frame = wire.parse(data)
    if frame.version != wire.VERSION or frame.kind not in _KINDS:
        raise PeerFault("a message of another release of p2padmm")
    message: Message = wire.typed(frame.payload, _KINDS[frame.kind])
    return message
