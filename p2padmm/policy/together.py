"""Testing counts over all sites, so that the sites learn which rules they break and nothing of the counts.

A total c is thin if c − j is 0 for some j from 1 to `least` − 1, and `Session.any_zero` tells just that.

Which levels exist must not be told before the verdict, so cells that go by name are not lined up by a union. Each is
added to one place in each of three tables, by a hash of its name. A place can be thin only if a cell in it is. A thin
cell is missed only if it shares all three places with others: for four levels, about one time in 70,000.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import JointStop, PeerFault
from p2padmm.base.text import fold
from p2padmm.policy.rules import RowCount
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.tally import held_by

_TABLES = 3
# A table has this many places for each cell of one site. Among many sites it has more, since their cells may differ.
_ROOM, _ROOM_FOR_A_SITE, _MOST_ROOM = 32, 4, 128
# A larger threshold is tested in so many steps, with each site's count rounded down.
_MOST_STEPS = 1024
# All the differences must fit into a message.
_MOST_DIFFERENCES = 2_000_000
_TOPIC = "counts"


class _Shape(NamedTuple):
    """How a count travels. `places` is the number of its cells, or of each table's places if it is `hashed`."""

    least: int
    places: int
    hashed: int
    spare: int


def _digest(text: str, size: int) -> bytes:
    return hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=size).digest()


def _name(count: RowCount) -> str:
    return _digest(fold(f"{count.rule} {count.reason} {count.tag}"), 8).hex()


def _shape(count: RowCount, sites: int) -> _Shape:
    if not isinstance(count.cells, Mapping):
        return _Shape(count.least, len(count.cells), False, count.spare)
    cells = 4 ** math.ceil(
        math.log(max(len(count.cells), 4), 4)
    )  # The size tells only roughly how many there are.
    return _Shape(
        count.least, cells * min(max(_ROOM, _ROOM_FOR_A_SITE * sites), _MOST_ROOM), True, count.spare
    )


def _agreed_shapes(session: Session, counts: Mapping[str, RowCount]) -> Steps[dict[str, _Shape]]:
    """Every count that any site has, in the largest shape that any gives it. A site with no rows has few."""
    own = [
        " ".join([name, *(str(int(n)) for n in _shape(each, len(session.graph)))])
        for name, each in counts.items()
    ]
    united = yield from session.union(held_by(session.me, {_TOPIC: dict.fromkeys(own)}))
    shapes: dict[str, _Shape] = {}
    for name, *numbers in map(str.split, sorted(united.get(_TOPIC, ()))):
        if len(numbers) != len(_Shape._fields) or not all(
            each.isdecimal() and len(each) < 19 for each in numbers
        ):
            raise PeerFault("a count of the wrong shape")
        shape = _Shape._make(map(int, numbers))
        shapes[name] = _Shape._make(map(max, shape, shapes.get(name, shape)))
    return shapes


def _steps(shape: _Shape) -> range:
    """The totals that are thin. Counts that are rounded down may come to 0."""
    return range(1, shape.least) if shape.least <= _MOST_STEPS else range(_MOST_STEPS)


def _differences(count: RowCount | None, shape: _Shape, *, subtracts: bool) -> Integers:
    """This site's share of c − j, for each place and each j. One site subtracts the j."""
    places = np.zeros((_TABLES if shape.hashed else 1, shape.places), np.int64)
    if count and isinstance(count.cells, Mapping):
        for name, rows in count.cells.items():
            places[range(_TABLES), np.frombuffer(_digest(name, 4 * _TABLES), "<u4") % shape.places] += rows
    elif count:
        places[0, : len(count.cells)] = [*count.cells]
    if shape.least > _MOST_STEPS:
        places = places * _MOST_STEPS // shape.least
    steps = np.array(_steps(shape), np.int64)
    return np.subtract.outer(places.ravel(), steps if subtracts else 0 * steps).ravel()


def thin_together(session: Session, own: Sequence[RowCount]) -> Steps[list[RowCount] | None]:
    """Those of this site's counts whose totals are thin. It is None at every site if no site has any."""
    counts = {_name(each): each for each in own}
    shapes = yield from _agreed_shapes(session, counts)
    if (
        sum(_TABLES**each.hashed * each.places * len(_steps(each)) for each in shapes.values())
        > _MOST_DIFFERENCES
    ):
        raise JointStop(
            "refused", "The model has too many levels for the sites to test their counts together. Use fewer."
        )
    shares = [
        _differences(counts.get(name), shape, subtracts=session.me == 0) for name, shape in shapes.items()
    ]
    verdicts = yield from session.any_zero(shares, [_TABLES * each.spare for each in shapes.values()])
    thin = {name for name, verdict in zip(shapes, verdicts, strict=True) if verdict}
    return [count for name, count in counts.items() if name in thin] if thin else None
