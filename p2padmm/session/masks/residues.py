"""Sums modulo a prime, which give the quorum and the union of sets of strings.

A site can scale such a share by a random number of its own, so that nobody can count the shares in a total.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import PeerFault

PRIME = 2**61 - 1
RESIDUE = np.dtype("<i8")


def _uniform(stream: bytes) -> Integers:
    return np.frombuffer(stream, RESIDUE) & PRIME


def random_residues(noise: Callable[[int], bytes], count: int) -> list[int]:
    drawn: list[int] = _uniform(noise(count * RESIDUE.itemsize)).tolist()
    return drawn


def quorum_share(present: bool, noise: Callable[[int], bytes]) -> list[int]:
    """r·tᵏ for k up to 4, and random r and t. A total of three or more of these is as good as random."""
    scale, point = random_residues(noise, 2)
    return [present * scale * point**power % PRIME for power in range(5)]


def at_least_three(total: list[int]) -> bool:
    """The Hankel matrix of the `quorum_share`s' total has one rank for each site present, up to three."""
    a, b, c, d, e = total
    return (a * (c * e - d * d) - b * (b * e - c * d) + c * (b * d - c * c)) % PRIME != 0


def scrambled(share: Integers, ends: Integers, stream: Callable[[int], bytes]) -> Integers:
    """Each entry times a random factor, in a random order within each part. The parts stop at the `ends`."""
    factors, ranks = _uniform(stream(2 * len(share) * RESIDUE.itemsize)).reshape(2, -1)
    order = np.lexsort((ranks, ends.searchsorted(np.arange(len(share)), "right")))
    # The products need Python's integers.
    return np.array(share[order].astype(object) * factors.astype(object) % PRIME, np.int64)


class Residues:
    """How these residues are masked and added. A 0 goes ahead of them, which shows that the masks cancel."""

    def __init__(self, own: Integers) -> None:
        self._own = np.concatenate(([0], own), axis=None)
        self.size = self._own.size * RESIDUE.itemsize

    def masked(self, streams: Iterable[tuple[bool, bytes]]) -> bytes:
        total = self._own
        for add, stream in streams:
            total = (total + _uniform(stream) if add else total - _uniform(stream)) % PRIME
        return total.astype(RESIDUE).tobytes()

    def add(self, ours: bytes, theirs: bytes) -> bytes:
        if len(theirs) != self.size:
            raise PeerFault("masked labels of the wrong shape")
        return ((_uniform(ours) + _uniform(theirs)) % PRIME).astype(RESIDUE).tobytes()

    @staticmethod
    def opened(total: bytes) -> Integers | None:
        """None if the masks did not cancel."""
        residues = _uniform(total)
        return None if residues[0] else residues[1:]


# --- The union of the sites' sets of strings, by addition alone: an invertible Bloom table.
#
# A string is cut into pieces, and each piece is added to six cells as (r, r·piece), for a random r of the site's
# own. A cell with one piece gives that piece by division, however many sites added it. So the total shows
# the union, and neither who holds a string nor how many do.

# A table opens if its pieces are fewer than about three fifths of its cells, unless two pieces share all their cells.
# Sites' fingerprints are random, so that chance must be negligible, or a fit's count of exchanges would vary from run
# to run. It is 20⁻⁶ for a pair, where three copies in 96 cells would give 32⁻³.
FIRST_CELLS = 120
CELL_RESIDUES = 16
_COPIES = 6
# What one residue carries.
_DIGIT_BYTES = 7
# A piece is a checksum of the rest, its string's digest, its place in the string, and the text.
_DIGEST_BYTES, _PLACE_BYTES = 11, 3
_TEXT_BYTES = (CELL_RESIDUES - 2) * _DIGIT_BYTES - _DIGEST_BYTES - _PLACE_BYTES
_END = b"\x01"


def _hash(data: bytes, size: int) -> bytes:
    return hashlib.blake2b(data, digest_size=size).digest()


def _pieces(string: bytes) -> Iterator[bytes]:
    digest, text = _hash(string, _DIGEST_BYTES), string + _END
    for place, start in enumerate(range(0, len(text), _TEXT_BYTES)):
        rest = (
            digest
            + place.to_bytes(_PLACE_BYTES)
            + text[start : start + _TEXT_BYTES].ljust(_TEXT_BYTES, b"\0")
        )
        yield _hash(rest, _DIGIT_BYTES) + rest


def _joined(pieces: Iterable[bytes]) -> list[bytes]:
    texts: defaultdict[bytes, list[bytes]] = defaultdict(list)
    for rest in sorted(piece[_DIGIT_BYTES:] for piece in pieces):
        texts[rest[:_DIGEST_BYTES]].append(rest[-_TEXT_BYTES:])
    return sorted(b"".join(text).rstrip(b"\0").removesuffix(_END) for text in texts.values())


def _homes(piece: bytes, cells: int) -> list[int]:
    """One cell in each sixth of the table, drawn anew for each size."""
    part, draw = cells // _COPIES, _hash(cells.to_bytes(4) + piece, 4 * _COPIES)
    return [k * part + int.from_bytes(draw[4 * k : 4 * k + 4]) % part for k in range(_COPIES)]


def table_of(strings: Iterable[bytes], cells: int, noise: Callable[[int], bytes]) -> Integers:
    pieces = [piece for string in sorted(set(strings)) for piece in _pieces(string)]
    table = np.zeros((cells, CELL_RESIDUES), np.int64)
    for piece, scale in zip(pieces, random_residues(noise, len(pieces)), strict=True):
        digits = (int.from_bytes(piece[k : k + _DIGIT_BYTES]) for k in range(0, len(piece), _DIGIT_BYTES))
        homes = _homes(piece, cells)
        table[homes] = (table[homes] + [scale, *(scale * digit % PRIME for digit in digits)]) % PRIME
    return table


def _lone_piece(cell: list[int]) -> bytes | None:
    if not cell[0]:
        return None
    inverse, piece = pow(cell[0], -1, PRIME), b""
    for residue in cell[1:]:
        if (digit := residue * inverse % PRIME) >> 8 * _DIGIT_BYTES:
            return None
        piece += digit.to_bytes(_DIGIT_BYTES)
    return piece if piece.startswith(_hash(piece[_DIGIT_BYTES:], _DIGIT_BYTES)) else None


def strings_in(total: Integers) -> list[bytes] | None:
    """The union, in order, from the sum of the sites' tables. None if the table is too full to open."""
    table = total.reshape(-1, CELL_RESIDUES).copy()
    pieces: set[bytes] = set()
    waiting = np.flatnonzero(table[:, 0]).tolist()
    while waiting:
        cell = table[waiting.pop()].tolist()
        if (piece := _lone_piece(cell)) and piece not in pieces:
            pieces.add(piece)
            homes = _homes(piece, len(table))
            table[homes] = (table[homes] - cell) % PRIME
            waiting += homes
    return None if table.any() else _joined(pieces)
