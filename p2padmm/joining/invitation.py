"""Invitations: the one line that carries each through e-mail, the inviter's book of them, and `invite`."""

import base64
import contextlib
import hashlib
import hmac
import math
import os
import re
import struct
import time
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Self

import msgspec
import zmq
from msgspec import Meta, Struct
from zmq.utils import z85

from p2padmm.base.errors import BadInput
from p2padmm.base.files import Versioned, alone_with, decode_versioned, read_text, write_atomically
from p2padmm.job.address import Address, parse_address
from p2padmm.job.amend import amended_text, enrol, rewrite
from p2padmm.job.keys import KeyPair, read_keys
from p2padmm.job.names import OBSERVER, member_name
from p2padmm.job.read import read_job
from p2padmm.joining.shared import require_shareable
from p2padmm.settings import Job
from p2padmm.study.assemble import job_graph

INVITATION_FORMAT = 1
BOOK_FORMAT = 1
DEFAULT_DAYS, _MOST_DAYS = 14.0, 365
_DAY_SECONDS = 86_400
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
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"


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


@dataclass(frozen=True)
class Invited:
    """`dropped` are the sites whose keys were taken out of the job, for them to join anew."""

    job: Job
    inviter: str
    invitations: dict[str, Invitation]
    dropped: list[str]


def _site(job: Job, typed: str) -> str:
    if (name := member_name(job, typed)) == OBSERVER:
        raise BadInput("The observer neither invites nor is invited. Name a site of the job.")
    return name


def _require_host(job: Job, name: str) -> None:
    sites = job.agents | job.relays
    if not sites[name].address:
        host = next((other for other, entry in sites.items() if entry.address), None)
        remedy = f"Let {host} invite, at its own site" if host else 'Give it address = "HOST:PORT" in the job'
        raise BadInput(f"{name} has no address, so nobody could answer its invitation. {remedy}.")


def invite(path: Path, typed: str, renew: Sequence[str] = (), days: float = DEFAULT_DAYS) -> Invited:
    """An invitation that can still serve is given again as it was, unless its site is among `renew`."""
    if not 0 < days <= _MOST_DAYS:
        raise BadInput(f"--days is {days:g}, but it must be above 0 and at most {_MOST_DAYS}.")
    job = read_job(path)
    name, renewed = _site(job, typed), {_site(job, each) for each in renew}
    require_shareable(job)
    job_graph(job)
    _require_host(job, name)
    if name in renewed:
        raise BadInput(f"--renew names {name}, which is the inviter. Name the site that is to join anew.")
    (own,) = enrol(path, [name])
    assert own.path
    keys, now = read_keys(own.path), time.time()
    with alone_with(path):
        job, stubs = read_job(path), read_book(book_path(path))
        sites = job.agents | job.relays
        dropped = [site for site in sites if site in renewed and sites[site].key]
        text = amended_text(job, path, {site: {"key": None} for site in dropped})
        awaited = [site for site in sites if site in renewed or not sites[site].key]
        for site in awaited:
            if site in renewed or site not in stubs or stubs[site].used_by or stubs[site].expires <= now:
                stubs[site] = new_stub(math.ceil(now + days * _DAY_SECONDS))
        if awaited:
            write_book(book_path(path), {site: stubs[site] for site in sites if site in stubs})
        if dropped:
            rewrite(path, text)
    address = parse_address(sites[name].address or "")
    return Invited(job, name, {site: stubs[site].invitation(keys, address) for site in awaited}, dropped)
