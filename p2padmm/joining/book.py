"""The inviter's book of invitations. It holds no secret: each follows from a salt and the inviter's own key."""

import hmac
import os
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from p2padmm.base.files import Versioned, decode_versioned, read_text, write_atomically
from p2padmm.job.address import Address
from p2padmm.job.keys import KeyPair
from p2padmm.joining.invitation import SECRET_BYTES, Invitation

BOOK_FORMAT = 1


class Stub(Struct, frozen=True, forbid_unknown_fields=True):
    """What is kept of one invitation. `used_by` is the lasting public key that it admitted."""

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


def read_book(path: Path) -> dict[str, Stub]:
    """The stubs by site. No file is an empty book."""
    if not os.path.lexists(path):
        return {}
    text = read_text(path, "book of invitations")
    remedy = "Remove it, and invite again those who have not joined."
    return decode_versioned(path, text, _Book, BOOK_FORMAT, remedy).invitations


def write_book(path: Path, stubs: dict[str, Stub]) -> None:
    write_atomically(
        path, msgspec.json.format(msgspec.json.encode(_Book(BOOK_FORMAT, stubs))) + b"\n", private=True
    )
