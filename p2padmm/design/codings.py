"""Whether the sites code their columns and their outcome alike, and how new rows are to be read."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
from msgspec import Struct, structs

from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold, listing
from p2padmm.data.levels import canonical, two_codings
from p2padmm.data.notation import is_number
from p2padmm.data.table import SiteTable
from p2padmm.design.census import holders, values
from p2padmm.design.moments import Moments
from p2padmm.design.terms import LevelRank, level_term, term_key
from p2padmm.formula.expressions import TRUTHS
from p2padmm.results.model import Coding, Term
from p2padmm.session import wire
from p2padmm.session.tally import MOST_HOLDERS, Tally
from p2padmm.settings import Reading

# Value labels. Some sites' files may have them, and others hold the bare codes. All then name those levels alike.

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


# What each site tells of its codings, and the warnings and the common rules that come of that.

# Strata with more levels are matched sets or the like, which have no coding.
_MOST_STRATA = 60


def coding_labels(table: SiteTable, reading: Reading, outcome: str | None) -> dict[str, dict[str, Any]]:
    """What a site tells set-up. `outcome` is `no events` or `only events`, if it has."""
    coding = Coding(reading.rename, reading.recode, table.exact, reading.dates, reading.fill, _told(table))
    sought = [*table.sought()]
    strata = [
        level_term(column, level, exact)
        for column, levels, exact in table.common_strata
        if len(levels) <= _MOST_STRATA
        for level in levels
    ]
    return {
        "found": dict.fromkeys(warning for warning, found in sought if found),
        "not found": dict.fromkeys(warning for warning, found in sought if not found),
        "strata": {term_key(term): wire.plain(term) for term in strata},
        "indicators": {
            f"{low} {fold(name)}": name for name, low in table.comparisons.indicators() if not table.is_block
        },
        "coding": {msgspec.json.encode(coding, order="sorted").decode(): wire.plain(coding)},
        "value labels": own_value_labels(table),
        "ranks": {
            f"{fold(column)}\n{canonical(level)}\n{rank}": wire.plain(LevelRank(column, level, rank))
            for column, level, rank in table.level_ranks()
        },
        "missing codes": dict.fromkeys(reading.missing),
        "shares a table": dict.fromkeys([""] if table.shared else []),
        # Blocks of one table have one coding, however its rows are sorted.
        "outcome": dict.fromkeys([outcome] if outcome and not table.is_block else []),
        # Where there are several, the site's own note says so, and they may be measurements.
        "counts as 0": dict.fromkeys(table.classes.negatives if len(table.classes.negatives) == 1 else ()),
    }


def _told(table: SiteTable) -> dict[str, str]:
    """The definitions that other sites may read. One with a comparison or a text can name a row and its value."""
    define = table.source.reading.define
    if table.source.one_owner:
        return define
    return {name: text for name, text in define.items() if not re.search(r"""[<>='"]|%in%|ifelse""", text)}


def coding_reveals(table: SiteTable) -> Iterator[str]:
    """What `check` says of those labels."""
    if own_value_labels(table):
        yield "the codes behind those levels that are value labels"
    if any(table.level_ranks()):
        yield "the places of those levels in the order that its file gives them"
    if told := _told(table):
        yield f"how --define computes {listing([*told])}"
    if any(table.sought()):
        yield "whether it has the names and values that the options look for"
    if names := [name for name, _ in table.comparisons.indicators()]:
        yield f"that only 0 and 1, or 1 and 2, stand in {listing(names)}"
    yield "a digest of its rows, to find copies, and whether a column's scale or codes stand apart"


def lower_of_two(mean: float, variance: float) -> int | None:
    """0 for a column of just 0 and 1, and 1 for one of 1 and 2. Their variance is the least that their mean allows."""
    if not (0 < mean < 2 and variance > 0):
        return None
    low = int(mean)
    return low if math.isclose(variance, (mean - low) * (low + 1 - mean), rel_tol=1e-9) else None


def indicator_labels(terms: Sequence[Term], moments: Moments) -> dict[str, str]:
    """The columns of numbers that hold just 0 and 1, or 1 and 2."""
    figures = zip(terms, moments.mean[1:].tolist(), moments.variance[1:].tolist(), strict=True)
    return {
        f"{low} {fold(term.column)}": term.column
        for term, mean, variance in figures
        if term.column and term.level is None and (low := lower_of_two(mean, variance)) is not None
    }


def at_sites(names: Sequence[str]) -> str:
    others = ["perhaps others"] if len(names) == MOST_HOLDERS else []
    return (
        f"site{'s' * (len(names) > 1)} {listing([*names, *others], MOST_HOLDERS + 1)}"
        if names
        else "some site"
    )


def coding_warnings(pooled: Tally, sites: Sequence[str]) -> Iterator[str]:
    # A column may be both a term and a stratum.
    yield from dict.fromkeys(each for topic in LEVEL_TOPICS for each in _level_warnings(pooled, sites, topic))
    yield from sorted(pooled.labels.get("not found", {}).keys() - pooled.labels.get("found", {}))
    yield from _indicator_warnings(pooled, sites)
    if len(sites) > 1:
        for outcome, label in sorted(pooled.labels.get("outcome", {}).items()):
            where = at_sites(holders(label, sites))
            yield f"The target has {outcome} at {where}. If it is coded otherwise there, use --recode."
    if len(zeros := pooled.labels.get("counts as 0", {})) > 1:
        one, other, *_ = (at_sites(holders(zeros[key], sites)) for key in sorted(zeros))
        yield (
            f"The target's value that counts as 0 is one at {one} and another at {other}. If a site codes "
            "its events otherwise too, use --recode there."
        )


def _indicator_warnings(pooled: Tally, sites: Sequence[str]) -> Iterator[str]:
    labels = pooled.labels.get("indicators", {})
    for key, column in zip(sorted(labels), values(pooled, "indicators", str), strict=True):
        if key.startswith("0 ") and (other := labels.get(f"1 {key[2:]}")):
            yield (
                f"Column {column!r} holds 0 and 1 at {at_sites(holders(labels[key], sites))}, but 1 and 2 at "
                f"{at_sites(holders(other, sites))}. If those are two codings of one thing, use --recode at the "
                "sites that differ."
            )


def _level_warnings(pooled: Tally, sites: Sequence[str], topic: str) -> Iterator[str]:
    labels = pooled.labels.get(topic, {})
    columns: dict[str, list[tuple[Term, list[str]]]] = {}
    for key, term in zip(sorted(labels), values(pooled, topic, Term), strict=True):
        if term.column and term.level:
            columns.setdefault(fold(term.column), []).append((term, holders(labels[key], sites)))
    for terms in columns.values():
        first, held = terms[0][0], {term.level or "": names for term, names in terms}
        if len(held) == 1 and topic == "terms":
            remedy = f" If its values differ in letter case or in zeros, add --exact-levels {first.column}."
            if (
                first.exact or first.level in TRUTHS or "(" in (first.column or "")
            ):  # The last two are computed.
                remedy = ""
            yield (
                f"Column {first.column!r} has the one level {first.level!r} in the rows used, so it tells "
                f"none apart.{remedy}"
            )
        named = all(held.values())
        apart = not pooled.labels.get("shares a table") and max(map(len, held.values())) < MOST_HOLDERS
        if warning := two_codings(first.column or "", held, held if named else None, apart=apart):
            yield warning


def common_coding(
    pooled: Tally, sites: Sequence[str], used: Sequence[str], levels: dict[str, tuple[str, ...]]
) -> Coding:
    """The rules that all sites had, and those of some that cannot harm rows which are in the study's terms."""
    codings = values(pooled, "coding", Coding)
    _require_same_exactness(pooled, sites, codings)
    known = {canonical(level) for each in levels.values() for level in each}
    rename = _common([coding.rename for coding in codings], set(map(canonical, used)))
    columns = sorted({column for coding in codings for column in coding.recode})
    recode = {
        column: _common([coding.recode.get(column, {}) for coding in codings], known) for column in columns
    }
    exact = tuple(
        column for column in levels if codings and fold(column) in map(fold, codings[0].exact_levels)
    )
    dates, fill, define = (
        _unanimous([getattr(each, name) for each in codings]) for name in ("dates", "fill", "define")
    )
    return Coding(
        rename, {column: rules for column, rules in recode.items() if rules}, exact, dates, fill, define
    )


def _unanimous(mappings: Sequence[dict[str, str]]) -> dict[str, str]:
    first = mappings[0] if mappings else {}
    return {name: rule for name, rule in first.items() if all(each.get(name) == rule for each in mappings)}


def _common(mappings: Sequence[dict[str, str]], taken: set[str]) -> dict[str, str]:
    def holds(old: str, new: str) -> bool:
        harmless = canonical(old) not in taken and not is_number(old)
        return all(each.get(old, new if harmless else None) == new for each in mappings)

    return {old: new for mapping in mappings for old, new in mapping.items() if holds(old, new)}


def _require_same_exactness(pooled: Tally, sites: Sequence[str], codings: Sequence[Coding]) -> None:
    labels = [label for _, label in sorted(pooled.labels.get("coding", {}).items())]
    for column in {column for coding in codings for column in coding.exact_levels}:
        for coding, label in zip(codings, labels, strict=True):
            if fold(column) not in map(fold, coding.exact_levels):
                raise BadInput(
                    f"Column {column!r} is in --exact-levels at some sites, but not at "
                    f"{at_sites(holders(label, sites))}. Give the option at all of them, or in the job's [reading]."
                )
