"""What set-up learns of the sites themselves, whatever they compute: their headers, rows and warnings."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Generic, Literal, TypeVar

from msgspec import Struct, structs

from p2padmm.base.arrays import Count
from p2padmm.base.compact import NameRun, Runs, as_runs, names_in_runs
from p2padmm.base.errors import BadInput, JointStop, PeerFault, Status, Stop
from p2padmm.base.limits import MOST_NARROW_SPARSE
from p2padmm.base.notices import Notice
from p2padmm.base.text import fold, listing, suggestion
from p2padmm.results.result import SiteReport
from p2padmm.session import wire
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.session.tally import Label, Tally, held_by

T = TypeVar("T")

_MOST_NOTES = 50
# The topic under which the sites' warnings travel.
_WARNINGS = "notes"
# The topic of the first and last numbered columns in open-ended tables. These depend on rows, as levels do.
SPANS = "spans"


class Census(Struct, frozen=True):
    rows: Count = 0
    rows_dropped: Count = 0
    sites: list[SiteReport] = []
    warnings: tuple[str, ...] = ()


class SiteColumns(Struct, omit_defaults=True):
    """The columns that a site fits, or its objective's coefficients, in its own spelling and order.

    Many travel as `runs`. An open-ended table also has the numbered columns of all sites' `SPANS`, but for `left_out`.
    """

    kind: Literal["rows", "objective"]
    features: list[str]
    runs: Runs = []
    left_out: list[str] | None = None

    def label(self) -> dict[str, Any]:
        """Short headers that differ in spelling and order alone are one."""
        if self.kind == "rows" and (len(self.features) > MOST_NARROW_SPARSE or self.left_out is not None):
            packed = SiteColumns(self.kind, [], as_runs(self.features), self.left_out)
            return {hashlib.sha256(ascii(packed).encode()).hexdigest(): wire.plain(packed)}
        return {"\n".join([self.kind, *sorted(map(fold, self.features))]): wire.plain(self)}

    def spelled_out(self, pooled: Tally) -> "SiteColumns":
        features = self.features + names_in_runs(self.runs)
        if self.left_out is not None:
            spans = values(pooled, SPANS, tuple[Count, Count])
            first, last = (
                min((each[0] for each in spans), default=1),
                max((each[1] for each in spans), default=0),
            )
            left_out = set(self.left_out)
            features += [name for name in names_in_runs([NameRun("x", first, last)]) if name not in left_out]
        return SiteColumns(self.kind, features)


def values(pooled: Tally, topic: str, kind: type[T]) -> list[T]:
    """The values of a topic's labels, in the order of their keys."""
    labels = pooled.labels.get(topic, {})
    found: list[T] = wire.typed([labels[key].value for key in sorted(labels)], list[kind])  # type: ignore[valid-type]
    return found


def holders(label: Label, sites: Sequence[str]) -> list[str]:
    if any(number >= len(sites) for number in label.holders):
        raise PeerFault("a label held by an unknown site")
    return [sites[number] for number in label.holders]


def take_census(pooled: Tally, sites: Sequence[str], joint_warnings: Iterable[str] = ()) -> Census:
    reports = {report.name: report for report in values(pooled, "sites", SiteReport)}
    warnings = []
    for note, label in sorted(pooled.labels.get(_WARNINGS, {}).items())[:_MOST_NOTES]:
        warnings.append(f"Site {named[0]}: {note}" if (named := holders(label, sites)) else note)
    return Census(
        round(pooled.sums.get("rows", 0)),
        round(pooled.sums.get("rows dropped", 0)),
        [reports[name] for name in sites if name in reports],
        (*warnings, *joint_warnings),
    )


def common_header(pooled: Tally, sites: Sequence[str]) -> SiteColumns:
    """The first site's, if all the others' are the same."""
    labels = sorted(pooled.labels.get("header", {}).values(), key=lambda label: label.holders)
    if not (labels and all(label.holders for label in labels)):
        raise PeerFault("a tally with no header")
    (first, name), *others = (
        (wire.typed(label.value, SiteColumns).spelled_out(pooled), holders(label, sites)[0])
        for label in labels
    )
    for header, other in others:
        if header.kind != first.kind:
            own, plain = (other, name) if first.kind == "rows" else (name, other)
            raise BadInput(
                f"Site {own} runs an objective of its own, but site {plain} fits its data file. "
                "Start every agent with --objective, or none."
            )
        _refuse_missing(first, name, header, other)
        _refuse_missing(header, other, first, name)
    return first


def _refuse_missing(has: SiteColumns, its_site: str, lacks: SiteColumns, site: str) -> None:
    known = set(map(fold, lacks.features))
    if missing := [name for name in has.features if fold(name) not in known]:
        shared = set(map(fold, has.features))
        near = suggestion(missing[0], (name for name in lacks.features if fold(name) not in shared))
        what, remedy = "column", "Add it there or use --rename, or leave it out with --exclude or --features."
        if has.kind != "rows":
            what, remedy = "coefficient", "Give every site's objective the same names."
        raise BadInput(
            f"Site {site} has no {what} {listing([repr(name) for name in missing])}, which site {its_site} "
            f"has.{near} {remedy}"
        )


# Taking the census. Under masks a site keeps out of its tally whatever no total could hide.

# The topics whose labels may name their holders. They depend on no row, once `discreet` has been through them.
PUBLIC_TOPICS = ("header", "sites")


def discreet(own: Tally, session: Session) -> Tally:
    """The tally as it may leave the site, with its warnings. Under masks, counts of rows go only into the sums."""
    labels = dict(own.labels)
    if session.masked:
        labels.pop("indicators", None)  # They bound one site's values.
        advice = "If it is coded otherwise than at the other sites, use --recode."
        session.warn(
            "outcome", [Notice(f"The target has {each} here. {advice}") for each in labels.pop("outcome", ())]
        )
        uncounted = {name: wire.plain(SiteReport(name, None, None)) for name in labels.pop("sites", ())}
        labels |= held_by(session.me, {"sites": uncounted})
    return structs.replace(
        own, labels=labels | held_by(session.me, {_WARNINGS: dict.fromkeys(session.notices.share())})
    )


class _Agreement(Struct, Generic[T]):
    census: Census
    plan: T | None
    stop: tuple[Status, str] | None


class CensusTaker:
    """A site's table or objective, as it agrees with the others on what to compute."""

    @cached_property
    def _latest(self) -> list[Census]:
        """A list of one, which copies of this object share."""
        return [Census()]

    @property
    def census(self) -> Census:
        """The whole network's, once it has been taken."""
        return self._latest[0]

    def agree(
        self,
        session: Session,
        own: Tally,
        plan: Callable[[Tally], T],
        kind: type[T],
        sooner: Callable[[Tally], T | None] = lambda _: None,
        warnings: Callable[[Tally, Sequence[str]], Iterable[str]] = lambda *_: (),
    ) -> Steps[T]:
        """`plan(the pooled tally)`, unless `sooner` has one from the labels. The census is taken even if they refuse.

        `warnings(the pooled tally, the sites)` are of what shows only once the sites are put together.
        """

        def choose(pooled: Tally, plan: Callable[[Tally], T | None] = plan) -> Any:
            try:
                if (made := plan(pooled)) is None:
                    return None
                stop = None
            except Stop as refusal:
                made, stop = None, (refusal.status, refusal.public)
            names = session.graph.names
            return _Agreement(take_census(pooled, names, warnings(pooled, names)), made, stop)

        agreement: Any = _Agreement[kind]  # type: ignore[valid-type]
        agreed: _Agreement[T] = yield from session.pool(
            discreet(own, session), choose, agreement, PUBLIC_TOPICS, lambda labels: choose(labels, sooner)
        )
        self._latest[0] = agreed.census
        if agreed.stop:
            raise JointStop(*agreed.stop)
        if agreed.plan is None:
            raise PeerFault("an empty plan")
        return agreed.plan

    def late_warnings(self, session: Session) -> Steps[list[str]]:
        """Those that the sites' flags give, once the analysis has run."""
        yield from ()
        return []

    def _count_rows(self, total: Sums) -> None:
        """For a census that was taken from labels alone."""
        rows, dropped = round(total["rows"]), round(total["rows dropped"])
        self._latest[0] = structs.replace(self.census, rows=rows, rows_dropped=dropped)
