"""The rule against differencing: two answers must not rest on nearly the same rows.

A site keeps a record of the subsets that it has answered. That holds their conditions, and nothing of any row. Each is
put to the table afresh, so the record holds good when rows are reordered, added or corrected.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.files import Versioned
from p2padmm.base.text import counted
from p2padmm.data import budget
from p2padmm.data.frame import Condition
from p2padmm.data.site_rows import SiteRows
from p2padmm.data.spool import Scratch
from p2padmm.policy.record import AnswerRecord
from p2padmm.policy.request import Limits
from p2padmm.policy.rules import RowCount

RECORD_FORMAT = 1
# Some twenty thousand conditions of the usual length.
MAX_RECORD_BYTES = 2**20


class Subset(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """`places` pairs the condition's columns with their positions, if the request named the file's columns."""

    condition: str
    places: tuple[tuple[str, int], ...] = ()


class _Record(Versioned, forbid_unknown_fields=True):
    subsets: list[Subset]


def subset_record(path: Path) -> AnswerRecord:
    return AnswerRecord(path, _Record, RECORD_FORMAT, MAX_RECORD_BYTES, "subsets")


_IN, _UNDECIDED = 1, 2


def _too_near(other: str) -> str:
    return f"the subset differs by too few rows from {other}. Move its bounds further."


class SubsetClaim:
    """One request's subset. Judge its `counts`, and `enter` it before its answer leaves.

    `warn` is told of answered subsets that can no longer be put to the table. `by_place` says that the request named
    the file's columns.
    """

    def __init__(
        self,
        path: Path,
        table: SiteRows,
        subset: str,
        warn: Callable[[str], None] | None,
        *,
        by_place: bool = False,
    ) -> None:
        self._record, self._table, self._warn, self._by_place = subset_record(path), table, warn, by_place
        condition = table.condition(subset)
        self._own = Subset(subset, condition.places if self._by_place else ())
        # A byte for each row: 0, `_IN`, or `_UNDECIDED` for a gap.
        self._answers, self._selected = Scratch(budget.COLUMN_BYTES), 0
        for answers in map(condition.answers, condition.frames()):
            self._answers.append(np.where(np.isnan(answers), _UNDECIDED, answers == _IN).astype(np.uint8))
            self._selected += int(np.count_nonzero(answers == _IN))
        self._compared: set[Subset] = set()
        self._known = False

    def counts(self, limits: Limits) -> Iterator[RowCount]:
        left_out = self._answers.size - self._selected
        yield RowCount("min_cell", _too_near("all rows"), [left_out], limits.min_cell)
        yield RowCount("min_cell", _too_near("no rows at all"), [self._selected], limits.min_cell)
        # All rows, and none, need no entry. But what is all of them here may be few at another site.
        self._known = not (left_out and self._selected) and not limits.together
        with self._record.locked() as answered:
            counts = self._compare(answered, limits)
            if not self._known:
                self._record.text([*answered, self._own])
        yield from counts

    def enter(self, limits: Limits) -> None:
        """Another process may have answered a subset since this one was judged."""
        with self._record.locked() as answered:
            for count in self._compare([each for each in answered if each not in self._compared], limits):
                if count.is_thin:
                    raise count.breach()
            if not self._known:
                self._record.write([*answered, self._own])

    def _compare(self, subsets: list[Subset], limits: Limits) -> list[RowCount]:
        """Conditions on the same columns share a pass over the table."""
        groups, gaps = defaultdict[object, dict[Subset, Condition]](dict), dict[Subset, Integers]()
        for subset in subsets:
            with contextlib.suppress(BadInput):
                condition = self._table.condition(subset.condition, subset.places if self._by_place else ())
                groups[condition.columns][subset] = condition
        for conditions in groups.values():
            gaps |= self._compare_alike(conditions, limits.min_cell)
        if (lost := len({*subsets} - gaps.keys() - self._compared)) and self._warn:
            self._warn(
                f"{counted(lost, 'subset')} in {self._record.path.name} no longer fit this site's columns or values, "
                "so new subsets are not compared with them."
            )
        self._compared.update(subsets)
        # Rows that are in the record need no second entry, unless other sites' counts are to be added to these.
        self._known |= self._own in gaps if limits.together else any(not each[0] for each in gaps.values())
        others = ("a subset that it has answered", "the rows left out of a subset that it has answered")
        return [
            RowCount(
                "min_cell",
                _too_near(other),
                {repr(key): int(each[k]) for key, each in gaps.items()},
                limits.min_cell,
            )
            for k, other in enumerate(others)
        ]

    def _compare_alike(self, conditions: dict[Subset, Condition], fewest: int) -> dict[Subset, Integers]:
        """The `_gaps` of those that can be evaluated. The pass ends once all are far enough away."""
        gaps, near = {subset: np.zeros(2, np.int64) for subset in conditions}, dict(conditions)
        try:
            for frame in next(iter(conditions.values())).frames():
                for subset, condition in near.items():
                    try:
                        gaps[subset] += self._gaps(condition.answers(frame), frame.row_numbers[0])
                    except BadInput:
                        del gaps[subset]
                near = {key: each for key, each in near.items() if key in gaps and gaps[key].min() < fewest}
                if not near:
                    break
        except BadInput:
            return {subset: each for subset, each in gaps.items() if subset not in near}
        return gaps

    def _gaps(self, answers: Floats, first: int) -> tuple[int, int]:
        """In how many of these rows this subset differs from another, and from the rows that the other leaves out."""
        if first + len(answers) > self._answers.size:
            raise BadInput("The table has changed while it was being read.")
        own = self._answers.read(first, len(answers))
        differs = (own == _IN) != (answers == _IN)
        # A row with a gap is in neither half of any split by its column, and that alone is no reason to refuse.
        placed = (own != _UNDECIDED) | ~np.isnan(answers)
        return int(np.count_nonzero(differs)), int(np.count_nonzero(~differs & placed))
