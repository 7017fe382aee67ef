"""The rule against differencing: two answers must not rest on nearly the same rows.

A site keeps a record of the subsets that it has answered. That holds their conditions, and nothing of any row. Each is
put to the table afresh, so the record holds good when rows are reordered, added or corrected.
"""

import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.base.files import (
    Versioned,
    alone_with,
    decode_versioned,
    sync_folder,
    unreadable,
    write_atomically,
)
from p2padmm.base.text import counted
from p2padmm.data import budget
from p2padmm.data.frame import Condition
from p2padmm.data.site_rows import SiteRows
from p2padmm.data.spool import Scratch
from p2padmm.policy.file import Policy
from p2padmm.policy.request import Breach

RECORD_FORMAT = 1
# Some twenty thousand conditions of the usual length.
MAX_RECORD_BYTES = 2**20


class Subset(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """`places` pairs the condition's columns with their positions, if the request named the file's columns."""

    condition: str
    places: tuple[tuple[str, int], ...] = ()


class _Record(Versioned, forbid_unknown_fields=True):
    subsets: list[Subset]


def record_path(folder: Path, site: str) -> Path:
    return folder / f"{site}.subsets.json"


def read_record(path: Path) -> list[Subset]:
    if not os.path.lexists(path):
        return []
    try:
        text = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error, "record") from None
    remedy = "Restore it, or remove it to forget those subsets."
    return decode_versioned(path, text, _Record, RECORD_FORMAT, remedy).subsets


def record_text(path: Path, subsets: list[Subset]) -> bytes:
    """Nothing is ever dropped to make room."""
    text = msgspec.json.encode(_Record(RECORD_FORMAT, subsets)) + b"\n"
    if len(text) > MAX_RECORD_BYTES:
        raise BadInput(f"{path} is full. Review it, and remove it to forget those subsets.")
    return text


def write_record(path: Path, subsets: list[Subset]) -> None:
    """It is on the disk when this returns."""
    write_atomically(path.resolve(), record_text(path, subsets), private=True)
    sync_folder(path.resolve().parent)


# The rule.

_IN, _UNDECIDED = 1, 2


def _too_near(other: str) -> Breach:
    return Breach("min_cell", f"the subset differs by too few rows from {other}. Move its bounds further.")


class SubsetClaim:
    """One request's subset. `judge` it, and `enter` it before its answer leaves.

    `warn` is told of answered subsets that can no longer be put to the table.
    """

    def __init__(
        self,
        policy: Policy,
        path: Path,
        table: SiteRows,
        subset: str,
        warn: Callable[[str], None] | None,
        *,
        by_place: bool = False,
    ) -> None:
        self._fewest, self._path, self._table, self._warn = policy.min_cell, path, table, warn
        self._by_place = by_place
        condition = table.condition(subset)
        self._own = Subset(subset, condition.places if self._by_place else ())
        # A byte for each row: 0, `_IN`, or `_UNDECIDED` for a gap.
        self._answers, self._selected = Scratch(budget.COLUMN_BYTES), 0
        for answers in map(condition.answers, condition.frames()):
            self._answers.append(np.where(np.isnan(answers), _UNDECIDED, answers == _IN).astype(np.uint8))
            self._selected += int(np.count_nonzero(answers == _IN))
        self._compared: set[Subset] = set()
        # Whether the record has these very rows already. All rows, and none, need no entry.
        self._known = self._selected in (0, self._answers.size)

    def judge(self) -> None:
        with self._record() as answered:
            if not self._known:
                record_text(self._path, [*answered, self._own])

    def enter(self) -> None:
        """Another process may have answered a subset since it was judged."""
        with self._record() as answered:
            if not self._known:
                write_record(self._path, [*answered, self._own])

    @contextlib.contextmanager
    def _record(self) -> Iterator[list[Subset]]:
        """The record, under its lock, once this subset is seen to keep its distance from all in it."""
        for rows, other in (
            (self._answers.size - self._selected, "all rows"),
            (self._selected, "no rows at all"),
        ):
            if 0 < rows < self._fewest:
                raise _too_near(other)
        try:
            with alone_with(self._path):
                answered = read_record(self._path)
                self._compare(each for each in answered if each not in self._compared)
                self._compared.update(answered)
                yield answered
        except BadInput as fault:
            reason = "it cannot keep its record of answered subsets. Leave out --subset until that is mended."
            raise Breach("min_cell", reason, private=fault.message) from None

    def _compare(self, subsets: Iterable[Subset]) -> None:
        """Conditions on the same columns share a pass over the table."""
        groups, lost = defaultdict[object, list[Condition]](list), 0
        for subset in subsets:
            try:
                condition = self._table.condition(subset.condition, subset.places if self._by_place else ())
                groups[condition.columns].append(condition)
            except BadInput:
                lost += 1
        lost += sum(map(self._compare_alike, groups.values()))
        if lost and self._warn:
            self._warn(
                f"{counted(lost, 'subset')} in {self._path.name} no longer fit this site's columns or values, so "
                "new subsets are not compared with them."
            )

    def _compare_alike(self, conditions: list[Condition]) -> int:
        """Gives the number that cannot be evaluated. The pass ends once all are far enough away."""
        near, lost = {condition: np.zeros(2, np.int64) for condition in conditions}, 0
        try:
            for frame in conditions[0].frames():
                for condition, gaps in list(near.items()):
                    try:
                        gaps += self._gaps(condition.answers(frame), frame.row_numbers[0])
                    except BadInput:
                        lost += 1
                        del near[condition]
                near = {condition: gaps for condition, gaps in near.items() if gaps.min() < self._fewest}
                if not near:
                    break
        except BadInput:
            return lost + len(near)
        for from_same, from_rest in near.values():
            if 0 < from_same < self._fewest:
                raise _too_near("a subset that it has answered")
            if 0 < from_rest < self._fewest:
                raise _too_near("the rows left out of a subset that it has answered")
            self._known |= not from_same
        return lost

    def _gaps(self, answers: Floats, first: int) -> tuple[int, int]:
        """In how many of these rows this subset differs from another, and from the rows that the other leaves out."""
        if first + len(answers) > self._answers.size:
            raise BadInput("The table has changed while it was being read.")
        own = self._answers.read(first, len(answers))
        differs = (own == _IN) != (answers == _IN)
        # A row with a gap is in neither half of any split by its column, and that alone is no reason to refuse.
        placed = (own != _UNDECIDED) | ~np.isnan(answers)
        return int(np.count_nonzero(differs)), int(np.count_nonzero(~differs & placed))
