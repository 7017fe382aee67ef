"""Masked addition: the streams that hide a site's shares, and the pass that adds them up the tree."""

import hashlib
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from msgspec import Struct

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import JointStop, PeerFault, Stop
from p2padmm.session.masks.residues import Residues
from p2padmm.session.masks.secrets import Secrets
from p2padmm.session.masks.words import LIMB, WordLayout, Words
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.session.tally import Labels, unite

# --- The streams that hide a site's shares. Each pair of sites has one: the first adds it, and the second subtracts it.
#
# All pairs take part, and not the graph's edges alone, or a parent could unmask its leaf.

# ChaCha20's block counter, then the number of the sum, and a checksum of its layout.
_NONCE = struct.Struct("<4xQI")


def _derive(material: bytes, purpose: bytes) -> bytes:
    return HKDF(SHA256(), 32, salt=None, info=b"p2padmm masks 1 " + purpose).derive(material)


def _cipher(key: bytes) -> CipherContext:
    return Cipher(ChaCha20(key, bytes(_NONCE.size)), None).encryptor()


def _exchange(own: X25519PrivateKey, theirs: bytes) -> bytes:
    try:
        return own.exchange(X25519PublicKey.from_public_bytes(theirs))
    except ValueError:
        raise PeerFault("a key for the masks that is no key") from None


class Pads:
    """Site `me`'s streams. `public` is its key for this run alone, which all sites must know before `pair`."""

    def __init__(self, names: Sequence[str], me: int, secrets: Secrets) -> None:
        self._me, self._secrets, self._sites = me, secrets, len(names)
        self._context = hashlib.sha256(repr((secrets.job, tuple(names))).encode()).digest()
        self._key = X25519PrivateKey.from_private_bytes(_derive(secrets.seed, b"key" + self._context))
        self.public = self._key.public_key().public_bytes_raw()
        self._noise = _cipher(_derive(secrets.seed, b"noise" + self._context))
        self._pairs: list[tuple[bool, CipherContext]] = []
        self._sums = 0
        # The digest of all sites' keys, once they are paired.
        self.run = b""

    @property
    def paired(self) -> bool:
        return bool(self._pairs)

    def pair(self, roster: Sequence[bytes]) -> None:
        """`roster` is every site's `public`.

        The job's own keys go into each stream too, so whoever swaps a key on its way learns no mask by it.
        """
        if len(roster) != self._sites or roster[self._me] != self.public:
            raise PeerFault("a list of keys without this site's own")
        self.run = run = hashlib.sha256(self._context + b"".join(roster)).digest()
        identity = self._secrets.identity
        lasting = X25519PrivateKey.from_private_bytes(identity.secret) if identity else None
        for other, public in enumerate(roster):
            if other != self._me:
                material = _exchange(self._key, public)
                if identity and lasting:
                    material += _exchange(lasting, identity.publics[other])
                self._pairs.append((self._me < other, _cipher(_derive(material, b"pair" + run))))

    def streams(self, size: int, layout: int) -> Iterator[tuple[bool, bytes]]:
        """For the next sum: whether to add each stream, and `size` bytes of it that no other sum gets."""
        self._sums += 1
        nonce, zeros = _NONCE.pack(self._sums, layout), bytes(size)
        for add, cipher in self._pairs:
            cipher.reset_nonce(nonce)
            yield add, cipher.update(zeros)

    def shared_with(self, site: int, size: int) -> bytes:
        """Random bytes that only that site has too. They are new after each sum of residues, whose layout is 0."""
        _, cipher = self._pairs[site - (site > self._me)]
        cipher.reset_nonce(_NONCE.pack(self._sums, 1))
        return cipher.update(bytes(size))

    def noise(self, size: int) -> bytes:
        """Random bytes that no other site knows, and that are the same again after a restart."""
        return self._noise.update(bytes(size))


# --- One masked pass. Every agent adds its children's messages to its own, and the total opens at the root.

# A sum that takes more goes in several passes, each well under the limit of a message.
_PASS_BYTES = 2**24

# `Session._reduce`, which adds a share up the tree, and `Lockstep.all_gather`.
Reduce: TypeAlias = Callable[[Any, Any, Callable[[Any, Any, int], Any]], Steps[Any]]
AllGather: TypeAlias = Callable[[bytes], Steps[list[bytes]]]


class Share(Struct, array_like=True):
    """A subtree's masked total, and those of its labels that are no secret."""

    masked: bytes
    public: Labels = {}


def _not_cancelled() -> Stop:
    return JointStop(
        "bad_input",
        "The masks did not cancel, so no total opened. The sites' jobs list different keys, or a message was "
        "changed on its way. Hand every site the same job file.",
        advice="retry",
    )


def _opened(total: bytes) -> Integers:
    if (residues := Residues.opened(total)) is None:
        raise _not_cancelled()
    return residues


class Adder:
    """Each pass gives a function that opens the total. Only the root may call it: the others hold masked numbers."""

    def __init__(self, pads: Pads, reduce: Reduce, all_gather: AllGather) -> None:
        self._pads, self._reduce, self._all_gather = pads, reduce, all_gather

    def _pass(self, group: Words | Residues, layout: int, public: Labels) -> Steps[Share]:
        def merge(ours: Share, theirs: Share, _: int) -> Share:
            return Share(group.add(ours.masked, theirs.masked), unite(ours.public, theirs.public))

        own = Share(group.masked(self._pads.streams(group.size, layout)), public)
        total: Share = yield from self._reduce(own, Share, merge)
        return total

    def residues(self, own: Integers, public: Labels) -> Steps[tuple[Callable[[], Integers], Labels]]:
        total = yield from self._pass(Residues(own), 0, public)
        return partial(_opened, total.masked), total.public

    def residues_everywhere(
        self, own: Integers, public: Labels, flood: Callable[[Share, type[Share]], Steps[list[Share]]]
    ) -> Steps[tuple[Callable[[], Integers], Labels]]:
        """The same, where `flood` gives every site all the shares, so that each may open the total."""
        group, labels = Residues(own), Labels()
        shares = yield from flood(Share(group.masked(self._pads.streams(group.size, 0)), public), Share)
        total = bytes(group.size)
        for share in shares:
            total, labels = group.add(total, share.masked), unite(labels, share.public)
        return partial(_opened, total), labels

    def _among_all(self, words: Words, layout: int) -> Steps[bytes]:
        own = words.masked(self._pads.streams(words.size, layout))
        return words.add(own, *(yield from self._all_gather(own)))

    def sums(self, layout: WordLayout, *, everywhere: bool = False) -> Steps[Callable[[], Sums | None]]:
        """`everywhere` is for a complete graph: all send to all, and every agent may open the total."""
        blocks = layout.blocks(self._pads.noise)
        passes = 1 + sum(block.size for block in blocks) * LIMB.itemsize // _PASS_BYTES
        totals = []
        for k in range(passes):
            words = Words(
                [block[len(block) * k // passes : len(block) * (k + 1) // passes] for block in blocks]
            )
            if everywhere:
                totals.append((words, (yield from self._among_all(words, layout.checksum))))
            else:
                totals.append((words, (yield from self._pass(words, layout.checksum, {})).masked))

        def opened() -> Sums | None:
            pieces = [words.opened(total) for words, total in totals]
            whole = pieces[0] if passes == 1 else list(map(np.concatenate, zip(*pieces, strict=True)))
            if not layout.cancelled(whole):
                raise _not_cancelled()
            return layout.totals(whole)

        return opened
