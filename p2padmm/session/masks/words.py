"""Floats as integers that add exactly, and wrap round, so that a random mask hides one completely.

A word is a row of signed 32-bit limbs, the lowest first. Carries are made before a word leaves a site,
so its limbs show nothing but the integer that they stand for. `WordLayout` puts a site's named sums into words.
"""

import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers, Precise
from p2padmm.base.errors import PeerFault
from p2padmm.session.sums import LARGEST, Sums, unbounded

LIMB = np.dtype("<i4")
_BITS = 32

# A wide word counts in the smallest float, and holds any sum of floats. It needs no scale.
WIDE, WIDE_UNIT = 66, -1074
# An ordinary word is its middle. It is as exact, for numbers up to 1e44 that have no bit below 4e-68.
ORDINARY, ORDINARY_UNIT, _ORDINARY_MOST = 12, -224, 2.0**146
# A narrow word counts in 2^-115 of a bound, which is finer than a `Precise` number. The 13 bits above the
# bound are for the sign, for shares of up to twice the bound, and for 1,000 of them.
NARROW, _BELOW_BOUND = 4, 115

_MANTISSA_BITS = 53
# So many limbs, from the highest that is not 0, have all the digits of a `Precise` number.
_LEADING = 5
_PLACES = np.arange(_LEADING)
_WORTH = np.ldexp(1.0, _BITS * _PLACES)


def _limbs(whole: Floats, count: int) -> Integers:
    """The nearest integers, as limbs. Each step is exact, since it only takes leading bits off a float."""
    above = np.rint(whole[:, None] / _WORTH[:count])
    above[:, :-1] -= above[:, 1:] * _WORTH[1]
    return above.astype(np.int64)


def wide_words(values: Floats, width: int = WIDE, unit: int = WIDE_UNIT) -> Integers:
    """A float's 53 bits lie within three limbs, from the one that holds its last bit. All others are 0."""
    lowest = np.maximum(np.frexp(values)[1] - _MANTISSA_BITS - unit, 0) // _BITS
    lowest = np.minimum(lowest, width - 3)
    words = np.zeros((len(values), width), np.int64)
    places = np.arange(len(values))[:, None], lowest[:, None] + _PLACES[:3]
    words[places] = _limbs(np.ldexp(values, -unit - _BITS * lowest), 3)
    return words


def _are_ordinary(values: Floats) -> bool:
    small = np.abs(values) < _ORDINARY_MOST
    return bool(small.all() and not (np.ldexp(values, -ORDINARY_UNIT) % 1).any())


def narrow_units(bound: Floats) -> Any:
    """The power of two in which each narrow word counts."""
    return np.frexp(bound)[1] - _BELOW_BOUND


def narrow_words(values: Floats, units: Any) -> Integers:
    return _limbs(np.ldexp(values, -units), NARROW)


def values_of(words: Integers, units: Any) -> Precise:
    """Σ limb_k·2^(32k + units) for each word, from its leading limbs."""
    if words.shape[1] > _LEADING:
        lowest = np.maximum(words.shape[1] - _LEADING - (words[:, ::-1] != 0).argmax(axis=1), 0)
        words = words[np.arange(len(words))[:, None], lowest[:, None] + _PLACES]
        units = units + _BITS * lowest
    # From the highest down, each term is far smaller than the sum so far, so what rounding loses is easily found.
    terms = (words * _WORTH[: words.shape[1]]).T[::-1]
    sums = terms.cumsum(axis=0)
    total = Precise.sum(sums[-1], (terms[1:] - (sums[1:] - sums[:-1])).sum(axis=0))
    return Precise(np.ldexp(total.high, units), np.ldexp(total.low, units))


@lru_cache(maxsize=16)
def _highest_limbs(shapes: tuple[tuple[int, ...], ...]) -> Integers:
    counts, widths = zip(*shapes, strict=True)
    ends: Integers = np.repeat(widths, counts).cumsum()
    return ends - 1


class Words:
    """How blocks of words, of these shapes, are masked and added. They travel as one string of bytes."""

    def __init__(self, blocks: Sequence[Integers]) -> None:
        self._shapes = tuple(block.shape for block in blocks)
        self._own = np.concatenate(blocks, axis=None)
        self.size = self._own.size * LIMB.itemsize

    def _packed(self, limbs: Integers) -> bytes:
        """With the carries made. What a word's highest limb carries is dropped, which is the wrapping round."""
        highest = _highest_limbs(self._shapes)
        while np.count_nonzero(over := limbs - (kept := limbs.astype(LIMB))):
            over[highest] = 0
            limbs = kept.astype(np.int64)
            limbs[1:] += over[:-1] >> _BITS
        return kept.tobytes()

    def masked(self, streams: Iterable[tuple[bool, bytes]]) -> bytes:
        limbs = self._own.copy()
        for add, stream in streams:
            (np.add if add else np.subtract)(limbs, np.frombuffer(stream, LIMB), out=limbs)
        return self._packed(limbs)

    def add(self, *shares: bytes) -> bytes:
        if any(len(share) != self.size for share in shares):
            raise PeerFault("masked sums of the wrong shape")
        limbs = np.frombuffer(b"".join(shares), LIMB).reshape(len(shares), -1)
        return self._packed(limbs.sum(axis=0, dtype=np.int64))

    def opened(self, total: bytes) -> list[Integers]:
        limbs, blocks = np.frombuffer(total, LIMB).astype(np.int64), []
        for count, width in self._shapes:
            blocks.append(limbs[: count * width].reshape(count, width))
            limbs = limbs[count * width :]
        return blocks


# --- A site's named sums as words, and the network's words as named totals.

# The flags begin with one that is never raised, which shows that the masks cancel, and one for a misfit.
_CHECK, _MISFIT, _OVERFLOWS = range(3)


class _Part(NamedTuple):
    """Its `rows` among the exact words, or, if it has a `bound`, among the narrow ones."""

    rows: slice
    high: Floats
    low: Floats | None
    shape: tuple[int, ...]
    bound: Floats | None

    @property
    def overflows(self) -> bool:
        return not (
            np.abs(self.high).max(initial=0.0) < LARGEST
            and (self.bound is None or np.isfinite(self.bound).all())
        )

    def fits(self, *, wide: bool) -> bool:
        if self.bound is not None:
            return bool((np.abs(self.high) <= 2 * self.bound).all())
        return wide or (_are_ordinary(self.high) and (self.low is None or _are_ordinary(self.low)))


class WordLayout:
    """Three blocks: flags, exact words, which are `wide` or ordinary, and narrow words for the sums that have `bounds`.

    A site raises a flag by adding a random word, so the total does not count them. Where it cannot give a sum,
    it gives random words too: zeros would open the total of the other sites.
    """

    def __init__(self, sums: Sums, bounds: dict[str, Any], *, wide: bool = True) -> None:
        self._wide, self._exact = wide, (WIDE, WIDE_UNIT) if wide else (ORDINARY, ORDINARY_UNIT)
        self._parts: dict[str, _Part] = {}
        ends = {False: 0, True: 0}
        for name, given in unbounded(sums).items():
            high, low = (given.high, given.low.ravel()) if isinstance(given, Precise) else (given, None)
            high, narrow = np.asarray(high, np.float64), name in bounds
            bound = np.broadcast_to(bounds[name], high.shape).ravel() if narrow else None
            rows = slice(ends[narrow], ends[narrow] + high.size)
            self._parts[name], ends[narrow] = _Part(rows, high.ravel(), low, high.shape, bound), rows.stop
        self._sizes = ends
        shapes = [(name, part.shape, part.low is None) for name, part in self._parts.items()]
        self.checksum = zlib.crc32(ascii(shapes).encode())
        if every := [part.bound for part in self._parts.values() if part.bound is not None]:
            self._units = narrow_units(np.nan_to_num(np.concatenate(every)))
            self.checksum = zlib.crc32(self._units.astype("<i4").tobytes(), self.checksum)

    def blocks(self, noise: Callable[[int], bytes]) -> list[Integers]:
        def random_words(count: int, width: int) -> Integers:
            drawn = np.frombuffer(noise(count * width * LIMB.itemsize), LIMB)
            return drawn.reshape(count, width).astype(np.int64)

        flags = np.zeros((_OVERFLOWS + len(self._parts), NARROW), np.int64)
        widths = {False: self._exact[0], True: NARROW}
        blocks = {narrow: np.empty((size, widths[narrow]), np.int64) for narrow, size in self._sizes.items()}
        for number, part in enumerate(self._parts.values(), _OVERFLOWS):
            narrow = part.bound is not None
            if (overflows := part.overflows) or not part.fits(wide=self._wide):
                flags[number if overflows else _MISFIT] = random_words(1, NARROW)
                blocks[narrow][part.rows] = random_words(len(part.high), widths[narrow])
            else:
                blocks[narrow][part.rows] = self._words(part)
        return [flags, blocks[False], blocks[True]]

    def _words(self, part: _Part) -> Integers:
        def encoded(values: Floats) -> Integers:
            if part.bound is None:
                return wide_words(values, *self._exact)
            return narrow_words(values, self._units[part.rows])

        return encoded(part.high) if part.low is None else encoded(part.high) + encoded(part.low)

    @staticmethod
    def cancelled(blocks: list[Integers]) -> bool:
        return not any(blocks[0][_CHECK].tolist())

    def totals(self, blocks: list[Integers]) -> Sums | None:
        """None if some site's share did not fit its words. A sum that overflowed anywhere is NaN throughout."""
        flags, exact, narrow = blocks
        raised = [any(flag) for flag in flags.tolist()]
        if raised[_MISFIT]:
            return None
        opened = {False: values_of(exact, self._exact[1])}
        if self._sizes[True]:
            opened[True] = values_of(narrow, self._units)
        totals: Sums = {}
        for overflowed, (name, part) in zip(raised[_OVERFLOWS:], self._parts.items(), strict=True):
            total = opened[part.bound is not None][part.rows]
            high, low = total.high.reshape(part.shape), total.low.reshape(part.shape)
            if overflowed:
                high, low = np.full(part.shape, np.nan), np.zeros(part.shape)
            totals[name] = Precise(high, low) if part.low is not None else high if part.shape else float(high)
        return totals
