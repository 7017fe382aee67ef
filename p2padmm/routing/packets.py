"""What routers say to one another. These are frames with an empty `run`, which no datagram has."""

import itertools
from collections.abc import Callable, Iterator
from typing import Annotated, TypeAlias

from msgspec import Meta, Struct

from p2padmm.base.arrays import Count
from p2padmm.base.errors import PeerFault
from p2padmm.base.limits import MAX_MESSAGE_BYTES
from p2padmm.session import wire

HEAD = wire.head(b"")
# Long datagrams travel in pieces, so that a slow link is seen to be alive, and no socket takes a large frame.
# This crosses a link of 256 kbit/s in 2 s, which is before the link is taken for down.
PIECE_BYTES = 2**16
# A piece, sealed, with a path through many long names.
MAX_FRAME_BYTES = 4 * PIECE_BYTES


class Beat(Struct, frozen=True):
    """A link's heartbeat. `hears` says that the sender hears the receiver, and `ask` wants a beat in reply.

    A member that is `leaving` is `done` if its work is, so that a relay need not wait for it to come back.
    """

    hears: bool
    ask: bool = False
    leaving: bool = False
    done: bool = False


class Piece(Struct):
    """One of the `count` parts of the long datagram `message`."""

    message: bytes
    index: Count
    count: Count
    data: bytes


Path: TypeAlias = Annotated[list[str], Meta(min_length=2)]


class Sealed(Struct):
    """A datagram on its way along `path`, for the last member alone. `Channel` explains the rest."""

    path: Path
    sender: bytes
    receiver: bytes
    serial: Count
    box: bytes


class Blocked(Struct):
    """Goes back along `path` from a member that could not forward. `down` are all the links that it lacks."""

    path: Path
    down: list[str]


Packet: TypeAlias = Beat | Piece | Sealed | Blocked
_KINDS: dict[str, type[Packet]] = {"beat": Beat, "piece": Piece, "sealed": Sealed, "blocked": Blocked}


def pack(packet: Packet) -> bytes:
    return wire.pack(b"", type(packet).__name__.lower(), packet)


# There are so few beats, and they are sent so often, that each is packed once.
BEATS = {beat: pack(beat) for beat in itertools.starmap(Beat, itertools.product((False, True), repeat=4))}
_KNOWN = {frame: beat for beat, frame in BEATS.items()}


def unpack(data: bytes) -> Packet:
    if len(data) < 100 and data in _KNOWN:
        return _KNOWN[data]
    frame = wire.parse(data)
    if frame.kind not in _KINDS:
        raise PeerFault("a malformed message (of an unknown kind)")
    packet: Packet = wire.typed(frame.payload, _KINDS[frame.kind])
    return packet


def split(data: bytes, entropy: Callable[[int], bytes]) -> Iterator[bytes]:
    """The datagram itself if it is short, and else its pieces."""
    if len(data) <= PIECE_BYTES:
        yield data
        return
    message, starts = entropy(8), range(0, len(data), PIECE_BYTES)
    for index, start in enumerate(starts):
        yield pack(Piece(message, index, len(starts), data[start : start + PIECE_BYTES]))


class Assembler:
    """Joins one sender's pieces. It holds one datagram at a time, and drops that for a newer one."""

    def __init__(self) -> None:
        self._message = b"", 0
        self._parts: dict[int, bytes] = {}

    def add(self, piece: Piece) -> bytes | None:
        if piece.count * PIECE_BYTES > MAX_MESSAGE_BYTES:
            raise PeerFault(f"a message over the limit of {MAX_MESSAGE_BYTES >> 20} MiB")
        if piece.index >= piece.count or len(piece.data) > PIECE_BYTES:
            raise PeerFault("a malformed message (a piece that does not fit)")
        if (piece.message, piece.count) != self._message:
            self._message, self._parts = (piece.message, piece.count), {}
        self._parts[piece.index] = piece.data
        if len(self._parts) < piece.count:
            return None
        parts, self._parts = self._parts, {}
        return b"".join(parts[index] for index in range(piece.count))
