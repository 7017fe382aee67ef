"""The rows behind a site's earlier answers. Two answers whose rows differ by one patient show that patient.

The history holds no row. A set of rows is kept as a sketch of fixed size: its members are hashed into a few buckets,
and each bucket has their number and the sum of their hashes. Two sketches give a lower bound on the rows in which the
sets differ, which is 0 only for equal sets, so a near pair is never missed.

Rows are known by their places in the file, which shows a difference from a subset, a missing value or a weight. That
fails once the file is edited, so each column's values are sketched too, in no order.
"""

import contextlib
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, hashed, mixed
from p2padmm.base.files import Versioned
from p2padmm.base.text import counted, fold
from p2padmm.data.frame import RowFrame, RowNumbers
from p2padmm.data.table import SiteTable
from p2padmm.design.columns import OwnColumns
from p2padmm.design.survey import Survey
from p2padmm.policy.record import AnswerRecord
from p2padmm.policy.request import Concern

HISTORY_FORMAT = 1
# Some five thousand answers with rows of their own, of eight columns each.
MAX_HISTORY_BYTES = 2**24
_BUCKETS = 32
_WORD = np.dtype("<u4")
# Further columns are sketched only together.
_MOST_COLUMNS = 50
_PLACES = ""


class RowSketch(Struct, frozen=True, array_like=True):
    """`of` names the columns whose values it holds, and is empty for places. `version` changes with the file."""

    of: str
    buckets: bytes
    version: str = ""

    def distance(self, other: "RowSketch") -> int:
        """At most the number of rows in which the two differ."""
        (counts, sums), (other_counts, other_sums) = (
            np.frombuffer(each.buckets, _WORD).astype(np.int64).reshape(2, -1) for each in (self, other)
        )
        more = counts - other_counts
        replaced = int(np.count_nonzero((more == 0) & (sums != other_sums)))
        added, removed = int(more[more > 0].sum()), -int(more[more < 0].sum())
        # A value that is corrected leaves one bucket and enters another, and is one row.
        return replaced + (added + removed if self.of == _PLACES else max(added, removed))


class _History(Versioned, forbid_unknown_fields=True):
    sketches: list[RowSketch]

    def __post_init__(self) -> None:
        if any(len(each.buckets) != 2 * _BUCKETS * _WORD.itemsize for each in self.sketches):
            raise ValueError("a sketch of the wrong size")


class _Sketcher:
    def __init__(self) -> None:
        self._buckets = np.zeros((2, _BUCKETS), np.int64)

    def add(self, hashes: NDArray[np.uint64], homes: NDArray[Any] | None = None) -> None:
        """A member's bucket goes by its hash, unless it has a home."""
        homes = (hashes >> np.uint64(32) if homes is None else homes).astype(np.int64) % _BUCKETS
        self._buckets[0] += np.bincount(homes, minlength=_BUCKETS)
        self._buckets[1] += np.bincount(homes, hashes.astype(np.uint32), _BUCKETS).astype(np.int64)

    def add_places(self, numbers: RowNumbers, weights: NDArray[Any]) -> None:
        """Those of weight above 0, each with its weight."""
        places, weights = np.asarray(numbers, np.uint64)[weights > 0], weights[weights > 0]
        self.add(mixed(hashed(weights) + places), places)

    def sketch(self, of: str = _PLACES, version: str = "") -> RowSketch:
        return RowSketch(of, self._buckets.astype(_WORD).tobytes(), version)


def _place_sketches(own: Survey | OwnColumns) -> Iterator[RowSketch]:
    """A model's rows, with and without their weights. Or all rows of a first table, and those that have each column."""
    sets = defaultdict[int, _Sketcher](_Sketcher, {0: _Sketcher()})
    if isinstance(own, Survey):
        for batch in own.kept:
            weights = np.ones(len(batch.target)) if batch.weights is None else batch.weights
            sets[0].add_places(batch.row_numbers, 1.0 * (weights > 0))
            if batch.weights is not None:
                sets[1].add_places(batch.row_numbers, weights)
    else:
        for rows in own.parts:
            for j, present in enumerate([rows.group >= 0, *~np.isnan(rows.numbers.T), *(rows.codes.T >= 0)]):
                sets[j].add_places(rows.row_numbers, 1.0 * present)
    return (each.sketch() for each in sets.values())


def _as_number(level: str | None) -> float:
    """A level that is a number is that number, so that `sex` and `factor(sex)` have the same values."""
    if level is None:
        return np.nan
    with contextlib.suppress(ValueError):
        return float(level)
    return float(
        int.from_bytes(hashlib.blake2b(level.encode(errors="surrogatepass"), digest_size=6).digest())
    )


def _columns(table: SiteTable, frame: RowFrame) -> dict[str, Floats]:
    """The file's own columns that are read, in the order of their names."""
    numbers, levelled = table.roles.reads.index
    columns = {name: frame.numbers(name) for name in numbers}
    for name in levelled.keys() - columns:
        found = frame.levels(name)
        columns[name] = np.array([*map(_as_number, found.names)])[found.codes]
    return {fold(name): columns[name] for name in sorted(columns, key=fold) if name not in table.source.added}


def _value_sketches(table: SiteTable) -> Iterator[RowSketch]:
    """Each column's values, and those of whole rows, which differ even where two corrections cancel in a column."""
    sets = defaultdict[str, _Sketcher](_Sketcher)
    for frame in table.frames():
        if not table.specification.plain and (gaps := frame.gaps()) is not None:
            frame = frame.without(gaps)
        columns, whole = _columns(table, frame), np.zeros(len(frame), np.uint64)
        for j, (name, values) in enumerate(columns.items()):
            present = ~np.isnan(values)
            hashes = hashed(values)
            whole = mixed(whole + hashes)
            if j < _MOST_COLUMNS:
                sets[name].add(hashes[present])
        if len(columns) > 1:
            sets[_digest(columns)].add(whole)
    known = table.source.version()
    version = "" if known is None else _digest([repr((known, table.source.reading))])
    return (each.sketch(of, version) for of, each in sets.items())


def _digest(texts: Iterable[str]) -> str:
    return hashlib.blake2b("\n".join(texts).encode(errors="surrogatepass"), digest_size=12).hexdigest()


def _nearest(new: Sequence[RowSketch], earlier: Iterable[RowSketch]) -> Iterator[int]:
    for other in earlier:
        for each in new:
            # Within one version of the file, places tell all. Values alone can be alike by chance.
            if each.of == other.of and not (each.version and each.version == other.version):
                yield each.distance(other)


class RowClaim:
    """One answer's rows. Ask for its `concerns`, and `enter` it before the answer leaves.

    Of any two near sets in the history, the later was approved. So rows that are in it already are usual.
    """

    def __init__(self, own: Survey | OwnColumns, fewest: int, path: Path) -> None:
        self._fewest, self._record = (
            fewest,
            AnswerRecord(path, _History, HISTORY_FORMAT, MAX_HISTORY_BYTES, "rows"),
        )
        self.sketches = [*dict.fromkeys([*_place_sketches(own), *_value_sketches(own.table)])]

    def _new(self, earlier: Iterable[RowSketch]) -> list[RowSketch]:
        known = {(each.of, each.buckets) for each in earlier}
        return [each for each in self.sketches if (each.of, each.buckets) not in known]

    def concerns(self, planned: Sequence[RowSketch] = ()) -> list[Concern]:
        """`planned` are those of answers that are to come before this one."""
        with self._record.locked() as earlier:
            earlier = [*earlier, *planned]
            if new := self._new(earlier):
                self._record.text([*earlier, *new])
        for others, words in (
            (earlier, "Its rows at this site differ by {} from those of an earlier answer."),
            (
                new,
                "Its figures rest on sets of this site's rows that differ by {}, as when few values are missing.",
            ),
        ):
            if near := [rows for rows in _nearest(new, others) if 0 < rows < self._fewest]:
                reveals = (
                    "Whoever sees both can subtract them, and so learn about those patients. The usual causes are a "
                    "column with few missing values, a subset, and a file that has been edited."
                )
                key = _digest(f"{each.of} {each.buckets.hex()}" for each in self.sketches)
                return [Concern(f"rows {key}", words.format(counted(min(near), "patient")), reveals)]
        return []

    def enter(self) -> None:
        with self._record.locked() as earlier:
            if new := self._new(earlier):
                self._record.write([*earlier, *new])
