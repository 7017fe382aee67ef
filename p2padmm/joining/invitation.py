"""Invitations: the one line that carries each through e-mail, and the inviter's book of them.

The line is `p2padmm1_`, and then in base 32 with no padding: `_HEAD`, the host in ASCII, and the first four bytes of
the SHA-256 of both.
"""

import base64
import contextlib
import hashlib
import hmac
import os
import re
import struct
import unicodedata
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Self

import zmq
from msgspec import Meta, Struct
from zmq.utils import z85

from p2padmm.base.errors import BadInput
from p2padmm.base.files import Stored, Versioned
from p2padmm.base.text import to_the_minute
from p2padmm.job.address import Address, parse_address
from p2padmm.job.keys import KeyPair

INVITATION_FORMAT = 1
BOOK_FORMAT = 1
DEFAULT_DAYS = 14.0
SECRET_BYTES = 16
# Room for a whole e-mail.
MAX_TEXT = 2**18

_PREFIX = "p2padmm"
# The host's length, the port, the expiry, the inviter's key and the secret. The host and the checksum follow.
_HEAD = struct.Struct(f">BHI32s{SECRET_BYTES}s")
_CHECKSUM_BYTES = 4
# The characters of one with the longest host.
_LONGEST = 512
_START = re.compile(rf"{_PREFIX}-?([0-9]{{1,3}})[-_](?=([a-z0-9]{{1,{_LONGEST}}}))")
# What mail adds within a line that it folds: quote marks, a soft break's =, a shell's backslash.
_ADDED = re.compile(r"[\s>|=\\]")
# Base 32 has none of these digits, so whoever retypes one means the letter.
_MISREAD = str.maketrans("018", "olb")


def spelled_time(seconds: int) -> str:
    return to_the_minute(datetime.fromtimestamp(seconds, UTC))


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECKSUM_BYTES]


@dataclass(frozen=True)
class Invitation:
    """`inviter` is the public key, in Z85, that the node at `address` must hold. `expires` is in Unix time."""

    address: Address
    inviter: bytes
    expires: int
    secret: bytes = field(repr=False)

    @property
    def keys(self) -> KeyPair:
        """The guest's pair, which opens the inviter's port and serves for nothing but joining."""
        secret = z85.encode(hashlib.sha256(b"p2padmm guest" + self.secret).digest())
        return KeyPair(zmq.curve_public(secret), secret)

    def line(self) -> str:
        host = self.address.host.encode()
        body = (
            _HEAD.pack(len(host), self.address.port, self.expires, z85.decode(self.inviter), self.secret)
            + host
        )
        letters = base64.b32encode(body + _checksum(body)).decode().rstrip("=").lower()
        return f"{_PREFIX}{INVITATION_FORMAT}_{letters}"

    @classmethod
    def unpacked(cls, letters: str) -> Self | None:
        """The one with which these letters begin, if it is whole."""
        data = base64.b32decode(letters.translate(_MISREAD).replace("9", "g").upper().ljust(_LONGEST, "A"))
        length, port, expires, inviter, secret = _HEAD.unpack_from(data)
        end = _HEAD.size + length
        if data[end : end + _CHECKSUM_BYTES] == _checksum(data[:end]):
            with contextlib.suppress(UnicodeError, BadInput):
                address = parse_address(str(Address(data[_HEAD.size : end].decode("ascii"), port)))
                if not address.is_wildcard:
                    return cls(address, z85.encode(inviter), expires, secret)
        return None


def read_invitation(text: str) -> Invitation:
    """The invitation anywhere in a text, however it was wrapped or quoted. No message quotes the text."""
    visible = (
        char for char in unicodedata.normalize("NFKC", text[:MAX_TEXT]) if unicodedata.category(char) != "Cf"
    )
    starts = _START.findall(_ADDED.sub("", "".join(visible)).lower())
    ours = {letters for version, letters in starts if int(version) == INVITATION_FORMAT}
    found = {each for letters in ours if (each := Invitation.unpacked(letters))}
    if len(found) == 1:
        return found.pop()
    if found:
        raise BadInput(f"That text holds {len(found)} invitations. Give only the one that is for this site.")
    if ours:
        raise BadInput("The invitation is damaged or cut short. Copy all of it again, with every line of it.")
    if starts:
        raise BadInput(
            f"The invitation has format {starts[0][0]}, but this p2padmm reads format {INVITATION_FORMAT}. "
            "Upgrade p2padmm."
        )
    raise BadInput(
        f"That is no invitation, which begins {_PREFIX}{INVITATION_FORMAT}_. Whoever began the study gets one for "
        "each site from `p2padmm invite`."
    )


class Stub(Struct, frozen=True, forbid_unknown_fields=True):
    """What the book keeps of one invitation. That is no secret: the secret follows from it and the inviter's own key.

    `used_by` is the lasting public key that it admitted.
    """

    salt: str
    expires: Annotated[int, Meta(ge=0, lt=2**32)]
    used_by: str | None = None

    def invitation(self, inviter: KeyPair, address: Address) -> Invitation:
        secret = hmac.digest(inviter.secret, f"p2padmm invitation {self.salt}".encode(), "sha256")
        return Invitation(address, inviter.public, self.expires, secret[:SECRET_BYTES])


class _Book(Versioned, forbid_unknown_fields=True):
    invitations: dict[str, Stub]


def new_stub(expires: int) -> Stub:
    return Stub(os.urandom(SECRET_BYTES).hex(), expires)


def book_path(job_file: Path) -> Path:
    return job_file.parent / "keys" / f"{job_file.stem}.invitations"


def book_at(path: Path) -> Stored[_Book]:
    """Its `invitations` are the stubs by site."""
    return Stored(path, _Book(BOOK_FORMAT, {}), "Remove it, and invite again those who have not joined.")
