"""What a site refuses to reveal, whatever a job or a request says."""

from collections.abc import Callable

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted, listing
from p2padmm.data.site_rows import SiteRows
from p2padmm.data.source import Source
from p2padmm.data.spool import Series
from p2padmm.data.table import SiteTable
from p2padmm.design.counts import OwnColumns
from p2padmm.design.layout import Width
from p2padmm.design.survey import Survey
from p2padmm.formula.syntax import Expression
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import ModelOptions, Reading

_FEW_ROWS = 10
_ROWS_FOR_A_COLUMN = 3
_RARE_LEVEL = 2


def _identifying(counts: Integers) -> bool:
    """Whether most rows have a value of their own, or among many values one that only a second row shares."""
    rare = _RARE_LEVEL if len(counts) >= _FEW_ROWS else 1
    return len(counts) > 2 and 2 * int(counts[counts <= rare].sum()) > int(counts.sum())


class Guard(Struct, frozen=True):
    """`warn` is given for a site among strangers. Without it, `min_rows` alone applies. `masked` is whether the fit is."""

    min_rows: int = 0
    warn: Callable[[str], None] | None = None
    masked: bool = False

    def open(self, source: Source, model: ModelOptions) -> SiteTable:
        return SiteTable(source, model)

    def values(self, table: SiteTable, node: Expression) -> Series:
        """An expression's values, for a transform that pools figures of them."""
        return table.column(node)

    def survey(
        self, table: SiteTable, site: str, model: ModelOptions, on_rows: Callable[[int], None], width: Width
    ) -> Survey:
        survey = Survey(table, model.family(), site, model.site_intercepts, on_rows, width)
        self._judge(survey, model)
        self._look_over(
            table.label, survey.effective_rows, survey.columns, survey.level_counts | survey.class_counts
        )
        return survey

    def _judge(self, survey: Survey, model: ModelOptions) -> None:
        """A policy has its say here."""

    def inspect_folds(self, survey: Survey, model: ModelOptions, *, masked: bool) -> None:
        """Each fold's sums open, so each must have rows enough to hide one, and rows of every site."""
        if model.l1 != "cv" or not survey.effective_rows:
            return
        counts = np.zeros(model.folds, np.int64)
        for batch in survey.kept:
            weighed = slice(None) if batch.weights is None else batch.weights > 0
            counts += np.bincount(np.asarray(batch.row_numbers)[weighed] % model.folds, minlength=model.folds)
        if counts.min() < max(self.min_rows, masked):
            rule = "its --min-rows" if self.min_rows else "--masked"
            raise BadInput(f"A fold of --l1 cv has fewer of its rows than {rule} needs. Use fewer --folds.")

    def columns(self, table: SiteTable, reading: Reading) -> OwnColumns:
        """For a description, what `survey` is for a fit."""
        own = OwnColumns(table, reading)
        self._look_over(table.label, table.rows, 1, own.level_counts)
        return own

    def judge_subset(self, table: SiteRows, model: ModelOptions) -> Callable[[], None]:
        """Refuse the model's subset, or give what records it as answered."""
        return lambda: None

    def clear_subset(self, session: Session, table: SiteRows, model: ModelOptions) -> Steps[None]:
        """Every site takes these steps, with a policy or none. Under masks, only a subset that all allow is recorded."""
        if model.subset is not None:
            record = yield from session.attempt(lambda: self.judge_subset(table, model))
            yield from session.attempt(record)

    def _look_over(self, label: str, rows: int, columns: int, level_counts: dict[str, Integers]) -> None:
        """`rows` is the effective count (Σw)²/Σw², since weights can single one row out."""
        have = f"{counted(rows, 'complete row')} (with weights, the effective count)"
        if 0 < rows < self.min_rows:
            raise BadInput(
                f"{label} has {have}, and --min-rows asks for {self.min_rows:,}. Nothing was sent. "
                "Add rows, or lower --min-rows.",
                public="It has fewer rows than its own --min-rows allows.",
            )
        if self.warn is None:
            return
        for column, counts in level_counts.items():
            if _identifying(counts):
                raise BadInput(
                    f"{label}: most values of the categorical column {column!r} are unique, or nearly, as names "
                    "and ids are, and its levels would be sent to the other sites. Nothing was sent. Take it out "
                    "of the job's categorical and features, or if it is the target, choose another --loss.",
                    public=f"Most values of its categorical column {column!r} are unique, or nearly, as ids are.",
                )
        if 0 < rows < max(_FEW_ROWS, _ROWS_FOR_A_COLUMN * columns):
            who = "the other sites, if they collude," if self.masked else "neighbours"
            self.warn(
                f"This site has only {have} for {counted(columns, 'column')}, too few rows for its sums to hide "
                f"them: {who} may reconstruct them. --min-rows N refuses to run."
            )
        elif rare := [column for column, counts in level_counts.items() if (counts <= _RARE_LEVEL).any()]:
            shown = "the totals show them if it is as rare elsewhere" if self.masked else "its sums show them"
            self.warn(
                f"Some level of {listing(rare)} has only one or two rows at this site, and {shown}. "
                "Merge rare levels to hide them."
            )
