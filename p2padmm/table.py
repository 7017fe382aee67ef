"""A site's table as an analysis gets it: the only path from rows to sums, with the site's guard on it.

An analysis says which columns it wants, and the table then does the same for all:

1. It reads them. The guard judges the request, the header, the rows and each grouping of them.
2. It has the rows compared with earlier answers', and counted over all sites if a policy asks for that. They are
   recorded once every site allows them.
3. It pools the figures that transforms such as `scale` need, and has the columns that they make judged too.
4. It takes the census, in the same pass of the tree in which the sites agree on levels. If some sites' files have
   value labels for others' bare codes, all adopt them and begin again, before any masked sum has opened.

Only then does it hand out rows, and nothing that it hands out leads back to the file.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from msgspec import Struct, structs

from p2padmm.base.arrays import Floats, Integers, nothing
from p2padmm.base.compact import names_in_runs
from p2padmm.base.errors import BadInput, JointStop
from p2padmm.base.limits import MAX_COLUMNS
from p2padmm.base.text import counted, fold, listing
from p2padmm.data import budget
from p2padmm.data.roles import names_in
from p2padmm.data.source import Source
from p2padmm.data.spool import Scratch, Series, Spool
from p2padmm.data.table import Batch, SiteTable
from p2padmm.design.census import CensusTaker
from p2padmm.design.codings import (
    ValueLabel,
    adoption_warnings,
    coding_reveals,
    coding_warnings,
    labels_to_adopt,
    relabelled,
)
from p2padmm.design.columns import CellCounts, ColumnLayout, GappedRows, OwnColumns, PlainRows
from p2padmm.design.design import Design, make_design, refuse_misfit
from p2padmm.design.disagreements import ColumnFigures, Pooled, SiteProfile, flag_warnings
from p2padmm.design.encoding import Block, encode, fold_of
from p2padmm.design.layout import DesignColumns, Width, wide_layout
from p2padmm.design.learning import learn
from p2padmm.design.moments import Moments
from p2padmm.design.survey import Grouping, Survey
from p2padmm.design.terms import product_keys
from p2padmm.formula.specification import SITE, Specification
from p2padmm.formula.syntax import Expression
from p2padmm.formula.transforms import transform_of
from p2padmm.policy.guard import HIDE_OWN_FIGURES, Evidence, Guard, Passed, study_limits
from p2padmm.results.model import Term
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.session.tally import Tally, held_by
from p2padmm.settings import ModelOptions

__all__ = [
    "DesignRows",
    "Grouping",
    "ModelColumns",
    "PlainColumns",
    "PlainRows",
    "Table",
    "WideRows",
    "folds",
    "set_aside",
]

T = TypeVar("T")
Rows = TypeVar("Rows", Block, GappedRows)
Own = TypeVar("Own", Survey, OwnColumns)

# How many names a line of `check` lists.
_MOST_LISTED = 40


# What an analysis asks for.


class ModelColumns(NamedTuple):
    """A model's complete rows. Name in `groupings` each split of them whose groups' sums will open.

    `site_figures` says that the analysis shows each site's own figures, which a policy must allow. `option` is the
    one that gave the formula, for messages. With no `contrasts` the levels only name groups, and keep the files' order.
    """

    model: ModelOptions
    width: Width = Width()
    groupings: tuple[Grouping[Batch], ...] = ()
    site_figures: bool = False
    option: str = "--formula"
    contrasts: bool = True

    def specification(self) -> Specification:
        return self.model.specification()._replace(option=self.option)


class PlainColumns(NamedTuple):
    """Columns as they stand, gaps and all, in the groups of `by`.

    `option` is the one that listed the `names`, for messages. `header` names the columns of a file that has none.
    `site_figures` is as for a model. An analysis that `withholds` every count under the layout's `min_cell` is not
    refused for a few thin ones, where the sites count together. A thin column of numbers is then blank in its rows.
    """

    names: tuple[str, ...]
    option: str
    by: str | None = None
    categorical: tuple[str, ...] = ()
    subset: str | None = None
    header: tuple[str, ...] = ()
    site_figures: bool = False
    withholds: bool = False

    def specification(self) -> Specification:
        return Specification(
            features=tuple(self.names),
            plain=self.option,
            by=self.by,
            categorical=tuple(self.categorical),
            subset=self.subset,
            header=tuple(self.header),
        )


def folds(count: int, option: str) -> Grouping[Any]:
    """`option` is the one that asked for them."""
    return Grouping(
        f"a fold of {option}",
        "folds",
        "Use fewer --folds.",
        count,
        lambda rows: fold_of(rows.row_numbers, count),
    )


# What it is given.


class DesignRows(NamedTuple):
    """A site's part of the design matrix. `read` gives it block by block, as often as it is called.

    `moments` are of the target and the terms. `strata` has the levels behind each code of that role. `size`
    counts the rows, and `clusters` their codes for clusters.
    `hides_own_figures` says that some site's policy wants no total opened from which a site's own figures follow.
    """

    design: Design
    moments: Moments
    read: Callable[[], Iterator[Block]]
    strata: list[tuple[str, ...]]
    size: int
    clusters: int
    hides_own_figures: bool = False


class WideRows(NamedTuple):
    """The same for a wide model, whose sites have yet to agree on scales.

    `read` gives the rows once, in the user's units. Their columns are the `terms`, and then the `bulk`. `counts` are
    all sites' `Survey.sums`, and `target` has this site's moments of it.
    """

    layout: DesignColumns
    terms: tuple[Term, ...]
    bulk: list[str]
    counts: Sums
    target: Moments
    read: Callable[[], Iterator[Block]]


class TablePreview(NamedTuple):
    """What `check` says of some columns: their rows in a line, the site's warnings, and what set-up will send."""

    summary: str
    warnings: list[str]
    reveals: list[str]
    wide: bool = False


class _Compared(Struct, Generic[T]):
    plan: T
    pooled: Pooled


class _Counted(Struct, Generic[T]):
    layout: ColumnLayout
    choice: T


def _stored(parts: Iterable[tuple[Integers, Floats]]) -> Callable[[range], Floats]:
    """A column by the site's row numbers, from its values in some rows, which come in order. A long one is on the disk."""
    scratch, size, length = Scratch(budget.COLUMN_BYTES), np.dtype(np.float64).itemsize, 0
    for numbers, values in parts:
        # A subset may leave millions of rows between two of these, so they too are filled a block at a time.
        while len(numbers):
            run = np.full(min(numbers[-1] + 1 - length, budget.rows_in_a_block(1)), np.nan)
            taken = numbers.searchsorted(length + len(run))
            run[numbers[:taken] - length] = values[:taken]
            scratch.append(run)
            numbers, values, length = numbers[taken:], values[taken:], length + len(run)

    def column(rows: range) -> Floats:
        values, known = np.full(len(rows), np.nan), max(0, min(rows.stop, length) - rows.start)
        values[:known] = scratch.read(rows.start * size, known * size).view(np.float64)
        return values

    return column


def set_aside(items: Iterable[T]) -> Spool[T]:
    """What an analysis makes of the rows, kept for more passes. Beyond a few megabytes it goes to the disk."""
    return Spool(budget.COLUMN_BYTES, items)


def _as_read(model: ModelOptions, own: Survey) -> ModelOptions:
    """With `site` among the categorical columns, if the table has put it there."""
    return (
        structs.replace(model, categorical=own.table.specification.categorical)
        if own.table.names_site
        else model
    )


def _of_one_site_variable(pooled: Tally) -> Tally:
    if len(pooled.labels.get(SITE, ())) > 1:
        raise BadInput(
            f"Some sites have a column {SITE!r}, and at the others that word means the site's name. Rename the column "
            "with --rename, or give it to every site."
        )
    return pooled


def _with_earlier_columns(passed: Callable[[Passed], None]) -> Callable[[Passed], None]:
    """An analysis may ask for columns more than once, and the audit log is to hear of them all."""
    columns: dict[str, None] = {}

    def tell(last: Passed) -> None:
        columns.update(dict.fromkeys(last.columns))
        passed(last._replace(columns=[*columns]))

    return tell


def _allowed(
    session: Session, guard: Guard, judge: Callable[[], tuple[T, Evidence]]
) -> Steps[tuple[T, list[int]]]:
    """What `judge` makes, once every site allows its sums, alone and together. It comes with the columns to withhold."""
    session.demand(guard.demands())
    made, evidence = yield from session.attempt(guard.refusing()(judge))
    return made, (yield from guard.judge_together(session, evidence))


def _cleared(
    session: Session, guard: Guard, read: Callable[[], tuple[Own, Evidence]]
) -> Steps[tuple[Own, list[int]]]:
    """`_allowed`, for a first pass, whose rows are also put to the site's history. Only what all allow enters that."""

    def judge() -> tuple[tuple[Own, Callable[[], None]], Evidence]:
        own, of_rows = read()
        of_history, enter = guard.judge_history(own)
        return (own, enter), lambda limits: of_rows(limits) + of_history(limits)

    (own, enter), thin = yield from _allowed(session, guard, judge)
    if own.table.formula.subset is None:
        enter()
    else:  # Another process may have answered a near subset meanwhile.
        yield from session.attempt(enter)
    return own, thin


class Table(CensusTaker):
    """Nothing is opened until columns are asked for. `census` is that of the last which were, here or in a table
    that `with_column` has made of this one.
    """

    def __init__(
        self, name: str, source: Source, guard: Guard | None = None, *, masked: bool = False
    ) -> None:
        self._name, self._source, guard = name, replace(source, site=name), guard or Guard()
        self._guard = structs.replace(
            guard, masked=masked, passed=guard.passed and _with_earlier_columns(guard.passed)
        )
        self._adopted: list[ValueLabel] = []
        self._profile: SiteProfile
        self._clusters: dict[tuple[str, ...], int] = {}
        self._smallest_cell: int | None = None

    def design(self, session: Session, wanted: ModelColumns) -> Steps[DesignRows | WideRows]:
        """A model's rows, in the columns that all sites agree on."""
        model, width = wanted.model, wanted.width
        sites, family = session.graph.names, model.family()

        guard = self._guard_for(wanted)
        arguments: dict[Expression, Series] = {}

        def read(table: SiteTable | None = None) -> tuple[Survey, Evidence]:
            survey, evidence = self._survey(wanted, table, session.listener.reading)
            # With a baseline hazard of its own, a site adds to the totals only if it has events.
            own_baseline = "time" in family.takes_roles and not model.common_baseline
            adds = survey.effective_rows > 0 and not (own_baseline and survey.moments.mean[0] == 0)
            session.read(survey.table.rows, counting=adds)
            # The first transform's argument is made here, where a fault in it needs no poll of its own.
            for transform in () if table else survey.table.formula.to_learn[:1]:
                arguments[transform.argument] = survey.table.column(transform.argument)
            return survey, evidence

        def values(table: SiteTable, node: Expression) -> Steps[Series]:
            if node in arguments:
                return arguments.pop(node)
            if not any(map(transform_of, node.walk())):  # Then it was judged with the model.
                return (yield from session.attempt(lambda: guard.refusing()(table.column)(node)))
            made, _ = yield from _allowed(
                session, guard, lambda: (x := table.column(node), guard.judge_values(x, node))
            )
            return made

        def judged() -> Steps[Survey]:
            survey, _ = yield from _cleared(session, guard, read)
            if not survey.table.formula.to_learn:
                return survey
            table = survey.table
            yield from learn(
                session, table, lambda node: values(table, node), guarded=guard.policy is not None
            )
            survey, _ = yield from _allowed(session, guard, lambda: read(table))
            return survey

        survey, design = yield from self._settle(
            session,
            judged,
            lambda own, pooled: make_design(
                pooled,
                sites,
                _as_read(model, own),
                family,
                own.table.variables.learned,
                width,
                contrasts=wanted.contrasts,
            ),
            Design | DesignColumns,
            lambda own, labels: wide_layout(
                labels, sites, _as_read(model, own), own.table.variables.learned, width
            ),
        )
        if isinstance(design, DesignColumns):
            return (yield from self._wide_rows(session, survey, design, _as_read(model, survey)))
        return self._design_rows(survey, design, model)._replace(
            hides_own_figures=HIDE_OWN_FIGURES in session.demands
        )

    def columns(self, session: Session, wanted: PlainColumns) -> Steps[PlainRows]:
        """Columns as they stand, with the levels and groups that all sites agree on."""
        columns, _ = yield from self.counted_columns(session, wanted, lambda _: True, bool)
        return columns

    def counted_columns(
        self, session: Session, wanted: PlainColumns, choose: Callable[[CellCounts], T], kind: type[T]
    ) -> Steps[tuple[PlainRows, T]]:
        """`columns`, and at no further exchange what one agent chooses for all from the counts of their cells."""

        def read() -> tuple[OwnColumns, Evidence]:
            own, evidence = self._own_columns(wanted)
            session.read(own.table.rows, counting=own.table.rows > 0)
            return own, evidence

        def judged() -> Steps[OwnColumns]:
            own, thin = yield from _cleared(session, self._guard_for(wanted), read)
            own.blank = thin
            return own

        def plan(own: OwnColumns, pooled: Tally) -> _Counted[T]:
            limits = study_limits(session)
            layout = ColumnLayout.of(
                pooled, session.graph.names, own.table.specification, limits.min_cell if limits else 0
            )
            return _Counted(layout, choose(CellCounts(pooled, layout)))

        outcome: Any = _Counted[kind]  # type: ignore[valid-type]
        own, agreed = yield from self._settle(session, judged, plan, outcome)
        return own.agreed(agreed.layout), agreed.choice

    def group_by(
        self, session: Session, columns: PlainRows, grouping: Grouping[GappedRows]
    ) -> Steps[PlainRows]:
        """The same rows in other groups, such as intervals of time, once every site allows those.

        A row of no group is left out.
        """

        def parts() -> Iterator[GappedRows]:
            for rows in columns:
                group = grouping.of(rows)
                kept = group >= 0
                yield GappedRows(
                    rows.numbers[kept], rows.codes[kept], group[kept], np.asarray(rows.row_numbers)[kept]
                )

        rows = PlainRows(columns.layout, grouping.groups, parts)
        yield from _allowed(session, self._guard, lambda: (rows, self._guard.judge_groups(rows, grouping)))
        return rows

    def smallest_cell(self, session: Session) -> Steps[int]:
        """The strictest min_cell of any site's policy, or 0 if no site has one."""
        from p2padmm.policy.bins import smallest_cell

        if self._smallest_cell is None:
            self._smallest_cell = yield from smallest_cell(session, self._guard.limits)
        return self._smallest_cell

    def merged_bins(self, session: Session, counts: Floats) -> Steps[list[int]]:
        """The first of each run of neighbouring bins whose counts the sites' policies let open. With no policy, each
        bin is a run. `counts` has a row for each series, such as each group's events in some intervals of time."""
        from p2padmm.policy.bins import merged_bins

        least = yield from self.smallest_cell(session)
        return (yield from merged_bins(session, self._guard.limits, least, counts.astype(np.int64)))

    def share_a_cluster(self, session: Session, pooled: int) -> Steps[bool]:
        """Whether two sites have clusters of one name, in the last design. `pooled` is the count of all clusters."""
        from p2padmm.policy.bins import share_a_name

        return share_a_name(session, map(repr, self._clusters), pooled)

    def with_column(self, name: str, rows: Iterable[Rows], values: Callable[[Rows], Floats]) -> "Table":
        """The table with one more column of numbers, such as a prediction or a weight, which is judged like any other.

        `values` gives it for each part of the `rows`, which this table has handed out. In all other rows it is
        missing. A formula's dot does not take it in, and it hides a column of the same name.
        """
        table = copy.copy(self)
        column = _stored((np.asarray(part.row_numbers), values(part)) for part in rows)
        table._source = replace(self._source, added={**self._source.added, name: column})
        return table

    def compare_units(self, session: Session, pooled: Mapping[str, tuple[int, float, float]]) -> None:
        """Under masks, compare this site's plain columns with their pooled rows, means and sds, once those are known."""
        if session.masked:
            figures = {
                name: ColumnFigures(n, n, mean, sd * sd * (n - 1) / n)
                for name, (n, mean, sd) in pooled.items()
            }
            self._profile.compare_units(figures)

    def late_warnings(self, session: Session) -> Steps[list[str]]:
        return [*dict.fromkeys(flag_warnings((yield from session.raised())))]

    def preview(self, wanted: ModelColumns | PlainColumns) -> TablePreview:
        """Read and judge the rows at this site alone. Nothing is sent or recorded."""
        with self._guard.refusing():
            own = (
                self._survey(wanted)[0] if isinstance(wanted, ModelColumns) else self._own_columns(wanted)[0]
            )
            self._guard_for(wanted).judge_history(own)
        notes = [notice.own_words() for notice in own.table.notices]
        if isinstance(own, OwnColumns):
            summary = f"{counted(own.table.rows, 'row')}, {counted(len(own.table.dot), 'column')}"
            return TablePreview(summary, notes, [*_column_reveals(own.table)])
        assert isinstance(wanted, ModelColumns)
        table, features = own.table, len(own.table.features) + len(own.table.bulk)
        summary = f"{counted(table.rows, 'complete row')}, {table.dropped:,} dropped, {counted(features, 'feature')}"
        return TablePreview(summary, notes, [*_model_reveals(own, wanted)], own.wide)

    # Reading, at this site alone. All of it is judged, within `Guard.refusing`.

    def _guard_for(self, wanted: ModelColumns | PlainColumns, table: SiteTable | None = None) -> Guard:
        """Where a site's own sums open, it counts its own rows."""
        if (wanted.site_figures or (table and table.shows_site)) and (policy := self._guard.policy):
            return structs.replace(self._guard, policy=structs.replace(policy, count="site"))
        return self._guard

    def named(self, wanted: ModelColumns | PlainColumns) -> list[str]:
        """The columns that its wording takes in. An added column was made of columns that are allowed."""
        specification, policy = wanted.specification(), self._guard.policy
        unread = set(map(fold, (*specification.exclude, *self._source.added)))
        mentioned = names_in(specification, lambda name: policy is None or policy.allows_column(name))
        return [name for name in dict.fromkeys(mentioned) if fold(name) not in unread]

    def judge_wording(self, wanted: ModelColumns | PlainColumns) -> None:
        """The rules that need no look at the file. Whether `site` is a column shows only in the header."""
        named = (name for name in self.named(wanted) if fold(name) != SITE)
        self._guard.judge_request(named, event_times=wanted.specification().common_strata)
        if wanted.site_figures:
            self._guard.judge_site_figures()

    def _open(self, wanted: ModelColumns | PlainColumns) -> SiteTable:
        self.judge_wording(wanted)
        source, specification = self._source, wanted.specification()
        if isinstance(wanted, ModelColumns) and wanted.width.obstacle:
            # A fit that cannot be wide reads even a large sparse matrix as ordinary columns.
            source = replace(source, most_dense=MAX_COLUMNS)
        table = SiteTable(source, specification)
        self._guard.judge_header(table.columns)
        if table.shows_site:
            self._guard.judge_site_figures()
        return table

    def _survey(
        self,
        wanted: ModelColumns,
        table: SiteTable | None = None,
        on_rows: Callable[[int], None] = lambda _: None,
    ) -> tuple[Survey, Evidence]:
        survey = Survey(table or self._open(wanted), wanted.model, self._name, on_rows, wanted.width)
        return survey, self._guard_for(wanted, survey.table).judge_model(
            survey, wanted.model, wanted.groupings
        )

    def _own_columns(self, wanted: PlainColumns) -> tuple[OwnColumns, Evidence]:
        own = OwnColumns(self._open(wanted))
        return own, self._guard_for(wanted, own.table).judge_columns(own, withholds=wanted.withholds)

    # Agreeing with the other sites.

    def _settle(
        self,
        session: Session,
        judged: Callable[[], Steps[Own]],
        plan: Callable[[Own, Tally], Any],
        kind: Any,
        sooner: Callable[[Own, Tally], Any] = lambda *_: None,
    ) -> Steps[tuple[Own, Any]]:
        """The site's first pass, and `plan(it, the pooled tally)`, unless `sooner` has one from the labels alone."""

        def attempt(may_adopt: bool) -> Steps[tuple[Own, Any]]:
            own: Own = yield from judged()
            session.warn("table", own.table.notices)
            tally = own.tally(session.me, self._name, self._source.reading)
            if own.table.asks_site:
                tally.labels.update(held_by(session.me, {SITE: {str(own.table.names_site): None}}))
            profile: SiteProfile = SiteProfile(own, session)
            self._profile = profile
            profile.add_to(tally)

            def compared(made: Any, pooled: Tally) -> Any:
                return made and (_Compared(made, profile.pooled(pooled)) if session.masked else made)

            outcome: Any = _Compared[kind] if session.masked else kind
            agreed: Any = yield from self.agree(
                session,
                tally,
                lambda pooled: compared(plan(own, _of_one_site_variable(pooled)), pooled),
                list[ValueLabel] | outcome if may_adopt else outcome,
                lambda labels: (
                    (may_adopt and labels_to_adopt(labels)) or compared(sooner(own, labels), labels)
                ),
                lambda pooled, sites: [
                    *self._joint_warnings(own.table, pooled, sites),
                    *profile.warnings(pooled, sites),
                ],
            )
            if not isinstance(agreed, _Compared):
                return own, agreed
            profile.compare(agreed.pooled)
            return own, agreed.plan

        first: tuple[Own, Any] = yield from attempt(may_adopt=True)
        if not isinstance(first[1], list):
            return first
        adopted: list[ValueLabel] = first[1]
        del first  # Its rows are freed before the next are read.
        self._adopted = self._adopted + adopted
        self._source = replace(self._source, reading=relabelled(self._source.reading, adopted))
        return (yield from attempt(may_adopt=False))

    def _joint_warnings(self, table: SiteTable, pooled: Tally, sites: Sequence[str]) -> Iterable[str]:
        """Of what shows only once the sites are put together."""
        yield from coding_warnings(pooled, sites)
        yield from adoption_warnings(self._adopted)
        if (
            "cluster" in table.formula.roles
            and not table.formula.random
            and table.is_block
            and len(sites) > 1
        ):
            yield (
                "One table is cut into blocks, and a cluster with rows in several counts as several. "
                "Share it out with --split-by, by a column that keeps each cluster whole."
            )

    def _design_rows(self, survey: Survey, design: Design, model: ModelOptions) -> DesignRows:
        family, table = model.family(), survey.table

        def read() -> Iterator[Block]:
            # A quadratic loss encodes the batches for each check. Any other does so once, and frees them meanwhile.
            return encode(survey.batches(keep=family.quadratic), table, self._name, design, family)

        own = Moments.from_products(survey.products().matrix(product_keys(design.terms)))
        strata, self._clusters = (
            [*table.role_levels.get("strata", [()])],
            table.role_levels.get("cluster", {}),
        )
        return DesignRows(design, own, read, strata, survey.weighed, len(self._clusters))

    def _wide_rows(
        self, session: Session, survey: Survey, layout: DesignColumns, model: ModelOptions
    ) -> Steps[WideRows]:
        from p2padmm.design.matrix import gathered

        # A wide tally has no sums. They are added here, under names that are the same at every site.
        starts = (f"start {name}" for name in model.family().start_terms(nothing(), nothing()))
        names = (
            "rows",
            "rows dropped",
            "rows weighed",
            *starts,
            *(f"lacks {name}" for name in model.exclude),
        )
        own = survey.sums
        counts = yield from session.total({name: own.get(name, 0.0) for name in names})
        self._count_rows(counts)
        try:  # All sites meet these faults alike.
            refuse_misfit(counts, len(session.graph), model, any_positive=layout.any_positive)
            terms = layout.terms(model, survey.width)
        except BadInput as stop:
            raise JointStop(stop.status, stop.public) from None
        bulk = names_in_runs(layout.bulk)

        def read() -> Iterator[Block]:
            return gathered(survey.batches(keep=False), survey.table, self._name, terms, bulk)

        return WideRows(layout, terms, bulk, counts, survey.moments.leading(1), read)


# What `check` says that set-up will send.


def _level_reveals(table: SiteTable, each: str = "") -> Iterator[str]:
    for column, levels in table.levels.items():
        yield f"the levels of {column}, and the count of each{each}: {listing(levels, _MOST_LISTED)}"


def _column_reveals(table: SiteTable) -> Iterator[str]:
    each = " in each group" if table.formula.by else ""
    yield f"the column names {listing(table.features, _MOST_LISTED)}, and counts of values present and missing{each}"
    yield from _level_reveals(table, each)
    yield from coding_reveals(table)


def _model_reveals(survey: Survey, wanted: ModelColumns) -> Iterator[str]:
    table = survey.table
    features = listing((*table.features, *table.bulk), _MOST_LISTED)
    yield f"the column names {features}, and counts of rows used, dropped and missing"
    yield from _level_reveals(table)
    if table.span:
        yield "the lowest and the highest index in its file"
    yield from coding_reveals(table)
    for transform in table.formula.to_learn:
        yield f"sums and counts that give the figures of {transform.name}"
    if len(table.classes.negatives) == 1:
        yield "which value of the target counts as 0"
    products = "squares" if survey.wide else "cross-products"
    yield f"the means and {products} of those columns and the target, and the loss's sums and curvature"
    if "cluster" in table.formula.roles:
        yield "sums over its clusters of the squares of their own sums. If it has few, its own figures can follow"
    for grouping in wanted.groupings:
        yield f"the loss's sums for each of {grouping.groups} {grouping.plural} of its rows"
    if wanted.model.family().has_classes:
        yield f"the classes of the target, and the count of each: {listing(table.target_levels, _MOST_LISTED)}"
