"""Putting the rules on rows to the design matrix, the target and all else that a site's sums are made of."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats, Integers
from p2padmm.data import budget
from p2padmm.data.budget import slices
from p2padmm.data.frame import cells
from p2padmm.data.levels import level_key
from p2padmm.data.spool import Series, Spool, counted_in
from p2padmm.data.table import Batch
from p2padmm.design.columns import GappedRows, OwnColumns
from p2padmm.design.encoding import Encoder
from p2padmm.design.survey import Grouping, Survey
from p2padmm.design.terms import label, placing, term_key
from p2padmm.formula.model import Variable
from p2padmm.policy import rules
from p2padmm.policy.request import Limits
from p2padmm.policy.rules import Extremes, RowCount, columns_in
from p2padmm.settings import ModelOptions
from p2padmm.settings.conflicts import FEWEST_MASKED

# A first table may have so many thin levels in a column. The agent that adds up its counts does see theirs.
_THIN_LEVELS = 3


def _by_level(levels: Iterable[str], counts: Integers, exact: bool) -> dict[str, int]:
    return {level_key(level, exact): count for level, count in zip(levels, counts.tolist(), strict=False)}


def _as_code(x: Floats) -> Integers:
    """0, 1 and 2 as they are, and 3 for any other value."""
    return np.where((x == 0) | (x == 1) | (x == 2), x, 3).astype(np.int64)


# A model's complete rows.


class _Inspection:
    """A second pass over the surveyed rows, as `view` shows them. Those of weight 0 count only among the weights."""

    def __init__(
        self, limits: Limits, survey: Survey, view: Callable[[Batch], Batch] = lambda batch: batch
    ) -> None:
        self._limits, self._survey, self._table, self._view = limits, survey, survey.table, view
        self._design = Extremes(limits.min_cell, survey.columns)
        self._levels = [np.zeros(len(each), np.int64) for each in survey.table.levels.values()]
        self._pieces = Spool(budget.COLUMN_BYTES, self._read(map(view, survey.kept)))
        if survey.wide:
            from p2padmm.design.matrix import extreme_rows, gathered

            for rows in gathered(map(view, survey.kept), self._table, "", survey.terms, [*self._table.bulk]):
                self._design.add(extreme_rows(rows.design, max(limits.min_cell, 1)))
        self.rows = self._series("target").size()

    def _series(self, part: str) -> Series:
        return Series(lambda: (piece[part] for piece in self._pieces))

    def _read(self, batches: Iterable[Batch]) -> Iterator[dict[str, NDArray[Any]]]:
        """Gives each part of the model that is one column. Of the design, only its extremes are kept."""
        table, terms = self._table, self._survey.terms
        encoder = Encoder(table.variables, table.exact, [], placing(terms))
        for batch in batches:
            weighed = np.ones(len(batch.target), np.bool_) if batch.weights is None else batch.weights > 0
            encoded = encoder.encode(batch.numbers, batch.codes)
            for part in () if self._survey.wide else slices(len(weighed), len(terms) + 1):
                self._design.add(encoded.dense(part, len(terms) + 1)[weighed[part], :-1])
            for counts, codes in zip(self._levels, batch.codes[weighed].T, strict=True):
                counts += np.bincount(codes, minlength=len(counts))
            parts = {"target": batch.target, "offset": batch.offset, **batch.roles}
            piece = {name: values[weighed] for name, values in parts.items() if values is not None}
            yield piece if batch.weights is None else piece | {"weights": batch.weights.copy()}

    def counts(self, *, whole: bool = False) -> Iterator[RowCount]:
        """`whole` says that these are all the rows that count, and no group of them."""
        if not self._pieces:
            return
        limits, table, formula, family = self._limits, self._table, self._table.formula, self._survey.family
        vectors = {part: self._series(part) for part in self._pieces[0]}
        target, offset, weights = (vectors.pop(part, None) for part in ("target", "offset", "weights"))
        assert target is not None and formula.target is not None
        yield from rules.size(limits, self.rows, subset=formula.subset is not None)
        if weights is not None:
            yield from rules.weights(limits, weights, self.rows)
        if family.has_classes:
            classes = _by_level(table.target_levels, target.counts(), table.exact_classes)
            yield rules.levels(limits, classes, f"a class of {columns_in([formula.target])}")
        else:
            yield rules.column(limits, target, f"the target made of {columns_in([formula.target])}")
        for variable, counts in zip(formula.levelled, self._levels, strict=True):
            rows = _by_level(table.levels[variable.name], counts, variable.name in table.exact)
            yield rules.levels(limits, rows, f"a level of {columns_in([variable.node])}", variable.name)
            if whole:
                yield from rules.whole_site(limits, rows, columns_in([variable.node]), variable.name)
        yield from self._of_terms()
        for role, values in vectors.items():
            yield self._of_role(role, values)
        if offset is not None and self.rows:
            yield rules.column(limits, offset, f"the offset made of {columns_in(formula.offsets)}")
            above_0 = offset.map(np.ones_like) if weights is None else weights.map(lambda w: w[w > 0])
            yield from rules.offset(limits, offset, above_0, family)

    def _of_terms(self) -> Iterator[RowCount]:
        """In the formula's order, which unlike that of the design's columns is the same at every site."""
        limits, columns = self._limits, self._survey.terms
        own_cells, filled = self._design.cells(together=limits.together), self._design.other_than(0).tolist()
        if self._table.bulk:
            reason = rules.thin_term("one of the many columns", crossed=False)
            yield RowCount(
                "min_cell", reason, own_cells[len(columns) :, 0].tolist(), limits.min_cell, own=True
            )
        places = defaultdict(list)
        for j, column in enumerate(columns):
            places[column.column].append(j)
        for term in self._table.formula.terms:
            own, has_levels = places[label(term)], any(each.levelled for each in term)
            if has_levels and len(term) == 1:
                continue  # Its levels have been counted.
            reason = rules.thin_term(columns_in(each.node for each in term), crossed=len(term) > 1)
            # Other sites have other cells of an interaction, in which this site's rows are all 0.
            by_name = has_levels and limits.together
            rows = (
                {term_key(columns[j]): filled[j] for j in own} if by_name else own_cells[own].ravel().tolist()
            )
            yield RowCount("min_cell", reason, rows, limits.min_cell, label(term))
            if limits.together and len(term) > 1 and not all(each.levelled for each in term):
                yield RowCount(
                    "min_cell", reason, self._coded_cells(term), limits.min_cell, f"codes {label(term)}"
                )

    def _coded_cells(self, term: Sequence[Variable]) -> dict[str, int]:
        """The cells of an interaction in which a column of 0 and 1, or of 1 and 2, stands for levels.

        Its 0 has no column in the design, but that cell's figures follow from the others'. Where such a column has
        other values too, this site fills its cells, so that a small site's few values are not taken for codes.
        """
        table, formula, counts = self._table, self._table.formula, Counter[tuple[Any, ...]]()
        if any(len(each.parts) > 1 for each in term):
            return {}
        places = dict(
            zip(
                formula.numeric,
                accumulate((len(each.parts) for each in formula.numeric), initial=0),
                strict=False,
            )
        )
        for batch in map(self._view, self._survey.kept):
            codes = [
                batch.codes[:, formula.levelled.index(each)]
                if each.levelled
                else _as_code(batch.numbers[:, places[each]])
                for each in term
            ]
            if (
                weighed := np.ones(len(batch.target), np.bool_)
                if batch.weights is None
                else batch.weights > 0
            ).any():
                which, combinations = cells([each[weighed] for each in codes])
                counts.update(dict(zip(combinations, np.bincount(which).tolist(), strict=True)))
        seen = [{cell[j] for cell in counts} for j, each in enumerate(term) if not each.levelled]
        if not all(each <= {0, 1} or each <= {1, 2} for each in seen):
            choices = (
                [[code] if each.levelled else range(3) for each, code in zip(term, cell, strict=True)]
                for cell in counts
            )
            counts = Counter({cell: self._limits.min_cell for each in choices for cell in product(*each)})

        def name(each: Variable, code: int) -> str:
            return (
                level_key(table.levels[each.name][code], each.name in table.exact)
                if each.levelled
                else str(code)
            )

        return {repr([*map(name, term, cell)]): rows for cell, rows in counts.items()}

    def _of_role(self, role: str, values: Series) -> RowCount:
        if role == "strata":
            strata = zip(self._table.role_levels[role], values.counts().tolist(), strict=False)
            return rules.levels(self._limits, {repr(levels): rows for levels, rows in strata}, "a stratum")
        if role in self._table.role_levels:
            return rules.clusters(self._limits, values.counts())._replace(tag=role)
        return rules.column(self._limits, values, f"the column of {role}")


def of_model(
    limits: Limits, survey: Survey, model: ModelOptions, groupings: Iterable[Grouping[Batch]]
) -> Iterator[RowCount]:
    table, rows = survey.table, survey.weighed
    yield from _Inspection(limits, survey).counts(whole=True)
    yield rules.terms(limits, survey.coefficients, rows)
    if table.formula.roles.keys() & {"weights", "trials"} and (limits.together or rows < table.rows):
        # The levels of rows that have no weight are sent all the same, as the names of sums that are 0.
        for count in _Inspection(
            limits, survey, lambda batch: batch._replace(weights=None, offset=None)
        ).counts():
            yield count._replace(tag=f"unweighted {count.tag}")
    for grouping in groupings:
        for group in range(grouping.groups):
            yield from _of_group(limits, survey, grouping, group)
    if model.quantile is not None:
        yield rules.quantile(limits, model.quantile, rows)
    for transform in () if table.variables.learned else table.formula.to_learn:
        yield rules.argument(limits, table.column(transform.argument), transform.argument)


def _of_group(limits: Limits, survey: Survey, grouping: Grouping[Batch], group: int) -> Iterator[RowCount]:
    """All the model's sums open for each group, so its rows are held to the rules as the whole table's are."""
    inspection, reason = (
        _Inspection(limits, survey, partial(_only_group, grouping, group)),
        _thin_group(grouping),
    )
    for count in inspection.counts():
        yield count._replace(reason=reason, tag=f"{group} {count.reason} {count.tag}")
    if limits.together:  # And it must have rows of enough sites for the masks to hide each one's sums.
        yield RowCount("masked", reason, [min(inspection.rows, 1)], FEWEST_MASKED, str(group))


def _only_group(grouping: Grouping[Batch], group: int, batch: Batch) -> Batch:
    inside = grouping.of(batch) == group
    return batch._replace(weights=inside * (1.0 if batch.weights is None else batch.weights))


def _thin_group(grouping: Grouping[Any]) -> str:
    return f"{grouping.one} singles out too few rows. {grouping.remedy}"


# Columns as they stand. Only counts and each column's own sums open, so a group needs only `min_cell` rows.


def of_columns(limits: Limits, own: OwnColumns, *, withholds: bool) -> Iterator[RowCount]:
    """The groups of --by are levels like any others. `withholds` says that the analysis hides thin cells itself."""
    table, lenient = own.table, withholds and limits.together
    yield from rules.size(limits, table.rows, subset=table.formula.subset is not None)
    for name, counts in own.level_counts.items():
        rows = _by_level(table.levels[name], counts, name in table.exact)
        yield rules.levels(limits, rows, f"a level of {name!r}")._replace(
            spare=_THIN_LEVELS if lenient else 0
        )
        yield from rules.whole_site(limits, rows, repr(name))
    by = table.formula.by
    groups, exact = (table.levels[by.name], by.name in table.exact) if by else (["all"], False)
    present = _group_counts(own.parts, len(groups), len(table.numeric))[1:]
    for j, name in enumerate(table.numeric):
        if not lenient:
            reason = f"too few rows have a value of {name!r}. Leave it out, or use fewer groups."
            yield RowCount("min_cell", reason, _by_level(groups, present[j], exact), limits.min_cell)
        values = (part.numbers[:, j] for part in own.parts)
        count = rules.column(limits, (x[~np.isnan(x)] for x in values), f"the column {name!r}")
        yield count._replace(column=j) if lenient else count


def of_groups(
    limits: Limits, parts: Iterable[GappedRows], numeric: Sequence[str], grouping: Grouping[GappedRows]
) -> Iterator[RowCount]:
    """One for each group of a further split, tagged with its number."""
    for group, rows in enumerate(_group_counts(parts, grouping.groups, len(numeric)).T.tolist()):
        yield RowCount("min_cell", _thin_group(grouping), rows, limits.min_cell, str(group))


def _group_counts(parts: Iterable[GappedRows], groups: int, columns: int) -> Integers:
    """Each group's rows, and then for each column of numbers those that have a value."""
    counts = np.zeros((1 + columns, groups), np.int64)
    for rows in parts:
        for j, present in enumerate([slice(None), *~np.isnan(rows.numbers.T)]):
            counts[j] = counted_in(counts[j], rows.group[present])
    return counts
