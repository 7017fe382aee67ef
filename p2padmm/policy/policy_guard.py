"""The guard of a site that has a policy."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.data.site_rows import SiteRows
from p2padmm.data.source import Source
from p2padmm.data.spool import Series
from p2padmm.data.table import SiteTable
from p2padmm.design.counts import OwnColumns
from p2padmm.design.layout import Width
from p2padmm.design.survey import Survey
from p2padmm.formula.syntax import Expression
from p2padmm.policy.file import Policy
from p2padmm.policy.guard import Guard
from p2padmm.policy.inspection import Inspection, judge_description, judge_folds, vetted_values
from p2padmm.policy.request import Breach, judge_columns, judge_request
from p2padmm.policy.rules import judge_quantile
from p2padmm.policy.subsets import SubsetClaim
from p2padmm.settings import ModelOptions, Reading


class Passed(NamedTuple):
    """What an answer rests on, for the audit log."""

    columns: list[str]
    rows: int
    terms: int


class PolicyGuard(Guard, frozen=True, kw_only=True):
    """`record` is the path of the site's record of subsets."""

    policy: Policy
    site: str
    record: Path
    passed: Callable[[Passed], None] = lambda _: None

    @contextlib.contextmanager
    def refusing(self) -> Iterator[None]:
        """Round all work on rows. A fault is told without its row, which `log(age - 61)` could pick."""
        try:
            yield
        except Breach as breach:
            raise breach.refusal(self.site) from None
        except BadInput as fault:
            fault.amend(hides_row=True)
            raise

    def open(self, source: Source, model: ModelOptions) -> SiteTable:
        with self.refusing():
            judge_request(self.policy, model, masked=self.masked)
            table = SiteTable(source, model)
            judge_columns(self.policy, table.columns)
        return table

    def values(self, table: SiteTable, node: Expression) -> Series:
        with self.refusing():
            return vetted_values(self.policy, table, node)

    def survey(
        self, table: SiteTable, site: str, model: ModelOptions, on_rows: Callable[[int], None], width: Width
    ) -> Survey:
        with self.refusing():
            return super().survey(table, site, model, on_rows, width)

    def _judge(self, survey: Survey, model: ModelOptions) -> None:
        policy = self.policy
        table, inspection = survey.table, Inspection(policy, survey, model.family())
        inspection.judge()
        if model.l1 == "cv":
            judge_folds(policy, survey, model)
        if model.quantile is not None:
            judge_quantile(policy, model.quantile, inspection.rows)
        for transform in () if table.variables.learned else table.formula.to_learn:
            vetted_values(policy, table, transform.argument)
        if table.positive_seen:  # Which of the values occur is not told, since a single row may hold one.
            table.positive_seen.update(model.positive)
        self.passed(Passed(table.columns[:MAX_COLUMNS], inspection.rows, inspection.terms))

    def columns(self, table: SiteTable, reading: Reading) -> OwnColumns:
        with self.refusing():
            own = OwnColumns(table, reading)
            judge_description(self.policy, own)
        self._look_over(table.label, table.rows, 1, own.level_counts)
        self.passed(Passed(table.columns, table.rows, 0))
        return own

    def judge_subset(self, table: SiteRows, model: ModelOptions) -> Callable[[], None]:
        if model.subset is None:
            return lambda: None
        with self.refusing():
            claim = SubsetClaim(self.policy, self.record, table, model, self.warn or (lambda line: None))
            claim.judge()
        return self.refusing()(claim.enter)
