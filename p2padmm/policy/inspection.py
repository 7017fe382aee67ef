"""Putting a policy's rules to the design matrix, the target and all else that a site's sums are made of."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Integers
from p2padmm.data import budget
from p2padmm.data.budget import slices
from p2padmm.data.spool import Series, Spool, counted_in
from p2padmm.data.table import Batch
from p2padmm.design.columns import GappedRows, OwnColumns
from p2padmm.design.encoding import Encoder
from p2padmm.design.survey import Grouping, Survey
from p2padmm.design.terms import feature_terms, label, placing
from p2padmm.families.family import Family
from p2padmm.policy import rules
from p2padmm.policy.file import Policy
from p2padmm.policy.request import Breach
from p2padmm.policy.rules import Extremes, columns_in
from p2padmm.settings import ModelOptions


class Inspection:
    """A second pass over the surveyed rows, as `view` shows them. Those of weight 0 count only among the weights."""

    def __init__(
        self, policy: Policy, survey: Survey, family: Family, view: Callable[[Batch], Batch] | None = None
    ) -> None:
        self._policy, self._survey, self._family, self._table = policy, survey, family, survey.table
        self._design = Extremes(policy.min_cell)
        self._levels = [np.zeros(len(each), np.int64) for each in survey.table.levels.values()]
        self._pieces = Spool(budget.COLUMN_BYTES, self._read(map(view, survey.kept) if view else survey.kept))
        if survey.wide:
            from p2padmm.design.matrix import extreme_rows, gathered

            batches = map(view, survey.kept) if view else survey.kept
            for rows in gathered(batches, self._table, "", survey.terms, [*self._table.bulk]):
                self._design.add(extreme_rows(rows.design, max(policy.min_cell, 1)))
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

    @property
    def terms(self) -> int:
        """The model's coefficients, for the levels and classes that this site has."""
        table, counts = self._table, self._survey.level_counts
        levels = {name: each[: len(counts[name])] for name, each in table.levels.items()}
        intercept = table.formula.intercept and "time" not in table.formula.roles
        columns = (
            intercept
            + len(feature_terms(table.formula, levels, table.exact, (), self._survey.width.check))
            + len(table.bulk)
        )
        return columns * max(len(table.target_levels) - 1, 1)

    def judge(self) -> None:
        """Raises `Breach`."""
        self.judge_rows()
        rules.judge_terms(self._policy, self.terms, self.rows)
        if self.rows < self._table.rows:
            # The levels of rows that have no weight are sent all the same, as the names of sums that are 0.
            Inspection(self._policy, self._survey, self._family, _unweighted).judge()

    def judge_rows(self) -> None:
        if not self._pieces:
            return
        policy, formula = self._policy, self._table.formula
        vectors = {part: self._series(part) for part in self._pieces[0]}
        target, offset, weights = (vectors.pop(part, None) for part in ("target", "offset", "weights"))
        assert target is not None and formula.target is not None
        rules.judge_size(policy, self.rows)
        if weights is not None:
            rules.judge_weights(policy, weights)
            rules.judge_column(policy, weights, "the column of weights or trials")
        if self._family.has_classes:
            rules.judge_levels(policy, target.counts(), f"a class of {columns_in([formula.target])}")
        else:
            rules.judge_column(policy, target, f"the target made of {columns_in([formula.target])}")
        self._judge_design()
        rules.judge_roles(policy, vectors)
        if offset is not None and self.rows:
            rules.judge_column(policy, offset, f"the offset made of {columns_in(formula.offsets)}")
            above_0 = offset.map(np.ones_like) if weights is None else weights.map(lambda w: w[w > 0])
            rules.judge_offset(policy, offset, above_0, self._family)

    def _judge_design(self) -> None:
        formula = self._table.formula
        for variable, counts in zip(formula.levelled, self._levels, strict=True):
            rules.judge_levels(self._policy, counts, f"a level of {columns_in([variable.node])}")
        terms, found = self._survey.terms, np.flatnonzero(self._design.thin())
        if found.max(initial=-1) >= len(terms):
            raise rules.thin_term("one of the many columns", crossed=False)
        if thin := {terms[j].column for j in found}:
            # The first in the formula's order, which unlike the rows' is the same at every site.
            term = next(each for each in formula.terms if label(each) in thin)
            raise rules.thin_term(columns_in(each.node for each in term), crossed=len(term) > 1)


def _unweighted(batch: Batch) -> Batch:
    return batch._replace(weights=None, offset=None)


def judge_model(
    policy: Policy, survey: Survey, model: ModelOptions, groupings: Iterable[Grouping[Batch]]
) -> tuple[int, int]:
    """It gives the rows and the terms that an answer will rest on."""
    table, family = survey.table, model.family()
    inspection = Inspection(policy, survey, family)
    inspection.judge()
    # All the model's sums open for each group, so its rows are held to the rules as a whole site's are.
    for grouping in groupings:
        try:
            for group in range(grouping.groups):
                Inspection(policy, survey, family, partial(_only_group, grouping, group)).judge_rows()
        except Breach as breach:
            raise _thin_group(grouping, breach.rule) from None
    if model.quantile is not None:
        rules.judge_quantile(policy, model.quantile, inspection.rows)
    for transform in () if table.variables.learned else table.formula.to_learn:
        rules.judge_argument(policy, table.column(transform.argument), transform.argument)
    if table.positive_seen:  # Which of the values occur is not told, since a single row may hold one.
        table.positive_seen.update(model.positive)
    return inspection.rows, inspection.terms


def _only_group(grouping: Grouping[Batch], group: int, batch: Batch) -> Batch:
    return batch._replace(
        weights=(grouping.of(batch) == group) * (1.0 if batch.weights is None else batch.weights)
    )


def _thin_group(grouping: Grouping[Any], rule: str) -> Breach:
    return Breach(rule, f"{grouping.one} singles out too few rows. {grouping.remedy}")


# Columns as they stand. Only counts and each column's own sums open, so a group needs only `min_cell` rows.


def judge_columns(policy: Policy, own: OwnColumns) -> None:
    """The groups of --by are levels like any others."""
    rules.judge_size(policy, own.table.rows)
    for name, counts in own.level_counts.items():
        rules.judge_levels(policy, counts, f"a level of {name!r}")
    _, present = _group_counts(own.parts, len(own.table.numeric))
    extremes = [Extremes(policy.min_cell) for _ in own.table.numeric]
    for rows in own.parts:
        for each, x in zip(extremes, rows.numbers.T, strict=True):
            each.add(x[~np.isnan(x), None])
    for j, name in enumerate(own.table.numeric):
        rules.judge_present(policy, present[j], repr(name))
        if extremes[j].thin().any():
            raise rules.thin_column(f"the column {name!r}")


def judge_groups(
    policy: Policy, parts: Iterable[GappedRows], numeric: Sequence[str], grouping: Grouping[GappedRows]
) -> None:
    sizes, present = _group_counts(parts, len(numeric))
    if any(rules.has_thin_level(counts, policy.min_cell) for counts in (sizes, *present)):
        raise _thin_group(grouping, "min_cell")


def _group_counts(parts: Iterable[GappedRows], columns: int) -> tuple[Integers, list[Integers]]:
    """Each group's rows, and for each column of numbers those that have a value."""
    sizes, present = np.zeros(0, np.int64), [np.zeros(0, np.int64)] * columns
    for rows in parts:
        sizes = counted_in(sizes, rows.group)
        present = [
            counted_in(each, rows.group[~np.isnan(x)])
            for each, x in zip(present, rows.numbers.T, strict=True)
        ]
    return sizes, present
