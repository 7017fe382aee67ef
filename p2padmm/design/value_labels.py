"""Naming levels alike where some sites' files have value labels, and others hold the bare codes."""

from collections.abc import Iterator, Sequence
from typing import Any

from msgspec import Struct, structs

from p2padmm.base.text import fold, listing
from p2padmm.data.levels import canonical
from p2padmm.data.table import SiteTable
from p2padmm.design.census import values
from p2padmm.results.findings import Term
from p2padmm.session import wire
from p2padmm.session.tally import Tally
from p2padmm.settings import Reading

# The topics that hold levels which the sites must name alike.
LEVEL_TOPICS = ("terms", "classes", "strata")


class ValueLabel(Struct, array_like=True):
    column: str
    code: str
    label: str


def own_value_labels(table: SiteTable) -> dict[str, Any]:
    """Those of the levels that the site holds. The file's others stay there."""
    return {
        f"{fold(column)}\n{code}\n{canonical(label)}": wire.plain(ValueLabel(column, code, label))
        for column, code, label in table.value_labels()
    }


def labels_to_adopt(pooled: Tally) -> list[ValueLabel]:
    """The labels of each column in which some site's levels are plainly their codes."""
    declared = values(pooled, "value labels", ValueLabel)
    terms = [term for topic in LEVEL_TOPICS for term in values(pooled, topic, Term)]
    adopted = []
    for column in dict.fromkeys(fold(each.column) for each in declared):
        pairs = [each for each in declared if fold(each.column) == column]
        codes, labels = {canonical(each.code) for each in pairs}, {canonical(each.label) for each in pairs}
        bare = {canonical(term.level) for term in terms if term.level and fold(term.column or "") == column}
        bare -= labels
        # Codes 0 and 1 beside labels for 1 and 2 are another coding, which is warned of.
        nested = bare <= codes or codes <= bare
        if bare & codes and nested and len(codes) == len(pairs) and codes.isdisjoint(labels):
            adopted += pairs
    return adopted


def relabelled(reading: Reading, adopted: Sequence[ValueLabel]) -> Reading:
    """The reading that gives those labels, after any --recode of the site's own."""
    recode = {fold(column): dict(rules) for column, rules in reading.recode.items()}
    for column in dict.fromkeys(fold(each.column) for each in adopted):
        names = {canonical(each.code): each.label for each in adopted if fold(each.column) == column}
        own = {old: names.get(canonical(new), new) for old, new in recode.get(column, {}).items()}
        recode[column] = {each.code: each.label for each in adopted if fold(each.column) == column} | own
    return structs.replace(reading, recode=recode)


def adoption_warnings(adopted: Sequence[ValueLabel]) -> Iterator[str]:
    for column in {fold(each.column): each.column for each in adopted}.values():
        pairs = [f"{each.code}={each.label}" for each in adopted if fold(each.column) == fold(column)]
        yield (
            f"Some sites hold bare codes in {column!r}, which take the value labels of the others' files: "
            f"{listing(pairs)}. If a site means something else by them, use --recode there."
        )
