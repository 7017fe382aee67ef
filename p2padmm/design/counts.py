"""The counts of a first table: a site's own, and the pooled ones less those that are withheld."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold
from p2padmm.data import budget
from p2padmm.data.frame import cells
from p2padmm.data.levels import level_key
from p2padmm.data.spool import Spool, counted_in
from p2padmm.data.table import SiteTable
from p2padmm.design.census import SiteColumns, common_header, values
from p2padmm.design.codings import coding_labels, common_coding
from p2padmm.design.quantiles import Samples
from p2padmm.design.small_cells import SMALLEST_CELL, withheld_cells, withheld_groups
from p2padmm.design.terms import level_term, pooled_levels, term_key
from p2padmm.formula.model import expand
from p2padmm.results.description import Described, Figures, Groups
from p2padmm.results.model import Term
from p2padmm.results.result import SiteReport
from p2padmm.session import wire
from p2padmm.session.tally import Tally, held_by
from p2padmm.settings import ModelOptions, Reading

MOST_GROUPS = 100
# Of one column's levels times the groups.
MOST_CELLS = 10_000
_ALL = Term("all")


class Counts(Struct):
    """The description, but for the means, spreads and quartiles, which are still None."""

    columns: dict[str, Described]
    by: Groups | None


def _cell(group: Term, term: Term = _ALL) -> str:
    """The name of the sum that counts a group's rows: all, those with a number in a column, or those of a level."""
    return f"cell {term_key(group)}\n\n{term_key(term)}"


class GappedRows(NamedTuple):
    """Some rows, gaps and all. `group` numbers their groups."""

    numbers: Floats
    codes: Integers
    group: Integers


class OwnColumns:
    """A site's selected rows."""

    def __init__(self, table: SiteTable, reading: Reading) -> None:
        self.table, self._reading, by = table, reading, table.formula.by
        at = None if by is None else table.formula.levelled.index(by)
        parts = (
            GappedRows(numbers, codes, np.zeros(len(codes), np.int64) if at is None else codes[:, at].copy())
            for numbers, codes in table.with_gaps()
        )
        self.parts = Spool(budget.HELD_BYTES, parts)
        self._levels = [
            [level_term(column, level, column in table.exact) for level in levels]
            for column, levels in table.levels.items()
        ]
        self.groups = [_ALL] if at is None else self._levels[at]
        _refuse_many_groups(by.name if by else "", len(self.groups))

    @cached_property
    def level_counts(self) -> dict[str, Integers]:
        counts = dict.fromkeys(self.table.categorical, np.zeros(0, np.int64))
        for rows in self.parts:
            for name, codes in zip(self.table.categorical, rows.codes.T, strict=True):
                counts[name] = counted_in(counts[name], codes[codes >= 0])
        return counts

    def cell_counts(self) -> Iterator[tuple[Term, Term, int]]:
        """Each group with each numeric column and each level, and the rows behind them, if there are any."""
        terms = [[_ALL], *([Term(name, name)] for name in self.table.numeric), *self._levels]
        counts = Counter[tuple[int, int, int]]()
        for numbers, levels, group in self.parts:
            for column, codes in enumerate([0 * group, *-np.isnan(numbers.T).astype(np.int64), *levels.T]):
                if (present := codes >= 0).any():
                    which, combinations = cells([group[present], codes[present]])
                    for (number, code), count in zip(combinations, np.bincount(which).tolist(), strict=True):
                        counts[number, column, code] += count
        for (number, column, code), count in counts.items():
            yield self.groups[number], terms[column][code], count

    def samples(self, wanted: Mapping[str, Sequence[str]]) -> Samples:
        """For each of these columns: its numbers in all rows, and then in each of its groups."""
        places = {fold(name): j for j, name in enumerate(self.table.numeric)}
        exact = any(term.exact for term in self.groups)
        codes = {level_key(term.level or "", exact): code for code, term in enumerate(self.groups)}

        def part(rows: GappedRows) -> Iterator[Floats]:
            for column, groups in wanted.items():
                x = rows.numbers[:, places[fold(column)]]
                x, group = x[~np.isnan(x)], rows.group[~np.isnan(x)]
                yield x
                yield from (x[group == codes.get(level_key(level, exact), -1)] for level in groups)

        number = sum(1 + len(groups) for groups in wanted.values())
        return Samples(number, lambda: ([*part(rows)] for rows in self.parts))

    def tally(self, me: int, site: str) -> Tally:
        table = self.table
        labels: dict[str, dict[str, Any]] = {
            "header": SiteColumns("rows", list(table.dot)).label(),
            "terms": {term_key(term): wire.plain(term) for terms in self._levels for term in terms},
            "sites": {site: wire.plain(SiteReport(site, table.rows, table.dropped))},
            **coding_labels(table, self._reading, None),
        }
        sums = {_cell(group, term): float(count) for group, term, count in self.cell_counts()}
        return Tally(
            held_by(me, labels), sums | {"rows": float(table.rows), "rows dropped": float(table.dropped)}
        )


def _refuse_many_groups(column: str, groups: int) -> None:
    if groups > MOST_GROUPS:
        raise BadInput(f"--by {column} makes more than {MOST_GROUPS} groups, which is the limit. Merge some.")


def _shown(count: Any, withheld: Any) -> int | None:
    return None if withheld else int(count)


def pooled_counts(pooled: Tally, sites: Sequence[str], options: ModelOptions) -> Counts:
    dot = tuple(common_header(pooled, sites).features)
    if pooled.sums["rows"] < SMALLEST_CELL:
        advice = "Check --subset." if options.subset else "Check the files."
        raise BadInput(f"The sites have fewer than {SMALLEST_CELL} rows to describe. {advice}")
    formula = expand(options.specification(), dot)
    levels = pooled_levels(formula, values(pooled, "terms", Term), {}, {})
    exact = common_coding(pooled, sites, dot, levels).exact_levels
    terms = {
        name: [level_term(name, level, name in exact) for level in each] for name, each in levels.items()
    }
    groups = [_ALL] if formula.by is None else terms[formula.by.name]
    _refuse_many_groups(options.by or "", len(groups))

    def table(rows: Sequence[Term]) -> Integers:
        counts = [[round(pooled.sums.get(_cell(group, row), 0)) for group in groups] for row in rows]
        return np.array(counts, np.int64).reshape(len(rows), len(groups))

    (sizes,) = table([_ALL])
    hidden, names = withheld_groups(sizes), [group.level or "" for group in groups]
    columns: dict[str, Described] = {}
    for variable in formula.variables[: len(dot)]:
        name = variable.name
        rows = terms[name] if variable.levelled else [Term(name, name)]
        if len(rows) * len(groups) > MOST_CELLS:
            raise BadInput(
                f"{name} has more than {MOST_CELLS:,} cells by {options.by}. Merge levels of either."
            )
        *each, overall = _figures(table(rows), sizes, hidden, levels[name] if variable.levelled else None)
        columns[name] = cast(Described, overall)
        if formula.by:
            columns[name]["by"] = dict(zip(names, each, strict=True))
    shown = {name: _shown(sizes[group], group in hidden) for group, name in enumerate(names)}
    return Counts(columns, Groups(column=formula.by.name, rows=shown) if formula.by else None)


def _figures(
    counts: Integers, sizes: Integers, hidden: list[int], levels: Sequence[str] | None
) -> Iterator[Figures]:
    """A column's in each group, and last in all. `counts` has a row for each level, or one for a column of numbers."""
    present = counts.sum(axis=0)
    hidden = withheld_groups(present, hidden)
    cells = withheld_cells(counts, hidden) if levels else None
    counts, sizes = np.column_stack([counts, counts.sum(axis=1)]), np.append(sizes, sizes.sum())
    for group, count in enumerate(counts.sum(axis=0).tolist()):
        withheld = group in hidden or 0 < count < SMALLEST_CELL
        figures = Figures(count=_shown(count, withheld), missing=_shown(sizes[group] - count, withheld))
        if levels is None:
            yield figures | {"mean": None, "sd": None, "quartiles": None, "quartile_bounds": None}
        else:
            each = [] if cells is None else map(_shown, counts[:, group], cells[:, group] | withheld)
            yield figures | {"counts": dict(zip(levels, each, strict=True))}
