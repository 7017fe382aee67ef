"""Sealing from end to end, so that the members on a detour can neither read, forge nor replay what they forward.

Each end draws a fresh X25519 key for the channel, and every packet names both. The cipher's key is derived
from these and from the two members' lasting keys. So a restart changes it: a serial number is never used twice
under one key, and a packet recorded before the restart no longer opens.
"""

from collections.abc import Callable
from dataclasses import dataclass

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from p2padmm.base.errors import PeerFault
from p2padmm.routing.packets import Sealed

_KEY_BYTES = 32
# How far a packet may be overtaken and still be taken.
_WINDOW = 1024
# Of the peer's keys, one for each time that it started. Beyond these, this end begins afresh too.
_MOST_REMEMBERED = 8


def agree(secret: X25519PrivateKey, public: bytes) -> bytes:
    """The X25519 secret that is shared with the holder of a key which a peer sent."""
    try:
        return secret.exchange(X25519PublicKey.from_public_bytes(public))
    except ValueError:
        raise PeerFault("a malformed message (a key that is none)") from None


@dataclass
class _Ciphers:
    """For one of the peer's fresh keys. Bit k of `seen` stands for the serial number `newest` − k."""

    outward: ChaCha20Poly1305
    inward: ChaCha20Poly1305
    newest: int = 0
    seen: int = 1

    def first_sight(self, serial: int) -> bool:
        if serial > self.newest:
            self.seen = (self.seen << min(serial - self.newest, _WINDOW)) % (1 << _WINDOW)
            self.newest = serial
        age = self.newest - serial
        if age >= _WINDOW or self.seen >> age & 1:
            return False
        self.seen |= 1 << age
        return True


class Channel:
    """`theirs` is the peer's fresh key, once a packet has shown it. An insecure job has no lasting keys."""

    def __init__(self, secret: bytes | None, public: bytes | None, entropy: Callable[[int], bytes]) -> None:
        self._lasting = (
            agree(X25519PrivateKey.from_private_bytes(secret), public) if secret and public else b""
        )
        self._entropy, self._serial = entropy, 0
        self._renew()

    def _renew(self) -> None:
        self._secret = X25519PrivateKey.from_private_bytes(self._entropy(_KEY_BYTES))
        self.ours, self.theirs = self._secret.public_key().public_bytes_raw(), b""
        self._known: dict[bytes, _Ciphers] = {}

    def _ciphers(self, theirs: bytes) -> _Ciphers:
        if theirs in self._known:
            return self._known[theirs]
        material = self._lasting + agree(self._secret, theirs)
        outward, inward = (
            HKDF(SHA256(), _KEY_BYTES, None, b"p2padmm detour" + sender + receiver).derive(material)
            for sender, receiver in ((self.ours, theirs), (theirs, self.ours))
        )
        return _Ciphers(ChaCha20Poly1305(outward), ChaCha20Poly1305(inward))

    def knock(self, path: list[str]) -> Sealed:
        """Asks the peer for an empty packet in reply. Anyone could forge this, so it changes nothing there."""
        return Sealed(path, self.ours, b"", 0, b"")

    def seal(self, path: list[str], data: bytes, theirs: bytes) -> Sealed:
        self._serial += 1
        box = self._ciphers(theirs).outward.encrypt(self._serial.to_bytes(12), data, msgpack.packb(path))
        return Sealed(path, self.ours, theirs, self._serial, box)

    def open(self, packet: Sealed) -> bytes | None:
        """The datagram in a packet for `ours`, or None if it has been seen before."""
        ciphers = self._ciphers(packet.sender)
        try:
            data = ciphers.inward.decrypt(packet.serial.to_bytes(12), packet.box, msgpack.packb(packet.path))
        except InvalidTag:
            raise PeerFault(
                f"a message that was not sealed with this job's keys for {packet.path[0]}"
            ) from None
        if not ciphers.first_sight(packet.serial):
            return None
        self._known[packet.sender], self.theirs = ciphers, packet.sender
        if len(self._known) > _MOST_REMEMBERED:
            self._renew()
        return data
