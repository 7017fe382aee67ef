"""What a site refuses to reveal, whatever a job or a request says. `Table` puts all rows to it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.text import counted, listing
from p2padmm.data.site_rows import SiteRows
from p2padmm.data.spool import Series
from p2padmm.data.table import Batch
from p2padmm.design.survey import Grouping, Survey
from p2padmm.formula.syntax import Expression
from p2padmm.policy import request
from p2padmm.policy.request import Limits
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import ModelOptions

if TYPE_CHECKING:
    from p2padmm.design.columns import OwnColumns, PlainRows
    from p2padmm.policy.file import Policy
    from p2padmm.policy.history import RowSketch
    from p2padmm.policy.rules import RowCount

_FEW_ROWS = 10
_ROWS_FOR_A_COLUMN = 3
_RARE_LEVEL = 2


# The demand of a site that withholds whatever of its own could be worked out from the totals.
HIDE_OWN_FIGURES = "hide own figures"
# More terms for a row than any model has.
_ANY_TERMS = 1e9

# What the rules on rows count, under some limits.
Evidence: TypeAlias = "Callable[[Limits], list[RowCount]]"


def study_limits(session: Session) -> Limits | None:
    """The strictest of the sites that count all sites' rows together, as the last poll told them."""
    if "min_cell" not in (demands := session.demands):
        return None
    try:
        limits = Limits(
            int(demands["min_rows"]), int(demands["min_cell"]), -demands["-max_terms_per_row"], True
        )
    except KeyError:
        raise PeerFault("some of a policy's limits, without the rest") from None
    if min(limits.min_rows, limits.min_cell) < 0 or limits.max_terms_per_row <= 0:
        raise PeerFault("limits that no policy has")
    return limits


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
    and the `folder` of its records. `passed` hears what the policy has allowed. `masked` is whether the fit is.
    """

    min_rows: int = 0
    warn: Callable[[str], None] | None = None
    masked: bool = False
    policy: "Policy | None" = None
    site: str = ""
    folder: Path = Path()
    passed: Callable[[Passed], None] | None = None
    # A node's. It returns if the steward has approved these, and else ends the request as pending.
    approve: Callable[[Sequence[request.Concern]], None] | None = None
    # Where a plan is tried out: the rows of its analyses so far, which count as answered.
    planned: "list[RowSketch] | None" = None

    @property
    def counts_together(self) -> bool:
        return self.masked and self.policy is not None and self.policy.count == "study"

    @property
    def limits(self) -> Limits | None:
        if (policy := self.policy) is None:
            return None
        thresholds = policy.min_rows, policy.min_cell, policy.max_terms_per_row
        return Limits(*thresholds, self.counts_together, policy.guards_own_figures)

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

    def judge_site_figures(self) -> None:
        if self.policy and not self.policy.site_figures:
            reason = (
                "the result would show its own figures. Its steward can allow that, in a policy of format 2."
            )
            raise request.Breach("site_figures", reason, of_rows=False)

    # After the first pass. Each gives the evidence, for `judge_together`.

    def judge_model(
        self, survey: Survey, model: ModelOptions, groupings: Sequence[Grouping[Batch]]
    ) -> Evidence:
        """Complete rows, as the design matrix, the target and the weights that they come to."""

        def counts(limits: Limits) -> "Iterable[RowCount]":
            from p2padmm.policy.inspection import of_model

            return of_model(limits, survey, model, groupings)

        table, evidence = survey.table, self._judge(counts)
        if self.policy:
            if (
                self.masked
                and self.policy.guards_own_figures
                and len(table.role_levels.get("cluster", ())) == 1
            ):
                raise request.Breach(
                    "site_figures",
                    "all its rows are one cluster or group, so the result would show its own sums. Use a column that "
                    "has several values at each site.",
                )
            if table.positive_seen:  # Which of the values occur is not told, since a single row may hold one.
                table.positive_seen.update(model.positive)
            self._pass(table, survey.weighed, survey.coefficients)
        levels = survey.level_counts | survey.class_counts
        self._look_over(table.label, survey.effective_rows, survey.columns, levels)
        for grouping in groupings if survey.effective_rows else ():
            self._require_rows_in_each(survey, grouping)
        return evidence

    def judge_columns(self, own: "OwnColumns", *, withholds: bool) -> Evidence:
        """Columns as they stand, gaps and all."""

        def counts(limits: Limits) -> "Iterable[RowCount]":
            from p2padmm.policy.inspection import of_columns

            return of_columns(limits, own, withholds=withholds)

        evidence = self._judge(counts)
        self._look_over(own.table.label, own.table.rows, 1, own.level_counts)
        self._pass(own.table, own.table.rows, 0)
        return evidence

    def judge_groups(self, rows: "PlainRows", grouping: Grouping[Any]) -> Evidence:
        """A further split of such columns, whose groups the `rows` have."""
        from p2padmm.policy.inspection import of_groups

        return self._judge(lambda limits: of_groups(limits, rows, rows.layout.numeric, grouping))

    def judge_values(self, values: Series, node: Expression) -> Evidence:
        """An expression's values, whose sums a transform is about to pool."""
        from p2padmm.policy.rules import argument

        return self._judge(lambda limits: [argument(limits, values, node)])

    def judge_history(self, own: "Survey | OwnColumns") -> tuple[Evidence, Callable[[], None]]:
        """The rows against those of earlier answers. It also gives what records them as answered."""
        if not (self.policy and (limits := self.limits)):
            return lambda _: [], lambda: None
        from p2padmm.policy.history import RowClaim
        from p2padmm.policy.subsets import SubsetClaim

        wanted, subset, rows = own.table.specification, None, None
        if wanted.subset is not None:
            path = self.folder / f"{self.site}.subsets.json"
            subset = SubsetClaim(path, own.table, wanted.subset, self.warn, by_place=bool(wanted.header))
        evidence = self._judge(subset.counts if subset else lambda _: [])
        if self.policy.approval != "none":
            rows = RowClaim(own, limits.min_cell, self.folder / f"{self.site}.rows.json")
            if (concerns := rows.concerns(self.planned or ())) and self.approve:
                self.approve(concerns)
            if self.planned is not None:
                self.planned.extend(rows.sketches)

        def enter() -> None:
            with self.refusing():
                if subset:
                    subset.enter(limits)
                if rows:
                    rows.enter()

        return evidence, enter

    def _judge(self, counts: "Callable[[Limits], Iterable[RowCount]]") -> Evidence:
        """Those that this site judges by itself. The rest are worked out once for each set of limits."""
        known: dict[Limits, list[RowCount]] = {}
        if limits := self.limits:
            known[limits] = []
            for count in counts(limits):
                if (count.stays_here or not limits.together) and count.is_thin and count.column is None:
                    raise count.breach()
                known[limits].append(count)
        return lambda limits: known[limits] if limits in known else [*counts(limits)]

    # With the other sites. Each takes these steps, with a policy or none.

    def demands(self) -> dict[str, float]:
        """For `Session.demand`. Of each, the largest is the strictest."""
        demands = {HIDE_OWN_FIGURES: 1.0} if self.policy and self.policy.guards_own_figures else {}
        if (limits := self.limits) and limits.together:
            most = min(limits.max_terms_per_row, _ANY_TERMS)
            demands |= {"min_rows": limits.min_rows, "min_cell": limits.min_cell, "-max_terms_per_row": -most}
        return demands

    def judge_together(self, session: Session, evidence: Evidence) -> "Steps[list[int]]":
        """If any site counts all sites' rows together, test them so. It gives the columns that are to be withheld."""
        if (limits := study_limits(session)) is None:
            return []
        from p2padmm.policy.together import thin_together

        limits = limits._replace(hides_own=bool(self.policy and self.policy.guards_own_figures))
        with self.refusing():
            counts = [count for count in evidence(limits) if not count.stays_here]
        if (thin := (yield from thin_together(session, counts))) is None:
            return []

        def refuse() -> None:
            with self.refusing():
                for count in thin if self.counts_together else ():
                    if count.column is None:
                        raise count.breach()

        yield from session.attempt(refuse)
        return [count.column for count in thin if count.column is not None]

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
        if counts.min() < max(self.min_rows, self.masked and not self.counts_together):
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
        # Among a few rows, most levels are rare. Counted together with other sites', they may be common.
        if self.warn is None or (self.counts_together and rows < _FEW_ROWS):
            return
        for column, counts in level_counts.items():
            if _identifying(counts) and self.counts_together:
                reason = f"most values of {column!r} are unique, or nearly, as ids are. Merge them, or leave it out."
                raise request.Breach("min_cell", reason)
            if _identifying(counts):
                raise BadInput(
                    f"{label}: most values of the categorical column {column!r} are unique, or nearly, as names "
                    "and ids are, and its levels would be sent to the other sites. Nothing was sent. Take it out "
                    "of the job's categorical and features, or if it is the target, choose another --loss.",
                    public=f"Most values of its categorical column {column!r} are unique, or nearly, as ids are.",
                )
        if self.counts_together:
            return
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
