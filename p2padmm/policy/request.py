"""A broken rule, and the rules that need no look at the rows."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, NamedTuple

from msgspec import Struct

from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.notices import Advice, Kind
from p2padmm.base.text import fold, listing
from p2padmm.formula.model import inputs_of
from p2padmm.settings import Reading

if TYPE_CHECKING:
    from p2padmm.policy.file import Policy


class Limits(NamedTuple):
    """The thresholds of the rules on rows, and whether they count all sites' rows `together`."""

    min_rows: int
    min_cell: int
    max_terms_per_row: float
    together: bool
    # Whether this site withholds what could be worked out of its own figures.
    hides_own: bool = False


class Concern(Struct, frozen=True):
    """Something in a request that a steward must approve. It is for this site alone, and no asker is told it.

    `key` is the exact term, subset, option or set of rows that an approval makes usual. `why` and `reveals` are in
    plain words.
    """

    key: str
    why: str
    reveals: str


class Breach(Exception):
    """`reason` names columns at most: no level, count or threshold, which under masks could tell the site.

    `private` is for this site's own output. With no `rule`, the site is unable to apply its rules.
    """

    def __init__(
        self,
        rule: str | None,
        reason: str,
        *,
        of_rows: bool = True,
        private: str = "",
        advice: Advice | None = None,
    ) -> None:
        super().__init__(reason)
        self.rule, self.reason, self.of_rows, self.private = rule, reason, of_rows, private
        self.advice = advice

    def refusal(self, site: str) -> Stop:
        why = f"refuses, by its rule {self.rule}: {self.reason}" if self.rule else f"refuses: {self.reason}"
        own = f"{why} {self.private}".rstrip()
        kind: Kind = "breach" if self.of_rows else "refusal"
        return Stop("refused", own, why, kind=kind, advice=self.advice).amend(site=site)


# These rules depend on no row, so their refusals may name the site.

_SEE_ALLOWED = "`p2padmm ask` with no model lists those that it allows."


def judge_asker(policy: "Policy", asker: str) -> None:
    if not policy.allows_asker(asker):
        raise Breach("askers", f"it takes no request from {asker}.", of_rows=False)


def judge_request(policy: "Policy", named: Iterable[str], *, masked: bool, event_times: bool) -> None:
    """Before the file is opened, so that a column that is withheld looks like one that is not there."""
    if policy.masked and not masked:
        raise Breach("masked", "it answers only under masks.", of_rows=False, advice="mask")
    if event_times and not policy.event_times:
        raise Breach(
            "event_times",
            "a common baseline would share the times of its events. Leave out --common-baseline.",
            of_rows=False,
        )
    if withheld := [repr(name) for name in dict.fromkeys(named) if not policy.allows_column(name)]:
        raise Breach("columns", f"it does not allow {listing(withheld)}. {_SEE_ALLOWED}", of_rows=False)


def judge_columns(policy: "Policy", used: Iterable[str]) -> None:
    """Once the header says what "all other columns" are."""
    if not all(map(policy.allows_column, used)):
        raise Breach(
            "columns",
            f"the model takes in columns that it does not allow. Name each one that is wanted. {_SEE_ALLOWED}",
            of_rows=False,
        )


def judge_naming(policy: "Policy", own: Iterable[str], asked: Iterable[str]) -> None:
    """Whoever names a file's columns could give a withheld one an allowed name."""
    ours, theirs = [*map(fold, own)], [*map(fold, asked)]
    if theirs and theirs != ours and (ours or policy.columns is not None):
        raise Breach("columns", "it names its file's columns itself. Leave out --columns.", of_rows=False)


def require_plain_reading(policy: "Policy", reading: Reading, own: Collection[str]) -> None:
    """A job's renames and definitions could otherwise pass a withheld column off as an allowed one.

    `own` are the options that the site gave itself, and so means. But the job must not change what they read.
    """
    inputs = {name: inputs_of(name, text) for name, text in reading.define.items()}
    read = {fold(column) for columns in inputs.values() for column in columns} if "define" in own else set()
    for old, new in () if "rename" in own else reading.rename.items():
        if (policy.allows_column(new) or fold(new) in read) and not policy.allows_column(old):
            how = "which it does" if policy.allows_column(new) else "which --define reads"
            raise BadInput(
                f"The job renames {old!r}, which the policy does not allow, to {new!r}, {how}. If that is "
                f"meant, add {old!r} to the policy's columns, or give --rename on this command line."
            )
    for name, columns in () if "define" in own else inputs.items():
        withheld = [column for column in columns if not policy.allows_column(column)]
        if withheld and policy.allows_column(name):
            raise BadInput(
                f"The job defines {name!r}, which the policy allows, from {withheld[0]!r}, which it does not. If that "
                f"is meant, add {withheld[0]!r} to the policy's columns, or give --define on this command line."
            )
