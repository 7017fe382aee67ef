"""Messages as bytes. docs/protocol.md is the specification.

A frame is the msgpack array [version, run, step, kind, payload]. Its first two items depend on the
link and the last three on the program, so the two halves are packed apart and joined for sending.
"""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import msgpack
import msgspec
import numpy as np

from p2padmm import __version__
from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.base.limits import MAX_MESSAGE_BYTES, MAX_SIMULATED_AGENTS, MAX_WIDE_COLUMNS

VERSION = 3
# The releases that spoke each protocol. The first two gave themselves the same number.
RELEASES = {1: "0.1.0", 2: "0.1.0", VERSION: __version__}
RUN_BYTES = 8
NO_RUN = bytes(RUN_BYTES)

# The longest list is of coefficients, with an intercept for each site.
_MOST_ITEMS = MAX_WIDE_COLUMNS + MAX_SIMULATED_AGENTS

FLOAT = np.dtype("<f8")
# The kind of a payload that is one vector.
Vector: type[Floats] = np.ndarray

T = TypeVar("T")


class Frame(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    version: int
    run: bytes
    step: int
    kind: str
    payload: Any


class _Simple(Frame, gc=False):
    """An iterate or a barrier: nearly every frame, so it is decoded and checked in one call."""

    payload: bytes | None


_decode_simple = msgspec.msgpack.Decoder(_Simple).decode
_encode = msgspec.msgpack.Encoder().encode


def release(version: int = VERSION) -> str:
    """The release that speaks this protocol, for a message about two that differ."""
    known = f"p2padmm {RELEASES[version]}" if version in RELEASES else "a newer p2padmm"
    return f"{known} (protocol version {version})"


def head(run: bytes) -> bytes:
    return b"\x95" + bytes(msgpack.packb(VERSION) + msgpack.packb(run))


HEAD_BYTES = len(head(NO_RUN))


def version_of(frame: bytes) -> int:
    """Without parsing it: every release's frames begin alike. What is no frame at all passes for this version's."""
    return frame[1] if frame[:1] == b"\x95" and frame[1:2] and frame[1] < 128 else VERSION


def raw(vector: Floats) -> bytes:
    return (vector if vector.dtype is FLOAT else vector.astype(FLOAT)).tobytes()


def vector_from(data: bytes) -> Floats:
    """The vector that `raw` packed. It is read-only, and not yet known to be finite."""
    return np.frombuffer(data, FLOAT)


def _to_plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return raw(value)
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(type(value))


def _from_plain(_: object, data: object) -> Floats:
    if not isinstance(data, bytes) or len(data) % 8:
        raise ValueError("not a vector of float64")
    vector = vector_from(data).astype(np.float64)
    if not np.isfinite(vector).all():
        raise ValueError("a NaN or an infinity")
    return vector


def plain(message: object) -> Any:
    """A structure as the maps, lists and bytes that msgpack takes."""
    return msgspec.to_builtins(message, builtin_types=(bytes,), enc_hook=_to_plain)


def typed(payload: object, kind: type[T]) -> T:
    """The structure that a payload stands for, with every type checked and every vector finite."""
    try:
        return msgspec.convert(payload, kind, builtin_types=(bytes,), dec_hook=_from_plain)
    except (msgspec.ValidationError, BadInput, OverflowError) as error:
        raise PeerFault(f"a malformed message ({str(error)[:120]})") from None


def body(step: int, kind: str, payload: object) -> bytes:
    packed: bytes = msgpack.packb((step, kind, payload), unicode_errors="backslashreplace")[1:]
    if len(packed) + HEAD_BYTES > MAX_MESSAGE_BYTES:
        raise BadInput(
            f"A message would take {len(packed) / 2**20:.0f} MiB, and the limit is {MAX_MESSAGE_BYTES >> 20} MiB. "
            "Use fewer columns or levels."
        )
    return packed


def pack(run: bytes, kind: str, message: object) -> bytes:
    """A whole frame that is no step of the program."""
    return head(run) + body(0, kind, plain(message))


def iterate(step: int, vector: bytes) -> bytes:
    """`body` for a plain x_i, which is never near the limit."""
    return _encode((step, "x", vector))[1:]


def parse(data: bytes) -> Frame:
    """The frame in `data`, of whatever version."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise PeerFault(f"a message over the limit of {MAX_MESSAGE_BYTES >> 20} MiB")
    try:
        return _decode_simple(data)
    except (msgspec.DecodeError, ValueError):
        pass
    try:
        items = msgpack.unpackb(data, max_array_len=_MOST_ITEMS, max_map_len=_MOST_ITEMS, max_ext_len=0)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise PeerFault("a malformed message (not msgpack)") from None
    if type(items) is list and len(items) == 5:
        frame = Frame(*items)
        if (
            type(frame.version) is type(frame.step) is int
            and type(frame.run) is bytes
            and type(frame.kind) is str
        ):
            return frame
    raise PeerFault("a malformed message (not [version, run, step, kind, payload])")


def parse_current(data: bytes) -> Frame:
    """The frame in `data`, which must be of this version."""
    if (frame := parse(data)).version != VERSION:
        raise PeerFault(f"a message from {release(frame.version)}, where {release()} runs")
    return frame


class Vocabulary(Generic[T]):
    """Messages outside any fit. Each has this `run`, and its class's name in small letters as its kind.

    So its first bytes, the `head`, tell it from a fit's frames without parsing.
    """

    def __init__(self, run: bytes, kinds: Iterable[type[T]]) -> None:
        self._run, self.head = run, head(run)
        self._kinds = {kind.__name__.lower(): kind for kind in kinds}

    def pack(self, message: T) -> bytes:
        return pack(self._run, type(message).__name__.lower(), message)

    def unpack(self, data: bytes) -> T:
        frame = parse_current(data)
        if frame.kind not in self._kinds:
            raise PeerFault("a message of another release of p2padmm")
        return typed(frame.payload, self._kinds[frame.kind])
