"""What a site refuses to reveal, whatever a job or a request says. `Table` puts all rows to it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.text import counted, listing
from p2padmm.data.site_rows import SiteRows
from p2padmm.data.spool import Series
from p2padmm.data.table import Batch
from p2padmm.design.survey import Grouping, Survey
from p2padmm.formula.syntax import Expression
from p2padmm.policy import request
from p2padmm.settings import ModelOptions

if TYPE_CHECKING:
    from p2padmm.design.columns import GappedRows, OwnColumns
    from p2padmm.policy.file import Policy

_FEW_ROWS = 10
_ROWS_FOR_A_COLUMN = 3
_RARE_LEVEL = 2


class Passed(NamedTuple):
    """What an answer rests on, for the audit log."""

    columns: list[str]
    rows: int
    terms: int


def _identifying(counts: Integers) -> bool:
    """Whether most rows have a value of their own, or among many values one that only a second row shares."""
    rare = _RARE_LEVEL if len(counts) >= _FEW_ROWS else 1
    return len(counts) > 2 and 2 * int(counts[counts <= rare].sum()) > int(counts.sum())


class Guard(Struct, frozen=True):
    """One site's rules. Each `judge_` method raises if they are broken, and is called within `refusing`.

    `min_rows` always applies. `warn` is given for a site among strangers, which also refuses levels that look like
    ids. A `policy` adds its own rules, whose code loads only then. It comes with the `site`'s name, for refusals,
    and the path of its `record` of subsets. `passed` hears what the policy has allowed. `masked` is whether the fit is.
    """

    min_rows: int = 0
    warn: Callable[[str], None] | None = None
    masked: bool = False
    policy: "Policy | None" = None
    site: str = ""
    record: Path | None = None
    passed: Callable[[Passed], None] | None = None
    # A node's. It returns if the steward has approved these, and else ends the request as pending.
    approve: Callable[[Sequence[request.Concern]], None] | None = None

    @contextlib.contextmanager
    def refusing(self) -> Iterator[None]:
        """Round all work on rows. Under a policy a fault is told without its row, which `log(age - 61)` could pick."""
        try:
            yield
        except request.Breach as breach:
            raise breach.refusal(self.site) from None
        except BadInput as fault:
            if self.policy:
                fault.amend(hides_row=True)
            raise

    # Before any row is read.

    def judge_request(self, named: Iterable[str], *, event_times: bool) -> None:
        if self.policy:
            request.judge_request(self.policy, named, masked=self.masked, event_times=event_times)

    def judge_header(self, used: Iterable[str]) -> None:
        if self.policy:
            request.judge_columns(self.policy, used)

    # After the first pass.

    def judge_model(self, survey: Survey, model: ModelOptions, groupings: Sequence[Grouping[Batch]]) -> None:
        """Complete rows, as the design matrix, the target and the weights that they come to."""
        if self.policy:
            from p2padmm.policy.inspection import judge_model

            self._pass(survey.table, *judge_model(self.policy, survey, model, groupings))
        counts = survey.level_counts | survey.class_counts
        self._look_over(survey.table.label, survey.effective_rows, survey.columns, counts)
        for grouping in groupings if survey.effective_rows else ():
            self._require_rows_in_each(survey, grouping)

    def judge_columns(self, own: "OwnColumns") -> None:
        """Columns as they stand, gaps and all."""
        if self.policy:
            from p2padmm.policy.inspection import judge_columns

            judge_columns(self.policy, own)
        self._look_over(own.table.label, own.table.rows, 1, own.level_counts)
        self._pass(own.table, own.table.rows, 0)

    def judge_groups(
        self, parts: Iterable["GappedRows"], numeric: Sequence[str], grouping: Grouping[Any]
    ) -> None:
        """A further split of such columns, whose `parts` have its groups."""
        if self.policy:
            from p2padmm.policy.inspection import judge_groups

            judge_groups(self.policy, parts, numeric, grouping)

    def judge_values(self, values: Series, node: Expression) -> None:
        """An expression's values, whose sums a transform is about to pool."""
        if self.policy:
            from p2padmm.policy.rules import judge_argument

            judge_argument(self.policy, values, node)

    def judge_subset(self, table: SiteRows, subset: str, *, by_place: bool) -> Callable[[], None]:
        """It gives what records the subset as answered. `by_place` says that the request named the file's columns."""
        if not self.policy:
            return lambda: None
        from p2padmm.policy.subsets import SubsetClaim

        assert self.record is not None, "a policy comes with a record"
        claim = SubsetClaim(self.policy, self.record, table, subset, self.warn, by_place=by_place)
        claim.judge()
        return claim.enter

    def _pass(self, table: SiteRows, rows: int, terms: int) -> None:
        if self.passed:
            self.passed(Passed(table.columns[:MAX_COLUMNS], rows, terms))

    # The rules that hold with no policy too.

    def _require_rows_in_each(self, survey: Survey, grouping: Grouping[Batch]) -> None:
        """Each group's sums open, so each must have rows enough to hide one, and under masks rows of every site."""
        counts = np.zeros(grouping.groups, np.int64)
        for batch in survey.kept:
            codes = grouping.of(batch)
            counted_rows = codes >= 0 if batch.weights is None else (codes >= 0) & (batch.weights > 0)
            counts += np.bincount(codes[counted_rows], minlength=grouping.groups)
        if counts.min() < max(self.min_rows, self.masked):
            rule, one = "its --min-rows" if self.min_rows else "--masked", grouping.one
            raise BadInput(
                f"{one[0].upper()}{one[1:]} has fewer of its rows than {rule} needs. {grouping.remedy}"
            )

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
