"""The kinds of number that the package passes around: arrays, the bounded numbers of messages, and `Precise`."""

import sys
from typing import Annotated, Any, TypeAlias

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
# A field of a message that has one of these types is checked as it arrives.
Finite: TypeAlias = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Count: TypeAlias = Annotated[int, Meta(ge=0, le=2**62)]


def nothing() -> Floats:
    """The vector that stands where a message has none."""
    return np.empty(0)


# --- Double-double numbers: twice the digits of a float, each held as the sum of two floats.

# Veltkamp's constant. It splits a float into two halves of 26 bits, whose products are exact.
_SPLITTER = 2.0**27 + 1


def _halves(a: Floats) -> tuple[Floats, Floats]:
    shifted = _SPLITTER * a
    upper = shifted - (shifted - a)
    return upper, a - upper


class Precise(Struct, frozen=True):
    """An array whose values are `high` + `low`. `high` alone is the nearest float."""

    high: Floats
    low: Floats

    @classmethod
    def of(cls, values: Any) -> "Precise":
        """From floats, or from numpy's long doubles."""
        high = np.asarray(values, np.float64)
        return cls(high, np.asarray(values - high, np.float64))

    @classmethod
    def sum(cls, a: Floats, b: Floats) -> "Precise":
        """a + b, exactly (Knuth's two-sum)."""
        high = a + b
        from_b = high - a
        return cls(high, (a - (high - from_b)) + (b - from_b))

    def __getitem__(self, index: Any) -> "Precise":
        return Precise(self.high[index], self.low[index])

    def __add__(self, other: "Precise") -> "Precise":
        leading = Precise.sum(self.high, other.high)
        return Precise.sum(leading.high, leading.low + (self.low + other.low))

    def __sub__(self, other: "Precise") -> "Precise":
        return self + Precise(-other.high, -other.low)

    def __mul__(self, other: "Precise") -> "Precise":
        """Dekker's product: the halves give exactly what rounding `high` lost. Only low·low is dropped."""
        (a, b), (c, d), high = _halves(self.high), _halves(other.high), self.high * other.high
        lost = ((a * c - high) + a * d + b * c) + b * d
        return Precise.sum(high, lost + (self.high * other.low + self.low * other.high))


def mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The last step of SplitMix64, after which each bit depends on all."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits ^ bits >> np.uint64(31)


def hashed(values: Floats) -> NDArray[np.uint64]:
    """Equal numbers hash alike, −0 and 0 too, and so do all NaNs."""
    return mixed(np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64) + np.uint64(1))
