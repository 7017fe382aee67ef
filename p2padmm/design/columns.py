"""Columns as they stand, gaps and all: a site's first pass over them, and the levels and counts that it leads to."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Count, Floats, Integers
from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.data import budget
from p2padmm.data.frame import RowNumbers, cells
from p2padmm.data.levels import level_key
from p2padmm.data.spool import Spool, counted_in
from p2padmm.data.table import SiteTable
from p2padmm.design.census import SiteColumns, common_header, values
from p2padmm.design.codings import coding_labels, common_coding
from p2padmm.design.terms import LevelRank, level_term, pooled_levels, term_key
from p2padmm.formula.model import expand
from p2padmm.formula.specification import Specification
from p2padmm.results.model import Term
from p2padmm.results.result import SiteReport
from p2padmm.session import wire
from p2padmm.session.tally import Tally, held_by
from p2padmm.settings import Reading

MOST_GROUPS = 100
_ALL = Term("all")


class GappedRows(NamedTuple):
    """Some rows. A missing number is NaN, and a missing level has the code −1. `group` numbers their groups."""

    numbers: Floats
    codes: Integers
    group: Integers
    row_numbers: RowNumbers


def _cell(group: Term, term: Term = _ALL) -> str:
    """The name of the sum that counts a group's rows: all, those with a number in a column, or those of a level."""
    return f"cell {term_key(group)}\n\n{term_key(term)}"


def _refuse_many_groups(column: str, groups: int) -> None:
    if groups > MOST_GROUPS:
        raise BadInput(f"--by {column} makes more than {MOST_GROUPS} groups, which is the limit. Merge some.")


class ColumnLayout(Struct, frozen=True):
    """What the sites agree on, as the first of them spells it.

    `names` are the columns that were asked for. `numeric` are those of numbers, and `levels` has the others, and `by`.
    The levels of the columns in `exact` are compared as written. `min_cell` is the strictest of the sites that count
    all sites' rows together, or 0.
    """

    names: tuple[str, ...]
    numeric: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    exact: tuple[str, ...]
    by: str | None
    min_cell: Count

    def __post_init__(self) -> None:
        if self.by is not None and self.by not in self.levels:
            raise ValueError("groups with no levels")

    @classmethod
    def of(
        cls, pooled: Tally, sites: Sequence[str], specification: Specification, min_cell: int
    ) -> "ColumnLayout":
        dot = tuple(common_header(pooled, sites).features)
        formula = expand(specification, dot)
        levels = pooled_levels(
            formula,
            values(pooled, "terms", Term),
            values(pooled, "ranks", LevelRank),
            {},
            {},
            contrasts=False,
        )
        if formula.by:
            _refuse_many_groups(formula.by.name, len(levels[formula.by.name]))
        return cls(
            tuple(each.name for each in formula.variables[: len(dot)]),
            tuple(each.name for each in formula.numeric),
            levels,
            common_coding(pooled, sites, dot, levels).exact_levels,
            formula.by.name if formula.by else None,
            min_cell,
        )

    @property
    def groups(self) -> tuple[str, ...]:
        """The levels of `by`. With none, all rows are one group."""
        return (_ALL.name,) if self.by is None else self.levels[self.by]


class CellCounts:
    """All sites' rows in each group, small counts included. Only the agent that adds them up sees these."""

    def __init__(self, pooled: Tally, layout: ColumnLayout) -> None:
        self.layout, self._sums = layout, pooled.sums
        self._groups = [_ALL] if layout.by is None else self._level_terms(layout.by)
        (self.sizes,) = self._table([_ALL])

    def of(self, column: str) -> Integers:
        """A column for each group, and a row for each level, or one row that counts the numbers that are present."""
        return self._table(
            [Term(column, column)] if column in self.layout.numeric else self._level_terms(column)
        )

    def _level_terms(self, column: str) -> list[Term]:
        return [
            level_term(column, level, column in self.layout.exact) for level in self.layout.levels[column]
        ]

    def _table(self, rows: Sequence[Term]) -> Integers:
        counts = [[round(self._sums.get(_cell(group, row), 0)) for group in self._groups] for row in rows]
        return np.array(counts, np.int64).reshape(len(rows), len(self._groups))


class PlainRows:
    """A site's rows once they are judged, some at a time, as often as they are needed.

    Their `numbers` are the layout's `numeric`, and their `codes` index its `levels`, alike at every site.
    `groups` is how many groups there are.
    """

    def __init__(self, layout: ColumnLayout, groups: int, parts: Callable[[], Iterable[GappedRows]]) -> None:
        self.layout, self.groups, self._parts = layout, groups, parts

    def __iter__(self) -> Iterator[GappedRows]:
        return iter(self._parts())


class OwnColumns:
    """A site's first pass over its selected rows. Their codes are its own, until the sites have agreed on levels."""

    def __init__(self, table: SiteTable) -> None:
        self.table, by = table, table.formula.by
        self._by = None if by is None else table.formula.levelled.index(by)
        self.parts = Spool(budget.HELD_BYTES, (self._grouped(*part) for part in table.with_gaps()))
        # The places of the columns of numbers that are too thin for their sums to open.
        self.blank: list[int] = []
        self._levels = [
            [level_term(column, level, column in table.exact) for level in levels]
            for column, levels in table.levels.items()
        ]
        self._groups = [_ALL] if self._by is None else self._levels[self._by]
        _refuse_many_groups(by.name if by else "", len(self._groups))

    def _grouped(self, numbers: Floats, codes: Integers, row_numbers: RowNumbers) -> GappedRows:
        group = np.zeros(len(codes), np.int64) if self._by is None else codes[:, self._by].copy()
        return GappedRows(numbers, codes, group, row_numbers)

    @cached_property
    def level_counts(self) -> dict[str, Integers]:
        counts = dict.fromkeys(self.table.categorical, np.zeros(0, np.int64))
        for rows in self.parts:
            for name, codes in zip(self.table.categorical, rows.codes.T, strict=True):
                counts[name] = counted_in(counts[name], codes[codes >= 0])
        return counts

    def _cell_counts(self) -> Iterator[tuple[Term, Term, int]]:
        """Each group with each numeric column and each level, and the rows behind them, if there are any."""
        terms = [[_ALL], *([Term(name, name)] for name in self.table.numeric), *self._levels]
        counts = Counter[tuple[int, int, int]]()
        for numbers, levels, group, _ in self.parts:
            # All rows, and the numbers that are present, are counted as if they were a level of code 0.
            for column, codes in enumerate([0 * group, *-np.isnan(numbers.T).astype(np.int64), *levels.T]):
                if (present := codes >= 0).any():
                    which, combinations = cells([group[present], codes[present]])
                    for (number, code), count in zip(combinations, np.bincount(which).tolist(), strict=True):
                        counts[number, column, code] += count
        for (number, column, code), count in counts.items():
            yield self._groups[number], terms[column][code], count

    def tally(self, me: int, site: str, reading: Reading) -> Tally:
        table = self.table
        labels: dict[str, dict[str, Any]] = {
            "header": SiteColumns("rows", list(table.dot)).label(),
            "terms": {term_key(term): wire.plain(term) for terms in self._levels for term in terms},
            "sites": {site: wire.plain(SiteReport(site, table.rows, table.dropped))},
            **coding_labels(table, reading, None),
        }
        sums = {_cell(group, term): float(count) for group, term, count in self._cell_counts()}
        return Tally(
            held_by(me, labels), sums | {"rows": float(table.rows), "rows dropped": float(table.dropped)}
        )

    def agreed(self, layout: ColumnLayout) -> PlainRows:
        """The rows, with the codes that all sites give their levels."""
        if (len(layout.numeric), len(layout.levels)) != (len(self.table.numeric), len(self._levels)):
            raise PeerFault("columns of the wrong shape")
        renumberings, blank = [], np.isin(range(len(layout.numeric)), self.blank)
        for (column, agreed), own in zip(layout.levels.items(), self.table.levels.values(), strict=True):
            exact = column in layout.exact
            numbers = {level_key(level, exact): number for number, level in enumerate(agreed)}
            # The last entry is that of the code −1.
            renumberings.append(np.array([*(numbers.get(level_key(level, exact), -1) for level in own), -1]))

        def renumbered(rows: GappedRows) -> GappedRows:
            codes = np.empty_like(rows.codes)
            for j, numbers in enumerate(renumberings):
                codes[:, j] = numbers[rows.codes[:, j]]
            shown = np.where(blank, np.nan, rows.numbers) if self.blank else rows.numbers
            return self._grouped(shown, codes, rows.row_numbers)

        return PlainRows(layout, len(layout.groups), lambda: map(renumbered, self.parts))
