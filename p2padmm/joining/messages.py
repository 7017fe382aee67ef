"""What a guest and the inviter's node say to each other.

The guest connects as `check` does, under the key that follows from its invitation, and sends frames of kind `join`.

1. A call with no claim changes nothing. The reply says whom the invitation is for, and whether it is still open.
2. The guest writes its lasting key, and claims it with a proof that it holds the secret half.
3. The inviter writes the key into its book and its job, and replies with the job. From then on the invitation serves
   that key alone. The guest repeats its claim until the job has every key and every approval.
"""

import hmac
from typing import Annotated, Literal, TypeVar

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec import Meta, Struct
from zmq.utils import z85

from p2padmm.base.errors import PeerFault
from p2padmm.job.keys import KeyPair, is_key
from p2padmm.routing.channel import agree
from p2padmm.session import wire

# A claim with the longest address takes about 400.
MAX_CALL_BYTES = 1024

_Short = Annotated[str, Meta(max_length=300)]


class Claim(Struct, frozen=True, forbid_unknown_fields=True):
    """The lasting public key that a guest asks to be known by, with `proof` that it holds the secret one."""

    key: _Short
    proof: bytes
    address: _Short | None = None


class JoinCall(Struct, frozen=True, forbid_unknown_fields=True):
    """With no claim it changes nothing."""

    claim: Claim | None = None


class Reply(Struct, frozen=True, forbid_unknown_fields=True):
    """`site` is whom the invitation is for. `job` comes only with `open` and `joined`, and `reason` with `declined`.

    `lapsed` are the sites that have not joined and have no invitation that could still serve. `unapproved` are the
    members that have yet to approve a site that is added.
    """

    state: Literal["open", "joined", "used", "expired", "declined"]
    site: _Short = ""
    job: str = ""
    lapsed: list[_Short] = []
    unapproved: list[_Short] = []
    reason: _Short = ""


M = TypeVar("M", JoinCall, Reply)


def pack(message: JoinCall | Reply) -> bytes:
    return wire.pack(wire.NO_RUN, "join", message)


def unpack(data: bytes, kind: type[M]) -> M:
    frame = wire.parse_current(data)
    if frame.kind != "join":
        raise PeerFault("a message that is not about joining")
    return wire.typed(frame.payload, kind)


def proof(own: KeyPair, other: str, guest: str) -> bytes:
    """What only the holders of two lasting keys can compute. It is bound to one invitation by the guest's key."""
    if not is_key(other):
        raise PeerFault("a malformed message (a key that is none)")
    agreed = agree(X25519PrivateKey.from_private_bytes(z85.decode(own.secret)), z85.decode(other))
    return hmac.digest(agreed, f"p2padmm claim {guest}".encode(), "sha256")
