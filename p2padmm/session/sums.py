"""Named numbers that are added over the sites, and how they travel: as one vector.

Addition is all that is ever done to them on the way, so they can be masked.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Precise
from p2padmm.base.errors import PeerFault
from p2padmm.base.linalg import triangle

# Each is a number, an array, a `Precise` array or `Bounded`. All sites give the same names and shapes, in one order.
Sums: TypeAlias = dict[str, Any]

# Beyond this a site's part counts as an overflow, so that no sum over the sites is ever infinite.
LARGEST = 1e290


class Bounded(Struct, frozen=True):
    """A long sum, with a bound on each site's entries. Under masks it then takes 16 bytes an entry, and not 264.

    `bound(the total of pilot)` is a number or an array. It is computed at every site, so it keeps to
    arithmetic and square roots, which have the same bits everywhere. A `pilot` opens, so its total must depend
    on the pooled rows alone; with none, a pass is saved. A bound that is 1e15 times too high loses no digit
    of a float, and one that is too low costs only time.
    """

    values: Floats | Precise
    bound: Callable[[Any], Any]
    pilot: Any = None

    @property
    def size(self) -> int:
        return (self.values.high if isinstance(self.values, Precise) else self.values).size


def _cauchy_schwarz(diagonal: Floats) -> Floats:
    root = np.sqrt(np.abs(diagonal))
    return triangle(root[:, None] * root)


def gram(matrix: Floats | Precise) -> Bounded:
    """A symmetric matrix's triangle. If it is semidefinite, as Hessians are, the pooled diagonal bounds it."""
    if isinstance(matrix, Precise):
        upper = Precise(triangle(matrix.high), triangle(matrix.low))
        return Bounded(upper, _cauchy_schwarz, matrix.high.diagonal())
    return Bounded(triangle(matrix), _cauchy_schwarz, matrix.diagonal())


def unbounded(sums: Sums) -> Sums:
    return {name: part.values if isinstance(part, Bounded) else part for name, part in sums.items()}


def added(ours: Sums, more: Sums) -> Sums:
    """Of two parts of one site's rows. A `Bounded` sum must have no pilot."""
    return {
        name: Bounded(part.values + more[name].values, part.bound)
        if isinstance(part, Bounded)
        else part + more[name]
        for name, part in ours.items()
    }


class Packing:
    """Where each of a site's sums lies in the vector.

    First comes a count, for each, of the sites at which it overflowed. Then the plain values, the high parts
    of the precise ones, and their low parts. A sum that overflowed anywhere is NaN throughout.
    """

    def __init__(self, own: Sums) -> None:
        own = unbounded(own)
        self._places: dict[str, tuple[slice, tuple[int, ...], bool]] = {}
        highs = {name: part.high for name, part in own.items() if isinstance(part, Precise)}
        pieces = {
            name: np.asarray(part, np.float64) for name, part in own.items() if name not in highs
        } | highs
        end = len(own)
        for name, piece in pieces.items():
            self._places[name] = slice(end, end + piece.size), piece.shape, name in highs
            end += piece.size
        self._precise = sum(high.size for high in highs.values())
        self._plain = end - self._precise
        lows = (own[name].low for name in highs)
        self.vector = np.concatenate([np.zeros(len(own)), *pieces.values(), *lows], axis=None)
        if not np.abs(self.vector).max(initial=0.0) < LARGEST:
            self._mark_overflows()

    def _low(self, place: slice) -> slice:
        return slice(place.start + self._precise, place.stop + self._precise)

    def _mark_overflows(self) -> None:
        for number, (place, _, precise) in enumerate(self._places.values()):
            if not np.abs(self.vector[place]).max(initial=0.0) < LARGEST:
                self.vector[number], self.vector[place] = 1.0, 0.0
                if precise:
                    self.vector[self._low(place)] = 0.0

    def add(self, ours: Floats, theirs: Floats) -> Floats:
        if theirs.shape != ours.shape:
            raise PeerFault("sums of the wrong shape")
        total = ours + theirs
        if self._precise:
            high, low = slice(self._plain, -self._precise), slice(-self._precise, None)
            exact = Precise(ours[high], ours[low]) + Precise(theirs[high], theirs[low])
            total[high], total[low] = exact.high, exact.low
        return total

    def unpack(self, vector: Floats) -> Sums:
        if vector.shape != self.vector.shape:
            raise PeerFault("sums of the wrong shape")
        sums: Sums = {}
        for number, (name, (place, shape, precise)) in enumerate(self._places.items()):
            values = np.full(shape, np.nan) if vector[number] else vector[place].reshape(shape)
            if precise:
                sums[name] = Precise(values, vector[self._low(place)].reshape(shape))
            else:
                sums[name] = values if shape else float(values)
        return sums
